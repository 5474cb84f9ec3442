"""Many dense symmetric matrices, as kernels take them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._constants import Array

# Matrices are read in panels of about this many elements, so that nothing of their size is made.
_PANEL_ON_HOST, _PANEL_ON_DEVICE = 1 << 16, 1 << 24


class DenseSurvey(NamedTuple):
    """What one pass over each matrix learns. Sums are rounded in the matrix's own type."""

    largest: Array  # the greatest magnitude; if that is not finite, nothing else is meaningful
    asymmetry: Array  # max |a_ij - a_ji|
    lower: Array  # Gershgorin's bounds
    upper: Array
    least_row: Array  # the least of the rows' greatest magnitudes, zero rows aside


def reference_survey(A: Tensor, mirrored: bool) -> DenseSurvey:
    count, n = A.shape[:2]
    height = max(1, (_PANEL_ON_HOST if A.is_cpu else _PANEL_ON_DEVICE) // (count * n))
    sums, peaks, skews = A.new_zeros(3, count, n)
    for top in range(0, n, height):
        rows = slice(top, top + height)
        sizes = A[:, rows].abs()
        sums[:, rows], peaks[:, rows] = sizes.sum(2), sizes.amax(2)
        if mirrored:
            skews[:, rows] = (A[:, rows] - A.mT[:, rows]).abs_().amax(2)
    diagonal = A.diagonal(dim1=1, dim2=2).double()
    radii, least = sums - diagonal.abs(), torch.where(peaks > 0, peaks, np.inf).amin(1)
    found = peaks.amax(1), skews.amax(1), (diagonal - radii).amin(1), (diagonal + radii).amax(1)
    return DenseSurvey(*torch.stack([*found, least]).numpy(force=True))
