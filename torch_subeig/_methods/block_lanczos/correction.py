"""The correction equations of all columns, solved in one block Krylov space.

With mu = B's value at theta, the recurrence of _core/polynomials.py, begun at any z_0, gives the
right-hand side of an equation in B that has the same solution:

    (theta - A) z = r   <=>   (mu - B) (z - z_0) = mu (z_d - z_0)

All shifts share B's Krylov space. It finds the neighbours of the wanted values by itself, which a
plain filter needs guard columns for, and the degree d keeps its basis short.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ... import _small as small
from ..._constants import EPSILON, Array
from ..._kernels.cycle import CycleGoal
from .lanczos import Workspace
from .polynomial import PolynomialMatrix, PolynomialProduct, padded_width

# Derived: the documented chance that `excludes` may take of overlooking an eigenvalue, at each of
# its tests.
_RISK = 1e-6
# Tuned (suite): rounding leaves a residual of this many epsilon, times ||A|| and the correction.
_ROUNDING = 2
# Tuned (suite): A multiplies what is left of the error by about this share of its spectrum's width.
_TYPICAL_WEIGHT = 0.5
LEAST_NOISE = 0.3  # Tuned (suite): enough to keep the right-hand sides independent.
NEAR_GOAL = 30  # Tuned (suite): residuals within this factor of each other count as alike.
_SPURIOUS_GROWTH = 64 * EPSILON  # Derived: the rounding of a small matrix's eigenvalues.


class Correction:
    """Solves (shifts - A) Z = R in the complement of X, where R has columns of unit size."""

    def __init__(
        self,
        matrix: PolynomialMatrix,
        workspace: Workspace,
        X: Tensor,
        R: Tensor,
        shifts: Array,
        noise: float,
        seed: int,
        curvature: float = 0.0,
    ) -> None:
        """z_0 is random, with residuals of about `noise`; padding columns hold nothing else.

        The equations are linearised, so no residual need fall below `curvature` times the squared
        size of its solution.
        """
        self.matrix, polynomial = matrix, matrix.polynomial
        rows, spectrum = polynomial.transform.rows, polynomial.transform.spectrum
        self.count, width = len(shifts), padded_width(len(shifts))
        self._weight, self._curvature = _TYPICAL_WEIGHT * spectrum.width, curvature
        self._rounding = _ROUNDING * matrix.epsilon * spectrum.norm
        self.deviation = noise / (math.sqrt(rows.n) * spectrum.width)  # of z_0's entries
        product = PolynomialProduct(matrix, width, workspace)
        self.offset = rows.random(width, seed, product.spare).mul_(math.sqrt(3) * self.deviation)
        if width > self.count:
            shifts = np.concatenate([shifts, np.full(width - self.count, matrix.boundary)])
            R = torch.nn.functional.pad(R, (0, width - self.count))
        end = product.recur(R, polynomial.weights(shifts, matrix.dtype), self.offset)
        self.lanczos = product.lanczos(X, end.sub_(self.offset))
        self.shifts = matrix.images(shifts)

    def blind_solution(self) -> Tensor:
        """From the expected steps alone, for which the host does not wait."""
        count = self.count
        return self.lanczos.galerkin(self.shifts[:count]).add_(self.offset[:, :count])

    def iterate(self, goals: Array) -> None:
        """Take steps until the column that should be slowest reaches its goal or its floor."""
        lanczos = self.lanczos
        self.loads = lanczos.watch() * self.shifts
        if not (goals < 1).any():
            lanczos.extend()
            return lanczos.catch_up()
        pending = np.where(goals <= NEAR_GOAL * goals.min(), self.shifts[: self.count], np.inf)
        column = int(pending.argmin())
        shift = float(self.shifts[column])
        in_B = np.array([goals[column], self._rounding, self._curvature]) * shift**2 / self._weight
        residual, rounding, curvature = in_B.tolist()
        return lanczos.run_to(
            CycleGoal(shift, residual, rounding, curvature, self.loads[:, column])
        )

    def in_terms_of_A(self, shift: Array, residual: Array, size: Array) -> tuple[Array, Array]:
        """From a residual in B and the solution's size: the residual in A, and its floor."""
        return self._weight * residual / shift**2, size * (self._rounding + self._curvature * size)


