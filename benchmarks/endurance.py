"""Memory over a long training run, the delay of Ctrl-C, and the cost of the import."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import threading
import time
from functools import reduce
from typing import Any

import scipy.sparse as sp
import torch

import torch_subeig
from torch_subeig.graph import laplacian

from .timing import arguments, header, resident, row


def training(steps: int = 5000) -> None:
    pairs = torch.stack([torch.arange(200).repeat(3), torch.randint(200, (600,))])
    edge_index, logits = torch.cat([pairs, pairs.flip(0)], 1), torch.zeros(600, requires_grad=True)
    refiner = torch_subeig.SubsetEigRefiner(2, which="smallest", tol=1e-6)
    optimizer = torch.optim.SGD([logits], lr=1e-3)
    for step in range(1, steps + 1):
        optimizer.zero_grad()
        _, vectors = refiner(laplacian(edge_index, logits.exp().repeat(2)))
        vectors[:9].square().sum().backward()
        optimizer.step()
        if step in (steps // 10, steps // 2, steps):
            row(f"resident MB after {step} training steps", f"{resident() / 1e6:.1f}")


def interrupt_delay(A: Any, method: str) -> float:
    due = time.monotonic() + 4
    threading.Timer(4, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        torch_subeig.eigsh(A, 8, which="smallest", method=method)
    except KeyboardInterrupt:
        return time.monotonic() - due
    raise AssertionError("the solve ended before the interrupt")


def import_seconds() -> float:
    code = "import time, torch; t = time.time(); import torch_subeig; print(time.time() - t)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))


if __name__ == "__main__":
    arguments(__doc__)
    torch.manual_seed(0)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    header("measure", "value")
    row("seconds added to importing torch", import_seconds())
    training()
    for name, sides, method in (
        ("filtering", (1000, 1000), "chebyshev"),
        ("factoring", (40, 40, 40), "preconditioned"),
    ):
        A = reduce(sp.kronsum, (sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (m, m)) for m in sides))
        row(
            f"seconds from Ctrl-C to the exception, {name}, n = {A.shape[0]:,}",
            interrupt_delay(A.tocsr(), method),
        )
