"""When a refiner sets an anchor, and when it gives one up. Work is counted in products."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from .._constants import EPSILON32, TINY
from .._core.method import Iterate
from .._core.search import VALUE_ROUNDING, Search
from .._core.target import Target
from .._costs import LANES
from .._kernels.csr import Csr
from .._methods.tracking import Anchor, Proof
from .._operators.sparse import SparseOperator

# Tuned (training): an anchor needs a step of at least so many products per pair, and values that
# are spread over so many times the change in a step.
_LEAST_PRODUCTS, _LEAST_ROOM = 30, 8
_MOST_GAIN = 1e5  # Tuned (training): a step that must gain more finds its own proof on the way.
_SPARE_COLUMNS = 8  # Tuned (training): an anchor has at least these, and as many as are wanted.
_ROWS_PER_COLUMN = 16  # Tuned (training): on a smaller matrix it is not worth its calls.
_ANCHOR_RESIDUAL = 1 / 8  # Tuned (training): as a share of the change in a step.
_PAYING_SHARE = 0.8  # Tuned (training): a step with an anchor should take less of an ordinary one.
_FIRST_PAUSE = 16  # Tuned (training): the steps after an anchor that did not pay; then twice that.

# The anchor for so many pairs at this tolerance, if they can be found.
AnchorSolver = Callable[[int, float], Anchor | None]


@dataclass(frozen=True)
class Tracking:
    """What a refiner carries from step to step."""

    matrix: Csr | None = None  # the anchor's, or else the last step's
    scale: float = 1.0
    anchor: Anchor | None = None
    ordinary: int = 0  # the work of the last step from a start and without an anchor
    room: float = 0.0  # about how far beyond the wanted values an anchor would reach
    saved: int = 0  # by this anchor, less its cost
    misses: int = 0  # steps in a row in which it saved too little
    wait: int = 0  # steps until the next anchor
    pause: int = _FIRST_PAUSE

    def before(self, search: Search, solve: AnchorSolver) -> tuple[Tracking, Proof | None]:
        """For a solve toward an end."""
        A, matrix, goal = search.A, self.matrix, search.goal
        if not (isinstance(A, SparseOperator) and matrix and goal):
            return self, None
        if A.scale != self.scale or not matrix.pattern.equals(A.matrix.pattern):
            return Tracking(pause=self.pause), None
        count = LANES // 2 * math.ceil((search.k + max(search.k, _SPARE_COLUMNS)) / (LANES // 2))
        hard = self.ordinary >= _LEAST_PRODUCTS * search.k and _ROWS_PER_COLUMN * count <= A.n
        if self.anchor is None and (self.wait or not hard):
            return self, None
        change, norm = _norm_of_change(A, matrix), max(map(abs, A.bounds))
        if self.anchor is not None:
            return self, _proof(self.anchor, search, goal, change, norm)
        rounding = VALUE_ROUNDING * EPSILON32 * norm
        if _LEAST_ROOM * (change + rounding) > self.room or change > _MOST_GAIN * search.tol * norm:
            return self, None
        if not (
            anchor := solve(count, (_ANCHOR_RESIDUAL * change + rounding) / search.spectrum.norm)
        ):
            return self._paused(), None
        anchored = replace(self, matrix=_copy(A), anchor=anchor, saved=0, misses=-1)
        return anchored, _proof(anchor, search, goal, 0.0, norm)

    def after(self, search: Search, iterate: Iterate, warm: bool) -> Tracking:
        A, block = search.A, iterate.block
        if not isinstance(A, SparseOperator) or search.goal is None or iterate.gaps is None:
            return Tracking()
        if self.anchor is None:
            room = float(iterate.gaps[block.wanted].max())
            work, wait = A.products * (warm and self.matrix is not None), max(self.wait - 1, 0)
            return Tracking(_copy(A), A.scale, None, work, room, wait=wait, pause=self.pause)
        saved = self.saved + self.ordinary - A.products
        misses = self.misses + 1 if A.products > _PAYING_SHARE * self.ordinary else 0
        if misses < (1 if saved > 0 else 2):
            return replace(self, saved=saved, misses=misses)
        ended = replace(self, matrix=_copy(A), anchor=None)
        return replace(ended, pause=_FIRST_PAUSE) if saved > 0 else ended._paused()

    def _paused(self) -> Tracking:
        return replace(self, wait=self.pause, pause=2 * self.pause)


def _proof(
    anchor: Anchor, search: Search, goal: Target, change: float, norm: float
) -> Proof | None:
    if proof := anchor.proof(search, goal, change, norm):
        search.inherit(anchor.spectrum.moved(search.A, change))
    return proof


def _copy(A: SparseOperator) -> Csr:
    """One that the user cannot write to."""
    return Csr(A.matrix.pattern.copy(), A.matrix.values.clone())


def _norm_of_change(A: SparseOperator, earlier: Csr) -> float:
    """At least ||A - earlier||: for any positive v, that is at most max (|change| v) / v (Collatz
    and Wielandt). Damped power steps make v nearly the best."""
    sizes = Csr(earlier.pattern, (A.matrix.values.double() - earlier.values).abs_())
    v = A.rows.empty(1).fill_(1)
    for _ in range(2):
        v = A.rows.kernels.csr_matmul(sizes, v).mul_(v).sqrt_().clamp_(min=TINY)
    return float(A.rows.kernels.csr_matmul(sizes, v).div_(v).max())
