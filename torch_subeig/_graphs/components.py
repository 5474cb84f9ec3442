"""Connected components, on any device."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .edges import Graph


@dataclass(frozen=True)
class Components:
    """Numbered by size, and then by their first node."""

    label: Tensor  # each node's component
    sizes: Tensor
    nodes: Tensor  # all nodes, component after component
    local: Tensor  # each node's place within its component

    @staticmethod
    def of(graph: Graph) -> Components:
        linked = ((graph.weights > 0) & (graph.rows > graph.columns)).nonzero()[:, 0]
        roots = _roots(graph.rows[linked], graph.columns[linked], graph.n)
        counts = torch.bincount(roots, minlength=graph.n)
        firsts = counts.nonzero()[:, 0]
        sizes, order = counts[firsts].sort(stable=True)
        label = counts.index_copy_(0, firsts, order.argsort())[roots]
        nodes = label.argsort(stable=True)
        local = torch.empty_like(nodes)
        local[nodes] = (
            torch.arange(graph.n, device=nodes.device) - (sizes.cumsum(0) - sizes)[label[nodes]]
        )
        return Components(label, sizes, nodes, local)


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
