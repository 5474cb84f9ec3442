"""Layers for graph networks."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ._autograd.products import SegmentGram, SegmentRotate
from ._autograd.transforms import differentiated, uncompiled
from ._graphs.edges import as_index, read_graph
from ._graphs.eigenpairs import Solver
from ._graphs.spectrum import BEYOND_SPECTRUM, Spectrum, convolved, window_basis
from ._inputs import settings
from ._kernels.csr import row_offsets
from ._support.devices import workable
from ._support.errors import warn
from ._support.scalars import choice, flag, integer
from ._support.tensors import densified, plain, promoted

__all__ = ["SpectralConv"]


class SpectralConv(torch.nn.Module):
    """y = V g(values) V^T x W + x W_root + bias, on each graph's k lowest non-trivial pairs.

    Each output channel has a learnable g: a polynomial in t = value / cutoff, times (1 - t^2)^2.
    The cutoff is the graph's next eigenvalue, so a cluster that k would cut has weight zero. The
    output therefore depends on neither signs, nor the basis inside a cluster, nor the numbering
    of the nodes. Gradients reach the edge weights as in ``graph.spectral_filter``.

    Call it as ``conv(x, edge_index, edge_weight=None, batch=None)``, with x of shape
    (nodes, in_channels). Layers share a solve by ``conv(x, pairs=pairs)``, where
    ``pairs = graph.spectrum(edge_index, k + 1, drop_trivial=True, ...)`` has at least so many. For
    graphs that never change, ``conv(x, batch=batch, pairs=pairs)`` also takes the tensors of
    ``laplacian_eigenpairs(edge_index, k + 1, ...)``, which can be stored.

    Args:
        in_channels: Features per node, in.
        out_channels: Features per node, out.
        k: Pairs per graph.
        degree: Of the polynomial.
        bias: Whether to add one.
        symmetrize: As in ``graph.laplacian``.
        nonfinite: As in ``graph.laplacian_eigenpairs``.

    Examples:
        >>> path = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
        >>> SpectralConv(4, 8, k=2)(torch.ones(3, 4), path).shape
        torch.Size([3, 8])
    """

    symmetrize, nonfinite = False, "raise"  # for a pickled layer that has no such fields

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        k: int,
        *,
        degree: int = 3,
        bias: bool = True,
        symmetrize: bool = False,
        nonfinite: str = "raise",
    ) -> None:
        super().__init__()
        self.in_channels = integer("in_channels", in_channels, least=1)
        self.out_channels = integer("out_channels", out_channels, least=1)
        self.k = integer("k", k, least=1)
        self.symmetrize = flag("symmetrize", symmetrize)
        self.nonfinite = choice("nonfinite", nonfinite, ("raise", "propagate"))
        self.spectral = torch.nn.Linear(in_channels, out_channels, bias=False)
        self.root = torch.nn.Linear(in_channels, out_channels, bias=bias)
        terms = integer("degree", degree, least=0) + 1
        self.coefficients = torch.nn.Parameter(torch.eye(terms, 1).repeat(1, out_channels))

    def reset_parameters(self) -> None:
        self.spectral.reset_parameters()
        self.root.reset_parameters()
        with torch.no_grad():
            self.coefficients.zero_()[0] = 1

    def extra_repr(self) -> str:
        return f"k={self.k}"

    def forward(
        self,
        x: Tensor,
        edge_index: Any = None,
        edge_weight: Any = None,
        batch: Any = None,
        *,
        pairs: Spectrum | tuple[Tensor, Tensor, Tensor] | None = None,
    ) -> Tensor:
        x = _dense("x", x)
        if x.ndim != 2 or x.shape[1] != self.in_channels:
            raise ValueError(
                f"x must have shape (nodes, {self.in_channels}), not {tuple(x.shape)}."
            )
        if (pairs is None) == (edge_index is None):
            raise ValueError("Pass either edge_index or pairs.")
        out, x = self.root(x), promoted(x)
        if pairs is None or isinstance(pairs, Spectrum):
            return out + self._on_spectrum(x, pairs, edge_index, edge_weight, batch).to(out)
        values, V, mask, batch = self._given(x, pairs, batch)
        cutoff = torch.where(mask[:, -1], values[:, -1], BEYOND_SPECTRUM)[:, None]
        t = values / cutoff.clamp(min=torch.finfo(values.dtype).tiny)
        weights = window_basis(t, len(self.coefficients)) @ self.coefficients.to(t.dtype)
        weights, V = weights * (cutoff > 0)[..., None], V.to(x.dtype)
        if len(values) == 1:
            H = self.spectral((V.T @ x).to(self.coefficients.dtype)) * weights[0]
            return out + V.to(out.dtype) @ H.to(out.dtype)
        return out + self._on_each_graph(weights, V, x, batch).to(out.dtype)

    def _mixed(self, H: Tensor) -> Tensor:
        """The weights act on the coefficients of x, which are far fewer than its rows."""
        return workable(self.spectral(H.to(self.coefficients)))

    @uncompiled
    def _on_spectrum(
        self, x: Tensor, spectrum: Spectrum | None, edge_index: Any, edge_weight: Any, batch: Any
    ) -> Tensor:
        if spectrum is None:
            asked = settings.parse(nonfinite=self.nonfinite)
            edges = edge_index, edge_weight, len(x), self.symmetrize, batch
            graph = read_graph(*edges, asked.propagates)
            solver = Solver(graph, min(self.k, graph.n) + 1, True, x.dtype, for_function=True)
            # Copies of the cutoff have weight zero, and matter only to the weights' gradient.
            whole = differentiated([graph.weights])
            spectrum = Spectrum(solver, asked, "sym", True, x.device, whole)
        return convolved(spectrum, self.k, workable(x), self._mixed, self.coefficients)

    @uncompiled
    def _on_each_graph(self, weights: Tensor, V: Tensor, x: Tensor, batch: Tensor) -> Tensor:
        V, x, batch, order = workable(V), workable(x), workable(batch), None
        if not batch.is_cpu or (batch.diff() < 0).any():  # a GPU sorts sooner than it answers
            order = batch.argsort(stable=True)
            V, x = V[order], x[order]
        offsets = row_offsets(batch, len(weights))
        H = self._mixed(SegmentGram.apply(offsets, V, x)) * workable(weights)
        out = SegmentRotate.apply(offsets, V, H.to(V.dtype))
        return (out if order is None else out[order.argsort()]).to(weights.device)

    def _given(
        self, x: Tensor, pairs: tuple[Tensor, Tensor, Tensor], batch: Any
    ) -> tuple[Tensor, ...]:
        values, V, mask = (_dense("pairs", part)[:, : self.k + 1] for part in pairs)
        batch = x.new_zeros(len(x), dtype=torch.long) if batch is None else as_index("batch", batch)
        if (
            values.shape != mask.shape
            or V.shape != (len(x), values.shape[1])
            or batch.shape != (len(x),)
        ):
            raise ValueError(
                f"pairs of shapes {[tuple(part.shape) for part in pairs]} and batch of shape "
                f"{tuple(batch.shape)} do not fit {len(x)} nodes."
            )
        if len(x) and (batch.min() < 0) | (batch.max() != len(values) - 1):
            raise ValueError(
                f"pairs hold {len(values)} graphs; pass the batch that they came from."
            )
        if values.shape[1] <= self.k and not torch.compiler.is_compiling() and mask[:, -1].any():
            warn(
                f"pairs has {values.shape[1]} columns, but k = {self.k} needs {self.k + 1}, since "
                "the last one is only the cutoff. The layer uses fewer pairs than it was made for.",
                UserWarning,
            )
        return values, V, mask, batch


def _dense(name: str, value: Tensor) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(value).__name__}.")
    if torch.compiler.is_compiling():
        return value.to_dense()
    return densified(name, plain(name, value))
