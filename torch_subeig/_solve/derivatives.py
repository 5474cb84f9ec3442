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

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._autograd import transforms
from .._autograd.transforms import Looped, in_front, save
from .._inputs.problem import Problem
from .._kernels.precision import without_autocast
from .._operators.base import Optionals, Params
from .._support import torch_private as private
from .._support.errors import GradientWarning, warn
from .._support.transfers import upload
from .solution import Solution
from .watching import blocks_of, doubtful, mask_of, norms_of, rounding_of_turns, watched

_CONSTRAINED_MASS = (
    "With orthogonal_to, M has first derivatives by torch.autograd in reverse mode only."
)
FIRST_ORDER = (
    "With steps there is only a first derivative, by torch.autograd in reverse mode. For "
    "torch.func, forward mode or create_graph=True, leave steps out."
)
_VECTORS = 5  # the place of X among the arguments of `Resolve`
Solver = Callable[[Problem, Params], Solution]


def with_derivatives(problem: Problem, solve: Solver) -> Solution:
    """The solver's solution, with tensors that are differentiable in the problem's params."""
    if not transforms.differentiated(problem.params):
        solution = _with_blocks(problem, solve(problem, problem.params))
        values, X = solution.values.detach(), solution.vectors.detach()
        T = torch.diag_embed(values) if problem.closeness else None
        return replace(solution, values=values, vectors=X, T=T)
    transforms.refuse_nested_forward_mode()
    for matrix in problem.matrices if problem.is_checked else ():
        matrix.detach_from_user()
    T, X, _, solution = Eigenpairs.apply(problem, solve, problem.X, problem.Y, *problem.params)
    # Fixed steps return X in its own type, so the user would otherwise hold what backward needs.
    T, X = watched(problem, solution, T, X) if problem.is_checked else (T, X.clone())
    return replace(solution, values=T.diagonal(dim1=-2, dim2=-1).clone(), vectors=X, T=T)


def _with_blocks(problem: Problem, solution: Solution) -> Solution:
    if problem.closeness is None:
        return solution
    return replace(solution, blocks=blocks_of(problem, solution.verdicts))


