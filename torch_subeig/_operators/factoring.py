"""Sparse factorization by SciPy's SuperLU or by CHOLMOD.

SuperLU solves for one column at a time, so its factors are handed to our own triangular kernel,
which takes a whole block in one sweep. A matrix on a GPU is copied to the host to be factored.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from .._kernels.costs import Costs, DeviceCosts, FactorCost, Fill, costs_for
from .._kernels.csr import LARGEST_INDEX, Csr, Pattern, SymmetricFactor
from .._kernels.dispatch import kernels_for
from .._kernels.reference_sparse import repeatable
from .._support.constants import Array
from .._support.interrupts import interruptibly
from .._support.transfers import CPU, upload
from . import cholmod
from .base import BlockMap, Factorization

_SYMMETRIC = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "relax": 1,  # padded supernodes can make the symmetric mode ten times slower
    "panel_size": 4,
    "options": {"SymmetricMode": True},
}
_IN_ORDER = _SYMMETRIC | {"permc_spec": "NATURAL"}
LONG_ENTRIES = 50_000  # from here on, a matrix that fills in takes a second to factor
_CHOLMOD_ENTRIES = 20_000  # a smaller matrix is factored before CVXOPT is imported


def factor_pencil(
    A: Csr, M: Csr | None, shift: float, sign: int, exceptions: int = 0
) -> Factorization | None:
    """Factor A - shift M, as `SymmetricOperator.factor` does."""
    device, key = A.values.device, A.pattern

    def work() -> Factorization | None:
        K = _shifted(A, M, shift)
        if sign and suits_cholmod(key):
            if factor := cholmod.factor(K, sign, key):
                return Factorization(shift, Substitution(device, Sweeps(factor)))
            if not exceptions:
                return None
        factor = _without_exchanges(K)
        solve = None if factor is None else Substitution(device, Sweeps(factor))
        if not sign:
            stable = solve and _stabilized(K, solve, device)
            del factor, solve
            stable = stable or _with_exchanges(K, device)
            return None if stable is None else Factorization(shift, stable)
        if factor is None or solve is None:
            return None
        negatives = int((~(sign * factor.pivots > 0)).sum())  # by Sylvester's law
        return Factorization(shift, solve, negatives=negatives) if negatives <= exceptions else None

    return interruptibly(work, A.pattern.entries > LONG_ENTRIES)


def suits_cholmod(pattern: Pattern) -> bool:
    return pattern.entries > _CHOLMOD_ENTRIES and cholmod.is_installed()


def factor_mass(M: Csr) -> SymmetricFactor | None:
    """Always by SuperLU: the signs of a cold solve depend on the order, and not on an extra."""
    return interruptibly(partial(_without_exchanges, as_scipy(M)), M.pattern.entries > LONG_ENTRIES)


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
    return SymmetricFactor(as_csr(L), torch.from_numpy(lu.U.diagonal()), own)


def is_dense_row(K: Any) -> Array:
    """By the rule of AMD (Amestoy, Davis and Duff)."""
    return np.asarray(np.diff(K.indptr) > 10 * math.sqrt(K.shape[0]))


def _dense_rows_last(K: Any) -> Array | None:
    """An order, if there are such rows: each costs minimum degree the square of its length."""
    dense = is_dense_row(K)
    return None if dense.all() or not dense.any() else elimination_order(K)


def elimination_order(K: Any) -> Array:
    """Minimum degree, and then the dense rows."""
    from scipy.sparse import diags
    from scipy.sparse.linalg import spilu

    dense = is_dense_row(K)
    if not len(ordinary := np.flatnonzero(~dense)):
        return np.arange(len(dense))
    graph = K[ordinary][:, ordinary] if dense.any() else K.copy()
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
    forward = Triangle(as_csr(lu.U), inverse, True, _inverse(lu.perm_c))
    backward = Triangle(as_csr(lu.L), torch.ones_like(inverse), False, None, _inverse(lu.perm_r))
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


def _stabilized(K: Any, solve: BlockMap, device: torch.device) -> BlockMap | None:
    """The solve with as few steps of iterative refinement as make it stable, if any do. Those cost
    far less than row exchanges, which can multiply the fill by five."""
    matrix = as_csr(K)

    def refined(matrix: Csr, steps: int, B: Tensor) -> Tensor:
        Z = solve(B)
        for _ in range(steps):
            Z.sub_(solve(kernels_for(B.device).csr_matmul(matrix, Z.contiguous()).sub_(B)))
        return Z

    for steps in range(3):  # of iterative refinement
        # The factors act on residuals, so an error of this size only limits the gain of a pass.
        if _backward_error(K, partial(refined, matrix, steps)) < 1e-9:
            return partial(refined, matrix.on(device), steps) if steps else solve
    return None


def _backward_error(K: Any, solve: BlockMap) -> float:
    """The componentwise one of Oettli and Prager, for the solution of a random system."""
    x = kernels_for(CPU).random_block(0, 0, torch.from_numpy(np.empty((K.shape[0], 1)))).numpy()
    b = K @ x
    z = solve(torch.from_numpy(b)).numpy()
    with np.errstate(all="ignore"):
        return float((np.abs(K @ z - b) / (abs(K) @ np.abs(x))).max())


def as_scipy(A: Csr) -> Any:
    import scipy.sparse

    A = A.on(CPU)
    parts = A.values.double().numpy(), A.pattern.columns.numpy(), A.pattern.offsets.numpy()
    return scipy.sparse.csr_matrix(parts, shape=(A.pattern.height, A.pattern.width))


def as_csr(factor: Any) -> Csr:
    """Of SciPy's compressed rows; of compressed columns, the transpose."""
    offsets, columns = torch.from_numpy(factor.indptr), torch.from_numpy(factor.indices)
    pattern = Pattern(offsets.long(), columns.int(), factor.shape[0])
    return Csr(pattern, torch.from_numpy(factor.data))


