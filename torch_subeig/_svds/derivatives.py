"""The singular value decomposition of a tall block, with derivatives at repeated values.

Let N = U^H U_bar and L = Q^H Q_bar. In the singular bases the gradient has the entries

    skew(N + L)_ij / (s_j - s_i) + skew(N - L)_ij / (s_j + s_i).

At equal values the first term is 0 / 0, and is left out. That is exact for a loss of the subspaces,
of U Q^H and of symmetric functions of s. For one of U f(s) Q^H the cotangents do not determine it.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._autograd.transforms import Function, save
from .._solve.watching import PHASE, may_split, rounding_of_turns
from .._support.constants import EPSILON
from .._support.errors import GradientWarning, warn

_BASIS = (
    "The loss depends on the basis inside a cluster of equal singular values, or weighs them "
    "differently, as U diag(S) Vh does. So its gradient is finite but incomplete. It is exact for "
    "functions of the subspaces, of U Vh, and for symmetric functions of S. Write U diag(S) Vh as "
    "U @ (U.mH @ A), and any other U f(S) Vh by spectral_filter on A.mH @ A."
)
_CUT = (
    "k cuts a cluster of equal singular values, or the loss depends on the vectors of a zero one, "
    "so it has no gradient here; what turns into the rest of the cluster is left out. Change k."
)
_TANGENTS = (
    "Some singular values are repeated, and single triplets have no tangent there. These tangents "
    "are right for functions of each whole cluster's subspaces and sum."
)


class Clusters(NamedTuple):
    same: Tensor  # (..., k, k): which values cannot be told apart
    cut: Tensor  # (..., k): which ones cannot be told from one that is not returned
    epsilon: float  # of the result's type
    tol: float
    length: int  # of the right vectors, of which Q holds only the coordinates in a subspace


def _skew(N: Tensor) -> Tensor:
    return (N - N.mH) / 2


def _over(numerator: Tensor, denominator: Tensor, void: Tensor) -> Tensor:
    return numerator.masked_fill(void, 0) / denominator.masked_fill(void, 1)


def _is_zero(s: Tensor) -> Tensor:
    return s <= 64 * EPSILON * s[..., :1]


def decomposition_of(B: Tensor, epsilon: float) -> tuple[Tensor, Tensor, Tensor]:
    """The thin SVD, for a result of this precision. The images of Ritz vectors are as a rule
    orthogonal already, and need only be sorted and normalised."""
    gram = B.mH @ B
    sizes = gram.diagonal(dim1=-2, dim2=-1).real.sqrt()
    identity = torch.eye(B.shape[-1], dtype=B.dtype, device=B.device)
    skew = gram.div_(sizes[..., None] * sizes[..., None, :]).sub_(identity)
    # LAPACK's columns too may be 64 epsilons from orthogonal.
    if not skew.abs().max() <= max(64 * EPSILON, epsilon / 64):
        return torch.linalg.svd(B, full_matrices=False)
    s, order = sizes.sort(descending=True, stable=True)
    return B.gather(-1, order[..., None, :].expand(B.shape)) / s[..., None, :], s, identity[order]


class Triplets(Function):
    """U, s and Q with B = U diag(s) Q^H, where the greatest entry in a column of Q is positive.

    `fixed` equals B, but holds the subspace fixed. A first derivative of s alone goes there, and so
    needs no linear solve.
    """

    @staticmethod
    def forward(
        ctx: Any, B: Tensor, fixed: Tensor, clusters: Clusters, decomposition: tuple[Tensor, ...]
    ) -> tuple[Tensor, ...]:
        U, s, Qt = decomposition
        signs = Qt.gather(-1, Qt.abs().argmax(-1, keepdim=True)).sgn().mT
        U, s, Q, ctx.clusters = U * signs, s.clone(), Qt.mH * signs, clusters
        ctx.set_materialize_grads(False)
        save(ctx, U, s, Q)
        return U, s, Q

    @staticmethod
    def backward(ctx: Any, U_bar: Tensor | None, s_bar: Tensor | None, Q_bar: Tensor | None) -> Any:
        (U, s, Q), clusters = ctx.saved_tensors, ctx.clusters
        nothing, zero = torch.zeros_like(Q), _is_zero(s)[..., None, :]
        N, L = (nothing if bar is None else X.mH @ bar for X, bar in ((U, U_bar), (Q, Q_bar)))
        weights = torch.zeros_like(s) if s_bar is None else s_bar
        loads = torch.zeros_like(s) if U_bar is None else U_bar.detach().norm(dim=-2)
        # A square matrix's one zero value has a left vector: the one that the others leave.
        alone = (zero.sum(-1) == 1) & (U.shape[-2] == U.shape[-1])
        if (clusters.cut & (weights != 0) | zero[..., 0, :] & ~alone & (loads != 0)).any():
            warn(_CUT, GradientWarning)
        whole = math.sqrt(clusters.length / s.shape[-1])  # Q_bar's rounding is that of all rows
        sizes = loads if Q_bar is None else loads + whole * Q_bar.detach().norm(dim=-2)
        core = _turns(clusters, s, N + L, s_bar, sizes) + torch.diag_embed(weights)
        core = core + _over(_skew(N - L), s[..., None] + s[..., None, :], zero & zero.mT)
        B_bar = (
            U @ core if U_bar is None else U @ core + _over(U_bar - U @ N, s[..., None, :], zero)
        )
        if U_bar is None and Q_bar is None and not torch.is_grad_enabled():
            return None, B_bar @ Q.mH, None, None
        return B_bar @ Q.mH, None, None, None

    @staticmethod
    def jvp(ctx: Any, dB: Tensor, *_: Any) -> tuple[Tensor, ...]:
        (U, s, Q), same = ctx.saved_tensors, ctx.clusters.same
        if (same.sum(-1) > 1).any():
            warn(_TANGENTS, GradientWarning)
        P, zero = U.mH @ dB @ Q, _is_zero(s)[..., None, :]
        joint = _over((P + P.mH) / 2, s[..., None, :] - s[..., None], same)
        opposed = _over(_skew(P), s[..., None] + s[..., None, :], zero & zero.mT)
        dU = U @ (joint + opposed) + _over(dB @ Q - U @ P, s[..., None, :], zero)
        return dU, P.diagonal(dim1=-2, dim2=-1).real, Q @ (joint - opposed)


def _turns(clusters: Clusters, s: Tensor, N: Tensor, s_bar: Tensor | None, loads: Tensor) -> Tensor:
    """The first term of the gradient, for the sum N of both sides' products. The vectors'
    cotangents have columns of the sizes `loads`."""
    epsilon, gaps, turning = clusters.epsilon, s[..., None, :] - s[..., None], _skew(N)
    same, noise = clusters.same | (gaps == 0), rounding_of_turns(epsilon, torch.ones_like(s), loads)
    least = math.sqrt(max(epsilon, clusters.tol))
    felt = turning.abs() > 4 * least * (loads[..., None] + loads[..., None, :])
    incomplete = (same & felt).any()
    if s_bar is not None:
        uneven = (s_bar[..., None] - s_bar[..., None, :]).abs() > least * s_bar.abs().amax(-1)[
            ..., None, None
        ]
        incomplete = (
            incomplete | (same & uneven).any() | may_split(epsilon, s, same, s_bar, N, noise)
        )
    if felt.diagonal(dim1=-2, dim2=-1).any():
        warn(PHASE, GradientWarning)
    elif incomplete:
        warn(_BASIS, GradientWarning)
    if not torch.is_grad_enabled():  # where the loss feels a turn only by rounding, omit it
        same = same | (2 * turning.abs() <= noise)
    return _over(turning, gaps, same)
