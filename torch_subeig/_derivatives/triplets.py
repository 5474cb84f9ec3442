"""The singular value decomposition of a tall block, with derivatives at repeated values.

Let N = U^H U_bar and L = Q^H Q_bar. In the singular bases the gradient has the entries

    skew(N + L)_ij / (s_j - s_i) + skew(N - L)_ij / (s_j + s_i).

At equal values the first term is 0 / 0. Its limit is zero for a loss of the subspaces, of U Q^H and
of symmetric functions of s. For a loss of U diag(s) Q^H it is sym(N)_ij / s, and such a loss is
known by the cotangent of s, which then varies as the diagonal of N / s does.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._autograd.transforms import save
from .._constants import EPSILON
from .._errors import GradientWarning, warn
from .phases import PHASE

_BASIS = (
    "The loss depends on the basis inside a cluster of equal singular values, or weighs them "
    "differently, so its gradient is finite but incomplete. It is exact for functions of the "
    "subspaces, of U Vh, of U diag(S) Vh, and for symmetric functions of S."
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


def _skew(N: Tensor) -> Tensor:
    return (N - N.mH) / 2


def _over(numerator: Tensor, denominator: Tensor, void: Tensor) -> Tensor:
    return numerator.masked_fill(void, 0) / denominator.masked_fill(void, 1)


def _is_zero(s: Tensor) -> Tensor:
    return s <= 64 * EPSILON * s[..., :1]


class Triplets(torch.autograd.Function):
    """U, s and Q with B = U diag(s) Q^H, where the greatest entry in a column of Q is positive.

    `fixed` equals B, but holds the subspace fixed. A first derivative of s alone goes there, and so
    needs no linear solve.
    """

    @staticmethod
    def forward(ctx: Any, B: Tensor, fixed: Tensor, clusters: Clusters) -> tuple[Tensor, ...]:
        U, s, Qt = torch.linalg.svd(B, full_matrices=False)
        signs = Qt.gather(-1, Qt.abs().argmax(-1, keepdim=True)).sgn().mT
        U, Q, ctx.clusters = U * signs, Qt.mH * signs, clusters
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
        if (clusters.cut & (weights != 0) | zero[..., 0, :] & (loads != 0)).any():
            warn(_CUT, GradientWarning)
        sizes = loads + L.detach().norm(dim=-2) + (weights * s).detach().abs()
        core = _turns(clusters, s, N, L, s_bar, sizes) + torch.diag_embed(weights)
        core = core + _over(_skew(N - L), s[..., None] + s[..., None, :], zero & zero.mT)
        B_bar = (
            U @ core if U_bar is None else U @ core + _over(U_bar - U @ N, s[..., None, :], zero)
        )
        if U_bar is None and Q_bar is None and not torch.is_grad_enabled():
            return None, B_bar @ Q.mH, None
        return B_bar @ Q.mH, None, None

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


def _turns(
    clusters: Clusters, s: Tensor, N: Tensor, L: Tensor, s_bar: Tensor | None, sizes: Tensor
) -> Tensor:
    """The first term of the gradient, or its limit. The cotangents' columns have these `sizes`."""
    gaps, turning = s[..., None, :] - s[..., None], _skew(N + L)
    sizes, mean = sizes[..., None] + sizes[..., None, :], (s[..., None] + s[..., None, :]) / 2
    noise = 4 * math.sqrt(max(clusters.epsilon, clusters.tol)) * sizes
    limit, known = _limit(s, N, L, s_bar, noise)
    # Between close values the limit is also better than a quotient of rounding errors.
    close = gaps.abs() <= math.sqrt(clusters.epsilon) * mean
    smooth = turning.abs() * mean <= 4 * (gaps.abs() + clusters.epsilon * mean) * sizes
    equal = clusters.same | (gaps == 0) | close & smooth & known
    if (turning.abs() > noise).diagonal(dim1=-2, dim2=-1).any():
        warn(PHASE, GradientWarning)
    elif (clusters.same & ~(known & (turning.abs() <= noise))).any():
        warn(_BASIS, GradientWarning)
    others = ~torch.eye(s.shape[-1], dtype=torch.bool, device=s.device)
    return _over(turning, gaps, equal) + _over(limit, mean, ~(equal & others & (mean > 0)))


def _limit(
    s: Tensor, N: Tensor, L: Tensor, s_bar: Tensor | None, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """The first term's limit times the value, and for which pairs the kind of loss is known."""
    if s_bar is None:
        return torch.zeros_like(N), torch.ones_like(N, dtype=torch.bool)

    def is_even(diagonal: Tensor) -> Tensor:
        return (diagonal[..., None] - diagonal[..., None, :]).abs() <= noise

    left, right = (s_bar * s - X.diagonal(dim1=-2, dim2=-1).real for X in (N, L))
    # An even cotangent is that of a symmetric function, unless all else fits the product too.
    product = ((N - L.mH).abs() <= noise) & (left.abs()[..., None] <= noise)
    plain = is_even(s_bar * s) & ~(product & product.mT)
    # A further loss on one subspace leaves the other side to go by.
    limit = torch.where(is_even(left), N + N.mH, (L + L.mH) * is_even(right)) * ~plain / 2
    return limit, plain | is_even(left) | is_even(right)
