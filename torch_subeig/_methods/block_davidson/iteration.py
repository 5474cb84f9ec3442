"""The passes: plan, correct, Rayleigh-Ritz, test."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from ..._core.accuracy import TINY_SHARE
from ..._core.block import Block
from ..._core.estimates import VALUE_ROUNDING
from ..._core.inverse import factoring_beats
from ..._core.method import Iterate, Method, Obstacle, Stop
from ..._core.polynomials import Polynomial, solve_by_filter
from ..._core.ritz import known_pairs, rayleigh_ritz, reordered, ritz_pairs
from ..._core.search import Search
from ..._core.transforms import Transform
from ..._support.constants import TINY, Array
from ..._support.transfers import download, later
from . import planning
from .basis import BlockBasis
from .goals import Ritz, goals_for
from .missed_pairs import Evidence, Pass
from .planning import OVERSHOOT, WIDTH_STEP

_NOISE = 3  # Tuned (suite): the residual of the first correction's noise, over the start's.
_MARGIN = 0.8  # Tuned (trust): on the goals, since the last Rayleigh-Ritz step mixes residuals.
# Tuned (trust): a pass has failed unless it divides the residuals by this, or moves the values by
# their residual over this, or brings the test for missed pairs nearer.
_LEAST_PROGRESS = 3
_MOST_FAILURES = 3  # Tuned (trust).
_LEAST_BULK = 1e-3  # Derived: of the norm. Float32 resolves too little of a narrower spectrum.
_LEAST_HELD = 0.25  # Tuned (trust): of a followed start, beside what the first block held.
_CLEAR_OF_ROUNDING = 100  # Tuned (training): a greater residual still shows the noise in a column.
# Derived: a copy of A may move any value by so small a share of the gap before the window. A missed
# pair then still grows at nearly the rate that the test for it assumes.
_COARSE_MARGIN = 8
_BOTH_ENDS = "the other end may hold wanted pairs"
_SLOW = "the filter would be slow"


class _Plan(NamedTuple):
    """Of the next pass."""

    polynomial: Polynomial
    center: float  # near the wanted values, so that sums about it are small
    columns: slice | None = None  # the Ritz vectors to correct, unless they are those of X


class _Progress(NamedTuple):
    """What shows whether a pass has gained anything."""

    worst: float  # of the needed residuals
    total: float  # of the wanted distances
    needed: int

    @staticmethod
    def of(search: Search, ritz: Ritz, needed: int) -> _Progress:
        residuals, distances = ritz.residuals[:needed].tolist(), ritz.distances[: search.k].tolist()
        worst = max(residuals) if len(residuals) == needed else search.norm
        return _Progress(worst, sum(distances) if len(distances) == search.k else math.inf, needed)


class BlockDavidson(Method):
    """It works toward one end. If the target is both, the other must prove to hold no pair."""

    name = "block_davidson"

    def __init__(
        self, search: Search, transform: Transform, start: Block | None, reason: str
    ) -> None:
        super().__init__(search, reason)
        self._transform, self._sign = transform, transform.target.distance_of(1.0)
        self._judged = search.A.costs.ritz_call / 2  # a forecast that no other method beats
        self._start = start = None if start is None else reordered(search, start)
        self._wanted = search.k if start is None else start.last + 1
        self._evidence = Evidence(search, self._sign)
        self._failures, self._margin = 0, _MARGIN
        self._stop: str | None = None
        self._basis: BlockBasis | None = None
        self.shown = start  # the last block that the loop has seen
        self._opens = start is not None

    def step(self, most: int) -> Iterate | Stop:
        if self._opens and self._start is not None:
            self._opens = False
            return Iterate(self._start, "chebyshev", False)
        found = self._passes(most)
        return Stop(Obstacle.NEEDS_GUARDS, found, self.shown) if isinstance(found, str) else found

    def _passes(self, most: int) -> Iterate | str:
        """Or else why it cannot go on. The first pass without a start only makes one, and does not
        count."""
        if self._stop is not None:
            return self._stop
        history: list[tuple[Array, float]] = []
        basis, verified = self._basis or self._load(self.shown), False
        while not (verified or self._stop) and (len(history) < most or self._is_cold):
            if isinstance(plan := self._plan(basis), str):
                self._stop = plan
                break
            cold = self._is_cold
            if (moved := self._pass(basis, plan)) is None:
                return "the filter overflowed"
            history += [] if cold else [(self._ritz.residuals, moved)]
            self._set_goals(basis, plan.polynomial.cut)
            verified = self._goals.met and self._is_complete(basis, plan.polynomial.cut)
            self._failures += not (verified or self._has_gained())
        if self._stop is not None and (self._is_cold or (self.shown and not history)):
            return self._stop
        if self._stop is _SLOW and self.shown and self.shown.worst < self._progress.worst:
            return _SLOW  # the noise is still in the block, so the start serves an inverse better
        return self._iterate(basis, verified, history)

    def _load(self, block: Block | None) -> BlockBasis:
        """X takes the block's first columns, and N any others. The rest is zero."""
        search, none = self._search, np.zeros(0)
        width = planning.width_for(self._wanted)
        wider = width + WIDTH_STEP
        self._spare = WIDTH_STEP * (
            3 * wider <= search.A.n and planning.are_free(search, width, wider)
        )
        width += self._spare
        neighbours = planning.neighbours_for(width)
        self._basis = basis = BlockBasis(search, width, neighbours, self._transform.dtype)
        basis.take(block)
        self._has_given_N = basis.neighbours > 0
        values = none if block is None else block.values[: width + neighbours]
        residuals = none if block is None else block.residuals[:width]
        self._ritz, self._is_cold = Ritz(values, self._sign * values, residuals), block is None
        self._shifts = np.append(values[:width], [search.spectrum.mean] * (width - len(residuals)))
        self._on_device = search.rows.tensor(self._shifts.copy())
        self._noise: Array | None = np.ones(width)
        scale = _NOISE / max(search.spectrum.width, TINY)
        self._noise[: len(residuals)] = scale * np.maximum(residuals, search.rounding)
        self._step_seconds = self._transform.seconds(width)
        self._bulk = search.spectrum.bulk_begins(self._transform.target, 2 * width)
        self._evidence.restart()
        self._goals = goals_for(
            search, self._ritz, self._wanted, -math.inf, basis.blur, self._margin
        )
        self._progress = _Progress.of(search, self._ritz, self._goals.needed)
        return basis

    def _plan(self, basis: BlockBasis) -> _Plan | str:
        search, transform, ritz, goals = self._search, self._transform, self._ritz, self._goals
        spectrum, width = search.spectrum, len(self._shifts)
        if not spectrum.width > 4 * basis.blur:
            return "the spectrum is as good as one value"
        if self._is_cold:
            polynomial = planning.cold_polynomial(search, transform, width)
            return _Plan(polynomial, spectrum.lowest if self._sign > 0 else spectrum.highest)
        last = min(goals.needed, len(ritz.values)) - 1
        edge, far = (
            float(ritz.distances[last]),
            max(self._sign * spectrum.lower, self._sign * spectrum.upper),
        )
        if obstacle := self._obstacle(last):
            return obstacle
        # At first the columns that a start lacked hold little but noise.
        settled = self._start is None or len(self._evidence.passes) > 1
        known = max(len(ritz.residuals) if settled else self._wanted, last + 1)
        cut = planning.next_cut(ritz, edge, known, width + basis.N.shape[1], far)
        least = self._bulk
        if len(self._evidence.passes) > 2 and len(ritz.values) > last + 1:
            least = max(least, float(ritz.distances[last + 1]))
        cut = max(cut, min(least, (edge + far) / 2))
        polynomial = planning.window(transform, cut)
        rates = np.arccosh(1 + np.maximum(cut - ritz.distances[: last + 1], 0) / polynomial.radius)
        rate = float(rates[-1])
        if not far > cut > edge or transform.dtype_for(rate) != transform.dtype or not rate:
            return "the gap is too small for the filter's type"
        gains = np.log(np.maximum(OVERSHOOT * goals.excess[: last + 1], 1))
        steps = 0.0 if goals.met else float((gains / rates).max())
        beyond = min([cut, *ritz.distances[last + 1 : last + 2].tolist()])
        gap = max(beyond - edge, goals.nearness)
        steps = max(steps, self._evidence.steps_to_go(edge, gap, rate, self._has_given_N))
        if (seconds := steps * self._step_seconds) > 2 * self._judged:
            self._judged = seconds
            if seconds > 2 * search.direct_seconds or factoring_beats(search, seconds, width):
                return _SLOW
        noisy, A = self._noise is not None, search.A
        if transform.dtype == torch.float32 and not self._failures and A.coarse_pays(width):
            polynomial = polynomial._replace(coarse=_COARSE_MARGIN * A.coarse_error < cut - edge)
        steps = planning.generous(search, steps, rate, width)
        polynomial = planning.with_degree(polynomial, steps, rate, ritz, noisy)
        columns = None
        # An N that came with the start takes in no noise, so the evidence must grow in X.
        in_X = self._has_given_N and self._progress.worst > _CLEAR_OF_ROUNDING * search.rounding
        if not (noisy or in_X):
            columns = planning.active_columns(goals, len(ritz.values), width)
        if (
            columns
            and not goals.met
            and planning.are_free(search, columns.stop - columns.start, width)
        ):
            columns = None
        return _Plan(polynomial, float(ritz.values[last]), columns)

    def _obstacle(self, last: int) -> str | None:
        """Why a float64 block with guard columns is the surer way on, if it is."""
        search, spectrum, width = self._search, self._search.spectrum, len(self._shifts)
        first, edge = float(self._ritz.distances[0]), float(self._ritz.distances[last])
        other = max(self._sign * spectrum.lowest, self._sign * spectrum.highest)
        if self._failures >= _MOST_FAILURES:
            return "the passes gained little"
        at_rounding = self._progress.worst < search.A.precision * search.norm
        if self._failures and at_rounding and not self._goals.met:
            return "rounding keeps the residuals above the tolerance"
        if width - self._spare > 2 * search.k + WIDTH_STEP + 4 or 3 * width > search.A.n:
            return "a cluster reaches far beyond the wanted pairs"
        if search.default_tolerance and max(abs(first), abs(edge)) < TINY_SHARE * search.norm:
            return "the wanted values are tiny beside the largest"
        rise = self._ritz.residuals[: last + 1].max() * (len(self._evidence.passes) < 3)
        if other - edge + rise < _LEAST_BULK * (edge - first):  # a rough value may yet move
            return "the first values lie far outside the others"
        if search.target is not self._transform.target and other > self._progress.worst - edge:
            return _BOTH_ENDS
        return None

    def _pass(self, basis: BlockBasis, plan: _Plan) -> float | None:
        """Correct, Rayleigh-Ritz, residuals. It returns the size of the wanted columns' change."""
        rows, polynomial, noise = self._search.rows, plan.polynomial, self._noise
        there, own = self._on_device, self._shifts
        if noise is not None:
            correction = basis.noisy_correction(polynomial, there, noise, not self._is_cold)
        elif plan.columns is None:
            correction = basis.correction(polynomial, there, basis.R)
        else:
            own = self._ritz.values[plan.columns]
            R = basis.residuals_of(plan.columns, own)
            correction = basis.correction(polynomial, rows.tensor(own), R)
        step = basis.rayleigh_ritz(correction, there, plan.center, polynomial)
        if self._is_cold:  # random vectors alone only fill X
            basis.forget_neighbours()
        shifts, readings = self._shifts, (later(step.found), later(step.squares))
        self._noise, self._on_device = None, step.found[1, : len(shifts)]
        found, residuals = readings[0](), np.sqrt(readings[1]())
        if not math.isfinite(sum(residuals.tolist()) + found[0, 0]):
            return None
        done = Pass(
            polynomial, len(shifts), plan.columns, own, noise, correction.last_steps, found[3:]
        )
        self._evidence.record(done, self._ritz.distances)
        self._search.observe(found[0, 1:3])
        values = found[1, : min(int(found[0, 0]), len(shifts) + basis.N.shape[1])]
        self._ritz = Ritz(values, self._sign * values, residuals[: len(values)])
        self._shifts, self._is_cold = found[1, : len(shifts)], False
        self._added = found[2]
        return math.sqrt(sum(found[2, : self._search.k].tolist()))

    def _set_goals(self, basis: BlockBasis, cut: float) -> None:
        search, ritz, start, width = self._search, self._ritz, self._start, len(self._shifts)
        if search.goal is None and start is not None and len(ritz.values) >= search.k:
            least = self._sign * start.values[start.wanted] - start.residuals[start.wanted]
            if (ritz.distances[: search.k] < least - basis.blur).any():
                self._follow(basis, start)
        self._goals = goals_for(search, ritz, self._wanted, cut, basis.blur, self._margin)
        if not self._goals.met:
            self._evidence.postpone()
        if self._goals.close > width:
            self._widen(basis, max(width + WIDTH_STEP, planning.width_for(self._wanted)))
        elif len(ritz.residuals) < width:
            self._widen(basis, width)

    def _follow(self, basis: BlockBasis, first: Block) -> None:
        """A pair has entered that the start lacks. All are wanted up to the start's last."""
        start, rows = self._search.start, self._search.rows
        assert start is not None and first.overlap is not None
        parts = rows.inner(start.X, basis.X), rows.inner(start.X.to(basis.N.dtype), basis.N)
        overlap = download(torch.cat(parts, dim=1))[:, : len(self._ritz.values)]
        self._wanted = int(start.continuing(overlap)[-1]) + 1
        if start.captured(overlap) < _LEAST_HELD * start.captured(first.overlap):
            self._stop = "pairs nearer the end displaced the start"

    def _widen(self, basis: BlockBasis, width: int) -> None:
        """New columns of X are zero. Like any that a pass has left so, they get noise."""
        self._noise = 1.0 * (np.arange(width) >= len(self._ritz.residuals))
        if more := width - len(self._shifts):
            basis.widen(width)
            self._step_seconds = self._transform.seconds(width)
            self._shifts = np.append(self._shifts, [self._search.spectrum.mean] * more)
            self._on_device = self._search.rows.tensor(self._shifts.copy())

    def _is_complete(self, basis: BlockBasis, cut: float) -> bool:
        """Whether no pair is missing before the gap that follows the needed columns."""
        search, evidence, width = self._search, self._evidence, len(self._shifts)
        if self._noise is not None and self._goals.close > len(self._ritz.residuals):
            return False
        verdict = evidence.test(self._ritz, self._goals, cut)
        if verdict == "crowded":
            self._widen(basis, width + WIDTH_STEP)
        elif verdict == "spent":  # N makes room for new random vectors
            basis.forget_neighbours()
            self._has_given_N = False
            self._ritz = Ritz(*(each[:width] for each in self._ritz))
            self._noise = np.ones(width)
            evidence.restart()
        elif verdict == "complete" and search.target is not self._transform.target:
            mirror = -float(self._ritz.values[self._goals.needed - 1])
            if not search.spectrum.stays_within(mirror, int(self._sign), search.next_seed()):
                self._stop = _BOTH_ENDS
        return verdict == "complete" and self._stop is None

    def _has_gained(self) -> bool:
        """Since the last call."""
        search, before = self._search, self._progress
        self._progress = now = _Progress.of(search, self._ritz, self._goals.needed)
        return (
            _LEAST_PROGRESS * now.worst < before.worst
            or _LEAST_PROGRESS * (before.total - now.total) > before.worst + search.rounding
            or self._evidence.gained
            or now.needed > before.needed
            or len(self._evidence.passes) == 1
        )

    def _needed_pairs(self, basis: BlockBasis) -> Block:
        """A pass leaves X orthonormal up to the rounding of what it added. That may be enough."""
        search, needed = self._search, self._goals.needed
        X, W = basis.X[:, :needed].contiguous(), basis.W[:, :needed].contiguous()
        skew = basis.epsilon * math.sqrt(self._added[:needed].max())
        if skew > min(VALUE_ROUNDING * search.result_epsilon, search.tol):
            return ritz_pairs(search, X, W)
        return known_pairs(search, X, W, self._ritz.values[:needed], self._ritz.residuals[:needed])

    def _iterate(
        self, basis: BlockBasis, verified: bool, history: list[tuple[Array, float]]
    ) -> Iterate:
        """The Ritz pairs of X: the needed ones, or until they are verified all."""
        search, X, needed = self._search, basis.X, self._goals.needed
        if verified:  # if more is asked, the passes begin anew, with lower goals
            self._basis, self._margin, self._failures = None, self._margin / 4, self._failures + 1
            N = basis.beyond(needed, self._spare)  # the window begins after the spare ones too
            block = self._needed_pairs(basis)
        else:
            count = max(len(self._ritz.residuals), search.k)
            block = rayleigh_ritz(search, X[:, :count].clone(memory_format=torch.contiguous_format))
        self.shown = block
        if not history:
            return Iterate(block, "chebyshev", False)
        earlier, moved = np.zeros((len(history) - 1, block.width + 1)), history[-1][1]
        for row, (residuals, size) in zip(earlier, history, strict=False):
            row[: min(block.width, len(residuals))], row[-1] = residuals[: block.width], size
        if not verified:
            return Iterate(block, "chebyshev", False, moved, earlier=earlier)
        gaps = np.maximum(self._evidence.bound - self._sign * block.values, TINY)
        window = planning.window(self._transform, self._evidence.passes[-1].polynomial.cut)
        reach = np.maximum(window.cut - self._sign * block.values, TINY)
        solver = partial(solve_by_filter, search, window, block, reach)
        return Iterate(
            block,
            "chebyshev",
            True,
            moved,
            gaps,
            earlier=earlier,
            guards=N[:, : len(self._ritz.values) - needed],
            solver=solver,
            isolated=True,
        )
