"""Choosing a shift, and making or reusing the factorization at it."""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from .. import _memory
from .._operators.base import BlockMap, FactorCost, Factorization, SymmetricOperator
from .block import Block
from .minres import minres, step_limit
from .search import Search
from .target import LARGEST, SMALLEST, Target

# A factorization chosen without the user's word may take this share of the memory.
_MEMORY_SHARE = 0.25
# A stale factorization serves while ||I - solve (A - shift)|| stays below this.
_MOST_STALENESS = 0.05


def affordable(A: SymmetricOperator, worth: float) -> FactorCost | None:
    cost = A.factor_cost(worth)
    fits = cost is not None and cost.size <= _MEMORY_SHARE * _memory.capacity(A.rows.device)
    return cost if fits else None


def required_cost(A: SymmetricOperator) -> FactorCost:
    """The cost of a factorization that the user asked for, or an error that says why not."""
    cost = A.factor_cost()
    if cost is None:
        raise ValueError(
            'method="preconditioned" can factor only a dense matrix or a sparse one on the CPU. '
            'Pass Preconditioned(apply=...) with a preconditioner, or use method="auto".'
        )
    remedy = 'Use method="auto", or Preconditioned(apply=...) with a preconditioner.'
    _memory.require(cost.size, A.rows.device, "Factoring A", remedy)
    return cost


def end_of(search: Search, block: Block) -> Target | None:
    """The one end that holds all the wanted pairs, if that is known."""
    target, spectrum = search.target, search.spectrum
    assert target is not None
    if target.one_sided:
        return target
    if target.kind == "magnitude":
        values = block.values[: block.wanted[-1] + 1]
        if values.min() > max(0, -spectrum.lower):
            return LARGEST
        if values.max() < min(0, -spectrum.upper):
            return SMALLEST
    return None


def factor_near(search: Search, sigma: float, offset: float = 0.0) -> Factorization:
    """Factor just beside sigma, which may be an eigenvalue."""
    offset = max(offset, 4 * search.rounding, 4 * math.ulp(sigma))
    while (factorization := search.A.factor(sigma + offset, 0)) is None:
        offset *= 64
    return factorization


def interior_offset(search: Search, block: Block, shift: float | None) -> float | None:
    """How far beside sigma to factor, or None if the present `shift` will do.

    The shift must lie well inside the block's reach, or it favours one side. Yet a value far
    nearer to it than the others are would drown them in its rounding errors.
    """
    assert search.target is not None
    if shift is None:
        return 1e-6 * search.spectrum.width * block.width / search.A.n
    reach = float(search.target.distance(block.values, block.residuals).max())
    offset = shift - search.target.sigma
    if reach <= 64 * search.rounding or block.worst > reach / 4:
        return None
    if offset > reach / 4 or np.abs(block.values - shift).min() < 1e-9 * reach:
        return 1e-3 * reach
    return None


def factor_beyond(search: Search, end: Target, block: Block, warm: bool) -> Factorization:
    """Factor at a shift just beyond this end; definiteness proves that it is beyond."""
    spectrum, sign = search.spectrum, 1 if end is SMALLEST else -1
    distances = end.distance(block.values)
    first = min(float(distances.min()), end.span(spectrum.lowest, spectrum.highest)[0])
    spread = float(distances[block.wanted].max()) - first
    # A shift too near the first value would magnify every change of A, and its rounding.
    below = spread / 50 if warm else min(1e-4 * spread, 1e-10 * search.norm)
    below = max(below, 8 * search.rounding)
    surely = end.span(*search.A.bounds)[0] - below
    doubt = float(block.residuals[distances.argmin()])
    step = max(min(doubt, first - end.span(spectrum.lower, spectrum.upper)[0]), 8 * search.rounding)
    shift = first - max(step, spread / 50)
    # Most ill-conditioned ends are those of semidefinite matrices, where zero is the best shift.
    fresh = search.factorization is None
    if fresh and -_semidefinite_slack(search) <= first <= max(spread, 4 * step):
        shift = min(first, 0) - below
    for _ in range(64):
        factorization = search.A.factor(sign * max(shift, surely), sign)
        if factorization is not None:
            return factorization
        step = 8 * max(step, first - shift)
        shift, surely = first - step, surely - 8 * search.rounding
    raise FloatingPointError("No shift makes A definite. Check that A is finite and symmetric.")


def _semidefinite_slack(search: Search) -> float:
    """How far below zero a float32 Lanczos value of a semidefinite matrix can come."""
    return 1e-6 * search.norm


def still_serves(search: Search, stale: Factorization) -> float | None:
    """How wrong the factorization of an earlier matrix is for this one, if it is usable."""
    rows = search.rows
    v = rows.random(1, search.next_seed())
    growth = 0.0
    for _ in range(4):  # power iteration brings out a change that is confined to a few rows
        v = v / max(float(rows.norms(v)[0]), 1e-100)
        v = v - stale.solve(search.A.matmul(v).sub_(v, alpha=stale.shift))
        growth = float(rows.norms(v)[0])
    return growth if growth < _MOST_STALENESS else None


def iterative_inverse(search: Search, shift: float, precondition: BlockMap) -> Factorization:
    """(A - shift)^-1 by preconditioned MINRES, accurate enough to act on residuals."""
    A = search.A

    def solve(B: Tensor) -> Tensor:
        def multiply(V: Tensor) -> Tensor:
            return A.matmul(V).sub_(V, alpha=shift)

        return minres(A.rows, multiply, B, np.array(1e-9), step_limit(A.n), precondition)[0]

    return Factorization(shift, solve, error=1e-6)
