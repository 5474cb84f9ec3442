"""Whether subspace iteration should go on with a shifted inverse, and with which."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ..._core.inverse import TYPICAL_SOLVES, affordable, factor_near, required_cost
from ..._core.minres import minres, step_limit
from ..._core.search import Search
from ..._core.transforms import Inverted
from ..._kernels.costs import FactorCost
from ..._operators.base import BlockMap, Factorization, SymmetricOperator
from ..._support.constants import TINY
from .shifts import Edge, end_of, factor_beyond, interior_offset, other_end_is_empty

if TYPE_CHECKING:
    from .iteration import SubspaceIteration


def better_inverse(
    search: Search, method: SubspaceIteration, seconds: float
) -> tuple[Inverted, str] | None:
    """One that should beat this forecast, or that the user has asked for; with the reason."""
    block, transform, precondition = method.block, method.transform, search.precondition
    if not search.may_factor and precondition is None:
        return None
    target, end = transform.target, end_of(search, block)
    shift = transform.shift if isinstance(transform, Inverted) else None
    # At an end, a preconditioner has served Davidson's method already.
    if (end is None and target.kind != "nearest") or (end and precondition is not None):
        return None
    offset = interior_offset(search, block, shift) if end is None else 0.0
    if offset is None:
        return None
    if precondition is not None:
        solver = _iterative_inverse(search.A, target.sigma + offset, precondition)
        per_column = search.A.costs.steps_per_inner_solve * search.A.product_seconds(1)
        return Inverted(search, target, solver, per_column), "a preconditioner was given"
    if shift is not None:
        reason = "another shift is better"
        cost = search.A.factor_cost() if end is None else _worthwhile(search, method, seconds)
    elif search.options is not None:
        reason, cost = "a factorization was asked for", required_cost(search.A)
    else:
        reason, cost = "factoring is predicted to be cheaper", _worthwhile(search, method, seconds)
    if cost is None or (end and shift is None and not other_end_is_empty(search, block, end)):
        return None
    if end is None:
        factorization = factor_near(search, target.sigma, offset)
    else:
        factorization = factor_beyond(search, end, Edge.of(block, end, method.warm), shift is None)
    return Inverted(search, target, factorization, cost.seconds_per_column), reason


def _worthwhile(search: Search, method: SubspaceIteration, seconds: float) -> FactorCost | None:
    """The cost of a factorization that should beat the present forecast, with half to spare."""
    block, transform = method.block, method.transform
    if (cost := affordable(search.A, seconds / 2)) is None:
        return None
    # No shift beyond an end comes nearer to the last wanted value than the first one is.
    distances = search.distances(block)
    spread = 0.0 if transform.target.kind == "nearest" else distances[block.last] - distances[0]
    gap = method.cut - distances[block.last]
    steps = TYPICAL_SOLVES * math.sqrt(1 + max(spread, 0) / max(gap, TINY) / 2)
    solves = steps * block.width * cost.seconds_per_column
    if isinstance(transform, Inverted):
        slack = distances[0] - transform.target.distance_of(transform.shift)
        due = method.passes > 1 and method.spent > cost.seconds / 2
        nearer = slack > 4 * (spread + min(gap, distances[-1] - distances[0]))
        return cost if due and nearer and seconds > 2 * (cost.seconds + solves) else None
    return cost if seconds > cost.seconds + 1.5 * solves else None


def _iterative_inverse(A: SymmetricOperator, shift: float, precondition: BlockMap) -> Factorization:
    """(A - shift)^-1 by preconditioned MINRES. Nine digits of the residual leave about six of the
    solution, which is enough to act on residuals."""

    def multiply(V: Tensor) -> Tensor:
        return A.matmul(V).sub_(V, alpha=shift)

    def solve(B: Tensor) -> Tensor:
        return minres(A.rows, multiply, B, np.array(1e-9), step_limit(A.n), precondition)[0]

    return Factorization(shift, solve, error=1e-6)
