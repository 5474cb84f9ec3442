"""The Rayleigh-Ritz step, and the other ways to make a `Block`."""

from __future__ import annotations

import math
import operator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._kernels.projection import inverse_factor
from .._operators.rows import Rows
from .._support import small
from .._support.constants import EPSILON, Array
from .estimates import overlapping, value_errors
from .order import nearest_basis
from .search import Block, Search, members
from .target import SMALLEST

# So many guards are random in each solve, to find a pair that crosses in from afar.
FRESH_GUARDS = 2
FILTER_BLOCKS = 7  # at its peak the filter holds about so many float64 blocks
SMALL_ORDER = 96  # up to this order, `direct` beats any iteration


def rayleigh_ritz(search: Search, X: Tensor) -> Block:
    """The Ritz pairs in the span of X, which is overwritten."""
    # One round restores the rank, two remove the amplified rounding, and one is to spare.
    for _ in range(4):
        if (rotated := _rotated(search, X, search.A.matmul(X))) is None:
            orthonormalize(search.rows, X, search.renewal_seed())
            continue
        block, amplification = rotated
        # An ill-conditioned block leaves errors that matter only once the residuals are small.
        noise = max(16 * EPSILON * amplification, search.tol) * search.norm
        if amplification < 64 or block.worst > noise:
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
    # The inner products of p random columns have the norm 2 sqrt(p / n), which must be below a
    # half.
    if 16 * width > rows.n:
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


def orthonormalize(rows: Rows, X: Tensor, seed: int) -> Tensor:
    """Orthonormalise in place, column after column; a dependent column becomes a random one."""
    width = X.shape[1]
    # The shift outweighs the rounding of a scaled Gram matrix.
    shift = 64 * width * EPSILON
    # Two shifted rounds restore the rank, and two plain ones finish. As many are to spare.
    for attempt in range(8):
        G = rows.gram(X, X, symmetric=True)
        if not np.isfinite(G).all():
            break
        if (factor := inverse_factor(G)) is not None:
            rows.rotate(X, rows.agreed(factor[0]), out=X)
            if factor[1] < 4:
                return X
        elif (factor := inverse_factor(G, shift)) is not None:
            # Shifted Cholesky enlarges nearly dependent columns by up to shift^-1/2. One that is
            # still short had no independent part, and gets noise as large as its enlarged rounding.
            rows.rotate(X, rows.agreed(factor[0]), out=X)
            weak = rows.norms(X) < 0.5
            noise = weak * EPSILON / math.sqrt(shift * rows.n)
            X.addcmul_(rows.random(width, seed + attempt), rows.tensor(noise))
    raise FloatingPointError(
        "The block could not be orthonormalised. Check that A is finite, linear and symmetric."
    )


# Turning the basis of each cluster back toward the start.
#
# Rayleigh-Ritz mixes equal values at random. That would spoil the signs, and would mix an
# unconverged guard into a converged column.


def aligned(search: Search, block: Block) -> Block | None:
    """The block with its clusters turned, or None if no turn is free of cost in the residuals.

    It takes a block that no one else holds yet, and rotates its tensors in place.
    """
    assert block.overlap is not None
    ordered, rounding = sorted(block.values.tolist()), search.rounding
    widest = search.tolerance + math.sqrt(EPSILON) * search.norm
    if min(map(operator.sub, ordered[1:], ordered), default=math.inf) > 2 * widest:
        return None
    errors = value_errors(block.residuals, np.abs(block.values - block.values[-1]))
    tight = np.minimum(errors, search.tolerance / 4) + rounding / 2
    loose = np.minimum(errors, widest) + rounding / 2
    # A loose cluster that cannot be turned whole is split into its tight ones.
    pending, turned = members(overlapping(block.values, loose)), False
    turn, guesses = np.eye(block.width), block.values.copy()
    while pending:
        columns = pending.pop()
        values, overlap = block.values[columns], block.overlap[:, columns]
        # A cluster that holds next to nothing of the start holds only guards.
        if np.abs(overlap).max() < 1e-3:
            continue
        Q = search.rows.agreed(nearest_basis(overlap[_independent_rows(overlap)])[0].T)
        coupling = Q.T @ ((values - values[0])[:, None] * Q)
        guess = values[0] + coupling.diagonal()
        np.fill_diagonal(coupling, 0)
        # A turn may always add most of one rounding error to the residuals, if `tol` has room.
        least = min(0.75 * rounding, search.tolerance / 2 + search.A.floor)
        harmless = max(tight[columns].min() - rounding / 2, least)
        if np.sqrt((coupling**2).sum(0)).max() > harmless or _displaces(search, columns, guess):
            parts = [columns[part] for part in members(overlapping(values, tight[columns]))]
            pending += [part for part in parts if len(part) < len(columns)]
            continue
        turn[np.ix_(columns, columns)], guesses[columns], turned = Q, guess, True
    if not turned:
        return None
    values, residuals = search.rows.ritz_rotate(block.X, block.W, turn, guesses)
    overlap = small.matmul(block.overlap, turn)
    return replace(block, values=values, residuals=residuals, overlap=overlap)


def _displaces(search: Search, columns: Array, values: Array) -> bool:
    """Whether these values, in these columns, would put a guard before a wanted one."""
    goal, wanted = search.goal, columns < search.k
    if goal is None or goal.kind == "nearest" or wanted.all() or not wanted.any():
        return False
    distances = goal.distance(values)
    excess = distances[wanted].max() - distances[~wanted].min()
    return bool(excess > search.tolerance / 2 + search.rounding)


def _independent_rows(overlap: Array) -> list[int]:
    """The start's columns that have a fair share in a cluster and are independent there, by
    Gram-Schmidt with pivoting."""
    chosen, rest, least = [], overlap, 0.01 * (overlap**2).sum(1).max()
    while (squares := (rest**2).sum(1)).max() > least:
        chosen.append(int(squares.argmax()))
        pivot = rest[chosen[-1]]
        rest = rest - np.outer(rest @ pivot, pivot) / squares.max()
    return sorted(chosen)
