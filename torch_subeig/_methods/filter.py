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
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._operators.base import Factorization
from .._operators.chebyshev import degree_for, in_strides
from .._support.constants import EPSILON32, TINY, Array
from .accuracy import subspace_errors
from .search import Block, Search
from .spectrum import Spectrum
from .target import Target

# A native call returns after about so long, so that Ctrl-C works without a felt delay.
SECONDS_PER_CALL = 0.05
# No direction may outgrow a column by more in one pass, or Cholesky QR loses the rank.
MOST_GROWTH = 1e5
_DEFLATABLE_ERROR = 1e-3  # a rougher column cannot be projected out of the recurrence


class Polynomial(NamedTuple):
    """T_degree((B - center) / radius)."""

    transform: Transform
    cut: float  # pairs at this distance and beyond are damped
    center: float
    radius: float
    degree: int = 1
    deflated: tuple[int, ...] = ()  # columns of the block that are projected out
    stride: int = 0  # steps between projections
    coarse: bool = False  # whether the steps take A's coarse copy

    @staticmethod
    def damping(transform: Transform, cut: float, distance: float | None = None) -> Polynomial:
        """The polynomials that damp the distances from `cut` on. If they are to favour a given
        `distance`, their window is never so much narrower than the gap that they overflow."""
        low, high = transform.damped(cut)
        radius = max((high - low) / 2, TINY)
        if distance is not None:
            wanted = [transform.image(point) for point in transform.points(distance)]
            clear = min(max(value - high, low - value) for value in wanted)
            radius = max(radius, clear / MOST_GROWTH)
            if high - low < 2 * radius and max(wanted) > high:
                low = high - 2 * radius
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
        self, degree: int, points: Array, errors: Array, dtype: torch.dtype, dilution: float = 1.0
    ) -> Polynomial:
        """The polynomial of at most this degree that the block survives.

        The eigenvector at points[j], which a column holds with errors[j], is present in the others
        to that extent, and grows with each step. It is projected out if it is known well enough;
        otherwise it limits the degree. Random columns hold less of it, by the `dilution`.
        """
        finish, rates = self.transform.log_finish, self.rates(points)
        at_cut = max(map(finish, self.transform.points(self.cut)))
        # What the finish adds beyond a step's growth.
        extra = np.maximum(np.array([*map(finish, points.tolist())]) - at_cut - rates, 0)
        growth = MOST_GROWTH * np.exp(-extra)
        return self.for_rates(degree, rates, errors, growth, torch.finfo(dtype).eps, dilution)

    def for_rates(
        self,
        degree: int,
        rates: Array,
        errors: Array,
        growth: Array | float,
        epsilon: float = EPSILON32,
        dilution: float = 1.0,
    ) -> Polynomial:
        """The same, where no direction may outgrow a column by more than `growth`."""
        shares = np.maximum(np.minimum(errors, 1), epsilon)
        present = np.maximum(np.maximum(shares**2, shares / dilution), epsilon)
        allowed = np.log(growth / present) / np.maximum(rates, TINY)
        if allowed.min() >= degree + 1:
            return self._replace(degree=max(degree, self.transform.least_degree))
        # A column can be projected out if its error is small, and its square stays so after one
        # step.
        known = (errors <= _DEFLATABLE_ERROR) & (
            np.minimum(errors, 1) ** 2 <= 1e-2 * np.exp(-rates)
        )
        degree = max(int(allowed[~known].min(initial=degree)), self.transform.least_degree)
        deflated = np.flatnonzero(known & (allowed < degree + 1) & (rates > 0))
        # Between two projections, none may grow back to more than a tenth of a column.
        strides = np.log(0.1 / shares[deflated]) / rates[deflated]
        stride = max(1, int(strides.min())) if len(deflated) else 0
        return self._replace(degree=degree, deflated=tuple(deflated.tolist()), stride=stride)

    def solve(self, R: Tensor, shifts: Array, X: Tensor) -> Tensor:
        """About (shifts - A)^-1 R, column by column. R is overwritten; X is the block."""
        transform, rows = self.transform, self.transform.rows
        R = self._deflate(X, transform.transformed(R, shifts))
        Z = self.recurrence(R, rows.tensor(transform.image(shifts)), X)[0] if self.degree else None
        finished = transform.finish(R, Z, shifts)
        return finished if finished is Z else self._deflate(X, finished)

    def _deflate(self, X: Tensor, B: Tensor) -> Tensor:
        rows = self.transform.rows
        if self.deflated:
            rows.project_out(rows.columns(X, np.array(self.deflated)).to(B.dtype), B)
        return B

    def recurrence(
        self,
        R: Tensor,
        images: Tensor,
        X: Tensor,
        terms: list[Tensor] | None = None,
        started: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """z_degree and the term before it, for the residuals R of B and its values `images`. It
        works in the two `terms`, and if `started`, the first holds z_0."""
        transform, degree, width = self.transform, self.degree, R.shape[1]
        A, rows, own = transform.A, transform.rows, transform.rows.count
        weights = rows.kernels.chebyshev_weights(images, self.center, self.radius, degree, R.dtype)
        Z, previous = terms or (A.recurrence_block(width, R.dtype) for _ in range(2))
        if started:
            previous.zero_()
        else:
            rows.kernels.first_terms(R, weights, Z[:own], previous[:own])
        stride, project = self.stride or max(degree, 1), None
        if R.is_cpu and degree > 1:
            stride = min(stride, math.ceil(SECONDS_PER_CALL / transform.seconds(width)))
        if self.deflated:
            Y = rows.columns(X, np.array(self.deflated)).to(R.dtype)

            def project(B: Tensor) -> None:
                rows.project_out(Y, B[:own])

            project(Z)
        steps = A.coarse_chebyshev if self.coarse else transform.steps
        weights = weights if started else weights[2:]
        Z, previous = in_strides(steps, R, Z, previous, weights, self.center, stride, project)
        if project is not None and len(weights):
            project(Z)
        return Z[:own], previous[:own]


def solve_by_filter(
    search: Search,
    polynomial: Polynomial,
    block: Block,
    gaps: Array,
    R: Tensor,
    shifts: Array,
    sizes: Array,
    excess: Array,
) -> Tensor | None:
    """A filter that has served this block, as a `LinearSolver`."""
    transform, target = polynomial.transform, polynomial.transform.target
    rates = polynomial.rates(shifts)
    if not rates.all():  # a value has moved into the window since
        return None
    # A floor on the rate keeps the degree finite.
    rates = np.maximum(rates, 1e-4)
    dtype = transform.dtype_for(float(rates.min()))
    # Aiming six times below the goal saves a further pass as a rule.
    steps = float((np.log(6 * excess) / rates).max())
    if steps * transform.seconds(len(shifts)) > 2 * search.A.diagonalizing_seconds:
        return None
    most = math.log(2 * transform.most_gain(dtype, rates.min())) / rates.min()
    degree = degree_for(steps, most)
    points = target.at(target.distance(block.values, block.residuals), block.values)
    errors = subspace_errors(search, block, gaps)
    polynomial = polynomial.limited(degree, points, errors, dtype)
    scaled = search.rows.residuals(R, R, np.zeros(len(sizes)), 1 / sizes, dtype)
    return polynomial.solve(scaled, shifts, block.X)


# Spectral transformations B = phi(A), which make the wanted eigenvalues extreme.
#
# A rate is the logarithm of the gain per step of a Chebyshev recurrence on B.


Values = TypeVar("Values", float, Array)


class Transform:
    """B = A: for the ends of the spectrum."""

    family = "chebyshev"
    # The gain per step to try, if the block's values suggest less.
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
        # A rate is about 2 sqrt(gap / ||A||), and float32 resolves gaps down to 8 epsilon ||A||.
        return self.dtype if rate > 2 * math.sqrt(8 * EPSILON32) else torch.float64

    def most_gain(self, dtype: torch.dtype, rate: float) -> float:
        """What one pass can gain: rounding the matrix moves a correction by epsilon / gap."""
        rounding = max(1e2, 16 * rate**2 / torch.finfo(dtype).eps)
        most = 1e6 if dtype == torch.float32 else 1e10  # a few digits short of the type's own
        return min(most, rounding, 1 / max(self.error, TINY))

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

    def least_seconds(self, width: int) -> float:
        """Evenly spaced values give a rate of about width / n."""
        # The values near sigma may lie four times further apart than on average.
        rate = 4 * width / self.A.n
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
    first_rate = 0.8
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
