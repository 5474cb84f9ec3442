"""Block Davidson (Zhou and Saad 2007) for the ends of the spectrum, cold or warm.

A pass solves the paper's correction equation (value - A) z = r roughly, by a float32 Chebyshev
recurrence on the residuals. Rayleigh-Ritz then runs on [X, N, Z]: the leading Ritz vectors in
float64, the next ones in float32, and the corrections. N holds the neighbours of the wanted values,
so the filter need only damp what lies beyond those.

Values are compared as distances, which rise from the wanted end inward.
"""

from __future__ import annotations

import math
import operator
from bisect import bisect_left, bisect_right
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels.costs import LANES
from .._kernels.projection import RESIDUAL_SCALE, BasisBlocks, BasisStep, Projection
from .._operators.chebyshev import degree_for
from .._operators.lanczos import unlikely_squares
from .._operators.rows import Rows
from .._support import small
from .._support.constants import EPSILON, EPSILON32, TINY, Array
from .._support.transfers import download, later
from .estimates import TINY_SHARE, VALUE_ROUNDING
from .filter import Polynomial, Transform, solve_by_filter
from .inverse import factoring_beats
from .method import Iterate, Method, Obstacle, Stop
from .ritz import known_pairs, rayleigh_ritz, reordered, ritz_pairs
from .search import Block, Search

# A pass has failed unless it divides the residuals by this, or moves the values by their residual
# over this, or brings the test for missed pairs nearer.
_LEAST_PROGRESS = 3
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
        # The goals lie below the tolerance, since the last Rayleigh-Ritz step mixes residuals.
        self._failures, self._margin = 0, 0.8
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
        width = width_for(self._wanted)
        wider = width + WIDTH_STEP
        self._spare = WIDTH_STEP * (3 * wider <= search.A.n and are_free(search, width, wider))
        width += self._spare
        neighbours = neighbours_for(width)
        self._basis = basis = BlockBasis(search, width, neighbours, self._transform.dtype)
        basis.take(block)
        self._has_given_N = basis.neighbours > 0
        values = none if block is None else block.values[: width + neighbours]
        residuals = none if block is None else block.residuals[:width]
        self._ritz, self._is_cold = Ritz(values, self._sign * values, residuals), block is None
        self._shifts = np.append(values[:width], [search.spectrum.mean] * (width - len(residuals)))
        self._on_device = search.rows.tensor(self._shifts.copy())
        self._noise: Array | None = np.ones(width)
        # The noise in the first correction has three times the start's residual.
        scale = 3 / max(search.spectrum.width, TINY)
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
            polynomial = cold_polynomial(search, transform, width)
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
        cut = next_cut(ritz, edge, known, width + basis.N.shape[1], far)
        least = self._bulk
        if len(self._evidence.passes) > 2 and len(ritz.values) > last + 1:
            least = max(least, float(ritz.distances[last + 1]))
        cut = max(cut, min(least, (edge + far) / 2))
        polynomial = Polynomial.damping(transform, cut)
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
            # The coarse copy may move a value by an eighth of the gap before the window. A missed
            # pair then still grows at nearly the rate that the test for it assumes.
            polynomial = polynomial._replace(coarse=8 * A.coarse_error < cut - edge)
        steps = generous(search, steps, rate, width)
        polynomial = with_degree(polynomial, steps, rate, ritz, noisy)
        columns = None
        # An N that came with the start takes in no noise, so the evidence must grow in X.
        in_X = self._has_given_N and self._progress.worst > 100 * search.rounding
        if not (noisy or in_X):
            columns = active_columns(goals, len(ritz.values), width)
        if columns and not goals.met and are_free(search, columns.stop - columns.start, width):
            columns = None
        return _Plan(polynomial, float(ritz.values[last]), columns)

    def _obstacle(self, last: int) -> str | None:
        """Why a float64 block with guard columns is the surer way on, if it is."""
        search, spectrum, width = self._search, self._search.spectrum, len(self._shifts)
        first, edge = float(self._ritz.distances[0]), float(self._ritz.distances[last])
        other = max(self._sign * spectrum.lowest, self._sign * spectrum.highest)
        if self._failures >= 3:
            return "the passes gained little"
        at_rounding = self._progress.worst < search.A.precision * search.norm
        if self._failures and at_rounding and not self._goals.met:
            return "rounding keeps the residuals above the tolerance"
        if width - self._spare > 2 * search.k + WIDTH_STEP + 4 or 3 * width > search.A.n:
            return "a cluster reaches far beyond the wanted pairs"
        # A rough last value may be on its way past zero, unless the first is tiny too.
        doubt = min(abs(first), self._ritz.residuals[: search.k].max())
        if search.default_tolerance and max(doubt, abs(edge)) < TINY_SHARE * search.norm:
            return "wanted values are tiny beside the largest"
        rise = self._ritz.residuals[: last + 1].max() * (len(self._evidence.passes) < 3)
        # Float32 resolves too little of a bulk that is 1e3 times narrower than the wanted values'
        # spread.
        if other - edge + rise < 1e-3 * (edge - first):  # a rough value may yet move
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
            self._widen(basis, max(width + WIDTH_STEP, width_for(self._wanted)))
        elif len(ritz.residuals) < width:
            self._widen(basis, width)

    def _follow(self, basis: BlockBasis, first: Block) -> None:
        """A pair has entered that the start lacks. All are wanted up to the start's last."""
        start, rows = self._search.start, self._search.rows
        assert start is not None and first.overlap is not None
        parts = rows.inner(start.X, basis.X), rows.inner(start.X.to(basis.N.dtype), basis.N)
        overlap = download(torch.cat(parts, dim=1))[:, : len(self._ritz.values)]
        self._wanted = int(start.continuing(overlap)[-1]) + 1
        # The block must keep a quarter of what it first held of the start.
        if start.captured(overlap) < 0.25 * start.captured(first.overlap):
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
        window = Polynomial.damping(self._transform, self._evidence.passes[-1].polynomial.cut)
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


