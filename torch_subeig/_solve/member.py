"""One matrix by iteration: its constraints, its stages side by side, and the audit of the
result."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._inputs.problem import Problem
from .._inputs.start import working_copy
from .._methods.estimates import Verdicts
from .._methods.minres import multiplicity
from .._methods.options import WY
from .._methods.order import SIGN_SEED, order_of, signs_of
from .._methods.ritz import FRESH_GUARDS, SMALL_ORDER
from .._methods.search import ATTAINABLE, FULL_ACCURACY, block_width
from .._methods.target import LARGEST, SMALLEST
from .._operators.base import Params
from .._operators.batches import Place, member_of
from .._operators.pencil import Pencil
from .._support.constants import TINY, Array
from .._support.errors import counting
from .audit import failed, with_digits_checked, with_ranks_checked
from .extended import polish
from .formulations import Inverse, Standard
from .report import History, ProgressBar, Stage
from .resolvent import KnownPairs, Resolvent
from .sides import inverse_at_sigma, locate, located_by
from .solution import Report, Run, Solution, most_severe
from .stages import Staging


def solve_member(problem: Problem, params: Params, place: Place) -> Solution:
    """The member at this place of the batch."""
    settings, (of_A, of_M) = problem.settings, problem.split(params)
    A = problem.A.checked(of_A, settings.check, place)
    M = None if problem.M is None else problem.M.checked(of_M, settings.check, place)
    X, Y, inverse = problem.X, problem.Y, None
    if X is not None:
        X = working_copy("X", member_of(X, place, 2), A.rows, problem.continued)
    if Y is not None:
        Y = working_copy("orthogonal_to", member_of(Y, place, 2), A.rows)
    # Constraints and the paper's reflector need a root of M, and so does `direct`.
    elif problem.M_inverse and A.n > SMALL_ORDER and not isinstance(settings.method, WY):
        inverse = problem.M_inverse.checked(problem.M_inverse.params, False)
    pencil, k = Pencil(A, M, inverse), problem.k
    Y = None if Y is None else pencil.orthonormal(Y)
    removed = 0 if Y is None else Y.shape[1]
    if k > pencil.order - removed:
        text = "k = {} exceeds the {} pairs that there are: {} unknowns have a mass, and "
        text += "orthogonal_to removes {}. Lower k."
        raise counting(text, k, pencil.order - removed, pencil.order, removed)
    own = replace(problem, X=X, Y=Y if removed else None)
    return _on_one_side(own, pencil, removed) if settings.side else _solved(own, pencil)


def _on_one_side(problem: Problem, pencil: Pencil, removed: int) -> Solution:
    """By the inverse at sigma. Where that is not accurate enough, or cannot be had, toward the
    point to which the wanted pairs are the nearest."""
    settings, location = problem.settings, None
    assert settings.goal is not None
    if inverse := inverse_at_sigma(problem, pencil):
        # With too few values on that side, the next ones are crowded, and the solve is cut short.
        end = LARGEST if settings.side > 0 else SMALLEST
        there = problem.asking(goal=end, side=0, tol=None, every_digit=True, max_iter=12)
        solution = _solved(replace(there, bounds=None), pencil, inverse)
        location = located_by(solution, settings.goal.sigma, settings.side)
        enough = settings.tol or max(FULL_ACCURACY, problem.epsilon)
        if location and solution.verdicts.residuals.max() <= enough:
            return solution
    location = location or locate(
        partial(_solved, pencil=pencil), problem, pencil, pencil.order - removed
    )
    sort = problem.X is None or problem.settings.sort
    aimed = problem.asking(k=problem.k, goal=location.goal, side=0, sort=sort)
    solution = _solved(replace(aimed, X=location.start(problem.X), bounds=None), pencil)
    if location.confirms(solution):
        return solution
    if problem.settings.tol:  # at which values beside the wanted ones may have stood in for them
        return _on_one_side(problem.asking(tol=None), pencil, removed)
    cause = "The search for the pairs on that side of sigma did not converge. Move sigma."
    return replace(solution, report=failed(solution.report, np.ones(problem.k, bool), cause))


def _solved(problem: Problem, pencil: Pencil, inverse: Inverse | None = None) -> Solution:
    """The problem's X and Y are the pencil's own, and Y is M-orthonormal. Given an `inverse`, the
    goal is one of its ends."""
    with closing(ProgressBar()) as bar:
        staging = Staging(problem, pencil, History(bar if problem.settings.progress else None))
        staging.solve(inverse)
    stages, known, Y = staging.stages, staging.deflated, problem.Y
    start = None if problem.settings.sort else problem.X
    vectors, verdicts, run = stages[0].vectors, stages[0].verdicts, stages[0].run
    if start is None or len(stages) > 1:
        stages, vectors, verdicts, run = _in_order(pencil, stages, start, problem.k)
    if pencil.M is not None:
        verdicts = verdicts.with_defect(_defect_of_mass(pencil, vectors))
    report, settings = Report.of(run, verdicts), problem.settings
    if settings.goal is not None and inverse is None:
        report = with_ranks_checked(report, settings.goal, stages, known)
    report = with_digits_checked(report, settings, stages, vectors, staging.history.norm)
    if Y is not None and problem.Y_values is not None:
        known, Y = [*known, KnownPairs(problem.Y_values, Y)], None
    resolvent = Resolvent(pencil, stages, known, vectors, verdicts)
    if problem.settings.extended and report.verdicts.converged.all():
        vectors, report = polish(resolvent, report, problem.epsilon)
    plain = len(stages) == 1 and isinstance(stages[0].search.formulation, Standard)
    return Solution(
        pencil.rows.tensor(report.verdicts.values.copy()),
        vectors,
        resolvent,
        report,
        tol=stages[0].search.tol,
        basis=partial(_with_guards, stages[0], vectors) if plain else None,
        bounds=stages[0].search.bounds() if plain else None,
        constraints=Y,
        copies_at_cut=partial(_copies_at_cut, stages),
    )


def _in_order(
    pencil: Pencil, stages: list[Stage], X: Tensor | None, k: int
) -> tuple[list[Stage], Tensor, Verdicts, Run]:
    """The stages' pairs side by side, and the stages with their places among them. They continue
    the start X, or else ascend."""
    verdicts, vectors = Verdicts.joined([stage.verdicts for stage in stages]), stages[0].vectors
    owners = np.arange(len(stages)).repeat([stage.search.k for stage in stages])
    if len(stages) > 1:
        vectors = torch.cat([stage.vectors for stage in stages], dim=1)
        verdicts = _across_stages(verdicts, owners)
    if X is None:
        overlap = pencil.rows.gram(pencil.sign_probe(SIGN_SEED), vectors)
    else:
        overlap = pencil.rows.gram(X[:, :k], pencil.mass_times(vectors))
    order = order_of(verdicts.values, np.arange(k), None if X is None else np.abs(overlap))
    vectors, places = (
        pencil.rows.selected(vectors, order, signs_of(overlap, order)),
        order.argsort(),
    )
    # The last stage's run has the whole history.
    run = stages[-1].run._replace(status=most_severe([stage.run for stage in stages]).status)
    stages = [  # they let go of their own copies of the vectors
        stage._replace(columns=places[owners == j], vectors=vectors)
        for j, stage in enumerate(stages)
    ]
    return stages, vectors, verdicts.each(lambda field: field[order]), run


def _across_stages(verdicts: Verdicts, owners: Array) -> Verdicts:
    """A later vector is orthogonal to an earlier one, and so has that one's error toward it."""
    gaps = np.maximum(np.abs(verdicts.values - verdicts.values[:, None]), TINY)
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


