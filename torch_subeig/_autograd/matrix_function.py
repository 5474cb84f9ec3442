"""f(T) for a T that is diagonal in value but not in its derivatives: the one rule of divided
differences. Here the results of f have their channels in a first dimension."""

# ruff: noqa: E741

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._support import torch_private as private
from .._support.constants import EPSILON, EPSILON32
from .._support.devices import returned_to
from .._support.tensors import as_dense
from .transforms import Function

_NOISE = 8  # the epsilons by which a difference of two values of f is off, at the least
_Among = tuple[Tensor, ...] | None  # the indices of some pairs, or None for all


class Response:
    """A user's f, which takes values of this type on this device."""

    def __init__(self, f: Any, dtype: torch.dtype, device: torch.device) -> None:
        if not callable(f):
            raise TypeError(f"f must be callable, not {type(f).__name__}.")
        self._f, self._dtype, self._device = f, dtype, device
        self.epsilon = torch.finfo(dtype).eps
        self.has_channels = False  # which the first call shows

    def __call__(self, values: Tensor) -> Tensor:
        """(channels, ...), in the type of the values."""
        image, shape = self._f(returned_to(self._device, values.to(self._dtype))), values.shape
        fits = isinstance(image, Tensor) and shape in (image.shape, image.shape[:-1])
        if not fits or image.is_complex():
            seen = (
                f"{image.dtype} {tuple(image.shape)}" if isinstance(image, Tensor) else type(image)
            )
            raise ValueError(
                f"f must return a real tensor of shape {tuple(shape)}, or with one more dimension "
                f"for channels, not {seen}."
            )
        self.has_channels = image.shape != shape
        image = as_dense("f's result", image).to(values.dtype)
        return image.movedim(-1, 0) if self.has_channels else image[None]


def off_diagonal(f: Response, T: Tensor, used: Tensor | None) -> Tensor:
    """f(T) - diag(f(diag T)): zero in value, and right in its first two derivatives. f counts as
    zero at the values that are not `used`.

    By Daleckii and Krein, T's off-diagonal part O adds O_ij f[i, j] and the sum of
    O_im O_mj f[i, m, j], in divided differences of f. A quotient of differences gives way to the
    mean slope wherever that is the more accurate. O lies within blocks of close values; between
    blocks, the vectors' derivatives supply the divided differences.
    """
    values = T.diagonal(dim1=-2, dim2=-1).real
    O = T - torch.diag_embed(values)

    def finite(B: Tensor) -> Tensor:
        # Where f is not smooth there is no rule, and an infinite slope must not spoil the value.
        return (B if used is None else torch.where(used, B, 0)).nan_to_num(0.0, 0.0, 0.0)

    images, slopes, curvatures = _expansion(f, values)
    images, slopes = finite(images), finite(slopes)
    gaps, rises, mean_slopes = _differences(values), _differences(images), _means(slopes)
    with torch.no_grad():
        noise = _means((_NOISE * f.epsilon) * (images.abs() + (slopes * values).abs()))
        apart = (torch.addcmul(rises, mean_slopes, gaps, value=-1).abs() > noise) & (gaps != 0)
    doubtful = None  # a device is not waited for, and a transform needs fixed shapes
    if apart.is_cpu and not private.active():
        close = gaps.abs() <= 2 * f.epsilon ** (1 / 4) * values.abs().clamp(min=1)[..., None]
        doubtful = (close & apart.any(0)).nonzero(as_tuple=True)
    if doubtful is None or len(doubtful[0]):
        noisy = _drowned(f, values.detach(), images.detach(), slopes.detach(), doubtful)
        apart = apart & ~(noisy if used is None else noisy & used[..., None] & used[..., None, :])
    gaps = torch.where(apart, gaps, 1)
    first = torch.where(apart, rises / gaps, mean_slopes)

    def quadratic(O: Tensor) -> Tensor:
        # f[i, i, m]; it also stands for f[i, m, j] where i and j are close.
        second = torch.where(
            apart, (slopes[..., None] - first) / gaps, _means(finite(curvatures())) / 2
        )
        P, Q = O * first, (O * second) @ O
        return torch.where(apart, (P @ O - O @ P) / gaps, (Q + Q.mH) / 2)

    if private.active() or private.in_dual_level():
        return O * first + quadratic(O)
    return _AtZero.apply(O, first, quadratic)


