"""Spectral transformations B = phi(A), which make the wanted eigenvalues extreme.

A rate is the logarithm of the gain per step of a Chebyshev recurrence on B.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor

from .._operators.base import Factorization
from .._support.constants import EPSILON32, TINY, Array
from .search import Search
from .spectrum import Spectrum
from .target import Target

_MOST_GAIN = {torch.float32: 1e6, torch.float64: 1e10}  # Tuned (suite): per pass.
# Tuned (suite): a pass gains at least the first, and the second times rate^2 / epsilon.
_LEAST_GAIN, _GAIN_PER_RATE = 1e2, 16
# Derived: a rate is about 2 sqrt(gap / ||A||), and float32 resolves gaps down to 8 epsilon ||A||.
_LEAST_FLOAT32_RATE = 2 * math.sqrt(8 * EPSILON32)

_SPARSER = 4  # Tuned (sweep): the values near sigma may lie so much further apart than on average.

Values = TypeVar("Values", float, Array)


class Transform:
    """B = A: for the ends of the spectrum."""

    family = "chebyshev"
    # Tuned (suite): the gain per step to try, if the block's values suggest less.
    first_rate = 0.06
    least_degree = 1  # one step is the paper's plain step, z = r / (theta - c)
    products_per_step = 1
    error = 0.0  # of B, relative and beyond rounding

    def __init__(self, search: Search, target: Target, dtype: torch.dtype) -> None:
        self._search, self.A, self.rows = search, search.A, search.rows
        self.target, self.dtype = target, dtype
        self._seconds: dict[int, float] = {}

    @cached_property
    def least_distance(self) -> float:
        return self.target.span(*self.A.bounds)[0]

    @cached_property
    def spectrum(self) -> Spectrum:
        return self._search.spectrum

    def points(self, distance: float) -> list[float]:
        return self.target.points(distance, self.spectrum.lower, self.spectrum.upper)

    def dtype_for(self, rate: float) -> torch.dtype:
        return self.dtype if rate > _LEAST_FLOAT32_RATE else torch.float64

    def most_gain(self, dtype: torch.dtype, rate: float) -> float:
        """What one pass can gain: rounding the matrix moves a correction by epsilon / gap."""
        rounding = max(_LEAST_GAIN, _GAIN_PER_RATE * rate**2 / torch.finfo(dtype).eps)
        return min(_MOST_GAIN[dtype], rounding, 1 / max(self.error, TINY))

    def image(self, values: Values) -> Values:
        return values

    def damped(self, cut: float) -> tuple[float, float]:
        """The image of the points at distance `cut` or more."""
        low, high = self.spectrum.lower, self.spectrum.upper
        if self.target.kind == "smallest":
            return cut, max(high, cut)
        if self.target.kind == "largest":
            return min(low, -cut), -cut
        bound = max(-cut, 0.0)
        return min(max(low, -bound), bound), max(min(high, bound), -bound)

    def gap_for(self, rate: float, distance: float) -> float:
        """The gap at which a pair at this distance gains exp(rate) per step."""
        return rate**2 / 4 * self.spectrum.width

    def reach(self, distance: float, cut: float) -> float:
        """How far an error of unit size in a vector can move its distance."""
        return self.spectrum.width

    def transformed(self, R: Tensor, shifts: Array) -> Tensor:
        """The residuals of B from those of A."""
        return R

    def steps(
        self, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: float
    ) -> tuple[Tensor, Tensor]:
        return self.A.chebyshev(R, Z, previous, weights, center)

    def finish(self, R: Tensor, Z: Tensor | None, shifts: Array) -> Tensor:
        """The correction, from the residuals of B and the recurrence's result."""
        assert Z is not None
        return Z

    def log_finish(self, value: float) -> float:
        """The logarithm of the gain that `finish` adds at this value."""
        return 0.0

    def least_seconds(self, width: int) -> float:
        """What a solve is likely to take at least, before a block has shown any gap."""
        return 0.0

    def seconds(self, width: int) -> float:
        """Of a step on so many columns."""
        if width not in self._seconds:
            product = self.A.product_seconds(width * self.dtype.itemsize // 4)
            self._seconds[width] = self.products_per_step * product
        return self._seconds[width]


class Squared(Transform):
    """B = (A - sigma)^2: for the interior, with products alone. Gaps shrink to their squares."""

    first_rate = 0.02  # Tuned (trust).
    products_per_step = 3  # two, and the passes between them

    def image(self, values: Values) -> Values:
        return (values - self.target.sigma) ** 2

    def _farthest(self) -> float:
        return self.target.span(self.spectrum.lower, self.spectrum.upper)[1]

    def damped(self, cut: float) -> tuple[float, float]:
        return cut**2, max(self._farthest(), cut) ** 2

    def gap_for(self, rate: float, distance: float) -> float:
        return math.hypot(distance, rate / 2 * self._farthest()) - distance

    def reach(self, distance: float, cut: float) -> float:
        return self._farthest() ** 2 / max(distance + cut, TINY)

    def least_seconds(self, width: int) -> float:
        """Evenly spaced values give a rate of about width / n."""
        rate = _SPARSER * width / self.A.n
        return -math.log(self._search.tol / math.sqrt(self.A.n)) / rate * self.seconds(width)

    def transformed(self, R: Tensor, shifts: Array) -> Tensor:
        weights = self.rows.tensor(shifts - 2 * self.target.sigma).to(R.dtype)
        return self.A.matmul(R).addcmul_(R, weights)

    def steps(
        self, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: float
    ) -> tuple[Tensor, Tensor]:
        def multiply(B: Tensor) -> Tensor:
            B = B[: self.rows.count]
            for _ in range(2):
                B = self.A.matmul(B).sub_(B, alpha=self.target.sigma)
            return B

        own = self.rows.count
        return self.rows.kernels.recur(multiply, R, Z[:own], previous[:own], weights, center)


class Inverted(Transform):
    """B = (A - shift)^-1, which may be inexact: it too only ever sees residuals."""

    family = "preconditioned"
    first_rate = 0.8  # Tuned (hard).
    least_degree = 0

    def __init__(
        self, search: Search, target: Target, factorization: Factorization, seconds: float
    ) -> None:
        super().__init__(search, target, torch.float64)
        self.shift, self.solve = factorization.shift, factorization.solve
        self._seconds_per_column = seconds
        self.error = factorization.error

    def image(self, values: Values) -> Values:
        offsets = values - self.shift
        return 1 / (offsets + TINY * (offsets == 0))

    def points(self, distance: float) -> list[float]:
        if self.target.kind == "magnitude":  # the other end has been shown to hold no wanted pair
            return [math.copysign(distance, self.shift)]
        return super().points(distance)

    def damped(self, cut: float) -> tuple[float, float]:
        ends = [0.0, *map(self.image, self.points(cut))]
        return min(ends), max(ends)

    def _beyond_shift(self, distance: float) -> float:
        return max(abs(point - self.shift) for point in self.points(distance))

    def gap_for(self, rate: float, distance: float) -> float:
        gap = rate**2 / 4 * self._beyond_shift(distance)
        if self.target.kind == "nearest":  # the shift must lie between the two cuts
            return max(gap, 4 * abs(self.shift - self.target.sigma) - distance)
        return min(gap, -distance) if self.target.kind == "magnitude" else gap  # up to zero

    def reach(self, distance: float, cut: float) -> float:
        return self._beyond_shift(cut)

    def transformed(self, R: Tensor, shifts: Array) -> Tensor:
        return self.solve(R).mul_(self.rows.tensor(-self.image(shifts)))

    def steps(
        self, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: float
    ) -> tuple[Tensor, Tensor]:
        own = self.rows.count
        return self.rows.kernels.recur(self.solve, R, Z[:own], previous[:own], weights, center)

    def finish(self, R: Tensor, Z: Tensor | None, shifts: Array) -> Tensor:
        """One step of inverse iteration. The polynomial damps the far end of the spectrum no more
        than the near, and there a small error makes a large residual."""
        total = R if Z is None else self.solve(Z).add_(R)
        return total.mul_(self.rows.tensor(1 / self.image(shifts)))

    def log_finish(self, value: float) -> float:
        return math.log(abs(self.image(value)))

    def seconds(self, width: int) -> float:
        return self._seconds_per_column * width
