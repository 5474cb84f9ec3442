"""The pairs nearest sigma on one side of it.

They lie at one end of the inverse of A - sigma M, if that can be had. And they are neighbours in
the spectrum, so they are also the pairs nearest to some other point. The pairs nearest to a trial
point fill an interval around it; one that reaches back to sigma, and holds enough of them, shows
that point.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._inputs.problem import Problem
from .._inputs.settings import Settings
from .._methods.inverse import fits
from .._methods.ritz import SMALL_ORDER
from .._methods.target import LARGEST, SMALLEST, Target
from .._operators.pencil import Pencil
from .._operators.stored import StoredPencil
from .._result import Status
from .._support.constants import TINY, Array
from .._support.errors import counting
from .formulations import Inverse
from .solution import Solution


class Trial(NamedTuple):
    """The pairs of one solve."""

    values: Array
    bounds: Array
    vectors: Tensor
    converged: bool

    @staticmethod
    def of(solution: Solution) -> Trial:
        verdicts, converged = solution.verdicts, solution.report.run.status == Status.converged
        return Trial(verdicts.values, verdicts.value_bounds, solution.vectors, converged)


class Location(NamedTuple):
    """The wanted pairs, nearest first, and a target for which they are the nearest."""

    goal: Target
    pairs: Trial

    def start(self, X: Tensor | None) -> Tensor:
        """The user's columns stay in front, since the result continues them."""
        found = self.pairs.vectors
        return found if X is None else torch.cat([X[:, : found.shape[1]], found], dim=1)

    def confirms(self, solution: Solution) -> bool:
        """Whether a solve toward the goal has returned these pairs."""
        last = Trial.of(solution)
        order = np.argsort(last.values)
        slack = last.bounds[order] + self.pairs.bounds.max()
        agree = np.abs(last.values[order] - np.sort(self.pairs.values)) <= 2 * slack
        return self.pairs.converged and bool(agree.all())


def locate(
    solved: Callable[[Problem], Solution], problem: Problem, pencil: Pencil, order: int
) -> Location:
    """Of a problem with `order` pairs. Places are distances from sigma, toward the wanted side."""

    def solve(start: Tensor | None, count: int, asked: Settings) -> Trial:
        asked = replace(asked, k=count, sort=False)
        return Trial.of(solved(replace(problem, X=start, settings=asked, bounds=None)))

    settings, X, k = problem.settings, problem.X, problem.k
    assert settings.goal is not None
    sigma, side = settings.goal.sigma, settings.side
    quiet = replace(
        settings, side=0, callback=None, progress=False, extended=False, on_failure="ignore"
    )
    empty, centre, end = 0.0, 0.0, math.inf  # no wanted value lies before `empty`
    count, start = order if order <= SMALL_ORDER else min(2 * k + 2, order), None
    if X is not None and count < order:
        centre, count = max(_farthest(pencil, X[:, :k], sigma, side), 0) / 2, k + 2
        start = torch.cat([X[:, :k], pencil.rows.random(2, 0x51DE)], dim=1)
    # Each trial halves or doubles a distance, and float64 has 53 bits.
    for _ in range(100):
        goal = Target("nearest", sigma + side * centre)
        trial, start = solve(start, count, replace(quiet, goal=goal)), None
        if quiet.tol and (np.abs(trial.values - sigma) <= trial.bounds).any():
            quiet = replace(quiet, tol=None)  # a loose solve cannot tell that value's side
            trial = solve(trial.vectors, count, replace(quiet, goal=goal))
        places = side * (trial.values - sigma)
        radius = math.inf if count == order else float(np.abs(places - centre).max())
        wanted = np.flatnonzero(places >= -trial.bounds)
        wanted = wanted[np.argsort(places[wanted], kind="stable")]
        reaches = centre == empty or centre - radius < empty - 2 * trial.bounds.max()
        if not trial.converged:
            break
        if reaches and len(wanted) >= k:
            return _location(trial, wanted[:k], sigma, side, min(centre - radius, empty))
        if end == math.inf and reaches and count < order:
            # A rough end will do: it only stops a search whose steps double.
            extreme = replace(quiet, goal=LARGEST if side > 0 else SMALLEST, tol=1e-3)
            last = solve(None, 1, extreme)
            end = side * (last.values[0] - sigma) + 2 * last.bounds[0] if last.converged else end
        if reaches and centre + radius >= end:
            place = f"{'above' if side > 0 else 'below'} sigma = {sigma}"
            text = "Only {} eigenvalues lie " + place + ", and k = {}. Lower k, or move sigma."
            raise counting(text, len(wanted), k)
        if not reaches:
            centre, count = (empty + max(centre - radius, empty)) / 2, min(count + k, order)
        elif len(wanted):
            centre, count = empty + 3 / 4 * (centre + radius - empty), min(2 * count, order)
        else:
            empty = centre + radius / 2
            centre = empty + radius
    best = np.lexsort((np.abs(places), places < -trial.bounds))[:k]
    return _location(trial._replace(converged=False), best, sigma, side, 0.0)


def inverse_at_sigma(problem: Problem, pencil: Pencil) -> Inverse | None:
    """None if sigma is a value, if the matrices cannot be factored, or if the user steers."""
    settings, stored = problem.settings, StoredPencil(pencil.A, pencil.M)
    steered = settings.method or settings.callback or settings.max_iter is not None
    if steered or pencil.order <= SMALL_ORDER or not fits(pencil.A, stored.factor_cost()):
        return None
    assert settings.goal is not None
    inverse = Inverse.beside(pencil, stored, settings.goal, pencil.least_row_scale, problem.Y)
    return inverse if inverse and inverse.shift == settings.goal.sigma else None


def located_by(solution: Solution, sigma: float, side: int) -> Location | None:
    """From the pairs at that end of the inverse, if they are clearly on that side."""
    trial = Trial.of(solution)
    places = side * (trial.values - sigma)
    if not (trial.converged and (places > 2 * trial.bounds).all()):
        return None
    return _location(trial, np.argsort(places, kind="stable"), sigma, side, 0.0)


def _farthest(pencil: Pencil, X: Tensor, sigma: float, side: int) -> float:
    """The place of the last of the start's Rayleigh quotients."""
    images = pencil.A.matmul(X.contiguous()), pencil.mass_times(X.contiguous())
    stiffness, mass = (pencil.rows.gram(X, B).diagonal() for B in images)
    return float((side * (stiffness / np.maximum(mass, TINY) * pencil.A.scale - sigma)).max())


def _location(trial: Trial, columns: Array, sigma: float, side: int, known: float) -> Location:
    """The point lies between the first and the last pair, and so near the first that no copy of
    the last outranks it. The trial has shown all values beyond the place `known`."""
    places = side * (trial.values - sigma)
    first, last = places[columns].min(), places[columns].max()
    before = places[places < -trial.bounds].max(initial=known)
    lean = min(max(first - before, 0), last - first) / 4
    goal = Target("nearest", float(sigma + side * ((first + last) / 2 - lean)))
    values, bounds, vectors, converged = trial
    return Location(
        goal, Trial(values[columns], bounds[columns], vectors[:, columns.tolist()], converged)
    )
