"""Factoring A - shift I, where that can be afforded."""

from __future__ import annotations

import math

from .._kernels.costs import FactorCost
from .._operators.base import Factorization, SymmetricOperator, room_for
from .._support import memory
from .._support.transfers import CPU
from .search import Search

# Derived: a factorization that the user did not ask for leaves most of the memory to their program.
_MEMORY_SHARE = 0.25
TYPICAL_SOLVES = 12  # of the block, in an iteration on the inverse
_SINGULAR_RETREAT = 64  # Tuned (trust): the factor on the offset, after a pivot of zero.


def affordable(A: SymmetricOperator, worth: float) -> FactorCost | None:
    """None if A cannot be factored within the memory, or surely not within `worth` seconds."""
    cost = A.factor_cost(worth)
    return cost if fits(A, cost) else None


def fits(A: SymmetricOperator, cost: FactorCost | None) -> bool:
    return cost is not None and cost.size <= _MEMORY_SHARE * room_for(cost, A)


def factor_near(search: Search, sigma: float, offset: float = 0.0) -> Factorization:
    """Factor just beside sigma, which may be an eigenvalue."""
    offset = max(offset, 4 * search.rounding, 4 * math.ulp(sigma))
    while (factorization := search.A.factor(sigma + offset, 0)) is None:
        offset *= _SINGULAR_RETREAT
    return factorization


def factoring_beats(search: Search, seconds: float, width: int) -> bool:
    """Whether it beats this forecast of block Davidson, though it needs a block thrice as wide."""
    cost = affordable(search.A, seconds / 2) if search.may_factor else None
    columns = 3 * TYPICAL_SOLVES * width
    return cost is not None and seconds > cost.seconds + columns * cost.seconds_per_column


def required_cost(A: SymmetricOperator) -> FactorCost:
    """The cost of a factorization that the user asked for, or an error that says why not."""
    cost = A.factor_cost()
    if cost is None:
        raise ValueError(
            'method="preconditioned" can factor only a matrix whose entries it has. '
            'Pass Preconditioned(apply=...) with a preconditioner, or use method="auto".'
        )
    if not fits(A, cost):
        # Counting the fill before a refusal then takes at most ten seconds.
        cost = A.factor_cost(25) or cost
    remedy = 'Use method="auto", or Preconditioned(apply=...) with a preconditioner.'
    memory.require(cost.size, CPU if cost.on_host else A.rows.device, "Factoring A", remedy)
    return cost
