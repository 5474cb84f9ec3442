"""The state of one solve that outlives any method: the problem, its target and its spectrum."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._operators.base import SymmetricOperator
from .._support.constants import TINY, Array
from .block import Block
from .spectrum import Probe, SpectralBounds, Spectrum
from .start import StartVectors
from .target import Target

# Derived: the default relative residual is 45 epsilon, a small multiple of what rounding leaves.
FULL_ACCURACY = 1e-14
# Tuned (trust): the residual that every method reaches, in units of a product's rounding.
ATTAINABLE = 8
# Tuned (trust): the error of a Ritz value in the same units, with a margin.
VALUE_ROUNDING = 16
# Derived: Marsaglia's congruential generator, which has the full period of 2^32.
_MULTIPLIER, _INCREMENT, _PERIOD = 69069, 12345, 2**32


@dataclass(frozen=True)
class Problem:
    """What is asked: k pairs of A. Without a `goal`, the ones that the start approximates."""

    A: SymmetricOperator
    k: int
    goal: Target | None
    tol: float | None
    result_epsilon: float  # of the type that the result is rounded to
    seed: int


class Search:
    """What methods share. They read its fields, and change them only through its functions."""

    def __init__(
        self, problem: Problem, X: Tensor | None = None, earlier: SpectralBounds | None = None
    ) -> None:
        """X is the start, of moderate scale. Its columns are normalised in place."""
        self.A, self.rows, self.k = problem.A, problem.A.rows, problem.k
        self.goal = problem.goal
        self.target = self.goal  # what blocks are sorted by: the goal, or an end that holds it
        self.default_tolerance = problem.tol is None
        self.tol = problem.tol or max(FULL_ACCURACY, ATTAINABLE * self.A.precision)
        self.result_epsilon = problem.result_epsilon
        self.norm = 0.0  # a lower estimate of ||A||, which only grows
        self.tolerance = 0.0  # the absolute residual to reach
        self.rounding = self.A.floor  # values closer than this cannot be told apart
        self.renewals = 0  # how often random columns have entered the block
        self.start: StartVectors | None = None
        if X is not None:
            X /= self.rows.dots(X, X).sqrt_().clamp_(min=TINY)
            self.start = StartVectors(self.rows, X[:, : self.k])
        self._seed, self._earlier = problem.seed, earlier
        self._spectrum: Spectrum | None = None
        self._probe: Probe | None = None

    def aim(self, target: Target | None) -> None:
        """Sort blocks by this target from now on."""
        self.target = target

    def adopt(self, goal: Target) -> None:
        """Stop following the start, and seek these pairs instead."""
        self.goal = self.target = goal

    def release_start(self) -> None:
        """Free the start's memory, once the order and signs of the result are fixed."""
        self.start = None

    def next_seed(self) -> int:
        self._seed = (self._seed * _MULTIPLIER + _INCREMENT) % _PERIOD
        return self._seed

    def renewal_seed(self) -> int:
        """A seed for columns that enter the block, which voids the evidence of earlier filters."""
        self.renewals += 1
        return self.next_seed()

    @cached_property
    def spectrum(self) -> Spectrum:
        """Estimated on first use, since an accurate start needs none."""
        self._spectrum = Spectrum(self.A, self._probe or self._new_probe(), self._earlier)
        self._probe = None
        self._raise_norm(self._spectrum.norm)
        return self._spectrum

    def _new_probe(self) -> Probe:
        return Probe(self.A, self.next_seed(), cold=self.start is None)

    def expect_spectrum(self) -> None:
        """Let a device start on the estimate, which then comes back with the first Ritz values."""
        if self.A.runs_ahead:
            self._probe = self._new_probe()

    def bounds(self) -> SpectralBounds | None:
        """What a later solve can use."""
        return self._earlier if self._spectrum is None else self._spectrum.bounds()

    def observe(self, values: Array) -> None:
        """Take in Rayleigh quotients, which lie inside the spectrum."""
        low, high = min(values.tolist()), max(values.tolist())
        if max(-low, high) > self.norm:
            self._raise_norm(max(-low, high))
        if self._spectrum is not None:
            self._spectrum.include(low, high)

    def _raise_norm(self, norm: float) -> None:
        self.norm = max(self.norm, norm)
        self.tolerance = self.tol * self.norm
        self.rounding = VALUE_ROUNDING * self.A.precision * self.norm + self.A.floor

    def distances(self, block: Block) -> Array:
        """Of each column from the present target."""
        assert self.target is not None
        return self.target.distance(block.values, block.residuals)

    def inner_dtype(self, wanted: torch.dtype) -> torch.dtype:
        return wanted if self.A.works_in_float32 else torch.float64
