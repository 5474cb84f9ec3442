"""The window, and the recurrence of _core/polynomials.py in the complement of the block.

A distance is a value times the `sign` that makes the wanted ones least. A gain is a logarithm.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.spectrum import MARGIN
from .._kernels.dispatch import REFERENCE
from .._support.constants import TINY
from .blocks import Complement
from .matrices import Matrix

MOST_DEGREE = 24  # Tuned (training): of a pass, and between two projections.
_LEAST_GAIN = 2  # Tuned (training): of the last wanted pair over the window.
# Tuned (training): as shares of the type's digits, the most that this pair need gain, and the most
# that the first may between two projections.
_MOST_GAIN, _MOST_GROWTH = 0.75, 0.5


class Window(NamedTuple):
    """The distances that a filter damps. Each tensor has one column."""

    cut: Tensor
    radius: Tensor
    degree: int
    stride: int  # the steps between two projections


def window_for(A: Matrix, known: Tensor, far: Tensor, k: int, degree: int, width: int) -> Window:
    """From the ascending distances that are `known`, of which k are wanted, and the `far` end.

    It begins at the last guard, unless the degree calls for more gain or has no use for so much.
    It reaches beyond the far end where the first pair would otherwise swamp the others.
    """
    digits, stride = (
        -math.log(torch.finfo(A.dtype).eps),
        min(A.stride(width), MOST_DEGREE + 1, degree),
    )
    first, edge, last = known[..., :1], known[..., k - 1 : k], known[..., -1:]
    span = (far - edge).mul_(1 + MARGIN)
    least, most = (math.tanh(g / degree / 2) ** 2 for g in (_LEAST_GAIN, _MOST_GAIN * digits))
    reach = torch.clamp(last - edge, span * least, span * min(most, 1 - MARGIN))
    cut = edge + reach
    safe = (cut - first).div_(math.cosh(_MOST_GROWTH * digits / stride) - 1)
    return Window(cut, torch.maximum((span - reach).div_(2), safe).add_(TINY), degree, stride)


def solve(
    A: Matrix, outside: Complement, R: Tensor, distances: Tensor, sign: int, window: Window
) -> Tensor:
    """About (value - A)^-1 r for each column, in the complement that holds R. It takes one product
    less than the degree. The result is yet to be projected, and may have overflowed."""
    (cut, radius, degree, stride), batched = window, R.ndim > 2
    center = cut + radius
    levels = (distances - center).div_(sign * radius).flatten()
    weights = A.kernels.chebyshev_weights(levels, 0.0, 1.0, degree, torch.float64)
    center = center.mul_(sign).to(R.dtype)
    if batched:
        weights, center, radius = (
            weights.view(-1, len(R), 1, R.shape[2]),
            center[:, None],
            radius[:, None],
        )
    weights[::2].div_(radius)
    weights = weights.to(R.dtype)
    Z, previous = torch.empty_like(R), torch.empty_like(R)
    (REFERENCE if batched else A.kernels).first_terms(R, weights, Z, previous)
    for done in range(1, degree, stride):
        chunk = weights[2 * done : 2 * (done + stride)]
        if stride == 1 and not batched:
            given = A.times(Z), R, Z, previous, chunk, center
            Z, previous = A.kernels.projected_update(*given, outside.X), Z
            continue
        if done > 1:
            outside.project(Z)
        if done > 1 and stride > 1:
            outside.project(previous)
        Z, previous = A.recur(R, Z, previous, chunk, center)
    return Z
