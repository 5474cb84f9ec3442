"""(lambda_j - A)^-1 away from a pair's own cluster: the linear solve behind every derivative.

It is iterative refinement. The block's Ritz vectors take their share of the residual exactly, and
the forward solve's own method, in float32, takes the rest. MINRES steps in where that has no
linear form, or falls short.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._constants import EPSILON, TINY, Array
from .._core.minres import solve_correction, step_limit
from .._core.search import ATTAINABLE
from .._errors import ConvergenceWarning, warn
from .solution import Solution

_MOST_PASSES = 40  # Tuned (trust).
# Tuned (training): however loose the forward tolerance, the residual falls by at least this factor.
_LEAST_REDUCTION = 1e-4
_LOAD_ROUNDING = 16 * EPSILON  # Derived: what projecting the block out of a load leaves of it.
# Tuned (training): MINRES aims at this share of its goal, but at no more than this reduction.
_MINRES_MARGIN, _MOST_MINRES_REDUCTION = 0.2, 1e-10
# Tuned (trust): a solution whose rounding reaches this share of its load shows a singular system.
_SINGULAR_SHARE = 1e-4


class Resolvent:
    """Solves for one right-hand side per returned pair."""

    def __init__(self, solution: Solution, same: Array, tol: float | None = None) -> None:
        """same[i, j] says that returned vector i is left out of column j's solution."""
        self._solution, self._search = solution, solution.search
        self._rows, self._block = solution.search.rows, solution.iterate.block
        block, order = self._block, solution.order
        self._shifts = block.values[order]
        self._returned = np.zeros(block.width, dtype=bool)
        self._returned[order] = True
        left_out = solution.clusters[:, None] == solution.clusters[order]
        self._cut = solution.cut().numpy()
        left_out[order] = same
        gaps = self._shifts - block.values[:, None]
        target = self._search.target
        if target is None or not target.one_sided:  # such a guard's value may be spurious
            unsure = (block.residuals[:, None] > np.abs(gaps)) & ~self._returned[:, None]
        else:
            unsure = np.zeros_like(left_out)
        self._inverse_gaps = np.divide(
            1, gaps, out=0 * gaps, where=~left_out & ~unsure & (gaps != 0)
        )
        # A cut cluster that reaches the last guard may go on beyond the block.
        self._overflows = (
            bool(self._cut.any() and left_out[-1].any()) and not solution.iterate.isolated
        )
        self._singular = False
        self._removed = left_out | self._returned[:, None]
        achieved = float(block.residuals[order].max()) / max(self._search.norm, TINY)
        self._tol = tol or max(self._search.tol, achieved, ATTAINABLE * self._search.A.precision)

    def __call__(self, B: Tensor) -> Tensor:
        """Solve in the user's coordinates and scale."""
        pencil, rows = self._solution.pencil, self._rows
        B = pencil.load_to_standard(B.contiguous())
        peaks = rows.peaks(B)
        if not peaks.isfinite().all():
            return B * math.nan
        Z = self._solve(B / peaks)
        return pencil.from_standard(Z.mul_(peaks / pencil.standard.scale))

    def _solve(self, B: Tensor) -> Tensor:
        search, rows, block = self._search, self._rows, self._block
        floor = _LOAD_ROUNDING * rows.norms(B)
        shares = rows.gram(block.X, B) * self._returned[:, None]
        B.addmm_(block.X, rows.tensor(-shares))
        sizes = rows.norms(B)
        solver = None if self._overflows else self._solution.iterate.solver
        Z, R = torch.zeros_like(B), B.clone()
        best, before, failures = (math.inf, Z), math.inf, 0
        for _ in range(_MOST_PASSES):
            self._take_block_share(Z, R)
            residuals, scale = rows.norms(R), search.norm * rows.norms(Z)
            allowed = np.minimum(self._tol * np.maximum(scale, sizes), _LEAST_REDUCTION * sizes)
            allowed = np.maximum(
                allowed, np.maximum(floor, ATTAINABLE * search.A.precision * scale) + TINY
            )
            excess = residuals / allowed
            worst = float(excess.max())
            if worst < best[0]:
                best = worst, Z
            if worst <= 1 or block.width == rows.n or self._singular:
                break
            progress = float((residuals / np.maximum(sizes, TINY))[excess > 1].max())
            if progress > before / 3:
                # The rest of a cut cluster makes the system singular: no solver would do better.
                if self._cut[excess > 1].all() or (failures := failures + 1) > 3:
                    break
                solver = None
            before = progress
            scales, excess = np.maximum(residuals, TINY), np.maximum(excess, 1)
            step = None if solver is None else solver(R, self._shifts, scales, excess)
            if step is None:
                step, scales = self._minres_step(R, residuals, excess), np.ones(len(excess))
            Z = rows.corrected(Z, step, scales)[0]
            del step
            R = rows.residuals(Z, search.A.matmul(Z), self._shifts).add_(B)
        worst, Z = best
        if worst > 1 and block.width < rows.n and not self._cut.any():
            warn(
                f"The linear solve for the derivative ended {worst:.1e} times above its tolerance, "
                "so the gradient is inexact. An eigenvalue outside the k lies very near one of "
                "them: change k so that it ends at a gap.",
                ConvergenceWarning,
            )
        coefficients = shares * self._inverse_gaps - rows.gram(block.X, Z) * self._removed
        return Z.addmm_(block.X, rows.tensor(coefficients))

    def _take_block_share(self, Z: Tensor, R: Tensor) -> None:
        """Galerkin's correction on the guards, and the removal of the other Ritz vectors from R."""
        rows, block = self._rows, self._block
        shares = rows.gram(block.X, R)
        step = shares * self._inverse_gaps * ~self._removed
        R.addmm_(block.X, rows.tensor(-step * self._shifts - shares * self._removed))
        if step.any():
            Z.addmm_(block.X, rows.tensor(step))
            R.addmm_(block.W, rows.tensor(step))

    def _minres_step(self, R: Tensor, residuals: Array, excess: Array) -> Tensor:
        search, rows = self._search, self._rows
        X = rows.columns(self._block.X, np.flatnonzero(self._removed.any(1)))
        precondition, limit = self._solution.iterate.precondition, step_limit(rows.n)
        reduction = np.maximum(_MINRES_MARGIN / excess, _MOST_MINRES_REDUCTION)
        solve = partial(solve_correction, search.A, X, self._shifts)
        if not self._overflows:
            Z, _ = solve(R.clone(), reduction, limit, precondition)
            if (rows.norms(Z) * search.rounding <= _SINGULAR_SHARE * residuals).all():
                return Z
        # An equal value lies outside the block, and what belongs to it cannot be removed.
        self._singular = True
        least = EPSILON ** (1 / 3) * search.norm  # MINRES cannot resolve much less
        return solve(R, reduction, limit, None, least)[0]
