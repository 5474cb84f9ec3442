"""The lowest pairs of many small components at once, with gradients that clusters cannot break."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._batches.direct import radii_of, whole_clusters
from .._constants import EPSILON, Array
from .._core.search import VALUE_ROUNDING
from .._derivatives.clusters import turns_are_noise
from .._kernels.dispatch import kernels_for
from .._kernels.graphs import Components, Edges
from .._kernels.precision import without_autocast
from .._kernels.stacks import Diagonalization, offsets_of
from .._transfers import upload

# A round's matrices, and its vectors, have at most about this many elements.
_ELEMENTS_PER_ROUND = 1 << 20


@dataclass(frozen=True)
class SmallPieces:
    """The first `count` components. Blocks have their rows in the order of `parts.nodes`.

    As in _derivatives/eigenpairs.py, values form a cluster if their errors overlap, in float64 and
    in a result whose type has this `epsilon`. And those of the k that are within `share` of their
    greatest share a block of T.
    """

    edges: Edges
    parts: Components
    count: int
    k: int
    epsilon: float
    share: float

    def runs(self) -> list[slice]:
        sizes, runs, first = self.parts.sizes[: self.count], [], 0
        while first < self.count:
            elements = sizes[first:].cumsum() * sizes[first:]
            last = first + max(1, int(np.searchsorted(elements, _ELEMENTS_PER_ROUND)))
            runs.append(slice(first, first := last))
        return runs


class _Round:
    """A run of components, solved. Its vectors are the k lowest, and the rest of their clusters."""

    def __init__(
        self, pieces: SmallPieces, run: slice, values: Tensor, null: Tensor, whole: bool
    ) -> None:
        self._pieces, self._kernels, self.run = pieces, kernels_for(values.device), run
        stack = self._kernels.deflated_laplacians(pieces.edges, values, null, pieces.parts, run)
        self._found = found = self._kernels.diagonalize(stack)
        first = int(offsets_of(pieces.parts.sizes)[run.start])
        self.rows = slice(first, first + int(stack.rows[-1]))
        counts = np.minimum(stack.orders - 1, pieces.k)
        counts = _through_clusters(found, counts, pieces.epsilon) if whole else counts
        places = np.arange(max(pieces.k, counts.max()))
        self._chosen = np.where(places < counts[:, None], places, -1)
        self.X, quotients, _ = found.pairs(self._chosen)
        # Rounding must not undo the order.
        self.known = np.maximum.accumulate(quotients, axis=1) * (self._chosen >= 0)
        self.values = stack.tensor(self.known)

    def cotangents(self, T_bar: Tensor, X_bar: Tensor, null: Tensor) -> tuple[Tensor, Tensor]:
        """The U for which the matrices' gradients are those of trace(U^T L X), and null's."""
        kernels, stack, values, X = self._kernels, self._found.stack, self.values, self.X
        k, epsilon, offsets = self._pieces.k, self._pieces.epsilon, stack.tensor(stack.rows)
        N, tops = kernels.segment_gram(offsets, X, X_bar), stack.tensor(stack.sizes[:, None])
        Z = self._found.resolve(self._chosen[:, :k], kernels.segment_rotate(offsets, X, -N, X_bar))
        gaps = values[:, None, :k] - values[:, :, None]
        radii = VALUE_ROUNDING * EPSILON / 2 * tops + epsilon * values.abs()
        same = gaps.abs() <= radii[:, None, :k] + radii[:, :, None]
        if self._pieces.share:
            greatest = values[:, :k].amax(1)[:, None, None]
            same[:, :k] |= gaps[:, :k].abs() <= self._pieces.share * greatest
        loads = kernels.segment_gram(offsets, X_bar, X_bar).diagonal(dim1=1, dim2=2).sqrt()
        noise = turns_are_noise(epsilon, N[:, :k], torch.ones_like(loads), loads)
        C = N.div_(gaps).masked_fill_(same, 0)
        C[:, :k] = torch.where(same[:, :k], T_bar, C[:, :k].masked_fill(noise, 0))
        U = kernels.segment_rotate(offsets, X, C.sub_(kernels.segment_gram(offsets, X, Z)), Z)
        along = kernels.segment_gram(offsets, U, null[self.rows, None]).mul_(tops[:, None])
        return U, kernels.segment_rotate(offsets, X[:, :k], along)[:, 0]


def _through_clusters(found: Diagonalization, counts: Array, epsilon: float) -> Array:
    """Each count, raised until it ends at a gap."""
    stack, values = found.stack, found.values
    firsts, orders = stack.rows[:-1], stack.orders
    radii = radii_of(
        values, np.repeat(stack.sizes, orders), int(orders.max()), epsilon, torch.float64
    )
    begins = np.ones(len(values), dtype=bool)
    begins[1:] = np.diff(values) > radii[1:] + radii[:-1]
    begins[firsts] = True
    wanted = np.arange(len(values)) < np.repeat(firsts + counts, orders)
    return np.add.reduceat(whole_clusters(wanted, begins), firsts, dtype=np.int64)


class LowestPairs(torch.autograd.Function):
    """T and X of the k lowest pairs after the zero mode, padded with zeros, from the Laplacian's
    values and the unit zero modes. Those are lifted above all other values, which a value near zero
    could not be told from. The third result holds T's diagonal on the host."""

    @staticmethod
    def forward(
        ctx: Any, pieces: SmallPieces, differentiated: bool, values: Tensor, null: Tensor
    ) -> Any:
        k, count, ctx.pieces, ctx.rounds = pieces.k, pieces.count, pieces, []
        found, X = np.empty((count, k)), values.new_empty(pieces.parts.sizes[:count].sum(), k)
        for run in pieces.runs():
            solved = _Round(pieces, run, values, null, differentiated)
            found[run], X[solved.rows] = solved.known[:, :k], solved.X[:, :k]
            ctx.rounds += [solved] if differentiated else []
        ctx.save_for_backward(null)
        ctx.mark_non_differentiable(on_host := torch.from_numpy(found))
        return torch.diag_embed(upload(found, X.device)), X, on_host

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, T_bar: Tensor, X_bar: Tensor, _: Tensor) -> Any:
        (null,), pieces, X_bar = ctx.saved_tensors, ctx.pieces, X_bar.contiguous()
        edges, parts, null_bar = pieces.edges, pieces.parts, torch.zeros_like(null)
        blocks = null.new_zeros(2, len(null), pieces.k)
        with without_autocast(null.device):
            for solved in ctx.rounds:
                rows = solved.rows
                blocks[0, rows], null_bar[rows] = solved.cotangents(
                    T_bar[solved.run], X_bar[rows], null
                )
                blocks[1, rows] = solved.X[:, : pieces.k]
        U, X = (B.index_select(0, parts.places) for B in blocks)
        gradient = kernels_for(null.device).sparse_gradient(edges.pattern, U, X)
        # An edge of weight zero may join two components; it is no entry of either.
        inside = parts.label.index_select(0, edges.rows) == parts.label.index_select(
            0, edges.columns
        )
        return None, None, gradient.mul_(inside), null_bar
