"""Whether the block can be missing a wanted pair. A zero residual does not say that it is not.

A random guard holds about n^-1/2 of any eigenvector. Once the filters have favoured the edge of
the wanted set over the block's last value by much more than n^1/2, an eigenvector beyond that edge
has come to dominate the guards, and Rayleigh-Ritz has put it in its place.
"""

from __future__ import annotations

import math

from .._constants import TINY, Array
from .block import Block
from .filters import Polynomial, Transform
from .search import Search

# Allows for a random guard that holds less than its share.
_BAD_LUCK = 4


class Evidence:
    def __init__(self, search: Search) -> None:
        self._search = search
        self.applied: list[Polynomial] = []

    def _points(self, transform: Transform, distance: float) -> Array:
        spectrum = self._search.spectrum
        return transform.target.points(distance, spectrum.lower, spectrum.upper)

    def advantage(self, polynomial: Polynomial, edge: float, last: float) -> float:
        """The gain per step at the edge of the wanted set over the block's last distance."""
        near, far = (polynomial.rates(self._points(polynomial.transform, d)) for d in (edge, last))
        return float(near.min() - far.max())

    def shortfall(self, transform: Transform, block: Block, distances: Array) -> float:
        """The logarithm of the gain still needed; not positive once there is enough."""
        search, last = self._search, block.wanted[-1]
        if block.width == search.A.n:
            return 0.0
        if last + 1 == block.width:
            return math.log(_BAD_LUCK * search.A.n)
        resolution = search.resolution(block)
        edge = distances[last] - resolution
        if edge < transform.target.span(*search.A.bounds)[0] and search.goal is not None:
            return 0.0  # nothing can lie beyond
        if block.residuals[last + 1 :].max() <= self.settled_residual(block):
            return 0.0
        # What is left of the damped part must not hide a value's rise past the edge.
        margin = max(distances[last + 1] - edge, resolution, TINY)
        hiding = max(transform.reach(distances[last], distances[-1]) / margin, 1.0)
        needed = math.log(_BAD_LUCK * math.sqrt(search.A.n * hiding))
        near, far = self._points(transform, edge), self._points(transform, distances[-1])
        gain_near = sum((p.log_gain(near) for p in self.applied), 0 * near)
        gain_far = sum((p.log_gain(far) for p in self.applied), 0 * far)
        return needed - float(gain_near.min() - gain_far.max())

    def settled_residual(self, block: Block) -> float:
        """Guards that all reach this residual hold no trace of a missed pair.

        That is the only evidence there can be when one repeated value fills the whole block.
        """
        search = self._search
        share = search.resolution(block) / (_BAD_LUCK * math.sqrt(search.A.n))
        return max(share, 3 * search.rounding)
