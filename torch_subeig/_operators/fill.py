"""What a sparse factorization would cost.

A breadth-first search gives a quick guess. That is about right for meshes, but on a network it can
be several hundred times too high. So where much is at stake, the rows are ordered and the factor's
entries are counted.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch

from .._kernels.costs import Costs, FactorCost, Fill
from .._kernels.csr import LARGEST_INDEX, Csr, Pattern
from .._support.interrupts import interruptibly
from .._support.transfers import CPU
from .superlu import LONG_ENTRIES, as_scipy, elimination_order, is_dense_row, suits_cholmod

_COUNTING_SHARE = 0.4  # of what a factorization would be worth, which counting may take
_fills: WeakKeyDictionary[Pattern, Fill] = WeakKeyDictionary()


def predict(costs: Costs, pattern: Pattern, worth: float) -> FactorCost | None:
    """The cost of factoring, or None if even a factorization without fill exceeds `worth`."""
    n, entries, supernodal = pattern.height, pattern.entries, suits_cholmod(pattern)
    if costs.sparse_analysis(n, entries) > worth:
        return None
    if (fill := _fills.get(pattern)) is None:
        fill = _fills[pattern] = Fill.guessed(n, entries, _separator(_graph(pattern)))
    cost = costs.sparse_factorization(n, entries, fill, supernodal)
    counting = costs.fill_count(n, entries, fill.separator)
    if not fill.counted and counting < _COUNTING_SHARE * worth and worth < cost.seconds:
        count = partial(_counted, _graph(pattern), fill.separator)
        fill = _fills[pattern] = interruptibly(count, entries > LONG_ENTRIES)
        cost = costs.sparse_factorization(n, entries, fill, supernodal)
    # SuperLU's 32-bit indices are a limit too, which no memory lifts.
    indexable = cost.size < costs.superlu_bytes * LARGEST_INDEX / 4
    return cost if indexable else cost._replace(size=max(cost.size, 2.0**50))


def _graph(pattern: Pattern) -> Any:
    pattern = pattern.on(CPU)
    return as_scipy(Csr(pattern, pattern.offsets.new_ones(pattern.entries, dtype=torch.float64)))


def _counted(graph: Any, separator: int) -> Fill:
    """By symbolic elimination: a row hands its pattern on to the first later row in that."""
    import scipy.sparse

    order = elimination_order(graph)
    upper = scipy.sparse.triu(graph[order][:, order], 1, format="csr")
    offsets, columns, lengths = upper.indptr.tolist(), upper.indices.tolist(), list[int]()
    inherited: dict[int, set[int]] = {}
    for row in range(len(order)):
        later = inherited.pop(row, None) or set()
        later.discard(row)
        later.update(columns[offsets[row] : offsets[row + 1]])
        if len(later) == len(order) - 1 - row:  # the rest is dense
            lengths += range(len(later) + 1, 0, -1)
            break
        lengths.append(len(later) + 1)
        if later and (other := inherited.setdefault(parent := min(later), later)) is not later:
            smaller, larger = (later, other) if len(later) < len(other) else (other, later)
            larger.update(smaller)
            inherited[parent] = larger
    counts = np.array(lengths, dtype=float)
    return Fill(float(counts.sum()), float((counts**2).sum()), separator, counted=True)


def _separator(graph: Any) -> int:
    """An estimate of the graph's separator: the widest level of a breadth-first search."""
    import scipy.sparse
    from scipy.sparse import csgraph

    n = graph.shape[0]
    ordinary = ~is_dense_row(graph)  # a hub would put everything on one level, and comes last
    hubs = n - int(ordinary.sum())
    if hubs == n:
        return n
    if hubs:
        graph = scipy.sparse.csr_matrix(graph[ordinary][:, ordinary])
    widest, reached = _widest_level(graph, int(np.diff(graph.indptr).argmax()))
    squares, components = float(widest) ** 2, graph.shape[0] - reached + 1
    if reached < 0.9 * graph.shape[0]:
        components, labels = csgraph.connected_components(graph, connection="strong")
        sizes = np.bincount(labels)
        widest, reached = _widest_level(graph, int(np.argmax(labels == sizes.argmax())))
        # The other components count as copies of the largest, in proportion to their size.
        squares = max(squares, float(widest) ** 2 * graph.shape[0] / reached)
    # Removing one vertex from each independent cycle leaves a forest, which has no fill.
    cycles = (graph.nnz - np.count_nonzero(graph.diagonal())) // 2 - graph.shape[0] + components
    return hubs + min(int(math.sqrt(squares)), max(int(cycles), 0) + 1)


def _widest_level(graph: Any, vertex: int) -> tuple[int, int]:
    """Of a search from the rim of this vertex's component; and that component's size."""
    from scipy.sparse.csgraph import breadth_first_order

    rim = breadth_first_order(graph, vertex, return_predecessors=False)[-1]
    order, parents = breadth_first_order(graph, rim)
    # A level ends where the children of the level before it end.
    children = np.bincount(parents[order[1:]], minlength=graph.shape[0])[order].cumsum() + 1
    end, widest = 1, 1
    while end < len(order):
        following = children.item(end - 1)
        end, widest = following, max(widest, following - end)
    return widest, len(order)
