"""From an iterate to the verdicts on its columns, in the user's terms."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from .._core import accuracy
from .._core.block import Block
from .._core.estimates import Estimates
from .._core.method import Iterate, Stop
from .._core.search import Search
from .._core.verdicts import Run, Verdicts
from .._formulations.base import Formulation
from .._formulations.standard import Standard
from .._result import Info, Status, Step
from .._support.constants import TINY, Array

_UNEVEN_SPACING = 10  # Tuned (trust): an unknown gap is guessed this far below the least known one.

_NO_STEP = (("rayleigh_ritz", "no step was taken"),)


class History:
    """The steps and methods of a solve, over all its stages."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.path: list[tuple[str, str]] = []
        self.norm = 0.0  # a lower estimate of the user's ||A||
        self._notes: list[str] = []

    @contextmanager
    def noting(self, note: str) -> Iterator[None]:
        """Inside, each reason begins with this."""
        self._notes.append(note)
        yield
        self._notes.pop()

    def visit(self, method: str, reason: str, outcome: Iterate | Stop) -> None:
        """A method enters the path with its first step."""
        if isinstance(outcome, Iterate) and outcome.correction is not None:
            entry = method, ": ".join([*dict.fromkeys(self._notes), reason])
            if self.path[-1:] != [entry]:
                self.path.append(entry)

    def see_norm(self, formulation: Formulation, search: Search) -> None:
        if isinstance(formulation, Standard):
            self.norm = max(self.norm, search.norm * search.A.scale)


class Report:
    """The error estimates of any iterate of one stage, in the user's terms."""

    def __init__(self, search: Search, formulation: Formulation, history: History) -> None:
        self._search, self._formulation, self.history = search, formulation, history
        self.steps = history.steps

    def record(self, iterate: Iterate) -> None:
        assert iterate.correction is not None
        block, earlier = iterate.block, iterate.earlier
        table, sizes = block.residuals[None], [iterate.correction]
        if earlier is not None:
            table, sizes = np.concatenate([earlier[:, :-1], table]), earlier[:, -1].tolist() + sizes
        self.steps += map(Step, map(torch.from_numpy, self._relative(block, table)), sizes)

    def _relative(self, block: Block, residuals: Array) -> Array:
        """The residuals over the user's ||A||. Without a standard form, over the largest value."""
        formulation, order = self._formulation, block.order
        self.history.see_norm(formulation, self._search)
        theta = block.values[order]
        norm = self.history.norm or np.abs(formulation.values(theta)).max()
        errors = formulation.value_errors(theta, residuals[..., order])
        return errors / max(norm, sys.float_info.min)

    def converged(self, iterate: Iterate) -> Array:
        """A verdict for each wanted column, in the block's order."""
        search, block = self._search, iterate.block
        if iterate.finished is not None:
            return np.full(search.k, iterate.finished and iterate.verified)
        if not iterate.verified or block.worst <= search.tolerance:
            return np.full(search.k, iterate.verified)
        return block.residuals[block.wanted] <= accuracy.tolerances(search, block, iterate.gaps)

    def gaps(self, iterate: Iterate) -> Array:
        """Without guards, gaps are guessed low: from the mean spacing, and the values' own."""
        if iterate.gaps is not None:
            return iterate.gaps
        search, values = self._search, np.append(iterate.block.values, 0.0)
        spacings = np.diff(np.sort(values))
        spacings = spacings[spacings > search.rounding + 2 * iterate.block.residuals.max()]
        guess = spacings.min(initial=search.norm / search.A.n) / _UNEVEN_SPACING
        return np.full(iterate.block.width, max(guess, TINY))

    def estimates(self, iterate: Iterate) -> Estimates:
        return accuracy.estimates(self._search, iterate.block, self.gaps(iterate))

    def verdicts(self, iterate: Iterate, estimates: Estimates) -> Verdicts:
        search, block, A, order = self._search, iterate.block, self._search.A, iterate.block.order
        theta, residuals, formulation = (
            block.values[order],
            block.residuals[order],
            self._formulation,
        )
        own = estimates.verdicts(order, theta, residuals, A.product_error(search.norm), A.precision)
        bounds = formulation.value_errors(theta, own.value_bounds)
        unsure = 0.0 if iterate.verified else np.minimum(residuals / max(search.rounding, TINY), 1)
        return own._replace(
            converged=self.converged(iterate)[block.wanted.searchsorted(order)],
            residuals=self._relative(block, block.residuals),
            value_bounds=bounds + estimates.result_rounding(formulation.values(theta)),
            vector_errors=np.maximum(own.vector_errors, unsure),
        )

    def run(self, iterate: Iterate, status: Status) -> Run:
        A, standard = self._search.A, isinstance(self._formulation, Standard)
        return Run(
            status,
            tuple(self.steps),
            A.products,
            iterate.family if standard else "preconditioned",
            A.rows.kernels.name,
            tuple(self.history.path) or _NO_STEP,
            iterate.diagnosis,
        )


def failure_message(info: Info) -> str:
    """What went wrong, its likely cause, and the setting to change."""
    residual = float(info.residuals.max())
    advice = {
        Status.max_iter: 'Raise max_iter, loosen tol, or try method="preconditioned".',
        Status.stagnated: "Either tol is below what rounding allows, or A is not quite symmetric, "
        'or the gaps are too small for this method: try method="preconditioned".',
        Status.diverged: "The iteration left the pairs that X approximates. Pass a better start, "
        'or name the pairs by which or sigma, with method="auto".',
    }[info.status]
    return (
        f"{int((~info.converged).sum())} of {info.converged.numel()} eigenpairs did not converge "
        f"(status {info.status}, worst relative residual {residual:.1e} after {info.iterations} "
        f"steps of {info.method}). {info.cause or advice}"
    )
