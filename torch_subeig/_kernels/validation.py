"""The references of the kernels that inspect a sparse matrix. None of them waits for a device."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.transfers import Later, later
from .csr import Csr, Survey, entry_rows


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
