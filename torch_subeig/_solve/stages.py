"""Solving in stages, each on a formulation that can resolve its pairs. See scaling.py."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._inputs.problem import Problem
from .._inputs.settings import Settings
from .._methods.estimates import Verdicts
from .._methods.inverse import fits
from .._methods.options import WY, Chebyshev, Davidson
from .._methods.search import ATTAINABLE, FULL_ACCURACY
from .._methods.spectrum import SpectralBounds
from .._methods.target import LARGEST, MAGNITUDE, SMALLEST, Target
from .._operators.mass import without_empty_rows
from .._operators.pencil import Pencil
from .._operators.stored import StoredPencil
from .._result import Status
from .._support.constants import EPSILON, Array
from .formulations import Formulation, Inverse, Standard
from .report import History, Stage
from .resolvent import KnownPairs
from .scaling import Outliers, StiffRows, remedy_for
from .solve import solve

_STIFF_RATIO = 1e3  # a row or a value this far above the wanted rows is a stiff one


class Staging:
    """The pairs of each stage become constraints of the next."""

    def __init__(self, problem: Problem, pencil: Pencil, history: History) -> None:
        """The problem's X and Y are the pencil's own, and Y is M-orthonormal."""
        self._problem, self._settings, self._pencil = problem, problem.settings, pencil
        self._constraints, self.history = problem.Y, history
        self.stages: list[Stage] = []
        self.deflated: list[KnownPairs] = []

    def solve(self, inverse: Inverse | None = None) -> None:
        """On this inverse, or else in the formulation that suits the pencil."""
        problem, A = self._problem, self._pencil.standard
        if inverse is not None and A is not None:  # residuals are reported beside the user's norm
            mean, variance = A.moments()
            self.history.norm = math.sqrt(mean**2 + variance) * A.scale
        formulation = inverse or self._first_formulation()
        self._solve(formulation, problem.X, np.arange(problem.k), self._settings, problem.bounds)

    def _first_formulation(self) -> Formulation:
        pencil, goal = self._pencil, self._settings.goal
        if self._problem.continued and goal != MAGNITUDE:
            pencil.expect_small_values()
        if pencil.refusal is None:
            return Standard(pencil, self._constraints)
        if goal is None or (inverse := self._inverse(goal, pencil.least_row_scale)) is None:
            raise pencil.refusal
        return inverse

    def _solve(
        self,
        formulation: Formulation,
        X: Tensor | None,
        columns: Array,
        settings: Settings,
        bounds: SpectralBounds | None = None,
        remedies: bool = True,
    ) -> None:
        """The first columns of X are the start of these `columns` of the result."""
        # An explicit tolerance keeps its meaning, which the standard formulation can meet.
        remedies &= isinstance(formulation, Standard) and self._settings.tol is None
        settings = replace(settings, k=len(columns))
        problem = replace(self._problem, X=X, settings=settings, bounds=bounds)
        # The paper's steps stay whole, and a start that is followed is not torn apart without need.
        for_speed = settings.goal is not None and not isinstance(settings.method, WY)
        outcome = solve(
            problem, formulation, self.history, partial(remedy_for, remedies, for_speed)
        )
        if isinstance(outcome, Stage):
            self.stages.append(outcome._replace(columns=columns))
        elif isinstance(outcome, Outliers):
            self._outliers_first(formulation, X, columns, settings, outcome)
        else:
            self._without_stiff_rows(formulation, X, columns, settings, outcome)

    def _outliers_first(
        self,
        formulation: Formulation,
        X: Tensor | None,
        columns: Array,
        settings: Settings,
        outliers: Outliers,
    ) -> None:
        first, found = np.isin(np.arange(len(columns)), outliers.columns), len(self.stages)
        with self.history.noting("the outlying pairs first"):
            self._solve(formulation, *_some(X, columns, first), replace(settings, tol=None))
        rest = formulation.restricted(self._constrain(self._purify_last()))
        if settings.tol and settings.tol >= ATTAINABLE * formulation.operator.precision:
            # Beside the smaller norm of the rest, the same tol could lie below its rounding.
            floor = ATTAINABLE * rest.operator.precision
            settings = replace(settings, tol=max(settings.tol, floor))
        self._solve(rest, *self._others(X, columns, first, found), settings)

    def _without_stiff_rows(
        self,
        formulation: Formulation,
        X: Tensor | None,
        columns: Array,
        settings: Settings,
        stiff: StiffRows,
    ) -> None:
        """On the inverse; or else in the complement of their vectors; or else as far as it goes."""
        goal = settings.goal or (SMALLEST if self._pencil.side > 0 else LARGEST)
        inverse = self._inverse(goal, stiff.scale)
        if settings.goal is None and inverse and abs(inverse.shift) > _STIFF_RATIO * stiff.scale:
            # The start lies at no end, since that one is far from its tiny values.
            inverse = self._inverse(Target("nearest", stiff.center), stiff.scale) or inverse
        if inverse is not None:
            found = len(self.stages)
            with self.history.noting("on the inverse, as the rows are badly scaled"):
                solved = self._on_inverse(inverse, X, columns, settings)
            if solved.all():
                return None
            if solved.any():
                formulation = formulation.restricted(self._constrain(self.stages[-1].vectors))
                X, columns = self._others(X, columns, solved, found)
        if (rest := self._deflate(formulation, X, len(columns), settings, stiff.scale)) is not None:
            return self._solve(rest, X, columns, settings, remedies=False)
        scale = self._pencil.tolerable_scales(np.array([stiff.scale]))[0]
        # Wanted rows so far below the norm are sure to fail the audit.
        if scale < 1e-9 * stiff.norm and settings.max_iter is None:
            settings = replace(settings, max_iter=len(self.history.steps) + 1)
        return self._solve(formulation, X, columns, settings, remedies=False)

    def _on_inverse(
        self, inverse: Formulation, X: Tensor | None, columns: Array, settings: Settings
    ) -> Array:
        """Solve for as many of the columns as suit the inverse, and return their mask.

        A value far from the shift may have a larger residual there than in the standard form.
        """
        found, constraints = len(self.stages), self._constraints
        self._solve(inverse, X, columns, settings)
        tolerance = max(FULL_ACCURACY, self._problem.epsilon)
        stages = self.stages[found:]
        if any(stage.run.status in (Status.stopped, Status.max_iter) for stage in stages):
            return np.ones(len(columns), dtype=bool)
        verdicts = Verdicts.joined([stage.verdicts for stage in stages])
        good = verdicts.converged & (verdicts.residuals <= tolerance)
        if settings.goal is None:  # the inverse may have taken a rough start for a random one
            vectors = torch.cat([stage.vectors for stage in self.stages[found:]], dim=1)
            good &= self._shares(X, len(columns), vectors) > 0.5
        if good.all():
            return good
        places = np.concatenate([stage.columns for stage in self.stages[found:]])
        solved = np.isin(columns, places[good])
        self.stages, self._constraints = self.stages[:found], constraints
        if solved.any():  # fewer pairs take other steps, so their residuals must be checked again
            solved[solved] = self._on_inverse(inverse, *_some(X, columns, solved), settings)
        return solved

    def _inverse(self, goal: Target, scale: float) -> Inverse | None:
        """The inverse formulation, if the method allows it and the matrices can be factored."""
        pencil = self._pencil
        if isinstance(self._settings.method, WY | Chebyshev | Davidson) or goal.kind == "magnitude":
            return None
        stored = StoredPencil.of_any(pencil.A, pencil.M)
        if not fits(pencil.A, stored.factor_cost()):
            return None
        if stored.M is not None:
            stored = StoredPencil(without_empty_rows(stored.A, stored.M), stored.M)
        return Inverse.beside(pencil, stored, goal, scale, self._constraints)

    def _deflate(
        self, formulation: Formulation, X: Tensor | None, k: int, settings: Settings, scale: float
    ) -> Formulation | None:
        """Each stiff row has one huge value at most. If they are few, find those and lock them."""
        pencil, constraints, found = self._pencil, self._constraints, len(self.stages)
        count = pencil.rows_above(_STIFF_RATIO * scale)
        # The vectors of 128 stiff rows take about the memory of a small solve.
        if pencil.rows.sharded or not 0 < count <= min(128, formulation.operator.n - k):
            return None
        method = None if settings.method is None else Chebyshev()
        search = replace(settings, goal=MAGNITUDE, method=method, callback=None)
        with self.history.noting("the pairs of the stiff rows, to deflate them"):
            self._solve(formulation, None, np.arange(count), search, remedies=False)
        self._purify_last()
        stages, self.stages, self._constraints = (
            self.stages[found:],
            self.stages[:found],
            constraints,
        )
        values = np.concatenate([stage.verdicts.values for stage in stages])
        kept = np.concatenate([stage.verdicts.converged for stage in stages])
        vectors = torch.cat([stage.vectors for stage in stages], dim=1)
        kept &= np.abs(values) > _STIFF_RATIO * scale
        if settings.goal is not None:
            kept &= settings.goal.distance(values) > settings.goal.distance_of(0.0)
        else:
            # A vector that has a tenth of its weight in the start is a followed one.
            kept &= self._shares(X, k, vectors) < 0.1
        if not kept.any():
            return None
        vectors = vectors[:, kept.tolist()]
        self.deflated.append(KnownPairs(values[kept], vectors))
        return formulation.restricted(self._constrain(vectors))

    def _others(
        self, X: Tensor | None, columns: Array, mask: Array, found: int
    ) -> tuple[Tensor | None, Array]:
        """The start, with any extra columns, and the columns of the result that are not in the
        mask. The stages from `found` on have solved those that are.

        In a cluster, a column may consist mostly of the vectors that were solved, and so look
        random without them. One that is followed therefore gets the solved columns' remainders.
        """
        if X is None:
            return None, columns[~mask]
        places = np.flatnonzero(mask)
        solved, rest = (
            X[:, places.tolist()],
            X[:, np.delete(np.arange(X.shape[1]), places).tolist()],
        )
        if self._settings.goal is None:
            rows, vectors = self._pencil.rows, [stage.vectors for stage in self.stages[found:]]
            MV = self._pencil.mass_times(torch.cat(vectors, dim=1))
            rest -= rows.rotate(solved, np.linalg.pinv(rows.gram(MV, solved)) @ rows.gram(MV, rest))
        return rest, columns[~mask]

    def _shares(self, X: Tensor | None, k: int, vectors: Tensor) -> Array:
        """How much of each vector lies in the span of the start's first k columns."""
        assert X is not None
        start = self._pencil.mass_times(self._pencil.orthonormal(X[:, :k]))
        return (self._pencil.rows.gram(start, vectors) ** 2).sum(0)

    def _constrain(self, X: Tensor) -> Tensor:
        known = self._constraints
        self._constraints = X if known is None else torch.cat([known, X], dim=1)
        return self._constraints

    def _purify_last(self) -> Tensor:
        """Give the last stage's vectors a step of the power method, unless that spoils them.

        An error e in an outlier's vector leaves e^2 times its value in the complement, which can
        still dwarf the rest. The step divides e by that same ratio.
        """
        stage = self.stages[-1]
        A, rows, block = stage.search.A, stage.search.rows, stage.iterate.block
        if isinstance(stage.search.formulation, Standard) and stage.theta.all():
            Y = rows.selected(block.X, block.order, stage.signs)
            W = A.matmul(Y).div_(rows.tensor(stage.theta))
            W = rows.rotate(W, np.linalg.pinv(rows.gram(Y, W)))
            W = rows.rotate(
                W, (3 * np.eye(stage.search.k) - rows.gram(W, W)) / 2
            )  # orthonormal again
            residuals = rows.norms(rows.residuals(W, A.matmul(W), stage.theta))
            skew = np.abs(rows.gram(W, W) - np.eye(stage.search.k)).max()
            sound = skew <= ATTAINABLE * EPSILON
            if sound and residuals.max() <= 2 * max(block.worst, stage.search.rounding):
                self.stages[-1] = stage._replace(
                    vectors=stage.search.formulation.vectors(W, stage.theta)
                )
        return self.stages[-1].vectors


def _some(X: Tensor | None, columns: Array, mask: Array) -> tuple[Tensor | None, Array]:
    """The start and the columns of the result that are in the mask."""
    return None if X is None else X[:, np.flatnonzero(mask).tolist()], columns[mask]
