"""Filtered subspace iteration on all members at once, each with its own window and degree.

It has none of the driver's remedies. A member leaves when it is done, or when it proves to be hard.
The test for missed pairs is the strict one of _methods/subspace_iteration/missed_pairs.py.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.accuracy import BAD_LUCK, TINY_SHARE
from .._core.estimates import along
from .._core.ritz import FRESH_GUARDS
from .._kernels.dispatch import kernels_for
from .._kernels.projection import inverse_roots, solve_projected
from .._operators.rows import Rows
from .._result import Step
from .._support.constants import EPSILON32, TINY, Array
from .._support.transfers import upload
from .blocks import Blocks
from .linear_solve import FilteredSolve
from .part import Origin, SolvedTogether
from .problems import GREATEST_ENTRY, Problems
from .windows import LANCZOS_STEPS, Ends, RitzBlocks, Windows, column_norms, explore, steps_to_gain

_MOST_PASSES = 16  # Tuned (training).
_FIRST_DEGREE = 16  # Tuned (training): the most steps while the window is a guess.
# Derived: a float32 product serves while the residuals are expected above this share of the norm.
_ROUGH_RESIDUAL = 1e3 * EPSILON32
_SIDES = {"smallest": 1.0, "largest": -1.0, "magnitude": 0.0}


class _Filters(NamedTuple):
    """One pass. The arrays have a row for every member of the batch."""

    centers: Array
    radii: Array
    degrees: Array


def solve_in_lockstep(problems: Problems, width: int, budget: float) -> SolvedTogether | None:
    """A member may take so many steps in all. Its entries must suit float32."""
    largest, limit = problems.survey.largest, GREATEST_ENTRY[torch.float32]
    problems = problems.where((largest < limit) & (largest > 1 / limit))
    with np.errstate(all="ignore"):  # a member that breaks down is left to the next solver
        return _Lockstep(problems, width, budget).solve() if len(problems.C) else None


class _Lockstep:
    """`_which` are the members that are still iterating, and the block holds only theirs."""

    def __init__(self, problems: Problems, width: int, budget: float) -> None:
        self._problems, self._budget = problems, budget
        C, survey, start, count = problems.C, problems.survey, problems.start, len(problems.C)
        self._members = kernels_for(C.device).members(
            C, bool(survey.asymmetry.any()) or problems.roots is not None
        )
        self._given = given = 0 if start is None else start.shape[2]
        random = Rows(problems.n, C.device).random(width - given + 1, problems.settings.seed)
        sure = survey.lower[:, None], survey.upper[:, None]
        lower, upper, norms, mean = explore(self._members, random[:, :1], *sure)
        X = (random[:, 1:] * math.sqrt(3 / problems.n)).expand(count, -1, -1)
        X = X.contiguous() if start is None else torch.cat([start, X], dim=2)
        self._products, self._steps = np.full(count, LANCZOS_STEPS), np.zeros(count)
        self._which, self._applied = np.arange(count), list[_Filters]()
        W = self._times(X, rough=True)
        self._ends = Ends(lower, upper, norms, self._sides(X, W, mean))
        self._found, self._sound = _rayleigh_ritz(self._ends, X, W)

    def _sides(self, X: Tensor, W: Tensor, mean: Array) -> Array:
        """A start that is followed is sought at the end toward which it leans."""
        goal, k = self._problems.settings.goal, self._problems.k
        if goal is not None:
            return np.full_like(mean, _SIDES[goal.kind])
        above = (X[:, :, :k] * W[:, :, :k]).sum(1).numpy(force=True) > mean
        return np.trunc(np.where(above, -1.0, 1.0).mean(1, keepdims=True))

    def _times(self, X: Tensor, rough: bool) -> Tensor:
        self._products[self._which] += X.shape[2]
        return self._members.times(self._which, X.float() if rough else X).double()

    def solve(self) -> SolvedTogether:
        problems, found = self._problems, self._found
        block, rough, history = found, True, list[Step]()
        good, counts = np.zeros(len(found.X), dtype=bool), np.full(len(found.X), problems.k)
        passes = min(_MOST_PASSES, problems.settings.max_iter or _MOST_PASSES)
        while True:
            ends = self._seen(block)
            counts[self._which] = own = self._counts(ends, block)
            blocks = _leading(problems, ends, block, own)
            excess = blocks.residuals / np.maximum(blocks.tolerances(), TINY)
            shortfall = self._shortfall(ends, block, blocks, own)
            self._sound &= own < block.X.shape[2] - FRESH_GUARDS
            done = self._sound & (excess.max(1) <= 1) & (shortfall <= 0) & (not rough)
            good[self._which] = done
            windows, shifts, degrees, hopeful = self._plan(ends, block, own, excess, shortfall)
            going = self._sound & ~done & hopeful & (len(self._applied) < passes)
            if not going.all() and block is not found:
                _store(found, self._which, block)
            if not going.any():
                break
            relative = blocks.residuals / np.maximum(ends.norms, TINY)
            if self._applied:
                history.append(
                    Step(torch.from_numpy(relative[relative.max(1).argmax(), : problems.k]), 0.0)
                )
            gains = degrees * along(windows.rates(shifts), own[:, None] - 1)[:, 0]
            rough = bool((relative.max(1) * np.exp(-gains) > _ROUGH_RESIDUAL)[going].all())
            block = self._pass(block, going, windows, shifts, degrees, rough)
        return self._solved(counts, good, history)

    def _seen(self, block: RitzBlocks) -> Ends:
        """The ends of the iterating members, with what their Ritz values show."""
        ends, which = self._ends, self._which
        low, high = block.values.min(1, keepdims=True), block.values.max(1, keepdims=True)
        ends.norms[which] = np.maximum(ends.norms[which], np.maximum(-low, high))
        # A value beyond the far bound has been amplified, and has spoilt the guards.
        own = ends.where(which)
        self._sound &= ((low >= own.lower) | (own.sides >= 0))[:, 0]
        self._sound &= ((high <= own.upper) | (own.sides <= 0))[:, 0]
        ends.lower[which], ends.upper[which] = (
            np.minimum(own.lower, low),
            np.maximum(own.upper, high),
        )
        return ends.where(which)

    def _counts(self, ends: Ends, block: RitzBlocks) -> Array:
        """How many leading columns must be accurate: the wanted ones, and their clusters."""
        problems, width = self._problems, block.X.shape[2]
        least = np.full(len(block.X), problems.k)
        if problems.settings.goal is None:
            assert problems.start is not None
            start = problems.start[problems.tensor(self._which), :, : problems.k]
            weights = (start.mT @ block.X).square_().sum(1).numpy(force=True)
            least = np.argsort(-weights, axis=1, kind="stable")[:, : problems.k].max(1) + 1
        whole = Blocks(problems, block.X, block.values, block.residuals, 0 * ends.norms, ends.norms)
        radii = np.minimum(block.residuals, whole.tolerance) + whole.rounding
        radii += 2 * problems.epsilon * np.abs(block.values)
        radii += 2 * problems.settings.entry_rounding * ends.norms
        apart = (
            np.diff(ends.distances(block.values, block.residuals)) > radii[:, 1:] + radii[:, :-1]
        )
        apart &= np.arange(1, width) >= least[:, None]
        return np.where(apart.any(1), apart.argmax(1) + 1, width - 1)

    def _log_gains(self, values: Array) -> Array:
        gains, which = np.zeros(values.shape), self._which
        for centers, radii, degrees in self._applied:
            levels = np.maximum(np.abs(values - centers[which]) / radii[which], 1)
            growth = degrees[which] * np.arccosh(levels)
            gains += growth + np.log1p(np.exp(-2 * growth))
        return gains

    def _shortfall(self, ends: Ends, block: RitzBlocks, blocks: Blocks, counts: Array) -> Array:
        """The logarithm of the gain that the guards still need to show a missed pair.

        A guard holds at most its residual over its gap of such a pair's vector. That must be less
        than the filters would have left it, had it been there at random.
        """
        edge = along(ends.distances(block.values), counts[:, None] - 1)
        near = self._log_gains(_edge_points(ends, edge)).min(1, keepdims=True)
        gaps = np.maximum(ends.distances(block.values) - edge, TINY)
        shares = np.clip(block.residuals / gaps, TINY, 1)
        own = self._log_gains(
            ends.points(ends.distances(block.values, block.residuals), block.values)
        )
        needed = np.log(BAD_LUCK * math.sqrt(self._problems.n) * shares) + own - near
        guards = (np.arange(shares.shape[1]) >= counts[:, None]) & (
            block.residuals > blocks.rounding
        )
        return np.where(guards, needed, -np.inf).max(1)

    def _plan(
        self, ends: Ends, block: RitzBlocks, counts: Array, excess: Array, shortfall: Array
    ) -> tuple[Windows, Array, Array, Array]:
        """The next pass's windows, shifts and degrees, and which members are worth it."""
        distances, passes = ends.distances(block.values, block.residuals), len(self._applied)
        windows, informed = Windows.beyond(ends, block), self._given > self._problems.k
        shifts = ends.points(np.minimum(distances, windows.cuts), block.values)
        edge = along(distances, counts[:, None] - 1)
        slowest = windows.rates(_edge_points(ends, edge)).min(1)
        steps = np.maximum(
            steps_to_gain(excess, windows.rates(shifts)[:, : excess.shape[1]]),
            steps_to_gain(np.exp(shortfall)[:, None], slowest[:, None]),
        )
        hopeful = (self._steps[self._which] + steps <= self._budget) | (passes < 2)
        steps = np.minimum(steps, self._budget if passes > 1 or informed else _FIRST_DEGREE)
        # A rough column may hide any value out to the end; the others are their own.
        errors = block.residuals / np.maximum(windows.cuts - distances, TINY)
        outermost = np.maximum(windows.rates(ends.lower), windows.rates(ends.upper))
        growth = np.minimum(
            windows.rates(ends.points(distances - block.residuals, shifts)), outermost
        )
        growth[:, :1] = np.where(errors[:, :1] < 1 / 4, growth[:, :1], outermost)
        return windows, shifts, windows.degrees(steps, slowest, growth, errors), hopeful

    def _pass(
        self,
        block: RitzBlocks,
        going: Array,
        windows: Windows,
        shifts: Array,
        degrees: Array,
        rough: bool,
    ) -> RitzBlocks:
        problems, X, W = self._problems, block.X, block.W
        if not going.all():
            X, W = X[problems.tensor(going)], W[problems.tensor(going)]
            windows = windows.where(going)
            self._which, shifts, degrees = self._which[going], shifts[going], degrees[going]
        which, applied = self._which, np.ones((3, len(self._steps), 1))
        applied[:, which] = windows.centers, windows.radii, degrees[:, None]
        self._applied.append(_Filters(*applied))
        self._steps[which] += degrees
        self._products[which] += (degrees - 1) * X.shape[2]
        R = torch.addcmul(W, X, problems.tensor(shifts)[:, None], value=-1)
        X, sound = _orthonormal(windows.solve(self._members, which, R, shifts, degrees).add_(X))
        block, self._sound = _rayleigh_ritz(windows.ends, X, self._times(X, rough))
        self._sound &= sound
        return block

    def _solved(self, counts: Array, good: Array, history: list[Step]) -> SolvedTogether:
        problems, found, ends = self._problems, self._found, self._ends
        blocks = _leading(problems, ends, found, np.where(good, counts, problems.k))
        if problems.settings.tol is None:  # the driver goes on beyond the tolerance for those
            good &= np.abs(found.values[:, : problems.k]).max(1) >= TINY_SHARE * ends.norms[:, 0]
        solve = FilteredSolve(self._members, ends, blocks, found, counts)
        guards = found.X[:, :, :-FRESH_GUARDS]
        origin = Origin(
            "chebyshev", "the members are filtered in lockstep", self._products, guards, history
        )
        return SolvedTogether(blocks, solve, origin, good)


