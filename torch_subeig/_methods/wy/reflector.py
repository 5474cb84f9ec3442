"""The orthogonal H = I - Y T Y^T whose first K columns are X diag(signs), on any sharding."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._constants import Array
from ..._operators.rows import Rows

# Derived: H departs from orthogonality by epsilon over the square of Y1's least singular value.
_LEAST_SINGULAR_VALUE = 0.1


class Reflector:
    """H in compact WY form."""

    def __init__(self, rows: Rows, X: Tensor, factorization: str) -> None:
        self._rows, K = rows, X.shape[1]
        self._own = slice(min(rows.first, K), min(rows.first + rows.count, K))  # rows of the head
        own = self._own.stop - self._own.start
        head = X.new_zeros(K, K)
        head[self._own] = X[:own]
        head = rows.total(head)
        identity = torch.eye(K, dtype=X.dtype, device=X.device)
        if factorization == "lu":
            whole = X if own == K else torch.cat([head, X[own:]])
            Y, _, self._T, self._signs = rows.kernels.modified_lu(whole)
            self._Y = Y if own == K else torch.cat([Y[self._own], Y[K:]])
            return
        # Directly: Y = X diag(signs) - I and T = -Y1^-T. Modified LU's signs make Y1 regular.
        self._signs = X.new_ones(K)
        if (
            factorization == "auto"
            or torch.linalg.svdvals(head - identity)[-1] < _LEAST_SINGULAR_VALUE
        ):
            self._signs = rows.kernels.modified_lu(head)[3]
        self._Y = X * self._signs
        self._Y[:own] -= identity[self._own]
        self._T = -torch.linalg.inv(head * self._signs - identity).T

    def apply(self, B: Tensor, transpose: bool = False) -> Tensor:
        """H B or H^T B, in place."""
        return self._rows.apply_h(self._Y, self._T, B, transpose)

    def set_head(self, E: Tensor, coefficients: Array) -> None:
        """Make the first K rows of E such that H E holds X times the `coefficients`."""
        head = self._signs[:, None] * self._rows.tensor(np.asarray(coefficients))
        E[: self._own.stop - self._own.start] = head[self._own]
