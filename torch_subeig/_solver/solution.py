"""A finished solve: its stages merged into the user's pairs, and its report."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._core.accuracy import ROW_SHARE, UNEVEN_SHARE, VALUE_SHARE
from .._core.order import SIGN_SEED, signs_for
from .._core.search import ATTAINABLE
from .._core.target import Target
from .._core.verdicts import Run, Verdicts, most_severe
from .._formulations.pencil import Pencil
from .._formulations.standard import Standard
from .._inputs.settings import Settings
from .._result import Status
from .._support.constants import TINY, Array
from .._support.errors import ConvergenceWarning, warn
from .sides import Trial, locate
from .stage import Stage, WarmStart
from .staging import KnownPairs, Staging

_ONE_DIGIT = 0.1  # Derived: the most that the shares of a resolved value can be.
# Derived: a guard with half of its digits in the vector has these in the value.
_RIVAL_ERROR = 1e-12


@dataclass(frozen=True)
class Constraints:
    """The result is M-orthogonal to these vectors.

    If they come with `values`, they are eigenvectors that are merely left out, and derivatives
    are those of the whole problem.
    """

    vectors: Tensor
    values: Array | None = None


@dataclass(frozen=True)
class Solution:
    """The user's pairs, in the user's order."""

    pencil: Pencil
    constraints: Tensor | None  # M-orthonormal, unless they are among the `known`
    known: list[KnownPairs]
    stages: list[Stage]  # with their `columns` in that order
    values: Array
    vectors: Tensor
    verdicts: Verdicts
    run: Run

    @property
    def plain(self) -> Stage | None:
        """The one stage of a solve that needed only the standard formulation."""
        stage = self.stages[0]
        return stage if len(self.stages) == 1 and isinstance(stage.formulation, Standard) else None

    def as_trial(self) -> Trial:
        converged = self.run.status == Status.converged
        return Trial(self.values, self.verdicts.value_bounds, self.vectors, converged)


def solve(
    pencil: Pencil,
    constraints: Constraints | None,
    X: Tensor | None,
    k: int,
    settings: Settings,
    epsilon: float,
    warm_start: WarmStart,
) -> Solution:
    """X is a float64 start of moderate scale, or None. `epsilon` is that of the result's type."""
    count, copies = 0, settings.copies
    if constraints is not None:
        basis = pencil.orthonormal(constraints.vectors)
        count = basis.shape[1]
        constraints = replace(constraints, vectors=basis) if count else None
    if k > pencil.order - count:
        raise ValueError(
            f"k = {k // copies} exceeds the {(pencil.order - count) // copies} pairs that there "
            f"are: {pencil.order // copies} unknowns have a mass, and orthogonal_to removes "
            f"{count // copies}. Lower k."
        )
    solver = partial(_solve, pencil, constraints, epsilon)
    if not settings.side:
        return solver(warm_start, X, k, settings, X is None or settings.sort)

    # Each solve aims at another point, where an earlier one's factorization does not serve.
    def trial(start: Tensor | None, wanted: int, quiet: Settings) -> Trial:
        return solver(WarmStart(), start, wanted, quiet, start is None).as_trial()

    location = locate(trial, pencil, X, k, pencil.order - count, settings)
    asked, settings = settings, replace(settings, goal=location.goal, side=0)
    solution = solver(WarmStart(), location.start(X), k, settings, X is None or settings.sort)
    if location.confirms(solution.as_trial()):
        return solution
    if settings.tol:  # at which values beside the wanted ones may have stood in for them
        return solve(pencil, constraints, X, k, replace(asked, tol=None), epsilon, warm_start)
    cause = "The search for the pairs on that side of sigma did not converge. Move sigma."
    return _failed(solution, np.ones(k, dtype=bool), cause)


def _solve(
    pencil: Pencil,
    constraints: Constraints | None,
    epsilon: float,
    warm_start: WarmStart,
    X: Tensor | None,
    k: int,
    settings: Settings,
    ascending: bool,
) -> Solution:
    """The constraints are M-orthonormal. Unless `ascending`, the columns continue those of X."""
    staging = Staging(pencil, constraints.vectors if constraints else None, settings, epsilon)
    staging.solve(X, k, warm_start)
    stages, first = staging.stages, staging.stages[0]
    values, vectors, verdicts, run = first.values, first.vectors, first.verdicts, first.run
    if ascending or len(stages) > 1:
        stages, values, vectors, verdicts, run = _in_order(pencil, stages, None if ascending else X)
    if pencil.M is not None:
        verdicts = verdicts.with_defect(_defect_of_mass(pencil, vectors), values)
    known, Y = staging.deflated, None if constraints is None else constraints.vectors
    if constraints is not None and constraints.values is not None:
        known, Y = [*known, KnownPairs(constraints.values, constraints.vectors)], None
    solution = Solution(pencil, Y, known, stages, values, vectors, verdicts, run)
    if settings.goal is not None and (staging.deflated or solution.plain is None):
        solution = _ranked(solution, settings.goal, [pairs.values for pairs in staging.deflated])
    return _audited(solution, settings, staging.history.norm)


