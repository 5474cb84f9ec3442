"""From an edge list to a checked, symmetric weighted graph and its Laplacian."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd.transforms import Looped, differentiated, save
from .._kernels.csr import LARGEST_INDEX
from .._kernels.dispatch import REFERENCE, kernels_for
from .._kernels.graphs import Edges, both_directions, sum_at
from .._operators.base import require_finite
from .._operators.symmetry import distinct, tolerated_asymmetry
from .._solve.nonfinite import spoiled
from .._support import memory
from .._support import torch_private as private
from .._support.scalars import flag, integer
from .._support.tensors import as_tensor, densified, promoted
from .._support.transfers import download, later, upload


@dataclass(frozen=True)
class Graph:
    """The pattern holds both directions of every edge, and the diagonal, whose weight is zero."""

    edges: Edges
    given: Tensor | None  # the weights of the edges as the user listed them
    weights: Tensor  # float64
    directed: Tensor  # before the two directions were averaged
    degrees: Tensor
    dtype: torch.dtype  # of results, unless the caller names one
    batch: Tensor  # each node's graph
    count: int  # of graphs
    degree_bound: float
    twin: Graph | None = None  # the same on the host, where that has analysed it for a device
    link: Tensor | None = None  # for each graph: NaN if its weights were not finite, or else zero

    def spoiled(self, B: Tensor, owners: Tensor | slice) -> Tensor:
        """With NaN in the rows whose graph has such weights, and in those weights' gradient."""
        return B if self.link is None else spoiled([B], self.link[owners])[0]

    @property
    def analysed(self) -> Graph:
        return self.twin or self

    @property
    def n(self) -> int:
        return self.edges.pattern.width

    @cached_property
    def _normalized(self) -> tuple[Tensor, Tensor]:
        known = self.weights.detach(), self.degrees.detach()
        values, roots = NormalizedLaplacian.apply(self.edges, self.given, *known)
        return values, roots

    @property
    def root_degrees(self) -> Tensor:
        """With one in place of an isolated node's zero."""
        return self._normalized[1]

    def angles(self, charge: float) -> Tensor:
        return 4 * math.pi * charge * (self.directed - self.weights)

    def require_degrees_within(self, dtype: torch.dtype) -> None:
        limit = torch.finfo(dtype).max / 4
        if self.degree_bound > limit and self.analysed.degrees.max() > limit:
            raise ValueError(f"A node's weights add up to more than {limit:.0e}. Scale them down.")

    def laplacian_values(self, normalized: bool, charge: float, dtype: torch.dtype) -> Tensor:
        """In double precision, for a result of this type."""
        if not normalized:
            self.require_degrees_within(dtype)
        values = self._real_values(normalized)
        return values * torch.exp(1j * self.angles(charge)) if charge else values

    def _real_values(self, normalized: bool) -> Tensor:
        if normalized:
            return self._normalized[0]
        places = torch.nonzero_static(self.edges.rows == self.edges.columns, size=self.n)[:, 0]
        return (-self.weights).index_copy_(0, places, self.degrees)


def as_index(name: str, value: Any) -> Tensor:
    if isinstance(value, np.ndarray) and value.dtype == np.uint64:
        value = value.astype(np.int64)
    index = as_tensor(name, value)
    if index.layout != torch.strided or (
        index.numel() and (index.is_floating_point() or index.dtype == torch.bool)
    ):
        raise TypeError(
            f"{name} must be a dense tensor of integers, not {index.layout} {index.dtype}."
        )
    with private.suspended():
        return _unbatched(name, index).long()


def _unbatched(name: str, tensor: Tensor) -> Tensor:
    """Without the wrappers of torch.func. A graph's components depend on its entries."""
    if (plain := private.unwrapped(tensor)).shape != tensor.shape:
        raise NotImplementedError(f"vmap cannot map over {name}. Pass the graphs as one batch.")
    return plain