def _edge_points(ends: Ends, edge: Array) -> Array:
    """The two points at this distance. One that lies outside the bounds gives way to the other."""
    points = ends.points(edge, np.array([-1.0, 1.0]))
    return np.where((points < ends.lower) | (points > ends.upper), points[:, ::-1], points)


def _leading(problems: Problems, ends: Ends, block: RitzBlocks, counts: Array) -> Blocks:
    """So many columns of each block. The next one's value may be too far by its residual."""
    distances, places = ends.distances(block.values, block.residuals), np.arange(counts.max())
    edge, beyond = along(distances, counts[:, None] - np.array([1, 0])).T[:, :, None]
    beyond = np.maximum(beyond - along(block.residuals, counts[:, None]), (edge + beyond) / 2)
    present, width = places < counts[:, None], len(places)
    X = (
        block.X[:, :, :width]
        if present.all()
        else block.X[:, :, :width] * problems.tensor(present)[:, None]
    )
    values = np.where(present, block.values[:, :width], 4 * (ends.norms + TINY) * (places + 1))
    gaps = np.maximum(beyond - distances[:, :width], TINY)
    return Blocks(problems, X, values, block.residuals[:, :width] * present, gaps, ends.norms)


def _store(found: RitzBlocks, which: Array, block: RitzBlocks) -> None:
    index = upload(which, block.X.device)
    found.X[index], found.W[index] = block.X, block.W
    found.values[which], found.residuals[which] = block.values, block.residuals


