"""A Hermitian problem: the real solver's 2k vectors of its real form, combined into k."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd.transforms import Looped, in_front
from .._inputs.problem import Problem
from .._kernels.precision import without_autocast
from .._methods.estimates import Verdicts
from .._methods.options import Chebyshev, Davidson, MethodOptions, Preconditioned
from .._methods.order import SIGN_SEED
from .._methods.search import FULL_ACCURACY
from .._methods.target import Target
from .._operators.complex import on_real_blocks, real_form, to_complex, to_real
from .._operators.product import ProductOperator
from .._operators.rows import Rows
from .._operators.user import preconditioned
from .._result import Info, Status, Step
from .._support.constants import EPSILON, TINY, Array
from .._support.errors import EntryError
from .._support.transfers import upload
from .derivatives import Solver, with_derivatives
from .solution import Report, Solution
from .watching import watched_phases


def complex_pairs(problem: Problem, solve: Solver) -> Solution:
    """The problem that the solver gets has twice the order, and asks for twice as many pairs."""
    settings, start = problem.settings, None if problem.settings.sort else problem.X
    X, Y = (None if B is None else real_form(B) for B in (problem.X, problem.Y))
    problem = replace(problem, X=X, Y=Y).asking(
        k=2 * problem.k,
        method=_method_for_real_form(settings.method),
        callback=(callback := settings.callback) and (lambda info: callback(interim_report(info))),
    )
    try:
        solution = _paired(problem, real := with_derivatives(problem, solve), start)
        if tighter := _tighter_tolerance(problem, solution):
            problem = replace(problem.asking(tol=tighter, k=problem.k), X=real.vectors.detach())
            solution = _paired(problem, with_derivatives(problem, solve), start)
    except EntryError as error:
        raise error.in_complex_terms() from None
    return solution


def as_real(problem: Problem, B: Tensor) -> Tensor:
    """The user's vectors as those of the problem's A and M."""
    return to_real(B) if problem.A.is_real_form else B


def as_users(problem: Problem, B: Tensor) -> Tensor:
    """The way back."""
    return to_complex(B) if problem.A.is_real_form else B


def start_from(problem: Problem, basis: Tensor) -> Tensor:
    """From `Solution.basis`. That of a real form has iz beside each vector z."""
    return to_complex(basis[..., ::2]) if problem.A.is_real_form else basis


def mass_times(problem: Problem, B: Tensor) -> Tensor:
    """By the user's M, for a block of the result's kind."""
    if problem.M is None:
        return B
    return as_users(problem, problem.mass_times(problem.params, as_real(problem, B)))


def _method_for_real_form(method: MethodOptions) -> MethodOptions:
    def real(apply: Any) -> Any:
        multiply = partial(preconditioned, apply)
        return None if apply is None else partial(on_real_blocks, "The preconditioner", multiply)

    if isinstance(method, Chebyshev):
        return replace(method, guard=method.guard and 2 * method.guard)
    if isinstance(method, Preconditioned):
        return Preconditioned(real(method.apply))
    if isinstance(method, Davidson):
        return Davidson(real(method.preconditioner), method.max_basis and 2 * method.max_basis)
    return method


def _tighter_tolerance(problem: Problem, solution: Solution) -> float | None:
    """In a cluster, the residuals of a combination's terms may add up to more than `tol`."""
    if (tol := problem.settings.tol) is None or solution.report.run.status != Status.converged:
        return None
    if (worst := float(solution.verdicts.residuals.max())) <= tol:
        return None
    operators = [matrix for matrix in problem.matrices if isinstance(matrix, ProductOperator)]
    precision = max([EPSILON, *(torch.finfo(matrix.dtype).eps for matrix in operators)])
    tighter = max(tol**2 / worst / 2, FULL_ACCURACY * precision / EPSILON)
    return tighter if tighter < tol else None


