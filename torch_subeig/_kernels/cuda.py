"""The native CUDA kernels: each method allocates through torch and launches on its stream.

Wide products are cuBLAS's, and the small eigenproblems of a checked solve are the host's. Whatever
has no kernel stays with the reference kernels.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support import torch_private as private
from .._support.constants import EPSILON, Array
from .._support.devices import is_capturing
from .._support.transfers import Later, download, later, upload
from .costs import WIDEST_ON_HOST, card_costs
from .csr import CHUNK_ENTRIES, HUB_ENTRIES, Csr, Pattern, Survey, survey_of
from .graphs import Components, Edges
from .precision import exact_matmul, float32_is_degraded
from .projection import Projection, Ranking, basis_pairs_by_cholesky
from .reference import ReferenceKernels
from .reference_blocks import LANCZOS_BLOCK, WIDEST_PRODUCT, chunked_gram, least_pivot
from .reference_sparse import Center
from .stacks import DenseSurvey, Diagonalization, Stack, offsets_of, places_of
from .wy import WyState


class JacobiDiagonalization(Diagonalization):
    """In float64. One launch takes all members up to the order `most`, without padding, and
    cuSOLVER any others."""

    def __init__(self, kernels: Any, stack: Stack, most: float) -> None:
        self.stack, self._launch, self.precision = stack, kernels.launch, EPSILON
        numbers = np.argsort(-stack.orders, kind="stable")  # the longest work starts first
        numbers, entries = numbers[stack.orders[numbers] <= most], stack.entries
        fields = numbers, stack.orders[numbers], stack.rows[numbers], stack.starts[numbers]
        self._members = stack.tensor(np.stack(fields, axis=1).astype(np.int64))
        self._scales = entries.new_ones(len(stack.orders), dtype=torch.float64)
        self._scaled = self._scales.new_zeros(int(stack.rows[-1]))  # the values, over the scales
        self._vectors, work = (self._scales.new_empty(len(entries)) for _ in range(2))
        given = self._members, int(stack.orders[numbers[0]]), entries, work
        self._launch("diagonalize", entries, *given, self._scales, self._scaled, self._vectors)
        self._reading, self._units = later(self._scaled), later(self._scales)
        self._large = np.flatnonzero(stack.orders > most)
        self._rest = Diagonalization(stack.subset(self._large)) if len(self._large) else None
        if self._rest is not None:
            self._large_rows = stack.tensor(places_of(stack.rows, self._large))

    @cached_property
    def values(self) -> Array:
        values = self._reading() * np.repeat(self._units(), self.stack.orders)
        if self._rest is not None:
            values[places_of(self.stack.rows, self._large)] = self._rest.values
        return values

    def pairs_later(self, chosen: Array) -> tuple[Tensor, Later[Array]]:
        stack, (count, k) = self.stack, chosen.shape
        X, sums = self._scaled.new_zeros(len(self._scaled), k), self._scaled.new_zeros(count, 2 * k)
        given = stack.entries, self._scales, self._vectors
        self._launch("stack_pairs", X, self._members, *given, stack.tensor(chosen), X, sums)
        own, rest = later(sums), None
        if self._rest is not None:
            X[self._large_rows], rest = self._rest.pairs_later(chosen[self._large])

        def reading() -> Array:
            found = (own() * self._units()[:, None]).reshape(count, 2, k).swapaxes(0, 1)
            if rest is not None:
                found[:, self._large] = rest()
            return found

        return X, reading

    def resolve(self, chosen: Array, B: Tensor) -> Tensor:
        columns, shares, Z = self.stack.tensor(chosen), B.new_empty(B.shape), B.new_empty(B.shape)
        given, blocks = (self._scales, self._scaled, self._vectors), (columns, B, shares, Z)
        self._launch("stack_resolve", B, self._members, *given, *blocks)
        if self._rest is not None:
            Z[self._large_rows] = self._rest.resolve(chosen[self._large], B[self._large_rows])
        return Z


# Sums over rows go by segments: enough to fill a large GPU, each long enough to be worth a block.
MOST_SEGMENTS, LEAST_SEGMENT_ROWS = 1024, 128
# As in csrc/cuda/kernels.h.
_MOST_PARTS, _WIDEST_IN_PLACE, _WIDEST_JACOBI, _MOST_SHARES = 6, 32, 128, 4096
_MOST_LAYERS = 65_535  # of a grid


def _for_cublas(X: Tensor, columns: int) -> bool:
    """Whether its product with so many columns is faster there, and as precise. A small one is not
    worth torch's further calls."""
    per_row = X.shape[1] * columns
    if X.shape[0] * per_row < 2**26:
        return False
    if X.dtype == torch.float64:  # for which some cards have tensor cores
        return per_row > 16**2
    return per_row > 32**2 and not float32_is_degraded(X.device)


