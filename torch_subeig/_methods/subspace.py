"""Chebyshev-filtered subspace iteration (Rutishauser 1970), on residuals and with guard columns.

A pass applies a polynomial of A, or of its shifted inverse, and ends with Rayleigh-Ritz.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels.costs import LANES
from .._operators.chebyshev import degree_for
from .._support import small
from .._support.constants import EPSILON32, TINY, Array
from . import accuracy
from .accuracy import BAD_LUCK, resolution
from .filter import Inverted, Polynomial, Transform, solve_by_filter
from .inverse import better_inverse, suits_lanczos
from .method import Iterate, Method, Obstacle, Stop
from .ritz import rayleigh_ritz, reordered, with_random_guards
from .search import ATTAINABLE, Block, Search

_BLOWN_UP = 1e12  # a correction above the greatest gain of a pass, which no plan intends
_MOST_WIDENING = 4  # of the block, which keeps the memory within O(nk)
_TIE = 1e-3  # distances that differ by less than this share count as equal


class SubspaceIteration(Method):
    """The transform may be exchanged for an inverse between passes; all else carries over."""

    def __init__(
        self, search: Search, transform: Transform, start: Block | None, reason: str
    ) -> None:
        super().__init__(search, reason)
        self._target, self._evidence = transform.target, GuardEvidence(search, start)
        self._planner = FilterPlanner(search, transform, self._evidence)
        self.name = "shift_invert" if isinstance(transform, Inverted) else "chebyshev"
        self.transform = transform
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
        # A start with a small residual knows its values.
        self.warm = given and (start or self.block).worst < 1e-3 * search.norm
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
        else:  # the plan is too hopeful while the window is a guess, or after many passes
            seconds = plan.seconds + (self.spent if plan.guessed or self.passes > 8 else 0)
        costly = seconds > 2 * search.direct_seconds
        if better := better_inverse(search, self, search.direct_seconds if costly else seconds):
            if suits_lanczos(search) and not isinstance(self.transform, Inverted):
                return Stop(Obstacle.FACTORED, better[1], block, better[0])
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
            if self._search.goal is None and self.block.last + 1 == self.block.width:
                return Stop(Obstacle.DISPLACED, "pairs nearer the end leave the start no guard")
        if isinstance(plan := self._planned(), Stop):
            return plan
        search, block = self._search, self.block
        X, corrections = self._corrected(plan)
        while not sum(corrections.tolist()) < _BLOWN_UP and plan.polynomial.degree > 1:
            # Part of the spectrum lay outside its bounds: look harder, and take fewer steps.
            search.spectrum.explore(search.rows.random(1, search.next_seed()), 40)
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
        # A guard that recedes by 5% of the spectrum shows that its bounds are unsafe.
        self._worst_allowed = before + 0.05 * search.spectrum.width + search.rounding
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
        directions = rows.rotate(R, V[:, large] / np.sqrt(squares[large]))
        joined = rayleigh_ritz(search, torch.cat([new.X, directions], dim=1))
        parted = reordered(search, joined, new.width)
        ours, theirs = (search.distances(each)[each.last] for each in (parted, new))
        if ours >= theirs - search.rounding:
            parted = min(parted, self._without_mirror_images(new), key=self._tied_residual)
        if not self._tied_residual(parted) < stuck / 2:
            return new
        # All that the guards held of a missed pair on the other side may lie in their residuals. So
        # the strongest directions of those become further guards. But where one tie fills the
        # block, they would only mix its two sides again.
        room = min(_MOST_WIDENING * search.width, rows.n) - new.width
        if (count := min(len(large), 4, room)) <= 0 or self._tied(parted)[-1]:
            return parted
        search.renewals += 1  # they have seen no filter, so the evidence begins again
        return rayleigh_ritz(search, torch.cat([parted.X, directions[:, :count]], dim=1))

    def _without_mirror_images(self, block: Block) -> Block:
        """Each column times A minus the value opposite its own. In an exact tie either side will
        do, and Rayleigh-Ritz would mix the residuals' rounding into the repeated values."""
        search, rows = self._search, self._search.rows
        offsets = block.values - self._target.sigma
        apart = offsets + np.copysign(np.abs(search.distances(block)) + TINY, offsets)
        R = rows.residuals(block.X, block.W, block.values)
        return rayleigh_ritz(search, rows.corrected(block.X, R, 1 / apart)[0])

    def _tied(self, block: Block) -> Array:
        """Which columns are wanted, or are guards that are as far as those."""
        distances = self._search.distances(block)
        edge = distances[block.last]
        return np.asarray(distances <= edge + _TIE * abs(edge))

    def _tied_residual(self, block: Block) -> float:
        return float(block.residuals[self._tied(block)].max(initial=block.worst))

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
        polynomial, dtype = Polynomial.damping(self.transform, cut, nearest), self.transform.dtype
        ends = np.array([spectrum.lower, spectrum.upper])
        polynomial = polynomial.limited(64, ends, np.ones(2), dtype)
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
            search.spectrum.explore(block.X[:, -1:], 12)
            sound = max(block.last + 1, int((distances <= self._worst_allowed).sum()))
            block = reordered(search, block, keep=sound)
        elif (keep := self._evidence.without_leftovers(block)) < width:
            block = reordered(search, block, keep)
        if self._planner.crowded or block.last >= search.k + (width - search.k) // 2:
            width = max(width, min(2 * width, self._most_width))
        return self._widened(block, width)