def _in_order(
    pencil: Pencil, stages: list[Stage], X: Tensor | None
) -> tuple[list[Stage], Array, Tensor, Verdicts, Run]:
    """The stages' pairs side by side, and the stages with their places among them. They continue
    the start X, or else ascend."""
    values, vectors = np.concatenate([stage.values for stage in stages]), stages[0].vectors
    if len(stages) > 1:
        vectors = torch.cat([stage.vectors for stage in stages], dim=1)
    keys = values if X is None else np.concatenate([stage.columns for stage in stages])
    order = keys.argsort(kind="stable")
    if X is None:
        leaning = pencil.rows.gram(pencil.sign_probe(SIGN_SEED), vectors)[0, order]
    else:
        leaning = pencil.rows.gram(X, pencil.mass_times(vectors))[np.arange(len(order)), order]
    vectors = pencil.rows.selected(vectors, order, signs_for(leaning))
    owners = np.arange(len(stages)).repeat([len(stage.values) for stage in stages])
    places, verdicts = order.argsort(), Verdicts.joined([stage.verdicts for stage in stages], order)
    if len(stages) > 1:
        verdicts = _across_stages(verdicts, owners[order], values[order])
    # The last stage's run has the whole history.
    run = stages[-1].run._replace(status=most_severe([stage.run for stage in stages]).status)
    stages = [  # they let go of their own copies of the vectors
        stage._replace(columns=places[owners == j], vectors=vectors)
        for j, stage in enumerate(stages)
    ]
    return stages, values[order], vectors, verdicts, run


def _across_stages(verdicts: Verdicts, owners: Array, values: Array) -> Verdicts:
    """A later vector is orthogonal to an earlier one, and so has that one's error toward it."""
    gaps = np.maximum(np.abs(values - values[:, None]), TINY)
    inherited = np.where(owners[:, None] < owners, verdicts.value_bounds[:, None] / gaps, 0)
    return verdicts._replace(
        vector_errors=np.minimum(verdicts.vector_errors + inherited.max(0), 1),
        clusters=np.unique(owners * len(owners) + verdicts.clusters, return_inverse=True)[1],
    )


def _defect_of_mass(pencil: Pencil, X: Tensor) -> float:
    """The root of an ill-conditioned M is that of a nearby one. No residual shows that, but the
    defect of X^T M X does."""
    products = pencil.rows.gram(X, pencil.mass_times(X))
    return ATTAINABLE * float(np.abs(products - np.eye(len(products))).max())


def _ranked(solution: Solution, goal: Target, deflated: list[Array]) -> Solution:
    """Stages rank their pairs in their own terms. No value that is known to be left out may be
    nearer than a returned one, as it can be after a shift beside sigma."""
    rivals = np.concatenate([solution.stages[-1].rivals(), *deflated])
    slack = 2 * solution.verdicts.value_bounds + _RIVAL_ERROR * np.abs(solution.values)
    beaten = goal.distance(solution.values) - slack > goal.distance(rivals).min(initial=np.inf)
    cause = (
        "A pair that is nearer may have been left out, as its distance is nearly the same. Raise k."
    )
    return _failed(solution, beaten, cause) if beaten.any() else solution


def _failed(solution: Solution, columns: Array, cause: str) -> Solution:
    verdicts, run = solution.verdicts, solution.run
    verdicts = verdicts._replace(
        converged=verdicts.converged & ~columns,
        vector_errors=np.where(columns, 1.0, verdicts.vector_errors),
    )
    status = Status.stopped if run.status == Status.stopped else Status.stagnated
    return replace(solution, verdicts=verdicts, run=run._replace(status=status, cause=cause))


def _audited(solution: Solution, settings: Settings, norm: float) -> Solution:
    """No pair counts as converged if rows that it hardly touches have blurred its value."""
    pencil, sizes = solution.pencil, np.abs(solution.values)
    errors = np.empty(len(sizes))
    for stage in solution.stages:
        search, columns = stage.search, stage.columns
        error = np.full(len(columns), max(search.rounding, search.tolerance * bool(settings.tol)))
        errors[columns] = stage.formulation.value_errors(stage.theta, error)
    precision = pencil.precision
    value_share = min(VALUE_SHARE * precision, _ONE_DIGIT)
    blurred = errors > (sizes if settings.tol else value_share * sizes)
    if not blurred.any():
        return solution
    row_share = min(ROW_SHARE * precision, _ONE_DIGIT)
    limits = np.full(len(sizes), UNEVEN_SHARE * norm)
    if not settings.tol:
        limits = np.minimum(limits, errors / row_share) if norm else errors / row_share
    if pencil.least_row_scale >= limits[blurred].max():
        return solution
    scales = pencil.local_scales(solution.vectors)
    uncertain, blurred = blurred, blurred & (pencil.tolerable_scales(scales) < limits)
    if not blurred.any():
        return solution
    resolved = solution.vectors[:, np.flatnonzero(sizes > errors).tolist()]
    if pencil.vanishes_beside(resolved, max(precision, solution.stages[0].search.result_epsilon)):
        return solution  # the blurred values are the zeros of a matrix of low rank
    j = int(np.argmax(blurred))
    cause = (
        f"The problem is badly scaled: the rows on which vector {j} lies have a size of "
        f"{scales[j]:.1e}, but others, such as a penalty or a tiny mass, leave its value "
        f"uncertain by {errors[j]:.1e}."
    )
    if settings.tol:
        if settings.on_failure != "ignore":
            warn(f"tol leaves no digit. {cause} Leave tol out.", ConvergenceWarning)
        return replace(solution, run=solution.run._replace(cause=cause))
    cause += ' Remove those unknowns, or pass the entries and let method="auto" factor the matrix.'
    return _failed(solution, uncertain, cause)  # one that touches the huge rows is no better off
