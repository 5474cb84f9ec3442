"""(lambda_j - A)^-1 away from a pair's own cluster: the linear solve behind every derivative.

It is iterative refinement. The block's Ritz vectors take their share of the residual exactly, and
the forward solve's own method, in float32, takes the rest. MINRES steps in where that has no
linear form, or falls short; and diagonalising, once MINRES has taken as long as that would.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._methods.accuracy import LEAST_REDUCTION, has_tiny_values, warn_of_inexact_solve
from .._methods.estimates import LENIENT_RESIDUAL, Verdicts
from .._methods.minres import DiagonalizedCorrection, solve_correction, step_limit, steps_within
from .._methods.ritz import with_guards
from .._methods.search import ATTAINABLE
from .._operators.base import BlockMap
from .._operators.pencil import Pencil
from .._support.constants import EPSILON, EPSILON32, TINY, Array
from .._support.transfers import Later, later
from .formulations import Standard
from .report import Stage


class KnownPairs(NamedTuple):
    """Pairs that are known, but not wanted."""

    values: Array
    vectors: Tensor


@dataclass(frozen=True)
class Resolvent:
    """`Solution.resolve` for the pairs that these stages have found, in the user's terms."""

    pencil: Pencil
    stages: list[Stage]
    known: list[KnownPairs]
    vectors: Tensor
    verdicts: Verdicts

    def _inverse_gaps(self, same: Tensor) -> Tensor:
        """From each returned value to all returned and known ones."""
        values = self.verdicts.values
        gaps = [values - values[:, None]]
        for known in self.known:
            apart = values - known.values[:, None]
            gaps.append(apart * (np.abs(apart) > self.verdicts.value_bounds))
        whole = np.concatenate(gaps)
        inverse = self.pencil.rows.tensor(np.divide(1, whole, out=0 * whole, where=whole != 0))
        inverse[: len(same)].masked_fill_(same, 0)
        return inverse

    def __call__(self, B: Tensor, same: Tensor, tol: float | None = None) -> Tensor:
        """The known vectors take their share exactly, and each stage solves for the rest."""
        pencil, rows, X = self.pencil, self.pencil.rows, self.vectors
        if self.known:
            X = torch.cat([X, *(known.vectors for known in self.known)], dim=1)
        peaks = rows.peaks(B)
        B = torch.div(B, peaks, out=rows.empty(B.shape[1])).nan_to_num_(0, 0, 0)
        shares, squares, MX = rows.inner(X, B), rows.dots(B, B), pencil.mass_times(X)
        rows.add_product(B, MX, -shares)
        # Projecting the block out of a load leaves about 16 epsilons of it.
        floors = 16 * EPSILON * (squares / rows.dots(B, B).clamp_(min=TINY**2)).sqrt_()
        for stage in self.stages:
            columns, ascending = stage.columns, stage.columns.argsort()
            own = later(rows.columns(floors[None], columns[ascending])[0])
            solve = _StageResolvent(stage, ascending, own, tol)
            load = rows.columns(B, columns[ascending]).contiguous()
            Z = stage.search.formulation.resolve(solve, load, stage.theta[ascending])
            B = (
                Z
                if len(columns) == B.shape[1]
                else B.index_copy_(1, rows.tensor(columns[ascending]), Z)
            )
        coefficients = shares * self._inverse_gaps(same)
        if len(self.stages) > 1 or not isinstance(self.stages[0].search.formulation, Standard):
            # An inverse magnifies the rounding along X.
            coefficients -= rows.inner(MX, B)
        # A load that is not finite makes all of the solution NaN.
        return rows.add_product(B.contiguous(), X, coefficients).mul_(peaks + (0 * peaks).sum())


def _least_tolerance(stage: Stage) -> float:
    """A float32 result's default leaves its gradient five digits. A forward solve that happened to
    go further, as a warm one does, need not be matched."""
    search = stage.search
    lenient = search.is_lenient and search.result_epsilon >= EPSILON32 and not search.A.graded
    lenient &= not has_tiny_values(search, stage.iterate.block)
    return max(search.tol, lenient * LENIENT_RESIDUAL / 20, ATTAINABLE * search.A.precision)


