"""Forward plus backward, and a matrix that drifts."""

from __future__ import annotations

import math
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

import torch_subeig

from . import peers, problems
from .timing import arguments, extra_memory, header, interleaved, row, timed

K = 16


def loss(values: torch.Tensor, X: torch.Tensor) -> torch.Tensor:
    """A function of the subspace that weighs every node."""
    return values.sum() + torch.arange(len(X), device=X.device).cos().to(X) @ X.square().sum(1)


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

    runs = {
        "refine": lambda: loss(*torch_subeig.refine(A, case.start)).backward(),
        "torch.linalg.eigh": with_eigh,
        **({"xitorch": with_xitorch} if find_spec("xitorch") else {}),
    }
    runs["refine"]()
    times = interleaved(runs, min(options.repeats, 3))
    header("Cora, forward and backward", "s", "x refine")
    for name, seconds in times.items():
        row(name, seconds, seconds / times["refine"])


def backward_cost(options: Any) -> None:
    case = problems.case("deezer_HU")
    A, pending = problems.to_torch(case.A, options.device).requires_grad_(), []
    runs = {
        "forward": lambda: pending.append(loss(*torch_subeig.refine(A, case.start))),
        "backward": lambda: pending.pop().backward(),
    }
    times = interleaved(runs, options.repeats)
    header("deezer_HU", "s", "extra MB")
    for name, run in runs.items():
        row(name, times[name], extra_memory(run, options.device) / 1e6)


def drift(options: Any) -> None:
    upper, random = sp.triu(problems.read("pubmed"), format="csr"), np.random.default_rng(0)
    refiner = torch_subeig.SubsetEigRefiner(K, which="smallest", tol=1e-8)
    before = refiner(
        problems.to_torch(problems.laplacian(upper + upper.T), options.device)
    ).eigenvectors
    totals = dict.fromkeys(("SubsetEigRefiner", "cold eigsh", "SciPy eigsh, warm"), 0.0)
    for _ in range(50):
        upper.data *= 1 + 1e-3 * random.standard_normal(upper.nnz)
        L = problems.laplacian(upper + upper.T)
        A, case = (
            problems.to_torch(L, options.device),
            problems.Case("", L, K, "smallest", 2.0, before.cpu().numpy()),
        )
        runs = (
            partial(refiner, A),
            partial(torch_subeig.eigsh, A, K, which="smallest", tol=1e-8),
            partial(peers.arpack, case, 2 * K + 24, True, math.inf, 1e-8),
        )
        results = [timed(run, 0.1) for run in runs]
        for name, (seconds, _) in zip(totals, results, strict=True):
            totals[name] += seconds
        before = results[0][1].eigenvectors
        assert problems.residual(L, before, 2.0) <= 1e-8
    header("pubmed, 50 drifting steps", "ms per step", "x refiner")
    for name, seconds in totals.items():
        row(name, 20 * seconds, seconds / totals["SubsetEigRefiner"])


if __name__ == "__main__":
    chosen = arguments(__doc__)
    against_dense(chosen)
    backward_cost(chosen)
    drift(chosen)
