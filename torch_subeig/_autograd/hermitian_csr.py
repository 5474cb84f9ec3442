"""A Hermitian CSR tensor whose backward makes no n x n array.

In torch, the backward of the CSR constructor makes one, and so does that of `A @ B`.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._kernels.csr import Pattern, csr_tensor
from .._support import torch_private as private
from .._support.gate import plain
from .products import SparseProduct
from .stored_values import gather
from .transforms import Function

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
