"""Judging each step: the best iterate, the stopping rule and the callback."""

from __future__ import annotations

import math

import numpy as np

from .._core.accuracy import TINY_VALUE_ERROR, has_tiny_values
from .._core.method import Iterate
from .._core.search import ATTAINABLE, Search
from .._core.verdicts import info_of
from .._inputs.settings import Settings
from .._policy.base import StepLimits
from .._result import Status
from .progress import ProgressBar
from .report import Report

# Tuned (trust): values count as nearer if their sum gains these shares of the residual: the first
# to replace the best iterate, and the second to count as progress.
_BETTER_SHARE, _PROGRESS_SHARE = 1e-2, 1e-3


class Monitor:
    """The stopping rule, which is the same for all methods."""

    def __init__(
        self, search: Search, settings: Settings, report: Report, limits: StepLimits
    ) -> None:
        self._search, self._settings, self._limits = search, settings, limits
        self.report, self.bar = report, ProgressBar(search) if settings.progress else None
        self._best: Iterate | None = None
        self._mark = math.inf, math.inf  # the residual and total distance at the last progress
        self._goal, self._best_total = search.goal, math.inf
        self._stalled, self._verified = 0, False
        self._correction = math.inf
        self._most_steps = limits.steps if settings.max_iter is None else settings.max_iter

    @property
    def best(self) -> Iterate:
        assert self._best is not None
        return self._best

    @property
    def allowance(self) -> int:
        """How many steps may pass before the next verdict. A callback and a bar see each one."""
        watched = self._settings.callback is not None or self._settings.progress
        left = self._most_steps - len(self.report.steps)
        return min(left, 1) if watched else left

    def resume(self) -> None:
        """Give another method its chance, after a verdict of `stagnated`."""
        self._stalled = 0

    def judge(self, iterate: Iterate) -> Status | None:
        """The verdict, or None to go on."""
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
        if self.bar is not None:
            self.bar.draw(iterate, len(report.steps), converged)
        if status is None and self._stagnated(iterate):
            # The extra steps for tiny values are optional: the tolerance is what counts.
            met = self.best.finished is None and report.converged(self.best).all()
            return Status.converged if met else Status.stagnated
        if status is None and len(report.steps) >= self._most_steps:
            return Status.max_iter
        return status

    def _stops(self, iterate: Iterate, status: Status | None) -> bool:
        assert self._settings.callback is not None
        verdicts = self.report.verdicts(iterate, self.report.estimates(iterate))
        info = info_of(verdicts, self.report.run(iterate, status or Status.max_iter))
        stop = bool(self._settings.callback(info))
        rows = self._search.rows
        return bool(rows.host_total(rows.tensor(np.array([float(stop)])))[0])

    def _converged(self, iterate: Iterate) -> bool:
        search, block = self._search, iterate.block
        if not (iterate.verified and self.report.converged(iterate).all()):
            return False
        if iterate.finished is not None or not has_tiny_values(search, block):
            return True
        residuals = block.residuals[block.wanted]
        if iterate.gaps is None or iterate.correction is None:
            return not residuals.any()
        error = min(iterate.error, (residuals / iterate.gaps[block.wanted]).max())
        enough = max(TINY_VALUE_ERROR, search.result_epsilon / 4)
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
            or total < self._best_total - _BETTER_SHARE * best.block.worst - noise
            or block.worst <= max(best.block.worst, search.tolerance)
            or (iterate.verified and not best.verified and block.worst <= 4 * best.block.worst)
        ):
            self._best, self._best_total = iterate, total
        self._stalled += 1 if iterate.earlier is None else 1 + len(iterate.earlier)
        nearer = total < self._mark[1] - _PROGRESS_SHARE * min(self._mark[0], search.norm) - noise
        waiting = block.worst <= search.tolerance and not iterate.verified
        # The wanted columns may have stood still until the guards had given their evidence.
        waiting |= iterate.verified and not self._verified
        self._verified |= iterate.verified
        if nearer or waiting or block.worst < self._limits.progress * self._mark[0]:
            self._mark, self._stalled = (block.worst, total), 0
        elif block.worst > 2 * self._mark[0] and not iterate.verified:
            self._mark = block.worst, self._mark[1]  # rough guards raise the residuals for a while

    def _stagnated(self, iterate: Iterate) -> bool:
        at_rounding = iterate.block.worst <= ATTAINABLE * self._search.rounding
        at_rounding &= iterate.verified or iterate.family == "wy"
        limits = self._limits
        return self._stalled >= (limits.patience_at_rounding if at_rounding else limits.patience)
