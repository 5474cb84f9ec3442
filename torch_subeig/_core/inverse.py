"""Factoring A - shift I, where that can be afforded."""

from __future__ import annotations

import math

from .._kernels.costs import FactorCost
from .._operators.base import Factorization, SymmetricOperator, room_for
from .search import Search

# Derived: a factorization that the user did not ask for leaves most of the memory to their program.
_MEMORY_SHARE = 0.25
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
