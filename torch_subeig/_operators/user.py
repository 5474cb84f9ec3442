"""A matrix as the user describes it by a function, and how that function is called."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._support import torch_private as private
from .._support.devices import lacks_float64, workable
from .._support.errors import GradientWarning, warn
from .._support.scalars import integer
from .._support.tensors import densified, plain, require_valid_indices
from .hessian import HessianProduct, plain_layers
from .linear_operators import block_product, is_linear_operator

_MISTAKES = (RuntimeError, ValueError, IndexError, AssertionError)


class Operator:
    """A symmetric or Hermitian matrix given by B -> A B, like SciPy's ``LinearOperator``.

    Args:
        matmul: Maps an n x m tensor to A times it.
        n: The order.
        params: The tensors that ``matmul`` depends on and that gradients should reach.
        dtype: The type of the blocks that ``matmul`` takes, and so the accuracy that can be
            reached. Default: the widest floating type in ``params``, or float64. A complex matrix
            needs a complex type, here or in ``params``.
        device: Where those blocks live. Default: that of ``params``, or of X, or the CPU.

    Examples:
        >>> d = torch.arange(1.0, 301.0, dtype=torch.float64, requires_grad=True)
        >>> A = Operator(lambda B: d[:, None] * B, 300, params=(d,))
        >>> eigsh(A, 1).eigenvalues.sum().backward()
        >>> d.grad[-2:].round(decimals=6)
        tensor([0., 1.], dtype=torch.float64)
    """

    # In the place of `M_inverse`, it may be M^-1 A itself, for a solve without derivatives. This is
    # then the mean of M's spectrum over its least value.
    _skew: float | None = None

    def __init__(
        self,
        matmul: Callable[[Tensor], Tensor],
        n: int,
        params: Iterable[Tensor] | Tensor = (),
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        if not callable(matmul):
            raise TypeError(f"matmul must be callable, not {type(matmul).__name__}.")
        given = (params,) if isinstance(params, Tensor) else tuple(params)
        if not all(isinstance(param, Tensor) for param in given):
            raise TypeError("params must hold only tensors.")
        if dtype is None:
            types = [p.dtype.to_real() for p in given if p.is_floating_point() or p.is_complex()]
            dtype = max(types, key=lambda t: t.itemsize, default=torch.float64)
            if any(param.is_complex() for param in given):
                dtype = torch.promote_types(dtype, torch.complex64)
        if not isinstance(dtype, torch.dtype):
            raise TypeError(f"dtype must be a torch.dtype, not {dtype!r}.")
        if device is None and given:
            device = given[0].device
        self.matmul = matmul
        self.n = integer("n", n, least=1)
        self.params = tuple({id(param): param for param in given}.values())
        self.dtype = dtype if dtype.is_floating_point or dtype.is_complex else torch.float64
        self.device = None if device is None else torch.empty(0, device=device).device

    @staticmethod
    def hessian(loss: Callable[[], Tensor], params: Iterable[Tensor] | Tensor) -> Operator:
        """The Hessian of the scalar ``loss()`` in the ``params``, flattened one after another.

        Each solve calls ``loss`` once, at the params' values of that moment, so one operator serves
        a whole training run. Its pairs are differentiable in the params; under ``torch.no_grad()``
        the loss's graph is freed when the solve ends.

        Examples:
            >>> w = torch.linspace(0, 1, 200, dtype=torch.float64, requires_grad=True)
            >>> eigsh(Operator.hessian(lambda: w.pow(3).sum(), w), 1).eigenvalues.detach().float()
            tensor([6.])
        """
        return Hessian(loss, params)

    def _for_one_solve(self) -> Callable[[Tensor], Tensor]:
        return self.matmul

    def __repr__(self) -> str:
        return (
            f"Operator(n={self.n}, {len(self.params)} params, {self.dtype}, device={self.device})"
        )


class Hessian(Operator):
    def __init__(self, loss: Callable[[], Tensor], params: Iterable[Tensor] | Tensor) -> None:
        if not callable(loss):
            raise TypeError(
                f"loss must be a function that computes the loss, not a {type(loss).__name__}. "
                "Pass one like lambda: criterion(model(x), y)."
            )
        super().__init__(lambda B: self._for_one_solve()(B), 1, params)
        self._loss, self.n = loss, sum(param.numel() for param in self.params)
        if not self.n or not all(p.requires_grad and p.is_floating_point() for p in self.params):
            raise ValueError(
                "params must hold at least one tensor, and only real ones that require gradients. "
                "Leave out frozen ones: [p for p in model.parameters() if p.requires_grad]."
            )
        if any(param.device != self.device for param in self.params):
            raise ValueError("params must all be on one device.")
        # The products are no finer than the narrowest param.
        self.dtype = max((p.dtype for p in self.params), key=lambda dtype: torch.finfo(dtype).eps)

    def _for_one_solve(self) -> Callable[[Tensor], Tensor]:
        return HessianProduct(self._loss, self.params)


def _from_the_host(matmul: Callable[[Tensor], Tensor], device: torch.device, B: Tensor) -> Tensor:
    product = matmul((B.float() if B.dtype == torch.float64 else B).to(device))
    return workable(product) if isinstance(product, Tensor) else product


class UserProduct:
    """An `Operator`'s matmul. The first call is kept, so that backward can notice a change."""

    def __init__(self, name: str, operator: Operator, device: torch.device) -> None:
        own = operator._for_one_solve()
        self._name, self._matmul, self.dtype = name, own, operator.dtype
        if lacks_float64(device):
            self._matmul = partial(_from_the_host, self._matmul, device)
            self.dtype = torch.float32 if self.dtype == torch.float64 else self.dtype
        self.setting = plain_layers if isinstance(own, HessianProduct) else nullcontext
        self._watches = torch.is_grad_enabled() and not operator.params
        self._uses_autograd = False
        self.probe: Tensor | None = None  # one column
        self._image: Tensor | None = None
        self._size: Tensor  # the greatest entry of that product

    def differentiable(self, B: Tensor) -> Tensor:
        with torch.set_grad_enabled(self._uses_autograd or torch.is_grad_enabled()):
            return self._multiply(B.to(self.dtype)).double()

    def _multiply(self, B: Tensor) -> Tensor:
        product, name = self._matmul(B), f"{self._name}'s product"
        return densified(name, plain(name, product)) if isinstance(product, Tensor) else product

    def __call__(self, B: Tensor) -> Tensor:
        """The product in the type that it was computed in."""
        if self.probe is not None:
            try:
                return self._call(B, self._uses_autograd)
            except _MISTAKES:
                if self._uses_autograd or not self._watches:
                    raise
            self._uses_autograd = True  # the first call had gradients on, which hid the need
            return self._call(B, True)
        product = self._first(B)
        if isinstance(product, Tensor) and product.shape == B.shape:
            self.probe = B[:, :1].to(self.dtype, copy=True)
            self._image = product[:, :1].detach().clone()
            # The probe may be a null vector, whose image is all rounding.
            self._size = product.detach().abs().max().double()
        else:
            self._explain(B, None)
        return product

    def _call(self, B: Tensor, with_grad: bool) -> Tensor:
        """The function gets a copy, which it may modify or keep."""
        if self._uses_autograd and torch.is_inference_mode_enabled():
            with torch.inference_mode(False):
                return self._call(B, with_grad)
        with torch.set_grad_enabled(with_grad):
            product = self._multiply(B.to(self.dtype, copy=True).contiguous())
        if isinstance(product, Tensor) and self.dtype.itemsize < product.dtype.itemsize:
            return product.to(self.dtype) if product.is_floating_point() else product
        return product

    def _first(self, B: Tensor) -> Tensor:
        """Gradients stay off, which is faster, unless the product fails without them."""
        try:
            product = self._call(B, self._watches)
        except _MISTAKES:
            self._uses_autograd = True
            try:
                product = self._call(B, True)
            except _MISTAKES as error:
                self._explain(B, error)
                raise
        if self._watches and getattr(product, "requires_grad", False):
            warn(
                f"{self._name}'s product depends on tensors that require gradients, but it has no "
                "params, so no gradient will reach them. List them in Operator(params=...).",
                GradientWarning,
            )
        return product

    def _explain(self, B: Tensor, error: Exception | None) -> None:
        """Raise an error that says what to change, if another kind of argument works."""
        for dtype in dict.fromkeys([self.dtype, torch.float32, torch.float64]):
            for argument in (B, B[:, 0]):
                works = False
                with suppress(*_MISTAKES), torch.enable_grad():
                    works = self._multiply(argument.to(dtype, copy=True)).shape == argument.shape
                changes = [f"pass Operator(..., dtype={dtype})"] * (dtype != self.dtype)
                if argument.ndim == 1:
                    changes += [
                        "make it take an n x m block, as in "
                        "lambda B: torch.stack([matvec(b) for b in B.T], dim=1)"
                    ]
                if works and changes:
                    raise TypeError(
                        f"{self._name}'s matmul fails on a {tuple(B.shape)} block of "
                        f"{self.dtype}: {', and '.join(changes)}."
                    ) from error

    def change(self, image: Tensor | None = None) -> Tensor:
        """How far the `image` of the probe, or a new one, is from the one that the solve saw. Up to
        one, that is rounding."""
        assert self.probe is not None and self._image is not None
        with torch.no_grad(), private.suspended():
            image = self(self.probe) if image is None else image
            noise = math.sqrt(torch.finfo(self._image.dtype).eps) * self._size
            return (image.double() - self._image).abs().max() / noise.clamp(min=sys.float_info.min)

    def require_unchanged(self, image: Tensor | None = None) -> None:
        if not self.change(image) <= 1:
            raise RuntimeError(
                f"{self._name}'s matmul no longer gives the product that was solved, so the "
                "gradient would be another matrix's. Backward calls it again: a variable that it "
                "closes over, such as a loop's, has changed since, or it is random. Bind such "
                "values, as in lambda B, s=s: s * (A @ B)."
            )


def preconditioned(apply: Any, B: Tensor) -> Tensor:
    """By a tensor, by a matrix that multiplies NumPy arrays, or by a function of tensors."""
    name = "The preconditioner"
    if isinstance(apply, Tensor):
        require_valid_indices(name, apply := plain(name, apply))
        return apply.to(B) @ B
    if is_linear_operator(apply):
        out = block_product(apply, B.cpu().numpy())
    else:
        out = apply @ B.cpu().numpy() if hasattr(apply, "__matmul__") else apply(B)
    out = plain(name, out) if isinstance(out, Tensor) else out
    return densified(name, torch.as_tensor(out, device=B.device))
