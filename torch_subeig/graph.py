"""Graph Laplacians and their lowest eigenpairs, for one huge graph or a ragged batch.

Weights must not be negative. Without ``symmetrize`` or a ``charge``, every edge must be stored in
both directions, with one weight. Duplicate edges add up, self loops are ignored, an edge of weight
zero is no edge, and an isolated node has a zero row. Without a charge, the two directions of an
edge get the same gradient.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ._autograd.hermitian_csr import hermitian_csr
from ._autograd.transforms import uncompiled
from ._graphs.edges import Graph, read_graph, sum_at
from ._graphs.eigenpairs import Solver, read_start, trivial_modes
from ._graphs.magnetic import MagneticSolver
from ._graphs.verdict import judge_values, random_walk_vectors
from ._inputs import settings
from ._inputs.tensors import rounded
from ._support.devices import on_device_of
from ._support.scalars import choice, integer, real

__all__ = ["laplacian", "laplacian_eigenpairs"]


@uncompiled
@on_device_of("edge_index", "edge_weight")
def laplacian(
    edge_index: Any,
    edge_weight: Any = None,
    num_nodes: int | None = None,
    normalization: str | None = "sym",
    dtype: torch.dtype | None = None,
    *,
    symmetrize: bool = False,
    charge: float = 0.0,
) -> Tensor:
    """L = I - D^-1/2 W D^-1/2, or D - W, as a CSR tensor that is differentiable in the weights.

    It is ``torch_geometric.utils.get_laplacian``, but for the zero row of an isolated node.

    Args:
        edge_index: Integers, (2, edges).
        edge_weight: (edges,). Default: ones.
        num_nodes: Default: the greatest node number plus one.
        normalization: ``"sym"`` or None.
        dtype: Default: that of the weights, at least float32; without them, torch's default.
        symmetrize: Take (W + W^T) / 2, for weights that differ between an edge's directions.
        charge: If not zero, the result is the complex magnetic Laplacian of a directed graph. W is
            then (W + W^T) / 2 times exp(2 pi i charge (W - W^T)), entry by entry, and D is that of
            the first factor.

    Examples:
        >>> laplacian(torch.tensor([[0, 1], [1, 0]])).to_dense()
        tensor([[ 1., -1.],
                [-1.,  1.]])
    """
    normalized = choice("normalization", normalization, ("sym", None)) is not None
    chosen, charge = settings.parse(dtype=dtype), real("charge", charge)
    graph = read_graph(edge_index, edge_weight, num_nodes, symmetrize or charge != 0)
    values = _typed(graph.laplacian_values(normalized, charge), chosen, graph)
    return hermitian_csr(graph.edges.pattern, values)


@uncompiled
@on_device_of("edge_index", "edge_weight")
def laplacian_eigenpairs(
    edge_index: Any,
    k: int,
    edge_weight: Any = None,
    num_nodes: int | None = None,
    batch: Any = None,
    normalization: str | None = "sym",
    drop_trivial: bool | str = True,
    dtype: torch.dtype | None = None,
    *,
    start: Any = None,
    tol: float | None = None,
    symmetrize: bool = False,
    charge: float = 0.0,
) -> tuple[Tensor, Tensor, Tensor]:
    """The k lowest eigenpairs of each graph's Laplacian, differentiable in the edge weights.

    Each vector lies on one connected component, and its sign repeats from run to run. The warnings
    are those of ``refine``: for a value that rounding has blurred, and for a loss that has no
    gradient at a repeated value. That gradient stays finite.

    Args:
        edge_index: As in ``laplacian``; in a batch, with node numbers that run through all graphs.
        k: Pairs per graph.
        edge_weight: As in ``laplacian``.
        num_nodes: Default: the length of ``batch``, or the greatest node number plus one.
        batch: Each node's graph number. Default: one graph.
        normalization: ``"sym"``, None, or ``"rw"`` for I - D^-1 W, whose vectors have
            x^T D x = 1.
        drop_trivial: Leave out the zero mode of every component. ``"first"`` is PyG's convention:
            it leaves out one for each graph, and if there is a normalization, an isolated node has
            the value one.
        dtype: As in ``laplacian``. The work is done in float64.
        start: The vectors of an earlier call, when the weights have changed a little. Large
            components start from them, and signs follow them.
        tol: As in ``refine``, for large components.
        symmetrize: As in ``laplacian``.
        charge: As in ``laplacian``. The vectors are then complex, and a component has a zero mode
            only if the phases around each of its cycles cancel.

    Returns:
        ``values`` (graphs, k), ascending; ``vectors`` (nodes, k); and ``mask`` (graphs, k). Where a
        graph has fewer than k pairs, the rest are zero and masked false.

    Examples:
        >>> path = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
        >>> values, vectors, mask = laplacian_eigenpairs(path, 3)
        >>> values, mask
        (tensor([[1., 2., 0.]]), tensor([[ True,  True, False]]))
    """
    k, charge = integer("k", k, least=1), real("charge", charge)
    drop_trivial = trivial_modes(drop_trivial)
    choice("normalization", normalization, ("sym", "rw", None))
    chosen = settings.parse(dtype=dtype, tol=tol)
    if num_nodes is None and getattr(batch, "ndim", 0) == 1:
        num_nodes = len(batch)
    graph = read_graph(edge_index, edge_weight, num_nodes, symmetrize or charge != 0, batch)
    batch, count, start = graph.batch, graph.count, read_start(start, graph, charge != 0)
    dtype = chosen.dtype or graph.dtype
    roots = graph.root_degrees[:, None] if normalization == "rw" else 1.0
    if start is not None:
        start = (start * roots).detach()
    kind = MagneticSolver if charge else Solver
    solver = kind(graph, k, normalization is not None, dtype, False, start, chosen.tol, charge)
    T, vectors, mask = solver.lowest(drop_trivial)
    if start is not None and start.shape == vectors.shape:
        phases = sum_at(batch, start * vectors.detach().conj(), count).sgn()
        vectors = vectors * (phases + (phases == 0))[batch]
    values = T.diagonal(dim1=1, dim2=2)
    values = values - values.detach().clamp(max=0)  # only rounding makes one negative
    if solver.uneven:
        judge_values(graph, charge, values, vectors)
    if normalization == "rw":
        vectors = random_walk_vectors(graph, charge, values, vectors)
    return values.to(dtype).contiguous(), _typed(vectors, chosen, graph), mask


def _typed(result: Tensor, chosen: settings.Settings, graph: Graph) -> Tensor:
    """A complex `dtype` is kept to, even without a charge."""
    result = result.to(torch.complex128) if chosen.copies > 1 else result
    return rounded(result, chosen.dtype or graph.dtype)
