"""The widths, the window and the degree. A gain is a logarithm, and a rate is the gain per step."""

from __future__ import annotations

import math

import numpy as np

from ..._core.polynomials import Polynomial
from ..._core.search import Search
from ..._core.transforms import Transform
from ..._kernels.costs import LANES
from ..._support.constants import TINY
from .goals import Goals, Ritz

WIDTH_STEP = LANES // 2  # Derived: the float32 columns in an AVX2 vector.
OVERSHOOT = 3  # Tuned (suite): on every needed gain. A factor of two is T_m's own.
_GAIN = 11  # Tuned (suite): of a pass. Float32 bears little more.
_COARSE_GAIN = 8  # Derived: the same for float16, whose rounding is about exp(-8.3).
# Tuned (suite): the window begins at least the first share of the way to the last Ritz value, and
# at most the second share of the way to the far end.
_LEAST_REACH, _MOST_REACH = 0.01, 0.35
# Derived: a column may be outgrown by this factor over the error of those before it. Float32 sums
# then still resolve its independent part.
_MOST_GROWTH = 3e3
_MOST_NOISE_GAIN = 25  # Derived: the squares of what has grown so far still fit float32.
# Derived: an outlier holds 1 / sqrt(n) of a random vector. Once that share has grown beyond this,
# float32 sums no longer tell the vectors apart.
_MOST_COLD_GROWTH = 400
_MOST_COLD_DEGREE = 64  # Tuned (suite): of the first pass without a start.
# Tuned (trust): the test for missed pairs needs so many corrected columns beside the copies of one
# value: before the goals are met, and after.
_SPARE_COLUMNS = 4, 12


def width_for(columns: int) -> int:
    """Of X."""
    return -(-columns // WIDTH_STEP) * WIDTH_STEP


def are_free(search: Search, fewer: int, more: int) -> bool:
    """Whether a pass takes hardly longer on more columns. On a GPU the rest of a pass often
    outweighs its steps, and more columns then save about a third of the passes."""
    A = search.A
    return A.runs_ahead and _are_cheap(
        search, A.costs.typical_degree * (A.product_seconds(more) - A.product_seconds(fewer)), more
    )


def generous(search: Search, steps: float, rate: float, width: int) -> float:
    """Up to twice the steps that seem needed, in as many passes, where that is cheap. A start's
    error often lies before the window, and so falls more slowly than planned."""
    most = min(2 * steps, math.floor(math.ceil(steps * rate / _GAIN) * _GAIN / rate))
    A = search.A
    cheap = A.runs_ahead and _are_cheap(search, (most - steps) * A.product_seconds(width), width)
    return max(most, steps) if cheap else steps


def _are_cheap(search: Search, seconds: float, width: int) -> bool:
    """Beside the rest of a pass."""
    return 4 * seconds < search.A.costs.rayleigh_ritz(search.A.n, 3 * width, 0.0)


def neighbours_for(width: int) -> int:
    """The width of N."""
    return max(min(width, LANES), width_for(width // 2))


def next_cut(ritz: Ritz, edge: float, known: int, size: int, far: float) -> float:
    """Where the window begins: at about the `size`-th value. The last of N lies beyond that, and
    the spacing of the first `known` ones gives a guess."""
    first, last = float(ritz.distances[0]), float(ritz.distances[known - 1])
    outer = (
        float(ritz.distances[-1]) if len(ritz.distances) > max(known, len(ritz.residuals)) else far
    )
    reach = max((last - first) * (size - known) / known, _LEAST_REACH * (outer - edge))
    return min(outer, last + reach, edge + _MOST_REACH * (far - edge))


def window(transform: Transform, cut: float) -> Polynomial:
    """The polynomials that damp the distances from `cut` on."""
    low, high = transform.damped(cut)
    return Polynomial(transform, cut, (low + high) / 2, max((high - low) / 2, TINY))


def cold_polynomial(search: Search, transform: Transform, width: int) -> Polynomial:
    """For random vectors, from what Lanczos has seen of the spectrum."""
    spectrum, target = search.spectrum, transform.target
    nearest, far = target.span(spectrum.lower, spectrum.upper)
    cut = spectrum.distance_beyond(target, 2 * width)
    if cut is None and spectrum.falls_steeply(target, 2 * width):
        cut = float(np.sort(target.distance(spectrum.nodes))[-2])
    polynomial = window(transform, nearest + _MOST_REACH * (far - nearest) if cut is None else cut)
    degree = min(1 + _GAIN / _outermost_rate(polynomial), _MOST_COLD_DEGREE)
    seen = max(polynomial.rate(spectrum.lowest), polynomial.rate(spectrum.highest), TINY)
    most = math.log(_MOST_COLD_GROWTH * math.sqrt(search.A.n)) / seen
    return polynomial._replace(degree=max(int(min(degree, most)), 1))


def _outermost_rate(polynomial: Polynomial) -> float:
    spectrum, center = polynomial.transform.spectrum, polynomial.center
    reach = max(center - spectrum.lower, spectrum.upper - center)
    return max(math.acosh(max(reach / polynomial.radius, 1)), TINY)


def with_degree(
    polynomial: Polynomial, steps: float, rate: float, ritz: Ritz, noisy: bool
) -> Polynomial:
    """For so many steps in all, in passes of equal length.

    Columns far from the window limit the degree while they are rough. Once they are accurate they
    are locked: apply-H projects them out of the recurrence. A column may hide a value that lies
    further out by its residual, and noise one as far out as the spectrum may reach.
    """
    gain = _COARSE_GAIN if polynomial.coarse else _GAIN
    degree = max(2, math.ceil(steps / max(1, math.ceil(steps * rate / gain))))
    if noisy:
        degree = max(2, min(degree, int(_MOST_NOISE_GAIN / _outermost_rate(polynomial))))
    gaps = np.maximum(polynomial.cut - ritz.distances[: len(ritz.residuals)], TINY)
    rates = np.arccosh(1 + (gaps + ritz.residuals) / polynomial.radius)
    return polynomial.for_rates(degree, rates, ritz.residuals / gaps, _MOST_GROWTH)


def active_columns(goals: Goals, known: int, width: int) -> slice | None:
    """The Ritz vectors to correct, unless they are X's: those that are not done, and the next ones
    up to a whole vector. Correcting those improves N, and feeds the test for missed pairs."""
    spare = _SPARE_COLUMNS[goals.met]
    count = min(width, width_for(max(goals.close - goals.done, goals.copies + spare)))
    first = min(goals.done, known - count)
    return slice(first, first + count) if first > 0 or (first == 0 and count < width) else None
