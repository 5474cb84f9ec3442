"""The lowest Laplacian pairs of each graph: solve every component, then merge them by value."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._autograd import transforms
from .._autograd.products import Reordered
from .._inputs import settings
from .._inputs.problem import Closeness, Problem
from .._kernels.csr import Csr, Pattern, row_offsets
from .._kernels.dispatch import kernels_for
from .._kernels.graphs import sum_at
from .._kernels.stacks import offsets_of
from .._methods.accuracy import VALUE_SHARE
from .._methods.estimates import VALUE_ROUNDING
from .._operators.rows import Rows
from .._operators.sparse import SparseOperator
from .._solve.derivatives import with_derivatives
from .._solve.pairs import eigenpairs, result_of
from .._solve.solution import Solution
from .._support import memory
from .._support import torch_private as private
from .._support.constants import EPSILON, Array
from .._support.scalars import choice, flag
from .._support.tensors import as_any_tensor, as_tensor, densified
from .._support.transfers import download, later, upload
from .edges import Graph
from .groups import Group, Lowest, segment_rotate, stacked_rows
from .small_pieces import SmallPieces, lowest_pairs
from .verdict import degree_excess, is_uneven

# For a function of T, values that differ by less than this share of the greatest share a block.
_CLOSE = {torch.float64: 1e-6, torch.float32: 1e-3}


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
    for_function: bool = False
    start: Tensor | None = None
    tol: float | None = None
    charge: float = 0.0
    gated: bool = False  # that an edge of weight zero joins components, and so has a gradient

    def __post_init__(self) -> None:
        """From here on, the rows of a block are in the order of `parts.nodes`."""
        graph, known = self.graph, self.graph.analysed
        self._copies_at_cut: dict[int, Callable[[], int]] = {}  # by the first component of a run
        transforms.refuse_nested_forward_mode()
        with private.suspended():
            weights = private.unwrapped(known.weights).detach()
            if self.gated and not weights.all():
                # The normalised Laplacian jumps when an isolated node gains an edge.
                alive = (private.unwrapped(known.degrees) > 0) | (not self.normalized)
                rows, columns = known.edges.rows, known.edges.columns
                weights = (alive[rows] & alive[columns] & (rows != columns)).double()
            parts = kernels_for(weights.device).components(known.edges, weights)
            self.firsts = offsets_of(parts.sizes)
            self._graphs = later(known.batch[parts.nodes[upload(self.firsts[:-1], weights.device)]])
            self.parts = parts.on(graph.weights.device)
        self.values = graph.laplacian_values(self.normalized, self.charge, self.dtype)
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
            return Rows(n, self.graph.weights.device).random(width, seed)

    def lowest(self, drop_trivial: bool | str, spare: int | None = None) -> Lowest:
        """In a search for copies, each component has so many `spare` pairs beyond those of k."""
        sizes, k = self.parts.sizes, self.k + (spare or 0)
        # An entry takes 32 bytes, with its copies and the matrix that it comes from.
        size = 32 * float((sizes * np.minimum(sizes, k).astype(float)).sum())
        purpose = f"{min(k, sizes.max(initial=0)):,} pairs of each component"
        remedy = "Pass a lower k, which does not end inside a much repeated value."
        memory.require(size, self.graph.weights.device, purpose, remedy)
        groups = self.groups(drop_trivial, spare)
        return Lowest.of(groups, self.parts, self._graphs(), self.graph.count, self.k)

    @cached_property
    def _floors(self) -> Array:
        """The rounding of each graph's values."""
        floors = np.zeros(self.graph.count)
        if not self.uneven:  # where tiny values have their digits
            with private.suspended():
                degrees = private.unwrapped(self.graph.analysed.degrees).detach()
                batch, tops = self.graph.analysed.batch, degrees.new_zeros(self.graph.count)
                if not self.normalized:
                    tops = tops.scatter_reduce(0, batch, degrees, "amax")
                floors += 4 * VALUE_ROUNDING * EPSILON * (1 if self.normalized else download(tops))
        return floors

    def copies(self, lowest: Lowest) -> list[Array]:
        """Each group's copies of its graph's k-th value."""
        # Two components' copies of one value may differ by this share.
        share = max(2 * torch.finfo(torch.promote_types(self.dtype, torch.float32)).eps, 1e-11)
        return lowest.copies(share, self._floors)

    def whole(self, drop_trivial: bool | str) -> Lowest:
        """With all `copies`. Components are solved again for more pairs until none ends in a copy,
        unless that is the last that it has."""
        spare = int(drop_trivial is not False)
        while True:
            lowest = self.lowest(drop_trivial, spare)
            copies, sizes = self.copies(lowest), self.parts.sizes
            unfinished = [
                group.run.start
                for group, own in zip(lowest.groups, copies, strict=True)
                if (
                    own[:, -1] & (sizes[group.run] > own.shape[1] + self.hidden(drop_trivial))
                ).any()
            ]
            if not unfinished:
                self._copies_at_cut.clear()  # which would keep the solves' memory
                return lowest
            with torch.no_grad(), private.suspended():
                counted = [self._copies_at_cut.get(j, int)() for j in unfinished]
            spare = max(4 * (spare + self.k), spare + max(counted) + 1)

    def hidden(self, drop_trivial: bool | str) -> int:
        """The pairs of a component that its group has no column for."""
        return drop_trivial is True

    def mean_of(self, lowest: Lowest, chosen: list[Array]) -> Tensor:
        """Of each graph's chosen values, or zero."""
        groups, count = lowest.groups, self.graph.count
        owners = np.concatenate([lowest.owners[g.run].repeat(g.values.shape[1]) for g in groups])
        weights = np.concatenate([own.ravel() for own in chosen])
        weights = weights / np.bincount(owners, weights, count).clip(min=1)[owners]
        values = torch.cat([group.values_with_gradient().flatten() for group in groups])
        return sum_at(self._tensor(owners), values * self._tensor(weights), count)

    def values_of(self, lowest: Lowest) -> Tensor:
        """(graphs, k), with zeros for the pairs that a graph lacks."""
        k = lowest.k
        places = [
            (lowest.owners[group.run, None] * (k + 1) + np.minimum(ranks, k)).ravel()
            for group, ranks in zip(lowest.groups, lowest.ranks, strict=True)
        ]
        values = torch.cat([group.values_with_gradient().flatten() for group in lowest.groups])
        count = self.graph.count
        table = sum_at(self._tensor(np.concatenate(places)), values, count * (k + 1))
        return table.view(count, k + 1)[:, :k]

    def vectors_of(self, lowest: Lowest) -> Tensor:
        """(nodes, k), in the user's order of nodes."""
        blocks, width = [], int(np.clip(lowest.counts.max(initial=0), 1, lowest.k))
        for group, ranks in zip(lowest.groups, lowest.ranks, strict=True):
            S = self._tensor(ranks[:, :, None] == np.arange(width)).to(group.X.dtype)
            blocks.append(segment_rotate(group.offsets, group.X, S))
        X = Reordered.apply(stacked_rows(blocks), self.parts.places, self.parts.nodes)
        return X if width == lowest.k else pad(X, (0, lowest.k - width))

    def groups(self, drop_trivial: bool | str, spare: int | None) -> list[Group]:
        """Each component's k lowest pairs after its zero mode, and that unless it is dropped."""
        sizes = self.parts.sizes
        among_k = drop_trivial is False and not self.for_function  # the zero mode
        count = max(self.k - among_k, 1) + (spare or 0)
        # Small components are solved together, as dense matrices.
        small = int(np.searchsorted(sizes, max(512, 4 * count), side="right"))
        runs = _runs(sizes[:small], count)
        # A few further pairs cost little, and as a rule end any repeated value.
        ample = count if spare is None else count + 6
        groups = [each for run in runs for each in self._together(run, ample)]
        groups += self._alone(np.arange(small, len(sizes)), count)
        if drop_trivial is True:
            return groups
        kept, lifted = np.ones(len(sizes), dtype=bool), None
        if drop_trivial == "first":
            kept, lifted = ~self.first_modes(kept), self.lifted * 1.0
        return [
            g.with_zero_modes(self.null, kept[g.run], None if lifted is None else lifted[g.run])
            for g in groups
        ]

    def _together(self, run: slice, count: int) -> list[Group]:
        """Small components. `refine` has remedies for tiny values beside huge rows, and a verdict
        on them, so any that have such values are solved again, and split the group."""
        pieces = SmallPieces(self.graph.edges, self.parts, run, self.values, self.null)
        width = max(min(count, int(pieces.sizes.max(initial=0)) - 1), 1)
        if not pieces.count:
            return [self.no_group(run, width)]
        asked = settings.parse(k=width, which="smallest")
        problem = Problem(pieces, None, None, asked, self.dtype, closeness=self.closeness)
        solution = with_derivatives(problem, lowest_pairs)
        T, X, *arrays = _parts_of(solution, np.arange(width) < pieces.sizes[:, None] - 1)
        tiny = VALUE_SHARE * arrays[0][:, 0] < VALUE_ROUNDING * pieces.tops
        if not len(again := np.flatnonzero(tiny & (pieces.sizes > 1) & self.uneven)):
            return [self.group(run, T, X, *arrays)]
        groups = self._alone(run.start + again, count)
        for before, last in itertools.pairwise([-1, *again.tolist(), pieces.count]):
            if (first := before + 1) < last:
                own, rows = slice(first, last), slice(*pieces.firsts[[first, last]].tolist())
                between = slice(run.start + first, run.start + last)
                groups.append(self.group(between, T[own], X[rows], *(a[own] for a in arrays)))
        return sorted(groups, key=lambda group: group.run.start)

    def no_group(self, run: slice, width: int) -> Group:
        """One without components, which still depends on the weights."""
        T, X = self.values[:0].view(0, width, width), self.values[:0].view(0, width)
        nothing = np.zeros((0, width), dtype=int)
        return self.group(run, T, X, 1.0 * nothing, nothing > 0, nothing, nothing)

    def group(self, run: slice, T: Tensor, X: Tensor, *arrays: Array) -> Group:
        firsts = self.firsts[run.start : run.stop + 1]
        rows = slice(int(firsts[0]), int(firsts[-1]))
        return Group(run, rows, self._tensor(firsts - firsts[0]), T, X, *arrays)

    def _alone(self, chosen: Array, count: int) -> list[Group]:
        if not len(chosen):
            return []
        rest = np.arange(chosen[0], len(self.parts.sizes))
        entries = list(zip(*self.entries(rest), strict=True))
        return [self._solve_alone(j, count, *entries[j - chosen[0]]) for j in chosen.tolist()]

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
    def closeness(self) -> Closeness | None:
        return (
            Closeness(_CLOSE.get(self.dtype, _CLOSE[torch.float32])) if self.for_function else None
        )

    def _solve_alone(
        self, component: int, count: int, rows: Tensor, columns: Tensor, values: Tensor
    ) -> Group:
        """In the complement of the zero mode, which a value near zero could not be told from."""
        first, last = self.firsts[component : component + 2].tolist()
        n, null, X = last - first, self.null[first:last, None], None
        k = min(count, n - 1)
        if self.start is not None:
            earlier = self.start[self.parts.nodes[first:last]]
            trivial = (null.detach().T @ earlier)[0].abs() >= earlier.norm(dim=0) / 2
            earlier = earlier[:, ~trivial][:, :k]
            X = torch.cat([earlier, self.random(n, k)[:, earlier.shape[1] :]], dim=1)
        pattern = self.pattern_of(rows - first, columns - first, n)
        L, run = SparseOperator.of(Csr(pattern, values), "L"), slice(component, component + 1)
        asked = settings.parse(k=k, which="smallest", check=False, tol=self.tol)
        group = self.solved(run, Problem(L, None, X, asked, self.dtype, null.detach(), np.zeros(1)))
        if null.requires_grad:  # this changes no value, but follows the zero mode without a gap
            return group._replace(X=group.X - null @ (null.T @ group.X))
        return group

    def solved(self, run: slice, problem: Problem) -> Group:
        """The problem of these components, which does its own warning at a cut."""
        problem = replace(problem.asking(sort=True), closeness=self.closeness)
        solution = eigenpairs(problem)
        result_of(problem, solution)
        self._copies_at_cut[run.start] = solution.copies_at_cut
        shape = run.stop - run.start, solution.values.shape[-1]
        return self.group(run, *_parts_of(solution, np.ones(shape, dtype=bool)))


def _parts_of(
    solution: Solution, present: Array
) -> tuple[Tensor, Tensor, Array, Array, Array, Array]:
    """The last fields of its `Group`."""
    verdicts, k = solution.verdicts, present.shape[1]
    T = torch.diag_embed(solution.values) if solution.T is None else solution.T
    numbers = verdicts.clusters if solution.blocks is None else solution.blocks
    values, blocks, clusters = (
        a.reshape(-1, k) for a in (verdicts.values, numbers, verdicts.clusters)
    )
    return (
        T.view(-1, k, k),
        solution.vectors.reshape(-1, k),
        values,
        present,
        blocks + 1,
        clusters + 1,
    )


def _runs(sizes: Array, k: int) -> list[slice]:
    """Of ascending sizes. Each is as long as can be, while its components have on average at least
    half as many nodes as the greatest of them has pairs. There is always one."""
    runs, last = list[slice](), len(sizes)
    while last or not runs:
        width = min(k, sizes[last - 1]) if last else 0
        spare = (2 * sizes[:last][::-1] - width).cumsum()
        first = last - int(np.searchsorted(spare < 0, True))
        runs.append(slice(first, last))
        last = first
    return runs[::-1]
