"""An m x n matrix for `svds`: its products and its Gram matrix, in float64 and differentiably."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd import transforms
from .._autograd.products import SparseProduct
from .._kernels.csr import Csr, Pattern
from .._kernels.dispatch import kernels_for
from .._operators.base import require_finite, safe_scale
from .._support.gate import densified
from .._support.transfers import upload
from .layout import analyse
from .matrices import by_columns, is_scipy_sparse, sparse_entries
from .operator import Operator
from .real_form import real_layout, real_values, to_complex, to_real
from .tensors import as_any_tensor, promoted

_MOST_FORMED = 512  # the order up to which forming a dense Gram matrix beats products with A
_EXPECTED = "a dense or sparse tensor, a NumPy array or a SciPy sparse matrix"


class Tall(ABC):
    """A, or its adjoint if A is `wide`, divided by a power of two for each member."""

    entries: Tensor  # what its products are differentiable in

    def __init__(self, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> None:
        self.shape, self.dtype, self.device = shape, dtype, device  # those of A
        self.wide, self.order = shape[-2] < shape[-1], min(shape[-2:])
        self.working = torch.promote_types(dtype, torch.float64)  # the type of its blocks
        self.scales = torch.ones((), dtype=torch.float64, device=device)

    @abstractmethod
    def times(self, V: Tensor) -> Tensor: ...

    @abstractmethod
    def transposed_times(self, U: Tensor) -> Tensor: ...

    @abstractmethod
    def gram(self) -> Tensor | Operator: ...

    @abstractmethod
    def dense(self) -> Tensor: ...

    def _scaled(self, values: Tensor, rank: int) -> Tensor:
        """The entries, of which `rank` dimensions belong to one member."""
        peaks = values.real.new_zeros(())
        if values.numel():
            entries = values.detach().flatten(-rank)
            entries = torch.view_as_real(entries).flatten(-2) if values.is_complex() else entries
            low, high = torch.aminmax(entries, dim=-1)
            peaks = torch.maximum(-low, high)
        if not peaks.isfinite().all():
            require_finite("A" if rank == 2 else "A.values()", values.detach())
        scales = [safe_scale(peak) for peak in peaks.flatten().tolist()]
        self.scales = upload(np.array(scales), self.device).view(peaks.shape)
        values = values.to(torch.promote_types(values.dtype, torch.float64))
        return values if {*scales} == {1} else values / self.scales[(..., *[None] * rank)]

    def _as_operator(self, param: Tensor) -> Operator:
        return Operator(
            lambda B: self.transposed_times(self.times(B)), self.order, param, self.working
        )


class _Dense(Tall):
    def __init__(self, A: Tensor) -> None:
        super().__init__(tuple(A.shape), A.dtype, A.device)
        A = self._scaled(A if A.is_complex() else promoted(A), 2)
        self.entries = A.mH if self.wide else A.view_as(A)

    def times(self, V: Tensor) -> Tensor:
        return self.entries @ V

    def transposed_times(self, U: Tensor) -> Tensor:
        return self.entries.mH @ U

    def dense(self) -> Tensor:
        return self.entries

    def gram(self) -> Tensor | Operator:
        if self.entries.ndim > 2 or self.order <= _MOST_FORMED:
            return self.entries.mH @ self.entries
        return self._as_operator(self.entries)


class _Sparse(Tall):
    def __init__(self, A: Any, device: torch.device) -> None:
        indices, compressed, values = sparse_entries("A", A, device)
        height, width = A.shape[::-1] if by_columns(A) else A.shape
        super().__init__(tuple(A.shape), values.dtype, values.device)
        layout = analyse("A", indices, compressed, promoted(values.detach().real), (height, width))[
            0
        ]
        if values.is_complex():
            layout, values = real_layout("A", layout), real_values(values)
        pattern, values = (
            layout.owned().pattern,
            self._scaled(layout.canonical(promoted(values)), 1),
        )
        if by_columns(A) != self.wide:
            pattern, order = pattern.transposed
            values = values[order]
        self.entries, (transposed, order) = values.clone(), pattern.transposed
        self._plain = Csr(pattern, self.entries.detach()), Csr(transposed, values.detach()[order])
        offsets = torch.cat([pattern.offsets, pattern.offsets[-1:].expand(pattern.width)])
        self._corner = Pattern(offsets, pattern.columns + pattern.height, len(offsets) - 1)

    def _product(self, B: Tensor, transposed: bool) -> Tensor:
        if B.is_complex():
            return to_complex(self._product(to_real(B), transposed))
        return self._real_product(B, transposed)

    def _real_product(self, B: Tensor, transposed: bool) -> Tensor:
        """With derivatives, as one half of a product with [[0, A], [A^T, 0]]."""
        if not transforms.differentiated([self.entries, B]):
            return kernels_for(B.device).csr_matmul(self._plain[transposed], B.contiguous())
        height, width = self._plain[0].pattern.height, self._plain[0].pattern.width
        padded = torch.nn.functional.pad(B, (0, 0, 0, width) if transposed else (0, 0, height, 0))
        product = SparseProduct.apply(self._corner, self.entries, padded)
        return 2 * (product[height:] if transposed else product[:height])

    def times(self, V: Tensor) -> Tensor:
        return self._product(V, False)

    def transposed_times(self, U: Tensor) -> Tensor:
        return self._product(U, True)

    def dense(self) -> Tensor:
        return self.times(torch.eye(self.order, dtype=self.working, device=self.device))

    def gram(self) -> Tensor | Operator:
        return self._as_operator(self.entries)


def as_rectangular(A: Any, device: torch.device) -> Any:
    """A dense tensor, or one sparse matrix. A batch of sparse ones is written out."""
    A = A if is_scipy_sparse(A) else as_any_tensor("A", A, _EXPECTED, device)
    if A.ndim < 2 or 0 in A.shape[-2:]:
        raise ValueError(f"A must be a matrix and not empty, but has shape {tuple(A.shape)}.")
    return densified("A", A) if isinstance(A, Tensor) and A.ndim > 2 else A


def is_dense(A: Any) -> bool:
    return isinstance(A, Tensor) and A.layout == torch.strided


def as_tall(A: Any, device: torch.device) -> Tall:
    """From `as_rectangular`. The `device` serves a matrix that has none."""
    return _Dense(A) if is_dense(A) else _Sparse(A, device)
