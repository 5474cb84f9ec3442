"""Which kernels serve a device."""

from __future__ import annotations

import importlib
import os
from functools import cache
from importlib.util import find_spec

import torch

from .._errors import warn
from .cpu import CpuKernels
from .cuda import CudaKernels
from .self_check import first_disagreement
from .twins import Twins

TWINS = Twins()


@cache
def cpu_choice() -> tuple[str, Twins]:
    """The CPU's kernels and their name: the widest, unless TORCH_SUBEIG_CPU_ISA names others."""
    wanted = os.environ.get("TORCH_SUBEIG_CPU_ISA")
    if wanted == "torch":
        return "torch", TWINS
    try:
        module = importlib.import_module("torch_subeig._cpu")
    except ImportError as error:
        warn(
            f"torch_subeig's native CPU kernels could not be loaded ({error}), so their slower "
            "torch twins serve. Reinstall the package with a C++17 compiler present.",
            RuntimeWarning,
        )
        return "torch", TWINS
    available = module.instruction_sets()
    name = wanted or next(iter(available))
    if name not in available:
        raise ValueError(
            f"TORCH_SUBEIG_CPU_ISA is {name!r}; this machine runs {[*available, 'torch']}."
        )
    return name, CpuKernels(module, name)


@cache
def cuda_choice(device: torch.device) -> Twins:
    """The CUDA kernels, if they are built and agree with their twins on this device."""
    if find_spec("torch_subeig._cuda") is None:
        return TWINS
    try:
        module = importlib.import_module("torch_subeig._cuda")
    except ImportError as error:
        warn(
            f"torch_subeig's CUDA kernels could not be loaded ({error}); their torch twins serve.",
            RuntimeWarning,
        )
        return TWINS
    return trusted(CudaKernels(module), device)


def trusted(kernels: Twins, device: torch.device) -> Twins:
    """The kernels if they agree with their twins; else the twins, and a warning."""
    try:
        fault = first_disagreement(kernels, TWINS, device)
    except RuntimeError as error:
        fault = str(error)
    if fault is None:
        return kernels
    warn(
        f"torch_subeig's native kernels failed their check on {device} ({fault}), so their slower "
        "torch twins serve. Please report this, with the name of the GPU.",
        RuntimeWarning,
    )
    return TWINS


def kernels_for(device: torch.device) -> Twins:
    if device.type == "cpu":
        return cpu_choice()[1]
    return cuda_choice(device) if device.type == "cuda" else TWINS
