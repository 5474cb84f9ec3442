"""A x = lambda M x as a standard problem.

With M = C C^T, the vectors y = C^T x are those of the symmetric C^-1 A C^-T. So no method knows
of M, and residuals are measured in the M^-1 norm, in which they bound the eigenvalues' errors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._kernels.costs import FactorCost
from .._kernels.csr import Csr
from .._support.constants import EPSILON
from . import superlu
from .base import BlockMap, Factorization, SymmetricOperator, measure_rounding, room_for
from .dense import DenseOperator
from .lanczos import lanczos
from .rows import Rows
from .sparse import SparseOperator
from .stored import StoredPencil, as_dense, diagonal_of
from .substitution import Substitution, Sweeps

_SEED = 0x3A55
# A matrix-free mass of up to this order is written out and factored.
_SMALL = 256
# The polynomial for M^-1/2 has degree about 18 sqrt(condition).
_WORST_CONDITION = 1e6


class SingularMassError(ValueError):
    """M has no inverse, so the pencil has no standard form."""

    def __str__(self) -> str:
        return (
            f"M is singular or indefinite: {self.args[0]}. If it is semidefinite, ask for the "
            'pairs near a sigma, or for which="smallest" of a definite A, with method="auto" and '
            "the entries of both matrices."
        )


def not_semidefinite(cause: str) -> ValueError:
    return ValueError(f"M is not positive definite, nor semidefinite: {cause}.")


@dataclass(frozen=True)
class MassRoot:
    """The products with an n x `order` square root C of the mass. None modifies its argument."""

    order: int
    times: BlockMap  # C B
    transposed_times: BlockMap  # C^T B
    solve: BlockMap  # C^-1 B
    transposed_solve: BlockMap  # C^-T B
    static: BlockMap | None = None  # A^-1 B among the unknowns without mass


def standard_form(A: SymmetricOperator, M: SymmetricOperator) -> tuple[SymmetricOperator, MassRoot]:
    """C^-1 A C^-T, and C, for the matrices as the two operators hold them."""
    root, diagonal = root_of(M), _sole_diagonal(M)
    standard: SymmetricOperator
    if diagonal is None or not isinstance(A, SparseOperator | DenseOperator):
        return PencilOperator(A, M, root, StoredPencil(A, M)), root
    inverse = 1 / diagonal.sqrt()
    if isinstance(A, SparseOperator):
        pattern = A.matrix.pattern
        values = A.matrix.values * (inverse[pattern.rows()] * inverse[pattern.columns])
        standard = SparseOperator(Csr(pattern, values), "A", False, values.dtype)
    else:
        standard = DenseOperator(A.dense().mul_(inverse.outer(inverse)), "A", False, inverse.dtype)
    standard.stand_for(A, A.scale / M.scale)
    return standard, root


class PencilOperator(SymmetricOperator):
    """C^-1 A C^-T, by three products."""

    works_in_float32 = False

    def __init__(
        self,
        A: SymmetricOperator,
        M: SymmetricOperator,
        root: MassRoot,
        stored: StoredPencil,
        massless: int = 0,
    ) -> None:
        """`massless` counts the unknowns without mass, with the sign that A has on them."""
        super().__init__(A.rows if root.order == A.n else Rows(root.order, A.rows.device), A)
        self._A, self._M, self._root, self._stored, self._massless = A, M, root, stored, massless
        self.expensive = A.expensive or M.expensive
        self._unit = 1.0  # of this matrix, in those of A over those of M
        self._unit, self.precision, _ = measure_rounding(self, max(A.precision, M.precision))
        self.scale = self._unit * A.scale / M.scale

    def _multiply(self, B: Tensor) -> Tensor:
        product = self._root.solve(self._A.matmul(self._root.transposed_solve(B)))
        return product if self._unit == 1 else product.div_(self._unit)

    def product_seconds(self, width: int) -> float:
        return self.costs.pencil_step(*(B.product_seconds(width) for B in (self._A, self._M)))

    def factor_cost(self, worth: float = math.inf) -> FactorCost | None:
        return self._stored.factor_cost(worth)

    def factor(self, shift: float, sign: int, exceptions: int = 0) -> Factorization | None:
        """(C^-1 A C^-T - shift I)^-1 = C^T (A - shift M)^-1 C."""
        root, unit, static = self._root, self._unit, max(-sign * self._massless, 0)
        factors = self._stored.factor(shift * unit, sign, exceptions + static)
        if factors is None:
            return None
        solve = factors.solve
        return Factorization(
            shift,
            lambda B: root.transposed_times(solve(root.times(B))).mul_(unit),
            negatives=factors.negatives - static,
        )


def _sole_diagonal(M: SymmetricOperator) -> Tensor | None:
    """The diagonal, which is positive, if M is seen to have nothing else."""
    if not isinstance(M, SparseOperator | DenseOperator):
        return None
    values = M.matrix.values if isinstance(M, SparseOperator) else M.matrix
    return diagonal_of(M) if isinstance(values, Tensor) and values.count_nonzero() == M.n else None


def root_of(M: SymmetricOperator, strict: bool = True) -> MassRoot:
    """If `strict`, a pivot at the level of rounding counts as zero."""
    if (diagonal := _sole_diagonal(M)) is not None:
        weights = diagonal.sqrt()[:, None]
        return MassRoot(M.n, weights.mul, weights.mul, *[weights.reciprocal().mul] * 2)
    least = M.n * EPSILON * strict
    if isinstance(M, SparseOperator):
        cost = M.factor_cost()
        if cost is not None and cost.size < room_for(cost, M) / 4:
            return _sparse_root(M, least)
    if isinstance(M, DenseOperator) or M.n <= _SMALL:
        return _dense_root(as_dense(M), least)
    return _polynomial_root(M)


def _dense_root(M: Tensor, least: float) -> MassRoot:
    L, failed = torch.linalg.cholesky_ex(M)
    if failed or (L.diagonal().square() <= least * M.diagonal()).any():
        raise SingularMassError("its factorization meets a pivot that is zero or negative")
    return MassRoot(
        len(M),
        L.matmul,
        L.T.matmul,
        lambda B: torch.linalg.solve_triangular(L, B, upper=False).contiguous(),
        lambda B: torch.linalg.solve_triangular(L.T, B, upper=True).contiguous(),
    )


def _sparse_root(M: SparseOperator, least: float) -> MassRoot:
    """From P M P^T = U^T D U: C = P^T U^T D^1/2."""
    factor, diagonal = superlu.factor_mass(M.matrix), diagonal_of(M)
    assert diagonal is not None
    if factor is None or not (factor.pivots > least * diagonal.cpu()[factor.order]).all():
        raise SingularMassError("its factorization meets a pivot that is zero or negative")
    device, multiply = M.rows.device, M.rows.kernels.csr_matmul
    forward = Substitution(device, Sweeps(factor, backward=False))
    backward = Substitution(device, Sweeps(factor, forward=False))
    there = factor.on(device)
    root, places = there.pivots.sqrt()[:, None], there.order.argsort()
    return MassRoot(
        M.n,
        lambda B: multiply(there.lower, B * root)[places],
        lambda B: multiply(there.U, B[there.order]).mul_(root),
        lambda B: forward(B).mul_(root),
        lambda B: backward(B / root),
    )


def _polynomial_root(M: SymmetricOperator) -> MassRoot:
    """C^-1 = M^-1/2 as a Chebyshev series, for a mass that cannot be factored."""
    probe = M.rows.random(1, _SEED)
    for steps in (32, 128, 512, 2048):
        values = lanczos(M, probe, steps).values
        low, high = values[0] / 2, values[-1] * 1.05
        if low <= 0 or high > _WORST_CONDITION * low:
            break
        solve = _inverse_square_root(M, low, high)
        error = M.rows.norms(solve(M.matmul(solve(probe))) - probe) / M.rows.norms(probe)
        if error[0] <= 64 * M.precision * high / low:
            times = partial(_product, M.matmul, solve)  # M^1/2 = M M^-1/2
            return MassRoot(M.n, times, times, solve, solve)
    raise SingularMassError(
        f"its eigenvalues reach from below {values[0] * M.scale:.3g} to "
        f"{values[-1] * M.scale:.3g}, which is too wide a range without factoring it"
    )


def _product(first: BlockMap, second: BlockMap, B: Tensor) -> Tensor:
    return first(second(B))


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
