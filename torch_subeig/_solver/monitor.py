"""Judging each step: the best iterate, the stopping rule, the callback and the progress bar."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._constants import TINY
from .._inputs.settings import Settings
from .._methods.block import Iterate
from .._methods.options import WY, Preconditioned
from .._methods.search import POLISHED, Search
from .._result import Status
from .report import Report


class Pace(NamedTuple):
    """How many steps a method may take: in all, and without progress before and at rounding."""

    steps: int
    patience: int
    patience_at_rounding: int
    progress: float  # the factor on the residual that counts as progress


def _pace(settings: Settings) -> Pace:
    if isinstance(settings.method, WY):
        return Pace(50_000, 2000, 200, 0.99)
    if isinstance(settings.method, Preconditioned) and settings.method.apply is not None:
        return Pace(2000, 100, 15, 0.9)
    return Pace(200, 12, 3, 0.7)


class Monitor:
    def __init__(self, search: Search, settings: Settings) -> None:
        self._search, self._settings, self._pace = search, settings, _pace(settings)
        self.report = Report(search)
        self._best: Iterate | None = None
        self._mark = math.inf, math.inf  # the residual and total distance at the last progress
        self._goal, self._best_total = search.goal, math.inf
        self._stalled = 0
        self._correction = math.inf
        self._drawn = 0.0

    def run(self, iterates: Iterator[Iterate]) -> tuple[Iterate, Status]:
        """Take steps until there is a verdict; a method that gives up has diverged."""
        status: Status | None = None
        try:
            for iterate in iterates:
                if (status := self._judge(iterate)) is not None:
                    break
        finally:
            if self._drawn:
                print(file=sys.stderr)
        assert self._best is not None
        return self._best, status or Status.diverged

    def _judge(self, iterate: Iterate) -> Status | None:
        settings, report = self._settings, self.report
        converged = self._converged(iterate)
        self._track(iterate, converged)
        status = Status.converged if converged else None
        if iterate.correction is not None:
            report.record(iterate)
            moved = iterate.verified and iterate.correction > 0
            self._correction = iterate.correction if moved else math.inf
            if settings.callback is not None and self._stops(iterate, status) and not converged:
                return Status.stopped
        if settings.progress:
            self._draw(iterate, converged)
        if status is None and self._stagnated(iterate):
            assert self._best is not None
            # Polishing is optional: the tolerance is what counts.
            met = self._best.finished is None and report.converged(self._best).all()
            return Status.converged if met else Status.stagnated
        limit = self._pace.steps if settings.max_iter is None else settings.max_iter
        if status is None and len(report.steps) >= limit:
            return Status.max_iter
        return status

    def _stops(self, iterate: Iterate, status: Status | None) -> bool:
        assert self._settings.callback is not None
        stop = bool(self._settings.callback(self.report.info(iterate, status or Status.max_iter)))
        rows = self._search.rows
        return bool(rows.host_total(rows.tensor(np.array([float(stop)])))[0])

    def _converged(self, iterate: Iterate) -> bool:
        search, block = self._search, iterate.block
        if not (iterate.verified and self.report.converged(iterate).all()):
            return False
        if iterate.finished is not None or not search.polishes(block):
            return True
        residuals = block.residuals[block.wanted]
        if iterate.clearance is None or iterate.correction is None:
            return not residuals.any()
        error = min(iterate.error, (residuals / iterate.clearance[block.wanted]).max())
        enough = max(POLISHED, search.result_epsilon / 4)
        return bool(error <= enough) or iterate.correction > self._correction / 2

    def _track(self, iterate: Iterate, converged: bool) -> None:
        """Nearer pairs are better than smaller residuals: those may be the wrong pairs'."""
        search, block, best = self._search, iterate.block, self._best
        total, noise = 0.0, search.k * search.rounding
        if search.goal is not self._goal:  # what was best for other pairs no longer counts
            self._goal, self._mark, best = search.goal, (math.inf, math.inf), None
        if search.goal is not None:
            total = sum(search.goal.distance(block.values, block.residuals)[block.wanted].tolist())
        if (
            best is None
            or converged
            or total < self._best_total - best.block.worst / 100 - noise
            or block.worst <= max(best.block.worst, search.tolerance)
            or (iterate.verified and not best.verified and block.worst <= 4 * best.block.worst)
        ):
            self._best, self._best_total = iterate, total
        self._stalled += 1
        nearer = total < self._mark[1] - min(self._mark[0], search.norm) / 1000 - noise
        waiting = (block.coupled or block.worst <= search.tolerance) and not iterate.verified
        if nearer or waiting or block.worst < self._pace.progress * self._mark[0]:
            self._mark, self._stalled = (block.worst, total), 0
        elif block.worst > 2 * self._mark[0] and not iterate.verified:
            self._mark = block.worst, self._mark[1]  # guards that are still rough do that

    def _stagnated(self, iterate: Iterate) -> bool:
        at_rounding = iterate.block.worst <= 8 * self._search.rounding
        at_rounding &= iterate.verified or iterate.method == "wy"
        pace = self._pace
        return self._stalled >= (pace.patience_at_rounding if at_rounding else pace.patience)

    def _draw(self, iterate: Iterate, converged: bool) -> None:
        """A bar of the digits gained, out of those asked for."""
        if time.monotonic() - self._drawn < 0.1 and not converged:
            return
        self._drawn = time.monotonic()
        search = self._search
        residual = max(iterate.block.worst / max(search.norm, TINY), TINY)
        share = 1.0 if converged else math.log(residual) / math.log(min(search.tol, 0.5))
        bar = "#" * round(30 * min(max(share, 0), 1))
        line = f"\r[{bar:-<30}] step {len(self.report.steps)}, residual {residual:.1e}"
        print(line, end="", file=sys.stderr, flush=True)
