"""The start as a reference: which Ritz vectors continue it, and in which order."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from torch import Tensor

from .._operators.rows import Rows
from .._support.constants import EPSILON, Array
from .._support.small import eigh, matmul, svd
from .._support.transfers import later

NEARLY_ORTHONORMAL = 0.05  # Derived: the shares in the span are then right to this much.
_GRAM_ROUNDING = 64  # Derived: this many epsilon per column outweigh a Gram matrix's rounding.


class StartVectors:
    """The first k columns of the start, normalised. An `overlap` is their product with a block."""

    def __init__(self, rows: Rows, X: Tensor) -> None:
        self.X = X
        self.followed = X.shape[1]  # how many directions of the span approximate any pair
        self._gram = partial(rows.gram, X, X, True) if X.is_cpu else later(rows.inner(X, X, True))

    @cached_property
    def _to_orthonormal(self) -> Array | None:
        G = self._gram()
        if np.abs(G - np.eye(len(G))).sum(1).max() < NEARLY_ORTHONORMAL:
            return None
        U, S, _ = svd(G)
        kept = _GRAM_ROUNDING * len(G) * EPSILON < S
        return (U[:, kept] / np.sqrt(S[kept])).T

    def follow(self, count: int) -> None:
        """Take the other directions for random ones."""
        self.followed = count

    def _of_span(self, overlap: Array) -> Array:
        return overlap if self._to_orthonormal is None else self._to_orthonormal @ overlap

    def weights(self, overlap: Array) -> Array:
        """How much of each column of the block lies in the start's span."""
        return (self._of_span(overlap) ** 2).sum(0)

    def holds(self, overlap: Array) -> bool:
        """A quick test that the block has three quarters or more of each followed direction."""
        count = self.followed
        return not count or bool(np.sort(self.weights(overlap))[-count] > 1 - 1 / (4 * count))

    def captured(self, overlap: Array) -> float:
        """The squared cosine of the widest angle between the followed directions and the block."""
        cosines = svd(self._of_span(overlap))[1] if self._of_span(overlap).size else ()
        return float(cosines[min(self.followed, len(cosines)) - 1] ** 2) if len(cosines) else 1.0

    def missing(self, overlap: Array) -> Array:
        """The combinations of the start of which less than half is in the block."""
        span = self._of_span(overlap)
        shares, U = eigh(matmul(span, span.T))
        return self._of_span(np.eye(len(overlap))).T @ U[:, shares < 0.5]

    def continuing(self, overlap: Array) -> Array:
        """k columns of the block: those most in the start's span, and then the leading ones."""
        weights, k = self.weights(overlap).tolist(), len(overlap)
        chosen = sorted(range(len(weights)), key=lambda j: -weights[j])[: self.followed]
        if self.followed < k:
            chosen += sorted(set(range(len(weights))) - set(chosen))[: k - self.followed]
        return np.array(sorted(chosen))
