"""Newton's method for each column, for pairs that are scattered through the spectrum.

(theta_j - A) z_j = r_j with z_j orthogonal to the block is the correction equation of
Jacobi-Davidson (Sleijpen and van der Vorst 1996). It leads to the pair that column j approximates,
wherever that lies. Solved exactly, it is Rayleigh quotient iteration.
"""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from .._support.constants import TINY, Array
from .accuracy import has_tiny_values
from .estimates import overlapping
from .inverse import affordable, factor_near
from .method import Iterate, Method, Obstacle, Stop
from .minres import solve_correction, step_limit, steps_within
from .ritz import rayleigh_ritz
from .search import Block, Search

_EXACT_SHARE = 1 / 16  # of `rounding`: one epsilon, the least residual that there can be


class Newton(Method):
    """It solves by MINRES, until one solve has taken as long as the factorizations would that can
    replace it. Then it factors at each value, or gives way to the direct solver."""

    name = "minres"

    def __init__(self, search: Search, reason: str) -> None:
        """From the start that the search follows."""
        super().__init__(search, reason)
        assert search.tracker is not None
        search.aim(None)
        A, self.block = search.A, search.tracker.block
        # At first a gap is guessed at a tenth of the mean spacing.
        self.gaps = np.full(self.block.width, search.spectrum.width / (10 * A.n))
        cost = affordable(A, math.inf) if search.may_factor else None
        self._factoring = math.inf if cost is None else cost.seconds * self.block.width
        seconds = min(self._factoring, search.direct_seconds)
        self._budget, self._over_budget = steps_within(A, seconds, self.block.width), False

    def step(self, most: int) -> Iterate | Stop:
        search, block = self._search, self.block
        if self._over_budget:
            self.name, self.reason = "rayleigh_quotient", "MINRES costs more than factoring would"
            if search.direct_seconds < self._factoring:
                return Stop(Obstacle.COSTLY, "MINRES costs more than diagonalising would")
        Z = self._by_factoring() if self._over_budget else self._by_minres()
        new, corrections = self._corrected(Z)
        if self._share_of_start(new) < self._share_of_start(block) / 2:
            # A little of a far eigenvector can move a value past its neighbours, and an accurate
            # solve then leads to one of those. A rough one removes the far vectors first.
            enough = block.residuals.max() / 10 / np.maximum(block.residuals, TINY)
            new, corrections = self._corrected(self._solved(enough)[0])
        self.block = new
        residuals = np.maximum(block.residuals, _EXACT_SHARE * search.rounding)
        # An error e leaves a residual of at least gap e, so each step bounds the gap.
        self.gaps = np.minimum(self.gaps, residuals / np.maximum(corrections, TINY) / 2)
        moved = float(np.linalg.norm(corrections[block.wanted]))
        family = "preconditioned" if self._over_budget or search.precondition else "minres"
        return Iterate(self.block, family, True, moved, self.gaps, precondition=search.precondition)

    def _corrected(self, Z: Tensor) -> tuple[Block, Array]:
        """The next block, and the size of each column's correction."""
        X, sizes = self._search.rows.corrected(self.block.X, Z, np.ones(self.block.width))
        return rayleigh_ritz(self._search, X), sizes()

    def _share_of_start(self, block: Block) -> float:
        assert self._search.start is not None and block.overlap is not None
        return self._search.start.captured(block.overlap)

    def _by_minres(self) -> Tensor:
        search, block = self._search, self.block
        # A value is off by about its residual squared. Solving further than that would lead
        # to whichever eigenvalue happens to be nearest.
        relative = block.residuals / search.norm
        enough = search.tolerance / 8 / np.maximum(block.residuals, TINY)
        if has_tiny_values(search, block):
            enough = np.minimum(enough, 1e-3)
        reduction = np.maximum(30 * relative, enough).clip(1e-8, 0.3)
        # A finished column is left alone. Its residual is rounding, and at a repeated value the
        # equation is singular, so a solve would turn that noise into a large correction.
        reduction[(enough >= 1) & (block.residuals <= search.rounding)] = 1
        Z, reached = self._solved(reduction)
        self._over_budget = self._budget is not None and not reached
        return Z

    def _solved(self, reduction: Array) -> tuple[Tensor, bool]:
        """The corrections by MINRES, and whether each residual fell so far within the budget."""
        search, block, most = self._search, self.block, step_limit(self._search.A.n)
        R = search.rows.residuals(block.X, block.W, block.values)
        limit = min(most, self._budget or most)
        return solve_correction(
            search.A, block.X, block.values, R, reduction, limit, search.precondition
        )

    def _by_factoring(self) -> Tensor:
        """Close values share a factorization."""
        search, rows, block = self._search, self._search.rows, self.block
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
