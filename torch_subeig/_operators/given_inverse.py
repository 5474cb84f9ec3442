"""SciPy's `OPinv`, which applies (A - sigma M)^-1 with whatever error its author left in it."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import aslinearoperator

from .._support.constants import Array
from .linear_operators import block_product, is_single
from .probing import asymmetry, probe


class GivenInverse:
    """The pencil (`transformed`, M) has the values 1 / (lambda - sigma). Vectors Y are
    M-orthonormal, and the work is then done in their complement."""

    def __init__(self, inverse: Any, M: Any) -> None:
        self._inverse, self._M = inverse, None if M is None else aslinearoperator(M)
        self.transformed = inverse if M is None else self._M @ inverse @ self._M
        self.over_mass = inverse if M is None else inverse @ self._M
        self.dtype = np.result_type(inverse.dtype, np.float32 if is_single(inverse) else float)

    def _mass_times(self, B: Array) -> Array:
        return B if self._M is None else block_product(self._M, B)

    def _inner(self, U: Array, V: Array) -> Array:
        return U.conj().T @ self._mass_times(V)

    def _times(self, B: Array, Y: Array | None) -> Array:
        def beside(B: Array) -> Array:
            return B if Y is None else B - Y @ self._inner(Y, B)

        load = self._mass_times(beside(B))
        load = load.astype(np.result_type(self.dtype, 1j) if np.iscomplexobj(load) else self.dtype)
        return beside(block_product(self._inverse, load))

    def noise(self, Y: Array | None) -> float:
        """Its relative departure from linearity and symmetry, or zero if that is rounding. It is
        greatest on the dominant vectors."""

        def norms(B: Array) -> Array:
            return np.sqrt(abs(self._inner(B, B).diagonal()))

        U = self._times(np.random.default_rng(0).standard_normal((self._inverse.shape[0], 2)), Y)
        if not (np.isfinite(U).all() and (sizes := norms(U)).all()):
            return 0.0
        U = U / sizes
        W = self._times(U, Y)
        skew = asymmetry(U[:, :1], U[:, 1:], W[:, :1], W[:, 1:], self._inner, norms)
        probed = probe(
            lambda B: torch.from_numpy(self._times(B.numpy(), Y)),
            torch.from_numpy(U[:, :1]),
            lambda B: norms(B.numpy()),
        )
        errors = probed.error * probed.unit, abs(skew.ours - skew.theirs)[0]
        noise = float(max(errors) / norms(W).max())
        return noise if noise > np.finfo(self.dtype).eps else 0.0

    def purified(self, X: Array, Y: Array | None) -> Array:
        """Dominant vectors after a step of the power method. An error e in them would leave e^2
        times their value in the complement."""
        W = self._times(X, Y).astype(X.dtype)
        W /= abs(W).max(0)
        return np.linalg.solve(np.linalg.cholesky(self._inner(W, W)), W.conj().T).conj().T

    def inverts(self, A: Any, sigma: float) -> bool:
        b = np.random.default_rng(0).standard_normal((self._inverse.shape[0], 1))
        x = block_product(self._inverse, b.astype(self.dtype))
        residual = block_product(aslinearoperator(A), x) - sigma * self._mass_times(x) - b
        # With a greater residual it is the inverse of some other matrix.
        return bool(np.linalg.norm(residual) < 1e-4 * np.linalg.norm(b))
