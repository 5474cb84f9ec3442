"""The arguments of a block Lanczos cycle that runs in one call."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from .._constants import Array


class CycleGoal(NamedTuple):
    """When Galerkin's solution of (shift - B) z = V_0 load is good enough."""

    shift: float
    residual: float
    rounding: float  # the residual's floor, per unit of the solution's size
    curvature: float  # and per unit of its square
    load: Array

    def is_met(self, residual: float, size: float) -> bool:
        return residual <= max(self.residual, size * (self.rounding + self.curvature * size))


class Cycle(NamedTuple):
    """Steps of `lanczos_step` from the first block of the basis on, until the goal is met, the
    basis is full or a block loses rank. B is `chebyshev_steps` with R = 0."""

    weights: Tensor
    center: float
    terms: tuple[Tensor, Tensor]  # room for the recurrence; the second must be finite
    deflated: Tensor
    basis: Sequence[Tensor]
    table: Tensor
    goal: CycleGoal
