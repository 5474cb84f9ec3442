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
from .._support.constants import EPSILON, TINY
from . import factoring
from .base import BlockMap, Factorization, SymmetricOperator, measure_rounding, room_for
from .dense import DenseOperator
from .factoring import Substitution, Sweeps
from .lanczos import Lanczos
from .rows import Rows
from .sparse import SparseOperator
from .stored import StoredPencil, as_dense, diagonal_of, principal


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

    @staticmethod
    def of(L: Tensor) -> MassRoot:
        """From a lower triangle, or a diagonal as one column; or from a batch of either."""
        if L.shape[-1] == 1:
            return MassRoot(L.shape[-2], L.mul, L.mul, *[L.reciprocal().mul] * 2)
        return MassRoot(
            L.shape[-2],
            L.matmul,
            L.mT.matmul,
            lambda B: torch.linalg.solve_triangular(L, B, upper=False).contiguous(),
            lambda B: torch.linalg.solve_triangular(L.mT, B, upper=True).contiguous(),
        )


def standard_form(A: SymmetricOperator, M: SymmetricOperator) -> tuple[SymmetricOperator, MassRoot]:
    """C^-1 A C^-T, and C, for the matrices as the two operators hold them."""
    root, diagonal = root_of(M), _sole_diagonal(M)
    standard: SymmetricOperator
    if diagonal is None or not isinstance(A, SparseOperator | DenseOperator):
        return PencilOperator(A, M, root, StoredPencil(A, M)), root
    inverse = 1 / diagonal.sqrt()
    if isinstance(A, SparseOperator):
        standard = A.scaled(inverse).inspected()
    else:  # a copy, on which the fused kernels run
        standard = DenseOperator("A", A.dense().mul_(inverse.outer(inverse))).inspected()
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
        self.expensive, self.takes_blocks = (
            A.expensive or M.expensive,
            A.takes_blocks and M.takes_blocks,
        )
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
        return MassRoot.of(diagonal.sqrt()[:, None])
    least = M.n * EPSILON * strict
    if isinstance(M, SparseOperator):
        cost = M.factor_cost()
        if cost is not None and cost.size < room_for(cost, M) / 4:
            return _sparse_root(M, least)
    # A small mass that is known only by its product is written out.
    if isinstance(M, DenseOperator) or M.n <= 256:
        return _dense_root(as_dense(M), least)
    return _polynomial_root(M)


def _dense_root(M: Tensor, least: float) -> MassRoot:
    L, failed = torch.linalg.cholesky_ex(M)
    if failed or (L.diagonal().square() <= least * M.diagonal()).any():
        raise SingularMassError("its factorization meets a pivot that is zero or negative")
    return MassRoot.of(L)


def _sparse_root(M: SparseOperator, least: float) -> MassRoot:
    """From P M P^T = U^T D U: C = P^T U^T D^1/2."""
    factor, diagonal = factoring.factor_mass(M.matrix), diagonal_of(M)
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
    probe = M.rows.random(1, 0x3A55)
    for steps in (32, 128, 512, 2048):
        values = Lanczos(M, probe).run_to(steps).values
        low, high = values[0] / 2, values[-1] * 1.05
        # The polynomial's degree is about 18 sqrt(high / low).
        if low <= 0 or high > 1e6 * low:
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


# A semidefinite M. Its pencil has infinite eigenvalues, and only the finite ones are wanted.
#
# Unknowns without mass follow from the others, x_0 = -A_00^-1 A_0m x_m, which is Guyan's static
# condensation. With that extension E and M_mm = C C^T, the standard form is C^-1 E^T A E C^-T.


def has_massless_unknowns(M: SymmetricOperator) -> bool:
    return not bool(_massive(M).all())


