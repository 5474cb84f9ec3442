"""Solvers that take turns on one problem, and their rows of a Markdown table."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from .timing import Run, call_seconds, in_turns, kernel_seconds, timed

COLUMNS = "problem", "solver", "ms", "speed-up over the best peer", "error", "waits"


class Entrant(NamedTuple):
    run: Run
    error: Callable[[Any], float]  # of what it returns


class Race(NamedTuple):
    title: str
    ours: dict[str, Entrant]
    peers: dict[str, Entrant]
    goal: float  # an entrant with a greater error has not finished
    of_kernels: bool = False  # whether a GPU's time counts alone, without the host's

    def run(self, device: torch.device, repeats: int) -> bool:
        """Print its rows. False if one of ours has failed, or missed the goal."""
        entrants, notes, finished = self.ours | self.peers, {}, {}
        for name, (run, error) in entrants.items():
            try:
                seconds, solved = timed(run)  # which also warms up
                if (reached := error(solved)) <= self.goal:
                    waits = _waits(run) if name in self.ours and device.type == "cuda" else ""
                    finished[name], notes[name] = run, (f"{reached:.1e}", waits)
                else:
                    notes[name] = f"only {reached:.1e} after {seconds:.1f} s", ""
            except Exception as failure:
                notes[name] = told(failure), ""
        clock = kernel_seconds if self.of_kernels and device.type == "cuda" else call_seconds
        times = in_turns(finished, repeats, clock, enough=0.5)
        best = min((times[name] for name in self.peers if name in times), default=math.nan)
        for place, name in enumerate(entrants):
            shown = f"{1e3 * times[name]:,.3f}" if name in times else ""
            ratio = f"{best / times[name]:.2f}" if name in times and name in self.ours else ""
            row("" if place else self.title, name, shown, ratio, *notes[name])
        return self.ours.keys() <= times.keys()


def _waits(run: Run) -> str:
    """How often the host waits for the device in torch's own operators, as far as torch tells."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            run()
        finally:
            torch.cuda.set_sync_debug_mode("default")
    return str(sum("called a synchronizing" in str(each.message) for each in caught))


def told(error: object) -> str:
    return " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())[:400]


def row(*cells: str, header: bool = False) -> None:
    print("\n" * header + "| " + " | ".join(cells) + " |", flush=True)
    if header:
        row(*["---"] * len(cells))
