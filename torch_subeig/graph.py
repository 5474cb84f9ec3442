"""Graph Laplacians, their lowest pairs and functions of those, for one graph or a ragged batch.

Weights must not be negative. Without ``symmetrize`` or a ``charge``, every edge must be stored in
both directions, with one weight. Duplicate edges add up, self loops are ignored, an edge of weight
zero is no edge, and an isolated node has a zero row. Without a charge, the two directions of an
edge get the same gradient.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._autograd.stored_values import hermitian_csr
from ._autograd.transforms import differentiated, uncompiled
from ._graphs.edges import Graph, read_graph
from ._graphs.eigenpairs import Solver, read_start, trivial_modes
from ._graphs.magnetic import MagneticSolver
from ._graphs.spectrum import Spectrum, start_from, typed
from ._graphs.verdict import judge_values, random_walk_vectors
from ._inputs import settings
from ._kernels.csr import LARGEST_INDEX
from ._kernels.graphs import sum_at
from ._support import memory
from ._support.devices import device_of, on_device_of
from ._support.scalars import choice, integer, real
from ._support.tensors import as_dense, as_tensor, result_dtype
from ._support.transfers import upload

__all__ = ["laplacian", "laplacian_eigenpairs", "spectral_filter", "spectral_kernel", "spectrum"]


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
    nonfinite: str = "raise",
) -> Tensor:
    """L = I - D^-1/2 W D^-1/2, or D - W, as a CSR tensor that is differentiable in the weights.

    Unlike ``torch_geometric.utils.get_laplacian``, it returns a matrix, normalises by default,
    gives an isolated node a zero row, and refuses one-way edges and negative weights.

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
        nonfinite: With ``"propagate"``, a weight that is NaN or infinite is no error. The entries
            and the weights' gradient are then NaN, as a ``GradScaler`` expects.

    Examples:
        >>> laplacian(torch.tensor([[0, 1], [1, 0]])).to_dense()
        tensor([[ 1., -1.],
                [-1.,  1.]])
    """
    normalized = choice("normalization", normalization, ("sym", None)) is not None
    chosen = settings.parse(dtype=dtype, nonfinite=nonfinite)
    graph, charge = _read(edge_index, edge_weight, num_nodes, None, symmetrize, charge, chosen)
    dtype = chosen.dtype or graph.dtype
    values = graph.spoiled(graph.laplacian_values(normalized, charge, dtype), slice(None))
    return hermitian_csr(graph.edges.pattern, typed(values, chosen, dtype))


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
    nonfinite: str = "raise",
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
        nonfinite: With ``"propagate"``, a graph that has such a weight gives NaN, and the others
            are solved.

    Returns:
        ``values`` (graphs, k), ascending; ``vectors`` (nodes, k); and ``mask`` (graphs, k). Where a
        graph has fewer than k pairs, the rest are zero and masked false.

    Examples:
        >>> path = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
        >>> values, vectors, mask = laplacian_eigenpairs(path, 3)
        >>> values, mask
        (tensor([[1., 2., 0.]]), tensor([[ True,  True, False]]))
    """
    k, drop_trivial = integer("k", k, 1, LARGEST_INDEX), trivial_modes(drop_trivial)
    chosen = settings.parse(dtype=dtype, tol=tol, nonfinite=nonfinite)
    graph, charge = _read(edge_index, edge_weight, num_nodes, batch, symmetrize, charge, chosen)
    purpose = f"{k:,} pairs of {graph.count:,} graphs with {graph.n:,} nodes"
    memory.require(16 * k * (graph.n + graph.count), graph.weights.device, purpose, "Lower k.")
    solver = _solver(graph, k, normalization, chosen, start, charge)
    lowest, start = solver.lowest(drop_trivial), solver.start
    values, vectors = solver.values_of(lowest), solver.vectors_of(lowest)
    if start is not None and start.shape == vectors.shape:
        phases = sum_at(graph.batch, start * vectors.detach().conj(), graph.count).sgn()
        vectors = vectors * (phases + (phases == 0))[graph.batch]
    if solver.uneven:
        judge_values(graph, charge, values, vectors)
    if normalization == "rw":
        vectors = random_walk_vectors(graph, charge, values, vectors)
    mask = upload(np.arange(k) < lowest.counts[:, None], values.device)
    values, vectors = graph.spoiled(values, slice(None)), graph.spoiled(vectors, graph.batch)
    return values.to(solver.dtype).contiguous(), typed(vectors, chosen, solver.dtype), mask


