"""Clocks, turns and CUDA graphs, for the check-up and the benchmarks."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Callable
from typing import Any, TypeVar

import torch

T = TypeVar("T")
Run = Callable[[], Any]


def timed(run: Callable[[], T]) -> tuple[float, T]:
    """By the host's clock, from an idle device to an idle device."""

    def now() -> float:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return time.perf_counter()

    start = now()
    result = run()
    return now() - start, result


def call_seconds(run: Run) -> float:
    return timed(run)[0]


def kernel_seconds(run: Run) -> float:
    """By events on the current GPU, without the host's time. The device first overwrites its cache
    for some milliseconds, during which the host queues the work."""
    filler = torch.empty(1 << 26, device="cuda")
    start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    for _ in range(16):
        filler.zero_()
    start.record()
    run()
    end.record()
    end.synchronize()
    return start.elapsed_time(end) / 1e3


def in_turns(
    runs: dict[str, Run],
    repeats: int,
    clock: Callable[[Run], float] = call_seconds,
    enough: float = math.inf,
) -> dict[str, float]:
    """The median time of each. One that has had `enough` seconds in all takes no further turn."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(repeats):
        for name, run in runs.items():
            if sum(times[name]) < enough:
                times[name].append(clock(run))
    return {name: statistics.median(each) for name, each in times.items()}


def captured(step: Callable[[], T]) -> Callable[[], T]:
    """Take the step three times, and record it in a CUDA graph. The result replays that."""
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        for _ in range(3):  # a refiner's first is a checked solve, and torch warms up
            step()
    with torch.cuda.graph(graph, stream=stream):
        result = step()

    def replay() -> T:
        graph.replay()
        return result

    return replay
