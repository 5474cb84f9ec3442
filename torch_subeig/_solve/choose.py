"""Which method runs first, and which takes over at an obstacle.

The way only leads forward: from block Lanczos or Davidson to block Davidson, to subspace iteration,
which may go on with an inverse, after a turn of block Lanczos on that; from any of those to
Newton's method, if the start is displaced; and from anywhere to the direct solver. Only a stagnated
solve may go back, to Davidson, and that is its last method. docs/internals/architecture.md has
the table.
"""

from __future__ import annotations

import math

import torch

from .._kernels.costs import lanczos_capacity
from .._methods import block_lanczos
from .._methods.block_davidson import BlockDavidson
from .._methods.block_lanczos import BlockLanczos, InverseLanczos
from .._methods.davidson import DavidsonIteration, capacity_for, writing_out_pays
from .._methods.direct import Direct, why_direct
from .._methods.filter import Squared, Transform
from .._methods.following import StartTracker
from .._methods.inverse import required_cost
from .._methods.method import Method, Obstacle, StartCheck, Stop
from .._methods.newton import Newton
from .._methods.options import WY, Chebyshev, Davidson, Preconditioned
from .._methods.ritz import rayleigh_ritz, reordered
from .._methods.search import Block, Search
from .._methods.spectrum import LANCZOS_SLACK
from .._methods.subspace import SubspaceIteration
from .._methods.target import LARGEST, SMALLEST, Target
from .._support.constants import EPSILON32


def first_method(search: Search) -> Method:
    goal, X = search.goal, search.X
    if isinstance(search.options, Preconditioned) and search.precondition is None:
        required_cost(search.A)  # refuses at once what cannot be factored
    if goal is None:
        assert X is not None
        search.expect_spectrum()
        return StartCheck(search, rayleigh_ritz(search, X.clone()), _spares_products(search))
    if _few_steps_may_do(search, goal):
        return BlockLanczos(search)
    return _toward_the_goal(search)


def _toward_the_goal(search: Search, reason: str | None = None) -> Method:
    """From the user's start, if there is one."""
    goal, X = search.goal, search.X
    assert goal is not None
    if direct := _direct_if_cheap(search):
        return direct
    if _spares_products(search) and goal.kind != "nearest" and search.given <= capacity_for(search):
        return DavidsonIteration(search, X)
    search.expect_spectrum()
    start = None if X is None else rayleigh_ritz(search, X.clone())
    if goal.kind == "nearest":
        _aim_at_sigma(search, goal)
    assert search.target is not None
    if search.target.kind != "nearest":
        if _spares_products(search):
            return DavidsonIteration(search, start)
        # It takes the values of a steep spectrum one after another.
        if search.target is goal and search.options is None and search.falls_steeply:
            return DavidsonIteration(search, start, "few values stand apart")
    return _filter(search, start, reason)


def next_method(search: Search, stop: Stop) -> Method | None:
    """None if no method is left that could overcome this obstacle."""
    block, reason = stop.block, stop.reason
    match stop.obstacle:
        case Obstacle.ROUGH_START:
            assert block is not None
            return _following(search, block, _spares_products(search), None)
        case Obstacle.LONG if search.goal is None:
            assert search.tracker is not None
            return _following(search, search.tracker.block, False, reason)
        case Obstacle.NARROW:
            return _toward_the_goal(search, reason)
        case Obstacle.LONG:
            return _filter(search, block, reason)
        case Obstacle.NEEDS_GUARDS:
            return SubspaceIteration(search, stop.inverse or _transform(search), block, reason)
        case Obstacle.FACTORED:
            assert stop.inverse is not None and block is not None
            return InverseLanczos(search, stop.inverse, block, reason)
        case Obstacle.INTERIOR:
            assert block is not None
            search.aim(search.goal)
            start = reordered(search, block, search.k)
            return SubspaceIteration(search, _transform(search), start, reason)
        case Obstacle.DISPLACED:
            return Newton(search, reason)
        case Obstacle.COSTLY:
            return Direct(search, reason)
        case Obstacle.STAGNATION if search.direct_seconds < math.inf:
            return Direct(search, reason)
        case Obstacle.STAGNATION if not isinstance(search.options, WY):
            assert block is not None
            if search.target is None or search.target.kind != "nearest":  # it needs no window
                start = rayleigh_ritz(search, block.X.clone())
                return DavidsonIteration(search, start, reason, last_resort=True)
    return None


def _spares_products(search: Search) -> bool:
    """Davidson's method needs the fewest calls of the operator, and the filter has the least
    overhead for each."""
    if search.options is None:
        return search.A.expensive
    return isinstance(search.options, Davidson) or search.precondition is not None


