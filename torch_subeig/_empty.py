"""A batch without members, whose results are empty, as in torch."""

from __future__ import annotations

import torch
from torch import Tensor

from ._result import Info, Status


def no_results(A: Tensor, dtype: torch.dtype, *shape: int) -> Tensor:
    """An empty tensor with this shape for each member. Backward reaches A through it."""
    link = A.sum().real
    return link.to(dtype).expand(*A.shape[:-2], *shape).clone()


def no_report(A: Tensor, k: int) -> Info:
    kinds = torch.bool, torch.float64, torch.float64, torch.float64, torch.int64
    converged, residuals, bounds, errors, clusters = (
        torch.empty(*A.shape[:-2], k, dtype=kind, device="cpu") for kind in kinds
    )
    return Info(Status.converged, converged, residuals, bounds, errors, clusters, False, 0, 0)
