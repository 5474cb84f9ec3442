"""An orthonormal Krylov basis V of a symmetric B, with B V = V T + N C for the next block N."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.orthogonal import orthonormalize
from ..._core.search import Search
from ..._kernels.projection import inverse_factor
from ..._operators.base import BlockMap
from ..._support import small
from ..._support.constants import Array
from ..._support.transfers import download

# Derived: one round of Cholesky QR leaves the square of this, in epsilons, of a block's skew.
_MOST_AMPLIFICATION = 8


class KrylovPairs(NamedTuple):
    """The pairs of T, in descending order."""

    values: Array
    coordinates: Array
    remainders: Array  # of their residuals, in the next block

    @property
    def residuals(self) -> Array:
        return np.sqrt((self.remainders**2).sum(0))


class KrylovBasis:
    """One array holds the locked vectors, then V, and then the next block.

    A narrow part of so wide an array is slow to read, so the last blocks are also kept apart.
    """

    def __init__(self, search: Search, multiply: BlockMap, start: Tensor, capacity: int) -> None:
        self._search, self._rows, self._multiply = search, search.rows, multiply
        self.width, self._V = start.shape[1], search.rows.empty(capacity)
        self._T = np.zeros((capacity, capacity))  # its lower triangle
        self.locked = 0
        self._begin(start)

    def _begin(self, start: Tensor) -> None:
        self.size, self._T[:] = self.locked, 0
        self._outliers = [self._V[:, : self.locked].contiguous()] if self.locked else []
        self._coupled: list[Tensor] = []  # the columns that T links to the next block
        self._set_next(self._repaired(start))

    @property
    def full(self) -> bool:
        return self.size + 2 * self.width > len(self._T)

    def _set_next(self, block: Tensor) -> None:
        self._next = self._V[:, self.size : self.size + self.width] = block

    def _project(self, W: Tensor, blocks: list[Tensor]) -> tuple[Tensor, Array, Tensor]:
        """W without its shares in the blocks; those shares; and its Gram matrix."""
        rows, out = self._rows, self._rows.empty(self.width)
        shares = torch.cat([rows.inner(B, W) for B in blocks])
        S = torch.cat([-shares, rows.tensor(np.eye(self.width))])
        return out, download(shares), rows.kernels.basis_combine([*blocks, W], S, out)

    def _repaired(self, W: Tensor) -> Tensor:
        """Orthonormal, whatever its rank, and however little of it lies outside the basis."""
        for _ in range(3 if self.size else 1):
            W = self._project(W, [self._V[:, : self.size]])[0] if self.size else W
            orthonormalize(self._rows, W, self._search.next_seed())
        return W

    def extend(self) -> None:
        """One pass removes what the recurrence predicts, and another all its rounding."""
        rows, first, last = self._rows, self.size, self._next
        self.size = size = first + self.width
        W, recent, _ = self._project(self._multiply(last), [*self._outliers, *self._coupled, last])
        W, rounding, gram = self._project(W, [self._V[:, :size]])
        alpha, factor = (
            recent[-self.width :] + rounding[first:],
            inverse_factor(G := download(gram)),
        )
        if (
            factor
            and factor[1] < _MOST_AMPLIFICATION
            and ((rounding**2).sum(0) < G.diagonal()).all()
        ):
            self._set_next(rows.rotate(W, factor[0], out=W))
            beta = small.matmul(factor[0].T, G)
        else:
            self._set_next(self._repaired(W))
            beta = rows.gram(self._next, W)
        self._T[first : size + self.width, first:size] = np.vstack([(alpha + alpha.T) / 2, beta])
        self._coupled = [last]

    def ritz(self) -> KrylovPairs:
        own = slice(self.locked, self.size)
        values, Y = small.eigh(-self._T[own, own])
        return KrylovPairs(
            -values, Y, small.matmul(self._T[self.size : self.size + self.width, own], Y)
        )

    def _combined(self, S: Array, out: Tensor | None = None) -> Tensor:
        return self._rows.rotate(self._V[:, self.locked : self.locked + len(S)], S, out)

    def _purified(self, ritz: KrylovPairs, count: int) -> Array:
        """The coordinates of B x / theta. In A its residual is that in B over theta^2."""
        extra = ritz.remainders[:, :count] / ritz.values[:count]
        return np.concatenate([ritz.coordinates[:, :count], extra])

    def vectors(self, ritz: KrylovPairs, count: int) -> Tensor:
        """The locked vectors and the leading others, so many in all."""
        X = self._rows.empty(count)
        X[:, : self.locked] = self._V[:, : self.locked]
        self._combined(self._purified(ritz, count - self.locked), X[:, self.locked :])
        return X

    def restart(self, ritz: KrylovPairs, keep: int) -> None:
        """Go on from the leading Ritz vectors, and the same next block."""
        first = self.locked
        self._coupled = [self._V[:, first : first + keep]]
        self._coupled[0].copy_(self._combined(ritz.coordinates[:, :keep]))
        self.size, self._T[:] = first + keep, 0
        self._set_next(self._next)
        self._T[first : self.size, first : self.size] = np.diag(ritz.values[:keep])
        self._T[self.size : self.size + self.width, first : self.size] = ritz.remainders[:, :keep]

    def lock(self, ritz: KrylovPairs, count: int) -> None:
        """Set the leading pairs aside and begin anew, without the rounding that they have left."""
        self._V[:, self.locked : self.locked + count] = self._combined(ritz.coordinates[:, :count])
        self.locked += count
        self._begin(self._next)
