"""From the user's matrices and start to pairs with a gradient."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd import transforms
from .._autograd.transforms import Function
from .._inputs.problem import Problem
from .._inputs.settings import Settings
from .._kernels.dispatch import kernels_for
from .._kernels.precision import without_autocast
from .._methods import blocks, fixed
from .._methods.estimates import VALUE_ROUNDING, Estimates, Verdicts, along
from .._methods.fixed import Plan, resolved
from .._methods.matrices import Matrix, as_matrix
from .._methods.order import SIGN_SEED
from .._methods.search import ATTAINABLE
from .._operators.forms import DiagonalForm, Optionals, Params, flattened
from .._result import EigResult, Status
from .._support import torch_private as private
from .._support.constants import TINY
from .._support.tensors import result_dtype
from .._support.transfers import download
from .solution import PER_COLUMN, Report, Run, Solution

_SETTLING_STEPS = 32  # Tuned (training): they make the guards of a first solve.
_FIRST_ORDER = (
    "With steps there is only a first derivative, by torch.autograd in reverse mode. For "
    "torch.func, forward mode or create_graph=True, leave steps out."
)


def plan_for(settings: Settings, k: int, opens: bool) -> Plan:
    assert settings.goal is not None and settings.steps is not None
    sign = int(settings.goal.distance_of(1.0))
    order = sign if settings.sort else 1
    return Plan(k, sign, settings.steps, settings.is_paper, order=order, opens=opens)


def fixed_steps(problem: Problem) -> Solution:
    """From the problem's start."""
    assert problem.X is not None
    steps, plan = FixedSteps.of(problem), plan_for(problem.settings, problem.k, True)
    return steps.with_gradient(steps.from_start(problem.X, plan, False), problem.dtype)


