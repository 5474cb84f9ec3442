"""The races: each is a problem, our calls on it, and the peers that are installed."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._api import eigsh, refine
from .._building_blocks import apply_h, compact_wy, modified_lu
from .._kernels.csr import csr_tensor
from .._kernels.dispatch import REFERENCE
from .._refiner import SubsetEigRefiner
from ..graph import laplacian_eigenpairs
from .peers import cupy_eigsh, jax_step, lobpcg, top_by_eigh
from .problems import kernel_matrices, network, normal, ragged_graphs, subspace_loss, to_torch
from .race import Entrant, Race
from .timing import Run, captured

LOBPCG_SECONDS = 1.0
_STEPS = 16
Solver = Callable[[Tensor], Any]


def residual(A: Tensor, X: Tensor, norm: float | None = None) -> float:
    """The greatest one, over the norm or else the greatest value."""
    X = X.detach().double()
    W = A.detach().double() @ X
    values = (X * W).sum(-2, keepdim=True)
    return float(((W - X * values).norm(dim=-2) / (norm or values.abs().amax(-1))).max())


def _on_first_run(prepare: Callable[[], Run]) -> Run:
    """So that a failure to prepare is only this entrant's."""
    prepared = cache(prepare)
    return lambda: prepared()()


def _iterative_peers(A: Tensor, X: Tensor, goal: float, largest: bool = True) -> dict[str, Run]:
    peers: dict[str, Run] = {"torch.lobpcg": partial(lobpcg, A, X, goal, LOBPCG_SECONDS, largest)}
    if A.is_cuda and find_spec("cupy"):
        peers["CuPy eigsh"] = partial(cupy_eigsh, A, X, goal, largest)
    return peers


def polishing(title: str, A: Tensor, X: Tensor, which: str, norm: float, tol: float) -> Race:
    """From the start X to a true residual of `tol` times the norm. The peers' own estimates of
    theirs may be a little low."""
    k, error, largest = X.shape[1], partial(residual, A, norm=norm), which == "largest"
    ours = {
        "refine": lambda: refine(A, X, which=which, tol=tol)[1],
        "eigsh, no start": lambda: eigsh(A, k, which=which, tol=tol)[1],
    }
    peers = _iterative_peers(A, X, tol * norm, largest)
    if A.layout == torch.strided or len(A) <= 4096:
        wanted = slice(-k, None) if largest else slice(k)
        peers["torch.linalg.eigh"] = lambda: torch.linalg.eigh(A.to_dense())[1][:, wanted]
    entrants = ({name: Entrant(run, error) for name, run in each.items()} for each in (ours, peers))
    return Race(title, next(entrants), next(entrants), 2 * tol)


