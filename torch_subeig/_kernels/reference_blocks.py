"""The reference kernels on tall blocks and long vectors. See reference.py."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.constants import Array
from .._support.transfers import Later, download
from .precision import exact_matmul
from .projection import (
    RESIDUAL_SCALE,
    BasisBlocks,
    BasisStep,
    Projection,
    Ranking,
    reference_basis_pairs,
    reference_pairs,
)

LU_PANEL = 64  # columns that modified LU eliminates one by one
LANCZOS_BLOCK = 4  # as in csrc/cpu/lanczos.h and csrc/cuda/lanczos.cuh
# Long vectors are widened to float64 so many entries at a time, which bounds the copy.
PIECE_ENTRIES = 2**22
# Sums over rows go by chunks: one running sum would lose a digit by n = 25,000.
CHUNK_ROWS = 2048
# Beyond this many multiply-adds per row, a product is bound by arithmetic and belongs to BLAS.
WIDEST_PRODUCT = 128 * 128
_WORD = 0xFFFFFFFF


def _pieces(B: Tensor, like: Tensor) -> tuple[Tensor, ...]:
    """Ranges of columns, of which `like` has few enough entries to be copied."""
    return B.split(max(PIECE_ENTRIES // max(len(like), 1), 1), dim=1)


def chunked_gram(X: Tensor, Y: Tensor, symmetric: bool = False) -> Tensor:
    """The `gram` kernel, with products in the blocks' own type."""
    chunks = min(X.shape[0] // CHUNK_ROWS, X.shape[0] // max(1, Y.shape[1]))
    height = X.shape[0] // max(1, chunks)
    split = chunks * height
    G = exact_matmul(X[split:].T, Y[split:]).double()
    if chunks:
        left, right = (B[:split].unflatten(0, (chunks, height)) for B in (X, Y))
        G += exact_matmul(left.mT, right).sum(0, dtype=torch.float64)
    return G.triu() + G.triu(1).T if symmetric else G


class BlockKernels:
    def empty(self, rows: int, columns: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        """An uninitialised block."""
        return torch.empty(rows, columns, dtype=dtype, device=device)

    def gram(self, X: Tensor, Y: Tensor, symmetric: bool = False) -> Tensor:
        """X^T Y in float64. If the result is `symmetric`, its upper triangle is mirrored."""
        return chunked_gram(X.double(), Y.double(), symmetric)

    def rotate(self, X: Tensor, S: Tensor, out: Tensor | None = None) -> Tensor:
        """X S. `out` may be X."""
        product = exact_matmul(X, S)
        return product if out is None else out.copy_(product)

    def add_product(self, B: Tensor, X: Tensor, S: Tensor) -> Tensor:
        """B += X S in place, in float64."""
        return B.addmm_(X, S)

    def dense_matmul(self, A: Tensor, B: Tensor) -> Tensor:
        """A B in B's type, for a contiguous A. Off the CPU it must be symmetric."""
        return exact_matmul(A, B)

    def symmetric_matmul(self, A: Tensor, mirrored: bool, B: Tensor) -> Tensor:
        """(A + A^T) B / 2 in B's type, which is at least as wide. Unless `mirrored`, A counts as
        symmetric."""
        if not mirrored:
            return self.dense_matmul(A, B)
        return exact_matmul(A, B).add_(exact_matmul(A.T, B)).div_(2)

    def gram_matmul(self, A: Tensor, B: Tensor) -> Tensor:
        """A^T (A B) in B's type, which is at least as wide."""
        return exact_matmul(A.T, exact_matmul(A, B))

    def apply_h(
        self, Y: Tensor, T: Tensor, B: Tensor, transpose: bool = False, out: Tensor | None = None
    ) -> Tensor:
        """B - Y (T (Y^T B)), with T^T if `transpose`. `out` may be B."""
        inner = exact_matmul(T.T if transpose else T, exact_matmul(Y.T, B))
        return torch.sub(B, exact_matmul(Y, inner), out=out)

    def modified_lu(self, Q: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Y, U, T and signs, with Q - diag(signs) = Y U and T = -U diag(signs) Y1^-T."""
        k = Q.shape[1]
        head = Q[:k].to(torch.float64, copy=True)
        signs = head.new_empty(k)
        if k > LU_PANEL:
            self._factor_by_panels(head, signs)
        else:
            for j in range(k):
                signs[j] = torch.where(head[j, j] < 0, 1.0, -1.0)
                head[j, j] -= signs[j]
                head[j + 1 :, j] /= head[j, j]
                head[j + 1 :, j + 1 :] -= head[j + 1 :, j, None] * head[j, j + 1 :]
        identity = torch.eye(k, dtype=head.dtype, device=head.device)
        Y1, U = head.tril(-1) + identity, head.triu()
        T = torch.linalg.solve_triangular(Y1.T, -U * signs, upper=True, left=False)
        inverse = torch.linalg.solve_triangular(U, identity, upper=True)
        Y = exact_matmul(Q, inverse.to(Q.dtype)).contiguous()
        Y[:k] = Y1
        return Y, U.to(Q.dtype).contiguous(), T.to(Q.dtype).contiguous(), signs.to(Q.dtype)

    def _factor_by_panels(self, head: Tensor, signs: Tensor) -> None:
        """In place. A pivot's sign depends only on the Schur complement, so LU's blocked form
        holds."""
        solve = torch.linalg.solve_triangular
        for first in range(0, len(head), LU_PANEL):
            own, rest = slice(first, first + LU_PANEL), slice(first + LU_PANEL, None)
            L, U, _, signs[own] = self.modified_lu(head[own, own].contiguous())
            head[own, own] = L.tril(-1) + U
            head[own, rest] = solve(L, head[own, rest], upper=False)
            head[rest, own] = solve(U, head[rest, own], upper=True, left=False)
            head[rest, rest].addmm_(head[rest, own], head[own, rest], alpha=-1)

    def residual(self, X: Tensor, W: Tensor, shifts: Tensor) -> Tensor:
        """The 3 x k float64 sums x.x, x.r and r.r of each column, where r = w - shift x."""
        R = torch.addcmul(W, X, shifts, value=-1)
        return torch.stack([(a * b).sum(0).double() for a, b in ((X, X), (X, R), (R, R))])

    def column_peaks(self, X: Tensor) -> Tensor:
        """Each column's greatest magnitude, or NaN if it holds one. X may have any strides."""
        return torch.maximum(X.amax(0), -X.amin(0)) if len(X) else X.new_zeros(X.shape[1])

    def ritz_grams(self, X: Tensor, W: Tensor, anchor: Tensor | None) -> Tensor:
        """X^T X, the symmetric X^T W and anchor^T X, stacked."""
        overlap = [] if anchor is None else [self.gram(anchor, X)]
        return torch.cat([self.gram(X, X, True), self.gram(X, W, True), *overlap])

    def projected_pairs(self, G: Tensor, H: Tensor, ranking: Ranking) -> Tensor:
        """Solve H S = G S diag(values), for contiguous float64 squares. The result's first row
        holds the factor by which S amplifies rounding, its second the values, and the rest S.

        If G has as good as lost its rank, these are infinite, zero and the identity.
        """
        return reference_pairs(G, H, ranking)

    def ritz_rotate(self, X: Tensor, W: Tensor, S: Tensor, shifts: Tensor) -> Tensor:
        """Multiply X and W by the square S in place, and return their `residual` sums."""
        return self.residual(self.rotate(X, S, out=X), self.rotate(W, S, out=W), shifts)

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
        """V^T V for V = [X, N, Z], over unit [R, AN - center N, AZ - center Z]^T V, in which the
        rows after R's have zeros against X. X is float64, and only X^T X is that precise."""
        k, V = X.shape[1], torch.cat([X.to(N.dtype), N, Z], dim=1)
        images = torch.cat([AN, AZ], dim=1).sub_(V[:, k:], alpha=center).mul_(unit)
        out = X.new_zeros(2, V.shape[1], V.shape[1])
        out[0], out[1, :k] = self.gram(V, V, True), self.gram(R * unit, V)
        out[0, :k, :k], out[1, k:, k:] = self.gram(X, X, True), self.gram(images, V[:, k:], True)
        return out.flatten(0, 1)

    def basis_pairs(
        self, grams: Tensor, values: Tensor, how: Projection, ranking: Ranking
    ) -> Tensor:
        """The Ritz pairs in V, by rank, from `basis_grams` for R = RESIDUAL_SCALE (A X - X
        diag(values)). Only R couples X to the rest, so rounding is relative to X's error.

        The first row holds the rank and, as far as it has room, the least and greatest Ritz value.
        The second holds the values, the third roughly each vector's squared part outside X, and the
        rest their coefficients. Beyond the rank these are zero, and the last value repeats. If a
        sum is not finite, all is NaN. If X has no columns, `grams` may be a batch.
        """
        if grams.ndim > 2:
            return torch.stack([self.basis_pairs(each, values, how, ranking) for each in grams])
        return reference_basis_pairs(grams, values, how, ranking)

    def rotate_basis(self, X: Tensor, N: Tensor, Z: Tensor, S: Tensor) -> None:
        """[X, N] = [X, N, Z] S, in place. S may have rows for only N's first columns."""
        k, rough = X.shape[1], S.to(N.dtype)
        V = torch.cat([X.to(N.dtype), N[:, : len(S) - k - Z.shape[1]], Z], dim=1)
        product = self.rotate(X, S[:k, :k]).add_(self.rotate(V[:, k:], rough[k:, :k]))
        N.copy_(self.rotate(V, rough[:, k:]))
        X.copy_(product)

    def basis_residuals(self, X: Tensor, W: Tensor, values: Tensor, R: Tensor) -> Tensor:
        """Set R to RESIDUAL_SCALE (W - X diag(values)), formed in float64. It returns the
        squared norms without that factor."""
        residuals = torch.addcmul(W, X, values, value=-1)
        R.copy_(RESIDUAL_SCALE * residuals)
        return residuals.square_().sum(0)

    def step_in_parts(
        self,
        multiply: Callable[[Tensor, Tensor], Tensor],
        V: BasisBlocks,
        values: Tensor,
        how: Projection,
        ranking: Ranking,
        rows: Any = None,
    ) -> BasisStep:
        """The same for a matrix known only by its product. `rows` joins the sums of a shard."""
        N = V.N[:, : V.AN.shape[1]]
        AN, AZ = multiply(N, V.AN) if N.shape[1] else N, multiply(V.Z, V.AZ)
        grams = self.basis_grams(V.X, N, V.Z, V.R, AN, AZ, how.center, how.unit)
        del AN, AZ
        found = self.basis_pairs(rows.total(grams) if rows else grams, values, how, ranking)
        found, width = rows.shared(found) if rows else found, V.X.shape[1]
        self.rotate_basis(V.X, V.N, V.Z, found[3:, : width + V.N.shape[1]])
        W = multiply(V.X, V.W)
        squares = self.basis_residuals(V.X, W, found[1, :width], V.R)
        return BasisStep(found, rows.total(squares) if rows else squares, W)

    def lanczos_vector_step(self, w: Tensor, v: Tensor, before: Tensor, last: Tensor) -> Tensor:
        """A Lanczos step on contiguous single columns. It turns w = A v into the next unit vector,
        and returns the float64 alpha and beta, which follow the `last` ones."""
        alpha = torch.dot(v[:, 0], w.addcmul_(before, last[1].to(w.dtype), value=-1)[:, 0])
        w.addcmul_(v, alpha, value=-1)
        beta = torch.dot(w[:, 0], w[:, 0]).sqrt_()
        w.div_(beta.clamp(min=torch.finfo(w.dtype).tiny))
        return torch.stack([alpha, beta]).double()

    def lanczos_block_step(self, V: Tensor, old: int, coupled: int, block: Tensor) -> Later[Array]:
        """The contiguous `block` holds A times the last four of V's first `old` rows, which are
        orthonormal. It becomes the next orthonormal block, and so do V's next four rows. Both may
        be batches.

        It returns the diagonal block alpha of the projected matrix, stacked on the triangle beta
        below it; or NaN first, if no new directions are left. Rows before `coupled` have only
        rounding errors in the product. Where that has no rank, such errors fill it up.
        """
        if V.ndim > 2:
            members = [
                self.lanczos_block_step(v, old, coupled, b)() for v, b in zip(V, block, strict=True)
            ]
            return partial(np.stack, members)
        basis, W = V[:old], V[old : old + LANCZOS_BLOCK].copy_(block.T)
        out = np.vstack([np.zeros((LANCZOS_BLOCK,) * 2), np.eye(LANCZOS_BLOCK)])

        def project(rows: Tensor) -> Array:
            shares = exact_matmul(rows, W.T)
            W.sub_(exact_matmul(shares.T, rows))
            return download(shares.double())

        first = project(basis[coupled:])
        for turn in range(5):  # again only after a cancellation
            shares, G = project(basis), download(W.double() @ W.double().T)
            if old and not turn:
                out[:LANCZOS_BLOCK] = first[-LANCZOS_BLOCK:] + shares[-LANCZOS_BLOCK:]
            U, trace = np.triu(G), G.trace()
            if not 0 < trace < math.inf:
                break
            for j, row in enumerate(U):  # Cholesky, with a floor under the pivots
                row[j:] -= U[:j, j] @ U[:j, j:]
                row[j] = max(row[j], least_pivot(V.dtype) * trace)
                row /= math.sqrt(row[j])
            W.copy_(torch.linalg.solve_triangular(W.new_tensor(U.T), W, upper=False))
            out[LANCZOS_BLOCK:] = U @ out[LANCZOS_BLOCK:]
            if U.diagonal().min() ** 2 > max(trace / 32, (shares**2).sum()):
                block.copy_(W.T)
                return lambda: out
        return lambda: out * math.nan

    def basis_combine(self, blocks: Sequence[Tensor], S: Tensor, out: Tensor) -> Tensor:
        """Set `out`, which is none of the blocks, to [B1 B2 ...] S; return its float64 Gram."""
        parts = S.split([B.shape[1] for B in blocks])
        self.rotate(blocks[0], parts[0], out=out)
        for B, part in zip(blocks[1:], parts[1:], strict=True):
            out.add_(self.rotate(B, part))
        return self.gram(out, out, True)

    def row_dots(self, V: Tensor, B: Tensor) -> Tensor:
        """V B^T in float64, for long rows of any floating types."""
        out = V.new_zeros(len(V), len(B), dtype=torch.float64)
        for left, right in zip(_pieces(V, V), _pieces(B, V), strict=True):
            out.addmm_(left.double(), right.double().T)
        return out

    def row_combine(self, S: Tensor, V: Tensor, out: Tensor, add: bool = False) -> Tensor:
        """Set `out` to S V, or `add` that to it, with sums in float64. It may be rows of V."""
        for piece, own in zip(_pieces(V, V), _pieces(out, V), strict=True):
            own.copy_(torch.addmm(own.double(), S, piece.double(), beta=int(add)))
        return out

    def orthonormalize_row(
        self, w: Tensor, recent: Tensor, V: Tensor, harmless: float, rows: Any = None
    ) -> Array:
        """Remove the orthonormal rows of `recent` twice, and then those of V, from the one row w,
        and normalise it, in place. V goes twice if its shares exceed `harmless` times the rest.

        It returns all shares, the size of the first ones in V, and the norm of the rest. `rows`
        gives the inner product, if that is not the plain one.
        """

        def dots(B: Tensor) -> Tensor:
            own = self.row_dots(B, w if rows is None else rows.weighted(w.T).T)[:, 0]
            return own if rows is None else rows.total(own)

        def remove(B: Tensor) -> Tensor:
            self.row_combine(-(shares := dots(B))[None], B, w, add=True)
            return shares

        near, first = remove(recent) + remove(recent), remove(V)
        out = download(torch.cat([near, first, first.norm()[None], dots(w)]))
        if out[-2] ** 2 > harmless**2 * out[-1]:
            again = download(torch.cat([remove(V), dots(w)]))
            out[len(recent) : -2] += again[:-1]
            out[-1] = again[-1]
        out[-1] = math.sqrt(max(out[-1], 0))
        w.mul_(1 / out[-1] if out[-1] > 0 else 0)
        return out

    def scaled_residual(
        self, X: Tensor, W: Tensor, shifts: Tensor, scales: Tensor, dtype: torch.dtype
    ) -> Tensor:
        """(W - X diag(shifts)) diag(scales), formed in float64 and rounded to `dtype`."""
        return torch.addcmul(W, X, shifts, value=-1).mul_(scales).to(dtype).contiguous()

    def add_correction(
        self, X: Tensor, Z: Tensor, scales: Tensor, first: int
    ) -> tuple[Tensor, Tensor]:
        """X with Z diag(scales) added from column `first` on, and the squared norms added."""
        step = Z * scales
        out = X.clone(memory_format=torch.contiguous_format)
        out[:, first : first + Z.shape[1]] += step
        return out, step.square_().sum(0)

    def random_block(self, seed: int, first_row: int, out: Tensor) -> Tensor:
        """Fill with uniform entries in (-1, 1) that depend only on the seed and their place."""
        rows = torch.arange(first_row, first_row + out.shape[0], device=out.device)
        columns = torch.arange(1, out.shape[1] + 1, device=out.device)
        keys = _scramble(columns + _scramble(seed))
        bits = _scramble(_scramble(rows)[:, None] + keys)
        return out.copy_((bits >> 1).double().add_(0.5).mul_(2.0**-30).sub_(1))

    def chebyshev_weights(
        self, shifts: Tensor, center: float, radius: float, degree: int, dtype: torch.dtype
    ) -> Tensor:
        """Rows a and b of each step of the recurrence in _methods/filter.py, for each float64
        shift. One inside the window counts as the nearer edge."""
        levels = (shifts - center) / radius
        rates, steps = (
            levels.abs().clamp(min=1).arccosh(),
            torch.arange(degree + 1, device=shifts.device),
        )
        decay = 1 + torch.exp(-2 * steps[:, None] * rates)
        rho = decay[:-1] / decay[1:] * torch.where(levels < 0, -1, 1) * torch.exp(-rates)
        weights = torch.stack([2 / radius * rho, rho * rho.roll(1, 0)], dim=1).flatten(0, 1)
        weights[0] /= 2
        weights[1] = 0
        return weights.to(dtype)

    def first_terms(self, R: Tensor, weights: Tensor, Z: Tensor, previous: Tensor) -> None:
        """The first step of the recurrence from zero, which needs no product."""
        previous.zero_()
        torch.mul(R, weights[0], out=Z)

    def chebyshev_update(
        self,
        product: Tensor,
        R: Tensor,
        Z: Tensor,
        previous: Tensor,
        weights: Tensor,
        center: float,
    ) -> None:
        """previous = a (product - center Z + R) - b previous, for the rows a and b of `weights`.
        Here the blocks may be a batch, and the center a tensor with an entry for each member."""
        term = torch.sub(product, Z * center).add_(R)
        previous.mul_(-weights[1]).addcmul_(term, weights[0])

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
        """That term without its share in the orthonormal Y, for a `center` of one entry on the
        device. It takes the place of the product or of `previous`."""
        term = product.addcmul_(Z, center, value=-1).add_(R).mul_(weights[0])
        term.addcmul_(previous, weights[1], value=-1)
        return self.apply_h(
            Y, torch.eye(Y.shape[1], dtype=Y.dtype, device=Y.device), term, out=term
        )

    def dense_chebyshev_steps(
        self, A: Tensor, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: float
    ) -> tuple[Tensor, Tensor]:
        """The same for a contiguous square A."""
        return self.recur(partial(self.dense_matmul, A), R, Z, previous, weights, center)

    def coarse_chebyshev_steps(
        self,
        A: tuple[Tensor, float],
        R: Tensor,
        Z: Tensor,
        previous: Tensor,
        weights: Tensor,
        center: float,
    ) -> tuple[Tensor, Tensor]:
        """The same in float32, for a float16 matrix times a unit. Each product may round its block
        to as few digits."""
        return self.dense_chebyshev_steps(A[0].float() * A[1], R, Z, previous, weights, center)

    def recur(
        self,
        multiply: Callable[[Tensor], Tensor],
        R: Tensor,
        Z: Tensor,
        previous: Tensor,
        weights: Tensor,
        center: float,
    ) -> tuple[Tensor, Tensor]:
        """The same for a matrix known only by its product."""
        own = R.shape[0]
        for step in weights.split(2) if len(weights) else ():
            self.chebyshev_update(multiply(Z), R, Z[:own], previous[:own], step, center)
            Z, previous = previous, Z
        return Z, previous


def least_pivot(dtype: torch.dtype) -> float:
    """The share of a Gram matrix's trace below which a pivot is only its rounding."""
    return 32 * torch.finfo(dtype).eps


def _scramble(x: Any) -> Any:
    x = x & _WORD
    for _ in range(2):
        x = ((x ^ (x >> 16)) * 0x45D9F3B) & _WORD
    return x ^ (x >> 16)
