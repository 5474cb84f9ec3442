"""Filtered subspace iteration on residuals: plan a pass, filter, add, Rayleigh-Ritz.

A filter step is bound by memory traffic, so each pass takes only the columns that need it: the
guards until they have shown that no pair is missing, and then the wanted columns.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._constants import EPSILON32, TINY, Array
from .block import Block, Iterate
from .evidence import Evidence
from .filters import Inverted, Polynomial, Transform
from .search import POLISHED, Search

_LINE = 16  # float32 columns in a cache line and in an AVX-512 vector
_MOST_DEGREE = 5000
# The first pass aims lower than later ones, since its window is a guess.
_FIRST_GAIN = 1e4
_CROWDING = 0.6  # the guards' spacing, guessed as a share of the last wanted values'
_OVERSHOOT = 8  # on every needed gain: a factor of two is T_m's own, and the rest is slack
_BLOWN_UP = 1e12  # a correction that no planned pass makes
# Columns this accurate can wait for the guards.
_WAITING_ERROR = 1e-2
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


class Filtering:
    """The state that passes share. The transform may be exchanged between them."""

    def __init__(self, search: Search, transform: Transform, most_width: int) -> None:
        self.search, self._evidence = search, Evidence(search)
        self.spent = 0.0  # predicted seconds so far
        self._most_width = most_width
        self._hint = math.inf  # a guess of the block's last distance while its guards are random
        self._degree_limit = _MOST_DEGREE
        self._shortfall: float | None = None  # of the evidence, for the present block
        self._kept = 0  # columns that came with the start
        self._crowded = False  # that a cluster seems to overflow the block
        self._guards_lag = False  # that the wanted columns, filtered alone, fell short of the plan
        self._worst_allowed = math.inf  # for the last distance, unless the window was unsafe
        self.use(transform)

    def use(self, transform: Transform) -> None:
        self.transform, self.target = transform, transform.target
        self.passes = 0
        self._rate = self._usual_rate = transform.first_rate
        self._error = math.inf

    def widen(self, block: Block, width: int) -> Block:
        """Add random guards, and guess their values by the spacing of those at hand."""
        if width <= block.width:
            return block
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
        self._shortfall, self._kept = None, 0 if self.passes else block.width
        return self.search.widen(block, width)

    def cold_start(self, width: int, known: Tensor | None) -> Block:
        """Any `known` vectors and then random ones, filtered once on what Lanczos has seen."""
        search, target = self.search, self.target
        rows, spectrum = search.rows, search.spectrum
        X = rows.random(width, search.next_seed())
        if known is not None:
            rows.project_out(known, X)[:, : known.shape[1]] = known
        cut = None if target.kind == "nearest" else spectrum.distance_beyond(target, 2 * width)
        if cut is None:
            return search.settle(X)
        nearest = target.span(spectrum.lower, spectrum.upper)[0]
        polynomial, dtype = Polynomial.damping(self.transform, nearest, cut), self.transform.dtype
        rates = polynomial.rates(np.array([spectrum.lower, spectrum.upper]))
        polynomial = polynomial.limited(64, rates, np.ones(2), dtype)
        shifts = np.full(width, self.transform.points(cut)[0])
        Z = polynomial.solve(rows.residuals(X, search.A.matmul(X), shifts, None, dtype), shifts, X)
        filtered, corrections = rows.corrected(X, Z, np.ones(width))
        if not corrections.max() < _BLOWN_UP * math.sqrt(rows.n):
            return search.settle(X)
        del X, Z
        self._evidence.record(polynomial)
        return search.settle(filtered)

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
            rest = np.minimum(residuals / clearance[wanted], self._error)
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
        passes = math.ceil(steps / min(max(math.log(2 * gain) / slowest, 1), self._degree_limit))
        # A few steps too many cost less than the pass that a few too few would need.
        spare = 0.15 * self._ritz_seconds(block) / transform.seconds(active.stop - active.start)
        degree = math.ceil(steps / passes + min(spare, math.log(30) / slowest))
        degree = min(degree, self._degree_limit)
        if isinstance(transform, Inverted) and not self.passes:
            degree = 0  # the start's values mean little until its rough part is gone
        polynomial = self._limited(polynomial, degree, block, distances, errors, dtype)
        seconds = max(wanted_steps, guard_steps) * transform.seconds(block.width)
        seconds += passes * self._ritz_seconds(block)
        gain = max(polynomial.degree * slowest - math.log(2), 0.0)
        final = informed and polynomial.degree >= steps
        guessed = cut - edge > 1.01 * (last - edge)
        return Plan(polynomial, dtype, active, shifts, gain, guessed, final, seconds)

    def forecast(self, plan: Plan) -> float:
        """Seconds still to go. While the window is a guess the plan is low; the past tells more."""
        return plan.seconds + (self.spent if plan.guessed or self.passes > 8 else 0)

    def _steps_to_verify(
        self, block: Block, polynomial: Polynomial, edge: float, last: float, rate: float
    ) -> float:
        if self._shortfall is None:
            self._shortfall = self._evidence.shortfall(self.transform, block)
        if self._shortfall <= 0:
            return 0.0
        points = self.transform.points
        near = min(map(polynomial.rate, points(edge - self.search.resolution(block))))
        advantage = max(near - max(map(polynomial.rate, points(last))), TINY)
        settled = max(self._evidence.settled_residual(block), TINY)
        settling = math.log(4 * max(max(block.residuals.tolist()) / settled, 1)) / rate
        return min((self._shortfall + math.log(_OVERSHOOT)) / advantage, settling)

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
        if boundary < width and steps * self.transform.seconds(width) > self._ritz_seconds(block):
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

    def _ritz_seconds(self, block: Block) -> float:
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

    def advance(self, block: Block, plan: Plan) -> Iterate:
        search, rows, active = self.search, self.search.rows, plan.active
        polynomial, shifts = plan.polynomial, plan.shifts[active]
        sizes = np.maximum(np.hypot(block.residuals[active], block.values[active] - shifts), TINY)
        R = rows.residuals(block.X[:, active], block.W[:, active], shifts, 1 / sizes, plan.dtype)
        Z = polynomial.solve(R, shifts, block.X)
        del R
        X, corrections = rows.corrected(block.X, Z, sizes, active.start)
        del Z
        self.spent += polynomial.degree * self.transform.seconds(len(shifts))
        self.spent += self._ritz_seconds(block)
        if not sum(corrections.tolist()) < _BLOWN_UP and polynomial.degree > 1:
            # Part of the spectrum lay outside its bounds: look harder, and take fewer steps.
            search.spectrum.explore(rows.random(1, search.next_seed()), 40)
            self._degree_limit = max(1, polynomial.degree // 4)
            return self.advance(block, self.plan(block))
        if active.stop == block.width:
            self._evidence.record(polynomial)
        alone = active.start > block.last and not (plan.final and block.worst > search.tolerance)
        new = search.settle_guards(block, X, active.start) if alone else search.settle(X)
        self.passes += 1
        self._degree_limit = min(_MOST_DEGREE, 2 * self._degree_limit)
        moved = math.hypot(*corrections[: max(block.last + 1 - active.start, 0)].tolist())
        if active.start <= block.last:
            self._error = 3 * moved * math.exp(-plan.gain)
        elif not new.coupled:
            self._error = math.inf
        self._adapt(block, new, plan)
        self._shortfall = self._evidence.shortfall(self.transform, new)
        distances = self._distances(new)
        # Guards that the window has not reached yet are still random, and their values say nothing.
        edge, reached = float(distances[new.last]), int((distances < polynomial.cut).sum())
        room = (new.width - new.last) / max(reached - new.last, 1)
        self._hint = (
            edge + (polynomial.cut - edge) * min(room, 4)
            if new.width > reached > new.last
            else math.inf
        )
        # If one cluster fills the block, the gap beyond it is unknown, and is guessed low.
        clearance = np.maximum(distances[-1] - distances, TINY)
        unknown = min(abs(polynomial.cut - edge), search.spectrum.width / search.A.n) + TINY
        clearance = np.where(clearance > 4 * search.resolution(new), clearance, unknown)
        verified = self._shortfall <= 0 and distances[-1] <= self._worst_allowed
        return Iterate(
            new,
            self.transform.method,
            verified,
            moved,
            clearance,
            self._error,
            polynomial=polynomial,
        )

    def _adapt(self, old: Block, new: Block, plan: Plan) -> None:
        """Judge the pass's assumptions by what it achieved."""
        search = self.search
        before = max(plan.polynomial.cut, float(self._distances(old)[-1]))
        self._worst_allowed = before + 0.05 * search.spectrum.width + search.rounding
        self._crowded = self._guards_lag = False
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
            self._crowded = self._rate < self._usual_rate / 4

    def prepare(self, block: Block) -> Block:
        """Mend the block that the last pass left: its guards may be spoilt, or too few."""
        search, width = self.search, block.width
        distances = self._distances(block)
        # A filter only brings values nearer, unless the far end lies outside its window.
        if distances[-1] > self._worst_allowed and not isinstance(self.transform, Inverted):
            search.spectrum.explore(block.X[:, -1:], 12)
            sound = max(block.last + 1, int((distances <= self._worst_allowed).sum()))
            block = search.reordered(block, keep=sound)
        if self._crowded or block.last >= search.k + (width - search.k) // 2:
            width = max(width, min(2 * width, self._most_width))
        if block.coupled and self._shortfall is not None and self._shortfall <= 0:
            block = search.settle(block.X.clone())
        return self.widen(block, width)
