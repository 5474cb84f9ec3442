"""The lowest Laplacian pairs of each graph: solve every component, then merge them by value."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._call import Call
from .._core.start import SIGN_SEED
from .._inputs import settings
from .._inputs.forms import SparseForm
from .._inputs.layout import Layout
from .._inputs.tensors import as_tensor
from .._kernels.csr import Pattern, row_offsets
from .._operators.rows import Rows
from .._solver.task import Closeness
from .components import Components
from .edges import Graph, as_index, sum_at
from .small_pieces import LowestPairs, diagonalize

# Components of up to this many nodes are diagonalised whole, in batches.
_SMALL = 320
# Dense matrices are formed in rounds of about this many elements.
_ELEMENTS_PER_ROUND = 1 << 24
# For a function of T, values that differ by less than this share of the greatest share a block.
_CLOSE = {torch.float64: 1e-6, torch.float32: 1e-4}


class Spectra(NamedTuple):
    T: Tensor  # graphs x k x k: diagonal, with off-diagonal derivatives inside clusters
    vectors: Tensor
    mask: Tensor


def read_batch(batch: Any, graph: Graph) -> tuple[Tensor, int]:
    """Each node's graph, and the number of graphs."""
    if batch is None:
        return graph.rows.new_zeros(graph.n), 1
    batch = as_index("batch", batch).to(graph.rows.device)
    if batch.shape != (graph.n,):
        raise ValueError(f"batch must have shape ({graph.n},), not {tuple(batch.shape)}.")
    if (batch < 0).any():
        raise ValueError(f"batch must number the graphs from 0 on, but holds {int(batch.min())}.")
    crossing = (batch[graph.rows] != batch[graph.columns]).nonzero()
    if len(crossing):
        i, j = int(graph.rows[crossing[0]]), int(graph.columns[crossing[0]])
        raise ValueError(
            f"An edge joins node {i} of graph {int(batch[i])} to node {j} of graph "
            f"{int(batch[j])}. Offset each graph's node numbers by the nodes before it."
        )
    return batch, int(batch.max()) + 1 if graph.n else 0


def read_start(start: Any, graph: Graph) -> Tensor | None:
    if start is None:
        return None
    start = as_tensor("start", start).detach()
    if start.ndim != 2 or len(start) != graph.n or not start.isfinite().all():
        raise ValueError(
            f"start must be finite with {graph.n} rows, and has shape {tuple(start.shape)}."
        )
    return start.to(graph.weights)


