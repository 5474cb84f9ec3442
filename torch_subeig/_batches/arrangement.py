"""Which columns of each block are returned, in which order, with which signs and in which basis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.estimates import along, overlapping, value_errors
from .._core.order import ascending, continuing, selection
from .._core.start import NEARLY_ORTHONORMAL
from .._kernels.diagonalization import residuals_of
from .._kernels.stacks import offsets_of
from .._operators.rows import WIDEST_SELECTION
from .._support.constants import Array
from .._support.transfers import upload
from .blocks import Blocks

# Derived: a weaker direction of the start, or of its share in a cluster, would be blurred by
# rounding beyond the orthogonality that results have.
_LEAST_DIRECTION = 1e-3


class Arrangement(NamedTuple):
    """The result is X S."""

    columns: Array  # of the block: each returned vector is this one, or lies in its cluster
    S: Array
    values: Array
    residuals: Array
    good: Array  # the members for which all this is sure

    def applied_to(self, X: Tensor) -> Tensor:
        """Many columns are gathered, unless a cluster has been turned."""
        if self.S.shape[1] <= WIDEST_SELECTION or np.count_nonzero(self.S) > self.columns.size:
            return X @ upload(self.S, X.device)
        index = upload(self.columns[:, None], X.device).expand(-1, X.shape[1], -1)
        return X.gather(2, index).mul_(upload(self.S.sum(1, keepdims=True), X.device))


def arrange(blocks: Blocks) -> Arrangement:
    """Without a start the values ascend. With one, column j continues its column j."""
    problems, k = blocks.problems, blocks.problems.k
    count, width = blocks.values.shape
    good = np.ones(count, dtype=bool)
    wanted = np.arange(k)[None].repeat(count, 0)
    overlaps = blocks.overlaps or problems.overlaps(blocks.X)
    if problems.start is None:
        return _ascending(blocks, wanted, overlaps.probe(), good)
    overlap = overlaps.start()
    errors = value_errors(blocks.residuals, blocks.gaps)
    radii = np.minimum(errors, blocks.tolerance / 4) + blocks.rounding / 2
    groups = overlapping(blocks.values, radii)
    equal = groups[:, :, None] == groups[:, None]
    if problems.settings.goal is None:
        wanted, good = _followed(torch.from_numpy(overlaps.gram()), overlap, groups, equal)
    if problems.settings.sort:
        return _ascending(blocks, wanted, overlaps.probe(), good)
    shares = overlap**2 if equal.sum() == count * width else _pooled(overlap**2, groups)
    columns = continuing(shares, wanted)
    leaning = overlap[np.arange(count)[:, None], np.arange(k), columns]
    found, mates = _selected(blocks, columns, leaning, good), along(equal, columns)
    if len(turned := np.flatnonzero(mates.sum((1, 2)) > k)):
        _turn(blocks, found, turned, overlap[turned], groups[turned])
    return found


def _ascending(blocks: Blocks, wanted: Array, leaning: Array, good: Array) -> Arrangement:
    columns = ascending(blocks.values, wanted)
    return _selected(blocks, columns, along(leaning[:, 0], columns), good)


def _selected(blocks: Blocks, columns: Array, leaning: Array, good: Array) -> Arrangement:
    S = selection(columns, leaning, blocks.values.shape[1])
    return Arrangement(
        columns, S, along(blocks.values, columns), along(blocks.residuals, columns), good
    )


def _pooled(shares: Array, groups: Array) -> Array:
    """Each share, summed over its cluster."""
    terms = torch.from_numpy(shares)
    index = torch.from_numpy(groups)[:, None].expand_as(terms)
    return torch.zeros_like(terms).scatter_add_(2, index, terms).gather(2, index).numpy()


def _followed(G: Tensor, overlap: Array, groups: Array, equal: Array) -> tuple[Array, Array]:
    """The k columns that lie most in the start's span, and whether no other vector could. G
    is the start's Gram matrix."""
    k = overlap.shape[1]
    good, identity = np.ones(len(G), dtype=bool), torch.eye(k, dtype=G.dtype, device=G.device)
    if (G - identity).abs_().sum(2).max() > NEARLY_ORTHONORMAL / k:
        L, failed = torch.linalg.cholesky_ex(G)
        good = ((failed == 0) & (L.diagonal(dim1=1, dim2=2).amin(1) > _LEAST_DIRECTION)).numpy()
        overlap = torch.linalg.solve_triangular(L, torch.from_numpy(overlap), upper=False).numpy()
    weights = (overlap**2).sum(1)
    # A cluster's basis can be turned so that its first columns take all of its weight.
    filled = np.minimum(_pooled(weights[:, None], groups)[:, 0] - np.tril(equal, -1).sum(2), 1)
    wanted = np.argsort(-filled, axis=1, kind="stable")[:, :k]
    return wanted, good & (along(filled, wanted).min(1) > np.maximum(k - weights.sum(1), 0.5))


def _turn(
    blocks: Blocks, found: Arrangement, members: Array, overlap: Array, groups: Array
) -> None:
    """Give these members' clusters the basis nearest the start: the overlap's polar factor."""
    problems, S, width = blocks.problems, found.S[members], groups.shape[1]
    groups = groups + width * np.arange(len(members))[:, None]
    returned = along(groups, found.columns[members])
    (columns, sizes), (rows, counts) = (
        _sorted_by(each, groups.size) for each in (groups, returned)
    )
    # Clusters of one size, and with as many returned columns, are turned together.
    for size, count in np.unique([sizes, counts], axis=1).T.tolist():
        if size < 2 or not count:
            continue
        own = np.flatnonzero((sizes == size) & (counts == count))
        i = rows[offsets_of(counts)[own, None] + np.arange(count)][:, :, None]
        j = columns[offsets_of(sizes)[own, None] + np.arange(size)][:, None]
        member = own[:, None, None] // width
        shares = np.nan_to_num(overlap[member, i, j])
        absent = np.linalg.norm(shares, axis=2, keepdims=True) < _LEAST_DIRECTION
        shares = torch.from_numpy(np.where(absent, S[member, j, i], shares))
        U, strengths, Vh = torch.linalg.svd(shares, full_matrices=False)
        S[member, j, i] = (U @ Vh).numpy()
        found.good[members[own[strengths[:, -1].numpy() <= _LEAST_DIRECTION / 2] // width]] = False
    index = problems.tensor(members)
    X, C = blocks.X[index] @ problems.tensor(S), problems.C[index].double()
    values, R = residuals_of((C + C.mT).div_(2), X)
    found.S[members] = S
    sums = torch.stack([values[:, 0], torch.linalg.vector_norm(R, dim=1)])
    found.values[members], found.residuals[members] = sums.numpy(force=True)


def _sorted_by(groups: Array, count: int) -> tuple[Array, Array]:
    """The columns of all members, group after group; and the size of each group."""
    order = groups.argsort(axis=None, kind="stable") % groups.shape[1]
    return order, np.bincount(groups.ravel(), minlength=count)