def read_graph(
    edge_index: Any,
    edge_weight: Any,
    num_nodes: Any,
    symmetrize: Any,
    batch: Any = None,
    propagates: bool = False,
) -> Graph:
    """If it `propagates`, a graph with a weight that is not finite loses its edges."""
    index = as_index("edge_index", edge_index)
    if num_nodes is None and hasattr(edge_index, "sparse_size"):  # PyG's EdgeIndex
        num_nodes = max(filter(None, edge_index.sparse_size()), default=None)
    if index.ndim != 2 or len(index) != 2:
        raise ValueError(
            f"edge_index must have shape (2, edges), not {tuple(index.shape)}. "
            "Transpose a list of pairs."
        )
    weights, symmetrize = _shaped_weights(edge_weight, index), flag("symmetrize", symmetrize)
    batch = None if batch is None else as_index("batch", batch)
    try:
        return _on_its_device(index, weights, num_nodes, symmetrize, batch)
    except ValueError:
        if not propagates or weights is None or weights.isfinite().all():
            raise
    whole = _on_its_device(index, None, num_nodes, True, batch)
    owners = whole.batch[index[0]]
    link = sum_at(owners, 0 * weights.double(), whole.count)
    with private.suspended():
        kept = ~private.unwrapped(link).isnan()[private.unwrapped(owners)]
        index = index[:, kept]
    return replace(_on_its_device(index, weights[kept], whole.n, symmetrize, batch), link=link)


def _on_its_device(
    index: Tensor, weights: Tensor | None, num_nodes: Any, symmetrize: bool, batch: Tensor | None
) -> Graph:
    """The host checks the edges and finds the components, unless they are very many: on a device
    that takes dozens of waits."""
    if index.is_cpu or index.shape[1] > 1 << 19 or private.active():
        return _analysed(index, weights, num_nodes, symmetrize, batch)
    readings = [
        None if each is None else later(each) for each in (index, _readable(weights), batch)
    ]
    there: list[Any] = [None if read is None else torch.from_numpy(read()) for read in readings]
    given = None if weights is None else there[1].to(weights.dtype)
    twin = _analysed(there[0], given, num_nodes, symmetrize, there[2])
    edges, batch = twin.edges.on(index.device), upload(twin.batch, index.device)
    forward, backward = both_directions(edges, weights)
    mean = (forward + backward) / 2
    degrees = sum_at(edges.rows, mean, twin.n)
    return Graph(
        edges,
        weights,
        mean,
        forward,
        degrees,
        twin.dtype,
        batch,
        twin.count,
        twin.degree_bound,
        twin,
    )


def read_pairs(at: Any, graph: Graph) -> Tensor:
    """Pairs of the graph's nodes, on its device."""
    at = as_index("at", at)
    if at.ndim != 2 or len(at) != 2:
        raise ValueError(
            f"at must have shape (2, pairs), not {tuple(at.shape)}. Transpose a list of pairs."
        )
    with private.suspended():
        least, most = download(torch.stack(torch.aminmax(at))).tolist() if at.numel() else (0, -1)
        if least < 0 or most >= graph.n:
            raise ValueError(
                f"at has node {least if least < 0 else most}, which is out of range for {graph.n} "
                "nodes. Number the nodes from 0, and pass the right num_nodes."
            )
        return at.to(graph.weights.device)


def _readable(weights: Tensor | None) -> Tensor | None:
    """In a type that NumPy has."""
    return None if weights is None else promoted(weights.detach())


def _analysed(
    index: Tensor, given: Tensor | None, num_nodes: Any, symmetrize: bool, batch: Tensor | None
) -> Graph:
    least, most = map(int, torch.aminmax(index)) if index.numel() else (0, -1)
    n = most + 1 if num_nodes is None else integer("num_nodes", num_nodes, least=0)
    if least < 0 or most >= n:
        raise ValueError(
            f"edge_index has node {least if least < 0 else most}, which is out of range for {n} "
            "nodes. Number the nodes from 0, and pass the right num_nodes."
        )
    memory.require(64 * n, index.device, f"A graph of {n:,} nodes", "Number the nodes from 0 on.")
    if n > LARGEST_INDEX:
        raise ValueError(f"The graph has {n:,} nodes; the most is {LARGEST_INDEX:,}.")
    heaviest = 1.0 if given is None else _greatest_valid(given.detach())
    with private.suspended():
        edges = kernels_for(index.device).pair_edges(index.contiguous(), n)
        batch, count = _checked_batch(batch, edges)
    forward, backward = both_directions(edges, given)
    if not symmetrize and not torch.equal(forward, backward):
        seen = index if given is None else given.detach()
        _require_symmetry(edges, forward.detach(), backward.detach(), seen)
    weights, dtype = (forward + backward) / 2, torch.get_default_dtype()
    if given is not None and given.is_floating_point():
        dtype = torch.promote_types(given.dtype, torch.float32)
    degrees = sum_at(edges.rows, weights, n)
    graph = Graph(
        edges, given, weights, forward, degrees, dtype, batch, count, heaviest * index.shape[1]
    )
    graph.require_degrees_within(torch.float64)
    return graph


