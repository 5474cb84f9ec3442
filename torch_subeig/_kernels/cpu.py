"""The native CPU kernels: each method allocates through torch and passes pointers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._transfers import Later
from . import pointers
from .cpu_stacks import NativeMembers, Tridiagonalization
from .csr import Csr, Pattern, Survey
from .cycle import Cycle
from .factors import SymmetricFactor
from .graphs import Components, Edges
from .members import Members
from .pointers import ABSENT, array, block, vector
from .reference import WIDEST_PRODUCT, ReferenceKernels
from .stacks import DenseSurvey, Diagonalization, Stack, offsets_of
from .wy import WyState

_HUGE_PAGE = 1 << 21
_MOST_DOTS, _NARROW, _WIDEST_OUTER = 12, 32, 64  # columns
_WIDEST_TALL = 6 * WIDEST_PRODUCT  # while the small factor fits the cache, ours keep up with BLAS
_PANEL, _ENTRIES_PER_THREAD = 8, 1 << 13  # the first as in csrc/cpu/supernodes.h


class _Sliced(NamedTuple):
    """A matrix as csrc/cpu/slices.h takes it."""

    pattern: tuple[int, int, int, int]
    values: pointers.View
    scattered: bool  # whether neighbouring rows read distant parts of a block
    storage: tuple[Tensor, ...]


def _takes_dots(A: Tensor, B: Tensor) -> bool:
    """Whether the dense A times B suits csrc/cpu/dense.h."""
    return A.dtype == B.dtype and B.shape[1] <= _MOST_DOTS


class CpuKernels(ReferenceKernels):
    name = "cpu"

    def __init__(self, module: Any, instruction_set: str) -> None:
        self._module, self.native = module, module.instruction_sets()[instruction_set]

    def empty(self, rows: int, columns: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        out = torch.empty(rows, columns, dtype=dtype, device=device)
        if out.nbytes > _HUGE_PAGE:
            self._module.prefer_huge_pages(out.data_ptr(), out.nbytes)
        return out

    def _like(self, B: Tensor, rows: int, columns: int) -> Tensor:
        return self.empty(rows, columns, B.dtype, B.device)

    def gram(self, X: Tensor, Y: Tensor, symmetric: bool = False) -> Tensor:
        if X.shape[1] == Y.shape[1] == 1 and X.is_contiguous() and Y.is_contiguous():
            return self.row_dots(X.view(1, -1), Y.view(1, -1))
        if X.shape[1] * Y.shape[1] > _WIDEST_TALL:
            return super().gram(X, Y, symmetric)
        out = X.new_empty(X.shape[1], Y.shape[1], dtype=torch.float64)
        self.native.gram(block(X), block(Y), symmetric, block(out), torch.get_num_threads())
        return out

    def rotate(self, X: Tensor, S: Tensor, out: Tensor | None = None) -> Tensor:
        if S.numel() > _WIDEST_TALL:
            return super().rotate(X, S, out)
        S = S.contiguous()
        out = self._like(X, X.shape[0], S.shape[1]) if out is None else out
        self.native.rotate(block(X), block(S), block(out), torch.get_num_threads())
        return out

    def dense_matmul(self, A: Tensor, B: Tensor) -> Tensor:
        """BLAS would repack A, which a narrow B does not repay."""
        if _takes_dots(A, B):
            multiply = self.native.dense_matmul
        elif A.dtype == B.dtype == torch.float32 and B.shape[1] <= _NARROW:
            multiply = self.native.rotate  # whose one running sum is too rough for float64
        else:
            return super().dense_matmul(A, B)
        out = self._like(B, *B.shape)
        multiply(block(A), block(B), block(out), torch.get_num_threads())
        return out

    def dense_chebyshev_steps(
        self, A: Tensor, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: float
    ) -> tuple[Tensor, Tensor]:
        if not _takes_dots(A, R):
            return super().dense_chebyshev_steps(A, R, Z, previous, weights, center)
        blocks = map(block, (A, R, Z, previous, weights))
        self.native.dense_chebyshev_steps(*blocks, center, torch.get_num_threads())
        return (previous, Z) if weights.shape[0] // 2 % 2 else (Z, previous)

    def apply_h(
        self, Y: Tensor, T: Tensor, B: Tensor, transpose: bool = False, out: Tensor | None = None
    ) -> Tensor:
        if Y.shape[1] * B.shape[1] > WIDEST_PRODUCT:
            return super().apply_h(Y, T, B, transpose, out)
        T = T.contiguous()
        out = self._like(B, *B.shape) if out is None else out
        threads = torch.get_num_threads()
        self.native.apply_h(block(Y), block(T), block(B), transpose, block(out), threads)
        return out

    def modified_lu(self, Q: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        n, k = Q.shape
        Y, U, T, signs = self._like(Q, n, k), Q.new_empty(k, k), Q.new_empty(k, k), Q.new_empty(k)
        threads = torch.get_num_threads()
        self.native.modified_lu(block(Q), block(Y), block(U), block(T), vector(signs), threads)
        return Y, U, T, signs

    def wy_step(self, X: Tensor, W: Tensor, state: WyState, tail: Tensor | None = None) -> None:
        blocks = block(X), block(W), ABSENT if tail is None else block(tail)
        self.native.wy_step(*blocks, pointers.wy_state(state), torch.get_num_threads())

    def wy_steps(self, A: Csr | Tensor, X: Tensor, W: Tensor, state: WyState) -> Tensor:
        if isinstance(A, Tensor) and not _takes_dots(A, X):
            return super().wy_steps(A, X, W, state)
        blocks, threads = (block(X), block(W)), torch.get_num_threads()
        self.native.wy_steps(*pointers.matrix(A), *blocks, pointers.wy_state(state), threads)
        return W

    def residual(self, X: Tensor, W: Tensor, shifts: Tensor) -> Tensor:
        sums = X.new_empty(3, X.shape[1], dtype=torch.float64)
        threads = torch.get_num_threads()
        self.native.residual(block(X), block(W), vector(shifts), block(sums), threads)
        return sums

    def ritz_grams(self, X: Tensor, W: Tensor, anchor: Tensor | None) -> Tensor:
        width = X.shape[1]
        if width**2 > _WIDEST_TALL:
            return super().ritz_grams(X, W, anchor)
        out = X.new_empty(2 * width + (0 if anchor is None else anchor.shape[1]), width)
        start = ABSENT if anchor is None else block(anchor)
        self.native.ritz_grams(block(X), block(W), start, block(out), torch.get_num_threads())
        return out

    def ritz_rotate(self, X: Tensor, W: Tensor, S: Tensor, shifts: Tensor) -> Tensor:
        if S.numel() > _WIDEST_TALL:
            return super().ritz_rotate(X, W, S, shifts)
        sums, threads = X.new_empty(3, X.shape[1]), torch.get_num_threads()
        self.native.ritz_rotate(block(X), block(W), block(S), vector(shifts), block(sums), threads)
        return sums

    def lanczos_step(self, blocks: Sequence[Tensor], table: Tensor, step: int, out: Tensor) -> None:
        views, threads = [block(B) for B in blocks], torch.get_num_threads()
        independence = self.native.lanczos_step(views, block(table), step, block(out), threads)
        table.numpy()[step, -1] = independence

    def lanczos_vector_step(
        self, w: Tensor, v: Tensor, before: Tensor, Y: Tensor | None, last: Tensor, rows: Any = None
    ) -> Tensor:
        if rows is not None:
            return super().lanczos_vector_step(w, v, before, Y, last, rows)
        out, deflated = torch.empty_like(last), ABSENT if Y is None else block(Y)
        columns, threads = map(block, (w, v, before)), torch.get_num_threads()
        self.native.lanczos_vector_step(*columns, deflated, vector(last), vector(out), threads)
        return out

    def basis_combine(self, blocks: Sequence[Tensor], S: Tensor, out: Tensor) -> Tensor:
        gram = S.new_empty(S.shape[1], S.shape[1], dtype=torch.float64)
        views, threads = [block(B) for B in blocks], torch.get_num_threads()
        self.native.basis_combine(views, block(S), block(out), block(gram), threads)
        return gram

    def row_dots(self, V: Tensor, B: Tensor) -> Tensor:
        out = V.new_empty(len(V), len(B), dtype=torch.float64)
        self.native.row_dots(block(V), block(B), block(out), torch.get_num_threads())
        return out

    def row_combine(self, S: Tensor, V: Tensor, out: Tensor, add: bool = False) -> Tensor:
        S = S.contiguous()
        self.native.row_combine(block(S), block(V), block(out), add, torch.get_num_threads())
        return out

    def scaled_residual(
        self, X: Tensor, W: Tensor, shifts: Tensor, scales: Tensor, dtype: torch.dtype
    ) -> Tensor:
        out = self.empty(X.shape[0], X.shape[1], dtype, X.device)
        self.native.scaled_residual(
            block(X), block(W), vector(shifts), vector(scales), block(out), torch.get_num_threads()
        )
        return out

    def add_correction(
        self, X: Tensor, Z: Tensor, scales: Tensor, first: int
    ) -> tuple[Tensor, Tensor]:
        out, squares = self._like(X, *X.shape), X.new_empty(Z.shape[1])
        threads = torch.get_num_threads()
        self.native.add_correction(
            block(X), block(Z), vector(scales), first, block(out), vector(squares), threads
        )
        return out, squares

    def random_block(self, seed: int, first_row: int, out: Tensor) -> Tensor:
        self.native.random_block(seed, first_row, block(out), torch.get_num_threads())
        return out

    def chebyshev_update(
        self,
        product: Tensor,
        R: Tensor,
        Z: Tensor,
        previous: Tensor,
        weights: Tensor,
        center: float,
    ) -> None:
        blocks = map(block, (product, R, Z, previous, weights))
        self.native.chebyshev_update(*blocks, center, torch.get_num_threads())

    def _sliced(self, A: Csr, dtype: torch.dtype) -> _Sliced:
        if ("slices", dtype) not in A.forms:
            pattern, threads = pointers.pattern(A.pattern), torch.get_num_threads()
            count = -(-A.pattern.height // self._module.slice_rows)
            rows = A.pattern.columns.new_empty(count * self._module.slice_rows)
            offsets = A.pattern.offsets.new_empty(count + 1)
            self.native.arrange_slices(pattern, vector(rows), vector(offsets), threads)
            size = int(offsets[-1]) + self._module.look_ahead
            columns, values = (self.empty(1, size, t, rows.device) for t in (torch.int32, dtype))
            view = rows.data_ptr(), offsets.data_ptr(), columns.data_ptr(), count
            jumps = self.native.fill_slices(pattern, vector(A.values), view, block(values), threads)
            A.forms["slices", dtype] = _Sliced(
                view, block(values), 4 * jumps > size, (rows, offsets, columns, values)
            )
        return A.forms["slices", dtype]

    def chebyshev_steps(
        self, A: Csr, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: float
    ) -> tuple[Tensor, Tensor]:
        matrix, blocks = self._sliced(A, R.dtype)[:3], map(block, (R, Z, previous, weights))
        self.native.chebyshev_steps(*matrix, *blocks, center, torch.get_num_threads())
        return (previous, Z) if weights.shape[0] // 2 % 2 else (Z, previous)

    def lanczos_cycle(self, A: Csr, cycle: Cycle) -> int:
        matrix, goal = self._sliced(A, cycle.weights.dtype)[:3], np.hstack(cycle.goal)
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

    def extended_residual(
        self, A: Csr | Tensor, X: Tensor, B: Tensor, shifts: Tensor
    ) -> tuple[Tensor, Tensor]:
        high, low = self._like(B, *B.shape), self._like(B, *B.shape)
        threads = torch.get_num_threads()
        self.native.extended_residual(
            *pointers.matrix(A),
            block(X),
            block(B),
            vector(shifts),
            block(high),
            block(low),
            threads,
        )
        return high, low

    def survey(
        self, offsets: Tensor, columns: Tensor, values: Tensor, width: int
    ) -> tuple[Later[Survey], Tensor]:
        narrowed = (
            None if columns.dtype == torch.int32 else torch.empty_like(columns, dtype=torch.int32)
        )
        found = self.native.survey(
            *map(vector, (offsets, columns, values)),
            width,
            vector(narrowed),
            torch.get_num_threads(),
        )
        survey = Survey(*(getattr(found, name) for name in Survey._fields))
        return (lambda: survey), columns if narrowed is None else narrowed

    def diagonalize(self, stack: Stack, dtype: torch.dtype = torch.float64) -> Diagonalization:
        found = Tridiagonalization(self, stack, dtype)
        return super().diagonalize(stack) if np.isnan(found.values).any() else found

    def members(self, A: Tensor, mirrored: bool) -> Members:
        return NativeMembers(self, A, mirrored)

    def segment_gram(self, offsets: Tensor, U: Tensor, V: Tensor) -> Tensor:
        out = U.new_zeros(len(offsets) - 1, U.shape[1], V.shape[1], dtype=torch.float64)
        blocks = map(block, (U, V, out.flatten(1)))
        self.native.segment_gram(vector(offsets), *blocks, torch.get_num_threads())
        return out.to(U.dtype)

    def segment_rotate(
        self, offsets: Tensor, X: Tensor, S: Tensor, B: Tensor | None = None
    ) -> Tensor:
        out, S = self._like(X, len(X), S.shape[2]), S.contiguous()
        blocks = block(X), block(S.flatten(1)), ABSENT if B is None else block(B), block(out)
        self.native.segment_rotate(vector(offsets), *blocks, torch.get_num_threads())
        return out

    def symmetric_outer(self, U: Tensor, V: Tensor, dtype: torch.dtype) -> Tensor:
        count, n, k = U.shape
        if k > _WIDEST_OUTER or dtype.itemsize < 4:
            return super().symmetric_outer(U, V, dtype)
        out = self.empty(count * n, n, dtype, U.device)
        blocks = map(block, (U.view(-1, k), V.view(-1, k), out))
        self.native.symmetric_outer(*blocks, torch.get_num_threads())
        return out.view(count, n, n)

    def pair_edges(self, index: Tensor, n: int) -> Edges:
        offsets, places = index.new_empty(n + 1), torch.empty_like(index[0])
        entries = index.new_empty(3, index.numel() + n)
        size = self.native.pair_edges(block(index), vector(offsets), block(entries), vector(places))
        rows, columns, mirror = entries[:, :size]
        return Edges(Pattern(offsets, columns.int(), n), rows, columns, mirror, places)

    def components(self, edges: Edges, weights: Tensor) -> Components:
        out = edges.rows.new_empty(4, edges.pattern.width)
        count = self.native.components(pointers.pattern(edges.pattern), vector(weights), block(out))
        label, nodes, places, sizes = out
        return Components(label, nodes, places, sizes.numpy()[:count])

    def deflated_laplacians(
        self, edges: Edges, values: Tensor, null: Tensor, parts: Components, run: slice
    ) -> Stack:
        orders, rows = parts.sizes[run], offsets_of(parts.sizes)[run.start : run.stop + 1]
        layout, tops = np.stack([rows, offsets_of(orders**2)]), np.empty(len(orders))
        out = self._like(values, 1, int(layout[1, -1]))
        self.native.deflated_laplacians(
            pointers.pattern(edges.pattern),
            *map(vector, (values, null, parts.nodes, parts.places)),
            array(layout),
            block(out),
            array(tops),
            torch.get_num_threads(),
        )
        return Stack(out[0], orders, tops)

    def dense_survey(self, A: Tensor, mirrored: bool) -> DenseSurvey:
        out = A.new_empty(len(A), len(DenseSurvey._fields), dtype=torch.float64)
        self.native.dense_survey(
            block(A.flatten(0, 1)), mirrored, block(out), torch.get_num_threads()
        )
        return DenseSurvey(*out.numpy().T)

    def csr_asymmetry(self, A: Csr, means: Tensor | None = None) -> Later[Any]:
        found = self.native.csr_asymmetry(
            pointers.pattern(A.pattern), vector(A.values), vector(means), torch.get_num_threads()
        )
        return lambda: found
