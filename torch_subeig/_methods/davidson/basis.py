"""An orthonormal basis V with its image W = A V, stored no more finely than A's products are."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._core.orthogonal import orthonormalize
from ..._core.search import Search
from ..._support import small
from ..._support.constants import EPSILON32, Array

_SPARE_VECTORS = 30  # Tuned (operators): beside twice the wanted ones.
_LEAST_SPARE_VECTORS = 5  # Tuned (operators): beside the wanted ones, however large the matrix is.
_MEMORY_SHARE = 1 / 6  # Derived: the results and the user's product need about as much again.
_MOST_ROUNDS = 4  # Derived: two projections suffice, and two more for a vector inside the basis.
# Derived: one projection passes this share of the basis's loss of orthogonality on to a new vector,
# and hundreds of them must not add up to one.
_HARMLESS_SHARE = 1e-3
_WORKING_BYTES = 16  # Derived: two float64 vectors.


def _storage(precision: float) -> torch.dtype:
    return torch.float32 if precision >= EPSILON32 else torch.float64


def basis_size(k: int, rows: int, precision: float, memory: float) -> int:
    """The default bound on the basis, where each holder has so many rows and bytes."""
    fitting = _MEMORY_SHARE * memory / (2 * _storage(precision).itemsize * max(rows, 1))
    return int(max(min(2 * k + _SPARE_VECTORS, fitting), k + _LEAST_SPARE_VECTORS))


def bytes_per_row(k: int, size: int, precision: float) -> int:
    """Of a run with a basis of this size."""
    return 2 * size * _storage(precision).itemsize + (k + 1) * _WORKING_BYTES


class SearchSpace:
    """Its vectors are rows in memory. All arithmetic is in float64, on blocks of columns."""

    def __init__(self, search: Search, capacity: int) -> None:
        self._search, self._rows = search, search.rows
        self.capacity, self.dtype = capacity, _storage(search.A.precision)
        rows = self._rows
        self._V, self._W = (
            rows.kernels.empty(capacity, rows.count, self.dtype, rows.device) for _ in range(2)
        )
        self.H = np.zeros((0, 0))  # V^T A V
        self.overlap = None if search.start is None else np.zeros((search.k, 0))  # start^T V

    def __len__(self) -> int:
        return len(self.H)

    def _shares(self, B: Tensor, count: int) -> Tensor:
        """V^T B, for the first vectors."""
        rows = self._rows
        return rows.total(rows.kernels.row_dots(self._V[:count], rows.weighted(B).T.contiguous()))

    def _add(self, out: Tensor, stored: Tensor, S: Tensor, add: bool = True) -> Tensor:
        """out += (the first stored vectors) S."""
        lying = out.T.contiguous()  # one column is not copied
        self._rows.kernels.row_combine(S.T, stored[: len(S)], lying, add)
        return out if lying.data_ptr() == out.data_ptr() else out.copy_(lying.T)

    def _combined(self, stored: Tensor, S: Array) -> Tensor:
        return self._add(self._rows.empty(S.shape[1]), stored, self._rows.tensor(S), add=False)

    def vectors(self, S: Array) -> Tensor:
        return self._combined(self._V, S)

    def images(self, S: Array) -> Tensor:
        return self._combined(self._W, S)

    def project_out(self, B: Tensor, count: int) -> Array:
        """Remove the first vectors from B in place, and return their shares."""
        shares = self._shares(B, count)
        self._add(B, self._V, -shares)
        return shares.numpy(force=True)

    def residual(self, s: Array, value: float) -> tuple[Tensor, float]:
        """The part of (A - value) V s outside the basis, and its norm. If the part inside is the
        larger one, then both are rounding errors, and the norm counts as zero."""
        R = self._add(self.images(s[:, None]), self._V, self._rows.tensor(-value * s[:, None]))
        inside = float(np.linalg.norm(self.project_out(R, len(self))))
        size = float(self._rows.norms(R)[0])
        if _HARMLESS_SHARE * size < inside < size:
            self.project_out(R, len(self))
        return R, size * (size > inside)

    def orthonormalize(self, T: Tensor) -> Tensor:
        """In place, also against the basis. A dependent column becomes a random one."""
        rows = self._rows
        T /= rows.peaks(T)
        for _ in range(_MOST_ROUNDS):
            orthonormalize(rows, T, self._search.next_seed())
            if np.square(self.project_out(T, len(self))).sum() < 0.5:
                break
        return orthonormalize(rows, T, self._search.next_seed())

    def times(self, B: Tensor) -> Tensor:
        """A B in B's type."""
        A = self._search.A
        return A.matmul((B if A.takes_float32 else B.double()).contiguous()).to(B.dtype)

    def extend(self, T: Tensor, image: Tensor | None = None) -> None:
        """By orthonormal columns outside the basis, whose `image` may be known."""
        old, new = len(self), len(self) + T.shape[1]
        self._V[old:new] = T.T
        image = self.times(self._V[old:new].T) if image is None else image
        self._W[old:new] = image.T
        H = np.empty((new, new))
        H[:old, :old], H[:, old:] = self.H, self._shares(image, new).numpy(force=True)
        H[old:, :old] = H[:old, old:].T
        self.H = (H + H.T) / 2
        if self.overlap is not None and (start := self._search.start) is not None:
            self.overlap = np.hstack([self.overlap, self._rows.gram(start.X, T)])

    def restart(self, S: Array) -> None:
        """Keep only V S, for orthonormal columns S."""
        turn = self._rows.tensor(S.T)
        for stored in (self._V, self._W):
            self._rows.kernels.row_combine(turn, stored[: len(self)], stored[: len(turn)])
        self.H = small.matmul(S.T, small.matmul(self.H, S))
        if self.overlap is not None:
            self.overlap = small.matmul(self.overlap, S)
