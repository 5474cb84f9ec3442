"""The stored entries of a torch sparse tensor, with a sound path for their gradient.

Two of torch's own rules are in the way. The backward of `sparse_csr_tensor` makes the gradient
dense, so we take the values that went into it instead. That of `sparse_coo_tensor` drops second
derivatives in silence, so we put a differentiable result in its place.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._kernels.csr import Pattern, csr_tensor
from .._support import torch_private as private
from .._support.tensors import plain, require_valid_indices
from .products import SparseProduct
from .transforms import Function

_MENDED = "torch_subeig.mended"


def stored_entries(name: str, A: Tensor) -> tuple[tuple[Tensor, Tensor], bool, Tensor]:
    """The indices, whether the first are compressed, and the values. CSC is read as CSR.

    The members of a batch lie along the diagonal of one matrix.
    """
    if (
        private.layout_of(A) not in (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc)
        or A.dense_dim()
    ):
        raise TypeError(
            f"{name} must be dense, CSR, CSC or COO with scalar entries, not {A.layout} with "
            f"{A.dense_dim()} dense dimensions. Convert it with "
            + (".to_dense()." if A.dense_dim() else ".to_sparse_coo().")
        )
    if A.ndim > 2 or private.is_wrapped(A):  # else the analysis of the layout checks them
        require_valid_indices(name, A)
    if private.is_wrapped(A):
        if private.depth() > 1:
            raise NotImplementedError("Nested torch.func transforms do not support sparse tensors.")
        if A.layout != private.layout_of(A):
            raise NotImplementedError(
                f"torch {torch.__version__} cannot pass a sparse tensor through torch.func. Use "
                "torch.autograd, or a later torch."
            )
        A = A.coalesce()
        return _along_diagonal(A, tuple(A.indices())), False, A.values()
    with private.suspended():
        plain = A.detach()
        if A.layout == torch.sparse_coo:
            stored = tuple(private.coo_entries(plain)[0])
        elif A.layout == torch.sparse_csr:
            stored = plain.crow_indices(), plain.col_indices()
        else:
            stored = plain.ccol_indices(), plain.row_indices()
        indices, values = _along_diagonal(A, stored), _values(plain)
        if values.is_complex():  # torch cannot take the parts of a view into a compressed tensor
            values = values.clone()
    if A.requires_grad and torch.is_grad_enabled():
        _mend_constructors(A.grad_fn)
        source = None if A.retains_grad else _constructor_values(A.grad_fn)
        values = _StoredValues.apply(A, *stored) if source is None else source.to(values)
    return indices, A.layout != torch.sparse_coo, values.flatten() if A.ndim > 2 else values


def _along_diagonal(A: Tensor, stored: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
    if A.ndim == 2:
        return stored[0], stored[1]
    if A.layout == torch.sparse_coo:
        rows = _keys(stored[:-1], A.shape[:-1])
        return rows, rows - stored[-2] + stored[-1]
    offsets, columns = stored
    n, count, entries = A.shape[-1], A.shape[:-2].numel(), columns.shape[-1]
    members = torch.arange(count, device=A.device)[:, None]
    offsets = (offsets.reshape(count, -1)[:, 1:] + members * entries).flatten()
    return pad(offsets, (1, 0)), (columns.reshape(count, entries) + members * n).flatten()


def _keys(indices: Sequence[Tensor] | Tensor, shape: Sequence[int]) -> Tensor:
    """The places of entries in the flattened tensor."""
    keys = indices[0].long()
    for index, size in zip(indices[1:], shape[1:], strict=True):
        keys = keys * size + index
    return keys


def _values(A: Tensor) -> Tensor:
    return private.coo_entries(A)[1] if A.layout == torch.sparse_coo else A.values()


def _constructor_values(node: Any) -> Tensor | None:
    """The values from which a compressed tensor was built, and at most once moved or cast."""
    node = node.next_functions[0][0] if private.is_cast(node) else node
    source = private.compressed_source(node)
    return getattr(node, "stored_values", None) if source is None else source


def _mend_constructors(node: Any) -> None:
    """Hook the COO constructor that this node is, or that a few conversions lead back to."""
    for _ in range(8):
        if node is None or not node.next_functions:
            return
        if (built := private.coo_result(node)) is not None:
            if _MENDED not in node.metadata:
                node.metadata[_MENDED] = True
                node.register_hook(_differentiable_gather(private.coo_entries(built)[0]))
            return
        node = node.next_functions[0][0]


def _differentiable_gather(indices: Tensor) -> Any:
    def hook(_: Any, gradients: tuple[Tensor | None]) -> tuple[Tensor] | None:
        (G,) = gradients
        if G is None or not G.requires_grad or G.layout != torch.sparse_coo or G.dense_dim():
            return None
        G = G.coalesce()
        return (gather(G, indices),)

    return hook


def gather(G: Tensor, indices: Tensor) -> Tensor:
    """Entries of a coalesced COO tensor, differentiably; zero where none is stored."""
    keys, wanted = _keys(G.indices(), G.shape), _keys(indices, G.shape)
    if not len(keys):
        return G.values().new_zeros(len(wanted))
    places = torch.searchsorted(keys, wanted).clamp_(max=len(keys) - 1)
    return G.values()[places] * (keys[places] == wanted)


class _StoredValues(Function):
    """A's values in stored order. The gradient is sparse, on A's pattern and in A's layout."""

    @staticmethod
    def forward(A: Tensor, *stored: Tensor) -> Tensor:
        return _values(A).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        A, *stored = inputs
        ctx.layout, ctx.shape, ctx.leaf = A.layout, A.shape, A.is_leaf
        # The sparse tensor's views do not share the version counters of the user's index tensors.
        ctx.save_for_backward(*(index.clone() for index in stored))

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        stored = ctx.saved_tensors
        others = [None] * len(stored)
        if ctx.layout == torch.sparse_csr or (ctx.layout == torch.sparse_csc and not ctx.leaf):
            if g.is_cuda:  # where torch's `+=`, which accumulates gradients, wrecks int32 indices
                stored = [index.long() for index in stored]
            G = torch.sparse_compressed_tensor(
                stored[0],
                stored[1],
                g,
                ctx.shape,
                layout=ctx.layout,
                device=g.device,
                check_invariants=False,
            )
            return G, *others
        if ctx.layout == torch.sparse_csc:  # torch can give a CSC leaf only a COO gradient
            lines = torch.repeat_interleave(stored[0].diff().flatten().long())
            *members, columns = torch.unravel_index(lines, (*ctx.shape[:-2], ctx.shape[-1]))
            stored, g = (*members, stored[1].flatten().long(), columns), g.flatten()
        # Each duplicate has the whole gradient of its place, so only one of them may carry it.
        keys, places = torch.unique(_keys(stored, ctx.shape), return_inverse=True)
        entries = torch.arange(len(places), device=g.device)
        one = torch.empty_like(keys).scatter_(0, places, entries)
        G = torch.sparse_coo_tensor(
            torch.stack(stored)[:, one],
            g[one],
            ctx.shape,
            device=g.device,
            is_coalesced=True,
            check_invariants=False,
        )
        _mend_constructors(G.grad_fn)
        return G, *others


