"""The gradient of _derivatives/eigenpairs.py, with fixed work too.

It is the formula for exact pairs, taken at those that were found. The block's own vectors take
their share of the cotangent by their gaps, and one filter takes the rest.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._support.constants import TINY
from . import blocks
from .filter import solve, window_for
from .matrices import Matrix
from .passes import Found, Plan

# Derived: in epsilons, the rounding of a value beside the norm, and of X^T b beside the length of b.
_ROUNDING = 4


def resolved(A: Matrix, found: Found, plan: Plan, load: Tensor) -> tuple[Tensor, Tensor]:
    """(value_j - A)^-1 b_j for each wanted pair, without the turns among equal values; and the
    symmetric part of X^T B on the wanted columns. B is overwritten."""
    X, values, k, sign = found.X, found.values, plan.k, plan.sign
    distances, shares, outside = sign * values, blocks.gram(X, load), blocks.Complement(X)
    sizes = blocks.residual_sums(load, load)[0]
    R, known = outside.project(load), distances[..., : plan.guarded(X.shape[-1])]
    window = window_for(A, known, found.far, k, plan.steps + 1, X.shape[-1])
    Z = solve(A, outside, R, distances[..., :k], sign, window)
    # By Markov's inequality no column can grow by more than degree^2 / radius, unless the window
    # has missed a part of the spectrum.
    lengths = blocks.residual_sums(Z.nan_to_num_(0, 0, 0), Z)[0]
    allowed = (sizes / lengths).sqrt_().mul_(window.degree**2 / window.radius)
    Z.mul_(allowed.nan_to_num_(0).clamp_(max=1)[..., None, :].to(Z.dtype))
    own, rounding = shares[..., :k, :], _ROUNDING * torch.finfo(X.dtype).eps
    even, noise = (own + own.mT).div_(2), sizes.amax(-1).sqrt_().mul_(rounding)
    # Where the loss feels a turn only by rounding, 1 / gap would magnify that.
    own.sub_(even).mul_(own.abs() > noise[..., None, None])
    gaps = values[..., None, :k] - values[..., None]
    least = values.abs().amax(-1)[..., None, None].mul_(rounding)
    shares.mul_(gaps).div_(gaps.square_().addcmul_(least, least).add_(TINY))
    return outside.project(Z).add_(blocks.times_small(X, shares)), even
