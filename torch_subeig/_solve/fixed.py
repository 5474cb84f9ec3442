"""A call with `steps`: from its `Problem` to a `Solution`, by the passes of _methods/fixed.py."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._inputs.problem import Problem
from .._kernels.dispatch import kernels_for
from .._kernels.precision import without_autocast
from .._methods import blocks
from .._methods.estimates import VALUE_ROUNDING, Estimates, Verdicts, along
from .._methods.fixed import Plan, advance, opening, resolved, signs_toward, width_for
from .._methods.order import SIGN_SEED
from .._methods.search import ATTAINABLE
from .._operators.batches import flattened
from .._operators.sparse import DiagonalOperator
from .._result import Status
from .._support import torch_private as private
from .._support.constants import TINY
from .._support.tensors import result_dtype
from .._support.transfers import download
from .auto_steps import HandOver, Watch
from .checked import checked_solve
from .derivatives import FIRST_ORDER, with_derivatives
from .solution import Report, Run, Solution


def fixed_steps(problem: Problem) -> Solution:
    """From the problem's start."""
    assert problem.X is not None
    steps = FixedSteps(problem)
    try:
        return steps.differentiable(steps.from_start(problem.X))
    except HandOver as obstacle:
        reason = str(obstacle)
    checked = with_derivatives(_checked(problem).asking(sort=True), checked_solve)
    return steps.arranged(checked, problem.X, reason)


def _checked(problem: Problem) -> Problem:
    return problem.asking(k=problem.k, steps=None, method=None, every_digit=False, sort=False)


class FixedSteps:
    """The passes on C = S A S, where S is the inverse root of a diagonal mass. Its vectors are the
    user's over S. Blocks have at most one batch dimension, and are in A's precision."""

    def __init__(self, problem: Problem, noted: Callable[[str], object] = id) -> None:
        """If backward hands over to the checked solver, the reason is `noted`."""
        A, M, settings = problem.A, problem.M, problem.settings
        if private.active() or private.in_dual_level():
            raise NotImplementedError(FIRST_ORDER)
        self.A, self.n, self.batch, self.dtype = A, A.n, A.batch, result_dtype(A.dtype)
        self._scales, self._sort, self._problem, self._noted = None, settings.sort, problem, noted
        if M is not None:
            if not isinstance(M, DiagonalOperator):
                raise ValueError("With steps, M must be diagonal, and given as a vector.")
            roots = M.params[0].detach().double().rsqrt().to(self.dtype)
            self._scales = _members(roots[..., None], A.batch)
            self.A = A.scaled(self._scales)
        assert settings.goal is not None and settings.steps is not None
        sign = int(settings.goal.distance_of(1.0))
        far = settings.goal.span(*self.A.bounds)[1]
        steps = settings.steps if isinstance(settings.steps, int) else 0
        # Without a probe there would be no random column either.
        known, order = far if far < math.inf and steps else None, sign if settings.sort else 1
        self._plan = Plan(problem.k, sign, steps, settings.is_paper, known, order)

    def differentiable(self, solution: Solution) -> Solution:
        return with_derivatives(self._problem, lambda *_: solution)

    def start(self, X: Tensor) -> Tensor:
        """The user's columns as unit ones of C."""
        X = _members(X.detach().to(self.A.device, result_dtype(X.dtype, self.dtype)), self.batch)
        X = X if self._scales is None else X / self._scales
        X = X / X.abs().amax(-2, keepdim=True).clamp_(min=torch.finfo(X.dtype).tiny)
        return (X / X.norm(dim=-2, keepdim=True).clamp_(min=1)).to(self.dtype).contiguous()

    def as_users(self, X: Tensor) -> Tensor:
        """Columns of C as a start in float64."""
        X = X.to(self.A.device, torch.float64)
        return X if self._scales is None else X * self._scales.view(*X.shape[:-1], 1)

    def from_start(self, X: Tensor, carried: bool = False, plan: Plan | None = None) -> Solution:
        """The passes from any start of the user's. A block that is `carried` from call to call has
        a use for more guards."""
        sort, plan = self._sort and plan is None, (plan or self._plan)._replace(opens=True)
        with torch.no_grad(), without_autocast(self.A.device):
            width = width_for(
                self.A, plan.k + plan.k // 2 if carried else X.shape[-1], plan, self.n
            )
            watch = self._watch(plan, width)
            start = self.start(X[..., : plan.guarded(width)] if carried else X)
            block = opening(self.A, start, width, plan)
            return self._advanced(block, start.shape[-1], plan, watch, None if sort else start)

    def settled(self, X: Tensor) -> Tensor:
        """A block for `from_block`, from the wanted vectors and any guards. It takes 32 steps to
        make the guards that it lacks."""
        return self.from_start(
            X, True, self._plan._replace(steps=32, paper=False)
        ).start_for_nearby()

    def arranged(self, ascending: Solution, start: Tensor | None, reason: str = "") -> Solution:
        """A checked solve's pairs and report, in the order and with the signs of fixed steps. Its
        path begins with the `reason` why it ran."""
        values, X, report = ascending.values, ascending.vectors, ascending.report
        if reason:
            (name, why), *later = report.run.path
            path = (name, f"{reason}: {why}"), *later
            report = replace(report, run=report.run._replace(path=path))
        if self._plan.sign < 0 and not self._sort:
            values, X = values.flip(-1), X.flip(-1)
            report = report.revised(lambda found: found.each(lambda field: field[..., ::-1]))
        if start is not None and not self._sort:
            with torch.no_grad(), without_autocast(X.device):
                signs = signs_toward(self.start(X), self.start(start))
            X = X * signs.view(*self.batch, 1, -1).to(X.dtype)
        return replace(ascending, values=values, vectors=X, report=report)

    def from_block(self, block: Tensor) -> Solution:
        """The passes from the X of earlier ones."""
        with torch.no_grad(), without_autocast(self.A.device):
            block = _members(block.to(self.A.device, self.dtype), self.batch)
            width, start = block.shape[-1], None if self._sort else block
            watch = self._watch(self._plan, width)
            return self._advanced(block.clone(), width, self._plan, watch, start)

    def _watch(self, plan: Plan, width: int) -> Watch | None:
        return None if plan.steps else Watch(self.A, plan, width, self.dtype)

    def _advanced(
        self, X: Tensor, given: int, plan: Plan, watch: Watch | None, start: Tensor | None
    ) -> Solution:
        """The whole block is its `basis`."""
        found, S = advance(self.A, X, given, plan, watch), self._scales
        reference = blocks.random_like(X, 1, SIGN_SEED) if start is None else start
        wanted = X[..., : plan.k]
        wanted.mul_(signs_toward(wanted, reference))

        def in_order(B: Tensor) -> Tensor:
            return B if plan.order > 0 else B.flip(-1)

        def users(B: Tensor) -> Tensor:
            return self._batched(in_order(B if S is None else B * S))

        def resolve(B: Tensor, same: Tensor) -> Tensor:
            load = _members(in_order(B), self.batch).to(self.dtype)
            load = (load if S is None else load * S).contiguous()
            try:
                return users(resolved(self.A, found, plan, load, watch))
            except HandOver as reason:
                self._noted(str(reason))
            problem = replace(_checked(self._problem), X=users(wanted))
            Z = checked_solve(problem, problem.params).resolve(B.double(), same)
            Z = _members(in_order(Z), self.batch).to(self.dtype)
            return users(resolved(self.A, found, plan, load, None, Z if S is None else Z / S))

        values = self._batched(in_order(found.values[..., : plan.k].to(self.dtype, copy=True)))
        degrees = watch.degrees if watch else plan.degrees
        report = report_of(found.values, found.squares, plan, degrees, self.batch, self.dtype)
        return Solution(
            values, users(wanted).contiguous(), resolve, report, basis=lambda: self._batched(X)
        )

    def _batched(self, B: Tensor) -> Tensor:
        return B.unflatten(0, self.batch) if len(self.batch) > 1 else B


