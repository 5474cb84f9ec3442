"""which="auto": finding the end of the spectrum that the start lies at, and staying with it."""

from __future__ import annotations

import numpy as np

from .._support.constants import EPSILON32, TINY, Array
from .search import Block, Search
from .target import LARGEST, MAGNITUDE, SMALLEST, Target

# A column with this share of a random vector's squared residual approximates
# nothing.
_RANDOM_SHARE = 0.7
# A direction of the start has left the block once less than this of it is there.
_LOST_SHARE = 0.02


class StartTracker:
    """Watches whether the blocks of an iteration still hold the start."""

    def __init__(self, search: Search, start: Block, few_products: bool = False) -> None:
        """With `few_products` it estimates the spectrum only when it is asked for an end."""
        assert search.start is not None
        self._start, self.block = search.start, start
        self.touched_end: Target | None = None  # by a start that this end's pairs have displaced
        values, residuals = start.values[start.wanted], start.residuals[start.wanted]

        def errors(mean: float, variance: float) -> Array:
            """A random error at an angle phi leaves a squared residual of sin^2 phi times the
            spread."""
            return residuals**2 / np.maximum(variance + (values - mean) ** 2, TINY)

        noise = errors(*search.A.moments()) if few_products else np.full(len(values), np.inf)
        if not few_products or noise.min() < _RANDOM_SHARE <= noise.max():
            # A random probe may hold too little of an outlier, which alone gives this variance.
            spectrum = search.spectrum
            reach = max(spectrum.highest - spectrum.mean, spectrum.mean - spectrum.lowest)
            variance = max(spectrum.variance, reach**2 / search.A.n)
            noise = np.minimum(noise, errors(spectrum.mean, variance))
        meaningful = (noise < _RANDOM_SHARE) | (residuals <= search.rounding)
        self._start.follow(int(meaningful.sum()))
        self._values, self._residuals = values[meaningful], residuals[meaningful]
        self._expected = max(1 - float(noise[meaningful].max(initial=0)), 1 - _RANDOM_SHARE)

    def end(self, search: Search) -> Target | None:
        """The end that holds the start, or None if the filter's block cannot reach it."""
        if not len(self._values):
            return MAGNITUDE
        spectrum, n = search.spectrum, search.A.n
        shares = {}
        for target in (LARGEST, SMALLEST, MAGNITUDE):
            # Rough columns have values nearer the middle than their eigenvalues are.
            edge = (target.distance(self._values) - self._residuals).max()
            distances = target.distance(spectrum.nodes)
            order = np.argsort(distances)
            counted = np.cumsum(spectrum.weights[order]) - spectrum.weights[order] / 2
            nearest = target.span(spectrum.lower, spectrum.upper)[0]
            shares[target] = np.interp(edge, [nearest, *distances[order]], [0, *counted])
        if self._values.min() > 0 or self._values.max() < 0:
            del shares[MAGNITUDE]
        best = min(shares, key=shares.__getitem__)
        # A few Lanczos nodes place a value only roughly, and a cluster at the end counts half.
        return best if shares[best] <= max(0.5, 4 * search.width / n) else None

    def _captured(self, block: Block) -> float:
        """The least share of a direction of the start in the block, over what its error allows."""
        assert block.overlap is not None
        if self._start.holds(block.overlap):
            return 1.0
        return self._start.captured(block.overlap) / self._expected

    def lost(self, block: Block) -> bool:
        """Whether a direction of the start has all but left the block. Half is enough, if there is
        an end to turn to."""
        return self._captured(block) < (_LOST_SHARE if self.touched_end is None else 0.5)

    def displaced(self, search: Search, block: Block) -> bool:
        """Whether pairs nearer to the target are pushing the start's out of the block. If so,
        it notes the `touched_end`.

        A float32 start mixes the vectors of a tight cluster, so it loses weight harmlessly as
        long as the values stay where they were.
        """
        captured = self._captured(block)
        if captured >= 0.5:
            return False
        roughness = self._residuals.max()
        moved = np.abs(self._values[:, None] - block.values[block.wanted]).min(1).max()
        # An exact start that was rounded to float32 may have such a residual.
        harmless = roughness <= 100 * EPSILON32 * search.norm and moved <= 2 * roughness
        if harmless and captured >= _LOST_SHARE:
            return False
        if (end := search.target) is not None:  # the start may reach it, within its residuals
            reach = end.distance(self._values).min() - roughness
            self.touched_end = end if reach <= end.distance(block.values).min() else None
        return True
