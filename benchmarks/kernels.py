"""Each kernel against its reference, and against the machine's memory bandwidth and FMA rate."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import scipy.sparse as sp
import torch

from torch_subeig._checkup.timing import call_seconds, in_turns, kernel_seconds
from torch_subeig._kernels.csr import Csr, Pattern
from torch_subeig._kernels.dispatch import REFERENCE, kernels_for

from .timing import arguments, header, row


class Bench:
    """The limits are measured in the same rounds as each kernel, since the load varies."""

    def __init__(self, device: str, repeats: int) -> None:
        self.device, self.repeats = device, repeats
        self.kernels = kernels_for(torch.empty(0, device=device).device)
        self.streams = [torch.ones(1 << 25, device=device) for _ in range(2)]

    def report(
        self, name: str, call: Callable[[Any], Any], dtype: torch.dtype, traffic: int, fmas: int
    ) -> None:
        (x, y), side = self.streams, 1024 if self.device == "cpu" else 4096
        square = torch.randn(side, side, dtype=dtype, device=self.device)
        runs = {
            "native": partial(call, self.kernels),
            "reference": partial(call, REFERENCE),
            "stream": partial(x.add_, y),
            "gemm": partial(torch.mm, square, square),
        }
        in_turns(runs, 1)
        times = in_turns(runs, self.repeats, kernel_seconds if x.is_cuda else call_seconds)
        bandwidth, rate = 3 * x.nbytes / times["stream"], side**3 / times["gemm"]
        limit, binding = max((traffic / bandwidth, "memory"), (fmas / rate, "FMA"))
        shown = f"{bandwidth / 1e9:.0f} GB/s" if binding == "memory" else f"{rate / 1e9:.0f} GFMA/s"
        row(
            name,
            1e3 * times["native"],
            times["reference"] / times["native"],
            shown,
            f"{limit / times['native']:.0%}",
        )

    def householder(self, n: int, k: int, dtype: torch.dtype) -> None:
        Q = torch.randn(n, k, dtype=dtype, device=self.device) / n**0.5
        Y, _, T, _ = self.kernels.modified_lu(Q)
        B, shape = torch.randn_like(Q), f"{n:,} x {k}, {str(dtype)[6:]}"
        # Y and B are read twice, and B is written once.
        self.report(
            f"apply-H, {shape}",
            lambda on: on.apply_h(Y, T, B, out=B),
            dtype,
            5 * Q.nbytes,
            2 * n * k * k,
        )
        self.report(
            f"modified LU, {shape}",
            lambda on: on.modified_lu(Q),
            dtype,
            2 * Q.nbytes,
            n * k * (k + 1) // 2,
        )

    def sparse(self, side: int, k: int) -> None:
        line = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (side, side))
        L = sp.csr_matrix(sp.kronsum(sp.kronsum(line, line), line))
        offsets, columns, values = (
            torch.from_numpy(a).to(self.device) for a in (L.indptr, L.indices, L.data)
        )
        A, n = Csr(Pattern(offsets.long(), columns, side**3), values.float()), side**3
        R, Z, previous = (torch.randn(n, k, device=self.device) for _ in range(3))
        weights, matrix = torch.full((2, k), 0.05, device=self.device), 8 * (L.nnz + n)
        for name, call, blocks, fmas in (
            (
                "Chebyshev step",
                lambda on: on.chebyshev_steps(A, R, Z, previous, weights, 0.5),
                4,
                L.nnz + 3 * n,
            ),
            ("sparse gradient", lambda on: on.sparse_gradient(A.pattern, R, Z), 2, 2 * L.nnz),
        ):
            self.report(
                f"{name}, {side}^3 grid x {k}", call, R.dtype, matrix + blocks * R.nbytes, fmas * k
            )
        self.report(
            f"residual, {n:,} x {k}",
            lambda on: on.residual(R, Z, weights[0]),
            R.dtype,
            2 * R.nbytes,
            4 * n * k,
        )


if __name__ == "__main__":
    options = arguments(__doc__)
    bench = Bench(options.device, options.repeats)
    header("kernel", "milliseconds", "speed-up over the reference", "binding limit", "share of it")
    rows = 150_000 if options.device == "cpu" else 2_000_000  # beyond a GPU's cache
    for width in (8, 16, 32, 64):
        bench.householder(rows, width, torch.float64)
    bench.householder(rows, 16, torch.float32)
    for precision in (torch.float32, torch.float64):
        bench.householder(1_000_000, 16, precision)
    bench.sparse(100, 16)
