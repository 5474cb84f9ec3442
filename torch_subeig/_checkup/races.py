"""The benchmarks: each is a problem, and the solvers that take turns on it."""

from __future__ import annotations

import importlib
import itertools
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._api import eigsh, refine
from .._building_blocks import apply_h, compact_wy, modified_lu
from .._kernels.device_costs import card_costs
from .._refiner import SubsetEigRefiner
from ..graph import laplacian_eigenpairs
from .problems import (
    kernel_matrices,
    network,
    normal,
    on_device,
    ragged_graphs,
    subspace_loss,
    top_by_eigh,
)

_K, _STEPS, _MOST_SECONDS = 16, 16, 10.0


class Entrant(NamedTuple):
    run: Callable[[], Any]
    error: Callable[[Any], float]  # of what it returns
    predicted: float | None = None  # seconds on a GPU, by the cost model


class Race(NamedTuple):
    title: str
    entrants: dict[str, Entrant]  # ours come first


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
    """CuPy is imported at the first run, so that its failure is only its own."""

    @cache
    def matrix() -> Any:
        cupy, sparse = map(importlib.import_module, ("cupy", "cupyx.scipy.sparse"))
        parts = A.values(), A.col_indices(), A.crow_indices()
        return sparse.csr_matrix(tuple(map(cupy.from_dlpack, parts)), shape=tuple(A.shape))

    def run() -> Tensor:
        solve = importlib.import_module("cupyx.scipy.sparse.linalg").eigsh
        with importlib.import_module("cupy").cuda.Device(A.device.index):
            return torch.from_dlpack(solve(matrix(), _K, which="LA", tol=tol)[1])

    return run


def _step_price(A: Tensor) -> Callable[[int], float]:
    costs = card_costs(A.device)
    if A.layout == torch.strided:
        return partial(costs.dense_step, len(A))
    return partial(costs.sparse_step, len(A), len(A.values()))


def _single(title: str, A: Tensor, tol: float = 1e-12) -> Race:
    start = eigsh(A, _K, which="largest", tol=1e-4).eigenvectors.float()
    costs, error = card_costs(A.device), partial(residual, A)
    warm, cold = (costs.typical_solve(len(A), _K, _step_price(A), each) for each in (True, False))
    entrants = {
        "refine": Entrant(lambda: refine(A, start, tol=tol)[1], error, warm),
        "eigsh, no start": Entrant(lambda: eigsh(A, _K, which="LA", tol=tol)[1], error, cold),
        "torch.lobpcg": Entrant(partial(_lobpcg, A, start, tol), error),
    }
    if A.layout == torch.strided:
        whole = costs.diagonalization(len(A))
        entrants["torch.linalg.eigh"] = Entrant(lambda: top_by_eigh(A, _K)[1], error, whole)
    elif A.is_cuda and find_spec("cupy"):
        entrants["CuPy eigsh, no start"] = Entrant(_cupy(A, tol), error)
    return Race(f"{title}, k = {_K}, to {tol:g}", entrants)


def _step(solve: Callable[[Tensor], Any], A: Tensor) -> tuple[Tensor, Tensor]:
    values, X = solve(A := A.detach().requires_grad_())
    torch.autograd.grad(subspace_loss(values, X), A)
    return A, X


def _training(solve: Callable[[Tensor], Any], matrices: list[Tensor], predicted: float) -> Entrant:
    turns: Iterator[Tensor] = itertools.cycle(matrices)
    return Entrant(lambda: _step(solve, next(turns)), lambda out: residual(*out), predicted)


def _captured(solve: Callable[[Tensor], Any], matrices: list[Tensor], predicted: float) -> Entrant:
    """The same in a CUDA graph, which is recorded at the first run."""
    A, turns = matrices[0].clone(), itertools.cycle(matrices)

    @cache
    def recorded() -> tuple[Any, tuple[Tensor, Tensor]]:
        graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
        torch.cuda.synchronize()
        with torch.cuda.stream(stream):
            for _ in range(3):  # the first is a checked solve, and torch warms up
                _step(solve, A)
        torch.cuda.synchronize()
        with torch.cuda.graph(graph, stream=stream):
            return graph, _step(solve, A)

    def run() -> tuple[Tensor, Tensor]:
        with torch.cuda.device(A.device):
            graph, out = recorded()
            A.copy_(next(turns))
            graph.replay()
        return out

    return Entrant(run, lambda out: residual(*out), predicted)


