"""An m x n matrix for `svds`, as the operator of its Gram matrix."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd import transforms
from .._autograd.params import with_sources
from .._autograd.products import SparseProduct
from .._inputs.matrices import as_matrix, by_columns, is_scipy_sparse, sparse_entries
from .._kernels.csr import Csr, Pattern
from .._kernels.precision import exact_matmul
from .._methods.search import ATTAINABLE, FULL_ACCURACY
from .._operators.base import Params, SymmetricOperator, require_finite
from .._operators.batches import Place, member_of
from .._operators.complex import real_layout, real_values, to_complex, to_real
from .._operators.layout import analyse
from .._operators.linear_operators import block_product, is_linear_operator, is_single, takes_blocks
from .._operators.probing import asymmetry, probe, safe_scale
from .._operators.product import ClosureOperator
from .._operators.rows import Rows
from .._operators.user import Operator
from .._support.constants import EPSILON, EPSILON32
from .._support.devices import device_of
from .._support.tensors import as_any_tensor, as_dense, densified, promoted, rounded
from .._support.transfers import upload

_PIECE_BYTES = 256  # of a row: the CPU gathers from much wider blocks more slowly
_EXPECTED = (
    "a dense or sparse tensor, a NumPy array, a SciPy sparse matrix or LinearOperator, or an "
    "object with shape, @ and a transpose"
)


class Gram(ClosureOperator):
    """A^H A; or A A^H, if the m x n matrix A is taken as `wide`. Its `times` is the first factor
    that a vector meets, which is held divided by a power of two for each member: its `units`."""

    graded, bounds = True, (0.0, math.inf)
    is_dense = False

    def __init__(self, A: Any, wide: bool) -> None:
        """A is anything with that matrix's shape, type and device."""
        self.shape, self.wide, self.given_dtype = tuple(A.shape), wide, A.dtype
        self.height, order = self.shape[-2:][:: -1 if wide else 1]
        self.is_real_form, self.works_in_float32 = A.dtype.is_complex, not A.dtype.is_complex
        super().__init__(Rows(order * (1 + self.is_real_form), A.device))
        self.batch = self.shape[:-2]
        self.working = torch.promote_types(A.dtype, torch.float64)  # the type of its blocks
        self.units = torch.ones((), dtype=torch.float64, device=A.device)

    @property
    def least_tolerance(self) -> float:
        return max(FULL_ACCURACY, ATTAINABLE * self.precision)

    @abstractmethod
    def times(self, B: Tensor, adjoint: bool = False) -> Tensor:
        """By the factor or its adjoint, differentiably. B is complex if they are."""

    def dense(self) -> Tensor:
        """The factor."""
        return self.times(torch.eye(self.order, dtype=self.working, device=self.device))

    def formed(self) -> Tensor:
        A = self.dense()
        return A.mH @ A if transforms.differentiated([A]) else _symmetric_gram(A)

    def checked(self, params: Params, check: bool, place: Place = ()) -> SymmetricOperator:
        other = copy.copy(self)
        other._products = [0]
        other.scale = safe_scale(float(self._multiply(self.rows.random(1, 0x51EED)).abs().max()))
        return other

    def _image(self, B: Tensor) -> Tensor:
        return self.times(to_complex(B) if self.is_real_form else B)

    def apply(self, params: Params, B: Tensor) -> Tensor:
        product = self.times(self._image(B), True)
        return to_real(product) if self.is_real_form else product

    def _multiply(self, B: Tensor) -> Tensor:
        product = self.apply((), B.contiguous()).contiguous()
        return product if self.scale == 1 else product.div_(self.scale)

    def _form(self, U: Tensor, V: Tensor) -> Tensor:
        left, right = self._image(torch.cat([U, V], dim=-1)).chunk(2, dim=-1)
        return (left.conj() * right).real.sum()

    def _scaled(self, values: Tensor, rank: int) -> Tensor:
        """The entries in their units, of which `rank` dimensions belong to one member."""
        peaks = values.real.new_zeros(())
        if values.numel():
            entries = values.detach().flatten(-rank)
            entries = torch.view_as_real(entries).flatten(-2) if values.is_complex() else entries
            peaks = torch.maximum(-entries.amin(-1), entries.amax(-1))
        if not peaks.isfinite().all():
            require_finite("A" if rank == 2 else "A.values()", values.detach())
        units = [safe_scale(peak) for peak in peaks.flatten().tolist()]
        self.units = upload(np.array(units), self.device).view(peaks.shape)
        if {*units} == {1}:
            return values
        wide = values.to(torch.promote_types(values.dtype, torch.float64))
        return wide / self.units[(..., *[None] * rank)]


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


