"""The order and the signs of the returned columns, for one matrix and for a batch.

With a start, column j continues its column j, and has a positive product with it. Without one the
values ascend, and a fixed random vector sets the signs, which leaves no ties to break.
"""

from __future__ import annotations

import numpy as np

from .._support.constants import Array
from .estimates import along

SIGN_SEED = 0x5167  # of that vector


def ascending(values: Array, wanted: Array) -> Array:
    """The wanted columns, by their values."""
    return along(wanted, along(values, wanted).argsort(kind="stable"))


def continuing(shares: Array, wanted: Array) -> Array:
    """The wanted columns in the start's order. `shares` has a row for each column of the start,
    and a column for each of the block."""
    return along(wanted, matching(along(shares.swapaxes(-1, -2), wanted).swapaxes(-1, -2)))


def selection(columns: Array, leaning: Array, width: int) -> Array:
    """The matrix that picks these columns of a block, and turns those that lean the wrong way."""
    chosen = np.arange(width)[:, None] == columns[..., None, :]
    return chosen * signs_for(leaning)[..., None, :]


def signs_for(leaning: Array) -> Array:
    return np.where(leaning < 0, -1.0, 1.0)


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
