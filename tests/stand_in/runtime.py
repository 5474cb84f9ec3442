"""What the package asks of `torch.cuda`, and its kernels with their pointers checked."""

from contextlib import ExitStack, contextmanager, nullcontext
from types import SimpleNamespace
from unittest import mock

import numpy as np
import torch

from torch_subeig._kernels import costs, dispatch, stacks
from torch_subeig._kernels.csr import Pattern
from torch_subeig._kernels.cuda import CudaKernels
from torch_subeig._kernels.wy import WyState
from torch_subeig._support import memory

from .. import emulator
from . import shortcuts
from .memory import StandIn, place_of

_CARD = {
    "name": "Stand-in",
    "major": 8,
    "minor": 6,
    "multi_processor_count": 68,
    "clock_rate": 1_710_000,
    "memory_clock_rate": 9_500_000,
    "memory_bus_width": 320,
    "total_memory": 10 << 30,
    "free_memory": 9 << 30,
}


class _Checked:
    """A module of kernels that may be given no pointer into the `foreign` memory."""

    def __init__(self, module, gpu, foreign, instead=None):
        self._module, self._gpu, self._foreign, self._instead = module, gpu, foreign, instead

    def __getattr__(self, name):
        kernel, gpu = getattr(self._instead, name, getattr(self._module, name)), self._gpu

        def checked(*arguments):
            if self._foreign in _places(arguments):
                raise RuntimeError(f"{name} was given a pointer into the {self._foreign}'s memory")
            gpu.launches += [name] * (self._foreign == StandIn.HOST)
            return kernel(*arguments)

        return checked if callable(kernel) else kernel


def _places(values):
    """Of the memory that a kernel's arguments refer to."""
    found = set()
    for value in values:
        if isinstance(value, torch.Tensor):
            found |= {place_of(value)} if value.numel() else set()
        elif isinstance(value, np.ndarray):
            found.add(StandIn.HOST)
        elif isinstance(value, Pattern):
            found |= _places([value.offsets, value.columns])
        elif isinstance(value, (list, tuple, WyState)):
            found |= _places(getattr(value, "parts", value))
    return found


@contextmanager
def installed(gpu, emulated, properties):
    card, host = SimpleNamespace(**_CARD | properties), dispatch.cpu_choice()[1]
    kernels = CudaKernels(
        _Checked(
            emulator.module(),
            gpu,
            StandIn.HOST,
            None if emulated or not shortcuts.NATIVE else shortcuts,
        ),
        host,
    )
    functions = {
        "device": lambda device: nullcontext(),
        "current_device": lambda: 0,
        "current_stream": lambda device=None: mock.Mock(),  # a copy has counted its wait
        "synchronize": lambda device=None: gpu.wait("synchronize"),
        "set_sync_debug_mode": lambda mode: setattr(gpu, "sync_debug_mode", mode),
        "Event": lambda enable_timing: mock.Mock(elapsed_time=lambda end: 1.0),
        "get_device_properties": lambda device=None: card,
        "mem_get_info": lambda device=None: (card.free_memory, card.total_memory),
        "memory_stats_as_nested_dict": lambda device=None: {
            f"{kind}_bytes": {"all": {"current": 0}} for kind in ("reserved", "allocated")
        },
    }
    with ExitStack() as stack:
        for cached in (costs.costs_for, memory._installed):  # they remember the card
            cached.cache_clear()
            stack.callback(cached.cache_clear)
        stack.enter_context(mock.patch.object(stacks, "TORCH_CALLS_IT", True))
        stack.enter_context(mock.patch.multiple("torch.cuda", **functions))
        stack.enter_context(mock.patch.object(dispatch, "cuda_choice", lambda device: kernels))
        if hasattr(host, "native"):
            checked = _Checked(host.native, gpu, StandIn.DEVICE)
            stack.enter_context(mock.patch.object(host, "native", checked))
        yield
