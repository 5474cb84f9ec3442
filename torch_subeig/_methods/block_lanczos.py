"""Block Lanczos (Golub and Underwood 1977) with thick restarts (Wu and Simon 2000), from a random
block of four columns.

A dense matrix is read as fast for four columns as for one, and a Krylov space needs about a fifth
of a filter's products. The basis V is in float32 if the result is, and

    A V = V T + Q beta E^T,

where Q is the next block and E picks the last four rows. So a Ritz pair (theta, V s) has the
residual ||beta E^T s||, apart from rounding. One product in float64 then gives the true ones.

The start is random, so the run is its own test for missed pairs. A unit eigenvector with the value
lambda and the shares t in Q has the shares (lambda - T)^-1 E beta^T t in V. Followed back through
the restarts, that gives its shares in the start as M(lambda) t. Where M is tiny, the random start
would have had to be nearly orthogonal to that eigenvector.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels.costs import lanczos_capacity
from .._kernels.precision import exact_matmul
from .._kernels.reference_blocks import LANCZOS_BLOCK as BLOCK
from .._operators.lanczos import unlikely_squares
from .._support import small
from .._support.constants import EPSILON, EPSILON32, TINY, Array
from .._support.transfers import Later
from .accuracy import TINY_VALUE_ERROR
from .estimates import VALUE_ROUNDING, value_errors
from .filter import Inverted, Polynomial, Transform, solve_by_filter
from .method import Iterate, Method, Obstacle, Stop
from .ritz import rayleigh_ritz
from .search import Block, Search
from .target import LARGEST, MAGNITUDE, SMALLEST

_GUARDS = 4  # Ritz vectors that join the wanted ones in the last Rayleigh-Ritz step


def working_type(search: Search) -> torch.dtype:
    """Float32, where its rounding leaves the residuals below the tolerance."""
    if search.A.precision >= EPSILON32:
        return torch.float32
    loose = search.tol >= 4 * EPSILON32 or (
        search.is_lenient and search.result_epsilon >= EPSILON32
    )
    return search.inner_dtype(torch.float32 if loose else torch.float64)


def affordable_steps(search: Search, dtype: torch.dtype) -> float:
    """After so many steps, a filter or the direct solver would have been faster. A filter takes
    about as many steps, on more columns, and has Rayleigh-Ritz steps besides."""
    A, k, size = search.A, search.k, dtype.itemsize // 4
    if A.expensive:  # a filter would take several times the products, and writing it out takes n
        return min(200.0, A.n / (2 * BLOCK))
    if not A.runs_ahead and A.product_seconds(2 * BLOCK) <= A.product_seconds(BLOCK):
        # As for a sparse matrix, on which a filter's further columns are free.
        return 30.0 + 2 * k if search.falls_steeply else 0.0
    own = A.product_seconds(BLOCK * size) + size * A.costs.lanczos_step(A.n, lanczos_capacity(k))
    theirs = size * A.product_seconds(max(k, 2 * BLOCK))
    overhead = A.costs.typical_passes * A.costs.ritz_call / 2
    against_filter = overhead / (own - theirs) if own > theirs else math.inf
    # In a longer run, restarts have lost so much of the Krylov space that the filter is ahead. The
    # more columns that has, the later this is.
    long = (50 + k) * max(k / (2 * BLOCK), 1)
    return min(against_filter, search.direct_seconds / own, long) if own < math.inf else 0.0


class _Ritz(NamedTuple):
    """The pairs of T, from the least distant on."""

    values: Array
    S: Array
    couplings: Array  # S^T E beta^T, whose rows are as long as the residuals
    entry: Array  # the rows of S that belong to the first block since the last restart

    @property
    def residuals(self) -> Array:
        return np.sqrt((self.couplings**2).sum(1))

    def shares_back(self, points: Array) -> Array:
        """The factor of M that these steps give, at each point."""
        return (self.entry / (points[:, None, None] - self.values)) @ self.couplings


class BlockLanczos(Method):
    """Toward one end or both. An outer step ends at a restart.

    Of the user's start it takes only the order and the signs.
    """

    name = "block_lanczos"

    def __init__(self, search: Search, reason: str = "few steps should do") -> None:
        super().__init__(search, reason)
        assert search.target is not None
        self._target, self._capacity = search.target, lanczos_capacity(search.k)
        self._finished: Block | None = None
        self._needed = search.k  # with the rest of a repeated value that k cuts
        self._begin(self._first_type())

    def _first_type(self) -> torch.dtype:
        return working_type(self._search)

    def _affordable_steps(self, dtype: torch.dtype) -> float:
        """With a start too: a filter must still run long enough to rule out missed pairs."""
        return affordable_steps(self._search, dtype)

    def _multiply(self, Q: Tensor) -> Tensor:
        A = self._search.A
        return A.matmul(Q) if A.takes_float32 else A.matmul(Q.double()).to(Q.dtype)

    def _observe(self, values: Array) -> None:
        self._search.observe(values)

    def _goals(self, values: Array, separations: Array) -> Array:
        """For the residuals of the wanted Ritz pairs."""
        search, goals = self._search, np.full(len(values), self._search.tolerance)
        if not search.default_tolerance:
            return goals
        return np.maximum(goals, search.default_residuals(values, separations))

    def _begin(self, dtype: torch.dtype) -> None:
        search, rows, size = self._search, self._search.rows, self._capacity + BLOCK
        self._precision = max(torch.finfo(dtype).eps, search.A.precision)
        self._could_be_finer = self._precision > search.A.precision and dtype == torch.float32
        self._budget = self._affordable_steps(dtype)
        # The vectors are rows. An odd number of cache lines apart, they share no set of the cache.
        self._V = rows.kernels.empty(size, rows.n + 15 & -16 | 16, dtype, rows.device)[:, : rows.n]
        self._T = np.zeros((size, size))  # its lower triangle, and below that beta E^T
        self._Q = rows.random(BLOCK, search.next_seed(), rows.empty(BLOCK, dtype))
        rows.kernels.lanczos_block_step(self._V[:BLOCK], 0, self._Q)
        self._size = self._kept = self._steps = 0
        self._cycles: list[_Ritz] = []
        self._due, self._last_look = search.k // BLOCK + 6, (0, math.inf)

    def step(self, most: int) -> Iterate | Stop:
        if self._finished is not None:
            return self._give_way("rounding keeps the residuals too large", self._finished)
        if most <= 0:
            return self._give_way("no step is allowed")
        earlier: list[Array] = []
        while True:
            if not self._extend():
                return self._give_way("the Krylov space has ended")
            ritz = self._ritz()
            if isinstance(shortfall := self._shortfall(ritz), str):
                if not self._could_be_finer:
                    return self._give_way(shortfall)
                if self._steps > self._budget / 2:
                    return self._give_way(shortfall, self._seed_from(ritz))
                self._begin(torch.float64)
                continue
            full = self._size == self._capacity
            if shortfall <= 0 or (full and len(earlier) + 1 >= most):
                found = self._iterate(ritz, shortfall <= 0, earlier)
                if full and shortfall > 0:
                    self._restart(ritz)
                return found
            if not self._plan_next_look(shortfall):
                return self._give_way("Lanczos's method would be slow", self._seed_from(ritz))
            if full:
                earlier.append(np.append(ritz.residuals[: self._search.k + _GUARDS], 1.0))
                self._restart(ritz)

    def _give_way(self, reason: str, block: Block | None = None) -> Stop:
        return Stop(Obstacle.NARROW if block is None else Obstacle.LONG, reason, block)

    def _seed_from(self, ritz: _Ritz) -> Block | None:
        """For a filter, unless the user's start is likely to be better, or no filter suits."""
        return (
            self._block(ritz) if self._search.X is None and not self._search.falls_steeply else None
        )

    def _extend(self) -> bool:
        """Take steps until a look is due or the basis is full. False at a breakdown."""
        count = min(max(self._due - self._steps, 1), (self._capacity - self._size) // BLOCK)
        starts = range(self._size, self._size + count * BLOCK, BLOCK)
        readings: Iterable[Later[Array]] = map(self._queue_step, starts)
        if self._search.A.runs_ahead:  # all of them share one wait
            readings = list(readings)
        for old, reading in zip(starts, readings, strict=True):
            self._T[old : old + 2 * BLOCK, old : old + BLOCK] = reading()
            if not math.isfinite(self._T[old, old]):
                return False
        self._size, self._steps = starts.stop, self._steps + count
        return True

    def _queue_step(self, old: int) -> Later[Array]:
        """The one that multiplies the block after so many vectors."""
        coupled = 0 if old == self._kept else old - BLOCK  # kept vectors couple to one block
        self._Q = self._multiply(self._Q).contiguous()
        step = self._search.rows.kernels.lanczos_block_step
        return step(self._V[: old + 2 * BLOCK], coupled, self._Q)

    def _ritz(self) -> _Ritz:
        m = self._size
        values, S = small.eigh(self._T[:m, :m])
        self._observe(values[[0, -1]])
        order = np.argsort(self._target.distance(values), kind="stable")
        S, beta = S[:, order], self._T[m : m + BLOCK, m - BLOCK : m]
        self._needed, gaps = self._search.k, np.diff(self._target.distance(values[order]))
        # Values that only float32 cannot part are a matter for float64.
        most = self._search.k + (0 if self._could_be_finer else BLOCK - 2)
        while self._needed < most and gaps[self._needed - 1] < 2 * self._blur:
            self._needed += 1
        return _Ritz(values[order], S, S[-BLOCK:].T @ beta.T, S[self._kept : self._kept + BLOCK])

    def _restart(self, ritz: _Ritz) -> None:
        """Keep the wanted Ritz vectors, and 40% of the others."""
        k, m, V = self._search.k, self._size, self._V
        keep = BLOCK * round((k + 0.4 * (m - k)) / BLOCK)
        V[:keep], V[keep : keep + BLOCK] = self._vectors(ritz.S[:, :keep]), V[m : m + BLOCK]
        self._T[:] = 0
        np.fill_diagonal(self._T[:keep, :keep], ritz.values[:keep])
        self._T[keep : keep + BLOCK, :keep] = ritz.couplings[:keep].T
        self._size = self._kept = keep
        # The test needs only four rows of S, and a view of them would keep all of it.
        self._cycles.append(ritz._replace(S=np.zeros(0), entry=ritz.entry.copy()))

    def _vectors(self, S: Array) -> Tensor:
        """V S, as rows."""
        V = self._V[: len(S)]
        return exact_matmul(self._search.rows.tensor(S.T).to(V.dtype), V)

    @property
    def _blur(self) -> float:
        """How far the rounding of the run may move a value."""
        return VALUE_ROUNDING * self._precision * self._search.norm + self._search.A.floor

    def _copies(self, ritz: _Ritz) -> Array:
        """Which of the needed values the run cannot tell apart."""
        values = ritz.values[: self._needed]
        return np.abs(values - values[:, None]) <= 2 * self._blur

    def _shortfall(self, ritz: _Ritz) -> float | str:
        """The logarithm of the gain that is still needed: first in the residuals, and then in the
        test for missed pairs. Or else why this type cannot give it."""
        k, blur = self._needed, self._blur
        distances, residuals = self._target.distance(ritz.values), ritz.residuals[:k]
        copies, gap = self._copies(ritz), distances[k] - distances[k - 1]
        apart = np.abs(ritz.values[:k, None] - ritz.values[: k + 1])
        apart[:, :k][copies] = np.abs(ritz.values).max()
        goals = self._goals(ritz.values[:k], apart.min(1))
        # Ritz values that have settled to this much already show what rounding will prevent.
        settled = residuals < blur
        if (settled & (copies.sum(1) >= BLOCK)).any():
            return "a value has as many copies as the block has columns"
        if settled[-1] and gap < 4 * blur:
            return "no gap follows the last wanted value"
        known = value_errors(residuals, apart.min(1)) < blur
        if self._could_be_finer and self._needs_float64(ritz, known):
            return "float32 rounds too much"
        # Rounding takes the other half of each goal.
        if (excess := float((2 * residuals / np.maximum(goals, TINY)).max())) > 1:
            return math.log(excess)
        return self._missing_growth(ritz, distances[k - 1] + max(gap, 4 * blur) / 2)

    def _needs_float64(self, ritz: _Ritz, known: Array) -> bool:
        """Whether a residual of a few roundings would miss the default tolerance at a `known`
        value, even if it is spread over the whole spectrum."""
        search, k = self._search, self._search.k
        if not (search.default_tolerance and known.any()):
            return False
        distances = self._target.distance(ritz.values)
        reach, sizes = distances[k + _GUARDS] - distances[:k], np.abs(ritz.values[:k])
        goals = search.default_residuals(ritz.values[:k], reach)
        return bool((known & (goals < EPSILON32 * (3 * sizes + search.norm / 4))).any())

    @np.errstate(divide="ignore", invalid="ignore")
    def _missing_growth(self, ritz: _Ritz, edge: float) -> float:
        """The logarithm of the factor by which M is too large, at the distance `edge` or beside any
        wanted value. There, each copy that has been found accounts for one direction of M."""
        k, target = self._needed, self._target
        edges = target.points(edge, -math.inf, math.inf)
        outward = target.at(target.distance(ritz.values[:k]) - self._blur, ritz.values[:k])
        points = np.append(edges, outward)
        copies = np.append(np.zeros(len(edges), int), self._copies(ritz).sum(1))
        M, logs = np.eye(BLOCK), np.zeros(len(points))
        for cycle in (*self._cycles, ritz):
            M = M @ cycle.shares_back(points)
            peaks = np.maximum(np.abs(M).max((1, 2)), TINY)
            M, logs = M / peaks[:, None, None], logs + np.log(peaks)
        if not np.isfinite(M).all():  # a point lies on a Ritz value of an earlier cycle
            return 1.0
        sizes = np.linalg.svd(M, compute_uv=False) + 64 * EPSILON
        allowed = unlikely_squares(BLOCK, tuple(range(BLOCK + 1)))[np.minimum(copies, BLOCK)]
        margins = (allowed / sizes**2).max(1) / self._search.rows.dimension
        return float((logs - np.log(np.maximum(margins, TINY)) / 2).max())

    def _plan_next_look(self, shortfall: float) -> bool:
        """When the last rate would just suffice. False if that exceeds the affordable steps."""
        (then, before), steps = self._last_look, self._steps
        self._last_look = steps, shortfall
        rate = (before - shortfall) / (steps - then) if then else 0.0
        to_go = shortfall / rate if rate > 0 else math.inf
        self._due = steps + math.ceil(min(to_go, steps / 2))
        # Convergence speeds up, so only half of the forecast counts; and none at first.
        return not then or min(to_go / 2, 2 * steps) < self._budget > steps / 2

    def _block(self, ritz: _Ritz) -> Block:
        X = self._search.rows.empty(self._search.k + _GUARDS)
        return rayleigh_ritz(self._search, X.copy_(self._vectors(ritz.S[:, : X.shape[1]]).T))

    def _iterate(self, ritz: _Ritz, verified: bool, earlier: list[Array]) -> Iterate:
        search, block = self._search, self._block(ritz)
        table = np.array(earlier) if earlier else None
        if not verified:
            return Iterate(block, "lanczos", False, 1.0, earlier=table)
        self._finished, width = block, block.width
        distances = self._target.distance(ritz.values)
        cut = float(distances[width - 1])
        gaps = np.maximum(distances[width] - search.distances(block), TINY)
        truncation = ritz.residuals[:width].copy()
        truncation[: self._needed] = (self._copies(ritz) * truncation[: self._needed]).max(1)
        moved = float(np.minimum(block.residuals / gaps, 1)[: search.k].max())
        return Iterate(
            block,
            "lanczos",
            True,
            moved,
            gaps,
            truncation=truncation,
            earlier=table,
            solver=None if search.A.expensive else partial(_solve_by_filter, search, block, cut),
            isolated=True,
        )


class InverseLanczos(BlockLanczos):
    """On (A - shift)^-1, for a shift beyond the wanted end or beside sigma (Ericsson and Ruhe
    1980).

    Its values are mu = 1 / (lambda - shift). One more solve takes a Ritz vector with the residual r
    to one whose residual for A is r / mu^2.
    """

    def __init__(self, search: Search, inverse: Inverted, start: Block, reason: str) -> None:
        """Subspace iteration goes on from the `start` if this method gives way."""
        self._inverse, self._start, self._greatest = inverse, start, 0.0
        super().__init__(search, f"on the inverse, as {reason}")
        self._target = {"smallest": LARGEST, "largest": SMALLEST}.get(
            inverse.target.kind, MAGNITUDE
        )

    def _first_type(self) -> torch.dtype:
        return torch.float64

    def _affordable_steps(self, dtype: torch.dtype) -> float:
        """Subspace iteration would solve for about a dozen blocks of 1.5 k columns."""
        return 30 + 4 * self._search.k

    def _multiply(self, Q: Tensor) -> Tensor:
        return self._inverse.solve(Q)

    def _observe(self, values: Array) -> None:
        self._greatest = max(self._greatest, float(np.abs(values).max()))

    @property
    def _blur(self) -> float:
        """A solve is exact for a matrix within A's rounding."""
        own = VALUE_ROUNDING * (self._precision + self._inverse.error) * self._greatest
        return own + self._search.rounding * self._greatest**2

    def _goals(self, values: Array, separations: Array) -> Array:
        """By default the vectors of tiny values must be accurate too."""
        search, squares = self._search, values**2 + TINY
        goals = (
            super()._goals(self._inverse.shift + values / squares, separations / squares) * squares
        )
        error = max(TINY_VALUE_ERROR, search.result_epsilon / 4)
        return np.minimum(goals, error * separations) if search.default_tolerance else goals

    def _give_way(self, reason: str, block: Block | None = None) -> Stop:
        return Stop(Obstacle.NEEDS_GUARDS, reason, block or self._start, self._inverse)

    def _block(self, ritz: _Ritz) -> Block:
        """A quarter more columns, since backward's filter needs a wide gap."""
        width = min(self._search.k * 5 // 4 + _GUARDS, len(ritz.values) - 1)
        X = self._vectors(ritz.S[:, :width] / ritz.values[:width]).T.contiguous()
        return rayleigh_ritz(self._search, self._inverse.solve(X))

    def _ranks_as_sigma_does(self, ritz: _Ritz) -> bool:
        """Whether all that lies beyond the middle of the gap is further from sigma too."""
        inverse, sizes = self._inverse, np.abs(ritz.values[self._needed - 1 : self._needed + 1])
        return bool(1 / sizes.mean() - 1 / sizes[0] > 2 * abs(inverse.shift - inverse.target.sigma))

    def _iterate(self, ritz: _Ritz, verified: bool, earlier: list[Array]) -> Iterate:
        search, inverse, block = self._search, self._inverse, self._block(ritz)
        if not verified:
            return Iterate(block, inverse.family, False, 1.0)
        self._finished, distances = block, search.distances(block)
        if self._target is MAGNITUDE and not self._ranks_as_sigma_does(ritz):
            return Iterate(block, inverse.family, False, 1.0)
        gaps = np.maximum(distances[-1] - distances, TINY)
        apart = np.abs(ritz.values[: search.k] - ritz.values[self._needed])
        error = float((ritz.residuals[: search.k] / apart).max())
        window = Polynomial.damping(inverse, float(distances[-1]), float(distances[block.last]))
        solver = partial(solve_by_filter, search, window, block, gaps)
        return Iterate(
            block, inverse.family, True, error, gaps, error, solver=solver, isolated=True
        )


def _solve_by_filter(search: Search, block: Block, cut: float, *system: Any) -> Tensor | None:
    """A `LinearSolver` for backward, which alone needs the bounds of the spectrum."""
    assert search.target is not None
    transform = Transform(search, search.target, search.inner_dtype(torch.float32))
    reach = np.maximum(cut - search.distances(block), TINY)
    return solve_by_filter(search, Polynomial.damping(transform, cut), block, reach, *system)
