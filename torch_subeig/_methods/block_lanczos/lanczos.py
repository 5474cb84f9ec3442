"""The block Lanczos process, in the filter's type and with local orthogonalisation only.

    B V_m = V_(m-1) beta_(m-1)^T + V_m alpha_m + V_(m+1) beta_m

A block is stored as it comes out, with the small factor that would make it orthonormal:
V_m = U_m S_m. That spares a pass over it. Rounding makes a Ritz pair that has converged come back
as a copy of itself, which does a linear solve no harm.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ... import _small as small
from ..._constants import Array
from ..._kernels.cycle import CycleGoal
from ..._operators.rows import Rows
from ..._transfers import download

# Tuned (trust): a start whose columns are orthogonal to worse than this takes a second round.
_MOST_SKEW = 1e-4
_STEPS_PER_EXTENSION = 3  # Tuned (suite): queued at once, where the expected ones were too few.


class Workspace:
    """Memory for a basis. It is one allocation, which cycles share: a first touch of fresh pages
    costs as much as two products with A."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._words = rows.empty(0, torch.float32).view(-1)

    def blocks(self, count: int, width: int, dtype: torch.dtype) -> Sequence[Tensor]:
        """Uninitialised blocks, in place of all earlier ones."""
        rows, words = self._rows, count * width * dtype.itemsize // 4
        if self._words.numel() < words * rows.count:
            self._words = self._words.new_empty(0)
            self._words = rows.empty(words, torch.float32).view(-1)
        chosen = self._words[: words * rows.count].view(dtype)
        return chosen.view(count, rows.count, width).unbind()


class Product(Protocol):
    """The matrix B."""

    def __call__(self, V: Tensor) -> Tensor: ...

    def cycle(
        self, deflated: Tensor, basis: Sequence[Tensor], table: Tensor, goal: CycleGoal
    ) -> int:
        """The `lanczos_cycle` kernel."""


class BlockLanczos:
    """A basis that grows by one block a step, and the block tridiagonal matrix in it."""

    def __init__(
        self,
        rows: Rows,
        multiply: Product,
        deflated: Tensor,
        start: Tensor,
        blocks: Sequence[Tensor],
        expected: int,
    ) -> None:
        """Run on `multiply` in the complement of the orthonormal block `deflated`, for as long
        as the basis fits into `blocks`. The `expected` steps are queued at once."""
        self.rows, self._multiply, self._deflated, self._blocks = rows, multiply, deflated, blocks
        self.width = width = start.shape[1]
        self.steps, self._stride = 0, _STEPS_PER_EXTENSION if expected else 1
        self._known = np.empty((len(blocks), 3 * width**2 + 1))  # the table, as far as it is read
        self._table = rows.tensor(self._known)
        squares = self._known[:, :-1].reshape(len(blocks), 3, width, width)
        self._factors, self.betas, self.alphas = squares[:, 0], squares[:, 1], squares[1:, 2]
        self._expected = expected
        self._begin(start)

    def watch(self) -> Array:
        """Begin to follow the steps on the host. The start is V_0 times the result."""
        self._read(0)
        start = self.betas[0].copy()
        if self._independence * torch.finfo(self._deflated.dtype).eps < _MOST_SKEW / self.width:
            self._begin(self.rows.combine(self._blocks[:1], self._factors[0]))
            self._read(0)
            start = small.matmul(self.betas[0], start)
        return start

    @property
    def _independence(self) -> float:
        return self._known[self.steps, -1]

    @property
    def extensible(self) -> bool:
        return self._independence > 1 and self.steps + 1 < len(self._blocks)

    def _begin(self, start: Tensor) -> None:
        self.rows.lanczos_step([self._deflated, start], self._table, 0, self._blocks[0])
        self._run(0, self._expected)

    def _run(self, done: int, steps: int) -> None:
        self._done = min(done + steps, len(self._blocks) - 1)
        for step in range(done + 1, self._done + 1):
            recent = self._blocks[max(step - 2, 0) : step]
            blocks = [self._deflated, *recent, self._multiply(recent[-1])]
            self.rows.lanczos_step(blocks, self._table, step, self._blocks[step])

    def _read(self, first: int) -> None:
        if not self._table.is_cpu:
            self._known[first : self._done + 1] = download(self._table[first : self._done + 1])
        if math.isnan(self._known[first, -1]):
            raise FloatingPointError("The filter overflowed.")
        while math.isnan(self._known[self._done, -1]):  # it is raised if that step is needed
            self._done -= 1

    def extend(self) -> None:
        """Take one step. Raises FloatingPointError if the product overflows."""
        if self.steps == self._done:
            self._run(self.steps, self._stride)
            self._read(self.steps + 1)
        self.steps += 1

    def run_to(self, goal: CycleGoal) -> None:
        """After `watch`: take the steps that the goal needs, in one call where a kernel can."""
        if not self._done and (
            steps := self._multiply.cycle(self._deflated, self._blocks, self._table, goal)
        ):
            self.steps = self._done = steps
            return self._read(steps)
        progress = GalerkinResidual(self, goal.shift, goal.load)
        self.extend()
        while not goal.is_met(*progress.update()) and self.extensible:
            self.extend()
        return self.catch_up()

    def catch_up(self) -> None:
        """Take in the steps that have been queued."""
        while self.steps < self._done and self.extensible:
            self.extend()

    def galerkin(self, shifts: Array) -> Tensor:
        """Without `watch`, and all on the device: Galerkin's solutions of (shift - B) z = shift b
        for the first columns b of the start, with one step of Richardson's iteration on top.

        The shifts must lie beyond all Ritz values. After an overflow the solutions are zero.
        """
        rows, width, steps, count = self.rows, self.width, self._done, len(shifts)
        factors, betas, alphas = (
            self._table[: steps + 1, :-1].unflatten(1, (3, width, -1)).unbind(1)
        )
        diagonals = rows.tensor(shifts[:, None, None] * np.eye(width)) - alphas[1:, None]
        # Eliminating from the last block upward leaves the maps from each one to the next.
        pivot, onward = diagonals[-1], [betas[-1] / rows.tensor(shifts[:, None, None])]
        for m in range(steps - 1, 0, -1):
            onward.append(torch.linalg.solve_ex(pivot, betas[m].repeat(count, 1, 1)).result)
            pivot = diagonals[m - 1] - betas[m].T @ onward[-1]
        loads = (betas[0, :, :count] * rows.tensor(shifts)).T[:, :, None]
        parts = [torch.linalg.solve_ex(pivot, loads).result]
        for step in reversed(onward):
            parts.append(step @ parts[-1])
        S = (factors @ torch.cat(parts, dim=2).permute(2, 1, 0)).reshape(-1, count)
        return rows.combine(self._blocks[: steps + 1], rows.shared(S)).nan_to_num_(0, 0, 0)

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
