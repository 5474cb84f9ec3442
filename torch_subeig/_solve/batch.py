"""The members of a batch that are solved together. One matrix is a batch of one.

No error is raised here: a faulty or badly scaled member is left for the iteration, which says what
is wrong, or has a remedy.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._inputs.problem import Problem
from .._inputs.start import LEAST_NORM, MOST_NORM
from .._kernels.costs import Costs, costs_for, lanczos_capacity
from .._kernels.dispatch import kernels_for
from .._kernels.stacks import DenseSurvey, Diagonalization, Stack, residuals_of
from .._methods.accuracy import STIFF_SHARE, UNEVEN_SHARE
from .._methods.block_lanczos import LanczosPairs, float32_suffices
from .._methods.direct import DirectPairs, distances_from, why_direct
from .._methods.estimates import TINY_SHARE, VALUE_ROUNDING, default_residuals, radii_of
from .._methods.method import MemberPairs
from .._methods.ritz import SMALL_ORDER
from .._methods.search import ATTAINABLE, FULL_ACCURACY
from .._operators.base import Params
from .._operators.batches import flattened
from .._operators.dense import DenseOperator
from .._operators.mass import MassRoot
from .._operators.sparse import SparseOperator
from .._operators.symmetry import off_diagonal, tolerated_asymmetry
from .._support.constants import EPSILON, EPSILON32, Array
from .._support.transfers import Later, later, upload
from .direct import solution_of
from .solution import Solution

# The entries within which no square that matters leaves the type's range.
_GREATEST_ENTRY = {torch.float32: 1e15, torch.float64: 1e100}


class _Members(NamedTuple):
    """C = L^-1 A L^-T and the start L^T X, for some members."""

    numbers: Array  # their places in the flattened batch
    C: Tensor  # contiguous, and symmetric up to rounding
    survey: DenseSurvey
    L: Tensor | None  # M = L L^T, as `MassRoot.of` takes it
    conditions: Array  # of M with a unit diagonal
    start: Tensor | None  # k unit columns in float64
    quotients: Later[Array] | None  # of a start that is followed, stacked on its residuals
    begun: Diagonalization | None  # by a device, before the survey was read

    def where(self, kept: Array) -> _Members:
        if kept.all():
            return self
        index, quotients = upload(np.flatnonzero(kept), self.C.device), self.quotients
        return _Members(
            self.numbers[kept],
            self.C[index],
            DenseSurvey(*(field[kept] for field in self.survey)),
            None if self.L is None else self.L[index],
            self.conditions[kept],
            None if self.start is None else self.start[index],
            quotients and (lambda: quotients()[:, kept]),
            None,
        )


def solve_together(
    problem: Problem, params: Params, shape: tuple[int, ...]
) -> tuple[list[Solution], list[Array], Array]:
    """Some solutions, the numbers of each one's members, and those of the members that are left.
    Where a member comes again, its earlier solution does not count."""
    left, parts, numbers = np.ones(math.prod(shape), dtype=bool), [], []
    dtypes, reason = plan_for(problem, len(left), costs_for(problem.A.device))
    attempts: list[Callable[[_Members], tuple[Solution, Array] | None]]
    attempts = [partial(_diagonalized, problem, dtype, reason) for dtype in dtypes]
    if steps := _lanczos_steps(problem, len(left)):
        attempts.insert(0, partial(_by_lanczos, problem, steps))
    begun = dtypes[0] if dtypes and not steps else None
    if attempts and not _needs_no_step(
        problem, members := _standard_form(problem, params, shape, begun)
    ):
        for attempt in attempts:
            if not len((members := members.where(left[members.numbers])).numbers):
                break
            if (found := attempt(members)) is None:
                continue
            solution, good = found
            members = members._replace(begun=None)
            if good.any():
                parts.append(solution)
                numbers.append(members.numbers)
                left[members.numbers[good]] = False
            if good.all():
                break
    return parts, numbers, np.flatnonzero(left)


def _may_stack(problem: Problem) -> bool:
    A, M, settings = problem.A, problem.M, problem.settings
    # The signs of a cold solve depend on the root of M, which for a sparse one is permuted.
    stacks = A.stacks and (M is None or (M.stacks and not isinstance(M, SparseOperator)))
    watched = settings.callback is not None or settings.progress or settings.max_iter == 0
    special = settings.method or settings.extended or settings.side or problem.Y is not None
    return stacks and not (watched or special)


def _lanczos_steps(problem: Problem, count: int) -> float:
    """Those that block Lanczos can afford on all members at once; none if that is too few."""
    A, k, goal = problem.A, problem.k, problem.settings.goal
    if count == 1 or A.n <= 2 * lanczos_capacity(k) or goal is None or goal.kind == "nearest":
        return 0.0
    narrow = A.dtype.is_floating_point and A.dtype.itemsize <= 4 and problem.M is None
    loose = float32_suffices(
        problem.settings.tol or 0, problem.settings.is_lenient, problem.epsilon
    )
    if not (narrow and loose and isinstance(A, DenseOperator) and _may_stack(problem)):
        return 0.0
    steps = A.costs.lanczos_steps_together(A.n, k, count)
    return steps if steps > 20 + k / 2 else 0.0


def plan_for(problem: Problem, count: int, costs: Costs) -> tuple[list[torch.dtype], str]:
    """The types in which so many members are reduced in turn, if at all, and the reason."""
    A, k, settings, n = problem.A, problem.k, problem.settings, problem.A.n
    if not _may_stack(problem):
        return [], ""
    dtypes = [torch.float64]
    if problem.epsilon >= EPSILON32 and costs.reduces_in_float32(n, count, settings.tol):
        # Float32 saves a quarter of the time, unless it fails to tell k values from neighbours that
        # lie about at random.
        dtypes[:0] = [torch.float32] * (
            k * n * radii_of(np.zeros(1), 1.0, n, 0.0, EPSILON32).item() < 1 / 4
        )
    few_steps = count == 1 and settings.max_iter and settings.max_iter <= 5 and 8 * k < n
    fits = isinstance(A, DenseOperator) or costs.holds_stack(count, n)
    if n > SMALL_ORDER and (few_steps or not fits):
        return [], ""
    # Members share the overhead of the direct solver, and its backward is the faster one.
    by_lanczos = count == 1 and settings.goal is not None and settings.goal.kind != "nearest"
    seconds = costs.selected_pairs(n, k, count, dtypes[0]) if n > SMALL_ORDER else 0.0
    reason = why_direct(A, k, problem.given, seconds, by_lanczos)
    return dtypes if reason else [], reason


def _needs_no_step(problem: Problem, members: _Members) -> bool:
    """Whether one matrix has a start to follow that the iteration will return as it is. For over an
    eighth of the pairs, its Rayleigh-Ritz step alone would cost as much as diagonalising."""
    n = problem.A.n
    if len(members.C) != 1 or members.quotients is None or n <= SMALL_ORDER or 8 * problem.k > n:
        return False
    quotients, residuals = members.quotients()
    return bool(residuals.max() <= (problem.settings.tol or FULL_ACCURACY) * abs(quotients).max())


def _standard_form(
    problem: Problem, params: Params, shape: tuple[int, ...], dtype: torch.dtype | None
) -> _Members:
    """Of the ordinary members. A device begins to diagonalise them in this type, if any."""
    A, M, (of_A, of_M) = problem.A, problem.M, problem.split(params)
    C, given, check = (
        flattened(A.stack(of_A), shape, 2).contiguous(),
        A.dtype,
        problem.settings.check,
    )
    usable, conditions = np.ones(len(C), dtype=bool), np.zeros(len(C))
    L = start = quotients = begun = None
    if M is not None:
        masses = flattened(M.stack(of_M), shape, M.rank).contiguous()
        L, conditions, definite = _roots(masses, M.dtype, check)
        usable &= definite & is_ordinary(C, given, check)
        solve = MassRoot.of(L).solve
        C = solve(solve(C.double()).mT).contiguous()
        given, check = C.dtype, False
    if problem.X is not None:
        start = flattened(problem.X, shape, 2).to(C.device, torch.float64)
        start = start if L is None else MassRoot.of(L).transposed_times(start)
        norms = start.square().sum(1, keepdim=True).sqrt_()
        start, sizes = (start / norms)[:, :, : problem.k], later(norms[:, 0])
        if problem.settings.goal is None:
            values, R = residuals_of(C.double(), start)
            quotients = later(torch.stack([values[:, 0], R.square_().sum(1).sqrt_()]))
    if dtype and len(C) > 1 and not C.is_cpu:
        begun = _diagonalization(C, lambda: survey.largest, dtype)
    survey, ordinary = _surveyed(C, given, check)
    if start is not None:
        usable &= ((sizes() > LEAST_NORM) & (sizes() < MOST_NORM)).all(1)
    members = _Members(np.arange(len(C)), C, survey, L, conditions, start, quotients, begun)
    return members.where(usable & ordinary)


def _stack(C: Tensor, peaks: Array | Later[Array], ends: tuple[int, int] | None = None) -> Stack:
    return Stack(C.view(-1), np.full(len(C), C.shape[1]), peaks, ends)


def _diagonalization(
    C: Tensor, peaks: Array | Later[Array], dtype: torch.dtype, ends: tuple[int, int] | None = None
) -> Diagonalization:
    return kernels_for(C.device).diagonalize(_stack(C, peaks, ends), dtype)


def _ends(problem: Problem) -> tuple[int, int] | None:
    """The wanted values and two more, if they are so few that bisection beats finding all."""
    goal, n, count = problem.settings.goal, problem.A.n, problem.k + 2
    if goal is None or goal.kind == "nearest" or n <= SMALL_ORDER or problem.A.runs_ahead:
        return None
    ends = 1 if goal.kind == "largest" else count, 1 if goal.kind == "smallest" else count
    return ends if 8 * sum(ends) <= n else None


def _chosen(
    problem: Problem, members: _Members, found: Diagonalization, whole: bool
) -> DirectPairs:
    if members.quotients is None:
        assert problem.settings.goal is not None
        distances, counts = (
            distances_from(problem.settings.goal, found.spectra),
            np.array(problem.k),
        )
    else:
        distances = _distances_from_start(found.spectra, *members.quotients())
        counts = np.maximum((distances <= 0).sum(1), problem.k)
    return DirectPairs(found, distances, counts, problem.epsilon, 2 * problem.entry_rounding, whole)


def _diagonalized(
    problem: Problem, dtype: torch.dtype, reason: str, members: _Members
) -> tuple[Solution, Array]:
    """Also the members for which that solution is good. After a float32 reduction, those are only
    the ones whose wanted values it can tell from the others."""
    survey, exact = members.survey, dtype == torch.float64
    reduced = partial(_diagonalization, members.C, survey.largest, dtype)
    pairs = _chosen(problem, members, members.begun or reduced(_ends(problem)), exact)
    if pairs.stack.ends and pairs.X.shape[1] > problem.k + 1:  # a cluster may reach beyond those
        pairs = _chosen(problem, members, reduced(), exact)
    solution, good = _judged(problem, members, pairs, reason)
    return solution, good if exact else good & pairs.stand_alone


def _by_lanczos(problem: Problem, steps: float, members: _Members) -> tuple[Solution, Array] | None:
    settings, stack = problem.settings, _stack(members.C, members.survey.largest)
    assert settings.goal is not None

    def goals(norms: Array, values: Array, separations: Array) -> Array:
        asked = norms, problem.epsilon, settings.is_lenient, False
        harmless = default_residuals(values, separations, *asked) * (settings.tol is None)
        return np.maximum(harmless, (settings.tol or FULL_ACCURACY) * norms)

    if not (pairs := LanczosPairs.of(stack, problem.k, settings.goal, goals, settings.seed, steps)):
        return None
    solution, good = _judged(problem, members, pairs, "few steps should do")
    # Backward takes only the wanted vectors as exact. And tiny values need more than a residual.
    tiny = np.abs(solution.verdicts.values).max(1) < TINY_SHARE * pairs.norms[:, 0]
    return solution, good & pairs.verified & ~solution.verdicts.cut.any(1) & ~tiny


def _judged(
    problem: Problem, members: _Members, pairs: MemberPairs, reason: str
) -> tuple[Solution, Array]:
    survey, tol = members.survey, problem.settings.tol
    row_sums = np.maximum(-survey.lower, survey.upper)
    solution, values, residuals, good = solution_of(problem, pairs, members.start, row_sums, reason)
    # A tiny value may lie on tiny rows. The iteration can tell, and has remedies.
    if (tiny := np.abs(values).min(1) < (tol or STIFF_SHARE) * pairs.norms[:, 0]).any():
        shares = np.where(
            (residuals.max(1) > FULL_ACCURACY) & bool(tol), UNEVEN_SHARE, 4 * STIFF_SHARE
        )
        doubtful = tiny & (survey.least_row < shares * pairs.norms[:, 0])
        zeros = (np.abs(values) < 4 * torch.finfo(members.C.dtype).eps * pairs.norms).sum(1)
        for j in np.flatnonzero(doubtful & (zeros > 1)).tolist():
            doubtful[j] = not _only_damped(members.C[j], shares[j] * pairs.norms[j, 0], zeros[j])
        good = good & ~doubtful
    return _for_the_user(solution, members), good


def _only_damped(A: Tensor, limit: float, zeros: int) -> bool:
    """Whether A has low rank, plus a multiple of the identity that is left only in its empty rows.
    So its rows below the `limit` hold one and the same diagonal entry, and have fewer values than
    there are `zeros` within rounding. Those have no digits for a further stage to find."""
    small = torch.linalg.vector_norm(A, math.inf, dim=1) < limit
    diagonal = A.diagonal()[small]
    alone = A[small].count_nonzero() == diagonal.count_nonzero()
    return len(diagonal) < zeros and bool(alone & (diagonal == diagonal[:1]).all())


def _distances_from_start(spectra: Array, quotients: Array, residuals: Array) -> Array:
    """How far each value lies outside the interval in which the start has most of its weight. Three
    quarters of a column lie within two residuals of its quotient (Chebyshev)."""
    low = (quotients - 2 * residuals).min(1, keepdims=True)
    high = (quotients + 2 * residuals).max(1, keepdims=True)
    rounding = (VALUE_ROUNDING + math.sqrt(spectra.shape[1])) * EPSILON32
    return np.maximum(low - spectra, spectra - high) - rounding * abs(spectra).max(1, keepdims=True)


def _for_the_user(standard: Solution, members: _Members) -> Solution:
    """With a dimension for the members, and in the coordinates of the user's pencil."""
    root = None if members.L is None else MassRoot.of(members.L)

    def users(Y: Tensor) -> Tensor:
        Y = Y.view(len(standard.values), -1, Y.shape[1])
        return Y if root is None else root.transposed_solve(Y)

    def resolve(B: Tensor, same: Tensor) -> Tensor:
        B = B if root is None else root.solve(B)
        return users(standard.resolve(B.flatten(0, 1), same))

    report = standard.report
    if root is not None:
        defects = ATTAINABLE * EPSILON * members.conditions[:, None]
        report = report.revised(lambda verdicts: verdicts.with_defect(defects))
    return replace(standard, vectors=users(standard.vectors), resolve=resolve, report=report)


