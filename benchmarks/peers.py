"""Other solvers, each at its best. One that passes its deadline raises TimeoutError."""

from __future__ import annotations

import multiprocessing
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse.linalg as sla
import torch

from torch_subeig._checkup.peers import lobpcg

from . import spectra
from .problems import Case, flipped, probe, to_torch

TOL = 1e-13
Peer = Callable[[float], Any]  # from a time limit to the vectors


def _watch(seconds: float) -> Callable[..., None]:
    deadline = time.perf_counter() + seconds

    def check(*_: Any) -> None:
        if time.perf_counter() > deadline:
            raise TimeoutError

    return check


def _limited(A: Any, seconds: float) -> Any:
    if seconds == np.inf:
        return A
    check = _watch(seconds)

    def multiply(B: np.ndarray) -> np.ndarray:
        check()
        return A @ B

    return sla.LinearOperator(A.shape, multiply, matmat=multiply, dtype=A.dtype)


def _top(case: Case) -> Any:
    return flipped(case.A, case.norm) if case.which == "smallest" else case.A


def arpack(case: Case, ncv: int, warm: bool, seconds: float, tol: float = TOL) -> Any:
    """ARPACK takes one start vector, so it gets the sum of the block."""
    v0 = case.start.sum(1, dtype=np.float64) if warm else probe(case.A)
    return sla.eigsh(_limited(_top(case), seconds), case.k, which="LA", v0=v0, ncv=ncv, tol=tol)[1]


def by_spectra(case: Case, ncv: int, seconds: float) -> Any:
    """Like ARPACK, it takes the sum of the block. It would take tiny values for converged ones."""
    matrix = _top(case) / case.norm if case.norm < 1 else _top(case)
    return spectra.top_vectors(
        matrix, case.k, case.start.sum(1, dtype=np.float64), ncv, TOL, seconds
    )


def spectra_peers(case: Case) -> dict[str, Peer]:
    sizes = _basis_sizes(case.k) if spectra.library() else ()
    return {f"Spectra, ncv {ncv}": partial(by_spectra, case, ncv) for ncv in sizes}


def _basis_sizes(k: int) -> tuple[int, ...]:
    return 2 * k + 24, 2 * k + 4, 4 * k + 48


def shift_invert(case: Case, seconds: float) -> Any:
    sigma = -1e-6 * case.norm if case.which == "smallest" else case.norm * (1 + 1e-5)
    v0 = case.start.sum(1, dtype=np.float64)
    solve = partial(sla.eigsh, case.A, case.k, sigma=sigma, v0=v0, tol=TOL)
    if seconds == np.inf:
        return solve()[1]
    # A factorization cannot be interrupted, so the trial runs in a child process.
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(solve).get(seconds + 0.1)[1]
        except multiprocessing.TimeoutError:
            raise TimeoutError from None


def scipy_lobpcg(case: Case, seconds: float) -> Any:
    A, X = _limited(case.A, seconds), case.start.astype(np.float64)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sla.lobpcg(
            A, X, tol=TOL * case.norm, maxiter=10**5, largest=case.which == "largest"
        )[1]


def torch_lobpcg(case: Case, seconds: float) -> Any:
    A, X, check = to_torch(case.A / case.norm), torch.from_numpy(case.start), _watch(seconds)
    V = lobpcg(A, X, 0.9 * TOL, seconds, case.which == "largest")
    check()
    return V


def primme(case: Case, seconds: float) -> Any:
    import primme

    which, X = "LA" if case.which == "largest" else "SA", case.start.astype(np.float64)
    A = _limited(case.A, seconds)
    return primme.eigsh(A, case.k, which=which, v0=X, tol=TOL, aNorm=case.norm)[1]


def warm_peers(case: Case) -> dict[str, Peer]:
    """All but torch.lobpcg and Spectra, which are reported on their own."""
    found: dict[str, Peer] = {
        f"eigsh, ncv {ncv}": partial(arpack, case, ncv, True) for ncv in _basis_sizes(case.k)
    }
    found |= {"shift-invert": partial(shift_invert, case), "lobpcg": partial(scipy_lobpcg, case)}
    if find_spec("primme"):
        found["PRIMME"] = partial(primme, case)
    return found
