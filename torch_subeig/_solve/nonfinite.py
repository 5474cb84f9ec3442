"""nonfinite="propagate". It costs nothing until a solve has refused its input."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._inputs.problem import Problem
from .._operators.base import SymmetricOperator
from .._operators.product import ProductOperator
from .._operators.rows import Rows
from .._operators.sparse import SparseOperator
from .._result import EigResult, Info, Status
from .._support.tensors import rounded
from .pairs import eigenpairs, require_solvable, result_of
from .solution import Solution


def result_or_nan(problem: Problem) -> EigResult:
    try:
        solution = eigenpairs(problem)
    except ValueError as error:
        return propagated(problem, error)
    return result_of(problem, solution)


def propagated(
    problem: Problem, error: ValueError, solve: Callable[[Problem], Solution] = eigenpairs
) -> EigResult:
    """NaN for the members that are not finite, and the pairs of the others; or else the error."""
    if not problem.settings.propagates:
        raise error
    require_solvable(problem)
    k, batch = problem.k, problem.A.batch
    link = sum(map(_zero_link, problem.matrices), torch.zeros(batch, device=problem.A.device))
    for B in (problem.X, problem.Y):
        link = link if B is None else link + zero_link(B.to(link.device), 2)
    if not (bad := link.isnan()).any():
        raise error
    if bad.all():
        zeros = link.new_zeros(*batch, problem.A.order, k)
        zeros = rounded(zeros + 0j if problem.A.is_real_form else zeros, problem.dtype)
        pairs, info = [zeros.real[..., 0, :], zeros], None
    else:
        X, Y = (None if B is None else mended(B, 2) for B in (problem.X, problem.Y))
        problem = replace(
            problem,
            A=_mended_matrix(problem.A),
            M=problem.M and _mended_matrix(problem.M),
            X=X,
            Y=Y,
        )
        result = result_of(problem, solve(problem))
        pairs, info = list(result), result.info
    values, vectors = spoiled(pairs, link)
    return EigResult(values, vectors, spoiled_report(info, bad, k))


def zero_link(B: Tensor, rank: int) -> Tensor:
    """For each member of `rank` dimensions: zero, or NaN if it is not finite. It depends on all
    the member's entries."""
    total = (0 * B).flatten(-rank).sum(-1)
    return total.real + total.imag if total.is_complex() else total


def _zero_link(matrix: SymmetricOperator) -> Tensor:
    if isinstance(matrix, ProductOperator):
        with torch.no_grad():
            image = matrix.apply((), Rows(matrix.n, matrix.device).random(1, 0)).detach()
        return sum(
            (zero_link(p.flatten(), 1).to(matrix.device) for p in matrix.params),
            zero_link(image, 2),
        )
    if isinstance(matrix, SparseOperator):
        values, owners = matrix.params[0], matrix.layout.pattern.rows() // matrix.n
        return (
            values.new_zeros(math.prod(matrix.batch))
            .index_add(0, owners, 0 * values)
            .view(matrix.batch)
        )
    return zero_link(matrix.params[0], matrix.rank)


def mended(B: Tensor, rank: int) -> Tensor:
    """With a finite member in place of each that is not."""
    bad = zero_link(B.detach(), rank).isnan()
    donor = B.detach().reshape(-1, *B.shape[-rank:])[int(bad.flatten().int().argmin())]
    return torch.where(bad[(..., *[None] * rank)], donor, B)


def _mended_matrix(matrix: SymmetricOperator) -> SymmetricOperator:
    """The members of a sparse batch differ in their patterns, so there a unit diagonal serves."""
    if not matrix.batch:
        return matrix
    other, (values,) = copy.copy(matrix), matrix.params
    if isinstance(matrix, SparseOperator):
        rows = matrix.layout.pattern.rows()
        bad = _zero_link(matrix).flatten().isnan()[rows // matrix.n]
        other.params = (torch.where(bad, rows == matrix.layout.pattern.columns, values),)
    else:
        other.params = (mended(values, matrix.rank),)
    return other


def spoiled(results: Sequence[Tensor], link: Tensor) -> list[Tensor]:
    """With NaN in each member where the `link` is NaN, and in that member's gradient."""
    bad = link.isnan()
    poison = link * torch.where(bad, math.nan, 0.0)
    places = [(..., *[None] * (B.ndim - bad.ndim)) for B in results]
    return [
        torch.where(bad[at], poison[at].to(B.dtype), B)
        for B, at in zip(results, places, strict=True)
    ]


def spoiled_report(info: Info | None, bad: Tensor, k: int) -> Info:
    """From that of the mended batch, if any member was solved."""
    bad = bad.cpu()[..., None].expand(*bad.shape, k)
    if info is None:
        zeros = torch.zeros_like(bad, dtype=torch.float64)
        info = Info(Status.diverged, ~bad, zeros, zeros, zeros, zeros.long(), False, 0, 0)
    return replace(
        info,
        status=Status.diverged,
        converged=info.converged & ~bad,
        residuals=info.residuals.masked_fill(bad, math.nan),
        value_bounds=info.value_bounds.masked_fill(bad, math.nan),
        vector_errors=info.vector_errors.masked_fill(bad, math.nan),
        cause="The input holds NaN or Inf.",
    )
