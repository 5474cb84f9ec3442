"""The steps of the paper's iteration. Many of them run in one call of the fused kernel."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._core.accuracy import resolution, tolerances
from ..._core.block import Block
from ..._core.following import StartTracker
from ..._core.method import Iterate, Method, Obstacle, Stop
from ..._core.options import WY
from ..._core.polynomials import SECONDS_PER_CALL
from ..._core.ritz import rayleigh_ritz
from ..._core.search import Search
from ..._kernels.wy import Control, WyState
from ..._result import Diagnosis
from ..._support.constants import EPSILON, TINY, Array
from .preprocessing import MOST_COUPLING, MOST_SKEW, block_of, measured, with_clusters_resolved
from .tails import TailSolver
from .variants import Rest, Variant, choose_variant

_DELTA = 5 * EPSILON  # Derived: the paper's threshold for clusters is 10 u ||A||.
# Tuned (paper): Lanczos steps on the rest of the spectrum, at first and at most. In between they
# are one in so many of the products so far, so that they never dominate a run.
_FIRST_LANCZOS_STEPS, _MOST_LANCZOS_STEPS, _PRODUCTS_PER_LANCZOS_STEP = 12, 80, 16
_WINDOW_LANCZOS_STEPS = 7  # Tuned (paper): a window needs less, and its gap is guessed anyway.
# Tuned (paper): the products after which that is done again; sooner if the variant cannot converge.
_FIRST_REVIEW, _EARLY_REVIEW = 96, 8
# Derived: the steps of one call stay within the `patience`, and a GPU queues all of them.
_MOST_STEPS, _MOST_QUEUED_STEPS = 192, 16


class WyIteration(Method):
    """Toward a goal, it may converge without a wide gap to prove its pairs by. Another method must
    then `check` them: from the block, that finds the wanted pairs, or None if it cannot."""

    name = "wy"
    most_steps, gain, patience, patience_at_rounding = (
        50_000,
        0.99,
        2000,
        200,
    )  # its steps are short

    def __init__(self, search: Search, check: Callable[[Tensor], Block | None]) -> None:
        super().__init__(search, "it was asked for")
        options, X = search.options, search.X
        assert isinstance(options, WY)
        self._options, self._target, self._check = options, search.goal, check
        self._preprocess = options.preprocess
        if isinstance(self._preprocess, bool):
            self._preprocess = "always" if self._preprocess else "never"
        if X is None:
            X = rayleigh_ritz(search, search.rows.random(search.k, search.next_seed())).X
        self._begin(X)
        self._opens = True

    def _begin(self, X: Tensor) -> None:
        self.block = self._first = self._measured(
            X.clone(memory_format=torch.contiguous_format), None
        )
        self._tracker: StartTracker | None = None
        self._rest: Rest | None = None  # from a random vector
        self._variant = Variant(None, 0.0, 0.0, 0.0)
        self._first_size, self._least_size = math.nan, math.inf
        self._grew = False  # the last correction, under preprocess="auto"
        self._products, self._next_review = 0, _FIRST_REVIEW  # per column

    def step(self, most: int) -> Iterate | Stop:
        search, options = self._search, self._options
        if self._opens:
            self._opens = False
            return Iterate(self.block, "wy", self._target is None and options.stop == "residual")
        if self._rest is None or self._products >= self._next_review:
            self._estimate_rest()
        if self._grew:
            self.block, self._least_size = rayleigh_ritz(search, self.block.X.clone()), math.inf
        elif self._preprocess in ("auto", "clusters"):
            self.block = with_clusters_resolved(search, self.block, self._delta)
        before, worst = search.A.products, self.block.worst
        control, log = self._advance(most)
        self._products += (search.A.products - before) // self.block.width
        size, block = float(log[-1, -1]), self.block
        if not math.isfinite(size):
            return Stop(Obstacle.DIVERGENCE, "the correction overflowed")
        if math.isnan(self._first_size):
            self._first_size = float(log[0, -1])
        grew = size > max(2 * control.least, control.growth)
        # A turn between two close values is a large correction too, but it lowers the residuals.
        self._least_size, self._grew = size if grew else control.least, grew and block.worst > worst
        if self._target is None and self._displaced():
            return Stop(Obstacle.DIVERGENCE, "dominant pairs displaced the start")
        gaps = self._variant.gaps(block.values)
        met = all(block.residuals[block.wanted] <= tolerances(search, block, gaps))
        finished = None
        if options.stop == "correction":
            met = finished = size <= search.tol or (search.default_tolerance and met)
        isolated = bool(met) and self._isolated()
        verified = self._target is None or isolated
        solver = partial(self._tail_solver(True, torch.float32).solve, block) if isolated else None
        found = Iterate(
            block,
            "wy",
            verified,
            correction=size,
            gaps=gaps,
            error=0.0,
            finished=finished,
            diagnosis=self._diagnosis(),
            earlier=log[:-1],
            solver=solver,
            isolated=isolated,
        )
        return self._checked(found) if met and not verified else found

    def _checked(self, found: Iterate) -> Iterate | Stop:
        """If a pair was missing, the iteration begins again from the block that has it."""
        search, goal, block = self._search, self._target, found.block
        if goal is None or (checked := self._check(block.X)) is None:
            return Stop(Obstacle.DIVERGENCE, "missed pairs could not be ruled out")
        ours, theirs = (np.sort(goal.distance(b.values[b.wanted])) for b in (block, checked))
        if (ours - theirs).max() <= block.worst + resolution(search, block):
            return replace(found, verified=True)
        self._begin(checked.X[:, : block.width])
        return found

    @property
    def _delta(self) -> float:
        search, given = self._search, self._options.delta
        return _DELTA * search.norm if given is None else given / search.A.scale

    def _measured(self, X: Tensor, guess: Array | None) -> Block:
        search = self._search
        return (
            rayleigh_ritz(search, X) if self._preprocess == "always" else measured(search, X, guess)
        )

    def _estimate_rest(self) -> None:
        """Choose the variant, or improve what is known of it. The slowest column's residual is rich
        in the vectors that set the rate, so a later estimate begins there."""
        search, block, options, old = self._search, self.block, self._options, self._variant
        steps = min(self._products // _PRODUCTS_PER_LANCZOS_STEP, _MOST_LANCZOS_STEPS)
        steps = max(steps, _WINDOW_LANCZOS_STEPS if options.accelerate else _FIRST_LANCZOS_STEPS)
        if self._rest is None or not self._converges():
            self._choose_variant(Rest(search, block, None, steps))
        else:
            j = block.wanted[[block.residuals[block.wanted].argmax()]]
            x, w = (search.rows.columns(B, j) for B in (block.X, block.W))
            R = search.rows.residuals(x, w, block.values[j])
            rest = Rest(search, block, old.sigma, steps, R)
            self._variant = replace(old, low=min(old.low, rest.low), high=max(old.high, rest.high))
        self._next_review = max(
            _FIRST_REVIEW if self._converges() else _EARLY_REVIEW, 4 * self._products
        )

    def _choose_variant(self, rest: Rest) -> None:
        options = self._options
        self._variant, self._rest = choose_variant(
            self._search, self.block, rest, self._target, options.shift, options.accelerate
        )

    def _converges(self) -> bool:
        variant, block = self._variant, self.block
        return bool(
            np.abs(variant.image(block.values[block.wanted]) - variant.alpha).min() > variant.reach
        )

    def _diagnosis(self) -> Diagnosis | None:
        return self._variant.diagnose(self.block, self._first_size)

    def _advance(self, most: int) -> tuple[Control, Array]:
        """Take steps. Each row of the log has the residuals after one, and the size of that one."""
        search, A, block, options = self._search, self._search.A, self.block, self._options
        goals = np.full(block.width, np.inf)
        goals[block.wanted] = tolerances(search, block, self._variant.gaps(block.values))
        wanted, tail = np.isfinite(goals), self._tail(goals)
        direct = options.factorization == "direct"
        alone = direct or tail is not None or self._preprocess == "always"
        if options.stop == "correction" and not search.default_tolerance:
            goals[wanted] = -1
        most = min(
            most,
            self._next_review - self._products,
            _MOST_STEPS if block.X.is_cpu else _MOST_QUEUED_STEPS,
        )
        most = min(most, math.ceil(SECONDS_PER_CALL / (2 * A.product_seconds(block.width))))
        control = Control(
            shift=self._variant.alpha,
            delta=self._delta,
            coupling=MOST_COUPLING,
            unresolved=math.inf if self._preprocess == "never" else search.rounding / 4,
            skew=MOST_SKEW,
            size_goal=search.tol if options.stop == "correction" else -1,
            growth=math.sqrt(EPSILON) if self._preprocess == "auto" else math.inf,
            steps=1 if alone else max(most, 1),
            least=self._least_size,
        )
        state, X = WyState(control, block.values, goals, wanted, block.X.device), block.X.clone()
        if alone:
            search.rows.wy_step(X, block.W, state, tail, direct)
        else:
            W = A.wy_steps(X, block.W.clone(), state)
        control, values, log = state.read()
        if math.isfinite(log[-2, -1]):
            self.block = self._measured(X, values) if alone else block_of(search, X, W, values)
        return control, np.concatenate([log[1:, :-1], log[:-1, -1:]], axis=1)

    def _tail_solver(self, accelerate: bool, dtype: torch.dtype) -> TailSolver:
        return TailSolver(self._search, self._variant, accelerate, dtype)

    def _tail(self, goals: Array) -> Tensor | None:
        """What stands in for the residuals over their values, unless the step is the plain one."""
        search, block, options, variant = self._search, self.block, self._options, self._variant
        inner = options.accelerate or options.inner_dtype != torch.float64
        if not inner and variant.sigma is None:
            return None
        rows, R = search.rows, search.rows.residuals(block.X, block.W, block.values)
        if inner:
            sizes, gaps = np.maximum(block.residuals, TINY), variant.gaps(block.values)
            solver = self._tail_solver(options.accelerate, options.inner_dtype)
            Z = solver.solve(
                block,
                R,
                block.values,
                sizes,
                sizes / np.maximum(goals, TINY),
                float((sizes / gaps).max()),
            )
            if Z is not None:
                return Z * rows.tensor(sizes)
        if variant.sigma is not None:  # its head stays that of A: squaring merges sigma +- lambda
            R = search.A.matmul(R).addcmul_(R, rows.tensor(block.values - 2 * variant.sigma))
        d = variant.image(block.values) - variant.alpha
        return R.mul_(rows.tensor(np.divide(1, d, out=0 * d, where=np.abs(d) > TINY)))

    def _displaced(self) -> bool:
        search, block = self._search, self.block
        assert search.start is not None and block.overlap is not None
        if self._tracker is None and not search.start.holds(block.overlap):
            self._tracker = StartTracker(search, self._first)
        return self._tracker is not None and self._tracker.displaced(search, block)

    def _isolated(self) -> bool:
        """Whether the block is shown to hold exactly the pairs nearest the target."""
        search, block, target = self._search, self.block, self._target
        if target is None or self._rest is None or block.width > search.k:
            return False
        edge = float(target.distance(block.values).max()) + block.worst * math.sqrt(search.k)
        return self._rest.excludes(target, edge + resolution(search, block))
