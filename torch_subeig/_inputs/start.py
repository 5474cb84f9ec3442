"""The start block, and the constraints."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._operators.base import require_finite
from .._operators.rows import Rows
from .._support.tensors import as_any_tensor, as_dense

# Norms between these can be squared, and multiplied by a scaled matrix, without harm.
LEAST_NORM, MOST_NORM = 1e-60, 1e60


def as_start(X: Any, n: int, columns: int | None = None) -> Tensor:
    """X as (..., n, K), without a gradient: the result does not depend on it."""
    X = as_any_tensor("X", X)
    if X.layout != torch.strided:
        raise TypeError("X must be dense. Pass X.to_dense().")
    return require_start_shape(X.detach(), n, columns)


def require_start_shape(X: Tensor, n: int, columns: int | None = None) -> Tensor:
    """It returns one vector as a column."""
    shape, X = tuple(X.shape), X[:, None] if X.ndim == 1 else X
    if X.ndim < 2 or X.shape[-2] != n or not 1 <= X.shape[-1] <= (columns or n):
        raise ValueError(
            f"X must have shape ({n}, K) with 1 <= K <= {columns or n}, one vector per column, "
            f"but has shape {shape}."
        )
    return X


def as_constraints(Y: Any, n: int) -> Tensor | None:
    """Y as (..., n, p), without a gradient; None if it has no columns."""
    Y = as_dense("orthogonal_to", Y).detach()
    shape = tuple(Y.shape)
    Y = Y[:, None] if Y.ndim == 1 else Y
    if Y.ndim < 2 or Y.shape[-2] != n:
        raise ValueError(
            f"orthogonal_to must have shape ({n}, p), one vector per column, but has shape {shape}."
        )
    return Y if Y.shape[-1] else None


def working_copy(name: str, X: Tensor, rows: Rows, finite: bool = False) -> Tensor:
    """A float64 block on the matrix's device, finite and of moderate scale.

    One that is known to be `finite` does not keep the host waiting.
    """
    X = rows.empty(X.shape[1]).copy_(X)
    if finite and not X.is_cpu:
        return X.div_(rows.peaks(X))
    norms = rows.norms(X)
    if not (norms.min() > LEAST_NORM and norms.max() < MOST_NORM):
        require_finite(name, X)
        X /= rows.peaks(X)
    return X
