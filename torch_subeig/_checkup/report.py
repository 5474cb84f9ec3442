"""The command line, and the report in Markdown."""

from __future__ import annotations

import argparse
import math
import os
import platform
import warnings
from collections.abc import Sequence
from contextlib import nullcontext

import torch

from .._config import config
from .._kernels.dispatch import kernels_for
from .checks import CHECKS
from .race import COLUMNS, row, told
from .races import LOBPCG_SECONDS, races


def main(arguments: Sequence[str] | None = None) -> int:
    """Nonzero if a check fails, or one of our calls in a race."""
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # deterministic mode, to torch 2.9
    options, device = _parsed(arguments)
    warnings.filterwarnings("ignore", message="Sparse ")
    print(f"## torch_subeig on {_describe(device)}\n")
    print(
        f"torch {torch.__version__}, CUDA {torch.version.cuda}, Python {platform.python_version()}"
    )
    print(f"{platform.platform()}\n`{config()}`")
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        passed = _check(device) & _race(device, options)
    print("All checks passed." if passed else "SOME CHECKS FAILED.")
    return int(not passed)


def _parsed(arguments: Sequence[str] | None) -> tuple[argparse.Namespace, torch.device]:
    parser = argparse.ArgumentParser(
        "python -m torch_subeig", description="Check and benchmark a GPU."
    )
    parser.add_argument("--device", default="cuda", help="cuda (default), cuda:N or cpu")
    parser.add_argument("--size", type=float, default=1.0, help="a factor on the problems' memory")
    parser.add_argument("--repeats", type=int, default=5, help="timed runs of each solver")
    parser.add_argument("--only", default="", help="run the races whose titles contain this")
    options = parser.parse_args(arguments)
    if not (0 < options.size < math.inf and options.repeats > 0):
        parser.error("--size and --repeats must be positive")
    try:
        return options, torch.ones(1, dtype=torch.float64, device=options.device).device
    except (AssertionError, RuntimeError, TypeError) as error:
        parser.error(f"torch cannot use {options.device} ({told(error)}). Try --device cpu.")


def _describe(device: torch.device) -> str:
    if device.type != "cuda":
        return str(device)
    card = torch.cuda.get_device_properties(device)
    return f"{card.name} (sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GiB)"


def _check(device: torch.device) -> bool:
    row("check", "error", "result", header=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        passed = kernels_for(device).name == device.type
    cause = "FAILED " + " ".join(told(warning.message) for warning in caught)
    row("native kernels", "", "ok" if passed else cause)
    for name, (check, allowed) in CHECKS.items():
        try:
            error = check(device)
            shown, result = f"{error:.1e}", "ok" if error <= allowed else "FAILED"
        except Exception as failure:
            shown, result = "", f"FAILED {told(failure)}"
        passed &= result == "ok"
        row(name, shown, result)
    return passed


def _race(device: torch.device, options: argparse.Namespace) -> bool:
    row(*COLUMNS, header=True)
    passed = True
    for title, set_up in races(device, options.size).items():
        try:
            passed &= options.only not in title or set_up().run(device, options.repeats)
        except Exception as error:
            passed = False
            row(title, f"FAILED {told(error)}", *[""] * 4)
    print(
        f"\nMedians of up to {options.repeats} runs in turns. Single matrices are float64, to a "
        "residual of 1e-12; the rest is float32.\nTraining includes backward. torch.lobpcg is "
        f"stopped after {LOBPCG_SECONDS:g} s."
    )
    return passed
