"""LOBPCG (Knyazev 2001): an end of the spectrum, with the user's preconditioner.

Each step is Rayleigh-Ritz on the block, its preconditioned residuals and its last change.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from .._constants import TINY, Array
from .._core.accuracy import resolution
from .._core.block import Block
from .._core.method import Iterate, Method
from .._core.orthogonal import orthonormalize
from .._core.ritz import rayleigh_ritz
from .._core.search import Search
from .._operators.base import BlockMap


class Lobpcg(Method):
    """The block keeps the width that it comes with."""

    name = "lobpcg"

    def __init__(self, search: Search, block: Block, precondition: BlockMap) -> None:
        self._search, self._precondition = search, precondition
        self.block = rayleigh_ritz(search, block.X.clone())
        self._change: list[torch.Tensor] = []

    def step(self) -> Iterate:
        search, rows, old = self._search, self._search.rows, self.block
        assert search.target is not None
        R = rows.residuals(old.X, old.W, old.values, 1 / np.maximum(old.residuals, TINY))
        S = torch.cat([self._precondition(R), *self._change], dim=1)[:, : rows.n - old.width]
        for _ in range(2):
            orthonormalize(rows, rows.project_out(old.X, S), search.next_seed())
        self.block = block = rayleigh_ritz(search, torch.cat([old.X, S], dim=1), keep=old.width)
        self._change = [rows.project_out(old.X, block.X.clone())]
        moved = float(np.linalg.norm(rows.norms(self._change[0])[block.wanted]))
        distances = search.target.distance(block.values)
        gaps = np.maximum(distances[-1] - distances, TINY)
        verified = self._next_pair_is_resolved(distances)
        return Iterate(
            block, "preconditioned", verified, moved, gaps, precondition=self._precondition
        )

    def _next_pair_is_resolved(self, distances: Array) -> bool:
        """Whether the first guard holds less of any missed vector than a random one would."""
        search, block, last = self._search, self.block, self.block.last
        if last + 1 == block.width:
            return False
        margin = distances[last + 1] - distances[last] + resolution(search, block)
        limit = max(margin / (4 * math.sqrt(search.A.n)), 3 * search.rounding)
        return bool(block.residuals[last + 1] <= limit)
