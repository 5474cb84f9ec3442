"""A sparse matrix."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from .._autograd.products import SparseOuter, SparseProduct
from .._kernels.costs import LANES, FactorCost
from .._kernels.csr import LARGEST_INDEX, Csr, Pattern, Survey
from .._kernels.dispatch import kernels_for
from .._kernels.projection import BasisBlocks, BasisStep, Projection, Ranking
from .._kernels.wy import WyState
from .._support import torch_private as private
from .._support.constants import EPSILON, Array
from .._support.tensors import promoted
from .._support.transfers import CPU
from . import factoring
from .base import Factorization, Optionals, Params, SymmetricOperator, not_finite_error
from .batches import Place, member_of, shaped_like, side_by_side
from .factoring import as_scipy
from .layout import Layout
from .probing import safe_scale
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
    """The members of a batch lie along the diagonal of one pattern."""

    stacks, lanes = True, LANES // 2
    _is_inspected = False

    def __init__(
        self,
        name: str,
        layout: Layout,
        values: Tensor,
        batch: tuple[int, ...] = (),
        source: SymmetricOperator | None = None,
    ) -> None:
        super().__init__(Rows(layout.pattern.width // math.prod(batch), values.device), source)
        self.name, self.dtype, self.layout, self.batch = name, values.dtype, layout, batch
        self.params = (layout.canonical(promoted(values)),)
        self._inspection: Inspection | None = None

    @staticmethod
    def of(A: Csr, name: str = "A", source: SymmetricOperator | None = None) -> SparseOperator:
        """From canonical entries that are not the user's."""
        return SparseOperator(name, Layout.of(A.pattern), A.values, source=source)

    @cached_property
    def matrix(self) -> Csr:  # type: ignore[override]
        return Csr(self.layout.pattern, self.params[0].detach().contiguous())

    def expect_check(self, survey: Survey | None) -> SparseOperator:
        """A device starts on the inspection at once. The `survey` is a part of it, if known."""
        if not (self.batch or private.active()):
            self._inspection = Inspection(self.matrix, survey)
        return self

    def checked(self, params: Params, check: bool, place: Place = ()) -> SparseOperator:
        pattern, values = self.layout.pattern, params[0].detach().contiguous()
        if self.batch:
            member = np.ravel_multi_index(place[-len(self.batch) :], self.batch, mode="wrap")
            first = int(member) * self.n
            offsets = pattern.offsets[first : first + self.n + 1]
            own = slice(int(offsets[0]), int(offsets[-1]))
            pattern = Pattern(offsets - own.start, pattern.columns[own] - first, self.n)
            values = values[own]
        other = SparseOperator.of(Csr(pattern, values), self.name)
        other.dtype, other._inspection = self.dtype, self._inspection
        return other.inspected(check)

    def inspected(self, check: bool = False, rescale: bool = True) -> SparseOperator:
        """It finds its own bounds, its symmetry and its scale."""
        A, name, given = self.matrix, self.name, self.dtype
        pattern, values, inspection = A.pattern, A.values, self._inspection or Inspection(A)
        survey = inspection.survey()
        if not survey.finite:
            entry = int((~values.isfinite()).nonzero()[0])
            raise not_finite_error(name, place_of(pattern, entry), float(values[entry]))
        asymmetry, matters = (
            inspection.check_asymmetry(name, given, survey.largest) if check else (0.0, False)
        )
        self._symmetric, self._is_inspected = asymmetry == 0, True
        if matters:
            self._symmetrize()
        self.scale = safe_scale(survey.largest) if rescale else 1.0
        if self.scale != 1:
            self.matrix = Csr(pattern, self.matrix.values.double() / self.scale)
        lower, upper = survey.lower / self.scale, survey.upper / self.scale
        if not 1e-290 < survey.largest < 1e290:  # the sums may have overflowed or underflowed
            lower, upper = Inspection(self.matrix).survey()[-2:]
        slack = pattern.longest_row * asymmetry / self.scale if asymmetry else 0.0
        self.bounds = lower - slack, upper + slack
        return self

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
        if self._is_inspected:
            return self.rows.kernels.csr_matmul(self.matrix, B, room)
        return self._multiply(B)

    def _multiply(self, B: Tensor) -> Tensor:
        # cuSPARSE would need sorted indices, and may allocate, which a CUDA graph cannot hold.
        kernels, plain = self.rows.kernels, B.is_cpu or self._is_inspected
        multiply = kernels.csr_matmul if plain else kernels.repeatable_matmul
        if B.ndim == 2:
            return multiply(self.matrix, B)
        return multiply(self.matrix, B.flatten(0, 1)).view(B.shape)

    def steps_per_projection(self, width: int) -> int:
        """Each row's entries are multiplied a dozen times for each column that is projected out."""
        pattern = self.layout.pattern
        return math.ceil(12 * width * pattern.height / max(pattern.entries, 1))

    def scaled(self, scales: Tensor) -> SparseOperator:
        """The scales go into its entries."""
        pattern, flat = self.matrix.pattern, scales.flatten()
        values = self.matrix.values * (flat[pattern.rows()] * flat[pattern.columns])
        return SparseOperator(self.name, Layout.of(pattern), values, self.batch)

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
        members = math.prod(self.batch)
        return self.costs.sparse_step(self.n, self.layout.pattern.entries // members, width)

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

    def stack(self, params: Params) -> Tensor:
        pattern, values = self.layout.pattern, params[0].detach()
        out = values.new_zeros(pattern.height, self.n)
        out[pattern.rows(), pattern.columns % self.n] = values
        return out.view(*self.batch, self.n, self.n)

    def apply(self, params: Params, B: Tensor) -> Tensor:
        B = B.expand(*np.broadcast_shapes(self.batch, B.shape[:-2]), -1, -1) if self.batch else B
        block = side_by_side(B, self.batch)
        product = SparseProduct.apply(self.layout.pattern, params[0].double(), block)
        return shaped_like(product, B, self.batch)

    def outer(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        U, V = (side_by_side(B, self.batch) for B in (U, V))
        return [SparseOuter.apply(self.layout.pattern, U, V).to(params[0].dtype)]

    def own_layout(self) -> None:
        """What is then worked out from its pattern can be kept for later calls."""
        with private.suspended():
            self.layout = self.layout.owned()
        vars(self).pop("matrix", None)

    def detach_from_user(self) -> None:
        self.own_layout()
        if not self.params[0].requires_grad:  # it may be a SciPy matrix's own array
            self.params = (self.params[0].clone(),)


class DiagonalOperator(SymmetricOperator):
    """A mass that is given by its diagonal, (..., n)."""

    stacks = True

    def __init__(self, name: str, diagonal: Tensor) -> None:
        super().__init__(Rows(diagonal.shape[-1], diagonal.device))
        self.name, self.dtype, self.params = name, diagonal.dtype, (diagonal,)
        self.batch = self.batch_of(self.params)

    def batch_of(self, params: Params) -> tuple[int, ...]:
        return tuple(params[0].shape[:-1])

    def checked(self, params: Params, check: bool, place: Place = ()) -> SparseOperator:
        index, values = (
            torch.arange(self.n + 1, device=self.device),
            member_of(params[0].detach(), place, 1),
        )
        pattern = Pattern(index, index[:-1].int(), self.n)
        return SparseOperator.of(Csr(pattern, values), self.name).inspected(check)

    def _multiply(self, B: Tensor) -> Tensor:
        return self.params[0].detach()[..., None] * B

    def stack(self, params: Params) -> Tensor:
        return promoted(params[0].detach())

    def apply(self, params: Params, B: Tensor) -> Tensor:
        return params[0].double()[..., None] * B

    def outer(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        return [(U * V).sum(-1).sum_to_size(params[0].shape).to(params[0].dtype)]

    def detach_from_user(self) -> None:
        if not self.params[0].requires_grad:  # it may be a NumPy array's memory
            self.params = (self.params[0].clone(),)


# Fewer rows stay in the cache in any order; beyond the second, a block is far from doing so.
_LEAST_ROWS, _MANY_ROWS = 8192, 32768
_SAMPLE, _SCATTERED_SHARE = (
    256,
    1 / 16,
)  # of the order, by which a typical entry is off the diagonal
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
    # The rows have very uneven lengths.
    if lengths.std() > 0.5 * lengths.mean():
        return np.argsort(lengths, kind="stable")
    if n < _MANY_ROWS:
        return None
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(as_scipy(A), symmetric_mode=True).astype(np.int64)
    return order[np.lexsort((lengths[order], np.arange(n) // _WINDOW))]
