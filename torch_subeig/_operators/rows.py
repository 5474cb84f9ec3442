"""Tall blocks, and every reduction over their rows.

Small matrices live on the host. A run on several machines replaces this class, and the methods
do not notice.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels.costs import costs_for
from .._kernels.dispatch import kernels_for
from .._kernels.projection import Ranking
from .._kernels.wy import Shard, WyState, reference_step
from .._support.constants import TINY, Array
from .._support.transfers import Later, download, later, upload

WIDEST_SELECTION = 48  # columns, up to which a product picks them faster than a gather


class RitzStep(NamedTuple):
    """What Rayleigh-Ritz finds out about the columns that it has made."""

    values: Array
    residuals: Array
    overlap: Array | None  # the anchor, transposed, times them
    amplification: float  # of the rounding, by an ill-conditioned block


class Rows:
    """The rows [first, first + count) of blocks that have n in all."""

    sharded = False
    euclidean = True  # whether inner products are plain sums, as reflectors and fused kernels take

    def __init__(self, n: int, device: torch.device) -> None:
        self.n = n
        self.dimension: float = n  # a random vector holds about one part in this of any other
        self.first = 0
        self.count = n
        self.device = device
        self.kernels = kernels_for(device)
        self.costs = costs_for(device)
        self.tensor = partial(upload, device=device)  # for a small array
        self._identities: dict[tuple[int, torch.dtype], Tensor] = {}

    def total(self, own: Tensor) -> Tensor:
        """The sum of a small tensor over all holders of rows, on the device."""
        return own

    def greatest(self, own: Tensor) -> Tensor:
        """The maximum of a small tensor over all holders of rows, on the device."""
        return own

    def weighted(self, B: Tensor) -> Tensor:
        """What stands for B in an inner product. It may be B itself."""
        return B

    def agreed(self, small: Array) -> Array:
        """A small array with the same bits for all holders of rows."""
        return small

    def shared(self, small: Tensor) -> Tensor:
        """The same for a contiguous tensor on the device, in place."""
        return small

    def apply_h(self, Y: Tensor, T: Tensor, B: Tensor, transpose: bool = False) -> Tensor:
        """B -= Y T Y^T B in place."""
        return self.kernels.apply_h(Y, T, B, transpose, out=B)

    def wy_step(
        self, X: Tensor, W: Tensor, state: WyState, tail: Tensor | None = None, direct: bool = False
    ) -> None:
        """The `wy_step` kernel. Only its reference can be sharded, or build H `direct`ly."""
        if direct or self.sharded:
            shard = Shard(self.first, self.total if self.sharded else None)
            reference_step(self.kernels, X, W, state, tail, direct, shard)
        else:
            self.kernels.wy_step(X, W, state, tail)

    def project_out(self, Y: Tensor, B: Tensor) -> Tensor:
        """B -= Y Y^T B in place: apply-H with T = I, for an orthonormal Y."""
        if (key := (Y.shape[1], Y.dtype)) not in self._identities:
            self._identities[key] = torch.eye(key[0], dtype=Y.dtype, device=self.device)
        return self.apply_h(Y, self._identities[key], B)

    def host_total(self, own: Tensor) -> Array:
        return download(self.total(own))

    def empty(self, width: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return self.kernels.empty(self.count, width, dtype, self.device)

    def random(self, width: int, seed: int, out: Tensor | None = None) -> Tensor:
        """A random block that does not depend on the device, the threads or the sharding."""
        out = self.empty(width) if out is None else out
        return self.kernels.random_block(seed, self.first, out)

    def identity(self) -> Tensor:
        out = self.empty(self.n).zero_()
        out.diagonal(self.first).fill_(1)
        return out

    def inner(self, X: Tensor, Y: Tensor, symmetric: bool = False) -> Tensor:
        """X^T Y in float64, on the device."""
        return self.total(self.kernels.gram(X, self.weighted(Y), symmetric))

    def gram(self, X: Tensor, Y: Tensor, symmetric: bool = False) -> Array:
        return download(self.inner(X, Y, symmetric))

    def rotate(self, X: Tensor, S: Array, out: Tensor | None = None) -> Tensor:
        return self.kernels.rotate(X, self.tensor(S), out)

    def selected(self, X: Tensor, chosen: Array, signs: Array | None = None) -> Tensor:
        """A new block of the chosen columns, times their signs."""
        signs = np.ones(len(chosen)) if signs is None else signs
        if (width := int(chosen.max()) + 1) > WIDEST_SELECTION:
            return X.gather(1, self.tensor(chosen).expand(len(X), -1)).mul_(self.tensor(signs))
        return self.rotate(X[:, :width], (np.arange(width)[:, None] == chosen) * signs)

    def add_product(self, B: Tensor, X: Tensor, S: Tensor) -> Tensor:
        """B += X S in place."""
        return self.kernels.add_product(B, X, S)

    def columns(self, X: Tensor, chosen: Array) -> Tensor:
        """The chosen columns: a view if they are consecutive, else a copy."""
        if len(chosen) and (np.diff(chosen) == 1).all():
            return X[:, chosen[0] : chosen[-1] + 1]
        return X.index_select(1, self.tensor(chosen))

    def dots(self, X: Tensor, Y: Tensor) -> Tensor:
        """x.y for each column, on the device."""
        if X.shape[1] == 1:
            return self.total(self.kernels.gram(X, Y)[0])
        return self.total(self.kernels.residual(X, Y, X.new_zeros(X.shape[1]))[1])

    def norms(self, X: Tensor) -> Array:
        return self.norms_later(X)()

    def norms_later(self, X: Tensor) -> Later[Array]:
        return later(self.dots(X, X).sqrt_())

    def peaks(self, X: Tensor) -> Tensor:
        """Each column's greatest magnitude, or one for a zero column, on the device."""
        peaks = self.greatest(self.kernels.column_peaks(X))
        return torch.where(peaks == 0, 1.0, peaks)

    def quotients(self, X: Tensor, W: Tensor, guess: Array) -> tuple[Array, Array]:
        """Rayleigh quotients of W = A X, and residual norms of the normalised columns.

        Residuals are taken at `guess`, so they are accurate, and never too small, when the
        guess is off by less than their size.
        """
        return _quotients(self.host_total(self._sums(X, W, self.tensor(guess))), guess)

    def _sums(self, X: Tensor, W: Tensor, guess: Tensor) -> Tensor:
        return self.kernels.residual(X, W, guess)

    def _rotated_sums(self, X: Tensor, W: Tensor, S: Tensor, guess: Tensor) -> Tensor:
        return self.kernels.ritz_rotate(X, W, S, guess)

    def ritz_grams(self, X: Tensor, W: Tensor, anchor: Tensor | None) -> Tensor:
        """X^T X, X^T W and anchor^T X, stacked on the device."""
        return self.total(self.kernels.ritz_grams(X, W, anchor))

    def ritz_rotate(self, X: Tensor, W: Tensor, S: Array, guess: Array) -> tuple[Array, Array]:
        """Multiply X and W by S in place, and return their `quotients`."""
        sums = self._rotated_sums(X, W, self.tensor(S), self.tensor(guess))
        return _quotients(self.host_total(sums), guess)

    def ritz_step(
        self, X: Tensor, W: Tensor, anchor: Tensor | None, ranking: Ranking
    ) -> RitzStep | None:
        """Turn X and W = A X into the Ritz vectors and their images, with one wait for the device.

        None if X has as good as lost its rank. It is then left as it is.
        """
        grams, width = self.ritz_grams(X, W, anchor), X.shape[1]
        found = self.kernels.projected_pairs(grams[:width], grams[width : 2 * width], ranking)
        S = self.shared(found)[2:]
        head = later(
            found[:2] if anchor is None else torch.cat([found[:2], grams[2 * width :] @ S])
        )
        sums = later(self.total(self._rotated_sums(X, W, S, found[1])))
        (amplification, guess), overlap = head()[:2], None if anchor is None else head()[2:]
        if amplification[0] == math.inf:
            return None
        values, residuals = _quotients(sums(), guess)
        return RitzStep(values, residuals, overlap, amplification[0])

    def residuals(
        self,
        X: Tensor,
        W: Tensor,
        values: Array,
        scales: Array | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> Tensor:
        """(W - X diag(values)) diag(scales)."""
        scales = np.ones(len(values)) if scales is None else scales
        return self.kernels.scaled_residual(X, W, self.tensor(values), self.tensor(scales), dtype)

    def corrected(
        self, X: Tensor, Z: Tensor, scales: Array, first: int = 0
    ) -> tuple[Tensor, Later[Array]]:
        """X with Z diag(scales) added from column `first` on, and the norms of what was added."""
        out, squares = self.kernels.add_correction(X, Z, self.tensor(scales), first)
        return out, later(self.total(squares).sqrt_())


def _quotients(sums: Array, guess: Array) -> tuple[Array, Array]:
    xx, xr, rr = sums
    xx = np.maximum(xx, TINY)
    change, squares = xr / xx, rr / xx
    return guess + change, np.sqrt(np.maximum(squares - change**2, squares * 2.0**-48))
