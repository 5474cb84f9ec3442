"""A sparse matrix."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from .._kernels.costs import FactorCost
from .._kernels.csr import LARGEST_INDEX, Csr, Pattern
from .._kernels.dispatch import kernels_for
from .._kernels.projection import BasisBlocks, BasisStep, Projection, Ranking
from .._kernels.wy import WyState
from .._support.constants import EPSILON, Array
from .._support.transfers import CPU
from . import factoring
from .base import (
    Factorization,
    SymmetricOperator,
    not_finite_error,
    safe_scale,
)
from .factoring import as_scipy
from .rows import Rows
from .symmetry import Inspection, place_of


class FusedProducts(SymmetricOperator):
    """The fused recurrence on `matrix`."""

    matrix: Csr

    def chebyshev(
        self, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: float
    ) -> tuple[Tensor, Tensor]:
        self._products[0] += weights.shape[0] // 2 * R.shape[1]
        return self.rows.kernels.chebyshev_steps(self.matrix, R, Z, previous, weights, center)


class SparseOperator(FusedProducts):
    def __init__(
        self,
        A: Csr,
        name: str,
        check: bool,
        given: torch.dtype,
        inspection: Inspection | None = None,
        source: SymmetricOperator | None = None,
    ) -> None:
        """`A` is canonical, with values promoted from the `given` type.

        If it is made from a `source`, it keeps the units in which that is held.
        """
        pattern, values = A.pattern, A.values
        super().__init__(Rows(pattern.height, values.device), source)
        inspection = inspection or Inspection(A)
        survey = inspection.survey()
        if not survey.finite:
            entry = int((~values.isfinite()).nonzero()[0])
            raise not_finite_error(name, place_of(pattern, entry), float(values[entry]))
        asymmetry, matters = (
            inspection.check_asymmetry(name, given, survey.largest) if check else (0.0, False)
        )
        self.matrix = A
        self._symmetric = asymmetry == 0
        if matters:
            self._symmetrize()
        self.scale = 1.0 if source else safe_scale(survey.largest)
        if self.scale != 1:
            self.matrix = Csr(pattern, self.matrix.values.double() / self.scale)
        lower, upper = survey.lower / self.scale, survey.upper / self.scale
        if not 1e-290 < survey.largest < 1e290:  # the sums may have overflowed or underflowed
            lower, upper = Inspection(self.matrix).survey()[-2:]
        slack = pattern.longest_row * asymmetry / self.scale if asymmetry else 0.0
        self.bounds = lower - slack, upper + slack

    def _symmetrize(self) -> None:
        """Average each pair of entries. One without a partner is rounding noise, and is dropped."""
        means = torch.zeros_like(self.matrix.values, dtype=torch.float64)
        self.rows.kernels.csr_asymmetry(self.matrix, means)
        self.matrix, self._symmetric = Csr(self.matrix.pattern, means), True

    def ordering(self) -> Ordering | None:
        return ordering_for(self.matrix)

    def in_order(self, ordering: Ordering) -> SparseOperator:
        """It shares the count of products."""
        other = copy.copy(self)
        other.matrix = ordering.applied(self.matrix)
        return other

    def matmul(self, B: Tensor, room: Tensor | None = None) -> Tensor:
        self._products[0] += B.shape[1]
        return self.rows.kernels.csr_matmul(self.matrix, B, room)

    def _multiply(self, B: Tensor) -> Tensor:
        return self.rows.kernels.csr_matmul(self.matrix, B)

    def basis_step(
        self, V: BasisBlocks, values: Tensor, how: Projection, ranking: Ranking
    ) -> BasisStep:
        self._products[0] += V.X.shape[1] + V.AN.shape[1] + V.Z.shape[1]
        return self.rows.kernels.basis_step(self.matrix, V, values, how, ranking)

    def lanczos_steps(self, vectors: Tensor, table: Tensor) -> bool:
        done = self.rows.kernels.lanczos_steps(self.matrix, vectors, table)
        self._products[0] += done * (len(table) - 1)
        return done

    def wy_steps(self, X: Tensor, W: Tensor, state: WyState) -> Tensor:
        return self.fused_wy_steps(self.matrix, X, W, state)

    def product_seconds(self, width: int) -> float:
        return self.costs.sparse_step(self.n, self.matrix.pattern.entries, width)

    def product_error(self, norm: float) -> float:
        return (self.matrix.pattern.longest_row + 4) * EPSILON * max(map(abs, self.bounds))

    def factor_cost(self, worth: float = math.inf) -> FactorCost | None:
        return factoring.predict(self.costs, self.matrix.pattern, worth)

    def factor(self, shift: float, sign: int, exceptions: int = 0) -> Factorization | None:
        return factoring.factor_pencil(self.matrix, None, shift, sign, exceptions)

    def extended_residual(self, X: Tensor, B: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor]:
        if not self._symmetric:
            self._symmetrize()
        return self.rows.kernels.extended_residual(self.matrix, X, B, shifts)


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
