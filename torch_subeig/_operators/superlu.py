"""Sparse factorization by SciPy's SuperLU or by CHOLMOD, and a cheap prediction of its cost.

SuperLU solves for one column at a time, so its factors are handed to our own triangular kernel,
which takes a whole block in one sweep. A matrix on a GPU is copied to the host to be factored.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from .._kernels.costs import Costs, FactorCost
from .._kernels.csr import LARGEST_INDEX, Csr, Pattern
from .._kernels.dispatch import kernels_for
from .._kernels.factors import SymmetricFactor
from .._support.constants import Array
from .._support.interrupts import interruptibly
from .._support.transfers import CPU
from . import cholmod
from .base import Factorization
from .substitution import Substitution, Sweeps, Triangle

_SYMMETRIC = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "relax": 1,  # padded supernodes can make the symmetric mode ten times slower
    "panel_size": 4,
    "options": {"SymmetricMode": True},
}
_IN_ORDER = _SYMMETRIC | {"permc_spec": "NATURAL"}
# The factors act on residuals, so an error of this size only limits the gain of a pass.
_MOST_BACKWARD_ERROR = 1e-9
_LONG_ENTRIES = 50_000  # from here on, a matrix that fills in takes a second to factor
_CHOLMOD_ENTRIES = 20_000  # a smaller matrix is factored before CVXOPT is imported
_separators: WeakKeyDictionary[Pattern, int] = WeakKeyDictionary()


def factor_pencil(
    A: Csr, M: Csr | None, shift: float, sign: int, exceptions: int = 0
) -> Factorization | None:
    """Factor A - shift M, as `SymmetricOperator.factor` does."""
    device, key = A.values.device, A.pattern

    def work() -> Factorization | None:
        K = _shifted(A, M, shift)
        if sign and _suits_cholmod(key):
            if factor := cholmod.factor(K, sign, key):
                return Factorization(shift, Substitution(device, Sweeps(factor)))
            if not exceptions:
                return None
        factor = _without_exchanges(K)
        solve = None if factor is None else Substitution(device, Sweeps(factor))
        if not sign:
            stable = solve is not None and _backward_error(K, solve) < _MOST_BACKWARD_ERROR
            del factor
            solve = solve if stable else _with_exchanges(K, device)
            return None if solve is None else Factorization(shift, solve)
        if factor is None or solve is None:
            return None
        negatives = int((~(sign * factor.pivots > 0)).sum())  # by Sylvester's law
        return Factorization(shift, solve, negatives=negatives) if negatives <= exceptions else None

    return interruptibly(work, A.pattern.entries > _LONG_ENTRIES)


def _suits_cholmod(pattern: Pattern) -> bool:
    return pattern.entries > _CHOLMOD_ENTRIES and cholmod.is_installed()


def factor_mass(M: Csr) -> SymmetricFactor | None:
    """Always by SuperLU: the signs of a cold solve depend on the order, and not on an extra."""
    return interruptibly(
        partial(_without_exchanges, as_scipy(M)), M.pattern.entries > _LONG_ENTRIES
    )


def _shifted(A: Csr, M: Csr | None, shift: float) -> Any:
    import scipy.sparse

    mass = scipy.sparse.identity(A.pattern.height, format="csr") if M is None else as_scipy(M)
    return as_scipy(A) - shift * mass


def _without_exchanges(K: Any) -> SymmetricFactor | None:
    """Row exchanges would ruin the symmetric order. An indefinite K may be unstable without."""
    if not K.diagonal().all():
        return None
    order = _dense_rows_last(K)
    lu = _splu(K, _SYMMETRIC) if order is None else _splu(K[order][:, order], _IN_ORDER)
    if lu is None or not np.array_equal(lu.perm_r, lu.perm_c):
        return None
    L, own = lu.L, _inverse(lu.perm_c)
    L.sort_indices()
    own = own if order is None else torch.from_numpy(order)[own]
    return SymmetricFactor(_rows_of(L), torch.from_numpy(lu.U.diagonal()), own)


def _is_dense_row(K: Any) -> Array:
    """By the rule of AMD (Amestoy, Davis and Duff)."""
    return np.asarray(np.diff(K.indptr) > 10 * math.sqrt(K.shape[0]))


def _dense_rows_last(K: Any) -> Array | None:
    """An order, if there are such rows: each costs minimum degree the square of its length."""
    from scipy.sparse import diags
    from scipy.sparse.linalg import spilu

    dense = _is_dense_row(K)
    if dense.all() or not dense.any():
        return None
    ordinary = np.flatnonzero(~dense)
    graph = K[ordinary][:, ordinary]
    graph.data = np.ones(graph.nnz)
    # SciPy gives the order only with a factorization. This one drops all but the diagonal.
    dominant = (graph + diags(np.full(len(ordinary), float(K.shape[0])))).T
    order = spilu(dominant, drop_tol=1, fill_factor=1, **_SYMMETRIC).perm_c.argsort()
    return np.concatenate([ordinary[order], np.flatnonzero(dense)])


def _with_exchanges(K: Any, device: torch.device) -> Substitution | None:
    """SuperLU stores columns. Read as rows they are U^T and L^T, the factors of the transpose,
    which is the same matrix."""
    if (lu := _splu(K, {"permc_spec": "COLAMD"})) is None:
        return None
    inverse = 1 / torch.from_numpy(lu.U.diagonal())
    forward = Triangle(_rows_of(lu.U), inverse, True, _inverse(lu.perm_c))
    backward = Triangle(_rows_of(lu.L), torch.ones_like(inverse), False, None, _inverse(lu.perm_r))
    return Substitution(device, forward, backward)


def _splu(K: Any, options: dict[str, Any]) -> Any:
    """SuperLU's memory belongs to the thread that factors, so the result must not leave that."""
    from scipy.sparse.linalg import splu

    try:
        return splu(K.T, **options)
    except RuntimeError as error:
        if "singular" in str(error):
            return None
        raise


