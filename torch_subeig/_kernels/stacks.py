"""Many dense symmetric matrices, as kernels take them."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.constants import EPSILON, Array
from .._support.interrupts import LONG_ORDER, interruptibly
from .._support.transfers import Later, download, upload

# Matrices are read in panels of about this many elements, so that nothing of their size is made.
_PANEL_ON_HOST, _PANEL_ON_DEVICE = 1 << 16, 1 << 24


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
    """Finite square matrices, of which only the symmetric parts count.

    Their tall blocks lie one below another, and so do their lists of values.
    """

    entries: Tensor  # float32 or float64: matrix after matrix, each row after row
    orders: Array  # contiguous, and int64
    peaks: Array | Later[Array]  # about the greatest magnitude in each

    @property
    def sizes(self) -> Array:
        return self.peaks() if callable(self.peaks) else self.peaks

    @cached_property
    def rows(self) -> Array:
        return offsets_of(self.orders)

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
        return Stack(entries, self.orders[members], self.sizes[members])


class Pairs(NamedTuple):
    """Some pairs of each member of a stack. Absent ones are zero throughout."""

    vectors: Tensor
    values: Array  # their Rayleigh quotients
    residuals: Array


class Diagonalization:
    """All the values of a stack, ascending in each member, and any of its vectors on demand.

    `chosen` has a row for each member: the numbers of some of its values, and then -1 for absent
    ones. Everything is float64. This reference is `torch.linalg.eigh` on each run of one order.
    """

    values: Array

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        edges = np.flatnonzero(np.diff(stack.orders, prepend=0, append=0))
        self._runs = [slice(*ends) for ends in itertools.pairwise(edges)]
        self._pairs = [
            interruptibly(partial(torch.linalg.eigh, self._matrices(run)), stack.long)
            for run in self._runs
        ]
        values = torch.cat([values.flatten() for values, _ in self._pairs]).numpy(force=True)
        self.values = values * np.repeat(stack.scales, stack.orders)

    def _matrices(self, run: slice) -> Tensor:
        stack, n = self.stack, int(self.stack.orders[run.start])
        A = stack.entries[stack.starts[run.start] : stack.starts[run.stop]].view(-1, n, n).double()
        return (A + A.mT).mul_(stack.tensor(0.5 / stack.scales[run, None, None]))

    def pairs(self, chosen: Array) -> Pairs:
        """The vectors are orthonormal."""
        blocks, sums = [], []
        for run, (_, V) in zip(self._runs, self._pairs, strict=True):
            columns = self.stack.tensor(chosen[run, None])
            X = V.gather(2, columns.clamp(min=0).expand(-1, V.shape[1], -1)) * (columns >= 0)
            W = self._matrices(run) @ X
            values = (X * W).sum(1)
            residuals = torch.linalg.vector_norm(W - X * values[:, None], dim=1)
            blocks.append(X.flatten(0, 1))
            sums.append(torch.stack([values, residuals]))
        found = torch.cat(sums, dim=1).numpy(force=True) * self.stack.scales[:, None]
        return Pairs(torch.cat(blocks), *found)

    def resolve(self, chosen: Array, B: Tensor) -> Tensor:
        """(value - A)^-1 b for each chosen value, and its column of B.

        That column must be orthogonal to the vectors of all values that equal this one within
        rounding. The result's share in those is arbitrary.
        """
        stack, blocks = self.stack, []
        for run, (values, V) in zip(self._runs, self._pairs, strict=True):
            load = B[stack.rows[run.start] : stack.rows[run.stop]].view(len(V), -1, B.shape[1])
            columns = stack.tensor(chosen[run])
            gaps = values.gather(1, columns.clamp(min=0))[:, None] - values[:, :, None]
            usable = (gaps.abs() > EPSILON) & (columns[:, None] >= 0)
            gaps *= stack.tensor(stack.scales[run, None, None])
            blocks.append((V @ torch.where(usable, V.mT @ load / gaps, 0)).flatten(0, 1))
        return torch.cat(blocks)
