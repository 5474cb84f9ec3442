"""What the cotangents say about equal eigenvalues, by rules that all paths and sizes share.

The texts are constant, so that Python shows each warning once.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._support.constants import TINY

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
