"""The `Solution` of members that were solved at once: those of a batch, or components of graphs."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._inputs.problem import Problem
from .._kernels.dispatch import kernels_for
from .._kernels.stacks import Stack, residuals_of
from .._methods.estimates import VALUE_ROUNDING, Estimates, Verdicts, along
from .._methods.method import MemberPairs
from .._methods.order import SIGN_SEED, Arrangement, arrange
from .._methods.search import FULL_ACCURACY
from .._operators.base import BlockMap
from .._operators.rows import WIDEST_SELECTION, Rows
from .._result import Status, Step
from .._support.constants import EPSILON, TINY, Array
from .._support.transfers import CPU, download, later
from .solution import Report, Run, Solution
from .watching import are_close, close_gap


class Diagonalized(NamedTuple):
    solution: Solution  # its vectors lie one below another
    values: Array
    residuals: Array  # relative
    good: Array  # the members whose pairs are accurate, and surely the wanted ones


def solution_of(
    problem: Problem, pairs: MemberPairs, start: Tensor | None, row_sums: Array, reason: str
) -> Diagonalized:
    """`start` has k unit columns for each member, and `row_sums` bounds those of each |A|."""
    settings, stack, X = problem.settings, pairs.stack, pairs.X
    # A device works on all these products while the host waits for the first.
    start = None if start is None else start.flatten(0, -2).contiguous()
    probed = later(_inner(stack, _probe(stack), X)) if start is None or settings.sort else None
    overlap = None if start is None else later(_inner(stack, start, X))
    gram = later(_inner(stack, start, start)) if start is not None and not settings.goal else None
    tol, rounding, norms = settings.tol or FULL_ACCURACY, VALUE_ROUNDING * EPSILON, pairs.norms
    sizes = norms, tol * norms, rounding * norms, max(tol, rounding) * norms
    lenient = settings.is_lenient and pairs.truncation is not None  # for an iteration
    known = *pairs.read(), pairs.gaps, *sizes, problem.epsilon, settings.tol is None
    estimates = Estimates(*known, lenient=lenient, truncation=pairs.truncation)
    # The rounding of the entries blurs a value by that share of |x|^T |A| |x|.
    if not pairs.are_apart and estimates.may_be_blurred(problem.entry_rounding):
        magnitudes = X.abs().view(len(norms), -1, X.shape[1])
        spread = (magnitudes * (_matrices(stack).abs().double() @ magnitudes)).sum(1)
        estimates = replace(estimates, blur=problem.entry_rounding * download(spread))
    readings = (each and each() for each in (probed, overlap, gram))
    found = arrange(estimates, problem.k, *readings)
    X, columns = _applied(stack, X, found), found.columns[:, : problem.k]
    vectors = X[:, : problem.k].contiguous()
    values, residuals = along(estimates.values, columns), along(estimates.residuals, columns)
    if len(found.turned):
        index = stack.tensor(found.turned)
        A, turned = _matrices(stack)[index].double(), vectors.view(len(norms), -1, problem.k)[index]
        quotients, R = residuals_of((A + A.mT).div_(2), turned)
        sums = torch.stack([quotients[:, 0], torch.linalg.vector_norm(R, dim=1)])
        values[found.turned], residuals[found.turned] = download(sums)
    if not pairs.present.all():
        values *= along(pairs.present, columns)
    good = found.sure & estimates.converged(columns, residuals).all(1)
    relative = residuals / np.maximum(norms, TINY)
    worst = Step(torch.from_numpy(relative[np.where(good, relative.max(1), -1).argmax()]), 0.0)
    backend, path = kernels_for(X.device).name, ((pairs.method, reason),)
    run = Run(Status.converged, 1, (worst,), pairs.products, pairs.family, backend, path)
    product_errors = ((stack.orders + 4) * EPSILON / 2 * row_sums)[:, None]
    report = Report(run, partial(_verdicts, estimates, columns, values, residuals, product_errors))
    exact = X[:, : pairs.exact].contiguous(), estimates, found.columns[:, : pairs.exact]
    resolve = partial(_resolved, pairs.solver(columns), stack, *exact)
    simple = pairs.are_apart and not are_close(values, close_gap(problem.epsilon)).any()
    solution = Solution(
        stack.tensor(values.copy()), vectors, resolve, report, tol, is_simple=simple
    )
    return Diagonalized(solution, values, relative, good)


def _verdicts(
    estimates: Estimates, columns: Array, values: Array, residuals: Array, product_errors: Array
) -> Verdicts:
    found = estimates.verdicts(columns, values, residuals, product_errors, EPSILON)
    return found._replace(value_bounds=found.value_bounds + estimates.result_rounding(values))


def _resolved(
    solve: BlockMap,
    stack: Stack,
    X: Tensor,
    estimates: Estimates,
    columns: Array,
    B: Tensor,
    same: Tensor,
) -> Tensor:
    """X, which has these `columns`, takes its share exactly. `solve` takes the rest."""
    values, k, B = along(estimates.values, columns), B.shape[1], B.contiguous()
    gaps = values[:, None, :k] - values[:, :, None]
    if X.shape[1] > k:  # the rest of a cluster that k cuts
        groups = along(estimates.clusters, columns)
        gaps[:, k:] *= groups[:, k:, None] != groups[:, None, :k]
    gaps[np.abs(gaps) < 1e-308] = np.inf
    shares = _inner(stack, X, B)
    Z = solve(_times(stack, X, -shares, B))
    shares.div_(stack.tensor(gaps))[:, :k].masked_fill_(same, 0)
    return _times(stack, X, shares.sub_(_inner(stack, X, Z)), Z)


def _matrices(stack: Stack) -> Tensor:
    """Of a stack of one order."""
    return stack.entries.view(len(stack.orders), -1, int(stack.orders[0]))


@lru_cache(16)
def _sign_vector(n: int) -> Array:
    return Rows(n, CPU).random(1, SIGN_SEED).numpy()


def _probe(stack: Stack) -> Tensor:
    """The fixed vector that sets the signs, on the rows of each member."""
    return stack.tensor(_sign_vector(int(stack.orders.max())).take(stack.places, 0))


def _by_blas(stack: Stack, B: Tensor) -> bool:
    """For narrow blocks, our kernels on segments take fewer calls and less time."""
    return B.shape[1] > 32 and stack.uniform


def _inner(stack: Stack, U: Tensor, V: Tensor) -> Tensor:
    """U^T V for each member."""
    if not _by_blas(stack, V):
        return kernels_for(V.device).segment_gram(stack.offsets, U, V)
    n = int(stack.orders[0])
    return U.reshape(-1, n, U.shape[-1]).mT @ V.reshape(-1, n, V.shape[-1])


def _times(stack: Stack, X: Tensor, S: Tensor, B: Tensor | None = None) -> Tensor:
    """B + X S for each member."""
    if not _by_blas(stack, X):
        return kernels_for(X.device).segment_rotate(stack.offsets, X, S, B)
    X = X.view(len(S), -1, X.shape[1])
    out = X @ S if B is None else torch.baddbmm(B.view(len(S), -1, B.shape[1]), X, S)
    return out.flatten(0, 1)


def _applied(stack: Stack, X: Tensor, found: Arrangement) -> Tensor:
    """X S. Many columns are gathered, unless a cluster has been turned."""
    if X.shape[1] <= WIDEST_SELECTION or len(found.turned):
        return _times(stack, X, stack.tensor(found.S))
    owners = stack.tensor(np.arange(len(stack.orders)).repeat(stack.orders))
    columns, signs = (
        stack.tensor(each).index_select(0, owners) for each in (found.columns, found.signs)
    )
    return X.gather(1, columns).mul_(signs)
