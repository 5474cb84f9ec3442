"""Small arrays on their way between the host and a device.

Each read makes the host wait until the device is idle. So a result is asked for as soon as its work
is queued, by `later`, and the first one that is needed brings along all that have been asked for.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from . import torch_private as private
from .constants import Array

T = TypeVar("T")
Later = Callable[[], T]  # a value that may have to be waited for

CPU = torch.device("cpu")


def _is_for_pinning(tensor: Tensor) -> bool:
    # CUDA moves up to 64 KB from any memory without waiting, and torch keeps all that it pins.
    return 1 << 16 < tensor.nbytes <= 1 << 24


def upload(small: Array | Tensor, device: torch.device) -> Tensor:
    """Without a wait for the device, unless it is very large."""
    tensor = small if isinstance(small, Tensor) else torch.from_numpy(np.asarray(small, order="C"))
    if device.type == "cpu":
        return tensor
    if device.type == "cuda" and tensor.is_cpu and _is_for_pinning(tensor):
        with suppress(RuntimeError), private.suspended():  # the system may limit such memory
            tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=device.type == "cuda")


def later(tensor: Tensor) -> Later[Array]:
    """The tensor's entries, as far as float64 holds them. It must not be written meanwhile."""
    if private.active():
        with private.suspended():
            return partial(np.asarray, private.unwrapped(tensor).numpy(force=True))
    return tensor.detach().numpy if tensor.is_cpu else _Reading(tensor.detach())


def download(tensor: Tensor) -> Array:
    return later(tensor)()


class _Queues(threading.local):
    def __init__(self) -> None:
        self.by_stream: dict[Any, list[weakref.ref[_Reading]]] = {}


_queues, _lock = _Queues(), threading.Lock()


class _Reading:
    """It shares a copy only with those of its own thread and stream, whose work is in order."""

    def __init__(self, tensor: Tensor) -> None:
        self._queue = _queues.by_stream.setdefault((tensor.device, private.stream_of(tensor)), [])
        self._queue.append(weakref.ref(self))
        self._value: Any = tensor

    def __call__(self) -> Array:
        if isinstance(self._value, Tensor):
            with _lock:
                queued, self._queue[:] = [reading() for reading in self._queue], []
            _read([self, *(other for other in queued if other not in (None, self))])
        return self._value


def _read(readings: list[Any]) -> None:
    pending = [(each, each._value) for each in readings]
    pending = [(each, tensor) for each, tensor in pending if isinstance(tensor, Tensor)]
    parts = [tensor.reshape(-1) for _, tensor in pending]
    there = torch.cat([part.double() for part in parts]) if parts[1:] else parts[0]
    pinned = there.is_cuda and _is_for_pinning(there)  # which is several times as fast
    here = there.to(CPU, non_blocking=pinned)
    if pinned:
        torch.cuda.current_stream(there.device).synchronize()
    joined = here.numpy()
    for each, tensor in pending:
        own, joined = joined[: tensor.numel()], joined[tensor.numel() :]
        dtype = str(tensor.dtype).removeprefix("torch.")
        each._value = own.astype(dtype, copy=False).reshape(tensor.shape)
