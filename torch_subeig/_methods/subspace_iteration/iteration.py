"""The passes of subspace iteration: filter the residuals, add them, Rayleigh-Ritz."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._core.accuracy import resolution
from ..._core.block import Block
from ..._core.method import Iterate, Method, Obstacle, Stop
from ..._core.polynomials import Polynomial, solve_by_filter
from ..._core.ritz import (
    rayleigh_ritz,
    reordered,
    with_random_guards,
)
from ..._core.search import Search
from ..._core.transforms import Inverted, Transform
from ..._support import small
from ..._support.constants import EPSILON32, TINY, Array
from .inversion import better_inverse
from .missed_pairs import GuardEvidence
from .planning import FilterPlan, FilterPlanner

# Derived: above the greatest gain of a pass, so no planned correction is so large.
_BLOWN_UP = 1e12
_MOST_WIDENING = 4  # it keeps the memory within O(nk)
_COLD_DEGREE = 64  # Tuned (suite): the most steps on a random block.
_WARM_RESIDUAL = 1e-3  # Tuned (hard): a start below this relative residual knows its values.
_TIE = 1e-3  # Tuned (trust): distances that differ by less than this share count as equal.
_LONG_RUN = 8  # Tuned (hard): after so many passes, the plans have proved too hopeful.
# Tuned (trust): Lanczos steps that repair unsafe bounds, from a random vector or a spoilt guard.
_RANDOM_REPAIR_STEPS, _GUARD_REPAIR_STEPS = 40, 12
# Tuned (trust): a guard that recedes by this share of the spectrum shows that the bounds are
# unsafe.
_MOST_RETREAT = 0.05


class SubspaceIteration(Method):
    """The transform may be exchanged for an inverse between passes; all else carries over."""

    def __init__(
        self, search: Search, transform: Transform, start: Block | None, reason: str
    ) -> None:
        super().__init__(search, reason)
        self._target, self._evidence = transform.target, GuardEvidence(search, start)
        self._planner = FilterPlanner(search, transform, self._evidence)
        self.name, self.transform = "chebyshev", transform
        self.spent = 0.0  # predicted seconds on this transform so far
        width, fixed = search.width, search.guard is not None and search.goal is not None
        self._most_width = width if fixed else min(_MOST_WIDENING * width, search.A.n)
        self._worst_allowed = math.inf  # for the last distance, unless the window was unsafe
        self.cut = math.inf  # the distance from which on the next pass will damp
        self._filtered = False  # that the block comes straight from a pass
        if start is None:
            self.block = self._cold_start(width)
        else:
            start = reordered(search, start)
            self.block = self._widened(start, width)
        given = start is not None and search.start is not None
        self.warm = given and (start or self.block).worst < _WARM_RESIDUAL * search.norm
        self._opening: Iterate | None = Iterate(start or self.block, search.family, False)

    @property
    def passes(self) -> int:
        """On this transform."""
        return self._planner.passes

    def _planned(self) -> FilterPlan | Stop:
        """The next pass, on an inverse if that is now the better transform."""
        search, block = self._search, self.block
        plan = self._planner.plan(block)
        self.cut = plan.polynomial.cut
        if not self.passes:
            seconds = max(plan.seconds, self.transform.least_seconds(block.width))
        else:  # while the window is a guess the plan is too low, and the time spent is added to it
            seconds = plan.seconds + (self.spent if plan.guessed or self.passes > _LONG_RUN else 0)
        costly = seconds > 2 * search.direct_seconds
        if better := better_inverse(search, self, search.direct_seconds if costly else seconds):
            (self.transform, self.reason), self.name, self.spent = better, "shift_invert", 0.0
            self._planner.use(self.transform)
            return self._planner.plan(block)
        return Stop(Obstacle.COSTLY, "diagonalising is predicted to be cheaper") if costly else plan

    def step(self, most: int) -> Iterate | Stop:
        if (opening := self._opening) is not None:
            self._opening = None
            return opening
        if self._filtered:
            self.block = self._repaired(self.block)
            if self.block.width == self._search.A.n:
                return Stop(Obstacle.COSTLY, "the block has grown to the whole space")
        if isinstance(plan := self._planned(), Stop):
            return plan
        search, block = self._search, self.block
        X, corrections = self._corrected(plan)
        while not sum(corrections.tolist()) < _BLOWN_UP and plan.polynomial.degree > 1:
            # Part of the spectrum lay outside its bounds: look harder, and take fewer steps.
            search.spectrum.explore(search.rows.random(1, search.next_seed()), _RANDOM_REPAIR_STEPS)
            self._planner.limit_degree(plan.polynomial.degree // 4)
            X, corrections = self._corrected(plan := self._planner.plan(block))
        polynomial = plan.polynomial
        self._evidence.record(polynomial)
        self.block = rayleigh_ritz(search, X)
        if self.passes and self._sides_compete(self.block):
            self.block = self._unmixed(block, self.block)
        self._filtered = True
        moved = math.hypot(*corrections[: block.last + 1 - plan.locked].tolist())
        self._planner.learn(block, self.block, plan, moved)
        before = max(polynomial.cut, float(search.distances(block)[-1]))
        self._worst_allowed = before + _MOST_RETREAT * search.spectrum.width + search.rounding
        return self._iterate(polynomial, moved)

    def _corrected(self, plan: FilterPlan) -> tuple[Tensor, Array]:
        """The filtered columns, and the sizes of their corrections."""
        rows, block, active = self._search.rows, self.block, slice(plan.locked, None)
        shifts = plan.shifts[active]
        sizes = np.maximum(np.hypot(block.residuals[active], block.values[active] - shifts), TINY)
        R = rows.residuals(block.X[:, active], block.W[:, active], shifts, 1 / sizes, plan.dtype)
        Z = plan.polynomial.solve(R, shifts, block.X)
        del R
        self.spent += plan.polynomial.degree * self.transform.seconds(len(shifts))
        self.spent += self._planner.ritz_seconds(block)
        X, corrections = rows.corrected(block.X, Z, sizes, plan.locked)
        return X, corrections()

    def _sides_compete(self, block: Block) -> bool:
        """Whether the filter gains alike at the last wanted value and at its mirror image."""
        spectrum, center = self._search.spectrum, self._target.sigma
        reach = (1 - _TIE) * abs(float(self._search.distances(block)[block.last]))
        room = min(center - spectrum.lower, spectrum.upper - center)
        return not self._target.one_sided and reach <= room

    def _unmixed(self, old: Block, new: Block) -> Block:
        """A two-sided filter cannot part two values that are equally far on either side, so the
        residual of their mixture stays. Rayleigh-Ritz beside the residuals parts them, and then
        the nearer one is kept. Filtering one side out instead could lose a wanted pair."""
        search, rows = self._search, self._search.rows
        if (stuck := self._tied_residual(new)) <= max(
            self._tied_residual(old) / 4, search.rounding
        ):
            return new
        R = rows.project_out(new.X, rows.residuals(new.X, new.W, new.values))
        squares, V = map(rows.agreed, small.eigh(rows.gram(R, R, symmetric=True)))
        large = np.flatnonzero(squares > max(stuck**2 / 4, EPSILON32 * squares[-1]))
        large = large[::-1][: rows.n - new.width]
        if not len(large):
            return new
        X = torch.cat([new.X, rows.rotate(R, V[:, large] / np.sqrt(squares[large]))], dim=1)
        parted = reordered(search, rayleigh_ritz(search, X), new.width)
        ours, theirs = (search.distances(each)[each.last] for each in (parted, new))
        if ours >= theirs - search.rounding:
            parted = min(parted, self._without_mirror_images(new), key=self._tied_residual)
        return parted if self._tied_residual(parted) < stuck / 2 else new

    def _without_mirror_images(self, block: Block) -> Block:
        """Each column times A minus the value opposite its own. In an exact tie either side will
        do, and Rayleigh-Ritz would mix the residuals' rounding into the repeated values."""
        search, rows = self._search, self._search.rows
        offsets = block.values - self._target.sigma
        apart = offsets + np.copysign(np.abs(search.distances(block)) + TINY, offsets)
        R = rows.residuals(block.X, block.W, block.values)
        return rayleigh_ritz(search, rows.corrected(block.X, R, 1 / apart)[0])

    def _tied_residual(self, block: Block) -> float:
        """The greatest residual of the wanted columns, and of guards that are as far as they."""
        distances = self._search.distances(block)
        edge = distances[block.last]
        return float(block.residuals[distances <= edge + _TIE * abs(edge)].max(initial=block.worst))

    def _iterate(self, polynomial: Polynomial, moved: float) -> Iterate:
        search, block = self._search, self.block
        distances = search.distances(block)
        # If one cluster fills the block, the gap beyond it is unknown, and is guessed low.
        gaps = np.maximum(distances[-1] - distances, TINY)
        window = abs(polynomial.cut - distances[block.last])
        unknown = min(window, search.spectrum.width / search.A.n) + TINY
        gaps = np.where(gaps > 4 * resolution(search, block), gaps, unknown)
        verified = self._planner.has_evidence and bool(distances[-1] <= self._worst_allowed)
        solver = partial(solve_by_filter, search, polynomial, block, gaps)
        family, error = self.transform.family, self._planner.error
        return Iterate(block, family, verified, moved, gaps, error, solver=solver)

    def _widened(self, block: Block, width: int) -> Block:
        if width <= block.width:
            return block
        self._planner.expect_guards(block, width)
        return with_random_guards(self._search, block, width)

    def _cold_start(self, width: int) -> Block:
        """Random vectors, filtered once on what Lanczos has seen."""
        search, target = self._search, self._target
        rows, spectrum = search.rows, search.spectrum
        X = rows.random(width, search.next_seed())
        cut = None if target.kind == "nearest" else spectrum.distance_beyond(target, 2 * width)
        if cut is None:
            return rayleigh_ritz(search, X)
        nearest = target.span(spectrum.lower, spectrum.upper)[0]
        polynomial, dtype = Polynomial.damping(self.transform, nearest, cut), self.transform.dtype
        ends = np.array([spectrum.lower, spectrum.upper])
        polynomial = polynomial.limited(_COLD_DEGREE, ends, np.ones(2), dtype)
        shifts = np.full(width, self.transform.points(cut)[0])
        Z = polynomial.solve(rows.residuals(X, search.A.matmul(X), shifts, None, dtype), shifts, X)
        filtered, corrections = rows.corrected(X, Z, np.ones(width))
        if not corrections().max() < _BLOWN_UP * math.sqrt(rows.n):
            return rayleigh_ritz(search, X)
        del X, Z
        self._evidence.record(polynomial)
        return rayleigh_ritz(search, filtered)

    def _repaired(self, block: Block) -> Block:
        """The block that the last pass left, with new guards if its own are spoilt or too few."""
        search, width = self._search, block.width
        distances = search.distances(block)
        # A filter only brings values nearer, unless the far end lies outside its window.
        if distances[-1] > self._worst_allowed and not isinstance(self.transform, Inverted):
            search.spectrum.explore(block.X[:, -1:], _GUARD_REPAIR_STEPS)
            sound = max(block.last + 1, int((distances <= self._worst_allowed).sum()))
            block = reordered(search, block, keep=sound)
        elif (keep := self._evidence.without_leftovers(block)) < width:
            block = reordered(search, block, keep)
        if self._planner.crowded or block.last >= search.k + (width - search.k) // 2:
            width = max(width, min(2 * width, self._most_width))
        return self._widened(block, width)
