"""A x = lambda M x as a standard problem.

With M = C C^T, the vectors y = C^T x are those of the symmetric C^-1 A C^-T. So no method knows
of M, and residuals are measured in the M^-1 norm, in which they bound the eigenvalues' errors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .. import _memory
from .._constants import EPSILON, TINY
from .._costs import FactorCost
from .._kernels.csr import Csr
from . import superlu
from .base import BlockMap, Factorization, SymmetricOperator
from .dense import DenseOperator, factor_dense
from .lanczos import lanczos
from .sparse import SparseOperator

_SEED = 0x3A55
# A matrix-free mass of up to this order is written out and factored.
_SMALL = 256
# The polynomial for M^-1/2 has degree about 18 sqrt(condition).
_WORST_CONDITION = 1e6


@dataclass(frozen=True)
class MassRoot:
    """The four products with a square root C of the mass. None modifies its argument."""

    times: BlockMap  # C B
    transposed_times: BlockMap  # C^T B
    solve: BlockMap  # C^-1 B
    transposed_solve: BlockMap  # C^-T B


def standard_form(A: SymmetricOperator, M: SymmetricOperator) -> tuple[SymmetricOperator, MassRoot]:
    """C^-1 A C^-T, and C, for the matrices as the two operators hold them."""
    diagonal = _positive_diagonal(M)
    if diagonal is None:
        root = _general_root(M)
        return PencilOperator(A, M, root), root
    weights = diagonal.sqrt()[:, None]
    root = MassRoot(weights.mul, weights.mul, weights.reciprocal().mul, weights.reciprocal().mul)
    inverse = 1 / weights[:, 0]
    standard: SymmetricOperator
    if isinstance(A, SparseOperator):
        pattern = A.matrix.pattern
        values = A.matrix.values * (inverse[pattern.rows()] * inverse[pattern.columns])
        standard = SparseOperator(Csr(pattern, values), "A", False, values.dtype)
    elif isinstance(A, DenseOperator):
        standard = DenseOperator(A.dense().mul_(inverse.outer(inverse)), "A", False, inverse.dtype)
    else:
        return PencilOperator(A, M, root), root
    standard.scale *= A.scale / M.scale
    return standard, root


class PencilOperator(SymmetricOperator):
    """C^-1 A C^-T, by three products."""

    works_in_float32 = False

    def __init__(self, A: SymmetricOperator, M: SymmetricOperator, root: MassRoot) -> None:
        super().__init__(A.rows)
        self._A, self._M, self._root = A, M, root
        self.scale = A.scale / M.scale
        # An ill-conditioned mass amplifies rounding; the failure of linearity measures it.
        probe = self.rows.random(2, _SEED)
        probe[:, 1] = probe[:, 0] * math.pi
        image = self._multiply(probe)
        image[:, 1] = image[:, 1] / math.pi - image[:, 0]
        size, noise = self.rows.norms(image)
        self.precision = max(A.precision, M.precision, float(noise / max(size, TINY)))

    def _multiply(self, B: Tensor) -> Tensor:
        return self._root.solve(self._A.matmul(self._root.transposed_solve(B)))

    def product_seconds(self, width: int) -> float:
        return self.costs.pencil_step(*(B.product_seconds(width) for B in (self._A, self._M)))

    def factor_cost(self, worth: float = math.inf) -> FactorCost | None:
        costs = [matrix.factor_cost(worth) for matrix in (self._A, self._M)]
        if costs[0] is None or costs[1] is None:
            return None
        if isinstance(self._A, DenseOperator) or isinstance(self._M, DenseOperator):
            return self.costs.dense_factorization(self.n)
        return max(costs[0], costs[1])

    def factor(self, shift: float, sign: int) -> Factorization | None:
        """(C^-1 A C^-T - shift I)^-1 = C^T (A - shift M)^-1 C."""
        A, M, root = self._A, self._M, self._root
        factors: superlu.SparseFactors | Factorization | None
        if isinstance(A, SparseOperator) and isinstance(M, SparseOperator):
            factors = superlu.factor_pencil(A.matrix, M.matrix, shift, sign)
        else:
            factors = factor_dense(_written_out(A).sub_(_written_out(M), alpha=shift), shift, sign)
        if factors is None:
            return None
        solve = factors.solve
        return Factorization(shift, lambda B: root.transposed_times(solve(root.times(B))))


def _written_out(A: SymmetricOperator) -> Tensor:
    return A.dense() if isinstance(A, DenseOperator) else A.matmul(A.rows.identity())


def _not_definite(cause: str) -> ValueError:
    return ValueError(
        f"M is not positive definite: {cause}. Remove the unknowns that have no mass (such as "
        "vertices in no face), or add a small positive mass to them."
    )


def _positive_diagonal(M: SymmetricOperator) -> Tensor | None:
    """Check the diagonal where it can be seen, and return it if M has nothing else."""
    if isinstance(M, SparseOperator):
        rows, values = M.matrix.pattern.rows(), M.matrix.values
        on_diagonal = rows == M.matrix.pattern.columns
        diagonal = values.new_zeros(M.n).index_put_((rows[on_diagonal],), values[on_diagonal])
    elif isinstance(M, DenseOperator):
        diagonal, values = M.matrix.diagonal(), M.matrix
    else:
        return None
    bad = (diagonal <= 0).nonzero()
    if len(bad):
        i = int(bad[0])
        raise _not_definite(
            f"the diagonal entry M[{i}, {i}] = {float(diagonal[i]) * M.scale:g} "
            f"({len(bad)} in all are zero or negative)"
        )
    return diagonal.double() if values.count_nonzero() == M.n else None


def _general_root(M: SymmetricOperator) -> MassRoot:
    if isinstance(M, SparseOperator):
        cost = M.factor_cost()
        if cost is not None and cost.size < _memory.capacity(M.rows.device) / 4:
            return _sparse_root(M)
    if isinstance(M, DenseOperator) or M.n <= _SMALL:
        return _dense_root(_written_out(M))
    return _polynomial_root(M)


def _dense_root(M: Tensor) -> MassRoot:
    L, failed = torch.linalg.cholesky_ex(M)
    lost = (L.diagonal().square() <= len(M) * EPSILON * M.diagonal()).nonzero()
    if failed or len(lost):
        order = int(failed) or int(lost[0]) + 1
        raise _not_definite(f"its leading {order} x {order} block is singular or indefinite")
    return MassRoot(
        L.matmul,
        L.T.matmul,
        lambda B: torch.linalg.solve_triangular(L, B, upper=False).contiguous(),
        lambda B: torch.linalg.solve_triangular(L.T, B, upper=True).contiguous(),
    )


def _sparse_root(M: SparseOperator) -> MassRoot:
    """From P M P^T = L D L^T: C = P^T L D^1/2."""
    factors = superlu.factor_pencil(M.matrix, None, 0.0, 1)
    if factors is None:
        raise _not_definite("its factorization meets a pivot that is zero or negative")
    root = factors.pivots.sqrt()[:, None]

    def solve(B: Tensor) -> Tensor:
        return factors.forward(B).mul_(root)

    def transposed_solve(B: Tensor) -> Tensor:
        return factors.backward(B / root)

    return _root_from_solves(M, solve, transposed_solve)


def _polynomial_root(M: SymmetricOperator) -> MassRoot:
    """C^-1 = M^-1/2 as a Chebyshev series, for a mass that cannot be factored."""
    probe = M.rows.random(1, _SEED)
    for steps in (32, 128, 512, 2048):
        values = lanczos(M, probe, steps).values
        low, high = values[0] / 2, values[-1] * 1.05
        if values[0] <= 0:
            raise _not_definite(f"it has an eigenvalue of at most {values[0] * M.scale:.3g}")
        if high > _WORST_CONDITION * low:
            break
        solve = _inverse_square_root(M, low, high)
        error = M.rows.norms(solve(M.matmul(solve(probe))) - probe) / M.rows.norms(probe)
        if error[0] <= 64 * M.precision * high / low:
            return _root_from_solves(M, solve, solve)
    raise ValueError(
        "M is singular, or too ill-conditioned to be used without factoring it: its eigenvalues "
        f"reach from below {values[0] * M.scale:.3g} to {values[-1] * M.scale:.3g}. Pass it as a "
        "dense tensor or a sparse CPU tensor, or lump it into a vector."
    )


def _inverse_square_root(M: SymmetricOperator, low: float, high: float) -> BlockMap:
    center, radius = (high + low) / 2, (high - low) / 2
    degree = math.ceil(-math.log(EPSILON) / math.acosh(center / radius))
    # The coefficients are the cosine transform of the function's samples.
    samples = (center + radius * np.cos(np.pi * np.arange(2 * degree) / degree)) ** -0.5
    coefficients = np.fft.rfft(samples).real[:degree] / degree

    def apply(B: Tensor) -> Tensor:
        # Clenshaw: b_j = c_j B + 2 t b_(j+1) - b_(j+2), where t = (M - center) / radius
        b, after = coefficients[-1] * B, torch.zeros_like(B)
        for j in range(degree - 2, -1, -1):
            share = 1 if j else 0.5
            t = M.matmul(b).sub_(b, alpha=center).mul_(2 * share / radius)
            b, after = t.sub_(after).add_(B, alpha=share * coefficients[j]), b
        return b

    return apply


def _root_from_solves(M: SymmetricOperator, solve: BlockMap, transposed: BlockMap) -> MassRoot:
    """C = M C^-T, and C^T = C^-1 M."""
    return MassRoot(
        lambda B: M.matmul(transposed(B)), lambda B: solve(M.matmul(B)), solve, transposed
    )
