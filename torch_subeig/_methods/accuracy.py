"""How accurate a block is, and how accurate it must become.

`gaps` holds each column's distance to the spectrum outside the block.
"""

from __future__ import annotations

import math

import numpy as np

from .._support.constants import EPSILON, Array
from .._support.errors import ConvergenceWarning, warn
from .estimates import TINY_SHARE, Estimates
from .search import Block, Search

# For tiny values the default residual would leave errors of 1e-10 or more in the vectors, so the
# solve goes on until those are below this.
TINY_VALUE_ERROR = 4e-12
# A value and its rows below this share of the norm would keep fewer than 9 digits.
STIFF_SHARE = 1e-5
# A value is resolved if rounding moves it by less than the first of these multiples
# of the precision times itself, or the second times the scale of its rows. In float64 that is six
# digits of the one, or eight of the other.
VALUE_SHARE, ROW_SHARE = 4e9, 1e8
UNEVEN_SHARE = 1e-3  # the share of the norm below which rows count as small
# However loose the tolerance, a derivative's residual falls by this factor.
LEAST_REDUCTION = 1e-4
BAD_LUCK = 4  # a random guard may hold so many times less than its share of a vector


def has_tiny_values(search: Search, block: Block) -> bool:
    """Whether the wanted values are so small that the default residual says too little."""
    return search.default_tolerance and block.largest < TINY_SHARE * search.norm


def estimates(
    search: Search, block: Block, gaps: Array, truncation: Array | None = None
) -> Estimates:
    sizes = search.norm, search.tolerance, search.rounding, resolution(search, block)
    asked = search.result_epsilon, search.default_tolerance, search.is_lenient, search.A.graded
    return Estimates(block.values, block.residuals, lambda: gaps, *sizes, *asked, truncation)


def tolerances(
    search: Search, block: Block, gaps: Array | None, truncation: Array | None = None
) -> Array:
    """The residual to reach in each wanted column. Only known gaps can relax it."""
    if gaps is None:
        return np.full(search.k, search.tolerance)
    return estimates(search, block, gaps, truncation).tolerances(block.wanted)


def resolution(search: Search, block: Block) -> float:
    """Pairs whose values differ by less than this may stand in for each other."""
    if has_tiny_values(search, block):
        return search.rounding
    if search.goal is None:  # only the report and the gradients depend on it
        # Pairs that are followed need not be parted across a relative gap of 1e-9.
        return max(search.tolerance, search.rounding, math.sqrt(EPSILON) / 16 * block.largest)
    return max(search.tolerance, search.rounding)


def subspace_errors(search: Search, block: Block, gaps: Array) -> Array:
    """How far each column lies outside the invariant subspace that the block approximates.

    A residual at the level of rounding is noise from the far end, and overstates that.
    """
    errors = block.residuals / gaps
    noise = block.residuals <= search.rounding
    return np.where(noise, np.minimum(errors, math.sqrt(EPSILON)), errors)


def warn_of_inexact_solve(excess: float) -> None:
    warn(
        f"The linear solve for the derivative ended {excess:.1e} times above its tolerance, so the "
        "gradient is inexact. An eigenvalue outside the k lies very near one of them: change k so "
        "that it ends at a gap.",
        ConvergenceWarning,
    )
