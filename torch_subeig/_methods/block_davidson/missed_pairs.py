"""The test for missed pairs. A zero residual does not show that there is none.

Random vectors enter the basis, as a cold start or as noise in the first correction. An eigenvector
u that lay outside the block would have independent shares c in them, of variance 1 / n. Every later
vector is a known combination of polynomials of A on those, so its share of u would be c^T t, for a
t that depends only on u's value. But a unit vector holds at most all of u, and a Ritz vector at
most its residual over its distance from that value. So where the matrix T of all such t has grown
large in several directions, u cannot exist, unless c was tiny in all of them. This is
Christoffel's bound for a block.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ... import _small as small
from ..._constants import EPSILON, TINY, Array

_RISK = 1e-6  # Derived: the documented chance of overlooking an eigenvalue, at each test.
_MOST_LOG_GROWTH = 40  # Derived: beyond this, float32 would have kept nothing but u.
_SPURIOUS_GROWTH = 64 * EPSILON  # Derived: the rounding of a small matrix's eigenvalues.


class Pass(NamedTuple):
    """What one pass did. With p_j the polynomial that is one at shifts[j], its correction is
    z_j = (p_j(A) - 1) x_j / sizes[j] + p_j(A) y_j. Points are distances."""

    cut: float  # where the window begins
    radius: float
    degree: int
    shifts: Array
    sizes: Array  # for the columns that X has
    noise: float  # y_j is a random vector of this norm; or if negative, column j of N; or absent
    S: Array  # from [X, N, Z] to the next [X, N]

    def gains(self, points: Array) -> Array:
        """Each p_j at each point."""
        levels = 1 + np.maximum(self.cut - np.concatenate([points, self.shifts]), 0) / self.radius
        growth = self.degree * np.arccosh(levels)
        logs = growth + np.log1p(np.exp(-2 * growth))
        ratios = logs[: len(points), None] - logs[len(points) :]
        return np.exp(np.minimum(ratios, _MOST_LOG_GROWTH))[:, None]


def shares_at(points: Array, passes: list[Pass], columns: int, cold: bool) -> Array:
    """T at each point, with a column for each vector of [X, N]. The basis began with so many
    `columns`, which are as good as random in a `cold` solve."""
    count = columns if cold else len(passes[0].shifts)
    T = np.zeros((len(points), count, columns)) + cold * np.eye(count, columns)
    for each in passes:
        gains, given = each.gains(points), len(each.sizes)
        Z = np.zeros((len(points), count, len(each.shifts)))
        Z[..., :given] = T[..., :given] * (gains[..., :given] - 1) / each.sizes
        if each.noise > 0 and each is passes[0]:
            Z += each.noise * gains * np.eye(*Z.shape[1:])
        elif each.noise < 0:
            N = T[..., given : given + Z.shape[2]]
            Z[..., : N.shape[2]] += N * gains[..., : N.shape[2]]
        T = small.matmul(np.concatenate([T, Z], axis=2), each.S)
    return T


def shortfall(T: Array, points: Array, distances: Array, residuals: Array, hiding: Array) -> float:
    """The logarithm of the growth that T still needs at the worst point; not positive if none.

    A pair that is in the basis, but still rough, stops the growth in one direction only. Once the
    others have grown by a further factor of `hiding`, its Ritz value would have shown it.
    """
    count = len(residuals)
    apart = np.abs(distances[:count] - points[:, None]) / (residuals * math.sqrt(count) + TINY)
    T = np.concatenate([T[..., :count] * np.maximum(apart, 1)[:, None], T[..., count:]], axis=2)
    peaks = np.maximum(np.abs(T).max((1, 2), keepdims=True), TINY)
    if not np.isfinite(peaks).all():
        return math.inf
    T = T / peaks
    growth = small.eigvalsh(small.matmul(T, T.swapaxes(1, 2)))
    growth = ((growth - _SPURIOUS_GROWTH * growth[:, -1:]) * _unlikely(T.shape[1])).max(1)
    return float((np.log(hiding / np.maximum(growth, TINY)) / 2 - np.log(peaks[:, 0, 0])).max())


@cache
def _unlikely(width: int) -> Array:
    """For p = width .. 1: a sum of p squared normal numbers is above this, but for _RISK."""
    halves = [p / 2 for p in range(width, 0, -1)]
    return np.array([2 * math.exp((math.log(_RISK) + math.lgamma(h + 1)) / h) for h in halves])
