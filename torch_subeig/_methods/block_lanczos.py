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
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels.costs import WIDEST_ON_HOST, lanczos_capacity
from .._kernels.dispatch import kernels_for
from .._kernels.precision import exact_matmul
from .._kernels.projection import solve_projected
from .._kernels.reference_blocks import LANCZOS_BLOCK as BLOCK
from .._kernels.stacks import Stack
from .._operators.base import BlockMap
from .._operators.lanczos import unlikely_squares
from .._support import small
from .._support.constants import EPSILON, EPSILON32, TINY, Array
from .._support.transfers import CPU, Later, download, later, upload
from .accuracy import TINY_VALUE_ERROR, warn_of_inexact_solve
from .blocks import Complement, random_like
from .estimates import VALUE_ROUNDING, along, value_errors
from .filter import Inverted, Polynomial, Transform, solve_by_filter
from .method import Iterate, MemberPairs, Method, Obstacle, Stop
from .minres import conjugate_gradients
from .ritz import rayleigh_ritz
from .search import Block, Search
from .target import LARGEST, MAGNITUDE, SMALLEST, Target

_GUARDS = 4  # Ritz vectors that join the wanted ones in the last Rayleigh-Ritz step


def float32_suffices(tol: float, is_lenient: bool, result_epsilon: float) -> bool:
    """Whether its rounding leaves the residuals below the tolerance."""
    return tol >= 4 * EPSILON32 or (is_lenient and result_epsilon >= EPSILON32)


def working_type(search: Search) -> torch.dtype:
    if search.A.precision >= EPSILON32:
        return torch.float32
    loose = float32_suffices(search.tol, search.is_lenient, search.result_epsilon)
    return search.inner_dtype(torch.float32 if loose else torch.float64)


def affordable_steps(search: Search, dtype: torch.dtype) -> float:
    """After so many steps, a filter or the direct solver would have been faster. A filter takes
    about as many steps, on more columns, and has Rayleigh-Ritz steps besides."""
    A, k, size = search.A, search.k, dtype.itemsize // 4
    if A.expensive:  # a filter would take several times the products, and writing it out takes n
        return min(200.0, A.n / (2 * BLOCK))
    dense = not A.entries_seconds()
    if not dense and A.product_seconds(2 * BLOCK) <= A.product_seconds(BLOCK):
        # As for a sparse matrix, on which a filter's further columns are free.
        return 30.0 + 2 * k if search.falls_steeply else 0.0
    own = A.product_seconds(BLOCK * size) + size * A.costs.lanczos_step(A.n, lanczos_capacity(k))
    theirs = size * A.product_seconds(max(k, 2 * BLOCK))
    overhead = A.costs.passes_overhead(A.n, k)
    against_filter = overhead / (own - theirs) if own > theirs else math.inf
    # In a longer run, restarts have lost so much of the Krylov space that the filter is ahead. The
    # more columns that has, the later this is.
    long = (50 + k) * max(k / (2 * BLOCK), 1)
    return min(against_filter, search.direct_seconds / own, long) if own < math.inf else 0.0


class Ritz(NamedTuple):
    """The pairs of T, from the least distant on. For a batch, all arrays have a first axis more."""

    values: Array
    distances: Array
    S: Array
    couplings: Array  # S^T E beta^T, whose rows are as long as the residuals
    entry: Array  # the rows of S that belong to the first block since the last restart

    @property
    def residuals(self) -> Array:
        return np.sqrt((self.couplings**2).sum(-1))

    def shares_back(self, points: Array) -> Array:
        """The factor of M that these steps give, at each point."""
        gaps = points[..., None, None] - self.values[..., None, None, :]
        return (self.entry[..., None, :, :] / gaps) @ self.couplings[..., None, :, :]


