"""From the iterates of a solve to its history and its verdicts, in the user's terms."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._inputs.settings import Settings
from .._methods import accuracy
from .._methods.estimates import Estimates, Verdicts
from .._methods.method import Iterate, Method
from .._methods.order import signs_of
from .._methods.search import Block, Search
from .._methods.target import MAGNITUDE
from .._result import Info, Status, Step
from .._support.constants import TINY, Array
from .formulations import Standard
from .solution import Report, Run
from .stopping import converged_columns


class History:
    """The steps and methods of a solve, over all its stages."""

    def __init__(self, bar: ProgressBar | None = None) -> None:
        self.steps: list[Step] = []
        self.path: list[tuple[str, str]] = []
        self.norm = 0.0  # a lower estimate of the user's ||A||
        self._bar, self._notes = bar, list[str]()

    @contextmanager
    def noting(self, note: str) -> Iterator[None]:
        """Inside, each reason begins with this."""
        self._notes.append(note)
        yield
        self._notes.pop()

    def steps_until_verdict(self, settings: Settings, most: int) -> int:
        """A callback and a bar see each one."""
        left = most - len(self.steps)
        return min(left, 1) if settings.callback is not None or self._bar else left

    def visit(self, method: Method, iterate: Iterate) -> None:
        """A method enters the path with its first step."""
        if iterate.correction is not None:
            entry = method.name, ": ".join([*dict.fromkeys(self._notes), method.reason])
            if self.path[-1:] != [entry]:
                self.path.append(entry)

    def record(
        self,
        search: Search,
        iterate: Iterate,
        finished: bool,
        callback: Callable[[Info], Any] | None,
    ) -> bool:
        """Note the steps that led to this iterate, and show them. True if the callback says
        stop."""
        if iterate.correction is not None:
            table, sizes = iterate.block.residuals[None], [iterate.correction]
            if (earlier := iterate.earlier) is not None:
                table = np.concatenate([earlier[:, :-1], table])
                sizes = earlier[:, -1].tolist() + sizes
            relative = self.relative(search, iterate.block, table)
            self.steps += map(Step, map(torch.from_numpy, relative), sizes)
        if self._bar is not None:
            self._bar.draw(search, iterate.block, len(self.steps), finished)
        if callback is None or iterate.correction is None:
            return False
        run = _run(search, iterate, Status.converged if finished else Status.max_iter, self)
        verdicts = _verdicts(search, iterate, _estimates(search, iterate), self)
        stop, rows = bool(callback(Report.of(run, verdicts).info())), search.rows
        return bool(rows.host_total(rows.tensor(np.array([float(stop)])))[0])

    def see_norm(self, search: Search) -> None:
        if isinstance(search.formulation, Standard):
            self.norm = max(self.norm, search.norm * search.A.scale)

    def relative(self, search: Search, block: Block, residuals: Array) -> Array:
        """The residuals over the user's ||A||. Without a standard form, over the largest value."""
        self.see_norm(search)
        formulation, theta = search.formulation, block.values[block.order]
        norm = self.norm or np.abs(formulation.values(theta)).max()
        errors = formulation.value_errors(theta, residuals[..., block.order])
        return errors / max(norm, sys.float_info.min)


class Stage(NamedTuple):
    """Some pairs of a formulation, with all that their derivatives need. Most solves have one."""

    search: Search
    iterate: Iterate  # its block's `order` lists the returned columns
    columns: Array  # their places in the result
    signs: Array  # that they get
    vectors: Tensor  # the user's
    clusters: Array  # a group number for every column of the block
    verdicts: Verdicts
    run: Run

    @property
    def theta(self) -> Array:
        """The returned values, as the formulation has them."""
        return self.iterate.block.values[self.iterate.block.order]

    def rivals(self) -> Array:
        """The user's values of the guards that are about as accurate as the wanted columns. If both
        ends of an inverse compete, also the first values that may follow those, at either end."""
        block, gaps, formulation = self.iterate.block, self.iterate.gaps, self.search.formulation
        accurate = block.residuals <= np.sqrt(self.search.tol) * np.abs(block.values)
        accurate[block.wanted] = True
        theta = np.delete(block.values, [*block.wanted, *np.flatnonzero(~accurate)])
        if self.search.goal == MAGNITUDE and not isinstance(formulation, Standard):
            sizes = np.hypot(block.values, block.residuals)
            beyond = sizes.min() - (0 if gaps is None else gaps[sizes.argmin()])
            size = max(beyond if accurate.all() else sizes[~accurate].max(), 0)
            theta = np.append(theta, [size, -size])
        return formulation.values(theta)


