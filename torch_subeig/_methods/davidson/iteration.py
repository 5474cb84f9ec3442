"""Expanding, restarting and locking; then confirming the residuals, and seeking missed pairs."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._core import accuracy
from ..._core.block import Block
from ..._core.method import Iterate, Method, Obstacle, Stop
from ..._core.ritz import FILTER_BLOCKS, ritz_pairs
from ..._core.search import ATTAINABLE, Search
from ..._support import small
from ..._support.constants import TINY, Array
from .basis import Basis, capacity_for
from .missed_pairs import MissedPairTest
from .progress import ProductForecast, RunLength, writing_out_pays
from .start import distances_from_wanted, load

# Tuned (operators): the first step may take so many products beside k. Each later one may take
# three times as many as the last, up to the second number.
_FIRST_PRODUCTS, _MOST_PRODUCTS = 20, 600
_AIM = 0.9  # Tuned (operators): the share of the tolerance that is not left to rounding.
_LEAST_AIM = 0.05  # Tuned (sweep): to which missed pairs may lower that.
_WEAR = 8  # Tuned (trust): the roundings by which a restart may move the images, with a margin.
# Tuned (operators): with less room beside the wanted vectors, steps are taken singly, so that a
# restart can keep the last direction.
_LEAST_ROOM_FOR_RUNS = 16
_KEPT_SHARE = 0.4  # Tuned (operators): a restart keeps this share of the unwanted vectors.


class _RankedPairs(NamedTuple):
    """The pairs of the basis. The first `needed` must converge, and the best others follow."""

    values: Array
    S: Array
    needed: int


class DavidsonIteration(Method):
    """Toward the search's goal, which is one end or both. Without a goal it seeks the Ritz vectors
    that hold most of the start, wherever they lie.

    A converged vector is locked softly: it stays in the basis, and its residual is not added.
    """

    name = "davidson"

    def __init__(
        self,
        search: Search,
        start: Block | Tensor | None,
        reason: str | None = None,
        last_resort: bool = False,
    ) -> None:
        """A start that is a tensor has not been multiplied yet, and fits the basis."""
        usual = "products may be expensive" if search.options is None else "it was asked for"
        super().__init__(search, reason or usual)
        self._precondition, self._last_resort = search.precondition, last_resort
        self._family = "davidson" if search.precondition is None else search.family
        self._basis = Basis(search, min(capacity_for(search), search.A.n))
        self._stepped = False
        self._allowance, self._aim = search.k + _FIRST_PRODUCTS, _AIM
        self._turn, self._runs = 0, RunLength()  # the pair whose residual comes next
        self._previous: Array | None = None  # that pair before the last expansion
        self._moved = 0.0  # the squared size of this step
        self._fresh = True  # that the images have been through no expansion or restart
        self._restarts = 0  # since they were fresh
        self._noise = 0.0  # what they may be off by
        self._accurate = False
        self._test: MissedPairTest | None = None
        self._edge: float | None = None  # the least distance outside the block, once it is tested
        self._first, self._phase = search.A.products, ProductForecast()
        self._merged = load(search, self._basis, start, not (last_resort or self._precondition))
        self._extract()
        if start is None:
            self._phase.note(self._first, -search.k * math.log(search.tol))

    @property
    def products(self) -> int:
        return self._search.A.products - self._first

    def _is_at_an_end(self) -> bool:
        """Whether hardly any other value of the basis lies beyond a wanted one."""
        values, k = self._ritz.values, self._search.k
        above = values[k:] > values[:k, None]
        inside = np.minimum(above.sum(1), (~above).sum(1)).max() > 1
        return self._search.goal is not None or not inside

    def _distances(self, values: Array) -> Array:
        assert self._search.target is not None
        return self._search.target.distance(values)

    @property
    def _resolution(self) -> float:
        return max(self._search.tolerance, 2 * self._search.rounding, math.sqrt(TINY))

    def _extract(self) -> None:
        """Rayleigh-Ritz. A value that ties with the last wanted one must converge too."""
        search, basis, k = self._search, self._basis, self._search.k
        values, S = map(search.rows.agreed, small.eigh(basis.H))
        search.observe(values)
        if search.goal is None:
            assert search.start is not None and basis.overlap is not None
            ranked = np.argsort(search.target.distance(values) if search.target else values)
            wanted = ranked
            if len(ranked) > k:
                wanted = ranked[search.start.continuing(small.matmul(basis.overlap, S[:, ranked]))]
            distances, tied = distances_from_wanted(values, wanted), False
        else:
            distances = self._distances(values)
            edge = np.sort(distances)[k - 1 : k + 1]
            tied = len(edge) == 2 and edge[1] - edge[0] <= self._resolution
        order = np.argsort(distances, kind="stable")
        self._ritz = _RankedPairs(values[order], S[:, order], min(k + tied, len(values)))

    def _restart(self, keep: int, previous: Array | None = None) -> None:
        S = self._ritz.S[:, :keep]
        if previous is not None:
            rest = self._ritz.S[:, keep:]
            change = rest[: len(previous)].T @ previous
            if size := float(np.linalg.norm(change)):
                S = np.column_stack([S, rest @ (change / size)])
        self._basis.restart(S)
        self._restarts += 1
        self._ritz = _RankedPairs(
            self._ritz.values[:keep], np.eye(S.shape[1], keep), self._ritz.needed
        )

    def _expand(self, T: Tensor, orthonormal: bool = False, run: int = 1) -> None:
        """By a direction, which may be said to be a unit vector outside the basis. In a longer
        `run`, Lanczos steps follow: they span what so many residuals in turn would."""
        basis, count = self._basis, self._ritz.needed
        spare = basis.capacity - count
        if len(basis) == basis.capacity:
            single = spare > 1 and run == 1
            self._restart(count + int(_KEPT_SHARE * spare), self._previous if single else None)
        self._previous, old = self._ritz.S[:, min(self._turn, count - 1)], len(basis)
        steps = min(run, basis.capacity - old) - 1
        basis.extend(T if orthonormal else basis.orthonormalize(T), steps=steps)
        self._extract()
        self._moved += float(np.square(self._ritz.S[old:, : self._search.k]).sum())
        self._fresh = self._accurate = False
        self._test = self._edge = None

    def _converge(self, until: int) -> bool:
        """Expand until every wanted residual meets the aim, or the products run out."""
        search, basis, precondition = self._search, self._basis, self._precondition
        in_runs = not precondition and basis.capacity - search.k >= _LEAST_ROOM_FOR_RUNS
        while len(basis) < search.A.n:
            lacking = search.k - len(basis)
            if search.A.products >= until and lacking <= 0:
                return False
            aim = max(
                self._aim * search.tolerance * (lacking <= 0), search.A.precision * search.norm
            )
            if (found := self._rough_residual(aim)) is None:
                if lacking <= 0:
                    break
                self._expand(search.rows.random(1, search.next_seed()))  # the basis is invariant
            elif precondition:
                self._expand(precondition(found[0]))
            else:
                run = self._runs.next(self.products, found[1] / max(aim, TINY)) if in_runs else 1
                run = max(min(run, until - search.A.products), lacking)
                self._expand(found[0], orthonormal=True, run=run)
        return True

    def _rough_residual(self, aim: float) -> tuple[Tensor, float] | None:
        """The direction and the norm of a needed pair's residual that is above the aim, if any."""
        basis, (values, S, needed) = self._basis, self._ritz
        # In a Krylov space this pair has the largest, and so cleanest, residual.
        self._turn = first = int(np.abs(S[-1, :needed]).argmax())
        if (found := basis.residual(S[:, first], values[first]))[1] > aim:
            return found
        if needed == 1:
            return None
        del found
        for turn in np.flatnonzero(basis.residual_norms(S[:, :needed], values[:needed]) > aim):
            if (found := basis.residual(S[:, turn], values[turn]))[1] > aim:
                self._turn = int(turn)
                return found
        return None

    def _unmerge(self) -> bool:
        """Add the directions of the start that their sum has not led to, such as copies."""
        start, basis, self._merged = self._search.start, self._basis, False
        assert start is not None and basis.overlap is not None
        missing = start.missing(small.matmul(basis.overlap, self._ritz.S[:, : self._ritz.needed]))
        if count := missing.shape[1]:
            self._restart(min(len(self._ritz.values), basis.capacity - count))
            self._expand(self._search.rows.rotate(start.X, self._search.rows.agreed(missing)))
        return bool(count)

    def _pairs(self) -> Block:
        S = self._ritz.S[:, : self._ritz.needed]
        return ritz_pairs(self._search, self._basis.vectors(S), self._basis.images(S))

    def _confirm(self) -> bool:
        """Whether the residuals hold for A itself: sums of old products can fit their own errors.

        One new product measures those errors. If they matter, the images are made anew.
        """
        search, rows, basis = self._search, self._search.rows, self._basis
        worn = (
            _WEAR * search.A.precision * search.norm * math.sqrt(self._restarts) > search.tolerance
        )
        self._noise = 0.0
        if not (self._fresh or worn):
            total = self._ritz.S[:, : self._ritz.needed].sum(1, keepdims=True)
            error = search.A.matmul(basis.vectors(total)).sub_(basis.images(total))
            # The errors of several columns may cancel in their sum.
            self._noise = float(rows.norms(error)[0]) * min(self._ritz.needed, 2)
            del error
        self.block = block = self._pairs()
        if self._fresh or (block.worst + self._noise <= search.tolerance and not worn):
            return True
        if self._noise < search.tolerance / 2 and self._aim > 0.5 and not worn:
            self._aim = 0.5
            return False
        self._aim, self._noise = min(self._aim, 0.5), 0.0
        basis.restart(self._ritz.S[:, :0])
        basis.extend(block.X)
        self._previous, self._fresh, self._restarts = None, True, 0
        self._extract()
        self.block = self._pairs()
        return True

    def _begin_test(self) -> MissedPairTest:
        """Accurate guards are deflated too. Each may move a value by its squared residual over its
        gap, and the points allow for that."""
        search, ritz, resolution = self._search, self._ritz, self._resolution
        distances, count, doubt = self._distances(ritz.values), ritz.needed, 0.0
        last = float(distances[search.k - 1])
        while count < len(distances):
            size = self._basis.residual(ritz.S[:, count], ritz.values[count])[1]
            more = size**2 / max(distances[count] - last + 2 * resolution, TINY)
            if doubt + more > resolution / 2:
                break
            count, doubt = count + 1, doubt + more
        self._restart(len(distances))
        self._previous = None
        self._phase = ProductForecast()
        # The first tie is brought in, to show that k cuts a cluster. Further ones do not matter.
        alarm = last + resolution * (-1 if ritz.needed > search.k else 1)
        points = alarm, last - 2 * resolution + doubt
        return MissedPairTest(search, self._basis, count, points, self._precondition)

    def _verify(self, until: int) -> None:
        """Go on with the test. A pair that it finds joins the basis."""
        test = self._test = self._test or self._begin_test()
        while test.found is None and test.shortfall > 0:
            if self._search.A.products >= until:
                return
            test.step()
        if test.found is not None:
            self._phase = ProductForecast()
            if self._ritz.needed > self._search.k:
                # The tolerance is wider than the gaps, so many more pairs may have been skipped.
                self._aim = min(self._aim, max(self._aim / 2, _LEAST_AIM))
            return self._expand(test.found.double())
        ritz, self._test = self._ritz, None
        guard = self._distances(ritz.values[ritz.needed :]).min(initial=np.inf)
        self._edge = min(test.edge(), float(guard))
        return None

    def _obstacle(self) -> Stop | None:
        """The filter has less overhead for each product, and in a long solve it needs only a few
        times as many. A solve is long once it has taken 16 products for each of the filter's
        columns, and should take 100 more. If this method was named, it gives way only inside the
        spectrum, where it is at its worst."""
        search, spent, to_go = self._search, self.products, self._phase.products_to_go
        if writing_out_pays(search, spent + int(min(to_go, spent))):
            return Stop(Obstacle.COSTLY, "diagonalising is predicted to be cheaper")
        if search.options is not None and self._is_at_an_end():
            return None
        room = 8 * FILTER_BLOCKS * search.width * search.A.n < search.A.costs.available() / 2
        long = room and spent > 16 * search.width and to_go > 100 * search.width
        return Stop(Obstacle.LONG, "the solve has turned out long", self.block) if long else None

    def strayed(self, block: Block) -> Stop | None:
        """The methods with guard columns can tell a smeared start from one in a cluster."""
        if self._search.goal is not None or (tracker := self._search.tracker) is None:
            return super().strayed(block)
        if self._merged or not tracker.lost(block):
            return None
        obstacle = Obstacle.DIVERGENCE if self._last_resort else Obstacle.LONG
        return Stop(obstacle, "Davidson's method lost the start")

    def step(self, most: int) -> Iterate | Stop:
        if self._stepped and not self._last_resort and (stop := self._obstacle()):
            return stop
        search, self._stepped = self._search, True
        until, self._moved = search.A.products + self._allowance, 0.0
        self._allowance = min(3 * self._allowance, max(_MOST_PRODUCTS, self._allowance))
        if self._verified:  # more is asked than the tolerance, as for tiny values
            self._aim, self._accurate = 0.0, False
        while search.A.products < until:
            if not self._accurate:
                if not self._converge(until):
                    break
                if self._merged and self._unmerge():
                    continue
                if not self._confirm():
                    continue
                limit = max(search.tolerance, ATTAINABLE * search.A.precision * search.norm)
                self._accurate = self.block.worst <= limit
                if not self._accurate or search.goal is None or self._edge is not None:
                    return self._iterate()
            self._verify(until)
            if self._edge is not None:
                break
        if not self._accurate:
            self.block, self._noise = self._pairs(), 0.0
        return self._iterate()

    @property
    def _verified(self) -> bool:
        return self._accurate if self._search.goal is None else self._edge is not None

    def _iterate(self) -> Iterate:
        search, block = self._search, self.block
        block = replace(block, residuals=block.residuals + self._noise)
        gaps, isolated = None, False
        if self._edge is not None:
            gaps = np.maximum(self._edge - search.distances(block), TINY)
            isolated = bool(gaps.min() > accuracy.resolution(search, block))
        if self._test is None:
            excess = block.residuals / max(search.tolerance, search.rounding, TINY)
            needed = float(np.log(np.maximum(excess, 1)).sum())
        else:
            needed = self._test.shortfall
        self._phase.note(search.A.products, needed)
        return Iterate(
            block,
            self._family,
            self._verified,
            math.sqrt(self._moved),
            gaps,
            precondition=self._precondition,
            isolated=isolated,
        )
