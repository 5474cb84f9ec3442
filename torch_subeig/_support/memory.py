"""Refusing work that cannot fit, before it starts."""

from __future__ import annotations

import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def capacity(device: torch.device) -> float:
    """The bytes that this process can have on the device, or infinity where that is unknown."""
    return min(_installed(device), _left_by_ulimit() if device.type == "cpu" else math.inf)


def _left_by_ulimit() -> float:
    """A limit on the address space also counts what the libraries have mapped."""
    if sys.platform != "linux":
        return math.inf
    import resource

    left = math.inf
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = 0
            with suppress(OSError):
                pages = int(Path("/proc/self/statm").read_text().split()[field])
            left = min(left, limit - pages * resource.getpagesize())
    return left


@cache
def _installed(device: torch.device) -> float:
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
    # A few megabytes always fit, and asking takes time.
    if size > 2**22 and size > capacity(device):
        raise MemoryError(
            f"{purpose} would need about {size / 2**30:,.1f} GiB, but this process can have "
            f"{capacity(device) / 2**30:,.1f} GiB on the {device.type} device. {remedy}"
        )
