"""An orthonormal basis V with its image W = A V, stored no more finely than A's products are."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._core.options import Davidson
from ..._core.orthogonal import orthonormalize
from ..._core.search import Search
from ..._support import small
from ..._support.constants import EPSILON32, Array
from ..._support.transfers import download

_SPARE_VECTORS = 30  # Tuned (operators): beside twice the wanted ones.
_LEAST_SPARE_VECTORS = 5  # Tuned (operators): beside the wanted ones, however large the matrix is.
_MEMORY_SHARE = 1 / 6  # Derived: the results and the user's product need about as much again.
_MOST_ROUNDS = 4  # Derived: two projections suffice, and two more for a vector inside the basis.
# Derived: one projection passes this share of the basis's loss of orthogonality on to a new vector,
# and hundreds of them must not add up to one.
_HARMLESS_SHARE = 1e-3
# Derived: what a product leaves outside an invariant space, in its roundings and with a margin.
_BREAKDOWN = 64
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


def _as_columns(lying: Tensor) -> Tensor:
    """A contiguous block. Torch copies one column slowly if it has the strides of a transpose."""
    return lying.view(-1, 1) if lying.shape[0] == 1 else lying.T.contiguous()


class Basis:
    """Its vectors are rows in memory. All arithmetic is in float64, on blocks of columns."""

    def __init__(self, search: Search, capacity: int) -> None:
        self._search, self._rows = search, search.rows
        self.capacity, self.dtype = capacity, _storage(search.A.precision)
        rows = self._rows
        self._V, self._W = (
            rows.kernels.empty(capacity, rows.count, self.dtype, rows.device) for _ in range(2)
        )
        self._unusual = rows if rows.sharded or not rows.euclidean else None
        self.H = np.zeros((0, 0))  # V^T A V
        self.overlap = None if search.start is None else np.zeros((search.k, 0))  # start^T V

    def __len__(self) -> int:
        return len(self.H)

    def _shares(self, B: Tensor, count: int, first: int = 0) -> Tensor:
        """V^T B, for the vectors from the `first` to the `count`-th."""
        rows, V = self._rows, self._V[first:count]
        return rows.total(rows.kernels.row_dots(V, rows.weighted(B).T.contiguous()))

    def _combined(self, stored: Tensor, S: Array) -> Tensor:
        """(The first stored vectors) S, as rows."""
        rows = self._rows
        out = rows.kernels.empty(S.shape[1], rows.count, torch.float64, rows.device)
        return rows.kernels.row_combine(rows.tensor(S.T), stored[: len(S)], out)

    def vectors(self, S: Array) -> Tensor:
        return _as_columns(self._combined(self._V, S))

    def images(self, S: Array) -> Tensor:
        return _as_columns(self._combined(self._W, S))

    def project_out(self, B: Tensor, count: int) -> Array:
        """Remove the first vectors from B in place, and return their shares."""
        shares, lying = self._shares(B, count), B.T.contiguous()  # one column is not copied
        self._rows.kernels.row_combine(-shares.T, self._V[:count], lying, True)
        if B.shape[1] > 1:
            B.copy_(lying.T)
        return shares.numpy(force=True)

    def next_vector(self, w: Tensor, recent: Tensor, count: int) -> Array:
        """The `orthonormalize_row` kernel, for the first `count` vectors."""
        kernel = self._rows.kernels.orthonormalize_row
        return kernel(w, recent, self._V[:count], _HARMLESS_SHARE, self._unusual)

    def _residual_rows(self, S: Array, values: Array) -> Tensor:
        R, turn = self._combined(self._W, S), self._rows.tensor((-values * S).T)
        return self._rows.kernels.row_combine(turn, self._V[: len(S)], R, True)

    def residual(self, s: Array, value: float) -> tuple[Tensor, float]:
        """The direction of the part of (A - value) V s outside the basis, and its norm. If the part
        inside is the larger one, then both are rounding errors, and the norm counts as zero."""
        R = self._residual_rows(s[:, None], np.array(value))
        inside, size = self.next_vector(R, self._V[:0], len(self))[-2:].tolist()
        return _as_columns(R), size * (size > inside)

    def residual_norms(self, S: Array, values: Array) -> Array:
        """Of the whole residuals, for several pairs at once."""
        R = self._residual_rows(S, values)
        if self._unusual is not None:
            return self._rows.norms(_as_columns(R))
        return download(torch.linalg.vector_norm(R, dim=1))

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
        return A.matmul(B) if A.takes_float32 else A.matmul(B.double()).to(B.dtype)

    def extend(self, T: Tensor, image: Tensor | None = None, steps: int = 0) -> None:
        """By orthonormal columns outside the basis, whose `image` may be known. After one column
        so many Lanczos steps may follow, unless the space becomes invariant sooner."""
        V, W, old, new = self._V, self._W, len(self), len(self) + T.shape[1]
        H = np.zeros((new + steps, new + steps))
        H[:old, :old], V[old:new] = self.H, T.T
        image = self.times(_as_columns(V[old:new])) if image is None else image
        W[old:new], unknown = image.T, old  # the columns of H from this one on
        least = _BREAKDOWN * self._search.A.precision
        for _ in range(steps):
            first, w = max(new - 2, 0), V[new : new + 1]
            found = self.next_vector(w.copy_(image.view(1, -1)), V[first:new], new)
            found[new : 2 * new - first] += found[: new - first]
            H[:new, unknown] = H[unknown, :new] = found[new - first : -2]
            if not found[-1] > least * max(self._search.norm, abs(H[unknown, unknown])):
                break
            image = self.times(w.view(-1, 1))
            W[new], new, unknown = image.view(-1), new + 1, new
        H[:new, unknown:new] = download(self._shares(image, new))
        H[unknown:new, :unknown] = H[:unknown, unknown:new].T
        self.H = (H[:new, :new] + H[:new, :new].T) / 2
        if self.overlap is not None and (start := self._search.start) is not None:
            self.overlap = np.hstack([self.overlap, download(self._shares(start.X, new, old)).T])

    def restart(self, S: Array) -> None:
        """Keep only V S, for orthonormal columns S."""
        turn = self._rows.tensor(S.T)
        for stored in (self._V, self._W):
            self._rows.kernels.row_combine(turn, stored[: len(self)], stored[: len(turn)])
        self.H = small.matmul(S.T, small.matmul(self.H, S))
        if self.overlap is not None:
            self.overlap = small.matmul(self.overlap, S)


def capacity_for(search: Search) -> int:
    """The most vectors in the basis."""
    A, asked = search.A, search.options.max_basis if isinstance(search.options, Davidson) else None
    return asked or basis_size(search.k, A.n, A.precision, A.costs.available())
