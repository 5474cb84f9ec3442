"""Derivatives of eigenpairs, taken at the solution.

Inside a cluster, single vectors have no derivative but their subspace does. So the solve is
differentiated as A X = M X T with X^T M X = I, where T is block diagonal over the clusters
(the `mask`), and happens to be diagonal at the point itself. With E = dA X - dM X T:

    dT = mask(X^T dA X - (N T + T N) / 2),   N = X^T dM X
    dX = S(E) - X mask(N) / 2

where Z = S(B) solves  M Z T - A Z + M X mask(X^T B) = B,  mask(X^T M Z) = 0.
S is self-adjoint and has a rule of its own, so the derivatives have derivatives in turn.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._autograd import transforms
from .._autograd.transforms import Looped, save
from .._errors import GradientWarning, warn
from .._solver.resolvent import Resolvent
from .._solver.task import Task
from .clusters import turns_are_noise

_BASIS = (
    "The loss depends on the basis inside a cluster of equal eigenvalues, so it has no gradient "
    "here; the part that turns the basis is left out. Make the loss a function of X X^T, or use "
    "spectral_filter."
)
_VALUES = (
    "The loss weighs the equal eigenvalues of a cluster differently, so it has no gradient here; "
    "one of its one-sided slopes is returned."
)
_CUT = (
    "k cuts a cluster of equal eigenvalues, so the loss has no gradient here; the part that turns "
    "into the rest of the cluster is left out. Change k so that it ends at a gap."
)
_CONSTRAINED_MASS = (
    "With orthogonal_to, M has first derivatives by torch.autograd in reverse mode only."
)
_CURVATURE = (
    "Second derivatives of a function that is not linear in the equal eigenvalues of a cluster "
    "lack the terms that split the cluster. Use spectral_filter for such a function."
)


def eigenpairs(task: Task, start: Tensor | None, Y: Tensor | None) -> tuple[Tensor, Tensor]:
    """T and X, differentiably."""
    T, X, _, ticket = Eigenpairs.apply(task, start, Y, *task.params)
    return _WatchedValues.apply(task, ticket, T) if task.clustered() else T, X


class Eigenpairs(Looped):
    """T, X, the cluster mask, and the ticket under which the task keeps this solution."""

    @staticmethod
    def forward(
        task: Task, start: Tensor | None, Y: Tensor | None, *params: Tensor
    ) -> tuple[Tensor, ...]:
        values, X = task.run(start, Y, params)
        ticket = len(task.solutions) - 1
        return torch.diag(values), X, task.mask(ticket).to(X.device), torch.tensor(ticket)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.task = inputs[0]
        ctx.mark_non_differentiable(*output[2:])
        ctx.set_materialize_grads(False)
        save(ctx, *output, *inputs[3:])

    @staticmethod
    def backward(ctx: Any, T_bar: Tensor | None, X_bar: Tensor | None, *_: None) -> Any:
        task: Task = ctx.task
        T, X, mask, ticket, *params = ctx.saved_tensors
        T_bar, X_bar = task.A.cotangents(T, X, T_bar, X_bar)
        S = torch.zeros_like(T) if T_bar is None else mask * (T_bar + T_bar.mT) / 2
        U, Z = X @ S, None
        if X_bar is not None:
            N = task.A.inner(X, X_bar)
            if not torch.is_grad_enabled():
                sizes, loads = (task.A.inner(B, B).diagonal().sqrt() for B in (X, X_bar))
                mask = mask | turns_are_noise(task.epsilon, N, sizes, loads)
            Z = Resolve.apply(task, True, ticket, mask, X_bar, T, X, *params)
            U = U + Z
        M_terms = []
        if task.M is not None and any(ctx.needs_input_grad[3 + len(task.A.params) :]):
            V = X @ ((S @ T + T @ S) / 2)
            M_terms = [(-V if Z is None else -(V + Z @ T + X @ (mask * N) / 2), X)]
            if _moving_constraints(task):
                M_terms += _constraint_terms(task, ticket, params, X, X_bar, U)
        return None, None, None, *task.gradients(params, (U, X), M_terms)

    @staticmethod
    def jvp(ctx: Any, *inputs: Tensor | None) -> Any:
        task: Task = ctx.task
        tangents = inputs[3:]
        if _moving_constraints(task) and any(t is not None for t in tangents[len(task.A.params) :]):
            raise NotImplementedError(_CONSTRAINED_MASS)
        T, X, mask, ticket, *params = ctx.saved_tensors
        E, dM_X = task.tangents(tangents, X)
        dT = task.A.inner(X, E)
        if dM_X is None:
            dX = Resolve.apply(task, False, ticket, mask, E, T, X, *params)
        else:
            N = X.mT @ dM_X
            dT = dT - (N @ T + T @ N) / 2
            dX = Resolve.apply(task, False, ticket, mask, E - dM_X @ T, T, X, *params)
            dX = dX - X @ (mask * N) / 2
        if task.clustered() and not task.wide:
            warn(
                "Some eigenvalues are repeated, and single pairs have no tangent there. These "
                "tangents are right for functions of each whole cluster's subspace and trace.",
                GradientWarning,
            )
        return mask * dT, dX, None, None


class Resolve(Looped):
    """Z = S(B)."""

    @staticmethod
    def forward(
        task: Task, cotangent: bool, ticket: Tensor, mask: Tensor, B: Tensor, *_: Tensor
    ) -> Tensor:
        task.require_unchanged()
        solution = task.solutions[int(ticket)]
        resolvent = Resolvent(solution, mask.cpu().numpy())
        if cotangent and task.clustered():
            _check_vector_weights(task, int(ticket), B)
        return resolvent(B)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.task = inputs[0]
        save(ctx, output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, Z_bar: Tensor) -> Any:
        task: Task = ctx.task
        Z, ticket, mask, B, T, X, *params = ctx.saved_tensors
        Y = Resolve.apply(task, False, ticket, mask, Z_bar, T, X, *params)
        mu, nu = mask * (X.mT @ B), mask * (X.mT @ Z_bar)
        MY, MZ = task.mass_times(params, Y), task.mass_times(params, Z)
        M_terms = [] if task.M is None else [(-Y, Z @ T + X @ mu), (-X @ nu, Z)]
        T_bar, X_bar = -mask.to(T) * (MZ.mT @ Y), -(MY @ mu.mT + MZ @ nu.mT)
        return None, None, None, None, Y, T_bar, X_bar, *task.gradients(params, (Y, Z), M_terms)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        task: Task = ctx.task
        Z, ticket, mask, B, T, X, *params = ctx.saved_tensors
        dB, dT, dX, *d_params = tangents[4:]
        mu = mask * (X.mT @ B)
        dA_Z, dM_Z = task.tangents(d_params, Z)
        load = dB + dA_Z - task.mass_times(params, Z @ dT + dX @ mu)
        drift = dX.mT @ task.mass_times(params, Z)
        if task.M is not None and dM_Z is not None:
            load = load - dM_Z @ T - task.M.tangent(d_params[len(task.A.params) :], X @ mu)
            drift = drift + X.mT @ dM_Z
        return Resolve.apply(task, False, ticket, mask, load, T, X, *params) - X @ (mask * drift)


class _WatchedValues(Looped):
    """The identity on T, so that the loss's own cotangent can be told from internal ones."""

    @staticmethod
    def forward(task: Task, ticket: Tensor, T: Tensor) -> Tensor:
        return T.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.task = inputs[0]
        save(ctx, inputs[1])

    @staticmethod
    def backward(ctx: Any, T_bar: Tensor) -> Any:
        return None, None, _CheckedValueWeights.apply(ctx.task, *ctx.saved_tensors, T_bar)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return tangents[2]


