"""Lanczos's recurrence, and what its coefficients tell of the spectrum.

MINRES, the probe of the spectrum, the tests for missed pairs and fixed steps all run on it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support import small
from .._support.constants import TINY, Array
from .._support.transfers import Later, later
from .base import BlockMap, SymmetricOperator

RISK = 1e-6  # the documented chance that a test overlooks an eigenvalue


class Recurrence:
    """The three terms, for each column of a block and without reorthogonalising.

        beta_(j+1) q_(j+1) = A K q_j - alpha_j q_j - beta_j q_(j-1)

    K is a positive definite preconditioner, or the identity, and q^T K q = 1. The scalars stay on
    the device, in float64. The `lanczos_vector_step` kernel is the same for one plain column.
    """

    def __init__(
        self,
        multiply: BlockMap,
        dots: Callable[[Tensor, Tensor], Tensor],
        start: Tensor,
        precondition: BlockMap | None = None,
        project: BlockMap | None = None,
    ) -> None:
        """`project` keeps the vectors in a subspace. It works in place, on the `start` too."""
        self._multiply, self._dots = multiply, dots
        self._precondition, self._project = precondition, project or (lambda r: r)
        self._least = max(TINY, torch.finfo(start.dtype).tiny)
        self._take(start)
        self._before, self._ratio = start, torch.zeros_like(self.beta)

    def _take(self, r: Tensor) -> None:
        """r is beta q."""
        self._r = self._y = self._project(r)
        if self._precondition is not None:
            self._y = self._project(self._precondition(r))
        self.square = self._dots(r, self._y)  # negative only if K is not definite
        self.beta = self.square.abs().sqrt_().clamp_(min=self._least)

    def step(self, active: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
        """K q_j and alpha_j; `beta` becomes the next one. Columns that are not `active` are
        zero."""
        r, beta = self._r, self.beta

        def row(scalars: Tensor) -> Tensor:
            return scalars.to(r.dtype).unsqueeze(-2)

        v = self._y * row(active / beta)
        w = self._multiply(v).addcmul_(self._before, row(self._ratio), value=-1)
        alpha = self._dots(v, w)
        self._take(w.addcmul_(r, row(alpha / beta), value=-1))
        self._before, self._ratio = r, active * self.beta / beta
        return v, alpha


class Barrier:
    """The test for missed pairs: whether an eigenvalue lies at a point or beyond it, which is above
    if `side` is 1 and below if it is -1. It takes in the coefficients of a run from a random
    vector.

    A Ritz value has crossed the point once a pivot of the shifted tridiagonal matrix is not
    positive (Sturm). Until then, the start's squared share in eigenvectors beyond the point is at
    most one over the sum of the squared Lanczos polynomials there (Christoffel).
    """

    def __init__(self, point: float, side: int, dimension: float, risk: float = RISK) -> None:
        self._point, self._side = point, side
        # A unit random vector has a squared share below s in a given one with chance sqrt(n s).
        self._needed = math.log(dimension / risk**2)
        self.pivot, self.crossed = math.inf, False
        self._log_square = self._log_sum = 0.0

    def take(self, alpha: float, beta: float, next_beta: float) -> None:
        pivot = self._side * (self._point - alpha) - beta**2 / self.pivot
        self.pivot, self.crossed = max(pivot, TINY), self.crossed or not pivot > 0
        self._log_square += 2 * (math.log(self.pivot) - math.log(max(next_beta, TINY)))
        self._log_sum = float(np.logaddexp(self._log_sum, self._log_square))

    @property
    def shortfall(self) -> float:
        """The logarithm of the growth that the sum still needs; not positive once it has enough."""
        return self._needed - self._log_sum


@cache
def unlikely_squares(width: int, copies: tuple[int, ...]) -> Array:
    """The test's thresholds for a block: a row for each count of `copies`, and a column for each of
    its directions, from the least grown on. With p directions at least as grown beside the copies'
    own, a sum of p squared normal numbers is above this, but for RISK."""
    halves = np.maximum(np.arange(width, 0, -1) - np.array(copies)[:, None], 0) / 2
    logs = math.log(RISK) + np.vectorize(math.lgamma)(halves + 1)
    return 2 * np.exp(logs / np.maximum(halves, TINY))


def ritz_values(alphas: list[float], betas: list[float]) -> Quadrature:
    """Of the tridiagonal matrix. The first of the `betas` stands before it, and the last after."""
    values, vectors = small.eigh(np.diag(alphas) + np.diag(betas[1:-1], -1))
    return Quadrature(values, betas[-1] * np.abs(vectors[-1]), vectors[0] ** 2)


class Quadrature(NamedTuple):
    values: Array  # Ritz values, ascending
    residuals: Array
    weights: Array  # the start's share in each; for a random start, that of the spectrum


class Lanczos:
    """On A, or on `multiply`, from one column, in its type and without reorthogonalising.

    Given orthonormal columns to `deflate`, it runs in their complement.
    """

    def __init__(
        self,
        A: SymmetricOperator,
        start: Tensor,
        multiply: BlockMap | None = None,
        deflate: Tensor | None = None,
    ) -> None:
        self._A, rows, v = A, A.rows, start.contiguous()
        self.dtype, self._precision = start.dtype, max(A.precision, torch.finfo(start.dtype).eps)
        self._general: Recurrence | None = None
        if multiply or deflate is not None or rows.sharded or not rows.euclidean:
            project = None if deflate is None else partial(rows.project_out, deflate)
            self._general = Recurrence(multiply or A.matmul, rows.dots, v.clone(), None, project)
        else:
            norm = rows.dots(v, v).sqrt_().clamp_(min=torch.finfo(v.dtype).tiny)
            self._v = self._before = v / norm.to(v.dtype)
            self._last = v.new_zeros(2, dtype=torch.float64)
        self._begun = 0
        self._queued: list[Later[Array]] = []  # rows of alpha and beta
        self.alphas: list[float] = []
        self._betas = [0.0]
        self._room = A.n - (0 if deflate is None else deflate.shape[1])

    def queue(self, steps: int) -> None:
        """Begin steps until there are so many, without waiting for them."""
        count = min(steps, self._room) - self._begun
        if count <= 0:
            return
        self._begun += count
        if self._general is None and not self._A.expensive and self._queue_at_once(count):
            return
        for _ in range(count):
            if self._general is not None:
                self._last = torch.cat([self._general.step()[1], self._general.beta])
            else:
                w, step = (
                    self._A.matmul(self._v).contiguous(),
                    self._A.rows.kernels.lanczos_vector_step,
                )
                self._last = step(w, self._v, self._before, self._last)
                self._before, self._v = self._v, w
            self._queued.append(later(self._last[None]))

    def _queue_at_once(self, count: int) -> bool:
        """In one native call, if the matrix has one."""
        vectors = torch.stack([self._before[:, 0], self._v[:, 0], self._v[:, 0]])
        table = self._last.expand(count + 1, 2).clone(memory_format=torch.contiguous_format)
        if not self._A.lanczos_steps(vectors, table):
            return False
        self._before, self._v = (vectors[turn % 3, :, None] for turn in (count, count + 1))
        self._last = table[-1]
        self._queued.append(later(table[1:]))
        return True

    def run_to(self, steps: int) -> Quadrature:
        """Take steps until there are so many, or the Krylov space is invariant."""
        alphas, betas = self.alphas, self._betas
        while len(alphas) < min(steps, self._room):
            self.queue(len(alphas) + 1 if self._A.expensive else steps)
            for alpha, beta in self._queued.pop(0)().tolist():
                alphas.append(alpha)
                betas.append(beta)
                if beta <= 4 * self._precision * (abs(alpha) + betas[-2]):
                    self._room = 0
                    break
        return Quadrature(*self._A.rows.agreed(np.stack(ritz_values(alphas, betas))))

    def excludes(self, point: float, side: int, most_steps: int = 128) -> bool:
        """From a random start: whether a `Barrier` shows, in so many steps, that no eigenvalue lies
        at the point or beyond it. A gap of g times the spectrum's width takes about 10 /
        sqrt(g)."""
        barrier, taken = Barrier(point, side, self._A.rows.dimension), 0
        while taken < most_steps:
            self.run_to(min(max(12, taken * 4 // 3), most_steps))  # each round waits for a device
            if taken == len(self.alphas):  # the space is invariant
                break
            for j in range(taken, len(self.alphas)):
                barrier.take(self.alphas[j], *self._betas[j : j + 2])
            if barrier.crossed or barrier.shortfall <= 0:
                return not barrier.crossed
            taken = len(self.alphas)
        return False
