"""The matrix is written out, and all its values are found. No pair can be missed."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from .._core.block import Block
from .._core.estimates import radii_of, whole_clusters
from .._core.method import Iterate, Method
from .._core.ritz import all_pairs, known_pairs, rayleigh_ritz
from .._core.search import Search
from .._kernels.stacks import Stack
from .._support.constants import EPSILON, EPSILON32, Array


def predicted_seconds(search: Search) -> float:
    """Infinity if that would take undue memory."""
    A = search.A
    seconds = A.diagonalizing_seconds
    if seconds < math.inf and _selects(search):
        seconds = A.costs.ritz_call + A.costs.selected_pairs(A.n, search.k, 1)
    return seconds + A.entries_seconds()


def _selects(search: Search) -> bool:
    """Whether the values alone tell which vectors are needed."""
    return search.goal is not None and search.rows.euclidean and not search.rows.sharded


class Direct(Method):
    """Toward a goal it finds only the wanted vectors, with the rest of their clusters. Otherwise,
    or if those are not accurate enough, it finds all. Further steps only remove rounding errors."""

    name = "direct"

    def __init__(self, search: Search, family: str) -> None:
        self._search, self._family = search, family

    def begin(self) -> Iterate:
        search = self._search
        entries = search.A.entries() if search.rows.euclidean and not search.rows.sharded else None
        if entries is not None and _selects(search):
            iterate = self._selected(entries)
            if iterate.block.worst <= search.tolerance:
                return iterate
        self.block = self._with_noise(all_pairs(search, entries))
        return self.step() if self.block.worst > search.tolerance else self._iterate()

    def step(self) -> Iterate:
        self.block = rayleigh_ritz(self._search, self.block.X.clone())
        return self._iterate()

    def _iterate(self) -> Iterate:
        gaps = np.full(self.block.width, np.inf)
        return Iterate(self.block, self._family, True, 0.0, gaps, error=0.0)

    def _with_noise(self, block: Block) -> Block:
        """Entries that came from rounded products are off by more than their residuals show."""
        search = self._search
        noise = (search.A.precision - EPSILON) * search.norm / 2
        return replace(block, residuals=np.hypot(block.residuals, noise))

    def _selected(self, entries: Tensor) -> Iterate:
        search, rows, n = self._search, self._search.rows, self._search.A.n
        assert search.goal is not None
        peak = max(-float(entries.min()), float(entries.max()))
        found = rows.kernels.diagonalize(Stack(entries.view(-1), np.array([n]), np.array([peak])))
        values = found.values
        search.aim(target := search.goal.within(values[0], values[-1]))
        distances = target.distance(values)
        search.observe(values)
        radii = radii_of(values, search.norm, n, search.result_epsilon) + search.rounding
        radii += min(search.result_epsilon, EPSILON32) * search.norm  # see `Estimates.blur`
        begins = np.append(True, np.diff(values) > radii[1:] + radii[:-1])
        count = min(search.k + (search.goal.kind == "magnitude"), n)  # see `Stage.rivals`
        wanted = whole_clusters(distances <= np.sort(distances)[count - 1], begins)
        order = np.where(wanted, distances, np.inf).argsort(kind="stable")[: wanted.sum()]
        X = found.pairs(order[None]).vectors
        W = entries @ X
        block = known_pairs(search, X, W, *rows.quotients(X, W, values[order]))
        self.block = block = self._with_noise(block)
        others = np.concatenate([[-np.inf], values[~wanted], [np.inf]])
        above = others.searchsorted(block.values)
        gaps = np.minimum(others[above] - block.values, block.values - others[above - 1])

        def solve(R: Tensor, shifts: Array, sizes: Array, excess: Array) -> Tensor:
            nearest = order[np.abs(shifts[:, None] - values[order]).argmin(1)]
            load = rows.project_out(block.X, R / rows.tensor(sizes))
            return rows.project_out(block.X, found.resolve(nearest[None], load))

        return Iterate(block, self._family, True, 0.0, gaps, 0.0, solver=solve, isolated=True)
