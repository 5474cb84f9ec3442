"""The matrices that fixed passes take. Their entries are never inspected."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._kernels.costs import LANES
from .._kernels.csr import Csr
from .._kernels.dispatch import kernels_for
from .._operators.forms import Form, OperatorForm, Optionals, Params, SparseForm
from .._operators.product import require_block

# Tuned (training): each row's entries are multiplied this often for each column that is projected
# out, before the next projection.
_ENTRIES_PER_PROJECTION = 12


class Matrix(ABC):
    """A symmetric matrix, or a batch of them in one dimension."""

    lanes = 1  # a product costs the same up to the next multiple of so many columns

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self.dtype, self.device, self.kernels = dtype, device, kernels_for(device)

    @abstractmethod
    def times(self, B: Tensor) -> Tensor:
        """A new contiguous block, from a contiguous one."""

    @abstractmethod
    def gradients(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        """Those of trace(U^T A V) in the tensors that the matrix was made from."""

    def stride(self, width: int) -> int:
        """After so many steps, it costs little to project out this many columns."""
        return 1

    def recur(
        self, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: Tensor
    ) -> tuple[Tensor, Tensor]:
        """As the `chebyshev_steps` kernel. For a batch, each row of the `weights` is (members, 1,
        columns), and so is the `center` with one column."""
        rows = weights.unbind()
        for a, b in zip(rows[::2], rows[1::2], strict=True):
            ahead = self.times(Z).addcmul_(Z, center, value=-1).add_(R).mul_(a)
            Z, previous = ahead.addcmul_(previous, b, value=-1), Z
        return Z, previous


class _OfForm(Matrix):
    """C = S A S, for the diagonal `scales` S of a mass, if there is one."""

    def __init__(self, form: Form, scales: Tensor | None, dtype: torch.dtype) -> None:
        super().__init__(dtype, form.device)
        self._form, self._scales = form, scales

    @abstractmethod
    def _multiply(self, B: Tensor) -> Tensor:
        """A B."""

    def times(self, B: Tensor) -> Tensor:
        S = self._scales
        return self._multiply(B) if S is None else self._multiply(B * S).mul_(S)

    def gradients(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        """U and V are in A's own coordinates."""
        form = self._form
        if form.batch:
            U, V = (B.reshape(*form.batch, *B.shape[-2:]) for B in (U, V))
        return form.outer(params, U, V)


class _Dense(_OfForm):
    """It counts as symmetric, so either order of its entries serves."""

    lanes = LANES // 4

    def __init__(self, form: Form, scales: Tensor | None, dtype: torch.dtype) -> None:
        super().__init__(form, scales, dtype)
        A = form.params[0].detach().to(dtype)
        A = (A.mT if A.mT.is_contiguous() else A).contiguous()
        self._A = A.view(-1, form.n, form.n) if form.batch else A

    def _multiply(self, B: Tensor) -> Tensor:
        if self._A.ndim == 2:
            return self.kernels.dense_matmul(self._A, B)
        return self.kernels.members_matmul(self._A, B)


class _Sparse(_OfForm):
    """The scales go into its entries. The members of a batch lie along one diagonal."""

    lanes = LANES // 2

    def __init__(self, form: SparseForm, scales: Tensor | None, dtype: torch.dtype) -> None:
        super().__init__(form, None, dtype)
        pattern, values = form.layout.pattern, form.params[0].detach().to(dtype)
        if scales is not None:
            flat = scales.flatten()
            values = values * flat[pattern.rows()] * flat[pattern.columns]
        self._A = Csr(pattern, values.contiguous())

    def _multiply(self, B: Tensor) -> Tensor:
        # cuSPARSE would need sorted indices, and may allocate, which a CUDA graph cannot hold.
        multiply = self.kernels.csr_matmul if B.is_cpu else self.kernels.repeatable_matmul
        if B.ndim == 2:
            return multiply(self._A, B)
        return multiply(self._A, B.flatten(0, 1)).view(B.shape)

    def stride(self, width: int) -> int:
        pattern = self._A.pattern
        steps = _ENTRIES_PER_PROJECTION * width * pattern.height / max(pattern.entries, 1)
        return math.ceil(steps)

    def recur(
        self, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: Tensor
    ) -> tuple[Tensor, Tensor]:
        if R.ndim > 2:
            return super().recur(R, Z, previous, weights, center)
        return self.kernels.chebyshev_steps(self._A, R, Z, previous, weights, center)


class _Product(_OfForm):
    """A user's function."""

    _form: OperatorForm

    def _multiply(self, B: Tensor) -> Tensor:
        image = self._form.product(B)
        require_block(self._form.name, image, B)
        return torch.empty_like(B).copy_(image.detach())  # the user may have kept it


def as_matrix(form: Form, scales: Tensor | None, dtype: torch.dtype) -> Matrix:
    if isinstance(form, SparseForm):
        return _Sparse(form, scales, dtype)
    return (_Product if isinstance(form, OperatorForm) else _Dense)(form, scales, dtype)
