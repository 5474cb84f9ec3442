"""The native CPU kernels that multiply by a sparse matrix, or solve with one."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import pointers
from .csr import Csr, Pattern
from .cycle import Cycle
from .factors import SymmetricFactor
from .pointers import ABSENT, array, block, vector
from .reference import ReferenceKernels

_HUGE_PAGE, _LINE = 1 << 21, 64  # bytes
_LEAST_STRIP_STEPS, _LEAST_STRIP_BYTES = 12, 1 << 20  # that repay copying a block in strips
_PANEL, _ENTRIES_PER_THREAD = 8, 1 << 13  # the first as in csrc/cpu/supernodes.h


class _Slices(NamedTuple):
    """As in csrc/views.h."""

    rows: int
    offsets: int
    columns: int
    length: int
    paired: bool
    scattered: bool = False


class _Sliced(NamedTuple):
    """A matrix as csrc/cpu/slices.h takes it."""

    pattern: _Slices
    values: pointers.View
    storage: tuple[Tensor, ...]


class SparseCpuKernels(ReferenceKernels):
    """What `CpuKernels` builds on."""

    def __init__(self, module: Any, instruction_set: str) -> None:
        self._module, self.native = module, module.instruction_sets()[instruction_set]

    def empty(self, rows: int, columns: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        out = torch.empty(rows, columns, dtype=dtype, device=device)
        if out.nbytes > _HUGE_PAGE:
            self._module.prefer_huge_pages(out.data_ptr(), out.nbytes)
        return out

    def _like(self, B: Tensor, rows: int, columns: int) -> Tensor:
        return self.empty(rows, columns, B.dtype, B.device)

    def _sliced(self, A: Csr, dtype: torch.dtype) -> _Sliced:
        if ("slices", dtype) not in A.forms:
            pattern, threads = pointers.pattern(A.pattern), torch.get_num_threads()
            count = -(-A.pattern.height // self._module.slice_rows)
            rows = A.pattern.columns.new_empty(count * self._module.slice_rows)
            offsets = A.pattern.offsets.new_empty(count + 1)
            paired = self.native.arrange_slices(
                pattern, *map(vector, (A.values, rows, offsets)), threads
            )
            size = int(offsets[-1]) + self._module.look_ahead
            columns, values = (self.empty(1, size, t, rows.device) for t in (torch.int32, dtype))
            view = _Slices(rows.data_ptr(), offsets.data_ptr(), columns.data_ptr(), count, paired)
            jumps = self.native.fill_slices(pattern, vector(A.values), view, block(values), threads)
            A.forms["slices", dtype] = _Sliced(
                view._replace(scattered=4 * jumps > size),
                block(values),
                (rows, offsets, columns, values),
            )
        return A.forms["slices", dtype]

    def chebyshev_steps(
        self, A: Csr, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: float
    ) -> tuple[Tensor, Tensor]:
        sliced, steps = self._sliced(A, R.dtype), len(weights) // 2
        line = _LINE // R.itemsize // (1 + sliced.pattern.paired)

        def run(*blocks: Tensor) -> None:
            threads = torch.get_num_threads()
            self.native.chebyshev_steps(*sliced[:2], *map(block, blocks), center, threads)

        long = steps >= _LEAST_STRIP_STEPS and Z.nbytes > _LEAST_STRIP_BYTES
        if not (sliced.pattern.scattered and long and R.shape[1] > line):
            run(R, Z, previous, weights)
        else:  # one line of each row takes all the steps, so that more rows stay in the cache
            room = self._like(R, 3, len(R) * line)
            for *parts, own in zip(
                *(B.split(line, dim=1) for B in (R, Z, previous, weights)), strict=True
            ):
                copies = room[:, : parts[0].numel()].unflatten(1, parts[0].shape)
                for copy, part in zip(copies, parts, strict=True):
                    copy.copy_(part)
                run(*copies, own)
                parts[1].copy_(copies[1])
                parts[2].copy_(copies[2])
        return (previous, Z) if steps % 2 else (Z, previous)

    def lanczos_cycle(self, A: Csr, cycle: Cycle) -> int:
        matrix, goal = self._sliced(A, cycle.weights.dtype)[:2], np.hstack(cycle.goal)
        blocks = [block(B) for B in (cycle.deflated, *cycle.terms, *cycle.basis)]
        rest = blocks, block(cycle.table), array(goal), torch.get_num_threads()
        return self.native.lanczos_cycle(*matrix, block(cycle.weights), cycle.center, *rest)

    def csr_matmul(self, A: Csr, B: Tensor) -> Tensor:
        out, narrow = self._like(B, A.pattern.height, B.shape[1]), B.dtype == torch.float32
        threads = torch.get_num_threads()
        if narrow and B.stride() == (1, 1) and B.shape[1] == 1:
            self.native.slices_matvec(*self._sliced(A, B.dtype)[:2], block(B), block(out), threads)
        else:
            values = vector(A.values_as(B.dtype) if narrow else A.values)
            self.native.csr_matmul(
                pointers.pattern(A.pattern), values, block(B), block(out), threads
            )
        return out

    def sparse_gradient(self, pattern: Pattern, U: Tensor, V: Tensor) -> Tensor:
        out = U.new_empty(pattern.entries)
        self.native.sparse_gradient(
            pointers.pattern(pattern), block(U), block(V), vector(out), torch.get_num_threads()
        )
        return out

    def triangular_solve(
        self,
        A: Csr,
        inverse_diagonal: Tensor,
        lower: bool,
        B: Tensor,
        source: Tensor | None = None,
        target: Tensor | None = None,
    ) -> Tensor:
        X = B if source is None else self._like(B, *B.shape)
        out = None if target is None else self._like(B, *B.shape)
        self.native.triangular_solve(
            pointers.pattern(A.pattern),
            vector(A.values),
            vector(inverse_diagonal),
            lower,
            block(B),
            vector(source),
            block(X),
            ABSENT if out is None else block(out),
            vector(target),
            torch.get_num_threads(),
        )
        return X if out is None else out

    def symmetric_solve(
        self, F: SymmetricFactor, B: Tensor, forward: bool, backward: bool
    ) -> Tensor:
        (n, width), U, pattern = B.shape, F.U, pointers.pattern(F.U.pattern)
        if ("runs", torch.int64) not in U.forms:
            starts = F.order.new_empty(n + 1)
            U.forms["runs", torch.int64] = starts[
                : self.native.find_runs(pattern, vector(starts)) + 1
            ]
        threads = min(
            torch.get_num_threads(),
            -(-2 * width // _PANEL),
            U.pattern.entries // _ENTRIES_PER_THREAD + 1,
        )
        out, panels = self._like(B, n, width), self._like(B, threads, _PANEL * n)
        arrays = map(vector, (U.values, F.pivots, U.forms["runs", torch.int64], F.order))
        self.native.symmetric_solve(
            pattern, *arrays, forward, backward, *map(block, (B, out, panels))
        )
        return out
