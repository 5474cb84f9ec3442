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
from .reference import ReferenceKernels
from .self_check import first_disagreement

REFERENCE = ReferenceKernels()


@cache
def cpu_choice() -> tuple[str, ReferenceKernels]:
    """The CPU's kernels and their name: the widest, unless TORCH_SUBEIG_CPU_ISA names others."""
    wanted = os.environ.get("TORCH_SUBEIG_CPU_ISA")
    if wanted == "torch":
        return "torch", REFERENCE
    try:
        module = importlib.import_module("torch_subeig._cpu")
    except ImportError as error:
        warn(
            f"torch_subeig's native CPU kernels could not be loaded ({error}), so the slower "
            "reference kernels serve. Reinstall the package with a C++17 compiler present.",
            RuntimeWarning,
        )
        return "torch", REFERENCE
    available = module.instruction_sets()
    name = wanted or next(iter(available))
    if name not in available:
        raise ValueError(
            f"TORCH_SUBEIG_CPU_ISA is {name!r}; this machine runs {[*available, 'torch']}."
        )
    return name, CpuKernels(module, name)


@cache
def cuda_choice(device: torch.device) -> ReferenceKernels:
    """The CUDA kernels, if they are built and agree with the reference on this device."""
    if find_spec("torch_subeig._cuda") is None:
        return REFERENCE
    try:
        module = importlib.import_module("torch_subeig._cuda")
    except ImportError as error:
        warn(
            f"torch_subeig's CUDA kernels could not be loaded ({error}); the reference serves.",
            RuntimeWarning,
        )
        return REFERENCE
    return trusted(CudaKernels(module), device)


def trusted(kernels: ReferenceKernels, device: torch.device) -> ReferenceKernels:
    """The kernels if they agree with the reference; else the reference kernels, and a warning."""
    try:
        fault = first_disagreement(kernels, REFERENCE, device)
    except RuntimeError as error:
        fault = str(error)
    if fault is None:
        return kernels
    warn(
        f"torch_subeig's native kernels failed their check on {device} ({fault}), so the slower "
        "reference kernels serve. Please report this, with the name of the GPU.",
        RuntimeWarning,
    )
    return REFERENCE


def kernels_for(device: torch.device) -> ReferenceKernels:
    if device.type == "cpu":
        return cpu_choice()[1]
    return cuda_choice(device) if device.type == "cuda" else REFERENCE