class Projection:
    """Galerkin's solution of a correction in its space so far."""

    def __init__(
        self, correction: Correction, threshold: float | None = None, most: int = 0
    ) -> None:
        """Up to `most` Ritz values beyond the point `threshold` are set aside as missed pairs:
        the equations are singular there, or the block has missed a pair."""
        self._correction, matrix = correction, correction.matrix
        values, self._Q, self._remainders = correction.lanczos.ritz()
        level = math.inf if threshold is None else matrix.image(threshold)
        self._values, self.missed = values, min(int((values > level).sum()), most)
        self.neighbour = matrix.value(float(values[min(self.missed, len(values) - 1)]))
        self._shares = small.matmul(self._Q[: correction.lanczos.width].T, correction.loads)
        self._shifts = correction.shifts[: correction.count]
        gaps = self._shifts - values[:, None]
        gaps[: self.missed] = np.inf
        self._solution = self._shares[:, : correction.count] / np.where(gaps == 0, np.inf, gaps)
        self._residual = small.matmul(self._remainders, self._solution)

    def predicted_residuals(self) -> tuple[Array, Array]:
        """The residuals that the solution should leave in A, and their floors."""
        residuals, sizes = (np.sqrt((B * B).sum(0)) for B in (self._residual, self._solution))
        return self._correction.in_terms_of_A(self._shifts, residuals, sizes)

    def solution(self) -> Tensor:
        # The residual over the shift is one more step of Richardson's iteration, for free.
        parts = small.matmul(self._Q, self._solution), self._residual / self._shifts
        correction = self._correction
        return correction.lanczos.vectors(np.concatenate(parts)).add_(
            correction.offset[:, : correction.count]
        )

    def missed_error(self) -> float:
        """The greatest relative residual of a missed pair, in B."""
        sizes = np.linalg.norm(self._remainders[:, : self.missed], axis=0)
        return float((sizes / self._values[: self.missed]).max(initial=0))

    def missed_vectors(self) -> Tensor:
        return self._correction.lanczos.vectors(self._Q[:, : self.missed])

    def excludes(self, point: float) -> bool:
        """Whether the complement of X has no eigenvalue at this point or beyond, but for _RISK.

        Suppose that u is an eigenvector there, with the value beta in B. Its shares w of the
        right-hand sides are random, since z_0 has added (beta - mu) u.z_0 to them. The Krylov
        space then holds a vector within sin^2 = 1 / (1 + w^T K w) of u, where K sums the squares
        of the orthonormal polynomials at beta (Christoffel's function), and u's own presence can
        only have made the K seen here smaller. That vector's Rayleigh quotient is at least
        beta - (beta + 1) sin^2, and yet no Ritz value is that high.
        """
        correction, top = self._correction, self._values[0]
        level, shifts = correction.matrix.image(point), correction.shifts
        if not level > top:
            return False
        weighted = self._remainders / (level - self._values)
        try:
            polynomials = np.linalg.solve(small.matmul(weighted, self._shares), weighted)
        except np.linalg.LinAlgError:
            return False
        K = small.matmul(polynomials, polynomials.T)
        depth = max(1, -self._values[-1])
        # A column tells nothing where beta is its own mu, so those are the other points to try.
        for levels in (np.array([level]), shifts[shifts > level]):
            deviations = (levels[:, None] - shifts) * correction.deviation
            growth = small.eigvalsh(K * deviations[:, :, None] * deviations[:, None])
            growth = correction.lanczos.rows.agreed(growth - _SPURIOUS_GROWTH * growth[:, -1:])
            hiding = (levels + depth) / (levels - top)
            if not (growth * _unlikely(len(K)) > hiding[:, None]).any(1).all():
                return False
        return True


@cache
def _unlikely(width: int) -> Array:
    """For p = width .. 1: a sum of p squared normal numbers is above this, but for _RISK."""
    halves = [p / 2 for p in range(width, 0, -1)]
    return np.array([2 * math.exp((math.log(_RISK) + math.lgamma(h + 1)) / h) for h in halves])