def _paired(problem: Problem, real: Solution, start: Tensor | None) -> Solution:
    """The vectors are Z C. That C is a constant of the derivatives: they turn no vector within its
    cluster, which is also `eigh`'s choice of phase."""
    Z, T = to_complex(real.vectors), None
    with without_autocast(Z.device):
        with torch.no_grad():
            MZ = mass_times(problem, Z.detach()).detach()
            S = None if start is None else start[..., : problem.k // 2].to(Z)
        C, GC, values, pairing = _Combination.apply(problem, real, Z.detach(), MZ, S)
        report, vectors = paired_report(real.report, pairing), Z @ C
        if problem.closeness is None:
            change = real.values - real.values.detach()  # zero, with the derivatives
            values = values + (change[..., None] * (GC.conj() * C).real).sum(-2)
            values, vectors = watched_phases(
                problem.epsilon, report.verdicts.clusters, values, vectors
            )
        else:
            assert real.T is not None
            T = torch.diag_embed(values) + GC.mH @ (real.T - real.T.detach()).to(C.dtype) @ C
    chosen = pairing.chosen.reshape(*real.verdicts.values.shape[:-1], -1)

    def basis() -> Tensor:
        guards = real.start_for_nearby()[..., problem.k :]
        return torch.cat([real_form(vectors.detach()), guards], dim=-1)

    return replace(
        real,
        values=values,
        vectors=vectors,
        report=report,
        basis=basis,
        copies_at_cut=lambda: real.copies_at_cut() // 2,
        T=T,
        blocks=None if real.blocks is None else np.take_along_axis(real.blocks, chosen, -1),
    )


class _Combination(Looped):
    """C, G C, the values and the pairing, from plain tensors that hold all of `vmap`'s members."""

    @staticmethod
    def forward(problem: Problem, real: Solution, Z: Tensor, MZ: Tensor, S: Tensor | None) -> Any:
        n, width = Z.shape[-2:]
        reference = Rows(n, Z.device).random(1, SIGN_SEED).to(Z.dtype) if S is None else S
        products = Z.mH @ MZ, reference.mH @ MZ
        G, overlap = (B.numpy(force=True).reshape(-1, *B.shape[-2:]) for B in products)
        values = real.verdicts.values.reshape(-1, width)
        found = pair(G, values, overlap, problem.settings.goal, S is None)
        arrays = found.C, found.GC, found.values.copy()
        return *(upload(a.reshape(*Z.shape[:-2], *a.shape[1:]), Z.device) for a in arrays), found

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Any, Any]:
        Z, MZ, S = in_front(info.batch_size, args[2:], in_dims[2:])
        S = S if S is None else S[(slice(None), *[None] * (Z.ndim - S.ndim))]
        return cls.apply(*args[:2], Z, MZ, S), (0, 0, 0, None)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        ctx.mark_non_differentiable(*output[:3])

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> tuple[None, ...]:
        return None, None, None, None


# From 2k eigenvectors of the real form to k complex ones, in small matrices on the host.
#
# Read as complex vectors Z, they are all eigenvectors, but span only k dimensions; or a few more,
# if k cuts a cluster. Every other one will not do at a repeated value. So the result is Z C, where
# C comes from the Gram matrix G = Z^H M Z. Arrays have one leading dimension, for the batch.


@dataclass(frozen=True)
class Pairing:
    """The complex vectors, as combinations of the real form's."""

    C: Array  # (members, 2k, k)
    GC: Array
    values: Array  # (members, k)
    chosen: Array  # the column of Z that each one stems from
    spreads: Array  # what the differences among the values in a combination add to its residual


def _adjoint(B: Array) -> Array:
    return B.conj().swapaxes(1, 2)


def _independent(G: Array, ranks: Array) -> Array:
    """k columns, by pivoted Cholesky. The j-th is among the first 2j by rank, which always hold a
    new direction; so a cut cluster's spare directions displace no value before it."""
    count, k = len(G), G.shape[1] // 2
    L, left = np.zeros((count, 2 * k, k), G.dtype), np.ones((count, 2 * k))
    chosen, members = np.empty((count, k), np.int64), np.arange(count)
    for j in range(k):
        chosen[:, j] = pivot = np.where(ranks < 2 * j + 2, left, -1).argmax(1)
        column = G[members, :, pivot] - (L[..., :j] @ L[members, pivot, :j, None].conj())[..., 0]
        L[..., j] = column / np.sqrt(np.maximum(left[members, pivot], TINY))[:, None]
        left -= np.abs(L[..., j]) ** 2
    return chosen


