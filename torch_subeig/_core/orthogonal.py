"""Cholesky QR of a block, and the small eigenproblem of Rayleigh-Ritz."""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from .. import _small as small
from .._constants import EPSILON, TINY, Array
from .._operators.rows import Rows

# Derived: a Gram matrix resolves a column's independent part down to sqrt(epsilon), or 1.5e-8.
_LEAST_INDEPENDENCE = 1e-6
# Derived: this many epsilon per column outweigh the rounding of a scaled Gram matrix.
_SHIFT = 64
# Derived: two shifted rounds restore the rank and two plain ones finish; this is twice that.
_MOST_ROUNDS = 8


def _inverse_factor(G: Array, shift: float = 0.0) -> tuple[Array, float] | None:
    """The upper triangular S with S^T G S = I, and the factor by which it amplifies rounding.

    Cholesky keeps the errors of the later columns, which are the guards, out of the earlier ones.
    With a `shift` on the scaled diagonal it succeeds whatever the rank; without, None means that
    the block has as good as lost its rank.
    """
    squares = G.diagonal()
    if not (shift or min(squares.tolist()) > TINY):
        return None
    scales = np.maximum(squares, TINY) ** -0.5
    scaled = G * scales * scales[:, None]
    scaled.flat[:: len(G) + 1] = 1 + shift
    inverse = small.inverse_cholesky(scaled)
    if inverse is None:
        return None
    amplification = float(np.abs(inverse).max())
    if not (shift or amplification * _LEAST_INDEPENDENCE < 1):
        return None
    return inverse * scales[:, None], amplification


def solve_projected(G: Array, H: Array) -> tuple[Array, Array, float] | None:
    """Solve H S = G S diag(values). The last result is the factor by which S amplifies rounding."""
    factor = _inverse_factor(G)
    if factor is None:
        return None
    S, amplification = factor
    values, V = small.eigh(small.matmul(S.T, small.matmul(H, S)))
    return values, small.matmul(S, V), amplification**2


def orthonormalize(rows: Rows, X: Tensor, seed: int) -> Tensor:
    """Orthonormalise in place, column after column; a dependent column becomes a random one."""
    width = X.shape[1]
    shift = _SHIFT * width * EPSILON
    for attempt in range(_MOST_ROUNDS):
        G = rows.gram(X, X, symmetric=True)
        if not np.isfinite(G).all():
            break
        if (factor := _inverse_factor(G)) is not None:
            rows.rotate(X, rows.agreed(factor[0]), out=X)
            if factor[1] < 4:
                return X
        elif (factor := _inverse_factor(G, shift)) is not None:
            # Shifted Cholesky enlarges nearly dependent columns by up to shift^-1/2. One that is
            # still short had no independent part, and gets noise as large as its enlarged rounding.
            rows.rotate(X, rows.agreed(factor[0]), out=X)
            weak = rows.norms(X) < 0.5
            noise = weak * EPSILON / math.sqrt(shift * rows.n)
            X.addcmul_(rows.random(width, seed + attempt), rows.tensor(noise))
    raise FloatingPointError(
        "The block could not be orthonormalised. Check that A is finite, linear and symmetric."
    )
