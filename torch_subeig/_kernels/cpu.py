"""The native CPU kernels: each method allocates through torch and makes one call."""

from __future__ import annotations

from collections.abc import Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, get_num_threads

from .._support.constants import EPSILON, Array
from .._support.interrupts import interruptibly
from .._support.transfers import Later
from .csr import Csr, Pattern, Survey, SymmetricFactor
from .entries import ENTRIES, WEIGHTS, Derivative
from .graphs import Components, Edges
from .precision import exact_matmul
from .projection import LEAST_INDEPENDENCE, BasisBlocks, BasisStep, Projection, Ranking
from .reference import ReferenceKernels
from .reference_blocks import LANCZOS_BLOCK, LU_PANEL, WIDEST_PRODUCT, least_pivot
from .reference_sparse import Center
from .stacks import DenseSurvey, Diagonalization, Stack, offsets_of, places_of
from .wy import WyState

_REDUCED_ROW = 6  # as in csrc/cpu/reduction.h
# LAPACK takes a member whose relative residual exceeds this, which is within the default tolerance.
_MOST_RESIDUAL = 40 * EPSILON


class Tridiagonalization(Diagonalization):
    """Householder's reduction, the QR iteration for all values or bisection for a few, and inverse
    iteration for vectors.

    If the reduction is in float32, all is exact for a matrix that far from the given one, and only
    the residuals show it.
    """

    def __init__(self, kernels: Any, stack: Stack, dtype: torch.dtype) -> None:
        self.stack, self._native, self._dtype = stack, kernels.native, dtype
        self.precision = torch.finfo(dtype).eps
        members = np.empty((len(stack.orders) + 1, 3), dtype=np.int64)
        size = self._native.lay_out_stack(stack.orders, dtype.itemsize, members)
        reflectors, rows = kernels.empty(1, size, dtype, stack.entries.device), members[-1, 0]
        reduced, values = np.empty(rows * _REDUCED_ROW), np.empty(rows)
        self._view = members, stack.entries, reflectors, stack.scales, reduced, values
        self._run("reduce_stack", *stack.ends or (0, 0))
        self.values = values * stack.scales.repeat(stack.orders)

    def _run(self, kernel: str, *blocks: Tensor | Array | int) -> None:
        threads = torch.get_num_threads()

        def work() -> None:  # it keeps all the memory alive, should the caller be interrupted
            getattr(self._native, kernel)(self._view, *blocks, threads)

        interruptibly(work, self.stack.long)

    def pairs_later(self, chosen: Array) -> tuple[Tensor, Later[Array]]:
        stack, chosen = self.stack, np.ascontiguousarray(chosen)
        X = stack.entries.new_zeros(len(self.values), chosen.shape[1], dtype=torch.float64)
        found, count = np.zeros((len(chosen), 2 * chosen.shape[1] + 1)), chosen.shape[1]
        self._run("stack_vectors", chosen, X, found)
        values, residuals, worst = found[:, :count], found[:, count:-1], found[:, -1]
        limit = _MOST_RESIDUAL if self._dtype == torch.float64 else 1
        if len(failed := np.flatnonzero(worst > limit)):
            redone = Diagonalization(stack.subset(failed)).pairs(chosen[failed])
            X[stack.tensor(places_of(stack.rows, failed))], values[failed], residuals[failed] = (
                redone
            )
        return X, lambda: np.array([values, residuals])

    def resolve(self, chosen: Array, B: Tensor) -> Tensor:
        Z = torch.zeros_like(B)
        self._run("stack_resolve", np.ascontiguousarray(chosen), B, Z)
        return Z


_HUGE_PAGE = 1 << 21  # bytes
_WIDEST_SEGMENT_PRODUCT = 128**2  # a larger one repays a call of BLAS for each segment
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


_MOST_STREAMED, _MOST_DOTS, _NARROW, _WIDEST_OUTER = 6, 12, 32, 64  # columns
_MOST_ROWS = 12  # long vectors, beyond which BLAS combines them faster
_WIDEST_TALL = 6 * WIDEST_PRODUCT  # while the small factor fits the cache, ours keep up with BLAS
_WIDEST_BASIS = 288  # beyond this order LAPACK is faster


def _pattern_and_values(A: Csr | Tensor) -> tuple[Pattern | int, Tensor]:
    """A dense matrix has only an order."""
    return (A.pattern, A.values) if isinstance(A, Csr) else (len(A), A)


def _takes_dots(A: Tensor, B: Tensor) -> bool:
    """Whether the dense A times B suits csrc/cpu/dense.h."""
    return A.dtype == B.dtype and B.shape[1] <= (_MOST_DOTS if B.itemsize == 4 else _NARROW)