def _drowned(f: Response, values: Tensor, images: Tensor, slopes: Tensor, among: _Among) -> Tensor:
    """The close pairs whose quotient is further from the truth than their mean slope. Only those
    `among` these indices are tried, if there are any.

    How f rounds inside cannot be told from its size: a network cancels, and so does 1 - exp(-x).
    So the truth is measured, by Simpson's rule on the slopes between neighbouring values. One
    mixture of the channels, each at its own scale, stands for all.
    """
    sizes = images.abs() + (slopes * values).abs()
    scales = (sizes + slopes.abs()).amax(-1, keepdim=True).clamp(min=EPSILON)
    mixture = torch.arange(len(images), dtype=torch.float64, device=values.device).square().cos()
    mixture = mixture.view(-1, *[1] * values.ndim) / scales

    def mixed(B: Tensor) -> Tensor:
        return (B * mixture).sum(0, keepdim=True)

    # A greater mismatch between f and its slopes is not rounding, but a step in f.
    allowed = EPSILON32 ** (2 / 3) * (sizes.clamp(min=1) * mixture.abs()).sum(0)
    ascending, order = values.sort()
    low, high = ascending[..., :-1], ascending[..., 1:]
    places = order.argsort()  # f always gets the values' own shape and order
    points = torch.cat([(low + high) / 2, ascending[..., -1:]], -1).gather(-1, places)
    middles = _expansion(lambda v: mixed(f(v)), points)[1].detach().double()
    middles = middles.gather(-1, order.expand(middles.shape))[..., :-1]
    values, images, slopes = values.double(), mixed(images), mixed(slopes)
    ends = slopes.gather(-1, order.expand(slopes.shape))
    ends, widths = (ends[..., :-1] + ends[..., 1:]) / 2, (high - low).double()

    def is_close(gaps: Tensor, sizes: Tensor) -> Tensor:
        return gaps.abs() <= f.epsilon ** (1 / 4) * sizes.clamp(min=1)

    # Wide intervals stay out of the sums, which would round the narrow ones away.
    parts = widths * torch.stack([(ends + 2 * middles) / 3, (middles - ends).abs()])
    parts = torch.where(is_close(widths, 2 * high.abs()), parts.nan_to_num(0.0, 0.0, 0.0), 0)
    sums = torch.nn.functional.pad(parts.cumsum(-1), (1, 0))
    sums = sums.gather(-1, places.expand(sums.shape))[:, 0]

    differences, means = partial(_differences, among=among), partial(_means, among=among)
    (integrals, doubts), gaps = differences(sums), differences(values)
    of_quotient = (differences(images[0]) - integrals).abs()
    of_slope = (means(slopes[0]) * gaps - integrals).abs() + doubts.abs()
    slack = _NOISE * EPSILON * means(sums[0].abs())
    credible = of_quotient <= means(allowed)
    found = is_close(gaps, means(values.abs())) & credible & (of_slope <= of_quotient + slack)
    if among is None:
        return found
    return found.new_zeros(*values.shape, values.shape[-1]).index_put_(among, found)


def _sides(v: Tensor, among: _Among) -> tuple[Tensor, Tensor]:
    """The first and the second entry of each pair."""
    if among is None:
        return v[..., :, None], v[..., None, :]
    leading: tuple[Any, ...] = (..., *among[:-2])
    return v[(*leading, among[-2])], v[(*leading, among[-1])]


def _differences(v: Tensor, among: _Among = None) -> Tensor:
    return torch.sub(*_sides(v, among))


def _means(v: Tensor, among: _Among = None) -> Tensor:
    return torch.add(*_sides(v / 2, among))


def _expansion(
    f: Callable[[Tensor], Tensor], values: Tensor
) -> tuple[Tensor, Tensor, Callable[[], Tensor]]:
    """f, its derivative, and on demand its second one: differentiable in all that f closes over."""
    if private.active():
        slope = partial(_transformed_slope, f)
        return f(values), slope(values), partial(_transformed_slope, slope, values)
    with torch.enable_grad():
        point = values if values.requires_grad else values.detach().requires_grad_()
        point = point.view_as(point)  # stops the derivative here, whatever f closes over
        slopes = _slope(images := f(point), point)
    return images, slopes, partial(_slope, slopes, point)


def _slope(images: Tensor, point: Tensor) -> Tensor:
    """Each image depends on one value. For several channels, the gradient of a weighted sum is
    linear in the weights, and its own gradient in those holds all the slopes."""

    def gradient(of: Tensor, by: Tensor, weights: Tensor) -> Tensor:
        if not of.requires_grad:
            return torch.zeros_like(by)
        return torch.autograd.grad(of, by, weights, create_graph=True, materialize_grads=True)[0]

    weights = torch.ones_like(images, requires_grad=len(images) > 1)
    with torch.enable_grad():
        total = gradient(images, point, weights)
        return total[None] if len(images) == 1 else gradient(total, weights, torch.ones_like(total))


def _transformed_slope(f: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """The same under torch.func."""
    images, pull = torch.func.vjp(f, values)[:2]
    return torch.func.vjp(pull, torch.ones_like(images))[1]((torch.ones_like(values),))[0]


class _AtZero(Function):
    """O first + quadratic(O), at O = 0. Only a backward that is itself differentiated needs the
    quadratic term, or the derivative in `first`."""

    @staticmethod
    def forward(
        ctx: Any, O: Tensor, first: Tensor, quadratic: Callable[[Tensor], Tensor]
    ) -> Tensor:
        ctx.quadratic = quadratic
        ctx.save_for_backward(O, first)
        return O.new_zeros(first.shape)

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor | None, ...]:
        O, first = ctx.saved_tensors
        O_bar = (G * first).sum(0)
        if not torch.is_grad_enabled():
            return O_bar, None, None
        if ctx.needs_input_grad[0]:
            own = O.clone()
            O_bar = O_bar + torch.autograd.grad(ctx.quadratic(own), own, G, create_graph=True)[0]
        return O_bar, (G * O.conj()).real, None
