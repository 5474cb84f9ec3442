"""Where the time of some typical calls goes, by kernel on a GPU and by operator on the CPU.

The profiler slows the host for good, so the check-up has the times of whole calls.
"""

from __future__ import annotations

import re
from typing import Any

import torch
from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile

from torch_subeig._checkup.races import races
from torch_subeig._checkup.timing import Run, in_turns, timed

from .timing import arguments, header, row

TYPICAL = "k = (6|16|256)$|molecules"


def report(title: str, run: Run, on_gpu: bool, rows: int) -> None:
    in_turns({title: run}, 2)
    with profile(activities=[ProfilerActivity.CUDA if on_gpu else ProfilerActivity.CPU]) as trace:
        timed(run)
    spent = [
        (each.self_device_time_total if on_gpu else each.self_cpu_time_total, each.count, each.key)
        for each in trace.key_averages()
        if not on_gpu or each.device_type == DeviceType.CUDA
    ]
    header(title, "launches", "milliseconds")
    row("all", sum(each[1] for each in spent), sum(each[0] for each in spent) / 1e3)
    for microseconds, count, name in sorted(spent, reverse=True)[:rows]:
        row(
            re.sub(r"void |subeig::(cuda::)?|at::native::|\|", "", name)[:90],
            count,
            microseconds / 1e3,
        )


def extend(parser: Any) -> None:
    parser.add_argument("--races", default=TYPICAL, help="a pattern for the check-up's titles")
    parser.add_argument("--size", type=float, default=1.0, help="as in the check-up")
    parser.add_argument("--rows", type=int, default=10)


if __name__ == "__main__":
    options = arguments(__doc__, extend)
    device = torch.empty(0, device=options.device).device
    for title, set_up in races(device, options.size).items():
        for name, entrant in set_up().ours.items() if re.search(options.races, title) else ():
            report(f"{title}, {name}", entrant.run, device.type == "cuda", options.rows)