def _matrix(sparse: bool, n: int, k: int, device: torch.device) -> Tensor:
    if sparse:
        return to_torch(network(n, groups=max(24, 3 * k // 2)), device)
    return kernel_matrices(1, n, device)[0]


def _single(sparse: bool, n: int, k: int, device: torch.device, title: str) -> Race:
    values, X = eigsh(A := _matrix(sparse, n, k, device), k, which="largest", tol=1e-4)
    return polishing(title, A, X.float(), "largest", float(values.max()), 1e-12)


def _step(solve: Solver, like: Tensor, entries: Tensor) -> tuple[Tensor, Tensor]:
    """Forward and backward, on a matrix that is `like` this one but has these entries."""
    A = entries = entries.detach().requires_grad_()
    if like.layout != torch.strided:
        A = csr_tensor(like.crow_indices(), like.col_indices(), entries, (len(like), len(like)))
    values, X = solve(A)
    torch.autograd.grad(subspace_loss(values, X), entries)
    return A, X


def _training(solve: Solver, A: Tensor, versions: list[Tensor], in_graph: bool = False) -> Entrant:
    turns = itertools.cycle(versions)

    def recorded() -> Run:
        entries = versions[0].clone()
        replay = captured(partial(_step, solve, A, entries))
        return lambda: (entries.copy_(next(turns)), replay())[1]

    run = _on_first_run(recorded) if in_graph else lambda: _step(solve, A, next(turns))
    return Entrant(run, lambda out: residual(*out))


def _drifting(sparse: bool, n: int, k: int, device: torch.device, title: str) -> Race:
    """The iterative peers have no backward here, and are spared it."""
    A, scales = (
        _matrix(sparse, n, k, device).float(),
        1 + 1e-3 * torch.arange(n, device=device).cos(),
    )
    if sparse:
        rows = torch.repeat_interleave(A.crow_indices().diff())
        versions = [A.values(), A.values() * (scales[rows] * scales[A.col_indices()])]
    else:
        versions = [A, A * scales.outer(scales)]
    stepping = partial(SubsetEigRefiner, k, which="largest", steps=_STEPS)
    ours = {
        "SubsetEigRefiner, tol=1e-6": _training(SubsetEigRefiner(k, tol=1e-6), A, versions),
        f"steps={_STEPS}": _training(stepping(), A, versions),
    }
    if A.is_cuda:
        ours[f"steps={_STEPS} in a CUDA graph"] = _training(stepping(), A, versions, True)
    start = _step(partial(eigsh, k=k), A, versions[1])[1].detach()
    goal = 1e-5 * float(eigsh(A, 1).eigenvalues)
    peers = {
        f"{name}, forward only": Entrant(run, partial(residual, A))
        for name, run in _iterative_peers(A, start, goal).items()
    }
    if not sparse:
        peers["torch.linalg.eigh"] = _training(partial(top_by_eigh, k=k), A, versions)
    return Race(title, ours, peers, 1e-4)


def _batch(count: int, n: int, k: int, device: torch.device, title: str) -> Race:
    A = kernel_matrices(count, n, device).float()

    def loss(jnp: Any, A: Any) -> tuple[Any, Any]:
        values, X = (part[..., -k:] for part in jnp.linalg.eigh(A))
        return values.sum() + ((X * X).sum(-1) * jnp.cos(jnp.arange(n))).sum(), X

    peers = {"torch.linalg.eigh": _training(partial(top_by_eigh, k=k), A, [A])}
    if find_spec("jax"):
        run = _on_first_run(partial(jax_step, loss, A))
        peers["JAX eigh"] = Entrant(run, lambda X: residual(A, torch.from_dlpack(X)))
    return Race(title, {"eigsh": _training(partial(eigsh, k=k, tol=1e-6), A, [A])}, peers, 1e-4)


def _molecules(count: int, k: int, device: torch.device, title: str) -> Race:
    index, batch = ragged_graphs(count, 30)
    n, places = int(batch.bincount().max()), torch.arange(len(batch))
    places -= torch.searchsorted(batch, batch)
    on_host = batch[index[0]], *places[index]
    entries, index, batch = tuple(a.to(device) for a in on_host), index.to(device), batch.to(device)
    ones = torch.ones(index.shape[1], device=device)

    def padded(weights: Tensor) -> Tensor:
        W = weights.new_zeros(count, n, n).index_put(entries, weights)
        roots = W.sum(2, keepdim=True).clamp(min=1e-9).rsqrt()
        L = torch.diag_embed(torch.where(W.any(2), 1.0, 3.0)) - roots * W * roots.mT
        return torch.linalg.eigh(L)[0][:, 1 : k + 1]

    def loss(jnp: Any, weights: Any) -> tuple[Any, Any]:
        W = jnp.zeros((count, n, n)).at[tuple(map(np.asarray, on_host))].set(weights)
        roots = jnp.maximum(W.sum(2, keepdims=True), 1e-9) ** -0.5
        L = jnp.where(W.any(2, keepdims=True), 1.0, 3.0) * jnp.eye(n) - roots * W * roots.mT
        return (values := jnp.linalg.eigvalsh(L)[:, 1 : k + 1]).sum(), values

    def step(solve: Solver) -> Tensor:
        values = solve(weights := ones.detach().requires_grad_())
        torch.autograd.grad(values.sum(), weights)
        return values.detach()

    def error(values: Tensor) -> float:
        return float((values - padded(ones.double())).abs().max())

    ours = partial(step, lambda weights: laplacian_eigenpairs(index, k, weights, batch=batch)[0])
    peers = {"torch.linalg.eigh, padded": Entrant(partial(step, padded), error)}
    if find_spec("jax"):
        run = _on_first_run(partial(jax_step, loss, ones))
        peers["JAX eigh, padded"] = Entrant(run, lambda values: error(torch.from_dlpack(values)))
    return Race(title, {"laplacian_eigenpairs": Entrant(ours, error)}, peers, 1e-4)


def _reflected(Y: Tensor, T: Tensor, B: Tensor) -> Tensor:
    return torch.addmm(B, Y, T.T @ (Y.T @ B), alpha=-1)


def _fused(name: str, n: int, k: int, device: torch.device, title: str) -> Race:
    """Beside the same formula in torch, and a copy that moves as many bytes."""
    Q = normal(4096, k).to(device, torch.float32).repeat(n // 4096 + 1, 1)[:n]
    Q = torch.linalg.qr(Q).Q.contiguous()
    Y, T, signs = compact_wy(Q, "lu")
    corner = torch.eye(n, k, device=device) * signs
    ours: Run = partial(apply_h, Y, T, Q, True)
    plain: Run = partial(_reflected, Y, T, Q)
    blocks = 5  # Y and Q are read twice, and the result is written
    if name == "modified_lu":  # Q is read, and Y is written
        blocks, ours, plain = 2, partial(modified_lu, Q), partial(REFERENCE.modified_lu, Q)

    def error(out: Any) -> float:
        left = out[0] @ out[1] + corner - Q if name == "modified_lu" else out - corner
        return float(left.abs().max())

    source = Q.new_ones(blocks * Q.numel() // 2)
    peers = {
        "the formula in torch": Entrant(plain, error),
        "a copy": Entrant(source.clone, lambda out: float((out - source).abs().max())),
    }
    return Race(title, {name: Entrant(ours, error)}, peers, 1e-4, of_kernels=True)


def races(device: torch.device, size: float) -> dict[str, Callable[[], Race]]:
    """By their titles. Each is set up when it is called."""
    rows, order = max(round(2e5 * size), 960), max(round(4096 * size**0.5), 200)
    large = max(round(2e6 * size), 1200)
    count, kinds = max(round(256 * size), 4), {True: "sparse", False: "dense"}
    found: dict[str, Callable[..., Race]] = {}
    for sparse, n, k in [
        *((True, rows, k) for k in (8, 16, 64, 256)),
        (True, large, 16),
        *((False, order, k) for k in (8, 16, 64, 256)),
        (False, 4 * order, 32),
    ]:
        if 12 * k <= n:
            found[f"{kinds[sparse]}, n = {n:,}, k = {k}"] = partial(_single, sparse, n, k)
    for sparse, n, k in (True, rows, 16), (False, order, 6):
        title = f"training, {kinds[sparse]}, n = {n:,}, k = {k}"
        found[title] = partial(_drifting, sparse, n, k)
    for members, n, k in (count, 32, 6), (count, 128, 6), (count // 4, order // 8, 8):
        title = f"training, {members} matrices of order {n}, k = {k}"
        found[title] = partial(_batch, members, n, k)
    found[f"training, {count // 2} molecules, k = 8"] = partial(_molecules, count // 2, 8)
    for name, k in itertools.product(("modified_lu", "apply_h"), (16, 64)):
        found[f"{name}, {large:,} x {k}"] = partial(_fused, name, large, k)
    return {title: partial(set_up, device, title) for title, set_up in found.items()}
