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

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._autograd.transforms import Looped, in_front, save
from .._kernels.precision import without_autocast
from .._solver.task import Task
from .._support import torch_private as private
from .._support.errors import GradientWarning, warn
from .._support.transfers import upload
from .clusters import close_gap, rounding_of_turns
from .watching import watched

_CONSTRAINED_MASS = (
    "With orthogonal_to, M has first derivatives by torch.autograd in reverse mode only."
)
_VECTORS = 5  # the place of X among the arguments of `Resolve`


def eigenpairs(task: Task, start: Tensor | None, Y: Tensor | None) -> tuple[Tensor, Tensor]:
    """T and X, differentiably."""
    T, X, _, _ = Eigenpairs.apply(task, start, Y, *task.params)
    if task.closeness:  # the caller takes a function of the matrix T, which only a cut can spoil
        doubtful = any(solved.cut.any() for solved in task.solutions)
    else:
        doubtful = task.clustered(close_gap(task.epsilon))
    return watched(task, T, X) if doubtful else (T, X)


class Eigenpairs(Looped):
    """T, X, the cluster mask, and the index under which the task keeps this solution."""

    @staticmethod
    def forward(
        task: Task, start: Tensor | None, Y: Tensor | None, *params: Tensor
    ) -> tuple[Tensor, ...]:
        values, X = task.run(start, Y, params)
        solution_index = len(task.solutions) - 1
        mask = upload(task.mask(solution_index), X.device)
        return torch.diag_embed(values), X, mask, torch.tensor(solution_index, device="cpu")

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Any, Any]:
        task: Task = args[0]
        inputs = _aligned(args[1:], in_dims[1:], [2, 2, *task.ranks], task)
        return cls.apply(task, *inputs), (0, 0, 0, None)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.task = inputs[0]
        ctx.mark_non_differentiable(*output[2:])
        ctx.set_materialize_grads(False)
        save(ctx, *output, *inputs[3:])

    @staticmethod
    def backward(ctx: Any, T_bar: Tensor | None, X_bar: Tensor | None, *_: None) -> Any:
        task: Task = ctx.task
        T, X, mask, solution_index, *params = ctx.saved_tensors
        T_bar, X_bar = task.A.cotangents(T, X, T_bar, X_bar)
        if T_bar is None and X_bar is None:
            return (None,) * (3 + len(params))
        S = torch.zeros_like(T) if T_bar is None else mask * (T_bar + T_bar.mT) / 2
        U, Z = task.A.rotate(X, S), None
        if X_bar is not None:
            # The close values of a task with a `closeness` share a block already.
            screens = task.closeness is None and not torch.is_grad_enabled()
            N = task.A.inner(X, X_bar) if screens or task.M is not None else S
            if screens:
                # Where the loss feels a turn only by rounding, 1 / gap would magnify that.
                noise = rounding_of_turns(task.epsilon, *task.norms(X, X_bar))
                mask = mask | ((N - N.mT).abs() <= noise)
            Z = Resolve.apply(task, solution_index, mask, X_bar, T, X, *params)
            U = U + Z
        M_terms = []
        if task.M is not None and any(ctx.needs_input_grad[3 + len(task.A.params) :]):
            V = X @ ((S @ T + T @ S) / 2)
            M_terms = [(-V if Z is None else -(V + Z @ T + X @ (mask * N) / 2), X)]
            if _moving_constraints(task):
                M_terms += _constraint_terms(task, solution_index, params, X, X_bar, U)
        return None, None, None, *task.gradients(params, (U, X), M_terms, Z is None)

    @staticmethod
    def jvp(ctx: Any, *inputs: Tensor | None) -> Any:
        task: Task = ctx.task
        tangents = inputs[3:]
        if _moving_constraints(task) and any(t is not None for t in tangents[len(task.A.params) :]):
            raise NotImplementedError(_CONSTRAINED_MASS)
        T, X, mask, solution_index, *params = ctx.saved_tensors
        E, dM_X = task.tangents(params, tangents, X)
        dT = task.A.inner(X, E)
        if dM_X is None:
            dX = Resolve.apply(task, solution_index, mask, E, T, X, *params)
        else:
            N = X.mT @ dM_X
            dT = dT - (N @ T + T @ N) / 2
            dX = Resolve.apply(task, solution_index, mask, E - dM_X @ T, T, X, *params)
            dX = dX - X @ (mask * N) / 2
        if task.clustered() and not task.closeness:
            warn(
                "Some eigenvalues are repeated, and single pairs have no tangent there. These "
                "tangents are right for functions of each whole cluster's subspace and trace.",
                GradientWarning,
            )
        return mask * dT, dX, None, None


