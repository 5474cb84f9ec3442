"""cuSOLVER's routine for a batch of symmetric matrices, from the library that torch has brought.

Torch calls it above order 32 only from 2.12 on. Before that it takes the members in turn, some
hundred times slower, and its float32 values are off by 500 epsilon.
"""

from __future__ import annotations

import ctypes
import threading
from ctypes import byref, c_int64, c_size_t, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

TORCH_CALLS_IT = torch.__version__ >= "2.12"
_lock = threading.Lock()  # a handle serves one stream at a time


@cache
def _library() -> Any:
    """None before CUDA 12.6, which added the routine."""
    path = Path(torch.__file__).parent / "lib" / "libtorch_cuda_linalg.so"
    library = ctypes.CDLL(str(path)) if path.exists() else None
    return library if hasattr(library, "cusolverDnXsyevBatched") else None


def takes_batches() -> bool:
    return TORCH_CALLS_IT or _library() is not None


def _call(name: str, *arguments: Any) -> None:
    if status := getattr(_library(), "cusolverDn" + name)(*arguments):
        raise RuntimeError(f"cusolverDn{name} failed with status {status}.")


@cache
def _handles(device: torch.device) -> tuple[c_void_p, c_void_p]:
    handle, options = c_void_p(), c_void_p()
    _call("Create", byref(handle))
    _call("CreateParams", byref(options))
    return handle, options


def batched_eigh(A: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` of a symmetric (members, n, n)."""
    (count, n), double = A.shape[:2], int(A.dtype == torch.float64)
    alone = count == 1 and (double or n > 512)  # torch's own routine is then as good
    if not A.is_cuda or TORCH_CALLS_IT or alone or _library() is None:
        return torch.linalg.eigh(A)
    V, values = A.clone(memory_format=torch.contiguous_format), A.new_empty(count, n)
    failed, sizes = A.new_empty(count, dtype=torch.int32), (c_size_t(), c_size_t())
    with _lock, torch.cuda.device(A.device):
        handle, options = _handles(A.device)
        _call("SetStream", handle, c_void_p(torch.cuda.current_stream().cuda_stream))
        # With vectors, from the lower triangle. The codes of the two types are 0 and 1.
        problem = [handle, options, 1, 0, c_int64(n), double, c_void_p(V.data_ptr()), c_int64(n)]
        problem += [double, c_void_p(values.data_ptr()), double]
        _call("XsyevBatched_bufferSize", *problem, *map(byref, sizes), c_int64(count))
        room = A.new_empty(sizes[0].value, dtype=torch.uint8)
        rooms = c_void_p(room.data_ptr()), sizes[0], (ctypes.c_char * sizes[1].value)(), sizes[1]
        _call("XsyevBatched", *problem, *rooms, c_void_p(failed.data_ptr()), c_int64(count))
        if failed.any():
            raise torch.linalg.LinAlgError("cuSOLVER's eigenvalues have failed to converge.")
    return values, V.mT
