"""An order of a scattered graph's rows in which the CPU's filter runs faster."""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from .._kernels.csr import LARGEST_INDEX, Csr, Pattern
from .._kernels.dispatch import kernels_for
from .._support.constants import Array
from .._support.transfers import CPU
from .superlu import as_scipy

# Fewer rows stay in the cache in any order; beyond the second, a block is far from doing so.
_LEAST_ROWS, _MANY_ROWS = 8192, 32768
_SAMPLE, _SCATTERED_SHARE = (
    256,
    1 / 16,
)  # of the order, by which a typical entry is off the diagonal
_UNEVEN = 0.5  # the deviation of the rows' lengths, over their mean
_WINDOW = 256  # as in csrc/cpu/slices.h


class Ordering(NamedTuple):
    """A[order][:, order]. The entries of a row keep their sequence, so they are not sorted."""

    order: Tensor
    places: Tensor  # its inverse
    pattern: Pattern
    entries: Tensor  # where each one was

    def applied(self, A: Csr) -> Csr:
        return Csr(self.pattern, A.values.index_select(0, self.entries))


_known: WeakKeyDictionary[Pattern, Ordering | None] = WeakKeyDictionary()


def ordering_for(A: Csr) -> Ordering | None:
    """None where it would not pay. A refiner keeps its pattern, and so works this out once."""
    pattern = A.pattern
    if not (A.values.is_cpu and _LEAST_ROWS <= pattern.height < pattern.entries < LARGEST_INDEX):
        return None
    if pattern not in _known:
        _known[pattern] = None
        if (order := _order(A)) is not None:
            rows = torch.from_numpy(order)
            _known[pattern] = Ordering(rows, *kernels_for(CPU).permute_pattern(pattern, rows))
    return _known[pattern]


def _order(A: Csr) -> Array | None:
    """Rows of like length then lie side by side, so the kernel's blocks stream. Sorting by length
    alone also gathers the hubs, which most entries refer to. Without hubs, neighbours are brought
    together first (Cuthill and McKee)."""
    offsets, columns, n = A.pattern.offsets.numpy(), A.pattern.columns.numpy(), A.pattern.height
    sample = np.linspace(0, len(columns) - 1, _SAMPLE).astype(np.int64)
    distances = np.abs(columns[sample] - (np.searchsorted(offsets, sample, side="right") - 1))
    if (distances > _SCATTERED_SHARE * n).mean() < 1 / 3:
        return None
    lengths = np.diff(offsets).clip(max=np.iinfo(np.uint16).max).astype(np.uint16)
    if lengths.std() > _UNEVEN * lengths.mean():
        return np.argsort(lengths, kind="stable")
    if n < _MANY_ROWS:
        return None
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(as_scipy(A), symmetric_mode=True).astype(np.int64)
    return order[np.lexsort((lengths[order], np.arange(n) // _WINDOW))]