class _CheckedValueWeights(Looped):
    """The identity on T's cotangent. It warns where a cluster leaves no derivative."""

    @staticmethod
    def forward(task: Task, ticket: Tensor, T_bar: Tensor) -> Tensor:
        solution, weights = task.solutions[int(ticket)], T_bar.diagonal().cpu()
        noise = math.sqrt(max(task.epsilon, solution.stages[0][0].search.tol)) * weights.abs().max()
        if (
            not task.wide
            and ((weights - weights[:, None]).abs() * task.mask(int(ticket)) > noise).any()
        ):
            warn(_VALUES, GradientWarning)
        if (weights[solution.cut].abs() > noise).any():
            warn(_CUT, GradientWarning)
        return T_bar.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.wide = inputs[0].wide is not None

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        if not ctx.wide:
            warn(_CURVATURE, GradientWarning)
        return None, None, cotangent

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        return _CheckedValueWeights.backward(ctx, tangents[2])[2]


def _check_vector_weights(task: Task, ticket: int, X_bar: Tensor) -> None:
    solution = task.solutions[ticket]
    rows, X, X_bar = solution.pencil.rows, solution.vectors, X_bar.contiguous()
    N, sizes = torch.from_numpy(rows.gram(X, X_bar)), torch.from_numpy(rows.norms(X_bar))
    noise = math.sqrt(task.epsilon) * sizes.max()
    turning = (N - N.T).abs() * task.mask(ticket)
    if not task.wide and (turning > noise * rows.norms(X).max()).any():
        warn(_BASIS, GradientWarning)
    if (sizes[solution.cut] > noise).any():
        warn(_CUT, GradientWarning)


def _moving_constraints(task: Task) -> bool:
    """Whether Y^T M x = 0 is a constraint, and so changes with M."""
    return any(solution.constraints is not None for solution in task.solutions)


def _constraint_terms(
    task: Task, ticket: Tensor, params: Sequence[Tensor], X: Tensor, X_bar: Tensor | None, U: Tensor
) -> list[tuple[Tensor, Tensor]]:
    """What the constraints add to M's gradient. With them, A X = M X T + M Y (Y^T A X), and dX has
    the part -Y Y^T dM X. U is the cotangent of E."""
    if torch.is_grad_enabled() or transforms.active():
        raise NotImplementedError(_CONSTRAINED_MASS)
    Y = task.solutions[int(ticket)].constraints
    assert Y is not None
    AY = task.A.apply(params[: len(task.A.params)], Y)
    along = AY.mT @ U if X_bar is None else AY.mT @ U + Y.mT @ X_bar
    return [(-U, Y @ (AY.mT @ X)), (-Y @ along, X)]
