"""The gradient of _derivatives/eigenpairs.py, with fixed work too.

It is the formula for exact pairs, taken at those that were found. In each pass the guards take
their share of the residual by their gaps, and a filter takes the rest.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._support.constants import TINY
from . import blocks
from .filter import solve, window_for
from .matrices import Matrix
from .passes import Found, Plan

# Derived: in epsilons, the rounding of a value beside the norm, and of X^T b beside b.
_ROUNDING = 4


def resolved(A: Matrix, found: Found, plan: Plan, load: Tensor) -> Tensor:
    """(value_j - A)^-1 b_j for each wanted pair. Among those it takes only the antisymmetric part
    of X^T B, which turns them, and none between equal values."""
    X, values, k = found.X, found.values, plan.k
    rounding, gaps = _ROUNDING * torch.finfo(X.dtype).eps, values[..., None, :k] - values[..., None]
    least = values.abs().amax(-1)[..., None, None].mul_(rounding)
    inverse_gaps = gaps / gaps.square().addcmul_(least, least).add_(TINY)
    Z, R, shares = None, load, blocks.gram(X, load)
    own = shares[..., :k, :]
    turns, sizes = (own - own.mT).div_(2), blocks.dots(load, load)
    # Where the loss feels a turn only by rounding, 1 / gap would magnify that.
    turns.mul_(turns.abs() > sizes.amax(-1).sqrt_().mul_(rounding)[..., None, None])
    degrees = plan._replace(opens=False).degrees
    for count, degree in enumerate(degrees, 1):
        if Z is not None:
            R = blocks.residuals(Z, A.times(Z), values[..., :k]).add_(load)
            shares = blocks.gram(X, R)
        step = shares * inverse_gaps
        step[..., :k, :].zero_()
        R = blocks.combined([X, found.R], torch.cat([-shares, step], dim=-2)).add_(R)
        if count == len(degrees):
            torch.mul(turns, inverse_gaps[..., :k, :], out=step[..., :k, :])
        change = _filtered(A, found, plan, R, degree + 1).add_(blocks.combined([X], step))
        Z = change if Z is None else Z.add_(change)
    assert Z is not None
    return Z


def _filtered(A: Matrix, found: Found, plan: Plan, R: Tensor, degree: int) -> Tensor:
    """The same for an R that has no share in the wanted vectors."""
    distances, k, width = plan.sign * found.values, plan.k, found.X.shape[-1]
    outside = blocks.Complement(found.X[..., :k])
    window = window_for(A, distances[..., : plan.guarded(width)], found.far, k, degree, k)
    Z = solve(A, outside, R, distances[..., :k], plan.sign, window).nan_to_num_(0, 0, 0)
    # By Markov's inequality no column can grow by more than degree^2 / radius, unless the window
    # has missed a part of the spectrum.
    loads, lengths = (blocks.dots(B, B) for B in (R, Z))
    allowed = loads.div_(lengths).sqrt_().mul_(degree**2 / window.radius)
    return outside.project(Z.mul_(allowed.nan_to_num_(0).clamp_(max=1)[..., None, :].to(Z.dtype)))
