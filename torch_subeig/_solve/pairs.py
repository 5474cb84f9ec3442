"""The one way from a `Problem` to its result: pick the solver, attach derivatives, report."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from .._inputs.problem import Problem
from .._methods.davidson import basis_size, bytes_per_row
from .._methods.options import Davidson
from .._methods.ritz import FILTER_BLOCKS
from .._methods.search import block_width
from .._operators.product import ProductOperator
from .._result import EigResult, Info, Status, SvdResult
from .._support import memory
from .._support.errors import ConvergenceError, ConvergenceWarning, warn
from .._support.tensors import rounded
from .checked import checked_solve
from .derivatives import with_derivatives
from .fixed import fixed_steps
from .hermitian import complex_pairs
from .solution import Solution, no_report, no_results


def eigenpairs(problem: Problem) -> Solution:
    """The solution, whose tensors are differentiable in A and M."""
    require_solvable(problem)
    if problem.is_empty:
        return _no_pairs(problem)
    if not problem.is_checked:
        return fixed_steps(problem)
    if problem.settings.is_complex:
        return complex_pairs(problem, checked_solve)
    return with_derivatives(problem, checked_solve)


def result_of(problem: Problem, solution: Solution) -> EigResult:
    """Round to the result's type, and act on a failure."""
    values, vectors = solution.values.to(problem.dtype), rounded(solution.vectors, problem.dtype)
    result = EigResult(values, vectors, solution.report.info())
    act_on_failure(result, problem.settings.on_failure)
    return result


def act_on_failure(result: EigResult | SvdResult, on_failure: str) -> None:
    if result.info.status not in (Status.converged, Status.stopped):
        if on_failure == "raise":
            raise ConvergenceError(_failure_message(result.info), result)
        if on_failure == "warn":
            warn(_failure_message(result.info), ConvergenceWarning)


def _failure_message(info: Info) -> str:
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


def require_solvable(problem: Problem) -> None:
    """That so many pairs exist, and fit in memory."""
    A, k, given, settings = problem.A, problem.k, problem.given, problem.settings
    bound = getattr(settings.method, "max_basis", None)
    if k > (given or A.order):
        limit = f"the {given} columns of X" if given else f"the order of A, {A.order}"
        raise ValueError(f"k = {k} exceeds {limit}. Lower k.")
    if settings.extended and any(
        isinstance(matrix, ProductOperator) for matrix in problem.matrices
    ):
        raise ValueError("extended=True needs the entries of A and M, which an operator hides.")
    if bound is not None and bound < min(k + 2, A.order):
        raise ValueError(f"max_basis = {bound} leaves no room: it must be at least k + 2.")
    size = _bytes_per_row(problem, bound) + 8 * k * math.prod(A.batch)
    purpose = f"{k:,} eigenvectors of length {A.order:,}"
    memory.require(size * A.local_rows * A.n / A.order, A.device, purpose, "Lower k.")


def _bytes_per_row(problem: Problem, max_basis: int | None) -> int:
    A, k, method, goal = problem.A, problem.k, problem.settings.method, problem.settings.goal
    davidson = isinstance(method, Davidson) or (method is None and isinstance(A, ProductOperator))
    if not davidson or (goal is not None and goal.kind == "nearest"):
        return (
            8 * FILTER_BLOCKS * block_width(k, problem.given, A.n, getattr(method, "guard", None))
        )
    precision = torch.finfo(A.dtype).eps if isinstance(A, ProductOperator) else 0.0
    size = max_basis or basis_size(k, A.n, precision, memory.capacity(A.device))
    return bytes_per_row(max(k, problem.given), min(size, A.n), precision)


def _no_pairs(problem: Problem) -> Solution:
    """Of a batch without members."""
    A, k = problem.A.params[0], problem.k
    dtype = torch.complex128 if problem.settings.is_complex else torch.float64
    values, vectors = (
        no_results(A, torch.float64, k),
        no_results(A, dtype, problem.A.order, k),
    )
    report = no_report(values.shape)
    solution = Solution(values, vectors, lambda B, same: B, report)
    return replace(solution, T=torch.diag_embed(values), blocks=report.verdicts.clusters)
