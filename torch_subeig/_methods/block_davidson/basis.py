"""The parts of a pass that the eigenproblem and backward's linear systems share.

None of them waits for the device.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._core.block import Block
from ..._core.polynomials import Polynomial
from ..._core.search import Search
from ..._core.transforms import Transform
from ..._kernels.projection import RESIDUAL_SCALE, Projection
from ..._support.constants import Array

# Derived: sums resolve the independent part of a vector down to about a hundred epsilon of its
# square. In float64 a wider margin costs nothing.
_LEAST_INDEPENDENCE = {torch.float32: 1e-5, torch.float64: 1e-10}


class Basis:
    """V = [X, N, Z]. X and N are updated in place, and any of their columns may be zero."""

    def __init__(self, search: Search, transform: Transform, X: Tensor, N: Tensor) -> None:
        self._search, self._transform, self.N = search, transform, N
        self._set_block(X)
        self.R = search.rows.empty(X.shape[1], N.dtype)  # the residuals, times RESIDUAL_SCALE
        self._epsilon = max(torch.finfo(N.dtype).eps, search.A.precision)
        self._least = max(_LEAST_INDEPENDENCE[N.dtype], search.A.precision)
        self.has_neighbours = True
        self.blur = 2 * self._epsilon * search.norm  # how far that rounding can move a value

    @staticmethod
    def of_block(
        search: Search, transform: Transform, block: Block | None, widths: tuple[int, int]
    ) -> Basis:
        """X takes the block's first columns, and N the next ones. The rest is zero."""
        rows, width = search.rows, widths[0]
        basis = Basis(search, transform, rows.empty(width), rows.empty(widths[1], transform.dtype))
        basis.clear_neighbours()
        if block is None or block.width < width:
            basis.X.zero_()
            basis.R.zero_()
        if block is not None:
            basis._take(block)
        return basis

    def _take(self, block: Block) -> None:
        rows, given = self._search.rows, min(block.width, self.X.shape[1])
        X, W, values = block.X[:, :given], block.W[:, :given], rows.tensor(block.values[:given])
        self.X[:, :given] = X
        rows.kernels.basis_residuals(X, W, values, None, self.R[:, :given])
        if extra := min(block.width - given, self.N.shape[1]):
            self.N[:, :extra], self.has_neighbours = block.X[:, given : given + extra], True

    def clear_neighbours(self) -> None:
        self.N.zero_()
        self.has_neighbours = False

    def beyond(self, count: int) -> Tensor:
        """As many vectors as N has, from those that follow X's first `count`."""
        if count == self.X.shape[1]:
            return self.N
        guards = self.X[:, count : count + self.N.shape[1]]
        N = torch.empty_like(self.N)
        N[:, : guards.shape[1]], N[:, guards.shape[1] :] = guards, self.N[:, : -guards.shape[1]]
        return N

    def _set_block(self, X: Tensor) -> None:
        """Fresh pages are slow to touch, so all passes share this room, and A N that of A X."""
        A, N, (height, width) = self._search.A, self.N, X.shape
        self.X, dtype, self.step_seconds = X, N.dtype, self._transform.seconds(width)
        self._terms = A.recurrence_block(width, dtype), A.recurrence_block(width, dtype)
        self._room = A.rows.empty(width)
        flat, size = self._room.view(dtype).view(-1), N.numel()
        self._room_for_N = flat[:size].view(height, N.shape[1]) if size <= len(flat) else None

    def widen(self, width: int) -> None:
        """With columns of zeros."""
        X, self.R = (padded(B, width) for B in (self.X, self.R))
        self._set_block(X)

    def residuals(self, Y: Tensor, values: Tensor, B: Tensor | None = None) -> Tensor:
        """Set W to A Y and R to W - Y diag(values) + B. It returns R's squared norms."""
        rows = self._search.rows
        self.W = self._search.A.matmul(Y, self._room)
        return rows.total(rows.kernels.basis_residuals(Y, self.W, values, B, self.R))

    def correction(self, polynomial: Polynomial, shifts: Tensor) -> Tensor:
        """Z: about (shifts - A)^-1 R."""
        rows, R = self._search.rows, self.R
        if (signs := rows.twins(R)) is None:
            return polynomial.recurrence(R, shifts, self.X, self._terms)
        half = polynomial.recurrence(R[:, ::2].contiguous(), shifts[::2].contiguous(), self.X)
        return rows.with_twins(half, signs)

    def noisy_correction(
        self, polynomial: Polynomial, shifts: Tensor, noise: Array, beside_X: bool
    ) -> Tensor:
        """The same, plus the polynomial of A times random vectors of these norms."""
        search, rows, dtype = self._search, self._search.rows, self.N.dtype
        start = rows.random(len(noise), search.next_seed(), self._terms[0][: len(self.X)])
        if beside_X:
            rows.project_out(self._terms[1][: len(self.X)].copy_(self.X), start)
        start *= rows.tensor(noise * (RESIDUAL_SCALE * math.sqrt(3 / rows.n))).to(dtype)
        return polynomial.recurrence(self.R, shifts, self.X, self._terms, started=True)

    def lent_correction(self, polynomial: Polynomial, shifts: Tensor, count: int) -> Tensor:
        """The same, where so many columns also correct those of N, at whose values they are."""
        start, N = self._terms[0][: len(self.X)].zero_(), self.N[:, :count]
        torch.mul(N, RESIDUAL_SCALE, out=start[:, :count])
        Z = polynomial.recurrence(self.R, shifts, self.X, self._terms, started=True)
        Z[:, :count].sub_(N, alpha=RESIDUAL_SCALE)
        return Z

    def grams(self, Z: Tensor, center: float) -> Tensor:
        """V^T V over [R, (A - center) N, (A - center) Z]^T V / ||A||. It spends W."""
        A, N, rows = self._search.A, self.N, self._search.rows
        spare = self._terms[Z.data_ptr() == self._terms[0].data_ptr()][: len(Z)]
        AN, AZ = A.matmul(N, self._room_for_N) if self.has_neighbours else N, A.matmul(Z, spare)
        self.has_neighbours, unit = True, 1 / self._search.norm
        return rows.total(rows.kernels.basis_grams(self.X, N, Z, self.R, AN, AZ, center, unit))

    def pairs(self, grams: Tensor, values: Tensor, center: float, polynomial: Polynomial) -> Tensor:
        """The `basis_pairs` kernel. Values outside X move toward the filter's window by their
        rounding error, so that a rough copy of a column cannot displace it."""
        rows, norm = self._search.rows, self._search.norm
        pull = self.blur / max(abs(center - polynomial.center), polynomial.radius)
        how = Projection(center, 1 / norm, self._least, min(pull, 0.5), polynomial.center)
        return rows.shared(
            rows.kernels.basis_pairs(grams, values, how, self._transform.target.ranking)
        )


def padded(B: Tensor, width: int) -> Tensor:
    return B if B.shape[1] == width else torch.nn.functional.pad(B, (0, width - B.shape[1]))
