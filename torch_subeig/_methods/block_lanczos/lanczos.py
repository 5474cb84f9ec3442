"""The block Lanczos process, in the filter's type and with local orthogonalisation only.

    B V_m = V_(m-1) beta_(m-1)^T + V_m alpha_m + V_(m+1) beta_m

A block is stored as it comes out, with the small factor that would make it orthonormal:
V_m = U_m S_m. That spares a pass over it. Rounding makes a Ritz pair that has converged come back
as a copy of itself, which does a linear solve no harm.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ... import _small as small
from ..._constants import Array
from ..._operators.base import BlockMap
from ..._operators.rows import Rows

# Tuned (trust): a start whose columns are orthogonal to worse than this takes a second round.
_MOST_SKEW = 1e-4


class Workspace:
    """Memory for a basis. It is one allocation, which cycles share: a first touch of fresh pages
    costs as much as two products with A."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._words = torch.empty(0)

    def blocks(self, count: int, width: int, dtype: torch.dtype) -> Sequence[Tensor]:
        """Uninitialised blocks, in place of all earlier ones."""
        rows, words = self._rows, count * width * dtype.itemsize // 4
        if self._words.numel() < words * rows.count:
            self._words = torch.empty(0)
            self._words = rows.empty(words, torch.float32).view(-1)
        chosen = self._words[: words * rows.count].to(rows.device).view(dtype)
        return chosen.view(count, rows.count, width).unbind()


class BlockLanczos:
    """A basis that grows by one block a step, and the block tridiagonal matrix in it."""

    def __init__(
        self,
        rows: Rows,
        multiply: BlockMap,
        deflated: Tensor,
        start: Tensor,
        blocks: Sequence[Tensor],
    ) -> None:
        """Run on `multiply` in the complement of the orthonormal block `deflated`, for as long
        as the basis fits into `blocks`."""
        self.rows, self._multiply, self._deflated, self._blocks = rows, multiply, deflated, blocks
        self.width = width = start.shape[1]
        self.steps = 0
        squares = np.empty((len(blocks), 3, width, width))
        self._table = torch.from_numpy(squares.reshape(len(blocks), -1))
        self._factors, self.betas, self.alphas = squares[:, 0], squares[:, 1], squares[1:, 2]
        self._orthogonalize([deflated, start])
        self.start = self.betas[0].copy()  # the start is V_0 times this
        if self._independence * torch.finfo(start.dtype).eps < _MOST_SKEW / width:
            self._orthogonalize([deflated, rows.combine(blocks[:1], self._factors[0])])
            self.start = small.matmul(self.betas[0], self.start)

    @property
    def extensible(self) -> bool:
        return self._independence > 1 and self.steps + 1 < len(self._blocks)

    def extend(self) -> None:
        """Take one step. Raises FloatingPointError if the product overflows."""
        recent = self._blocks[max(self.steps - 1, 0) : self.steps + 1]
        self.steps += 1
        self._orthogonalize([self._deflated, *recent, self._multiply(recent[-1])])

    def _orthogonalize(self, blocks: list[Tensor]) -> None:
        out = self._blocks[self.steps]
        self._independence = self.rows.lanczos_step(blocks, self._table, self.steps, out)
        if math.isnan(self._independence):
            raise FloatingPointError("The filter overflowed.")

    def ritz(self) -> tuple[Array, Array, Array]:
        """The Ritz values, descending; their coordinates; and their residuals', in V_(m+1)."""
        steps, width, places = self.steps, self.width, np.arange(self.steps)
        T = np.zeros((steps, width, steps, width))  # the lower triangle, negated
        T[places, :, places] = -self.alphas[:steps]
        T[places[1:], :, places[:-1]] = -self.betas[1:steps]
        values, Q = map(self.rows.agreed, small.eigh(T.reshape(steps * width, -1)))
        return -values, Q, small.matmul(self.betas[steps], Q[-width:])

    def vectors(self, coordinates: Array) -> Tensor:
        """The vectors with these coordinates in V_0, V_1 and so on."""
        count, columns = len(coordinates) // self.width, coordinates.shape[1]
        parts = self._factors[:count] @ coordinates.reshape(count, self.width, columns)
        return self.rows.combine(self._blocks[:count], parts.reshape(-1, columns))


class GalerkinResidual:
    """Follows Galerkin's solution of (shift - B) z = V_0 c by a block LDL^T factorization."""

    def __init__(self, lanczos: BlockLanczos, shift: float, c: Array) -> None:
        self._lanczos, self._diagonal = lanczos, shift * np.eye(lanczos.width)
        self._pivot, self._load = self._diagonal, c
        self._directions, self._solution = np.zeros((0, len(c))), np.zeros(0)

    def update(self) -> tuple[float, float]:
        """After each step: the norms of the residual and of the solution."""
        lanczos = self._lanczos
        beta = lanczos.betas[lanczos.steps]
        try:
            inverse = np.linalg.inv(self._pivot - lanczos.alphas[lanczos.steps - 1])
        except np.linalg.LinAlgError:
            return 0.0, 0.0
        newest, onward = inverse @ self._load, inverse @ beta.T
        self._solution = np.concatenate([self._solution + self._directions @ newest, newest])
        self._directions = np.concatenate([self._directions @ onward, onward])
        self._pivot, self._load = self._diagonal - beta @ onward, beta @ newest
        squares = np.array([self._load @ self._load, self._solution @ self._solution])
        residual, size = np.sqrt(lanczos.rows.agreed(squares)).tolist()
        return residual, size
