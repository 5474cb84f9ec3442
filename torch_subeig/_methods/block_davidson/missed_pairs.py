"""The test for missed pairs. A zero residual does not show that there is none.

Random vectors enter the basis as the first term of the recurrence. An eigenvector u that lay
outside the block would have independent shares c in them, of variance 1 / n. Every later vector is
a known combination of polynomials of A on those, so its share of u would be c^T t, for a t that
depends only on u's value. But a unit vector holds at most all of u, and a Ritz vector at most its
residual over its distance from that value. So where the matrix T of all such t has grown large in
several directions, u cannot exist, unless c was tiny in all of them. This is Christoffel's bound
for a block.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from ..._core.polynomials import Polynomial
from ..._core.search import Search
from ..._kernels.projection import RESIDUAL_SCALE
from ..._operators.lanczos import RISK
from ..._support import small
from ..._support.constants import EPSILON, TINY, Array
from .goals import Goals, Ritz

_MOST_LOG_GROWTH = 40  # Derived: beyond this, float32 would have kept nothing but u.
_SPURIOUS_GROWTH = 64 * EPSILON  # Derived: the rounding of a small matrix's eigenvalues.
_SPARE_GAIN = 2  # Tuned (suite): beyond what the test should need.
_LEAST_TEST_GAIN = 0.5  # Tuned (trust): from one test to the next.
_CLOSING = 0.95  # Tuned (training): a window that comes nearer by this factor has not settled.
_MOST_SHORTFALL = 16  # Derived: more than new random vectors would need.
_LAST_TWO = np.arange(2)[:, None, None]

Verdict = Literal["complete", "short", "crowded", "spent"]


class Pass(NamedTuple):
    """What one pass did. Its correction of a vector x was z = q(A) (A - value) x + p(A) y, where p
    is one at x's value, and q(A) = (p(A) - 1) / (A - value)."""

    polynomial: Polynomial
    width: int  # of X
    columns: slice | None  # the Ritz vectors that it corrected, unless they were X's columns
    values: Array  # of those
    noise: Array | None  # the norms of random vectors y
    last_steps: int  # N held z minus the term before it, for so many of the last z
    S: Array  # from [X, N, Z] to all its Ritz vectors, of which the first are the next [X, N]


class Evidence:
    """The passes since random vectors first entered, and what they prove."""

    def __init__(self, search: Search, sign: float) -> None:
        self._search, self._sign = search, sign
        self.bound = -math.inf  # no further eigenvalue lies before this distance
        self.gained = False  # that the last test came nearer to passing
        self._renewed = False
        self.restart()

    def restart(self) -> None:
        self.passes: list[Pass] = []
        self.shortfall = math.inf  # the gain that the last test lacked
        self._steps = 0

    def record(self, done: Pass, distances: Array) -> None:
        """With the distances of the Ritz values before it."""
        self.passes.append(done)
        self._steps += done.polynomial.degree
        self._before, self.gained = distances, False

    def postpone(self) -> None:
        """The needed columns are not accurate, so the last test says nothing of the next."""
        self.shortfall = math.inf

    def steps_to_go(self, edge: float, gap: float, rate: float, in_X: bool) -> float:
        """For the last needed value, with its gap and its rate. Earlier passes may have planned
        with a greater rate, but only because they knew fewer values. If the evidence must grow
        `in_X`, it begins lower: a residual bounds a share only over the gap."""
        if self.bound > edge:
            return 0.0
        if self.shortfall < math.inf:
            return (min(self.shortfall, _MOST_SHORTFALL) + 2 * _SPARE_GAIN) / rate
        narrowness = math.log(self._search.spectrum.width / gap)
        needed = (math.log(self._search.rows.dimension) + narrowness) / 2 + in_X * narrowness
        return max((needed + _SPARE_GAIN) / rate - self._steps, _SPARE_GAIN / rate)

    def test(self, ritz: Ritz, goals: Goals, cut: float) -> Verdict:
        """Whether no pair is missing before the middle of the gap after the needed columns.

        It is "crowded" if the copies of one value leave too few random vectors, and "spent" if
        those have stopped growing: other pairs have swamped them, or the basis has dropped them.
        """
        search, distances, needed = self._search, ritz.distances, goals.needed
        edge, beyond = distances[needed - 1 : needed + 1].tolist()
        if self.bound > edge:
            return "complete"
        middle, copies = (edge + min(beyond, max(cut, edge + goals.nearness))) / 2, goals.copies
        # A column tells nothing of a copy of its own value, so the most repeated one is tried too.
        points = np.array([middle, distances[goals.repeated]])
        T = shares_at(self._sign * points, self.passes)
        if copies + 2 > T.shape[1]:
            return "crowded"
        count = len(ritz.residuals)
        residuals = (ritz.residuals + search.rounding / 4) * math.sqrt(count)
        bounds = residuals / (np.abs(distances[:count] - points[:, None]) + TINY)
        hiding = search.rows.dimension * search.spectrum.width / (beyond - points)
        missing = _shortfall(T, bounds, (0, copies), hiding)
        missing = float(search.rows.agreed(np.array([missing]))[0])
        # A value that has come over half of its way to the gap may be on its way across.
        following = slice(needed, needed + 2)
        now, before = distances[following] - middle, self._before[following] - middle
        moving = len(before) < len(now) or (2 * now < before[: len(now)]).any()
        if missing <= 0 and not moving:
            self.bound = middle
            return "complete"
        # While the window closes in, values before it have yet to be found, and hold T back.
        closing = len(self.passes) > 1 and cut - edge < _CLOSING * (
            self.passes[-2].polynomial.cut - edge
        )
        stalled = not (moving or closing) and missing > self.shortfall - _LEAST_TEST_GAIN
        stalled |= missing > _MOST_SHORTFALL
        self.shortfall, self.gained = max(missing, 0), not stalled
        if stalled and len(self.passes) > 1 and not self._renewed:
            self._renewed = self.gained = True
            return "spent"
        return "short"


