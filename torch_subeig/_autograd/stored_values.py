"""The stored entries of a torch sparse tensor, with a sound path for their gradient.

Two of torch's own rules are in the way. The backward of `sparse_csr_tensor` makes the gradient
dense, so we take the values that went into it instead. That of `sparse_coo_tensor` drops second
derivatives in silence, so we put a differentiable result in its place.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._kernels.csr import entry_rows
from . import transforms

_MENDED = "torch_subeig.mended"


def stored_entries(name: str, A: Tensor) -> tuple[tuple[Tensor, Tensor], bool, Tensor]:
    """The indices, whether the first are compressed, and the values. CSC is read as CSR."""
    if A.layout not in (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc) or A.dense_dim():
        raise TypeError(
            f"{name} must be dense, CSR, CSC or COO with scalar entries, not {A.layout} with "
            f"{A.dense_dim()} dense dimensions. Convert it with .to_sparse_coo()."
        )
    if transforms.is_wrapped(A):
        if transforms.depth() > 1:
            raise NotImplementedError("Nested torch.func transforms do not support sparse tensors.")
        A = A.coalesce()
        return (A.indices()[0], A.indices()[1]), False, A.values()
    with transforms.suspended():
        plain = A.detach()
        if A.layout == torch.sparse_coo:
            first, second = plain._indices()
        elif A.layout == torch.sparse_csr:
            first, second = plain.crow_indices(), plain.col_indices()
        else:
            first, second = plain.ccol_indices(), plain.row_indices()
        values = _values(plain)
    if A.requires_grad and torch.is_grad_enabled():
        _mend_constructors(A.grad_fn)
        source = None if A.retains_grad else _constructor_values(A.grad_fn)
        values = _StoredValues.apply(A, first, second) if source is None else source.to(values)
    return (first, second), A.layout != torch.sparse_coo, values


def _values(A: Tensor) -> Tensor:
    return A._values() if A.layout == torch.sparse_coo else A.values()


def _constructor_values(node: Any) -> Tensor | None:
    """The values from which a compressed tensor was built, and at most once moved or cast."""
    if node is not None and node.name() == "ToCopyBackward0":
        node = node.next_functions[0][0]
    if node is not None and node.name() == "SparseCompressedTensorBackward0":
        return node._saved_values
    return None


def _mend_constructors(node: Any) -> None:
    """Hook the COO constructor that this node is, or that a few conversions lead back to."""
    for _ in range(8):
        if node is None or not node.next_functions:
            return
        if node.name() == "SparseCooTensorWithDimsAndTensorsBackward0":
            if _MENDED not in node.metadata:
                node.metadata[_MENDED] = True
                node.register_hook(_differentiable_gather(node._saved_result.detach()._indices()))
            return
        node = node.next_functions[0][0]


def _differentiable_gather(indices: Tensor) -> Any:
    def hook(_: Any, gradients: tuple[Tensor | None]) -> tuple[Tensor] | None:
        (G,) = gradients
        if G is None or not G.requires_grad or G.layout != torch.sparse_coo or G.sparse_dim() != 2:
            return None
        G = G.coalesce()
        return (_gather(G, indices[0], indices[1]),)

    return hook


def _gather(G: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Entries of a coalesced COO matrix, differentiably; zero where none is stored."""
    keys, wanted = G.indices()[0] * G.shape[1] + G.indices()[1], rows * G.shape[1] + columns
    places = torch.searchsorted(keys, wanted).clamp_(max=max(len(keys) - 1, 0))
    return G.values()[places] * (keys[places] == wanted)


class _StoredValues(torch.autograd.Function):
    """A's values in stored order. The gradient is sparse, on A's pattern and in A's layout."""

    @staticmethod
    def forward(A: Tensor, first: Tensor, second: Tensor) -> Tensor:
        return _values(A).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, Tensor], output: Tensor) -> None:
        A, first, second = inputs
        ctx.layout, ctx.shape, ctx.leaf = A.layout, A.shape, A.is_leaf
        # The sparse tensor's views do not share the version counters of the user's index tensors.
        ctx.save_for_backward(first.clone(), second.clone())

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, None, None]:
        first, second = ctx.saved_tensors
        if ctx.layout == torch.sparse_csr or (ctx.layout == torch.sparse_csc and not ctx.leaf):
            G = torch.sparse_compressed_tensor(
                first, second, g, ctx.shape, layout=ctx.layout, check_invariants=False
            )
            return G, None, None
        if ctx.layout == torch.sparse_csc:  # torch can give a CSC leaf only a COO gradient
            first, second = second.long(), entry_rows(first).long()
        # Each duplicate has the whole gradient of its place, so only one of them may carry it.
        keys, places = torch.unique(first * ctx.shape[1] + second, return_inverse=True)
        entries = torch.arange(len(places), device=g.device)
        one = torch.empty_like(keys).scatter_(0, places, entries)
        indices = torch.stack([first[one], second[one]])
        G = torch.sparse_coo_tensor(
            indices, g[one], ctx.shape, is_coalesced=True, check_invariants=False
        )
        _mend_constructors(G.grad_fn)
        return G, None, None
