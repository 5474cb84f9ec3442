"""Whether the block can be missing a wanted pair. A zero residual does not say that it is not.

A random guard holds about n^-1/2 of any eigenvector. Once the filters have favoured the edge of
the wanted set over the block's last value by much more than n^1/2, an eigenvector beyond that edge
has come to dominate the guards, and Rayleigh-Ritz has put it in its place.
"""

from __future__ import annotations

import math

from ..._core import accuracy
from ..._core.accuracy import BAD_LUCK
from ..._core.block import Block
from ..._core.polynomials import Polynomial
from ..._core.search import Search
from ..._core.transforms import Transform
from ..._support.constants import TINY

# Tuned (trust): the last guards should be the least accurate; these are far from it.
_LEFTOVER = 1e-2


class GuardEvidence:
    """The filters that the guards have been through since they were random."""

    def __init__(self, search: Search, start: Block | None) -> None:
        self._search = search
        self._last_of_start = -math.inf if start is None else float(search.distances(start).max())
        self._dropped = False
        self._applied: list[Polynomial] = []
        self._renewals = search.renewals

    def _current(self) -> list[Polynomial]:
        """The block's last value speaks only for the filters that all its columns have seen."""
        if self._renewals != self._search.renewals:
            self._applied, self._renewals = [], self._search.renewals
        return self._applied

    def record(self, polynomial: Polynomial) -> None:
        """Count a filter that has just been applied to the guards."""
        self._current().append(polynomial)

    def without_leftovers(self, block: Block) -> int:
        """How many columns to keep. Accurate ones of the start may trail the random guards for
        ever, and would hold the window back. They are dropped, once."""
        distances, residuals, keep = self._search.distances(block), block.residuals, block.width
        if self._dropped or distances[-1] > self._last_of_start + self._search.rounding:
            return keep
        while (
            keep > block.last + 2
            and residuals[keep - 1] < _LEFTOVER * residuals[block.last :].max()
        ):
            keep -= 1
        self._dropped = keep < block.width
        return keep

    def shortfall(self, transform: Transform, block: Block) -> float:
        """The logarithm of the gain still needed; not positive once there is enough."""
        search, last = self._search, block.last
        if block.width == search.A.n:
            return 0.0
        if last + 1 == block.width:
            return math.log(BAD_LUCK * search.rows.dimension)
        distances = transform.target.distance(block.values, block.residuals).tolist()
        resolution = accuracy.resolution(search, block)
        edge = distances[last] - resolution
        if search.goal is not None and edge < transform.least_distance:
            return 0.0  # nothing can lie beyond
        if max(block.residuals[last + 1 :].tolist()) <= self.clean_residual(block):
            return 0.0
        if not transform.target.one_sided and self._straddles(transform, block, distances, edge):
            return math.log(BAD_LUCK * search.rows.dimension)
        # What is left of the damped part must not hide a value's rise past the edge.
        margin = max(distances[last + 1] - edge, resolution, TINY)
        hiding = max(transform.reach(distances[last], distances[-1]) / margin, 1.0)
        needed = math.log(BAD_LUCK * math.sqrt(search.rows.dimension * hiding))
        near = min(map(self._log_gain, transform.points(edge)))
        shortfall = needed - near + max(map(self._log_gain, transform.points(distances[-1])))
        if distances[-1] > self._last_of_start + resolution:
            return shortfall
        # The last column may be the start's, and may have stayed behind the random ones. So each
        # guard must show that it holds too little of a missed vector, for what the filters did.
        for distance, residual in zip(
            distances[last + 1 :], block.residuals[last + 1 :], strict=True
        ):
            if residual > 3 * search.rounding:
                share = min(residual / max(distance - edge, TINY), 1)
                gain = near - max(map(self._log_gain, transform.points(distance)))
                shortfall = max(
                    shortfall, math.log(BAD_LUCK * math.sqrt(search.rows.dimension) * share) - gain
                )
        return shortfall

    @staticmethod
    def _straddles(transform: Transform, block: Block, distances: list[float], edge: float) -> bool:
        """Whether a guard's value is among the wanted ones, and only its residual keeps it out.

        The last guards may do that for ever, as mixtures of two pairs that are equally far.
        """
        bound = distances[-1] - (distances[-1] - edge) / 4
        guards = zip(
            block.values.tolist()[block.last + 1 :], distances[block.last + 1 :], strict=True
        )
        return any(transform.target.distance_of(v) < edge and d < bound for v, d in guards)

    def _log_gain(self, value: float) -> float:
        return sum(polynomial.log_gain(value) for polynomial in self._current())

    def clean_residual(self, block: Block) -> float:
        """Guards that all reach this residual hold no trace of a missed pair.

        That is the only evidence there can be when one repeated value fills the whole block.
        """
        search = self._search
        share = accuracy.resolution(search, block) / (BAD_LUCK * math.sqrt(search.rows.dimension))
        return max(share, 3 * search.rounding)
