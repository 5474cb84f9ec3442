"""The test for missed pairs and copies: Lanczos from a fresh random vector, beside the known ones.

It ends in one of two ways. A Ritz value comes before the `alarm`: then a pivot of the shifted
tridiagonal matrix turns negative, and the direction of conjugate gradients is a vector to add. Or
the Lanczos polynomials grow so large at the `limit` that an eigenvector there or beyond would have
shown, unless the random vector held next to nothing of it (Christoffel's function).

With a preconditioner K it runs on K (A - alarm), which has as many negative values as A - alarm.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..._core.search import Search
from ..._operators.base import BlockMap
from ..._support import small
from ..._support.constants import TINY
from .basis import Basis

# Tuned (operators): the chance that a test passes in spite of a pair at the limit. It falls fast
# for one further out.
_CHANCE = 1e-5
_MOST_ORDER = 400  # Derived: of a tridiagonal matrix whose values cost less than its products.
_SIDES = {"smallest": (1,), "largest": (-1,), "magnitude": (1, -1)}


class _Side:
    """One end of the spectrum, on which the distance of a value is `sign` times it."""

    def __init__(self, sign: int, alarm: float, limit: float) -> None:
        self.sign, self._alarm, self._limit = sign, alarm, limit
        self.direction: Tensor | None = None
        self.square = 0.0  # the direction's, in the metric of the Lanczos vectors
        self._pivot = self._ratio = math.inf
        self._log_square = self.log_total = 0.0  # of the last polynomial, and of their sum

    def alarmed(self, z: Tensor, alpha: float, beta: float, next_beta: float) -> bool:
        """Take in a Lanczos vector with its coefficients."""
        factor = -self.sign * beta / self._pivot
        if self.direction is None:
            self.direction = z.clone()
        else:
            torch.add(z, self.direction, alpha=factor, out=self.direction)
        self.square = 1 + factor**2 * self.square
        self._pivot = self.sign * alpha - self._alarm - beta**2 / self._pivot
        if self._pivot <= 0:
            return True
        self._ratio = self.sign * alpha - self._limit - beta**2 / self._ratio
        self._log_square += 2 * (math.log(max(self._ratio, TINY)) - math.log(max(next_beta, TINY)))
        self.log_total = float(np.logaddexp(self.log_total, self._log_square))
        return False


class MissedPairTest:
    """In the complement of the first `count` vectors of the basis. Points are distances."""

    def __init__(
        self,
        search: Search,
        basis: Basis,
        count: int,
        points: tuple[float, float],
        precondition: BlockMap | None,
    ) -> None:
        """`points` are the alarm and, before it, the limit."""
        assert search.target is not None
        self._search, self._basis, self._count, self._points = search, basis, count, points
        self._signs = _SIDES[search.target.kind]
        # A unit random vector has a squared share below s in a given one with chance sqrt(n s).
        self._needed = math.log(search.rows.dimension / _CHANCE**2)
        self.found: Tensor | None = None
        self._begin(precondition if search.target.one_sided else None)

    def _begin(self, precondition: BlockMap | None) -> None:
        search, alarm = self._search, self._points[0]
        self._precondition, self._stretch = precondition, 1.0 if precondition is None else TINY
        self._shift = 0.0 if precondition is None else self._signs[0] * alarm
        points = self._points if precondition is None else (0.0, 0.0)
        self._sides = [_Side(sign, *points) for sign in self._signs]
        self._alphas, self._betas = list[float](), list[float]()
        self._r = self._z = search.rows.empty(1, self._basis.dtype).zero_()
        if self._count < search.A.n:
            self._advance(search.rows.random(1, search.next_seed()).to(self._basis.dtype))

    def _advance(self, r: Tensor) -> None:
        """Make the next Lanczos vector of r, which is overwritten."""
        self._basis.project_out(r, self._count)
        z = r
        if self._precondition is not None:
            z = self._precondition(r.double()).to(r.dtype)
            self._basis.project_out(z, self._count)
        square = self._dot(r, z)
        if square <= 0 and self._precondition is not None:  # it is not positive definite
            return self._begin(None)
        self._betas.append(beta := math.sqrt(square))
        self._before, self._r = self._r, r.div_(beta or 1)
        self._z = z if z is r else z.div_(beta)
        if self._precondition is None:  # the two rows take turns
            self._last_two = torch.cat([r.T, self._before.T])
            self._r = self._before = self._last_two[0, :, None]
        return None

    def _dot(self, u: Tensor, v: Tensor) -> float:
        return float(self._search.rows.gram(u, v)[0, 0])

    @property
    def shortfall(self) -> float:
        """The logarithm of the growth that the polynomials still need."""
        if self._count == self._search.A.n:
            return 0.0
        return self._needed - min(side.log_total for side in self._sides)

    def step(self) -> None:
        z, alphas = self._z, self._alphas
        beta = self._betas[-1] if alphas else 0.0
        w = self._basis.times(z)
        if self._precondition is None:
            turn = len(alphas) % 2
            found = self._basis.next_vector(w.view(1, -1), self._last_two, self._count)
            alphas.append(float(found[turn]))
            self._betas.append(float(found[-1]))
            self._z = self._last_two[1 - turn, :, None].copy_(w)
        else:
            w.sub_(self._before, alpha=beta).sub_(z, alpha=self._shift)
            alphas.append(self._dot(z, w))
            self._advance(w.sub_(self._r, alpha=alphas[-1]))
        for side in self._sides if self._alphas else ():
            alarmed = side.alarmed(z, alphas[-1], beta, self._betas[-1])
            assert side.direction is not None
            if alarmed:
                self.found = side.direction
            elif self._precondition is not None:
                stretch = self._dot(side.direction, side.direction) / side.square
                self._stretch = max(self._stretch, stretch)

    def edge(self) -> float:
        """About the least distance in the complement, after the test has passed."""
        alarm, order = self._points[0], len(self._alphas)
        if not order:
            return math.inf
        if order > _MOST_ORDER:
            from scipy.linalg import eigvalsh_tridiagonal

            values = eigvalsh_tridiagonal(self._alphas, self._betas[1:order])[[0, -1]]
            doubts = np.zeros(2)
        else:
            values, S = small.eigh(np.diag(self._alphas) + np.diag(self._betas[1:order], -1))
            values, doubts = values[[0, -1]], self._betas[order] * np.abs(S[-1, [0, -1]])
        edges = []
        for sign in self._signs:
            end = int(sign < 0)
            margin = sign * values[end] - (alarm if self._precondition is None else 0)
            edges.append(alarm + max(margin - doubts[end], margin / 2) / self._stretch)
        if self._precondition is None:
            self._search.observe(values)
        return float(self._search.rows.agreed(np.array(edges)).min())
