"""Products with the Hessian of a loss, by a backward pass through its gradient (Pearlmutter)."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel


class HessianProduct:
    """The loss is evaluated at the first product, and its graph serves all later ones."""

    def __init__(self, loss: Callable[[], Tensor], params: tuple[Tensor, ...]) -> None:
        self._loss, self._params = loss, params
        self._sizes = [param.numel() for param in params]

    @cached_property
    def _gradients(self) -> dict[int, Tensor]:
        """Those that are not constant, by the number of their param."""
        # The fused attention kernels have no second derivative.
        with torch.inference_mode(False), torch.enable_grad(), sdpa_kernel(SDPBackend.MATH):
            value = self._loss()
            if not isinstance(value, Tensor) or value.numel() != 1 or value.is_complex():
                seen = f"{value.dtype} {tuple(value.shape)}" if isinstance(value, Tensor) else value
                raise TypeError(f"loss() must return a real tensor with one entry, not {seen}.")
            gradients: tuple[Tensor | None, ...] = ()
            if value.requires_grad:
                gradients = torch.autograd.grad(
                    value, self._params, create_graph=True, allow_unused=True
                )
        if all(gradient is None for gradient in gradients):
            raise ValueError(
                "loss() does not depend on any of the params. It must compute the loss from those "
                "very tensors at each call, without detach() or no_grad()."
            )
        return {j: g for j, g in enumerate(gradients) if g is not None and g.requires_grad}

    def __call__(self, B: Tensor) -> Tensor:
        columns = [self._times(v) for v in B.reshape(len(B), -1).unbind(1)]
        product = columns[0] if len(columns) == 1 else torch.stack(columns, dim=1)
        if torch.is_grad_enabled():  # a constant Hessian has a derivative too, which is zero
            product = product + self._params[0].flatten()[:0].sum()
        return product.view(B.shape)

    def _times(self, v: Tensor) -> Tensor:
        gradients, pieces = self._gradients, v.split(self._sizes)
        if not gradients:
            return 0 * v
        weights = [pieces[j].reshape(g.shape).to(g.dtype) for j, g in gradients.items()]
        parts = torch.autograd.grad(
            [*gradients.values()],
            self._params,
            weights,
            retain_graph=True,
            create_graph=torch.is_grad_enabled(),
            allow_unused=True,
        )
        return torch.cat(
            [
                torch.zeros_like(piece) if part is None else part.to_dense().flatten().to(v.dtype)
                for part, piece in zip(parts, pieces, strict=True)
            ]
        )
