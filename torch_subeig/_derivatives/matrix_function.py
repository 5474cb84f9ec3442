"""f(T) for a T that is diagonal in value but not in its derivatives."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._autograd import transforms

ScalarMap = Callable[[Tensor], Tensor]


def slope(f: ScalarMap) -> ScalarMap:
    """The derivative of an elementwise f, itself differentiable in all that f closes over."""

    def derivative(values: Tensor) -> Tensor:
        if transforms.active():
            return torch.func.grad(lambda v: f(v).sum())(values)
        with torch.enable_grad():
            point = values if values.requires_grad else values.detach().requires_grad_()
            point = point.view_as(point)  # stops the derivative here, whatever f closes over
            image = f(point)
            if not image.requires_grad:
                return torch.zeros_like(values)
            return torch.autograd.grad(
                image.sum(), point, create_graph=True, materialize_grads=True
            )[0]

    return derivative


def off_diagonal(f: ScalarMap, T: Tensor, used: Tensor) -> Tensor:
    """f(T) - diag(f(diag T)): zero in value, and right in its first two derivatives.

    T's off-diagonal part O lies within blocks of nearly equal values, where a divided difference
    is a slope. So the result is O (f'_i + f'_j) / 2 + O^2 f'' / 2. Between blocks, the vectors'
    derivatives supply the divided differences. `used` marks the values that share a block.
    """
    values = T.diagonal(dim1=-2, dim2=-1)
    O = T - torch.diag_embed(values)  # noqa: E741

    def paired(g: ScalarMap) -> Tensor:
        # Where f is not smooth there is no rule, and an infinite slope must not spoil the value.
        slopes = torch.where(used, g(values), 0).nan_to_num(0.0, 0.0, 0.0)
        return (slopes[..., :, None] + slopes[..., None, :]) / 2

    return O * paired(slope(f)) + (O @ O) * paired(slope(slope(f))) / 2
