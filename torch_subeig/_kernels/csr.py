"""The sparse matrix that kernels take."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.constants import Array
from .._support.transfers import Later, later, upload

LARGEST_INDEX = torch.iinfo(torch.int32).max
# As in csrc/cuda/kernels.h. A row of more entries than the first may be a hub, which gets a thread
# block for each chunk of the second size.
HUB_ENTRIES, CHUNK_ENTRIES = 128, 2048


class Survey(NamedTuple):
    """What one pass over the entries learns. If `bad_entry` >= 0, nothing else is meaningful."""

    bad_entry: int  # the first entry whose column is out of range, or -1
    canonical: bool  # columns strictly increase along every row
    finite: bool
    largest: float  # the greatest magnitude
    lower: float  # Gershgorin's bounds
    upper: float


def entry_rows(offsets: Tensor, entries: int) -> Tensor:
    """The row of every entry."""
    return torch.repeat_interleave(offsets.diff(), output_size=entries)


def row_offsets(rows: Tensor, count: int) -> Tensor:
    """The CSR offsets of entries that lie in `rows`, once they are sorted."""
    if rows.is_cpu:
        counts = torch.bincount(rows, minlength=count)
    else:  # where that would wait twice
        counts = rows.new_zeros(count, dtype=torch.long)
        counts.index_add_(0, rows, counts.new_ones(len(rows)))
    return torch.nn.functional.pad(counts.cumsum(0), (1, 0))


def csr_tensor(offsets: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """A torch CSR tensor of indices known to be valid, without torch's notice that CSR is new."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sparse ")
        return torch.sparse_csr_tensor(
            offsets, columns, values, shape, device=values.device, check_invariants=False
        )


def _moved(array: Tensor, device: torch.device) -> Tensor:
    return upload(array, device) if array.is_cpu else array.to(device)


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the entries are: contiguous int64 offsets and int32 columns, known to be in range."""

    offsets: Tensor
    columns: Tensor
    width: int
    copied: bool = False  # that no tensor is the user's
    hubs: dict[int, Tensor] = field(default_factory=dict, repr=False)  # a GPU's lists, by stream

    @cached_property
    def height(self) -> int:
        return self.offsets.shape[0] - 1

    @cached_property
    def entries(self) -> int:
        return self.columns.shape[0]

    def rows(self) -> Tensor:
        return entry_rows(self.offsets, self.entries)

    def owned(self) -> Pattern:
        """One that the user cannot write to."""
        if self.copied:
            return self
        copy = Pattern(self.offsets.clone(), self.columns.clone(), self.width, True)
        if "census" in vars(self):
            vars(copy)["census"] = self.census
        return copy

    def on(self, device: torch.device) -> Pattern:
        if self.offsets.device == device:
            return self
        return Pattern(_moved(self.offsets, device), _moved(self.columns, device), self.width)

    @cached_property
    def census(self) -> Later[Array]:
        """The length of the longest row."""
        lengths = self.offsets.diff() if self.height else self.offsets[:1] * 0
        return later(lengths.max())

    @property
    def longest_row(self) -> int:
        if self.offsets.is_cpu:
            return int(np.diff(later(self.offsets)()).max(initial=0))
        return int(self.census())

    @cached_property
    def transposed(self) -> tuple[Pattern, Tensor]:
        """The pattern of the transpose, and the order in which it stores these entries."""
        order = torch.argsort(self.columns, stable=True)
        offsets = row_offsets(self.columns, self.width)
        return Pattern(offsets, self.rows()[order].int(), self.height), order


@dataclass(frozen=True, eq=False)
class Csr:
    """A pattern with contiguous float32 or float64 values."""

    pattern: Pattern
    values: Tensor
    # The forms in which back ends take it, by name and type.
    forms: dict[tuple[str, torch.dtype], Any] = field(default_factory=dict, repr=False)

    def on(self, device: torch.device) -> Csr:
        return Csr(self.pattern.on(device), _moved(self.values, device))

    def values_as(self, dtype: torch.dtype) -> Tensor:
        if ("values", dtype) not in self.forms:
            self.forms["values", dtype] = self.values.to(dtype)
        return self.forms["values", dtype]

    def tensor(self, dtype: torch.dtype) -> Tensor:
        """The matrix as torch's CSR matmul takes it."""
        if ("tensor", dtype) not in self.forms:
            pattern = self.pattern
            index = torch.int32 if pattern.entries <= LARGEST_INDEX else torch.int64
            self.forms["tensor", dtype] = csr_tensor(
                pattern.offsets.to(index),
                pattern.columns.to(index),
                self.values_as(dtype),
                (pattern.height, pattern.width),
            )
        return self.forms["tensor", dtype]


@dataclass(frozen=True, eq=False)
class SymmetricFactor:
    """A[order][:, order] = U^T diag(pivots) U, in float64.

    The rows of the upper triangular U are sorted, and each begins with its diagonal entry.
    """

    U: Csr
    pivots: Tensor
    order: Tensor

    @cached_property
    def lower(self) -> Csr:
        pattern, places = self.U.pattern.transposed
        return Csr(pattern, self.U.values[places])

    def on(self, device: torch.device) -> SymmetricFactor:
        return SymmetricFactor(
            self.U.on(device), upload(self.pivots, device), upload(self.order, device)
        )


def survey_terms(offsets: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    """Five maxima, which are NaN if a value is: of minus the number of an entry out of range, of
    whether one is out of order, of the magnitudes, and of the two sides of Gershgorin's discs."""
    rows, values = entry_rows(offsets, len(columns)), values.double()
    numbers = torch.arange(len(values), dtype=values.dtype, device=values.device)
    bad = torch.where((columns < 0) | (columns >= width), -numbers, -math.inf)
    falling = ((columns[1:] <= columns[:-1]) & (rows[1:] == rows[:-1])).double()
    sizes, on_diagonal = values.abs(), torch.where(rows == columns, values, 0.0)
    diagonal, radius = (
        torch.segment_reduce(terms, "sum", offsets=offsets, unsafe=True)
        for terms in (on_diagonal, sizes - on_diagonal.abs())
    )
    found = bad, falling, sizes, radius - diagonal, radius + diagonal
    return torch.stack([pad(terms, (0, 1), value=-math.inf).max() for terms in found])


def survey_of(terms: Tensor) -> Later[Survey]:
    """From `survey_terms`, or from a row of them for each part of the matrix."""
    reading = later(terms)

    def survey() -> Survey:
        bad, unsorted, largest, below, above = reading().reshape(-1, 5).max(0).tolist()
        entry = int(-bad) if bad > -math.inf else -1
        return Survey(entry, unsorted <= 0, largest < math.inf, max(largest, 0.0), -below, above)

    return survey


def mirrored_values(A: Csr) -> tuple[Tensor, Tensor]:
    """For each entry (i, j) of a canonical A: whether (j, i) is stored, and its float64 value."""
    rows, columns, n = A.pattern.rows(), A.pattern.columns.long(), A.pattern.width
    keys, mirrored = rows * n + columns, columns * n + rows
    places = torch.searchsorted(keys, mirrored).clamp_(max=len(keys) - 1)
    paired = keys[places] == mirrored
    return paired, torch.where(paired, A.values[places].double(), 0.0)
