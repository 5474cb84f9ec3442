"""What the residuals say about a block: its clusters, its errors, and the residuals to reach.

These rules serve one matrix and a batch alike. The arrays have an entry for each column of the
block, and for a batch a row for each member.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._support.constants import EPSILON, EPSILON32, TINY, Array
from .._support.transfers import Later

# The error of a Ritz value in units of a product's rounding, with a margin.
VALUE_ROUNDING = 16
LENIENT_RESIDUAL = 1e-6  # of ||A||: the default for float32 results of every call but `refine`
TINY_SHARE = 1e-4  # of ||A||, below which a value is tiny


def along(rows: Array, columns: Array) -> Array:
    """rows[i, columns[i, j]]; for one matrix, rows[columns]."""
    if columns.ndim == 1:
        return rows[columns]
    if rows.ndim > 2:
        return rows[np.arange(len(rows))[:, None], columns]
    # A third of the time of that, on many short rows.
    return rows.take(columns + np.arange(0, rows.size, rows.shape[1])[:, None])


def value_errors(residuals: Array, gaps: Array) -> Array:
    """A Ritz value is off by at most its residual, and by its square over the gap."""
    return residuals * np.minimum(1, 4 * residuals / np.maximum(gaps, TINY))


def default_residuals(
    values: Array,
    separations: Array,
    norm: Array | float,
    epsilon: float,
    lenient: bool,
    graded: bool,
) -> Array:
    """The residuals that are harmless to a result of this `epsilon`: they leave errors below its
    rounding. If `lenient`, a float32 vector may be off by 1e-4, at a residual of 1e-6 of the norm,
    as long as its value is not tiny and keeps all its digits. In a `graded` matrix the values are
    squares, and that residual holds for their roots."""
    harmless = epsilon / 4 * np.minimum(separations, norm)
    if not lenient or epsilon < EPSILON32:
        return harmless
    sizes = np.abs(values)
    enough = np.minimum(1e-4 * separations, np.sqrt(epsilon * sizes * separations) / 4)
    most = LENIENT_RESIDUAL * (np.sqrt(norm * sizes) if graded else norm)
    return np.maximum(harmless, np.minimum(enough, most) * (sizes >= TINY_SHARE * norm))


def overlapping(values: Array, radii: Array) -> Array:
    """A group number per value, in each row: neighbours share one if their intervals meet."""
    order = values.argsort(kind="stable")
    if order.size > order.shape[-1]:
        order += np.arange(0, values.size, values.shape[-1]).reshape(*values.shape[:-1], 1)
    ordered, reach = values.take(order), radii.take(order)
    apart = ordered[..., 1:] - ordered[..., :-1] > reach[..., 1:] + reach[..., :-1]
    groups = np.zeros(values.shape, dtype=np.int64)
    groups.put(order[..., 1:], apart.cumsum(-1))
    return groups


def radii_of(
    values: Array, norms: Array | float, n: int, epsilon: float, precision: float = EPSILON
) -> Array:
    """Beyond these from each other, the values of a diagonalization surely form no cluster. It has
    this `precision`, and the result this `epsilon`."""
    rounding = (VALUE_ROUNDING + n**0.5) * precision
    return rounding * norms + 2 * epsilon * np.abs(values)


def whole_clusters(wanted: Array, begins: Array) -> Array:
    """The mask with all that share a run with a wanted one. `begins` marks the first of each."""
    if begins.all():
        return wanted
    runs = begins.cumsum()
    touched = np.zeros(runs[-1] + 1, dtype=bool)
    touched[runs[wanted]] = True
    return touched[runs]


class Verdicts(NamedTuple):
    """What the host knows of each returned column, in arrays of shape (..., k)."""

    converged: Array
    residuals: Array
    value_bounds: Array
    vector_errors: Array
    clusters: Array
    cut: Array  # which columns share a cluster with a pair that is not returned
    values: Array
    resolutions: Array  # a pair whose value is so near could stand in for the column's

    def each(self, change: Callable[[Array], Array]) -> Verdicts:
        return Verdicts(*map(change, self))

    @staticmethod
    def joined(pieces: Sequence[Verdicts]) -> Verdicts:
        """Along the first axis: the columns of several stages, or the members of batches."""
        return Verdicts(*map(np.concatenate, zip(*pieces, strict=True)))

    def with_defect(self, defect: Array | float) -> Verdicts:
        """With a relative error of the problem itself, such as that of M's root."""
        return self._replace(
            value_bounds=self.value_bounds + defect * np.abs(self.values),
            vector_errors=np.minimum(self.vector_errors + defect, 1),
        )


