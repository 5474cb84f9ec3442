"""Sparse factorization by SciPy's SuperLU or by CHOLMOD.

SuperLU solves for one column at a time, so its factors are handed to our own triangular kernel,
which takes a whole block in one sweep. A matrix on a GPU is copied to the host to be factored.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._kernels.csr import Csr, Pattern
from .._kernels.dispatch import kernels_for
from .._kernels.factors import SymmetricFactor
from .._support.constants import Array
from .._support.interrupts import interruptibly
from .._support.transfers import CPU
from . import cholmod
from .base import BlockMap, Factorization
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
_MOST_BACKWARD_ERROR, _MOST_REFINEMENTS = 1e-9, 2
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

    for steps in range(_MOST_REFINEMENTS + 1):
        if _backward_error(K, partial(refined, matrix, steps)) < _MOST_BACKWARD_ERROR:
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
