"""The state of one solve that outlives any method: the problem, its target and its spectrum."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .._kernels.costs import LANES
from .._operators.base import BlockMap
from .._support.constants import TINY, Array
from .estimates import VALUE_ROUNDING, default_residuals
from .options import Chebyshev, Davidson, MethodOptions, Preconditioned
from .order import StartVectors, order_of
from .spectrum import Probe, SpectralBounds, Spectrum
from .target import Target

if TYPE_CHECKING:
    from .._solve.formulations import Formulation
    from .following import StartTracker

# The default relative residual is 45 epsilons, a small multiple of what rounding leaves.
FULL_ACCURACY = 1e-14
ATTAINABLE = 8  # the residual that every method reaches, in roundings of a product


def block_width(k: int, given: int, n: int, guard: int | None) -> int:
    """How many columns to iterate on, when k are wanted and the start has `given`. By default there
    are k / 2 guards and at least six, and then as many more as fill a vector."""
    if guard is not None:
        return min(n, max(given, k) + max(guard, 1))
    width = LANES * math.ceil(max(k + max(k // 2, 6), given + 2) / LANES)
    return n if 2 * width > n else width


class Search:
    """What methods share. They read its fields, and change them only through its functions."""

    def __init__(
        self,
        formulation: Formulation,
        k: int,
        goal: Target | None,
        X: Tensor | None,
        *,
        options: MethodOptions,
        precondition: BlockMap | None,
        tol: float | None,
        is_lenient: bool,
        result_epsilon: float,
        entry_rounding: float,
        seed: int,
        earlier: SpectralBounds | None,
    ) -> None:
        """For k pairs of the formulation's operator; without a `goal`, those that the start X
        approximates. X is of moderate scale, and its columns are normalised in place."""
        self.formulation, A = formulation, formulation.operator
        self.options, self.precondition = options, precondition  # the user's method
        self.guard = options.guard if isinstance(options, Chebyshev) else None
        self.X, self.given = X, 0 if X is None else X.shape[1]
        self.width = block_width(k, self.given, A.n, self.guard)  # of subspace iteration
        self.tracker: StartTracker | None = None  # once a method follows the start
        self.entry_rounding = entry_rounding
        self.A, self.rows, self.k, self.goal = A, A.rows, k, goal
        self.target = goal  # what blocks are sorted by: the goal, or an end that holds it
        self.default_tolerance = tol is None
        self.is_lenient = is_lenient  # see `default_residuals`
        self.tol = tol or max(FULL_ACCURACY, ATTAINABLE * A.precision)
        self.result_epsilon = result_epsilon  # of the type that the result is rounded to
        self.norm = 0.0  # a lower estimate of ||A||, which only grows
        self.tolerance = 0.0  # the absolute residual to reach
        self.rounding = self.A.floor  # values closer than this cannot be told apart
        self.renewals = 0  # how often random columns have entered the block
        self.start: StartVectors | None = None
        if X is not None:
            X /= self.rows.dots(X, X).sqrt_().clamp_(min=TINY)
            self.start = StartVectors(self.rows, X[:, : self.k])
        self._seed, self._earlier = seed, earlier
        self._spectrum: Spectrum | None = None
        self._probe: Probe | None = None

    def expect_spectrum(self) -> None:
        """A device starts on the estimate, which then comes back with the first Ritz values."""
        if self.A.runs_ahead and self._probe is self._spectrum is None:
            self._probe = Probe(self.A, self.next_seed(), self.X is None)

    def aim(self, target: Target | None) -> None:
        """Sort blocks by this target from now on."""
        self.target = target

    def follow(self, tracker: StartTracker) -> None:
        self.tracker = tracker

    def adopt(self, goal: Target) -> None:
        """Stop following the start, and seek these pairs instead."""
        self.goal = self.target = goal

    def release_start(self) -> None:
        """Free the start's memory, once the order and signs of the result are fixed."""
        self.start = self.X = self.tracker = None

    def next_seed(self) -> int:
        # Marsaglia's congruential generator, which has the full period.
        self._seed = (self._seed * 69069 + 12345) % 2**32
        return self._seed

    def renewal_seed(self) -> int:
        """A seed for columns that enter the block, which voids the evidence of earlier filters."""
        self.renewals += 1
        return self.next_seed()

    @cached_property
    def spectrum(self) -> Spectrum:
        """Estimated on first use, since an accurate start needs none."""
        probe = self._probe or Probe(self.A, self.next_seed(), self.start is None)
        self._spectrum, self._probe = Spectrum(self.A, probe, self._earlier), None
        self._raise_norm(max(-self._spectrum.lowest, self._spectrum.highest))
        return self._spectrum

    @property
    def falls_steeply(self) -> bool:
        """Whether a filter would let the first wanted values swamp the others. It finds fewer than
        a dozen pairs in one stage. A GPU is not waited for to find out."""
        assert self.goal is not None
        return (
            self.k >= 12
            and not self.A.runs_ahead
            and self.spectrum.falls_steeply(self.goal, 2 * self.k)
        )

    def bounds(self) -> SpectralBounds | None:
        """What a later solve can use."""
        return self._earlier if self._spectrum is None else self._spectrum.bounds()

    def observe(self, values: Array) -> None:
        """Take in Rayleigh quotients, which lie inside the spectrum."""
        low, high = min(values.tolist()), max(values.tolist())
        if max(-low, high) > self.norm:
            self._raise_norm(max(-low, high))
        if (known := self._spectrum) is not None and (low < known.lowest or high > known.highest):
            known.include(low, high)

    def _raise_norm(self, norm: float) -> None:
        self.norm = max(self.norm, norm)
        self.tolerance = self.tol * self.norm
        self.rounding = VALUE_ROUNDING * self.A.precision * self.norm + self.A.floor

    def default_residuals(self, values: Array, separations: Array) -> Array:
        asked = self.result_epsilon, self.is_lenient, self.A.graded
        return default_residuals(values, separations, self.norm, *asked)

    def distances(self, block: Block) -> Array:
        """Of each column from the present target."""
        assert self.target is not None
        return self.target.distance(block.values, block.residuals)

    def inner_dtype(self, wanted: torch.dtype) -> torch.dtype:
        return wanted if self.A.works_in_float32 else torch.float64

    @property
    def may_factor(self) -> bool:
        asked = isinstance(self.options, Preconditioned) and self.precondition is None
        return asked or self.options is None

    @property
    def family(self) -> str:
        """What `info.method` says of the named method, where no step of its own says better."""
        if isinstance(self.options, Davidson):
            return "davidson"
        return "preconditioned" if isinstance(self.options, Preconditioned) else "chebyshev"

    @cached_property
    def direct_seconds(self) -> float:
        """The direct solver's predicted time. Infinity if that would take undue memory, or if the
        user has named a method."""
        A, rows = self.A, self.rows
        if self.options is not None or A.diagonalizing_seconds == math.inf:
            return math.inf
        if self.goal is None or not rows.euclidean:  # then it finds all the vectors
            return A.diagonalizing_seconds + A.entries_seconds()
        return A.costs.ritz_call + A.costs.selected_pairs(A.n, self.k, 1) + A.entries_seconds()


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
