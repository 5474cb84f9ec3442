"""Fixed steps for `svds`: passes on A^T A, whose far end is known to be zero."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._inputs.problem import Problem
from .._inputs.settings import Settings
from .._methods.blocks import orthonormal
from .._methods.estimates import Verdicts
from .._result import SvdResult
from .._solve.fixed import FixedSteps
from .._support.constants import TINY
from .gram import Gram


def triplets_in_steps(gram: Gram, start: Tensor, asked: Settings, dtype: torch.dtype) -> SvdResult:
    """From the columns of an earlier V. Under steps="auto" it may raise `HandOver`."""
    problem = Problem(gram, None, start, asked, gram.dtype)
    steps, batch, k = FixedSteps(problem), gram.batch, problem.k
    solution = steps.differentiable(steps.from_start(start))
    V = solution.vectors
    B = gram.times(V)
    S = torch.linalg.vector_norm(B, dim=-2)
    U = B / S.clamp(min=torch.finfo(S.dtype).tiny)[..., None, :]
    if k > 1:  # beyond the rank, A V is rounding, and has no gradient
        Q = orthonormal(U.detach().reshape(-1, *U.shape[-2:]) if batch else U.detach()).view(
            U.shape
        )
        resolved = torch.finfo(S.dtype).eps ** 0.5 * S.amax(-1, keepdim=True) < S
        U = torch.where(resolved[..., None, :], U - U.detach(), 0) + Q
    report = solution.report.revised(partial(_of_triplets, gram.units, torch.finfo(gram.dtype).eps))
    return SvdResult(U.to(dtype), (S * gram.units).to(dtype), V.mT.to(dtype), report.info())


def _of_triplets(units: Tensor, epsilon: float, gram: Verdicts) -> Verdicts:
    """A triplet's residual is that of the Gram matrix over its value, unless that is rounding."""
    squares = np.maximum(gram.values, TINY)
    first = np.sqrt(squares.max(-1, keepdims=True))
    resolved = np.maximum(np.sqrt(squares), math.sqrt(epsilon) * first)
    residuals, bounds = gram.residuals * first / resolved, gram.value_bounds / resolved
    unit = float(units)
    return gram._replace(
        residuals=residuals, value_bounds=unit * bounds, values=unit * np.sqrt(squares)
    )