def _is_plain(A: Tensor, *blocks: Tensor) -> bool:
    """Whether the CPU's kernels can multiply by it."""
    return (
        A.is_cpu and A.ndim == 2 and not (A.is_complex() or transforms.differentiated([A, *blocks]))
    )


class _Dense(Gram):
    is_dense = True

    def __init__(self, A: Tensor, wide: bool, waits: bool) -> None:
        """Unless it `waits` for a device, it reads no entry, and keeps A's precision."""
        super().__init__(A, wide)
        self._given, A = A.detach(), A if A.is_complex() else promoted(A)
        if waits:
            A = self._scaled(A, 2)
            # The CPU widens a plain matrix piece by piece, in its cache.
            A = A if _is_plain(A) else A.to(self.working)
        else:
            self.dtype = self.working = A.dtype
        # An alias, so that a partial derivative stops here.
        self.params = (A.mH if wide else A.view_as(A),)

    def checked(self, params: Params, check: bool, place: Place = ()) -> SymmetricOperator:
        if not place:
            return super().checked(params, check)
        return _Dense(member_of(params[0].detach(), place, 2), False, False).checked(params, check)

    def dense(self) -> Tensor:
        return self.params[0].to(self.working)

    @cached_property
    def _float32(self) -> Tensor:
        if self.given_dtype == torch.float32 and self.units == 1:
            return self._given.T if self.wide else self._given
        return self.params[0].detach().float()

    def times(self, B: Tensor, adjoint: bool = False) -> Tensor:
        """A is read along its memory."""
        A = self._entries_for(B)
        A = A.flatten(0, -3) if B.ndim < A.ndim else A
        A, plain = A.mH if adjoint else A, _is_plain(A, B)
        if plain and A.is_contiguous():
            return self.rows.kernels.dense_matmul(A, B.contiguous())
        if A.is_contiguous() or not A.mT.is_contiguous() or A.dtype != B.dtype:
            return exact_matmul(A, B)
        if plain and B.shape[1] <= 8:  # BLAS would repack A
            return self.rows.kernels.gram(B.contiguous(), A.T).to(B.dtype).T.contiguous()
        return exact_matmul(B.mT, A.mT).mT.contiguous()

    def _entries_for(self, B: Tensor) -> Tensor:
        return self._float32 if B.dtype == torch.float32 != self.params[0].dtype else self.params[0]

    def apply(self, params: Params, B: Tensor) -> Tensor:
        if _is_plain(A := self._entries_for(B), B) and A.is_contiguous() and B.ndim == 2:
            return self.rows.kernels.gram_matmul(A, B.contiguous())
        return super().apply(params, B)

    def product_seconds(self, width: int) -> float:
        return 2 * self.costs.dense_step(math.isqrt(self.height * self.order), width)


