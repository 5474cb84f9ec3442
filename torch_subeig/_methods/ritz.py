"""Orthonormalising a block, and the small Rayleigh-Ritz problem."""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from .. import _small as small
from .._constants import EPSILON, TINY, Array
from .._operators.rows import Rows

# A Gram matrix resolves a column's independent part down to sqrt(epsilon); this keeps clear of it.
_LEAST_INDEPENDENCE = 1e-6


def _whitening(G: Array, shift: float = 0.0) -> tuple[Array, float] | None:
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


def rayleigh_ritz(G: Array, H: Array) -> tuple[Array, Array, float] | None:
    """Solve H S = G S diag(values). The last result is the factor by which S amplifies rounding."""
    whitening = _whitening(G)
    if whitening is None:
        return None
    S, amplification = whitening
    values, V = small.eigh(small.matmul(S.T, small.matmul(H, S)))
    return values, small.matmul(S, V), amplification**2


def orthonormalize(rows: Rows, X: Tensor, seed: int) -> Tensor:
    """Orthonormalise in place, column after column; a dependent column becomes a random one."""
    width = X.shape[1]
    shift = 64 * width * EPSILON
    for attempt in range(8):
        G = rows.gram(X, X, symmetric=True)
        if not np.isfinite(G).all():
            break
        if (whitening := _whitening(G)) is not None:
            rows.rotate(X, rows.agreed(whitening[0]), out=X)
            if whitening[1] < 4:
                return X
        elif (whitening := _whitening(G, shift)) is not None:
            # Shifted Cholesky lifts weak columns by up to shift^-1/2. Noise at the level of their
            # lifted rounding then stands in wherever nothing independent was there to lift.
            rows.rotate(X, rows.agreed(whitening[0]), out=X)
            weak = rows.norms(X) < 0.5
            noise = weak * EPSILON / math.sqrt(shift * rows.n)
            X.addcmul_(rows.random(width, seed + attempt), rows.tensor(noise))
    raise FloatingPointError(
        "The block could not be orthonormalised. Check that A is finite, linear and symmetric."
    )
