"""A Chebyshev filter for each member. Small arrays have a row for each."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.polynomials import MOST_GROWTH, recurrence_weights
from .._core.ritz import FRESH_GUARDS
from .._core.spectrum import MARGIN
from .._kernels.members import Members
from .._support.constants import EPSILON32, TINY, Array

# Tuned (training): the Lanczos steps behind the bounds.
LANCZOS_STEPS = 7
# Tuned (training): a pass aims this far beyond the gain that it needs; half is T_m's own.
_OVERSHOOT = 4
# Derived: beyond this a float32 pass only refines its rounding errors.
_MOST_GAIN = _OVERSHOOT / EPSILON32


class RitzBlocks(NamedTuple):
    """A block for each member, the least distant columns first."""

    X: Tensor
    W: Tensor  # C X
    values: Array
    residuals: Array


class Ends(NamedTuple):
    """What is known of each spectrum, and which end of it is sought. All are columns."""

    lower: Array  # probably enclose the spectrum
    upper: Array
    norms: Array  # lower estimates
    sides: Array  # 1 for the smallest values, -1 for the largest, and 0 for the greatest magnitude

    def where(self, kept: Array) -> Ends:
        return Ends(*(field[kept] for field in self))

    def distances(self, values: Array, residuals: Array | float = 0.0) -> Array:
        """As `Target.distance`."""
        return np.where(self.sides, self.sides * values, -np.hypot(values, residuals))

    def points(self, distances: Array, beside: Array) -> Array:
        """As `Target.at`."""
        return np.where(self.sides, self.sides * distances, np.copysign(distances, beside))


def explore(
    members: Members, probe: Tensor, lower: Array, upper: Array
) -> tuple[Array, Array, Array, Array]:
    """The first three fields of `Ends`, and the spectrum's mean, from bounds that are sure."""
    alphas, betas = members.lanczos((probe / probe.norm()).float(), LANCZOS_STEPS).swapaxes(0, 1)
    T = torch.from_numpy(alphas).diag_embed() + torch.from_numpy(betas[:, :-1]).diag_embed(-1)
    nodes, vectors = map(np.asarray, torch.linalg.eigh(T.nan_to_num_()))
    low, high, residuals = nodes[:, :1], nodes[:, -1:], betas[:, -1:] * np.abs(vectors[:, -1])
    norms = np.maximum(-low, high)
    margin = MARGIN * (high - low) + math.sqrt(EPSILON32) * norms
    slack = math.sqrt(EPSILON32) * np.maximum(-lower, upper)
    lower = np.maximum(low - margin - residuals[:, :1], lower - slack)
    upper = np.minimum(high + margin + residuals[:, -1:], upper + slack)
    return lower, upper, norms, alphas[:, :1]


class Windows:
    """Each damps the values from the distance `cuts` on."""

    def __init__(self, ends: Ends, cuts: Array) -> None:
        self.ends, self.cuts = ends, cuts
        low = np.where(ends.sides > 0, cuts, np.where(ends.sides, -np.inf, cuts))
        high = np.where(ends.sides > 0, np.inf, -cuts)
        low, high = np.maximum(low, ends.lower), np.minimum(high, ends.upper)
        # A window far narrower than the gap would only overflow.
        self.radii = np.maximum((high - low) / 2, ends.norms / MOST_GROWTH + TINY)
        self.centers = (low + high) / 2

    @staticmethod
    def beyond(ends: Ends, block: RitzBlocks) -> Windows:
        """From the block's end on, but for the last columns, which may still be nearly random."""
        return Windows(
            ends, ends.distances(block.values, block.residuals)[:, -1 - FRESH_GUARDS, None]
        )

    def where(self, kept: Array) -> Windows:
        return Windows(self.ends.where(kept), self.cuts[kept])

    def rates(self, values: Array) -> Array:
        """The logarithm of the gain per step over the window."""
        return np.arccosh(np.maximum(np.abs(values - self.centers) / self.radii, 1))

    def degrees(self, steps: Array, slowest: Array, growth: Array, errors: Array) -> Array:
        """For passes of equal length that take so many `steps` in all, at the `slowest` rate.

        A direction that is known with these `errors` is present in each column to that extent, and
        has these rates of `growth`.
        """
        headroom = np.log(MOST_GROWTH / errors.clip(EPSILON32, 1)) / np.maximum(growth, TINY)
        most = np.minimum(headroom.min(1), math.log(_MOST_GAIN) / np.maximum(slowest, TINY))
        steps, most = np.fmax(steps, 1), np.fmax(np.floor(most), 1)
        return np.ceil(steps / np.ceil(steps / most)).astype(np.int64)

    def solve(
        self, members: Members, which: Array, R: Tensor, shifts: Array, degrees: Array
    ) -> Tensor:
        """About (shifts - C)^-1 R, in float64. No shift lies inside its window."""
        signs = np.where(shifts < self.centers, -1.0, 1.0)
        weights = recurrence_weights(self.rates(shifts), signs, self.radii, int(degrees.max()), 4)
        sizes = column_norms(R).clamp_(min=TINY)
        centers = np.ascontiguousarray(self.centers[:, 0])
        return members.filter(which, (R / sizes).float(), weights, centers, degrees) * sizes


def steps_to_gain(excess: Array, rates: Array) -> Array:
    """Until each column's residual has fallen by its `excess`."""
    gains = np.where(excess > 1, np.log(_OVERSHOOT * np.maximum(excess, 1)), 0)
    return (gains / np.maximum(rates, TINY)).max(1)


def column_norms(B: Tensor) -> Tensor:
    return B.square().sum(1, keepdim=True).sqrt_()
