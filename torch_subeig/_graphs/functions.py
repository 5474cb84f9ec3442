"""X f(values) X^H on each graph's lowest pairs: times a signal, or at some of its entries.

No edge joins two components, so it is a function of each one's own matrix T. That is diagonal in
value. Only its blocks of close values need the divided differences, and few components have any.
"""

from __future__ import annotations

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


class _Couplings(NamedTuple):
    """The off-diagonal part of f(T), for the components of a group that have one."""

    members: Array
    columns: Array  # for each: those that share a block, and then repeats that have no weight
    E: Tensor  # (channels, members, columns, columns)


class _OnGroup(NamedTuple):
    """The function on one group."""

    group: Group
    X: Tensor
    weights: Tensor  # (components, columns, channels), and zero for a pair that is not taken
    blocks: _Couplings | None


class GraphFunction:
    """It works in the precision of `dtype`. Its results end in a dimension for the channels."""

    def __init__(
        self, lowest: Lowest, f: Response, dtype: torch.dtype, units: Tensor | None = None
    ) -> None:
        """With `units`, f takes each graph's values over its unit, and must vanish at the last."""
        self._parts, self._device = lowest.parts, lowest.parts.label.device
        groups, taken = lowest.groups, lowest.taken()
        if units is not None:
            owners = (self._tensor(lowest.owners[group.run]) for group in groups)
            groups = [
                group._replace(T=group.T / units.index_select(0, owner)[:, None, None])
                for group, owner in zip(groups, owners, strict=True)
            ]
        images = self._images(f, groups, taken)
        self._pieces = []
        for group, own, weights in zip(groups, taken, images, strict=True):
            X = group.X.to(dtype.to_complex() if group.X.is_complex() else dtype)
            blocks = self._blocks(f, group, own, X.dtype)
            self._pieces.append(_OnGroup(group, X, weights.to(X.dtype), blocks))

    def _tensor(self, small: Array) -> Tensor:
        return upload(small, self._device)

    def _images(self, f: Response, groups: list[Group], taken: list[Array]) -> list[Tensor]:
        """f sees the values that are taken, as one vector."""
        chosen = np.concatenate([own.ravel() for own in taken])
        values = torch.cat([group.values_with_gradient().flatten() for group in groups])
        images = f(values.index_select(0, self._tensor(np.flatnonzero(chosen)))).T
        images = pad(images, (0, 0, 1, 0)).index_select(0, self._tensor(chosen.cumsum() * chosen))
        pieces = images.split([own.size for own in taken])
        return [piece.unflatten(0, own.shape) for piece, own in zip(pieces, taken, strict=True)]

    def _blocks(
        self, f: Response, group: Group, taken: Array, dtype: torch.dtype
    ) -> _Couplings | None:
        if not transforms.differentiated([group.T]):
            return None
        width, (members, coupled) = taken.shape[1], group.coupled(taken)
        if not len(members):
            return None
        shared = np.asarray(coupled.any(2))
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
        T = group.T.flatten().index_select(0, self._tensor(places.ravel())).view(places.shape)
        E = off_diagonal(f, T * self._tensor(kept), self._tensor(taken.take(rows)))
        return _Couplings(members, columns, E.to(dtype))

    def times(self, signal: Tensor, mix: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """(nodes, columns of the signal, channels). With `mix`, which maps the signal's
        coefficients to a column for each channel, each filters its own: (nodes, 1, channels)."""
        nodes, places = self._parts.nodes, self._parts.places
        signal, results = Reordered.apply(signal, nodes, places), []
        for group, X, weights, blocks in self._pieces:
            H = segment_gram(
                group.offsets,
                X,
                (signal if len(X) == len(signal) else signal[group.rows]).to(X.dtype),
            )
            H = H[..., None] if mix is None else mix(H).to(X.dtype)[:, :, None]
            W = H * weights[:, :, None]
            if blocks is not None:
                rows = self._tensor((blocks.members[:, None] * H.shape[1] + blocks.columns).ravel())
                own = H.flatten(0, 1).index_select(0, rows).unflatten(0, blocks.columns.shape)
                turned = (blocks.E @ own.movedim(-1, 0)).movedim(0, -1).flatten(0, 1)
                W = W.flatten(0, 1).index_add(0, rows, turned).view(W.shape)
            results.append(segment_rotate(group.offsets, X, W.flatten(2)).unflatten(1, W.shape[2:]))
        return Reordered.apply(stacked_rows(results), places, nodes)

    def at(self, pairs: Tensor) -> Tensor:
        """(pairs, channels), for a (2, pairs) of valid nodes."""
        parts, pieces = self._parts, self._pieces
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
            for run, rows, *_ in (piece.group for piece in pieces):
                origin = self._tensor(np.array([[rows.start], [rows.start], [run.start]]))
                own.append(terms[:, order[firsts[run.start] : firsts[run.stop]]] - origin)
            back = order.argsort()
        return Reordered.apply(torch.cat([*map(self._entries, pieces, own)]), back, order)

    def _entries(self, part: _OnGroup, terms: Tensor) -> Tensor:
        """For terms that name two of the group's rows, and their component."""
        group, X, weights, blocks = part
        out = entries(terms, X, X.conj(), weights)
        if blocks is None:
            return out
        # The rows of the members that have blocks, and the terms among those.
        members, firsts = blocks.members, offsets_of(self._parts.sizes[group.run])
        sizes, shifts = np.diff(firsts)[members], np.full(len(firsts), -1)
        shifts[members] = firsts[members] - offsets_of(sizes)[:-1]
        with private.suspended():
            shift = self._tensor(shifts)[terms[2].clamp(min=-1)]
            left, right = (terms[:2] - shift) * (shift >= 0)
            terms = torch.stack([torch.zeros_like(left), right, torch.where(shift < 0, -1, left)])
        places = places_of(firsts, members)[:, None] * X.shape[1] + blocks.columns.repeat(sizes, 0)
        V = X.flatten().index_select(0, self._tensor(places.ravel())).view(places.shape)
        E = blocks.E.movedim(0, -1)
        VE = segment_rotate(self._tensor(offsets_of(sizes)), V, E.flatten(2))
        coupled = entries(terms, V.new_ones(1, V.shape[1]), V.conj(), VE.unflatten(1, E.shape[2:]))
        return out + coupled
