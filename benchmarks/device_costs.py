"""A GPU's times beside those that the cost model predicts, for each kind of work that it prices."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch

from torch_subeig._checkup.problems import kernel_matrices, network, to_torch
from torch_subeig._checkup.timing import Run, in_turns
from torch_subeig._kernels.costs import MOST_JACOBI_ORDER, card_costs
from torch_subeig._kernels.csr import Csr, Pattern
from torch_subeig._kernels.cuda import JacobiDiagonalization
from torch_subeig._kernels.dispatch import kernels_for
from torch_subeig._kernels.stacks import Diagonalization, Stack, batched_eigh

from .timing import arguments, header, row

STEPS = 20
BATCHES = (256, 8), (256, 32), (4096, 32), (256, 64), (128, 96), (256, 128), (16, 256), (64, 512)


def milliseconds(run: Run) -> float:
    run()
    return 1e3 * in_turns({"": run}, 3)[""]


def prices(device: torch.device) -> None:
    kernels, costs = kernels_for(device), card_costs(device)
    header("work", "milliseconds", "predicted")

    def steps(name: str, recurrence: Run, n: int, predict: Run) -> None:
        for k in (16, 256):
            blocks = [torch.randn(rows, k, device=device) / 9 for rows in (n, n, n, 2 * STEPS)]
            taken = milliseconds(partial(recurrence, *blocks, 0.0)) / STEPS
            row(f"{name} step, {n:,} x {k}", taken, 1e3 * predict(k))

    for n in (4096, 16384):
        A = torch.randn(n, n, device=device) / n**0.5
        steps("dense", partial(kernels.dense_chebyshev_steps, A), n, partial(costs.dense_step, n))
    for n in (20_000, 200_000):
        S = to_torch(network(n), device)
        A = Csr(Pattern(S.crow_indices().long(), S.col_indices().int(), n), S.values())
        price = partial(costs.sparse_step, n, A.pattern.entries)
        steps("sparse", partial(kernels.chebyshev_steps, A), n, price)
    for count, n in (1, 512), (1, 2048), (1, 4096), *BATCHES:
        for dtype in torch.float32, torch.float64:
            taken = milliseconds(partial(batched_eigh, kernel_matrices(count, n, device).to(dtype)))
            row(f"eigh, {count} x {n}², {dtype}", taken, 1e3 * costs.batched_eigh(n, count, dtype))


def jacobi_against_cusolver(device: torch.device) -> None:
    """To six pairs of each member on the host, in float64."""
    header("batch", "Jacobi, milliseconds", "its kernel, predicted", "cuSOLVER, milliseconds")
    for count, n in (batch for batch in BATCHES if batch[1] <= MOST_JACOBI_ORDER):
        orders, chosen = np.full(count, n), np.tile(np.arange(6), (count, 1))
        stack = Stack(kernel_matrices(count, n, device).flatten(), orders, np.ones(count))
        ours, theirs = (
            milliseconds(lambda solve=solve, chosen=chosen: solve().pairs(chosen))
            for solve in (
                partial(JacobiDiagonalization, kernels_for(device), stack, n),
                partial(Diagonalization, stack),
            )
        )
        row(f"{count} x {n}²", ours, 1e3 * card_costs(device).jacobi(orders), theirs)


if __name__ == "__main__":
    card = torch.empty(0, device=arguments(__doc__, lambda p: p.set_defaults(device="cuda")).device)
    prices(card.device)
    jacobi_against_cusolver(card.device)
