"""Generalized Davidson with locally optimal restarts, GD+k (Stathopoulos 2007): fewest products.

The basis grows by one preconditioned residual at a time. Without a preconditioner, and until the
first restart, a cold run is Lanczos's method.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._operators.base import BlockMap
from .._operators.lanczos import Barrier, Recurrence, ritz_values
from .._support import small
from .._support.constants import EPSILON32, TINY, Array
from .._support.transfers import download
from . import accuracy
from .method import Iterate, Method, Obstacle, Stop
from .options import Davidson
from .ritz import FILTER_BLOCKS, orthonormalize, ritz_pairs
from .search import ATTAINABLE, Block, Search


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
        # The products that the next step may take. Each may take three times those of the last.
        # The residuals aim at 0.9 of the tolerance, and leave the rest to rounding.
        self._allowance, self._aim = search.k + 20, 0.9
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
            # A restart keeps the best 40% of the unwanted vectors.
            self._restart(count + int(0.4 * spare), self._previous if single else None)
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
        # With little room, steps are taken singly, so that a restart can keep the last direction.
        in_runs = not precondition and basis.capacity - search.k >= 16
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
        # Each restart may move the images by a few roundings.
        worn = 8 * search.A.precision * search.norm * math.sqrt(self._restarts) > search.tolerance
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
        limit = last - 2 * resolution + doubt
        return MissedPairTest(search, self._basis, count, alarm, limit, self._precondition)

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
                self._aim = min(self._aim, max(self._aim / 2, 0.05))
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
        self._allowance = min(3 * self._allowance, max(600, self._allowance))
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


# The first basis: the whole start, or the sum of its columns.
#
# The errors of k columns are independent, so each takes Krylov steps of its own to remove. A sum
# has one error, but its Krylov space must first part the columns again. That pays if much is to
# gain.


def load(search: Search, basis: Basis, start: Block | Tensor | None, may_merge: bool) -> bool:
    """Returns whether columns were merged that may have to be added after all."""
    if start is None:
        basis.extend(basis.orthonormalize(search.rows.random(1, search.next_seed())))
        return False
    may_merge &= search.k > 1 and basis.capacity > 2 * search.k + 1
    if isinstance(start, Block):
        return _load_pairs(search, basis, start, may_merge)
    rows, width = search.rows, start.shape[1]
    Q = basis.orthonormalize(start.clone())
    if not may_merge:
        basis.extend(Q)
        return False
    turn = np.linalg.qr(np.ones((width, 1)), mode="complete")[0]
    total = rows.rotate(Q, turn[:, :1])
    basis.extend(total, image := search.A.matmul(total))
    size = max(float(rows.norms(image)[0]), math.sqrt(search.A.moments()[1]), TINY)
    residual = float(rows.norms(rows.project_out(Q, image))[0]) / size
    # The sum is better if the residuals must fall by over 20. Above 0.3 the start was random.
    if residual > 20 * search.tol:
        return residual < 0.3
    basis.extend(rows.rotate(Q, turn[:, 1:]))
    return False


def distances_from_wanted(values: Array, wanted: Array) -> Array:
    """Of each value from the nearest wanted one. Those themselves sort first."""
    distances = np.abs(values - values[wanted, None]).min(0)
    distances[wanted] = -1
    return distances


def _load_pairs(search: Search, basis: Basis, start: Block, may_merge: bool) -> bool:
    rows, wanted = search.rows, start.wanted
    gains = np.maximum(start.residuals[wanted] / max(search.tolerance, TINY), 1)
    # These columns have been multiplied already, so their sum pays only at a greater gain.
    if may_merge and np.log(gains).mean() > math.log(60):
        weights = np.isin(np.arange(start.width), wanted)[:, None] / math.sqrt(search.k)
        basis.extend(rows.rotate(start.X, weights), rows.rotate(start.W, weights))
        return True
    distances = distances_from_wanted(start.values, wanted)
    columns = np.sort(np.argsort(distances, kind="stable")[: basis.capacity])
    basis.extend(rows.columns(start.X, columns), rows.columns(start.W, columns))
    return False


def _storage(precision: float) -> torch.dtype:
    return torch.float32 if precision >= EPSILON32 else torch.float64


def basis_size(k: int, rows: int, precision: float, memory: float) -> int:
    """The default bound on the basis, where each holder has so many rows and bytes."""
    # A sixth of the memory: the results and the user's product need about as much again.
    fitting = 1 / 6 * memory / (2 * _storage(precision).itemsize * max(rows, 1))
    # More than 2 k + 30 vectors save few products, and fewer than k + 5 leave no room to restart.
    return int(max(min(2 * k + 30, fitting), k + 5))


def bytes_per_row(k: int, size: int, precision: float) -> int:
    """Of a run with a basis of this size."""
    # The basis and its images, and two float64 vectors for each pair and one more.
    return 2 * size * _storage(precision).itemsize + (k + 1) * 16


def _as_columns(lying: Tensor) -> Tensor:
    """A contiguous block. Torch copies one column slowly if it has the strides of a transpose."""
    return lying.view(-1, 1) if lying.shape[0] == 1 else lying.T.contiguous()


class Basis:
    """Its vectors are rows in memory. All arithmetic is in float64, on blocks of columns."""

    def __init__(self, search: Search, capacity: int) -> None:
        self._search, self._rows = search, search.rows
        self.capacity, self.dtype = capacity, _storage(search.A.precision)
        rows = self._rows
        self._V, self._W = (
            rows.kernels.empty(capacity, rows.count, self.dtype, rows.device) for _ in range(2)
        )
        self._unusual = rows if rows.sharded or not rows.euclidean else None
        self.H = np.zeros((0, 0))  # V^T A V
        self.overlap = None if search.start is None else np.zeros((search.k, 0))  # start^T V

    def __len__(self) -> int:
        return len(self.H)

    def _shares(self, B: Tensor, count: int, first: int = 0) -> Tensor:
        """V^T B, for the vectors from the `first` to the `count`-th."""
        rows, V = self._rows, self._V[first:count]
        return rows.total(rows.kernels.row_dots(V, rows.weighted(B).T.contiguous()))

    def _combined(self, stored: Tensor, S: Array) -> Tensor:
        """(The first stored vectors) S, as rows."""
        rows = self._rows
        out = rows.kernels.empty(S.shape[1], rows.count, torch.float64, rows.device)
        return rows.kernels.row_combine(rows.tensor(S.T), stored[: len(S)], out)

    def vectors(self, S: Array) -> Tensor:
        return _as_columns(self._combined(self._V, S))

    def images(self, S: Array) -> Tensor:
        return _as_columns(self._combined(self._W, S))

    def project_out(self, B: Tensor, count: int) -> Array:
        """Remove the first vectors from B in place, and return their shares."""
        shares, lying = self._shares(B, count), B.T.contiguous()  # one column is not copied
        self._rows.kernels.row_combine(-shares.T, self._V[:count], lying, True)
        if B.shape[1] > 1:
            B.copy_(lying.T)
        return shares.numpy(force=True)

    def next_vector(self, w: Tensor, recent: Tensor, count: int) -> Array:
        """The `orthonormalize_row` kernel, for the first `count` vectors."""
        kernel = self._rows.kernels.orthonormalize_row
        # One projection may pass on 1e-3 of the basis's loss of orthogonality: hundreds of such
        # losses must not add up to one.
        return kernel(w, recent, self._V[:count], 1e-3, self._unusual)

    def _residual_rows(self, S: Array, values: Array) -> Tensor:
        R, turn = self._combined(self._W, S), self._rows.tensor((-values * S).T)
        return self._rows.kernels.row_combine(turn, self._V[: len(S)], R, True)

    def residual(self, s: Array, value: float) -> tuple[Tensor, float]:
        """The direction of the part of (A - value) V s outside the basis, and its norm. If the part
        inside is the larger one, then both are rounding errors, and the norm counts as zero."""
        R = self._residual_rows(s[:, None], np.array(value))
        inside, size = self.next_vector(R, self._V[:0], len(self))[-2:].tolist()
        return _as_columns(R), size * (size > inside)

    def residual_norms(self, S: Array, values: Array) -> Array:
        """Of the whole residuals, for several pairs at once."""
        R = self._residual_rows(S, values)
        if self._unusual is not None:
            return self._rows.norms(_as_columns(R))
        return download(torch.linalg.vector_norm(R, dim=1))

    def orthonormalize(self, T: Tensor) -> Tensor:
        """In place, also against the basis. A dependent column becomes a random one."""
        rows = self._rows
        T /= rows.peaks(T)
        # Two projections suffice, and two more for a vector inside the basis.
        for _ in range(4):
            orthonormalize(rows, T, self._search.next_seed())
            if np.square(self.project_out(T, len(self))).sum() < 0.5:
                break
        return orthonormalize(rows, T, self._search.next_seed())

    def times(self, B: Tensor) -> Tensor:
        """A B in B's type."""
        A = self._search.A
        return A.matmul(B) if A.takes_float32 else A.matmul(B.double()).to(B.dtype)

    def extend(self, T: Tensor, image: Tensor | None = None, steps: int = 0) -> None:
        """By orthonormal columns outside the basis, whose `image` may be known. After one column
        so many Lanczos steps may follow, unless the space becomes invariant sooner."""
        V, W, old, new = self._V, self._W, len(self), len(self) + T.shape[1]
        H = np.zeros((new + steps, new + steps))
        H[:old, :old], V[old:new] = self.H, T.T
        image = self.times(_as_columns(V[old:new])) if image is None else image
        W[old:new], unknown = image.T, old  # the columns of H from this one on
        # Rounding leaves up to so much of a product outside an invariant space.
        least = 64 * self._search.A.precision
        for _ in range(steps):
            first, w = max(new - 2, 0), V[new : new + 1]
            found = self.next_vector(w.copy_(image.view(1, -1)), V[first:new], new)
            found[new : 2 * new - first] += found[: new - first]
            H[:new, unknown] = H[unknown, :new] = found[new - first : -2]
            if not found[-1] > least * max(self._search.norm, abs(H[unknown, unknown])):
                break
            image = self.times(w.view(-1, 1))
            W[new], new, unknown = image.view(-1), new + 1, new
        H[:new, unknown:new] = download(self._shares(image, new))
        H[unknown:new, :unknown] = H[:unknown, unknown:new].T
        self.H = (H[:new, :new] + H[:new, :new].T) / 2
        if self.overlap is not None and (start := self._search.start) is not None:
            self.overlap = np.hstack([self.overlap, download(self._shares(start.X, new, old)).T])

    def restart(self, S: Array) -> None:
        """Keep only V S, for orthonormal columns S."""
        turn = self._rows.tensor(S.T)
        for stored in (self._V, self._W):
            self._rows.kernels.row_combine(turn, stored[: len(self)], stored[: len(turn)])
        self.H = small.matmul(S.T, small.matmul(self.H, S))
        if self.overlap is not None:
            self.overlap = small.matmul(self.overlap, S)


