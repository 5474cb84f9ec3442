"""What the kernels for graphs return, and their references."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.constants import Array
from .._support.transfers import download, later, upload
from .csr import Pattern, row_offsets
from .stacks import Stack, offsets_of


class Edges(NamedTuple):
    """Both directions of every edge, once each, and the diagonal."""

    pattern: Pattern
    rows: Tensor
    columns: Tensor
    mirror: Tensor  # the place of each entry's transpose
    places: Tensor  # of each given edge; that of a self loop is just past the last entry

    def on(self, device: torch.device) -> Edges:
        return Edges(self.pattern.on(device), *(upload(each, device) for each in self[1:]))


class Components(NamedTuple):
    """Numbered by size, and then by their first node."""

    label: Tensor  # each node's component
    nodes: Tensor  # all nodes, component after component
    places: Tensor  # each node's place among those
    sizes: Array

    def on(self, device: torch.device) -> Components:
        label, nodes, places = (upload(each, device) for each in self[:3])
        return Components(label, nodes, places, self.sizes)


def sum_at(places: Tensor, terms: Tensor, size: int) -> Tensor:
    """Sums of the terms by place, in a fixed order on every device."""
    if terms.is_cpu:
        return terms.new_zeros(size, *terms.shape[1:]).index_add(0, places, terms)
    # A GPU adds the terms of one place in turn. So a long sum, as over a connected graph, is dealt
    # out to many places first.
    ways = min(len(terms) // max(size, 1), 1024) if len(terms) > 1 << 14 else 1
    if ways <= 1:
        return terms.new_zeros(size, *terms.shape[1:]).index_put((places,), terms, True)
    turns = torch.arange(len(terms), device=terms.device) % ways
    parts = terms.new_zeros(size, ways, *terms.shape[1:])
    return parts.index_put((places, turns), terms, True).sum(1)


def both_directions(edges: Edges, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """For each entry, the given weights of its own direction and of the other, in float64."""
    given = torch.ones_like(edges.places) if weights is None else weights
    forward = sum_at(edges.places, given.double(), edges.pattern.entries + 1)[:-1]
    return forward, forward.index_select(0, edges.mirror)


def reference_normalized(edges: Edges, weights: Tensor, degrees: Tensor) -> tuple[Tensor, Tensor]:
    roots, rows, columns = (degrees + (degrees == 0)).sqrt(), edges.rows, edges.columns
    scaled = -weights / (roots[rows] * roots[columns])
    return torch.where(rows == columns, (degrees > 0).double()[rows], scaled), roots


def reference_gradient(
    edges: Edges, values: Tensor, roots: Tensor, values_bar: Tensor, roots_bar: Tensor
) -> Tensor:
    rows, columns = edges.rows, edges.columns
    both = (values_bar + values_bar[edges.mirror]) * (rows != columns)
    degrees_bar = (roots_bar - sum_at(rows, both * values, len(roots)) / roots) / (2 * roots)
    total = degrees_bar[rows] + degrees_bar[columns] - both / (roots[rows] * roots[columns])
    return torch.nn.functional.pad(total / 2, (0, 1))[edges.places]


def reference_edges(index: Tensor, n: int) -> Edges:
    (source, target), nodes = index, torch.arange(n, device=index.device)
    keys = torch.cat([source * n + target, target * n + source, nodes * (n + 1)])
    keys, places = torch.unique(keys, return_inverse=True)
    rows, columns = keys // max(n, 1), keys % max(n, 1)
    mirror = torch.searchsorted(keys, columns * n + rows)
    places = torch.where(source == target, len(keys), places[: len(source)])
    return Edges(Pattern(row_offsets(rows, n), columns.int(), n), rows, columns, mirror, places)


def reference_components(edges: Edges, weights: Tensor) -> Components:
    n, linked = edges.pattern.width, ((weights > 0) & (edges.rows > edges.columns)).nonzero()[:, 0]
    roots = _roots(edges.rows[linked], edges.columns[linked], n)
    counts = torch.bincount(roots, minlength=n)
    firsts = counts.nonzero()[:, 0]
    sizes, order = counts[firsts].sort(stable=True)
    label = counts.index_copy_(0, firsts, order.argsort())[roots]
    nodes = label.argsort(stable=True)
    return Components(label, nodes, nodes.argsort(), download(sizes))


def reference_laplacians(
    edges: Edges, values: Tensor, null: Tensor, parts: Components, run: slice
) -> Stack:
    orders, firsts = parts.sizes[run], offsets_of(parts.sizes)[run]
    starts = offsets_of(orders**2)
    size, first, start = upload(np.stack([orders, firsts, starts[:-1]]), values.device)
    owner = parts.label[edges.rows]
    inside = (owner == parts.label[edges.columns]) & (owner >= run.start) & (owner < run.stop)
    owner, values = (owner - run.start) * inside, values * inside
    i, j = (parts.places[ends] - first[owner] for ends in (edges.rows, edges.columns))
    tops = values.new_zeros(len(orders)).scatter_reduce_(0, owner, 3 * values, "amax")
    member = torch.repeat_interleave(size**2, output_size=int(starts[-1]))
    place, order = torch.arange(len(member), device=values.device) - start[member], size[member]
    out = tops[member] * null[first[member] + place // order] * null[first[member] + place % order]
    out.index_add_(0, (start[owner] + i * size[owner] + j) * inside, values)
    return Stack(out, orders, later(tops))


def _roots(source: Tensor, target: Tensor, n: int) -> Tensor:
    """The least node of each node's component, by hooking and shortcutting (Shiloach, Vishkin).

    Each edge is given once, from its greater end.
    """
    parent = torch.arange(n, device=source.device)
    while len(source):
        parent = parent.scatter_reduce(0, source, target, "amin")
        while not torch.equal(parent, further := parent[parent]):
            parent = further
        source, target = parent[source], parent[target]
        apart = (source != target).nonzero()[:, 0]
        source, target = source[apart], target[apart]
        source, target = torch.maximum(source, target), torch.minimum(source, target)
    return parent
