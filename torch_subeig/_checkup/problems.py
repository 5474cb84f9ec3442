"""Seeded matrices and a loss, for the check-up and the benchmarks."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._kernels.csr import csr_tensor


def normal(*shape: int, seed: int = 0) -> Tensor:
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def network(n: int, change: float = 0.0, groups: int = 24) -> Any:
    """The normalised adjacency of a random graph with communities, whose values are the top."""
    random = np.random.default_rng(0)
    source = np.repeat(np.arange(n), 5)
    inside = random.random(len(source)) < 0.7 + 0.24 / groups * (source % groups)
    target = random.integers(0, n // groups, len(source)) * groups
    target += np.where(inside, source % groups, random.integers(0, groups, len(source)))
    weights = 1 + change * random.standard_normal(len(source))
    W = sp.csr_matrix((weights, (source, target)), shape=(n, n))
    roots = sp.diags(np.asarray((W + W.T).sum(1)).ravel() ** -0.5)
    half = roots @ W @ roots
    return sp.csr_matrix(half + half.T)


def kernel_matrices(count: int, n: int, device: torch.device | str = "cpu") -> Tensor:
    """Laplace kernels of random points, whose values decay slowly."""
    points = normal(count, n, 8).to(device)
    return torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist").neg_().exp_()


def ragged_graphs(count: int, nodes: int) -> tuple[Tensor, Tensor]:
    """`edge_index` and `batch` of random trees with a few rings, of about so many nodes each."""
    random = np.random.default_rng(0)
    sizes = random.integers(nodes * 2 // 3, nodes * 4 // 3 + 1, count)
    batch = np.repeat(np.arange(count), sizes)
    places = np.arange(len(batch)) - (sizes.cumsum() - sizes)[batch]
    children, closing = np.flatnonzero(places), np.flatnonzero(places % 9 == 8)
    parents = children - np.minimum(random.integers(1, 4, len(children)), places[children])
    edges = np.array([np.r_[children, closing], np.r_[parents, closing - 5]])
    return torch.from_numpy(np.hstack([edges, edges[::-1]])), torch.from_numpy(batch)


def to_torch(A: Any, device: torch.device | str = "cpu") -> Tensor:
    """A NumPy array, or a SciPy CSR matrix."""
    if isinstance(A, np.ndarray):
        return torch.from_numpy(A).to(device)
    A.sort_indices()
    offsets, columns, values = (
        torch.from_numpy(a).to(device) for a in (A.indptr, A.indices, A.data)
    )
    return csr_tensor(offsets, columns, values, A.shape)


def subspace_loss(values: Tensor, X: Tensor) -> Tensor:
    """A function of the values and the subspace that weighs every row."""
    weights = torch.arange(X.shape[-2], dtype=X.dtype, device=X.device).cos()
    return values.sum() + (X.square().sum(-1) * weights).sum()
