"""What a method finds for each member: some pairs, among which are the wanted ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from .._constants import EPSILON, TINY, Array
from .._core.block import overlapping
from .._core.search import FULL_ACCURACY, VALUE_ROUNDING
from .problems import Problems

# (value - C)^-1 b in the complement of the block, for these of its columns and a b for each. The
# last argument says which solutions matter.
BlockSolver = Callable[[Array, Tensor, Array], Tensor]


def along(rows: Array, columns: Array) -> Array:
    """rows[i, columns[i, j]]."""
    places = columns + np.arange(0, len(rows) * rows.shape[1], rows.shape[1])[:, None]
    return rows.reshape(-1, *rows.shape[2:]).take(places, axis=0)


@dataclass(frozen=True)
class Blocks:
    """Orthonormal columns; toward a goal, the least distant first. Small arrays have a row for each
    member. An absent column is zero, and has a value of its own far outside the spectrum."""

    problems: Problems
    X: Tensor
    values: Array
    residuals: Array
    gaps: Array  # from each value to the spectrum outside the block
    norms: Array  # lower estimates of ||C||, as a column

    @property
    def tolerance(self) -> Array:
        return (self.problems.settings.tol or FULL_ACCURACY) * self.norms

    @property
    def rounding(self) -> Array:
        return VALUE_ROUNDING * EPSILON * self.norms

    @cached_property
    def value_errors(self) -> Array:
        """As in _core/accuracy.py, like all that follows."""
        r = self.residuals
        return r * np.minimum(1, 4 * r / np.maximum(self.gaps, TINY))

    @cached_property
    def clusters(self) -> Array:
        """A group number per column: values that this accuracy cannot tell apart share one."""
        radii = np.minimum(self.value_errors, np.maximum(self.tolerance, self.rounding))
        radii += self.rounding / 2 + self.problems.epsilon * np.abs(self.values)
        return overlapping(self.values, radii)

    @cached_property
    def separations(self) -> Array:
        """Each value's distance to the spectrum outside its cluster."""
        apart = np.abs(self.values[:, :, None] - self.values[:, None])
        apart[self.clusters[:, :, None] == self.clusters[:, None]] = np.inf
        return np.maximum(np.minimum(apart.min(1), self.gaps), TINY)

    @cached_property
    def tolerances(self) -> Array:
        """The residual to reach in each column. A narrow result type may relax it."""
        problems, strict = self.problems, np.broadcast_to(self.tolerance, self.values.shape)
        if problems.settings.tol or problems.epsilon <= EPSILON:
            return strict
        return np.maximum(strict, problems.epsilon / 4 * np.minimum(self.separations, self.norms))
