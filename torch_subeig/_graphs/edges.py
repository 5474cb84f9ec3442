"""From an edge list to a checked, symmetric weighted graph and its Laplacian."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .. import _memory
from .._inputs.tensors import as_tensor
from .._kernels.csr import LARGEST_INDEX
from .._kernels.dispatch import kernels_for
from .._kernels.graphs import Edges
from .._operators.base import require_finite
from .._operators.symmetry import distinct, tolerated_asymmetry
from .._scalars import flag, integer


@dataclass(frozen=True)
class Graph:
    """The pattern holds both directions of every edge, and the diagonal, whose weight is zero."""

    edges: Edges
    weights: Tensor  # float64
    degrees: Tensor
    dtype: torch.dtype  # of results, unless the caller names one

    @property
    def n(self) -> int:
        return self.edges.pattern.width

    @cached_property
    def root_degrees(self) -> Tensor:
        """With one in place of an isolated node's zero."""
        return (self.degrees + (self.degrees == 0)).sqrt()

    def laplacian_values(self, normalized: bool) -> Tensor:
        rows, columns = self.edges.rows, self.edges.columns
        places = (rows == columns).nonzero()[:, 0]
        if not normalized:
            return (-self.weights).index_copy_(0, places, self.degrees)
        roots = self.root_degrees
        scaled = -self.weights / (roots.index_select(0, rows) * roots.index_select(0, columns))
        return scaled.index_copy(0, places, (self.degrees > 0).double())


def sum_at(places: Tensor, terms: Tensor, size: int) -> Tensor:
    """Sums of the terms by place, in a fixed order on every device."""
    out = terms.new_zeros(size, *terms.shape[1:])
    return (
        out.index_add(0, places, terms) if terms.is_cpu else out.index_put((places,), terms, True)
    )


def as_index(name: str, value: Any) -> Tensor:
    index = as_tensor(name, value)
    if index.layout != torch.strided or (
        index.numel() and (index.is_floating_point() or index.dtype == torch.bool)
    ):
        raise TypeError(
            f"{name} must be a dense tensor of integers, not {index.layout} {index.dtype}."
        )
    return index.long()


def read_graph(edge_index: Any, edge_weight: Any, num_nodes: Any, symmetrize: Any) -> Graph:
    index = as_index("edge_index", edge_index)
    if index.ndim != 2 or len(index) != 2:
        raise ValueError(
            f"edge_index must have shape (2, edges), not {tuple(index.shape)}. "
            "Transpose a list of pairs."
        )
    least, most = map(int, torch.aminmax(index)) if index.numel() else (0, -1)
    n = most + 1 if num_nodes is None else integer("num_nodes", num_nodes, least=0)
    if least < 0 or most >= n:
        raise ValueError(
            f"edge_index has node {least if least < 0 else most}, which is out of range for {n} "
            "nodes. Number the nodes from 0, and pass the right num_nodes."
        )
    _memory.require(64 * n, index.device, f"A graph of {n:,} nodes", "Number the nodes from 0 on.")
    if n > LARGEST_INDEX:
        raise ValueError(f"The graph has {n:,} nodes; the most is {LARGEST_INDEX:,}.")
    given = _checked_weights(edge_weight, index)
    edges = kernels_for(index.device).pair_edges(index.contiguous(), n)
    forward = sum_at(edges.places, given.double(), edges.pattern.entries + 1)[:-1]
    backward = forward.index_select(0, edges.mirror)
    if not flag("symmetrize", symmetrize) and not torch.equal(forward, backward):
        _require_symmetry(edges, forward.detach(), backward.detach(), given.detach())
    weights = (forward + backward) / 2
    learned = edge_weight is not None and given.is_floating_point()
    dtype = (
        torch.promote_types(given.dtype, torch.float32) if learned else torch.get_default_dtype()
    )
    return Graph(edges, weights, sum_at(edges.rows, weights, n), dtype)


def _require_symmetry(edges: Edges, forward: Tensor, backward: Tensor, given: Tensor) -> None:
    excess = forward - backward - tolerated_asymmetry(given.dtype, given) * forward
    if (excess > 0).any():
        e = int(excess.argmax())
        i, j = int(edges.rows[e]), int(edges.columns[e])
        ours, theirs = distinct(forward[e].item(), backward[e].item())
        raise ValueError(
            f"The graph is not symmetric: edge {i} -> {j} has weight {ours} but "
            f"{j} -> {i} has {theirs}. Store every edge in both directions with one weight, "
            "as torch_geometric.utils.to_undirected does, or pass symmetrize=True."
        )


def _checked_weights(edge_weight: Any, index: Tensor) -> Tensor:
    if edge_weight is None:
        return torch.ones_like(index[0])
    weights = as_tensor("edge_weight", edge_weight)
    if weights.shape == (index.shape[1], 1):  # as a linear layer leaves them
        weights = weights[:, 0]
    if weights.shape != index[0].shape or weights.device != index.device:
        raise ValueError(
            f"edge_weight must have shape ({index.shape[1]},) and be on {index.device}, like the "
            f"edges, but has shape {tuple(weights.shape)} and is on {weights.device}."
        )
    least, most = map(float, torch.aminmax(weights.detach().double())) if len(weights) else (0, 0)
    if not (least >= 0 and most < math.inf):
        require_finite("edge_weight", weights.detach())
        e = int((weights < 0).nonzero()[0])
        raise ValueError(
            f"edge_weight[{e}] = {weights[e].item():g} is negative. Pass learned weights through "
            "softplus or exp; for a signed Laplacian, build the matrix and call eigsh."
        )
    return weights