def _massive(M: SymmetricOperator) -> Tensor:
    """Which rows are not zero. In a semidefinite matrix, those with a positive diagonal entry."""
    diagonal = diagonal_of(M)
    if diagonal is not None and (diagonal > 0).all():
        return diagonal > 0
    massive = M.matmul(M.rows.random(1, 0))[:, 0] != 0
    if diagonal is not None and len(bad := (massive & (diagonal <= 0)).nonzero()):
        i = int(bad[0])
        raise not_semidefinite(f"row {i} has the diagonal entry {float(diagonal[i]) * M.scale:g}")
    if not massive.any():
        raise ValueError("M is zero, so there are no finite eigenvalues.")
    return massive


def _scattered(B: Tensor, places: Tensor) -> Tensor:
    out = B.new_zeros(len(places), B.shape[1])
    out[places] = B
    return out


def without_empty_rows(A: SymmetricOperator, M: SymmetricOperator) -> SymmetricOperator:
    """A with a one for each unknown that is in neither matrix, which fixes it at zero."""
    probe = A.rows.random(1, 0)
    empty = (A.matmul(probe)[:, 0] == 0) & (M.matmul(probe)[:, 0] == 0)
    if not empty.any() or A.factor_cost() is None:
        return A
    return principal(A, torch.ones_like(empty), empty.double())


def condensed_form(A: SymmetricOperator, M: SymmetricOperator) -> tuple[PencilOperator, MassRoot]:
    massive, stored = _massive(M), StoredPencil.of_any(A, M)
    if stored.factor_cost() is None or stored.M is None:
        raise ValueError(
            f"M has {int((~massive).sum())} unknowns without mass, which need a factorization. "
            "Pass the entries of A and M, as dense or sparse matrices."
        )
    inner = root_of(principal(stored.M, massive))
    stored = StoredPencil(without_empty_rows(stored.A, stored.M), stored.M)
    block = principal(stored.A, ~massive)
    sign, factors = 1, block.factor(0.0, 1)
    if factors is None and (factors := block.factor(0.0, sign := -1)) is None:
        raise SingularMassError("A is not definite on its unknowns without mass")
    solve, multiply = factors.solve, stored.A.matmul

    def static(B: Tensor) -> Tensor:
        return _scattered(solve(B[~massive]), ~massive)

    def extended(Y: Tensor) -> Tensor:
        X = _scattered(inner.transposed_solve(Y), massive)
        return X.sub_(static(multiply(X)))

    root = MassRoot(
        inner.order,
        *_embedded(inner, massive),
        lambda B: inner.solve((B - multiply(static(B)))[massive]),
        extended,
        static,
    )
    return PencilOperator(A, M, root, stored, sign * block.n), root


def semidefinite_root(M: SymmetricOperator, refusal: SingularMassError) -> MassRoot:
    """A root that can only multiply, which is all that the inverse of A - shift M needs."""
    diagonal, massive = diagonal_of(M), _massive(M)
    if diagonal is None:
        raise refusal
    try:
        # This share of the diagonal makes M definite, and is within its own rounding.
        inner = root_of(principal(M, massive, 64 * EPSILON * diagonal[massive]), strict=False)
    except SingularMassError:
        raise not_semidefinite("its factorization meets a negative pivot") from None

    def refuse(_: Tensor) -> Tensor:
        raise refusal

    return MassRoot(inner.order, *_embedded(inner, massive), refuse, refuse)


def _embedded(inner: MassRoot, massive: Tensor) -> tuple[BlockMap, BlockMap]:
    """The products with C and C^T, where C has a zero row for each unknown without mass."""
    return (
        lambda B: _scattered(inner.times(B), massive),
        lambda B: inner.transposed_times(B[massive]),
    )


# A x = lambda M x from products with M and its inverse, without a root of M.
#
# M^-1 A is symmetric in the inner product x^T M y. Methods take every inner product from `Rows`, so
# they run on it unchanged.