def capacity_for(search: Search) -> int:
    """The most vectors in the basis."""
    A, asked = search.A, search.options.max_basis if isinstance(search.options, Davidson) else None
    return asked or basis_size(search.k, A.n, A.precision, A.costs.available())


class ProductForecast:
    """It is told from time to time how many e-folds are still to gain."""

    def __init__(self) -> None:
        self._notes = list[tuple[int, float]]()

    def note(self, products: int, needed: float) -> None:
        self._notes.append((products, needed))

    @property
    def products_to_go(self) -> float:
        """Zero while it is unknown. Residuals are erratic, so the better of two rates counts."""
        if len(self._notes) < 2:
            return 0.0
        now, needed = self._notes[-1]
        rate = max((before - needed) / max(now - then, 1) for then, before in self._notes[-3:-1])
        return needed / rate if rate > 0 else math.inf


class RunLength:
    """How many Lanczos steps to take before the next Rayleigh-Ritz step. That costs more than a
    cheap product, but an expensive product must seldom be spent in vain."""

    def __init__(self) -> None:
        self._last, self._rate = (0, 0.0), 0.0

    def next(self, products: int, excess: float) -> int:
        """After so many products, with a residual of `excess` times its aim."""
        (then, before), needed = self._last, math.log(excess)
        self._last = products, needed
        # The fastest rate of the past counts, but for less with each run.
        self._rate = max(0.6 * self._rate, (before - needed) / max(products - then, 1))
        to_go = needed / self._rate if self._rate > 0 else math.inf
        # A run is at most an eighth of the products so far, and well under those still to go.
        likely = min(0.125 * products, 0.6 * to_go)
        # Hardly any step gains more than e^4.
        return max(1, int(max(likely, needed / 4)))