def _checked_batch(batch: Tensor | None, edges: Edges) -> tuple[Tensor, int]:
    """Each node's graph, and the number of graphs."""
    n = edges.pattern.width
    if batch is None:
        return edges.rows.new_zeros(n), 1
    batch = batch.to(edges.rows.device)
    if batch.shape != (n,):
        raise ValueError(f"batch must have shape ({n},), not {tuple(batch.shape)}.")
    least, most = map(int, torch.aminmax(batch)) if n else (0, -1)
    if least < 0:
        raise ValueError(f"batch must number the graphs from 0 on, but holds {least}.")
    memory.require(64 * most, batch.device, f"{most + 1:,} graphs", "Number them from 0 on.")
    here, there = (batch.index_select(0, ends) for ends in (edges.rows, edges.columns))
    if len(crossing := (here != there).nonzero()):
        i, j = int(edges.rows[crossing[0]]), int(edges.columns[crossing[0]])
        raise ValueError(
            f"An edge joins node {i} of graph {int(batch[i])} to node {j} of graph "
            f"{int(batch[j])}. Offset each graph's node numbers by the nodes before it."
        )
    return batch, most + 1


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


def _shaped_weights(edge_weight: Any, index: Tensor) -> Tensor | None:
    if edge_weight is None:
        return None
    weights = densified("edge_weight", as_tensor("edge_weight", edge_weight))
    _unbatched("edge_weight", weights)
    if weights.shape == (index.shape[1], 1):  # as a linear layer leaves them
        weights = weights[:, 0]
    if weights.shape != index[0].shape or weights.device != index.device:
        raise ValueError(
            f"edge_weight must have shape ({index.shape[1]},) and be on {index.device}, like the "
            f"edges, but has shape {tuple(weights.shape)} and is on {weights.device}."
        )
    return weights


def _greatest_valid(weights: Tensor) -> float:
    least, most = map(float, torch.aminmax(weights.double())) if len(weights) else (0, 0)
    if not (least >= 0 and most < math.inf):
        require_finite("edge_weight", weights)
        e = int((weights < 0).nonzero()[0])
        raise ValueError(
            f"edge_weight[{e}] = {weights[e].item():g} is negative. Pass learned weights through "
            "softplus or exp; for a signed Laplacian, build the matrix and call eigsh."
        )
    return most


class NormalizedLaplacian(Looped):
    """It is a function of the `given` weights. The others follow from those, and come detached."""

    @staticmethod
    def forward(
        edges: Edges, given: Tensor | None, weights: Tensor, degrees: Tensor
    ) -> tuple[Tensor, Tensor]:
        return kernels_for(weights.device).normalized_laplacian(edges, weights, degrees)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.edges = inputs[0]
        save(ctx, *output)

    @staticmethod
    def backward(ctx: Any, values_bar: Tensor, roots_bar: Tensor) -> tuple[Tensor | None, ...]:
        """The reference can be differentiated in turn."""
        tensors = *ctx.saved_tensors, values_bar.contiguous(), roots_bar.contiguous()
        kernels = REFERENCE if differentiated(tensors) else kernels_for(values_bar.device)
        return None, kernels.laplacian_gradient(ctx.edges, *tensors), None, None

    @staticmethod
    def jvp(ctx: Any, _: None, change: Tensor, *unused: Any) -> tuple[Tensor, Tensor]:
        (values, roots), (_, rows, columns, *_) = ctx.saved_tensors, ctx.edges
        d_weights = torch.add(*both_directions(ctx.edges, change)) / 2
        growth = sum_at(rows, d_weights, len(roots)) / (2 * roots**2)  # of the roots, relatively
        d_values = d_weights / (roots[rows] * roots[columns])
        d_values = d_values + values * (growth[rows] + growth[columns]) * (rows != columns)
        return -d_values, growth * roots