class Look(NamedTuple):
    """What the Ritz pairs say of each member."""

    copies: Array  # which of the needed values the run cannot tell apart
    apart: Array  # from each of those to the nearest other value
    crowded: Array  # that a value has as many copies as the block has columns
    gapless: Array  # that no gap follows the needed values
    edge: Array  # the distance before which a missed pair is sought, as one column

    @staticmethod
    def at(ritz: Ritz, needed: int, blur: Array | float) -> Look:
        """Rounding may move a value by the `blur`, which for a batch is a column."""
        values, last = ritz.values[..., : needed + 1], ritz.distances[..., needed - 1 : needed]
        apart = np.abs(values[..., :needed, None] - values[..., None, :])
        copies = apart[..., :needed] <= 2 * np.asarray(blur)[..., None]
        apart[..., :needed][copies] = np.inf
        # Ritz values that have settled to this much already show what rounding will prevent.
        settled = ritz.residuals[..., :needed] < blur
        gap = ritz.distances[..., needed : needed + 1] - last
        crowded = (settled & (copies.sum(-1) >= BLOCK)).any(-1)
        gapless = (settled[..., -1:] & (gap < 4 * blur))[..., 0]
        return Look(copies, apart.min(-1), crowded, gapless, last + np.maximum(gap, 4 * blur) / 2)


