"""The window and the degree of a pass. Gains are logarithms, and a rate is the gain per step."""

from __future__ import annotations

import math

import numpy as np

from ..._constants import TINY, Array
from ..._core.polynomials import Polynomial

# Tuned (suite): the gain of a pass. More would leave the neighbours unresolved for too long.
_GAIN = 8
# Tuned (suite): the values that the basis does not show yet are guessed to lie this many times
# further apart than the known ones; and the window is at least this share of the way to the last.
_SPACING, _LEAST_REACH = 1.5, 0.01
_MOST_REACH = 0.7  # Tuned (suite): of the way to the far end, so that some window is left.
# Derived: a column may be outgrown by this factor over the error of those before it. The square of
# its independent part is then still resolved.
_MOST_GROWTH = 3e3


def next_cut(distances: Array, needed: int, known: int, size: int, far: float) -> float:
    """Where the window begins: at about the `size`-th value. A Ritz value lies beyond that, and
    the spacing of the first `known` ones gives a guess."""
    first, edge, last = distances[0], distances[needed - 1], distances[known - 1]
    ritz = distances[-1] if len(distances) > known else far
    reach = max(_SPACING * (last - first) * (size - known) / known, _LEAST_REACH * (ritz - edge))
    return float(min(ritz, last + reach, edge + _MOST_REACH * (far - edge)))


def steps_in_a_pass(steps: float, rate: float) -> int:
    """Of so many in all, in passes of equal length."""
    return max(2, math.ceil(steps / max(1, math.ceil(steps * rate / _GAIN))))


def limited(polynomial: Polynomial, degree: int, distances: Array, residuals: Array) -> Polynomial:
    """At most this degree. Far-out columns limit it while they are rough, and are locked, by
    projecting them out, once they are accurate. A column may hide a value by its residual."""
    transform = polynomial.transform
    errors = residuals / np.maximum(polynomial.cut - distances, TINY)
    outermost = transform.target.span(transform.spectrum.lower, transform.spectrum.upper)[0]
    points = transform.target.distance(np.maximum(distances - residuals, outermost))
    return polynomial.limited(degree, points, errors, transform.dtype, growth=_MOST_GROWTH)