@uncompiled
@on_device_of("edge_index", "edge_weight")
def spectrum(
    edge_index: Any,
    k: int | None = None,
    *,
    edge_weight: Any = None,
    batch: Any = None,
    num_nodes: int | None = None,
    normalization: str | None = "sym",
    drop_trivial: bool | str = False,
    dtype: torch.dtype | None = None,
    start: Any = None,
    tol: float | None = None,
    symmetrize: bool = False,
    charge: float = 0.0,
    nonfinite: str = "raise",
) -> Spectrum:
    """The k lowest pairs of each graph's Laplacian, for any number of functions and layers.

    The result has ``filter(f, signal)`` and ``kernel(f, at)``, which are ``spectral_filter`` and
    ``spectral_kernel`` with the same exact derivatives. ``SpectralConv`` takes it as ``pairs``.
    However often it is used, there is one solve forward and one backward.

    Args:
        edge_index: As in ``laplacian_eigenpairs``.
        k: Pairs per graph, zero modes included. If it ends inside a repeated value, all the copies
            count, in other components too. Default: all, which takes the square of each
            component's size in memory.
        edge_weight: As in ``laplacian``.
        batch: As in ``laplacian_eigenpairs``.
        num_nodes: As in ``laplacian_eigenpairs``.
        normalization: As in ``laplacian_eigenpairs``. For ``"rw"`` a signal is first multiplied
            by the degrees, so that with all pairs the result is f(I - D^-1 W) signal.
        drop_trivial: As in ``laplacian_eigenpairs``, but by default the zero modes count.
        dtype: Of the values that f gets, and of the results. The default is as in ``laplacian``;
            if that is float32, a float64 signal takes a second solve.
        start: An earlier spectrum of the same nodes, or vectors as in ``laplacian_eigenpairs``.
            Large components start from it.
        tol: As in ``laplacian_eigenpairs``.
        symmetrize: As in ``laplacian``.
        charge: As in ``laplacian``.
        nonfinite: As in ``laplacian_eigenpairs``.

    Examples:
        >>> pairs = spectrum(torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]]))
        >>> pairs.filter(lambda t: (-t).exp(), torch.tensor([1.0, 0, 0]))
        tensor([0.4678, 0.3057, 0.0999])
        >>> pairs.kernel(lambda t: (-t).exp(), torch.tensor([[0, 0], [0, 2]]))
        tensor([0.4678, 0.0999])
    """
    drop_trivial = trivial_modes(drop_trivial)
    chosen = settings.parse(dtype=dtype, tol=tol, nonfinite=nonfinite)
    graph, charge = _read(edge_index, edge_weight, num_nodes, batch, symmetrize, charge, chosen)
    solver = _solver(graph, k, normalization, chosen, start, charge, True, drop_trivial is False)
    return Spectrum(solver, chosen, normalization, drop_trivial, device_of(edge_index, edge_weight))


@uncompiled
@on_device_of("edge_index", "edge_weight")
def spectral_filter(
    edge_index: Any,
    f: Callable[[Tensor], Tensor],
    signal: Any,
    k: int | None = None,
    *,
    edge_weight: Any = None,
    batch: Any = None,
    num_nodes: int | None = None,
    normalization: str | None = "sym",
    drop_trivial: bool | str = False,
    dtype: torch.dtype | None = None,
    start: Any = None,
    tol: float | None = None,
    symmetrize: bool = False,
    charge: float = 0.0,
    nonfinite: str = "raise",
) -> Tensor:
    """X f(values) X^T signal, for the k lowest pairs of each graph's Laplacian.

    With all pairs that is f(L) signal. Written by hand from ``laplacian_eigenpairs``, it has a
    wrong gradient at repeated values, which symmetric graphs have. Here the first two derivatives
    are exact, in the edge weights, the signal and what f closes over.

    Args:
        edge_index: As in ``laplacian_eigenpairs``.
        f: Maps a tensor of values, one by one, to a real one of that shape, or with a further last
            dimension for c channels. It may be a network, and must take values of any shape.
        signal: (nodes, m), or (nodes,).
        k: As in ``spectrum``, like the keywords that are not listed here.
        num_nodes: Default: the length of the signal.
        dtype: Default: the wider of the weights' and the signal's, at least float32.

    Returns:
        A tensor of the signal's shape, with a further last dimension c if f has channels.

    Examples:
        >>> from torch_subeig import graph
        >>> path = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
        >>> graph.spectral_filter(path, lambda t: (-t).exp(), torch.tensor([1.0, 0, 0]))
        tensor([0.4678, 0.3057, 0.0999])
    """
    signal = as_dense("signal", signal, device_of(edge_index))
    if num_nodes is None and batch is None and signal.ndim:
        num_nodes = len(signal)
    if dtype is None and signal.real.is_floating_point():
        weights = signal if edge_weight is None else as_tensor("edge_weight", edge_weight)
        given = weights.dtype if weights.real.is_floating_point() else torch.get_default_dtype()
        dtype = result_dtype(signal.dtype, given)
    return spectrum(
        edge_index,
        k,
        edge_weight=edge_weight,
        batch=batch,
        num_nodes=num_nodes,
        normalization=normalization,
        drop_trivial=drop_trivial,
        dtype=dtype,
        start=start,
        tol=tol,
        symmetrize=symmetrize,
        charge=charge,
        nonfinite=nonfinite,
    ).filter(f, signal)


