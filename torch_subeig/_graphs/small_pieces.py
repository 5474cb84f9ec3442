"""The lowest pairs of many small components at once, as a task that the usual derivatives serve.

Each component's matrix is C = L + top z z^T, which lifts its unit zero mode z above all other
values: one near zero could not be told from it. Blocks hold the components' rows one below
another, in the order of `parts.nodes`, and small matrices have one member for each component.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._autograd import transforms
from .._autograd.products import SegmentGram, SegmentRotate, SparseOuter, SparseProduct
from .._core.estimates import VALUE_ROUNDING, radii_of, whole_clusters
from .._core.search import FULL_ACCURACY
from .._inputs.forms import Form, Optionals, Params
from .._kernels.diagonalization import Diagonalization
from .._kernels.dispatch import kernels_for
from .._kernels.graphs import Components, Edges
from .._kernels.stacks import offsets_of
from .._operators.base import SymmetricOperator
from .._solver.task import Task
from .._support import torch_private as private
from .._support.constants import EPSILON, Array
from .._support.transfers import upload

# A round's matrices, and its vectors, have at most about this many elements.
_ROUND_ON_HOST, _ROUND_ON_DEVICE = 1 << 20, 1 << 24


class SmallPieces(Form):
    """A run of components. Its params are the Laplacian's values and the zero modes."""

    def __init__(
        self, edges: Edges, parts: Components, run: slice, values: Tensor, null: Tensor
    ) -> None:
        self.edges, self.parts, self.run, self.sizes = edges, parts, run, parts.sizes[run]
        self.count, self.firsts = len(self.sizes), offsets_of(self.sizes)
        top = int(parts.sizes[: run.start].sum())
        self.rows = slice(top, top + int(self.firsts[-1]))
        self.name, self.n, self.dtype, self.device = "L", len(null), values.dtype, values.device
        self.params = values, null
        self.tops = np.empty(self.count)  # the solve fills them in
        self.differentiated = transforms.differentiated(self.params)

    def runs(self) -> Iterator[slice]:
        sizes, first = self.sizes, 0
        most = _ROUND_ON_HOST if self.device.type == "cpu" else _ROUND_ON_DEVICE
        while first < self.count:
            elements = sizes[first:].cumsum() * sizes[first:]
            last = first + max(1, int(np.searchsorted(elements, most)))
            yield slice(first, first := last)

    @cached_property
    def _constants(self) -> tuple[Tensor, Tensor, Tensor]:
        """The components' offsets, their tops, and which entries lie inside one. An edge of
        weight zero may join two."""
        with private.suspended():
            ends = (self.parts.label.index_select(0, end) for end in self.edges[1:3])
            tops = upload(self.tops[:, None, None], self.device)
            return upload(self.firsts, self.device), tops, torch.eq(*ends)

    def inner(self, U: Tensor, V: Tensor) -> Tensor:
        return SegmentGram.apply(self._constants[0], U, V)

    def rotate(self, X: Tensor, S: Tensor) -> Tensor:
        return SegmentRotate.apply(self._constants[0], X, S)

    def norms(self, B: Tensor) -> Tensor:
        return self.inner(B, B).diagonal(dim1=1, dim2=2).sqrt()

    def _by_node(self, B: Tensor) -> Tensor:
        return self._among_all(B).index_select(0, self.parts.places)

    def _among_all(self, B: Tensor) -> Tensor:
        """With zeros for the rows of the other components."""
        return B if len(B) == self.n else pad(B, (0, 0, self.rows.start, self.n - self.rows.stop))

    def _lifted(self, left: Tensor, right: Tensor, B: Tensor) -> Tensor:
        """top left right^T B."""
        left, right = (z[self.rows, None] for z in (left, right))
        return self.rotate(left, self._constants[1] * self.inner(right, B))

    def _laplacian_times(self, values: Tensor, B: Tensor) -> Tensor:
        inside = values * self._constants[2]
        product = SparseProduct.apply(self.edges.pattern, inside, self._by_node(B))
        return product.index_select(0, self.parts.nodes[self.rows])

    def operator(
        self, params: Params, check: bool, place: tuple[int, ...] = ()
    ) -> SymmetricOperator:
        raise NotImplementedError("Small components are diagonalised.")

    def apply(self, params: Params, B: Tensor) -> Tensor:
        values, null = params
        return self._laplacian_times(values, B) + self._lifted(null, null, B)

    def tangent(self, params: Params, tangents: Optionals, B: Tensor) -> Tensor:
        null, (d_values, d_null) = params[1], tangents
        out = torch.zeros_like(B) if d_values is None else self._laplacian_times(d_values, B)
        if d_null is None:
            return out
        return out + self._lifted(d_null, null, B) + self._lifted(null, d_null, B)

    def outer(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        (_, tops, inside), null = self._constants, params[1]
        values_bar = SparseOuter.apply(self.edges.pattern, self._by_node(U), self._by_node(V))
        if not null.requires_grad:
            return [values_bar * inside, None]
        both = torch.cat([U, V], dim=1)
        shares = self.inner(both, null[self.rows, None]).roll(U.shape[1], 1)
        return [values_bar * inside, self._among_all(self.rotate(both, tops * shares))[:, 0]]


class SmallPiecesTask(Task):
    """The k lowest pairs after each zero mode, padded with zeros."""

    A: SmallPieces
    solutions: list[_Solved]  # type: ignore[assignment]

    def run(self, start: Tensor | None, Y: Tensor | None, params: Params) -> tuple[Tensor, Tensor]:
        solved = _Solved(self, *(param.detach() for param in params))
        self.solutions.append(solved)
        return upload(solved.values.copy(), self.A.device), solved.X.detach()


class _Round:
    """A run of components, solved. Its vectors are the k lowest, and the rest of their clusters."""

    def __init__(self, task: SmallPiecesTask, run: slice, values: Tensor, null: Tensor) -> None:
        pieces, self._k, self._kernels = task.A, task.k, kernels_for(values.device)
        own = slice(pieces.run.start + run.start, pieces.run.start + run.stop)
        stack = self._kernels.deflated_laplacians(pieces.edges, values, null, pieces.parts, own)
        self._found = found = self._kernels.diagonalize(stack)
        self.run, self.rows = run, slice(*pieces.firsts[[run.start, run.stop]].tolist())
        counts = np.minimum(stack.orders - 1, task.k)
        if pieces.differentiated:
            counts = _through_clusters(found, counts, task.epsilon)
        places = np.arange(max(task.k, counts.max()))
        self._chosen = np.where(places < counts[:, None], places, -1)
        self.X, quotients, _ = found.pairs(self._chosen)
        # Rounding must not undo the order.
        self.values = np.maximum.accumulate(quotients, axis=1) * (self._chosen >= 0)
        self.tops = stack.sizes
        radii = VALUE_ROUNDING * EPSILON / 2 * self.tops[:, None] + task.epsilon * abs(self.values)
        apart = (np.diff(self.values) > radii[:, 1:] + radii[:, :-1]) | (self._chosen[:, 1:] < 0)
        self.clusters = np.zeros(self.values.shape, dtype=np.int64)
        self.clusters[:, 1:] = apart.cumsum(1)

    def resolve(self, same: Tensor, B: Tensor) -> Tensor:
        """The round's vectors take their share exactly, and the diagonalization takes the rest."""
        kernels, stack, X, k = self._kernels, self._found.stack, self.X, self._k
        offsets, gaps = stack.tensor(stack.rows), self.values[:, None, :k] - self.values[:, :, None]
        mates = (self.clusters[:, None, :k] == self.clusters[:, :, None]) | (gaps == 0)
        shares = kernels.segment_gram(offsets, X, B)
        Z = self._found.resolve(self._chosen[:, :k], kernels.segment_rotate(offsets, X, -shares, B))
        shares *= stack.tensor(1 / np.where(mates, np.inf, gaps))
        shares[:, :k].masked_fill_(same, 0)
        return kernels.segment_rotate(offsets, X, shares - kernels.segment_gram(offsets, X, Z), Z)


class _Solved:
    """What the derivatives ask of a `SolvedBatch`."""

    tol = FULL_ACCURACY

    def __init__(self, task: SmallPiecesTask, values: Tensor, null: Tensor) -> None:
        pieces, k = task.A, task.k
        self.values, self.X = np.empty((pieces.count, k)), values.new_empty(pieces.firsts[-1], k)
        self.clusters = np.empty((pieces.count, k), int)
        unfinished = np.zeros((pieces.count, k), bool)  # in a cluster that goes on beyond k
        self._rounds = []
        for run in pieces.runs():
            solved = _Round(task, run, values, null)
            self.values[run], self.clusters[run] = solved.values[:, :k], solved.clusters[:, :k]
            self.X[solved.rows], pieces.tops[run] = solved.X[:, :k], solved.tops
            if solved.X.shape[1] > k:
                unfinished[run] = solved.clusters[:, :k] == solved.clusters[:, k, None]
            self._rounds += [solved] * pieces.differentiated
        # A matrix function gives such a cluster no weight.
        self.cut = unfinished & (task.closeness is None)

    def constraints(self) -> None:
        return None

    def resolve(self, same: Tensor, B: Tensor) -> Tensor:
        B = B.contiguous()
        parts = [solved.resolve(same[solved.run], B[solved.rows]) for solved in self._rounds]
        return parts[0] if len(parts) == 1 else torch.cat([B[:0], *parts])


def _through_clusters(found: Diagonalization, counts: Array, epsilon: float) -> Array:
    """Each count, raised until it ends at a gap."""
    stack, values = found.stack, found.values
    firsts, orders = stack.rows[:-1], stack.orders
    radii = radii_of(values, np.repeat(stack.sizes, orders), int(orders.max()), epsilon)
    begins = np.ones(len(values), dtype=bool)
    begins[1:] = np.diff(values) > radii[1:] + radii[:-1]
    begins[firsts] = True
    wanted = np.arange(len(values)) < np.repeat(firsts + counts, orders)
    return np.add.reduceat(whole_clusters(wanted, begins), firsts, dtype=np.int64)