WIDTH_STEP = LANES // 2  # the float32 columns in an AVX2 vector
# A pass aims so far below its goal. T_m is exp(m rate) / 2, which accounts for a factor of two.
OVERSHOOT = 3
_GAIN = 11  # the logarithm of what one pass gains; float32 bears little more
# The window begins at most this share of the way to the far end of the spectrum.
_MOST_REACH = 0.35


def width_for(columns: int) -> int:
    """Of X."""
    return -(-columns // WIDTH_STEP) * WIDTH_STEP


def are_free(search: Search, fewer: int, more: int) -> bool:
    """Whether a pass takes hardly longer on more columns. On a GPU the rest of a pass often
    outweighs its steps, and more columns then save about a third of the passes."""
    A = search.A
    return A.runs_ahead and _are_cheap(
        search, A.costs.typical_degree * (A.product_seconds(more) - A.product_seconds(fewer)), more
    )


def generous(search: Search, steps: float, rate: float, width: int) -> float:
    """Up to twice the steps that seem needed, in as many passes, where that is cheap. A start's
    error often lies before the window, and so falls more slowly than planned."""
    most = min(2 * steps, math.floor(math.ceil(steps * rate / _GAIN) * _GAIN / rate))
    A = search.A
    cheap = A.runs_ahead and _are_cheap(search, (most - steps) * A.product_seconds(width), width)
    return max(most, steps) if cheap else steps


def _are_cheap(search: Search, seconds: float, width: int) -> bool:
    """Beside the rest of a pass."""
    return 4 * seconds < search.A.costs.rayleigh_ritz(search.A.n, 3 * width, 0.0)


def neighbours_for(width: int) -> int:
    """The width of N."""
    return max(min(width, LANES), width_for(width // 2))


def next_cut(ritz: Ritz, edge: float, known: int, size: int, far: float) -> float:
    """Where the window begins: at about the `size`-th value. The last of N lies beyond that, and
    the spacing of the first `known` ones gives a guess."""
    first, last = float(ritz.distances[0]), float(ritz.distances[known - 1])
    outer = (
        float(ritz.distances[-1]) if len(ritz.distances) > max(known, len(ritz.residuals)) else far
    )
    # If those are all copies of one value, their spacing says nothing.
    reach = max((last - first) * (size - known) / known, 0.01 * (outer - edge))
    return min(outer, last + reach, edge + _MOST_REACH * (far - edge))


def cold_polynomial(search: Search, transform: Transform, width: int) -> Polynomial:
    """For random vectors, from what Lanczos has seen of the spectrum."""
    spectrum, target = search.spectrum, transform.target
    nearest, far = target.span(spectrum.lower, spectrum.upper)
    cut = spectrum.distance_beyond(target, 2 * width)
    if cut is None and spectrum.falls_steeply(target, 2 * width):
        cut = float(np.sort(target.distance(spectrum.nodes))[-2])
    polynomial = Polynomial.damping(
        transform, nearest + _MOST_REACH * (far - nearest) if cut is None else cut
    )
    degree = min(1 + _GAIN / _outermost_rate(polynomial), 64)
    seen = max(polynomial.rate(spectrum.lowest), polynomial.rate(spectrum.highest), TINY)
    # An outlier holds 1 / sqrt(n) of a random vector. Once that share has grown beyond 400, float32
    # sums no longer tell the vectors apart.
    most = math.log(400 * math.sqrt(search.A.n)) / seen
    return polynomial._replace(degree=max(int(min(degree, most)), 1))


def _outermost_rate(polynomial: Polynomial) -> float:
    spectrum, center = polynomial.transform.spectrum, polynomial.center
    reach = max(center - spectrum.lower, spectrum.upper - center)
    return max(math.acosh(max(reach / polynomial.radius, 1)), TINY)


def with_degree(
    polynomial: Polynomial, steps: float, rate: float, ritz: Ritz, noisy: bool
) -> Polynomial:
    """For so many steps in all, in passes of equal length.

    Columns far from the window limit the degree while they are rough. Once they are accurate they
    are locked: apply-H projects them out of the recurrence. A column may hide a value that lies
    further out by its residual, and noise one as far out as the spectrum may reach.
    """
    # Float16's rounding is about exp(-8.3).
    gain = 8 if polynomial.coarse else _GAIN
    degree = max(2, degree_for(steps, gain / rate))
    if noisy:
        # After a gain of e^25, the squares of the noise still fit float32.
        degree = max(2, min(degree, int(25 / _outermost_rate(polynomial))))
    gaps = np.maximum(polynomial.cut - ritz.distances[: len(ritz.residuals)], TINY)
    rates = np.arccosh(1 + (gaps + ritz.residuals) / polynomial.radius)
    # A column may be outgrown by 3e3 over the error of those before it. Float32 sums then still
    # resolve its independent part.
    return polynomial.for_rates(degree, rates, ritz.residuals / gaps, 3e3)


def active_columns(goals: Goals, known: int, width: int) -> slice | None:
    """The Ritz vectors to correct, unless they are X's: those that are not done, and the next ones
    up to a whole vector. Correcting those improves N, and feeds the test for missed pairs."""
    # The test for missed pairs needs so many corrected columns beside the copies of one value.
    spare = 12 if goals.met else 4
    count = min(width, width_for(max(goals.close - goals.done, goals.copies + spare)))
    first = min(goals.done, known - count)
    return slice(first, first + count) if first > 0 or (first == 0 and count < width) else None


class Ritz(NamedTuple):
    """What the host knows of [X, N]. Columns that are zero have no entry."""

    values: Array
    distances: Array
    residuals: Array  # of X


class Goals(NamedTuple):
    """The needed columns are the wanted ones, and any others up to the next clear gap."""

    needed: int
    close: int  # so many columns belong in X
    nearness: float  # values within this cannot be told apart
    excess: Array  # each needed residual over its goal
    copies: int  # of the most repeated needed value
    repeated: int  # the last column that has it
    done: int  # so many leading columns have met their goals
    met: bool  # that all have


def goals_for(
    search: Search, ritz: Ritz, wanted: int, cut: float, blur: float, margin: float
) -> Goals:
    """The goals are the `margin` times the tolerance. They must also show that no value is off by
    its gap (Temple). Nothing is done before a value beyond the gap is known."""
    distances, residuals = ritz.distances, ritz.residuals
    needed = close = wanted
    goals: Array | float = max(margin * search.tolerance, TINY)
    nearness, known = 4 * blur + 2 * search.rounding, distances.tolist()
    if len(known) > wanted:
        edge = known[wanted - 1]
        nearness += 2 * search.result_epsilon * abs(edge)
        # N is too rough for a value that lies so close to the last wanted one.
        reach = 0.003 * max(cut - edge, 0)
        clear = max(nearness, min(search.tolerance, reach))
        while needed < len(known) and known[needed] - known[needed - 1] <= clear:
            needed += 1
        close = max(needed, int(distances.searchsorted(edge + reach)))
    if len(known) > needed:
        gaps = (known[needed - 1] + known[needed]) / 2 - distances[:needed]
        if search.default_tolerance and search.result_epsilon >= EPSILON32:
            goals = np.maximum(goals, margin * _harmless(search, distances[:needed], gaps))
        goals = np.minimum(goals, gaps / 4 + search.rounding + TINY)
    if len(residuals) < needed:  # those that are not in X yet count as rough
        residuals = np.append(residuals, np.full(needed - len(residuals), math.inf))
    excess = np.minimum(residuals[:needed], search.norm) / goals
    met = (excess <= 1).tolist()
    done = 0 if len(known) <= needed else met.index(False) if False in met else needed
    copies, repeated = _most_repeated(known[:needed], nearness)
    return Goals(needed, close, nearness, excess, copies, repeated, done, done == needed)


def _most_repeated(ascending: list[float], nearness: float) -> tuple[int, int]:
    if min(map(operator.sub, ascending[1:], ascending), default=0) > nearness:
        return 1, len(ascending) - 1
    best = 0, 0
    for j, value in enumerate(ascending):
        count = bisect_right(ascending, value + nearness) - bisect_left(ascending, value - nearness)
        best = max(best, (count, j))
    return best


def _harmless(search: Search, distances: Array, gaps: Array) -> Array:
    """The residuals that a narrow result type needs by default."""
    apart = np.abs(distances[:, None] - distances)
    apart[apart <= search.result_epsilon * np.abs(distances)] = search.norm
    return search.default_residuals(distances, np.minimum(apart.min(1), gaps))


class Correction(NamedTuple):
    """What the filter leaves."""

    Z: Tensor
    spare: Tensor  # the other term of the recurrence, as room
    last_steps: int  # so many have become N


class BlockBasis:
    """V = [X, N, Z]. X and N are updated in place, and any of their columns may be zero."""

    def __init__(self, search: Search, width: int, neighbours: int, dtype: torch.dtype) -> None:
        """For X and N of these widths, and a filter of this type."""
        self._search, self.N = search, search.rows.empty(neighbours, dtype)
        self.neighbours = 0  # so many of its columns count; the rest is only room
        self._set_block(search.rows.empty(width), search.rows.empty(width, dtype))
        self.epsilon = max(torch.finfo(dtype).eps, search.A.precision)
        # Sums resolve the independent part of a vector down to about a hundred epsilons of its
        # square. In float64 a wider margin costs nothing.
        self._least = max(1e-5 if dtype == torch.float32 else 1e-10, search.A.precision)
        self.blur = 2 * self.epsilon * search.norm  # how far that rounding can move a value

    def take(self, block: Block | None) -> None:
        """X takes the block's first columns, and N the next ones. The rest of X is zero."""
        rows, given = self._search.rows, 0 if block is None else min(block.width, self.X.shape[1])
        self.neighbours = 0 if block is None else min(block.width - given, self.N.shape[1])
        if given < self.X.shape[1]:
            self.X.zero_()
            self.R.zero_()
        if block is not None:
            X, values = block.X[:, :given], rows.tensor(block.values[:given])
            self.X[:, :given] = X
            rows.kernels.basis_residuals(X, block.W[:, :given], values, self.R[:, :given])
            if self.neighbours:
                self.N[:, : self.neighbours] = block.X[:, given : given + self.neighbours]

    def forget_neighbours(self) -> None:
        self.neighbours = 0

    def beyond(self, count: int, more: int) -> Tensor:
        """As many vectors as N has and some `more`, from those that follow X's first `count`."""
        if count == self.X.shape[1]:
            return self.N
        guards = self.X[:, count : count + self.N.shape[1] + more].to(self.N.dtype)
        return torch.cat([guards, self.N[:, : self.N.shape[1] + more - guards.shape[1]]], dim=1)

    def _set_block(self, X: Tensor, R: Tensor) -> None:
        """Fresh pages are slow to touch, so all passes share this room. Between two Rayleigh-Ritz
        steps, that of A X holds A N and the filter's right-hand side."""
        A, N, width = self._search.A, self.N, X.shape[1]
        self.X, self.R = X, R  # the residuals, times RESIDUAL_SCALE
        self.W = self._for_W = A.rows.empty(width)
        self._terms = [A.recurrence_block(width, N.dtype), A.recurrence_block(width, N.dtype)]
        self._for_AN = self._borrowed(0, N.shape[1])

    def _borrowed(self, skipped: int, width: int) -> Tensor:
        """A block of the filter's type, in the room of A X after one of `skipped` columns."""
        room, height = self._for_W.view(self.N.dtype), self.X.shape[0]
        if skipped + width > room.shape[1]:
            return self._search.rows.empty(width, room.dtype)
        return room.as_strided((height, width), (width, 1), skipped * height)

    def _terms_for(self, width: int) -> list[Tensor]:
        """The room for the recurrence, as two blocks of this width."""
        if width != self._terms[0].shape[1]:
            self._terms = [T.as_strided((len(T), width), (width, 1)) for T in self._terms]
        return self._terms

    def widen(self, width: int) -> None:
        """With columns of zeros."""
        rows = self._search.rows
        self._set_block(_padded(rows, self.X, width), _padded(rows, self.R, width))

    def residuals_of(self, columns: slice, values: Array) -> Tensor:
        """For some Ritz vectors, with their values. Those of N follow those of X."""
        A, rows, held = self._search.A, self._search.rows, self.X.shape[1]
        count, own = columns.stop - columns.start, max(min(columns.stop, held) - columns.start, 0)
        S, blocks = np.eye(count), [self.R[:, columns]] if own else []
        if own < count:
            others = slice(columns.start + own - held, columns.stop - held)
            S[own:] *= RESIDUAL_SCALE
            S = np.concatenate([S, -values * S[own:]])
            blocks += A.matmul(self.N, self._for_AN)[:, others], self.N[:, others]
        out = self._borrowed(self.N.shape[1], count)
        rows.kernels.basis_combine(blocks, rows.tensor(S).to(out.dtype), out)
        return out

    def correction(self, polynomial: Polynomial, shifts: Tensor, R: Tensor) -> Correction:
        """About (shifts - A)^-1 R."""
        terms = self._terms_for(R.shape[1])
        return self._with_last_step(*polynomial.recurrence(R, shifts, self.X, terms))

    def noisy_correction(
        self, polynomial: Polynomial, shifts: Tensor, noise: Array, beside_X: bool
    ) -> Correction:
        """That of X, plus the polynomial of A times random vectors of these norms."""
        search, rows, terms = self._search, self._search.rows, self._terms_for(len(noise))
        start = rows.random(len(noise), search.next_seed(), terms[0][: rows.count])
        if beside_X:
            rows.project_out(terms[1][: rows.count].copy_(self.X), start)
        start *= rows.tensor(noise * (RESIDUAL_SCALE * math.sqrt(3 / rows.n))).to(start.dtype)
        last_two = polynomial.recurrence(self.R, shifts, self.X, terms, started=True)
        return self._with_last_step(*last_two) if beside_X else Correction(*last_two, 0)

    def _with_last_step(self, Z: Tensor, before: Tensor) -> Correction:
        """An empty N takes the last step of the recurrence, in Z's last columns. Z itself holds
        the whole error of X, but that step holds little else than the values before the window."""
        if self.neighbours:
            return Correction(Z, before, 0)
        self.neighbours = count = min(self.N.shape[1], Z.shape[1], LANES)
        torch.sub(Z[:, -count:], before[:, -count:], out=self.N[:, :count])
        return Correction(Z, before, count)

    def rayleigh_ritz(
        self, correction: Correction, values: Tensor, center: float, polynomial: Polynomial
    ) -> BasisStep:
        """X and N become the leading Ritz vectors in V, and R the residuals of X.

        The sums are about `center`. Values outside X move toward the filter's window by their
        rounding error, so that a rough copy of a column cannot displace it.
        """
        search, full = self._search, self.neighbours == self.N.shape[1]
        AN = self._for_AN if full else self._borrowed(0, self.neighbours)
        V = BasisBlocks(self.X, self.N, correction.Z, self.R, AN, correction.spare, self._for_W)
        pull = min(self.blur / max(abs(center - polynomial.center), polynomial.radius), 0.5)
        how = Projection(center, 1 / search.norm, self._least, pull, polynomial.center)
        step = search.A.basis_step(V, values, how, polynomial.transform.target.ranking)
        self.W, self.neighbours = step.W, self.N.shape[1]
        return step


def _padded(rows: Rows, B: Tensor, width: int) -> Tensor:
    return rows.kernels.rotate(B, torch.eye(B.shape[1], width, dtype=B.dtype, device=B.device))


# The test for missed pairs. A zero residual does not show that there is none.
#
# Random vectors enter the basis as the first term of the recurrence. An eigenvector u that lay
# outside the block would have independent shares c in them, of variance 1 / n. Every later vector
# is a known combination of polynomials of A on those, so its share of u would be c^T t, for a t
# that depends only on u's value. But a unit vector holds at most all of u, and a Ritz vector at
# most its residual over its distance from that value. So where the matrix T of all such t has grown
# large in several directions, u cannot exist, unless c was tiny in all of them. This is
# Christoffel's bound for a block.

_SPARE_GAIN = 2  # the logarithm of the growth that is planned beyond what the test should need
_MOST_SHORTFALL = 16  # the logarithm of more growth than new random vectors would need

Verdict = Literal["complete", "short", "crowded", "spent"]


class Pass(NamedTuple):
    """What one pass did. Its correction of a vector x was z = q(A) (A - value) x + p(A) y, where p
    is one at x's value, and q(A) = (p(A) - 1) / (A - value)."""

    polynomial: Polynomial
    width: int  # of X
    columns: slice | None  # the Ritz vectors that it corrected, unless they were X's columns
    values: Array  # of those
    noise: Array | None  # the norms of random vectors y
    last_steps: int  # N held z minus the term before it, for so many of the last z
    S: Array  # from [X, N, Z] to all its Ritz vectors, of which the first are the next [X, N]


class Evidence:
    """The passes since random vectors first entered, and what they prove."""

    def __init__(self, search: Search, sign: float) -> None:
        self._search, self._sign = search, sign
        self.bound = -math.inf  # no further eigenvalue lies before this distance
        self.gained = False  # that the last test came nearer to passing
        self._renewed = False
        self.restart()

    def restart(self) -> None:
        self.passes: list[Pass] = []
        self.shortfall = math.inf  # the gain that the last test lacked
        self._steps = 0

    def record(self, done: Pass, distances: Array) -> None:
        """With the distances of the Ritz values before it."""
        self.passes.append(done)
        self._steps += done.polynomial.degree
        self._before, self.gained = distances, False

    def postpone(self) -> None:
        """The needed columns are not accurate, so the last test says nothing of the next."""
        self.shortfall = math.inf

    def steps_to_go(self, edge: float, gap: float, rate: float, in_X: bool) -> float:
        """For the last needed value, with its gap and its rate. Earlier passes may have planned
        with a greater rate, but only because they knew fewer values. If the evidence must grow
        `in_X`, it begins lower: a residual bounds a share only over the gap."""
        if self.bound > edge:
            return 0.0
        if self.shortfall < math.inf:
            return (min(self.shortfall, _MOST_SHORTFALL) + 2 * _SPARE_GAIN) / rate
        narrowness = math.log(self._search.spectrum.width / gap)
        needed = (math.log(self._search.rows.dimension) + narrowness) / 2 + in_X * narrowness
        return max((needed + _SPARE_GAIN) / rate - self._steps, _SPARE_GAIN / rate)

    def test(self, ritz: Ritz, goals: Goals, cut: float) -> Verdict:
        """Whether no pair is missing before the middle of the gap after the needed columns.

        It is "crowded" if the copies of one value leave too few random vectors, and "spent" if
        those have stopped growing: other pairs have swamped them, or the basis has dropped them.
        """
        search, distances, needed = self._search, ritz.distances, goals.needed
        edge, beyond = distances[needed - 1 : needed + 1].tolist()
        if self.bound > edge:
            return "complete"
        middle, copies = (edge + min(beyond, max(cut, edge + goals.nearness))) / 2, goals.copies
        # A column tells nothing of a copy of its own value, so the most repeated one is tried too.
        points = np.array([middle, distances[goals.repeated]])
        T = shares_at(self._sign * points, self.passes)
        if copies + 2 > T.shape[1]:
            return "crowded"
        count = len(ritz.residuals)
        residuals = (ritz.residuals + search.rounding / 4) * math.sqrt(count)
        bounds = residuals / (np.abs(distances[:count] - points[:, None]) + TINY)
        hiding = search.rows.dimension * search.spectrum.width / (beyond - points)
        missing = _shortfall(T, bounds, (0, copies), hiding)
        missing = float(search.rows.agreed(np.array([missing]))[0])
        # A value that has come over half of its way to the gap may be on its way across.
        following = slice(needed, needed + 2)
        now, before = distances[following] - middle, self._before[following] - middle
        moving = len(before) < len(now) or (2 * now < before[: len(now)]).any()
        if missing <= 0 and not moving:
            self.bound = middle
            return "complete"
        # While the window closes in, values before it have yet to be found, and hold T back.
        closing = len(self.passes) > 1 and cut - edge < 0.95 * (
            self.passes[-2].polynomial.cut - edge
        )
        # Otherwise each test should come nearer to passing than the last.
        stalled = not (moving or closing) and missing > self.shortfall - 0.5
        stalled |= missing > _MOST_SHORTFALL
        self.shortfall, self.gained = max(missing, 0), not stalled
        if stalled and len(self.passes) > 1 and not self._renewed:
            self._renewed = self.gained = True
            return "spent"
        return "short"


def shares_at(points: Array, passes: list[Pass]) -> Array:
    """T at each point, with a row for each random vector and a column for each Ritz vector."""
    gains, corrections = _gains(points, passes)
    T, first, held = np.zeros((len(points), 0, len(passes[0].S))), 0, passes[0].width
    for _, width, columns, values, noise, last_steps, S in passes:
        count, own = len(values), slice(first, first + len(values))
        X, N = T[..., :held], T[..., held : held + len(S) - width - count]
        if held < width:
            X = np.concatenate([X, np.zeros((*X.shape[:2], width - held))], axis=2)
        terms = (X if columns is None else T[..., columns]) * corrections[..., own]
        if noise is not None:
            fresh = (np.diag(RESIDUAL_SCALE * noise)[noise > 0]) * gains[..., own]
            terms = np.concatenate([terms, fresh], axis=2)
        if last_steps:
            N = (terms[0] - terms[1])[..., -last_steps:]
        V = np.zeros((*terms.shape[1:3], len(S)))
        V[:, : X.shape[1], :width], V[..., -count:] = X, terms[0]
        V[:, : N.shape[1], width:-count] = N
        T, first, held = small.matmul(V, S), first + count, width
    return T


def _gains(points: Array, passes: list[Pass]) -> tuple[Array, Array]:
    """p and q (point - value) for the columns of all passes, as (2, points, 1, columns): at the
    degree of each, and at one less."""
    table, values = [], []
    for each in passes:
        p = each.polynomial
        table += [(p.center, p.radius, p.degree)] * len(each.values)
        values += each.values.tolist()
    center, radius, degree = np.array(table).T
    own, levels = (values - center) / radius, (points[:, None] - center) / radius
    ones = np.copysign(np.maximum(np.abs(own), 1), own)  # a value in the window counts as its edge
    # The logarithm of T_m, which is complex inside the window.
    last_two = degree - np.arange(2)[:, None, None]
    angles = np.arccosh(np.concatenate([levels, ones[None]]) + 0j) * last_two
    logs = angles + np.log1p(np.exp(-2 * angles))
    logs = logs[:, :-1] - logs[:, -1:]
    # Beyond a growth of e^40, float32 would have kept nothing but the missed vector.
    gains = np.exp(np.minimum(logs.real, 40)) * np.cos(logs.imag)
    ratios = np.divide(levels - own, levels - ones, np.ones(levels.shape), where=levels != ones)
    return gains[:, :, None], (RESIDUAL_SCALE * (gains - 1) * ratios)[:, :, None]


def _shortfall(T: Array, bounds: Array, copies: tuple[int, ...], hiding: Array) -> float:
    """The logarithm of the growth that T still needs at the worst point; not positive if none.

    The first columns hold at most their `bounds` of u. Each of the `copies` that have been found
    at a point accounts for one direction of T. So does a pair that is in the basis but still
    rough. Once the others have grown by a further factor of `hiding`, its Ritz value would show.
    """
    T[..., : bounds.shape[1]] /= np.minimum(bounds, 1)[:, None]
    peaks = np.maximum(np.abs(T).max((1, 2)), TINY)
    if not np.isfinite(peaks).all():
        return math.inf
    T /= peaks[:, None, None]
    squares = small.eigvalsh(small.matmul(T, T.swapaxes(1, 2)))
    # So much of each may be rounding.
    squares -= 64 * EPSILON * squares[:, -1:]
    growth = (squares * unlikely_squares(T.shape[1], copies)).max(1)
    return float((np.log(hiding / np.maximum(growth, TINY)) / 2 - np.log(peaks)).max())
