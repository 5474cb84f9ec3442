"""The native CPU kernels: each method allocates through torch and passes pointers."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from . import pointers
from .csr import Csr, Pattern, Survey
from .pointers import ABSENT, block, vector
from .twins import Twins

# Beyond this many multiply-adds per row, the small factor leaves the cache and BLAS is faster.
_WIDEST_PRODUCT = 128 * 128
_HUGE_PAGE = 1 << 21


class CpuKernels(Twins):
    name = "cpu"

    def __init__(self, module: Any, instruction_set: str) -> None:
        self._module, self._native = module, module.instruction_sets()[instruction_set]

    def empty(self, rows: int, columns: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        out = torch.empty(rows, columns, dtype=dtype, device=device)
        if out.nbytes > _HUGE_PAGE:
            self._module.prefer_huge_pages(out.data_ptr(), out.nbytes)
        return out

    def _like(self, B: Tensor, rows: int, columns: int) -> Tensor:
        return self.empty(rows, columns, B.dtype, B.device)

    def gram(self, X: Tensor, Y: Tensor, symmetric: bool = False) -> Tensor:
        if X.shape[1] * Y.shape[1] > _WIDEST_PRODUCT * (4 if symmetric else 1):
            return super().gram(X, Y, symmetric)
        out = X.new_empty(X.shape[1], Y.shape[1], dtype=torch.float64)
        self._native.gram(block(X), block(Y), symmetric, block(out), torch.get_num_threads())
        return out

    def rotate(self, X: Tensor, S: Tensor, out: Tensor | None = None) -> Tensor:
        if S.numel() > _WIDEST_PRODUCT:
            return super().rotate(X, S, out)
        S = S.contiguous()
        out = self._like(X, X.shape[0], S.shape[1]) if out is None else out
        self._native.rotate(block(X), block(S), block(out), torch.get_num_threads())
        return out

    def dense_matmul(self, A: Tensor, B: Tensor) -> Tensor:
        # BLAS would repack A, which a narrow B does not repay. Float64 needs its blocked sums.
        if not (A.dtype == B.dtype == torch.float32 and 4 <= B.shape[1] <= 32):
            return super().dense_matmul(A, B)
        out = self._like(B, *B.shape)
        self._native.rotate(block(A), block(B), block(out), torch.get_num_threads())
        return out

    def apply_h(
        self, Y: Tensor, T: Tensor, B: Tensor, transpose: bool = False, out: Tensor | None = None
    ) -> Tensor:
        if Y.shape[1] * B.shape[1] > _WIDEST_PRODUCT:
            return super().apply_h(Y, T, B, transpose, out)
        T = T.contiguous()
        out = self._like(B, *B.shape) if out is None else out
        threads = torch.get_num_threads()
        self._native.apply_h(block(Y), block(T), block(B), transpose, block(out), threads)
        return out

    def modified_lu(self, Q: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        n, k = Q.shape
        Y, U, T, signs = self._like(Q, n, k), Q.new_empty(k, k), Q.new_empty(k, k), Q.new_empty(k)
        threads = torch.get_num_threads()
        self._native.modified_lu(block(Q), block(Y), block(U), block(T), vector(signs), threads)
        return Y, U, T, signs

    def residual(self, X: Tensor, W: Tensor, shifts: Tensor) -> Tensor:
        sums = X.new_empty(3, X.shape[1], dtype=torch.float64)
        threads = torch.get_num_threads()
        self._native.residual(block(X), block(W), vector(shifts), block(sums), threads)
        return sums

    def ritz_grams(self, X: Tensor, W: Tensor, anchor: Tensor | None) -> Tensor:
        width = X.shape[1]
        if width**2 > 4 * _WIDEST_PRODUCT:
            return super().ritz_grams(X, W, anchor)
        out = X.new_empty(2 * width + (0 if anchor is None else anchor.shape[1]), width)
        start = ABSENT if anchor is None else block(anchor)
        self._native.ritz_grams(block(X), block(W), start, block(out), torch.get_num_threads())
        return out

    def ritz_rotate(self, X: Tensor, W: Tensor, S: Tensor, shifts: Tensor) -> Tensor:
        if S.numel() > _WIDEST_PRODUCT:
            return super().ritz_rotate(X, W, S, shifts)
        sums, threads = X.new_empty(3, X.shape[1]), torch.get_num_threads()
        self._native.ritz_rotate(block(X), block(W), block(S), vector(shifts), block(sums), threads)
        return sums

    def scaled_residual(
        self, X: Tensor, W: Tensor, shifts: Tensor, scales: Tensor, dtype: torch.dtype
    ) -> Tensor:
        out = self.empty(X.shape[0], X.shape[1], dtype, X.device)
        self._native.scaled_residual(
            block(X), block(W), vector(shifts), vector(scales), block(out), torch.get_num_threads()
        )
        return out

    def add_correction(
        self, X: Tensor, Z: Tensor, scales: Tensor, first: int
    ) -> tuple[Tensor, Tensor]:
        out, squares = self._like(X, *X.shape), X.new_empty(Z.shape[1])
        threads = torch.get_num_threads()
        self._native.add_correction(
            block(X), block(Z), vector(scales), first, block(out), vector(squares), threads
        )
        return out, squares

    def random_block(self, seed: int, first_row: int, out: Tensor) -> Tensor:
        self._native.random_block(seed, first_row, block(out), torch.get_num_threads())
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
        self._native.chebyshev_update(*blocks, center, torch.get_num_threads())

    def chebyshev_steps(
        self, A: Csr, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: float
    ) -> tuple[Tensor, Tensor]:
        blocks = map(block, (R, Z, previous, weights))
        self._native.chebyshev_steps(
            pointers.pattern(A.pattern), vector(A.values), *blocks, center, torch.get_num_threads()
        )
        return (previous, Z) if weights.shape[0] // 2 % 2 else (Z, previous)

    def csr_matmul(self, A: Csr, B: Tensor) -> Tensor:
        out = self._like(B, A.pattern.height, B.shape[1])
        threads = torch.get_num_threads()
        self._native.csr_matmul(
            pointers.pattern(A.pattern), vector(A.values), block(B), block(out), threads
        )
        return out

    def sparse_gradient(self, pattern: Pattern, U: Tensor, V: Tensor) -> Tensor:
        out = U.new_empty(pattern.entries)
        self._native.sparse_gradient(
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
        self._native.triangular_solve(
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

    def extended_residual(
        self, A: Csr | Tensor, X: Tensor, B: Tensor, shifts: Tensor
    ) -> tuple[Tensor, Tensor]:
        if isinstance(A, Tensor):
            matrix = (0, 0, A.shape[0]), block(A)
        else:
            matrix = pointers.pattern(A.pattern), vector(A.values)
        high, low = self._like(B, *B.shape), self._like(B, *B.shape)
        threads = torch.get_num_threads()
        self._native.extended_residual(
            *matrix, block(X), block(B), vector(shifts), block(high), block(low), threads
        )
        return high, low

    def survey(
        self, offsets: Tensor, columns: Tensor, values: Tensor, width: int
    ) -> tuple[Survey, Tensor]:
        narrowed = (
            None if columns.dtype == torch.int32 else torch.empty_like(columns, dtype=torch.int32)
        )
        found = self._native.survey(
            *map(vector, (offsets, columns, values)),
            width,
            vector(narrowed),
            torch.get_num_threads(),
        )
        survey = Survey(*(getattr(found, name) for name in Survey._fields))
        return survey, columns if narrowed is None else narrowed

    def csr_asymmetry(self, A: Csr, means: Tensor | None = None) -> float:
        return self._native.csr_asymmetry(
            pointers.pattern(A.pattern), vector(A.values), vector(means), torch.get_num_threads()
        )
