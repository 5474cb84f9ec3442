"""The paper's plain steps, X += H E, on the fused modified LU and apply-H. See _kernels/wy.py."""

from __future__ import annotations

import torch
from torch import Tensor

from .._kernels.wy import Reflector, Shard
from . import blocks
from .filter import Window
from .matrices import Matrix

_COUPLING = 0.1  # Tuned (training): values form a cluster if v_ij exceeds this share of their gap.


def paper_steps(A: Matrix, X: Tensor, W: Tensor, sign: int, window: Window) -> Tensor:
    """X after as many steps as the window's degree. It is overwritten, and W is A X.

    The paper divides by the values themselves, which finds those of greatest magnitude. Where that
    would not lead to the wanted end, they are taken from the middle of the window instead.
    """
    origin = (window.cut + window.radius).clamp_(min=0)
    nearest, identity = window.cut - origin, torch.eye(X.shape[-1], device=X.device)
    for step in range(window.degree):
        W = A.times(X) if step else W
        G = blocks.gram(X, X)
        R = blocks.residuals(X, W, values := blocks.dots(X, W) / G.diagonal(0, -2, -1))
        couplings, gaps = blocks.gram(X, R), values[..., None, :] - values[..., None]
        couplings = (couplings + couplings.mT) / 2
        turns = torch.where(couplings.abs() < _COUPLING * gaps.abs(), couplings / gaps, 0)
        head = (turns + (identity - G) / 2).to(X.dtype)
        divisors = sign * torch.minimum(sign * values - origin, nearest)
        R.div_(divisors[..., None, :].to(X.dtype))
        for own, E, first_rows in zip(*map(_members, (X, R, head)), strict=True):
            H = Reflector(A.kernels, own, False, Shard())
            H.set_head(H.apply(E, transpose=True), first_rows)
            own += H.apply(E)
    return X


def _members(B: Tensor) -> tuple[Tensor, ...]:
    return B.unbind() if B.ndim > 2 else (B,)
