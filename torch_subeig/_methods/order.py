"""The order and the signs of the returned columns, for one matrix and for a batch.

With a start, column j continues its column j, and has a positive product with it. Without one the
values ascend, and a fixed random vector sets the signs, which leaves no ties to break.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels.stacks import offsets_of
from .._operators.rows import Rows
from .._support.constants import EPSILON, Array
from .._support.small import eigh, matmul, svd
from .._support.transfers import later
from .estimates import Estimates, along, overlapping, value_errors

SIGN_SEED = 0x5167  # of that vector


def order_of(values: Array, wanted: Array, shares: Array | None) -> Array:
    """The wanted columns as they are returned: in the start's order, or else ascending. `shares`
    has a row for each column of the start, and a column for each of the block."""
    if shares is None:
        return along(wanted, along(values, wanted).argsort(kind="stable"))
    return along(wanted, matching(along(shares.swapaxes(-1, -2), wanted).swapaxes(-1, -2)))


def signs_of(overlap: Array, columns: Array) -> Array:
    """Those of the returned columns. `overlap` has the block's products with each column of the
    start, or else with the one fixed vector."""
    *batch, height, width = overlap.shape
    rows = np.arange(columns.shape[-1]) % height
    return np.where(along(overlap.reshape(*batch, -1), rows * width + columns) < 0, -1.0, 1.0)


def matching(shares: Array) -> Array:
    """For each start column, the column that continues it; the greatest shares choose first.

    `shares` is a square with a row for each start column, or a batch of such squares.
    """
    best, rows = shares.argmax(-1), np.arange(shares.shape[-1])
    if (np.sort(best) == rows).all():
        return best
    left = np.nan_to_num(shares).reshape(-1, len(rows), len(rows))
    columns = np.full(left.shape[:2], -1)
    while (free := columns < 0).any():
        liked = left.argmax(2)
        member, row = np.nonzero(free & (along(left.argmax(1), liked) == rows))
        columns[member, row] = liked[member, row]
        left[member, row] = left[member, :, liked[member, row]] = -1
    return columns.reshape(best.shape)


# The start's Gram matrix is ignored if it is this near the identity.
NEARLY_ORTHONORMAL = 0.05


class StartVectors:
    """The first k columns of the start, normalised. An `overlap` is their product with a block."""

    def __init__(self, rows: Rows, X: Tensor) -> None:
        self.X = X
        self.followed = X.shape[1]  # how many directions of the span approximate any pair
        self._gram = partial(rows.gram, X, X, True) if X.is_cpu else later(rows.inner(X, X, True))

    @cached_property
    def _to_orthonormal(self) -> Array | None:
        G = self._gram()
        if np.abs(G - np.eye(len(G))).sum(1).max() < NEARLY_ORTHONORMAL:
            return None
        U, S, _ = svd(G)
        # Weaker directions are the Gram matrix's rounding.
        kept = 64 * len(G) * EPSILON < S
        return (U[:, kept] / np.sqrt(S[kept])).T

    def follow(self, count: int) -> None:
        """Take the other directions for random ones."""
        self.followed = count

    def _of_span(self, overlap: Array) -> Array:
        return overlap if self._to_orthonormal is None else self._to_orthonormal @ overlap

    def weights(self, overlap: Array) -> Array:
        """How much of each column of the block lies in the start's span."""
        return (self._of_span(overlap) ** 2).sum(0)

    def holds(self, overlap: Array) -> bool:
        """A quick test that the block has three quarters or more of each followed direction."""
        count = self.followed
        return not count or bool(np.sort(self.weights(overlap))[-count] > 1 - 1 / (4 * count))

    def captured(self, overlap: Array) -> float:
        """The squared cosine of the widest angle between the followed directions and the block."""
        cosines = svd(self._of_span(overlap))[1] if self._of_span(overlap).size else ()
        return float(cosines[min(self.followed, len(cosines)) - 1] ** 2) if len(cosines) else 1.0

    def missing(self, overlap: Array) -> Array:
        """The combinations of the start of which less than half is in the block."""
        span = self._of_span(overlap)
        shares, U = eigh(matmul(span, span.T))
        return self._of_span(np.eye(len(overlap))).T @ U[:, shares < 0.5]

    def continuing(self, overlap: Array) -> Array:
        """k columns of the block: those most in the start's span, and then the leading ones."""
        weights, k = self.weights(overlap).tolist(), len(overlap)
        chosen = sorted(range(len(weights)), key=lambda j: -weights[j])[: self.followed]
        if self.followed < k:
            chosen += sorted(set(range(len(weights))) - set(chosen))[: k - self.followed]
        return np.array(sorted(chosen))


# The returned columns of blocks of exact pairs, for all members of a batch at once.
#
# An iteration keeps its columns near the start as it goes. The direct solver has not seen the
# start, so its vectors must be picked by it, and its clusters turned toward it.