def writing_out_pays(search: Search, products: int) -> bool:
    """Whether the direct solver beats so many steps, and needs at most twice as many products."""
    A = search.A
    seconds = products * A.costs.davidson_step(A.n, capacity_for(search))
    return 2 * products >= A.n and seconds > search.direct_seconds


class MissedPairTest:
    """Lanczos from a fresh random vector, in the complement of the basis's first `count` vectors.

    It ends in one of two ways. A Ritz value comes before the distance `alarm`: the direction of
    conjugate gradients is then `found`, as a vector to add. Or a `Barrier` shows that no value lies
    before the distance `limit`, which is a little less.

    With a preconditioner K it runs on K (A - alarm), which has as many negative values as A -
    alarm.
    """

    def __init__(
        self,
        search: Search,
        basis: Basis,
        count: int,
        alarm: float,
        limit: float,
        precondition: BlockMap | None,
    ) -> None:
        assert search.target is not None
        self._search, self._basis, self._count = search, basis, count
        self._alarm, self._limit = alarm, limit
        # At each end in question, the distance of a value is the sign times it.
        self._signs = {"smallest": (1,), "largest": (-1,), "magnitude": (1, -1)}[search.target.kind]
        self.found: Tensor | None = None
        self._alphas = list[float]()
        if count < search.A.n:
            self._begin(precondition if search.target.one_sided else None)

    def _begin(self, precondition: BlockMap | None) -> None:
        search, basis, rows = self._search, self._basis, self._search.rows
        self._is_plain, self._stretch = precondition is None, 1.0 if precondition is None else TINY
        shift = 0.0 if precondition is None else self._signs[0] * self._alarm

        def barriers(distance: float) -> list[Barrier]:
            # The risk is that of a pair right at the limit. It falls fast for one further out.
            point = distance * self._is_plain
            return [Barrier(sign * point, -sign, rows.dimension, 1e-5) for sign in self._signs]

        def multiply(z: Tensor) -> Tensor:
            return basis.times(z).sub_(z, alpha=shift) if shift else basis.times(z)

        def project(r: Tensor) -> Tensor:
            basis.project_out(r, self._count)
            return r

        def preconditioned(r: Tensor) -> Tensor:
            assert precondition is not None
            return precondition(r.double()).to(r.dtype)

        start = rows.random(1, search.next_seed()).to(basis.dtype)
        self._alarms, self._limits = barriers(self._alarm), barriers(self._limit)
        self._directions = [torch.zeros_like(start) for _ in self._signs]
        self._square = 0.0  # of the first direction, in the metric of the Lanczos vectors
        self._alphas, self._betas = [], [0.0]
        self._lanczos = Recurrence(
            multiply, self._dot, start, precondition and preconditioned, project
        )
        if precondition is not None and float(self._lanczos.square) <= 0:
            self._begin(None)

    def _dot(self, u: Tensor, v: Tensor) -> Tensor:
        return self._search.rows.inner(u, v)[0]

    @property
    def shortfall(self) -> float:
        """The logarithm of the growth that the polynomials still need."""
        if self._count == self._search.A.n:
            return 0.0
        return max(barrier.shortfall for barrier in self._limits)

    def step(self) -> None:
        lanczos, beta = self._lanczos, self._betas[-1]
        z, on_device = lanczos.step()
        alpha, square = torch.cat([on_device, lanczos.square]).tolist()
        if square <= 0 and not self._is_plain:  # the preconditioner is not positive definite
            return self._begin(None)
        self._alphas.append(alpha)
        self._betas.append(math.sqrt(square))
        for sign, alarm, limit, direction in zip(
            self._signs, self._alarms, self._limits, self._directions, strict=True
        ):
            factor = -sign * beta / alarm.pivot
            torch.add(z, direction, alpha=factor, out=direction)
            for barrier in (alarm, limit):
                barrier.take(alpha, beta, self._betas[-1])
            if alarm.crossed:
                self.found = direction
            elif not self._is_plain:
                self._square = 1 + factor**2 * self._square
                stretch = float(self._dot(direction, direction)) / self._square
                self._stretch = max(self._stretch, stretch)
        return None

    def edge(self) -> float:
        """About the least distance in the complement, after the test has passed."""
        if not self._alphas:
            return math.inf
        if len(self._alphas) > 400:  # the dense solver would now cost more than the products did
            from scipy.linalg import eigvalsh_tridiagonal

            values = eigvalsh_tridiagonal(self._alphas, self._betas[1:-1])[[0, -1]]
            doubts = np.zeros(2)
        else:
            values, doubts, _ = (each[[0, -1]] for each in ritz_values(self._alphas, self._betas))
        edges = []
        for sign in self._signs:
            end = int(sign < 0)
            margin = sign * values[end] - self._alarm * self._is_plain
            edges.append(self._alarm + max(margin - doubts[end], margin / 2) / self._stretch)
        if self._is_plain:
            self._search.observe(values)
        return float(self._search.rows.agreed(np.array(edges)).min())
