"""Forward plus backward, on batches and on one matrix; and a matrix that drifts."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from itertools import cycle
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

import torch_subeig

from . import peers, problems
from .timing import arguments, extra_memory, header, interleaved, row, timed

K, TOL = 16, 1e-5


def loss(values: torch.Tensor, X: torch.Tensor) -> torch.Tensor:
    """A function of the subspace that weighs every node."""
    weights = torch.arange(X.shape[-2], device=X.device).cos().to(X)
    return values.sum() + (X.square().sum(-1) * weights).sum()


def top_by_eigh(A: torch.Tensor, k: int) -> tuple[torch.Tensor, torch.Tensor]:
    values, V = torch.linalg.eigh(A)
    return values[..., -k:], V[..., -k:]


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


def drift(options: Any) -> None:
    upper, random = sp.triu(problems.read("pubmed"), format="csr"), np.random.default_rng(0)
    refiner = torch_subeig.SubsetEigRefiner(K, which="smallest", tol=TOL)
    before = refiner(
        problems.to_torch(problems.laplacian(upper + upper.T), options.device)
    ).eigenvectors
    times = []
    for _ in range(50):
        upper.data *= 1 + 1e-3 * random.standard_normal(upper.nnz)
        L = problems.laplacian(upper + upper.T)
        A = problems.to_torch(L, options.device)
        case = problems.Case("", L, K, "smallest", 2.0, before.cpu().numpy())
        runs = (
            partial(torch_subeig.eigsh, A, K, which="smallest", tol=TOL),
            partial(refiner, A),
            partial(peers.arpack, case, 2 * K + 24, True, math.inf, TOL),
        )
        results = [timed(run, pause) for run, pause in zip(runs, (0.2, 0, 0), strict=True)]
        times.append([1e3 * seconds for seconds, _ in results])
        before = results[1][1].eigenvectors
        assert problems.residual(L, before, 2.0) <= TOL
        assert (
            results[1][1].eigenvalues.sort().values - results[0][1].eigenvalues
        ).abs().max() < 2 * TOL
    header(
        "pubmed, 50 drifting steps",
        "median, milliseconds",
        "over the refiner's",
        "mean, milliseconds",
        "over the refiner's",
    )
    medians, means = np.median(times, 0), np.mean(times, 0)
    for name, median, mean in zip(
        ("cold eigsh", "SubsetEigRefiner", "SciPy eigsh, warm"), medians, means, strict=True
    ):
        row(name, median, median / medians[1], mean, mean / means[1])


if __name__ == "__main__":
    tables = {table.__name__: table for table in (batches, against_dense, backward_cost, drift)}
    chosen = arguments(__doc__, lambda parser: parser.add_argument("--only", choices=tables))
    for name in [chosen.only] if chosen.only else tables:
        tables[name](chosen)
