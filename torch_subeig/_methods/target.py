"""Which eigenvalues are wanted, said as a distance: the k least distant are."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from .._kernels.projection import Ranking
from .._support.constants import Array


@dataclass(frozen=True)
class Target:
    """One end, both ends (`magnitude`), or the neighbourhood of `sigma`."""

    kind: Literal["smallest", "largest", "magnitude", "nearest"]
    sigma: float = 0.0

    @cached_property
    def one_sided(self) -> bool:
        return self.kind in ("smallest", "largest")

    @cached_property
    def ranking(self) -> Ranking:
        """The order of `distance`, as kernels take it."""
        return Ranking(
            1 if self.kind in ("smallest", "nearest") else -1, self.sigma, not self.one_sided
        )

    def distance(self, values: Array, residuals: Array | float = 0.0) -> Array:
        """A mixture of vectors from both sides has a Ritz value between them, which says nothing.

        So two-sided targets measure ||(A - sigma) x||, which takes in the residual.
        """
        if self.one_sided:
            return values if self.kind == "smallest" else -values
        size = np.hypot(values - self.sigma, residuals)
        return size if self.kind == "nearest" else -size

    def distance_of(self, value: float) -> float:
        size = value if self.one_sided else abs(value - self.sigma)
        return size if self.kind in ("smallest", "nearest") else -size

    def at(self, distances: Array, beside: Array) -> Array:
        """The points at these distances, on the same side as the values `beside`."""
        if self.one_sided:
            return self.distance(distances)
        return self.sigma + np.copysign(distances, beside - self.sigma)

    def points(self, distance: float, lower: float, upper: float) -> list[float]:
        """The points at this distance; of two, those within the spectrum's bounds, if any is."""
        if self.one_sided:
            return [self.distance_of(distance)]
        both = [self.sigma - distance, self.sigma + distance]
        return [point for point in both if lower <= point <= upper] or both

    def within(self, lower: float, upper: float) -> Target:
        """For a spectrum with these ends. From a sigma far beyond one, all distances would tie."""
        if self.kind != "nearest" or lower <= self.sigma <= upper:
            return self
        return Target("smallest" if self.sigma < lower else "largest")

    def span(self, lower: float, upper: float) -> tuple[float, float]:
        """The least and the greatest distance of the points in an interval."""
        if self.one_sided:
            return (lower, upper) if self.kind == "smallest" else (-upper, -lower)
        near = max(lower - self.sigma, self.sigma - upper, 0.0)
        far = max(upper - self.sigma, self.sigma - lower)
        return (near, far) if self.kind == "nearest" else (-far, -near)


SMALLEST, LARGEST, MAGNITUDE = Target("smallest"), Target("largest"), Target("magnitude")
