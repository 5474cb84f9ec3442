"""Cycles of block Lanczos in the filter's type, between float64 Rayleigh-Ritz steps.

The block holds the wanted columns, and whatever values cannot be told from them.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._constants import TINY, Array
from ..block import Block, Iterate
from ..filters import Transform
from ..search import Search
from .block_lanczos import Room
from .correction import LEAST_NOISE, Correction, Projection
from .frontier import Frontier
from .planning import Cycle, Planner

_MOST_NOISE = 30
_INTRUDER_ERROR = 1e-4  # a Ritz vector gets this far more cheaply than a correction would take it
_LINEAR_SEED = 0x11EA


class Cycling:
    def __init__(self, search: Search, transform: Transform) -> None:
        self._search, self._dtype = search, transform.dtype
        self._frontier = Frontier(search, transform.target)
        self._planner = Planner(search, transform, self._frontier)
        self._room = Room(search.rows)
        self._failures = 0

    def trimmed(self, start: Block) -> Block:
        """The columns of the start that a cycle needs."""
        return self._frontier.trimmed(self._search.reordered(start), self._dtype)

    def plan(self, block: Block) -> Cycle | None:
        """None once the guarded filter is the better way on."""
        return None if self._failures > 1 else self._planner.cycle(block, not self._failures)

    def advance(self, block: Block, cycle: Cycle) -> Iterate | None:
        """None if the cycle broke down."""
        frontier, mapping = self._frontier, cycle.mapping
        try:
            new, moved = self._corrected(block, cycle)
        except FloatingPointError:
            return None
        new = frontier.trimmed(new, mapping.dtype)
        edge, new_edge = (frontier.distances(each)[each.last] for each in (block, new))
        before, after = (max(each.residuals.tolist()) for each in (block, new))
        nearer = new_edge < edge - max(block.worst / 10, self._search.rounding)
        self._failures += not (after < before / 30 or nearer or new.width > block.width)
        clearance = frontier.clearance(new)
        verified = frontier.verifies(new, clearance)
        solver = partial(_solve, self._planner, new) if verified else None
        return Iterate(new, "chebyshev", verified, moved, clearance, solver=solver)

    def _corrected(self, block: Block, cycle: Cycle) -> tuple[Block, float]:
        search, rows, active = self._search, self._search.rows, cycle.active
        sizes = np.maximum(block.residuals[active], TINY)
        projection = self._projected(block, cycle, sizes)
        X, moved = block.X, 0.0
        if len(sizes):
            X, steps = rows.corrected(X, projection.solution(), sizes, active.start)
            moved = math.hypot(*steps[: max(block.last + 1 - active.start, 0)].tolist())
        if projection.intruders:
            X = torch.cat([X, projection.intruder_vectors().double()], dim=1)
        del projection
        return block if X is block.X else search.settle(X), moved

    def _projected(self, block: Block, cycle: Cycle, sizes: Array) -> Projection:
        """Run the cycle, and on until it has certified if it can be the last one."""
        search, frontier, mapping, active = (
            self._search,
            self._frontier,
            cycle.mapping,
            cycle.active,
        )
        X, shifts = block.X[:, active], block.values[active]
        goals, roughness = (
            np.minimum(cycle.goals[active] / sizes, 1),
            float(sizes.max(initial=TINY)),
        )
        noise = LEAST_NOISE
        if not frontier.certified:
            # Noise that outweighs the error lets this cycle certify. But it raises the floor,
            # which matters if one cycle might otherwise do.
            allowed = goals.min(initial=1) / (4 * mapping.epsilon)
            noise = min(_MOST_NOISE, 1e-3 * search.spectrum.width / roughness)
            noise = max(1, min(noise, allowed) if allowed > 0.5 / cycle.rate**2 else noise)
        R = search.rows.residuals(X, block.W[:, active], shifts, 1 / sizes, mapping.dtype)
        # A value is off by its residual times its vector's error, which bounds the gain.
        seed, curvature = search.next_seed(), roughness**2
        correction = Correction(mapping, self._room, block.X, R, shifts, noise, seed, curvature)
        del R
        correction.iterate(goals)
        threshold, lanczos = frontier.threshold(block, mapping.dtype), correction.lanczos
        while True:
            projection = Projection(correction, threshold, search.k + 4)
            frontier.learn(block, projection, mapping.dtype)
            residuals, floors = projection.outlook()
            final = not projection.intruders and (floors <= goals).all()
            done = (residuals <= (goals if final else np.maximum(goals, 30 * floors))).all()
            enough = (
                done and frontier.certified
                if final
                else projection.intruder_error() < _INTRUDER_ERROR
            )
            if enough or not lanczos.extensible:
                break
            lanczos.extend()
        if lanczos.steps == mapping.capacity and not (done and (frontier.certified or not final)):
            self._planner.slowdown *= 2
        return projection


def _solve(
    planner: Planner, block: Block, R: Tensor, shifts: Array, sizes: Array, goals: Array
) -> Tensor | None:
    """One cycle on (shifts - A) Z diag(sizes) = R, away from the block, if that can be done."""
    mapping = planner.linear(block, len(shifts), -math.log(goals.min()))
    if mapping is None:
        return None
    rows = mapping.polynomial.transform.rows
    R = rows.residuals(R, R, np.zeros(len(shifts)), 1 / sizes, mapping.dtype)
    try:
        correction = Correction(mapping, Room(rows), block.X, R, shifts, LEAST_NOISE, _LINEAR_SEED)
        correction.iterate(goals)
    except FloatingPointError:
        return None
    return Projection(correction).solution()
