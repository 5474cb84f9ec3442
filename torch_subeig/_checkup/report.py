"""The command line, and the report in Markdown."""

from __future__ import annotations

import argparse
import math
import os
import platform
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch

from .._config import config
from .._kernels.dispatch import kernels_for
from .checks import CHECKS
from .races import Race, races


def main(arguments: Sequence[str] | None = None) -> int:
    """Nonzero if a check fails."""
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # deterministic mode, to torch 2.9
    options, device = _parsed(arguments)
    warnings.filterwarnings("ignore", message="Sparse ")
    print(f"## torch_subeig on {_describe(device)}\n")
    print(
        f"torch {torch.__version__}, CUDA {torch.version.cuda}, Python {platform.python_version()}"
    )
    print(f"{platform.platform()}\n`{config()}`")
    passed = _check(device)
    _row("problem", "solver", "ms", "predicted", "x ours", "error", "waits", header=True)
    for set_up in races(device, options.size):
        try:
            _run(set_up(), device, options.repeats)
        except Exception as error:
            passed = False
            _row("a problem could not be set up", _told(error), *[""] * 5)
    print(f"\nMedians of {options.repeats} interleaved runs. torch.lobpcg is stopped after 10 s.")
    print("Predictions are the cost model's, for a GPU, and leave out the checks of a call.")
    print("All checks passed." if passed else "SOME CHECKS FAILED.")
    return int(not passed)


def _parsed(arguments: Sequence[str] | None) -> tuple[argparse.Namespace, torch.device]:
    parser = argparse.ArgumentParser(
        "python -m torch_subeig", description="Check and benchmark a GPU."
    )
    parser.add_argument("--device", default="cuda", help="cuda (default), cuda:N or cpu")
    parser.add_argument("--size", type=float, default=1.0, help="a factor on the problems' memory")
    parser.add_argument("--repeats", type=int, default=5, help="timed runs of each solver")
    options = parser.parse_args(arguments)
    if not (0 < options.size < math.inf and options.repeats > 0):
        parser.error("--size and --repeats must be positive")
    try:
        return options, torch.ones(1, dtype=torch.float64, device=options.device).device
    except (AssertionError, RuntimeError, TypeError) as error:
        parser.error(f"torch cannot use {options.device} ({_told(error)}). Try --device cpu.")


def _describe(device: torch.device) -> str:
    if device.type != "cuda":
        return str(device)
    card = torch.cuda.get_device_properties(device)
    return f"{card.name} (sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GiB)"


def _told(error: object) -> str:
    return " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())[:400]


def _row(*cells: str, header: bool = False) -> None:
    print("\n" * header + "| " + " | ".join(cells) + " |", flush=True)
    if header:
        _row(*["---"] * len(cells))


def _check(device: torch.device) -> bool:
    _row("check", "error", "result", header=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        passed = kernels_for(device).name == device.type
    cause = "FAILED " + " ".join(_told(warning.message) for warning in caught)
    _row("native kernels", "", "ok" if passed else cause)
    for name, (check, allowed) in CHECKS.items():
        try:
            error = check(device)
            shown, result = f"{error:.1e}", "ok" if error <= allowed else "FAILED"
        except Exception as failure:
            shown, result = "", f"FAILED {_told(failure)}"
        passed &= result == "ok"
        _row(name, shown, result)
    return passed


def _run(race: Race, device: torch.device, repeats: int) -> None:
    """An entrant that fails drops out, with its error in the table."""
    notes, times = {}, {name: list[float]() for name in race.entrants}
    for turn in range(repeats + 1):
        for name in list(times):
            run, error, _ = race.entrants[name]
            try:
                if turn:
                    times[name].append(_seconds(run, device))
                else:
                    run()  # warms up
                    waits, solved = _waits(run, device)
                    notes[name] = f"{error(solved):.1e}", waits
            except Exception as failure:
                notes[name] = _told(failure), ""
                del times[name]
    medians = [statistics.median(times.get(name, [math.nan])) for name in race.entrants]
    for place, (name, entrant) in enumerate(race.entrants.items()):
        known = entrant.predicted if device.type == "cuda" else None
        figures = f"{1e3 * medians[place]:,.2f}", f"{1e3 * known:,.2f}" if known else ""
        ratio = f"{medians[place] / medians[0]:.2f}"
        _row("" if place else race.title, name, *figures, ratio, *notes[name])


def _waits(solve: Callable[[], Any], device: torch.device) -> tuple[str, Any]:
    """How often the host waits for the device in torch's own operators, as far as torch tells."""
    if device.type != "cuda":
        return "", solve()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            solved = solve()
        finally:
            torch.cuda.set_sync_debug_mode("default")
    return str(sum("called a synchronizing" in str(each.message) for each in caught)), solved


def _seconds(solve: Callable[[], Any], device: torch.device) -> float:
    def now() -> float:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    start = now()
    solve()
    return now() - start
