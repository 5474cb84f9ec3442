"""A factored symmetric matrix, as kernels take it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._support.transfers import upload
from .csr import Csr


@dataclass(frozen=True, eq=False)
class SymmetricFactor:
    """A[order][:, order] = U^T diag(pivots) U, in float64.

    The rows of the upper triangular U are sorted, and each begins with its diagonal entry.
    """

    U: Csr
    pivots: Tensor
    order: Tensor

    @cached_property
    def lower(self) -> Csr:
        pattern, places = self.U.pattern.transposed
        return Csr(pattern, self.U.values[places])

    def on(self, device: torch.device) -> SymmetricFactor:
        return SymmetricFactor(
            self.U.on(device), upload(self.pivots, device), upload(self.order, device)
        )
