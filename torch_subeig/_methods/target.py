"""Which eigenvalues are wanted, said as a distance: the k least distant are."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._constants import Array


@dataclass(frozen=True)
class Target:
    kind: Literal["smallest", "largest", "magnitude", "nearest"]
    sigma: float = 0.0

    @property
    def one_sided(self) -> bool:
        return self.kind in ("smallest", "largest")

    def distance(self, values: Array, residuals: Array | float = 0.0) -> Array:
        """A mixture of vectors from both sides has a Ritz value between them, which says nothing.

        So two-sided targets measure ||(A - sigma) x||, which takes in the residual.
        """
        if self.one_sided:
            return values if self.kind == "smallest" else -values
        size = np.hypot(values - self.sigma, residuals)
        return size if self.kind == "nearest" else -size

    def at(self, distance: Array | float, beside: Array) -> Array:
        """The points at these distances, on the same side as the values `beside`."""
        if self.one_sided:
            return self.distance(distance + np.zeros_like(beside))
        return self.sigma + np.copysign(distance, beside - self.sigma)

    def points(self, distance: float, lower: float, upper: float) -> Array:
        """The points at this distance; of two, those within the spectrum's bounds, if any is."""
        if self.one_sided:
            return self.distance(np.array([distance]))
        both = self.sigma + np.array([-distance, distance])
        inside = (lower <= both) & (both <= upper)
        return both[inside] if inside.any() else both

    def span(self, lower: float, upper: float) -> tuple[float, float]:
        """The least and the greatest distance of the points in an interval."""
        points = np.array([lower, upper, min(max(self.sigma, lower), upper)])
        distances = self.distance(points)
        return float(distances.min()), float(distances.max())


SMALLEST, LARGEST, MAGNITUDE = Target("smallest"), Target("largest"), Target("magnitude")
