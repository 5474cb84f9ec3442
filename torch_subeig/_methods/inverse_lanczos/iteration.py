"""The first step runs Lanczos until the pairs have converged; later ones remove its rounding."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from torch import Tensor

from ..._core import accuracy
from ..._core.method import Iterate, Method, Stop
from ..._core.polynomials import Polynomial, solve_by_filter
from ..._core.ritz import rayleigh_ritz
from ..._core.search import Search
from ..._core.target import Target
from ..._core.transforms import Inverted
from ..._kernels.costs import LANES, Costs, FactorCost
from ..._operators.lanczos import Lanczos
from ..._support.constants import EPSILON, TINY, Array
from .basis import KrylovBasis, KrylovPairs

_LEAST_GUARDS, _PAIRS_PER_GUARD = 8, 6  # Tuned (hard).
_PAIRS_PER_NARROW_BLOCK = 256  # Tuned (hard): up to so many, a block is half a vector wide.
# Tuned (hard): the basis has room for so many columns a pair, and for so many blocks more.
_COLUMNS_PER_PAIR, _SPARE_BLOCKS = 3, 16
_MOST_RESTARTS = 3  # Tuned (hard): a solve that needs more has a poor shift, or a wide cluster.
# Tuned (hard): a value so far above those after it is locked, since its rounding would drown them.
_OUTLYING, _LOCKING_RESIDUAL = 100, 64 * EPSILON
_STEPS_TO_LOCK = 3  # Tuned (hard): outliers are looked for from this step until twice that.
_FASTEST_GAIN = (
    2.2  # Tuned (hard): the logarithm of a step's greatest gain, which spaces the checks.
)
_PROVEN_SHARE = 0.25  # Tuned (hard): of the guards' reach, which is shown to hide no pair.
_MOST_POLISHES = 2  # Tuned (trust).


def _sizes(k: int) -> tuple[int, int, int]:
    """The pairs with their guards, the width of a block, and the columns of the basis."""
    count = 4 * math.ceil((k + max(_LEAST_GUARDS, k / _PAIRS_PER_GUARD)) / 4)
    width = LANES if k > _PAIRS_PER_NARROW_BLOCK else LANES // 2
    return count, width, _COLUMNS_PER_PAIR * count + _SPARE_BLOCKS * width


def predicted_seconds(costs: Costs, cost: FactorCost, n: int, k: int) -> float:
    """Without the factorization. Infinity if the matrix is too small for the basis."""
    count, width, columns = _sizes(k)
    orthogonalization = 2 * n * columns * (columns + count) * costs.wide_flop
    orthogonalization += columns / width * costs.ritz_call / 2
    seconds = (
        columns * cost.seconds_per_column + orthogonalization + costs.rayleigh_ritz(n, count, 0)
    )
    return seconds if 2 * columns < n else math.inf


class InverseLanczos(Method):
    """It stops wherever a block with random guards is the surer way on."""

    name = "inverse_lanczos"

    def __init__(self, search: Search, inverse: Inverted, end: Target) -> None:
        """The shift lies beyond this `end`."""
        self._search, self.inverse, self._end = search, inverse, end
        self._side, self._origin = end.distance_of(1.0), end.distance_of(inverse.shift)
        self._bound, self._error, self._polishes = -math.inf, math.inf, 0
        self.converged = False  # that Lanczos did

    def _multiply(self, V: Tensor) -> Tensor:
        """B, which is positive definite. Its value at a distance d is 1 / (d - origin)."""
        self._search.A.count_products(V.shape[1])
        return self.inverse.solve(V) if self._side > 0 else self.inverse.solve(V).neg_()

    def begin(self) -> Iterate | Stop:
        search = self._search
        self.block = block = rayleigh_ritz(search, self._lanczos())
        if not self.converged:
            return Stop("Lanczos on the inverse was slow")
        distances = self._end.distance(block.values)
        edge, last = float(distances[block.wanted].max()), float(distances[-1])
        bound = edge + _PROVEN_SHARE * (last - edge)
        if not bound - edge > 4 * (
            accuracy.resolution(search, block) + search.result_epsilon * abs(edge)
        ):
            return Stop("a cluster reaches beyond the guards")
        beside = Lanczos(
            search.A, search.rows.random(1, search.next_seed()), self._multiply, block.X
        )
        if not beside.excludes(1 / (bound - self._origin), 1):
            return Stop("a repeated value may have more copies")
        self._bound = bound
        return self._iterate(math.sqrt(search.k))

    def step(self) -> Iterate | Stop:
        """Inverse iteration, on the residuals."""
        search, rows, block = self._search, self._search.rows, self.block
        if self._polishes == _MOST_POLISHES:
            return Stop("Lanczos on the inverse left too much rounding")
        self._polishes += 1
        rough = np.flatnonzero(block.residuals[: block.last + 1] > search.tolerance / 2)
        active = slice(rough[0], rough[-1] + 1) if len(rough) else slice(0, block.last + 1)
        R = rows.residuals(block.X[:, active], block.W[:, active], block.values[active])
        X, moves = rows.corrected(
            block.X, self.inverse.solve(R), -np.ones(R.shape[1]), active.start
        )
        self.block = rayleigh_ritz(search, X)
        return self._iterate(math.hypot(*moves().tolist()))

    def _iterate(self, moved: float) -> Iterate:
        search, block = self._search, self.block
        distances = self._end.distance(block.values)
        edge = float(distances[block.wanted].max())
        limits = accuracy.conclusive_residuals(
            search, block, np.full(block.width, self._bound - edge)
        )
        verified = bool(edge < self._bound and (block.residuals <= limits).all())
        gaps = np.maximum(self._bound - distances, search.rounding + TINY)
        own = search.distances(block)
        polynomial = Polynomial.damping(self.inverse, float(own[block.last]), float(own[-1]))
        solver = partial(solve_by_filter, search, polynomial, block, gaps)
        family = self.inverse.family
        return Iterate(
            block, family, verified, moved, gaps, self._error, solver=solver, isolated=verified
        )

    def _lanczos(self) -> Tensor:
        search = self._search
        count, width, capacity = _sizes(search.k)
        first = search.rows.random(width, search.next_seed())
        basis = KrylovBasis(search, self._multiply, first, capacity)
        steps, restarts, due = 0, 0, 2 * count
        while True:
            basis.extend()
            steps += 1
            if _STEPS_TO_LOCK <= steps <= 2 * _STEPS_TO_LOCK and basis.size < due:
                ritz = basis.ritz()
                if locked := _outliers(ritz, min(width, search.k - 1 - basis.locked)):
                    basis.lock(ritz, locked)
                    steps = 0
            if basis.size < due and not basis.full:
                continue
            ritz = basis.ritz()
            excess = self._excess(ritz, search.k - basis.locked, count - basis.locked)
            self.converged = excess <= 1
            if (
                self.converged
                or not excess < math.inf
                or (basis.full and restarts == _MOST_RESTARTS)
            ):
                return basis.vectors(ritz, count)
            if basis.full:
                basis.restart(ritz, (count + basis.size) // 2 - basis.locked)
                restarts += 1
            due = basis.size + width * max(1, int(math.log(excess) / _FASTEST_GAIN))

    def _excess(self, ritz: KrylovPairs, k: int, count: int) -> float:
        """The greatest of the residuals over their goals."""
        search, theta, residuals = self._search, ritz.values[:count], ritz.residuals[:count]
        if not theta[-1] > 0:
            return math.inf
        in_A, offsets = residuals / theta**2, 1 / theta
        gap, slack = _PROVEN_SHARE * (offsets[-1] - offsets[k - 1]), offsets[k:] - offsets[k - 1]
        conclusive = np.sqrt(np.maximum(slack, 0) * gap) / 4
        goals: Array = np.maximum(np.r_[np.zeros(k), conclusive], search.tolerance / 4 + TINY)
        self._error = float((residuals[:k] / np.maximum(theta[:k] - theta[-1], TINY)).max())
        largest = np.abs(offsets[:k] + self._origin).max()
        tiny = (
            search.default_tolerance
            and gap > search.rounding
            and largest < accuracy.TINY_SHARE * search.norm
        )
        enough = max(accuracy.TINY_VALUE_ERROR, search.result_epsilon / 4)
        return max(float((in_A / goals).max()), tiny * self._error / enough)


def _outliers(ritz: KrylovPairs, most: int) -> int:
    """How many leading values are far above the next one, and have converged."""
    values, residuals = ritz.values[: most + 1], ritz.residuals[: most + 1]
    settled = np.logical_and.accumulate(residuals <= _LOCKING_RESIDUAL * values[0])
    apart = np.flatnonzero((values[:-1] > _OUTLYING * values[1:]) & settled[:-1])
    return int(apart[0]) + 1 if len(apart) else 0
