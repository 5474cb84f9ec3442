"""From stored sparse indices, which may be anything, to a checked and canonical pattern."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._kernels.csr import LARGEST_INDEX, Pattern, Survey, entry_rows, row_offsets
from .._kernels.dispatch import kernels_for
from .._support import torch_private as private
from .._support.transfers import download, later


@dataclass(frozen=True)
class Layout:
    """The analysis of a matrix's indices, which holds for any values."""

    indices: tuple[Tensor, Tensor]  # as stored: offsets or rows, and columns
    compressed: bool
    pattern: Pattern
    places: Tensor | None  # each stored entry's place in the pattern; None if that is its own
    copied: bool = False  # that no tensor is the user's
    sound: Tensor | None = None  # whether the indices were valid, if only the device knows that

    @staticmethod
    def of(pattern: Pattern) -> Layout:
        """For a canonical pattern that is not the user's."""
        return Layout((pattern.offsets, pattern.columns), True, pattern, None, copied=True)

    def canonical(self, values: Tensor) -> Tensor:
        """The pattern's values, differentiably: sorted, with duplicates summed."""
        if self.sound is not None:
            return values * torch.where(self.sound, 1.0, math.nan)
        if self.places is None:
            return values
        out = values.new_zeros(self.pattern.entries, dtype=torch.float64)
        return out.index_put((self.places,), values.double(), accumulate=True)

    def fits(self, indices: tuple[Tensor, Tensor], compressed: bool, n: int) -> bool:
        """Whether it may, by all that is known without reading the indices."""
        return (compressed, n) == (self.compressed, self.pattern.width) and all(
            (ours.dtype, ours.device, ours.shape) == (theirs.dtype, theirs.device, theirs.shape)
            for ours, theirs in zip(self.indices, indices, strict=True)
        )

    def has(self, indices: tuple[Tensor, Tensor]) -> bool:
        """Whether these, which it `fits`, are its own."""
        pairs = list(zip(self.indices, indices, strict=True))
        if indices[0].is_cpu:
            return all(torch.equal(*pair) for pair in pairs)
        return not download(torch.stack([torch.ne(*pair).any() for pair in pairs])).any()

    def owned(self) -> Layout:
        """A copy that the user's later writes to their index tensors cannot reach."""
        if self.copied:
            return self
        first, second = self.indices
        return replace(
            self, indices=(first.clone(), second.clone()), pattern=self.pattern.owned(), copied=True
        )


def analyse(
    name: str,
    indices: tuple[Tensor, Tensor],
    compressed: bool,
    values: Tensor,
    shape: tuple[int, int],
) -> tuple[Layout, Survey | None]:
    """Check the indices. The survey of the values is a by-product, where there is one."""
    (first, columns), (height, width) = indices, shape
    _require_shapes(name, indices, compressed, values, shape)
    rows = first
    if compressed:
        offsets = _checked_offsets(name, first, len(columns))
        kernels = kernels_for(values.device)
        found, narrowed = kernels.survey(offsets, columns.contiguous(), values.contiguous(), width)
        if (survey := found()).bad_entry >= 0:
            raise _out_of_range(name, survey.bad_entry, columns, width)
        if survey.canonical:
            return Layout(indices, True, Pattern(offsets, narrowed, width), None), survey
        rows = entry_rows(offsets, len(columns))
    else:
        sides = ((rows, height), (columns, width)) if len(rows) else ()
        ends = [later(torch.stack(torch.aminmax(index))) for index, _ in sides]
        for (index, size), extremes in zip(sides, ends, strict=True):
            if extremes()[0] < 0 or extremes()[1] >= size:
                entry = int(((index < 0) | (index >= size)).nonzero()[0])
                raise _out_of_range(name, entry, index, size)
    pattern, places = coalesce(rows, columns, shape)
    return Layout(indices, compressed, pattern, places), None


def unread_layout(name: str, indices: tuple[Tensor, Tensor], values: Tensor, n: int) -> Layout:
    """For compressed indices that the host must not wait for. If any is invalid, the device puts
    valid ones in their place, and the values become NaN. Rows keep their order and duplicates."""
    _require_shapes(name, indices, True, values, (n, n))
    (offsets, columns), entries = indices, len(values)
    inside = columns.clamp(0, n - 1)
    sound = (offsets[1:] >= offsets[:-1]).all() & (inside == columns).all()
    sound &= (offsets[0] == 0) & (offsets[-1] == entries)
    rising = offsets.long() * sound
    rising[-1:].fill_(entries)
    return Layout(indices, True, Pattern(rising, inside.int(), n, True), None, True, sound)


def _require_shapes(
    name: str,
    indices: tuple[Tensor, Tensor],
    compressed: bool,
    values: Tensor,
    shape: tuple[int, int],
) -> None:
    (first, columns), (height, width) = indices, shape
    if width > LARGEST_INDEX:
        raise ValueError(f"{name} has {width:,} columns; the most is {LARGEST_INDEX:,}.")
    if not {first.dtype, columns.dtype} <= {torch.int32, torch.int64}:
        raise TypeError(f"{name} has indices of {columns.dtype}. Convert them to int32 or int64.")
    if columns.shape != values.shape or (not compressed and first.shape != values.shape):
        raise ValueError(f"{name} has {columns.numel()} indices but {values.numel()} values.")
    if compressed and first.shape != (height + 1,):
        raise ValueError(f"{name} needs {height + 1} index pointers, not {first.numel()}.")


def coalesce(
    rows: Tensor, columns: Tensor, shape: tuple[int, int]
) -> tuple[Pattern, Tensor | None]:
    """The pattern of entries in range, and each entry's place in it unless that is its own."""
    height, width = shape
    keys, places = rows.long() * width + columns, None
    if not (keys[1:] > keys[:-1]).all():
        keys, places = torch.unique(keys, return_inverse=True)
        rows = keys // width
        columns = keys - rows * width
    return Pattern(row_offsets(rows, height), columns.int().contiguous(), width), places


def _checked_offsets(name: str, offsets: Tensor, entries: int) -> Tensor:
    offsets = offsets.long().contiguous()
    if offsets.is_cpu and not private.active():
        own = offsets.numpy()
        first, last, falls = own[0], own[-1], (own[1:] < own[:-1]).any()
    else:
        falling = (offsets[1:] < offsets[:-1]).sum()
        first, last, falls = download(torch.stack([offsets[0], offsets[-1], falling]))
    if first != 0 or last != entries or falls:
        raise ValueError(
            f"{name}'s index pointers are out of range: they must rise from 0 to its {entries} "
            f"entries, and run from {int(offsets[0])} to {int(offsets[-1])}. Rebuild the matrix."
        )
    return offsets


def _out_of_range(name: str, entry: int, index: Tensor, size: int) -> ValueError:
    return ValueError(
        f"{name} has an index out of range: entry {entry} has index {int(index[entry])}, which "
        f"must lie in 0..{size - 1}. Check that indices start at 0, and the matrix's size."
    )
