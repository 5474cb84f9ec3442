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
_MOST_PINNED = 1 << 24  # bytes; torch keeps what it has pinned


def upload(small: Array | Tensor, device: torch.device) -> Tensor:
    """A copy to a GPU goes through pinned memory: from any other, CUDA may wait for the stream."""
    tensor = small if isinstance(small, Tensor) else torch.from_numpy(np.asarray(small, order="C"))
    if device.type == "cpu":
        return tensor
    if device.type == "cuda" and tensor.is_cpu and 0 < tensor.nbytes <= _MOST_PINNED:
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
        stream = torch.cuda.current_stream(tensor.device).cuda_stream if tensor.is_cuda else 0
        self._queue = _queues.by_stream.setdefault((tensor.device, stream), [])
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
    joined = (torch.cat([part.double() for part in parts]) if parts[1:] else parts[0]).cpu()
    for (each, tensor), part in zip(pending, joined.split([*map(len, parts)]), strict=True):
        each._value = part.to(tensor.dtype).view(tensor.shape).numpy()
