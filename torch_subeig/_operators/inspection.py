"""What is checked of a sparse matrix before a solve."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from .._kernels.csr import Csr, Pattern, Survey
from .._kernels.dispatch import kernels_for
from .._kernels.validation import mirrored_values
from .._support.constants import EPSILON, Array
from .._support.transfers import Later
from .symmetry import asymmetry_error, tolerated_asymmetry, typical_magnitude

_USUAL_RANGE = 1e3  # of the largest entry over a typical one, unless the matrix is badly scaled


class Inspection:
    """Of a canonical square A. A device starts on all of it at once, and is waited for once."""

    def __init__(self, A: Csr, survey: Survey | None = None) -> None:
        self._A, self._kernels, self._known = A, kernels_for(A.values.device), survey
        if not A.values.is_cpu:
            _ = survey or self._survey, self._asymmetry, self._typical, A.pattern.census

    def survey(self) -> Survey:
        return self._known or self._survey()

    @cached_property
    def _survey(self) -> Later[Survey]:
        pattern = self._A.pattern
        return self._kernels.survey(
            pattern.offsets, pattern.columns, self._A.values, pattern.width
        )[0]

    @cached_property
    def _asymmetry(self) -> Later[Array]:
        return self._kernels.csr_asymmetry(self._A)

    @cached_property
    def _typical(self) -> Later[float]:
        return typical_magnitude(self._A.values)

    def check_asymmetry(
        self, name: str, given: torch.dtype, largest: float, numbers: Tensor | None = None
    ) -> tuple[float, bool]:
        """max |a_ij - a_ji|, and whether it should be averaged away.

        Each difference must be small beside a typical entry, or beside both of its rows. `numbers`
        are the rows' names in the error.
        """
        A, asymmetry = self._A, float(self._asymmetry())
        if not asymmetry:
            return 0.0, False
        typical = self._typical()
        if asymmetry > tolerated_asymmetry(given) * typical:
            pattern, partners = A.pattern, mirrored_values(A)[1]
            sizes = torch.segment_reduce(
                A.values.abs(), "max", offsets=pattern.offsets, unsafe=True
            )
            off_diagonal = A.values * (pattern.rows() != pattern.columns)
            allowed = sizes.clamp_(min=typical) * tolerated_asymmetry(given, off_diagonal)
            allowed = torch.minimum(allowed[pattern.rows()], allowed[pattern.columns])
            excess = (A.values - partners).abs_() - allowed
            if excess.max() > 0:
                entry = int(excess.argmax())
                i, j = (i if numbers is None else int(numbers[i]) for i in place_of(pattern, entry))
                raise asymmetry_error(name, i, j, float(A.values[entry]), float(partners[entry]))
        # A difference in the last bit moves a residual by less than its own rounding.
        return asymmetry, asymmetry > EPSILON * min(largest, _USUAL_RANGE * typical)


def place_of(pattern: Pattern, entry: int) -> tuple[int, int]:
    row = int(torch.searchsorted(pattern.offsets, entry, right=True)) - 1
    return row, int(pattern.columns[entry])
