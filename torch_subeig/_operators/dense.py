"""A dense matrix."""

from __future__ import annotations

import math
from functools import cached_property, partial

import torch
from torch import Tensor

from .._autograd.products import DenseOuter
from .._kernels.costs import LANES, FactorCost
from .._kernels.wy import WyState
from .._support.constants import EPSILON
from .._support.interrupts import LONG_ORDER, interruptibly
from .._support.tensors import promoted
from .._support.transfers import download
from .base import Factorization, Optionals, Params, SymmetricOperator, require_finite
from .batches import Place, member_of
from .probing import safe_scale
from .rows import Rows
from .symmetry import asymmetry_error, off_diagonal, tolerated_asymmetry, typical_magnitude


class DenseOperator(SymmetricOperator):
    rank, stacks, lanes = 2, True, LANES // 4
    _symmetric = True  # exactly; until it is inspected, it counts as such

    def __init__(self, name: str, A: Tensor, source: SymmetricOperator | None = None) -> None:
        super().__init__(Rows(A.shape[-1], A.device), source)
        self.name, self.dtype, self.params, self.batch = name, A.dtype, (A,), tuple(A.shape[:-2])

    @cached_property
    def matrix(self) -> Tensor:
        """In float32 or float64, and contiguous. Either order of its entries serves."""
        A = promoted(self.params[0].detach())
        A = (A.mT if A.stride(-2) == 1 else A).contiguous()
        return A.view(-1, self.n, self.n) if self.batch else A

    def batch_of(self, params: Params) -> tuple[int, ...]:
        return tuple(params[0].shape[:-2])

    def checked(self, params: Params, check: bool, place: Place = ()) -> DenseOperator:
        return DenseOperator(self.name, member_of(params[0].detach(), place, 2)).inspected(check)

    def inspected(self, check: bool = False, rescale: bool = True) -> DenseOperator:
        """It finds its own bounds, its symmetry and its scale."""
        A, name, given = self.matrix, self.name, self.dtype
        found = self.rows.kernels.dense_survey(A[None], check)
        largest, asymmetry = float(found.largest[0]), float(found.asymmetry[0])
        if not math.isfinite(largest):
            require_finite(name, A)
        if asymmetry > tolerated_asymmetry(given, None, self.n) * min(found.least_row[0], largest):
            _require_rounding(A, name, given, asymmetry)
        self._symmetric = asymmetry == 0
        self.scale = safe_scale(largest) if rescale else 1.0
        if self.scale != 1:
            A = A.double() / self.scale
            found = self.rows.kernels.dense_survey(A[None], False)
        self.matrix, self._largest = A, float(found.largest[0])
        lower, upper = float(found.lower[0]), float(found.upper[0])
        slack = self.n * (torch.finfo(A.dtype).eps * max(-lower, upper) + asymmetry / self.scale)
        self.bounds = lower - slack, upper + slack
        return self

    @cached_property
    def _float32(self) -> Tensor:
        return self.matrix.float()

    @cached_property
    def _for_float64(self) -> tuple[Tensor, bool]:
        """The entries for such products, and whether their transpose must join in. The CPU widens
        and mirrors them in its cache. A GPU would at each product, so it keeps a copy."""
        plain = self._symmetric and self.matrix.dtype == torch.float64
        if plain or self.matrix.is_cpu or 32 * self.n**2 > self.costs.available():
            return self.matrix, not self._symmetric
        return self.matrix.double() if self._symmetric else self.dense(), False

    @cached_property
    def _float16(self) -> tuple[Tensor, float]:
        """A copy whose greatest entry is near the top of that type's range, and its unit."""
        unit = math.ldexp(1, math.frexp(self._largest)[1] - 15)
        half = torch.empty_like(self.matrix, dtype=torch.float16)
        return torch.mul(self._float32, 1 / unit, out=half).T, unit

    @cached_property
    def coarse_error(self) -> float:
        """Each entry is rounded to eleven bits, and both of these bound the norm of |A|."""
        return 2**-11 * min(max(map(abs, self.bounds)), float(download(self._float32.norm())))

    def coarse_pays(self, width: int) -> bool:
        return self.costs.float16_pays(self.n, width)

    def _multiply(self, B: Tensor) -> Tensor:
        if self.batch:
            return self.rows.kernels.members_matmul(self.matrix, B)
        if B.dtype == torch.float32:
            return self.rows.kernels.symmetric_matmul(self._float32, False, B.contiguous())
        return self.rows.kernels.symmetric_matmul(*self._for_float64, B.contiguous())

    def chebyshev(
        self, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: float
    ) -> tuple[Tensor, Tensor]:
        A, mirrored = (self._float32, False) if R.dtype == torch.float32 else self._for_float64
        if mirrored:
            return super().chebyshev(R, Z, previous, weights, center)
        self.count_products(weights.shape[0] // 2 * R.shape[1])
        return self.rows.kernels.dense_chebyshev_steps(A, R, Z, previous, weights, center)

    def coarse_chebyshev(
        self, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: float
    ) -> tuple[Tensor, Tensor]:
        self.count_products(weights.shape[0] // 2 * R.shape[1])
        kernels = self.rows.kernels
        return kernels.coarse_chebyshev_steps(self._float16, R, Z, previous, weights, center)

    def wy_steps(self, X: Tensor, W: Tensor, state: WyState) -> Tensor:
        A, mirrored = self._for_float64
        return super().wy_steps(X, W, state) if mirrored else self.fused_wy_steps(A, X, W, state)

    def product_seconds(self, width: int) -> float:
        return self.costs.dense_step(self.n, width)

    def most_diagonalized(self) -> int:
        return self.costs.largest_diagonalization()

    def product_error(self, norm: float) -> float:
        return (self.n + 4) * EPSILON / 2 * max(map(abs, self.bounds))

    def entries(self) -> Tensor:
        self.count_products(self.n)
        return self.dense()

    def entries_seconds(self) -> float:
        return 0.0

    def dense(self) -> Tensor:
        """A symmetric float64 copy."""
        return (self.matrix.double() + self.matrix.T).div_(2)

    def factor_cost(self, worth: float = math.inf) -> FactorCost:
        return self.costs.dense_factorization(self.n)

    def factor(self, shift: float, sign: int, exceptions: int = 0) -> Factorization | None:
        shifted = self.dense()
        shifted.diagonal().sub_(shift)
        return factor_dense(shifted, shift, sign, exceptions)

    def extended_residual(self, X: Tensor, B: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor]:
        matrix = self.matrix if self._symmetric else self.dense()
        return self.rows.kernels.extended_residual(matrix, X, B, shifts)

    def stack(self, params: Params) -> Tensor:
        return promoted(params[0].detach())

    def apply(self, params: Params, B: Tensor) -> Tensor:
        A = params[0].double()
        return (A @ B + A.mT @ B) / 2

    def outer(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        A = params[0]
        if U.shape[:-2] == A.shape[:-2]:
            return [DenseOuter.apply(A.dtype, U, V)]
        return [DenseOuter.apply(U.dtype, U, V).sum_to_size(A.shape).to(A.dtype)]


def factor_dense(shifted: Tensor, shift: float, sign: int, exceptions: int) -> Factorization | None:
    long, negatives = shifted.is_cpu and len(shifted) > LONG_ORDER, 0
    if sign:
        L, failed = interruptibly(partial(torch.linalg.cholesky_ex, shifted.mul_(sign)), long)
        if not failed:
            return Factorization(
                shift, lambda B: torch.cholesky_solve(B, L).mul_(sign).contiguous()
            )
        del L
        if not exceptions or (negatives := _negative_values(shifted, long)) > exceptions:
            return None
        shifted.mul_(sign)
    LU, pivots, failed = interruptibly(partial(torch.linalg.lu_factor_ex, shifted), long)
    if failed:
        return None
    solve = partial(torch.linalg.lu_solve, LU, pivots)
    return Factorization(shift, lambda B: solve(B).contiguous(), negatives=negatives)


def _negative_values(A: Tensor, long: bool) -> int:
    """By Sylvester's law. Each 2 x 2 pivot of Bunch and Kaufman has one value of either sign."""
    LD, pivots, _ = interruptibly(partial(torch.linalg.ldl_factor_ex, A), long)
    return int(((LD.diagonal() < 0) & (pivots > 0)).sum() + (pivots < 0).sum() // 2)


def _require_rounding(A: Tensor, name: str, given: torch.dtype, asymmetry: float) -> None:
    """Each difference must be small beside a typical entry, or beside both of its rows."""
    n, typical = len(A), typical_magnitude(A)()
    if asymmetry <= tolerated_asymmetry(given, None, n) * typical:
        return
    sizes = torch.linalg.vector_norm(A, math.inf, dim=1).clamp_(min=typical)
    allowed = sizes * tolerated_asymmetry(given, off_diagonal(A), n)
    for rows in torch.arange(n, device=A.device).split(256):
        excess = (A[rows] - A.T[rows]).abs_() - torch.minimum(allowed[rows, None], allowed)
        if excess.max() > 0:
            row, j = divmod(int(excess.argmax()), n)
            i = int(rows[row])
            raise asymmetry_error(name, i, j, float(A[i, j]), float(A[j, i]))
