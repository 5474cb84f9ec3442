"""The same pass for (shifts - A) Z = R in the complement of X, which derivatives need."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..._constants import TINY, Array
from ..._core.block import Block
from ..._core.polynomials import Polynomial
from .basis import basis_grams, project
from .planning import limited, steps_in_a_pass

_OVERSHOOT = 4  # Tuned (training): on the gain that is needed. Half of it is T_m's own.


class DeflatedSolve:
    """A `LinearSolver`: the filter, and then Galerkin's solution in [N, Z]. N goes on improving."""

    def __init__(self, polynomial: Polynomial, block: Block, neighbours: list[Tensor]) -> None:
        self._polynomial, self._block, self._neighbours = polynomial, block, neighbours

    def __call__(self, R: Tensor, shifts: Array, sizes: Array, excess: Array) -> Tensor | None:
        polynomial, X, count = self._polynomial, self._block.X, len(shifts)
        transform, values = polynomial.transform, self._block.values
        A, rows, sign = transform.A, transform.rows, transform.target.distance_of(1.0)
        rates = np.maximum(polynomial.rates(shifts), TINY)
        steps = float((np.log(_OVERSHOOT * excess) / rates).max())
        if steps * transform.seconds(count) > 2 * A.diagonalizing_seconds:
            return None
        degree = steps_in_a_pass(steps, float(rates.min()))
        polynomial = limited(polynomial, degree, sign * values, self._block.residuals)
        load = rows.residuals(R, R, np.zeros(count), 1 / sizes, transform.dtype)
        Z = polynomial.solve(load.clone() if polynomial.deflated else load, shifts, X)
        N = torch.cat([B.to(Z.dtype) for B in self._neighbours], dim=1)
        if count < len(values):
            load = torch.nn.functional.pad(load, (0, len(values) - count))
        center, given = sign * float((sign * values).max()), len(values)
        grams = basis_grams(A, X, load, [N, Z], center)
        products = grams[grams.shape[1] :][:count]
        # With no residual, X keeps to itself; its values are set apart, so that it comes first.
        apart = sign * (polynomial.cut - sign * center) - (values - center)
        distances, S = project(A, grams, -apart, np.zeros(given), sign, 0.0)
        distances, S = distances[given:], S[:, given:]
        gaps = sign * (sign * (shifts - center) - distances[:, None])
        if not (len(distances) and (sign * gaps < 0).all()):
            return None
        solution = S @ (S[given:].T @ products[:, given:].T / gaps)
        kept = min(N.shape[1], len(distances))
        Z, N = rows.mixed_rotate(X, [N, Z], np.hstack([solution, S[:, :kept]]), count)
        self._neighbours = [N]
        return Z if math.isfinite(solution.sum()) else None
