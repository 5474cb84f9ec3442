"""Forward plus backward, on batches and on one matrix; and in real runs of Adam."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from itertools import cycle
from typing import Any

import torch

import torch_subeig
from torch_subeig._checkup.peers import top_by_eigh
from torch_subeig._checkup.problems import subspace_loss as loss

from . import problems
from .adam import RATES, adam
from .timing import arguments, extra_memory, header, interleaved, row

K = 16


def batch_row(
    options: Any, count: int, n: int, k: int, tol: float | None, warm: bool = False
) -> None:
    """If `warm`, the features move by 0.003 from step to step."""
    batches = [problems.affinities(count, n, noise=3e-3 * warm) for _ in range(1 + 3 * warm)]
    batches = [A.to(options.device).requires_grad_() for A in batches]
    ours = (
        torch_subeig.SubsetEigRefiner(k, tol=tol)
        if warm
        else partial(torch_subeig.eigsh, k=k, tol=tol)
    )

    def step(solve: Any, turns: Iterator[torch.Tensor]) -> None:
        A = next(turns)
        torch.autograd.grad(loss(*solve(A)), A)

    solvers = {"ours": ours, "eigh": partial(top_by_eigh, k=k)}
    runs = {name: partial(step, solve, cycle(batches)) for name, solve in solvers.items()}
    interleaved(runs, 1, 0)
    mine, theirs = interleaved(runs, options.repeats * (3 if n < 500 else 1), 0).values()
    row(
        f"{count} x {n:,}²",
        k,
        tol or "default",
        "refiner" if warm else "cold",
        1e3 * mine,
        theirs / mine,
    )


def batches(options: Any) -> None:
    header("float32 batch", "k", "tolerance", "start", "milliseconds", "speed-up over eigh")
    for count, n in ((256, 32), (32, 196), (16, 576)):
        batch_row(options, count, n, 6, 1e-6)
    batch_row(options, 8, 1024, 6, 1e-6, warm=True)
    for count, n in (
        (1024, 8),
        (256, 8),
        (256, 16),
        (32, 128),
        (8, 512),
        (2, 2048),
        (1, 32),
        (1, 512),
    ):
        batch_row(options, count, n, n // 4, None)


def against_dense(options: Any) -> None:
    case = problems.case("cora")
    A = problems.to_torch(case.A, options.device).requires_grad_()
    dense = A.detach().to_dense().requires_grad_()

    def with_eigh() -> None:
        values, V = torch.linalg.eigh(dense)
        loss(values[:K], V[:, :K]).backward()

    def with_xitorch() -> None:
        import xitorch.linalg

        operator = xitorch.LinearOperator.m((dense + dense.T) / 2, is_hermitian=True)
        loss(*xitorch.linalg.symeig(operator, K, "lowest")).backward()

    def with_torch_sla() -> None:
        from torch_sla import SparseTensor

        entries = A.detach().to_sparse_coo()
        matrix = SparseTensor(entries.values().requires_grad_(), *entries.indices(), tuple(A.shape))
        loss(*(found := matrix.eigsh(K, which="SA"))).backward()
        reached["torch-sla"] = problems.residual(case.A, found[1].detach(), case.norm)

    reached: dict[str, float] = {}
    runs = {
        "refine": lambda: loss(*torch_subeig.refine(A, case.start)).backward(),
        "torch.linalg.eigh": with_eigh,
        **({"xitorch": with_xitorch} if find_spec("xitorch") else {}),
        **({"torch-sla": with_torch_sla} if find_spec("torch_sla") else {}),
    }
    runs["refine"]()
    times = interleaved(runs, min(options.repeats, 3))
    header("Cora, forward and backward", "seconds", "time over refine's")
    for name, seconds in times.items():
        note = f", to a residual of {reached[name]:.0e}" if name in reached else ""
        row(name + note, seconds, seconds / times["refine"])


def backward_cost(options: Any) -> None:
    case = problems.case("deezer_HU")
    A, pending = problems.to_torch(case.A, options.device).requires_grad_(), []
    runs = {
        "forward": lambda: pending.append(loss(*torch_subeig.refine(A, case.start))),
        "backward": lambda: pending.pop().backward(),
    }
    times = interleaved(runs, options.repeats)
    header("deezer_HU", "seconds", "extra MB")
    for name, run in runs.items():
        row(name, times[name], extra_memory(run, options.device) / 1e6)


def square_root(options: Any) -> None:
    features = torch.randn(8, 512, 128, generator=torch.Generator().manual_seed(0))
    C = (features.mT @ features / 512).to(options.device).requires_grad_()

    def by_hand(C: torch.Tensor) -> torch.Tensor:
        values, V = torch.linalg.eigh(C)
        return V * values.sqrt()[:, None] @ V.mT

    def step(root: Any) -> None:
        torch.autograd.grad(root(C).pow(3).sum(), C)

    ours = partial(torch_subeig.spectral_filter, X=None, f=torch.sqrt, signal=None)
    runs = {"by hand, on eigh": partial(step, by_hand), "spectral_filter": partial(step, ours)}
    times = interleaved(runs, 6 * options.repeats, 0)
    header("square root of 8 x 128² covariances", "milliseconds", "time over eigh's")
    for name, seconds in times.items():
        row(name, 1e3 * seconds, seconds / times["by hand, on eigh"])


def spectral_norm(options: Any) -> None:
    """A weight with one large singular value, which has moved a little since the last call."""
    random = torch.Generator().manual_seed(0)
    W, change, left, right = (
        torch.randn(shape, generator=random).to(options.device)
        for shape in ((768, 3072), (768, 3072), (768, 1), (1, 3072))
    )
    W += left * right / 8
    Vh, W = torch_subeig.svds(W, 1).Vh, W + change / 10

    def power_step() -> torch.Tensor:
        return (W.T @ torch.nn.functional.normalize(W @ Vh[0], dim=0)).norm()

    runs = {
        "a power step": power_step,
        "steps=1": lambda: torch_subeig.svds(W, 1, start=Vh, steps=1).S[0],
        "checked": lambda: torch_subeig.svds(W, 1, start=Vh).S[0],
    }
    exact = torch.linalg.matrix_norm(W.double(), 2)
    errors = {name: float(abs(run() / exact - 1)) for name, run in runs.items()}
    times = interleaved(runs, 20 * options.repeats, 0)
    header("norm of a 768 x 3,072 weight", "milliseconds", "in power steps", "relative error")
    for name, seconds in times.items():
        row(name, 1e3 * seconds, seconds / times["a power step"], errors[name])


if __name__ == "__main__":
    tables = {
        table.__name__: table
        for table in (batches, against_dense, backward_cost, adam, spectral_norm, square_root)
    }

    def extend(parser: Any) -> None:
        parser.add_argument("--only", choices=tables)
        parser.add_argument("--rates", type=float, nargs="+", default=RATES, help="of Adam")

    chosen = arguments(__doc__, extend)
    for name in [chosen.only] if chosen.only else tables:
        tables[name](chosen)
