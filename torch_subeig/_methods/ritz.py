"""Orthonormalising a block, and the small Rayleigh-Ritz problem."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .._constants import EPSILON, TINY, Array
from .._operators.rows import Rows

# A Gram matrix resolves a column's independent part down to sqrt(epsilon); this keeps clear of it.
_LEAST_INDEPENDENCE = 1e-6


def _whitening(G: Array, shift: float = 0.0) -> tuple[Tensor, Tensor] | None:
    """The upper triangular S with S^T G S = I, and its rows times the columns' norms.

    Cholesky keeps the errors of the later columns, which are the guards, out of the earlier ones.
    """
    norms = np.sqrt(np.maximum(G.diagonal(), TINY**2))
    scaled = G / norms / norms[:, None]
    np.fill_diagonal(scaled, 1 + shift)
    R, failed = torch.linalg.cholesky_ex(torch.from_numpy(scaled), upper=True)
    if failed:
        return None
    inverse = torch.linalg.solve_triangular(R, torch.from_numpy(np.eye(len(G))), upper=True)
    return inverse / torch.from_numpy(norms)[:, None], inverse


def rayleigh_ritz(G: Array, H: Array) -> tuple[Array, Array, float] | None:
    """Solve H S = G S diag(values). The last result is the factor by which S amplifies rounding.

    None if the block has as good as lost its rank.
    """
    whitening = _whitening(G)
    if whitening is None:
        return None
    S, inverse = whitening
    amplification = float(np.abs(inverse.numpy()).max())
    if not amplification * _LEAST_INDEPENDENCE < 1:
        return None
    values, V = torch.linalg.eigh(S.T @ torch.from_numpy(H) @ S)
    return values.numpy(), (S @ V).numpy(), amplification


def orthonormalize(rows: Rows, X: Tensor, seed: int) -> Tensor:
    """Orthonormalise in place, column after column; a dependent column becomes a random one."""
    width = X.shape[1]
    shift = 64 * width * EPSILON
    for attempt in range(8):
        G = rows.gram(X, X, symmetric=True)
        if not np.isfinite(G).all():
            break
        whitening = _whitening(G)
        sound = whitening is not None and G.diagonal().min() > TINY**2
        amplification = float(whitening[1].abs().max()) if whitening and sound else math.inf
        if whitening is not None and amplification * _LEAST_INDEPENDENCE < 1:
            rows.rotate(X, rows.agreed(whitening[0].numpy()), out=X)
            if amplification < 4:
                return X
        elif (whitening := _whitening(G, shift)) is not None:
            # Shifted Cholesky lifts weak columns by up to shift^-1/2. Noise at the level of their
            # lifted rounding then stands in wherever nothing independent was there to lift.
            rows.rotate(X, rows.agreed(whitening[0].numpy()), out=X)
            weak = rows.norms(X) < 0.5
            noise = weak * EPSILON / math.sqrt(shift * rows.n)
            X.addcmul_(rows.random(width, seed + attempt), rows.tensor(noise))
    raise FloatingPointError(
        "The block could not be orthonormalised. Check that A is finite, linear and symmetric."
    )