@dataclass
class Estimates:
    """All sizes are absolute. Those from `norm` on are numbers, or for a batch columns."""

    values: Array
    residuals: Array
    gaps: Later[Array]  # from each value to the spectrum outside the block
    norm: Array | float  # a lower estimate of ||A||
    tolerance: Array | float  # on the residuals
    rounding: Array | float  # of the values
    resolution: Array | float  # pairs whose values are this near may stand in for each other
    result_epsilon: float
    default_tolerance: bool
    lenient: bool = False  # as in `default_residuals`
    graded: bool = False
    truncation: Array | None = None  # the part of each residual that is not rounding, if known
    blur: Array | None = None  # how far the rounding of A's entries may have moved each value

    @cached_property
    def _gaps(self) -> Array:
        return self.gaps()

    @cached_property
    def _radii(self) -> Array:
        radii = np.minimum(value_errors(self.residuals, self._gaps), self.resolution)
        return radii + (self.rounding / 2 + self.result_epsilon * np.abs(self.values))

    @cached_property
    def _unresolved(self) -> Array:
        """A group number per column: values that this accuracy cannot tell apart share one."""
        return overlapping(self.values, self._radii)

    def may_be_blurred(self, rounding: float) -> bool:
        """Whether small values are so near that this share of A's entries could have split them."""
        if not rounding:
            return False
        values = np.sort(self.values)
        gaps, small = np.diff(values), np.abs(values[..., 1:]) < self.norm / 4
        return bool((small & (gaps < 4 * rounding * self.norm)).any())

    @cached_property
    def clusters(self) -> Array:
        """Values that only the rounding of the entries has split share one too. Their vectors are
        still solved for, since the entries may be exact."""
        if self.blur is None:
            return self._unresolved
        return overlapping(self.values, np.maximum(self._radii, self.blur))

    def _separations(self, columns: Array) -> Array:
        """The distance from each of these values to the spectrum outside its cluster: the
        residual over it is the vector's error."""
        groups, values = along(self._unresolved, columns), along(self.values, columns)
        ascending, members = np.sort(self.values), _counts(self._unresolved, self.values.shape)
        beyond = np.full((*values.shape[:-1], 1), np.inf)
        ends, padded = members.cumsum(-1), np.concatenate([-beyond, ascending, beyond], -1)
        below, above = (along(padded, along(each, groups)) for each in (ends - members, ends + 1))
        apart = np.minimum(values - below, above - values)
        gaps = along(self._gaps, columns)
        apart = np.maximum(np.minimum(apart, gaps), TINY)
        if self.truncation is None:
            return apart
        # Rounding is spread over the whole spectrum, and Rayleigh-Ritz has removed it from the
        # block, up to second order (Saad). So it counts only over the gap to what lies outside.
        residuals = np.maximum(along(self.residuals, columns), TINY)
        sines = (
            along(self.truncation, columns) + self.rounding / VALUE_ROUNDING
        ) / apart + residuals / gaps * (1 + residuals.max() / apart)
        return np.maximum(apart, residuals / sines)

    def tolerances(self, columns: Array) -> Array:
        """The residual to reach in each of these. A narrow result type may relax it."""
        if not self.default_tolerance or self.result_epsilon <= EPSILON:
            return np.zeros(columns.shape) + self.tolerance
        asked = self.norm, self.result_epsilon, self.lenient, self.graded
        harmless = default_residuals(
            along(self.values, columns), self._separations(columns), *asked
        )
        return np.maximum(self.tolerance, harmless)

    def converged(self, columns: Array, residuals: Array) -> Array:
        met = residuals <= self.tolerance
        return met if met.all() else residuals <= self.tolerances(columns)

    def verdicts(
        self,
        columns: Array,
        values: Array,
        residuals: Array,
        product_error: Array | float,
        precision: float,
    ) -> Verdicts:
        """On the returned pairs, each of which lies in the cluster of one of these columns. The
        bounds leave out `result_rounding`, which belongs to the user's units.

        Some eigenvalue lies within the residual of any value (Parlett, Theorem 4.5.1), and the sine
        of a vector's error is at most the residual over the gap (Davis and Kahan).
        """
        sines = (residuals + precision * np.abs(values)) / self._separations(columns)
        # The factor covers the rounding of a residual's norm.
        return Verdicts(
            self.converged(columns, residuals),
            residuals / np.maximum(self.norm, TINY),
            residuals * (1 + 1e-12) + product_error,
            np.minimum(sines + self.result_epsilon / 2, 1),
            *self._clusters_of(columns),
            values,
            np.zeros(values.shape) + self.rounding,
        )

    def result_rounding(self, values: Array) -> Array:
        """What computing these values and rounding them to the result's type adds to a bound."""
        return (self.result_epsilon + 2 * EPSILON) * np.abs(values)

    def _clusters_of(self, columns: Array) -> tuple[Array, Array]:
        """The clusters of these columns, numbered afresh; and which of them go on in others."""
        own = along(self.clusters, columns)
        if columns.shape == self.values.shape:
            return own, np.zeros(own.shape, dtype=bool)
        chosen, whole = (_counts(each, self.values.shape) for each in (own, self.clusters))
        return along((chosen > 0).cumsum(-1) - 1, own), along(chosen < whole, own)


def _counts(groups: Array, shape: tuple[int, ...]) -> Array:
    """How often each group number occurs in each row, as an array of this shape."""
    size = math.prod(shape)
    firsts = np.arange(0, size, shape[-1]).reshape(*shape[:-1], 1)
    return np.bincount((groups + firsts).ravel(), minlength=size).reshape(shape)
