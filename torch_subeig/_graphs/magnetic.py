"""The lowest pairs of magnetic Laplacians. A component has a zero mode only if it is balanced:
if the phases around each of its cycles cancel."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd.stored_values import hermitian_csr
from .._inputs import settings
from .._inputs.problem import Problem
from .._support.constants import Array
from .._support.transfers import download
from .eigenpairs import Solver
from .groups import Group

_MOST_STACKED = 256  # nodes. Components of one size up to this are solved as a dense batch.


class MagneticSolver(Solver):
    """For a charge that is not zero."""

    def groups(self, drop_trivial: bool | str, spare: int | None) -> list[Group]:
        """Each component's k + 1 lowest pairs, of which the first may be dropped."""
        kept = np.ones(len(self.parts.sizes), dtype=bool)
        if drop_trivial:
            balanced = self._balanced()
            kept = ~(self.first_modes(balanced) if drop_trivial == "first" else balanced)
        groups = self._components(self.k + 1 + (spare or 0))
        for j, group in enumerate(groups):
            group.present[:, 0] = kept[group.run]
            if drop_trivial == "first" and self.lifted[group.run].any():  # they have one column
                groups[j] = group._replace(T=group.T + 1, values=group.values + 1)
        return groups

    def hidden(self, drop_trivial: bool | str) -> int:
        return 0

    def _components(self, count: int) -> list[Group]:
        if not len(sizes := self.parts.sizes):
            return [self.no_group(slice(0, 0), 1)]
        begins = np.flatnonzero((np.diff(sizes, prepend=0) > 0) | (sizes > _MOST_STACKED))
        runs, groups = map(slice, begins.tolist(), [*begins[1:].tolist(), len(sizes)]), []
        for run, *entries in zip(runs, *self.entries(begins), strict=True):
            n, top = int(sizes[run.start]), int(self.firsts[run.start])
            rows, columns, values = entries[0] - top, entries[1] - top, entries[2]
            if n <= _MOST_STACKED:
                L = values.new_zeros(len(sizes[run]) * n, n).index_put((rows, columns % n), values)
                groups.append(self._solve(run, L.view(-1, n, n), None, count))
            else:
                L = hermitian_csr(self.pattern_of(rows, columns, n), values)
                groups.append(self._solve(run, L, self._start(top, n, count), count))
        return groups

    def _start(self, top: int, n: int, count: int) -> Tensor | None:
        if self.start is None:
            return None
        earlier = self.start[self.parts.nodes[top : top + n], : min(self.k, n - 1)]
        return torch.cat([earlier, self.random(n, count)], 1)[:, : min(count, n)]

    def _solve(self, run: slice, L: Tensor, X: Tensor | None, count: int) -> Group:
        k = min(count, L.shape[-1])
        options: dict[str, Any] = {"check": False, "tol": self.tol, "dtype": self.dtype}
        return self.solved(
            run, Problem.of(L, X, None, settings.parse(k=k, which="smallest", **options))
        )

    def _balanced(self) -> Array:
        """A spanning forest gives each node an angle. In a balanced component all edges agree."""
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import breadth_first_order

        graph, parts, n = self.graph, self.parts, self.graph.n
        used = download(graph.weights) > 0
        rows, columns, angles = (
            download(each)[used]
            for each in (graph.edges.rows, graph.edges.columns, graph.angles(self.charge))
        )
        roots = download(parts.nodes)[self.firsts[:-1]]
        ends = np.r_[rows, np.full(len(roots), n)], np.r_[columns, roots]
        links = csr_matrix((np.ones(len(ends[0])), ends), (n + 1, n + 1))
        parents = breadth_first_order(links, n)[1]
        parents[n], total, inward = n, np.zeros(n + 1), parents[rows] == columns
        total[rows[inward]] = angles[inward]
        while (parents < n).any():
            total, parents = total + total[parents], parents[parents]
        flux = np.abs(np.exp(1j * (total[rows] - total[columns] - angles)) - 1)
        # A cycle with a flux below 1e-6 radians leaves a value below 1e-12, and counts as balanced.
        twisted = download(parts.label)[rows[flux > 1e-6]]
        return np.bincount(twisted, minlength=len(parts.sizes)) == 0