def _continuing(chosen: Array) -> Array:
    """The order that puts each column in the place of the start's vector that it continues."""
    places, k = chosen // 2, chosen.shape[1]
    for own in places if (np.sort(places) != np.arange(k)).any() else ():
        first = np.unique(own, return_index=True)[1]
        own[np.delete(np.arange(k), first)] = np.delete(np.arange(k), own[first])
    return places.argsort(1)


def pair(G: Array, values: Array, overlap: Array, goal: Target | None, cold: bool) -> Pairing:
    """`overlap` is S^H M Z, for the k vectors S that fix the phases. Unless `cold`, they fix the
    order too."""
    G = (G + _adjoint(G)) / 2
    distances = 0 * values if goal is None else goal.distance(values)
    chosen = _independent(G, distances.argsort(1, kind="stable").argsort(1))
    # G / 2 averages a vector with its twin, so no combination magnifies their errors.
    C = np.take_along_axis(G, chosen[:, None], 2)
    squares, U = np.linalg.eigh(_adjoint(C) @ G @ C)
    C = C @ (U / np.sqrt(np.maximum(squares, TINY))[:, None]) @ _adjoint(U)
    means = np.take_along_axis(values, chosen, 1)
    means = means + ((values[..., None] - means[:, None]) * ((G @ C).conj() * C).real).sum(1)
    order = means.argsort(1, kind="stable") if cold else _continuing(chosen)
    C = np.take_along_axis(C, order[:, None], 2)
    C = C * np.exp(-1j * np.angle((overlap.swapaxes(1, 2) * C).sum(1)))[:, None]
    means, chosen = (np.take_along_axis(each, order, 1) for each in (means, chosen))
    unit = np.maximum(np.abs(values).max(1, keepdims=True), np.finfo(float).tiny)
    offsets = (values[..., None] - means[:, None]) / unit[..., None] * C
    spreads = np.sqrt(np.abs(((G @ offsets).conj() * offsets).sum(1))) * unit
    return Pairing(C, G @ C, means, chosen, spreads)


def paired_report(real: Report, pairing: Pairing) -> Report:
    run = real.run._replace(history=_halved(real.run.history))
    return Report(run, lambda: _combined(real.verdicts, pairing))


def _combined(real: Verdicts, pairing: Pairing) -> Verdicts:
    """The errors of a combination are bounded by those of its terms."""
    shape, weights = (*real.values.shape[:-1], -1), np.abs(pairing.C)
    real = real.each(lambda field: field.reshape(len(weights), -1))
    own = real.each(lambda field: np.take_along_axis(field, pairing.chosen, 1))

    def summed(field: Array) -> Array:
        return (field[:, None] @ weights)[:, 0]

    bounds = summed(real.value_bounds)
    widened = np.hypot(bounds, pairing.spreads)
    present = (own.clusters[..., None] == np.arange(own.clusters.max() + 1)).any(1)
    return own._replace(
        converged=own.converged & (summed(real.residuals * ~real.converged) <= own.residuals),
        residuals=summed(real.residuals) * np.divide(widened, bounds, 0 * bounds, where=bounds > 0),
        value_bounds=widened,
        vector_errors=np.minimum(summed(real.vector_errors), 1),
        clusters=np.take_along_axis(present.cumsum(1) - 1, own.clusters, 1),
        values=pairing.values,
    ).each(lambda field: field.reshape(shape))


def interim_report(info: Info) -> Info:
    """For a callback: the worse of each two columns."""
    return replace(
        info,
        converged=~_worse(~info.converged),
        residuals=_worse(info.residuals),
        value_bounds=_worse(info.value_bounds),
        vector_errors=_worse(info.vector_errors),
        clusters=info.clusters[..., ::2].unique(return_inverse=True)[1],
        history=_halved(info.history),
    )


def _halved(history: Sequence[Step]) -> tuple[Step, ...]:
    return tuple(Step(_worse(step.residuals), step.correction) for step in history)


def _worse(field: torch.Tensor) -> torch.Tensor:
    """A stage may have an odd number of columns."""
    return torch.maximum(field[..., ::2], torch.cat([field, field[..., -1:]], -1)[..., 1::2])
