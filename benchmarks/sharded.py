"""A sharded solve at n = 1e6 on 1, 2 and 4 ranks of one thread each, over loopback."""

from __future__ import annotations

import os
import statistics
import tempfile
import warnings
from functools import partial
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist

from torch_subeig import distributed
from torch_subeig._operators.sharded import HaloPlan

from . import problems
from .scaling import wells
from .timing import arguments, extra_memory, header, row, timed

N, K = 1_000_000, 8


def rank_main(rank: int, ranks: int, folder: str, results: Any) -> None:
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", message="Sparse ")
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=ranks, rank=rank)
    A = problems.to_torch(wells(N, K, slice(N * rank // ranks, N * (rank + 1) // ranks)))
    X = distributed.eigsh(A, K, which="largest", tol=1e-7).eigenvectors.float()
    solve = partial(distributed.refine, A, X, which="largest", tol=1e-13)
    sent, refresh = [0], HaloPlan.refresh

    def counted(plan: HaloPlan, block: torch.Tensor) -> torch.Tensor:
        if block.dtype == torch.float32:
            sent.append(block[plan.rows.count :].nbytes)
        return refresh(plan, block)

    with mock.patch.object(HaloPlan, "refresh", counted):
        memory = extra_memory(solve)
    dist.barrier()
    results.put((timed(solve)[0], memory, max(sent)))
    dist.destroy_process_group()


def run(ranks: int) -> list[float]:
    """The slowest rank's time, the most memory, and the most bytes received in a filter step."""
    results = torch.multiprocessing.get_context("spawn").SimpleQueue()
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(rank_main, (ranks, folder, results), ranks)
    return [max(values) for values in zip(*(results.get() for _ in range(ranks)), strict=True)]


if __name__ == "__main__":
    options = arguments(__doc__)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    rounds = [[run(ranks) for ranks in (1, 2, 4)] for _ in range(min(options.repeats, 3))]
    medians = [
        list(map(statistics.median, zip(*runs, strict=True))) for runs in zip(*rounds, strict=True)
    ]
    header("ranks", "seconds", "speed-up", "peak extra MB per rank", "kB per filter step")
    for ranks, (seconds, memory, received) in zip((1, 2, 4), medians, strict=True):
        row(ranks, seconds, medians[0][0] / seconds, memory / 1e6, received / 1e3)
