"""The lowest pairs of magnetic Laplacians. A component has a zero mode only if it is balanced:
if the phases around each of its cycles cancel."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._autograd.hermitian_csr import hermitian_csr
from .._complex.call import parse_call
from .._inputs import settings
from .._support.constants import Array
from .._support.transfers import download
from .edges import sum_at
from .eigenpairs import Solver, Spectra, selection_of

_MOST_STACKED = 256  # nodes. Components of one size up to this are solved as a dense batch.
_MOST_FLUX = 1e-6  # radians around a balanced cycle, which leave a value below 1e-12


class MagneticSolver(Solver):
    """For a charge that is not zero."""

    def lowest(self, drop_trivial: bool | str) -> Spectra:
        parts, k, count = self.parts, self.k, self.graph.count
        values, X = self._components()
        present = np.arange(k + 1) < parts.sizes[:, None]
        if drop_trivial:
            balanced = self._balanced()
            present[:, 0] = ~(self.first_modes(balanced) if drop_trivial == "first" else balanced)
        if drop_trivial == "first":
            values = values + pad(self._tensor(self.lifted)[:, None], (0, k))
        selection, counts = selection_of(download(values), present, self._graphs(), count, k)
        source, taken = self._tensor(selection.argmax(1)), self._tensor(selection.max(1))
        values = sum_at(self._tensor(self._graphs()), values.gather(1, source) * taken, count)
        vectors = X.index_select(0, parts.places).gather(1, source[parts.label])
        mask = self._tensor(np.arange(k) < counts[:, None])
        return Spectra(torch.diag_embed(values), vectors * taken[parts.label], mask)

    def _components(self) -> tuple[Tensor, Tensor]:
        """Each one's k + 1 lowest values and vectors, padded with zeros."""
        sizes, width = self.parts.sizes, self.k + 1
        begins = np.flatnonzero((np.diff(sizes, prepend=0) > 0) | (sizes > _MOST_STACKED))
        found = [(self.graph.weights.new_zeros(0, width), self.values.new_zeros(0, width))]
        runs = zip(begins.tolist(), [*begins[1:].tolist(), len(sizes)], strict=False)
        for (first, last), *entries in zip(runs, *self.entries(begins), strict=False):
            n, top = int(sizes[first]), int(self.firsts[first])
            rows, columns, values = entries[0] - top, entries[1] - top, entries[2]
            if n <= _MOST_STACKED:
                L = values.new_zeros((last - first) * n, n).index_put((rows, columns % n), values)
                found.append(self._solve(L.view(-1, n, n), None))
            else:
                L = hermitian_csr(self.pattern_of(rows, columns, n), values)
                found.append(self._solve(L, self._start(top, n)))
        values, X = map(torch.cat, zip(*found, strict=True))
        return values, X

    def _start(self, top: int, n: int) -> Tensor | None:
        if self.start is None:
            return None
        earlier = self.start[self.parts.nodes[top : top + n], : min(self.k, n - 1)]
        return torch.cat([earlier, self.random(n, self.k + 1)], 1)[:, : min(self.k + 1, n)]

    def _solve(self, L: Tensor, X: Tensor | None) -> tuple[Tensor, Tensor]:
        k = min(self.k + 1, L.shape[-1])
        options: dict[str, Any] = {"check": False, "tol": self.tol, "dtype": self.dtype}
        call = parse_call(L, X, None, settings.parse(k=k, which="smallest", **options))
        values, V = call.solve()
        call.result(values, V)
        if X is not None:
            order = values.detach().argsort(stable=True)
            values, V = values[order], V[:, order]
        padding = 0, self.k + 1 - k
        return pad(values.view(-1, k), padding), pad(V.reshape(-1, k), padding)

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
        twisted = download(parts.label)[rows[flux > _MOST_FLUX]]
        return np.bincount(twisted, minlength=len(parts.sizes)) == 0
