"""A matrix as a function of dense tensors, its `params`, which is how autograd sees it."""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._autograd.products import DenseOuter, OperatorOuter, SparseOuter, SparseProduct
from .._kernels.csr import Csr, Pattern, Survey
from .._support import torch_private as private
from .._support.devices import working_device
from .._support.tensors import promoted
from .base import SymmetricOperator
from .complex import RealOperator
from .dense import DenseOperator
from .layout import Layout
from .product import GramOperator, GramProduct, MatrixFreeOperator, Operator, UserProduct
from .rows import Rows
from .sparse import SparseOperator
from .symmetry import Inspection

Params = Sequence[Tensor]
Optionals = Sequence[Tensor | None]
Place = tuple[int, ...]


def common_batch(A: Place, M: Place, *blocks: Tensor | None) -> Place:
    """The batch that those of two matrices and of some blocks broadcast to."""
    shapes = {(), A, M}
    for B in blocks:
        shapes.add(() if B is None else tuple(B.shape[:-2]))
    return max(shapes) if len(shapes) <= 2 else np.broadcast_shapes(*shapes)


def member_of(batch: Tensor, place: Place, rank: int) -> Tensor:
    """The member, of `rank` dimensions, at this place of a batch that the tensor broadcasts to."""
    sizes = batch.shape[: batch.ndim - rank]
    own = place[len(place) - len(sizes) :]
    return batch[tuple(i % size for i, size in zip(own, sizes, strict=True))] if sizes else batch


def flattened(batch: Tensor, shape: tuple[int, ...], rank: int) -> Tensor:
    """The tensor broadcast to this shape of batch, with one member after another."""
    core = batch.shape[batch.ndim - rank :]
    if batch.shape[: batch.ndim - rank] == shape:
        return batch if len(shape) == 1 else batch.reshape(math.prod(shape), *core)
    return batch.expand(*shape, *core).reshape(math.prod(shape), *core)


def _side_by_side(B: Tensor, batch: tuple[int, ...] = ()) -> Tensor:
    """One block: the members of the `batch` below one another, and any further ones alongside."""
    if B.ndim == 2:
        return B
    return B.permute(_below_first(B, batch)).reshape(math.prod(batch) * B.shape[-2], -1)


def _like(block: Tensor, B: Tensor, batch: tuple[int, ...] = ()) -> Tensor:
    """The inverse of `_side_by_side`."""
    if B.ndim == 2:
        return block
    order = _below_first(B, batch)
    return block.reshape([B.shape[dim] for dim in order]).permute(np.argsort(order).tolist())


def _below_first(B: Tensor, batch: tuple[int, ...]) -> list[int]:
    """B's dimensions: those over which the matrix varies, the rows, and then all others."""
    own = [dim for dim, size in enumerate(batch, B.ndim - 2 - len(batch)) if size > 1]
    return [*own, B.ndim - 2, *(dim for dim in range(B.ndim - 2) if dim not in own), B.ndim - 1]


