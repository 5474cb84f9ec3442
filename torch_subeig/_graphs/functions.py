"""X f(values) X^H on each graph's lowest pairs: times a signal, or at some of its entries.

No edge joins two components, so it is a function of each one's own matrix T. That is diagonal in
value. Only its blocks of close values need the divided differences, and few components have any.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._autograd import transforms
from .._autograd.matrix_function import Response, off_diagonal
from .._autograd.products import Reordered, entries
from .._kernels.csr import row_offsets
from .._kernels.stacks import offsets_of, places_of
from .._support import torch_private as private
from .._support.constants import Array
from .._support.transfers import download, upload
from .groups import Group, Lowest, segment_gram, segment_rotate, stacked_rows


class _Blocks(NamedTuple):
    """The blocks of close values in a group's T, for the components that have any."""

    members: Array
    columns: Array  # for each: those that share a block, and then repeats that have no weight
    rows: Tensor  # the places of those among the columns of all components
    T: Tensor  # (members, columns, columns)
    used: Tensor  # which of the columns are taken


class _Piece(NamedTuple):
    group: Group
    X: Tensor
    blocks: _Blocks | None


class TakenPairs:
    """All that functions of the same pairs share. They work in the precision of `dtype`."""

    def __init__(
        self, lowest: Lowest, taken: list[Array], dtype: torch.dtype, units: Tensor | None = None
    ) -> None:
        """With `units`, a function takes each graph's values over its unit."""
        self.parts, self.pieces = lowest.parts, list[_Piece]()
        values, chosen = [], []
        for group, own in zip(lowest.groups, taken, strict=True):
            members, coupled = group.coupled(own)
            # The further columns only showed where the copies of the last value end.
            width = int(np.flatnonzero(own.any(0) | coupled.any((0, 1))).max(initial=0)) + 1
            group, own, coupled = group.narrowed(width), own[:, :width], coupled[:, :width, :width]
            if units is not None:
                unit = units.index_select(0, self.tensor(lowest.owners[group.run]))
                group = group._replace(T=group.T / unit[:, None, None])
            X = group.X.to(dtype.to_complex() if group.X.is_complex() else dtype).contiguous()
            matter = len(members) and transforms.differentiated([group.T])
            blocks = self._blocks(group.T, own, members, coupled) if matter else None
            self.pieces.append(_Piece(group, X, blocks))
            values.append(group.values_with_gradient().flatten())
            chosen.append(own.ravel())
        mask = np.concatenate(chosen)
        self.values = stacked_rows(values).index_select(0, self.tensor(np.flatnonzero(mask)))
        self._places = self.tensor(mask.cumsum() * mask)

    def tensor(self, small: Array) -> Tensor:
        return upload(small, self.parts.label.device)

    def spread(self, images: Tensor) -> list[Tensor]:
        """From a row for each of the `values` to (components, columns, channels) for each group,
        with zeros for the pairs that are not taken."""
        images = pad(images.to(self.pieces[0].X.dtype), (0, 0, 1, 0)).index_select(0, self._places)
        shapes = [piece.group.values.shape for piece in self.pieces]
        parts = images.split([*map(math.prod, shapes)]) if shapes[1:] else [images]
        return [part.unflatten(0, shape) for part, shape in zip(parts, shapes, strict=True)]

    def _blocks(self, T: Tensor, taken: Array, members: Array, coupled: Array) -> _Blocks:
        width, shared = taken.shape[1], np.asarray(coupled.any(2))
        counts = shared.sum(1, keepdims=True)
        real = np.arange(counts.max()) < counts
        columns = np.argsort(~shared, axis=1, kind="stable")[:, : real.shape[1]]
        columns = np.where(real, columns, columns[:, :1])
        rows = members[:, None] * width + columns
        places = rows[:, :, None] * width + columns[:, None]
        each = np.arange(len(members))[:, None, None]
        kept = coupled[each, columns[:, :, None], columns[:, None]]
        kept &= real[:, :, None] & real[:, None]
        kept |= np.eye(real.shape[1], dtype=bool)
        T = T.flatten().index_select(0, self.tensor(places.ravel())).view(places.shape)
        used = self.tensor(taken.take(rows))
        return _Blocks(members, columns, self.tensor(rows.ravel()), T * self.tensor(kept), used)


class _OnGroup(NamedTuple):
    """A function on one group."""

    piece: _Piece
    weights: Tensor  # (components, columns, channels)
    E: Tensor | None  # the off-diagonal part of f(T): (channels, members, columns, columns)


