"""The reference kernels that read a sparse matrix or its factors. See reference.py."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._support.transfers import Later, later
from . import precision
from .csr import Csr, Pattern, Survey, SymmetricFactor, mirrored_values, survey_of, survey_terms
from .projection import (
    BasisBlocks,
    BasisStep,
    Projection,
    Ranking,
)
from .reference_blocks import CHUNK_ROWS, PIECE_ENTRIES, BlockKernels

Center = float | Tensor  # a tensor has one entry, of the blocks' type and on their device


def repeatable(B: Tensor) -> bool:
    """Whether the user has asked for the same bits in each run, where cuSPARSE may vary them."""
    return not B.is_cpu and torch.are_deterministic_algorithms_enabled()


class SparseKernels(BlockKernels):
    def csr_matmul(self, A: Csr, B: Tensor, room: Tensor | None = None) -> Tensor:
        """A B, in B's type. It may be put in the contiguous `room`."""
        if not A.pattern.entries:
            return B.new_zeros(A.pattern.height, B.shape[1])
        if repeatable(B):
            return self.repeatable_matmul(A, B)
        return (A.tensor(B.dtype) @ B.contiguous()).contiguous()

    def repeatable_matmul(self, A: Csr, B: Tensor) -> Tensor:
        """The same, with sums in a fixed order."""
        terms = (A.values_as(B.dtype) * b[A.pattern.columns] for b in B.unbind(1))
        add = partial(torch.segment_reduce, offsets=A.pattern.offsets, unsafe=True)
        return torch.stack([add(each, "sum") for each in terms], dim=1)

    def chebyshev_steps(
        self, A: Csr, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: Center
    ) -> tuple[Tensor, Tensor]:
        """Run the recurrence for each pair of rows of `weights`; return the last two terms.

        Z and `previous` are overwritten. They have a row for each column of A, so a shard
        keeps its neighbours' rows below its own.
        """
        return self.recur(partial(self.csr_matmul, A), R, Z, previous, weights, float(center))

    def basis_step(
        self, A: Csr, V: BasisBlocks, values: Tensor, how: Projection, ranking: Ranking
    ) -> BasisStep:
        """Rayleigh-Ritz on V, and the residuals of the new X."""
        return self.step_in_parts(partial(self.csr_matmul, A), V, values, how, ranking)

    def lanczos_steps(self, A: Csr, vectors: Tensor, table: Tensor) -> bool:
        """A `lanczos_vector_step` for each row of the table after the first, if one call for all is
        faster. The three rows of `vectors` take turns as `before`, v and w."""
        return False

    def permute_pattern(self, A: Pattern, order: Tensor) -> tuple[Tensor, Pattern, Tensor]:
        """The inverse of the order, the pattern of A[order][:, order], and where each of its
        entries was. The entries of a row keep their sequence. Places are int32."""
        lengths, places = A.offsets.diff()[order], order.argsort().int()
        offsets = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
        entries = (A.offsets[order] - offsets[:-1]).repeat_interleave(lengths)
        entries += torch.arange(A.entries, device=order.device)
        return places, Pattern(offsets, places[A.columns[entries]], A.width, True), entries.int()

    def sparse_gradient(self, pattern: Pattern, U: Tensor, V: Tensor) -> Tensor:
        """(U V^T + V U^T) / 2 on the pattern."""
        out = U.new_empty(pattern.entries)
        rows = pattern.rows()
        chunk = max(U.shape[0], CHUNK_ROWS)  # keeps the gathered rows within O(nk)
        for first in range(0, pattern.entries, chunk):
            i, j = rows[first : first + chunk], pattern.columns[first : first + chunk]
            out[first : first + chunk] = ((U[i] * V[j]).sum(1) + (V[i] * U[j]).sum(1)) / 2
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
        """X with A X[target] = B[source], in float64. Without a `source`, B may be overwritten."""
        rhs = B if source is None else B[source]
        X = torch.triangular_solve(rhs.contiguous(), A.tensor(B.dtype), upper=not lower).solution
        if target is None:
            return X.contiguous()
        return B.new_empty(B.shape).index_copy_(0, target, X)

    def symmetric_solve(
        self, F: SymmetricFactor, B: Tensor, forward: bool, backward: bool
    ) -> Tensor:
        """A^-1 B in float64, or one half of that: diag(pivots)^-1 U^-T B[order] `forward`, and then
        `backward` the X with U X[order] = B."""
        solve = partial(SparseKernels.triangular_solve, self)  # which needs no inverse diagonal
        if forward:
            B = solve(F.lower, F.pivots, True, B, F.order).div_(F.pivots[:, None])
        return solve(F.U, F.pivots, False, B, None, F.order) if backward else B

    def extended_residual(
        self, A: Csr | Tensor, X: Tensor, B: Tensor, shifts: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A X - B diag(shifts) in double-double, as a high and a low part."""
        high, low = precision.two_product(B, -shifts)
        panel = PIECE_ENTRIES // (64 if X.is_cpu else 1)  # of products that are formed at once
        if isinstance(A, Tensor):
            width = max(1, panel // B.numel())
            for a, x in zip(A.T.split(width), X.split(width), strict=True):
                high, low = precision.accumulate(a[:, :, None].double(), x[:, None], high, low)
            return high, low
        offsets, lengths, done = A.pattern.offsets, A.pattern.offsets.diff(), 0
        while len(rows := (lengths > done).nonzero()[:, 0]):
            width = min(max(1, panel // (len(rows) * B.shape[1])), A.pattern.longest_row - done)
            places = torch.arange(done, done := done + width, device=X.device)[:, None]
            present = places < lengths[rows]
            entries = (offsets[rows] + places) * present
            a, x = (A.values[entries].double() * present)[:, :, None], X[A.pattern.columns[entries]]
            high[rows], low[rows] = precision.accumulate(a, x, high[rows], low[rows])
        return high, low

    def survey(
        self, offsets: Tensor, columns: Tensor, values: Tensor, width: int
    ) -> tuple[Later[Survey], Tensor]:
        """Inspect entries whose columns may be out of range; also return the columns as int32."""
        return survey_of(survey_terms(offsets, columns, values, width)), columns.int()

    def csr_asymmetry(self, A: Csr, means: Tensor | None = None) -> Later[Any]:
        """max |a_ij - a_ji| of a canonical A. Stored pairs get their mean in `means`, if given."""
        if not A.pattern.entries:
            return lambda: 0.0
        paired, partners = mirrored_values(A)
        if means is not None:
            means.copy_(torch.where(paired, A.values.double() / 2 + partners / 2, means))
        return later((A.values - partners).abs().max())