def stage_of(search: Search, iterate: Iterate, status: Status, history: History) -> Stage:
    block, formulation, estimates = iterate.block, search.formulation, _estimates(search, iterate)
    if estimates.may_be_blurred(search.entry_rounding) and isinstance(formulation, Standard):
        # Each value is blurred by the size of the rows on which its vector lies.
        scales = formulation.pencil.local_scales(formulation.vectors(block.X, block.values))
        estimates = replace(estimates, blur=2 * search.entry_rounding * scales / search.A.scale)
    search.release_start()
    signs = np.ones(search.k) if block.overlap is None else signs_of(block.overlap, block.order)
    Y = search.rows.selected(block.X, block.order, signs)
    return Stage(
        search,
        iterate,
        np.arange(search.k),
        signs,
        formulation.vectors(Y, block.values[block.order]),
        estimates.clusters,
        _verdicts(search, iterate, estimates, history),
        _run(search, iterate, status, history),
    )


def _estimates(search: Search, iterate: Iterate) -> Estimates:
    """Without guards, the gaps are guessed at a tenth of the mean spacing, or of the values'
    own."""
    block, gaps = iterate.block, iterate.gaps
    if gaps is None:
        spacings = np.diff(np.sort(np.append(block.values, 0.0)))
        spacings = spacings[spacings > search.rounding + 2 * block.residuals.max()]
        gaps = np.full(block.width, max(spacings.min(initial=search.norm / search.A.n) / 10, TINY))
    return accuracy.estimates(search, block, gaps, iterate.truncation)


def _verdicts(search: Search, iterate: Iterate, estimates: Estimates, history: History) -> Verdicts:
    A, formulation, block, order = search.A, search.formulation, iterate.block, iterate.block.order
    theta, residuals = block.values[order], block.residuals[order]
    own = estimates.verdicts(order, theta, residuals, A.product_error(search.norm), A.precision)
    values, bounds = formulation.values(theta), formulation.value_errors(theta, own.value_bounds)
    unsure = 0.0 if iterate.verified else np.minimum(residuals / max(search.rounding, TINY), 1)
    resolutions = np.full(search.k, max(search.tolerance, A.floor))
    return own._replace(
        converged=converged_columns(search, iterate)[block.wanted.searchsorted(order)],
        residuals=history.relative(search, block, block.residuals),
        value_bounds=bounds + estimates.result_rounding(values),
        vector_errors=np.maximum(own.vector_errors, unsure),
        values=values,
        resolutions=formulation.value_errors(theta, resolutions),
    )


def _run(search: Search, iterate: Iterate, status: Status, history: History) -> Run:
    return Run(
        status,
        len(history.steps),
        tuple(history.steps),
        search.A.products,
        iterate.family if isinstance(search.formulation, Standard) else "preconditioned",
        search.rows.kernels.name,
        tuple(history.path) or (("rayleigh_ritz", "no step was taken"),),
        iterate.diagnosis,
    )


_LENGTH = 30  # of the progress bar, in characters


class ProgressBar:
    """A bar of the digits gained, out of those asked for."""

    def __init__(self) -> None:
        self._drawn = 0.0

    def draw(self, search: Search, block: Block, steps: int, converged: bool) -> None:
        # Ten drawings a second do not flicker.
        if time.monotonic() - self._drawn < 0.1 and not converged:
            return
        self._drawn = time.monotonic()
        residual = max(block.worst / max(search.norm, TINY), TINY)
        share = 1.0 if converged else math.log(residual) / math.log(min(search.tol, 0.5))
        bar = "#" * round(_LENGTH * min(max(share, 0), 1))
        line = f"\r[{bar:-<{_LENGTH}}] step {steps}, residual {residual:.1e}"
        print(line, end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._drawn:
            print(file=sys.stderr)
