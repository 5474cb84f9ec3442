"""Rayleigh-Ritz on the basis [X, N, Z], which the forward and the backward pass share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._constants import Array
from ..._kernels.dispatch import kernels_for
from ..._operators.base import SymmetricOperator
from ..._transfers import CPU

# Derived: float32 sums resolve the independent part of a vector down to a hundred epsilon of its
# square.
_LEAST_INDEPENDENCE = 1e-5


class Projection(NamedTuple):
    """A's Ritz pairs in a basis, by ascending distance."""

    distances: Array
    S: Array  # a column of coefficients for each


def basis_grams(
    A: SymmetricOperator, X: Tensor, R: Tensor, others: list[Tensor], center: float
) -> Array:
    """The upper triangles of V^T V and of [R, (A - center) others]^T V, for V = [X, others]."""
    images = [A.matmul(Y) for Y in others]
    return A.rows.host_total(A.rows.kernels.mixed_grams(X, R, others, images, center))


def project(
    A: SymmetricOperator, grams: Array, offsets: Array, sizes: Array, sign: float, bias: float
) -> Projection:
    """For R = (A - center - offsets) X / sizes; the distances are measured from the center.

    Only R couples X to the rest, so the rounding of float32 is relative to X's error. It still
    moves the other values, and the `bias` keeps a rough copy from displacing a column of X.
    """
    shifts, scales = np.zeros(grams.shape[1]), np.full(grams.shape[1], sign)
    shifts[: len(sizes)], scales[: len(sizes)] = sign * offsets, sign * sizes
    found = kernels_for(CPU).small_pairs(
        grams, shifts, scales, len(sizes), _LEAST_INDEPENDENCE, bias
    )
    return Projection(*map(A.rows.agreed, found))