def _inverse(permutation: Any) -> Tensor:
    inverse = np.empty(len(permutation), dtype=np.int64)
    inverse[permutation] = np.arange(len(permutation))
    return torch.from_numpy(inverse)


class Triangle(NamedTuple):
    """The arguments of the `triangular_solve` kernel."""

    matrix: Csr
    inverse_diagonal: Tensor
    lower: bool
    source: Tensor | None = None
    target: Tensor | None = None

    @property
    def size(self) -> tuple[int, int]:
        """The order, and the entries that a solve reads."""
        return self.matrix.pattern.height, self.matrix.pattern.entries

    def solve(self, B: Tensor) -> Tensor:
        return kernels_for(B.device).triangular_solve(*self[:3], B, *self[3:])

    def on(self, device: torch.device) -> Triangle:
        """With sorted rows, as cuSPARSE takes them."""
        once, first = self.matrix.pattern.transposed
        pattern, second = once.transposed
        matrix = Csr(pattern, self.matrix.values[first[second]]).on(device)
        source, target = (None if each is None else upload(each, device) for each in self[3:])
        return self._replace(matrix=matrix, source=source, target=target)


class Sweeps(NamedTuple):
    """The arguments of the `symmetric_solve` kernel."""

    factor: SymmetricFactor
    forward: bool = True
    backward: bool = True

    @property
    def size(self) -> tuple[int, int]:
        pattern = self.factor.U.pattern
        return pattern.height, pattern.entries * (self.forward + self.backward)

    def solve(self, B: Tensor) -> Tensor:
        return kernels_for(B.device).symmetric_solve(self.factor, B, self.forward, self.backward)

    def on(self, device: torch.device) -> Sweeps:
        return self._replace(factor=self.factor.on(device))


Stages = tuple[Triangle | Sweeps, ...]


class Substitution:
    """Solves with some triangles in turn, where that is predicted to be cheaper."""

    def __init__(self, device: torch.device, *triangles: Triangle | Sweeps) -> None:
        self._device, self._triangles = device, triangles
        self._entries = sum(each.size[1] for each in triangles)

    def __call__(self, B: Tensor) -> Tensor:
        if B.is_cpu:
            return _in_turn(self._triangles, B)
        costs, on_host, on_device = costs_for(B.device), 0.0, 0.0
        if isinstance(costs, DeviceCosts) and not repeatable(B):
            on_host, on_device = costs.substitution(len(B), self._entries / 2, B.shape[1])
        if on_device < on_host and self._uploaded:
            return _in_turn(self._uploaded, B)
        return upload(_in_turn(self._triangles, B.contiguous().cpu()), B.device)

    @cached_property
    def _uploaded(self) -> Stages:
        """Empty if they do not fit, or if torch's solver fails or disagrees with ours."""
        device, n = self._device, self._triangles[0].size[0]
        # With cuSPARSE's workspace, an entry of the factors takes about 100 bytes.
        if 100 * self._entries > costs_for(device).available() / 2:
            return ()
        probe = kernels_for(CPU).empty(n, 1, torch.float64, CPU)
        expected = _in_turn(self._triangles, kernels_for(CPU).random_block(0, 0, probe))
        with suppress(RuntimeError):
            there = tuple(each.on(device) for each in self._triangles)
            error = _in_turn(there, upload(probe, device)).cpu() - expected
            # A factor too near singular gives other results there, and stays on the host.
            if error.abs().max() <= 1e-8 * expected.abs().max():
                return there
        return ()


def _in_turn(triangles: Stages, B: Tensor) -> Tensor:
    for triangle in triangles:
        B = triangle.solve(B)
    return B


# What a sparse factorization would cost.
#
# A breadth-first search gives a quick guess. That is about right for meshes, but on a network it
# can be several hundred times too high. So where much is at stake, the rows are ordered and the
# factor's entries are counted.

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
