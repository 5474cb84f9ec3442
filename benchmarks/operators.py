"""Products with operators, counted beside ARPACK's, PRIMME's and those of power iteration."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse.linalg as sla
import torch
from torch import Tensor, nn

import torch_subeig
from torch_subeig import Operator

from .timing import arguments, geometric_mean, header, row

KS, TOLS, STEPS = (1, 5, 20), (1e-2, 1e-4, 1e-6), 3
MOST_POWER_PRODUCTS = 2000
Sequence = Iterator[Tensor]  # of float64 matrices that change a little


def hessians(width: int, activation: nn.Module, trained: int) -> Sequence:
    """A classifier of clustered points, after each step of gradient descent."""
    y = torch.randint(10, (256,))
    x = (torch.randn(10, 20)[y] + 2 * torch.randn(256, 20)).double() / 2
    layers = [nn.Linear(20, width), activation, nn.Linear(width, width), activation]
    model = nn.Sequential(*layers, nn.Linear(width, 10)).double()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    names = dict(model.named_parameters())

    def loss(flat: Tensor) -> Tensor:
        pieces = flat.split([p.numel() for p in names.values()])
        params = {n: piece.view_as(p) for (n, p), piece in zip(names.items(), pieces, strict=True)}
        return nn.functional.cross_entropy(torch.func.functional_call(model, params, x), y)

    for step in range(trained + STEPS + 1):
        if step >= trained:
            flat = nn.utils.parameters_to_vector(model.parameters()).detach()
            yield torch.func.jacrev(torch.func.grad(loss), chunk_size=256)(flat)
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()


def grams(decay: float) -> Sequence:
    """W^T W for a weight whose entries move by 0.1% a step, and whose columns fall off in size."""
    sizes = torch.arange(1.0, 1201).double() ** -decay
    W = torch.randn(2000, 1200).double()
    while True:
        yield (W * sizes).T @ (W * sizes)
        W += 1e-3 * torch.randn_like(W)


def kernels() -> Sequence:
    points = torch.randn(1500, 4).double()
    while True:
        yield torch.exp(-torch.cdist(points, points).square() / 4)
        points += 1e-3 * torch.randn_like(points)


def flat_spectra() -> Sequence:
    A = torch.diag(torch.rand(1500)).double()
    while True:
        yield A
        E = torch.randn_like(A)
        A = A + 1e-4 * (E + E.T) / (8 * len(A)) ** 0.5


PROBLEMS: dict[str, Callable[[], Sequence]] = {
    "Hessian, tanh, untrained": lambda: hessians(28, nn.Tanh(), 0),
    "Hessian, GELU, trained": lambda: hessians(28, nn.GELU(), 300),
    "Gram, decaying": lambda: grams(0.5),
    "Gram, random": lambda: grams(0),
    "Gaussian kernel": kernels,
    "flat spectrum": flat_spectra,
}


class Counted:
    """A matrix that counts the columns that it multiplies, checks and probes included."""

    def __init__(self, A: Tensor) -> None:
        self.A, self.products, self.values = A, 0, torch.linalg.eigvalsh(A).flip(0)
        self.norm = float(self.values.abs().max())

    def __call__(self, B: Tensor) -> Tensor:
        self.products += B.numel() // len(B)
        return self.A @ B

    def for_scipy(self) -> Any:
        def times(B: np.ndarray) -> np.ndarray:
            return self(torch.tensor(B)).numpy()

        return sla.LinearOperator(self.A.shape, times, matmat=times, dtype=float)

    def count(self, solver: Any, k: int, tol: float, X: Tensor | None) -> tuple[float, Tensor]:
        """The products, or infinity if the residuals are not met; and the vectors."""
        self.products = 0
        V = torch.as_tensor(solver(self, k, tol, X))
        W = self.A @ V
        met = (W - V * (V * W).sum(0)).norm(dim=0).max() <= tol * self.norm
        return self.products if met else np.inf, V


def named(A: Counted, k: int, tol: float, X: Tensor | None) -> Tensor:
    operator = Operator(A, len(A.A))
    if X is None:
        values, V = torch_subeig.eigsh(operator, k, which="largest", tol=tol)
    else:
        values, V = torch_subeig.refine(operator, X, which="largest", tol=tol)
    errors = values.sort(descending=True).values - A.values[:k]
    assert errors.abs().max() <= (1 + k**0.5) * tol * A.norm
    return V


def following(A: Counted, k: int, tol: float, X: Tensor) -> Tensor:
    return torch_subeig.refine(Operator(A, len(A.A)), X, tol=tol).eigenvectors


def arpack(A: Counted, k: int, tol: float, X: Tensor | None) -> np.ndarray:
    """Its tolerance is relative to each value, so it is loosened to mean ours for the last one."""
    v0 = np.random.default_rng(0).standard_normal(len(A.A)) if X is None else X.sum(1).numpy()
    own = tol * A.norm / float(A.values[k - 1])
    for _ in range(3):
        A.products = 0
        values, V = sla.eigsh(A.for_scipy(), k, which="LA", v0=v0, tol=own)
        if np.linalg.norm(A.A.numpy() @ V - V * values, axis=0).max() <= tol * A.norm:
            break
        own = (own * tol) ** 0.5
    return V


def primme(A: Counted, k: int, tol: float, X: Tensor | None) -> np.ndarray:
    import primme

    start, method = None if X is None else X.numpy(), "PRIMME_DEFAULT_MIN_MATVECS"
    return primme.eigsh(A.for_scipy(), k, which="LA", v0=start, tol=tol, method=method)[1]


def power(A: Counted, k: int, tol: float, X: Tensor | None) -> Tensor:
    """On a block, with Rayleigh-Ritz. It finds the values of largest magnitude."""
    W = torch.randn(len(A.A), k).double() if X is None else X
    while A.products < MOST_POWER_PRODUCTS:
        V = torch.linalg.qr(W).Q
        W = A(V)
        values, S = torch.linalg.eigh(V.T @ W)
        if (W @ S - V @ S * values).norm(dim=0).max() <= tol * A.norm:
            break
    return V @ S


def compare(name: str, options: Any, ratios: dict[tuple[str, str], list[float]]) -> None:
    torch.manual_seed(0)
    first, *later = (Counted(A) for A, _ in zip(PROBLEMS[name](), range(STEPS + 1), strict=False))
    peers = {"ARPACK": arpack}
    if not options.only_arpack:
        peers |= {"PRIMME": primme} if find_spec("primme") else {}
        peers |= {"power iteration": power}
    for k, tol in product(KS, TOLS):
        counts = {}
        for label, solver in {"ours": named, **peers}.items():
            counts["cold", label], start = first.count(solver, k, tol, None)
            tracked = [(label, solver)]
            if label == "ours":
                tracked = [("ours", following), ("ours, named", named)]
            for own, run in tracked:
                X, total = start, 0.0
                for A in later:
                    products, X = A.count(run, k, tol, X)
                    total += products
                counts["tracked", own] = total / STEPS
        for (kind, label), count in counts.items():
            ratios[kind, label].append(count / counts[kind, "ARPACK"])
        if not ratios["cold", "ours"][:-1]:
            header("operator", "k", "tol", *(", ".join(key) for key in counts))
        row(name, k, tol, *(float(count) for count in counts.values()))


def better_starts() -> None:
    header("operator", "k", "which", "cold", *(f"error {error:g}" for error in ERRORS))
    for name, k in product(PROBLEMS, KS):
        torch.manual_seed(0)
        A = Counted(next(PROBLEMS[name]()))
        X = torch.linalg.eigh(A.A).eigenvectors[:, -k:]
        noise = torch.randn_like(X) / len(X) ** 0.5
        for which, solver in (("largest", named), ("auto", following)):
            counts = [A.count(solver, k, 1e-6, X + error * noise)[0] for error in ERRORS]
            row(name, k, which, A.count(named, k, 1e-6, None)[0], *counts)


ERRORS = (1e-1, 1e-2, 1e-3, 1e-5, 1e-7)


def extend(parser: Any) -> None:
    parser.add_argument("--only-arpack", action="store_true", help="leave out the other peers")
    parser.add_argument("--starts", action="store_true", help="vary the start's error instead")


def main() -> None:
    options, ratios = arguments(__doc__, extend), defaultdict[tuple[str, str], list[float]](list)
    if options.starts:
        return better_starts()
    for name in PROBLEMS:
        compare(name, options, ratios)
    header("start", "solver", "geometric mean over ARPACK's", "worst", "not converged")
    for key, values in ratios.items():
        met = [value for value in values if value < np.inf]
        row(*key, geometric_mean(met), max(met), len(values) - len(met))
    return None


if __name__ == "__main__":
    main()
