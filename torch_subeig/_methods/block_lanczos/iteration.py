"""The cycles. The block holds the wanted columns, and whatever values cannot be told from them."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._constants import TINY, Array
from ..._core.block import Block
from ..._core.method import Iterate, Method, Stop
from ..._core.ritz import rayleigh_ritz, reordered
from ..._core.search import Search
from ..._core.transforms import Transform
from .correction import LEAST_NOISE, NEAR_GOAL, Correction, Projection
from .lanczos import Workspace
from .missed_pairs import GapCertificate
from .planning import CyclePlan, CyclePlanner

# Tuned (suite): the random part of a right-hand side is at most this multiple of the residual, and
# at most this share of the spectrum's width.
_MOST_NOISE, _MOST_NOISE_SHARE = 30, 1e-3
# Tuned (suite): a missed pair gets this accurate far more cheaply as a Ritz vector than later on.
_MISSED_PAIR_ERROR = 1e-4
# Tuned (suite): a cycle has failed unless it reduces the residuals by this factor, or moves the
# last wanted value by this share of its residual.
_LEAST_REDUCTION, _LEAST_MOVE = 30, 0.1
_SOLVE_MARGIN = 0.7  # Tuned (training): a linear solve aims at this share of its goal.
_SOLVE_SEED = 0x11EA


class LanczosCycles(Method):
    """It stops wherever guard columns are the better way on."""

    name = "block_lanczos"

    def __init__(self, search: Search, transform: Transform, start: Block) -> None:
        self._search, self._certificate = search, GapCertificate(search, transform.target)
        self._planner = CyclePlanner(search, transform, self._certificate)
        self._workspace = Workspace(search.rows)
        self.block = start  # whole, until a cycle has improved on it
        self._columns = self._certificate.trimmed(reordered(search, start), transform.dtype)
        self._failures = 0
        self._plan: CyclePlan | Stop | None = None

    @property
    def width(self) -> int:
        """Of the block without its guards."""
        return self._columns.width

    def begin(self) -> Iterate:
        return Iterate(self._columns, "chebyshev", False)

    def forecast(self) -> float:
        if self._failures > 1:
            self._plan = Stop("two Lanczos cycles gained little")
        else:
            self._plan = self._planner.plan(self._columns, from_rounding=not self._failures)
        return 0.0 if isinstance(self._plan, Stop) else self._plan.seconds

    def step(self) -> Iterate | Stop:
        search, certificate, old, plan = self._search, self._certificate, self._columns, self._plan
        assert plan is not None
        if isinstance(plan, Stop):
            return plan
        try:
            new, moved = self._corrected(old, plan)
        except FloatingPointError:
            return Stop("a Lanczos cycle broke down")
        self.block = self._columns = new = certificate.trimmed(new, plan.matrix.dtype)
        edge, new_edge = (search.distances(each)[each.last] for each in (old, new))
        before, after = (max(each.residuals.tolist()) for each in (old, new))
        nearer = new_edge < edge - max(_LEAST_MOVE * old.worst, search.rounding)
        self._failures += not (after < before / _LEAST_REDUCTION or nearer or new.width > old.width)
        gaps = certificate.gaps(new)
        verified = certificate.verifies(new, gaps)
        solver = partial(_solve, self._planner, new) if verified else None
        return Iterate(new, "chebyshev", verified, moved, gaps, solver=solver, isolated=verified)

    def _corrected(self, block: Block, plan: CyclePlan) -> tuple[Block, float]:
        """The block after one cycle, and the size of its correction."""
        search, X, stop = self._search, block.X, plan.active.stop
        blind = self._certificate.certified and plan.matrix.predictable
        parts, missed = self._solutions(block, plan)
        first, moves = stop - sum(Z.shape[1] for Z in parts), None
        if parts:
            sizes = np.maximum(block.residuals[first:stop], TINY)
            X, moves = search.rows.corrected(X, _side_by_side(parts), sizes, first)
        X = X if missed is None else torch.cat([X, missed.double()], dim=1)
        del parts, missed
        new = block if X is block.X else rayleigh_ritz(search, X)
        if blind:
            self._planner.review_blind_cycle(block, new, plan)
        wanted = max(block.last + 1 - first, 0)
        return new, 0.0 if moves is None else math.hypot(*moves()[:wanted].tolist())

    def _solutions(self, block: Block, plan: CyclePlan) -> tuple[list[Tensor], Tensor | None]:
        """Those of the groups, and any missed pairs. These end the cycle: the equations of the
        other groups would be singular too."""
        B, parts = plan.matrix, []
        groups = B.groups(plan.active)
        deflated = block.X.to(B.dtype) if groups[1:] else block.X
        for group in groups:
            goals = np.minimum(plan.goals[group] / np.maximum(block.residuals[group], TINY), 1)
            correction = self._correction(block, plan, deflated, group, goals)
            if self._certificate.certified and B.predictable and len(goals):
                parts.append(correction.blind_solution())
                continue
            projection = self._projected(block, plan, correction, goals)
            parts += [projection.solution()] if len(goals) else []
            if projection.missed:
                return parts, projection.missed_vectors()
        return parts, None

    def _noise(self, plan: CyclePlan, goals: Array, roughness: float) -> float:
        """The random part of the right-hand sides, beside the residuals.

        Where it outweighs them, the cycle can rule out missed pairs. But it raises the rounding
        error, which matters if one cycle might otherwise do.
        """
        if self._certificate.certified:
            return LEAST_NOISE
        allowed = goals.min(initial=1) / (4 * plan.matrix.epsilon)
        noise = min(_MOST_NOISE, _MOST_NOISE_SHARE * self._search.spectrum.width / roughness)
        return max(1, min(noise, allowed) if allowed > 0.5 / plan.rate**2 else noise)

    def _correction(
        self, block: Block, plan: CyclePlan, deflated: Tensor, own: slice, goals: Array
    ) -> Correction:
        search, B = self._search, plan.matrix
        sizes, shifts = np.maximum(block.residuals[own], TINY), block.values[own]
        roughness = float(sizes.max(initial=TINY))
        noise = self._noise(plan, goals, roughness)
        R = search.rows.residuals(block.X[:, own], block.W[:, own], shifts, 1 / sizes, B.dtype)
        # A value is off by its residual times its vector's error, which bounds the gain.
        seed, curvature = search.next_seed(), roughness**2
        return Correction(B, self._workspace, deflated, R, shifts, noise, seed, curvature)

    def _projected(
        self, block: Block, plan: CyclePlan, correction: Correction, goals: Array
    ) -> Projection:
        """Run the cycle. One that can be the last goes on until it has ruled out missed pairs."""
        search, certificate, B = self._search, self._certificate, plan.matrix
        correction.iterate(goals)
        threshold, lanczos = certificate.threshold(block, B.dtype), correction.lanczos
        while True:
            projection = Projection(correction, threshold, search.k + 4)
            certificate.learn(block, projection, B.dtype)
            residuals, floors = projection.predicted_residuals()
            final = not projection.missed and (floors <= goals).all()
            done = (residuals <= (goals if final else np.maximum(goals, NEAR_GOAL * floors))).all()
            if final:
                enough = done and certificate.certified
            else:
                enough = projection.missed_error() < _MISSED_PAIR_ERROR
            if enough or not lanczos.extensible:
                break
            lanczos.extend()
            lanczos.catch_up()
        if lanczos.steps == B.capacity and not (done and (certificate.certified or not final)):
            self._planner.expect_slower_rate()
        if (goals < 1).any():
            self._planner.learn(plan, lanczos.steps, -math.log(max(residuals.max(), TINY)))
        return projection


def _solve(
    planner: CyclePlanner, block: Block, R: Tensor, shifts: Array, sizes: Array, excess: Array
) -> Tensor | None:
    """One cycle as a `LinearSolver`."""
    goals = np.where(excess > 1, _SOLVE_MARGIN / excess, 1)
    B = planner.for_linear_systems(block, len(shifts), -math.log(goals.min()))
    if isinstance(B, Stop):
        return None
    rows = B.polynomial.transform.rows
    workspace, X, parts = Workspace(rows), block.X.to(B.dtype), []
    for group in B.groups(slice(0, len(shifts))):
        load = rows.residuals(
            R[:, group], R[:, group], 0 * shifts[group], 1 / sizes[group], B.dtype
        )
        correction = Correction(B, workspace, X, load, shifts[group], LEAST_NOISE, _SOLVE_SEED)
        if B.predictable:
            parts.append(correction.blind_solution())
            continue
        try:
            correction.iterate(goals[group])
        except FloatingPointError:
            return None
        parts.append(Projection(correction).solution())
    return _side_by_side(parts)


def _side_by_side(parts: list[Tensor]) -> Tensor:
    """The groups' solutions, which came last first."""
    return torch.cat(parts[::-1], dim=1) if parts[1:] else parts[0]
