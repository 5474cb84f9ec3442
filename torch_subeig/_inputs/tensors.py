"""Dense arguments as tensors."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.devices import workable, working_device
from .._support.gate import densified, plain
from .._support.transfers import CPU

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