class CpuKernels(SparseCpuKernels):
    name = "cpu"

    def gram(self, X: Tensor, Y: Tensor, symmetric: bool = False) -> Tensor:
        if X.shape[1] == Y.shape[1] == 1 and X.is_contiguous() and Y.is_contiguous():
            return self.row_dots(X.view(1, -1), Y.view(1, -1))
        if X.shape[1] * Y.shape[1] > _WIDEST_TALL and X.shape[1] > _MOST_DOTS:
            return super().gram(X, Y, symmetric)
        out = X.new_empty(X.shape[1], Y.shape[1], dtype=torch.float64)
        self.native.gram(X, Y, symmetric, out, get_num_threads())
        return out

    def rotate(self, X: Tensor, S: Tensor, out: Tensor | None = None) -> Tensor:
        if S.numel() > _WIDEST_TALL:
            return super().rotate(X, S, out)
        S = S.contiguous()
        out = self._like(X, X.shape[0], S.shape[1]) if out is None else out
        self.native.rotate(X, S, out, get_num_threads())
        return out

    def add_product(self, B: Tensor, X: Tensor, S: Tensor) -> Tensor:
        if S.numel() > _WIDEST_TALL:
            return super().add_product(B, X, S)
        S = S.contiguous()
        self.native.add_product(B, X, S, get_num_threads())
        return B

    def dense_matmul(self, A: Tensor, B: Tensor) -> Tensor:
        """BLAS would repack A, which a narrow B does not repay."""
        if _takes_dots(A, B):
            multiply = self.native.dense_matmul
        elif A.dtype == B.dtype and B.shape[1] <= _NARROW:
            multiply = self.native.rotate  # whose one running sum is too rough for float64
        else:
            return super().dense_matmul(A, B)
        out = self._like(B, A.shape[0], B.shape[1])
        multiply(A, B, out, get_num_threads())
        return out

    def symmetric_matmul(self, A: Tensor, mirrored: bool, B: Tensor) -> Tensor:
        """It widens and mirrors a tile at a time, in the cache. Without either, half the traffic
        pays only for the few columns that are bound by it."""
        if B.shape[1] > (_MOST_STREAMED if A.dtype == B.dtype and not mirrored else _WIDEST_OUTER):
            return super().symmetric_matmul(A, mirrored, B)
        out = self._like(B, *B.shape)
        self.native.symmetric_matmul(A, mirrored, B, out, get_num_threads())
        return out

    def gram_matmul(self, A: Tensor, B: Tensor) -> Tensor:
        if B.shape[1] > (_MOST_DOTS if A.dtype == B.dtype else _WIDEST_OUTER):
            return super().gram_matmul(A, B)
        out = self._like(B, *B.shape)
        self.native.gram_matmul(A, B, out, get_num_threads())
        return out

    def dense_chebyshev_steps(
        self, A: Tensor, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: float
    ) -> tuple[Tensor, Tensor]:
        if not _takes_dots(A, R):
            return super().dense_chebyshev_steps(A, R, Z, previous, weights, center)
        self.native.dense_chebyshev_steps(A, R, Z, previous, weights, center, get_num_threads())
        return (previous, Z) if weights.shape[0] // 2 % 2 else (Z, previous)

    def apply_h(
        self, Y: Tensor, T: Tensor, B: Tensor, transpose: bool = False, out: Tensor | None = None
    ) -> Tensor:
        if Y.shape[1] * B.shape[1] > WIDEST_PRODUCT:
            return super().apply_h(Y, T, B, transpose, out)
        T = T.contiguous()
        out = self._like(B, *B.shape) if out is None else out
        self.native.apply_h(Y, T, B, transpose, out, get_num_threads())
        return out

    def modified_lu(self, Q: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        n, k = Q.shape
        if k > 6 * LU_PANEL:  # matrix products are then faster on the head
            return super().modified_lu(Q)
        Y, U, T, signs = self._like(Q, n, k), Q.new_empty(k, k), Q.new_empty(k, k), Q.new_empty(k)
        self.native.modified_lu(Q, Y, U, T, signs, get_num_threads())
        return Y, U, T, signs

    def wy_step(self, X: Tensor, W: Tensor, state: WyState, tail: Tensor | None = None) -> None:
        self.native.wy_step(X, W, tail, state, get_num_threads())

    def wy_steps(self, A: Csr | Tensor, X: Tensor, W: Tensor, state: WyState) -> Tensor:
        if isinstance(A, Tensor) and not _takes_dots(A, X):
            return super().wy_steps(A, X, W, state)
        self.native.wy_steps(*_pattern_and_values(A), X, W, state, get_num_threads())
        return W

    def residual(self, X: Tensor, W: Tensor, shifts: Tensor) -> Tensor:
        sums = X.new_empty(3, X.shape[1], dtype=torch.float64)
        self.native.residual(X, W, shifts, sums, get_num_threads())
        return sums

    def column_peaks(self, X: Tensor) -> Tensor:
        if X.dtype != torch.float64 or X.stride(1) != 1:
            return super().column_peaks(X)
        out = X.new_zeros(X.shape[1])
        self.native.column_peaks(X, out)
        return out

    def ritz_grams(self, X: Tensor, W: Tensor, anchor: Tensor | None) -> Tensor:
        width = X.shape[1]
        if width**2 > _WIDEST_TALL:
            return super().ritz_grams(X, W, anchor)
        out = X.new_empty(2 * width + (0 if anchor is None else anchor.shape[1]), width)
        self.native.ritz_grams(X, W, anchor, out, get_num_threads())
        return out

    def ritz_rotate(self, X: Tensor, W: Tensor, S: Tensor, shifts: Tensor) -> Tensor:
        if S.numel() > _WIDEST_TALL:
            return super().ritz_rotate(X, W, S, shifts)
        sums, threads = X.new_empty(3, X.shape[1]), get_num_threads()
        self.native.ritz_rotate(X, W, S, shifts, sums, threads)
        return sums

    def projected_pairs(self, G: Tensor, H: Tensor, ranking: Ranking) -> Tensor:
        # At greater orders LAPACK is faster.
        if len(G) > 160:
            return super().projected_pairs(G, H, ranking)
        out = G.new_empty(len(G) + 2, len(G))
        self.native.projected_pairs(G, H, ranking, LEAST_INDEPENDENCE, out)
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
        width = X.shape[1] + N.shape[1] + Z.shape[1]
        out = X.new_empty(2 * width, width)
        self.native.basis_grams(X, N, Z, R, AN, AZ, center, unit, out, get_num_threads())
        return out

    def basis_pairs(
        self, grams: Tensor, values: Tensor, how: Projection, ranking: Ranking
    ) -> Tensor:
        if (width := grams.shape[-1]) > _WIDEST_BASIS:
            return super().basis_pairs(grams, values, how, ranking)
        out, sums = grams.new_empty(*grams.shape[:-2], width + 3, width), grams.view(-1, width)
        self.native.basis_pairs(sums, values, how, ranking, out.view(-1, width), get_num_threads())
        return out

    def rotate_basis(self, X: Tensor, N: Tensor, Z: Tensor, S: Tensor) -> None:
        self.native.rotate_basis(X, N, Z, S, get_num_threads())

    def basis_residuals(self, X: Tensor, W: Tensor, values: Tensor, R: Tensor) -> Tensor:
        squares = X.new_empty(X.shape[1])
        self.native.basis_residuals(X, W, values, R, squares, get_num_threads())
        return squares

    def chebyshev_weights(
        self, shifts: Tensor, center: float, radius: float, degree: int, dtype: torch.dtype
    ) -> Tensor:
        out = shifts.new_empty(2 * degree, shifts.shape[0], dtype=dtype)
        self.native.chebyshev_weights(shifts, center, radius, out)
        return out

    def first_terms(self, R: Tensor, weights: Tensor, Z: Tensor, previous: Tensor) -> None:
        self.native.first_terms(R, weights, Z, previous, get_num_threads())

    def basis_step(
        self, A: Csr, V: BasisBlocks, values: Tensor, how: Projection, ranking: Ranking
    ) -> BasisStep:
        width, sliced = (
            V.X.shape[1] + V.AN.shape[1] + V.Z.shape[1],
            A.forms.get(("slices", torch.float32)),
        )
        if sliced is None or V.Z.dtype != torch.float32 or width > _WIDEST_BASIS:
            return super().basis_step(A, V, values, how, ranking)
        out = values.new_empty(width + 3, width), torch.empty_like(values)
        matrix = A.pattern, A.values, *sliced[:2]
        self.native.basis_step(*matrix, V, values, how, ranking, *out, get_num_threads())
        return BasisStep(*out, V.W)

    def lanczos_vector_step(self, w: Tensor, v: Tensor, before: Tensor, last: Tensor) -> Tensor:
        out = torch.empty_like(last)
        self.native.lanczos_vector_step(w, v, before, last, out, get_num_threads())
        return out

    def lanczos_block_step(self, V: Tensor, old: int, coupled: int, block: Tensor) -> Later[Array]:
        out = np.empty((*V.shape[:-2], 2 * LANCZOS_BLOCK, LANCZOS_BLOCK))
        given = V.flatten(0, -2), old, coupled, block.flatten(0, -2), least_pivot(V.dtype)
        self.native.lanczos_block_step(*given, out.reshape(-1, LANCZOS_BLOCK), get_num_threads())
        return lambda: out

    def basis_combine(self, blocks: Sequence[Tensor], S: Tensor, out: Tensor) -> Tensor:
        gram = S.new_empty(S.shape[1], S.shape[1], dtype=torch.float64)
        self.native.basis_combine(blocks, S, out, gram, get_num_threads())
        return gram

    def row_dots(self, V: Tensor, B: Tensor) -> Tensor:
        if min(V.shape[0], B.shape[0]) > _MOST_ROWS:
            return super().row_dots(V, B)
        out = V.new_empty(V.shape[0], B.shape[0], dtype=torch.float64)
        self.native.row_dots(V, B, out, get_num_threads())
        return out

    def row_combine(self, S: Tensor, V: Tensor, out: Tensor, add: bool = False) -> Tensor:
        if S.shape[0] > _MOST_ROWS:
            return super().row_combine(S, V, out, add)
        S = S.contiguous()
        self.native.row_combine(S, V, out, add, get_num_threads())
        return out

    def orthonormalize_row(
        self, w: Tensor, recent: Tensor, V: Tensor, harmless: float, rows: Any = None
    ) -> Array:
        if rows is not None:
            return super().orthonormalize_row(w, recent, V, harmless, rows)
        out = np.zeros(recent.shape[0] + V.shape[0] + 2)
        self.native.orthonormalize_row(w, recent, V, harmless, out, get_num_threads())
        return out

    def scaled_residual(
        self, X: Tensor, W: Tensor, shifts: Tensor, scales: Tensor, dtype: torch.dtype
    ) -> Tensor:
        out = self.empty(X.shape[0], X.shape[1], dtype, X.device)
        self.native.scaled_residual(X, W, shifts, scales, out, get_num_threads())
        return out

    def add_correction(
        self, X: Tensor, Z: Tensor, scales: Tensor, first: int
    ) -> tuple[Tensor, Tensor]:
        out, squares = self._like(X, *X.shape), X.new_empty(Z.shape[1])
        self.native.add_correction(X, Z, scales, first, out, squares, get_num_threads())
        return out, squares

    def random_block(self, seed: int, first_row: int, out: Tensor) -> Tensor:
        self.native.random_block(seed, first_row, out, get_num_threads())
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
        self.native.chebyshev_update(product, R, Z, previous, weights, center, get_num_threads())

    def extended_residual(
        self, A: Csr | Tensor, X: Tensor, B: Tensor, shifts: Tensor
    ) -> tuple[Tensor, Tensor]:
        high, low = self._like(B, *B.shape), self._like(B, *B.shape)
        self.native.extended_residual(
            *_pattern_and_values(A), X, B, shifts, high, low, get_num_threads()
        )
        return high, low

    def survey(
        self, offsets: Tensor, columns: Tensor, values: Tensor, width: int
    ) -> tuple[Later[Survey], Tensor]:
        narrowed = (
            None if columns.dtype == torch.int32 else torch.empty_like(columns, dtype=torch.int32)
        )
        found = self.native.survey(offsets, columns, values, width, narrowed, get_num_threads())
        survey = Survey(*attrgetter(*Survey._fields)(found))
        return (lambda: survey), columns if narrowed is None else narrowed

    def diagonalize(self, stack: Stack, dtype: torch.dtype = torch.float64) -> Diagonalization:
        found = Tridiagonalization(self, stack, dtype)
        return super().diagonalize(stack) if np.isnan(found.values).any() else found

    def members_symmetric_matmul(self, A: Tensor, B: Tensor) -> Tensor:
        return torch.stack([self.symmetric_matmul(a, True, b) for a, b in zip(A, B, strict=True)])

    def members_matmul(self, A: Tensor, B: Tensor) -> Tensor:
        out = torch.empty_like(B)
        tall = (each.flatten(0, 1) for each in (A, B, out))
        self.native.members_matmul(*tall, get_num_threads())
        return out

    def segment_gram(self, offsets: Tensor, U: Tensor, V: Tensor) -> Tensor:
        if U.shape[1] * V.shape[1] > _WIDEST_SEGMENT_PRODUCT:
            left, right = (B.tensor_split(offsets[1:-1]) for B in (U, V))
            return torch.stack([exact_matmul(u.T, v) for u, v in zip(left, right, strict=True)])
        out = U.new_empty(offsets.shape[0] - 1, U.shape[1], V.shape[1])
        self.native.segment_gram(offsets, U, V, out.flatten(1), get_num_threads())
        return out

    def segment_rotate(
        self, offsets: Tensor, X: Tensor, S: Tensor, B: Tensor | None = None
    ) -> Tensor:
        if S.shape[1] * S.shape[2] > _WIDEST_SEGMENT_PRODUCT:
            out = torch.cat([*map(exact_matmul, X.tensor_split(offsets[1:-1]), S)])
            return out if B is None else out.add_(B)
        out, S = self._like(X, X.shape[0], S.shape[2]), S.contiguous()
        self.native.segment_rotate(offsets, X, S.flatten(1), B, out, get_num_threads())
        return out

    def entries(self, of: Derivative, others: Sequence[Tensor]) -> Tensor:
        (first, second, third), threads = others, get_num_threads()
        if first.is_complex() or not of.terms.numel():
            return super().entries(of, others)
        out = first.new_zeros(of.shape, dtype=torch.float64 if of.place == WEIGHTS else None)
        if of.place == ENTRIES:
            self.native.entries_of(of.terms, first, second, third.flatten(1), out, threads)
        elif of.place == WEIGHTS:
            self.native.entries_to_weights(of.terms, first, second, third, out.flatten(1), threads)
        else:
            by_channel = second.mT.contiguous().flatten(1)
            self.native.entries_to_rows(of.terms, of.place, first, by_channel, third, out, threads)
        return out.to(first.dtype)

    def symmetric_outer(self, U: Tensor, V: Tensor, dtype: torch.dtype) -> Tensor:
        count, n, k = U.shape
        if k > _WIDEST_OUTER or not 4 <= dtype.itemsize <= U.itemsize:
            return super().symmetric_outer(U, V, dtype)
        out = self.empty(count * n, n, dtype, U.device)
        self.native.symmetric_outer(U.view(-1, k), V.view(-1, k), out, get_num_threads())
        return out.view(count, n, n)

    def pair_edges(self, index: Tensor, n: int) -> Edges:
        offsets, places = index.new_empty(n + 1), torch.empty_like(index[0])
        entries = self._like(index, 3, index.numel() + n)
        size = self.native.pair_edges(index, offsets, entries, places)
        rows, columns, mirror = entries[:, :size]
        return Edges(Pattern(offsets, columns.int(), n), rows, columns, mirror, places)

    def normalized_laplacian(
        self, edges: Edges, weights: Tensor, degrees: Tensor
    ) -> tuple[Tensor, Tensor]:
        values, roots = torch.empty_like(weights), torch.empty_like(degrees)
        self.native.normalized_laplacian(edges.pattern, weights, degrees, values, roots)
        return values, roots

    def laplacian_gradient(
        self, edges: Edges, values: Tensor, roots: Tensor, values_bar: Tensor, roots_bar: Tensor
    ) -> Tensor:
        out, known = values.new_empty(len(edges.places)), (values, roots, values_bar, roots_bar)
        self.native.laplacian_gradient(edges.pattern, edges.mirror, edges.places, *known, out)
        return out

    def components(self, edges: Edges, weights: Tensor) -> Components:
        out = edges.rows.new_empty(4, edges.pattern.width)
        count = self.native.components(edges.pattern, weights, out)
        label, nodes, places, sizes = out
        return Components(label, nodes, places, sizes.numpy()[:count])

    def deflated_laplacians(
        self, edges: Edges, values: Tensor, null: Tensor, parts: Components, run: slice
    ) -> Stack:
        orders, rows = parts.sizes[run], offsets_of(parts.sizes)[run.start : run.stop + 1]
        layout, tops = np.stack([rows, offsets_of(orders**2)]), np.empty(len(orders))
        out = self._like(values, 1, int(layout[1, -1]))
        self.native.deflated_laplacians(
            edges.pattern,
            values,
            null,
            parts.nodes,
            parts.places,
            layout,
            out,
            tops,
            get_num_threads(),
        )
        return Stack(out[0], orders, tops)

    def dense_survey(self, A: Tensor, mirrored: bool) -> DenseSurvey:
        out = A.new_empty(len(A), len(DenseSurvey._fields), dtype=torch.float64)
        self.native.dense_survey(A.flatten(0, 1), mirrored, out, get_num_threads())
        return DenseSurvey(*out.numpy().T)

    def csr_asymmetry(self, A: Csr, means: Tensor | None = None) -> Later[Any]:
        found = self.native.csr_asymmetry(A.pattern, A.values, means, get_num_threads())
        return lambda: found
