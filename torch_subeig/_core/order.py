"""The order and the signs of the returned columns, for one matrix and for a batch.

With a start, column j continues its column j, and has a positive product with it. Without one the
values ascend, and a fixed random vector sets the signs, which leaves no ties to break.
"""

from __future__ import annotations

import numpy as np

from .._support.constants import Array
from .estimates import along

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
