"""Reporting a loss that depends on the phase of a complex vector, or on a cluster's basis."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._autograd.transforms import Looped, in_front, save
from .._errors import GradientWarning, warn
from .clusters import BASIS

PHASE = (
    "The loss depends on the phase of a complex vector, which is arbitrary, so it has no gradient; "
    "the part that turns the phase is left out. Make the loss a function of |x| or of X X^H."
)


def watched(epsilon: float, same: Tensor, X: Tensor) -> Tensor:
    """X, whose cotangent will be checked. `same` says which columns share a cluster."""
    return _Watched.apply(epsilon, same, X) if X.requires_grad else X


class _Batched(Looped):
    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Any, Any]:
        return cls.apply(*in_front(info.batch_size, args, in_dims)), 0

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        return tangents[-1]


class _Watched(_Batched):
    """The identity on X."""

    @staticmethod
    def forward(epsilon: float, same: Tensor, X: Tensor) -> Tensor:
        return X.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.epsilon, ctx.recorded = inputs[0], False
        save(ctx, *inputs[1:])

    @staticmethod
    def backward(ctx: Any, X_bar: Tensor) -> Any:
        if ctx.recorded:  # a second derivative passes here only in part, which proves nothing
            return None, None, X_bar
        (same, X), ctx.recorded = ctx.saved_tensors, torch.is_grad_enabled()
        return None, None, _Checked.apply(ctx.epsilon, same, X.detach(), X_bar)


class _Checked(_Batched):
    """The identity on X's cotangent."""

    @staticmethod
    def forward(epsilon: float, same: Tensor, X: Tensor, X_bar: Tensor) -> Tensor:
        N = X.mH @ X_bar
        sizes, loads = (torch.linalg.vector_norm(B, dim=-2).amax(-1) for B in (X, X_bar))
        turns = (N - N.mH).abs() * same > (math.sqrt(epsilon) * sizes * loads)[..., None, None]
        if turns.any():
            warn(PHASE if turns.diagonal(dim1=-2, dim2=-1).any() else BASIS, GradientWarning)
        return X_bar.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        return None, None, None, cotangent
