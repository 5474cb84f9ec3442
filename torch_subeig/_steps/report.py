"""The report of fixed passes. It claims no convergence, and reads the device only when asked."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._core.estimates import VALUE_ROUNDING, Estimates, along
from .._core.search import ATTAINABLE
from .._core.solution import Report, Run, Verdicts
from .._kernels.dispatch import kernels_for
from .._result import Status
from .._support.constants import TINY
from .._support.transfers import download
from .passes import Plan


def report_of(
    values: Tensor, squares: Tensor, plan: Plan, batch: tuple[int, ...], dtype: torch.dtype
) -> Report:
    """For the `values` of a block of this type, and the `squares` of their residuals' norms."""
    method, passes = "wy" if plan.paper else "chebyshev", len(plan.degrees)
    run = Run(
        Status.stopped,
        passes,
        (),
        (plan.steps + passes) * values.numel(),
        method,
        kernels_for(values.device).name,
        (("wy" if plan.paper else "block_davidson", f"steps={plan.steps} was asked for"),),
    )
    return Report(run, partial(_fetched, values, squares, plan, batch, torch.finfo(dtype).eps))


def _fetched(
    values: Tensor, squares: Tensor, plan: Plan, batch: tuple[int, ...], epsilon: float
) -> Verdicts:
    """No gap beyond the last guard is known, so the estimates of the vectors' errors end there."""
    both = download(torch.stack([values, squares.sqrt()]))
    theta, residuals = both.reshape(2, -1, values.shape[-1])
    norm, known = np.abs(theta).max(1, keepdims=True), plan.guarded(theta.shape[1])
    theta, residuals, rounding = theta[:, :known], residuals[:, :known], VALUE_ROUNDING * epsilon
    gaps = np.maximum(np.abs(theta - theta[:, -1:]), TINY)
    sizes = 0 * norm, rounding * norm, rounding * norm
    estimates = Estimates(theta, residuals, gaps, norm, *sizes, epsilon, False)
    columns = np.arange(plan.k)[None, :: plan.order].repeat(len(theta), 0)
    theta, residuals = along(theta, columns), along(residuals, columns)
    with np.errstate(invalid="ignore", over="ignore"):
        found = estimates.verdicts(columns, theta, residuals, ATTAINABLE * epsilon * norm, epsilon)
    found = found._replace(converged=np.zeros(columns.shape, dtype=bool))
    return found.each(lambda field: field.reshape(*batch, -1))
