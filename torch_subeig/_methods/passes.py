"""Choosing a filter pass: its window, its degree and its columns.

A filter step is bound by memory traffic, so each pass takes only the columns that need it: the
guards until they have shown that no pair is missing, and then the wanted columns.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from .._constants import EPSILON32, TINY, Array
from .block import Block
from .evidence import Evidence
from .filters import Inverted, Polynomial, Transform
from .search import POLISHED, Search

_LINE = 16  # float32 columns in a cache line and in an AVX-512 vector
_MOST_DEGREE = 5000
# The first pass aims lower than later ones, since its window is a guess.
_FIRST_GAIN = 1e4
_CROWDING = 0.6  # the guards' spacing, guessed as a share of the last wanted values'
_OVERSHOOT = 8  # on every needed gain: a factor of two is T_m's own, and the rest is slack
# Columns this accurate can wait for the guards, since they can be projected out of them.
_WAITING_ERROR = 1e-3
# Guards this accurate can stand still, and still clear their directions out of the other columns.
_RESOLVED_ERROR = 0.3
_GUARD_LEAD = 3  # the gain that guards, filtered alone, get beyond what the evidence needs


def block_width(k: int, given: int, n: int, guard: int | None) -> int:
    """How many columns to iterate on, when k are wanted and the start has `given`."""
    if guard is not None:
        return min(n, max(given, k) + max(guard, 1))
    width = _LINE * math.ceil(max(k + max(k // 2, 6), given + 2) / _LINE)
    return n if 2 * width > n else width


class Plan(NamedTuple):
    polynomial: Polynomial
    dtype: torch.dtype
    active: slice  # the columns that are filtered
    shifts: Array  # where each column's polynomial is normalised to one
    gain: float  # logarithmic, in the slowest wanted column
    guessed: bool  # that the window is wider than the block's values suggest
    final: bool  # that these columns should need no further pass
    seconds: float  # predicted, for this pass and all later ones


class Planner:
    """What the passes so far suggest of the spectrum, and the next pass that follows from it."""

    def __init__(self, search: Search, transform: Transform, evidence: Evidence) -> None:
        self.search, self._evidence = search, evidence
        self.degree_limit = _MOST_DEGREE
        self.shortfall: float | None = None  # of the evidence, for the present block
        self.crowded = False  # that a cluster seems to overflow the block
        self._hint = math.inf  # a guess of the block's last distance while its guards are random
        self._kept = 0  # columns that came with the start
        self._guards_lag = False  # that the wanted columns, filtered alone, fell short of the plan
        self.use(transform)

    def use(self, transform: Transform) -> None:
        self.transform, self.target = transform, transform.target
        self.passes = 0
        self.error = math.inf  # of the wanted vectors, as their last correction suggests
        self._rate = self._usual_rate = transform.first_rate

    def expect_guards(self, block: Block, width: int) -> None:
        """Guess the values of random guards up to this width, by the spacing of those at hand."""
        distances = self._distances(block)
        middle = block.width // 3  # spectra grow denser inward, so the outermost values mislead
        spacing = _CROWDING * (distances[-1] - distances[middle]) / max(block.width - 1 - middle, 1)
        self._hint = float(distances[-1] + spacing * (width - block.width))
        # Values that differ by far more than their errors show the true spacing, however fine.
        search, edge = self.search, float(distances[block.last])
        blur = 1e4 * block.worst**2 / max(search.norm, TINY) + 100 * search.rounding
        floor = self.transform.gap_for(self._rate, edge)
        if not self.passes and edge - distances[0] > blur and 0 <= self._hint - edge < floor:
            self._rate *= max(math.sqrt((self._hint - edge) / floor), 0.05)
            self._usual_rate = self._rate
        self.shortfall, self._kept = None, 0 if self.passes else block.width

    def _distances(self, block: Block) -> Array:
        return self.target.distance(block.values, block.residuals)

    def plan(self, block: Block) -> Plan:
        search, transform, wanted = self.search, self.transform, block.wanted
        distances = self._distances(block)
        edge, last = float(distances[block.last]), min(float(distances[-1]), self._hint)
        cut = max(last, edge + transform.gap_for(self._rate, edge))
        polynomial = Polynomial.damping(transform, edge, cut)
        shifts = self.target.at(np.minimum(distances, cut), block.values)
        rates = np.maximum(polynomial.rates(shifts[wanted]), TINY)
        slowest = min(rates.tolist())
        dtype = transform.dtype_for(slowest)
        clearance = np.maximum(cut - distances, TINY)
        errors = search.vector_errors(block, clearance)

        # Steps until every wanted column is done: T_m(t) is about exp(m rate) / 2.
        residuals = block.residuals[wanted]
        excess = residuals / np.maximum(search.tolerances(block, clearance), TINY)
        if search.polishes(block):
            rest = np.minimum(residuals / clearance[wanted], self.error)
            excess = np.maximum(excess, rest / max(POLISHED / 4, search.result_epsilon / 4))
        pairs = zip(excess.tolist(), rates.tolist(), strict=True)
        wanted_steps = max((math.log(_OVERSHOOT * e) / r for e, r in pairs if e > 1), default=0.0)
        guard_steps = self._steps_to_verify(block, polynomial, edge, last, slowest)
        steps = max(wanted_steps, guard_steps, 1.0)
        active = self._active(block, dtype, errors, wanted_steps, guard_steps)
        if active.start > block.last:  # better guards leave less for the wanted columns to do
            steps = guard_steps + min(wanted_steps, math.log(_GUARD_LEAD) / slowest)

        informed = self.passes > 0 or 4 * (self._kept - search.k) > 3 * (block.width - search.k)
        gain = min(transform.most_gain(dtype, slowest), math.inf if informed else _FIRST_GAIN)
        passes = math.ceil(steps / min(max(math.log(2 * gain) / slowest, 1), self.degree_limit))
        # A few steps too many cost less than the pass that a few too few would need.
        spare = 0.15 * self.ritz_seconds(block) / transform.seconds(active.stop - active.start)
        degree = math.ceil(steps / passes + min(spare, math.log(30) / slowest))
        degree = min(degree, self.degree_limit)
        if isinstance(transform, Inverted) and not self.passes:
            degree = 0  # the start's values mean little until its rough part is gone
        polynomial = self._limited(polynomial, degree, block, distances, errors, dtype)
        seconds = max(wanted_steps, guard_steps) * transform.seconds(block.width)
        seconds += passes * self.ritz_seconds(block)
        gain = max(polynomial.degree * slowest - math.log(2), 0.0)
        final = informed and polynomial.degree >= steps
        guessed = cut - edge > 1.01 * (last - edge)
        return Plan(polynomial, dtype, active, shifts, gain, guessed, final, seconds)

    def _steps_to_verify(
        self, block: Block, polynomial: Polynomial, edge: float, last: float, rate: float
    ) -> float:
        if self.shortfall is None:
            self.shortfall = self._evidence.shortfall(self.transform, block)
        if self.shortfall <= 0:
            return 0.0
        points = self.transform.points
        near = min(map(polynomial.rate, points(edge - self.search.resolution(block))))
        advantage = max(near - max(map(polynomial.rate, points(last))), TINY)
        settled = max(self._evidence.settled_residual(block), TINY)
        settling = math.log(4 * max(max(block.residuals.tolist()) / settled, 1)) / rate
        return min((self.shortfall + math.log(_OVERSHOOT)) / advantage, settling)

    def _active(
        self,
        block: Block,
        dtype: torch.dtype,
        errors: Array,
        wanted_steps: float,
        guard_steps: float,
    ) -> slice:
        """The columns to filter, in whole vectors. Leading ones that are done are locked."""
        width, boundary, lanes = block.width, block.last + 1, _LINE * 4 // dtype.itemsize
        done = self.search.tolerance / 2 if not self.search.polishes(block) else -1.0
        first = next((j for j, r in enumerate(block.residuals.tolist()) if r > done), width - 1)
        first, stop = min(first, block.last), width
        # Filtering the two parts in turn takes more passes, which must be cheap beside the steps.
        steps = max(wanted_steps, guard_steps)
        if boundary < width and steps * self.transform.seconds(width) > self.ritz_seconds(block):
            ours, theirs = max(errors[:boundary].tolist()), errors[(boundary + width) // 2]
            if guard_steps and (not wanted_steps or ours < _WAITING_ERROR * min(theirs, 1)):
                first = boundary
            elif not guard_steps and not self._guards_lag and theirs < _RESOLVED_ERROR:
                stop = boundary
        count = (
            lanes // 2 if stop - first <= lanes // 2 else lanes * math.ceil((stop - first) / lanes)
        )
        stop = min(width, first + count)
        return slice(max(0, stop - count), stop)

    def ritz_seconds(self, block: Block) -> float:
        A = self.search.A
        return 2e-3 + 3 * A.product_seconds(block.width) + 2e-10 * A.n * block.width**2

    def _limited(
        self,
        polynomial: Polynomial,
        degree: int,
        block: Block,
        distances: Array,
        errors: Array,
        dtype: torch.dtype,
    ) -> Polynomial:
        target, spectrum = self.target, self.search.spectrum
        if isinstance(self.transform, Inverted):
            return polynomial.limited(
                degree, polynomial.rates(target.at(distances, block.values)), errors, dtype
            )
        # A column may hide an eigenvalue nearer by its residual, though hardly one beyond the
        # accurate columns. And the block may have missed one that Lanczos saw.
        hidden = np.maximum(
            distances - block.residuals, target.span(spectrum.lower, spectrum.upper)[0]
        )
        accurate = np.where(errors < _RESOLVED_ERROR, hidden, -math.inf)
        points = target.at(np.maximum(hidden, np.maximum.accumulate(accurate)), block.values)
        nearest = hidden[0] - 64 * EPSILON32 * self.search.norm
        if seen := [
            v for v in (spectrum.lowest, spectrum.highest) if target.distance_of(v) < nearest
        ]:
            points, errors = np.append(points, seen), np.append(errors, np.ones(len(seen)))
        dilution = max(math.sqrt(self.search.A.n) / 3, 1) if self._kept and not self.passes else 1
        return polynomial.limited(degree, polynomial.rates(points), errors, dtype, dilution)

    def learn(self, old: Block, new: Block, plan: Plan, moved: float) -> None:
        """Take in a pass, whose correction of the wanted columns had the size `moved`."""
        self.passes += 1
        self.degree_limit = min(_MOST_DEGREE, 2 * self.degree_limit)
        if plan.active.start <= old.last:
            self.error = 3 * moved * math.exp(-plan.gain)
        elif not new.coupled:
            self.error = math.inf
        self._adapt(old, new, plan)
        self.shortfall = self._evidence.shortfall(self.transform, new)
        # Guards that the window has not reached yet are still random, and their values say nothing.
        distances, cut = self._distances(new), plan.polynomial.cut
        edge, reached = float(distances[new.last]), int((distances < cut).sum())
        room = min((new.width - new.last) / max(reached - new.last, 1), 4)
        self._hint = edge + (cut - edge) * room if new.width > reached > new.last else math.inf

    def _adapt(self, old: Block, new: Block, plan: Plan) -> None:
        """Judge the pass's assumptions by what it achieved."""
        search = self.search
        self.crowded = self._guards_lag = False
        if plan.active.start <= old.last and old.worst > search.tolerance:
            before, after = old.worst, new.worst
        else:
            before, after = (max(block.residuals.tolist()) for block in (old, new))
        achieved = math.log(max(before, TINY) / max(after, TINY))
        if plan.gain < math.log(10) or after <= 8 * search.rounding:
            return
        if plan.active.stop < old.width:
            self._guards_lag = achieved < 0.6 * plan.gain
        elif plan.guessed and achieved > 0.8 * plan.gain:
            self._rate = min(1.5 * self._rate, 4 * self.transform.first_rate)
        elif plan.guessed and achieved < 0.4 * plan.gain:
            self._rate = max(self._rate / 3, 1 / _MOST_DEGREE)
            self.crowded = self._rate < self._usual_rate / 4
