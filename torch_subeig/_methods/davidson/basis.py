"""An orthonormal basis V with its image W = A V, stored no more finely than A's products are."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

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

    def next_vector(self, w: Tensor, recent: Tensor, count: int) -> Array:
        """The `orthonormalize_row` kernel, for the first `count` vectors."""
        kernel = self._rows.kernels.orthonormalize_row
        return kernel(w, recent, self._V[:count], _HARMLESS_SHARE, self._unusual)

    def _residual_rows(self, S: Array, values: Array) -> Tensor:
        rows, count = self._rows, len(S)
        out = rows.kernels.empty(S.shape[1], rows.count, torch.float64, rows.device)
        rows.kernels.row_combine(rows.tensor(S.T), self._W[:count], out)
        return rows.kernels.row_combine(rows.tensor((-values * S).T), self._V[:count], out, True)

    def residual(self, s: Array, value: float) -> tuple[Tensor, float]:
        """The direction of the part of (A - value) V s outside the basis, and its norm. If the part
        inside is the larger one, then both are rounding errors, and the norm counts as zero."""
        R = self._residual_rows(s[:, None], np.array(value))
        inside, size = self.next_vector(R, self._V[:0], len(self))[-2:].tolist()
        return R.T, size * (size > inside)

    def residual_norms(self, S: Array, values: Array) -> Array:
        """Of the whole residuals, for several pairs at once."""
        R = self._residual_rows(S, values)
        if self._unusual is not None:
            return self._rows.norms(R.T.contiguous())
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
        return A.matmul((B if A.takes_float32 else B.double()).contiguous()).to(B.dtype)

    def extend(self, T: Tensor, image: Tensor | None = None, steps: int = 0) -> None:
        """By orthonormal columns outside the basis, whose `image` may be known; and then by so many
        Lanczos steps from the last of them, unless the space becomes invariant sooner."""
        V, W, old, new = self._V, self._W, len(self), len(self) + T.shape[1]
        H = np.zeros((new + steps, new + steps))  # its upper triangle
        H[:old, :old], V[old:new] = self.H, T.T
        image = self.times(V[old:new].T) if image is None else image
        W[old:new] = image.T
        if not steps or T.shape[1] > 1:
            H[:new, old:new] = download(self._shares(image, new))
        least = _BREAKDOWN * self._search.A.precision
        for _ in range(steps):
            first, w = max(new - 2, 0), V[new : new + 1]
            found = self.next_vector(w.copy_(W[new - 1]), V[first:new], new)
            H[:new, new - 1] = found[new - first : -2]
            H[first:new, new - 1] += found[: new - first]
            if not found[-1] > least * max(self._search.norm, abs(H[new - 1, new - 1])):
                break
            W[new] = self.times(w.T)[:, 0]
            new += 1
        if steps:
            H[:new, new - 1] = download(self._shares(W[new - 1, :, None], new))[:, 0]
        self.H = np.triu(H[:new, :new]) + np.triu(H[:new, :new], 1).T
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
