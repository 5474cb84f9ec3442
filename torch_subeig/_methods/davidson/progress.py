"""Forecasts of the products that convergence, or a test, will still take."""

from __future__ import annotations

import math

from ..._core.search import Search
from .basis import capacity_for

# Tuned (operators): a run is at most this share of the products so far, and of those still to go.
_SPENT_SHARE, _TO_GO_SHARE = 0.125, 0.6
_GREATEST_RATE = 4  # Tuned (operators): few steps gain more e-folds.
_FADING = 0.6  # Tuned (operators): the factor on the fastest rate of the past, with each run.


class ProductForecast:
    """It is told from time to time how many e-folds are still to gain."""

    def __init__(self) -> None:
        self._notes = list[tuple[int, float]]()

    def note(self, products: int, needed: float) -> None:
        self._notes.append((products, needed))

    @property
    def products_to_go(self) -> float:
        """Zero while it is unknown. Residuals are erratic, so the better of two rates counts."""
        if len(self._notes) < 2:
            return 0.0
        now, needed = self._notes[-1]
        rate = max((before - needed) / max(now - then, 1) for then, before in self._notes[-3:-1])
        return needed / rate if rate > 0 else math.inf


class RunLength:
    """How many Lanczos steps to take before the next Rayleigh-Ritz step. That costs more than a
    cheap product, but an expensive product must seldom be spent in vain."""

    def __init__(self) -> None:
        self._last, self._rate = (0, 0.0), 0.0

    def next(self, products: int, excess: float) -> int:
        """After so many products, with a residual of `excess` times its aim."""
        (then, before), needed = self._last, math.log(excess)
        self._last = products, needed
        self._rate = max(_FADING * self._rate, (before - needed) / max(products - then, 1))
        to_go = needed / self._rate if self._rate > 0 else math.inf
        likely = min(_SPENT_SHARE * products, _TO_GO_SHARE * to_go)
        return max(1, int(max(likely, needed / _GREATEST_RATE)))


def writing_out_pays(search: Search, products: int) -> bool:
    """Whether the direct solver beats so many steps, and needs at most twice as many products."""
    A = search.A
    seconds = products * A.costs.davidson_step(A.n, capacity_for(search))
    return 2 * products >= A.n and seconds > search.direct_seconds