class Eigenpairs(Looped):
    """T, X, the mask of T's blocks, and the solution."""

    @staticmethod
    def forward(
        problem: Problem, solve: Solver, start: Tensor | None, Y: Tensor | None, *params: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Solution]:
        solution = _with_blocks(problem, solve(replace(problem, X=start, Y=Y), params))
        T = torch.diag_embed(solution.values)
        if problem.is_checked:
            mask = upload(mask_of(problem, solution), T.device)
        else:  # the `resolve` of fixed steps has only the turns among the returned vectors
            mask = torch.ones_like(T, dtype=torch.bool)
        # An alias, since autograd marks the tensors that it is given, and holds the solution.
        return T, solution.vectors.detach(), mask, solution

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Any, Any]:
        inputs = _aligned(args[2:], in_dims[2:], [2, 2, *_ranks(args[0])], args[0])
        return cls.apply(*args[:2], *inputs), (0, 0, 0, None)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        ctx.solved = inputs[0], output[3]
        ctx.mark_non_differentiable(output[2])
        ctx.set_materialize_grads(False)
        save(ctx, *output[:3], *inputs[4:])

    @staticmethod
    def backward(ctx: Any, T_bar: Tensor | None, X_bar: Tensor | None, *_: None) -> Any:
        problem, solution = ctx.solved
        T, X, mask, *params = ctx.saved_tensors
        if torch.is_grad_enabled() and not problem.is_checked:
            raise NotImplementedError(FIRST_ORDER)
        rotate = problem.A.rotate
        T_bar, X_bar = problem.A.cotangents(T, X, T_bar, X_bar)
        if T_bar is None and X_bar is None:
            return (None,) * (4 + len(params))
        S = torch.zeros_like(T) if T_bar is None else mask * (T_bar + T_bar.mT) / 2
        U, Z = rotate(X, S), None
        if X_bar is not None:
            # The close values of a problem with a `closeness` share a block already.
            screens = problem.is_checked and not problem.closeness and not torch.is_grad_enabled()
            N = problem.A.inner(X, X_bar) if screens or problem.M is not None else S
            if screens:
                # Where the loss feels a turn only by rounding, 1 / gap would magnify that.
                noise = rounding_of_turns(problem.epsilon, *norms_of(problem, X, X_bar))
                mask = mask | ((N - N.mT).abs() <= noise)
            Z = Resolve.apply(problem, solution, mask, X_bar, T, X, *params)
            U = U + Z
        M_terms = []
        if problem.M is not None and any(ctx.needs_input_grad[4 + len(problem.A.params) :]):
            V = rotate(X, (rotate(S, T) + rotate(T, S)) / 2)
            M_terms = [(-V if Z is None else -(V + rotate(Z, T) + rotate(X, mask * N) / 2), X)]
            if solution.constraints is not None:
                M_terms += _constraint_terms(problem, solution.constraints, params, X, X_bar, U)
        with without_autocast(X.device):
            gradients = _gradients(problem, params, (U, X), M_terms, Z is None)
        return None, None, None, None, *gradients

    @staticmethod
    def jvp(ctx: Any, *inputs: Tensor | None) -> Any:
        problem, solution = ctx.solved
        tangents = inputs[4:]
        if solution.constraints is not None and any(
            t is not None for t in tangents[len(problem.A.params) :]
        ):
            raise NotImplementedError(_CONSTRAINED_MASS)
        T, X, mask, *params = ctx.saved_tensors
        E, dM_X = _tangents(problem, params, tangents, X)
        dT = problem.A.inner(X, E)
        if dM_X is None:
            dX = Resolve.apply(problem, solution, mask, E, T, X, *params)
        else:
            N = X.mT @ dM_X
            dT = dT - (N @ T + T @ N) / 2
            dX = Resolve.apply(problem, solution, mask, E - dM_X @ T, T, X, *params)
            dX = dX - X @ (mask * N) / 2
        if doubtful(problem, solution.verdicts).any() and not problem.closeness:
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
        problem: Problem, solution: Solution, mask: Tensor, B: Tensor, *_: Tensor
    ) -> Tensor:
        for matrix in problem.matrices:
            matrix.require_unchanged()
        with without_autocast(B.device):
            return solution.resolve(B, mask)

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Any, Any]:
        """Over the matrices in one run; over several loads for one matrix, in turn."""
        if in_dims[_VECTORS] is None:
            return super().vmap(info, in_dims, *args)
        problem, last = args[0], _VECTORS + 1
        blocks = in_front(info.batch_size, args[2:last], in_dims[2:last])
        params = _aligned(
            args[last:], in_dims[last:], _ranks(problem), problem, blocks[-1].ndim - 3
        )
        return cls.apply(*args[:2], *blocks, *params), 0

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.solved = inputs[:2]
        save(ctx, output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, Z_bar: Tensor) -> Any:
        problem, solution = ctx.solved
        Z, mask, B, T, X, *params = ctx.saved_tensors
        Y = Resolve.apply(problem, solution, mask, Z_bar, T, X, *params)
        inner, rotate = problem.A.inner, problem.A.rotate
        mu, nu = mask * inner(X, B), mask * inner(X, Z_bar)
        MY, MZ = problem.mass_times(params, Y), problem.mass_times(params, Z)
        M_terms = [] if problem.M is None else [(-Y, Z @ T + X @ mu), (-X @ nu, Z)]
        T_bar, X_bar = -mask.to(T) * inner(MZ, Y), -(rotate(MY, mu.mT) + rotate(MZ, nu.mT))
        return None, None, None, Y, T_bar, X_bar, *_gradients(problem, params, (Y, Z), M_terms)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        problem, solution = ctx.solved
        Z, mask, B, T, X, *params = ctx.saved_tensors
        dB, dT, dX, *d_params = tangents[3:]
        inner, rotate = problem.A.inner, problem.A.rotate
        mu = mask * inner(X, B)
        dA_Z, dM_Z = _tangents(problem, params, d_params, Z)
        load = dB + dA_Z - problem.mass_times(params, rotate(Z, dT) + rotate(dX, mu))
        drift = inner(dX, problem.mass_times(params, Z))
        if dM_Z is not None:
            load = load - dM_Z @ T - _mass_tangent(problem, params, d_params, X @ mu)
            drift = drift + X.mT @ dM_Z
        return Resolve.apply(problem, solution, mask, load, T, X, *params) - rotate(X, mask * drift)


