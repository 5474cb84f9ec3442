"""SciPy's ``eigsh``, solved by this package: ``from torch_subeig.scipy import eigsh``."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, aslinearoperator

from . import _api
from ._inputs.matrices import as_operator
from ._methods.ritz import SMALL_ORDER
from ._operators.given_inverse import GivenInverse
from ._operators.linear_operators import block_product, is_single
from ._result import Info
from ._support.constants import Array
from ._support.scalars import integer, real

__all__ = ["eigsh"]

_WHICH = ("LM", "SM", "LA", "SA", "BE")


_NOISE_MARGIN = 16  # on the measured error of OPinv
_DROWNING = 100  # a value of an inverse so many times another costs that one too many digits


class _Found(NamedTuple):
    values: Array
    vectors: Array
    converged: Array

    def at(self, columns: Array) -> _Found:
        return _Found(self.values[columns], self.vectors[:, columns], self.converged[columns])

    def joined(self, other: _Found | None) -> _Found:
        return self if other is None else _Found(*map(np.hstack, zip(self, other, strict=True)))


@dataclass(frozen=True)
class _Problem:
    """A x = lambda M x. As in SciPy, `which` ranks lambda, or 1 / (lambda - sigma)."""

    A: Any
    M: Any
    sigma: float | None
    tol: float | None
    start: Array | None  # for one pair
    options: dict[str, Any]
    inverse: GivenInverse | None = None  # if A stands for that

    def pairs(self, k: int, which: str, lower: int, known: _Found | None = None) -> _Found:
        """Under "BE", `lower` of the k come from the low end."""
        if which == "BE":
            low = self.pairs(lower, "SA", 0) if lower else None
            if low is not None and lower == k:
                return low
            high = self.pairs(k - lower, "LA", 0, low)
            return high.joined(low)
        if self.sigma is None:
            return self._solve(k, known, which=which)
        if which == "LM":
            return self._solve(k, known, sigma=self.sigma)
        if which == "SM":
            both = replace(self, sigma=None).pairs(min(2 * k, self.A.shape[0]), "BE", k)
            return both.at(np.argsort(-np.abs(both.values - self.sigma), kind="stable")[:k])
        return self._beside(k, 1 if which == "LA" else -1, known)

    def _beside(self, k: int, side: int, known: _Found | None) -> _Found:
        """Where one side of sigma has too few, those of the other follow from its far end."""
        near, far = ("LA", "SA")[::side]
        try:
            return self._solve(k, known, sigma=self.sigma, which="above" if side > 0 else "below")
        except ValueError:
            found = self._solve(k, known, which=near)
            found = found.at(side * (found.values - self.sigma) >= 0)
            if len(found.values) == k:
                raise
        return found.joined(self._solve(k - len(found.values), found.joined(known), which=far))

    def _solve(self, k: int, known: _Found | None, **goal: Any) -> _Found:
        """SciPy's `tol` is relative to each value, so a small one may need more."""
        Y = None if known is None else known.vectors
        A, M = _as_declared("A", self.A), _as_declared("M", self.M)
        options = {"M": M, "orthogonal_to": Y, "on_failure": "ignore", **self.options, **goal}
        seed = options.pop("seed")
        floor = 0.0 if self.inverse is None else _NOISE_MARGIN * self.inverse.noise(Y)
        tol = max(self.tol or 0, floor) or None
        if self.inverse is not None and known is None:
            options |= _without_factoring(self.M, self.inverse)
        if k == 1 and self.start is not None and known is None:
            result = _api.refine(A, self.start, tol=tol, **options)
        else:
            result = _api.eigsh(A, k, seed=seed, tol=tol, **options)
        sizes = (result.eigenvalues - (self.sigma or 0)).abs()
        rough = self.tol and (result.info.value_bounds > self.tol * sizes).any()
        if rough and result.info.converged.all():
            result = _api.refine(A, result.eigenvectors, tol=floor, **options)
        if self.inverse is not None and result.info.status == "stagnated":  # at its own noise
            tol = max(floor, _NOISE_MARGIN * float(result.info.residuals.max()))
            result = _api.refine(A, result.eigenvectors, tol=tol, **options)
        found = _Found(*(each.numpy(force=True) for each in (*result, result.info.converged)))
        return found if self.inverse is None else self._resolved(found, result.info, known, goal)

    def _resolved(
        self, found: _Found, info: Info, known: _Found | None, goal: dict[str, Any]
    ) -> _Found:
        """The user's values are reciprocals, so those of an inverse need relative accuracy. Its
        greatest value, wanted or not, may drown the others. They are then sought beside it."""
        assert self.inverse is not None
        epsilon, purified = np.finfo(self.inverse.dtype).eps, self.inverse.purified
        Y = None if known is None else known.vectors
        sizes = np.maximum(abs(found.values), np.finfo(float).tiny)
        errors, k = info.value_bounds.numpy() / sizes, len(sizes)
        enough = found.converged & (errors <= max(self.tol or 0, epsilon ** (2 / 3)))
        room = self.A.shape[0] - k - (0 if known is None else len(known.values))
        if not enough.all():
            dominant = found.converged & (sizes > sizes.max() / _DROWNING)
            if dominant.any() and not dominant.all() and errors[dominant].max() < epsilon**0.25:
                first = found.at(dominant)
                known = first._replace(vectors=purified(first.vectors, Y)).joined(known)
                return first.joined(self._solve(int((~dominant).sum()), known, **goal))
            if goal["which"] != "LM" and room:
                greatest = self._solve(1, known, which="LM")
                if greatest.converged[0] and abs(greatest.values[0]) > _DROWNING * sizes.max():
                    greatest = greatest._replace(vectors=purified(greatest.vectors, Y))
                    return self._solve(k, greatest.joined(known), **goal)
        # A value that may be off by over 1% has not converged.
        limit = max(self.tol or 0, 1e-2)
        return found._replace(converged=found.converged & (errors <= limit))


