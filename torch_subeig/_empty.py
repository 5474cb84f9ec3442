"""A batch without members, whose results are empty, as in torch."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ._core.solution import Report, Run, Verdicts
from ._result import Status


def no_results(A: Tensor, dtype: torch.dtype, *shape: int) -> Tensor:
    """An empty tensor with this shape for each member. Backward reaches A through it."""
    link = A.sum().real
    return link.to(dtype).expand(*A.shape[:-2], *shape).clone()


def no_report(shape: Sequence[int]) -> Report:
    """For values of this shape."""
    kinds = bool, float, float, float, np.int64, bool, float, float
    verdicts = Verdicts(*(np.empty(shape, kind) for kind in kinds))
    return Report.of(Run(Status.converged, 0, (), 0, "", "", ()), verdicts)
