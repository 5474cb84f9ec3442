"""What the cotangents say about equal eigenvalues, by rules that all paths and sizes share.

The texts are constant, so that Python shows each warning once.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .._core.estimates import overlapping
from .._core.solution import Solution, Verdicts
from .._inputs.problem import Problem
from .._support.constants import TINY, Array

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
    if problem.settings.copies > 1 and (odd := same.sum(-1) % 2 == 1).any():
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
    if (blocks := solution.blocks) is None:
        return _equal(problem, solution.verdicts)
    return blocks[..., None] == blocks[..., None, :]


def doubtful(problem: Problem, verdicts: Verdicts, share: float = 0.0) -> Array:
    """Which members have a repeated value; or two of a real problem that differ by less than this
    share of the greatest, or of one."""
    copies, k = problem.settings.copies, verdicts.values.shape[-1]
    found = verdicts.cut.any(-1) | (verdicts.clusters.max(-1) + 1 < k // copies)
    if not share or copies > 1:
        return np.asarray(found)
    values = np.sort(verdicts.values)
    gaps = values[..., 1:] - values[..., :-1]
    close = gaps < share * abs(values).max(-1, keepdims=True, initial=1)
    return np.asarray(found | (close & (gaps != 0)).any(-1))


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