# Choosing a filter pass: its window, its degree and its columns.
#
# Gains are logarithmic, and a rate is the gain per step.

_MOST_DEGREE = 5000  # of a pass
_LEAST_RATE_SHARE = 0.05  # to which a start's narrow spacing may lower the first rate
_FIRST_GAIN = 1e4  # the first pass aims low, since its window is a guess
# A pass aims so far below its goal. T_m is exp(m rate) / 2, which accounts for a factor of two.
_OVERSHOOT = 8
_LEAST_TELLING_GAIN = math.log(10)  # a pass that plans for less tells nothing of the rate


class FilterPlan(NamedTuple):
    """One pass."""

    polynomial: Polynomial
    dtype: torch.dtype
    locked: int  # so many leading columns are not filtered
    shifts: Array  # where each column's polynomial is normalised to one
    gain: float  # in the slowest wanted column
    guessed: bool  # that the gap is taken wider than the block's values suggest
    final: bool  # that these columns should need no further pass
    seconds: float  # predicted, for this pass and all later ones


class FilterPlanner:
    """What the passes so far suggest of the spectrum, and the next pass that follows from it."""

    def __init__(self, search: Search, transform: Transform, evidence: GuardEvidence) -> None:
        self._search, self._evidence = search, evidence
        self.crowded = False  # that a cluster seems to overflow the block
        self._degree_limit = _MOST_DEGREE
        self._shortfall: float | None = None  # of the evidence, for the present block
        self._last_guess = math.inf  # of the block's last distance, while its guards are random
        self._from_start = 0  # columns that came with the start
        self.use(transform)

    def use(self, transform: Transform) -> None:
        self._transform, self._target = transform, transform.target
        self.passes = 0
        self._overshoot: float = _OVERSHOOT
        self._after_copies = 0.0
        self.error = math.inf  # of the wanted vectors, as their last correction suggests
        self._rate = self._usual_rate = transform.first_rate

    def limit_degree(self, degree: int) -> None:
        """The limit doubles again with each pass."""
        self._degree_limit = max(1, degree)

    @property
    def has_evidence(self) -> bool:
        """Whether the guards have been filtered enough to show a missed pair."""
        return self._shortfall is not None and self._shortfall <= 0

    def expect_guards(self, block: Block, width: int) -> None:
        """Guess the values of random guards up to this width, by the spacing of those at hand.

        Where that is narrow, the first forecast must say so, or factoring would be put off.
        """
        search, distances = self._search, self._search.distances(block)
        middle = block.width // 3  # spectra grow denser inward, so the outermost values mislead
        # The guards are taken to lie closer together than the last wanted values.
        spacing = 0.6 * (distances[-1] - distances[middle]) / max(block.width - 1 - middle, 1)
        self._last_guess = float(distances[-1] + spacing * (width - block.width))
        edge = float(distances[block.last])
        # Values show their true spacing only if they spread far beyond their two errors.
        unclear = 1e4 * block.worst**2 / max(search.norm, TINY)
        unclear += 100 * search.rounding
        gap, usual_gap = self._last_guess - edge, self._transform.gap_for(self._rate, edge)
        if not self.passes and edge - distances[0] > unclear and 0 <= gap < usual_gap:
            self._rate *= max(math.sqrt(gap / usual_gap), _LEAST_RATE_SHARE)
            self._usual_rate = self._rate
        self._shortfall, self._from_start = None, 0 if self.passes else block.width

    def plan(self, block: Block) -> FilterPlan:
        search, transform = self._search, self._transform
        distances = search.distances(block)
        edge, last = float(distances[block.last]), min(float(distances[-1]), self._last_guess)
        gap = max(transform.gap_for(self._rate, edge), self._gap_after_copies(block, distances))
        cut = max(last, edge + gap)
        polynomial = Polynomial.damping(transform, cut, edge)
        shifts = self._target.at(np.minimum(distances, cut), block.values)
        rates = np.maximum(polynomial.rates(shifts[block.wanted]), TINY)
        slowest = min(rates.tolist())
        dtype = transform.dtype_for(slowest)
        gaps = np.maximum(cut - distances, TINY)
        errors = accuracy.subspace_errors(search, block, gaps)

        wanted_steps = self._steps_to_converge(block, gaps, rates)
        guard_steps = self._steps_to_verify(block, polynomial, edge, last, slowest)
        steps = max(wanted_steps, guard_steps, 1.0)
        guards, given_guards = block.width - search.k, self._from_start - search.k
        informed = self.passes > 0 or 4 * given_guards > 3 * guards
        gain = min(transform.most_gain(dtype, slowest), math.inf if informed else _FIRST_GAIN)
        degree = degree_for(steps, min(max(math.log(2 * gain) / slowest, 1), self._degree_limit))
        passes = math.ceil(steps / degree)
        if isinstance(transform, Inverted) and not self.passes:
            degree = 0  # the start's values mean little until its rough part is gone
        polynomial = self._limited(polynomial, degree, block, distances, errors, dtype)
        seconds = max(wanted_steps, guard_steps) * transform.seconds(block.width)
        seconds += passes * self.ritz_seconds(block)
        gain = max(polynomial.degree * slowest - math.log(2), 0.0)
        final = informed and polynomial.degree >= steps
        # A gap that is wider than the block's by more than rounding is a guess.
        guessed = cut - edge > 1.01 * (last - edge)
        locked = self._locked(block, dtype)
        return FilterPlan(polynomial, dtype, locked, shifts, gain, guessed, final, seconds)

    def _gap_after_copies(self, block: Block, distances: Array) -> float:
        """If all guards are rough copies of the last wanted value, their values show no gap. But an
        error at the distance g raises a copy's value by its squared residual over g."""
        if type(self._transform) is not Transform or not self._target.one_sided:
            return 0.0
        rises = distances[block.last + 1 :] - distances[block.last]
        random = distances[-1] > self._last_guess  # such guards are no copies
        if not random and (shown := rises > self._search.rounding).any():
            gap = float((block.residuals[block.last + 1 :][shown] ** 2 / rises[shown]).min())
            # That is a mean over the error, which may begin nearer.
            self._after_copies = min(gap, self._search.spectrum.width) / 4 * (gap > 16 * rises[-1])
        return self._after_copies

    def _steps_to_converge(self, block: Block, gaps: Array, rates: Array) -> float:
        """Until every wanted column is done: T_m(t) is about exp(m rate) / 2."""
        search, residuals = self._search, block.residuals[block.wanted]
        excess = residuals / np.maximum(accuracy.tolerances(search, block, gaps), TINY)
        if accuracy.has_tiny_values(search, block):
            errors = np.minimum(residuals / gaps[block.wanted], self.error)
            goal = max(accuracy.TINY_VALUE_ERROR, search.result_epsilon) / 4
            excess = np.maximum(excess, errors / goal)
        pairs = zip(excess.tolist(), rates.tolist(), strict=True)
        return max((math.log(self._overshoot * e) / r for e, r in pairs if e > 1), default=0.0)

    def _steps_to_verify(
        self, block: Block, polynomial: Polynomial, edge: float, last: float, rate: float
    ) -> float:
        """Until the guards have gained enough to show a missed pair, or have converged."""
        if self._shortfall is None:
            self._shortfall = self._evidence.shortfall(self._transform, block)
        if self._shortfall <= 0:
            return 0.0
        points = self._transform.points
        near = min(map(polynomial.rate, points(edge - accuracy.resolution(self._search, block))))
        advantage = max(near - max(map(polynomial.rate, points(last))), TINY)
        clean = max(self._evidence.clean_residual(block), TINY)
        excess = max(max(block.residuals.tolist()) / clean, 1)
        converging = math.log(self._overshoot / 2 * excess) / rate
        return min((self._shortfall + math.log(_OVERSHOOT)) / advantage, converging)

    def _locked(self, block: Block, dtype: torch.dtype) -> int:
        """How many leading columns are done and stay as they are. The others fill whole vectors."""
        search, lanes = self._search, LANES * 4 // dtype.itemsize
        enough = -1.0 if accuracy.has_tiny_values(search, block) else search.tolerance / 2
        done = np.logical_and.accumulate(block.residuals[: block.last] <= enough)
        count = block.width - int(done.sum())
        count = lanes // 2 if count <= lanes // 2 else lanes * math.ceil(count / lanes)
        return max(0, block.width - count)

    def ritz_seconds(self, block: Block) -> float:
        A = self._search.A
        return A.costs.rayleigh_ritz(A.n, block.width, A.product_seconds(block.width))

    def _limited(
        self,
        polynomial: Polynomial,
        degree: int,
        block: Block,
        distances: Array,
        errors: Array,
        dtype: torch.dtype,
    ) -> Polynomial:
        """The polynomial of at most this degree under which the block keeps its rank."""
        target, spectrum = self._target, self._search.spectrum
        if isinstance(self._transform, Inverted):
            return polynomial.limited(degree, target.at(distances, block.values), errors, dtype)
        # A column may hide an eigenvalue nearer by its residual, though hardly one beyond the
        # accurate columns. And the block may have missed one that Lanczos saw.
        outermost = target.span(spectrum.lower, spectrum.upper)[0]
        hidden = np.maximum(distances - block.residuals, outermost)
        # A column with a small error hides no value beyond its own residual.
        accurate = np.where(errors < 0.3, hidden, -math.inf)
        points = target.at(np.maximum(hidden, np.maximum.accumulate(accurate)), block.values)
        # The Lanczos run was in float32.
        nearest = hidden[0] - 64 * EPSILON32 * self._search.norm
        if seen := [
            v for v in (spectrum.lowest, spectrum.highest) if target.distance_of(v) < nearest
        ]:
            points, errors = np.append(points, seen), np.append(errors, np.ones(len(seen)))
        random_guards = self._from_start and not self.passes
        dilution = max(math.sqrt(self._search.A.n) / 3, 1) if random_guards else 1
        return polynomial.limited(degree, points, errors, dtype, dilution)

    def learn(self, old: Block, new: Block, plan: FilterPlan, moved: float) -> None:
        """Take in a pass, whose correction of the wanted columns had the size `moved`."""
        self.passes += 1
        self._degree_limit = min(_MOST_DEGREE, 2 * self._degree_limit)
        self.error = 3 * moved * math.exp(-plan.gain)
        # A last pass that is too short to tell the true rate may fall short for ever.
        if plan.final and plan.gain < 2 * _LEAST_TELLING_GAIN:
            self._overshoot = min(self._overshoot * _OVERSHOOT, _FIRST_GAIN)
        self._adapt(old, new, plan)
        self._shortfall = self._evidence.shortfall(self._transform, new)
        # Guards that the window has not reached yet are still random, and their values say nothing.
        distances, cut = self._search.distances(new), plan.polynomial.cut
        edge, reached = float(distances[new.last]), int((distances < cut).sum())
        stretch = min((new.width - new.last) / max(reached - new.last, 1), 4)
        partly = new.width > reached > new.last and not isinstance(self._transform, Inverted)
        self._last_guess = edge + (cut - edge) * stretch if partly else math.inf

    def _adapt(self, old: Block, new: Block, plan: FilterPlan) -> None:
        """Judge the pass's assumptions by what it achieved."""
        search = self._search
        self.crowded = False
        before, after = (max(block.residuals.tolist()) for block in (old, new))
        achieved = math.log(max(before, TINY) / max(after, TINY))
        # Residuals below this floor show no gain. Guards must go on until they are clean.
        floor = min(ATTAINABLE * search.rounding, self._evidence.clean_residual(new))
        if old.worst > search.tolerance:
            # Guards of the wanted columns' own cluster may have lent them their errors.
            after, floor = new.worst, ATTAINABLE * search.rounding
            achieved = max(achieved, math.log(max(old.worst, TINY) / max(after, TINY)))
        if plan.gain < _LEAST_TELLING_GAIN or after <= floor:
            return
        # A guessed gap grows if the pass gained most of what it planned, and shrinks if it gained
        # little.
        if self._after_copies and achieved < 0.4 * plan.gain:
            self._after_copies = 0.0
        elif plan.guessed and achieved > 0.8 * plan.gain:
            self._rate = min(1.5 * self._rate, 4 * self._transform.first_rate)
        elif plan.guessed and achieved < 0.4 * plan.gain:
            self._rate = max(self._rate / 3, 1 / _MOST_DEGREE)
            self.crowded = self._rate < self._usual_rate / 4


