"""A few Lanczos steps: where the spectrum ends, and roughly how it is spread."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _small as small
from .._constants import TINY, Array
from .._transfers import Later, later
from .base import BlockMap, SymmetricOperator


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
        rows, v = A.rows, start.clone(memory_format=torch.contiguous_format)
        v = v if deflate is None else rows.project_out(deflate, v)
        self._v = self._before = v.div_(
            rows.dots(v, v).sqrt_().clamp_(min=torch.finfo(v.dtype).tiny)
        )
        self._last = v.new_zeros(2, dtype=torch.float64)
        self._queued: list[Later[Array]] = []  # each step's alpha and beta
        self.alphas: list[float] = []
        self._betas = [0.0]
        self._room = A.n - (0 if deflate is None else deflate.shape[1])

    def queue(self, steps: int) -> None:
        """Begin steps until there are so many, without waiting for them."""
        rows = self._A.rows
        step, unusual = rows.kernels.lanczos_vector_step, rows.sharded or not rows.euclidean
        while len(self._queued) < min(steps, self._room):
            w = self._multiply(self._v).contiguous()
            vectors = w, self._v, self._before, self._deflate
            self._last = step(*vectors, self._last, rows if unusual else None)
            self._before, self._v = self._v, w
            self._queued.append(later(self._last))

    def run_to(self, steps: int) -> Quadrature:
        """Take steps until there are so many, or the Krylov space is invariant."""
        alphas, betas = self.alphas, self._betas
        while len(alphas) < min(steps, self._room):
            self.queue(steps if self._A.runs_ahead else len(alphas) + 1)
            alpha, beta = self._queued[len(alphas)]().tolist()
            alphas.append(alpha)
            betas.append(beta)
            if betas[-1] <= 4 * self._precision * (abs(alphas[-1]) + betas[-2]):
                self._room = 0
        values, vectors = small.eigh(np.diag(alphas) + np.diag(betas[1:-1], -1))
        found = np.stack([values, betas[-1] * np.abs(vectors[-1]), vectors[0] ** 2])
        return Quadrature(*self._A.rows.agreed(found))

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
