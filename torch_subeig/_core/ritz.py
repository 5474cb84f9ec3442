"""The Rayleigh-Ritz step, and the other ways to make a `Block`."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._support.constants import EPSILON, Array
from .alignment import aligned
from .block import Block
from .orthogonal import orthonormalize
from .search import Search
from .target import SMALLEST

# Derived: one round to restore the rank, two to remove the amplified rounding, and one to spare.
_MOST_ROUNDS = 4
# Derived: a Gram matrix of a condition below this leaves errors under the default tolerance.
_HARMLESS_AMPLIFICATION = 64
# Tuned (trust): the amplified rounding counts once the residuals are within this factor of it.
_NOISE_MARGIN = 16
# Derived: p random columns of length n have inner products of norm 2 sqrt(p / n). From n = 16 p
# on, that is at most a half.
_ROWS_PER_RANDOM_COLUMN = 16
# Tuned (trust): so many guards are random in each solve, to find a pair that crosses in from afar.
FRESH_GUARDS = 2
FILTER_BLOCKS = 7  # Derived: at its peak the filter holds about so many float64 blocks.
SMALL_ORDER = 96  # Tuned (ablation): up to this order, `direct` beats any iteration.


def rayleigh_ritz(search: Search, X: Tensor) -> Block:
    """The Ritz pairs in the span of X, which is overwritten."""
    for _ in range(_MOST_ROUNDS):
        if (rotated := _rotated(search, X, search.A.matmul(X))) is None:
            orthonormalize(search.rows, X, search.renewal_seed())
            continue
        block, amplification = rotated
        # An ill-conditioned block leaves errors that matter only once the residuals are small.
        noise = max(_NOISE_MARGIN * EPSILON * amplification, search.tol) * search.norm
        if amplification < _HARMLESS_AMPLIFICATION or block.worst > noise:
            return block
        X = block.X
    raise FloatingPointError("Rayleigh-Ritz broke down. Check that A is finite and symmetric.")


def ritz_pairs(search: Search, X: Tensor, W: Tensor) -> Block:
    """The same for a nearly orthonormal X with its image W. Both are overwritten."""
    rotated = _rotated(search, X, W)
    return rayleigh_ritz(search, X) if rotated is None else rotated[0]


def known_pairs(search: Search, X: Tensor, W: Tensor, values: Array, residuals: Array) -> Block:
    """The block of Ritz vectors that are orthonormal already. X and W may be overwritten."""
    overlap = None if search.start is None else search.rows.gram(search.start.X, X)
    return _block(search, X, W, values, residuals, overlap)


def with_random_guards(search: Search, block: Block, width: int) -> Block:
    """The block with random columns added up to this width, as good as orthonormal."""
    rows, old = search.rows, block.width
    X = rows.empty(width)
    X[:, :old] = block.X
    guards = rows.random(width - old, search.renewal_seed(), out=X[:, old:])
    rows.project_out(block.X, guards.mul_(math.sqrt(3 / rows.n)))
    if _ROWS_PER_RANDOM_COLUMN * width > rows.n:
        return rayleigh_ritz(search, X)
    product, target = search.A.matmul(guards), search.target
    assert target is not None
    values, residuals = rows.quotients(guards, product, np.full(width - old, search.spectrum.mean))
    if target.distance(values, residuals).min() < search.distances(block).max() - search.rounding:
        return rayleigh_ritz(search, X)  # a guard belongs before a column of the block
    W = torch.cat([block.W, product], dim=1, out=rows.empty(width))
    overlap = None if block.overlap is None else np.pad(block.overlap, ((0, 0), (0, width - old)))
    values, residuals = np.append(block.values, values), np.append(block.residuals, residuals)
    joined = Block(X, W, values, residuals, block.wanted, overlap)
    return joined if target.one_sided else reordered(search, joined)


def with_guards(search: Search, block: Block, rough: Tensor) -> Block:
    """The block as it is, and then the Ritz pairs of further vectors in its complement."""
    rows, target = search.rows, search.target or SMALLEST
    guards = rows.project_out(block.X, rows.empty(rough.shape[1]).copy_(rough))
    product = search.A.matmul(guards)
    if (step := rows.ritz_step(guards, product, None, target.ranking)) is None:
        return block
    X, W = torch.cat([block.X, guards], dim=1), torch.cat([block.W, product], dim=1)
    values, residuals = (
        np.append(block.values, step.values),
        np.append(block.residuals, step.residuals),
    )
    return Block(X, W, values, residuals, block.wanted)


def reordered(search: Search, block: Block, keep: int | None = None) -> Block:
    """The block, or its first `keep` columns, sorted by distance from the present target."""
    distances = search.distances(block)
    if keep is None and (np.diff(distances) >= -search.rounding).all():
        return block
    order = np.argsort(distances, kind="stable")[:keep]
    X, W = (search.rows.selected(B, order) for B in (block.X, block.W))
    overlap = None if block.overlap is None else block.overlap[:, order]
    values, residuals = block.values[order], block.residuals[order]
    return Block(X, W, values, residuals, wanted_columns(search, overlap), overlap)


def _rotated(search: Search, X: Tensor, W: Tensor) -> tuple[Block, float] | None:
    """The block of Ritz vectors, in X's place, and by how much they amplify its rounding."""
    target, start = search.target, None if search.start is None else search.start.X
    if (step := search.rows.ritz_step(X, W, start, (target or SMALLEST).ranking)) is None:
        return None
    values, residuals, overlap, amplification = step
    search.observe(values)
    return _block(search, X, W, values, residuals, overlap), amplification


def _block(
    search: Search, X: Tensor, W: Tensor, values: Array, residuals: Array, overlap: Array | None
) -> Block:
    block = Block(X, W, values, residuals, wanted_columns(search, overlap), overlap)
    if search.target is not None and not search.target.one_sided:
        block = reordered(search, block)
    if overlap is not None and (turned := aligned(search, block)) is not None:
        block = replace(turned, wanted=wanted_columns(search, turned.overlap))
    return block


def wanted_columns(search: Search, overlap: Array | None) -> Array:
    """The leading k columns; or, without a goal, those that continue the start."""
    if search.goal is not None or search.start is None or overlap is None:
        return np.arange(search.k)
    return search.start.continuing(overlap)
