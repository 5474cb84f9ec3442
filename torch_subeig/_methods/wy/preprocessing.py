"""What keeps the block within the paper's first-order theory, between runs of steps."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._core.block import Block, members
from ..._core.orthogonal import orthonormalize
from ..._core.ritz import wanted_columns
from ..._core.search import Search
from ..._kernels.projection import solve_projected
from ..._support import small
from ..._support.constants import TINY, Array
from ..._support.transfers import download

# Tuned (paper): the theory needs |v_ij| below this share of d_j - d_i, or they are a cluster.
MOST_COUPLING = 0.1
# Derived: the correction squares a loss of orthogonality, so it repairs this one in two steps.
MOST_SKEW = 1e-4


def _orthonormalizer(search: Search, X: Tensor) -> Array | None:
    """The S that makes X S orthonormal with the least change; None if X is too far from that."""
    G = search.rows.gram(X, X, symmetric=True)
    scales = np.maximum(G.diagonal(), TINY) ** -0.5
    E = G * scales * scales[:, None] - np.eye(len(G))
    if not np.abs(E).max() <= MOST_SKEW:
        return None
    S = identity = np.eye(len(G))
    for j in range(4, 0, -1):  # the binomial series of (I + E)^-1/2
        S = identity - (1 - 0.5 / j) * small.matmul(E, S)
    return search.rows.agreed(scales[:, None] * S)


def measured(search: Search, X: Tensor, guess: Array | None) -> Block:
    """Make X orthonormal in place, and find its residuals."""
    rows = search.rows
    if (S := _orthonormalizer(search, X)) is None:
        orthonormalize(rows, X, search.next_seed())
    else:
        rows.rotate(X, S, out=X)
    W = search.A.matmul(X)
    if guess is None:
        guess = rows.quotients(X, W, np.zeros(X.shape[1]))[0]
    return _block(search, X, W, *rows.quotients(X, W, guess))


def block_of(search: Search, X: Tensor, W: Tensor, values: Array) -> Block:
    """The same for the X and W = A X that a run of steps has left, without another product."""
    if (S := _orthonormalizer(search, X)) is None:
        return measured(search, X, values)
    return _block(search, X, W, *search.rows.ritz_rotate(X, W, S, values))


def _block(search: Search, X: Tensor, W: Tensor, values: Array, residuals: Array) -> Block:
    search.observe(values)
    overlap = None if search.start is None else search.rows.gram(search.start.X, X)
    wanted = wanted_columns(search, overlap)
    if search.goal is not None:  # the columns are in no order
        wanted = np.sort(np.argsort(search.goal.distance(values, residuals))[: search.k])
    return Block(X, W, values, residuals, wanted, overlap)


def with_clusters_resolved(search: Search, block: Block, delta: float) -> Block:
    """Rayleigh-Ritz within each cluster whose columns are still coupled."""
    rows, values = search.rows, block.values
    G, H = np.split(download(rows.ritz_grams(block.X, block.W, None)), 2)
    coupling, gaps = np.abs(H - G * values), np.abs(values - values[:, None])
    strength = np.maximum(coupling, coupling.T)
    linked = ((gaps <= delta) | (strength > MOST_COUPLING * gaps)) & (
        strength > search.rounding / 4
    )
    np.fill_diagonal(linked, False)
    if not linked.any():
        return block
    turn, guess = np.eye(block.width), values.copy()
    for columns in members(_components(linked)):
        square = np.ix_(columns, columns)
        own, S, amplification = solve_projected(*map(torch.from_numpy, (G[square], H[square])))
        if amplification.isfinite():
            guess[columns], turn[square] = own.numpy(), S.numpy()
    X, W, turn = block.X.clone(), block.W.clone(), rows.agreed(turn)
    return _block(search, X, W, *rows.ritz_rotate(X, W, turn, rows.agreed(guess)))


def _components(linked: Array) -> Array:
    """A component number for each vertex of a small graph."""
    labels = np.arange(len(linked))
    while True:
        lowest = np.minimum(labels, np.where(linked, labels, len(linked)).min(1))
        if (lowest == labels).all():
            return labels
        labels = lowest