class WeightedRows(Rows):
    """Each reduction costs a product with M."""

    euclidean = False

    def __init__(self, M: SymmetricOperator, skew: float) -> None:
        """`skew` is the mean of M's spectrum over its least value."""
        super().__init__(M.n, M.rows.device)
        self._M, self.dimension = M, M.n * max(skew, 1.0)

    def weighted(self, B: Tensor) -> Tensor:
        return self._M.matmul(B.contiguous())

    def dots(self, X: Tensor, Y: Tensor) -> Tensor:
        dots = super().dots(X, self.weighted(Y))
        if X is Y and (dots < 0).any():
            raise not_semidefinite("x.(M x) is negative for some x")
        return dots

    def project_out(self, Y: Tensor, B: Tensor) -> Tensor:
        return B.sub_(self.kernels.rotate(Y, self.inner(Y, B)))

    def _sums(self, X: Tensor, W: Tensor, guess: Tensor) -> Tensor:
        R, MX = torch.addcmul(W, X, guess, value=-1), self.weighted(X)
        return torch.stack([Rows.dots(self, X, MX), Rows.dots(self, R, MX), self.dots(R, R)])

    def _rotated_sums(self, X: Tensor, W: Tensor, S: Tensor, guess: Tensor) -> Tensor:
        rotate = self.kernels.rotate
        return self._sums(rotate(X, S, out=X), rotate(W, S, out=W), guess)

    def ritz_grams(self, X: Tensor, W: Tensor, anchor: Tensor | None) -> Tensor:
        MX, gram = self.weighted(X), self.kernels.gram
        overlap = [] if anchor is None else [gram(anchor, MX)]
        return torch.cat([gram(X, MX, True), gram(W, MX, True), *overlap])


class WeightedOperator(SymmetricOperator):
    """M^-1 A. It is as precise as the inverse is."""

    works_in_float32, expensive = False, True

    def __init__(
        self, A: SymmetricOperator, M: SymmetricOperator, inverse: SymmetricOperator
    ) -> None:
        self._A, self._M, self._inverse, self._unit = A, M, inverse, 1.0
        skew = getattr(inverse, "skew", None)
        self._is_given = skew is not None  # whole, as the `inverse`
        skew, defect = (skew, 0.0) if skew else self._probed()
        super().__init__(WeightedRows(M, skew), A)
        least = max(A.precision, M.precision, inverse.precision, defect)
        self._unit, self.precision, _ = measure_rounding(self, least)
        self.scale = self._unit * A.scale / M.scale

    def _probed(self) -> tuple[float, float]:
        """The skew of `WeightedRows`, and the inverse's relative error."""
        M, probe = self._M, self._M.rows.random(1, 0x1D7E)
        # The second column leans toward the least values of M, which the first hardly feels.
        U = torch.cat([probe, self.solve(probe)], dim=1)
        MU, sizes, norms = M.matmul(U), M.rows.norms(U), WeightedRows(M, 1.0).norms
        mean = float(M.rows.gram(probe, MU)[0, 0]) / sizes[0] ** 2
        defect = float((norms(self.solve(MU) - U) / (norms(U) + TINY)).max())
        # An iterative inverse may be inexact, but three digits are the least that can converge.
        if not (defect < 1e-3 and np.all(sizes > 0)):
            raise ValueError(
                f"M_inverse is not the inverse of M: M_inverse(M u) is off from u by {defect:.1e} "
                "of its size. Solve more accurately, or leave it out."
            )
        return mean * float(sizes[1]), defect

    def solve(self, B: Tensor) -> Tensor:
        """By M as it is held."""
        return self._inverse.matmul(B).mul_(self._inverse.scale * self._M.scale)

    @property
    def root(self) -> MassRoot:
        """M stands for C, and the identity for its transpose."""
        return MassRoot(self.n, self._M.matmul, torch.clone, self.solve, torch.clone)

    def _multiply(self, B: Tensor) -> Tensor:
        if self._is_given:
            return self.solve(B).div_(self._unit * self._A.scale)
        return self.solve(self._A.matmul(B)).div_(self._unit)

    def product_seconds(self, width: int) -> float:
        return self.costs.pencil_step(*(B.product_seconds(width) for B in (self._A, self._M)))