# Whether the block can be missing a wanted pair. A zero residual does not say that it is not.
#
# A random guard holds about n^-1/2 of any eigenvector. Once the filters have favoured the edge of
# the wanted set over the block's last value by much more than n^1/2, an eigenvector beyond that
# edge has come to dominate the guards, and Rayleigh-Ritz has put it in its place.


class GuardEvidence:
    """The filters that the guards have been through since they were random."""

    def __init__(self, search: Search, start: Block | None) -> None:
        self._search = search
        self._dropped, self._last_of_start, self._least = False, -math.inf, np.zeros(0)
        if start is not None:
            self._begin_from(start, start.width, search.width)
        self._applied: list[Polynomial] = []
        self._renewals = search.renewals

    def _begin_from(self, block: Block, count: int, width: int) -> None:
        """So many of its columns are followed by random ones, up to this width."""
        distances = self._search.distances(block)
        order = distances.argsort()[:count]
        self._last_of_start, self._random = float(distances[order[-1]]), max(width - count, 1)
        # The values that those columns approximate are no nearer than this.
        self._least = (distances - block.residuals - 4 * self._search.rounding)[order]

    def _is_spent(self, block: Block) -> bool:
        """Whether each random guard has become a wanted pair that the start had missed. None is
        then left to show a further one."""
        least = self._least[: block.last + 1]
        nearer = np.sort(self._search.distances(block)[: block.last + 1]).searchsorted(least)
        return len(least) > 0 and bool((nearer - np.arange(len(least))).max() >= self._random)

    def _current(self) -> list[Polynomial]:
        """The block's last value speaks only for the filters that all its columns have seen."""
        if self._renewals != self._search.renewals:
            self._applied, self._renewals = [], self._search.renewals
        return self._applied

    def record(self, polynomial: Polynomial) -> None:
        """Count a filter that has just been applied to the guards."""
        self._current().append(polynomial)

    def without_leftovers(self, block: Block) -> int:
        """How many columns to keep. Accurate ones of the start may trail the random guards for
        ever, and would hold the window back. They are dropped, once."""
        distances, residuals, keep = self._search.distances(block), block.residuals, block.width
        if self._is_spent(block):  # half of the guards make room for random ones
            self._begin_from(block, keep := (block.width + block.last + 1) // 2, block.width)
            return keep
        if self._dropped or distances[-1] > self._last_of_start + self._search.rounding:
            return keep
        # The last guards should be the least accurate ones, and these are far from it.
        while keep > block.last + 2 and residuals[keep - 1] < 1e-2 * residuals[block.last :].max():
            keep -= 1
        self._dropped = keep < block.width
        return keep

    def shortfall(self, transform: Transform, block: Block) -> float:
        """The logarithm of the gain still needed; not positive once there is enough."""
        search, last = self._search, block.last
        if block.width == search.A.n:
            return 0.0
        if last + 1 == block.width or self._is_spent(block):
            return math.log(BAD_LUCK * search.rows.dimension)
        distances = transform.target.distance(block.values, block.residuals).tolist()
        resolution = accuracy.resolution(search, block)
        edge = distances[last] - resolution
        if search.goal is not None and edge < transform.least_distance:
            return 0.0  # nothing can lie beyond
        if max(block.residuals[last + 1 :].tolist()) <= self.clean_residual(block):
            return 0.0
        if not transform.target.one_sided and self._straddles(transform, block, distances, edge):
            return math.log(BAD_LUCK * search.rows.dimension)
        # What is left of the damped part must not hide a value's rise past the edge.
        margin = max(distances[last + 1] - edge, resolution, TINY)
        hiding = max(transform.reach(distances[last], distances[-1]) / margin, 1.0)
        needed = math.log(BAD_LUCK * math.sqrt(search.rows.dimension * hiding))
        near = min(map(self._log_gain, transform.points(edge)))
        shortfall = needed - near + max(map(self._log_gain, transform.points(distances[-1])))
        if distances[-1] > self._last_of_start + resolution:
            return shortfall
        # The last column may be the start's, and may have stayed behind the random ones. So each
        # guard must show that it holds too little of a missed vector, for what the filters did.
        for distance, residual in zip(
            distances[last + 1 :], block.residuals[last + 1 :], strict=True
        ):
            if residual > 3 * search.rounding:
                share = min(residual / max(distance - edge, TINY), 1)
                gain = near - max(map(self._log_gain, transform.points(distance)))
                shortfall = max(
                    shortfall, math.log(BAD_LUCK * math.sqrt(search.rows.dimension) * share) - gain
                )
        return shortfall

    @staticmethod
    def _straddles(transform: Transform, block: Block, distances: list[float], edge: float) -> bool:
        """Whether a guard's value is among the wanted ones, and only its residual keeps it out.

        The last guards may do that for ever, as mixtures of two pairs that are equally far.
        """
        bound = distances[-1] - (distances[-1] - edge) / 4
        guards = zip(
            block.values.tolist()[block.last + 1 :], distances[block.last + 1 :], strict=True
        )
        return any(transform.target.distance_of(v) < edge and d < bound for v, d in guards)

    def _log_gain(self, value: float) -> float:
        return sum(polynomial.log_gain(value) for polynomial in self._current())

    def clean_residual(self, block: Block) -> float:
        """Guards that all reach this residual hold no trace of a missed pair.

        That is the only evidence there can be when one repeated value fills the whole block.
        """
        search = self._search
        share = accuracy.resolution(search, block) / (BAD_LUCK * math.sqrt(search.rows.dimension))
        return max(share, 3 * search.rounding)