class _StageResolvent:
    """Solves (theta_j - operator) z_j = b_j, away from the stage's vectors and their clusters."""

    def __init__(
        self, stage: Stage, chosen: Array, floors: Later[Array], tol: float | None
    ) -> None:
        """Column j belongs to the stage's pair chosen[j], and is known to floors[j] of its size."""
        self._iterate, self._search, self._floors = stage.iterate, stage.search, floors
        self._rows, self._block = stage.search.rows, stage.iterate.block
        if (guards := stage.iterate.guards) is not None and guards.shape[1]:
            self._block = with_guards(stage.search, self._block, guards)
        block, order, target = self._block, stage.iterate.block.order[chosen], stage.search.target
        self._shifts, self._cut = block.values[order], stage.verdicts.cut[chosen]
        returned = np.bincount(order, minlength=block.width) > 0
        clustered = np.zeros((block.width, len(order)), dtype=bool)
        clustered[: len(stage.clusters)] = stage.clusters[:, None] == stage.clusters[order]
        self._removed = clustered | returned[:, None]
        gaps = self._shifts - block.values[:, None]
        usable = ~self._removed & (gaps != 0)
        if target is None or not target.one_sided:  # such a guard's value may be spurious
            usable &= block.residuals[:, None] <= np.abs(gaps)
        self._inverse_gaps = np.divide(1, gaps, out=0 * gaps, where=usable)
        # A cut cluster that reaches the last guard may go on beyond the block.
        reaches = self._cut.any() and clustered[-1].any()
        self._overflows, self._singular = bool(reaches) and not stage.iterate.isolated, False
        achieved = float(block.residuals[order].max()) / max(self._search.norm, TINY)
        self._tol = tol or max(_least_tolerance(stage), achieved)
        self._diagonalized: DiagonalizedCorrection | None = None

    def __call__(self, B: Tensor) -> Tensor:
        """B is overwritten."""
        peaks = self._rows.peaks(B)
        return self._solve(B.div_(peaks).contiguous()).mul_(peaks)

    def _solve(self, B: Tensor) -> Tensor:
        search, rows, block = self._search, self._rows, self._block
        loads = rows.norms_later(B)
        solver = None if self._overflows else self._iterate.solver
        Z, R = rows.empty(B.shape[1]).zero_(), rows.empty(B.shape[1]).copy_(B)
        best, before, failures = (math.inf, Z), math.inf, 0
        for _ in range(40):
            self._take_block_share(Z, R)
            lengths, residuals, sizes = rows.norms_later(Z), rows.norms(R), loads()
            scale, floor = search.norm * lengths(), self._floors() * sizes
            allowed = np.minimum(self._tol * np.maximum(scale, sizes), LEAST_REDUCTION * sizes)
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
            R = rows.residuals(Z, search.A.matmul_nonzero(Z), self._shifts).add_(B)
        worst, Z = best
        if worst > 1 and block.width < rows.n and not self._cut.any():
            warn_of_inexact_solve(worst)
        count = np.flatnonzero(self._removed.any(1))[-1] + 1
        X, removed = block.X[:, :count], rows.tensor(-1.0 * self._removed[:count])
        return rows.add_product(Z, X, rows.inner(X, Z) * removed)

    def _take_block_share(self, Z: Tensor, R: Tensor) -> None:
        """Galerkin's correction on the guards, and the removal of the other Ritz vectors from R."""
        rows, block = self._rows, self._block
        shares, gaps = rows.inner(block.X, R), self._inverse_gaps
        rows.add_product(R, block.X, shares * rows.tensor(-gaps * self._shifts - self._removed))
        if len(guards := np.flatnonzero(gaps.any(1))):
            first = guards[0]
            step = shares[first:] * rows.tensor(gaps[first:])
            rows.add_product(Z, block.X[:, first:], step)
            rows.add_product(R, block.W[:, first:], step)

    def _minres_step(self, R: Tensor, residuals: Array, excess: Array) -> Tensor:
        search = self._search
        # Aim well below the goal, but at no more digits than one run of MINRES can gain.
        reduction = np.maximum(0.2 / excess, 1e-10)
        if not self._overflows:
            Z = self._correction(R, reduction, self._iterate.precondition, 0.0)
            # A solution so large that its rounding shows beside the load means a singular system.
            if (self._rows.norms(Z) * search.rounding <= 1e-4 * residuals).all():
                return Z
        # An equal value lies outside the block, and what belongs to it cannot be removed.
        self._singular = True
        least = EPSILON ** (1 / 3) * search.norm  # MINRES cannot resolve much less
        return self._correction(R, reduction, None, least)

    def _correction(
        self, R: Tensor, reduction: Array, precondition: BlockMap | None, singular: float
    ) -> Tensor:
        A, rows, shifts = self._search.A, self._rows, self._shifts
        if self._diagonalized is None:
            X = rows.columns(self._block.X, np.flatnonzero(self._removed.any(1)))
            seconds = A.diagonalizing_seconds if rows.euclidean else math.inf
            budget, limit = steps_within(A, seconds, len(shifts)), step_limit(rows.n)
            if budget is not None:  # writing an expensive operator out takes n products
                limit = min(limit, budget + A.expensive * rows.n)
            arguments = R.clone(), reduction, limit, precondition, singular
            Z, reached = solve_correction(A, X, shifts, *arguments)
            if reached or budget is None:
                return Z
            self._diagonalized = DiagonalizedCorrection(A, X, self._search.norm)
        return self._diagonalized(shifts, R.clone(), singular)
