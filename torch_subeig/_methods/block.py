"""A block of approximate eigenpairs, and what a method reports after each step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from .._constants import Array
from .._operators.base import BlockMap

if TYPE_CHECKING:
    from .._result import Diagnosis
    from .filters import Polynomial

# From residuals, their shifts and sizes, and the shares of them to leave: a correction per size.
Solver = Callable[[Tensor, Array, Array, Array], Tensor | None]


@dataclass
class Block:
    """Orthonormal columns, the least distant from the target first. Never modified."""

    X: Tensor
    W: Tensor  # A X
    values: Array
    residuals: Array  # absolute
    wanted: Array  # the k columns to return, ascending
    overlap: Array | None = None  # with the anchor
    coupled: bool = False  # that Rayleigh-Ritz has yet to see the guards beside the other columns

    width: int = field(init=False)
    last: int = field(init=False)  # the last wanted column
    worst: float = field(init=False)  # the greatest wanted residual
    largest: float = field(init=False)  # the greatest wanted value, in magnitude

    def __post_init__(self) -> None:
        self.width, self.last = len(self.values), int(self.wanted[-1])
        self.worst = max(self.residuals[self.wanted].tolist())
        self.largest = max(map(abs, self.values[self.wanted].tolist()))


@dataclass(frozen=True)
class Iterate:
    block: Block
    method: str
    verified: bool  # that no other pairs belong in place of the wanted ones
    correction: float | None = None  # the step's size in the wanted columns; None before any step
    clearance: Array | None = None  # each column's distance to the spectrum outside the block
    error: float = np.inf  # the vectors' error, where the method knows better than the residuals
    finished: bool | None = None  # the verdict of a method with a stopping rule of its own
    diagnosis: Diagnosis | None = None
    polynomial: Polynomial | None = None  # the last filter, which the backward solve reuses
    solver: Solver | None = None  # its stand-in, where no value outside the block is near
    precondition: BlockMap | None = None


def runs(values: Array, radii: Array) -> Array:
    """A group number per value: neighbours share one if their intervals meet."""
    order = np.argsort(values, kind="stable")
    reach = radii[order]
    apart = np.diff(values[order]) > reach[1:] + reach[:-1]
    groups = np.zeros(len(values), dtype=np.int64)
    groups[order[1:]] = np.cumsum(apart)
    return groups


def members(groups: Array) -> list[Array]:
    """The columns of each group that has more than one."""
    return [np.flatnonzero(groups == g) for g in np.flatnonzero(np.bincount(groups) > 1)]
