"""The benchmarks: each is a problem, and the solvers that take turns on it."""

from __future__ import annotations

import importlib
import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._api import eigsh, refine
from .._refiner import SubsetEigRefiner
from .problems import kernel_matrices, network, on_device, subspace_loss, top_by_eigh

_K, _MOST_SECONDS = 16, 10.0


class Race(NamedTuple):
    """Each solver returns the matrix that it took, and its vectors. Ours come first."""

    title: str
    solvers: dict[str, Callable[[], tuple[Tensor, Tensor]]]


def residual(A: Tensor, X: Tensor) -> float:
    """The greatest one, over the greatest value."""
    X = X.detach().double()
    W = A.detach().double() @ X
    values = (X * W).sum(-2, keepdim=True)
    return float(((W - X * values).norm(dim=-2) / values.abs().amax(-1)).max())


def _lobpcg(A: Tensor, X: Tensor, tol: float) -> Tensor:
    """Its own test is on another scale, so a tracker stops it at our residual, or in time."""
    deadline = time.perf_counter() + _MOST_SECONDS

    def tracker(state: Any) -> None:
        done = state.ivars["istep"] and state.R[:, :_K].norm(dim=0).max() < tol * state.E[0]
        state.bvars["force_stop"] = bool(done) or time.perf_counter() > deadline

    options: dict[str, Any] = {"niter": 10**5, "tol": 1e-30, "tracker": tracker}
    return torch.lobpcg(A, X=X.to(A.dtype), **options)[1]


def _cupy(A: Tensor, tol: float) -> Callable[[], Tensor]:
    cupy, sparse = map(importlib.import_module, ("cupy", "cupyx.scipy.sparse"))
    solve = importlib.import_module("cupyx.scipy.sparse.linalg").eigsh
    parts = A.values(), A.col_indices(), A.crow_indices()
    matrix = sparse.csr_matrix(tuple(map(cupy.from_dlpack, parts)), shape=tuple(A.shape))
    return lambda: torch.from_dlpack(solve(matrix, _K, which="LA", tol=tol)[1])


def _single(title: str, A: Tensor, tol: float) -> Race:
    start = eigsh(A, _K, which="largest", tol=1e-4).eigenvectors.float()
    solvers: dict[str, Callable[[], Tensor]] = {
        "refine": lambda: refine(A, start, tol=tol).eigenvectors,
        "eigsh, no start": lambda: eigsh(A, _K, which="largest", tol=tol).eigenvectors,
        "torch.lobpcg": partial(_lobpcg, A, start, tol),
    }
    if A.layout == torch.strided:
        solvers["torch.linalg.eigh"] = lambda: top_by_eigh(A, _K)[1]
    elif A.is_cuda and find_spec("cupy"):
        solvers["CuPy eigsh, no start"] = _cupy(A, tol)
    runs = {name: partial(lambda solve: (A, solve()), solve) for name, solve in solvers.items()}
    return Race(f"{title}, k = {_K}, to {tol:g}", dict(runs))


def _training(title: str, matrices: list[Tensor], solvers: dict[str, Any]) -> Race:
    def step(solve: Any, turns: Iterator[Tensor]) -> tuple[Tensor, Tensor]:
        values, X = solve(A := next(turns).detach().requires_grad_())
        torch.autograd.grad(subspace_loss(values, X), A)
        return A, X

    runs = {name: partial(step, each, itertools.cycle(matrices)) for name, each in solvers.items()}
    return Race(f"{title}, float32, forward and backward", dict(runs))


def races(device: torch.device, size: float) -> Iterator[Race]:
    n, order, count = (
        max(round(2e5 * size), 960),
        max(round(4096 * size**0.5), 200),
        max(round(256 * size), 2),
    )
    yield _single(f"sparse, n = {n:,}", on_device(network(n), device), 1e-12)
    dense = kernel_matrices(1, order)[0]
    yield _single(f"dense, n = {order:,}", dense.to(device), 1e-12)
    dense, eigh = dense.float().to(device), partial(top_by_eigh, k=6)
    weights = 1 + 1e-3 * torch.arange(order, device=device).cos()
    drifting = [dense, dense * weights.outer(weights)]
    solvers = {"SubsetEigRefiner": SubsetEigRefiner(6, tol=1e-6), "torch.linalg.eigh": eigh}
    yield _training(f"a drifting dense matrix, n = {order:,}, k = 6", drifting, solvers)
    batch = kernel_matrices(count, 32).float().to(device)
    solvers = {"eigsh": partial(eigsh, k=6, tol=1e-6), "torch.linalg.eigh": eigh}
    yield _training(f"{count} matrices of order 32, k = 6", [batch], solvers)