def eigsh(
    A: Any,
    k: int = 6,
    M: Any = None,
    sigma: float | None = None,
    which: str = "LM",
    v0: Any = None,
    ncv: int | None = None,
    maxiter: int | None = None,
    tol: float = 0,
    return_eigenvectors: bool = True,
    Minv: Any = None,
    OPinv: Any = None,
    mode: str = "normal",
    rng: Any = None,
) -> Any:
    """``scipy.sparse.linalg.eigsh``, with its arguments, NumPy results and exceptions.

    Unlike SciPy's, it finds every copy of a repeated value, checks that A and M are Hermitian, and
    allows a ``sigma`` that is an eigenvalue. Complex pairs ascend, as real ones do.

    Args:
        A: An array, a sparse matrix or a ``LinearOperator``; real symmetric or complex Hermitian.
        k: The number of pairs.
        M: The mass. In buckling mode it may be indefinite, and A must be positive definite.
        sigma: With it, ``which`` ranks 1 / (lambda - sigma). The numerator is lambda in
            buckling mode, and lambda + sigma in Cayley's.
        which: ``"LM"``, ``"SM"``, ``"LA"``, ``"SA"``, or ``"BE"`` for half from each end.
        v0: The start where one pair is sought. For more, see ``torch_subeig.refine``.
        ncv: Checked, and otherwise without effect.
        maxiter: The most outer steps of each solve. One does the work of many of ARPACK's.
        tol: The relative accuracy of the values, or zero for full accuracy.
        return_eigenvectors: If false, only the values are returned, in SciPy's order.
        Minv: Applies M^-1. It is used if M is an operator.
        OPinv: Applies (A - sigma M)^-1, in place of a factorization.
        mode: ``"normal"``, ``"buckling"`` or ``"cayley"``.
        rng: Seeds the random start. By default, a call repeats.

    Examples:
        >>> import numpy as np
        >>> from torch_subeig.scipy import eigsh as drop_in
        >>> drop_in(np.diag(np.arange(1.0, 9.0)), 2, sigma=4.5, which="LA")[0]
        array([5., 6.])
    """
    A, M = _readable(A), _readable(M)
    k, dtype = integer("k", k), np.result_type(*(B.dtype for B in (A, M) if B is not None))
    if dtype.kind == "c":  # SciPy hands these to `eigs`
        which = {"LR": "LA", "SR": "SA"}.get(which, which)
    if isinstance(maxiter, float | np.floating) and np.isfinite(maxiter):
        maxiter = int(maxiter)
    _check(A, k, M, which, mode, dtype)
    if k >= A.shape[0]:
        return _all_pairs(A, M, return_eigenvectors)
    sigma = None if sigma is None else real("sigma", np.real_if_close(sigma))
    _check_iteration(k, A.shape[0], ncv, maxiter)
    _check_inverses(M, sigma, Minv, OPinv, mode)
    precision = np.finfo(A.dtype if A.dtype.char in "fF" else np.float64)
    tol = real("tol", tol or 0)
    seed = 0 if rng is None else int(np.random.default_rng(rng).integers(2**32))
    # Below 100 epsilons of the input's type, the solve is as accurate as it can be.
    problem = _Problem(
        A if OPinv is not None else _written_out_if_small(A),
        M,
        sigma,
        tol if tol > 100 * precision.eps else None,
        _start(v0, A.shape[0], dtype),
        {"seed": seed, "max_iter": maxiter, "M_inverse": _as_declared("Minv", _readable(Minv))},
    )
    if sigma is not None and mode == "buckling":
        found = _buckling(problem, k, which, OPinv)
    elif sigma and mode == "cayley":
        found = _cayley(problem, k, which, OPinv)
    else:
        found = _shifted(problem, k, which, k // 2, OPinv)
    found = found.at(np.argsort(found.values, kind="stable"))
    values = found.values.astype(precision.dtype)
    vectors = found.vectors.astype(np.result_type(precision.dtype, 1j if dtype.kind == "c" else 1))
    if not found.converged.all():
        message = f"No convergence ({found.converged.sum()}/{k} eigenvectors converged)"
        raise ArpackNoConvergence(message, values[found.converged], vectors[:, found.converged])
    if return_eigenvectors:
        return values, vectors
    keys = {"LM": np.abs(values), "SM": -np.abs(values), "SA": -values}
    return values[np.argsort(keys.get(which, values) if sigma is None else values, kind="stable")]


def _shifted(problem: _Problem, k: int, which: str, lower: int, inverse: Any) -> _Found:
    """With the `inverse` of A - sigma M, ARPACK never reads A, so programs may pass a dummy."""
    if inverse is None or problem.sigma is None:
        return problem.pairs(k, which, lower)
    given = GivenInverse(aslinearoperator(inverse), problem.M)
    options = {**problem.options, "check": False}  # an iterative inverse is not quite symmetric
    try:
        posed = replace(problem, A=given.transformed, sigma=None, options=options, inverse=given)
        found = posed.pairs(k, which, lower)
    except ValueError:  # a singular M needs the entries of A
        if problem.M is None or not given.inverts(problem.A, problem.sigma):
            raise
        return problem.pairs(k, which, lower)
    return found._replace(values=problem.sigma + 1 / found.values)


def _without_factoring(M: Any, inverse: GivenInverse) -> dict[str, Any]:
    """The keywords for a sparse mass that is far from singular, and is not diagonal. Its pencil
    needs only the product with the `inverse` times M, in the inner product of M."""
    if not sp.issparse(M) or M.nnz <= M.shape[0] or M.shape[0] <= SMALL_ORDER:
        return {}
    least = _api.eigsh(M, 1, which="smallest", tol=1e-3, max_iter=8, on_failure="ignore")
    value, mean = (
        float(least.eigenvalues - least.info.value_bounds),
        float(M.diagonal().real.mean()),
    )
    if not (least.info.converged.all() and value > 1e-3 * mean):
        return {}
    quotient = as_operator("OPinv", inverse.over_mass, declared_type=True)
    quotient._skew = mean / value
    hidden = LinearOperator(M.shape, M.dot, matmat=M.dot, dtype=np.result_type(M.dtype, float))
    return {"M": hidden, "M_inverse": quotient}


def _buckling(problem: _Problem, k: int, which: str, inverse: Any) -> _Found:
    """In M x = mu A x, with mu = 1 / lambda, it ranks (-1 / sigma) / (mu - 1 / sigma)."""
    sigma, lower = problem.sigma, k // 2
    if not sigma:
        raise ValueError("sigma must not be zero in buckling mode.")
    if sigma > 0:
        which, lower = {"LA": "SA", "SA": "LA"}.get(which, which), k - lower
    M = sp.identity(problem.A.shape[0], format="csr") if problem.M is None else problem.M
    inverse = None if inverse is None else aslinearoperator(inverse) * -sigma
    found = _shifted(replace(problem, A=M, M=problem.A, sigma=1 / sigma), k, which, lower, inverse)
    with np.errstate(divide="ignore"):
        return found._replace(values=1 / found.values)


def _cayley(problem: _Problem, k: int, which: str, inverse: Any) -> _Found:
    """It ranks 1 + 2 sigma / (lambda - sigma). That is greatest in magnitude on either side of
    sigma, and least on either side of -sigma."""
    sigma = problem.sigma
    assert sigma is not None
    if which in ("LM", "SM"):
        posed = (problem, inverse) if which == "LM" else (replace(problem, sigma=-sigma), None)
        found = _shifted(posed[0], min(2 * k, problem.A.shape[0]), "BE", k, posed[1])
        sizes = np.arctan2(abs(found.values + sigma), abs(found.values - sigma))
        return found.at(np.argsort(sizes if which == "SM" else -sizes, kind="stable")[:k])
    if sigma > 0:
        return _shifted(problem, k, which, k // 2, inverse)
    return _shifted(problem, k, {"LA": "SA", "SA": "LA"}.get(which, which), k - k // 2, inverse)


def _readable(A: Any) -> Any:
    """An object with `shape` and `matvec` is an operator to SciPy."""
    plain = A is None or sp.issparse(A) or isinstance(A, np.ndarray | LinearOperator)
    return A if plain else aslinearoperator(A)


def _as_declared(name: str, A: Any) -> Any:
    """As in SciPy, an operator gets vectors of the type that it declares."""
    return as_operator(name, A, declared_type=True) if isinstance(A, LinearOperator) else A


def _written_out_if_small(A: Any) -> Any:
    """Programs rely on SciPy to take an operator that is not quite symmetric, such as one with an
    inner iteration. A small one is diagonalised anyway, and so can be averaged."""
    if not isinstance(A, LinearOperator) or A.shape[0] > SMALL_ORDER or A.dtype.kind == "c":
        return A
    entries = block_product(A, np.eye(A.shape[0], dtype=A.dtype if is_single(A) else float))
    allowed = np.sqrt(np.finfo(np.float32).eps) * np.abs(entries).max()
    if np.abs(entries - entries.T).max() > allowed:
        warnings.warn("A is not symmetric; these are the pairs of (A + A.T) / 2.", stacklevel=3)
    return (entries + entries.T) / 2


def _check(A: Any, k: int, M: Any, which: str, mode: str, dtype: np.dtype[Any]) -> None:
    if len(A.shape) != 2 or A.shape[0] != A.shape[1]:
        raise ValueError(f"A must be a square matrix, but has shape {A.shape}.")
    if M is not None and M.shape != A.shape:
        raise ValueError(f"M has shape {M.shape}, but A has {A.shape}.")
    if k <= 0:
        raise ValueError("k must be greater than 0.")
    if which not in _WHICH:
        raise ValueError(f"which must be one of {' '.join(_WHICH)}, not {which!r}.")
    if dtype.kind == "c" and (mode != "normal" or which == "BE"):
        raise ValueError('A complex matrix needs mode="normal", and cannot have which="BE".')


def _check_iteration(k: int, n: int, ncv: int | None, maxiter: int | None) -> None:
    if ncv is not None and min(integer("ncv", ncv), n) <= k:
        raise ValueError(f"ncv must exceed k = {k}, but is {ncv}.")
    if maxiter is not None:
        integer("maxiter", maxiter, least=1)


def _check_inverses(M: Any, sigma: float | None, Minv: Any, OPinv: Any, mode: str) -> None:
    if OPinv is not None and sigma is None:
        raise ValueError("OPinv needs sigma.")
    if Minv is not None and (M is None or sigma is not None):
        raise ValueError("Minv needs M, and cannot go with sigma.")
    if sigma is not None and mode not in ("normal", "buckling", "cayley"):
        raise ValueError(f"unrecognized mode {mode!r}")


def _start(v0: Any, n: int, dtype: np.dtype[Any]) -> Array | None:
    if v0 is None:
        return None
    v0 = np.asarray(v0)
    if v0.size != n:
        raise ValueError(f"v0 must have {n} entries, but has shape {v0.shape}.")
    if not v0.any():
        raise ArpackError(-9, {-9: "The starting vector is zero."})
    return (v0 if dtype.kind == "c" else v0.real).reshape(n)


def _all_pairs(A: Any, M: Any, return_eigenvectors: bool) -> Any:
    warnings.warn("k >= N, so scipy.linalg.eigh is used.", RuntimeWarning, stacklevel=3)
    if not isinstance(A, np.ndarray) or isinstance(M, LinearOperator):
        raise TypeError("With k >= N, A must be a dense array, and M no LinearOperator. Lower k.")
    M = M.toarray() if sp.issparse(M) else M
    return scipy.linalg.eigh(A, M, eigvals_only=not return_eigenvectors)