class FixedSteps:
    """The passes on C = S A S, where S is the inverse root of a diagonal mass. Its vectors are the
    user's over S.

    Blocks have at most one batch dimension.
    """

    def __init__(
        self,
        A: Matrix,
        n: int,
        params: Params,
        batch: tuple[int, ...],
        scales: Tensor | None = None,
    ) -> None:
        """If there are `scales`, the mass is the last of the `params`."""
        self.A, self.n, self.params, self.batch, self._scales = A, n, params, batch, scales

    @staticmethod
    def of(problem: Problem) -> FixedSteps:
        refuse_transforms()
        A, M = problem.A, problem.M
        dtype = result_dtype(A.dtype)
        if M is None:
            return FixedSteps(as_matrix(A, None, dtype), A.n, A.params, A.batch)
        if not isinstance(M, DiagonalForm):
            raise ValueError("With steps, M must be diagonal, and given as a vector.")
        roots = M.params[0].detach().double().rsqrt().to(dtype)
        scales = _members(roots[..., None], A.batch)
        return FixedSteps(as_matrix(A, scales, dtype), A.n, A.params + M.params, A.batch, scales)

    def start(self, X: Tensor) -> Tensor:
        """The user's columns as unit ones of C."""
        X = _members(X.detach().to(self.A.device, result_dtype(X.dtype, self.A.dtype)), self.batch)
        X = X if self._scales is None else X / self._scales
        X = X / X.abs().amax(-2, keepdim=True).clamp_(min=torch.finfo(X.dtype).tiny)
        return (X / X.norm(dim=-2, keepdim=True).clamp_(min=1)).to(self.A.dtype).contiguous()

    def as_users(self, X: Tensor) -> Tensor:
        """Columns of C as a start in float64."""
        X = X.to(self.A.device, torch.float64)
        return X if self._scales is None else X * self._scales.view(*X.shape[:-1], 1)

    def from_start(self, X: Tensor, plan: Plan, sort: bool, width: int | None = None) -> Solution:
        """The passes from any start of the user's, in a block of this `width` if one is given."""
        with torch.no_grad(), without_autocast(self.A.device):
            start = self.start(X if width is None else X[..., : plan.guarded(width)])
            given = start.shape[-1]
            width = width or fixed.width_for(self.A, given, plan, self.n)
            block = fixed.opening(self.A, start, width, plan)
            return self._advanced(block, given, plan, None if sort else start)

    def carried_width(self, plan: Plan) -> int:
        """Of a block that goes from call to call, and so has a use for more guards."""
        return fixed.width_for(self.A, plan.k + plan.k // 2, plan, self.n)

    def settled(self, X: Tensor, plan: Plan) -> Tensor:
        """A block for `from_block`, from the wanted vectors and any guards."""
        longer = plan._replace(steps=_SETTLING_STEPS, paper=False)
        return self.from_start(X, longer, False, self.carried_width(plan)).start_for_nearby()

    def arranged(self, ascending: EigResult, plan: Plan, start: Tensor | None) -> EigResult:
        """The result of a checked solve, in the order and with the signs of fixed steps."""
        (values, X), info = ascending, ascending.info
        if plan.sign < 0:
            columns = {name: getattr(info, name).flip(-1) for name in PER_COLUMN}
            values, X, info = values.flip(-1), X.flip(-1), replace(info, **columns)
        if start is not None:
            with torch.no_grad(), without_autocast(X.device):
                signs = fixed.signs_toward(self.start(X), self.start(start))
            X = X * signs.view(*self.batch, 1, -1).to(X.dtype)
        return EigResult(values, X, info)

    def from_block(self, block: Tensor, plan: Plan, sort: bool) -> Solution:
        """The passes from the X of earlier ones."""
        with torch.no_grad(), without_autocast(self.A.device):
            block = _members(block.to(self.A.device, self.A.dtype), self.batch)
            return self._advanced(block.clone(), block.shape[-1], plan, None if sort else block)

    def _advanced(self, X: Tensor, given: int, plan: Plan, start: Tensor | None) -> Solution:
        """Its tensors are in A's precision, and may be views of the block, which is its `basis`."""
        found, S = fixed.advance(self.A, X, given, plan), self._scales
        reference = blocks.random_like(X, 1, SIGN_SEED) if start is None else start
        wanted = X[..., : plan.k]
        wanted.mul_(fixed.signs_toward(wanted, reference))

        def in_order(B: Tensor) -> Tensor:
            return B if plan.order > 0 else B.flip(-1)

        def users(B: Tensor) -> Tensor:
            return self._batched(in_order(B if S is None else B * S))

        def resolve(B: Tensor, same: None) -> Tensor:
            load = _members(in_order(B), self.batch).to(self.A.dtype)
            return users(
                resolved(self.A, found, plan, (load if S is None else load * S).contiguous())
            )

        values = self._batched(in_order(found.values[..., : plan.k]))
        report = report_of(found.values, found.squares, plan, self.batch, self.A.dtype)
        return Solution(values, users(wanted), resolve, report, basis=lambda: self._batched(X))

    def _batched(self, B: Tensor) -> Tensor:
        return B.unflatten(0, self.batch) if len(self.batch) > 1 else B

    def with_gradient(self, solution: Solution, dtype: torch.dtype) -> Solution:
        """With new tensors of this type."""
        if transforms.differentiated(self.params):
            values, X = _FixedPairs.apply(self, solution, dtype, *self.params)
        else:
            values, X = _copy(solution.values, dtype), _copy(solution.vectors, dtype)
        return replace(solution, values=values, vectors=X)

    def gradients(
        self,
        solution: Solution,
        weights: Tensor | None,
        X_bar: Tensor | None,
        needed: Sequence[bool],
    ) -> Optionals:
        """In the params, from the cotangents of the values and of the vectors."""
        X = solution.vectors.contiguous()
        U = torch.zeros_like(X) if X_bar is None else solution.resolve(X_bar, None)
        if weights is not None:
            U.addcmul_(X, weights[..., None, :].to(X.dtype))
        U, X = _members(U, self.batch), _members(X, self.batch)
        if self._scales is None:
            return self.A.gradients(self.params, U, X)
        *params, mass = self.params
        V = U * _members(solution.values[..., None, :], self.batch)
        if X_bar is not None:  # the mass also sets the vectors' lengths and angles
            N = blocks.gram(X, _members(X_bar, self.batch).to(X.dtype).contiguous())
            V += blocks.combined([X], (N + N.mT) / 4)
        mass_bar = -(V * X).sum(-1).view(*self.batch, self.n)
        own_bar = self.A.gradients(params, U, X) if any(needed[:-1]) else [None] * len(params)
        return [*own_bar, mass_bar.sum_to_size(mass.shape).to(mass.dtype)]


def _members(B: Tensor, batch: tuple[int, ...]) -> Tensor:
    return flattened(B, batch, 2) if batch else B


def _copy(B: Tensor, dtype: torch.dtype) -> Tensor:
    return B.to(dtype, copy=True, memory_format=torch.contiguous_format)


def refuse_transforms() -> None:
    if private.active() or private.in_dual_level():
        raise NotImplementedError(_FIRST_ORDER)


class _FixedPairs(Function):
    """It ties pairs that have been found to the tensors of their matrix."""

    @staticmethod
    def forward(
        ctx: Any, steps: FixedSteps, solution: Solution, dtype: torch.dtype, *params: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.solved = steps, solution
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*params)
        return _copy(solution.values, dtype), _copy(solution.vectors, dtype)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        if torch.is_grad_enabled():
            raise NotImplementedError(_FIRST_ORDER)
        (steps, solution), _ = ctx.solved, ctx.saved_tensors  # which must be unchanged
        with without_autocast(steps.A.device):
            gradients = steps.gradients(solution, *cotangents, ctx.needs_input_grad[3:])
        return None, None, None, *gradients


def report_of(
    values: Tensor, squares: Tensor, plan: Plan, batch: tuple[int, ...], dtype: torch.dtype
) -> Report:
    """For the `values` of a block of this type, and the `squares` of their residuals' norms."""
    method, passes = "wy" if plan.paper else "chebyshev", len(plan.degrees)
    run = Run(
        Status.stopped,
        passes,
        (),
        (plan.steps + passes) * values.numel(),
        method,
        kernels_for(values.device).name,
        (("wy" if plan.paper else "block_davidson", f"steps={plan.steps} was asked for"),),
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
    estimates = Estimates(theta, residuals, gaps, norm, *sizes, epsilon, False)
    columns = np.arange(plan.k)[None, :: plan.order].repeat(len(theta), 0)
    theta, residuals = along(theta, columns), along(residuals, columns)
    with np.errstate(invalid="ignore", over="ignore"):
        found = estimates.verdicts(columns, theta, residuals, ATTAINABLE * epsilon * norm, epsilon)
    found = found._replace(converged=np.zeros(columns.shape, dtype=bool))
    return found.each(lambda field: field.reshape(*batch, -1))
