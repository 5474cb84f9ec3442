"""Which columns must converge, and how far."""

from __future__ import annotations

import math
import operator
from bisect import bisect_left, bisect_right
from typing import NamedTuple

import numpy as np

from ..._core.search import Search
from ..._support.constants import EPSILON32, TINY, Array

# Tuned (suite): N is too rough for a value within this share of the way to the window.
_CLOSE_SHARE = 0.003


class Ritz(NamedTuple):
    """What the host knows of [X, N]. Columns that are zero have no entry."""

    values: Array
    distances: Array
    residuals: Array  # of X


class Goals(NamedTuple):
    """The needed columns are the wanted ones, and any others up to the next clear gap."""

    needed: int
    close: int  # so many columns belong in X
    nearness: float  # values within this cannot be told apart
    excess: Array  # each needed residual over its goal
    copies: int  # of the most repeated needed value
    repeated: int  # the last column that has it
    done: int  # so many leading columns have met their goals
    met: bool  # that all have


def goals_for(
    search: Search, ritz: Ritz, wanted: int, cut: float, blur: float, margin: float
) -> Goals:
    """The goals are the `margin` times the tolerance. They must also show that no value is off by
    its gap (Temple). Nothing is done before a value beyond the gap is known."""
    distances, residuals = ritz.distances, ritz.residuals
    needed = close = wanted
    goals: Array | float = max(margin * search.tolerance, TINY)
    nearness, known = 4 * blur + 2 * search.rounding, distances.tolist()
    if len(known) > wanted:
        edge = known[wanted - 1]
        nearness += 2 * search.result_epsilon * abs(edge)
        reach = _CLOSE_SHARE * max(cut - edge, 0)
        clear = max(nearness, min(search.tolerance, reach))
        while needed < len(known) and known[needed] - known[needed - 1] <= clear:
            needed += 1
        close = max(needed, int(distances.searchsorted(edge + reach)))
    if len(known) > needed:
        gaps = (known[needed - 1] + known[needed]) / 2 - distances[:needed]
        if search.default_tolerance and search.result_epsilon >= EPSILON32:
            goals = np.maximum(goals, margin * _harmless(search, distances[:needed], gaps))
        goals = np.minimum(goals, gaps / 4 + search.rounding + TINY)
    if len(residuals) < needed:  # those that are not in X yet count as rough
        residuals = np.append(residuals, np.full(needed - len(residuals), math.inf))
    excess = np.minimum(residuals[:needed], search.norm) / goals
    met = (excess <= 1).tolist()
    done = 0 if len(known) <= needed else met.index(False) if False in met else needed
    copies, repeated = _most_repeated(known[:needed], nearness)
    return Goals(needed, close, nearness, excess, copies, repeated, done, done == needed)


def _most_repeated(ascending: list[float], nearness: float) -> tuple[int, int]:
    if min(map(operator.sub, ascending[1:], ascending), default=0) > nearness:
        return 1, len(ascending) - 1
    best = 0, 0
    for j, value in enumerate(ascending):
        count = bisect_right(ascending, value + nearness) - bisect_left(ascending, value - nearness)
        best = max(best, (count, j))
    return best


def _harmless(search: Search, distances: Array, gaps: Array) -> Array:
    """The residuals that leave errors below the rounding of a narrow result type."""
    apart = np.abs(distances[:, None] - distances)
    apart[apart <= search.result_epsilon * np.abs(distances)] = search.norm
    return search.result_epsilon / 4 * np.minimum(apart.min(1), gaps)
