"""Filtered subspace iteration on residuals, with guard columns: filter, add, Rayleigh-Ritz."""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from .._constants import TINY, Array
from .block import Block, Iterate
from .evidence import Evidence
from .filters import Inverted, Polynomial, Transform
from .passes import Plan, Planner
from .search import Search

_BLOWN_UP = 1e12  # a correction that no planned pass makes


class Filtering:
    """The state that passes share. The transform may be exchanged between them."""

    def __init__(self, search: Search, transform: Transform, most_width: int) -> None:
        self.search, self.target, self._evidence = search, transform.target, Evidence(search)
        self.planner = Planner(search, transform, self._evidence)
        self.spent = 0.0  # predicted seconds so far
        self._most_width = most_width
        self._worst_allowed = math.inf  # for the last distance, unless the window was unsafe

    @property
    def transform(self) -> Transform:
        return self.planner.transform

    def widen(self, block: Block, width: int) -> Block:
        """Add random guards."""
        if width <= block.width:
            return block
        self.planner.expect_guards(block, width)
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

    def forecast(self, plan: Plan) -> float:
        """Seconds still to go. While the window is a guess the plan is low; the past tells more."""
        return plan.seconds + (self.spent if plan.guessed or self.planner.passes > 8 else 0)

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
        self.spent += self.planner.ritz_seconds(block)
        if not sum(corrections.tolist()) < _BLOWN_UP and polynomial.degree > 1:
            # Part of the spectrum lay outside its bounds: look harder, and take fewer steps.
            search.spectrum.explore(rows.random(1, search.next_seed()), 40)
            self.planner.degree_limit = max(1, polynomial.degree // 4)
            return self.advance(block, self.planner.plan(block))
        if active.stop == block.width:
            self._evidence.record(polynomial)
        alone = active.start > block.last and not (plan.final and block.worst > search.tolerance)
        new = search.settle_guards(block, X, active.start) if alone else search.settle(X)
        moved = math.hypot(*corrections[: max(block.last + 1 - active.start, 0)].tolist())
        self.planner.learn(block, new, plan, moved)
        before = max(polynomial.cut, float(self._distances(block)[-1]))
        self._worst_allowed = before + 0.05 * search.spectrum.width + search.rounding
        return self._iterate(new, polynomial, moved)

    def _iterate(self, block: Block, polynomial: Polynomial, moved: float) -> Iterate:
        search, distances = self.search, self._distances(block)
        # If one cluster fills the block, the gap beyond it is unknown, and is guessed low.
        clearance = np.maximum(distances[-1] - distances, TINY)
        window = abs(polynomial.cut - distances[block.last])
        unknown = min(window, search.spectrum.width / search.A.n) + TINY
        clearance = np.where(clearance > 4 * search.resolution(block), clearance, unknown)
        verified = self._evident() and bool(distances[-1] <= self._worst_allowed)
        method, error = self.transform.method, self.planner.error
        return Iterate(block, method, verified, moved, clearance, error, polynomial=polynomial)

    def _evident(self) -> bool:
        return self.planner.shortfall is not None and self.planner.shortfall <= 0

    def prepare(self, block: Block) -> Block:
        """Mend the block that the last pass left: its guards may be spoilt, or too few."""
        search, width = self.search, block.width
        distances = self._distances(block)
        # A filter only brings values nearer, unless the far end lies outside its window.
        if distances[-1] > self._worst_allowed and not isinstance(self.transform, Inverted):
            search.spectrum.explore(block.X[:, -1:], 12)
            sound = max(block.last + 1, int((distances <= self._worst_allowed).sum()))
            block = search.reordered(block, keep=sound)
        if self.planner.crowded or block.last >= search.k + (width - search.k) // 2:
            width = max(width, min(2 * width, self._most_width))
        if block.coupled and self._evident():
            block = search.settle(block.X.clone())
        return self.widen(block, width)
