"""A Hermitian problem: the real solver's 2k vectors of its real form, combined into k."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd.transforms import Looped, in_front
from .._core.order import SIGN_SEED
from .._core.search import FULL_ACCURACY
from .._core.solution import Solution
from .._derivatives.eigenpairs import Solver, with_derivatives
from .._derivatives.watching import watched_phases
from .._inputs.forms import OperatorForm
from .._inputs.problem import Problem
from .._inputs.real_form import real_form, to_complex, to_real
from .._kernels.precision import without_autocast
from .._operators.rows import Rows
from .._result import Status
from .._support.constants import EPSILON
from .._support.errors import EntryError
from .._support.transfers import upload
from .pairing import interim_report, pair, paired_report


def complex_pairs(problem: Problem, solve: Solver) -> Solution:
    start = None if problem.settings.sort else problem.X
    if (callback := problem.settings.callback) is not None:
        problem = problem.asking(callback=lambda info: callback(interim_report(info)))
    try:
        solution = _paired(problem, real := with_derivatives(problem, solve), start)
        if tighter := _tighter_tolerance(problem, solution):
            problem = replace(problem.asking(tol=tighter, k=problem.k), X=real.vectors.detach())
            solution = _paired(problem, with_derivatives(problem, solve), start)
    except EntryError as error:
        raise error.in_complex_terms() from None
    return solution


def mass_times(problem: Problem, B: Tensor) -> Tensor:
    """By the user's M, for a block of the result's kind."""
    if problem.M is None or problem.settings.copies == 1:
        return problem.mass_times(problem.params, B)
    return to_complex(problem.mass_times(problem.params, to_real(B)))


def _tighter_tolerance(problem: Problem, solution: Solution) -> float | None:
    """In a cluster, the residuals of a combination's terms may add up to more than `tol`."""
    if (tol := problem.settings.tol) is None or solution.report.run.status != Status.converged:
        return None
    if (worst := float(solution.verdicts.residuals.max())) <= tol:
        return None
    operators = [form for form in problem.forms if isinstance(form, OperatorForm)]
    precision = max([EPSILON, *(torch.finfo(form.dtype).eps for form in operators)])
    tighter = max(tol**2 / worst / 2, FULL_ACCURACY * precision / EPSILON)
    return tighter if tighter < tol else None


def _paired(problem: Problem, real: Solution, start: Tensor | None) -> Solution:
    """The vectors are Z C. That C is a constant of the derivatives: they turn no vector within its
    cluster, which is also `eigh`'s choice of phase."""
    Z, T = to_complex(real.vectors), None
    with without_autocast(Z.device):
        with torch.no_grad():
            MZ = mass_times(problem, Z.detach()).detach()
            S = None if start is None else to_complex(start[..., : problem.k : 2].to(real.vectors))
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
