"""The verdicts on triplets. A V = U S holds to rounding, so a singular value lies within
||A^T u - s v|| of each s."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._core.solution import Report, Run, Verdicts
from .._inputs.rectangular import Tall
from .._inputs.settings import Settings
from .._kernels.dispatch import kernels_for
from .._operators.rows import Rows
from .._result import Info, Status, Step
from .._support.constants import EPSILON, TINY, Array
from .._support.transfers import download, upload

_DEFAULT_RESIDUAL = 1e-10  # in float64: what a value of 1e-4 of the first can reach
_LEAST_DIGITS = 1e-4  # a narrow result's residual may be larger, up to this share of its own value
_NEGLIGIBLE = 1e-3  # of the rounding, in a bound
_PROBES, _PROBE_SEED, _PROBE_MARGIN = 4, 0x5BD5, 16


def rounding_of(tall: Tall) -> float:
    """Of a product with A, over the first value."""
    return float((4 + max(tall.shape[-2:]) ** 0.5) * tall.precision)


def gram_report(tall: Tall, gram: Report, asked: Settings, U: Tensor, S: Tensor, V: Tensor) -> Info:
    """From the report on the Gram matrix's pairs, in descending order."""
    epsilon, tol = torch.finfo(asked.dtype or torch.float64).eps, asked.tol
    info, first = gram.info(), S[..., :1].clamp(min=TINY)
    residuals = (tall.transposed_times(U) - V * S[..., None, :]).norm(dim=-2)
    # The Gram matrix cannot rank values whose squares are within its resolution. But none that is
    # left out exceeds the Frobenius norm of the rest, which random vectors show.
    resolutions = gram.verdicts.resolutions / gram.verdicts.values[..., :1].clip(TINY)
    blur = (S.square() + upload(resolutions, S.device) * first.square()).sqrt() - S
    rounding, doubts = rounding_of(tall) * first + epsilon * S, blur
    if (blur > torch.minimum(_NEGLIGIBLE * rounding, (tol or _DEFAULT_RESIDUAL) * first)).any():
        probes = Rows(tall.order, tall.device).random(_PROBES, _PROBE_SEED).to(V.dtype)
        rest = tall.times(probes - V @ (V.mH @ probes)).norm(dim=(-2, -1))[..., None]
        doubts = torch.minimum(blur, (_PROBE_MARGIN * rest - S).clamp(min=0))
    bounds = (residuals + doubts + rounding) * tall.scales[..., None]
    allowed = torch.minimum(epsilon * first, _LEAST_DIGITS * S).clamp(min=_DEFAULT_RESIDUAL * first)
    if tall.precision > EPSILON:
        allowed = torch.maximum(_LEAST_DIGITS * S, tall.least_tolerance * first)
    accurate = torch.maximum(residuals, doubts) <= (tol * first if tol else allowed)
    # An error in v returns in u, magnified by the values outside over its own.
    errors = info.vector_errors + (rounding / S.clamp(min=TINY)).cpu()
    info = replace(
        info,
        converged=info.converged & accurate.cpu(),
        residuals=(residuals / first).cpu(),
        value_bounds=bounds.cpu(),
        vector_errors=errors.clamp_(max=1),
    )
    if info.status != Status.converged or info.converged.all():
        return info
    cause = (
        f"Singular values of {float((S / first)[~accurate].max()):.1e} times the first have lost "
        "digits to the rounding of the products; info.value_bounds says how many are left. "
        "Lower k, or loosen tol."
    )
    return replace(info, status=Status.stagnated, cause=cause)


def decomposition_report(
    tall: Tall,
    asked: Settings,
    earlier: Info | None,
    values: Array,
    groups: Array,
    residuals: Array,
) -> Info:
    """From all `values`, their clusters, and the residuals of the first k."""
    k, epsilon = residuals.shape[-1], torch.finfo(asked.dtype or torch.float64).eps
    first, own = np.maximum(values[..., :1], TINY), values[..., :k]
    rounding, same = rounding_of(tall) * first, groups[..., :k, None] == groups[..., None, :]
    gaps = np.where(same, np.inf, abs(own[..., None] - values[..., None, :])).min(-1)
    verdicts = Verdicts(
        residuals <= (asked.tol or _DEFAULT_RESIDUAL) * first,
        residuals / first,
        (residuals + rounding + epsilon * own) * download(tall.scales)[..., None],
        np.minimum(rounding / np.maximum(np.minimum(gaps, own), TINY) + epsilon / 2, 1),
        groups[..., :k] - groups[..., k - 1 : k],
        same[..., k:].any(-1),
        own,
        rounding + 0 * own,
    )
    status = Status.converged if verdicts.converged.all() else Status.stagnated
    last, products = Step(torch.from_numpy(verdicts.residuals.reshape(-1, k).max(0)), 0.0), 0
    steps: tuple[Step, ...] = (last,)
    path: tuple[tuple[str, str], ...] = (("direct", "k is near the order"),)
    if earlier is not None:
        steps, products = (*earlier.history, *steps), earlier.products
        path = (*earlier.path, ("direct", "the Gram matrix had lost digits"))
    run = Run(
        status,
        len(steps),
        steps,
        products + tall.order,
        "direct",
        kernels_for(tall.device).name,
        path,
    )
    return Report.of(run, verdicts).info()
