"""The native CPU kernels that multiply by a sparse matrix, or solve with one."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor, get_num_threads

from .csr import Csr, Pattern
from .factors import SymmetricFactor
from .reference import ReferenceKernels
from .reference_sparse import Center

_HUGE_PAGE = 1 << 21  # bytes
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
    values: Tensor
    storage: tuple[Tensor, ...]


class SparseCpuKernels(ReferenceKernels):
    """What `CpuKernels` builds on."""

    def __init__(self, module: Any, instruction_set: str) -> None:
        self._module, self.native = module, module.instruction_sets()[instruction_set]

    def empty(self, rows: int, columns: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        out = torch.empty(rows, columns, dtype=dtype, device=device)
        return self._in_huge_pages(out) if out.nbytes > _HUGE_PAGE else out

    def _like(self, B: Tensor, rows: int, columns: int) -> Tensor:
        out = B.new_empty(rows, columns)
        return self._in_huge_pages(out) if out.nbytes > _HUGE_PAGE else out

    def _in_huge_pages(self, fresh: Tensor) -> Tensor:
        self._module.prefer_huge_pages(fresh.data_ptr(), fresh.nbytes)
        return fresh

    def _slice(self, A: Csr, dtype: torch.dtype) -> _Sliced:
        """The matrix keeps the result among its forms."""
        pattern, threads = A.pattern, get_num_threads()
        count = -(-pattern.height // self._module.slice_rows)
        rows = pattern.columns.new_empty(count * self._module.slice_rows)
        offsets = pattern.offsets.new_empty(count + 1)
        paired = self.native.arrange_slices(pattern, A.values, rows, offsets, threads)
        size = int(offsets[-1]) + self._module.look_ahead
        columns, values = self._like(rows, 1, size), self.empty(1, size, dtype, rows.device)
        view = _Slices(rows.data_ptr(), offsets.data_ptr(), columns.data_ptr(), count, paired)
        jumps = self.native.fill_slices(pattern, A.values, view, values, threads)
        sliced = _Sliced(
            view._replace(scattered=4 * jumps > size), values, (rows, offsets, columns)
        )
        return A.forms.setdefault(("slices", dtype), sliced)

    def chebyshev_steps(
        self, A: Csr, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: Center
    ) -> tuple[Tensor, Tensor]:
        slices, values, _ = A.forms.get(("slices", R.dtype)) or self._slice(A, R.dtype)
        steps, threads, room = weights.shape[0] // 2, get_num_threads(), None
        if strip := self.native.strip_columns(slices, Z, steps, threads):
            room = self._like(R, 3 * threads * len(R), strip)
        terms = R, Z, previous, weights, float(center)
        self.native.chebyshev_steps(slices, values, *terms, room, threads)
        return (previous, Z) if steps % 2 else (Z, previous)

    def lanczos_steps(self, A: Csr, vectors: Tensor, table: Tensor) -> bool:
        if vectors.dtype != torch.float32:
            return False
        slices, values, _ = A.forms.get(("slices", vectors.dtype)) or self._slice(A, vectors.dtype)
        self.native.lanczos_steps(slices, values, vectors, table, get_num_threads())
        return True

    def csr_matmul(self, A: Csr, B: Tensor, room: Tensor | None = None) -> Tensor:
        """The slices are faster, but one product does not repay making them."""
        out = self._like(B, A.pattern.height, B.shape[1]) if room is None else room
        if B.dtype == torch.float64:
            self.native.csr_matmul(A.pattern, A.values, B, out, get_num_threads())
        elif sliced := A.forms.get(("slices", B.dtype)):
            self.native.slices_matmul(*sliced[:2], B, out, get_num_threads())
        else:
            self.native.csr_matmul(A.pattern, A.values_as(B.dtype), B, out, get_num_threads())
        return out

    def permute_pattern(self, A: Pattern, order: Tensor) -> tuple[Tensor, Pattern, Tensor]:
        places, offsets = A.columns.new_empty(A.height), torch.empty_like(A.offsets)
        columns, entries = torch.empty_like(A.columns), torch.empty_like(A.columns)
        self.native.permute_pattern(A, order, places, offsets, columns, entries, get_num_threads())
        return places, Pattern(offsets, columns, A.width, True), entries

    def sparse_gradient(self, pattern: Pattern, U: Tensor, V: Tensor) -> Tensor:
        out = U.new_empty(pattern.entries)
        self.native.sparse_gradient(pattern, U, V, out, get_num_threads())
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
            A.pattern,
            A.values,
            inverse_diagonal,
            lower,
            B,
            source,
            X,
            out,
            target,
            get_num_threads(),
        )
        return X if out is None else out

    def symmetric_solve(
        self, F: SymmetricFactor, B: Tensor, forward: bool, backward: bool
    ) -> Tensor:
        (n, width), U, pattern = B.shape, F.U, F.U.pattern
        if ("runs", torch.int64) not in U.forms:
            starts = F.order.new_empty(n + 1)
            U.forms["runs", torch.int64] = starts[: self.native.find_runs(pattern, starts) + 1]
        threads = min(
            get_num_threads(), -(-2 * width // _PANEL), U.pattern.entries // _ENTRIES_PER_THREAD + 1
        )
        out, panels = self._like(B, n, width), self._like(B, threads, _PANEL * n)
        arrays = (U.values, F.pivots, U.forms["runs", torch.int64], F.order)
        self.native.symmetric_solve(pattern, *arrays, forward, backward, B, out, panels)
        return out
