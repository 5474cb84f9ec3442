"""The start block as a reference: which Ritz vectors continue it, in which order and basis."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from .._constants import EPSILON, Array
from .._operators.rows import Rows
from .._small import svd


class Anchor:
    """The first k columns of the start, normalised. An `overlap` is their product with a block."""

    def __init__(self, rows: Rows, X: Tensor) -> None:
        self.X = X
        G = rows.gram(X, X, symmetric=True)
        if np.abs(G - np.eye(len(G))).sum(1).max() < 0.05:
            self._whiten = None
        else:
            U, S, _ = svd(G)
            kept = 64 * len(G) * EPSILON < S
            self._whiten = (U[:, kept] / np.sqrt(S[kept])).T

    def _of_span(self, overlap: Array) -> Array:
        return overlap if self._whiten is None else self._whiten @ overlap

    def weights(self, overlap: Array) -> Array:
        """How much of each column of the block lies in the start's span."""
        return (self._of_span(overlap) ** 2).sum(0)

    def captured(self, overlap: Array, count: int) -> float:
        """The squared cosine of the `count`-th principal angle between the start and the block."""
        cosines = svd(self._of_span(overlap))[1] if self._of_span(overlap).size else ()
        return float(cosines[min(count, len(cosines)) - 1] ** 2) if len(cosines) else 1.0


def nearest_basis(overlap: Array) -> Array:
    """The rotation of a cluster whose leading columns are nearest to the start's columns in it."""
    _, sizes, Vh = svd(overlap)
    rank = max(1, int((sizes > 0.1 * sizes[0]).sum()))
    inside = overlap @ Vh[:rank].T
    # Pivoting picks start columns that are independent within the cluster.
    chosen, rest = [], inside.copy()
    for _ in range(rank):
        squares = (rest**2).sum(1)
        chosen.append(int(squares.argmax()))
        pivot = rest[chosen[-1]]
        rest = rest - np.outer(rest @ pivot, pivot) / max(squares.max(), EPSILON**2)
    U, _, Wh = svd(inside[sorted(chosen)])
    return np.concatenate([Vh[:rank].T @ (U @ Wh).T, Vh[rank:].T], axis=1)


def matching(overlap: Array) -> Array:
    """For each start column, the column that continues it; the greatest overlaps choose first."""
    sizes = np.abs(overlap)
    order = sizes.argmax(1)
    if len(set(order.tolist())) == len(order):
        return order
    for _ in order:
        i, j = np.unravel_index(sizes.argmax(), sizes.shape)
        order[i] = j
        sizes[i, :] = sizes[:, j] = -1
    return order
