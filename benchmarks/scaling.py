"""Time and extra memory as n and k grow at a fixed gap, and a dense matrix."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch

import torch_subeig

from . import problems
from .timing import arguments, extra_memory, header, interleaved, row


def wells(n: int, k: int, rows: slice = slice(None)) -> Any:
    """Rows of a five-point lattice with 2k wells, whose depths fix the gaps at any n."""
    first, last, _ = rows.indices(n)
    depths = np.zeros(n)
    depths[np.linspace(n / (4 * k), n - n / (4 * k), 2 * k).astype(int)] = np.linspace(3, 4, 2 * k)
    offsets = [first + step for step in (-300, -1, 1, 300)]
    lattice = sp.diags([1.0] * 4, offsets, (last - first, n), format="csr")
    return lattice + sp.diags(depths[first:last], first, (last - first, n), format="csr")


def growth(options: Any) -> None:
    header(
        "n",
        "k",
        "seconds",
        "products per pair",
        "nanoseconds per row and product",
        "extra MB",
        "bytes per row and pair",
    )
    for n, k in ((100_000, 8), (1_000_000, 8), (100_000, 32), (100_000, 128)):
        A = problems.to_torch(wells(n, k), options.device)
        X = torch_subeig.eigsh(A, k, which="largest", tol=1e-7).eigenvectors.float()
        solve = partial(torch_subeig.refine, A, X, which="largest", tol=1e-13)
        products = solve().info.products
        seconds, size = (
            interleaved({"": solve}, min(options.repeats, 3))[""],
            extra_memory(solve, options.device),
        )
        row(
            f"{n:,}",
            k,
            seconds,
            products // k,
            1e9 * seconds / n / products,
            size / 1e6,
            size / n / k,
        )


def dense(options: Any) -> None:
    matrix = problems.planted(np.geomspace(1, 1e-5, 4000))
    start = problems.float32_start(matrix, 16)
    A, v0 = problems.to_torch(matrix, options.device), start.sum(1, dtype=np.float64)
    runs = {
        "refine": partial(torch_subeig.refine, A, start, which="largest", tol=1e-13),
        "torch.linalg.eigh": partial(torch.linalg.eigh, A),
        **{
            f"eigsh, ncv {m}": partial(sla.eigsh, matrix, 16, v0=v0, ncv=m, tol=1e-13)
            for m in (36, 64)
        },
    }
    assert problems.residual(matrix, runs["refine"]().eigenvectors, 1.0) <= 1e-13
    times = interleaved(runs, min(options.repeats, 3))
    header("dense, n = 4,000, k = 16", "seconds", "time over refine's")
    for name, seconds in times.items():
        row(name, seconds, seconds / times["refine"])


if __name__ == "__main__":
    chosen = arguments(__doc__)
    growth(chosen)
    dense(chosen)
