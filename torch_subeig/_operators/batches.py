"""Batches of matrices and of blocks: their shapes, their members, and their columns side by
side."""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

Place = tuple[int, ...]


def common_batch(A: Place, M: Place, *blocks: Tensor | None) -> Place:
    """The batch that those of two matrices and of some blocks broadcast to."""
    shapes = {(), A, M}
    for B in blocks:
        shapes.add(() if B is None else tuple(B.shape[:-2]))
    return max(shapes) if len(shapes) <= 2 else np.broadcast_shapes(*shapes)


def member_of(batch: Tensor, place: Place, rank: int) -> Tensor:
    """The member, of `rank` dimensions, at this place of a batch that the tensor broadcasts to."""
    sizes = batch.shape[: batch.ndim - rank]
    own = place[len(place) - len(sizes) :]
    return batch[tuple(i % size for i, size in zip(own, sizes, strict=True))] if sizes else batch


def flattened(batch: Tensor, shape: tuple[int, ...], rank: int) -> Tensor:
    """The tensor broadcast to this shape of batch, with one member after another."""
    core = batch.shape[batch.ndim - rank :]
    if batch.shape[: batch.ndim - rank] == shape:
        return batch if len(shape) == 1 else batch.reshape(math.prod(shape), *core)
    return batch.expand(*shape, *core).reshape(math.prod(shape), *core)


def side_by_side(B: Tensor, batch: tuple[int, ...] = ()) -> Tensor:
    """One block: the members of the `batch` below one another, and any further ones alongside."""
    if B.ndim == 2:
        return B
    return B.permute(_below_first(B, batch)).reshape(math.prod(batch) * B.shape[-2], -1)


def shaped_like(block: Tensor, B: Tensor, batch: tuple[int, ...] = ()) -> Tensor:
    """The inverse of `side_by_side`."""
    if B.ndim == 2:
        return block
    order = _below_first(B, batch)
    return block.reshape([B.shape[dim] for dim in order]).permute(np.argsort(order).tolist())


def _below_first(B: Tensor, batch: tuple[int, ...]) -> list[int]:
    """B's dimensions: those over which the matrix varies, the rows, and then all others."""
    own = [dim for dim, size in enumerate(batch, B.ndim - 2 - len(batch)) if size > 1]
    return [*own, B.ndim - 2, *(dim for dim in range(B.ndim - 2) if dim not in own), B.ndim - 1]
