"""Newton's method for each column, for pairs that are scattered through the spectrum.

(theta_j - A) z_j = r_j with z_j orthogonal to the block is the correction equation of
Jacobi-Davidson (Sleijpen and van der Vorst 1996). It leads to the pair that column j approximates,
wherever that lies. Solved exactly, it is Rayleigh quotient iteration.
"""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
from torch import Tensor

from .._core.accuracy import has_tiny_values
from .._core.block import Block
from .._core.estimates import overlapping
from .._core.inverse import factor_near
from .._core.method import Iterate, Method, Stop
from .._core.minres import solve_correction, step_limit
from .._core.ritz import rayleigh_ritz
from .._core.search import Search
from .._operators.base import BlockMap
from .._support.constants import TINY, Array

_UNEVEN_SPACING = 10  # Tuned (trust): a gap is first guessed this far below the mean spacing.
_EXACT_SHARE = 1 / 16  # Derived: this share of `rounding` is one epsilon, the least residual.
# Tuned (trust): a solve reduces its residual by this multiple of the pair's relative residual,
_FORCING = 30
# Tuned (trust): aims this far below the tolerance,
_OVERSHOOT = 8
# Tuned (trust): and stays within these reductions. Tiny values get at least the last one.
_MOST_REDUCTION, _LEAST_REDUCTION, _TINY_VALUE_REDUCTION = 1e-8, 0.3, 1e-3


class _Newton(Method):
    """The outer step, whichever way the equations are solved."""

    family = "preconditioned"
    precondition: BlockMap | None = None

    def __init__(self, search: Search, block: Block, gaps: Array) -> None:
        self.search, self.block, self.gaps = search, block, gaps

    @abstractmethod
    def _correction(self) -> Tensor: ...

    def step(self) -> Iterate | Stop:
        search, block = self.search, self.block
        residuals = np.maximum(block.residuals, _EXACT_SHARE * search.rounding)
        X, sizes = search.rows.corrected(block.X, self._correction(), np.ones(block.width))
        self.block, corrections = rayleigh_ritz(search, X), sizes()
        # An error e leaves a residual of at least gap e, so each step bounds the gap.
        self.gaps = np.minimum(self.gaps, residuals / np.maximum(corrections, TINY) / 2)
        moved = float(np.linalg.norm(corrections[block.wanted]))
        return Iterate(
            self.block, self.family, True, moved, self.gaps, precondition=self.precondition
        )


class InexactNewton(_Newton):
    """Solves by MINRES. Given a `budget` of its steps, it stops once a solve has exceeded that."""

    name = "minres"

    def __init__(
        self, search: Search, block: Block, budget: int | None, precondition: BlockMap | None
    ) -> None:
        spacing = search.spectrum.width / (_UNEVEN_SPACING * search.A.n)
        super().__init__(search, block, np.full(block.width, spacing))
        self.precondition, self._budget, self._over_budget = precondition, budget, False
        self.family = "preconditioned" if precondition else "minres"

    def step(self) -> Iterate | Stop:
        return (
            Stop("MINRES costs more than factoring would") if self._over_budget else super().step()
        )

    def _correction(self) -> Tensor:
        search, block, most = self.search, self.block, step_limit(self.search.A.n)
        # A value is off by about its residual squared. Solving further than that would lead
        # to whichever eigenvalue happens to be nearest.
        relative = block.residuals / search.norm
        enough = search.tolerance / _OVERSHOOT / np.maximum(block.residuals, TINY)
        if has_tiny_values(search, block):
            enough = np.minimum(enough, _TINY_VALUE_REDUCTION)
        reduction = np.maximum(_FORCING * relative, enough).clip(_MOST_REDUCTION, _LEAST_REDUCTION)
        # A finished column is left alone. Its residual is rounding, and at a repeated value the
        # equation is singular, so a solve would turn that noise into a large correction.
        reduction[(enough >= 1) & (block.residuals <= search.rounding)] = 1
        R = search.rows.residuals(block.X, block.W, block.values)
        limit = min(most, self._budget or most)
        Z, reached = solve_correction(
            search.A, block.X, block.values, R, reduction, limit, self.precondition
        )
        if self._budget is not None and not reached:
            self._over_budget, self.family = True, "preconditioned"
        return Z


class RayleighQuotientIteration(_Newton):
    """Solves by a factorization at each value; close values share one."""

    name = "rayleigh_quotient"

    def _correction(self) -> Tensor:
        search, rows, block = self.search, self.search.rows, self.block
        Z = rows.empty(block.width).zero_()
        groups = overlapping(block.values, block.residuals**2 / search.norm + search.rounding)
        for group in range(groups.max() + 1):
            columns = np.flatnonzero(groups == group)
            values = block.values[columns]
            if block.residuals[columns].max() <= _EXACT_SHARE * search.rounding:
                continue
            solve = factor_near(search, float(values.max() + np.ptp(values))).solve
            X = Y = rows.columns(block.X, columns)
            for _ in range(2):
                Y = solve(Y)
                Y = rows.rotate(Y, np.linalg.pinv(rows.gram(X, Y)))  # so that X^T Y = I
            Z.index_copy_(1, rows.tensor(columns), Y - X)
        return Z
