"""A matrix known only by its product, such as the user's function."""

from __future__ import annotations

import copy
import math
import sys
from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._autograd.products import Form, OperatorOuter
from .._support import torch_private as private
from .._support.constants import EPSILON32
from .._support.devices import working_device
from .._support.errors import EntryError
from . import probing
from .base import Optionals, Params, SymmetricOperator, moments_of
from .batches import Place, shaped_like, side_by_side
from .complex import RealOperator
from .probing import safe_scale
from .rows import Rows
from .symmetry import distinct
from .user import Hessian, Operator, UserProduct

_PROBE_SEED = 0x51EED


def require_block(name: str, product: object, B: Tensor) -> None:
    """What a user's function returned for B."""
    if not isinstance(product, Tensor) or not product.is_floating_point():
        seen = product.dtype if isinstance(product, Tensor) else type(product).__name__
        raise TypeError(
            f"{name}'s product must be a real tensor, not {seen}. A complex Operator needs a "
            "complex dtype."
        )
    if product.shape != B.shape or product.device != B.device:
        raise ValueError(
            f"{name}'s product of a {tuple(B.shape)} block on {B.device} must have that shape and "
            f"device, not {tuple(product.shape)} on {product.device}."
        )


class ClosureOperator(SymmetricOperator):
    """Its product closes over its params, so the `params` passed in only mark the dependence."""

    rank = sys.maxsize  # `vmap` cannot reach them
    _setting: Callable[[], AbstractContextManager[Any]] = nullcontext  # for its derivatives

    @abstractmethod
    def _form(self, U: Tensor, V: Tensor) -> Tensor:
        """trace(U^T A V) for the symmetric part of A, differentiably."""

    def tangent(self, params: Params, tangents: Optionals, B: Tensor) -> Tensor:
        # The params that the product closes over carry their tangents with them.
        with private.forward_mode():
            change = forward_ad.unpack_dual(self.apply((), B.detach())).tangent
        return torch.zeros_like(B) if change is None else change

    def outer(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        return self._gradients(self._form, U, V)

    def _gradients(self, form: Form, U: Tensor, V: Tensor) -> Optionals:
        learnable = [param for param in self.params if param.requires_grad]
        if not learnable:
            return [None] * len(self.params)
        gradients = iter(OperatorOuter.apply(form, self._setting, U, V, *learnable))
        return [next(gradients) if param.requires_grad else None for param in self.params]


class ProductOperator(ClosureOperator):
    """The user's function."""

    works_in_float32, takes_float32, expensive = False, True, True
    _is_probed, _checks = False, 0

    def __init__(self, name: str, operator: Operator, device: torch.device, waits: bool) -> None:
        """Unless it `waits` for a device, a product that has changed makes the gradient NaN."""
        self.home = operator.device or device  # of the blocks that the user's function takes
        super().__init__(Rows(operator.n, working_device(self.home)))
        self.product, self._waits = UserProduct(name, operator, self.home), waits
        self.name, self.dtype, self.params = name, self.product.dtype, operator.params
        given = operator.given if isinstance(operator, RealOperator) else operator
        self.skew = given._skew
        self.takes_blocks = getattr(given.matmul, "takes_blocks", not isinstance(given, Hessian))
        self.takes_complex, self._setting = given.dtype.is_complex, self.product.setting

    def checked(self, params: Params, check: bool, place: Place = ()) -> SymmetricOperator:
        """It spends one product on a random probe, which shows its scale and its precision."""
        other = copy.copy(self)
        other._products, other._is_probed = [0], True
        other._probe(check)
        return other

    def _probe(self, check: bool) -> None:
        rows = self.rows
        self._epsilon = self.precision  # of the products' type
        v = rows.random(1, _PROBE_SEED)
        image = self.matmul(v)
        self.scale = safe_scale(float(torch.linalg.vector_norm(image, math.inf)))
        self._moments = moments_of(rows, v, image.div_(self.scale))
        if self._epsilon > EPSILON32:
            # The margins on a 16-bit type's epsilon would leave no digit. So the precision is such
            # that the attainable residual is twice the measured noise.
            noise = max(probing.probe(self.matmul, v, rows.norms).noise, self._epsilon / 2)
            self.precision = min(noise / 4, self._epsilon)
        image = image.float() if self.precision >= EPSILON32 else image
        # Symmetry is tested on the solve's first four products, which span more than its start.
        self._image, self._checks = image if check else None, check * 4

    def moments(self) -> tuple[float, float]:
        return self._moments

    def _require_symmetry(self, image: Tensor, B: Tensor, product: Tensor) -> None:
        """Compare u.(A v) with v.(A u), for the probe u and each column v."""
        probe = self.rows.random(1, _PROBE_SEED).to(B.dtype)
        found = probing.asymmetry(
            probe, B, image.to(B.dtype), product, self.rows.gram, self.rows.norms
        )
        if (faulty := found.exceeds(max(self.precision, torch.finfo(B.dtype).eps))).any():
            first, second = distinct(*(each[faulty][0] * self.scale for each in found[:2]))
            raise EntryError(
                f"{self.name} is not symmetric: for two vectors u and v, u.({self.name} v) = "
                f"{first} but v.({self.name} u) = {second}. Average the product with its "
                "transpose. If it rounds to a narrower type inside, return it in that type. A "
                "Hessian is asymmetric if a backward in the loss is not its forward's derivative.",
                f"{self.name} is not Hermitian: for two vectors u and v, u^H ({self.name} v) has "
                f"the real part {first}, but v^H ({self.name} u) has {second}. If the product "
                "rounds to complex64 inside, return it in that type.",
            )

    def _multiply(self, B: Tensor) -> Tensor:
        product = self.product(B)
        require_block(self.name, product, B)
        if not self._is_probed:
            return torch.empty_like(B).copy_(product.detach())  # the user may have kept it
        if (epsilon := torch.finfo(product.dtype).eps) > self._epsilon:
            self.precision = self._epsilon = epsilon
        out = self.rows.empty(B.shape[1], B.dtype).copy_(product.detach())  # it may be kept there
        del product
        # On a GPU the test would wait for the device, so only the first product takes it.
        checked = B.is_cpu or not self.products
        if checked and not math.isfinite(out.sum().item()) and bool(B.isfinite().all()):
            raise ValueError(f"{self.name} is not finite: its product contains NaN or Inf.")
        out = out if self.scale == 1 else out.div_(self.scale)
        if self._checks and (image := self._image) is not None:
            self._checks -= 1
            self._image = image if self._checks else None
            self._require_symmetry(image, B, out)
        return out

    def require_unchanged(self) -> None:
        if self._waits:
            self.product.require_unchanged()

    def apply(self, params: Params, B: Tensor) -> Tensor:
        return shaped_like(self.product.differentiable(side_by_side(B)), B)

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

    def _trace(self, U: Tensor, V: Tensor) -> Tensor:
        return (side_by_side(U) * self._checked_apply(side_by_side(V))).sum()

    def _form(self, U: Tensor, V: Tensor) -> Tensor:
        return self._trace(torch.cat([U, V], -1) / 2, torch.cat([V, U], -1))

    def symmetric_outer(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        return self._gradients(self._trace, U, V)
