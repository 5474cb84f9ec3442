"""When a solve is finished, which iterate is the best, and when it has stalled. The rules are the
same for all methods."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._methods import accuracy
from .._methods.method import Iterate, Method, Obstacle, Stop
from .._methods.search import ATTAINABLE, Block, Search
from .._result import Status
from .._support.constants import Array


def converged_columns(search: Search, iterate: Iterate) -> Array:
    """A verdict for each wanted column, in the block's order."""
    block = iterate.block
    if iterate.finished is not None:
        return np.full(search.k, iterate.finished and iterate.verified)
    if not iterate.verified or block.worst <= search.tolerance:
        return np.full(search.k, iterate.verified)
    return block.residuals[block.wanted] <= accuracy.tolerances(
        search, block, iterate.gaps, iterate.truncation
    )


def is_finished(search: Search, iterate: Iterate, progress: Progress) -> bool:
    """No pair is missing, and the residuals meet the tolerance. For tiny values those say too
    little, so the vectors' error must be small too, or the corrections must have stopped
    falling."""
    block = iterate.block
    if not (iterate.verified and converged_columns(search, iterate).all()):
        return False
    if iterate.finished is not None or not accuracy.has_tiny_values(search, block):
        return True
    residuals = block.residuals[block.wanted]
    if iterate.gaps is None or iterate.correction is None:
        return not residuals.any()
    error = min(iterate.error, (residuals / iterate.gaps[block.wanted]).max())
    enough = max(accuracy.TINY_VALUE_ERROR, search.result_epsilon / 4)
    return bool(error <= enough) or iterate.correction > progress.correction / 2


def better(search: Search, best: Iterate | None, new: Iterate) -> Iterate:
    """Nearer pairs are better than smaller residuals, which may be those of the wrong pairs."""
    if best is None or new.block.worst <= max(best.block.worst, search.tolerance):
        return new
    gain = _total_distance(search, best.block) - _total_distance(search, new.block)
    nearer = gain > best.block.worst / 100 + search.k * search.rounding
    surer = new.verified and not best.verified and new.block.worst <= 4 * best.block.worst
    return new if nearer or surer else best


def _total_distance(search: Search, block: Block) -> float:
    """Of the wanted values from the goal, or zero without one."""
    if search.goal is None:
        return 0.0
    return sum(search.goal.distance(block.values, block.residuals)[block.wanted].tolist())


class Progress(NamedTuple):
    """Where a solve stood when it last gained anything, and what has happened since."""

    residual: float = math.inf
    distance: float = math.inf
    idle: int = 0  # steps
    has_stalled: bool = False
    was_verified: bool = False
    correction: float = math.inf  # of the last step, if that was verified

    def after(self, search: Search, method: Method, iterate: Iterate) -> Progress:
        worst, distance = iterate.block.worst, _total_distance(search, iterate.block)
        least_gain = min(self.residual, search.norm) / 1000 + search.k * search.rounding
        # Accurate columns stand still until the guards have shown that no pair is missing.
        waiting = not self.was_verified if iterate.verified else worst <= search.tolerance
        if waiting or distance < self.distance - least_gain or worst < method.gain * self.residual:
            residual, idle = worst, 0
        else:
            rough_guards = worst > 2 * self.residual and not iterate.verified  # they raise it
            residual, distance = worst if rough_guards else self.residual, self.distance
            idle = self.idle + 1 + (0 if iterate.earlier is None else len(iterate.earlier))
        at_rounding = worst <= ATTAINABLE * search.rounding
        at_rounding &= iterate.verified or iterate.family == "wy"
        stalled = idle >= (method.patience_at_rounding if at_rounding else method.patience)
        correction = self.correction
        if iterate.correction is not None:
            correction = (iterate.verified and iterate.correction) or math.inf
        verified = self.was_verified or iterate.verified
        return Progress(residual, distance, idle, stalled, verified, correction)


def stagnation(search: Search, best: Iterate) -> Stop:
    """Another method may help, unless rounding is what stands in the way."""
    at_rounding = best.verified and best.block.worst <= ATTAINABLE * search.rounding
    hopeless = at_rounding or _meets_tolerance(search, best)
    obstacle = Obstacle.ROUNDING if hopeless else Obstacle.STAGNATION
    return Stop(obstacle, "the iteration had stagnated", best.block)


def status_at(search: Search, stop: Stop, best: Iterate) -> Status:
    """Of a solve that has no method left. The further steps for tiny values are optional."""
    if stop.obstacle is Obstacle.DIVERGENCE:
        return Status.diverged
    return Status.converged if _meets_tolerance(search, best) else Status.stagnated


def _meets_tolerance(search: Search, iterate: Iterate) -> bool:
    return iterate.finished is None and bool(converged_columns(search, iterate).all())
