"""The native CUDA kernels: each method allocates through torch and launches on its stream.

Whatever has no kernel here stays with the reference kernels, and so do plain products with A where
torch's are as exact and as repeatable as the user has asked.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._transfers import Later, later
from . import pointers
from .csr import HUB_ENTRIES, Csr, Pattern, Survey
from .cuda_stacks import CudaMembers, JacobiDiagonalization, most_jacobi_order
from .members import Members
from .pointers import ABSENT, block, vector
from .precision import float32_is_degraded
from .projection import LEAST_INDEPENDENCE, Ranking
from .reference import WIDEST_PRODUCT, ReferenceKernels
from .stacks import Diagonalization, Stack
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
        self.launch("gram", X, block(X), block(Y), symmetric, block(partial), block(out))
        return out

    def rotate(self, X: Tensor, S: Tensor, out: Tensor | None = None) -> Tensor:
        if S.numel() > WIDEST_PRODUCT:
            return super().rotate(X, S, out)
        if out is not None and S.shape[1] > self._module.widest_in_place:
            return out.copy_(self.rotate(X, S))
        S = S.contiguous()
        out = X.new_empty(X.shape[0], S.shape[1]) if out is None else out
        self.launch("rotate", X, block(X), block(S), block(out))
        return out

    def dense_matmul(self, A: Tensor, B: Tensor) -> Tensor:
        if not (A.dtype == B.dtype == torch.float32 and float32_is_degraded(B.device)):
            return super().dense_matmul(A, B)
        B, out = B.contiguous(), B.new_empty(B.shape)
        self.launch("dense_matmul", B, block(A), ABSENT, block(B), block(out))
        return out

    def apply_h(
        self, Y: Tensor, T: Tensor, B: Tensor, transpose: bool = False, out: Tensor | None = None
    ) -> Tensor:
        if Y.shape[1] * B.shape[1] > WIDEST_PRODUCT:
            return super().apply_h(Y, T, B, transpose, out)
        T, S = T.contiguous(), B.new_empty(Y.shape[1], B.shape[1])
        out = B.new_empty(B.shape) if out is None else out
        scratch = self._partial(Y, S.numel()), torch.empty_like(S, dtype=torch.float64), S
        self.launch(
            "apply_h", B, *map(block, (Y, T, B)), transpose, *map(block, scratch), block(out)
        )
        return out

    def modified_lu(self, Q: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        k = Q.shape[1]
        work, Y, signs = (
            Q.new_empty(3 * k, k, dtype=torch.float64),
            Q.new_empty(Q.shape),
            Q.new_empty(k),
        )
        inverse, U, T = (Q.new_empty(k, k) for _ in range(3))
        self.launch("modified_lu", Q, *map(block, (Q, work, inverse, Y, U, T)), vector(signs))
        return Y, U, T, signs

    def wy_step(self, X: Tensor, W: Tensor, state: WyState, tail: Tensor | None = None) -> None:
        if state.k**2 > WIDEST_PRODUCT:
            return super().wy_step(X, W, state, tail)
        partial = self._partial(X, (2 * state.k + 1) * state.k)
        blocks = block(X), block(W), ABSENT if tail is None else block(tail)
        return self.launch("wy_step", X, *blocks, pointers.wy_state(state), block(partial))

    def residual(self, X: Tensor, W: Tensor, shifts: Tensor) -> Tensor:
        sums = X.new_empty(3, X.shape[1], dtype=torch.float64)
        partial = self._partial(X, sums.numel())
        self.launch("residual", X, block(X), block(W), vector(shifts), block(partial), block(sums))
        return sums

    def projected_pairs(self, G: Tensor, H: Tensor, ranking: Ranking) -> Tensor:
        if (width := len(G)) > self._module.widest_projection:
            return super().projected_pairs(G, H, ranking)
        work, out = G.new_empty(3 * width, width), G.new_empty(width + 2, width)
        settings = *ranking, LEAST_INDEPENDENCE
        self.launch("projected_pairs", G, block(G), block(H), *settings, block(work), block(out))
        return out

    def lanczos_step(self, blocks: Sequence[Tensor], table: Tensor, step: int, out: Tensor) -> None:
        height, width = sum(B.shape[1] for B in blocks) + 1, out.shape[1]
        grams, work = table.new_empty(2, height, width)
        scratch = self._partial(out, grams.numel()), grams, work, out.new_empty(height, width)
        views = [block(B) for B in blocks]
        self.launch("lanczos_step", out, views, block(table), step, *map(block, (out, *scratch)))

    def basis_combine(self, blocks: Sequence[Tensor], S: Tensor, out: Tensor) -> Tensor:
        gram = S.new_empty(S.shape[1], S.shape[1], dtype=torch.float64)
        views, others = [block(B) for B in blocks], (S, out, self._partial(out, gram.numel()), gram)
        self.launch("basis_combine", out, views, *map(block, others))
        return gram

    def random_block(self, seed: int, first_row: int, out: Tensor) -> Tensor:
        if out.numel():
            self.launch("random_block", out, seed, first_row, block(out))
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
        self.launch("chebyshev_update", R, *map(block, (product, R, Z, previous, weights)), center)

    @staticmethod
    def _matrix(A: Csr, dtype: torch.dtype) -> tuple[Any, ...]:
        values, hubs = vector(A.values_as(dtype)), vector(A.pattern.hubs)
        return pointers.pattern(A.pattern), values, hubs, HUB_ENTRIES

    def repeatable_matmul(self, A: Csr, B: Tensor) -> Tensor:
        B, out = B.contiguous(), B.new_empty(A.pattern.height, B.shape[1])
        self.launch("csr_matmul", B, *self._matrix(A, B.dtype), block(B), block(out))
        return out

    def chebyshev_steps(
        self, A: Csr, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: float
    ) -> tuple[Tensor, Tensor]:
        blocks = map(block, (R, Z, previous, weights))
        self.launch("chebyshev_steps", R, *self._matrix(A, R.dtype), *blocks, center)
        return (previous, Z) if weights.shape[0] // 2 % 2 else (Z, previous)

    def sparse_gradient(self, pattern: Pattern, U: Tensor, V: Tensor) -> Tensor:
        out = U.new_empty(pattern.entries)
        self.launch(
            "sparse_gradient", U, pointers.pattern(pattern), block(U), block(V), vector(out)
        )
        return out

    def survey(
        self, offsets: Tensor, columns: Tensor, values: Tensor, width: int
    ) -> tuple[Later[Survey], Tensor]:
        count = min(len(offsets) // _ROWS_PER_SURVEY_BLOCK + 1, _MOST_SEGMENTS)
        partial = values.new_empty(count, 5, dtype=torch.float64)
        self.launch(
            "survey", values, *map(vector, (offsets, columns, values)), width, block(partial)
        )
        return survey_of(partial.amax(0)), columns.int()

    def csr_asymmetry(self, A: Csr, means: Tensor | None = None) -> Later[Any]:
        count = min(A.pattern.entries // _LEAST_SEGMENT_ROWS + 1, _MOST_SEGMENTS)
        partial = A.values.new_empty(count, dtype=torch.float64)
        arrays = map(vector, (A.values, means, partial))
        self.launch("csr_asymmetry", partial, pointers.pattern(A.pattern), *arrays)
        return later(partial.max())

    def diagonalize(self, stack: Stack, dtype: torch.dtype = torch.float64) -> Diagonalization:
        most = most_jacobi_order(len(stack.orders))
        if stack.orders.min() > most:
            return super().diagonalize(stack)
        return JacobiDiagonalization(self, stack, most)

    def members(self, A: Tensor, mirrored: bool) -> Members:
        return CudaMembers(self, A, mirrored)

    def segment_gram(self, offsets: Tensor, U: Tensor, V: Tensor) -> Tensor:
        out = U.new_empty(len(offsets) - 1, U.shape[1], V.shape[1])
        if out.numel():
            self.launch("segment_gram", U, vector(offsets), *map(block, (U, V, out.flatten(1))))
        return out

    def segment_rotate(
        self, offsets: Tensor, X: Tensor, S: Tensor, B: Tensor | None = None
    ) -> Tensor:
        out, S = X.new_empty(len(X), S.shape[2]), S.contiguous()
        blocks = block(X), block(S.flatten(1)), ABSENT if B is None else block(B), block(out)
        if out.numel():
            self.launch("segment_rotate", X, vector(offsets), *blocks)
        return out