class Form(ABC):
    """Blocks are float64, and may have more batch dimensions than the matrix. Every derivative is
    that of the symmetric part, as in `eigh`."""

    name: str
    n: int
    dtype: torch.dtype  # as given
    device: torch.device
    params: tuple[Tensor, ...]
    batch: tuple[int, ...] = ()
    rank = 1  # the dimensions of a param that belong to one member
    stacks = False  # whether it has a `stack`

    @property
    def local_rows(self) -> int:
        return self.n

    def batch_of(self, params: Params) -> tuple[int, ...]:
        """The shape of the batch, which `vmap` may have extended."""
        return self.batch

    @abstractmethod
    def operator(self, params: Params, check: bool, place: Place = ()) -> SymmetricOperator:
        """The member at this place of a batch that the matrix broadcasts to."""

    def stack(self, params: Params) -> Tensor:
        """The entries of all members as a dense float32 or float64 tensor."""
        raise NotImplementedError

    @abstractmethod
    def apply(self, params: Params, B: Tensor) -> Tensor:
        """A B."""

    def tangent(self, params: Params, tangents: Optionals, B: Tensor) -> Tensor:
        """dA B, for a form that is linear in its one tensor."""
        return torch.zeros_like(B) if tangents[0] is None else self.apply([tangents[0]], B)

    @abstractmethod
    def outer(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        """The gradient of trace(U^T A V) in the params."""

    def symmetric_outer(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        """The same, where U V^T is symmetric."""
        return self.outer(params, U, V)

    def total(self, partial: Tensor) -> Tensor:
        """The sum of a small tensor over all holders of rows."""
        return partial

    def inner(self, U: Tensor, V: Tensor) -> Tensor:
        """U^T V."""
        return self.total(U.mT @ V)

    def rotate(self, X: Tensor, S: Tensor) -> Tensor:
        """X S, for a small matrix S."""
        return X @ S

    def norms(self, B: Tensor) -> Tensor:
        """Of the columns."""
        return self.total(B.square().sum(-2)).sqrt()

    def cotangents(
        self, T: Tensor, X: Tensor, T_bar: Tensor | None, X_bar: Tensor | None
    ) -> tuple[Tensor | None, Tensor | None]:
        """The cotangents of T and X, as all holders of rows must take them."""
        return T_bar, X_bar

    def detach_from_user(self) -> None:  # noqa: B027
        """Before a solve with derivatives: copy what autograd would not see the user change."""

    def require_unchanged(self) -> None:  # noqa: B027
        """Before backward multiplies by the matrix again."""


class DenseForm(Form):
    rank, stacks = 2, True

    def __init__(self, name: str, A: Tensor) -> None:
        self.name, self.n, self.dtype, self.device = name, A.shape[-1], A.dtype, A.device
        self.params, self.batch = (A,), tuple(A.shape[: -self.rank])

    def batch_of(self, params: Params) -> tuple[int, ...]:
        return tuple(params[0].shape[: -self.rank])

    def operator(self, params: Params, check: bool, place: Place = ()) -> SymmetricOperator:
        A = promoted(member_of(params[0].detach(), place, 2))
        return DenseOperator(A, self.name, check, self.dtype)

    def stack(self, params: Params) -> Tensor:
        return promoted(params[0].detach())

    def apply(self, params: Params, B: Tensor) -> Tensor:
        A = params[0].double()
        return (A @ B + A.mT @ B) / 2

    def outer(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        A = params[0]
        if U.shape[:-2] == A.shape[:-2]:
            return [DenseOuter.apply(A.dtype, U, V)]
        return [DenseOuter.apply(U.dtype, U, V).sum_to_size(A.shape).to(A.dtype)]


class DiagonalForm(DenseForm):
    """Its param is the diagonal, (..., n)."""

    rank = 1

    def operator(self, params: Params, check: bool, place: Place = ()) -> SymmetricOperator:
        values = promoted(member_of(params[0].detach(), place, 1)).contiguous()
        index = torch.arange(self.n + 1, device=self.device)
        A = Csr(Pattern(index, index[:-1].int(), self.n), values)
        return SparseOperator(A, self.name, check, self.dtype)

    def detach_from_user(self) -> None:
        if not self.params[0].requires_grad:  # it may be a NumPy array's memory
            self.params = (self.params[0].clone(),)

    def apply(self, params: Params, B: Tensor) -> Tensor:
        return params[0].double()[..., None] * B

    def outer(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        return [(U * V).sum(-1).sum_to_size(params[0].shape).to(params[0].dtype)]


class SparseForm(Form):
    """The members of a batch lie along the diagonal of one pattern."""

    stacks = True

    def __init__(
        self,
        name: str,
        layout: Layout,
        values: Tensor,
        survey: Survey | None,
        batch: tuple[int, ...] = (),
    ) -> None:
        self.name, self.n, self.dtype = name, layout.pattern.width // math.prod(batch), values.dtype
        self.device, self.layout = values.device, layout
        self.params, self.batch = (layout.canonical(promoted(values)),), batch
        self._inspection = None
        if not (batch or private.active()) and layout.sound is None:
            entries = self.params[0].detach().contiguous()
            self._inspection = Inspection(Csr(layout.pattern, entries), survey)

    def own_layout(self) -> None:
        """What is then worked out from its pattern can be kept for later calls."""
        with private.suspended():
            self.layout = self.layout.owned()

    def detach_from_user(self) -> None:
        self.own_layout()
        if not self.params[0].requires_grad:  # it may be a SciPy matrix's own array
            self.params = (self.params[0].clone(),)

    def operator(self, params: Params, check: bool, place: Place = ()) -> SymmetricOperator:
        pattern, values = self.layout.pattern, params[0].detach().contiguous()
        if self.batch:
            member = np.ravel_multi_index(place[-len(self.batch) :], self.batch, mode="wrap")
            first = int(member) * self.n
            offsets = pattern.offsets[first : first + self.n + 1]
            own = slice(int(offsets[0]), int(offsets[-1]))
            pattern, values = (
                Pattern(offsets - own.start, pattern.columns[own] - first, self.n),
                values[own],
            )
        return SparseOperator(Csr(pattern, values), self.name, check, self.dtype, self._inspection)

    def stack(self, params: Params) -> Tensor:
        pattern, values = self.layout.pattern, params[0].detach()
        out = values.new_zeros(pattern.height, self.n)
        out[pattern.rows(), pattern.columns % self.n] = values
        return out.view(*self.batch, self.n, self.n)

    def apply(self, params: Params, B: Tensor) -> Tensor:
        B = B.expand(*np.broadcast_shapes(self.batch, B.shape[:-2]), -1, -1) if self.batch else B
        block = _side_by_side(B, self.batch)
        product = SparseProduct.apply(self.layout.pattern, params[0].double(), block)
        return _like(product, B, self.batch)

    def outer(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        U, V = (_side_by_side(B, self.batch) for B in (U, V))
        return [SparseOuter.apply(self.layout.pattern, U, V).to(params[0].dtype)]


class OperatorForm(Form):
    """The product closes over its params, so the `params` passed in only mark the dependence."""

    rank = sys.maxsize  # they hold no batch

    def __init__(self, name: str, operator: Operator, device: torch.device, waits: bool) -> None:
        """Unless it `waits` for a device, a product that has changed makes the gradient NaN."""
        self._waits = waits
        self.home = operator.device or device  # of the blocks that the user's function takes
        self.device, self.product = (
            working_device(self.home),
            UserProduct(name, operator, self.home),
        )
        self.name, self.n, self.params = name, operator.n, operator.params
        self.dtype = self.product.dtype
        self._given = operator.given if isinstance(operator, RealOperator) else operator
        self.takes_complex = self._given.dtype.is_complex

    def operator(self, params: Params, check: bool, place: Place = ()) -> SymmetricOperator:
        rows, given = Rows(self.n, self.device), self._given
        if isinstance(given, GramProduct) and given.seconds is not None:
            return GramOperator(rows, self.product, given.fast, given.seconds)
        graded = isinstance(given, GramProduct)
        return MatrixFreeOperator(self.product, rows, self.name, check, graded)

    def require_unchanged(self) -> None:
        self.product.require_unchanged()

    def apply(self, params: Params, B: Tensor) -> Tensor:
        return _like(self.product.differentiable(_side_by_side(B)), B)

    def _checked_apply(self, B: Tensor) -> Tensor:
        """A B, and the check of `require_unchanged` in the same call."""
        assert self.product.probe is not None
        product = self.apply((), torch.cat([B, self.product.probe.to(B)], dim=1))
        product, image = product[:, :-1], product[:, -1:].detach()
        if not self._waits:
            changed = self.product.change(image) > 1
            if not (image.is_cpu and changed):
                return product * torch.where(changed, math.nan, 1.0)
        self.product.require_unchanged(image)
        return product

    def tangent(self, params: Params, tangents: Optionals, B: Tensor) -> Tensor:
        # The params that the product closes over carry their tangents with them.
        with private.forward_mode():
            change = forward_ad.unpack_dual(self.apply((), B.detach())).tangent
        return torch.zeros_like(B) if change is None else change

    def outer(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        return self.symmetric_outer(params, torch.cat([U, V], -1) / 2, torch.cat([V, U], -1))

    def symmetric_outer(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        learnable = [param for param in self.params if param.requires_grad]
        if not learnable:
            return [None] * len(self.params)
        U, V = (_side_by_side(B) for B in (U, V))
        setting = self.product.setting
        gradients = iter(OperatorOuter.apply(self._checked_apply, setting, U, V, *learnable))
        return [next(gradients) if param.requires_grad else None for param in self.params]
