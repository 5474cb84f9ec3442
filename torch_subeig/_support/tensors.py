"""Dense arguments as tensors."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import torch_private as private
from .devices import workable, working_device
from .transfers import CPU

_ARRAY = "a tensor or a NumPy array"


def as_tensor(name: str, value: Any, expected: str = _ARRAY, device: torch.device = CPU) -> Tensor:
    """A real tensor that shares the argument's memory where it can. An array goes to `device`."""
    tensor = as_any_tensor(name, value, expected, device)
    if tensor.is_complex():
        raise TypeError(f"{name} is complex ({tensor.dtype}), but must be real here.")
    return tensor


def as_any_tensor(
    name: str, value: Any, expected: str = _ARRAY, device: torch.device = CPU
) -> Tensor:
    """The same, or a complex one."""
    if isinstance(value, np.ndarray) and not isinstance(value, np.ma.MaskedArray):
        value = _from_array(name, np.asarray(value)).to(working_device(device))
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be {expected}, not {type(value).__name__}.")
    value = plain(name, value)
    if value.is_meta or value.is_nested or value.is_quantized:
        raise TypeError(f"{name} must be an ordinary tensor, not a meta, nested or quantized one.")
    return workable(value).resolve_neg().resolve_conj()


def as_dense(name: str, value: Any, device: torch.device = CPU) -> Tensor:
    """As `as_any_tensor`, with a sparse one written out."""
    return densified(name, as_any_tensor(name, value, device=device))


def is_complex(argument: Any) -> bool:
    """Of a matrix in any form."""
    dtype = getattr(argument, "dtype", None)
    if isinstance(dtype, torch.dtype):
        return dtype.is_complex
    return isinstance(dtype, np.dtype | type) and np.dtype(dtype).kind == "c"


def _from_array(name: str, array: np.ndarray) -> Tensor:
    kind = array.dtype.kind
    if kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype}.")
    dtype = array.dtype.newbyteorder("=")
    if kind == "c":
        dtype = np.dtype(np.complex64 if dtype.itemsize == 8 else np.complex128)
    elif kind == "u" or dtype.itemsize > 8:
        dtype = np.dtype(np.int64 if kind == "u" and dtype.itemsize < 8 else np.float64)
    shareable = array.flags.writeable and array.flags.aligned and min(array.strides, default=0) >= 0
    if dtype != array.dtype or not shareable or any(s % dtype.itemsize for s in array.strides):
        array = np.array(array, dtype=dtype, order="C")
    return torch.from_numpy(array)


def promoted(values: Tensor) -> Tensor:
    """Float32 or float64, holding every value exactly."""
    if values.dtype in (torch.float32, torch.float64):
        return values
    return values.float() if values.dtype.itemsize < 4 else values.double()


def result_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """The widest precision among them, at least float32; float64 if all are exact types."""
    widest = 0
    for dtype in dtypes:
        if dtype.is_floating_point or dtype.is_complex:
            widest = max(widest, dtype.itemsize // (1 + dtype.is_complex))
    return torch.float32 if 0 < widest <= 4 else torch.float64


def rounded(result: Tensor, dtype: torch.dtype) -> Tensor:
    """To the precision of this real type, or of complex64 if that is finer."""
    if not result.is_complex():
        return result.to(dtype)
    return result.to(torch.complex128 if dtype == torch.float64 else torch.complex64)


def plain(name: str, tensor: Tensor) -> Tensor:
    """The ordinary tensor that a subclass stands for, with its gradient; or else a TypeError."""
    if type(tensor) in (Tensor, torch.nn.Parameter):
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
    by_rows, values = A.layout in (torch.sparse_csr, torch.sparse_bsr), A.values()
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
