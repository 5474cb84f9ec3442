"""A x = lambda M x from products with M and its inverse, without a root of M.

M^-1 A is symmetric in the inner product x^T M y. Methods take every inner product from `Rows`, so
they run on it unchanged.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._support.constants import TINY
from .base import SymmetricOperator, measure_rounding
from .mass import MassRoot, not_semidefinite
from .rows import Rows

_SEED = 0x1D7E
_MOST_DEFECT = 1e-3  # of M^-1 M from the identity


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
        probe = M.rows.random(1, _SEED)
        # The second column leans toward the least values of M, which the first hardly feels.
        U = torch.cat([probe, self.solve(probe)], dim=1)
        MU = M.matmul(U)
        sizes = M.rows.norms(U)
        mean = float(M.rows.gram(probe, MU)[0, 0]) / sizes[0] ** 2
        super().__init__(WeightedRows(M, mean * float(sizes[1])), A)
        defect = float((self.rows.norms(self.solve(MU) - U) / (self.rows.norms(U) + TINY)).max())
        if not (defect < _MOST_DEFECT and np.all(sizes > 0)):
            raise ValueError(
                f"M_inverse is not the inverse of M: M_inverse(M u) is off from u by {defect:.1e} "
                "of its size. Solve more accurately, or leave it out."
            )
        least = max(A.precision, M.precision, inverse.precision, defect)
        self._unit, self.precision, _ = measure_rounding(self, least)
        self.scale = self._unit * A.scale / M.scale

    def solve(self, B: Tensor) -> Tensor:
        """By M as it is held."""
        return self._inverse.matmul(B).mul_(self._inverse.scale * self._M.scale)

    @property
    def root(self) -> MassRoot:
        """M stands for C, and the identity for its transpose."""
        return MassRoot(self.n, self._M.matmul, torch.clone, self.solve, torch.clone)

    def _multiply(self, B: Tensor) -> Tensor:
        return self.solve(self._A.matmul(B)).div_(self._unit)

    def product_seconds(self, width: int) -> float:
        return self.costs.pencil_step(*(B.product_seconds(width) for B in (self._A, self._M)))
