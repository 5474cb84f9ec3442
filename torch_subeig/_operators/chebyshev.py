"""Chebyshev's recurrence in the complement of some vectors, and how its steps are shared out."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

# The `chebyshev_steps` kernel for one matrix: from R, Z, the term before it, the weights and the
# center, to the last two terms.
Steps = Callable[[Tensor, Tensor, Tensor, Tensor, Any], tuple[Tensor, Tensor]]


def in_strides(
    steps: Steps,
    R: Tensor,
    Z: Tensor,
    previous: Tensor,
    weights: Tensor,
    center: Tensor | float,
    stride: int,
    project: Callable[[Tensor], object] | None,
) -> tuple[Tensor, Tensor]:
    """A step for every two rows of the `weights`. Between two strides, `project` removes in place
    what rounding has brought back of the vectors that would outgrow all others."""
    for first in range(0, len(weights), 2 * stride):
        if first and project is not None:
            project(Z)
            if stride > 1:  # otherwise it was Z at the last projection
                project(previous)
        Z, previous = steps(R, Z, previous, weights[first : first + 2 * stride], center)
    return Z, previous


def degree_for(steps: float, most: float) -> int:
    """Of each pass, if so many steps are taken in the fewest passes of equal length."""
    return math.ceil(steps / max(math.ceil(steps / most), 1))