class Resolve(Looped):
    """Z = S(B)."""

    @staticmethod
    def forward(task: Task, solution_index: Tensor, mask: Tensor, B: Tensor, *_: Tensor) -> Tensor:
        task.require_unchanged()
        with without_autocast(B.device):
            return task.solutions[int(solution_index)].resolve(mask, B)

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Any, Any]:
        """Over the matrices in one run; over several loads for one matrix, in turn."""
        if in_dims[_VECTORS] is None:
            return super().vmap(info, in_dims, *args)
        task, last = args[0], _VECTORS + 1
        blocks = in_front(info.batch_size, args[2:last], in_dims[2:last])
        params = _aligned(args[last:], in_dims[last:], task.ranks, task, blocks[-1].ndim - 3)
        return cls.apply(*args[:2], *blocks, *params), 0

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.task = inputs[0]
        save(ctx, output, *inputs[1:])

    @staticmethod
    def backward(ctx: Any, Z_bar: Tensor) -> Any:
        task: Task = ctx.task
        Z, solution_index, mask, B, T, X, *params = ctx.saved_tensors
        Y = Resolve.apply(task, solution_index, mask, Z_bar, T, X, *params)
        inner, rotate = task.A.inner, task.A.rotate
        mu, nu = mask * inner(X, B), mask * inner(X, Z_bar)
        MY, MZ = task.mass_times(params, Y), task.mass_times(params, Z)
        M_terms = [] if task.M is None else [(-Y, Z @ T + X @ mu), (-X @ nu, Z)]
        T_bar, X_bar = -mask.to(T) * inner(MZ, Y), -(rotate(MY, mu.mT) + rotate(MZ, nu.mT))
        return None, None, None, Y, T_bar, X_bar, *task.gradients(params, (Y, Z), M_terms)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        task: Task = ctx.task
        Z, solution_index, mask, B, T, X, *params = ctx.saved_tensors
        dB, dT, dX, *d_params = tangents[3:]
        inner, rotate = task.A.inner, task.A.rotate
        mu = mask * inner(X, B)
        dA_Z, dM_Z = task.tangents(params, d_params, Z)
        load = dB + dA_Z - task.mass_times(params, rotate(Z, dT) + rotate(dX, mu))
        drift = inner(dX, task.mass_times(params, Z))
        if dM_Z is not None:
            load = load - dM_Z @ T - task.mass_tangent(params, d_params, X @ mu)
            drift = drift + X.mT @ dM_Z
        return Resolve.apply(task, solution_index, mask, load, T, X, *params) - rotate(
            X, mask * drift
        )


def _aligned(
    tensors: Sequence[Any],
    dims: Sequence[int | None],
    ranks: Sequence[int],
    task: Task,
    least: int = 0,
) -> list[Any]:
    """For a `vmap` rule: its dimension goes before all those of the batch, which has at `least` so
    many, in the tensors that have it. `ranks` counts the dimensions of their members."""
    given = list(zip(tensors, dims, ranks, strict=True))
    depths = [B.ndim - rank - (dim is not None) for B, dim, rank in given if B is not None]
    depth = max([len(task.A.batch), least, *depths])
    return [
        B
        if dim is None
        else B.movedim(dim, 0)[(slice(None), *[None] * (depth + rank + 1 - B.ndim))]
        for B, dim, rank in given
    ]


def _moving_constraints(task: Task) -> bool:
    """Whether Y^T M x = 0 is a constraint, and so changes with M."""
    return any(solved.constraints() is not None for solved in task.solutions)


def _constraint_terms(
    task: Task,
    solution_index: Tensor,
    params: Sequence[Tensor],
    X: Tensor,
    X_bar: Tensor | None,
    U: Tensor,
) -> list[tuple[Tensor, Tensor]]:
    """What the constraints add to M's gradient. With them, A X = M X T + M Y (Y^T A X), and dX has
    the part -Y Y^T dM X. U is the cotangent of E."""
    if torch.is_grad_enabled() or private.active():
        raise NotImplementedError(_CONSTRAINED_MASS)
    Y = task.solutions[int(solution_index)].constraints()
    assert Y is not None
    AY = task.A.apply(params[: len(task.A.params)], Y)
    along = AY.mT @ U if X_bar is None else AY.mT @ U + Y.mT @ X_bar
    return [(-U, Y @ (AY.mT @ X)), (-Y @ along, X)]
