"""The paper's convergence factor and its sufficient condition."""

from __future__ import annotations

import math

import numpy as np

from ..._result import Diagnosis
from ..._support.constants import TINY, Array

# Derived: the theorem assumes an error below the first, and then eta(epsilon) is below the second.
_MOST_ERROR, _ETA = 1 / 100, 7
_LEAD, _CLUSTER_TERM, _ERROR_TERM = 0.98, 46, 92  # Derived: the constants of its condition.
_LEAST_ERROR = 1e-50  # Derived: it keeps the squares of the rhos finite.


def admissible_factor(rho_1: float, rho_2: float) -> float:
    """The paper's alpha: the greatest gamma for which a step surely reduces the error."""
    if min(rho_1, rho_2) <= 1:
        return -math.inf
    return (1 - rho_2**-2) * (_LEAD - _CLUSTER_TERM / (rho_1**2 - 1)) - _ERROR_TERM / rho_2**2


def diagnose(values: Array, wanted: Array, rest: float, correction: float) -> Diagnosis:
    """From the block's values of B, the greatest magnitude among the rest, and a step's size."""
    least, norm = float(np.abs(values[wanted]).min()), max(float(np.abs(values).max()), rest, TINY)
    gamma = rest / max(least, TINY)
    # The steps shrink by gamma, so the error is their sum.
    error = max(correction / (1 - gamma), _LEAST_ERROR) if gamma < 1 else math.inf
    gap = float(np.diff(np.sort(values)).min(initial=2 * norm))
    rho_1 = math.sqrt(gap / (2 * _ETA * math.sqrt(len(values)) * norm)) / error
    rho_2 = math.sqrt(least / (_ETA * norm)) / error
    alpha = admissible_factor(rho_1, rho_2)
    return Diagnosis(gamma, alpha, error, error < _MOST_ERROR and gamma <= alpha)
