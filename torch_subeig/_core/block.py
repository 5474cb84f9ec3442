"""A block of approximate eigenpairs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from .._support.constants import Array
from .order import order_of


@dataclass(frozen=True)
class Block:
    """Orthonormal columns, the least distant from the target first. Its tensors are never written.

    The wanted columns are the ones to return. The others are guards: they widen the gap that sets
    the rate of convergence, and bring in pairs that the start has missed.
    """

    X: Tensor
    W: Tensor  # A X
    values: Array
    residuals: Array  # absolute
    wanted: Array  # the numbers of k columns, ascending
    overlap: Array | None = None  # the start's first k columns, transposed, times X

    @cached_property
    def width(self) -> int:
        return len(self.values)

    @cached_property
    def last(self) -> int:
        """The last wanted column."""
        return int(self.wanted[-1])

    @cached_property
    def order(self) -> Array:
        """The wanted columns as they are returned: continuing the start's, or ascending."""
        return order_of(
            self.values, self.wanted, None if self.overlap is None else abs(self.overlap)
        )

    @cached_property
    def worst(self) -> float:
        """The greatest wanted residual."""
        return max(self.residuals[self.wanted].tolist())

    @cached_property
    def largest(self) -> float:
        """The greatest wanted value, in magnitude."""
        return max(map(abs, self.values[self.wanted].tolist()))


def members(groups: Array) -> list[Array]:
    """The columns of each group that has more than one."""
    return [np.flatnonzero(groups == g) for g in np.flatnonzero(np.bincount(groups) > 1)]