def is_ordinary(A: Tensor, given: torch.dtype, check: bool) -> Array:
    """Which members are finite, of moderate size, and symmetric up to rounding."""
    return _surveyed(A, given, check)[1]


def _surveyed(A: Tensor, given: torch.dtype, check: bool) -> tuple[DenseSurvey, Array]:
    """The survey, and `is_ordinary`."""
    survey = kernels_for(A.device).dense_survey(A, check)
    largest, limit, n = survey.largest, _GREATEST_ENTRY[A.dtype], A.shape[1]
    usable = (largest < limit) & ((largest > 1 / limit) | (largest == 0))
    allowed = tolerated_asymmetry(given, None, n) * np.minimum(survey.least_row, largest)
    if len(doubtful := np.flatnonzero(usable & (survey.asymmetry > allowed))):
        B = A[upload(doubtful, A.device)]
        sizes = B.abs().amax(2, keepdim=True) * tolerated_asymmetry(given, off_diagonal(B), n)
        fine = ((B - B.mT).abs_() <= sizes).flatten(1).all(1)
        usable[doubtful] = fine.numpy(force=True)
    return survey, usable


def _roots(M: Tensor, given: torch.dtype, check: bool) -> tuple[Tensor, Array, Array]:
    """L, the conditions, and which members are definite and well conditioned."""
    diagonal = (M if M.ndim == 2 else M.diagonal(dim1=1, dim2=2)).double()[:, :, None]
    limit = _GREATEST_ENTRY[torch.float64]
    usable = ((diagonal > 1 / limit) & (diagonal < limit)).all(1)[:, 0].numpy(force=True)
    sizes = diagonal.sqrt()
    if M.ndim == 2:
        return sizes, np.zeros(len(M)), usable
    usable &= _surveyed(M, given, check)[1]
    unit = (M.double() + M.mT) / (2 * sizes * sizes.mT)
    L, failed = torch.linalg.cholesky_ex(unit)
    identity = torch.eye(M.shape[1], dtype=L.dtype, device=L.device)
    inverse = torch.linalg.solve_triangular(L, identity, upper=False)
    norms = [B.abs().sum(2).amax(1) for B in (unit, inverse.mT @ inverse)]
    conditions = torch.where(failed == 0, norms[0] * norms[1], torch.inf).numpy(force=True)
    # Up to a condition of 300, the root loses no more than the default tolerance.
    return sizes * L, conditions, usable & (conditions < 300)