@dataclass
class Solver:
    graph: Graph
    k: int
    normalized: bool
    dtype: torch.dtype
    wide: bool = False
    start: Tensor | None = None
    tol: float | None = None

    def __post_init__(self) -> None:
        graph = self.graph
        self.parts = parts = Components.of(graph)
        self.rows, self.columns = graph.rows, graph.columns
        self.owner, self.values = parts.label[graph.rows], graph.laplacian_values(self.normalized)
        if len(parts.sizes) > 1:
            # An edge of weight zero may join two components; it is no entry of either.
            entries = (self.owner == parts.label[graph.columns]).nonzero()[:, 0]
            entries = entries[self.owner[entries].argsort(stable=True)]
            self.owner, self.values = self.owner[entries], self.values[entries]
            self.rows, self.columns = (parts.local[B[entries]] for B in (self.rows, self.columns))
        null = graph.root_degrees() if self.normalized else torch.ones_like(graph.degrees)
        self.null = null / sum_at(parts.label, null**2, len(parts.sizes)).sqrt()[parts.label]

    def lowest(self, batch: Tensor, count: int, drop_trivial: bool) -> Spectra:
        parts, k = self.parts, self.k
        T, X = self._nontrivial()
        leaning = Rows(self.graph.n, X.device).random(1, SIGN_SEED)
        signs = torch.where(
            sum_at(parts.label, X.detach() * leaning[parts.local], len(T)) < 0, -1.0, 1.0
        )
        T, X = T * signs[:, :, None] * signs[:, None], X * signs[parts.label]
        present = torch.arange(k, device=X.device) < parts.sizes[:, None] - 1
        if not drop_trivial:
            T, X = pad(T, (1, 0, 1, 0)), torch.cat([self.null[:, None], X], dim=1)
            present = pad(present, (1, 0), value=True)
        owner = batch.new_empty(len(T)).scatter_(0, parts.label, batch)
        slots = _slots(T.detach().diagonal(dim1=1, dim2=2), present, owner, count, k)
        # Slot k takes whatever is left over.
        places = (owner[:, None, None] * (k + 1) + slots[:, :, None]) * (k + 1) + slots[:, None]
        merged = sum_at(places.flatten(), T.flatten(), count * (k + 1) ** 2).view(
            count, k + 1, k + 1
        )
        vectors = X.new_zeros(len(X), k + 1).scatter(1, slots[parts.label], X)
        mask = present.new_zeros(count, k + 1)
        mask[owner[:, None], slots] = True
        return Spectra(merged[:, :k, :k], vectors[:, :k], mask[:, :k])

    def _nontrivial(self) -> tuple[Tensor, Tensor]:
        """Each component's k lowest pairs after its zero mode, padded with zeros."""
        parts, k = self.parts, self.k
        groups = self._groups()
        nodes = [size * count for size, count in groups]
        ends = torch.tensor([count for _, count in groups], dtype=torch.long).cumsum(0)
        entries = (
            torch.searchsorted(self.owner, ends.to(self.owner.device))
            .diff(prepend=self.owner.new_zeros(1))
            .tolist()
        )
        pieces = map(
            _Piece,
            groups,
            parts.nodes.split(nodes),
            self.null[parts.nodes].split(nodes),
            *(each.split(entries) for each in (self.owner, self.rows, self.columns, self.values)),
        )
        results: list[tuple[Tensor, Tensor]] = []
        waiting: list[Tensor] = []
        for piece in pieces:
            small = piece.shape[0] <= max(_SMALL, 4 * k)
            if small:
                waiting.append(piece.deflated())
            if not small or sum(stack.numel() for stack in waiting) > _ELEMENTS_PER_ROUND:
                results += self._solve_small(waiting)
                waiting = []
            if not small:
                results.append(self._solve_large(piece))
        results += self._solve_small(waiting)
        zero = self.values[:0].sum()  # ties even an empty result to the weights
        T = torch.cat(
            [zero.expand(0, k, k), *(pad(T, (0, k - T.shape[-1]) * 2) for T, _ in results)]
        )
        X = torch.cat(
            [zero.expand(0, k), *(pad(X, (0, k - X.shape[-1])).flatten(0, 1) for _, X in results)]
        )
        return T, torch.empty_like(X).index_copy(0, parts.nodes, X)

    def _groups(self) -> list[tuple[int, int]]:
        """(size, count) of the runs of components that are solved together."""
        groups = []
        sizes, counts = torch.unique_consecutive(self.parts.sizes, return_counts=True)
        for size, count in zip(sizes.tolist(), counts.tolist(), strict=True):
            most = max(1, _ELEMENTS_PER_ROUND // size**2) if size <= max(_SMALL, 4 * self.k) else 1
            groups += [(size, min(most, count - done)) for done in range(0, count, most)]
        return groups

    @property
    def _closeness(self) -> Closeness | None:
        return Closeness(_CLOSE.get(self.dtype, _CLOSE[torch.float32])) if self.wide else None

    def _solve_small(self, stacks: list[Tensor]) -> list[tuple[Tensor, Tensor]]:
        share = self._closeness.share if self._closeness else 0.0
        epsilon = torch.finfo(self.dtype).eps
        return [
            LowestPairs.apply(A, values, V, min(self.k, A.shape[-1] - 1), epsilon, share)
            for A, (values, V) in zip(stacks, diagonalize(stacks), strict=True)
        ]

    def _solve_large(self, piece: _Piece) -> tuple[Tensor, Tensor]:
        """In the complement of the zero mode, which a value near zero could not be told from."""
        n, null, X = piece.shape[0], piece.null[:, None], None
        if self.start is not None:
            earlier = self.start[piece.nodes]
            trivial = (null.detach().T @ earlier)[0].abs() >= earlier.norm(dim=0) / 2
            earlier = earlier[:, ~trivial][:, : self.k]
            X = Rows(n, null.device).random(self.k, 0)
            X[:, : earlier.shape[1]] = earlier
        pattern = Pattern(row_offsets(piece.rows, n), piece.columns.int(), n)
        layout = Layout((piece.rows, piece.columns), False, pattern, None, copied=True)
        chosen = settings.parse(k=self.k, which="smallest", check=False, tol=self.tol)
        L = SparseForm("L", layout, piece.values, None)
        call = Call(L, None, X, chosen, self.dtype, null.detach(), np.zeros(1))
        T, X = call.solve(self._closeness)
        T = T if self.wide else torch.diag(T)
        call.result(T.diagonal(), X)
        if null.requires_grad:  # this changes no value, but follows the zero mode without a gap
            X = X - null @ (null.T @ X)
        order = T.detach().diagonal().argsort(stable=True)
        return T[order][None, :, order], X[None, :, order]


class _Piece(NamedTuple):
    """Components of one size."""

    shape: tuple[int, int]  # their size and their number
    nodes: Tensor
    null: Tensor
    owner: Tensor
    rows: Tensor
    columns: Tensor
    values: Tensor

    def deflated(self) -> Tensor:
        """Their dense Laplacians, with the zero mode moved above all the other values."""
        size, count = self.shape
        places = (self.owner - self.owner[0], self.rows, self.columns)
        L = self.values.new_zeros(count, size, size).index_put(places, self.values)
        top = 3 * L.detach().diagonal(dim1=1, dim2=2).amax(1)
        null = self.null.view(count, size, 1)
        return torch.baddbmm(L, top[:, None, None] * null, null.mT)


def _slots(values: Tensor, present: Tensor, owner: Tensor, count: int, k: int) -> Tensor:
    """The rank of each component's values within its graph, or k if that is k or more."""
    component, column = present.nonzero().unbind(1)
    # Rounding must not put a tiny value before a zero mode.
    order = values[component, column].clamp(min=0).add(column * 1e-300).argsort(stable=True)
    order = order[owner[component[order]].argsort(stable=True)]
    component, column = component[order], column[order]
    ranks = (
        torch.arange(len(order), device=owner.device)
        - row_offsets(owner[component], count)[owner[component]]
    )
    slots = torch.full_like(present, k, dtype=torch.long)
    slots[component, column] = ranks.clamp(max=k)
    return slots
