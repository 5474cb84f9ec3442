"""Factoring A - shift I, where that can be afforded."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor

from .._kernels.costs import FactorCost
from .._operators.base import BlockMap, Factorization, SymmetricOperator, room_for
from .._support import memory
from .._support.constants import TINY
from .._support.transfers import CPU
from .filter import Inverted
from .minres import minres, step_limit
from .search import ATTAINABLE, Block, Search
from .spectrum import LANCZOS_SLACK
from .target import LARGEST, SMALLEST, Target

if TYPE_CHECKING:
    from .subspace import SubspaceIteration

TYPICAL_SOLVES = 12  # of the block, in an iteration on the inverse


def affordable(A: SymmetricOperator, worth: float) -> FactorCost | None:
    """None if A cannot be factored within the memory, or surely not within `worth` seconds."""
    cost = A.factor_cost(worth)
    return cost if fits(A, cost) else None


def fits(A: SymmetricOperator, cost: FactorCost | None) -> bool:
    # A factorization that the user did not ask for leaves most of the memory to their program.
    return cost is not None and cost.size <= 0.25 * room_for(cost, A)


def factor_near(search: Search, sigma: float, offset: float = 0.0) -> Factorization:
    """Factor just beside sigma, which may be an eigenvalue."""
    offset = max(offset, 4 * search.rounding, 4 * math.ulp(sigma))
    while (factorization := search.A.factor(sigma + offset, 0)) is None:
        # A pivot was zero, so move further away.
        offset *= 64
    return factorization


def factoring_beats(search: Search, seconds: float, width: int) -> bool:
    """Whether it beats this forecast of block Davidson, though it needs a block thrice as wide."""
    cost = affordable(search.A, seconds / 2) if search.may_factor else None
    columns = _lanczos_solves(search) if suits_lanczos(search) else 3 * TYPICAL_SOLVES * width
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


# A shift lies beyond the wanted values by at least their spread over this.
_SPREADS_PER_MARGIN = 50


def end_of(search: Search, block: Block) -> Target | None:
    """The one end that seems to hold all the wanted pairs. See `other_end_is_empty`."""
    target, spectrum = search.target, search.spectrum
    assert target is not None
    if target.one_sided:
        return target
    if target.kind == "magnitude":
        values = block.values[: block.last + 1]
        if values.min() > max(0, -spectrum.lower):
            return LARGEST
        if values.max() < min(0, -spectrum.upper):
            return SMALLEST
    return None


def other_end_is_empty(search: Search, block: Block, end: Target) -> bool:
    """A shift beyond this end hides the other, so no wanted value may lie there. The true k-th
    magnitude is at least that of the block's."""
    if search.target is None or search.target.one_sided:
        return True
    side, edge = int(end.distance_of(1)), float(np.abs(block.values[: block.last + 1]).min())
    return search.spectrum.stays_within(side * edge, side, search.next_seed())


def interior_offset(search: Search, block: Block, shift: float | None) -> float | None:
    """How far beside sigma to factor, or None if the present `shift` will do.

    The shift must lie well inside the block's reach, or it favours one side. Yet a value far
    nearer to it than the others are would drown them in its rounding errors.
    """
    assert search.target is not None
    if shift is None:
        # The reach is not known yet, and is guessed from the mean spacing.
        return 1e-6 * search.spectrum.width * block.width / search.A.n
    reach = float(search.distances(block).max())
    offset = shift - search.target.sigma
    # The block is one cluster, or too rough to tell.
    if reach <= 64 * search.rounding or block.worst > reach / 4:
        return None
    if offset > reach / 4 or np.abs(block.values - shift).min() < 1e-9 * reach:
        return 1e-3 * reach
    return None


class Edge(NamedTuple):
    """What is known of the wanted values at an end, as distances."""

    first: float  # no nearer than the first of them
    doubt: float  # by how much that may be off
    last: float
    warm: bool  # whether those are accurate

    @staticmethod
    def of(block: Block, end: Target, warm: bool) -> Edge:
        distances = end.distance(block.values)
        doubt = float(block.residuals[distances.argmin()])
        return Edge(float(distances.min()), doubt, float(distances[block.wanted].max()), warm)


def factor_beyond(search: Search, end: Target, edge: Edge, first_try: bool) -> Factorization:
    """Factor at a shift just beyond this end; definiteness proves that it is beyond."""
    spectrum, sign = search.spectrum, int(end.distance_of(1))
    first = min(edge.first, end.span(spectrum.lowest, spectrum.highest)[0])
    spread, least = edge.last - first, ATTAINABLE * search.rounding
    # A shift too near the first value would magnify every change of A, and its rounding.
    # Rough values tell nothing of the gap, so the shift then stays very near.
    rough_margin = min(1e-4 * spread, 1e-10 * search.norm)
    margin = max(spread / _SPREADS_PER_MARGIN if edge.warm else rough_margin, least)
    surely = end.span(*search.A.bounds)[0] - margin
    step = max(min(edge.doubt, first - end.span(spectrum.lower, spectrum.upper)[0]), least)
    shift = first - max(step, spread / _SPREADS_PER_MARGIN)
    # Most ill-conditioned ends are those of semidefinite matrices, where zero is the best shift.
    if first_try and -LANCZOS_SLACK * search.norm <= first <= max(spread, 4 * step):
        shift = min(first, 0) - margin
    # 8^64 exceeds the ratio of any two numbers in a scaled matrix.
    for _ in range(64):
        factorization = search.A.factor(sign * max(shift, surely), sign)
        if factorization is not None:
            return factorization
        # The shift was not beyond the end, so go further out.
        step = 8 * max(step, first - shift)
        shift, surely = first - step, surely - least
    raise FloatingPointError("No shift makes A definite. Check that A is finite and symmetric.")


def suits_lanczos(search: Search) -> bool:
    """Whether block Lanczos should run on the inverse. A filter is ahead from a start."""
    A, goal = search.A, search.goal
    if goal is None or goal.kind == "magnitude" or search.X is not None or search.precondition:
        return False
    return search.k < A.n / 8 and search.rows.euclidean and not A.runs_ahead


def _lanczos_solves(search: Search) -> int:
    """It takes about 3 k + 80 columns, and the rest of its work is worth twice as many."""
    return 3 * (3 * search.k + 80)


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
        # Lanczos too needs the wider margin, or the first value's rounding would drown the others.
        edge = Edge.of(block, end, method.warm or (shift is None and suits_lanczos(search)))
        factorization = factor_beyond(search, end, edge, shift is None)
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
    solves = (
        _lanczos_solves(search) * cost.seconds_per_column if suits_lanczos(search) else 1.5 * solves
    )
    return cost if seconds > cost.seconds + solves else None


def _iterative_inverse(A: SymmetricOperator, shift: float, precondition: BlockMap) -> Factorization:
    """(A - shift)^-1 by preconditioned MINRES. Nine digits of the residual leave about six of the
    solution, which is enough to act on residuals."""

    def multiply(V: Tensor) -> Tensor:
        return A.matmul(V).sub_(V, alpha=shift)

    def solve(B: Tensor) -> Tensor:
        return minres(A.rows, multiply, B, np.array(1e-9), step_limit(A.n), precondition)[0]

    return Factorization(shift, solve, error=1e-6)
