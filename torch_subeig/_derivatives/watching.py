"""Warning of a loss that has no gradient, or none that the cotangents determine.

The results pass through an identity, whose backward sees the loss's own cotangents and none of
the internal ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd.transforms import Looped, in_front, save
from .._core.solution import Solution
from .._inputs.problem import Problem
from .._support.constants import Array
from .._support.errors import GradientWarning, warn
from .._support.transfers import later, upload
from .clusters import (
    BASIS,
    CUT,
    SPLITTING,
    close_gap,
    doubtful,
    mask_of,
    may_split,
    norms_of,
    rounding_of_turns,
)

PHASE = (
    "The loss depends on the phase of a complex vector, which is arbitrary, so it has no gradient; "
    "the part that turns the phase is left out. Make the loss a function of |x| or of X X^H."
)
_CURVATURE = (
    "Second derivatives of a function that is not linear in the equal eigenvalues of a cluster "
    "lack the terms that split the cluster. Use spectral_filter for such a function."
)
# It takes the values, the vectors and their cotangents, of which either may be None.
Check = Callable[[Tensor, Tensor, Tensor | None, Tensor | None], None]


def watched(problem: Problem, solution: Solution, T: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
    """T and X of this solution, as they are unless it has close values."""
    verdicts, check = solution.verdicts, partial(_check_real, problem, solution)
    if problem.closeness:  # the caller takes a function of the matrix T, which only a cut can spoil
        return _Watched.apply(check, False, T, X) if verdicts.cut.any() else (T, X)
    if not doubtful(problem, verdicts, close_gap(problem.epsilon)).any():
        return T, X
    return _Watched.apply(check, bool(doubtful(problem, verdicts).any()), T, X)


def watched_phases(
    epsilon: float, groups: Array, values: Tensor, X: Tensor
) -> tuple[Tensor, Tensor]:
    """Complex pairs. `groups` numbers their clusters, on the host."""

    def check(values: Tensor, X: Tensor, weights: Tensor | None, X_bar: Tensor | None) -> None:
        if X_bar is None:
            return
        N, mates = X.mH @ X_bar, upload(groups[..., None] == groups[..., None, :], X.device)
        sizes, loads = (torch.linalg.vector_norm(B, dim=-2) for B in (X, X_bar))
        noise = math.sqrt(epsilon) * sizes.amax(-1) * loads.amax(-1)
        turns = (N - N.mH).abs() * mates > noise[..., None, None]
        if turns.any():
            warn(PHASE if turns.diagonal(dim1=-2, dim2=-1).any() else BASIS, GradientWarning)
        elif weights is not None and may_split(
            epsilon, values, mates, weights, N, rounding_of_turns(epsilon, sizes, loads)
        ):
            warn(SPLITTING, GradientWarning)

    return _Watched.apply(check, False, values, X) if X.requires_grad else (values, X)


def _check_real(
    problem: Problem,
    solution: Solution,
    T: Tensor,
    X: Tensor,
    T_bar: Tensor | None,
    X_bar: Tensor | None,
) -> None:
    """A device is waited for once. A `closeness` is the caller's promise of a matrix function, and
    a complex problem's vectors are checked once they are paired."""
    verdicts, epsilon, form = solution.verdicts, problem.epsilon, problem.A
    same, cut = upload(mask_of(problem, solution), X.device), upload(verdicts.cut, X.device)
    T_bar, X_bar = form.cotangents(T, X, T_bar, X_bar)
    found: list[tuple[str, Tensor]] = []
    cuts = verdicts.cut.any()
    if T_bar is not None:
        weights = T_bar.diagonal(dim1=-2, dim2=-1)
        least = math.sqrt(max(epsilon, solution.tol)) * weights.abs().amax(-1, keepdim=True)
        if cuts:
            found.append((CUT, (weights.abs() > least) & cut))
        if not problem.closeness:
            uneven = (weights[..., None] - weights[..., None, :]).abs() * same > least[..., None]
            found.append((SPLITTING, uneven.any(-1) & ~cut))
    if X_bar is not None:
        sizes, loads = norms_of(problem, X, X_bar)
        least = math.sqrt(epsilon) * loads.amax(-1, keepdim=True)
        if cuts:
            found.append((CUT, (loads > least) & cut))
    if X_bar is not None and not problem.closeness and problem.settings.copies == 1:
        N = form.inner(X, X_bar)
        turns = ((N - N.mT).abs() * same).amax(-1)
        found.append((BASIS, turns > least * sizes.amax(-1, keepdim=True)))
        if T_bar is not None:
            values = T.diagonal(dim1=-2, dim2=-1)
            if (close := doubtful(problem, verdicts, close_gap(epsilon))).ndim == 1:
                members = upload(np.flatnonzero(close), X.device)  # in a batch, usually few
                values, same, weights, N, sizes, loads = (
                    B.index_select(0, members) for B in (values, same, weights, N, sizes, loads)
                )
            noise = rounding_of_turns(epsilon, sizes, loads)
            found.append((SPLITTING, may_split(epsilon, values, same, weights, N, noise)))
    readings = [(message, later(flags.any())) for message, flags in found]
    for message in dict.fromkeys(message for message, reading in readings if reading()):
        warn(message, GradientWarning)


class _Watched(Looped):
    """The identity on the values and the vectors."""

    @staticmethod
    def forward(check: Check, curved: bool, values: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        return values.clone(), X.clone()

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Any, Any]:
        return cls.apply(*in_front(info.batch_size, args, in_dims)), (0, 0)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.check, ctx.curved, ctx.recorded = *inputs[:2], False
        ctx.set_materialize_grads(False)
        save(ctx, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, weights: Tensor | None, X_bar: Tensor | None) -> Any:
        # A second derivative passes here only in part, which proves nothing.
        if not ctx.recorded:
            ctx.recorded = torch.is_grad_enabled()
            given = (*ctx.saved_tensors, weights, X_bar)
            _Checked.apply(ctx.check, *(None if B is None else B.detach() for B in given))
        if ctx.curved and weights is not None:
            weights = _Straight.apply(weights)
        return None, None, weights, X_bar

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return tangents[2:]


class _Checked(Looped):
    """It runs a check on plain tensors, which hold all of `vmap`'s members."""

    @staticmethod
    def forward(check: Check, *tensors: Any) -> Tensor:
        check(*tensors)
        return tensors[0].clone()

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Any, Any]:
        if in_dims[2] is None:  # several losses of one solution
            return super().vmap(info, in_dims, *args)
        return cls.apply(*in_front(info.batch_size, args, in_dims)), 0

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)


class _Straight(Looped):
    """The identity on the cotangent of clustered values. It warns if that has a derivative."""

    @staticmethod
    def forward(weights: Tensor) -> Tensor:
        return weights.clone()

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Any, Any]:
        return cls.apply(*args), in_dims[0]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, change: Tensor) -> Tensor:
        warn(_CURVATURE, GradientWarning)
        return change

    jvp = backward
