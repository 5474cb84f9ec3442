"""The version, and what this installation runs on."""

from __future__ import annotations

from importlib.util import find_spec
from typing import Any

import torch

from ._kernels.dispatch import cpu_choice

__version__ = "0.4.0"


def config() -> dict[str, Any]:
    """What this installation runs on.

    The keys are ``"version"``; ``"cpu_isa"`` (``"avx512"``, ``"avx2"``, ``"portable"``, or
    ``"torch"`` for the reference kernels); ``"threads"``, which follows ``torch.set_num_threads``;
    ``"cuda_built"``; and ``"cuda_available"``, true if the kernels are built and torch sees a GPU.

    Examples:
        >>> sorted(config())
        ['cpu_isa', 'cuda_available', 'cuda_built', 'threads', 'version']
    """
    built = find_spec("torch_subeig._cuda") is not None
    return {
        "version": __version__,
        "cpu_isa": cpu_choice()[0],
        "threads": torch.get_num_threads(),
        "cuda_built": built,
        "cuda_available": built and torch.cuda.is_available(),
    }
