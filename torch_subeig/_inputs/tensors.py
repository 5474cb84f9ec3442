"""Dense arguments as real tensors."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._devices import workable, working_device
from .._transfers import CPU


def as_tensor(
    name: str, value: Any, expected: str = "a tensor or a NumPy array", device: torch.device = CPU
) -> Tensor:
    """A real tensor that shares the argument's memory where it can. An array goes to `device`."""
    if isinstance(value, np.ndarray) and not isinstance(value, np.ma.MaskedArray):
        value = _from_array(name, np.asarray(value)).to(working_device(device))
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be {expected}, not {type(value).__name__}.")
    require_real(name, value.dtype)
    if value.is_meta or value.is_nested or value.is_quantized:
        raise TypeError(f"{name} must be an ordinary tensor, not a meta, nested or quantized one.")
    return workable(value).resolve_neg()


def require_real(name: str, dtype: torch.dtype) -> None:
    if dtype.is_complex:
        raise TypeError(
            f"{name} is complex ({dtype}), and only real symmetric problems are supported. A "
            "Hermitian B + iC has the eigenvalues of the real [[B, -C], [C, B]], each twice."
        )


def _from_array(name: str, array: np.ndarray) -> Tensor:
    kind = array.dtype.kind
    if kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype}.")
    if kind == "c":
        require_real(name, torch.complex128)
    dtype = array.dtype.newbyteorder("=")
    if kind == "u" or dtype.itemsize > 8:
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
    """The widest floating type among them, at least float32; float64 if all are exact types."""
    sizes = [dtype.itemsize for dtype in dtypes if dtype.is_floating_point]
    return torch.float32 if sizes and max(sizes) <= 4 else torch.float64
