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

    def __init__(self, search: Search, block: Block, precondition: BlockMap, given: int) -> None:
        """So many of the block's directions were `given` by the start; the others were random."""
        self._search, self._precondition, self._given = search, precondition, given
        self.block = rayleigh_ritz(search, block.X.clone())
        self._change: list[torch.Tensor] = []

    def step(self) -> Iterate:
        search, rows, old = self._search, self._search.rows, self.block
        R = rows.residuals(old.X, old.W, old.values, 1 / np.maximum(old.residuals, TINY))
        S = torch.cat([self._precondition(R), *self._change], dim=1)[:, : rows.n - old.width]
        for _ in range(2):
            orthonormalize(rows, rows.project_out(old.X, S), search.next_seed())
        self.block = block = rayleigh_ritz(search, torch.cat([old.X, S], dim=1), keep=old.width)
        self._change = [rows.project_out(old.X, block.X.clone())]
        moved = float(np.linalg.norm(rows.norms(self._change[0])[block.wanted]))
        distances = search.distances(block)
        gaps = np.maximum(distances[-1] - distances, TINY)
        verified = self._guards_are_resolved(distances)
        return Iterate(
            block, "preconditioned", verified, moved, gaps, precondition=self._precondition
        )

    def _guards_are_resolved(self, distances: Array) -> bool:
        """Whether the leading guards hold less of any missed vector than a random one would.

        The start may have brought converged columns along, and those prove nothing. So there must
        be one more than it had.
        """
        search, block, last = self._search, self.block, self.block.last
        guards = slice(last + 1, max(self._given, last + 1) + 1)
        if guards.stop > block.width:
            return False
        margins = distances[guards] - distances[last] + resolution(search, block)
        limits = np.maximum(margins / (4 * math.sqrt(search.A.n)), 3 * search.rounding)
        return bool((block.residuals[guards] <= limits).all())
