"""From an edge list to a checked, symmetric weighted graph and its Laplacian."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import _memory
from .._inputs.layout import coalesce
from .._inputs.tensors import as_tensor
from .._kernels.csr import Pattern, entry_rows, row_offsets
from .._operators.base import require_finite
from .._operators.symmetry import distinct, tolerated_asymmetry
from .._scalars import integer


@dataclass(frozen=True)
class Graph:
    """The pattern holds both directions of every edge, and the diagonal, whose weight is zero."""

    pattern: Pattern
    rows: Tensor
    columns: Tensor
    weights: Tensor  # float64
    degrees: Tensor
    dtype: torch.dtype  # of results, unless the caller names one

    @property
    def n(self) -> int:
        return self.pattern.width

    def root_degrees(self) -> Tensor:
        """With one in place of an isolated node's zero."""
        return torch.where(self.degrees > 0, self.degrees, 1.0).sqrt()

    def laplacian_values(self, normalized: bool) -> Tensor:
        on_diagonal = self.rows == self.columns
        if not normalized:
            return torch.where(on_diagonal, self.degrees[self.rows], -self.weights)
        roots = self.root_degrees()
        scaled = self.weights / (roots[self.rows] * roots[self.columns])
        return torch.where(on_diagonal, (self.degrees > 0).double()[self.rows], -scaled)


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


def read_graph(edge_index: Any, edge_weight: Any, num_nodes: Any) -> Graph:
    index = as_index("edge_index", edge_index)
    if index.ndim != 2 or len(index) != 2:
        raise ValueError(
            f"edge_index must have shape (2, edges), not {tuple(index.shape)}. "
            "Transpose a list of pairs."
        )
    least, most = (int(index.min()), int(index.max())) if index.numel() else (0, -1)
    n = most + 1 if num_nodes is None else integer("num_nodes", num_nodes, least=0)
    if least < 0 or most >= n:
        raise ValueError(
            f"edge_index has node {least if least < 0 else most}, which is out of range for {n} "
            "nodes. Number the nodes from 0, and pass the right num_nodes."
        )
    _memory.require(64 * n, index.device, f"A graph of {n:,} nodes", "Number the nodes from 0 on.")
    given = _checked_weights(edge_weight, index)
    (source, target), weights = index, given.double()
    if not (ordinary := source != target).all():
        source, target, weights = source[ordinary], target[ordinary], weights[ordinary]
    rows, columns, forward, backward = _paired(source, target, weights, n)
    excess = (forward - backward - tolerated_asymmetry(given.dtype, given) * forward).detach()
    if (excess > 0).any():
        e = int(excess.argmax())
        i, j = int(rows[e]), int(columns[e])
        ours, theirs = distinct(forward[e].item(), backward[e].item())
        raise ValueError(
            f"The graph is not symmetric: edge {i} -> {j} has weight {ours} but "
            f"{j} -> {i} has {theirs}. Store every edge in both directions with one "
            "weight, as torch_geometric.utils.to_undirected does."
        )
    pattern, weights = _with_diagonal(rows, columns, (forward + backward) / 2, n)
    rows, columns = pattern.rows(), pattern.columns.long()
    learned = edge_weight is not None and given.is_floating_point()
    dtype = (
        torch.promote_types(given.dtype, torch.float32) if learned else torch.get_default_dtype()
    )
    return Graph(pattern, rows, columns, weights, sum_at(rows, weights, n), dtype)


def _paired(
    source: Tensor, target: Tensor, weights: Tensor, n: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The rows and columns of both directions of each edge, sorted, and their total weights."""
    pattern, places = coalesce(source, target, (n, n))
    if places is not None:
        source, target = pattern.rows(), pattern.columns.long()
        weights = sum_at(places, weights, pattern.entries)
    mirror = pattern.columns.argsort(stable=True)
    if torch.equal(source[mirror], target) and torch.equal(target[mirror], source):
        return source, target, weights, weights[mirror]
    both = torch.cat([source, target]), torch.cat([target, source])
    return _paired(*both, torch.cat([weights, torch.zeros_like(weights)]), n)


def _with_diagonal(
    rows: Tensor, columns: Tensor, weights: Tensor, n: int
) -> tuple[Pattern, Tensor]:
    """The pattern of these sorted entries and of a zero diagonal, and its weights."""
    nodes = torch.arange(n + 1, device=rows.device)
    offsets = row_offsets(rows, n) + nodes
    places = torch.arange(len(rows), device=rows.device).add_(rows).add_(columns > rows)
    merged = entry_rows(offsets).index_copy_(0, places, columns)
    return Pattern(offsets, merged.int(), n), weights.new_zeros(len(merged)).index_copy(
        0, places, weights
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
    require_finite("edge_weight", weights.detach())
    negative = (weights < 0).nonzero()
    if len(negative):
        e = int(negative[0])
        raise ValueError(
            f"edge_weight[{e}] = {weights[e].item():g} is negative. Pass learned weights through "
            "softplus or exp; for a signed Laplacian, build the matrix and call eigsh."
        )
    return weights
