"""MINRES on all columns at once, for symmetric systems that may be indefinite; the direct
solve that takes over from it on a small matrix; and conjugate gradients for batches."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._operators.base import BlockMap, SymmetricOperator
from .._operators.lanczos import Recurrence
from .._operators.rows import Rows
from .._support.constants import TINY, Array


def minres(
    rows: Rows,
    multiply: BlockMap,
    B: Tensor,
    reduction: Array | float,
    limit: int,
    precondition: BlockMap | None = None,
    singular: float = 0.0,
    few_products: bool = False,
) -> tuple[Tensor, bool]:
    """Solve multiply(Z) = B until each residual has fallen by `reduction`, within `limit` steps.

    This is the recurrence of Paige and Saunders (1975). Also returns whether it got there.
    A column also ends once its residual r has ||multiply(r)|| <= singular ||r||: the rest of it
    cannot be removed, and going on would blow the solution up. Columns that have ended are zero
    in what `multiply` is given. With `few_products` it takes no step after the last has ended.
    """
    lanczos = Recurrence(multiply, rows.dots, B, precondition)
    Z, w, w_before = (torch.zeros_like(B) for _ in range(3))
    residual, zero = lanczos.beta, torch.zeros_like(lanczos.beta)
    d_bar, epsilon, cosine, sine = zero, zero, zero - 1, zero
    goal = (residual * torch.as_tensor(reduction, device=B.device)).clamp_(min=2 * TINY)
    for step in range(limit):
        active = residual > goal
        # A check waits for the device, so only every eighth step has one.
        if (few_products or step % 8 == 0) and not active.any():
            return Z, True
        (v, alpha), beta = lanczos.step(active), lanczos.beta
        # One Givens rotation extends the QR factorization of the tridiagonal matrix.
        delta, gamma_bar = cosine * d_bar + sine * alpha, sine * d_bar - cosine * alpha
        old_epsilon, epsilon, d_bar = epsilon, sine * beta, -cosine * beta
        if singular:
            goal = torch.where(torch.hypot(gamma_bar, d_bar) <= singular, torch.inf, goal)
            active = residual > goal
        gamma = torch.hypot(gamma_bar, beta)
        cosine, sine = gamma_bar / gamma, beta / gamma
        w_before.mul_(-old_epsilon).addcmul_(w, delta, value=-1).add_(v).mul_(active / gamma)
        w, w_before = w_before, w
        Z.addcmul_(w, cosine * residual)
        residual = torch.where(active, sine * residual, residual)
    return Z, not (residual > goal).any()


def conjugate_gradients(multiply: BlockMap, R: Tensor, reduction: float) -> tuple[Tensor, float]:
    """The same for definite systems, on a batch of blocks and in its type, with a third of the work
    beside the products. R is overwritten. Also returns the worst residual over its goal."""

    def dots(U: Tensor, V: Tensor) -> Tensor:
        return torch.linalg.vecdot(U, V, dim=-2).unsqueeze_(-2)

    Z, direction, squares = torch.zeros_like(R), R.clone(), dots(R, R)
    goal = (squares * reduction**2).clamp_(min=torch.finfo(R.dtype).tiny)
    for step in range(step_limit(R.shape[-2])):
        active = squares > goal
        if (R.is_cpu or step % 8 == 0) and not active.any():  # a check waits for the device
            break
        image = multiply(direction)
        length = torch.where(active, squares / dots(direction, image), 0)
        Z.addcmul_(direction, length)
        before, squares = squares, dots(R.addcmul_(image, length, value=-1), R)
        torch.addcmul(R, direction, torch.where(active, squares / before, 0), out=direction)
    return Z, math.sqrt((squares / goal).nan_to_num_(0).max())


def solve_correction(
    A: SymmetricOperator,
    X: Tensor,
    shifts: Array,
    R: Tensor,
    reduction: Array | float,
    limit: int,
    precondition: BlockMap | None = None,
    singular: float = 0.0,
) -> tuple[Tensor, bool]:
    """Solve P (shift_j - A) P z_j = P r_j, where P projects out X. R is overwritten."""
    rows, theta = A.rows, A.rows.tensor(shifts)

    def multiply(V: Tensor) -> Tensor:
        return rows.project_out(X, A.matmul_nonzero(V).neg_().addcmul_(V, theta))

    def projected(V: Tensor) -> Tensor:
        assert precondition is not None
        return rows.project_out(X, precondition(V))

    B = rows.project_out(X, R)
    Z, reached = minres(
        rows,
        multiply,
        B,
        reduction,
        limit,
        projected if precondition else None,
        singular,
        A.expensive,
    )
    return rows.project_out(X, Z), reached


def step_limit(n: int) -> int:
    """Rounding makes MINRES take a few times n steps on a hard system. The cap bounds the time."""
    return min(4 * n + 40, 20_000)


def steps_within(A: SymmetricOperator, seconds: float, width: int) -> int | None:
    """Those that MINRES may take before a direct solve of this cost; None if there is no such."""
    steps = seconds / A.product_seconds(width) / A.costs.steps_per_minres
    # It gets a fair try even where the direct solve is nearly free.
    return 32 + int(steps) if steps < math.inf else None


class DiagonalizedCorrection:
    """The equations of `solve_correction`, by all n pairs of P A P."""

    def __init__(self, A: SymmetricOperator, X: Tensor, norm: float) -> None:
        self._rows, self._X = A.rows, X
        half = A.rows.project_out(X, A.matmul(A.rows.identity()))
        whole = A.rows.project_out(X, half.T.contiguous())
        # X gets a value far from every shift.
        whole = (whole + whole.T).addmm_(X, X.T, beta=0.5, alpha=4 * norm)
        self._values, self._V = torch.linalg.eigh(whole)

    def __call__(self, shifts: Array, R: Tensor, singular: float = 0.0) -> Tensor:
        """Values within `singular` of a shift are left out. R is overwritten."""
        rows, gaps = self._rows, self._rows.tensor(shifts) - self._values[:, None]
        shares = self._V.T @ rows.project_out(self._X, R)
        shares.div_(gaps.masked_fill(gaps == 0, TINY)).masked_fill_(gaps.abs() < singular, 0)
        return rows.project_out(self._X, self._V @ shares)


def multiplicity(A: SymmetricOperator, value: float, limit: int) -> int:
    """About how many copies an eigenvalue has, erring high; or zero if `limit` steps do not tell.

    MINRES removes from a random vector all that lies outside the eigenspace. What is left holds
    that space's share of the n dimensions, with a standard deviation of sqrt(2 copies).
    """

    def shifted(V: Tensor) -> Tensor:
        return A.matmul(V).sub_(V, alpha=value)

    v = A.rows.random(1, 0)
    v /= float(A.rows.norms(v)[0])
    z, reached = minres(A.rows, shifted, shifted(v), 1e4 * A.precision, limit)
    copies = A.n * float(A.rows.norms(v - z)[0]) ** 2 * reached
    return int(copies + 3 * math.sqrt(2 * copies))