# A weaker direction of the start, or of its share in a cluster, would be blurred by rounding beyond
# the orthogonality that results have.
_LEAST_DIRECTION = 1e-3


class Arrangement(NamedTuple):
    """X S is the block with the k returned vectors first."""

    columns: Array  # of the block: each new column is this one, or lies in its cluster
    signs: Array
    sure: Array  # the members for which the start leaves no doubt
    turned: Array  # those in which a cluster has a new basis
    turns: Array | None = None  # S, if there are any

    @property
    def S(self) -> Array:
        if self.turns is not None:
            return self.turns
        count, width = self.columns.shape
        S = np.zeros((count, width, width))
        S[np.arange(count)[:, None], self.columns, np.arange(width)] = self.signs
        return S


def _completed(returned: Array, signs: Array, width: int) -> tuple[Array, Array]:
    """The columns and their signs, followed by the block's others."""
    count, k = returned.shape
    if k == width:
        return returned, signs
    taken = np.zeros((count, width), dtype=bool)
    taken[np.arange(count)[:, None], returned] = True
    others = np.nonzero(~taken)[1].reshape(count, -1)
    return np.concatenate([returned, others], 1), np.concatenate([signs, np.ones(others.shape)], 1)


def arrange(
    block: Estimates, k: int, probed: Array | None, overlap: Array | None, gram: Array | None
) -> Arrangement:
    """The block's least distant columns come first. If it has been `probed` with the fixed vector,
    the values ascend. Otherwise column j continues that of the start, which has this `overlap` with
    the block. The start's `gram` matrix is given if the pairs themselves are those that it
    holds."""
    count, width = block.values.shape
    wanted, sure = np.arange(k)[None].repeat(count, 0), np.ones(count, dtype=bool)
    if overlap is not None:
        errors = value_errors(block.residuals, block.gaps())
        groups = overlapping(
            block.values, np.minimum(errors, block.tolerance / 4) + block.rounding / 2
        )
        equal = groups[:, :, None] == groups[:, None]
        if gram is not None:
            wanted, sure = _followed(torch.from_numpy(gram), overlap, groups, equal)
    if probed is not None:
        columns = order_of(block.values, wanted, None)
        return Arrangement(
            *_completed(columns, signs_of(probed, columns), width), sure, np.zeros(0, int)
        )
    assert overlap is not None
    shares = overlap**2 if equal.sum() == count * width else _pooled(overlap**2, groups)
    columns = order_of(block.values, wanted, shares)
    turned = np.flatnonzero(along(equal, columns).sum((1, 2)) > k)
    found = Arrangement(*_completed(columns, signs_of(overlap, columns), width), sure, turned)
    return _turned(found, overlap[turned], groups[turned]) if len(turned) else found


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


def _turned(found: Arrangement, overlap: Array, groups: Array) -> Arrangement:
    """With the basis nearest the start in each cluster."""
    members, turns, sure, (k, width) = found.turned, found.S, found.sure.copy(), overlap.shape[1:]
    S, groups = turns[members], groups + width * np.arange(len(members))[:, None]
    new = along(groups, found.columns[members])
    (columns, sizes), (places, _) = (_sorted_by(each, groups.size) for each in (groups, new))
    counts = np.bincount(new[:, :k].ravel(), minlength=groups.size)
    # Clusters of one size, and with as many returned columns, are turned together.
    for size, count in np.unique([sizes, counts], axis=1).T.tolist():
        if size < 2 or not count:
            continue
        own = np.flatnonzero((sizes == size) & (counts == count))
        run, member = offsets_of(sizes)[own, None] + np.arange(size), own[:, None, None] // width
        i, j = places[run][:, :, None], columns[run][:, None]
        shares = np.nan_to_num(overlap[member, i[:, :count], j])
        absent = np.linalg.norm(shares, axis=2, keepdims=True) < _LEAST_DIRECTION
        shares = np.where(absent, S[member, j, i[:, :count]], shares)
        S[member, j, i], strengths = nearest_basis(shares)
        sure[members[own[strengths[:, -1] <= _LEAST_DIRECTION / 2] // width]] = False
    turns[members] = S
    return found._replace(sure=sure, turns=turns)


def nearest_basis(shares: Array) -> tuple[Array, Array]:
    """As rows, the basis of a cluster that begins nearest to some start columns, which have these
    rows of `shares` in it: their polar factor, completed. Also their singular values."""
    U, strengths, Vh = torch.linalg.svd(torch.from_numpy(shares))
    first, rest = Vh.tensor_split([U.shape[-1]], dim=-2)
    return torch.cat([U @ first, rest], dim=-2).numpy(), strengths.numpy()


def _sorted_by(groups: Array, count: int) -> tuple[Array, Array]:
    """The columns of all members, group after group; and the size of each group."""
    order = groups.argsort(axis=None, kind="stable") % groups.shape[1]
    return order, np.bincount(groups.ravel(), minlength=count)
