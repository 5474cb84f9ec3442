"""The interface between an iteration and the loop."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._kernels.stacks import Stack
from .._operators.base import BlockMap
from .._result import Diagnosis
from .._support.constants import Array
from .._support.transfers import Later
from .accuracy import resolution
from .filter import Inverted
from .search import Block, Search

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
    truncation: Array | None = None  # the part of each residual that is not rounding, if known
    finished: bool | None = None  # the verdict of a method with a stopping rule of its own
    diagnosis: Diagnosis | None = None
    earlier: Array | None = None  # for each step since the last iterate: residuals, then its size
    # For the linear solve behind derivatives:
    solver: LinearSolver | None = None
    precondition: BlockMap | None = None
    isolated: bool = False  # that no cluster of the block goes on outside it
    guards: Tensor | None = None  # the next vectors, roughly. A refiner keeps them too.


class Obstacle(Enum):
    """What keeps a method from going on. _solve/choose.py says what follows from each."""

    ROUGH_START = auto()  # the start is not accurate as it is
    LONG = auto()  # a filter has less overhead than single products
    NARROW = auto()  # a narrow block cannot show all copies of a value, or make use of the start
    NEEDS_GUARDS = auto()  # a float64 block with random guards is the surer way, or an inverse is
    FACTORED = auto()  # without a start, Lanczos needs fewer solves than a filter on the inverse
    INTERIOR = auto()  # sigma was taken for an end of the spectrum, and is none
    DISPLACED = auto()  # pairs nearer the end are pushing the start out of the block
    COSTLY = auto()  # diagonalising is cheaper
    STAGNATION = auto()
    ROUNDING = auto()
    DIVERGENCE = auto()


class Stop(NamedTuple):
    obstacle: Obstacle
    reason: str  # a clause, for `info.path`
    block: Block | None = None  # from which a successor can go on
    inverse: Inverted | None = None  # a factorization that it should use


class Method(ABC):
    """An iteration. It holds its own state, and leaves the verdict and its successor to the
    loop."""

    name: str  # in `info.path`, beside the `reason` why it runs
    most_steps = 200  # by default
    gain = 0.7  # the factor on the residual that counts as progress
    patience, patience_at_rounding = 12, 3  # steps without any

    def __init__(self, search: Search, reason: str) -> None:
        self._search, self.reason = search, reason

    @abstractmethod
    def step(self, most: int) -> Iterate | Stop:
        """One outer step; or the first time, perhaps the block that it begins with. A method whose
        steps are short may take up to `most`, and report them as `earlier`."""

    def strayed(self, block: Block) -> Stop | None:
        """Whether this block of its own shows that it is heading for other pairs than the
        wanted."""
        search, goal, end = self._search, self._search.goal, self._search.target
        if goal is None and (tracker := search.tracker) is not None:
            if end is None and tracker.lost(block):
                return Stop(Obstacle.DIVERGENCE, "the iteration left the start")
            if end is not None and tracker.displaced(search, block):
                return Stop(Obstacle.DISPLACED, "the start was displaced by pairs nearer the end")
        elif goal is not None and end is not None and end is not goal:
            beyond = end.distance(block.values[block.wanted] - goal.sigma)
            slack = min(resolution(search, block), 2 * block.worst + search.rounding)
            if -beyond.min() > beyond.max() + slack:
                return Stop(Obstacle.INTERIOR, "sigma lies inside the spectrum", block)
        return None


class StartCheck(Method):
    """Offers the start twice: beside its own largest value, and then beside an estimate of ||A||,
    which can only loosen the tolerance. If it `spares_products`, it does without that estimate."""

    name = "rayleigh_ritz"

    def __init__(self, search: Search, start: Block, spares_products: bool) -> None:
        super().__init__(search, "the start may be accurate as it is")
        self._start, self._offers, self._most_offers = start, 0, 1 if spares_products else 2

    def step(self, most: int) -> Iterate | Stop:
        if self._offers == self._most_offers:
            return Stop(Obstacle.ROUGH_START, "the start is not accurate enough", self._start)
        if self._offers:
            self._search.spectrum  # noqa: B018
        self._offers += 1
        return Iterate(self._start, self._search.family, True)


class MemberPairs(ABC):
    """The least distant pairs of each member of a stack, by a method that takes all at once.

    X holds the members' rows one below another, and small arrays have a row for each member.
    """

    method: str  # as `info.path` has it
    family: str
    stack: Stack
    X: Tensor
    norms: Array  # as a column
    present: Array  # which columns a member has
    gaps: Later[Array]  # from each value to the nearest that has no column; it holds no tall block
    are_apart: bool  # if it is known that no wanted value has another in its cluster
    products: int
    exact: int | None = None  # so many leading columns are eigenvectors, unless all are
    truncation: Array | None = None  # as an `Iterate` has it

    @abstractmethod
    def read(self) -> tuple[Array, Array]:
        """The Rayleigh quotients and the residuals, for which a device is waited for."""

    @abstractmethod
    def solver(self, columns: Array) -> BlockMap:
        """(value - A)^-1 b for these columns, and a contiguous b for each that is orthogonal to the
        exact ones. The result's share in those is arbitrary."""
