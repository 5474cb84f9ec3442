"""The state of one solve that outlives any method: the problem, its target and its spectrum."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from .._operators.base import SymmetricOperator
from .._support.constants import TINY, Array
from .block import Block
from .estimates import VALUE_ROUNDING
from .spectrum import Probe, SpectralBounds, Spectrum
from .start import StartVectors
from .target import Target

# Derived: the default relative residual is 45 epsilon, a small multiple of what rounding leaves.
FULL_ACCURACY = 1e-14
# Tuned (trust): the residual that every method reaches, in units of a product's rounding.
ATTAINABLE = 8
# Derived: Marsaglia's congruential generator, which has the full period of 2^32.
_MULTIPLIER, _INCREMENT, _PERIOD = 69069, 12345, 2**32


class Search:
    """What methods share. They read its fields, and change them only through its functions."""

    def __init__(
        self,
        A: SymmetricOperator,
        k: int,
        goal: Target | None,
        X: Tensor | None,
        *,
        tol: float | None,
        result_epsilon: float,
        seed: int,
        earlier: SpectralBounds | None,
    ) -> None:
        """For k pairs of A; without a `goal`, those that the start X approximates. X is of moderate
        scale, and its columns are normalised in place."""
        self.A, self.rows, self.k, self.goal = A, A.rows, k, goal
        self.target = goal  # what blocks are sorted by: the goal, or an end that holds it
        self.default_tolerance = tol is None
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
        # A device starts on the estimate, which then comes back with the first Ritz values.
        self._probe = Probe(A, self.next_seed(), X is None) if A.runs_ahead else None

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
        probe = self._probe or Probe(self.A, self.next_seed(), self.start is None)
        self._spectrum, self._probe = Spectrum(self.A, probe, self._earlier), None
        self._raise_norm(max(-self._spectrum.lowest, self._spectrum.highest))
        return self._spectrum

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

    def distances(self, block: Block) -> Array:
        """Of each column from the present target."""
        assert self.target is not None
        return self.target.distance(block.values, block.residuals)

    def inner_dtype(self, wanted: torch.dtype) -> torch.dtype:
        return wanted if self.A.works_in_float32 else torch.float64