def _members(B: Tensor, batch: tuple[int, ...]) -> Tensor:
    return flattened(B, batch, 2) if batch else B


def report_of(
    values: Tensor,
    squares: Tensor,
    plan: Plan,
    degrees: list[int],
    batch: tuple[int, ...],
    dtype: torch.dtype,
) -> Report:
    """For the `values` of a block of this type, and the `squares` of their residuals' norms."""
    method, passes = "wy" if plan.paper else "chebyshev", len(degrees)
    why = f"steps={plan.steps} was asked for" if plan.steps else f'steps="auto" took {sum(degrees)}'
    run = Run(
        Status.stopped,
        passes,
        (),
        (sum(degrees) + passes) * values.numel(),
        method,
        kernels_for(values.device).name,
        (("wy" if plan.paper else "block_davidson", why),),
    )
    return Report(run, partial(_fetched, values, squares, plan, batch, torch.finfo(dtype).eps))


def _fetched(
    values: Tensor, squares: Tensor, plan: Plan, batch: tuple[int, ...], epsilon: float
) -> Verdicts:
    """No gap beyond the last guard is known, so the estimates of the vectors' errors end there."""
    both = download(torch.stack([values, squares.sqrt()]))
    theta, residuals = both.reshape(2, -1, values.shape[-1])
    norm, known = np.abs(theta).max(1, keepdims=True), plan.guarded(theta.shape[1])
    theta, residuals, rounding = theta[:, :known], residuals[:, :known], VALUE_ROUNDING * epsilon
    gaps = np.maximum(np.abs(theta - theta[:, -1:]), TINY)
    sizes = 0 * norm, rounding * norm, rounding * norm
    estimates = Estimates(theta, residuals, lambda: gaps, norm, *sizes, epsilon, False)
    columns = np.arange(plan.k)[None, :: plan.order].repeat(len(theta), 0)
    theta, residuals = along(theta, columns), along(residuals, columns)
    with np.errstate(invalid="ignore", over="ignore"):
        found = estimates.verdicts(columns, theta, residuals, ATTAINABLE * epsilon * norm, epsilon)
    found = found._replace(converged=np.zeros(columns.shape, dtype=bool))
    return found.each(lambda field: field.reshape(*batch, -1))
