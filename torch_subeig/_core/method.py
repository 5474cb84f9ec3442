"""The interface between an iteration and the driver."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._operators.base import BlockMap
from .._result import Diagnosis
from .._support.constants import Array
from .block import Block

# solve(R, shifts, sizes, excess) is about the Z of (shifts - A) Z diag(sizes) = R, column by column
# and away from the block. It aims to divide each residual by its `excess`. None means failure.
LinearSolver = Callable[[Tensor, Array, Array, Array], Tensor | None]


@dataclass(frozen=True)
class Iterate:
    """A block, and what its method knows about it."""

    block: Block
    family: str  # the value of `info.method`
    verified: bool  # that no other pairs belong in place of the wanted ones
    correction: float | None = None  # the step's size in the wanted columns; None before any step
    gaps: Array | None = None  # each column's distance to the spectrum outside the block
    error: float = np.inf  # the vectors' error, where the method knows better than the residuals
    finished: bool | None = None  # the verdict of a method with a stopping rule of its own
    diagnosis: Diagnosis | None = None
    earlier: Array | None = None  # for each step since the last iterate: residuals, then its size
    # For the linear solve behind derivatives:
    solver: LinearSolver | None = None
    precondition: BlockMap | None = None
    isolated: bool = False  # that no cluster of the block goes on outside it
    guards: Tensor | None = None  # the next vectors, roughly. A refiner keeps them too.


class Stop(NamedTuple):
    """A method cannot go on. The reason is a clause, for `info.path`."""

    reason: str


class Method(ABC):
    """An iteration. It holds its own state, and leaves stopping and switching to the driver."""

    name: str  # in `info.path`
    block: Block  # the pairs from which another method should go on

    def begin(self) -> Iterate | Stop | None:
        """The first outcome: a step, or the block that the method begins with, if it has one."""
        return self.step()

    def forecast(self) -> float:
        """The predicted seconds to converge, or zero if unknown. It precedes each `step`."""
        return 0.0

    @abstractmethod
    def step(self) -> Iterate | Stop:
        """One outer step."""

    def steps(self, most: int) -> Iterate | Stop:
        """A method whose steps are short may take several, and report them as `earlier`."""
        return self.step()
