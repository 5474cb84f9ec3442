"""A strict stand-in for a GPU, made of CPU tensors whose storage is marked as the device's.

It refuses what a GPU refuses: mixed devices, `.numpy()`, and host pointers in a kernel. It rounds
to TF32 when that is allowed, varies the order of a sparse product's sums, and logs each time that
the host would wait. The package's own CUDA kernels run on it, in the emulator.
"""

from contextlib import ExitStack, contextmanager
from unittest import mock

import torch

from .calls import Calls
from .memory import StandIn
from .operators import Operators
from .runtime import installed

CUDA, MPS = torch.device("cuda", 0), torch.device("mps", 0)


@contextmanager
def stand_in(device=CUDA, emulated=False, **properties):
    """Inside, tensors can be on this device. The `properties` replace those of a consumer card.

    Unless all kernels are to be `emulated`, the slowest ones take shortcuts.
    """
    gpu, run_backward = StandIn(device), torch.autograd._engine_run_backward

    def backward(*arguments, **options):
        # `backward` is itself a call, inside which the mode is off.
        with Calls(gpu), gpu.placing(unattached=StandIn.EITHER):
            return run_backward(*arguments, **options)

    with ExitStack() as stack:
        # So would be a Function under torch.func, if this let the mode see it.
        stack.enter_context(mock.patch("torch.overrides.has_torch_function", lambda _: False))
        stack.enter_context(mock.patch("torch.autograd._engine_run_backward", backward))
        stack.enter_context(installed(gpu, emulated, properties))
        stack.enter_context(Calls(gpu))
        stack.enter_context(Operators(gpu))
        yield gpu
