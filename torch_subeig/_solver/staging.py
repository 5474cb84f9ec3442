"""Solving in stages, each on a formulation that can resolve its pairs. See _policy/rescaling.py."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._constants import Array
from .._core.inverse import fits
from .._core.options import WY, Chebyshev
from .._core.target import LARGEST, SMALLEST, Target
from .._formulations.base import Formulation
from .._formulations.inverse import Inverse
from .._formulations.pencil import Pencil
from .._formulations.standard import Standard
from .._inputs.settings import Settings
from .._operators.massless import without_empty_rows
from .._operators.stored import StoredPencil
from .._policy.rescaling import Outliers
from .report import History
from .stage import Stage, WarmStart, run_stage

_SEED = 0x51DE


class Part(NamedTuple):
    """A stage, and its share of the result."""

    stage: Stage
    columns: Array  # of the result, for one with a start
    vectors: Tensor


class Staging:
    """The pairs of each stage become constraints of the next."""

    def __init__(
        self, pencil: Pencil, constraints: Tensor | None, settings: Settings, epsilon: float
    ) -> None:
        self._pencil, self._constraints = pencil, constraints
        self._settings, self._epsilon = settings, epsilon
        self.history = History()
        self.parts: list[Part] = []

    def solve(self, X: Tensor | None, k: int, warm_start: WarmStart) -> None:
        pencil, goal = self._pencil, self._settings.goal
        formulation: Formulation | None = None
        if pencil.refusal is None:
            formulation = Standard(pencil, self._constraints)
        elif goal is not None and goal.kind in ("nearest", "smallest"):
            formulation = self._inverse(pencil.least_row_scale)
        if formulation is None:
            assert pencil.refusal is not None
            raise pencil.refusal
        self._solve(formulation, X, np.arange(k), self._settings, warm_start)

    def _solve(
        self,
        formulation: Formulation,
        X: Tensor | None,
        columns: Array,
        settings: Settings,
        warm_start: WarmStart,
    ) -> None:
        """The first columns of X are the start of these `columns` of the result."""
        k, standard = len(columns), isinstance(formulation, Standard)
        # An explicit tolerance keeps its meaning, which the standard formulation can meet.
        inverse = self._inverse if standard and self._settings.tol is None else None
        run = partial(run_stage, formulation, X, k, settings, self._epsilon, self.history)
        outcome = run(warm_start, inverse)
        if isinstance(outcome, Stage):
            self.parts.append(Part(outcome, columns, outcome.vectors()))
        elif isinstance(outcome, Outliers):
            first = np.isin(np.arange(k if X is None else X.shape[1]), outcome.columns)
            starts = [
                None if X is None else X[:, mask.tolist()].contiguous() for mask in (first, ~first)
            ]
            exactly = replace(settings, tol=None)
            with self.history.noting("the outlying pairs first"):
                self._solve(formulation, starts[0], columns[first[:k]], exactly, WarmStart())
            self._lock()
            assert self._constraints is not None
            rest = formulation.restricted(self._constraints)
            self._solve(rest, starts[1], columns[~first[:k]], settings, WarmStart())
        else:
            with self.history.noting("on the inverse, as the rows are badly scaled"):
                self._solve(outcome, X, columns, settings, WarmStart())

    def _lock(self) -> None:
        """Add the vectors of the last part to the constraints. Those before it are there."""
        stage, columns, X = self.parts[-1]
        if isinstance(stage.formulation, Standard):
            X = _purified(stage, X)
            self.parts[-1] = Part(stage, columns, X)
        known = self._constraints
        self._constraints = X if known is None else torch.cat([known, X], dim=1)

    def _inverse(self, scale: float) -> Formulation | None:
        """The inverse formulation, if the method allows it and the matrices can be factored."""
        pencil, goal = self._pencil, self._settings.goal
        if isinstance(self._settings.method, WY | Chebyshev) or pencil.rows.sharded:
            return None
        if goal is not None and goal.kind == "magnitude":
            return None
        stored = StoredPencil.of_any(pencil.A, pencil.M)
        if not fits(pencil.A, stored.factor_cost()):
            return None
        if stored.M is not None:
            stored = StoredPencil(without_empty_rows(stored.A, stored.M), stored.M)
        goal = goal or _away_from_stiff_rows(pencil)
        return Inverse.beside(pencil, stored, goal, scale, self._constraints)


def _away_from_stiff_rows(pencil: Pencil) -> Target:
    probe = pencil.rows.random(1, _SEED)
    return SMALLEST if pencil.rows.gram(probe, pencil.A.matmul(probe))[0, 0] > 0 else LARGEST


def _purified(stage: Stage, X: Tensor) -> Tensor:
    """The stage's vectors after a step of the power method, unless that spoils them.

    An error e in an outlier's vector leaves e^2 times its value in the complement, which can
    still dwarf the rest. The step divides e by that same ratio.
    """
    A, rows, block = stage.search.A, stage.search.rows, stage.iterate.block
    if not stage.theta.all():
        return X
    Y = rows.columns(block.X, stage.order) * rows.tensor(stage.signs)
    W = A.matmul(Y.contiguous()).div_(rows.tensor(stage.theta))
    W = rows.rotate(W, np.linalg.pinv(rows.gram(Y, W)))
    residuals = rows.norms(rows.residuals(W, A.matmul(W), stage.theta))
    if residuals.max() > max(block.worst, stage.search.rounding):
        return X
    return stage.formulation.vectors(W, stage.theta)