class Run:
    """The steps and restarts, for one matrix or for all members of a batch at once."""

    def __init__(
        self, multiply: BlockMap, start: Tensor, k: int, target: Target, runs_ahead: bool
    ) -> None:
        """From a random (..., n, 4) block, which is overwritten."""
        self._multiply, self._Q, self._k, self._target = multiply, start, k, target
        self._kernels, self._runs_ahead = kernels_for(start.device), runs_ahead
        (*batch, n, _), self._capacity = start.shape, lanczos_capacity(k)
        size, count = self._capacity + BLOCK, math.prod(batch)
        # The vectors are rows. An odd number of cache lines apart, they share no set of the cache.
        room = self._kernels.empty(count * size, n + 15 & -16 | 16, start.dtype, start.device)
        self._V = room.view(*batch, size, -1)[..., :n]
        self._T = np.zeros((*batch, size, size))  # its lower triangle, and below that beta E^T
        self._kernels.lanczos_block_step(self._V, 0, 0, start)
        self.alive = np.ones(batch, dtype=bool)  # until the Krylov space ends
        self._size = self._kept = self.steps = 0
        self._cycles: list[Ritz] = []
        self._due, self._last_look = k // BLOCK + 6, (0, math.inf)

    @property
    def is_full(self) -> bool:
        return self._size == self._capacity

    def extend(self) -> None:
        """Take steps until a look is due, the basis is full, or no member is alive."""
        count = min(max(self._due - self.steps, 1), (self._capacity - self._size) // BLOCK)
        starts = range(self._size, self._size + count * BLOCK, BLOCK)
        readings: Iterable[Later[Array]] = map(self._queue_step, starts)
        if self._runs_ahead:  # all of them share one wait
            readings = list(readings)
        for old, reading in zip(starts, readings, strict=True):
            self._T[..., old : old + 2 * BLOCK, old : old + BLOCK] = reading()
            self.alive &= np.isfinite(self._T[..., old, old])
            if not self.alive.any():
                return
        self._T[~self.alive] = 0
        self._size, self.steps = starts.stop, self.steps + count

    def _queue_step(self, old: int) -> Later[Array]:
        """The one that multiplies the block after so many vectors."""
        coupled = 0 if old == self._kept else old - BLOCK  # kept vectors couple to one block
        self._Q = self._multiply(self._Q).contiguous()
        return self._kernels.lanczos_block_step(self._V, old + BLOCK, coupled, self._Q)

    def ritz(self) -> Ritz:
        m, T = self._size, self._T
        values, S = _all_pairs(T[..., :m, :m], self._V.device)
        order = np.argsort(self._target.distance(values), kind="stable")
        values, S = along(values, order), along(S.swapaxes(-1, -2), order).swapaxes(-1, -2)
        couplings = (T[..., m : m + BLOCK, m - BLOCK : m] @ S[..., -BLOCK:, :]).swapaxes(-1, -2)
        entry = S[..., self._kept : self._kept + BLOCK, :]
        return Ritz(values, self._target.distance(values), S, couplings, entry)

    def restart(self, ritz: Ritz) -> None:
        """Keep the wanted Ritz vectors, and 40% of the others."""
        k, m, V, T = self._k, self._size, self._V, self._T
        keep = BLOCK * round((k + 0.4 * (m - k)) / BLOCK)
        S = upload(ritz.S[..., :keep].swapaxes(-1, -2), V.device).to(V.dtype)
        for piece in V.split(2**17 // m + 1, -1) if V.is_cpu else [V]:  # which stays in the cache
            piece[..., :keep, :] = exact_matmul(S, piece[..., :m, :])
        V[..., keep : keep + BLOCK, :] = V[..., m : m + BLOCK, :]
        T[:] = 0
        T[..., range(keep), range(keep)] = ritz.values[..., :keep]
        T[..., keep : keep + BLOCK, :keep] = ritz.couplings[..., :keep, :].swapaxes(-1, -2)
        self._size = self._kept = keep
        # The test needs only four rows of S, and a view of them would keep all of it.
        self._cycles.append(ritz._replace(S=np.zeros(0), entry=ritz.entry.copy()))

    def vectors(self, S: Array) -> Tensor:
        """V S, transposed in memory."""
        V = self._V[..., : self._size, :]
        return exact_matmul(upload(S.swapaxes(-1, -2), V.device).to(V.dtype), V).mT

    def shortfall(self, ritz: Ritz, look: Look, goals: Array, blur: Array | float) -> Array:
        """The logarithm of the gain that each member still needs: first in the residuals, of whose
        goals rounding takes half, and then in the test for missed pairs."""
        excess = 2 * ritz.residuals[..., : goals.shape[-1]] / np.maximum(goals, TINY)
        rough = np.log(np.maximum(excess.max(-1), 1))
        return rough if rough.all() else np.where(rough, rough, self._growth(ritz, look, blur))

    @np.errstate(divide="ignore", invalid="ignore")
    def _growth(self, ritz: Ritz, look: Look, blur: Array | float) -> Array:
        """The logarithm of the factor by which M is too large, at the edge or beside any needed
        value. There, each copy that has been found accounts for one direction of M."""
        target, copies = self._target, look.copies.sum(-1)
        needed = (..., slice(copies.shape[-1]))
        edges = [target.distance(look.edge)] if target.one_sided else [look.edge, -look.edge]
        outward = target.at(ritz.distances[needed] - blur, ritz.values[needed])
        points = np.concatenate([*edges, outward], -1)
        copies = np.concatenate([*(np.zeros(edge.shape, int) for edge in edges), copies], -1)
        M, logs = np.eye(BLOCK), np.zeros(points.shape)
        for cycle in (*self._cycles, ritz):
            M = M @ cycle.shares_back(points)
            peaks = np.maximum(np.abs(M).max((-2, -1)), TINY)
            M, logs = M / peaks[..., None, None], logs + np.log(peaks)
        # It is not finite if a point lies on a Ritz value of an earlier cycle.
        sizes = np.linalg.svd(np.nan_to_num(M), compute_uv=False) + 64 * EPSILON
        allowed = unlikely_squares(BLOCK, tuple(range(BLOCK + 1)))[np.minimum(copies, BLOCK)]
        margins = (allowed / sizes**2).max(-1) / self._V.shape[-1]
        growth = (logs - np.log(np.maximum(margins, TINY)) / 2).max(-1)
        return np.where(np.isfinite(growth), growth, 1.0)

    def plan_next_look(self, shortfall: float, budget: float) -> bool:
        """When the last rate would just suffice. False if that exceeds so many steps."""
        (then, before), steps = self._last_look, self.steps
        self._last_look = steps, shortfall
        rate = (before - shortfall) / (steps - then) if then else 0.0
        to_go = shortfall / rate if rate > 0 else math.inf
        self._due = steps + math.ceil(min(to_go, steps / 2))
        # Convergence speeds up, so only half of the forecast counts; and none at first.
        return not then or min(to_go / 2, 2 * steps) < budget > steps / 2


def _all_pairs(lower: Array, device: torch.device) -> tuple[Array, Array]:
    """Of the matrices with these lower triangles. LAPACK would take those of a batch in turn; and
    beside a GPU its threads are asleep, and take milliseconds to wake."""
    m, shape = lower.shape[-1], lower.shape
    if lower.ndim == 2 and device.type == "cpu":
        return small.eigh(lower)
    T = np.where(np.tri(m, dtype=bool), lower, lower.swapaxes(-1, -2)).reshape(-1, m * m)
    if lower.ndim == 2 and m > WIDEST_ON_HOST:
        values, S = map(later, torch.linalg.eigh(upload(T, device).view(m, m)))
        return values(), S()
    device = CPU if lower.ndim == 2 else device
    stack = Stack(upload(T.ravel(), device), np.full(len(T), m), np.abs(T).max(1))
    found = kernels_for(device).diagonalize(stack)
    X, reading = found.pairs_later(np.tile(np.arange(m), (len(T), 1)))
    vectors = download(X).reshape(shape)
    return reading()[0].reshape(shape[:-1]), vectors


def _iterate_gaps(ritz: Ritz, look: Look, distances: Array) -> tuple[Array, Array]:
    """The `gaps` and the `truncation` of the first Ritz pairs, whose true distances these are."""
    width, needed = distances.shape[-1], look.copies.shape[-1]
    truncation = ritz.residuals[..., :width]
    truncation[..., :needed] = (look.copies * truncation[..., None, :needed]).max(-1)
    return np.maximum(ritz.distances[..., width : width + 1] - distances, TINY), truncation


class BlockLanczos(Method):
    """Toward one end or both. An outer step ends at a restart.

    Of the user's start it takes only the order and the signs.
    """

    name, _family = "block_lanczos", "lanczos"

    def __init__(self, search: Search, reason: str = "few steps should do") -> None:
        super().__init__(search, reason)
        self._finished: Block | None = None
        self._begin(self._first_type())

    @property
    def _target(self) -> Target:
        assert self._search.target is not None
        return self._search.target

    def _first_type(self) -> torch.dtype:
        return working_type(self._search)

    def _affordable_steps(self, dtype: torch.dtype) -> float:
        """With a start too: a filter must still run long enough to rule out missed pairs."""
        return affordable_steps(self._search, dtype)

    def _product(self) -> BlockMap:
        A = self._search.A
        return A.matmul if A.takes_float32 else lambda Q: A.matmul(Q.double()).to(Q.dtype)

    def _observe(self, values: Array) -> None:
        self._search.observe(values)

    def _goals(self, values: Array, separations: Array) -> Array:
        """For the residuals of the needed Ritz pairs."""
        search, goals = self._search, np.full(len(values), self._search.tolerance)
        if not search.default_tolerance:
            return goals
        return np.maximum(goals, search.default_residuals(values, separations))

    @property
    def _blur(self) -> float:
        """How far the rounding of the run may move a value."""
        return VALUE_ROUNDING * self._precision * self._search.norm + self._search.A.floor

    def _begin(self, dtype: torch.dtype) -> None:
        search, rows = self._search, self._search.rows
        self._precision = max(torch.finfo(dtype).eps, search.A.precision)
        self._could_be_finer = self._precision > search.A.precision and dtype == torch.float32
        self._budget = self._affordable_steps(dtype)
        start = rows.random(BLOCK, search.next_seed(), rows.empty(BLOCK, dtype))
        self._run = Run(self._product(), start, search.k, self._target, search.A.runs_ahead)

    def step(self, most: int) -> Iterate | Stop:
        if self._finished is not None:
            return self._give_way("rounding keeps the residuals too large", self._finished)
        if most <= 0:
            return self._give_way("no step is allowed")
        earlier: list[Array] = []
        while True:
            (run := self._run).extend()
            if not run.alive:
                return self._give_way("the Krylov space has ended")
            ritz = run.ritz()
            self._observe(ritz.values)
            look = Look.at(ritz, self._needed(ritz), self._blur)
            if obstacle := self._obstacle(ritz, look):
                if not self._could_be_finer:
                    return self._give_way(obstacle)
                if run.steps > self._budget / 2:
                    return self._give_way(obstacle, self._seed_from(ritz))
                self._begin(torch.float64)
                continue
            goals = self._goals(ritz.values[: len(look.apart)], look.apart)
            if (shortfall := float(run.shortfall(ritz, look, goals, self._blur))) <= 0:
                return self._with_history(self._verified(ritz, look), earlier)
            # A cycle leaves nothing to measure a correction by, and so counts as a whole one.
            if run.is_full and len(earlier) + 1 >= most:
                found = Iterate(self._block(ritz), self._family, False, 1.0)
                run.restart(ritz)
                return self._with_history(found, earlier)
            if not run.plan_next_look(shortfall, self._budget):
                return self._give_way("Lanczos's method would be slow", self._seed_from(ritz))
            if run.is_full:
                earlier.append(np.append(ritz.residuals[: self._search.k + _GUARDS], 1.0))
                run.restart(ritz)

    def _with_history(self, found: Iterate, earlier: list[Array]) -> Iterate:
        return replace(found, earlier=np.array(earlier)) if earlier else found

    def _give_way(self, reason: str, block: Block | None = None) -> Stop:
        return Stop(Obstacle.NARROW if block is None else Obstacle.LONG, reason, block)

    def _seed_from(self, ritz: Ritz) -> Block | None:
        """For a filter, unless the user's start is likely to be better, or no filter suits."""
        search = self._search
        return self._block(ritz) if search.X is None and not search.falls_steeply else None

    def _needed(self, ritz: Ritz) -> int:
        """k, and the rest of a repeated value that it cuts. Values that only float32 cannot part
        are a matter for float64."""
        needed = k = self._search.k
        most, gaps = k + (0 if self._could_be_finer else BLOCK - 2), np.diff(ritz.distances)
        while needed < most and gaps[needed - 1] < 2 * self._blur:
            needed += 1
        return needed

    def _obstacle(self, ritz: Ritz, look: Look) -> str | None:
        """Why this type cannot finish, if it cannot."""
        search = self._search
        if look.crowded:
            return "a value has as many copies as the block has columns"
        if look.gapless:
            return "no gap follows the last wanted value"
        narrow = self._could_be_finer and search.default_tolerance
        if narrow and _needs_float64(ritz, look, self._blur, search.default_residuals):
            return "float32 rounds too much"
        return None

    def _block(self, ritz: Ritz) -> Block:
        X = self._search.rows.empty(self._search.k + _GUARDS)
        return rayleigh_ritz(self._search, X.copy_(self._run.vectors(ritz.S[:, : X.shape[1]])))

    def _verified(self, ritz: Ritz, look: Look) -> Iterate:
        search = self._search
        self._finished = block = self._block(ritz)
        gaps, truncation = _iterate_gaps(ritz, look, search.distances(block))
        cut = float(ritz.distances[block.width - 1])
        moved = float(np.minimum(block.residuals / gaps, 1)[: search.k].max())
        solver = None if search.A.expensive else partial(_solve_by_filter, search, block, cut)
        return Iterate(
            block,
            self._family,
            True,
            moved,
            gaps,
            truncation=truncation,
            solver=solver,
            isolated=True,
        )


def _needs_float64(
    ritz: Ritz, look: Look, blur: Array | float, allowed: Callable[[Array, Array], Array]
) -> Array:
    """Whether a residual of a few float32 roundings would be more than is `allowed` at a value that
    has settled, even if it is spread over the whole spectrum."""
    k, norm = look.apart.shape[-1], np.abs(ritz.values).max(-1, keepdims=True)
    known, values = value_errors(ritz.residuals[..., :k], look.apart) < blur, ritz.values[..., :k]
    reach = ritz.distances[..., k + _GUARDS, None] - ritz.distances[..., :k]
    rounding = EPSILON32 * (3 * np.abs(values) + norm / 4)
    return np.asarray((known & (allowed(values, reach) < rounding)).any(-1))


class InverseLanczos(BlockLanczos):
    """On (A - shift)^-1, for a shift beyond the wanted end or beside sigma (Ericsson and Ruhe
    1980).

    Its values are mu = 1 / (lambda - shift). One more solve takes a Ritz vector with the residual r
    to one whose residual for A is r / mu^2.
    """

    _family = Inverted.family

    def __init__(self, search: Search, inverse: Inverted, start: Block, reason: str) -> None:
        """Subspace iteration goes on from the `start` if this method gives way."""
        self._inverse, self._start, self._greatest = inverse, start, 0.0
        super().__init__(search, f"on the inverse, as {reason}")

    @property
    def _target(self) -> Target:
        return {"smallest": LARGEST, "largest": SMALLEST}.get(self._inverse.target.kind, MAGNITUDE)

    def _first_type(self) -> torch.dtype:
        return torch.float64

    def _affordable_steps(self, dtype: torch.dtype) -> float:
        """Subspace iteration would solve for about a dozen blocks of 1.5 k columns."""
        return 30 + 4 * self._search.k

    def _product(self) -> BlockMap:
        return self._inverse.solve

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

    def _with_history(self, found: Iterate, earlier: list[Array]) -> Iterate:
        """The cycles' residuals are not those of A."""
        return found

    def _block(self, ritz: Ritz) -> Block:
        """A quarter more columns, since backward's filter needs a wide gap."""
        width = min(self._search.k * 5 // 4 + _GUARDS, len(ritz.values) - 1)
        X = self._run.vectors(ritz.S[:, :width] / ritz.values[:width]).contiguous()
        return rayleigh_ritz(self._search, self._inverse.solve(X))

    def _verified(self, ritz: Ritz, look: Look) -> Iterate:
        search, inverse, needed = self._search, self._inverse, len(look.apart)
        self._finished = block = self._block(ritz)
        # What lies beyond the edge must be further from sigma too, which the shift is only beside.
        room = 1 / ritz.distances[needed - 1] - 1 / look.edge[0]
        if self._target is MAGNITUDE and not room > 2 * abs(inverse.shift - inverse.target.sigma):
            return Iterate(block, self._family, False, 1.0)
        distances = search.distances(block)
        gaps = np.maximum(distances[-1] - distances, TINY)
        apart = np.abs(ritz.values[: search.k] - ritz.values[needed])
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


Goals = Callable[[Array, Array, Array], Array]  # residuals, from the norms, values and separations


def _finish_members(
    run: Run, k: int, goals: Goals, budget: float
) -> tuple[Ritz, Look, Array] | None:
    """The last look at a float32 run, and which members are done; or None if none is. It waits for
    the slowest that can finish, within a `budget` of steps."""
    while True:
        run.extend()
        if not run.alive.any():
            return None
        norms = np.abs((ritz := run.ritz()).values).max(1, keepdims=True)
        blur, allowed = VALUE_ROUNDING * EPSILON32 * norms, partial(goals, norms)
        look = Look.at(ritz, k, blur)
        hopeless = (
            look.crowded | look.gapless | _needs_float64(ritz, look, blur, allowed) | ~run.alive
        )
        shortfalls = run.shortfall(ritz, look, allowed(ritz.values[:, :k], look.apart), blur)
        shortfall = float(shortfalls[~hopeless].max(initial=0))
        if shortfall <= 0 or not run.plan_next_look(shortfall, budget):
            done = ~hopeless & (shortfalls <= 0)
            return (ritz, look, done) if done.any() else None
        if run.is_full:
            run.restart(ritz)


class LanczosPairs(MemberPairs):
    """The wanted pairs and their guards, for a float32 stack of one order. In float64 a batch is no
    faster than its members in turn."""

    method, family, are_apart = BlockLanczos.name, "lanczos", False

    @staticmethod
    def of(
        stack: Stack, k: int, target: Target, goals: Goals, seed: int, budget: float
    ) -> LanczosPairs | None:
        """None unless some members are `verified`."""
        A = stack.entries.view(len(stack.orders), -1, int(stack.orders[0]))
        multiply = partial(kernels_for(A.device).members_matmul, A)
        run = Run(multiply, random_like(A, BLOCK, seed), k, target, True)
        found = _finish_members(run, k, goals, budget)
        return found and LanczosPairs(stack, A, run, target, *found)

    def __init__(
        self, stack: Stack, A: Tensor, run: Run, target: Target, ritz: Ritz, look: Look, done: Array
    ) -> None:
        """It takes Rayleigh-Ritz in float64. A member that is not `done` gets any block."""
        self.stack, self.verified, self._A = stack, done, A
        self._kernels, self.exact = kernels_for(A.device), look.apart.shape[1]
        X = run.vectors(ritz.S[..., : self.exact + _GUARDS]).double().contiguous()
        X = torch.where(
            stack.tensor(done[:, None, None]), X, torch.eye(*X.shape[1:], device=A.device)
        )
        W = self._kernels.members_symmetric_matmul(A, X)
        G, H = (later(X.mT @ B) for B in (X, W))
        values, S, _ = solve_projected(torch.from_numpy(G()), torch.from_numpy(H()))
        order = target.ranking.order(values)
        S = stack.tensor(S.gather(2, order[:, None].expand(S.shape)).numpy())
        X, self._values = X @ S, values.gather(1, order).numpy()
        R = (W @ S).addcmul_(X, stack.tensor(self._values[:, None]), value=-1)
        self.X, self._residuals = X.flatten(0, 1), later(torch.linalg.vector_norm(R, dim=1))
        gaps, self.truncation = _iterate_gaps(ritz, look, target.distance(self._values))
        self.gaps, self.present = partial(np.asarray, gaps), np.ones(gaps.shape, dtype=bool)
        self.norms = np.maximum(np.abs(ritz.values).max(1, keepdims=True), TINY)
        self.products = len(A) * (BLOCK * run.steps + X.shape[2])

    def read(self) -> tuple[Array, Array]:
        return self._values, self._residuals()

    def solver(self, columns: Array) -> BlockMap:
        """Conjugate gradients: beside the wanted vectors, each system is definite."""
        A, (count, k) = self._A, columns.shape
        outside = Complement(self.X.view(count, A.shape[1], -1)[..., :k].float())
        shifts = self.stack.tensor(along(self._values, columns)[:, None]).float()
        verified, kernels = self.stack.tensor(self.verified[:, None, None]), self._kernels

        def multiply(V: Tensor) -> Tensor:
            return outside.project(kernels.members_matmul(A, V).addcmul_(V, shifts, value=-1))

        def solve(B: Tensor) -> Tensor:
            B = B.view(count, -1, k) * verified
            peaks = B.abs().amax(1, keepdim=True).clamp_(min=TINY)
            # What a projection has left of a load may be little but its rounding.
            load = outside.project(B.div_(peaks).float())
            # At this reduction the gradient is as accurate as the vectors are.
            Z, excess = conjugate_gradients(multiply, load, 1e-5)
            if not excess <= 1:
                warn_of_inexact_solve(excess)
            return (Z * -peaks).flatten(0, 1)

        return solve
