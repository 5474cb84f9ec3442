"""An m x n matrix for `svds`: its products and its Gram matrix, in float64 and differentiably."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd import transforms
from .._autograd.params import with_sources
from .._autograd.products import SparseProduct
from .._inputs.matrices import by_columns, is_scipy_sparse, sparse_entries
from .._kernels.costs import costs_for
from .._kernels.csr import Csr, Pattern
from .._kernels.dispatch import kernels_for
from .._kernels.precision import exact_matmul
from .._methods.search import ATTAINABLE, FULL_ACCURACY
from .._operators.base import require_finite
from .._operators.complex import real_layout, real_values, to_complex, to_real
from .._operators.layout import analyse
from .._operators.linear_operators import block_product, is_linear_operator, is_single
from .._operators.probing import probe, safe_scale
from .._operators.rows import Rows
from .._operators.user import GramProduct, Operator
from .._support.constants import EPSILON, EPSILON32
from .._support.devices import device_of
from .._support.tensors import as_any_tensor, as_dense, densified, promoted, rounded
from .._support.transfers import upload

_PIECE_BYTES = 256  # of a row: the CPU gathers from much wider blocks more slowly
_EXPECTED = (
    "a dense or sparse tensor, a NumPy array, a SciPy sparse matrix or LinearOperator, or an "
    "object with shape, @ and a transpose"
)


class Tall(ABC):
    """A, or its adjoint if A is `wide`, divided by a power of two for each member."""

    params: tuple[Tensor, ...]  # what its products are differentiable in
    is_stored, is_dense = True, False
    precision = EPSILON  # of a product

    def __init__(self, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> None:
        self.shape, self.dtype, self.device = shape, dtype, device  # those of A
        self.wide, self.order = shape[-2] < shape[-1], min(shape[-2:])
        self.working = torch.promote_types(dtype, torch.float64)  # the type of its blocks
        self.scales = torch.ones((), dtype=torch.float64, device=device)
        self._height, self._costs = max(shape[-2:]), costs_for(device)

    @property
    def least_tolerance(self) -> float:
        """That its Gram matrix can meet."""
        return max(FULL_ACCURACY, ATTAINABLE * self.precision)

    @abstractmethod
    def times(self, V: Tensor) -> Tensor: ...

    @abstractmethod
    def transposed_times(self, U: Tensor) -> Tensor: ...

    def dense(self) -> Tensor:
        return self.times(torch.eye(self.order, dtype=self.working, device=self.device))

    def gram(self) -> Operator:
        """By its products."""
        G = GramProduct(self._gram_times, self.order, self.params, self.working, self.device)
        if self.is_stored:
            G.seconds, G.fast = self.step_seconds, None if self.dtype.is_complex else self._fast
        return G

    def _gram_times(self, B: Tensor) -> Tensor:
        return self.transposed_times(self.times(B))

    def _fast(self, B: Tensor) -> Tensor:
        raise NotImplementedError

    def formed_gram(self) -> Tensor:
        A = self.dense()
        return A.mH @ A if transforms.differentiated([A]) else _symmetric_gram(A)

    def step_seconds(self, width: int) -> float:
        """Of a product of the Gram matrix with so many float32 columns."""
        raise NotImplementedError

    def forming_seconds(self) -> float:
        return self._costs.gram_matrix(self._height, self.order)

    def _scaled(self, values: Tensor, rank: int) -> Tensor:
        """The entries, of which `rank` dimensions belong to one member."""
        peaks = values.real.new_zeros(())
        if values.numel():
            entries = values.detach().flatten(-rank)
            entries = torch.view_as_real(entries).flatten(-2) if values.is_complex() else entries
            peaks = torch.maximum(-entries.amin(-1), entries.amax(-1))
        if not peaks.isfinite().all():
            require_finite("A" if rank == 2 else "A.values()", values.detach())
        scales = [safe_scale(peak) for peak in peaks.flatten().tolist()]
        self.scales = upload(np.array(scales), self.device).view(peaks.shape)
        values = values.to(torch.promote_types(values.dtype, torch.float64))
        return values if {*scales} == {1} else values / self.scales[(..., *[None] * rank)]


def _symmetric_gram(A: Tensor) -> Tensor:
    """A^H A by block rows of its upper triangle, which saves nearly half of the work."""
    order = A.shape[-1]
    # Block rows of under 192 would be too narrow for BLAS to reach its speed.
    G, width = A.new_empty(*A.shape[:-2], order, order), max(192, order // 8)
    for top in range(0, order, width):
        own, rest = slice(top, top + width), slice(top + width, None)
        G[..., own, top:] = A[..., own].mH @ A[..., top:]
        G[..., rest, own] = G[..., own, rest].mH
    return G


class _Dense(Tall):
    is_dense = True

    def __init__(self, A: Tensor) -> None:
        super().__init__(tuple(A.shape), A.dtype, A.device)
        self._given, A = A.detach(), self._scaled(A if A.is_complex() else promoted(A), 2)
        self.params = (A.mH if self.wide else A.view_as(A),)

    def times(self, V: Tensor) -> Tensor:
        return self.params[0] @ V

    def transposed_times(self, U: Tensor) -> Tensor:
        return self.params[0].mH @ U

    def dense(self) -> Tensor:
        return self.params[0]

    @cached_property
    def _float32(self) -> Tensor:
        if self.dtype == torch.float32 and self.scales == 1:
            return self._given.T if self.wide else self._given
        return self.params[0].detach().float()

    def _fast(self, B: Tensor) -> Tensor:
        A = self._float32 if B.dtype == torch.float32 else self.params[0].detach()
        return _dense_product(A.T, _dense_product(A, B))

    def step_seconds(self, width: int) -> float:
        return 2 * self._costs.dense_step(math.isqrt(self._height * self.order), width)


def _dense_product(A: Tensor, B: Tensor) -> Tensor:
    """For an A in either order, which is read along its memory."""
    kernels = kernels_for(A.device)
    if A.is_cpu and A.is_contiguous():
        return kernels.dense_matmul(A, B)
    if A.is_cpu and A.T.is_contiguous() and B.shape[1] <= 8:  # BLAS would repack A
        return kernels.gram(B, A.T).to(B.dtype).T.contiguous()
    return exact_matmul(A, B)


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
        self.params, (transposed, order) = (values.clone(),), pattern.transposed
        self._plain = Csr(pattern, self.params[0].detach()), Csr(transposed, values.detach()[order])
        offsets = torch.cat([pattern.offsets, pattern.offsets[-1:].expand(pattern.width)])
        self._corner = Pattern(offsets, pattern.columns + pattern.height, len(offsets) - 1)

    def _product(self, B: Tensor, transposed: bool) -> Tensor:
        if B.is_complex():
            return to_complex(self._product(to_real(B), transposed))
        return self._real_product(B, transposed)

    def _real_product(self, B: Tensor, transposed: bool) -> Tensor:
        """With derivatives, as one half of a product with [[0, A], [A^T, 0]]."""
        if not transforms.differentiated([*self.params, B]):
            return kernels_for(B.device).csr_matmul(self._plain[transposed], B.contiguous())
        height, width = self._plain[0].pattern.height, self._plain[0].pattern.width
        padded = torch.nn.functional.pad(B, (0, 0, 0, width) if transposed else (0, 0, height, 0))
        product = SparseProduct.apply(self._corner, *self.params, padded)
        return 2 * (product[height:] if transposed else product[:height])

    def times(self, V: Tensor) -> Tensor:
        return self._product(V, False)

    def transposed_times(self, U: Tensor) -> Tensor:
        return self._product(U, True)

    def _fast(self, B: Tensor) -> Tensor:
        multiply = kernels_for(B.device).csr_matmul
        if B.is_cpu and B.shape[1] * B.itemsize > 2 * _PIECE_BYTES:
            pieces = B.split(_PIECE_BYTES // B.itemsize, dim=1)
            return torch.cat([self._fast(piece.contiguous()) for piece in pieces], dim=1)
        return multiply(self._plain[1], multiply(self._plain[0], B))

    def dense(self) -> Tensor:
        if self.dtype.is_complex:
            return super().dense()
        pattern, values = self._plain[0].pattern, self.params[0]
        places = pattern.rows(), pattern.columns.long()
        return values.new_zeros(self._height, self.order).index_put(places, values)

    def step_seconds(self, width: int) -> float:
        rows, entries = self._height + self.order, 2 * len(self.params[0])
        return self._costs.operator_call + self._costs.sparse_step(rows, entries, width)


class _ByProducts(Tall):
    is_stored = False

    def __init__(self, A: Products) -> None:
        super().__init__(A.shape, A.dtype, A.device)
        self._products, self.params, self.precision = A, A.params, A.precision
        self.scales = self.scales * safe_scale(A.size)

    def times(self, V: Tensor) -> Tensor:
        return self._products.times(V, self.wide) / self.scales

    def transposed_times(self, U: Tensor) -> Tensor:
        return self._products.times(U, not self.wide) / self.scales

    def _gram_times(self, B: Tensor) -> Tensor:
        """In the type whose precision it has."""
        product = super()._gram_times(B)
        return rounded(product, torch.float32) if self.precision > EPSILON else product


def as_rectangular(A: Any, device: torch.device) -> Any:
    """A dense tensor, one sparse matrix, or `Products`. A batch of sparse ones is written out."""
    stored = is_scipy_sparse(A) or isinstance(A, Tensor | np.ndarray)
    by_products = not stored and hasattr(A, "shape") and hasattr(A, "__matmul__")
    if not (by_products or is_scipy_sparse(A)):
        A = as_any_tensor("A", A, _EXPECTED, device)
    if len(A.shape) < 2 or 0 in A.shape[-2:]:
        raise ValueError(f"A must be a matrix and not empty, but has shape {tuple(A.shape)}.")
    if by_products:
        return Products(A, device)
    return densified("A", A) if isinstance(A, Tensor) and A.ndim > 2 else A


def is_dense(A: Any) -> bool:
    return isinstance(A, Tensor) and A.layout == torch.strided


def as_tall(A: Any, device: torch.device) -> Tall:
    """From `as_rectangular`. The `device` serves a matrix that has none."""
    if isinstance(A, Products):
        return _ByProducts(A)
    return _Dense(A) if is_dense(A) else _Sparse(A, device)


class Products:
    """Blocks are of double precision, whatever the user's object takes."""

    def __init__(self, A: Any, device: torch.device) -> None:
        if len(A.shape) != 2:
            raise ValueError(f"A has shape {tuple(A.shape)}. Pass a batch as a tensor.")
        self.shape, self.device = tuple(map(int, A.shape)), device_of(A, otherwise=device)
        dtype = getattr(A, "dtype", None)
        if not isinstance(dtype, torch.dtype):
            dtype = as_any_tensor("A", np.zeros(1, dtype)).dtype
        self.dtype = dtype if dtype.is_floating_point or dtype.is_complex else torch.float64
        self._sides = _on_arrays(A) if is_linear_operator(A) else _on_tensors(A, self.dtype)
        self._probe()

    def times(self, B: Tensor, adjoint: bool) -> Tensor:
        name, shape = "A's transpose" if adjoint else "A", (self.shape[adjoint], B.shape[1])
        product = as_dense(f"The product of {name}", self._sides[adjoint](B), B.device)
        if product.shape != shape or (product.is_complex() and not B.is_complex()):
            raise ValueError(
                f"The product of {name} with a {B.dtype} block of shape {tuple(B.shape)} must be "
                f"one of that kind and of shape {shape}, not {product.dtype} "
                f"{tuple(product.shape)}. A complex A needs a complex dtype."
            )
        return product.to(B.dtype)

    def _probe(self) -> None:
        """Random vectors show its size, its precision, what it depends on, and whether the
        transpose is its own."""
        working = torch.promote_types(self.dtype, torch.float64)
        random = Rows(sum(self.shape), self.device).random(1, 0x7EC7)
        u, v = random.to(working).split(list(self.shape))
        (_, Au), self.params = with_sources(lambda: (self.times(v, False), self.times(u, True)))
        probed = probe(lambda B: self.times(B, False), v)
        Av, Au = probed.image[:, 0], Au.detach()[:, 0] / probed.unit
        self.size = probed.unit * float(torch.cat([Av, Au]).abs().max())
        if not math.isfinite(self.size):
            raise ValueError("A is not finite: its product contains NaN or Inf.")
        self.precision = EPSILON32 if probed.is_single else EPSILON
        defect = (torch.vdot(u[:, 0], Av) - torch.vdot(Au, v[:, 0])).abs()
        # A thousand roundings leave room for long sums inside the products.
        if defect > 1e3 * max(self.precision, probed.noise) * (Av.norm() + Au.norm()):
            raise ValueError(
                "A's transpose does not belong to A: for two vectors u and v, u.(A v) differs from "
                "v.(A^T u). For a LinearOperator, check rmatvec."
            )


