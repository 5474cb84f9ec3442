"""When a refiner sets an anchor, and when it gives one up. Work is counted in products."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from .._constants import EPSILON32, TINY, Array
from .._core.method import Iterate
from .._core.search import VALUE_ROUNDING, Search
from .._costs import LANES
from .._kernels.csr import Csr
from .._methods.tracking import Anchor, Proof
from .._operators.sparse import SparseOperator
from .._transfers import Later, later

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
        return replace(ended, pause=_FIRST_PAUSE) if saved > 0 else ended.paused()

    def paused(self) -> Tracking:
        return replace(self, wait=self.pause, pause=2 * self.pause)


class TrackedStep:
    """A solve toward an end. A device measures the change while the start's values are found."""

    def __init__(self, tracking: Tracking, search: Search, solve: AnchorSolver) -> None:
        self.tracking, self._search, self._solve = tracking, search, solve
        self._change: Later[Array] | None = None
        A, matrix, anchor, k = search.A, tracking.matrix, tracking.anchor, search.k
        self._count = LANES // 2 * math.ceil((k + max(k, _SPARE_COLUMNS)) / (LANES // 2))
        if not (isinstance(A, SparseOperator) and matrix):
            return
        if A.scale != tracking.scale or not matrix.pattern.equals(A.matrix.pattern):
            self.tracking = Tracking(pause=tracking.pause)
            return
        hard = tracking.ordinary >= _LEAST_PRODUCTS * k and _ROWS_PER_COLUMN * self._count <= A.n
        if anchor is not None or (hard and not tracking.wait):
            self._change = later(_norm_of_change(A, matrix))
            self._measured = None if anchor is None else anchor.measured(A)

    def proof(self) -> Proof | None:
        search, A, tracking = self._search, self._search.A, self.tracking
        if self._change is None or search.goal is None or not isinstance(A, SparseOperator):
            return None
        change, norm, anchor = float(self._change()), max(map(abs, A.bounds)), tracking.anchor
        if anchor is None:
            rounding, gain = (
                VALUE_ROUNDING * EPSILON32 * norm,
                change > _MOST_GAIN * search.tol * norm,
            )
            if _LEAST_ROOM * (change + rounding) > tracking.room or gain:
                return None
            tol = (_ANCHOR_RESIDUAL * change + rounding) / search.spectrum.norm
            if not (anchor := self._solve(self._count, tol)):
                self.tracking = tracking.paused()
                return None
            self.tracking = replace(tracking, matrix=_copy(A), anchor=anchor, saved=0, misses=-1)
            change = 0.0
        measured = (self._measured or anchor.measured(A))()
        if proof := anchor.proof(measured, search.k, search.goal, change, norm):
            search.inherit(anchor.spectrum.moved(A, change))
        return proof


def _copy(A: SparseOperator) -> Csr:
    """One that the user cannot write to."""
    return Csr(A.matrix.pattern.owned(), A.matrix.values.clone())


def _norm_of_change(A: SparseOperator, earlier: Csr) -> Tensor:
    """At least ||A - earlier||: for any positive v, that is at most max (|change| v) / v (Collatz
    and Wielandt). Damped power steps make v nearly the best."""
    sizes = Csr(earlier.pattern, (A.matrix.values.double() - earlier.values).abs_())
    v = A.rows.empty(1).fill_(1)
    for _ in range(2):
        v = A.rows.kernels.csr_matmul(sizes, v).mul_(v).sqrt_().clamp_(min=TINY)
    return A.rows.kernels.csr_matmul(sizes, v).div_(v).max()
