"""What is known of the spectrum just beyond the block, and what that proves of the block."""

from __future__ import annotations

import math

import numpy as np
import torch

from ..._constants import TINY, Array
from ..._core.accuracy import conclusive_residuals, resolution
from ..._core.block import Block
from ..._core.ritz import reordered
from ..._core.search import Search
from ..._core.target import Target
from .correction import Projection


class GapCertificate:
    """The finding of a cycle that a gap follows the block, with no missed pair before it."""

    def __init__(self, search: Search, target: Target) -> None:
        self._search, self._target = search, target
        # No more eigenvalues than the block has columns lie before this distance.
        self._bound = -math.inf
        self._neighbour = math.inf  # the distance of the nearest Ritz value outside the block

    @property
    def certified(self) -> bool:
        return self._bound > -math.inf

    def _distances(self, block: Block) -> Array:
        return self._target.distance(block.values, block.residuals)

    def value_rounding(self, dtype: torch.dtype) -> float:
        """How far rounding can move an eigenvalue in a recurrence of this type."""
        search = self._search
        return max(2 * torch.finfo(dtype).eps * search.norm, search.rounding)

    def _nearness(self, block: Block, dtype: torch.dtype) -> float:
        """Values this near to the block's cannot be told from them, and belong in it."""
        search = self._search
        unresolved = min(resolution(search, block), block.worst)
        return (
            4 * self.value_rounding(dtype)
            + 2 * unresolved
            + 2 * search.result_epsilon * block.largest
        )

    def _point(self, distance: float, block: Block) -> float:
        return float(self._target.at(np.array(distance), block.values[-1]))

    def threshold(self, block: Block, dtype: torch.dtype) -> float | None:
        """The point beyond which a Ritz value must join the block, while any can."""
        last = float(self._distances(block)[-1])
        return None if self.certified else self._point(last + self._nearness(block, dtype), block)

    def learn(self, block: Block, projection: Projection, dtype: torch.dtype) -> None:
        """Try to certify half of the gap that the projection shows."""
        if self.certified:
            return
        self._neighbour = self._target.distance_of(projection.neighbour)
        distance = (float(self._distances(block)[-1]) + self._neighbour) / 2
        if not projection.missed and projection.excludes(self._point(distance, block)):
            self._bound = distance - self.value_rounding(dtype)

    def trimmed(self, block: Block, dtype: torch.dtype) -> Block:
        """The block without the guards that are clearly apart from the wanted columns."""
        if self.certified or block.width == block.last + 1:
            return block
        distances = self._distances(block)[block.last :]
        apart = np.flatnonzero(np.diff(distances) > 2 * self._nearness(block, dtype))
        if not len(apart):
            return block
        self._neighbour = float(distances[apart[0] + 1])
        return reordered(self._search, block, block.last + 1 + int(apart[0]))

    def gaps(self, block: Block) -> Array:
        """Each column's distance to the spectrum outside the block; a low guess until certified."""
        distances = self._distances(block)
        first, last = float(distances[0]), float(distances[-1])
        if self.certified:
            beyond = self._bound
        elif last < self._neighbour < math.inf:
            beyond = (last + self._neighbour) / 2
        else:
            beyond = last + (last - first) / (4 * block.width)
        return np.maximum(beyond - distances, self._search.rounding + TINY)

    def verifies(self, block: Block, gaps: Array) -> bool:
        """Whether no other pairs belong in place of the wanted ones."""
        inside = self._bound > self._distances(block)[-1]
        return bool(
            inside and (block.residuals <= conclusive_residuals(self._search, block, gaps)).all()
        )
