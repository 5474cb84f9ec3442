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
from .._methods.chebyshev import POLISHED
from .._methods.options import WY, Preconditioned
from .._methods.search import Search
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
            self._correction = iterate.correction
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
        if not self.report.converged(iterate).all():
            return False
        if iterate.finished is not None or not search.polishes(block):
            return True
        residuals = block.residuals[block.wanted]
        if iterate.clearance is None or iterate.correction is None:
            return not residuals.any()
        error = min(iterate.error, (residuals / iterate.clearance[block.wanted]).max())
        enough = max(POLISHED, search.result_epsilon / 4)
        return bool(error <= enough) or iterate.correction > self._correction / 2

    def _scores(self, iterate: Iterate) -> tuple[float, float]:
        block, goal = iterate.block, self._search.goal
        values, residuals = block.values[block.wanted], block.residuals[block.wanted]
        total = 0.0 if goal is None else float(goal.distance(values, residuals).sum())
        return float(residuals.max()), total

    def _track(self, iterate: Iterate, converged: bool) -> None:
        """Nearer pairs are better than smaller residuals: those may be the wrong pairs'."""
        residual, total = self._scores(iterate)
        noise = self._search.k * self._search.rounding
        if self._best is None or converged:
            self._best = iterate
        else:
            best_residual, best_total = self._scores(self._best)
            nearer = total < best_total - best_residual / 100 - noise
            if nearer or residual <= max(best_residual, self._search.tolerance):
                self._best = iterate
            elif iterate.verified and not self._best.verified and residual <= 4 * best_residual:
                self._best = iterate
        self._stalled += 1
        nearer = total < self._mark[1] - min(self._mark[0], self._search.norm) / 1000 - noise
        waiting = residual <= self._search.tolerance and not iterate.verified
        if nearer or waiting or residual < self._pace.progress * self._mark[0]:
            self._mark, self._stalled = (residual, total), 0

    def _stagnated(self, iterate: Iterate) -> bool:
        at_rounding = self._scores(iterate)[0] <= 8 * self._search.rounding
        at_rounding &= iterate.verified or iterate.method == "wy"
        pace = self._pace
        return self._stalled >= (pace.patience_at_rounding if at_rounding else pace.patience)

    def _draw(self, iterate: Iterate, converged: bool) -> None:
        """A bar of the digits gained, out of those asked for."""
        if time.monotonic() - self._drawn < 0.1 and not converged:
            return
        self._drawn = time.monotonic()
        search = self._search
        residual = max(self._scores(iterate)[0] / max(search.norm, TINY), TINY)
        share = 1.0 if converged else math.log(residual) / math.log(min(search.tol, 0.5))
        bar = "#" * round(30 * min(max(share, 0), 1))
        line = f"\r[{bar:-<30}] step {len(self.report.steps)}, residual {residual:.1e}"
        print(line, end="", file=sys.stderr, flush=True)
