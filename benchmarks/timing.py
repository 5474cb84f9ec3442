"""Interleaved timing, peak memory, and Markdown tables."""

from __future__ import annotations

import argparse
import ctypes
import math
import statistics
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch

import torch_subeig
from torch_subeig._checkup import timing
from torch_subeig._operators import cholmod

# Idle BLAS threads spin for a moment after a call, and would slow the next solver.
PAUSE = 0.2


def arguments(description: str | None, extend: Callable[[Any], Any] = id) -> Any:
    """Parse the common options, apply them, and print what the run is on."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cholmod", action="store_true", help="use the cholesky extra")
    extend(parser)
    options = parser.parse_args()
    use_cholmod(options.cholmod)
    if options.threads != torch.get_num_threads():
        from threadpoolctl import threadpool_limits

        torch.set_num_threads(options.threads)
        threadpool_limits(options.threads)
    warnings.filterwarnings("ignore", message="Sparse ")
    card = torch.cuda.get_device_name(options.device) if options.device != "cpu" else "CPU"
    print(f"{card}, torch {torch.__version__}, {torch_subeig.config()}\n")
    return options


def use_cholmod(wanted: bool) -> None:
    """Figures are those of a plain install unless the extra is asked for."""
    if wanted and not cholmod.is_installed():
        raise SystemExit('--cholmod needs the extra: pip install ".[cholesky]"')
    cholmod.is_installed = lambda: wanted


def timed(function: Callable[[], Any], pause: float = PAUSE) -> tuple[float, Any]:
    time.sleep(pause)
    return timing.timed(function)


def interleaved(
    functions: dict[str, Callable[[], Any]], repeats: int, pause: float = PAUSE
) -> dict[str, float]:
    """The median time of each function, run in turns."""
    return timing.in_turns(functions, repeats, lambda function: timed(function, pause)[0])


def extra_memory(function: Callable[[], Any], device: str = "cpu") -> int:
    """The bytes by which the function raises the peak. On the CPU it needs Linux and glibc."""
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        function()
        return torch.cuda.max_memory_allocated() - before
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
    before = resident()
    function()
    return _status("VmHWM") - before


def resident() -> int:
    return _status("VmRSS")


def _status(field: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split(field + ":")[1].split()[0])


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: Any) -> None:
    print("|", " | ".join(map(_cell, cells)), "|", flush=True)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def geometric_mean(values: Iterable[float]) -> float:
    return math.exp(statistics.fmean(map(math.log, values)))