def _on_host(*tensors: Tensor) -> list[Tensor]:
    return [torch.from_numpy(reading()) for reading in [later(each) for each in tensors]]


class CudaBlockKernels(ReferenceKernels):
    """Those on tall blocks."""

    name = "cuda"

    def __init__(self, module: Any, host: ReferenceKernels) -> None:
        self._module, self._host = module, host

    def launch(self, name: str, on: Tensor, *arguments: Any) -> None:
        kernel, device = getattr(self._module, name), on.get_device()
        if device < 0 or device == private.current_device():  # the first is the tests' emulator
            kernel(*arguments, private.stream_of(on))
            return
        with torch.cuda.device(device):
            kernel(*arguments, private.stream_of(on))

    @staticmethod
    def _partial(X: Tensor, size: int, more: int = 0) -> Tensor:
        """Scratch for a sum of this size over X's rows, and `more` rows. It takes a few megabytes,
        unless the segments would then be long, and never more elements than that or X has."""
        n, few = X.shape[0], 2**20 // max(size, 1)
        rows = max(few, min(n // 2048, X.numel() // max(size, 1)))
        rows = max(1, min(rows, MOST_SEGMENTS, n // LEAST_SEGMENT_ROWS))
        return X.new_empty(rows + more, size, dtype=torch.float64)

    def gram(self, X: Tensor, Y: Tensor, symmetric: bool = False) -> Tensor:
        if _for_cublas(X, Y.shape[1]):
            return chunked_gram(X, Y, symmetric)
        out = X.new_empty(X.shape[1], Y.shape[1], dtype=torch.float64)
        self.launch("gram", X, X, Y, symmetric, self._partial(X, out.numel()), out)
        return out

    def _multiply(self, blocks: Sequence[Tensor], S: Tensor, B: Tensor | None, out: Tensor) -> None:
        """out = B + [blocks] S, where `out` is none of the blocks."""
        X = blocks[0]
        if len(blocks) > 1 or X.dtype != S.dtype or not _for_cublas(X, out.shape[1]):
            self.launch("multiply", out, blocks, S, B, out)
        elif B is None:
            torch.mm(X, S, out=out)
        else:
            torch.addmm(B.to(out.dtype), X, S, out=out)

    def _replace(self, blocks: Sequence[Tensor], S: Tensor, B: Tensor | None, out: Tensor) -> None:
        """The same, where `out` may be one of the blocks."""
        if out.shape[1] <= _WIDEST_IN_PLACE:
            self.launch("multiply", out, blocks, S, B, out)
        else:
            self._multiply(blocks, S, B, room := out.new_empty(out.shape))
            out.copy_(room)

    def rotate(self, X: Tensor, S: Tensor, out: Tensor | None = None) -> Tensor:
        multiply = self._multiply if out is None else self._replace
        out = X.new_empty(X.shape[0], S.shape[1]) if out is None else out
        multiply([X], S.contiguous(), None, out)
        return out

    def apply_h(
        self, Y: Tensor, T: Tensor, B: Tensor, transpose: bool = False, out: Tensor | None = None
    ) -> Tensor:
        out = B.new_empty(B.shape) if out is None else out
        if _for_cublas(Y, B.shape[1]):
            S = exact_matmul(T.T if transpose else T, exact_matmul(Y.T, B))
            return torch.addmm(B, Y, S, alpha=-1, out=out)
        partial = self._partial(Y, Y.shape[1] * B.shape[1], more=2)
        self.launch("apply_h", B, Y, T.contiguous(), B, transpose, partial, out)
        return out

    def modified_lu(self, Q: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        k, Y = Q.shape[1], Q.new_empty(Q.shape)
        work, signs = Q.new_empty(3 * k, k, dtype=torch.float64), Q.new_empty(k)
        inverse, U, T = (Q.new_empty(k, k) for _ in range(3))
        self.launch("factor_head", Q, Q, work, inverse, Y, U, T, signs)
        self._multiply([Q[k:]], inverse, None, Y[k:])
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
        if len(G) > WIDEST_ON_HOST:
            return super().projected_pairs(G, H, ranking)
        inner, outer = _on_host(G, H)
        return upload(self._host.projected_pairs(inner, outer, ranking), G.device)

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
        width = X.shape[1] + N.shape[1] + Z.shape[1]
        if width > 256 and _for_cublas(Z, width):  # it then repays the copies
            return super().basis_grams(X, N, Z, R, AN, AZ, center, unit)
        out = X.new_empty(2 * width, width)
        scratch = self._partial(X, out.numel()), X.new_empty(out.numel() + X.shape[1] ** 2)
        self.launch("basis_grams", X, X, N, Z, R, AN, AZ, center, unit, *scratch, out)
        return out

    def basis_pairs(
        self, grams: Tensor, values: Tensor, how: Projection, ranking: Ranking
    ) -> Tensor:
        """A basis without X is that of fixed steps, which may not wait."""
        width = grams.shape[-1]
        if len(values) and width > WIDEST_ON_HOST:
            return basis_pairs_by_cholesky(grams, values, how, ranking)
        if len(values):
            sums, shifts = _on_host(grams, values)
            return upload(self._host.basis_pairs(sums, shifts, how, ranking), grams.device)
        if width > _WIDEST_JACOBI and is_capturing(grams.device):
            raise RuntimeError(
                f"A CUDA graph can hold fixed steps on a block of up to {_WIDEST_JACOBI // 2} "
                f"columns with its guards, and this one has {width // 2}. Ask for fewer pairs, or "
                "run the step outside the graph."
            )
        if width > _WIDEST_JACOBI:
            return super().basis_pairs(grams, values, how, ranking)
        out, sums = grams.new_empty(*grams.shape[:-2], width + 3, width), grams.view(-1, width)
        work = grams.new_empty(3 * len(sums) // 2, width)
        self.launch("basis_pairs", grams, sums, how.least, ranking, work, out.view(-1, width))
        return out

    def rotate_basis(self, X: Tensor, N: Tensor, Z: Tensor, S: Tensor) -> None:
        k = X.shape[1]
        rough = [N[:, : len(S) - k - Z.shape[1]], Z]
        if not k:
            return self._replace(rough, S, None, N)
        self._multiply(rough, S[k:, :k], None, change := Z.new_empty(X.shape))
        self._replace([X, *rough], S[:, k:], None, N)
        return self._replace([X], S[:k, :k], change, X)

    def basis_residuals(self, X: Tensor, W: Tensor, values: Tensor, R: Tensor) -> Tensor:
        squares, partial = X.new_empty(X.shape[1]), self._partial(X, X.shape[1])
        self.launch("basis_residuals", X, X, W, values, R, partial, squares)
        return squares

    def chebyshev_weights(
        self, shifts: Tensor, center: float, radius: float, degree: int, dtype: torch.dtype
    ) -> Tensor:
        out = shifts.new_empty(2 * degree, len(shifts), dtype=dtype)
        self.launch("chebyshev_weights", shifts, shifts, center, radius, out)
        return out

    def basis_combine(self, blocks: Sequence[Tensor], S: Tensor, out: Tensor) -> Tensor:
        top = 0
        for first in range(0, len(blocks), _MOST_PARTS):
            some = blocks[first : first + _MOST_PARTS]
            rows = slice(top, top := top + sum(B.shape[1] for B in some))
            self._multiply(some, S[rows], out if first else None, out)
        return self.gram(out, out, True)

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

    def projected_update(
        self,
        product: Tensor,
        R: Tensor,
        Z: Tensor,
        previous: Tensor,
        weights: Tensor,
        center: Tensor,
        Y: Tensor,
    ) -> Tensor:
        """Two launches, for blocks so small that their number is what counts."""
        if (size := Y.shape[1] * R.shape[1]) > _MOST_SHARES or len(R) * size > 2**24:
            return super().projected_update(product, R, Z, previous, weights, center, Y)
        partial = R.new_empty(min(len(R) // 32 + 1, 128), size)
        self.launch("projected_update", R, product, R, Z, previous, weights, center, Y, partial)
        return previous

    def lanczos_vector_step(self, w: Tensor, v: Tensor, before: Tensor, last: Tensor) -> Tensor:
        found = torch.empty_like(last)
        self.launch("lanczos_vector_step", w, w, v, before, last, found, self._partial(w, 2))
        return found

    def lanczos_block_step(self, V: Tensor, old: int, coupled: int, block: Tensor) -> Later[Array]:
        (*batch, _, n), size = V.shape, (old + LANCZOS_BLOCK) * LANCZOS_BLOCK
        if size > _MOST_SHARES or (count := math.prod(batch)) > _MOST_LAYERS:
            return super().lanczos_block_step(V, old, coupled, block)
        # Every thread block adds the segments up, so there are few.
        partial = V.new_empty(count * (min(n // 512 + 1, 64) + 1), size, dtype=torch.float64)
        out = partial.new_empty(*batch, 2 * LANCZOS_BLOCK, LANCZOS_BLOCK)
        given = V.flatten(0, -2), old, coupled, block.flatten(0, -2), least_pivot(V.dtype)
        self.launch("lanczos_block_step", V, *given, partial, out.flatten(0, -2))
        return later(out)

    def first_terms(self, R: Tensor, weights: Tensor, Z: Tensor, previous: Tensor) -> None:
        self.launch("first_terms", R, R, weights, Z, previous)


_ROWS_PER_SURVEY_BLOCK = 32


class CudaKernels(CudaBlockKernels):
    """And those that read a matrix or a graph."""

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
