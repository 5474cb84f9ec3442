"""What a tensor from the user must pass before a kernel, or `to_dense`, reads its memory."""

from __future__ import annotations

import sys

import torch
from torch import Tensor

from . import torch_private as private

_PLAIN_TYPES = Tensor, torch.nn.Parameter
_BY_ROWS = torch.sparse_csr, torch.sparse_bsr


def plain(name: str, tensor: Tensor) -> Tensor:
    """The ordinary tensor that a subclass stands for, with its gradient; or else a TypeError."""
    if type(tensor) in _PLAIN_TYPES:
        return tensor
    geometric = sys.modules.get("torch_geometric")
    for kind in ("EdgeIndex", "Index"):
        if isinstance(tensor, getattr(geometric, kind, ())):
            return plain(name, tensor.as_tensor())  # type: ignore[attr-defined]
    if private.overrides_dispatch(tensor) or torch.nn.parameter.is_lazy(tensor):
        raise TypeError(
            f"{name} is a {type(tensor).__name__}, a tensor subclass whose entries cannot be read "
            "directly. Pass an ordinary tensor; a DTensor gives one by .full_tensor()."
        )
    # torch cannot make an alias of a sparse tensor, but its parts have ordinary storage.
    return Tensor.as_subclass(tensor, Tensor) if tensor.layout == torch.strided else tensor


def densified(name: str, tensor: Tensor) -> Tensor:
    """`to_dense`, which would write out of bounds at an index that nothing has checked."""
    if private.layout_of(tensor) == torch.strided:
        return tensor
    require_valid_indices(name, tensor)
    return tensor.to_dense()


def require_valid_indices(name: str, tensor: Tensor) -> None:
    """Of a sparse tensor in any layout. They need be neither sorted nor distinct."""
    with private.suspended():
        A = private.unwrapped(tensor).detach()
        if A.layout == torch.sparse_coo:
            for index, size in zip(private.coo_entries(A)[0], A.shape, strict=False):
                _require_in_range(name, index, size)
        elif not (A.layout == torch.strided or A.is_mkldnn):
            _require_valid_compression(name, A)


def _require_valid_compression(name: str, A: Tensor) -> None:
    by_rows, values = A.layout in _BY_ROWS, A.values()
    offsets = A.crow_indices() if by_rows else A.ccol_indices()
    indices = A.col_indices() if by_rows else A.row_indices()
    depth = A.ndim - A.dense_dim() - 2
    batch, sizes = A.shape[:depth], list(A.shape[depth : depth + 2])
    if A.layout in (torch.sparse_bsr, torch.sparse_bsc):
        block = values.shape[depth + 1 : depth + 3]
        sizes = [size // max(side, 1) for size, side in zip(sizes, block, strict=True)]
    lines, length = sizes if by_rows else sizes[::-1]
    entries = indices.shape[-1]
    if not indices.shape == values.shape[: depth + 1] == (*batch, entries):
        raise ValueError(
            f"{name} has indices of shape {tuple(indices.shape)}, but values of shape "
            f"{tuple(values.shape)}."
        )
    if offsets.shape != (*batch, lines + 1) or (
        offsets[..., 0].any() | (offsets[..., -1] != entries).any() | (offsets.diff() < 0).any()
    ):
        raise ValueError(
            f"{'Each member of ' * bool(batch)}{name} needs {lines + 1} index pointers that rise "
            f"from 0 to its {entries} entries. Rebuild the matrix."
        )
    _require_in_range(name, indices, length)


def _require_in_range(name: str, index: Tensor, size: int) -> None:
    if len(bad := index[(index < 0) | (index >= size)]):
        raise ValueError(
            f"{name} has an index out of range: {int(bad[0])} must lie in 0..{size - 1}."
        )
