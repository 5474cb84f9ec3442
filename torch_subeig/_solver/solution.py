"""A finished solve: its stages merged into the user's pairs, and its report."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._core.accuracy import ROW_SHARE, UNEVEN_SHARE, VALUE_SHARE
from .._core.search import ATTAINABLE
from .._core.start import SIGN_SEED
from .._core.target import Target
from .._formulations.pencil import Pencil
from .._formulations.standard import Standard
from .._inputs.settings import Settings
from .._result import Info, Status
from .._support.constants import TINY, Array
from .._support.errors import ConvergenceWarning, warn
from .report import PER_COLUMN, most_severe
from .sides import Trial, locate
from .stage import Stage, WarmStart
from .staging import Eigenpairs, Staging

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
    known: list[Eigenpairs]
    stages: list[tuple[Stage, Array]]  # each with its columns of the result
    values: Array
    vectors: Tensor
    cut: Array  # which columns share a cluster with a pair that is not returned
    info: Info

    @property
    def clusters(self) -> Array:
        return self.info.clusters.numpy()

    @property
    def plain(self) -> Stage | None:
        """The one stage of a solve that needed only the standard formulation."""
        stage = self.stages[0][0]
        return stage if len(self.stages) == 1 and isinstance(stage.formulation, Standard) else None

    def as_trial(self) -> Trial:
        converged = self.info.status == Status.converged
        return Trial(self.values, self.info.value_bounds.numpy(), self.vectors, converged)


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
        return solver(warm_start, X, k, settings, X is None)

    # Each solve aims at another point, where an earlier one's factorization does not serve.
    def trial(start: Tensor | None, wanted: int, quiet: Settings) -> Trial:
        return solver(WarmStart(), start, wanted, quiet, start is None).as_trial()

    location = locate(trial, pencil, X, k, pencil.order - count, settings)
    asked, settings = settings, replace(settings, goal=location.goal, side=0)
    solution = solver(WarmStart(), location.start(X), k, settings, X is None)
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
    parts = staging.parts
    if len(parts) == 1:
        stage, columns, vectors = parts[0]
        values, cut = stage.values, stage.cut
    else:
        values = np.concatenate([part.stage.values for part in parts])
        cut = np.concatenate([part.stage.cut for part in parts])
        vectors = torch.cat([part.vectors for part in parts], dim=1)
        columns = np.concatenate([part.columns for part in parts])
    keys = values if ascending else columns
    order, signs = keys.argsort(kind="stable"), np.ones(k)
    if ascending:
        # The sign of the product with a fixed random vector has no ties to break.
        signs[pencil.rows.gram(pencil.sign_probe(SIGN_SEED), vectors)[0] < 0] = -1
    if (moved := (order[1:] < order[:-1]).any()) or signs.min() < 0:
        pencil.rows.rotate(vectors, np.diag(signs)[:, order], out=vectors)
    places, stages, infos = order.argsort(), [], []
    for part in parts:
        stages.append((part.stage, places[: len(part.columns)]))
        infos.append(part.stage.info)
        places = places[len(part.columns) :]
    info, cut = _merged(infos, order, values[order]) if moved or infos[1:] else infos[0], cut[order]
    if pencil.M is not None:
        info = _with_errors_of_mass(info, pencil, values[order], vectors)
    known, Y = staging.deflated, None if constraints is None else constraints.vectors
    if constraints is not None and constraints.values is not None:
        known, Y = [*known, Eigenpairs(constraints.values, constraints.vectors)], None
    solution = Solution(pencil, Y, known, stages, values[order], vectors, cut, info)
    if settings.goal is not None and (solution.plain is None or staging.deflated):
        solution = _ranked(solution, settings.goal, [pairs.values for pairs in staging.deflated])
    return _audited(solution, settings, staging.history.norm)


def _merged(infos: list[Info], order: Array, values: Array) -> Info:
    """The last stage's report has the whole history."""
    columns = {name: torch.cat([getattr(i, name) for i in infos])[order] for name in PER_COLUMN}
    stage = np.repeat(np.arange(len(infos)), [len(info.clusters) for info in infos])[order]
    # A later vector is orthogonal to an earlier one, and so has that one's error toward it.
    gaps = np.maximum(np.abs(values - values[:, None]), TINY)
    inherited = np.where(stage[:, None] < stage, columns["value_bounds"].numpy()[:, None] / gaps, 0)
    columns["vector_errors"].add_(torch.from_numpy(inherited.max(0))).clamp_(max=1)
    groups = stage * len(order) + columns["clusters"].numpy()
    columns["clusters"] = torch.from_numpy(np.unique(groups, return_inverse=True)[1])
    status, cuts = most_severe(infos).status, any(info.cuts_cluster for info in infos)
    return replace(infos[-1], status=status, cuts_cluster=cuts, **columns)  # type: ignore[arg-type]


def _with_errors_of_mass(info: Info, pencil: Pencil, values: Array, X: Tensor) -> Info:
    """The root of an ill-conditioned M is that of a nearby one. No residual shows that, but the
    defect of X^T M X does."""
    products = pencil.rows.gram(X, pencil.mass_times(X))
    defect = ATTAINABLE * float(np.abs(products - np.eye(len(values))).max())
    return replace(
        info,
        value_bounds=info.value_bounds + torch.from_numpy(defect * np.abs(values)),
        vector_errors=(info.vector_errors + defect).clamp_(max=1),
    )


def _ranked(solution: Solution, goal: Target, deflated: list[Array]) -> Solution:
    """Stages rank their pairs in their own terms. No value that is known to be left out may be
    nearer than a returned one, as it can be after a shift beside sigma."""
    rivals = np.concatenate([solution.stages[-1][0].rivals(), *deflated])
    slack = 2 * solution.info.value_bounds.numpy() + _RIVAL_ERROR * np.abs(solution.values)
    beaten = goal.distance(solution.values) - slack > goal.distance(rivals).min(initial=np.inf)
    cause = "A pair that is nearer was left out, as its distance is nearly the same. Raise k."
    return _failed(solution, beaten, cause) if beaten.any() else solution


def _failed(solution: Solution, columns: Array, cause: str) -> Solution:
    info, mask = solution.info, torch.from_numpy(columns)
    info = replace(
        info,
        status=Status.stopped if info.status == Status.stopped else Status.stagnated,
        converged=info.converged & ~mask,
        vector_errors=info.vector_errors.masked_fill(mask, 1.0),
        cause=cause,
    )
    return replace(solution, info=info)


def _audited(solution: Solution, settings: Settings, norm: float) -> Solution:
    """No pair counts as converged if rows that it hardly touches have blurred its value."""
    pencil, info, sizes = solution.pencil, solution.info, np.abs(solution.values)
    errors = np.empty(len(sizes))
    for stage, columns in solution.stages:
        search = stage.search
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
    blurred &= pencil.tolerable_scales(scales) < limits
    if not blurred.any():
        return solution
    resolved = solution.vectors[:, np.flatnonzero(sizes > errors).tolist()]
    if pencil.vanishes_beside(
        resolved, max(precision, solution.stages[0][0].search.result_epsilon)
    ):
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
        return replace(solution, info=replace(info, cause=cause))
    cause += ' Remove those unknowns, or pass the entries and let method="auto" factor the matrix.'
    return _failed(solution, blurred, cause)
