"""Cholesky QR of a block."""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from .._kernels.projection import inverse_factor
from .._operators.rows import Rows
from .._support.constants import EPSILON

# Derived: this many epsilon per column outweigh the rounding of a scaled Gram matrix.
_SHIFT = 64
# Derived: two shifted rounds restore the rank and two plain ones finish; this is twice that.
_MOST_ROUNDS = 8


def orthonormalize(rows: Rows, X: Tensor, seed: int) -> Tensor:
    """Orthonormalise in place, column after column; a dependent column becomes a random one."""
    width = X.shape[1]
    shift = _SHIFT * width * EPSILON
    for attempt in range(_MOST_ROUNDS):
        G = rows.gram(X, X, symmetric=True)
        if not np.isfinite(G).all():
            break
        if (factor := inverse_factor(G)) is not None:
            rows.rotate(X, rows.agreed(factor[0]), out=X)
            if factor[1] < 4:
                return X
        elif (factor := inverse_factor(G, shift)) is not None:
            # Shifted Cholesky enlarges nearly dependent columns by up to shift^-1/2. One that is
            # still short had no independent part, and gets noise as large as its enlarged rounding.
            rows.rotate(X, rows.agreed(factor[0]), out=X)
            weak = rows.norms(X) < 0.5
            noise = weak * EPSILON / math.sqrt(shift * rows.n)
            X.addcmul_(rows.random(width, seed + attempt), rows.tensor(noise))
    raise FloatingPointError(
        "The block could not be orthonormalised. Check that A is finite, linear and symmetric."
    )
