"""f(T) for a T that is diagonal in value but not in its derivatives."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._support import torch_private as private

ScalarMap = Callable[[Tensor], Tensor]
_NOISE = 8  # the epsilons by which a difference of two values of f may be off


def slope(f: ScalarMap) -> ScalarMap:
    """The derivative of an elementwise f, itself differentiable in all that f closes over."""

    def derivative(values: Tensor) -> Tensor:
        if private.active():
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


def off_diagonal(f: ScalarMap, T: Tensor, used: Tensor, epsilon: float) -> Tensor:
    """f(T) - diag(f(diag T)): zero in value, and right in its first two derivatives.

    By Daleckii and Krein, T's off-diagonal part O adds O_ij f[i, j] and the sum of
    O_im O_mj f[i, m, j], in divided differences of f. A quotient of differences gives way to the
    mean slope wherever the two agree within the quotient's rounding, which is `epsilon` in f and
    in its argument. O lies within blocks of close values, which `used` marks; between blocks, the
    vectors' derivatives supply the divided differences.
    """
    values = T.diagonal(dim1=-2, dim2=-1).real
    O = T - torch.diag_embed(values)  # noqa: E741

    def finite(g: ScalarMap) -> Tensor:
        # Where f is not smooth there is no rule, and an infinite slope must not spoil the value.
        return torch.where(used, g(values), 0).nan_to_num(0.0, 0.0, 0.0)

    def differences(v: Tensor) -> Tensor:
        return v[..., :, None] - v[..., None, :]

    def means(v: Tensor) -> Tensor:
        return (v[..., :, None] + v[..., None, :]) / 2

    images, slopes, curvatures = finite(f), finite(slope(f)), finite(slope(slope(f)))
    gaps, rises = differences(values), differences(images)
    noise = _NOISE * epsilon * means(images.abs() + (slopes * values).abs())
    apart = ((rises - means(slopes) * gaps).abs() > noise) & (gaps != 0)
    gaps = torch.where(apart, gaps, 1)
    first = torch.where(apart, rises / gaps, means(slopes))
    # f[i, i, m]; it also stands for f[i, m, j] where i and j are close.
    second = torch.where(apart, (slopes[..., None] - first) / gaps, means(curvatures) / 2)
    P, Q = O * first, (O * second) @ O
    return P + torch.where(apart, (P @ O - O @ P) / gaps, (Q + Q.mH) / 2)
