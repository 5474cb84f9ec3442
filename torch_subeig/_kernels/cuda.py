"""The native CUDA kernels. Those that read a matrix or a graph are here, and those on tall blocks
are inherited. Whatever has no kernel stays with the reference kernels."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support import torch_private as private
from .._support.transfers import Later, download, later, upload
from .csr import CHUNK_ENTRIES, HUB_ENTRIES, Csr, Pattern, Survey
from .cuda_blocks import LEAST_SEGMENT_ROWS, MOST_SEGMENTS, CudaBlockKernels
from .cuda_stacks import JacobiDiagonalization
from .device_costs import card_costs
from .diagonalization import Diagonalization
from .graphs import Components, Edges
from .precision import exact_matmul, float32_is_degraded
from .reference_sparse import Center
from .stacks import DenseSurvey, Stack, offsets_of
from .validation import survey_of

_ROWS_PER_SURVEY_BLOCK = 32


class CudaKernels(CudaBlockKernels):
    def dense_matmul(self, A: Tensor, B: Tensor) -> Tensor:
        """As A^T B, which cuBLAS forms faster. Where it would round to TF32, `gram` does it."""
        if A.dtype == B.dtype == torch.float32 and float32_is_degraded(B.device):
            return self.gram(A, B.contiguous()).float()
        return exact_matmul(A.T if A.dtype == B.dtype else A, B)

    def coarse_chebyshev_steps(
        self,
        A: tuple[Tensor, float],
        R: Tensor,
        Z: Tensor,
        previous: Tensor,
        weights: Tensor,
        center: float,
    ) -> tuple[Tensor, Tensor]:
        (half, unit), narrow = A, Z.new_empty(Z.shape, dtype=torch.float16)
        peaks, steps = Z.new_empty(min(len(Z) // 32, 128) + 2, Z.shape[1]), weights.split(2)
        self.launch("narrow_step", Z, None, R, Z, previous, weights, center, unit, peaks, narrow)
        for step in steps:
            product = torch.mm(half, narrow, out_dtype=torch.float32)
            scratch = peaks, None if step is steps[-1] else narrow
            self.launch("narrow_step", Z, product, R, Z, previous, step, center, unit, *scratch)
            Z, previous = previous, Z
        return Z, previous

    def dense_survey(self, A: Tensor, mirrored: bool) -> DenseSurvey:
        count, n = A.shape[:2]
        blocks = min(math.ceil(n / 8), math.ceil(MOST_SEGMENTS / count))
        partial = A.new_empty(count * blocks, 5, dtype=torch.float64)
        self.launch("dense_survey", A, A.view(-1, n), mirrored, partial)
        largest, asymmetry, below, above, least = download(partial).reshape(count, -1, 5).max(1).T
        return DenseSurvey(largest, asymmetry, -below, above, -least)

    def symmetric_outer(self, U: Tensor, V: Tensor, dtype: torch.dtype) -> Tensor:
        count, n, k = U.shape
        if k > 32 or not U.numel() or dtype.itemsize < 4:
            return super().symmetric_outer(U, V, dtype)
        out = U.new_empty(count, n, n, dtype=dtype)
        self.launch("symmetric_outer", U, U.flatten(0, 1), V.flatten(0, 1), out.view(-1, n))
        return out

    def _matrix(self, A: Csr, dtype: torch.dtype, width: int) -> tuple[Any, ...]:
        """As the kernels take it, for products with so many columns. The device lists the hubs, and
        counts in that list, so each stream has its own."""
        values, pattern = A.values_as(dtype), A.pattern
        if (hubs := pattern.hubs.get(stream := private.stream_of(values))) is None:
            hubs = values.new_zeros(pattern.entries // HUB_ENTRIES + 1, 4, dtype=torch.int32)
            self.launch("list_hubs", values, pattern, pattern.entries, hubs)
            pattern.hubs[stream] = hubs
        return pattern, values, hubs, values.new_empty(2 * pattern.entries // CHUNK_ENTRIES, width)

    def lanczos_steps(self, A: Csr, vectors: Tensor, table: Tensor) -> bool:
        matrix, partial = self._matrix(A, vectors.dtype, 1), self._partial(vectors.T, 2)
        self.launch("lanczos_steps", vectors, *matrix, vectors, table, partial)
        return True

    def csr_matmul(self, A: Csr, B: Tensor, room: Tensor | None = None) -> Tensor:
        out = B.new_empty(A.pattern.height, B.shape[1]) if room is None else room
        self.launch("csr_matmul", B, *self._matrix(A, B.dtype, B.shape[1]), B.contiguous(), out)
        return out

    repeatable_matmul = csr_matmul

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
        count = min(len(offsets) // _ROWS_PER_SURVEY_BLOCK + 1, MOST_SEGMENTS)
        partial = values.new_empty(count, 5, dtype=torch.float64)
        chunks = partial.new_empty(len(values) // CHUNK_ENTRIES, 5)
        self.launch("survey", values, offsets, columns, values, width, chunks, partial)
        return survey_of(partial), columns.int()

    def csr_asymmetry(self, A: Csr, means: Tensor | None = None) -> Later[Any]:
        count = min(A.pattern.entries // LEAST_SEGMENT_ROWS + 1, MOST_SEGMENTS)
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
        return JacobiDiagonalization(self, stack, plan.most_jacobi)

    def normalized_laplacian(
        self, edges: Edges, weights: Tensor, degrees: Tensor
    ) -> tuple[Tensor, Tensor]:
        out = torch.empty_like(weights), torch.empty_like(degrees)
        self.launch("normalized_laplacian", weights, *edges[1:3], weights, degrees, *out)
        return out

    def laplacian_gradient(
        self, edges: Edges, values: Tensor, roots: Tensor, values_bar: Tensor, roots_bar: Tensor
    ) -> Tensor:
        given = edges.pattern, edges.mirror, edges.places, values, roots, values_bar, roots_bar
        out = values.new_empty(len(edges.places))
        self.launch("laplacian_gradient", values, *given, torch.empty_like(roots), out)
        return out

    def deflated_laplacians(
        self, edges: Edges, values: Tensor, null: Tensor, parts: Components, run: slice
    ) -> Stack:
        orders = parts.sizes[run]
        starts = offsets_of(orders**2)
        members = np.stack([orders, offsets_of(parts.sizes)[run], starts[:-1]], axis=1)
        given = edges.pattern, values.contiguous(), null.contiguous(), parts.nodes, parts.places
        tops, out = values.new_empty(len(orders)), values.new_empty(int(starts[-1]))
        self.launch("deflated_laplacians", out, upload(members, out.device), *given, tops, out)
        return Stack(out, orders, later(tops))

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
