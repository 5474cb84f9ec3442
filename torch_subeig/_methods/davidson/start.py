"""The first basis: the whole start, or the sum of its columns.

The errors of k columns are independent, so each takes Krylov steps of its own to remove. A sum has
one error, but its Krylov space must first part the columns again. That pays if much is to gain.
"""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from ..._core.block import Block
from ..._core.search import Search
from ..._support.constants import TINY, Array
from .basis import Basis

# Tuned (operators): the factor on the residuals from which the sum is better: before the columns
# have been multiplied, and after.
_MERGING_GAIN, _LATE_MERGING_GAIN = 20, 60
_RANDOM_SHARE = 0.3  # Tuned (operators): a sum with this relative residual is of a random start.


def load(search: Search, basis: Basis, start: Block | Tensor | None, may_merge: bool) -> bool:
    """Returns whether columns were merged that may have to be added after all."""
    if start is None:
        basis.extend(basis.orthonormalize(search.rows.random(1, search.next_seed())))
        return False
    may_merge &= search.k > 1 and basis.capacity > 2 * search.k + 1
    if isinstance(start, Block):
        return _load_pairs(search, basis, start, may_merge)
    rows, width = search.rows, start.shape[1]
    Q = basis.orthonormalize(start.clone())
    if not may_merge:
        basis.extend(Q)
        return False
    turn = np.linalg.qr(np.ones((width, 1)), mode="complete")[0]
    total = rows.rotate(Q, turn[:, :1])
    basis.extend(total, image := search.A.matmul(total))
    size = max(float(rows.norms(image)[0]), math.sqrt(search.A.moments()[1]), TINY)
    residual = float(rows.norms(rows.project_out(Q, image))[0]) / size
    if residual > _MERGING_GAIN * search.tol:
        return residual < _RANDOM_SHARE
    basis.extend(rows.rotate(Q, turn[:, 1:]))
    return False


def distances_from_wanted(values: Array, wanted: Array) -> Array:
    """Of each value from the nearest wanted one. Those themselves sort first."""
    distances = np.abs(values - values[wanted, None]).min(0)
    distances[wanted] = -1
    return distances


def _load_pairs(search: Search, basis: Basis, start: Block, may_merge: bool) -> bool:
    rows, wanted = search.rows, start.wanted
    gains = np.maximum(start.residuals[wanted] / max(search.tolerance, TINY), 1)
    if may_merge and np.log(gains).mean() > math.log(_LATE_MERGING_GAIN):
        weights = np.isin(np.arange(start.width), wanted)[:, None] / math.sqrt(search.k)
        basis.extend(rows.rotate(start.X, weights), rows.rotate(start.W, weights))
        return True
    distances = distances_from_wanted(start.values, wanted)
    columns = np.sort(np.argsort(distances, kind="stable")[: basis.capacity])
    basis.extend(rows.columns(start.X, columns), rows.columns(start.W, columns))
    return False
