"""What an earlier matrix's pairs prove of the present one."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import _small as small
from ..._constants import EPSILON32, Array
from ..._core.accuracy import resolution
from ..._core.block import Block
from ..._core.search import VALUE_ROUNDING, Search
from ..._core.spectrum import Spectrum
from ..._core.target import Target
from ..._operators.base import SymmetricOperator
from ..._transfers import Later, later


class Proof(NamedTuple):
    """At most k eigenvalues lie before the distance `bound`."""

    bound: float
    V: Tensor
    S: Array  # V S are the Ritz vectors after the first k
    values: Array  # theirs
    cut: float  # about where the spectrum in the complement of V begins


@dataclass(frozen=True)
class Anchor:
    """Its matrix has no value before the distance `edge` in the complement of V."""

    V: Tensor  # float32
    values: Array
    edge: float
    spectrum: Spectrum

    @staticmethod
    def of(search: Search, block: Block) -> Anchor:
        """From a verified block. Without its residuals, V would be invariant."""
        k, doubt = search.k, resolution(search, block) + math.hypot(*block.residuals[: search.k])
        edge = float(search.distances(block)[k - 1]) - doubt
        return Anchor(block.X[:, :k].float().contiguous(), block.values[:k], edge, search.spectrum)

    def measured(self, A: SymmetricOperator) -> Later[Array]:
        """V^T R and R^T R, where R holds the anchor's residuals in this matrix."""
        rows, V = A.rows, self.V
        R = torch.addcmul(A.matmul(V), V, rows.tensor(self.values).float(), value=-1)
        return later(torch.stack([rows.inner(B, R, symmetric=True) for B in (V, R)]))

    def proof(
        self, measured: Array, k: int, target: Target, change: float, norm: float
    ) -> Proof | None:
        """For a matrix of at most this `norm`, which is within `change` of the anchor's.

        With H = V^T A V and R = A V - V H, the Schur complement shows that A has no more values
        below t than H - R^T R / (beyond - t) has, if the complement of V has none below `beyond`.
        """
        E = measured[0]
        squares, H = measured[1] - small.matmul(E, E), np.diag(self.values) + E
        values, S = small.eigh(H)
        order = np.argsort(target.distance(values), kind="stable")
        last, following = target.distance(values[order[k - 1 : k + 1]]).tolist()
        rounding = VALUE_ROUNDING * EPSILON32 * norm
        if not (beyond := self.edge - change - rounding) > last:
            return None
        point = min(following, (last + beyond) / 2)
        sides = {"smallest": [1], "largest": [-1]}.get(target.kind, [1, -1])
        lowered = small.eigvalsh(
            np.stack([side * H - squares / (beyond - point) for side in sides])
        )
        bound = min(point, float(np.sort(lowered, axis=None)[k])) - rounding
        return Proof(bound, self.V, S[:, order[k:]], values[order[k:]], self.edge)
