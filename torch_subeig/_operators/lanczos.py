"""A few Lanczos steps: where the spectrum ends, and roughly how it is spread."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support import small
from .._support.constants import TINY, Array
from .._support.transfers import Later, later
from .base import BlockMap, SymmetricOperator

RISK = 1e-6  # Derived: the documented chance of overlooking an eigenvalue, at each test.
# Derived: a gap of g times the spectrum's width takes about 10 / sqrt(g) steps.
_PROOF_STEPS = 12, 16, 24, 32, 48, 64, 96, 128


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
        self._A, self._multiply, self._deflate = A, multiply or A.matmul, deflate
        self.dtype, self._precision = start.dtype, max(A.precision, torch.finfo(start.dtype).eps)
        self._plain = multiply is None and deflate is None
        rows, v = A.rows, start.contiguous()
        v = v if deflate is None else rows.project_out(deflate, v.clone())
        self._v = self._before = v / rows.dots(v, v).sqrt_().clamp_(
            min=torch.finfo(v.dtype).tiny
        ).to(v.dtype)
        self._last = v.new_zeros(2, dtype=torch.float64)
        self._begun = 0
        self._queued: list[Later[Array]] = []  # rows of alpha and beta
        self.alphas: list[float] = []
        self._betas = [0.0]
        self._room = A.n - (0 if deflate is None else deflate.shape[1])

    def queue(self, steps: int) -> None:
        """Begin steps until there are so many, without waiting for them."""
        rows, count = self._A.rows, min(steps, self._room) - self._begun
        if count <= 0:
            return
        self._begun += count
        if self._plain and not self._A.expensive:
            vectors = torch.stack([self._before[:, 0], self._v[:, 0], self._v[:, 0]])
            table = self._last.expand(count + 1, 2).clone(memory_format=torch.contiguous_format)
            if self._A.lanczos_steps(vectors, table):
                self._before, self._v = (
                    vectors[count % 3, :, None],
                    vectors[(count + 1) % 3, :, None],
                )
                self._last = table[-1]
                self._queued.append(later(table[1:]))
                return
        step, unusual = rows.kernels.lanczos_vector_step, rows.sharded or not rows.euclidean
        for _ in range(count):
            w = self._multiply(self._v).contiguous()
            self._last = step(
                w, self._v, self._before, self._deflate, self._last, rows if unusual else None
            )
            self._before, self._v = self._v, w
            self._queued.append(later(self._last[None]))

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
        values, vectors = small.eigh(np.diag(alphas) + np.diag(betas[1:-1], -1))
        found = np.stack([values, betas[-1] * np.abs(vectors[-1]), vectors[0] ** 2])
        return Quadrature(*self._A.rows.agreed(found))

    def excludes(self, point: float, side: int) -> bool:
        """From a random start: whether no eigenvalue lies at the point or beyond it, above if
        `side` is 1 and below if it is -1. It errs with a chance of RISK."""
        # A unit random vector has a squared share below s in a given one with chance sqrt(n s).
        needed = math.log(RISK**2 / self._A.rows.dimension)
        for steps in _PROOF_STEPS:
            if (side * self.run_to(steps).values).max() >= side * point:
                return False
            if self.log_christoffel(point) < needed:
                return True
        return False

    def log_christoffel(self, point: float) -> float:
        """The logarithm of the greatest share that the start can have in eigenvectors at a point
        beyond the Ritz values, or further out: one over the sum of its squared polynomials."""
        before, now, total = 0.0, 1.0, 1.0
        for j, alpha in enumerate(self.alphas):
            ahead = ((point - alpha) * now - self._betas[j] * before) / max(
                self._betas[j + 1], TINY
            )
            if abs(ahead) > TINY**-0.5:
                return math.log(TINY)
            before, now, total = now, ahead, total + ahead**2
        return -math.log(total)


def lanczos(A: SymmetricOperator, start: Tensor, steps: int) -> Quadrature:
    return Lanczos(A, start).run_to(steps)