class _Sparse(Gram):
    def __init__(self, A: Any, wide: bool, device: torch.device) -> None:
        indices, compressed, values = sparse_entries("A", A, device)
        super().__init__(values.new_empty(()).expand(A.shape), wide)
        stored = tuple(A.shape[::-1] if by_columns(A) else A.shape)
        layout, _ = analyse("A", indices, compressed, promoted(values.detach().real), stored)
        if values.is_complex():
            layout, values = real_layout("A", layout), real_values(values)
        pattern = layout.owned().pattern
        values = self._scaled(layout.canonical(promoted(values)), 1).double()
        if by_columns(A) != wide:
            pattern, order = pattern.transposed
            values = values[order]
        self.params, (transposed, order) = (values.clone(),), pattern.transposed
        self._plain = Csr(pattern, self.params[0].detach()), Csr(transposed, values.detach()[order])
        offsets = torch.cat([pattern.offsets, pattern.offsets[-1:].expand(pattern.width)])
        self._corner = Pattern(offsets, pattern.columns + pattern.height, len(offsets) - 1)

    def times(self, B: Tensor, adjoint: bool = False) -> Tensor:
        """With derivatives, as one half of a product with [[0, A], [A^T, 0]]."""
        if B.is_complex():
            return to_complex(self.times(to_real(B), adjoint))
        if not transforms.differentiated([*self.params, B]):
            return self.rows.kernels.csr_matmul(self._plain[adjoint], B.contiguous())
        height, width = self._plain[0].pattern.height, self._plain[0].pattern.width
        padded = torch.nn.functional.pad(B, (0, 0, 0, width) if adjoint else (0, 0, height, 0))
        product = SparseProduct.apply(self._corner, *self.params, padded)
        return 2 * (product[height:] if adjoint else product[:height])

    def _multiply(self, B: Tensor) -> Tensor:
        if B.is_cpu and B.shape[1] * B.itemsize > 2 * _PIECE_BYTES:
            pieces = B.split(_PIECE_BYTES // B.itemsize, dim=1)
            return torch.cat([*map(super()._multiply, pieces)], dim=1)
        return super()._multiply(B)

    def dense(self) -> Tensor:
        if self.is_real_form:
            return super().dense()
        pattern, values = self._plain[0].pattern, self.params[0]
        places = pattern.rows(), pattern.columns.long()
        return values.new_zeros(self.height, self.order).index_put(places, values)

    def product_seconds(self, width: int) -> float:
        rows, entries = self.height + self.order, 2 * len(self.params[0])
        return self.costs.operator_call + self.costs.sparse_step(rows, entries, width)


class _ByProducts(Gram):
    """The solver takes it as it takes any function of the user's."""

    expensive = True

    def __init__(self, A: Products, wide: bool) -> None:
        super().__init__(A, wide)
        self._A, self.params, self.precision = A, A.params, A.precision
        self.units *= (unit := safe_scale(A.size))

        def product(B: Tensor) -> Tensor:
            B = A.times(A.times(B, wide) / unit, not wide) / unit
            return rounded(B, torch.float32) if A.precision > EPSILON else B

        function = Operator(product, self.order, A.params, self.working, A.device)
        self._function = as_matrix("A", function, A.device, as_complex=self.is_real_form)
        self._function.graded, self._function.takes_blocks = True, A.takes_blocks

    def times(self, B: Tensor, adjoint: bool = False) -> Tensor:
        return self._A.times(B, adjoint != self.wide) / self.units

    def checked(self, params: Params, check: bool, place: Place = ()) -> SymmetricOperator:
        return self._function.checked(params, check)

    def require_unchanged(self) -> None:
        self._function.require_unchanged()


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


def as_gram(A: Any, device: torch.device, in_steps: bool = False) -> Gram:
    """From `as_rectangular`: the smaller Gram matrix, or for fixed steps that of the right vectors.
    The `device` serves a matrix that has none."""
    wide = A.shape[-2] < A.shape[-1] and not in_steps
    if isinstance(A, Products):
        return _ByProducts(A, wide)
    return _Dense(A, wide, not in_steps) if is_dense(A) else _Sparse(A, wide, device)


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
        self.takes_blocks = not is_linear_operator(A) or (takes_blocks(A) and takes_blocks(A, True))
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
        Av, Au = probed.image, Au.detach() / probed.unit
        self.size = probed.unit * float(torch.cat([Av, Au]).abs().max())
        if not math.isfinite(self.size):
            raise ValueError("A is not finite: its product contains NaN or Inf.")
        self.precision = EPSILON32 if probed.is_single else EPSILON
        p, q, Ap, Aq = (B.numpy(force=True) for B in (u, v, Au, Av))
        found = asymmetry(
            p, q, Ap, Aq, lambda U, V: U.conj().T @ V, lambda B: np.linalg.norm(B, axis=0)
        )
        if found.exceeds(max(self.precision, probed.noise)).any():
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
