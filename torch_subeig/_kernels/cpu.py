"""The native CPU kernels: each method allocates through torch and passes pointers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._transfers import Later
from . import pointers
from .cpu_sparse import SparseCpuKernels
from .cpu_stacks import NativeMembers, Tridiagonalization
from .csr import Csr, Pattern, Survey
from .graphs import Components, Edges
from .members import Members
from .pointers import ABSENT, array, block, vector
from .reference import WIDEST_PRODUCT
from .stacks import DenseSurvey, Diagonalization, Stack, offsets_of
from .wy import WyState

_MOST_DOTS, _NARROW, _WIDEST_OUTER = 12, 32, 64  # columns
_WIDEST_TALL = 6 * WIDEST_PRODUCT  # while the small factor fits the cache, ours keep up with BLAS


def _takes_dots(A: Tensor, B: Tensor) -> bool:
    """Whether the dense A times B suits csrc/cpu/dense.h."""
    return A.dtype == B.dtype and B.shape[1] <= _MOST_DOTS


class CpuKernels(SparseCpuKernels):
    name = "cpu"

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

    def add_product(self, B: Tensor, X: Tensor, S: Tensor) -> Tensor:
        if S.numel() > _WIDEST_TALL:
            return super().add_product(B, X, S)
        S = S.contiguous()
        self.native.add_product(block(B), block(X), block(S), torch.get_num_threads())
        return B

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