def _few_steps_may_do(search: Search, goal: Target) -> bool:
    """Whether block Lanczos can afford the steps that an easy spectrum takes."""
    A, rows, k = search.A, search.rows, search.k
    if search.options or goal.kind == "nearest" or rows.sharded or not rows.euclidean:
        return False
    dtype, capacity = block_lanczos.working_type(search), lanczos_capacity(k)
    if A.expensive:
        # Davidson's method takes up to half the columns, in twice the calls. It is ahead if those
        # are single ones anyway, for very few pairs, and from a start; and its basis can shrink.
        fits = 6 * capacity * dtype.itemsize * A.n < A.costs.available()
        if not (
            A.takes_blocks and k >= 4 and search.X is None and fits and A.precision <= EPSILON32
        ):
            return False
    return 2 * capacity < A.n and block_lanczos.affordable_steps(search, dtype) > 20 + k / 2


def _aim_at_sigma(search: Search, goal: Target) -> None:
    """Pairs nearest a point at or beyond one end are that end's, until shown otherwise."""
    spectrum = search.spectrum
    slack = LANCZOS_SLACK * search.norm
    if not spectrum.lowest + slack < goal.sigma < spectrum.highest - slack:
        search.aim(SMALLEST if goal.sigma < spectrum.mean else LARGEST)


def _following(search: Search, start: Block, davidson: bool, reason: str | None) -> Method:
    """Without a goal, iterate toward the end at which the start lies, if there is one."""
    assert search.start is not None
    search.follow(tracker := StartTracker(search, start, davidson))
    # Davidson needs no end, and so no estimate of the spectrum, to go after a whole start.
    if not davidson or search.start.followed < search.k:
        search.aim(tracker.end(search))
    if direct := _direct_if_cheap(search):
        return direct
    if davidson:
        if search.target is not None and not search.start.followed:
            search.adopt(search.target)
        return DavidsonIteration(search, start)
    if search.target is None:
        return Newton(search, "the start lies at no end of the spectrum")
    return _filter(search, start, reason)


def _filter(search: Search, start: Block | None, reason: str | None = None) -> Method:
    """Block Davidson at one end of the spectrum, and otherwise subspace iteration."""
    options, transform = search.options, _transform(search)
    if transform.target.kind == "nearest":
        why = "the pairs lie inside the spectrum"
    elif isinstance(options, Preconditioned) or search.precondition is not None:
        why = "an inverse was asked for"
    elif isinstance(options, Chebyshev) and options.guard is not None:
        why = "guard columns were asked for"
    elif not search.rows.euclidean:
        why = "the inner product is that of M"
    elif (end := _likely_end(search, transform.target, start)) is None:
        why = "both ends may hold wanted pairs"
    else:
        why = "there is no start" if start is None else "the start lies at an end"
        return BlockDavidson(search, Transform(search, end, transform.dtype), start, reason or why)
    return SubspaceIteration(search, transform, start, reason or why)


def _transform(search: Search) -> Transform:
    assert search.target is not None
    kind = Squared if search.target.kind == "nearest" else Transform
    dtype = search.options.inner_dtype if isinstance(search.options, Chebyshev) else torch.float32
    return kind(search, search.target, search.inner_dtype(dtype))


def _likely_end(search: Search, target: Target, start: Block | None) -> Target | None:
    """The one end that seems to hold the pairs. The method that goes there must prove it."""
    spectrum = search.spectrum
    if target.one_sided:
        return target
    if start is None:
        size = -(spectrum.distance_beyond(target, search.k) or 0.0)
        low, high = min(spectrum.highest, size), max(spectrum.lowest, -size)
    else:
        values = start.values[: start.last + 1]
        low, high = float(values.min()), float(values.max())
    # The bounds' margin is a share of the width, and may dwarf all values on the other side.
    if low > max(0, -spectrum.lower) or low > 2 * abs(spectrum.lowest):
        return LARGEST
    below = high < min(0, -spectrum.upper) or high < -2 * abs(spectrum.highest)
    return SMALLEST if below else None


def _direct_if_cheap(search: Search) -> Method | None:
    A, goal, options = search.A, search.goal, search.options
    if options is not None:  # Davidson's method, if it was named, runs on a matrix of any order
        named = isinstance(options, Davidson) and not (goal and goal.kind == "nearest")
        return Direct(search, "k is near the order") if search.width == A.n and not named else None
    seconds = search.direct_seconds
    if A.expensive:  # its products count, and a typical solve takes 40, and 5 for each pair
        seconds = 0.0 if goal and writing_out_pays(search, 40 + 5 * search.k) else math.inf
    reason = why_direct(A, search.k, search.given, seconds, False)
    return Direct(search, reason) if reason else None
