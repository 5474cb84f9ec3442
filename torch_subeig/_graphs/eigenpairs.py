"""The lowest Laplacian pairs of each graph: solve every component, then merge them by value."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._autograd import transforms
from .._autograd.products import SegmentGram, SegmentRotate
from .._call import Call
from .._core.accuracy import VALUE_SHARE
from .._core.order import SIGN_SEED
from .._core.search import VALUE_ROUNDING
from .._derivatives.eigenpairs import eigenpairs
from .._inputs import settings
from .._inputs.forms import SparseForm
from .._inputs.layout import Layout
from .._inputs.tensors import as_any_tensor, as_tensor
from .._kernels.csr import Pattern, row_offsets
from .._kernels.dispatch import kernels_for
from .._kernels.stacks import offsets_of
from .._operators.rows import Rows
from .._solver.task import Closeness
from .._support import torch_private as private
from .._support.constants import TINY, Array
from .._support.gate import densified
from .._support.scalars import choice, flag
from .._support.transfers import download, later, upload
from .edges import Graph, sum_at
from .small_pieces import SmallPieces, SmallPiecesTask
from .verdict import degree_excess, is_uneven

# Components of up to this many nodes are solved together, as dense matrices.
_SMALL = 512
# For a function of T, values that differ by less than this share of the greatest share a block.
_CLOSE = {torch.float64: 1e-6, torch.float32: 1e-4}


class Spectra(NamedTuple):
    T: Tensor  # graphs x k x k: diagonal, with off-diagonal derivatives inside clusters
    vectors: Tensor
    mask: Tensor


def trivial_modes(drop_trivial: Any) -> bool | str:
    if isinstance(drop_trivial, str):
        choice("drop_trivial", drop_trivial, (True, False, "first"))
        return drop_trivial
    return flag("drop_trivial", drop_trivial)


def read_start(start: Any, graph: Graph, magnetic: bool) -> Tensor | None:
    if start is None:
        return None
    start = densified("start", (as_any_tensor if magnetic else as_tensor)("start", start)).detach()
    if start.ndim != 2 or len(start) != graph.n or not start.isfinite().all():
        raise ValueError(
            f"start must be finite with {graph.n} rows, and has shape {tuple(start.shape)}."
        )
    return start.to(graph.weights.device, torch.complex128 if magnetic else torch.float64)


@dataclass
class Solver:
    graph: Graph
    k: int
    normalized: bool
    dtype: torch.dtype
    wide: bool = False
    start: Tensor | None = None
    tol: float | None = None
    charge: float = 0.0

    def __post_init__(self) -> None:
        """From here on, the rows of a block are in the order of `parts.nodes`."""
        graph = self.graph
        known = graph.analysed
        transforms.refuse_nested_forward_mode()
        with private.suspended():
            weights = private.unwrapped(known.weights).detach()
            parts = kernels_for(weights.device).components(known.edges, weights)
            self.firsts = offsets_of(parts.sizes)
            self._graphs = later(known.batch[parts.nodes[upload(self.firsts[:-1], weights.device)]])
            self.parts = parts.on(graph.weights.device)
            self.offsets = self._tensor(self.firsts)
        self.values = graph.laplacian_values(self.normalized, self.charge)
        self.uneven = not self.normalized and is_uneven(graph)
        if self.uneven:
            rows, columns = graph.edges.rows, graph.edges.columns
            self.values = self.values - degree_excess(graph)[rows] * (rows == columns)

    @cached_property
    def null(self) -> Tensor:
        """Each component's zero mode, where there is no charge."""
        graph, parts = self.graph, self.parts
        null = graph.root_degrees if self.normalized else torch.ones_like(graph.degrees)
        norms = sum_at(parts.label, null**2, len(parts.sizes)).sqrt()
        return (null / norms.index_select(0, parts.label)).index_select(0, parts.nodes)

    def _tensor(self, small: Array) -> Tensor:
        return upload(small, self.graph.weights.device)

    def random(self, n: int, width: int, seed: int = 0) -> Tensor:
        with private.suspended():
            return Rows(n, self.offsets.device).random(width, seed)

    def lowest(self, drop_trivial: bool | str) -> Spectra:
        parts, k, firsts, count = self.parts, self.k, self.firsts[:-1], self.graph.count
        T, X, values = self._nontrivial()
        local = self._tensor(np.arange(self.graph.n) - np.repeat(firsts, parts.sizes))
        probe = self.random(int(parts.sizes.max(initial=0)), 1, SIGN_SEED)
        leaning = SegmentGram.apply(self.offsets, probe.index_select(0, local), X.detach())
        signs = torch.where(leaning.mT < 0, -1, 1)
        if drop_trivial is not True:
            T, X = pad(T, (1, 0, 1, 0)), torch.cat([self.null[:, None], X], dim=1)
            signs, values = pad(signs, (0, 0, 1, 0), value=1), np.pad(values, ((0, 0), (1, 0)))
        present = np.arange(X.shape[1]) < parts.sizes[:, None] - (drop_trivial is True)
        if drop_trivial == "first":
            present[:, 0], values[:, 0] = ~self.first_modes(present[:, 0]), self.lifted
            T = T + pad(self._tensor(self.lifted)[:, None, None], (0, k, 0, k))
        selection, counts = selection_of(values, present, self._graphs(), count, k)
        S, owner = (self._tensor(selection) * signs).double(), self._tensor(self._graphs())
        vectors = SegmentRotate.apply(self.offsets, X, S).index_select(0, parts.places)
        return Spectra(
            sum_at(owner, S.mT @ T @ S, count),
            vectors,
            self._tensor(np.arange(k) < counts[:, None]),
        )

    def _nontrivial(self) -> tuple[Tensor, Tensor, Array]:
        """Each component's k lowest pairs after its zero mode, padded with zeros; their values."""
        parts, k = self.parts, self.k
        small = int(np.searchsorted(parts.sizes, max(_SMALL, 4 * k), side="right"))
        pieces = SmallPieces(self.graph.edges, parts, small, self.values, self.null)
        task = SmallPiecesTask(pieces, None, k, settings.parse(), self.dtype, self._closeness)
        if pieces.differentiated and small:
            T, X = eigenpairs(task, None, None)
        else:
            with private.suspended():
                diagonal, X = task.run(None, None, [*map(private.unwrapped, pieces.params)])
            T = torch.diag_embed(diagonal)
        values = task.solutions[0].values
        # `refine` has remedies for tiny values beside huge rows, and a verdict on them.
        tiny = (VALUE_SHARE * values[:, 0] < VALUE_ROUNDING * pieces.tops) & (
            parts.sizes[:small] > 1
        )
        tiny &= self.uneven
        alone = np.r_[np.flatnonzero(tiny), small : len(parts.sizes)]
        if not len(alone):
            return T, X, values
        Ts, Xs = [T[: alone[0]]], [X[: self.firsts[alone[0]]]]
        rest = np.arange(alone[0], len(parts.sizes))
        for j, *entries in zip(rest.tolist(), *self.entries(rest), strict=True):
            own = T[j : j + 1], X[self.firsts[j] : self.firsts[j + 1]]
            own = self._solve_alone(j, *entries) if j >= small or tiny[j] else own
            Ts.append(own[0])
            Xs.append(own[1])
        T = torch.cat(Ts)
        return T, torch.cat(Xs), download(T.diagonal(dim1=1, dim2=2))

    def entries(self, begins: Array) -> list[tuple[Tensor, ...]]:
        """The rows, columns and values in each run of components, from its first one's number."""
        parts, edges = self.parts, self.graph.edges
        owner, other = (parts.label.index_select(0, ends) for ends in (edges.rows, edges.columns))
        entries = ((owner >= begins.min(initial=len(parts.sizes))) & (owner == other)).nonzero()
        entries, counts = entries[:, 0], [len(entries)]
        if len(begins) > 1:
            owner, order = owner.index_select(0, entries).sort(stable=True)
            entries = entries.index_select(0, order)
            counts = np.add.reduceat(download(owner.bincount()), begins).tolist()
        rows, columns, values = (
            each.index_select(0, entries) for each in (edges.rows, edges.columns, self.values)
        )
        lists = parts.places.index_select(0, rows), parts.places.index_select(0, columns), values
        return [each.split(counts) for each in lists]

    @staticmethod
    def pattern_of(rows: Tensor, columns: Tensor, n: int) -> Pattern:
        with private.suspended():
            rows, columns = private.unwrapped(rows), private.unwrapped(columns)
            return Pattern(row_offsets(rows, n), columns.int(), n, copied=True)

    @property
    def lifted(self) -> Array:
        """The components that PyG's normalised Laplacian gives the value one: isolated nodes."""
        return (self.parts.sizes == 1) & self.normalized

    def first_modes(self, candidates: Array) -> Array:
        """Of the components that have a zero mode, each graph's largest."""
        numbers = np.flatnonzero(candidates & ~self.lifted)[::-1]
        chosen = numbers[np.unique(self._graphs()[numbers], return_index=True)[1]]
        return np.isin(np.arange(len(candidates)), chosen)

    @property
    def _closeness(self) -> Closeness | None:
        return Closeness(_CLOSE.get(self.dtype, _CLOSE[torch.float32])) if self.wide else None

    def _solve_alone(
        self, component: int, rows: Tensor, columns: Tensor, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        """In the complement of the zero mode, which a value near zero could not be told from."""
        first, last = self.firsts[component : component + 2].tolist()
        n, null, X = last - first, self.null[first:last, None], None
        k = min(self.k, n - 1)
        if self.start is not None:
            earlier = self.start[self.parts.nodes[first:last]]
            trivial = (null.detach().T @ earlier)[0].abs() >= earlier.norm(dim=0) / 2
            earlier = earlier[:, ~trivial][:, :k]
            X = torch.cat([earlier, self.random(n, k)[:, earlier.shape[1] :]], dim=1)
        pattern = self.pattern_of(rows - first, columns - first, n)
        layout = Layout((pattern.offsets, pattern.columns), True, pattern, None, copied=True)
        chosen = settings.parse(k=k, which="smallest", check=False, tol=self.tol)
        L = SparseForm("L", layout, values, None)
        call = Call(L, None, X, chosen, self.dtype, null.detach(), np.zeros(1))
        T, X = call.solve(self._closeness)
        T = T if self.wide else torch.diag(T)
        call.result(T.diagonal(), X)
        if null.requires_grad:  # this changes no value, but follows the zero mode without a gap
            X = X - null @ (null.T @ X)
        order = T.detach().diagonal().argsort(stable=True)
        absent = 0, self.k - k
        return pad(T[order][None, :, order], 2 * absent), pad(X[:, order], absent)


def selection_of(
    values: Array, present: Array, owner: Array, count: int, k: int
) -> tuple[Array, Array]:
    """For each component, the matrix that puts its columns in their places among the k lowest of
    its graph; and how many pairs each graph has."""
    ranks, shared = np.where(present, present.cumsum(1) - 1, k), np.bincount(owner)[owner] > 1
    component, column = (present & shared[:, None]).nonzero()
    # Rounding must not put a tiny value before a zero mode.
    keys = np.maximum(values[component, column], 0) + column * TINY**2
    order = np.lexsort((keys, owner[component]))
    component, column = component[order], column[order]
    firsts = offsets_of(np.bincount(owner[component]))
    ranks[component, column] = np.arange(len(order)) - firsts[owner[component]]
    return ranks[:, :, None] == np.arange(k), np.bincount(owner, present.sum(1), count)
