"""What a method finds for each member: some pairs, among which are the wanted ones."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from .._core.estimates import VALUE_ROUNDING, Estimates
from .._core.search import FULL_ACCURACY
from .._support.constants import EPSILON, Array
from .._support.transfers import download
from .problems import Overlaps, Problems

# (value - C)^-1 b in the complement of the block, for these of its columns and a b for each. The
# last argument says which solutions matter.
BlockSolver = Callable[[Array, Tensor, Array], Tensor]


class Blocks(Estimates):
    """Orthonormal columns; toward a goal, the least distant first. Small arrays have a row for each
    member. An absent column is zero, and has a value of its own far outside the spectrum."""

    def __init__(
        self,
        problems: Problems,
        X: Tensor,
        values: Array,
        residuals: Array,
        gaps: Array,
        norms: Array,
        overlaps: Overlaps | None = None,
    ) -> None:
        """`norms` are lower estimates of ||C||, as a column. `overlaps` are the problems' with X,
        if they have been asked for."""
        self.overlaps = overlaps
        self.problems, self.X, self.norms, tol = problems, X, norms, problems.settings.tol
        tolerance, rounding = tol or FULL_ACCURACY, VALUE_ROUNDING * EPSILON
        sizes = tolerance * norms, rounding * norms, max(tolerance, rounding) * norms
        super().__init__(values, residuals, gaps, norms, *sizes, problems.epsilon, tol is None)

    def count_rounding_of_entries(self) -> None:
        """It moves a value by up to its share of |x|^T |C| |x|. All members must be here."""
        if self.may_be_blurred(rounding := self.problems.settings.entry_rounding):
            sizes, C = self.X.abs(), self.problems.C.abs().double()
            self.blur = rounding * download((sizes * (C @ sizes)).sum(1))
