"""Which kernels serve a device."""

from __future__ import annotations

import importlib
import os
from functools import cache

import torch

from .._errors import warn
from .cpu import CpuKernels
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


def kernels_for(device: torch.device) -> Twins:
    if device.type == "cpu":
        return cpu_choice()[1]
    return TWINS
