"""B = T_d(+-(A - c) / e), the matrix whose Krylov spaces a cycle uses."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._constants import Array
from ..filters import Polynomial
from .block_lanczos import BlockLanczos, Room


def lanes(columns: int) -> int:
    """The width at which so many columns run: fewer than eight would be no faster."""
    return 8 * max(1, math.ceil(columns / 8))


@dataclass(frozen=True)
class Mapping:
    polynomial: Polynomial
    side: float  # the sign that makes B grow toward the wanted values
    dtype: torch.dtype
    capacity: int  # Lanczos steps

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


class Runner:
    """A mapping, with the memory to apply it to blocks of one width."""

    def __init__(self, mapping: Mapping, width: int, room: Room) -> None:
        self._mapping, A = mapping, mapping.polynomial.transform.A
        blocks = room.blocks(mapping.capacity + 3, width, mapping.dtype)
        self.spare, self._deflated, *self._basis = blocks
        self._work = A.recurrence_block(width, mapping.dtype)
        self._previous = A.recurrence_block(width, mapping.dtype).zero_()
        self._own = self._work[: A.rows.count]

    def recur(self, R: Tensor, weights: Tensor, start: Tensor) -> Tensor:
        """z_d from z_0 = `start`, valid until the next call."""
        self._own.copy_(start)
        return self._mapping.polynomial.run(R, self._work, self._previous, weights)

    def lanczos(self, deflated: Tensor, start: Tensor) -> BlockLanczos:
        mapping, polynomial, width = self._mapping, self._mapping.polynomial, start.shape[1]
        weights = polynomial.weights(np.full(width, mapping.boundary), mapping.dtype)
        multiply = partial(self.recur, start.new_zeros(1, width).expand_as(start), weights)
        fits = deflated.dtype != start.dtype and deflated.shape == start.shape
        known = self._deflated.copy_(deflated) if fits else deflated.to(start.dtype)
        return BlockLanczos(polynomial.transform.rows, multiply, known, start, self._basis)