@uncompiled
@on_device_of("edge_index", "edge_weight")
def spectral_kernel(
    edge_index: Any,
    f: Callable[[Tensor], Tensor],
    at: Any,
    k: int | None = None,
    *,
    edge_weight: Any = None,
    batch: Any = None,
    num_nodes: int | None = None,
    normalization: str | None = "sym",
    drop_trivial: bool | str = False,
    dtype: torch.dtype | None = None,
    start: Any = None,
    tol: float | None = None,
    symmetrize: bool = False,
    charge: float = 0.0,
    nonfinite: str = "raise",
) -> Tensor:
    """Entries of the matrix that ``spectral_filter`` applies, X f(values) X^T, without forming it.

    It has the same derivatives, and the same keywords. Without ``batch`` or ``num_nodes``, the
    nodes end at the greatest number in ``edge_index``.

    Args:
        edge_index: As in ``spectral_filter``.
        f: As in ``spectral_filter``.
        at: Integers, (2, P): the rows and the columns. ``edge_index`` gives the edges, and
            ``torch.arange(n).expand(2, n)`` the diagonal. Between two components the entry is zero.
        k: As in ``spectral_filter``.

    Returns:
        A tensor of shape (P,), or (P, c) if f has channels.

    Examples:
        >>> path = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
        >>> spectral_kernel(path, lambda t: (-t).exp(), torch.tensor([[0, 0], [0, 2]]))
        tensor([0.4678, 0.0999])
    """
    return spectrum(
        edge_index,
        k,
        edge_weight=edge_weight,
        batch=batch,
        num_nodes=num_nodes,
        normalization=normalization,
        drop_trivial=drop_trivial,
        dtype=dtype,
        start=start,
        tol=tol,
        symmetrize=symmetrize,
        charge=charge,
        nonfinite=nonfinite,
    ).kernel(f, at)


def _read(
    edge_index: Any,
    edge_weight: Any,
    num_nodes: int | None,
    batch: Any,
    symmetrize: bool,
    charge: float,
    chosen: settings.Settings,
) -> tuple[Graph, float]:
    charge = real("charge", charge)
    symmetrize = symmetrize or charge != 0
    if num_nodes is None and getattr(batch, "ndim", 0) == 1:
        num_nodes = len(batch)
    graph = read_graph(edge_index, edge_weight, num_nodes, symmetrize, batch, chosen.propagates)
    return graph, charge


def _solver(
    graph: Graph,
    k: int | None,
    normalization: str | None,
    chosen: settings.Settings,
    start: Any,
    charge: float,
    for_function: bool = False,
    zero_modes: bool = False,
) -> Solver:
    """`for_function` says that the caller takes a function of the pairs. If all `zero_modes` count,
    that is smooth in a weight of zero between two components."""
    k = max(graph.n, 1) if k is None else integer("k", k, 1, LARGEST_INDEX)
    choice("normalization", normalization, ("sym", "rw", None))
    earlier = isinstance(start, Spectrum)
    start = read_start(start_from(start) if earlier else start, graph, charge != 0)
    if start is not None and normalization == "rw" and not earlier:
        start = start * graph.root_degrees.detach()[:, None]
    kind, dtype = MagneticSolver if charge else Solver, chosen.dtype or graph.dtype
    gated, normalized = zero_modes and differentiated([graph.weights]), normalization is not None
    tol = 0.0 if chosen.every_digit else chosen.tol
    return kind(graph, k, normalized, dtype, for_function, start, tol, charge, gated)
