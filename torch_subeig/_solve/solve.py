"""The loop of every checked solve, on one symmetric operator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._inputs.problem import Problem
from .._inputs.settings import Settings
from .._methods.method import Iterate, Method, Stop
from .._methods.options import WY, Chebyshev, Davidson, Preconditioned
from .._methods.search import Block, Search
from .._methods.wy import WyIteration
from .._operators.base import BlockMap
from .._operators.user import preconditioned
from .._result import Status
from .._support.constants import TINY
from .choose import first_method, next_method
from .formulations import Formulation, Standard
from .report import History, Stage, stage_of
from .stopping import Progress, better, is_finished, stagnation, status_at

Remedy = TypeVar("Remedy")


class Ending(NamedTuple):
    status: Status
    best: Iterate


def iterate(
    search: Search,
    method: Method | None,
    settings: Settings,
    history: History,
    remedy_for: Callable[[Search, Iterate], Remedy | None],
) -> Ending | Remedy:
    """Step until the residuals are small and no pair is missing, or until the problem proves to be
    badly scaled and so has a remedy."""
    best, progress = None, Progress()
    while method is not None:
        most_steps = method.most_steps if settings.max_iter is None else settings.max_iter
        # Solve (value - A) z = A x - value x roughly for each column, add z, and Rayleigh-Ritz.
        found = method.step(history.steps_until_verdict(settings, most_steps))
        if isinstance(found, Iterate):
            history.visit(method, found)
            if remedy := remedy_for(search, found):
                return remedy
            found = method.strayed(found.block) or found
        if isinstance(found, Iterate):
            finished = is_finished(search, found, progress)
            best = found if finished else better(search, best, found)
            progress = progress.after(search, method, found)
            interrupted = history.record(search, found, finished, settings.callback)
            if finished or interrupted:
                return Ending(Status.converged if finished else Status.stopped, best)
            if progress.has_stalled:
                found, progress = stagnation(search, best), progress._replace(idle=0)
            elif len(history.steps) >= most_steps:
                return Ending(Status.max_iter, best)
        if isinstance(found, Stop):
            in_vain = found.reason == method.reason  # it has met what it was called to overcome
            del method  # which frees its workspace
            method = None if in_vain else next_method(search, found)
    assert best is not None and isinstance(found, Stop)
    return Ending(status_at(search, found, best), best)


def solve(
    problem: Problem,
    formulation: Formulation,
    history: History,
    remedy_for: Callable[[Search, Iterate], Remedy | None],
) -> Stage | Remedy:
    """The pairs of one formulation of one matrix. The problem's X is that matrix's own start."""
    search, settings = _search_for(problem, formulation), problem.settings
    if isinstance(search.options, WY) and max(search.k, search.given) < search.A.n:
        check = partial(_checked_by_the_filter, problem, formulation, history)
        ending = iterate(search, WyIteration(search, check), settings, history, remedy_for)
    else:
        ending = iterate(search, first_method(search), settings, history, remedy_for)
    lost = isinstance(ending, Ending) and ending.status == Status.diverged
    if lost and search.tracker is not None and search.tracker.touched_end is not None:
        # The start is smeared over one end, and approximates no pairs but, roughly, that end's.
        search.adopt(search.tracker.touched_end)
        ending = iterate(search, first_method(search), settings, history, remedy_for)
    history.see_norm(search)
    if isinstance(ending, Ending):
        return stage_of(search, ending.best, ending.status, history)
    return ending


def _checked_by_the_filter(
    problem: Problem, formulation: Formulation, history: History, X: Tensor
) -> Block | None:
    """The wanted pairs from a converged X of the paper's iteration, which cannot itself rule out
    that one is missing. These steps count as none of the paper's."""
    problem = replace(problem, X=None).asking(
        method=Chebyshev(), max_iter=100, callback=None, seed=problem.settings.seed + 1
    )
    search, aside = _search_for(problem, formulation, X.clone()), History()
    ending = iterate(search, first_method(search), problem.settings, aside, lambda *_: None)
    history.path += [(name, "it seeks pairs that were missed") for name, _ in aside.path]
    return ending.best.block if ending is not None and ending.best.verified else None


def _search_for(problem: Problem, formulation: Formulation, X: Tensor | None = None) -> Search:
    """X, in the formulation's coordinates, serves in place of the problem's start."""
    settings, options, precondition = problem.settings, problem.settings.method, None
    if problem.X is not None:
        X = formulation.start(problem.X.contiguous())[:, : formulation.operator.n]
    if not isinstance(formulation, Standard):
        options = None  # the named method has had its factorization
    elif isinstance(options, Preconditioned) and options.apply is not None:
        precondition = _preconditioner(formulation, "Preconditioned.apply", options.apply)
    elif isinstance(options, Davidson) and options.preconditioner is not None:
        name = "Davidson.preconditioner"
        precondition = _preconditioner(formulation, name, options.preconditioner)
    return Search(
        formulation,
        problem.k,
        settings.goal and formulation.goal(settings.goal),
        X,
        options=options,
        precondition=precondition,
        tol=settings.tol,
        is_lenient=settings.is_lenient,
        result_epsilon=problem.epsilon,
        entry_rounding=problem.entry_rounding,
        seed=settings.seed,
        earlier=problem.bounds,
    )


def _preconditioner(formulation: Standard, name: str, apply: object) -> BlockMap:
    """The user's preconditioner in the operator's coordinates, checked at each call."""
    scale = max(formulation.operator.scale * formulation.pencil.mass_scale, TINY**2)

    def precondition(R: Tensor) -> Tensor:
        B = formulation.load(R).clone(memory_format=torch.contiguous_format)
        out = preconditioned(apply, B).detach().to(B, copy=True).contiguous()
        if out.shape != B.shape or not out.isfinite().all():
            raise ValueError(
                f"{name} must map a {tuple(B.shape)} block to a finite one of that "
                f"shape; it returned {'NaN or Inf' if out.shape == B.shape else tuple(out.shape)}."
            )
        return formulation.start(out).mul_(scale)

    return precondition