class GraphFunction(NamedTuple):
    """Its results end in a dimension for the channels."""

    pairs: TakenPairs
    groups: list[_OnGroup]

    @staticmethod
    def of(pairs: TakenPairs, f: Response) -> GraphFunction:
        """f sees the values that are taken, as one vector."""
        groups = []
        for piece, weights in zip(pairs.pieces, pairs.spread(f(pairs.values).T), strict=True):
            blocks = piece.blocks
            E = None if blocks is None else off_diagonal(f, blocks.T, blocks.used).to(piece.X.dtype)
            groups.append(_OnGroup(piece, weights, E))
        return GraphFunction(pairs, groups)

    def combined(self, coefficients: Tensor) -> GraphFunction:
        """The function whose channels are these columns' combinations of the present ones."""
        C = coefficients.to(self.groups[0].weights)
        groups = [
            _OnGroup(piece, weights @ C, None if E is None else torch.tensordot(C, E, ([0], [0])))
            for piece, weights, E in self.groups
        ]
        return GraphFunction(self.pairs, groups)

    def times(self, signal: Tensor, mix: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """(nodes, columns of the signal, channels). With `mix`, which maps the signal's
        coefficients to a column for each channel, each filters its own: (nodes, 1, channels)."""
        nodes, places = self.pairs.parts.nodes, self.pairs.parts.places
        signal, results = Reordered.apply(signal, nodes, places), []
        for (group, X, blocks), weights, E in self.groups:
            H = segment_gram(
                group.offsets,
                X,
                (signal if len(X) == len(signal) else signal[group.rows]).to(X.dtype),
            )
            H = H[..., None] if mix is None else mix(H).to(X.dtype)[:, :, None]
            W = H * weights[:, :, None]
            if blocks is not None and E is not None:
                own = H.flatten(0, 1).index_select(0, blocks.rows).unflatten(0, blocks.used.shape)
                turned = (E @ own.movedim(-1, 0)).movedim(0, -1).flatten(0, 1)
                W = W.flatten(0, 1).index_add(0, blocks.rows, turned).view(W.shape)
            results.append(segment_rotate(group.offsets, X, W.flatten(2)).unflatten(1, W.shape[2:]))
        return Reordered.apply(stacked_rows(results), places, nodes)

    def at(self, pairs: Tensor) -> Tensor:
        """(pairs, channels), for a (2, pairs) of valid nodes."""
        parts, pieces = self.pairs.parts, self.groups
        with private.suspended():
            owner, other = (parts.label.index_select(0, ends) for ends in pairs)
            left, right = (parts.places.index_select(0, ends) for ends in pairs)
            terms = torch.stack([left, right, torch.where(owner == other, owner, -1)])
        if len(pieces) == 1:
            return self._entries(pieces[0], terms)
        with private.suspended():
            order = owner.argsort(stable=True)
            firsts = download(row_offsets(owner, len(parts.sizes)))
            own = []
            for run, rows, *_ in (piece.group for piece in self.pairs.pieces):
                origin = self.pairs.tensor(np.array([[rows.start], [rows.start], [run.start]]))
                own.append(terms[:, order[firsts[run.start] : firsts[run.stop]]] - origin)
            back = order.argsort()
        return Reordered.apply(torch.cat([*map(self._entries, pieces, own)]), back, order)

    def _entries(self, part: _OnGroup, terms: Tensor) -> Tensor:
        """For terms that name two of the group's rows, and their component."""
        ((group, X, blocks), weights, E), tensor = part, self.pairs.tensor
        out = entries(terms, X, X.conj(), weights)
        if blocks is None or E is None:
            return out
        # The rows of the members that have blocks, and the terms among those.
        members, firsts = blocks.members, offsets_of(self.pairs.parts.sizes[group.run])
        sizes, shifts = np.diff(firsts)[members], np.full(len(firsts), -1)
        shifts[members] = firsts[members] - offsets_of(sizes)[:-1]
        with private.suspended():
            shift = tensor(shifts)[terms[2].clamp(min=-1)]
            left, right = (terms[:2] - shift) * (shift >= 0)
            terms = torch.stack([torch.zeros_like(left), right, torch.where(shift < 0, -1, left)])
        places = places_of(firsts, members)[:, None] * X.shape[1] + blocks.columns.repeat(sizes, 0)
        V = X.flatten().index_select(0, tensor(places.ravel())).view(places.shape)
        E = E.movedim(0, -1)
        VE = segment_rotate(tensor(offsets_of(sizes)), V, E.flatten(2))
        coupled = entries(terms, V.new_ones(1, V.shape[1]), V.conj(), VE.unflatten(1, E.shape[2:]))
        return out + coupled
