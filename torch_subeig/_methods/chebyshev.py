"""Filtered subspace iteration on residuals: plan a pass, filter, add, Rayleigh-Ritz."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch

from .._constants import EPSILON32, TINY, Array
from .block import Block, Iterate
from .evidence import Evidence
from .filters import Inverted, Polynomial, Transform
from .search import Search

LANES = 16  # float32 columns in a cache line and in an AVX-512 vector
POLISHED = 1e-12  # the vector error at which going on for tiny values ends
_MOST_DEGREE = 5000
_MOST_GAIN = {torch.float32: 1e6, torch.float64: 1e10}  # per pass, before rounding takes over
# The first passes aim low, since the window improves with the guards.
_FIRST_GAIN = 1e3
# A step's rate is about 2 sqrt(gap / ||A||). Below this one, float32 blurs the gap.
_LEAST_FLOAT32_RATE = 2 * math.sqrt(32 * EPSILON32)
_BLOWN_UP = 1e12  # a correction that no planned pass makes


def block_width(k: int, given: int, n: int, guard: int | None) -> int:
    """How many columns to iterate on, when k are wanted and the start has `given`."""
    if guard is not None:
        return min(n, max(given, k) + max(guard, 1))
    width = LANES * math.ceil(max(k + max(k // 2, 6), given + 2) / LANES)
    return n if 2 * width > n else width


def filter_dtype(transform: Transform, rate: float) -> torch.dtype:
    return transform.dtype if rate > _LEAST_FLOAT32_RATE else torch.float64


def most_gain(transform: Transform, dtype: torch.dtype, rate: float) -> float:
    """What one pass can gain: rounding the matrix moves a correction by epsilon / gap."""
    return min(_MOST_GAIN[dtype], max(1e2, rate**2 / torch.finfo(dtype).eps), transform.most_gain)


@dataclass(frozen=True)
class Plan:
    polynomial: Polynomial
    dtype: torch.dtype
    active: slice  # the columns that are filtered; the others are locked
    shifts: Array  # where each column's polynomial is normalised to one
    gain: float  # logarithmic, in the slowest wanted column
    guessed: bool  # that the window is wider than the block's values suggest
    seconds: float  # predicted, for this pass and all later ones


class Filtering:
    """The state that passes share. `transform` may be exchanged between them."""

    def __init__(self, search: Search, transform: Transform, most_width: int) -> None:
        self.search, self.evidence = search, Evidence(search)
        self.most_width = most_width
        self.spent = 0.0  # predicted seconds so far
        self._hint = math.inf  # a guess of the block's last distance while its guards are random
        self._degree_limit = _MOST_DEGREE
        self.use(transform)

    def use(self, transform: Transform) -> None:
        self.transform, self.target = transform, transform.target
        self._rate = transform.first_rate
        self._error = math.inf
        self.passes = 0

    def widen(self, block: Block, width: int) -> Block:
        """Add random guards, and guess their values by the spacing of those at hand."""
        if width <= block.width:
            return block
        distances = self._distances(block)
        spacing = (distances[-1] - distances[0]) / block.width
        self._hint = distances[-1] + spacing * (width - block.width)
        return self.search.widen(block, width)

    def _distances(self, block: Block) -> Array:
        return self.target.distance(block.values, block.residuals)

    def _clearance(self, block: Block, cut: float) -> Array:
        distances = self._distances(block)
        return np.maximum(max(cut, distances[-1]) - distances, TINY)

    def plan(self, block: Block) -> Plan:
        search, transform, wanted = self.search, self.transform, block.wanted
        distances = self._distances(block)
        edge, last = distances[wanted[-1]], min(distances[-1], self._hint)
        cut = max(last, edge + transform.gap_for(self._rate, edge))
        polynomial = Polynomial.damping(transform, edge, cut)
        shifts = self.target.at(np.minimum(distances, cut), block.values)
        rates = np.maximum(polynomial.rates(shifts), TINY)
        slowest = float(rates[wanted].min())
        dtype = filter_dtype(transform, slowest)

        # Steps until every wanted column is done: T_m(t) is about exp(m rate) / 2.
        clearance = self._clearance(block, cut)
        excess = block.residuals[wanted] / np.maximum(search.tolerances(block, clearance), TINY)
        if search.polishes(block):
            errors = np.minimum(block.residuals[wanted] / clearance[wanted], self._error)
            excess = np.maximum(excess, errors / max(POLISHED, search.result_epsilon / 4))
        pending = excess > 1
        steps = float((np.log(4 * np.maximum(excess, 1)) / rates[wanted] * pending).max())
        shortfall = self.evidence.shortfall(transform, block, distances)
        if shortfall > 0:
            near = edge - search.resolution(block)
            advantage = max(self.evidence.advantage(polynomial, near, last), TINY)
            unsettled = block.residuals.max() / max(self.evidence.settled_residual(block), TINY)
            settling = math.log(4 * max(unsettled, 1)) / slowest
            steps = max(steps, min((shortfall + math.log(4)) / advantage, settling))
        steps = max(steps, 1.0)

        gain = most_gain(transform, dtype, slowest)
        gain = min(math.log(gain), math.log(_FIRST_GAIN) * (1 + self.passes / 2))
        passes = math.ceil(steps / min(max((gain + math.log(2)) / slowest, 1), self._degree_limit))
        degree = math.ceil(steps / passes)
        if isinstance(transform, Inverted) and not self.passes:
            degree = 0  # the start's values mean little until its rough part is gone
        polynomial = self._limited(polynomial, degree, block, distances, clearance, dtype)

        locked = 0 if pending.any() and search.polishes(block) else self._locked(block, dtype)
        width = block.width - locked
        seconds = steps * transform.seconds(width) + passes * self._ritz_seconds(block)
        gain = max(polynomial.degree * slowest - math.log(2), 0.0)
        return Plan(polynomial, dtype, slice(locked, None), shifts, gain, cut > last, seconds)

    def _ritz_seconds(self, block: Block) -> float:
        A = self.search.A
        return 4e-4 + 2 * A.product_seconds(block.width) + 3e-10 * A.n * block.width**2

    def _locked(self, block: Block, dtype: torch.dtype) -> int:
        """How many leading columns are done, in whole vectors."""
        done = block.residuals <= self.search.tolerance / 2
        count = min(int(np.append(done, False).argmin()), block.width - 1)
        lanes = LANES * 4 // dtype.itemsize
        return max(0, block.width - lanes * math.ceil((block.width - count) / lanes))

    def _limited(
        self,
        polynomial: Polynomial,
        degree: int,
        block: Block,
        distances: Array,
        clearance: Array,
        dtype: torch.dtype,
    ) -> Polynomial:
        search, target, spectrum = self.search, self.target, self.search.spectrum
        errors = search.vector_errors(block, clearance)
        if isinstance(self.transform, Inverted):
            points = target.at(distances, block.values)
        else:
            # A column may hide an eigenvalue nearer by its residual, and the block may have
            # missed one that Lanczos saw.
            limit = target.span(spectrum.lower, spectrum.upper)[0]
            points = target.at(np.maximum(distances - block.residuals, limit), block.values)
            seen = np.array([spectrum.lowest, spectrum.highest])
            margin = 64 * EPSILON32 * search.norm
            seen = seen[target.distance(seen) < distances[0] - block.residuals[0] - margin]
            points, errors = np.append(points, seen), np.append(errors, np.ones(len(seen)))
        return polynomial.limited(degree, polynomial.rates(points), errors, dtype)

    def advance(self, block: Block, plan: Plan) -> Iterate:
        search, rows, active = self.search, self.search.rows, plan.active
        polynomial, shifts = plan.polynomial, plan.shifts[active]
        sizes = np.maximum(np.hypot(block.residuals, block.values - plan.shifts)[active], TINY)
        R = rows.residuals(block.X[:, active], block.W[:, active], shifts, 1 / sizes, plan.dtype)
        Z = polynomial.solve(R, shifts, block.X)
        del R
        X, corrections = rows.corrected(block.X, Z, sizes, active.start)
        del Z
        self.spent += polynomial.degree * self.transform.seconds(len(shifts))
        self.spent += self._ritz_seconds(block)
        if not corrections.max() < _BLOWN_UP and self._recover(polynomial):
            return self.advance(block, self.plan(block))
        new = search.settle(X)
        self.evidence.applied.append(polynomial)
        self.passes += 1
        self._degree_limit = min(_MOST_DEGREE, 2 * self._degree_limit)
        self._hint = math.inf
        moved = np.append(np.zeros(active.start), corrections)[block.wanted]
        self._error = 10 * float(moved.max()) * math.exp(-plan.gain)
        self._adapt(block, new, plan)
        verified = self.evidence.shortfall(self.transform, new, self._distances(new)) <= 0
        self._before = block.values[-1], block.residuals[-1], polynomial.cut
        return Iterate(
            new,
            self.transform.method,
            verified,
            correction=float(np.linalg.norm(moved)),
            clearance=self._clearance(new, polynomial.cut),
            error=self._error,
            polynomial=polynomial,
        )

    def _recover(self, polynomial: Polynomial) -> bool:
        """Part of the spectrum lay outside its bounds: look harder, and retry with fewer steps."""
        if polynomial.degree <= 1:
            return False
        search = self.search
        search.spectrum.explore(search.rows.random(1, search.next_seed()), 40)
        self._degree_limit = max(1, polynomial.degree // 4)
        return True

    def _adapt(self, old: Block, new: Block, plan: Plan) -> None:
        """Judge a guessed window by what it achieved."""
        self._crowded = False
        if not plan.guessed or plan.gain < math.log(10):
            return
        unfinished = old.residuals[old.wanted].max() > self.search.tolerance
        before, after = (
            b.residuals[b.wanted if unfinished else slice(None)].max() for b in (old, new)
        )
        achieved = math.log(max(before, TINY) / max(after, TINY))
        if achieved > 0.8 * plan.gain:
            self._rate = min(1.5 * self._rate, 4 * self.transform.first_rate)
        elif achieved < 0.4 * plan.gain and after > 8 * self.search.rounding:
            self._rate = max(self._rate / 3, 1 / _MOST_DEGREE)
            self._crowded = self._rate < self.transform.first_rate / 4

    def prepare(self, block: Block) -> Block:
        """Mend the block that the last pass left: its guards may be spoilt, or too few."""
        search, width = self.search, block.width
        value, residual, cut = self._before
        distances = self._distances(block)
        # A filter only brings values nearer, unless the far end lies outside its window.
        before = max(cut, float(self.target.distance(value, residual)))
        spoilt = distances > before + 0.05 * search.spectrum.width
        spoilt[: block.wanted[-1] + 1] = False
        if spoilt.any() and not isinstance(self.transform, Inverted):
            search.spectrum.explore(block.X[:, -1:], 12)
            block = search.reordered(block, keep=width - int(spoilt.sum()))
        if self._crowded or block.wanted[-1] >= search.k + (width - search.k) // 2:
            width = max(width, min(2 * width, self.most_width))
        if width > block.width:
            hint = min(cut, float(self._distances(block)[-1]))
            block = self.widen(block, width)
            self._hint = max(self._hint, hint)
        return block