def _orthonormal(X: Tensor) -> tuple[Tensor, Array]:
    """Up to a rounding error that Rayleigh-Ritz removes. Also which members kept their rank."""
    S, amplification = inverse_roots((X.mT @ X).cpu())
    return (X @ upload(S, X.device)).nan_to_num_(0, 0, 0), amplification.isfinite().numpy()


def _rayleigh_ritz(ends: Ends, X: Tensor, W: Tensor) -> tuple[RitzBlocks, Array]:
    """Also which members kept their rank."""
    G, H = torch.stack([X.mT @ X, X.mT @ W]).cpu()
    found, S, amplification = solve_projected(G, (H + H.mT) / 2)
    values, sound = found.numpy(), amplification.isfinite().numpy()

    def rotated(order: Array) -> RitzBlocks:
        turn = upload(S.gather(2, torch.from_numpy(order)[:, None].expand(S.shape)), X.device)
        Y, Z, own = X @ turn, W @ turn, along(values, order)
        R = torch.addcmul(Z, Y, upload(own, X.device)[:, None], value=-1)
        return RitzBlocks(Y, Z, own, np.nan_to_num(column_norms(R).numpy(force=True)[:, 0]))

    order = np.argsort(ends.distances(values), axis=1, kind="stable")
    block = rotated(order)
    distances = ends.distances(block.values, block.residuals)
    if (np.diff(distances) < 0).any():
        block = rotated(along(order, np.argsort(distances, axis=1, kind="stable")))
    return block, sound
