"""The direct solver: all values of each matrix by a reduction to tridiagonal form, and then only
the vectors that are wanted. No pair can be missed.

It takes a stack, which is one matrix, a batch, or the components of some graphs.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._kernels.stacks import Diagonalization, Stack
from .._operators.base import BlockMap, SymmetricOperator
from .._support.constants import EPSILON, TINY, Array
from .estimates import along, radii_of, whole_clusters
from .method import Iterate, MemberPairs, Method
from .ritz import SMALL_ORDER, known_pairs, rayleigh_ritz
from .search import Block, Search, block_width
from .target import Target


def why_direct(A: SymmetricOperator, k: int, given: int, seconds: float, by_lanczos: bool) -> str:
    """Why the direct solver, which takes so many `seconds`, should find k pairs of a member of A
    from a start of `given` columns. Empty if an iteration should, which may be `by_lanczos`."""
    if A.n <= SMALL_ORDER:
        return "the matrix is small"
    if block_width(k, given, A.n, None) == A.n:
        return "k is near the order"
    iterating = A.costs.typical_solve(A.n, k, A.product_seconds, given > 0)
    if A.entries_seconds():  # it is written out only for a threefold gain
        iterating /= 3
    elif by_lanczos and not given:
        iterating = min(iterating, A.costs.typical_lanczos(A.n, k, A.product_seconds))
    return "diagonalising is predicted to be cheaper" * (seconds < iterating)


def distances_from(goal: Target, spectra: Array) -> Array:
    """For a row of ascending values for each member. From a sigma far beyond an end all distances
    would tie, so they are taken from that end."""
    if goal.kind != "nearest":
        return goal.distance(spectra)
    return np.abs(spectra - np.clip(goal.sigma, spectra[:, :1], spectra[:, -1:]))


class DirectPairs(MemberPairs):
    """With the rest of their clusters. A column that a member lacks is zero, and has a value of its
    own far outside the spectrum."""

    method = family = "direct"

    def __init__(
        self,
        found: Diagonalization,
        distances: Array,
        counts: Array | int,
        epsilon: float,
        rounding: float = 0.0,
        whole: bool = True,
        width: int = 0,
    ) -> None:
        """So many `counts` of pairs, for a result of this `epsilon`. The entries may be off by this
        `rounding` of the norm. Clusters are completed only if they should be `whole`. X has at
        least this `width`."""
        self.found, self.stack, spectra = found, found.stack, found.spectra
        self.norms = np.maximum(-spectra[:, :1], spectra[:, -1:])
        self._order, counts = distances.argsort(kind="stable"), np.reshape(counts, (-1, 1))
        wanted = np.zeros(spectra.shape, dtype=bool)
        first = self._order[:, : counts.max()]
        wanted[np.arange(len(first))[:, None], first] = np.arange(first.shape[1]) < counts
        self._epsilon, self._rounding = epsilon, rounding
        begins = self._begins()
        # The members in which no wanted value has another in its cluster.
        self.stand_alone = np.asarray((begins[:, 1:] | ~(wanted[:, 1:] | wanted[:, :-1])).all(1))
        self.are_apart = bool(self.stand_alone.all())
        if whole and not self.are_apart:
            wanted = whole_clusters(wanted.ravel(), begins.ravel()).reshape(wanted.shape)
            self._order = np.where(wanted, distances, np.inf).argsort(kind="stable")
        totals = wanted.sum(1, keepdims=True)
        self.present = (columns := np.arange(max(totals.max(), width))) < totals
        self._order = self._order.take(columns, axis=1, mode="clip")
        self._chosen = np.where(self.present, self._order, -1)
        self.X, self._reading = found.pairs_later(self._chosen)
        self.gaps, self.products = partial(_gaps, spectra, wanted, self._order), len(self.X)

    def _begins(self) -> Array:
        """Which values begin a cluster."""
        spectra, places = self.found.spectra, np.arange(self.found.spectra.shape[1])
        radii = radii_of(spectra, self.norms, len(places), self._epsilon, self.found.precision)
        radii += self._rounding * self.norms
        begins = (places == 0) | (places >= self.stack.orders[:, None])
        begins[:, 1:] |= spectra[:, 1:] - spectra[:, :-1] > radii[:, 1:] + radii[:, :-1]
        return begins

    def read(self) -> tuple[Array, Array]:
        values, residuals = self._reading()
        if not self.present.all():
            outside = 4 * (self.norms + TINY) * np.arange(1, values.shape[1] + 1)
            values = np.where(self.present, values, outside)
        return values, residuals

    def solver(self, columns: Array) -> BlockMap:
        return partial(self.found.resolve, along(self._chosen, columns))


def _gaps(spectra: Array, wanted: Array, order: Array) -> Array:
    """The wanted values are a run, or one at each end, so at most two others lie next to them."""
    next_to = np.zeros(wanted.shape, dtype=bool)
    next_to[:, 1:] = wanted[:, :-1]
    next_to[:, :-1] |= wanted[:, 1:]
    next_to &= ~wanted
    places = np.column_stack([next_to.argmax(1), spectra.shape[1] - 1 - next_to[:, ::-1].argmax(1)])
    others = np.where(along(next_to, places), along(spectra, places), np.inf)
    own = along(spectra, order)
    return np.minimum(np.abs(own - others[:, :1]), np.abs(own - others[:, 1:]))


class Direct(Method):
    """The same as a method of the loop, which writes the operator out. Where that cannot be done,
    or is not accurate enough, it takes Rayleigh-Ritz on the whole space."""

    name = "direct"

    def __init__(self, search: Search, reason: str) -> None:
        super().__init__(search, reason)
        self._family = "direct" if search.options is None else search.family
        self._whole: Block | None = None

    def step(self, most: int) -> Iterate:
        search, rows = self._search, self._search.rows
        if self._whole is None and rows.euclidean and not rows.sharded:
            iterate = self._by_entries(search.A.entries())
            if iterate.block.worst <= search.tolerance:
                return iterate
        X = rows.identity() if self._whole is None else self._whole.X.clone()
        self._whole = rayleigh_ritz(search, X)
        gaps = np.full(rows.n, np.inf)
        return Iterate(self._whole, self._family, True, correction=0.0, gaps=gaps, error=0.0)

    def _by_entries(self, entries: Tensor) -> Iterate:
        search, rows, goal = self._search, self._search.rows, self._search.goal
        n, peak = len(entries), float(torch.linalg.vector_norm(entries, np.inf))
        found = rows.kernels.diagonalize(Stack(entries.view(-1), np.array([n]), np.array([peak])))
        search.observe(found.values)
        if goal is not None:
            search.aim(goal.within(found.values[0], found.values[-1]))
        distances = (
            found.spectra if search.target is None else search.target.distance(found.spectra)
        )
        # Any pair may continue a start. Where both ends compete, see `Stage.rivals`.
        count = n if goal is None else search.k + (goal.kind == "magnitude")
        rounding = search.rounding / max(search.norm, TINY) + 2 * search.entry_rounding
        pairs = DirectPairs(found, distances, count, search.result_epsilon, rounding)
        values, W = pairs.read()[0][0], entries @ pairs.X
        block = known_pairs(search, pairs.X, W, *rows.quotients(pairs.X, W, values))
        # Entries that came from rounded products are off by more than the residuals show.
        noise = (search.A.precision - EPSILON) * search.norm / 2
        block = replace(block, residuals=np.hypot(block.residuals, noise))

        def columns_at(shifts: Array) -> Array:
            return np.abs(shifts[:, None] - values).argmin(1)

        def solve(R: Tensor, shifts: Array, sizes: Array, excess: Array) -> Tensor:
            load = rows.project_out(block.X, R / rows.tensor(sizes))
            return rows.project_out(
                block.X, pairs.solver(columns_at(shifts)[None])(load.contiguous())
            )

        gaps = pairs.gaps()[0, columns_at(block.values)]
        return Iterate(
            block,
            self._family,
            True,
            correction=0.0,
            gaps=gaps,
            error=0.0,
            solver=solve,
            isolated=True,
        )
