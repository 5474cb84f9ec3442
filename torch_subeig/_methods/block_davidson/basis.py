"""The blocks of a pass, and the work on them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.block import Block
from ..._core.polynomials import Polynomial
from ..._core.search import Search
from ..._kernels.costs import LANES
from ..._kernels.projection import RESIDUAL_SCALE, BasisBlocks, BasisStep, Projection
from ..._operators.rows import Rows
from ..._support.constants import Array

# Derived: sums resolve the independent part of a vector down to about a hundred epsilon of its
# square. In float64 a wider margin costs nothing.
_LEAST_INDEPENDENCE = {torch.float32: 1e-5, torch.float64: 1e-10}


class Correction(NamedTuple):
    """What the filter leaves."""

    Z: Tensor
    spare: Tensor  # the other term of the recurrence, as room
    last_steps: int  # so many have become N


class BlockBasis:
    """V = [X, N, Z]. X and N are updated in place, and any of their columns may be zero."""

    def __init__(self, search: Search, width: int, neighbours: int, dtype: torch.dtype) -> None:
        """For X and N of these widths, and a filter of this type."""
        self._search, self.N = search, search.rows.empty(neighbours, dtype)
        self.neighbours = 0  # so many of its columns count; the rest is only room
        self._set_block(search.rows.empty(width), search.rows.empty(width, dtype))
        self.epsilon = max(torch.finfo(dtype).eps, search.A.precision)
        self._least = max(_LEAST_INDEPENDENCE[dtype], search.A.precision)
        self.blur = 2 * self.epsilon * search.norm  # how far that rounding can move a value

    def take(self, block: Block | None) -> None:
        """X takes the block's first columns, and N the next ones. The rest of X is zero."""
        rows, given = self._search.rows, 0 if block is None else min(block.width, self.X.shape[1])
        self.neighbours = 0 if block is None else min(block.width - given, self.N.shape[1])
        if given < self.X.shape[1]:
            self.X.zero_()
            self.R.zero_()
        if block is not None:
            X, values = block.X[:, :given], rows.tensor(block.values[:given])
            self.X[:, :given] = X
            rows.kernels.basis_residuals(X, block.W[:, :given], values, self.R[:, :given])
            if self.neighbours:
                self.N[:, : self.neighbours] = block.X[:, given : given + self.neighbours]

    def forget_neighbours(self) -> None:
        self.neighbours = 0

    def beyond(self, count: int, more: int) -> Tensor:
        """As many vectors as N has and some `more`, from those that follow X's first `count`."""
        if count == self.X.shape[1]:
            return self.N
        guards = self.X[:, count : count + self.N.shape[1] + more].to(self.N.dtype)
        return torch.cat([guards, self.N[:, : self.N.shape[1] + more - guards.shape[1]]], dim=1)

    def _set_block(self, X: Tensor, R: Tensor) -> None:
        """Fresh pages are slow to touch, so all passes share this room. Between two Rayleigh-Ritz
        steps, that of A X holds A N and the filter's right-hand side."""
        A, N, width = self._search.A, self.N, X.shape[1]
        self.X, self.R = X, R  # the residuals, times RESIDUAL_SCALE
        self.W = self._for_W = A.rows.empty(width)
        self._terms = [A.recurrence_block(width, N.dtype), A.recurrence_block(width, N.dtype)]
        self._for_AN = self._borrowed(0, N.shape[1])

    def _borrowed(self, skipped: int, width: int) -> Tensor:
        """A block of the filter's type, in the room of A X after one of `skipped` columns."""
        room, height = self._for_W.view(self.N.dtype), self.X.shape[0]
        if skipped + width > room.shape[1]:
            return self._search.rows.empty(width, room.dtype)
        return room.as_strided((height, width), (width, 1), skipped * height)

    def _terms_for(self, width: int) -> list[Tensor]:
        """The room for the recurrence, as two blocks of this width."""
        if width != self._terms[0].shape[1]:
            self._terms = [T.as_strided((len(T), width), (width, 1)) for T in self._terms]
        return self._terms

    def widen(self, width: int) -> None:
        """With columns of zeros."""
        rows = self._search.rows
        self._set_block(_padded(rows, self.X, width), _padded(rows, self.R, width))

    def residuals_of(self, columns: slice, values: Array) -> Tensor:
        """For some Ritz vectors, with their values. Those of N follow those of X."""
        A, rows, held = self._search.A, self._search.rows, self.X.shape[1]
        count, own = columns.stop - columns.start, max(min(columns.stop, held) - columns.start, 0)
        S, blocks = np.eye(count), [self.R[:, columns]] if own else []
        if own < count:
            others = slice(columns.start + own - held, columns.stop - held)
            S[own:] *= RESIDUAL_SCALE
            S = np.concatenate([S, -values * S[own:]])
            blocks += A.matmul(self.N, self._for_AN)[:, others], self.N[:, others]
        out = self._borrowed(self.N.shape[1], count)
        rows.kernels.basis_combine(blocks, rows.tensor(S).to(out.dtype), out)
        return out

    def correction(self, polynomial: Polynomial, shifts: Tensor, R: Tensor) -> Correction:
        """About (shifts - A)^-1 R."""
        terms = self._terms_for(R.shape[1])
        return self._with_last_step(*polynomial.recurrence(R, shifts, self.X, terms))

    def noisy_correction(
        self, polynomial: Polynomial, shifts: Tensor, noise: Array, beside_X: bool
    ) -> Correction:
        """That of X, plus the polynomial of A times random vectors of these norms."""
        search, rows, terms = self._search, self._search.rows, self._terms_for(len(noise))
        start = rows.random(len(noise), search.next_seed(), terms[0][: rows.count])
        if beside_X:
            rows.project_out(terms[1][: rows.count].copy_(self.X), start)
        start *= rows.tensor(noise * (RESIDUAL_SCALE * math.sqrt(3 / rows.n))).to(start.dtype)
        last_two = polynomial.recurrence(self.R, shifts, self.X, terms, started=True)
        return self._with_last_step(*last_two) if beside_X else Correction(*last_two, 0)

    def _with_last_step(self, Z: Tensor, before: Tensor) -> Correction:
        """An empty N takes the last step of the recurrence, in Z's last columns. Z itself holds
        the whole error of X, but that step holds little else than the values before the window."""
        if self.neighbours:
            return Correction(Z, before, 0)
        self.neighbours = count = min(self.N.shape[1], Z.shape[1], LANES)
        torch.sub(Z[:, -count:], before[:, -count:], out=self.N[:, :count])
        return Correction(Z, before, count)

    def rayleigh_ritz(
        self, correction: Correction, values: Tensor, center: float, polynomial: Polynomial
    ) -> BasisStep:
        """X and N become the leading Ritz vectors in V, and R the residuals of X.

        The sums are about `center`. Values outside X move toward the filter's window by their
        rounding error, so that a rough copy of a column cannot displace it.
        """
        search, full = self._search, self.neighbours == self.N.shape[1]
        AN = self._for_AN if full else self._borrowed(0, self.neighbours)
        V = BasisBlocks(self.X, self.N, correction.Z, self.R, AN, correction.spare, self._for_W)
        pull = min(self.blur / max(abs(center - polynomial.center), polynomial.radius), 0.5)
        how = Projection(center, 1 / search.norm, self._least, pull, polynomial.center)
        step = search.A.basis_step(V, values, how, polynomial.transform.target.ranking)
        self.W, self.neighbours = step.W, self.N.shape[1]
        return step


def _padded(rows: Rows, B: Tensor, width: int) -> Tensor:
    return rows.kernels.rotate(B, torch.eye(B.shape[1], width, dtype=B.dtype, device=B.device))
