"""Refusing work that cannot fit, before it starts."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def capacity(device: torch.device) -> float:
    """The device's memory in bytes, or infinity where that is unknown."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [math.inf]
    if device.type == "cpu":
        with suppress(AttributeError, ValueError, OSError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        for path in _CONTAINER_LIMITS:
            with suppress(ValueError, OSError):
                limits.append(int(Path(path).read_text()))
    return min(limits)


def require(size: float, device: torch.device, purpose: str, remedy: str) -> None:
    """Raise MemoryError if `size` bytes exceed the device's memory."""
    if size > capacity(device):
        raise MemoryError(
            f"{purpose} would need about {size / 2**30:,.1f} GiB, but the {device.type} device "
            f"has {capacity(device) / 2**30:,.1f} GiB. {remedy}"
        )
