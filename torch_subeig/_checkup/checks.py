"""Solves on the device, against LAPACK on the host and closed forms."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._api import eigsh, refine
from .._refiner import SubsetEigRefiner
from ..graph import laplacian_eigenpairs
from .peers import top_by_eigh
from .problems import kernel_matrices, network, normal, subspace_loss, to_torch

_ORDER, _K = 960, 6


def _distance(ours: Tensor, theirs: Any) -> float:
    """Relative to the greatest entry."""
    theirs = torch.as_tensor(theirs, device="cpu").detach().double()
    return float((ours.detach().cpu().double() - theirs).abs().max() / theirs.abs().max())


def _refined(device: torch.device, dense: bool = False, method: str = "auto") -> float:
    A = network(_ORDER)
    if method == "wy":  # it needs a wide gap
        A = sp.csr_matrix(A + sp.diags(np.r_[4.0 + np.arange(_K), np.zeros(_ORDER - _K)]))
    entries = torch.from_numpy(A.toarray())
    values, V = top_by_eigh(entries, _K)
    matrix = entries.to(device) if dense else to_torch(A, device)
    found = refine(
        matrix, (V + 1e-6 * normal(*V.shape)).to(device), method=method, on_failure="raise"
    )
    return max(_distance(found.eigenvalues, values), _distance(found.eigenvectors, V))


def _gradient(A: Tensor, solve: Callable[[Tensor], Any]) -> float:
    entries = A.detach().cpu().to_dense().double().requires_grad_()
    subspace_loss(*top_by_eigh(entries, _K)).backward()
    subspace_loss(*solve(A.requires_grad_())).backward()
    assert A.grad is not None and entries.grad is not None
    return _distance(A.grad.cpu().to_dense(), entries.grad * (entries != 0))


def _refiner(device: torch.device) -> float:
    refiner = SubsetEigRefiner(_K, which="largest", on_failure="raise")
    refiner(to_torch(network(_ORDER), device))
    return _gradient(to_torch(network(_ORDER, 1e-3), device), refiner)


def _batch(device: torch.device) -> float:
    return _gradient(kernel_matrices(4, 24).to(device), lambda A: eigsh(A, _K, on_failure="raise"))


def _factored(device: torch.device) -> float:
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (_ORDER, _ORDER), format="csr")
    found = eigsh(
        to_torch(line, device), _K, which="SA", method="preconditioned", on_failure="raise"
    )
    angles = np.pi * np.arange(1, _K + 1) / (2 * _ORDER + 2)
    return _distance(found.eigenvalues, 4 * np.sin(angles) ** 2)


def _graphs(device: torch.device) -> float:
    sizes = np.array([5, 12, 23])
    source = np.delete(np.arange(sizes.sum()), sizes.cumsum() - 1)
    edges = np.array([np.r_[source, source + 1], np.r_[source + 1, source]])
    index, batch = (torch.from_numpy(a).to(device) for a in (edges, np.repeat([0, 1, 2], sizes)))
    values = laplacian_eigenpairs(index, 3, batch=batch, dtype=torch.float64)[0]
    return _distance(values, 1 - np.cos(np.pi * np.arange(1, 4) / (sizes[:, None] - 1)))


@contextmanager
def allowing_tf32() -> Iterator[None]:
    matmul = torch.backends.cuda.matmul
    # torch refuses a mixture of its newer setting and its older one.
    name, value = (
        ("fp32_precision", "tf32") if hasattr(matmul, "fp32_precision") else ("allow_tf32", True)
    )
    before = getattr(matmul, name)
    setattr(matmul, name, value)
    try:
        yield
    finally:
        setattr(matmul, name, before)


def _with_tf32(device: torch.device) -> float:
    with allowing_tf32():
        return _refined(device, dense=True)


def _repeated(device: torch.device) -> float:
    before = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (eigsh(to_torch(network(_ORDER), device), _K)[1] for _ in range(2))
    finally:
        torch.use_deterministic_algorithms(before)
    return _distance(first, second.cpu())


# Each gives an error, which may be at most the number beside it.
CHECKS: dict[str, tuple[Callable[[torch.device], float], float]] = {
    "refine, sparse": (_refined, 1e-10),
    "refine, dense": (lambda device: _refined(device, dense=True), 1e-10),
    "refine, dense, TF32 allowed": (_with_tf32, 1e-10),
    "the paper's iteration": (lambda device: _refined(device, method="wy"), 1e-10),
    "a refiner step and its gradient": (_refiner, 1e-9),
    "a batch and its gradient": (_batch, 1e-9),
    "a sparse factorization": (_factored, 1e-10),
    "a ragged batch of graphs": (_graphs, 1e-12),
    "the same bits in deterministic mode": (_repeated, 0.0),
}
