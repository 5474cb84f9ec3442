"""Fixed steps for `svds`: passes on A^T A, whose far end is known to be zero."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._autograd import transforms
from .._kernels.precision import exact_matmul
from .._methods.blocks import orthonormal
from .._methods.estimates import Verdicts
from .._methods.fixed import Plan
from .._methods.matrices import Matrix
from .._operators.forms import Optionals, Params
from .._result import SvdResult
from .._solve.fixed import FixedSteps
from .._support.constants import TINY
from .._support.tensors import promoted
from .rectangular import Tall


class Gram(Matrix):
    """A^T A, for an A of this `shape` that is made from the `params`."""

    shape: tuple[int, ...]
    params: Params

    @abstractmethod
    def image(self, V: Tensor) -> Tensor:
        """A V, differentiably."""

    def gradients(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        with torch.enable_grad():
            left, right = self.image(torch.cat([U, V], dim=-1)).chunk(2, dim=-1)
            return torch.autograd.grad((left * right).sum(), list(params))


class DenseGram(Gram):
    """In A's own precision."""

    def __init__(self, A: Tensor) -> None:
        self.shape, A = tuple(A.shape), promoted(A)
        super().__init__(A.dtype, A.device)
        # An alias, so that its gradient stops here and does not run the hooks of the user's tensor.
        self.params = (A.flatten(0, -3) if A.ndim > 3 else A.view_as(A),)
        self._A = self.params[0].detach()

    def image(self, V: Tensor) -> Tensor:
        if transforms.differentiated([V, *self.params]):
            return exact_matmul(self.params[0], V)
        return self._plain_image(V)

    def _plain_image(self, V: Tensor) -> Tensor:
        if V.ndim == 2 and V.is_cpu and self._A.is_contiguous():
            return self.kernels.dense_matmul(self._A, V)
        return exact_matmul(self._A, V)

    def times(self, B: Tensor) -> Tensor:
        return exact_matmul(self._plain_image(B).mT, self._A).mT.contiguous()


class SparseGram(Gram):
    """It has been checked, and is held in float64."""

    def __init__(self, tall: Tall) -> None:
        super().__init__(torch.float64, tall.device)
        self.shape, self.params, self._scale = tall.shape, tall.params, tall.scales
        self._times = tall.transposed_times if tall.wide else tall.times
        self._transposed_times = tall.times if tall.wide else tall.transposed_times

    def image(self, V: Tensor) -> Tensor:
        return self._times(V) * self._scale

    def times(self, B: Tensor) -> Tensor:
        return self._transposed_times(self.image(B)).mul_(self._scale)


def triplets_in_steps(
    gram: Gram, start: Tensor, k: int, steps: int, dtype: torch.dtype
) -> SvdResult:
    """From the columns of an earlier V."""
    batch, plan = gram.shape[:-2], Plan(k, -1, steps, far=0.0, opens=True)
    fixed = FixedSteps(gram, gram.shape[-1], gram.params, batch)
    solution = fixed.with_gradient(fixed.from_start(start, plan, False), gram.dtype)
    V = solution.vectors
    B = gram.image(V.flatten(0, -3) if len(batch) > 1 else V).view(*gram.shape[:-1], k)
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
