"""Rayleigh-Ritz on the whole space, which is LAPACK's dense solver. No pair can be missed."""

from __future__ import annotations

import numpy as np

from .._core.method import Iterate, Method
from .._core.ritz import all_pairs, rayleigh_ritz
from .._core.search import Search


class Direct(Method):
    """All n pairs at once. Further steps only remove rounding errors."""

    name = "direct"

    def __init__(self, search: Search, family: str) -> None:
        self._search, self._family = search, family
        self.block = all_pairs(search)

    def begin(self) -> Iterate:
        return self.step() if self.block.worst > self._search.tolerance else self._iterate()

    def step(self) -> Iterate:
        self.block = rayleigh_ritz(self._search, self.block.X.clone())
        return self._iterate()

    def _iterate(self) -> Iterate:
        gaps = np.full(self.block.width, np.inf)
        return Iterate(self.block, self._family, True, 0.0, gaps, error=0.0)
