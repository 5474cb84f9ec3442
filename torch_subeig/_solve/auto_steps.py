"""steps="auto": how long the passes of fixed steps are, and when they end or give way.

A pass of degree m favours the last wanted value over the window by about exp(m rate) / 2. Forward
must gain so much that a missed pair would grow out of the random column, and backward so much that
its equation holds. Each pass is followed by one reading, which shows whether it did.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._methods.accuracy import BAD_LUCK
from .._methods.fixed import Found, Plan, Sighting, least_radius
from .._methods.inverse import TYPICAL_SOLVES, affordable
from .._methods.ritz import SMALL_ORDER
from .._operators.base import SymmetricOperator
from .._support.constants import TINY, Array
from .._support.transfers import download

_ERROR = 0.02  # the estimates of errors that are accepted. They err on the high side.
_MOST_GAIN = 11.5  # the logarithm of what one pass can gain in float32
_JUMPED, _SLOW = "the matrix has jumped", "passes would be slow"


class HandOver(Exception):
    """The checked solver should take over, for the reason that is its argument."""


class Setback(NamedTuple):
    """A refiner's memory of hand-overs. After each further one it waits twice as long."""

    reason: str = ""
    level: int = 0
    pause: int = 0  # so many calls go straight to the checked solver

    def after(self, reason: str) -> Setback:
        """A call that the checked solver has taken."""
        if self.pause:
            return self._replace(pause=self.pause - 1)
        return Setback(reason, min(self.level + 2, 10), 2 ** (self.level // 2) - 1)

    def eased(self) -> Setback:
        """By a call that needed none. Two of those undo one hand-over."""
        return Setback(self.reason, max(self.level - 1, 0))


class Watch:
    """Of one call, forward and then backward. Arrays have a row for each member."""

    def __init__(self, A: SymmetricOperator, plan: Plan, width: int, dtype: torch.dtype) -> None:
        if A.n <= max(SMALL_ORDER, 3 * width):
            raise HandOver("the matrix is small")
        self._A, self._plan, self._known = A, plan, plan.guarded(width)
        self._epsilon = torch.finfo(dtype).eps
        self._step_seconds = A.product_seconds(width)
        self.degrees: list[int] = []  # of the passes forward

    def first(self, distances: Tensor, far: Tensor) -> int:
        """The first degree, from the ascending distances that are known and that of the far end."""
        if not np.isfinite(reading := _rows(torch.cat([distances, far], dim=-1))).all():
            raise HandOver("a product was not finite")
        self._look(reading)
        if distances.shape[-1] == self._known:
            degree = self._affordable(self._degree(self._to_see()))
        # A start may be rough, or its guards random. A short pass mends that.
        self.degrees.append(8 if self._plan.opens else degree)
        return self.degrees[0]

    def next(self, found: Found, sighting: Sighting) -> int:
        """The degree of a further pass, or zero."""
        k, known, before = self._plan.k, self._known, self._reach
        parts = self._plan.sign * found.values[..., :known], found.far, found.squares[..., :known]
        reading = _rows(torch.cat([*parts, *sighting], dim=-1))
        if not np.isfinite(reading).all():  # a value far beyond either end overflows
            raise HandOver(_JUMPED)
        self._look(reading[:, : known + 1])
        squares, held = reading[:, known + 1 : -k - 1], reading[:, -k - 1 : -1]
        made_guards = self._plan.opens and len(self.degrees) == 1
        if not made_guards and (2 * (held < 0.5).sum(1) > k + 1).any():
            raise HandOver(_JUMPED)
        # One random column shows one missed pair, and only if the window began behind the guards.
        unsure = made_guards or (held < 0.5).any() or (self._reach < 0.8 * before).any()
        gain = math.log(max(self._error(np.sqrt(squares)) / _ERROR, TINY))
        if gain <= 0 and not unsure:
            return 0
        if len(self.degrees) >= 4 + 3 * self._plan.opens:
            raise HandOver("the passes gained little")
        self.degrees.append(
            self._affordable(self._degree(max(gain + 2.5, self._to_see() * unsure)))
        )
        return self.degrees[-1]

    def first_backward(self) -> int:
        return self._degree(math.log(3 / _ERROR))

    def next_backward(self, taken: list[int], squares: list[Tensor]) -> int:
        """The same after passes of these degrees. The `squares` are the norms' of the loads, what
        is left of them, the solutions, and the guards' last share in those."""
        sums = _rows(torch.stack(squares, -2).sum(-1))
        finite = np.isfinite(sums[:, 0])  # NaN in a load propagates
        loads, left, solutions, changes = sums[finite].T
        errors = np.maximum(left / (loads + TINY), changes / (solutions + TINY)) ** 0.5
        # If one pass was not enough, the block lacks a near pair, which magnifies what is left.
        worst = errors.max(initial=0) / (_ERROR if len(taken) == 1 else _ERROR / 8)
        if worst <= 1:
            return 0
        if not errors.max() < 1 or len(taken) >= 3:
            raise HandOver("backward's passes gained little")
        return self._degree(math.log(worst) + 4)

    def _look(self, reading: Array) -> None:
        """At the ascending distances, which that of the far end follows."""
        self._distances, edge = reading[:, :-1], reading[:, self._plan.k - 1]
        self._reach, self._span = reading[:, -2] - edge, reading[:, -1] - edge + TINY
        self._least_gap = 300 * (self._epsilon * np.abs(reading).max(1))  # beside rounding

    def _to_see(self) -> float:
        """The gain at which a missed pair at the edge shows. It has about n^-1/2 of the random
        column, and must outgrow the rest so far that their mean value lies before the window."""
        hiding = float((self._span / np.maximum(self._reach, TINY)).max())
        return math.log(2 * BAD_LUCK * math.sqrt(self._A.n * max(hiding, 1)))

    def _degree(self, gain: float) -> int:
        if (self._reach < self._least_gap).any():
            raise HandOver("no gap that the passes can resolve follows the wanted values")
        spread, gain = self._distances[:, -1] - self._distances[:, 0], min(gain, _MOST_GAIN)
        half = (self._span - self._reach) / 2
        degree = 2
        for _ in range(2):  # the window's least radius depends on the degree
            radius = np.maximum(half, spread * least_radius(self._A, degree, self._plan.k))
            degree = max(math.ceil(gain / math.acosh(1 + min((self._reach / radius).tolist()))), 2)
        return degree

    def _affordable(self, degree: int) -> int:
        """Unless diagonalising or factoring would be faster. Backward adds half as much again."""
        A, k, steps = self._A, self._plan.k, sum(self.degrees) + degree
        seconds, other = 1.5 * steps * self._step_seconds, math.inf
        if A.diagonalizing_seconds < math.inf:
            other = A.costs.selected_pairs(A.n, k, 1) + A.entries_seconds()
        # No factorization beats 200 steps, and predicting its cost takes time too.
        if steps > 200 and (cost := affordable(A, seconds / 2)):
            solves = 3 * TYPICAL_SOLVES * 2 * k * cost.seconds_per_column
            other = min(other, 2 * A.costs.passes_overhead(A.n, k) + cost.seconds + solves)
        if seconds > other or steps > 2000:
            raise HandOver(_SLOW)
        return degree

    def _error(self, residuals: Array) -> float:
        """Of the worst wanted vector. Its part outside the block is about its residual over its
        distance from the window. Rayleigh-Ritz mixes two vectors by the product of one's part and
        the other's residual, over their gap."""
        k, distances = self._plan.k, self._distances
        outside = residuals[:, :k] / (distances[:, -1:] - distances[:, :k] + TINY)
        gaps = np.abs(distances[:, None] - distances[:, :k, None])
        gaps[:, range(k), range(k)] = np.inf
        gaps = np.maximum(gaps, self._least_gap[:, None, None] + TINY)
        return float((outside * np.maximum((residuals[:, None] / gaps).max(2), 1)).max())


def _rows(small: Tensor) -> Array:
    return download(small).reshape(-1, small.shape[-1])