def _drifting(n: int, device: torch.device) -> Race:
    A, costs = kernel_matrices(1, n)[0].float().to(device), card_costs(device)
    weights = 1 + 1e-3 * torch.arange(n, device=device).cos()
    matrices, step = [A, A * weights.outer(weights)], _step_price(A)
    checked, fixed = 2 * costs.typical_solve(n, 6, step, True), 2 * _STEPS * step(_K)
    stepping = partial(SubsetEigRefiner, 6, which="largest", steps=_STEPS)
    entrants = {
        f"SubsetEigRefiner, steps={_STEPS}": _training(
            stepping(), matrices, fixed + costs.ritz_call
        ),
        "SubsetEigRefiner, tol=1e-6": _training(SubsetEigRefiner(6, tol=1e-6), matrices, checked),
        "torch.linalg.eigh": _training(
            partial(top_by_eigh, k=6), matrices, costs.diagonalization(n, A.dtype)
        ),
    }
    if A.is_cuda:
        entrants[f"steps={_STEPS} in a CUDA graph"] = _captured(stepping(), matrices, fixed)
    return Race(f"a training step, dense float32, n = {n:,}, k = 6", entrants)


def _batch(count: int, n: int, device: torch.device) -> Race:
    A, costs = kernel_matrices(count, n).float().to(device), card_costs(device)
    ours, theirs = (
        count * costs.selected_pairs(n, 6, count, A.dtype),
        costs.batched_eigh(n, count, A.dtype),
    )
    entrants = {
        "eigsh": _training(partial(eigsh, k=6, tol=1e-6), [A], ours),
        "torch.linalg.eigh": _training(partial(top_by_eigh, k=6), [A], theirs),
    }
    return Race(f"a training step, {count} float32 matrices of order {n}, k = 6", entrants)


def _molecules(count: int, device: torch.device) -> Race:
    index, batch = ragged_graphs(count, 30)
    sizes, costs = np.bincount(batch.numpy()), card_costs(device)
    n, places = int(sizes.max()), torch.arange(len(batch)) - torch.searchsorted(batch, batch)
    entries = tuple(each.to(device) for each in (batch[index[0]], *places[index]))
    index, batch = index.to(device), batch.to(device)

    def ours(weights: Tensor) -> Tensor:
        return laplacian_eigenpairs(index, 8, weights, batch=batch)[0]

    def padded(weights: Tensor) -> Tensor:
        W = weights.new_zeros(count, n, n).index_put(entries, weights)
        roots = W.sum(2, keepdim=True).clamp(min=1e-9).rsqrt()
        L = torch.diag_embed(torch.where(W.any(2), 1.0, 3.0)) - roots * W * roots.mT
        return torch.linalg.eigh(L)[0][:, 1:9]

    exact = padded(torch.ones(index.shape[1], dtype=torch.float64, device=device))

    def entrant(solve: Callable[[Tensor], Tensor], predicted: float) -> Entrant:
        def run() -> Tensor:
            values = solve(weights := torch.ones(index.shape[1], device=device, requires_grad=True))
            torch.autograd.grad(values.sum(), weights)
            return values.detach()

        return Entrant(run, lambda values: float((values - exact).abs().max()), predicted)

    entrants = {
        "laplacian_eigenpairs": entrant(ours, costs.stack_plan(sizes, torch.float64).seconds),
        "torch.linalg.eigh, padded": entrant(padded, costs.batched_eigh(n, count, torch.float32)),
    }
    return Race(f"a training step, {count} graphs like molecules, k = 8", entrants)


def _fused(name: str, n: int, device: torch.device) -> Race:
    """Beside a copy that moves as many bytes, which shows the card's bandwidth."""
    Q = torch.linalg.qr(normal(n, _K))[0].float().contiguous().to(device)
    Y, T, signs = compact_wy(Q, "lu")
    corner = torch.eye(n, _K, device=device) * signs
    run: Callable[[], Any]
    if name == "modified_lu":  # Q is read, and Y is written
        blocks, run, left = 2, partial(modified_lu, Q), lambda out: out[0] @ out[1] + corner - Q
    else:  # Y and Q are read twice, and the result is written
        blocks, run, left = 5, partial(apply_h, Y, T, Q, True), lambda out: out - corner
    source = Q.new_ones(blocks * Q.numel() // 2)
    predicted = blocks * Q.nbytes * card_costs(device).byte
    entrants = {
        name: Entrant(run, lambda out: float(left(out).abs().max()), predicted),
        "a copy": Entrant(source.clone, lambda out: float((out - source).abs().max()), predicted),
    }
    return Race(f"{name}, float32, {n:,} x {_K}: {blocks * Q.nbytes / 1e6:,.0f} MB", entrants)


def races(device: torch.device, size: float) -> list[Callable[[], Race]]:
    """Each is set up when it is called."""
    n, order = max(round(2e5 * size), 960), max(round(4096 * size**0.5), 200)
    count = max(round(256 * size), 4)
    return [
        lambda: _single(f"sparse, n = {n:,}", on_device(network(n), device)),
        lambda: _single(f"dense, n = {order:,}", kernel_matrices(1, order)[0].to(device)),
        partial(_drifting, order, device),
        partial(_batch, count, 32, device),
        partial(_batch, count, 128, device),
        partial(_molecules, count // 2, device),
        partial(_fused, "modified_lu", 10 * n, device),
        partial(_fused, "apply_h", 10 * n, device),
    ]
