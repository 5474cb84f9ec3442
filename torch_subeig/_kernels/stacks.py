"""Many dense symmetric matrices, as kernels take them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.constants import Array
from .._support.interrupts import LONG_ORDER
from .._support.transfers import Later, download, upload

# Matrices are read in panels of about this many elements, so that nothing of their size is made.
_PANEL_ON_HOST, _PANEL_ON_DEVICE = 1 << 16, 1 << 24
# Padding may multiply an order by the first, and so the work by about two. Up to the second, a call
# costs more than its work.
_PADDING, _FREE_ORDER = 1.35, 32
# cuSOLVER's batched routine wants gigabytes of workspace for more members, and refuses 32,768.
_MOST_MEMBERS = 8192


class DenseSurvey(NamedTuple):
    """What one pass over each matrix learns. Sums are rounded in the matrix's own type."""

    largest: Array  # the greatest magnitude; if that is not finite, nothing else is meaningful
    asymmetry: Array  # max |a_ij - a_ji|
    lower: Array  # Gershgorin's bounds
    upper: Array
    least_row: Array  # the least of the rows' greatest magnitudes, zero rows aside


def reference_survey(A: Tensor, mirrored: bool) -> DenseSurvey:
    count, n = A.shape[:2]
    height = max(1, (_PANEL_ON_HOST if A.is_cpu else _PANEL_ON_DEVICE) // (count * n))
    sums, peaks, skews = A.new_zeros(3, count, n)
    for top in range(0, n, height):
        rows = slice(top, top + height)
        sizes = A[:, rows].abs()
        sums[:, rows], peaks[:, rows] = sizes.sum(2), sizes.amax(2)
        if mirrored:
            skews[:, rows] = (A[:, rows] - A.mT[:, rows]).abs_().amax(2)
    diagonal = A.diagonal(dim1=1, dim2=2).double()
    radii, least = sums - diagonal.abs(), torch.where(peaks > 0, peaks, np.inf).amin(1)
    found = peaks.amax(1), skews.amax(1), (diagonal - radii).amin(1), (diagonal + radii).amax(1)
    return DenseSurvey(*download(torch.stack([*found, least])))


def offsets_of(sizes: Array) -> Array:
    """Where each of these runs begins, and where the last one ends."""
    offsets = np.zeros(len(sizes) + 1, dtype=np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def places_of(offsets: Array, runs: Array) -> Array:
    """All places in the chosen runs."""
    sizes = offsets[runs + 1] - offsets[runs]
    return np.arange(sizes.sum()) + np.repeat(offsets[runs] - offsets_of(sizes)[:-1], sizes)


@dataclass(frozen=True)
class Stack:
    """Square matrices, of which only the symmetric parts count.

    Their tall blocks lie one below another, and so do their lists of values.
    """

    entries: Tensor  # float32 or float64: matrix after matrix, each row after row
    orders: Array  # contiguous, and int64
    peaks: Array | Later[Array]  # about the greatest magnitude in each

    @property
    def sizes(self) -> Array:
        return self.peaks() if callable(self.peaks) else self.peaks

    @cached_property
    def uniform(self) -> bool:
        return bool((self.orders == self.orders[0]).all())

    @cached_property
    def rows(self) -> Array:
        return offsets_of(self.orders)

    @cached_property
    def offsets(self) -> Tensor:
        """The `rows`, on the device."""
        return self.tensor(self.rows)

    @property
    def places(self) -> Array:
        """Each row's number within its member."""
        return np.arange(self.rows[-1]) - self.rows[:-1].repeat(self.orders)

    @cached_property
    def starts(self) -> Array:
        return offsets_of(self.orders**2)

    @cached_property
    def scales(self) -> Array:
        """The powers of two at or below the sizes."""
        return np.ldexp(0.5, np.frexp(self.sizes)[1])

    @cached_property
    def long(self) -> bool:
        """Whether diagonalising them would keep Ctrl-C waiting."""
        large = self.entries.is_cpu and self.entries.shape[0] > LONG_ORDER**2
        return large and (self.orders.astype(float) ** 3).sum() > LONG_ORDER**3

    def tensor(self, small: Array) -> Tensor:
        return upload(small, self.entries.device)

    def subset(self, members: Array) -> Stack:
        entries = self.entries[self.tensor(places_of(self.starts, members))]
        return Stack(entries, self.orders[members], lambda: self.sizes[members])


def buckets_of(orders: Array, padded: bool) -> list[Array]:
    """The members that one call of `eigh` takes, the largest first. Unless they may be `padded`,
    those have one order."""
    buckets, left = [], np.arange(len(orders))
    while len(left):
        most = orders[left].max()
        least = most if not padded else most / _PADDING if most > _FREE_ORDER else 0
        alike = left[orders[left] >= least]
        buckets += np.split(alike, range(_MOST_MEMBERS, len(alike), _MOST_MEMBERS))
        left = left[orders[left] < least]
    return buckets
