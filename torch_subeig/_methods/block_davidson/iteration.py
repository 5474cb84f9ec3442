"""The passes: plan, correct, Rayleigh-Ritz, test."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._constants import EPSILON32, TINY, Array
from ..._core.accuracy import TINY_SHARE
from ..._core.block import Block
from ..._core.method import Iterate, Method, Stop
from ..._core.polynomials import Polynomial
from ..._core.ritz import rayleigh_ritz, ritz_pairs
from ..._core.search import Search
from ..._core.transforms import Transform
from ..._costs import LANES
from .basis import basis_grams, project
from .linear_solve import DeflatedSolve
from .missed_pairs import Pass, shares_at, shortfall
from .planning import limited, next_cut, steps_in_a_pass

_OVERSHOOT = 3  # Tuned (suite): on every needed gain. A factor of two is T_m's own.
_NOISE = 3  # Tuned (suite): in the first correction, beside the start's residuals.
# Derived: noise far above the rounding of float64 can grow as much as the test needs.
_LEAST_NOISE = 1e-9
# Tuned (suite): a neighbour within this share of the way to the window is corrected too.
_CLOSE_SHARE = 0.01
# Tuned (trust): a pass has failed unless it divides the residuals by this, or moves the last wanted
# value by its residual over this, or gains so much for the test.
_LEAST_PROGRESS = 3
_MOST_FAILURES = 3  # Tuned (trust).


def widths(k: int) -> tuple[int, int]:
    """Of X and of N, in whole half vectors."""
    half = LANES // 2
    width = max(half * math.ceil(k / half), 8)
    return width, max(LANES, half * math.ceil(width / LANES))


class BlockDavidson(Method):
    """It stops wherever a block of float64 guard columns is the surer way on."""

    name = "block_davidson"

    def __init__(
        self,
        search: Search,
        transform: Transform,
        start: Block,
        cold: bool,
        is_slow: Callable[[float, int], bool],
    ) -> None:
        """A `cold` start comes from random vectors. `is_slow` judges a forecast, in seconds and
        for a block of some width."""
        self._search, self._transform, self._is_slow = search, transform, is_slow
        self._sign, self._cold = transform.target.distance_of(1.0), cold
        self._width, self._neighbours = widths(search.k)
        self._most_width = 2 * self._width + LANES // 2
        self._needed = search.k  # the wanted columns, and those that cannot be told from them
        self.block, given = start, min(start.width, self._width)
        self._X, self._W, self._owned = start.X[:, :given], start.W[:, :given], False
        self._N = start.X[:, given : given + self._neighbours].to(transform.dtype)
        self._columns = given + self._N.shape[1]  # with which the basis began
        self._distances = self._sign * start.values[: self._columns]
        self._residuals = start.residuals[:given]
        self._passes: list[Pass] = []
        self._bound = -math.inf  # no further eigenvalue lies before this, once it is tested
        self._shortfall = 0.0  # of that test
        self._failures = 0

    def begin(self) -> Iterate:
        return Iterate(self.block, "chebyshev", False)

    def step(self) -> Iterate | Stop:
        return self.steps(1)

    def steps(self, most: int) -> Iterate | Stop:
        history = []
        while True:
            polynomial = self._plan()
            if isinstance(polynomial, Stop):
                return self._give_way(polynomial)
            before = self._progress()
            moved = self._correct(polynomial)
            if moved is None:
                return self._give_way(Stop("the filter overflowed"))
            verified = self._is_accurate() and self._is_complete()
            self._failures += not (verified or self._has_gained(before))
            history.append((self._residuals, moved))
            if verified or len(history) >= most:
                return self._iterate(polynomial, verified, history)

    def _goals(self) -> Array:
        """The residuals to reach. They must also show that no value is off by its gap (Temple)."""
        search, needed, distances = self._search, self._needed, self._distances
        goals = np.full(needed, search.tolerance)
        if len(distances) == needed:
            return goals
        gaps = (
            (distances[needed] - distances[needed - 1]) / 2
            + distances[needed - 1]
            - distances[:needed]
        )
        if search.default_tolerance and search.result_epsilon >= EPSILON32:
            apart = np.abs(distances[:needed, None] - distances[:needed])
            apart[apart <= self._nearness()] = np.inf
            goals = np.maximum(goals, search.result_epsilon / 8 * np.minimum(apart.min(1), gaps))
        return np.minimum(goals, np.maximum(gaps / 4, search.rounding))

    def _nearness(self) -> float:
        """Values this near cannot be told apart, by float32 or in the result's type."""
        search, size = self._search, np.abs(self._distances[[0, self._needed - 1]]).max()
        blur = 4 * torch.finfo(self._transform.dtype).eps * search.norm + search.rounding
        return 2 * float(blur + search.result_epsilon * size)

    def _is_accurate(self) -> bool:
        return self._needed <= len(self._residuals) and bool(
            (self._residuals[: self._needed] <= self._goals()).all()
        )

    def _plan(self) -> Polynomial | Stop:
        search, transform, distances = self._search, self._transform, self._distances
        needed, target, spectrum = self._needed, transform.target, search.spectrum
        far, edge = target.span(spectrum.lower, spectrum.upper)[1], float(distances[needed - 1])
        if self._failures >= _MOST_FAILURES:
            return Stop("the passes gained little")
        if self._width > self._most_width:
            return Stop("a cluster reaches beyond the block")
        if (
            search.default_tolerance
            and max(abs(distances[0]), abs(edge)) < TINY_SHARE * search.norm
        ):
            return Stop("the values are tiny")
        if search.target is not target and edge > -far and self._passes:
            return Stop("the other end may hold wanted pairs")
        known = len(self._residuals) if self._cold or len(self._passes) > 1 else needed
        cut = next_cut(distances, needed, max(known, needed), self._width + self._neighbours, far)
        polynomial = Polynomial.damping(transform, edge, max(cut, edge))
        rates = np.maximum(polynomial.rates(self._sign * distances[:needed]), TINY)
        slowest = float(rates[-1])
        if transform.dtype_for(slowest) != transform.dtype or not far > cut > edge:
            return Stop("the gap is too small for the filter's type")
        residuals = self._residuals_of(needed)
        excess = np.maximum(_OVERSHOOT * residuals / np.maximum(self._goals(), TINY), 1)
        steps = max(float((np.log(excess) / rates).max()), (self._shortfall + 1) / slowest)
        if self._is_slow(steps * transform.seconds(self._width), self._width):
            return Stop("the filter would be slow")
        given = len(self._residuals)
        return limited(
            polynomial, steps_in_a_pass(steps, slowest), distances[:given], self._residuals
        )

    def _residuals_of(self, count: int) -> Array:
        """Columns that are still in N count as rough."""
        missing = np.full(max(count - len(self._residuals), 0), self._search.norm)
        return np.concatenate([self._residuals[:count], missing])

    def _correct(self, polynomial: Polynomial) -> float | None:
        """One pass. It returns the size of the wanted columns' correction."""
        search, sign, dtype = self._search, self._sign, self._transform.dtype
        A, rows, X, N, given = search.A, search.rows, self._X, self._N, len(self._residuals)
        shifts = np.full(max(self._width, given), polynomial.cut)
        shifts[:given] = np.minimum(self._distances[:given], polynomial.cut)
        start, noise = self._starting_term(len(shifts))
        least = (_LEAST_NOISE if noise > 0 else TINY**0.25) * search.norm
        sizes = np.maximum(
            np.hypot(self._residuals, self._distances[:given] - shifts[:given]), least
        )
        R = rows.residuals(X, self._W, sign * shifts[:given], 1 / sizes, dtype)
        load, scales = R, sizes
        if noise < 0:  # X is done, and its columns serve N
            load, scales = R.new_zeros(start.shape), np.full(given, np.inf)
            shifts = np.concatenate(
                [np.minimum(self._distances[given:], polynomial.cut), shifts[::-1]]
            )[: len(shifts)]
        elif given < len(shifts) or polynomial.deflated:
            load = torch.nn.functional.pad(R, (0, len(shifts) - given)).clone()
        offsets = sign * (
            np.minimum(self._distances[:given], polynomial.cut)
            - (edge := self._distances[self._needed - 1])
        )
        Z = polynomial.solve(load, sign * shifts, X, start)
        others = [N, Z] if N.shape[1] else [Z]
        grams = basis_grams(A, X, R, others, sign * edge)
        distances, S = project(
            A, grams, offsets, sizes, sign, 2 * torch.finfo(dtype).eps * search.norm
        )
        if len(distances) < max(given, self._needed):
            return None
        distances += edge
        search.observe(sign * distances[[0, -1]])
        self._widen_for_neighbours(distances, polynomial.cut)
        width = min(self._width, len(distances))
        self._distances, S = distances[: width + self._neighbours], S[:, : width + self._neighbours]
        self._X, self._N = rows.mixed_rotate(X, others, S, width, (X, N) if self._owned else None)
        self._W, self._owned = A.matmul(self._X), True
        values, self._residuals = rows.quotients(self._X, self._W, sign * distances[:width])
        self._distances[:width] = sign * values
        self._passes.append(
            Pass(polynomial.cut, polynomial.radius, polynomial.degree, shifts, scales, noise, S)
        )
        return math.sqrt((grams.diagonal()[given:] @ S[given:, : search.k] ** 2).sum())

    def _starting_term(self, width: int) -> tuple[Tensor | None, float]:
        """The recurrence's z_0, and its kind, as `Pass.noise`."""
        search, rows = self._search, self._search.rows
        if not self._passes and not self._cold:
            start, noise = rows.empty(width, self._transform.dtype), _NOISE / search.spectrum.width
            return rows.random(width, search.next_seed(), start).mul_(
                noise * math.sqrt(3 / rows.n)
            ), noise
        if self._shortfall > 0 and self._N.shape[1] and self._is_accurate():
            N = self._N[:, :width]
            return torch.nn.functional.pad(N, (0, width - N.shape[1])).clone(), -1.0
        return None, 0.0

    def _widen_for_neighbours(self, distances: Array, cut: float) -> None:
        """N is too rough for a value right beside the wanted ones, so X takes that in."""
        edge = distances[self._needed - 1]
        close = int(np.searchsorted(distances, edge + _CLOSE_SHARE * max(cut - edge, 0), "right"))
        if max(close, self._needed) > self._width:
            self._width += LANES // 2

    def _is_complete(self) -> bool:
        """Whether a gap follows the needed columns, and no pair is missing before its middle."""
        search, distances, needed = self._search, self._distances, self._needed
        edge = distances[needed - 1]
        if self._bound > edge:
            return True
        apart = np.flatnonzero(np.diff(distances[needed - 1 :]) > self._nearness())
        if not len(apart):
            self._width, self._shortfall = self._most_width + 1, 0.0
            return False
        if apart[0]:
            self._needed += int(apart[0])
            return self._is_accurate() and self._is_complete()
        # A column tells nothing of a copy of its own value, so a point among those is tried too.
        points = np.array([(edge + distances[needed]) / 2, distances[needed // 2]])
        far = self._transform.target.span(search.spectrum.lower, search.spectrum.upper)[1]
        hiding = search.rows.dimension * (far - points) / (distances[needed] - points)
        T = shares_at(points, self._passes, self._columns, self._cold)
        missing = shortfall(T, points, distances, self._residuals + search.rounding / 16, hiding)
        self._shortfall = float(search.rows.agreed(np.array([min(missing, 20.0)]))[0])
        if self._shortfall <= 0:
            self._bound = float(points[0])
        return self._shortfall <= 0

    def _progress(self) -> tuple[float, float, float, int]:
        k = self._search.k
        worst = float(self._residuals_of(self._needed).max())
        return worst, float(self._distances[:k].sum()), self._shortfall, self._needed

    def _has_gained(self, before: tuple[float, float, float, int]) -> bool:
        worst, total, missing, needed = self._progress()
        return (
            _LEAST_PROGRESS * worst < before[0]
            or _LEAST_PROGRESS * (before[1] - total) > before[0] + self._search.rounding
            or (missing > 0 and (not before[2] or missing < before[2] - math.log(_LEAST_PROGRESS)))
            or needed > before[3]
            or len(self._passes) == 1
        )

    def _iterate(
        self, polynomial: Polynomial, verified: bool, history: list[tuple[Array, float]]
    ) -> Iterate | Stop:
        """The needed columns, after Rayleigh-Ritz in float64."""
        search, needed = self._search, min(self._needed, len(self._residuals))
        edge, target = float(self._distances[needed - 1]), self._transform.target
        if verified and search.target is not target:
            side = int(self._sign)
            if not search.spectrum.stays_within(-side * edge, side, search.next_seed()):
                return self._give_way(Stop("the other end may hold wanted pairs"))
        whole = verified and needed == len(self._residuals)
        X, W = (
            B if whole else B[:, :needed].clone(memory_format=torch.contiguous_format)
            for B in (self._X, self._W)
        )
        self.block = block = ritz_pairs(search, X, W)
        if whole:
            self._X, self._W, self._residuals, self._owned = (
                block.X,
                block.W,
                block.residuals,
                False,
            )
            self._distances[:needed] = self._sign * block.values
        earlier = np.zeros((len(history) - 1, needed + 1))
        for row, (residuals, moved) in zip(earlier, history, strict=False):
            row[: min(needed, len(residuals))], row[-1] = residuals[:needed], moved
        iterate = Iterate(block, "chebyshev", verified, history[-1][1], earlier=earlier)
        if not verified:
            return iterate
        self._owned, self._failures = False, self._failures + 1  # in case more is asked
        gaps = np.maximum(self._bound - self._sign * block.values, TINY)
        solver = DeflatedSolve(polynomial, block, [self._X[:, needed:], self._N])
        return replace(iterate, gaps=gaps, solver=solver, isolated=True)

    def _give_way(self, reason: Stop) -> Stop:
        """The successor gets X, as an orthonormal block."""
        if self._passes:
            self.block = rayleigh_ritz(self._search, self._X.clone())
        return reason