def _aligned(
    tensors: Sequence[Any],
    dims: Sequence[int | None],
    ranks: Sequence[int],
    problem: Problem,
    least: int = 0,
) -> list[Any]:
    """For a `vmap` rule: its dimension goes before all those of the batch, which has at `least` so
    many, in the tensors that have it. `ranks` counts the dimensions of their members."""
    given = list(zip(tensors, dims, ranks, strict=True))
    depths = [B.ndim - rank - (dim is not None) for B, dim, rank in given if B is not None]
    depth = max([len(problem.A.batch), least, *depths])
    return [
        B
        if dim is None
        else B.movedim(dim, 0)[(slice(None), *[None] * (depth + rank + 1 - B.ndim))]
        for B, dim, rank in given
    ]


def _constraint_terms(
    problem: Problem,
    Y: Tensor,
    params: Sequence[Tensor],
    X: Tensor,
    X_bar: Tensor | None,
    U: Tensor,
) -> list[tuple[Tensor, Tensor]]:
    """What the constraints add to M's gradient. With them, A X = M X T + M Y (Y^T A X), and dX has
    the part -Y Y^T dM X. U is the cotangent of E."""
    if torch.is_grad_enabled() or private.active():
        raise NotImplementedError(_CONSTRAINED_MASS)
    AY = problem.A.apply(params[: len(problem.A.params)], Y)
    along = AY.mT @ U if X_bar is None else AY.mT @ U + Y.mT @ X_bar
    return [(-U, Y @ (AY.mT @ X)), (-Y @ along, X)]


def _ranks(problem: Problem) -> list[int]:
    """How many dimensions of each param belong to one member."""
    return [matrix.rank for matrix in problem.matrices for _ in matrix.params]


def _tangents(
    problem: Problem, params: Params, tangents: Optionals, B: Tensor
) -> tuple[Tensor, Tensor | None]:
    """dA B and dM B."""
    split = len(problem.A.params)
    mass = None if problem.M is None else _mass_tangent(problem, params, tangents, B)
    return problem.A.tangent(params[:split], tangents[:split], B), mass


def _mass_tangent(problem: Problem, params: Params, tangents: Optionals, B: Tensor) -> Tensor:
    assert problem.M is not None
    split = len(problem.A.params)
    return problem.M.tangent(params[split:], tangents[split:], B)


def _gradients(
    problem: Problem,
    params: Params,
    A_term: tuple[Tensor, Tensor],
    M_terms: Sequence[tuple[Tensor, Tensor]],
    symmetric: bool = False,
) -> list[Tensor | None]:
    """The gradients of trace(U^T A V) for one (U, V), and of trace(U^T M V) for several. The first
    is `symmetric` if U V^T is."""
    A, M, (of_A, of_M) = problem.A, problem.M, problem.split(params)
    out: list[Tensor | None] = [None] * len(params)
    if any(param.requires_grad for param in of_A):
        out[: len(of_A)] = (A.symmetric_outer if symmetric else A.outer)(of_A, *A_term)
    if M is not None and M_terms and any(param.requires_grad for param in of_M):
        U, V = (torch.cat(blocks, dim=-1) for blocks in zip(*M_terms, strict=True))
        out[len(of_A) :] = M.outer(of_M, U, V)
    return out