def _on_arrays(A: Any) -> tuple[Callable[[Tensor], Any], ...]:
    def by(operator: Any, B: Tensor) -> Any:
        block = B.numpy(force=True)
        try:
            return block_product(operator, block.astype(A.dtype) if is_single(A) else block)
        except (NotImplementedError, TypeError) as error:
            if operator is A:
                raise
            raise TypeError("svds needs A's transpose. Give the LinearOperator rmatvec.") from error

    adjoint = A.H
    return lambda B: by(A, B), lambda B: by(adjoint, B)


def _on_tensors(A: Any, dtype: torch.dtype) -> tuple[Callable[[Tensor], Any], ...]:
    """Each gets a copy, which it may modify or keep."""
    name = next((name for name in ("mH", "H", "mT", "T", "t") if hasattr(A, name)), None)
    if name is None:
        raise TypeError(f"svds needs A's transpose, and this {type(A).__name__} has no .T.")
    other = getattr(A, name)
    other = other if hasattr(other, "__matmul__") else other()

    def adjoint(B: Tensor) -> Any:
        if "H" in name or not dtype.is_complex:
            return other @ B.to(dtype, copy=True)
        return (other @ B.conj().to(dtype, copy=True)).conj()

    return lambda B: A @ B.to(dtype, copy=True), adjoint
