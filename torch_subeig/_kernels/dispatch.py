"""Which kernels serve a device."""

from __future__ import annotations

import ctypes
import importlib
import os
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import ModuleType

import torch

from .._support.devices import is_capturing
from .._support.errors import warn
from .cpu import CpuKernels
from .cuda import CudaKernels
from .precision import without_autocast
from .reference import ReferenceKernels
from .self_check import first_disagreement

REFERENCE = ReferenceKernels()

_OLDER_NVCC = (
    "They were built by an nvcc that is newer than the driver. Update the driver, or rebuild the "
    "package with an nvcc no newer than the CUDA version that nvidia-smi shows."
)
# By the words of CUDA's errors.
_ADVICE = {
    "driver version is insufficient": _OLDER_NVCC,
    "unsupported toolchain": _OLDER_NVCC,
    "no kernel image": "They hold no code for this GPU. Rebuild the package with CUDAARCHS=native.",
}
# These errors pass to the caller, and the next call checks again.
_NO_FAULT_OF_OURS = "out of memory", "ALLOC_FAILED", "CUBLAS_WORKSPACE_CONFIG"
_REPORT = "Please report this, with the output of python -m torch_subeig."


def _share_openmp() -> None:
    """Some of torch's wheels rename their libgomp, as 2.6 does on ARM. Once its symbols are global,
    the kernels bind to them, and do not start a second pool of threads."""
    for library in Path(torch.__file__).parents[1].glob("torch.libs/libgomp*"):
        with suppress(OSError):
            ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)


@cache
def cpu_choice() -> tuple[str, ReferenceKernels]:
    """The CPU's kernels and their name: the widest, unless TORCH_SUBEIG_CPU_ISA names others."""
    wanted = os.environ.get("TORCH_SUBEIG_CPU_ISA")
    if wanted == "torch":
        return "torch", REFERENCE
    try:
        _share_openmp()
        module = importlib.import_module("torch_subeig._cpu")
    except ImportError as error:
        warn(
            f"torch_subeig's native CPU kernels could not be loaded ({error}), so the slower "
            "reference kernels serve. To build them, reinstall with GCC or Clang present; to do "
            "without them and this warning, set TORCH_SUBEIG_CPU_ISA=torch.",
            RuntimeWarning,
        )
        return "torch", REFERENCE
    # OpenMP's threads do not survive a fork, and the child would wait for them for ever.
    if os.name == "posix":
        os.register_at_fork(after_in_child=partial(torch.set_num_threads, 1))
    available = module.instruction_sets()
    name = wanted or next(iter(available))
    if name not in available:
        raise ValueError(
            f"TORCH_SUBEIG_CPU_ISA is {name!r}; this machine runs {[*available, 'torch']}."
        )
    return name, CpuKernels(module, name)


@cache
def _cuda_module() -> ModuleType | None:
    """It warns once in a process."""
    try:
        return importlib.import_module("torch_subeig._cuda")
    except ImportError as error:
        missing = isinstance(error, ModuleNotFoundError)
        cause = "were not built" if missing else f"could not be loaded ({error})"
    if torch.version.hip is None:  # ROCm's devices are called CUDA too, and have no kernels
        warn(
            f"torch_subeig's CUDA kernels {cause}, so the slower reference kernels serve. "
            "Reinstall the package with nvcc on the PATH, and with TORCH_SUBEIG_CUDA=1.",
            RuntimeWarning,
        )
    return None


_checked: dict[torch.device, ReferenceKernels] = {}


def cuda_choice(device: torch.device) -> ReferenceKernels:
    """The CUDA kernels, if they are built and agree with the reference on this device. That check
    waits for the device, so a call under capture leaves it to the next one."""
    if device not in _checked:
        if (module := _cuda_module()) is None:
            return REFERENCE
        if is_capturing(device):
            return CudaKernels(module, cpu_choice()[1])
        _checked[device] = trusted(CudaKernels(module, cpu_choice()[1]), device)
    return _checked[device]


def trusted(kernels: ReferenceKernels, device: torch.device) -> ReferenceKernels:
    """The kernels if they agree with the reference; else the reference kernels, and a warning."""
    try:
        with torch.no_grad(), without_autocast(device):
            fault = first_disagreement(kernels, REFERENCE, device)
    except RuntimeError as error:
        fault = str(error)
        if any(sign in fault for sign in _NO_FAULT_OF_OURS):
            raise
    if fault is None:
        return kernels
    advice = next((text for sign, text in _ADVICE.items() if sign in fault), _REPORT)
    warn(
        f"torch_subeig's native kernels failed their check on {device} ({fault}), so the slower "
        f"reference kernels serve. {advice}",
        RuntimeWarning,
    )
    return REFERENCE


def kernels_for(device: torch.device) -> ReferenceKernels:
    if device.type == "cpu":
        return cpu_choice()[1]
    return cuda_choice(device) if device.type == "cuda" else REFERENCE
