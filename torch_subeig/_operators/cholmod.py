"""Sparse Cholesky factorization by CHOLMOD's supernodal method, if CVXOPT is installed.

Only the factorization is CHOLMOD's: on a block, our own kernel solves several times faster.
"""

from __future__ import annotations

import threading
from functools import cache
from importlib import import_module
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch

from .._kernels.csr import Csr, Pattern, SymmetricFactor

# A refiner keeps its pattern, and with that the fill-reducing order, which is most of the analysis.
_orders: WeakKeyDictionary[Pattern, Any] = WeakKeyDictionary()
_options_in_use = threading.Lock()  # CVXOPT keeps them in a global
_APPLY_PERMUTATION = 7


@cache
def is_installed() -> bool:
    try:
        for name in ("cvxopt", "cvxopt.cholmod"):
            import_module(name)
    except ImportError:
        return False
    return True


def factor(K: Any, sign: int, pattern: Pattern) -> SymmetricFactor | None:
    """None unless `sign` times the SciPy matrix is positive definite."""
    import cvxopt
    import scipy.sparse
    from cvxopt import cholmod

    n, lower, known = K.shape[0], scipy.sparse.triu(K, format="coo"), _orders.get(pattern)
    places = (index.astype(np.int64) for index in (lower.col, lower.row))
    matrix = cvxopt.spmatrix(sign * lower.data, *places, (n, n))
    with _options_in_use:
        users, cholmod.options = (
            cholmod.options,
            {"supernodal": 2, "nmethods": int(known is not None), "print": 0},
        )
        try:
            factors = cholmod.symbolic(matrix) if known is None else cholmod.symbolic(matrix, known)
            cholmod.numeric(matrix, factors)
            numbers = cvxopt.matrix(np.arange(n, dtype=float))
            cholmod.solve(factors, numbers, sys=_APPLY_PERMUTATION)
            L = cholmod.getfactor(factors)
        except ArithmeticError:
            return None
        finally:
            cholmod.options = users
    del factors, matrix
    order = np.asarray(numbers)[:, 0].astype(np.int64)
    _orders[pattern] = cvxopt.matrix(order)
    offsets, columns, values = (torch.from_numpy(np.asarray(part)[:, 0]) for part in L.CCS)
    U = Csr(Pattern(offsets, columns.int(), n), values)
    return SymmetricFactor(U, values.new_full((n,), sign), torch.from_numpy(order))
