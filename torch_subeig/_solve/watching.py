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
from .._inputs.problem import Problem
from .._methods.estimates import Verdicts, overlapping
from .._support.constants import TINY, Array
from .._support.errors import GradientWarning, warn
from .._support.transfers import later, upload
from .solution import Solution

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
    if solution.is_simple:
        return T, X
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
    verdicts, epsilon, matrix = solution.verdicts, problem.epsilon, problem.A
    same, cut = upload(mask_of(problem, solution), X.device), upload(verdicts.cut, X.device)
    T_bar, X_bar = matrix.cotangents(T, X, T_bar, X_bar)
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
    if X_bar is not None and not problem.closeness and not problem.A.is_real_form:
        N = matrix.inner(X, X_bar)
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


# What the cotangents say about equal eigenvalues, by rules that all paths and sizes share.
#
# The texts are constant, so that Python shows each warning once.

_EXACT_ROUTE = (
    "For X f(values) X^T, spectral_filter has the exact gradient; for a graph, use "
    "graph.spectral_filter or graph.spectral_kernel in place of graph.laplacian_eigenpairs."
)
BASIS = (
    "The loss depends on the basis inside a cluster of equal eigenvalues, so it has no gradient "
    "here; the part that turns the basis is left out. Make the loss a function of X X^T. "
    + _EXACT_ROUTE
)
SPLITTING = (
    "The loss weighs the equal eigenvalues of a cluster differently, or multiplies their vectors "
    "by them, so its gradient lacks the terms that split the cluster. Use a symmetric function of "
    "them, such as their sum. " + _EXACT_ROUTE
)
CUT = (
    "k cuts a cluster of equal eigenvalues, so the loss has no gradient here; the part that turns "
    "into the rest of the cluster is left out. Change k so that it ends at a gap."
)


def _equal(problem: Problem, verdicts: Verdicts) -> Array:
    """Which pairs of returned columns share a cluster."""
    values, groups = verdicts.values, verdicts.clusters
    same = groups[..., None] == groups[..., None, :]
    if problem.A.is_real_form and (odd := same.sum(-1) % 2 == 1).any():
        # The real form's values come twice, even where rounding has set the two apart.
        bounds = np.where(odd, verdicts.value_bounds, -np.inf)
        gaps = np.abs(values[..., None] - values[..., None, :])
        same |= gaps <= bounds[..., None] + bounds[..., None, :]
    return same


def blocks_of(problem: Problem, verdicts: Verdicts) -> Array:
    """A number for each returned column, which those within the problem's `closeness` share."""
    assert problem.closeness is not None
    values, (share, unit) = verdicts.values, problem.closeness
    greatest = np.maximum(np.abs(values).max(-1, keepdims=True, initial=0), unit)
    # Along the last axis but one, NumPy reduces such small arrays several times as fast.
    spreads = (np.abs(values[..., None] - values[..., None, :]) * _equal(problem, verdicts)).max(-2)
    return overlapping(values, np.maximum(share * greatest / 2, spreads))


def mask_of(problem: Problem, solution: Solution) -> Array:
    """Which pairs of returned columns share a block of T."""
    if solution.is_simple and solution.blocks is None:
        *batch, k = solution.values.shape
        return np.tile(np.eye(k, dtype=bool), (*batch, 1, 1))
    if (blocks := solution.blocks) is None:
        return _equal(problem, solution.verdicts)
    return blocks[..., None] == blocks[..., None, :]


def doubtful(problem: Problem, verdicts: Verdicts, share: float = 0.0) -> Array:
    """Which members have a repeated value; or two of a real problem that differ by less than this
    share of the greatest, or of one."""
    twice, k = problem.A.is_real_form, verdicts.values.shape[-1]
    found = verdicts.cut.any(-1) | (verdicts.clusters.max(-1) + 1 < k // (1 + twice))
    if not share or twice:
        return np.asarray(found)
    return np.asarray(found | are_close(verdicts.values, share))


def are_close(values: Array, share: float) -> Array:
    """Which members have two values that differ, but by less than that."""
    values = np.sort(values)
    gaps = values[..., 1:] - values[..., :-1]
    close = gaps < share * abs(values).max(-1, keepdims=True, initial=1)
    return np.asarray((close & (gaps != 0)).any(-1))


def norms_of(problem: Problem, X: Tensor, X_bar: Tensor) -> tuple[Tensor, Tensor]:
    """Of the columns of the vectors, which are one without a mass, and of their cotangent."""
    loads = problem.A.norms(X_bar)
    return torch.ones_like(loads) if problem.M is None else problem.A.norms(X), loads


def rounding_of_turns(epsilon: float, sizes: Tensor, loads: Tensor) -> Tensor:
    """The rounding error of N - N^T, where N is X^T X_bar. `sizes` and `loads` are the norms of
    the columns of X and of X_bar."""
    noise = 2 * epsilon * sizes[..., None] * loads[..., None, :]
    return noise + noise.mT


def close_gap(epsilon: float) -> float:
    """The gap, as a share of the values or of one, beyond which `may_split` need not be asked."""
    return 8 * epsilon ** (3 / 4)


def may_split(
    epsilon: float, values: Tensor, same: Tensor, weights: Tensor, N: Tensor, noise: Tensor
) -> Tensor:
    """Whether the gradient may lack a term that mixes two pairs, for a loss of values and vectors.

    That term is (N - N^T) / gap. It is lost where two values are the `same`, or so close that the
    `noise` in N swamps it. For X f(values) X^T it is a multiple of the off-diagonal entry of a
    matrix whose diagonal is `weights`, the values' cotangent, and of which N is a multiple too. So
    the entry is to the weights' difference as N's is to its diagonal's. Where N's diagonal shows no
    difference, nothing rules the term out.
    """
    share = epsilon ** (1 / 4)  # the error of the term that is tolerated
    turns, coupling, swamping = (N - N.mH).abs(), (N + N.mH).abs(), noise / share

    def differences(v: Tensor) -> Tensor:
        return (v[..., :, None] - v[..., None, :]).abs()

    gaps, sizes = differences(values), weights.abs()

    def is_lost(term: Tensor) -> Tensor:
        """For a term of about this size."""
        return same | (torch.maximum(turns, term * gaps) < swamping)

    greater = torch.maximum(sizes[..., :, None], sizes[..., None, :])
    diagonal = differences(N.diagonal(dim1=-2, dim2=-1).real)
    shown = differences(weights) * (1 + coupling / (diagonal + noise + TINY))
    unequal = (shown > share * greater) & is_lost(greater)
    unseen = (coupling > swamping) & (diagonal <= noise + math.sqrt(epsilon) * coupling)
    unseen &= is_lost(coupling / values.abs().amax(-1)[..., None, None].clamp(min=TINY))
    others = ~torch.eye(N.shape[-1], dtype=torch.bool, device=N.device)
    return ((unequal | unseen) & others).any()
