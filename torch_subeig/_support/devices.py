"""Where a call's work is done, and where its results belong.

Apple's MPS has no float64. Its tensors are solved on the CPU, by differentiable copies.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from .torch_private import tree_map_only
from .transfers import CPU

P = ParamSpec("P")
R = TypeVar("R")
_NARROWER = {torch.float64: torch.float32, torch.complex128: torch.complex64}


def lacks_float64(device: torch.device) -> bool:
    return device.type == "mps"


def working_device(device: torch.device) -> torch.device:
    return CPU if lacks_float64(device) else device


def workable(tensor: Tensor) -> Tensor:
    return tensor.cpu() if lacks_float64(tensor.device) else tensor


def device_of(*arguments: Any, otherwise: torch.device = CPU) -> torch.device:
    """That of the first to have one. NumPy's and SciPy's matrices have none."""
    for argument in arguments:
        if isinstance(device := getattr(argument, "device", None), torch.device):
            return device
    return otherwise


def refuse_capture(device: torch.device) -> None:
    """A checked solve waits for its device, which a CUDA graph cannot record."""
    if is_capturing(device):
        raise RuntimeError(
            "A checked solve waits for the GPU, so a CUDA graph cannot capture it. Pass a number "
            "of steps for fixed work. A refiner must have been called before, since its first call "
            "is a checked solve."
        )


def is_capturing(device: torch.device) -> bool:
    try:
        return device.type == "cuda" and torch.cuda.is_current_stream_capturing()
    except RuntimeError:  # torch was built without CUDA
        return False


def returned_to(device: torch.device, result: Any) -> Any:
    """A result's tensors on a device that they were not solved on."""

    def moved(tensor: Tensor) -> Tensor:
        return tensor.to(_NARROWER.get(tensor.dtype, tensor.dtype)).to(device)

    return tree_map_only(Tensor, moved, result) if lacks_float64(device) else result


def on_device_of(*names: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """For a function whose results belong on the `device_of` these arguments."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        order = list(inspect.signature(function).parameters)

        @functools.wraps(function)
        def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
            given = dict(zip(order, args, strict=False), **kwargs)
            device = device_of(*map(given.get, names))
            if not lacks_float64(device):
                return function(*args, **kwargs)
            if given.get("dtype") in [*_NARROWER]:
                raise TypeError(f"{device} has no float64. Leave dtype out, or pass CPU tensors.")
            return returned_to(device, function(*args, **kwargs))

        return wrapper

    return decorate
