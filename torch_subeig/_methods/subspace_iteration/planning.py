"""Choosing a filter pass: its window, its degree and its columns.

Gains are logarithmic, and a rate is the gain per step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from ..._core import accuracy
from ..._core.block import Block
from ..._core.polynomials import Polynomial
from ..._core.search import ATTAINABLE, Search
from ..._core.transforms import Inverted, Transform
from ..._kernels.costs import LANES
from ..._support.constants import EPSILON32, TINY, Array
from .missed_pairs import GuardEvidence

_MOST_DEGREE = 5000  # Tuned (hard).
_FIRST_GAIN = 1e4  # Tuned (suite): the first pass aims low, since its window is a guess.
_CROWDING = 0.6  # Tuned (suite): the guards' spacing, as a share of the last wanted values'.
_OVERSHOOT = 8  # Tuned (suite): on every needed gain. A factor of two is T_m's own.
# Tuned (suite): a column with a smaller error hides no value beyond its own residual.
_RESOLVED_ERROR = 0.3
# Tuned (suite): values show their true spacing if they spread over these multiples of their two
# errors, residual^2 / ||A|| and rounding.
_CLEAR_OF_RESIDUALS, _CLEAR_OF_ROUNDING = 1e4, 100
_LEAST_RATE_SHARE = 0.05  # Tuned (hard): how far such a spacing may lower the first rate.
# Derived: the error of a float32 Lanczos value, relative to ||A||, with a margin.
_LANCZOS_ERROR = 64 * EPSILON32
_GUESSED_EXCESS = 1.01  # Derived: a gap wider than the block's by more than rounding is a guess.
_LEAST_TELLING_GAIN = math.log(10)  # Tuned (suite): a pass that plans for less tells nothing.
# Tuned (suite): with more than the first share, a guessed gap can grow; with less than the second,
# it must shrink. The rate changes by the last two factors.
_AMPLE_SHARE, _POOR_SHARE, _RATE_RISE, _RATE_FALL = 0.8, 0.4, 1.5, 3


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
        spacing = _CROWDING * (distances[-1] - distances[middle]) / max(block.width - 1 - middle, 1)
        self._last_guess = float(distances[-1] + spacing * (width - block.width))
        edge = float(distances[block.last])
        unclear = _CLEAR_OF_RESIDUALS * block.worst**2 / max(search.norm, TINY)
        unclear += _CLEAR_OF_ROUNDING * search.rounding
        gap, usual_gap = self._last_guess - edge, self._transform.gap_for(self._rate, edge)
        if not self.passes and edge - distances[0] > unclear and 0 <= gap < usual_gap:
            self._rate *= max(math.sqrt(gap / usual_gap), _LEAST_RATE_SHARE)
            self._usual_rate = self._rate
        self._shortfall, self._from_start = None, 0 if self.passes else block.width

    def plan(self, block: Block) -> FilterPlan:
        search, transform = self._search, self._transform
        distances = search.distances(block)
        edge, last = float(distances[block.last]), min(float(distances[-1]), self._last_guess)
        cut = max(last, edge + transform.gap_for(self._rate, edge))
        polynomial = Polynomial.damping(transform, edge, cut)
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
        passes = math.ceil(steps / min(max(math.log(2 * gain) / slowest, 1), self._degree_limit))
        degree = min(math.ceil(steps / passes), self._degree_limit)
        if isinstance(transform, Inverted) and not self.passes:
            degree = 0  # the start's values mean little until its rough part is gone
        polynomial = self._limited(polynomial, degree, block, distances, errors, dtype)
        seconds = max(wanted_steps, guard_steps) * transform.seconds(block.width)
        seconds += passes * self.ritz_seconds(block)
        gain = max(polynomial.degree * slowest - math.log(2), 0.0)
        final = informed and polynomial.degree >= steps
        guessed = cut - edge > _GUESSED_EXCESS * (last - edge)
        locked = self._locked(block, dtype)
        return FilterPlan(polynomial, dtype, locked, shifts, gain, guessed, final, seconds)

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
        converging = math.log(4 * max(max(block.residuals.tolist()) / clean, 1)) / rate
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
        accurate = np.where(errors < _RESOLVED_ERROR, hidden, -math.inf)
        points = target.at(np.maximum(hidden, np.maximum.accumulate(accurate)), block.values)
        nearest = hidden[0] - _LANCZOS_ERROR * self._search.norm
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
        if old.worst > search.tolerance:
            # Guards of the wanted columns' own cluster may have lent them their errors.
            after = new.worst
            achieved = max(achieved, math.log(max(old.worst, TINY) / max(after, TINY)))
        if plan.gain < _LEAST_TELLING_GAIN or after <= ATTAINABLE * search.rounding:
            return
        if plan.guessed and achieved > _AMPLE_SHARE * plan.gain:
            self._rate = min(_RATE_RISE * self._rate, 4 * self._transform.first_rate)
        elif plan.guessed and achieved < _POOR_SHARE * plan.gain:
            self._rate = max(self._rate / _RATE_FALL, 1 / _MOST_DEGREE)
            self.crowded = self._rate < self._usual_rate / 4
