"""The native CUDA kernels: each method allocates through torch and launches on its stream.

Whatever has no kernel here stays with the reference kernels, and so do plain products with A where
torch's are as exact and as repeatable as the user has asked.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.devices import is_capturing
from .._support.transfers import Later, later
from .csr import CHUNK_ENTRIES, Csr, Pattern, Survey
from .cuda_stacks import CudaMembers, JacobiDiagonalization, jacobi_eigh
from .device_costs import card_costs
from .diagonalization import Diagonalization
from .members import Members
from .precision import float32_is_degraded
from .projection import LEAST_INDEPENDENCE, BasisBlocks, BasisStep, Projection, Ranking
from .reference import ReferenceKernels
from .reference_blocks import WIDEST_PRODUCT
from .reference_sparse import Center
from .stacks import Stack
from .validation import survey_of
from .wy import WyState

# Sums over rows go by segments: enough to fill a large GPU, each long enough to be worth a block.
_MOST_SEGMENTS = 1024
_LEAST_SEGMENT_ROWS = 256
_ROWS_PER_SURVEY_BLOCK = 32


class CudaKernels(ReferenceKernels):
    name = "cuda"

    def __init__(self, module: Any) -> None:
        self._module = module

    def launch(self, name: str, on: Tensor, *arguments: Any) -> None:
        kernel = getattr(self._module, name)
        if not on.is_cuda:  # the tests' emulator
            kernel(*arguments, 0)
            return
        with torch.cuda.device(on.device):
            kernel(*arguments, torch.cuda.current_stream().cuda_stream)

    @staticmethod
    def _partial(X: Tensor, size: int) -> Tensor:
        """Scratch for a sum of this size over X's rows; never more elements than X has."""
        rows = X.shape[0] // max(_LEAST_SEGMENT_ROWS, size // max(X.shape[1], 1))
        return X.new_empty(max(1, min(_MOST_SEGMENTS, rows)), size, dtype=torch.float64)

    def gram(self, X: Tensor, Y: Tensor, symmetric: bool = False) -> Tensor:
        if X.shape[1] * Y.shape[1] > WIDEST_PRODUCT:
            return super().gram(X, Y, symmetric)
        out = X.new_empty(X.shape[1], Y.shape[1], dtype=torch.float64)
        partial = self._partial(X, out.numel())
        self.launch("gram", X, X, Y, symmetric, partial, out)
        return out

    def rotate(self, X: Tensor, S: Tensor, out: Tensor | None = None) -> Tensor:
        if S.numel() > WIDEST_PRODUCT:
            return super().rotate(X, S, out)
        if out is not None and S.shape[1] > self._module.widest_in_place:
            return out.copy_(self.rotate(X, S))
        S = S.contiguous()
        out = X.new_empty(X.shape[0], S.shape[1]) if out is None else out
        self.launch("rotate", X, X, S, out)
        return out

    def dense_matmul(self, A: Tensor, B: Tensor) -> Tensor:
        if not (A.dtype == B.dtype == torch.float32 and float32_is_degraded(B.device)):
            return super().dense_matmul(A, B)
        B, out = B.contiguous(), B.new_empty(B.shape)
        self.launch("dense_matmul", B, A, None, B, out)
        return out

    def apply_h(
        self, Y: Tensor, T: Tensor, B: Tensor, transpose: bool = False, out: Tensor | None = None
    ) -> Tensor:
        if Y.shape[1] * B.shape[1] > WIDEST_PRODUCT:
            return super().apply_h(Y, T, B, transpose, out)
        T, S = T.contiguous(), B.new_empty(Y.shape[1], B.shape[1])
        out = B.new_empty(B.shape) if out is None else out
        scratch = self._partial(Y, S.numel()), torch.empty_like(S, dtype=torch.float64), S
        self.launch("apply_h", B, Y, T, B, transpose, *scratch, out)
        return out

    def modified_lu(self, Q: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        k = Q.shape[1]
        work, Y, signs = (
            Q.new_empty(3 * k, k, dtype=torch.float64),
            Q.new_empty(Q.shape),
            Q.new_empty(k),
        )
        inverse, U, T = (Q.new_empty(k, k) for _ in range(3))
        self.launch("modified_lu", Q, Q, work, inverse, Y, U, T, signs)
        return Y, U, T, signs

    def wy_step(self, X: Tensor, W: Tensor, state: WyState, tail: Tensor | None = None) -> None:
        if state.k**2 > WIDEST_PRODUCT:
            return super().wy_step(X, W, state, tail)
        partial = self._partial(X, (2 * state.k + 1) * state.k)
        blocks = X, W, tail
        return self.launch("wy_step", X, *blocks, state, partial)

    def residual(self, X: Tensor, W: Tensor, shifts: Tensor) -> Tensor:
        sums = X.new_empty(3, X.shape[1], dtype=torch.float64)
        partial = self._partial(X, sums.numel())
        self.launch("residual", X, X, W, shifts, partial, sums)
        return sums

    def projected_pairs(self, G: Tensor, H: Tensor, ranking: Ranking) -> Tensor:
        if (width := len(G)) > self._module.widest_projection:
            return super().projected_pairs(G, H, ranking)
        work, out = G.new_empty(3 * width, width), G.new_empty(width + 2, width)
        self.launch("projected_pairs", G, G, H, ranking, LEAST_INDEPENDENCE, work, out)
        return out

    def basis_grams(
        self,
        X: Tensor,
        N: Tensor,
        Z: Tensor,
        R: Tensor,
        AN: Tensor,
        AZ: Tensor,
        center: float,
        unit: float,
    ) -> Tensor:
        if (width := X.shape[1] + N.shape[1] + Z.shape[1]) > self._module.widest_basis:
            return super().basis_grams(X, N, Z, R, AN, AZ, center, unit)
        out = X.new_empty(2 * width, width)
        scratch = self._partial(X, out.numel()), X.new_empty(out.numel() + X.shape[1] ** 2)
        self.launch("basis_grams", X, X, N, Z, R, AN, AZ, center, unit, *scratch, out)
        return out

    def basis_pairs(
        self, grams: Tensor, values: Tensor, how: Projection, ranking: Ranking
    ) -> Tensor:
        if (width := grams.shape[-1]) > self._module.widest_basis:
            if is_capturing(grams.device):
                raise RuntimeError(
                    "A CUDA graph can hold fixed steps on a block of up to "
                    f"{self._module.widest_basis // 2} columns with its guards, and this one has "
                    f"{width // 2}. Ask for fewer pairs, or run the step outside the graph."
                )
            return super().basis_pairs(grams, values, how, ranking)
        out, sums = grams.new_empty(*grams.shape[:-2], width + 3, width), grams.view(-1, width)
        work = grams.new_empty(5 * len(sums) // 2, width)
        self.launch("basis_pairs", grams, sums, values, how, ranking, work, out.view(-1, width))
        return out

    def rotate_basis(self, X: Tensor, N: Tensor, Z: Tensor, S: Tensor) -> None:
        if len(S) > self._module.widest_basis:
            return super().rotate_basis(X, N, Z, S)
        return self.launch("rotate_basis", X, X, N, Z, S)

    def basis_residuals(self, X: Tensor, W: Tensor, values: Tensor, R: Tensor) -> Tensor:
        squares, partial = X.new_empty(X.shape[1]), self._partial(X, X.shape[1])
        self.launch("basis_residuals", X, X, W, values, R, partial, squares)
        return squares

    def basis_step(
        self, A: Csr, V: BasisBlocks, values: Tensor, how: Projection, ranking: Ranking
    ) -> BasisStep:
        if (width := V.X.shape[1] + V.AN.shape[1] + V.Z.shape[1]) > self._module.widest_basis:
            return super().basis_step(A, V, values, how, ranking)
        matrix = *self._matrix(A, torch.float64, width), A.values_as(V.Z.dtype)
        scratch = self._partial(V.X, 2 * width**2), values.new_empty(7 * width, width)
        out = values.new_empty(width + 3, width), torch.empty_like(values)
        self.launch("basis_step", values, *matrix, V, values, how, ranking, *scratch, *out)
        return BasisStep(*out, V.W)

    def chebyshev_weights(
        self, shifts: Tensor, center: float, radius: float, degree: int, dtype: torch.dtype
    ) -> Tensor:
        out = shifts.new_empty(2 * degree, len(shifts), dtype=dtype)
        self.launch("chebyshev_weights", shifts, shifts, center, radius, out)
        return out

    def basis_combine(self, blocks: Sequence[Tensor], S: Tensor, out: Tensor) -> Tensor:
        gram = S.new_empty(S.shape[1], S.shape[1], dtype=torch.float64)
        self.launch("basis_combine", out, blocks, S, out, self._partial(out, gram.numel()), gram)
        return gram

    def random_block(self, seed: int, first_row: int, out: Tensor) -> Tensor:
        if out.numel():
            self.launch("random_block", out, seed, first_row, out)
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
        self.launch("chebyshev_update", R, product, R, Z, previous, weights, center)

    @staticmethod
    def _matrix(A: Csr, dtype: torch.dtype, width: int) -> tuple[Any, ...]:
        """As the kernels take it, for products with so many columns."""
        values, count = A.values_as(dtype), A.pattern.chunks
        chunks = values.new_empty(count, width, dtype=torch.float64) if count else None
        return A.pattern, values, A.pattern.hubs, chunks

    def first_terms(self, R: Tensor, weights: Tensor, Z: Tensor, previous: Tensor) -> None:
        self.launch("first_terms", R, R, weights, Z, previous)

    def lanczos_steps(self, A: Csr, vectors: Tensor, table: Tensor) -> bool:
        matrix, partial = self._matrix(A, vectors.dtype, 1), self._partial(vectors.T, 2)
        self.launch("lanczos_steps", vectors, *matrix, vectors, table, partial)
        return True

    def repeatable_matmul(self, A: Csr, B: Tensor) -> Tensor:
        B, out = B.contiguous(), B.new_empty(A.pattern.height, B.shape[1])
        self.launch("csr_matmul", B, *self._matrix(A, B.dtype, B.shape[1]), B, out)
        return out

    def chebyshev_steps(
        self, A: Csr, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: Center
    ) -> tuple[Tensor, Tensor]:
        blocks = (R, Z, previous, weights)
        where = (0.0, center) if isinstance(center, Tensor) else (center, None)
        self.launch("chebyshev_steps", R, *self._matrix(A, R.dtype, R.shape[1]), *blocks, *where)
        return (previous, Z) if weights.shape[0] // 2 % 2 else (Z, previous)

    def sparse_gradient(self, pattern: Pattern, U: Tensor, V: Tensor) -> Tensor:
        out = U.new_empty(pattern.entries)
        self.launch("sparse_gradient", U, pattern, U, V, out)
        return out

    def survey(
        self, offsets: Tensor, columns: Tensor, values: Tensor, width: int
    ) -> tuple[Later[Survey], Tensor]:
        count = min(len(offsets) // _ROWS_PER_SURVEY_BLOCK + 1, _MOST_SEGMENTS)
        partial = values.new_empty(count, 5, dtype=torch.float64)
        chunks = partial.new_empty(len(values) // CHUNK_ENTRIES, 5)
        self.launch("survey", values, offsets, columns, values, width, chunks, partial)
        return survey_of(partial), columns.int()

    def csr_asymmetry(self, A: Csr, means: Tensor | None = None) -> Later[Any]:
        count = min(A.pattern.entries // _LEAST_SEGMENT_ROWS + 1, _MOST_SEGMENTS)
        partial = A.values.new_empty(count, dtype=torch.float64)
        arrays = (A.values, means, partial)
        self.launch("csr_asymmetry", partial, A.pattern, *arrays)
        reading = later(partial)
        return lambda: reading().max()

    def diagonalize(self, stack: Stack, dtype: torch.dtype = torch.float64) -> Diagonalization:
        """Each member goes to our kernel or to cuSOLVER, whichever is predicted to be faster."""
        plan = card_costs(stack.entries.device).stack_plan(stack.orders, dtype)
        if stack.orders.min() > plan.most_jacobi:
            return Diagonalization(stack, plan.dtype)
        if plan.dtype == torch.float32:
            return Diagonalization(stack, plan.dtype, functools.partial(jacobi_eigh, self))
        return JacobiDiagonalization(self, stack, plan.most_jacobi)

    def members(self, A: Tensor, mirrored: bool) -> Members:
        return CudaMembers(self, A, mirrored)

    def segment_gram(self, offsets: Tensor, U: Tensor, V: Tensor) -> Tensor:
        out = U.new_empty(len(offsets) - 1, U.shape[1], V.shape[1])
        if out.numel():
            self.launch("segment_gram", U, offsets, U, V, out.flatten(1))
        return out

    def segment_rotate(
        self, offsets: Tensor, X: Tensor, S: Tensor, B: Tensor | None = None
    ) -> Tensor:
        out, S = X.new_empty(len(X), S.shape[2]), S.contiguous()
        blocks = X, S.flatten(1), B, out
        if out.numel():
            self.launch("segment_rotate", X, offsets, *blocks)
        return out
