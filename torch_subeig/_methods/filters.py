"""Chebyshev polynomials of A, of (A - sigma)^2 or of (A - shift)^-1, applied to residuals.

A transform B = phi(A) makes the wanted eigenvalues extreme. For a pair (theta, x), with
mu = phi(theta), the correction equation (mu - B) z = B x - mu x is solved by the recurrence

    t = (mu - c) / e,   rho_1 = 1 / t,   z_0 = 0,   z_1 = rho_1 r / e
    rho_(m+1) = 1 / (2 t - rho_m)
    z_(m+1) = (2 rho_(m+1) / e) ((B - c) z_m + r) - rho_(m+1) rho_m z_(m-1)

which damps the window [c - e, c + e]. Then x + z_m = T_m((B - c) / e) x / T_m(t). Rounding is
relative to z, the error of x, which is why float32 serves.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .._constants import EPSILON32, TINY, Array
from .._operators.base import Factorization, recur
from .search import Search
from .target import Target

# Python regains control, and sees Ctrl-C, about this often.
_SECONDS_PER_CALL = 0.05
# No direction may outgrow a column by more than this in one pass, or the block loses its rank.
_MOST_GROWTH = 1e5
_MOST_GAIN = {torch.float32: 1e6, torch.float64: 1e10}  # per pass, before rounding takes over
# A step's rate is about 2 sqrt(gap / ||A||). Below this one, float32 blurs the gap.
_LEAST_FLOAT32_RATE = 2 * math.sqrt(8 * EPSILON32)

Values = TypeVar("Values", float, Array)


class Transform:
    """B = A: for the ends of the spectrum."""

    method = "chebyshev"
    first_rate = 0.06  # the damping per step to try, when the block's values suggest less
    least_degree = 1  # one step is the paper's plain step, z = r / (theta - c)
    products_per_step = 1
    error = 0.0  # of B, relative and beyond rounding

    def __init__(self, search: Search, target: Target, dtype: torch.dtype) -> None:
        self.A, self.rows, self.spectrum = search.A, search.rows, search.spectrum
        self.target, self.dtype = target, dtype
        self.least_distance = target.span(*self.A.bounds)[0]

    def points(self, distance: float) -> list[float]:
        return self.target.points(distance, self.spectrum.lower, self.spectrum.upper)

    def dtype_for(self, rate: float) -> torch.dtype:
        return self.dtype if rate > _LEAST_FLOAT32_RATE else torch.float64

    def most_gain(self, dtype: torch.dtype, rate: float) -> float:
        """What one pass can gain: rounding the matrix moves a correction by epsilon / gap."""
        rounding = max(1e2, 16 * rate**2 / torch.finfo(dtype).eps)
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
        """What an error of squared size one in a vector would do to its distance."""
        return self.spectrum.width

    def lift(self, R: Tensor, shifts: Array) -> Tensor:
        """The residuals of B from those of A."""
        return R

    def steps(
        self, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: float
    ) -> tuple[Tensor, Tensor]:
        return self.A.chebyshev(R, Z, previous, weights, center)

    def finish(self, R: Tensor, Z: Tensor | None, shifts: Array) -> Tensor:
        assert Z is not None
        return Z

    def log_finish(self, value: float) -> float:
        return 0.0

    def seconds(self, width: int) -> float:
        return self.products_per_step * self.A.product_seconds(width * self.dtype.itemsize // 4)


class Folded(Transform):
    """B = (A - sigma)^2: for the interior, with products alone. Gaps shrink to their squares."""

    first_rate = 0.02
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

    def lift(self, R: Tensor, shifts: Array) -> Tensor:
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
        return recur(self.rows, multiply, R, Z[:own], previous[:own], weights, center)


class Inverted(Transform):
    """B = (A - shift)^-1, which may be inexact: it too only ever sees residuals."""

    method = "preconditioned"
    first_rate = 0.8
    least_degree = 0

    def __init__(
        self, search: Search, target: Target, factorization: Factorization, seconds: float
    ) -> None:
        super().__init__(search, target, torch.float64)
        self.shift, self._solve = factorization.shift, factorization.solve
        self._seconds_per_column = seconds
        self.error = factorization.error

    def image(self, values: Values) -> Values:
        offsets = values - self.shift
        return 1 / (offsets + TINY * (offsets == 0))

    def damped(self, cut: float) -> tuple[float, float]:
        ends = [0.0, *map(self.image, self.points(cut))]
        return min(ends), max(ends)

    def _beyond_shift(self, distance: float) -> float:
        return max(abs(point - self.shift) for point in self.points(distance))

    def gap_for(self, rate: float, distance: float) -> float:
        gap = rate**2 / 4 * self._beyond_shift(distance)
        if self.target.kind == "nearest":  # the shift must lie between the two cuts
            return max(gap, 4 * abs(self.shift - self.target.sigma) - distance)
        return gap

    def reach(self, distance: float, cut: float) -> float:
        return self._beyond_shift(cut)

    def lift(self, R: Tensor, shifts: Array) -> Tensor:
        return self._solve(R).mul_(self.rows.tensor(-self.image(shifts)))

    def steps(
        self, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: float
    ) -> tuple[Tensor, Tensor]:
        return recur(self.rows, self._solve, R, Z, previous, weights, center)

    def finish(self, R: Tensor, Z: Tensor | None, shifts: Array) -> Tensor:
        """One step of inverse iteration. The polynomial damps the far end of the spectrum no more
        than the near, and there a small error makes a large residual."""
        total = R if Z is None else self._solve(Z).add_(R)
        return total.mul_(self.rows.tensor(1 / self.image(shifts)))

    def log_finish(self, value: float) -> float:
        return math.log(abs(self.image(value)))

    def seconds(self, width: int) -> float:
        return self._seconds_per_column * width


@dataclass(frozen=True)
class Polynomial:
    transform: Transform
    cut: float  # pairs at this distance and beyond are damped
    center: float
    radius: float
    degree: int = 1
    deflated: tuple[int, ...] = ()  # columns of the block that are projected out
    stride: int = 0  # steps between projections

    @staticmethod
    def damping(transform: Transform, distance: float, cut: float) -> Polynomial:
        """The polynomials that favour `distance` over `cut` and beyond."""
        low, high = transform.damped(cut)
        wanted = [transform.image(point) for point in transform.points(distance)]
        clear = min(max(value - high, low - value) for value in wanted)
        # A window far narrower than the gap would only overflow.
        radius = max((high - low) / 2, clear / _MOST_GROWTH, TINY)
        if high - low < 2 * radius:
            low = high - 2 * radius if max(wanted) > high else low
        return Polynomial(transform, cut, low + radius, radius)

    def rates(self, values: Array) -> Array:
        """The logarithm of the gain per step over the window."""
        levels = np.abs(self.transform.image(values) - self.center) / self.radius
        return np.arccosh(np.maximum(levels, 1))

    def rate(self, value: float) -> float:
        return math.acosh(max(abs(self.transform.image(value) - self.center) / self.radius, 1))

    def log_gain(self, value: float) -> float:
        growth = self.degree * self.rate(value)
        return growth + math.log1p(math.exp(-2 * growth)) + self.transform.log_finish(value)

    def limited(
        self, degree: int, rates: Array, errors: Array, dtype: torch.dtype, dilution: float = 1.0
    ) -> Polynomial:
        """The polynomial of at most this degree that the block survives.

        The eigenvector near column j, which is off by errors[j], is present in the others to that
        extent and grows by rates[j] per step. It is projected out if it is known well enough;
        otherwise it limits the degree. Random columns hold less of it, by the `dilution`.
        """
        epsilon, known = torch.finfo(dtype).eps, []
        for column, (rate, error) in enumerate(zip(rates.tolist(), errors.tolist(), strict=True)):
            seed = max(epsilon, min(error, 1))
            headroom = math.log(_MOST_GROWTH / max(epsilon, seed**2, seed / dilution))
            if rate * (degree + 1) <= headroom:
                continue
            allowed = headroom / rate
            if error <= 1e-3 and error**2 <= 1e-2 * math.exp(-rate):
                known.append((column, allowed, math.log(0.1 / seed) / rate))
            else:
                degree = min(degree, int(allowed))
        degree = max(degree, self.transform.least_degree)
        strides = {column: stride for column, allowed, stride in known if allowed < degree + 1}
        stride = max(1, int(min(strides.values()))) if strides else 0
        return Polynomial(
            self.transform, self.cut, self.center, self.radius, degree, tuple(strides), stride
        )

    def solve(self, R: Tensor, shifts: Array, X: Tensor) -> Tensor:
        """About (shifts - A)^-1 R, column by column. R is overwritten; X is the block."""
        transform, rows = self.transform, self.transform.rows
        Y = rows.columns(X, np.array(self.deflated)).to(R.dtype) if self.deflated else None

        def deflate(B: Tensor) -> Tensor:
            if Y is not None:
                rows.project_out(Y, B[: rows.count])
            return B

        R = deflate(transform.lift(R, shifts))
        if self.degree == 0:
            return deflate(transform.finish(R, None, shifts))
        weights = self.weights(shifts, R.dtype)
        Z, previous = (transform.A.recurrence_block(R.shape[1], R.dtype) for _ in range(2))
        previous.zero_()
        torch.mul(R, weights[0], out=Z[: rows.count])
        stride = min(self.stride or self.degree, self._steps_per_call(R))
        for done in range(1, self.degree, stride):
            chunk = weights[2 * done : 2 * (done + stride)]
            Z, previous = transform.steps(R, Z, previous, chunk, self.center)
            deflate(Z)
            if stride > 1 and done + stride < self.degree:
                deflate(previous)
        return deflate(transform.finish(R, Z[: rows.count], shifts))

    def run(self, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor) -> Tensor:
        """z_m from z_0 = Z, without deflation. Z and `previous`, which is finite, are spent."""
        count = 2 * self._steps_per_call(R)
        for first in range(0, 2 * self.degree, count):
            chunk = weights[first : first + count]
            Z, previous = self.transform.steps(R, Z, previous, chunk, self.center)
        return Z[: R.shape[0]]

    def _steps_per_call(self, R: Tensor) -> int:
        if not R.is_cpu:
            return self.degree
        return math.ceil(_SECONDS_PER_CALL / self.transform.seconds(R.shape[1]))

    def weights(self, shifts: Array, dtype: torch.dtype) -> Tensor:
        """Rows a and b of each step, from rho_m = T_(m-1)(t) / T_m(t) in closed form."""
        rates = self.rates(shifts)
        decay = 1 + np.exp(-2 * np.arange(self.degree + 1)[:, None] * rates)
        rho = decay[:-1] / decay[1:]
        rho *= np.copysign(np.exp(-rates), self.transform.image(shifts) - self.center)
        weights = np.zeros((self.degree, 2, len(shifts)), f"f{dtype.itemsize}")
        weights[:, 0] = rho * (2 / self.radius)
        weights[0, 0] /= 2
        weights[1:, 1] = rho[1:] * rho[:-1]
        return self.transform.rows.tensor(weights.reshape(-1, len(shifts)))