def _with_guards(stage: Stage, vectors: Tensor) -> Tensor:
    """The vectors, and then those that would help the solve of a nearby matrix."""
    if stage.run.path[-1][0] == "davidson":  # it would spend a product on each, and finds its own
        return vectors.clone()
    search, block, further = stage.search, stage.iterate.block, stage.iterate.guards
    count, n = block.width - search.k, search.rows.n
    if further is None and not isinstance(search.options, WY):
        # An explicit `guard` is added to whatever is kept, so the width stays twice that.
        whole = block.width == n or search.guard
        width = block_width(search.k, 0, n, search.guard) if whole else block.width
        count = max(0, min(count, width - search.k - FRESH_GUARDS))
    others = np.delete(np.arange(block.width), block.wanted)[:count]
    Y = search.rows.columns(block.X, others)
    if further is not None:
        Y = torch.cat([Y, further[:, : max(further.shape[1] - count, 0)].double()], dim=1)
    if not Y.shape[1]:
        return vectors.clone()
    return torch.cat([vectors, search.formulation.vectors(Y, block.values[others])], dim=1)


def _copies_at_cut(stages: list[Stage]) -> int:
    """Counting them takes at most as many products as the solve did."""
    cut = [stage for stage in stages if stage.verdicts.cut.any()]
    counts = (multiplicity(s.search.A, s.theta[s.verdicts.cut][0], s.run.products) for s in cut)
    return max(counts, default=0)