def _backward_error(K: Any, solve: Substitution) -> float:
    """The componentwise one of Oettli and Prager, for the solution of a random system."""
    x = kernels_for(CPU).random_block(0, 0, torch.from_numpy(np.empty((K.shape[0], 1)))).numpy()
    b = K @ x
    z = solve(torch.from_numpy(b)).numpy()
    with np.errstate(all="ignore"):
        return float((np.abs(K @ z - b) / (abs(K) @ np.abs(x))).max())


def predict(costs: Costs, pattern: Pattern, worth: float) -> FactorCost | None:
    """The cost of factoring, or None if even a factorization without fill exceeds `worth`."""
    n, entries = pattern.height, pattern.entries
    if costs.sparse_analysis(n, entries) > worth:
        return None
    if pattern not in _separators:
        _separators[pattern] = _separator(pattern.on(CPU))
    cost = costs.sparse_factorization(n, entries, _separators[pattern], _suits_cholmod(pattern))
    # SuperLU's 32-bit indices are a limit too, which no memory lifts.
    indexable = cost.size < costs.superlu_bytes * LARGEST_INDEX / 4
    return cost if indexable else cost._replace(size=max(cost.size, 2.0**50))


def _separator(pattern: Pattern) -> int:
    """An estimate of the graph's separator: the widest level of a breadth-first search."""
    import scipy.sparse
    from scipy.sparse import csgraph

    n = pattern.height
    graph = as_scipy(Csr(pattern, pattern.offsets.new_ones(pattern.entries, dtype=torch.float64)))
    ordinary = ~_is_dense_row(graph)  # a hub would put everything on one level, and comes last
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


def as_scipy(A: Csr) -> Any:
    import scipy.sparse

    A = A.on(CPU)
    parts = A.values.double().numpy(), A.pattern.columns.numpy(), A.pattern.offsets.numpy()
    return scipy.sparse.csr_matrix(parts, shape=(A.pattern.height, A.pattern.width))


def _rows_of(factor: Any) -> Csr:
    offsets, columns = torch.from_numpy(factor.indptr), torch.from_numpy(factor.indices)
    pattern = Pattern(offsets.long(), columns.int(), factor.shape[0])
    return Csr(pattern, torch.from_numpy(factor.data))


def _inverse(permutation: Any) -> Tensor:
    inverse = np.empty(len(permutation), dtype=np.int64)
    inverse[permutation] = np.arange(len(permutation))
    return torch.from_numpy(inverse)