# A Hermitian CSR tensor whose backward makes no n x n array.
#
# In torch, the backward of the CSR constructor makes one, and so does that of `A @ B`.

_NAMES = "matmul", "mm", "mv"
_PRODUCTS = {getattr(owner, name) for owner in (torch, Tensor) for name in _NAMES}
_PRODUCTS |= {Tensor.__matmul__, torch.spmm, torch.sparse.mm}


def hermitian_csr(pattern: Pattern, values: Tensor) -> Tensor:
    """The values must be those of a Hermitian matrix, whatever they are computed from.

    torch.func cannot carry a CSR tensor, so there the result is a COO one.
    """
    if private.active():
        indices, shape = torch.stack([pattern.rows(), pattern.columns]), (pattern.width,) * 2
        return torch.sparse_coo_tensor(
            indices, values, shape, device=values.device, check_invariants=False, is_coalesced=True
        )
    A = _FromValues.apply(pattern, values)
    if A.requires_grad:
        A.__class__ = HermitianCsr  # `as_subclass` takes no sparse tensor
    return A


class HermitianCsr(Tensor):
    """It differs from an ordinary tensor only in the backward of its products with dense ones."""

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        with private.without_subclasses():
            if function in _PRODUCTS and len(args) == 2 and not kwargs:
                left, right = args
                if _fits(left, right, 0):
                    return _product(left, right)
                if _fits(right, left, -1):
                    product = _product(right, left.t().conj())
                    return product.t().conj().resolve_conj()
            return function(*args, **(kwargs or {}))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().requires_grad_().__reduce_ex__(protocol)


def _fits(A: Any, B: Any, inner: int) -> bool:
    """Whether A still holds the values that it was made of, and B is a block to multiply."""
    return (
        isinstance(A, HermitianCsr)
        and hasattr(A.grad_fn, "stored_values")
        and not A.retains_grad
        and isinstance(B, Tensor)
        and (B.layout, B.device) == (torch.strided, A.device)
        and (B.dtype == A.dtype or torch.is_autocast_enabled(A.device.type))
        and B.ndim in (1, 2)
        and B.shape[inner] == A.shape[0]
        and B.numel() > 0
    )


def _product(A: Tensor, B: Tensor) -> Tensor:
    node: Any = A.grad_fn
    pattern, values = node.pattern, node.stored_values
    block = plain("The dense factor", B).reshape(len(B), -1).to(values.dtype).resolve_neg()
    if values.dtype in (torch.float32, torch.float64) and values.device.type != "mps":
        return SparseProduct.apply(pattern, values, block).view(B.shape)
    terms = values[:, None] * block.index_select(0, pattern.columns)
    return block.new_zeros(block.shape).index_add(0, pattern.rows(), terms).view(B.shape)


class _FromValues(Function):
    """The constructor. The solvers find `stored_values` on its node, and so bypass it."""

    @staticmethod
    def forward(pattern: Pattern, values: Tensor) -> Tensor:
        shape = pattern.height, pattern.width
        return csr_tensor(pattern.offsets, pattern.columns.long(), values, shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.pattern, ctx.stored_values = inputs

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[None, Tensor]:
        indices = torch.stack([ctx.pattern.rows().long(), ctx.pattern.columns.long()])
        if G.layout == torch.strided:
            return None, G[tuple(indices)]
        return None, gather(G.to_sparse_coo().coalesce(), indices)
