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
from .._constants import TINY, Array
from .._core.start import SIGN_SEED
from .._inputs import settings
from .._inputs.forms import SparseForm
from .._inputs.layout import Layout
from .._inputs.tensors import as_any_tensor, as_tensor
from .._kernels.csr import Pattern, row_offsets
from .._kernels.dispatch import kernels_for
from .._kernels.stacks import offsets_of
from .._operators.rows import Rows
from .._scalars import choice, flag
from .._solver.task import Closeness
from .._transfers import download, later, upload
from .edges import Graph, sum_at
from .small_pieces import LowestPairs, SmallPieces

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
    start = (as_any_tensor if magnetic else as_tensor)("start", start).detach()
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
        parts = kernels_for(known.weights.device).components(known.edges, known.weights.detach())
        self.firsts = offsets_of(parts.sizes)
        self._graphs = later(known.batch[parts.nodes[upload(self.firsts[:-1], known.batch.device)]])
        self.parts = parts = parts.on(graph.weights.device)
        self.values = graph.laplacian_values(self.normalized, self.charge)
        self.offsets = self._tensor(self.firsts)

    @cached_property
    def null(self) -> Tensor:
        """Each component's zero mode, where there is no charge."""
        graph, parts = self.graph, self.parts
        null = graph.root_degrees if self.normalized else torch.ones_like(graph.degrees)
        norms = sum_at(parts.label, null**2, len(parts.sizes)).sqrt()
        return (null / norms.index_select(0, parts.label)).index_select(0, parts.nodes)

    def _tensor(self, small: Array) -> Tensor:
        return upload(small, self.graph.weights.device)

    def lowest(self, drop_trivial: bool | str) -> Spectra:
        parts, k, firsts, count = self.parts, self.k, self.firsts[:-1], self.graph.count
        T, X, values = self._nontrivial()
        local = self._tensor(np.arange(self.graph.n) - np.repeat(firsts, parts.sizes))
        probe = Rows(int(parts.sizes.max(initial=0)), X.device).random(1, SIGN_SEED)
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
        parts, edges, k = self.parts, self.graph.edges, self.k
        small = int(np.searchsorted(parts.sizes, max(_SMALL, 4 * k), side="right"))
        share = self._closeness.share if self._closeness else 0.0
        pieces = SmallPieces(edges, parts, small, k, torch.finfo(self.dtype).eps, share)
        T, X, values = LowestPairs.apply(
            pieces, transforms.differentiated([self.values]), self.values, self.null
        )
        if small == len(parts.sizes):
            return T, X, values.numpy()
        large = np.arange(small, len(parts.sizes))
        solved = map(self._solve_large, large.tolist(), *self.entries(large))
        Ts, Xs = zip((T, X), *solved, strict=True)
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

    def _solve_large(
        self, component: int, rows: Tensor, columns: Tensor, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        """In the complement of the zero mode, which a value near zero could not be told from."""
        first, last = self.firsts[component : component + 2].tolist()
        n, null, X = last - first, self.null[first:last, None], None
        if self.start is not None:
            earlier = self.start[self.parts.nodes[first:last]]
            trivial = (null.detach().T @ earlier)[0].abs() >= earlier.norm(dim=0) / 2
            earlier = earlier[:, ~trivial][:, : self.k]
            X = Rows(n, null.device).random(self.k, 0)
            X[:, : earlier.shape[1]] = earlier
        rows, columns = rows - first, columns - first
        pattern = Pattern(row_offsets(rows, n), columns.int(), n)
        layout = Layout((rows, columns), False, pattern, None, copied=True)
        chosen = settings.parse(k=self.k, which="smallest", check=False, tol=self.tol)
        L = SparseForm("L", layout, values, None)
        call = Call(L, None, X, chosen, self.dtype, null.detach(), np.zeros(1))
        T, X = call.solve(self._closeness)
        T = T if self.wide else torch.diag(T)
        call.result(T.diagonal(), X)
        if null.requires_grad:  # this changes no value, but follows the zero mode without a gap
            X = X - null @ (null.T @ X)
        order = T.detach().diagonal().argsort(stable=True)
        return T[order][None, :, order], X[:, order]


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
