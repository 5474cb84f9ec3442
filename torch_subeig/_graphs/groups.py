"""Solved components, in groups of one width; and each graph's choice of its lowest pairs.

A group is only as wide as its components have pairs, so nothing takes components x k^2 memory.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._autograd.products import SegmentGram, SegmentRotate
from .._kernels.graphs import Components
from .._kernels.stacks import offsets_of
from .._support.constants import TINY, Array
from .._support.transfers import upload


class Group(NamedTuple):
    """A run of components. Small arrays have a row for each, with its values in ascending order,
    and then zeros for the pairs that it lacks. Rows are in the order of `Components.nodes`."""

    run: slice
    rows: slice
    offsets: Tensor  # of each component among those rows
    T: Tensor  # diagonal, with off-diagonal derivatives inside its blocks
    X: Tensor
    values: Array
    present: Array  # the pairs that exist, and are not dropped
    blocks: Array  # a number that columns in one block of T share. A known zero mode has zero.
    clusters: Array  # the same for values that cannot be told apart

    def values_with_gradient(self) -> Tensor:
        values = self.T.diagonal(dim1=1, dim2=2).real
        # Only rounding makes one negative.
        return values - values.detach().clamp(max=0) if (self.values < 0).any() else values

    def narrowed(self, width: int) -> Group:
        """To its first columns."""
        if width == self.X.shape[1]:
            return self
        T, X = self.T[:, :width, :width], self.X[:, :width]
        return Group(self.run, self.rows, self.offsets, T, X, *(a[:, :width] for a in self[-4:]))

    def with_zero_modes(self, null: Tensor, present: Array, values: Array | None) -> Group:
        """In a first column. They have these `values`, if those are not all zero."""
        T, zeros = pad(self.T, (1, 0, 1, 0)), np.zeros(len(present), dtype=int)
        if values is not None:
            T = T + pad(upload(values[:, None, None], T.device), (0, T.shape[1] - 1) * 2)
        firsts = zeros if values is None else values, present, zeros, zeros
        arrays = (np.column_stack(each) for each in zip(firsts, self[-4:], strict=True))
        return Group(
            self.run,
            self.rows,
            self.offsets,
            T,
            torch.cat([null[self.rows, None], self.X], dim=1),
            *arrays,
        )

    def _mates(self, numbers: Array) -> tuple[Array, Array]:
        """The few components in which present pairs share a number, and those pairs."""
        own = np.where(self.present, numbers, -2 - np.arange(numbers.shape[1]))
        ordered = np.sort(own)
        members = np.flatnonzero((ordered[:, 1:] == ordered[:, :-1]).any(1))
        same = own[members, :, None] == own[members, None]
        return members, same & ~np.eye(numbers.shape[1], dtype=bool)

    def with_mates(self, chosen: Array) -> Array:
        """The `chosen` pairs that are present, and all that share a cluster with one."""
        chosen = chosen & self.present
        members, mates = self._mates(self.clusters)
        chosen[members] |= (mates & chosen[members, None]).any(2)
        return chosen

    def coupled(self, taken: Array) -> tuple[Array, Array]:
        """The components in whose T some off-diagonal entries matter to a function of the `taken`
        pairs, and those entries."""
        members, mates = self._mates(self.blocks)
        taken, clusters = taken[members], self.clusters[members]
        both, one = taken[:, :, None] & taken[:, None], taken[:, :, None] != taken[:, None]
        mates &= both | (one & (clusters[:, :, None] != clusters[:, None]))
        matter = mates.any((1, 2))
        return members[matter], mates[matter]


class Lowest(NamedTuple):
    """The k lowest pairs of each graph, from those of its components."""

    groups: list[Group]
    parts: Components
    owners: Array  # each component's graph
    ranks: list[Array]  # for each group: the places of its pairs in their graphs, or k if not there
    counts: Array  # how many pairs each graph's components have
    k: int

    @staticmethod
    def of(groups: list[Group], parts: Components, owners: Array, count: int, k: int) -> Lowest:
        """For `count` graphs."""
        ranks = np.concatenate(
            [np.where(g.present, g.present.cumsum(1) - 1, k).ravel() for g in groups]
        )
        graphs = np.concatenate([owners[g.run].repeat(g.present.shape[1]) for g in groups])
        present = np.concatenate([group.present.ravel() for group in groups])
        rivals = np.flatnonzero(present & (np.bincount(owners, minlength=count) > 1)[graphs])
        # Rounding must not put a tiny value before a zero mode.
        keys = np.concatenate(
            [
                (np.maximum(g.values, 0) + np.arange(g.values.shape[1]) * TINY**2).ravel()
                for g in groups
            ]
        )
        rivals = rivals[np.lexsort((keys[rivals], graphs[rivals]))]
        firsts = offsets_of(np.bincount(graphs[rivals]))
        ranks[rivals] = np.arange(len(rivals)) - firsts[graphs[rivals]]
        pieces = np.split(
            np.minimum(ranks, k), np.cumsum([g.present.size for g in groups[:-1]], dtype=int)
        )
        shaped = [own.reshape(g.present.shape) for own, g in zip(pieces, groups, strict=True)]
        return Lowest(groups, parts, owners, shaped, np.bincount(graphs, present, count), k)

    def with_k(self, k: int) -> Lowest:
        """Fewer pairs; or more, if no graph has any further ones."""
        ranks = [np.where(own < min(k, self.k), own, k) for own in self.ranks]
        return self._replace(ranks=ranks, k=k)

    def copies(self, share: float, floors: Array) -> list[Array]:
        """For each group: the pairs whose value is their graph's k-th, within this share of it and
        the graph's floor."""
        edges = np.full(len(self.counts), np.nan)
        for group, ranks in zip(self.groups, self.ranks, strict=True):
            members, columns = np.nonzero(ranks == self.k - 1)
            edges[self.owners[group.run][members]] = group.values[members, columns]
        reach, found = share * np.abs(edges) + floors, []
        for group in self.groups:
            own = self.owners[group.run, None]
            found.append(group.with_mates(np.abs(group.values - edges[own]) <= reach[own]))
        return found


def stacked_rows(blocks: list[Tensor]) -> Tensor:
    """Those of all groups. A single group's are not copied."""
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks)


def segment_gram(offsets: Tensor, U: Tensor, V: Tensor) -> Tensor:
    """U^H V on each segment of the rows, differentiably, for real or complex blocks of one type."""
    if not U.is_complex():
        return SegmentGram.apply(offsets, U, V)
    both = SegmentGram.apply(offsets, _side_by_side(U), _side_by_side(V))
    (real, mixed), (crossed, imaginary) = (half.chunk(2, dim=2) for half in both.chunk(2, dim=1))
    return torch.complex(real + imaginary, mixed - crossed)


def segment_rotate(offsets: Tensor, X: Tensor, S: Tensor) -> Tensor:
    """The same for X S[s] on each segment s."""
    if not X.is_complex():
        return SegmentRotate.apply(offsets, X, S)
    S = torch.cat([_side_by_side(S), _side_by_side(1j * S)], dim=1)
    return torch.complex(*SegmentRotate.apply(offsets, _side_by_side(X), S).chunk(2, dim=1))


def _side_by_side(B: Tensor) -> Tensor:
    return torch.cat([B.real, B.imag], dim=-1)
