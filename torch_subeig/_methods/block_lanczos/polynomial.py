"""B = T_d(+-(A - c) / e), the matrix whose Krylov spaces a cycle uses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._constants import Array
from ..._core.polynomials import SECONDS_PER_CALL, Polynomial
from ..._costs import LANES
from ..._kernels.cycle import Cycle, CycleGoal
from .lanczos import BlockLanczos, Workspace

# Derived: a whole cycle of longer steps would delay Ctrl-C, and save too little to show.
_MOST_FUSED_STEP = SECONDS_PER_CALL / 5


def padded_width(columns: int) -> int:
    """The width at which so many columns run: fewer than half a vector would be no faster."""
    return LANES // 2 * max(1, math.ceil(2 * columns / LANES))


@dataclass(frozen=True)
class PolynomialMatrix:
    """B, and its value at each value of A."""

    polynomial: Polynomial
    side: float  # the sign that makes B grow toward the wanted values
    dtype: torch.dtype
    capacity: int  # Lanczos steps
    expected: int  # those that a device should take without being waited for
    width: int  # of a Krylov block

    def groups(self, columns: slice) -> list[slice]:
        """Those that are solved together, the last and slowest first. One group may be empty."""
        ends = range(columns.stop, columns.start, -self.width) or [columns.stop]
        return [slice(max(end - self.width, columns.start), end) for end in ends]

    @property
    def predictable(self) -> bool:
        """Whether the expected steps should solve a system whose gap is known."""
        return 0 < self.expected <= self.capacity

    @property
    def boundary(self) -> float:
        """The end of the window at which B is one."""
        return self.polynomial.center + self.side * self.polynomial.radius

    @property
    def epsilon(self) -> float:
        return max(torch.finfo(self.dtype).eps, self.polynomial.transform.A.precision)

    def images(self, values: Array) -> Array:
        return np.cosh(self.polynomial.degree * self.polynomial.rates(values))

    def image(self, value: float) -> float:
        return math.cosh(self.polynomial.degree * self.polynomial.rate(value))

    def value(self, image: float) -> float:
        """The inverse of `image`; anything in the window counts as its end."""
        level = math.cosh(math.acosh(max(image, 1)) / self.polynomial.degree)
        return self.polynomial.center + self.side * self.polynomial.radius * level


class PolynomialProduct:
    """B, with the memory to apply it to blocks of one width."""

    def __init__(self, matrix: PolynomialMatrix, width: int, workspace: Workspace) -> None:
        self._matrix, A = matrix, matrix.polynomial.transform.A
        blocks = workspace.blocks(matrix.capacity + 3, width, matrix.dtype)
        self.spare, self._deflated, *self._basis = blocks
        self._work = A.recurrence_block(width, matrix.dtype)
        self._previous = A.recurrence_block(width, matrix.dtype).zero_()
        self._own = self._work[: A.rows.count]
        self._zero = self._own.new_zeros(1, width).expand_as(self._own)

    def recur(self, R: Tensor, weights: Tensor, start: Tensor) -> Tensor:
        """z_d from z_0 = `start`, valid until the next call."""
        self._own.copy_(start)
        return self._matrix.polynomial.run(R, self._work, self._previous, weights)

    @cached_property
    def _weights(self) -> Tensor:
        """Those that make the recurrence B itself."""
        matrix = self._matrix
        return matrix.polynomial.weights(np.full(self._own.shape[1], matrix.boundary), matrix.dtype)

    def __call__(self, V: Tensor) -> Tensor:
        return self.recur(self._zero, self._weights, V)

    def cycle(
        self, deflated: Tensor, basis: Sequence[Tensor], table: Tensor, goal: CycleGoal
    ) -> int:
        polynomial, terms = self._matrix.polynomial, (self._work, self._previous)
        seconds = polynomial.degree * polynomial.transform.seconds(self._own.shape[1])
        if seconds > _MOST_FUSED_STEP:
            return 0
        cycle = Cycle(self._weights, polynomial.center, terms, deflated, basis, table, goal)
        return polynomial.transform.A.lanczos_cycle(cycle)

    def lanczos(self, deflated: Tensor, start: Tensor) -> BlockLanczos:
        rows = self._matrix.polynomial.transform.rows
        fits = deflated.dtype != start.dtype and deflated.shape == start.shape
        known = self._deflated.copy_(deflated) if fits else deflated.to(start.dtype)
        return BlockLanczos(rows, self, known, start, self._basis, self._matrix.expected)