def shares_at(points: Array, passes: list[Pass]) -> Array:
    """T at each point, with a row for each random vector and a column for each Ritz vector."""
    gains, corrections = _gains(points, passes)
    T, first, held = np.zeros((len(points), 0, len(passes[0].S))), 0, passes[0].width
    for _, width, columns, values, noise, last_steps, S in passes:
        count, own = len(values), slice(first, first + len(values))
        X, N = T[..., :held], T[..., held : held + len(S) - width - count]
        if held < width:
            X = np.concatenate([X, np.zeros((*X.shape[:2], width - held))], axis=2)
        terms = (X if columns is None else T[..., columns]) * corrections[..., own]
        if noise is not None:
            fresh = (np.diag(RESIDUAL_SCALE * noise)[noise > 0]) * gains[..., own]
            terms = np.concatenate([terms, fresh], axis=2)
        if last_steps:
            N = (terms[0] - terms[1])[..., -last_steps:]
        V = np.zeros((*terms.shape[1:3], len(S)))
        V[:, : X.shape[1], :width], V[..., -count:] = X, terms[0]
        V[:, : N.shape[1], width:-count] = N
        T, first, held = small.matmul(V, S), first + count, width
    return T


def _gains(points: Array, passes: list[Pass]) -> tuple[Array, Array]:
    """p and q (point - value) for the columns of all passes, as (2, points, 1, columns): at the
    degree of each, and at one less."""
    table, values = [], []
    for each in passes:
        p = each.polynomial
        table += [(p.center, p.radius, p.degree)] * len(each.values)
        values += each.values.tolist()
    center, radius, degree = np.array(table).T
    own, levels = (values - center) / radius, (points[:, None] - center) / radius
    ones = np.copysign(np.maximum(np.abs(own), 1), own)  # a value in the window counts as its edge
    # The logarithm of T_m, which is complex inside the window.
    angles = np.arccosh(np.concatenate([levels, ones[None]]) + 0j) * (degree - _LAST_TWO)
    logs = angles + np.log1p(np.exp(-2 * angles))
    logs = logs[:, :-1] - logs[:, -1:]
    gains = np.exp(np.minimum(logs.real, _MOST_LOG_GROWTH)) * np.cos(logs.imag)
    ratios = np.divide(levels - own, levels - ones, np.ones(levels.shape), where=levels != ones)
    return gains[:, :, None], (RESIDUAL_SCALE * (gains - 1) * ratios)[:, :, None]


def _shortfall(T: Array, bounds: Array, copies: tuple[int, ...], hiding: Array) -> float:
    """The logarithm of the growth that T still needs at the worst point; not positive if none.

    The first columns hold at most their `bounds` of u. Each of the `copies` that have been found
    at a point accounts for one direction of T. So does a pair that is in the basis but still
    rough. Once the others have grown by a further factor of `hiding`, its Ritz value would show.
    """
    T[..., : bounds.shape[1]] /= np.minimum(bounds, 1)[:, None]
    peaks = np.maximum(np.abs(T).max((1, 2)), TINY)
    if not np.isfinite(peaks).all():
        return math.inf
    T /= peaks[:, None, None]
    squares = small.eigvalsh(small.matmul(T, T.swapaxes(1, 2)))
    squares -= _SPURIOUS_GROWTH * squares[:, -1:]
    growth = (squares * _unlikely(T.shape[1], copies)).max(1)
    return float((np.log(hiding / np.maximum(growth, TINY)) / 2 - np.log(peaks)).max())


@cache
def _unlikely(width: int, copies: tuple[int, ...]) -> Array:
    """For ascending eigenvalues. With p directions at least that large beside the copies' own: a
    sum of p squared normal numbers is above this, but for RISK."""
    halves = np.maximum(np.arange(width, 0, -1) - np.array(copies)[:, None], 0) / 2
    logs = math.log(RISK) + np.vectorize(math.lgamma)(halves + 1)
    return 2 * np.exp(logs / np.maximum(halves, TINY))
