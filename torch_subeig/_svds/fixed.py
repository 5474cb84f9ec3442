"""Fixed steps for `svds`: passes on A^T A, whose far end is known to be zero."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._autograd import transforms
from .._inputs.problem import Problem
from .._inputs.settings import Settings
from .._kernels.precision import exact_matmul
from .._methods.blocks import orthonormal
from .._methods.estimates import Verdicts
from .._operators.base import Optionals, Params, SymmetricOperator
from .._operators.rows import Rows
from .._result import SvdResult
from .._solve.fixed import fixed_steps
from .._support.constants import TINY
from .._support.tensors import promoted
from .rectangular import Tall


class Gram(SymmetricOperator):
    """A^T A for fixed steps: a dense A in its own precision, and a sparse one in float64."""

    rank, bounds = 2, (0.0, math.inf)

    def __init__(self, A: Tensor | Tall) -> None:
        super().__init__(Rows(A.shape[-1], A.device))
        self.shape, self.batch, self._A = tuple(A.shape), tuple(A.shape[:-2]), A
        if isinstance(A, Tall):
            self.params = A.params
        else:  # an alias, so that the gradient stops here and does not run the user's hooks
            self._A = promoted(A).view_as(A)
            self.params, self.dtype = (self._A,), self._A.dtype

    def image(self, V: Tensor, transposed: bool = False) -> Tensor:
        """A V or A^T V, differentiably."""
        if isinstance(A := self._A, Tall):
            return (A.transposed_times if A.wide != transposed else A.times)(V) * A.scales
        A = A.flatten(0, -3) if V.ndim < A.ndim else A
        if transposed:
            return exact_matmul(V.mT, A).mT.contiguous()
        if A.is_cpu and V.ndim == 2 and A.is_contiguous() and not transforms.differentiated([A, V]):
            return self.rows.kernels.dense_matmul(A, V)
        return exact_matmul(A, V)

    def _multiply(self, B: Tensor) -> Tensor:
        return self.image(self.image(B), transposed=True)

    def outer(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        with torch.enable_grad():
            left, right = self.image(torch.cat([U, V], dim=-1).detach()).chunk(2, dim=-1)
            return torch.autograd.grad((left * right).sum(), self.params)


def triplets_in_steps(gram: Gram, start: Tensor, asked: Settings, dtype: torch.dtype) -> SvdResult:
    """From the columns of an earlier V."""
    problem = Problem(gram, None, start, asked, gram.dtype)
    solution, batch, k = fixed_steps(problem), gram.batch, problem.k
    V = solution.vectors
    B = gram.image(V)
    S = torch.linalg.vector_norm(B, dim=-2)
    U = B / S.clamp(min=torch.finfo(S.dtype).tiny)[..., None, :]
    if k > 1:  # beyond the rank, A V is rounding, and has no gradient
        Q = orthonormal(U.detach().reshape(-1, *U.shape[-2:]) if batch else U.detach()).view(
            U.shape
        )
        resolved = torch.finfo(S.dtype).eps ** 0.5 * S.amax(-1, keepdim=True) < S
        U = torch.where(resolved[..., None, :], U - U.detach(), 0) + Q
    report = solution.report.revised(partial(_of_triplets, torch.finfo(gram.dtype).eps))
    return SvdResult(U.to(dtype), S.to(dtype), V.mT.to(dtype), report.info())


def _of_triplets(epsilon: float, gram: Verdicts) -> Verdicts:
    """A triplet's residual is that of the Gram matrix over its value, unless that is rounding."""
    squares = np.maximum(gram.values, TINY)
    first = np.sqrt(squares.max(-1, keepdims=True))
    resolved = np.maximum(np.sqrt(squares), math.sqrt(epsilon) * first)
    residuals, bounds = gram.residuals * first / resolved, gram.value_bounds / resolved
    return gram._replace(residuals=residuals, value_bounds=bounds, values=np.sqrt(squares))
