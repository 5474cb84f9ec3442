"""svds."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._autograd import transforms
from ._call import Call, act_on_failure
from ._complex.call import parse_call
from ._core.estimates import overlapping
from ._core.search import FULL_ACCURACY
from ._derivatives.triplets import Clusters, Triplets
from ._empty import no_report, no_results
from ._inputs import settings
from ._inputs.matrices import sparse_entries
from ._inputs.operator import Operator
from ._inputs.rectangular import Tall, as_rectangular, as_tall, is_dense
from ._inputs.settings import Settings
from ._inputs.tensors import as_dense, is_complex, result_dtype, rounded
from ._kernels.precision import without_autocast
from ._nonfinite import mended, spoiled, spoiled_report, zero_link
from ._operators.base import require_finite
from ._operators.rows import Rows
from ._result import Info, Status, SvdResult
from ._solver.task import Closeness
from ._steps.singular import DenseGram, Gram, SparseGram, triplets
from ._steps.solve import refuse_transforms
from ._support import torch_private as private
from ._support.constants import EPSILON, TINY
from ._support.devices import device_of, on_device_of, refuse_capture
from ._support.scalars import integer
from ._support.transfers import download, upload

_SUBSPACE = Closeness(2.0)  # only the span of the Gram matrix's vectors is differentiated
_FIRST_SHARE = 0.25  # the last value is first assumed to be this share of the first
_ROUNDING_SHARE = 1 / 64  # of a narrow result's, at which products with A stop by default
_DEFAULT_RESIDUAL = 1e-10  # in float64: what a value of 1e-4 of the first can reach
_LEAST_DIGITS = 1e-4  # a narrow result's residual may be larger, up to this share of its own value
_MOST_DECOMPOSED, _MOST_WRITTEN_OUT = 2048, 1 << 25  # the order and the entries: a few seconds
_PROBES, _PROBE_SEED, _PROBE_MARGIN = 4, 0x5BD5, 16


@transforms.uncompiled
@on_device_of("A", "start")
def svds(
    A: Any,
    k: int = 6,
    *,
    start: Any = None,
    tol: float | None = None,
    seed: int = 0,
    max_iter: int | None = None,
    dtype: torch.dtype | None = None,
    on_failure: str = "warn",
    steps: int | None = None,
    nonfinite: str = "raise",
) -> SvdResult:
    """The k largest singular triplets of A, differentiably, like a cut ``torch.linalg.svd``.

    They come from the pairs of the smaller Gram matrix, in float64. So a value s has a residual of
    about 1e-15 S[0] / s, relative to S[0]. ``info`` holds the triplets' own residuals and bounds.
    Where too many digits are lost, a matrix with up to 2,048 singular values is decomposed whole,
    and for a larger one those triplets are not ``converged``.

    Args:
        A: Real or complex, (..., m, n): a dense or sparse tensor, a NumPy array or a SciPy sparse
            matrix.
        k: The number of triplets, at most min(m, n).
        start: An earlier ``Vh``, of at least k rows. The result keeps its signs.
        tol: Stop when every ||A^H u - s v|| <= tol S[0]. By default the solve is as accurate as it
            can be, and must reach 1e-10, or the rounding of a narrower result.
        seed: As in ``eigsh``.
        max_iter: As in ``refine``.
        dtype: As in ``refine``.
        on_failure: As in ``refine``.
        steps: Fixed work from the ``start``, as in ``refine``: about so many products with A^T A,
            for a real A. A dense one keeps its precision, so in float32 values below a hundredth
            of the first are rough. A sparse one is checked first, for which a GPU is waited for.
        nonfinite: As in ``refine``.

    Returns:
        An ``SvdResult``: U (..., m, k), descending S (..., k), and Vh (..., k, n).

    Examples:
        >>> U, S, Vh = svds(torch.diag(torch.arange(1.0, 9.0))[:, 3:], 2)
        >>> S, U.shape, Vh.shape
        (tensor([8., 7.]), torch.Size([8, 2]), torch.Size([2, 5]))
    """
    k = integer("k", k, least=1)
    asked = settings.parse(
        k=k,
        which="LA",
        tol=tol,
        seed=seed,
        max_iter=max_iter,
        dtype=dtype,
        on_failure=on_failure,
        steps=steps,
        nonfinite=nonfinite,
    )
    if private.active():
        raise NotImplementedError("svds has derivatives by torch.autograd, but not by torch.func.")
    device = device_of(start)
    A = as_rectangular(A, device)
    if k > min(A.shape[-2:]):
        raise ValueError(f"k = {k} exceeds the {min(A.shape[-2:])} singular values of A. Lower k.")
    if asked.copies > 1 and not is_complex(A):
        raise TypeError(f"dtype is {dtype}, but A is real.")
    Vh = None if start is None else _checked_start(start, A, k)
    if steps is not None and (Vh is None or is_complex(A)):
        raise ValueError(
            "steps needs a real A and a start, such as the Vh of a call without steps."
        )
    solve = _solved if steps is None or 0 in A.shape else _in_steps
    try:
        return solve(A, Vh, k, asked, device)
    except ValueError as error:
        if not asked.propagates:
            raise
        return _propagated(partial(solve, k=k, asked=asked, device=device), A, Vh, k, asked, error)


def _in_steps(
    A: Any, Vh: Tensor | None, k: int, asked: Settings, device: torch.device
) -> SvdResult:
    assert Vh is not None and asked.steps is not None
    refuse_transforms()
    with without_autocast(device_of(A, otherwise=device)):
        if is_dense(A):
            gram: Gram = DenseGram(A)
            given = A.dtype
        else:
            gram, given = SparseGram(tall := as_tall(A, device)), tall.dtype
        return triplets(gram, Vh.mT, k, asked.steps, asked.dtype or result_dtype(given))


def _propagated(
    solve: Callable[[Any, Tensor | None], SvdResult],
    A: Any,
    Vh: Tensor | None,
    k: int,
    asked: Settings,
    error: ValueError,
) -> SvdResult:
    """NaN for the members that are not finite, and the triplets of the others; or the error."""
    entries = A if is_dense(A) else sparse_entries("A", A, device_of(Vh))[2][None]
    link = zero_link(entries, 2)
    link = link if Vh is None else link + zero_link(Vh.to(link.device), 2)
    if not (bad := link.isnan()).any():
        raise error
    if bad.all():
        (*batch, m, n), dtype = A.shape, asked.dtype or result_dtype(entries.dtype)
        U, Vh = (rounded(entries.new_zeros(*batch, *shape), dtype) for shape in ((m, k), (k, n)))
        parts, info = [U, U.real[..., 0, :], Vh], None
    else:
        result = solve(mended(A, 2), None if Vh is None else mended(Vh, 2))
        parts, info = list(result), result.info
    U, S, Vh = spoiled(parts, link)
    return SvdResult(U, S, Vh, spoiled_report(info, bad, k))


def _solved(A: Any, Vh: Tensor | None, k: int, asked: Settings, device: torch.device) -> SvdResult:
    refuse_capture(device_of(A, otherwise=device))
    tall = as_tall(A, device)
    dtype = asked.dtype or result_dtype(tall.dtype)
    with without_autocast(tall.device):
        X = None if Vh is None else _as_start(Vh, tall)
        U, S, V, info = _triplets(tall, X, k, replace(asked, dtype=dtype, steps=None))
    U, V = (V, U) if tall.wide else (U, V)
    U, S, Vh = (rounded(B, dtype) for B in (U, S * tall.scales[..., None], V.mH.resolve_conj()))
    result = SvdResult(U, S, Vh, info)
    act_on_failure(result, asked.on_failure)
    return result


def _triplets(
    tall: Tall, X: Tensor | None, k: int, asked: Settings
) -> tuple[Tensor, Tensor, Tensor, Info]:
    """From the Gram matrix; or from all triplets, if that has lost digits and A is not large."""
    if 0 in tall.shape:
        A, real = tall.dense(), torch.float64
        U, V = (no_results(A, A.dtype, size, k) for size in A.shape[-2:])
        return U, no_results(A, real, k), V, no_report(A, k)
    call, V = _solve_gram(tall, X, replace(asked, on_failure="ignore", check=False))
    clusters, order = _clusters(call)
    B = tall.times(V)
    U, S, Q = Triplets.apply(B, tall.times(V.detach()) if B.requires_grad else B, clusters)
    V = V @ Q
    with torch.no_grad():
        info = _report(tall, call, order, asked.tol, U.detach(), S.detach(), V.detach())
    small = tall.order <= _MOST_DECOMPOSED and math.prod(tall.shape[-2:]) <= _MOST_WRITTEN_OUT
    if info.status == Status.stagnated and small:
        return _decomposed(tall, V.detach() if X is None else X[..., :k], asked, info)
    return U, S, V, info


def _decomposed(
    tall: Tall, reference: Tensor, asked: Settings, earlier: Info
) -> tuple[Tensor, Tensor, Tensor, Info]:
    """LAPACK's decomposition, cut to the columns of the `reference`, and with their signs."""
    A, k, epsilon = tall.dense(), reference.shape[-1], torch.finfo(asked.dtype or torch.float64).eps
    values = download(torch.linalg.svdvals(A.detach()))
    first = np.maximum(values[..., :1], TINY)
    rounding = (4 + max(tall.shape[-2:]) ** 0.5) * EPSILON * first
    groups = overlapping(values, rounding + epsilon * values)
    same = groups[..., None] == groups[..., None, :]
    cut = same[..., k:].any(-1) & (np.arange(tall.order) < k)
    masks = upload(same, A.device), upload(cut, A.device)
    clusters = Clusters(*masks, epsilon, FULL_ACCURACY, tall.order)
    U, S, V = (B[..., :k] for B in Triplets.apply(A, A, clusters))
    signs = (V.detach().conj() * reference).sum(-2, keepdim=True).sgn()
    U, V = (B * (signs + (signs == 0)) for B in (U, V))
    residuals = download((A.mH @ U - V * S[..., None, :]).norm(dim=-2))
    gaps = np.where(same, np.inf, abs(values[..., None] - values[..., None, :])).min(-1)[..., :k]
    errors = rounding / np.maximum(np.minimum(gaps, values[..., :k]), TINY) + epsilon / 2
    bounds = (residuals + rounding + epsilon * values[..., :k]) * download(tall.scales)[..., None]
    converged = torch.from_numpy(residuals <= (asked.tol or _DEFAULT_RESIDUAL) * first)
    info = replace(
        earlier,
        status=Status.converged if converged.all() else Status.stagnated,
        converged=converged,
        residuals=torch.from_numpy(residuals / first),
        value_bounds=torch.from_numpy(bounds),
        vector_errors=torch.from_numpy(np.minimum(errors, 1)),
        clusters=torch.from_numpy(groups[..., :k] - groups[..., k - 1 : k]),
        cuts_cluster=bool(cut.any()),
        method="direct",
        path=(*earlier.path, ("direct", "the Gram matrix had lost digits")),
        cause="",
    )
    return U, S, V, info


def _checked_start(start: Any, A: Any, k: int) -> Tensor:
    Vh, shape = as_dense("start", start).detach(), tuple(A.shape)
    batches = zip(Vh.shape[-3::-1], shape[-3::-1], strict=False)
    fits = 2 <= Vh.ndim <= len(shape) and all(ours in (1, size) for ours, size in batches)
    if not (fits and Vh.shape[-1] == shape[-1] and k <= Vh.shape[-2] <= min(shape[-2:])):
        raise ValueError(
            f"start must be an earlier Vh, of shape {(*shape[:-2], k, shape[-1])} or with more "
            f"rows, but has shape {tuple(Vh.shape)}."
        )
    if Vh.is_complex() and not is_complex(A):
        raise TypeError("start is complex, but A is real. Pass an earlier Vh of A.")
    return Vh


def _as_start(Vh: Tensor, tall: Tall) -> Tensor:
    require_finite("start", Vh)
    V = Vh.mH.resolve_conj().to(tall.device, tall.working)
    with torch.no_grad():
        return tall.transposed_times(V).detach() if tall.wide else V


def _solve_gram(tall: Tall, X: Tensor | None, asked: Settings) -> tuple[Call, Tensor]:
    """A triplet's residual is the Gram matrix's over its value, so the last one sets the `tol`."""
    G, share = tall.gram(), 1.0 if asked.k == 1 else _FIRST_SHARE
    rounding = torch.finfo(asked.dtype or torch.float64).eps
    aim = asked.tol or _ROUNDING_SHARE * rounding * isinstance(G, Operator)
    while True:
        tol = aim * share if aim * share > FULL_ACCURACY else None
        call = parse_call(G, X, None, replace(asked, tol=tol))
        V = call.solve(_SUBSPACE)[1]
        solved = call.task.solutions[-1]
        squares = solved.values.clip(TINY)
        least = float(np.sqrt(squares.min(-1) / squares.max(-1)).min())
        if tol is None or least >= share or solved.info.status != Status.converged:
            return call, V
        X, share = V.detach(), least / 2


def _clusters(call: Call) -> tuple[Clusters, Tensor]:
    """Also the order that makes the Gram matrix's values descend."""
    solved, device = call.task.solutions[-1], call.A.device
    order = torch.from_numpy(np.argsort(-call.values, axis=-1, kind="stable"))
    groups, cut = (B.gather(-1, order) for B in (call.info.clusters, call.cut))
    same = groups[..., None] == groups[..., None, :]
    masks, length = (upload(same, device), upload(cut, device)), call.A.n // call.settings.copies
    return Clusters(*masks, call.task.epsilon, solved.tol, length), order


def _report(
    tall: Tall, call: Call, order: Tensor, tol: float | None, U: Tensor, S: Tensor, V: Tensor
) -> Info:
    """A V = U S holds to rounding, so a singular value lies within ||A^T u - s v|| of each s."""
    solved, epsilon = call.task.solutions[-1], call.task.epsilon
    info, first = call.info, S[..., :1].clamp(min=TINY)
    residuals = (tall.transposed_times(U) - V * S[..., None, :]).norm(dim=-2)
    # The Gram matrix cannot rank values whose squares are within its tolerance. But none that is
    # left out exceeds the Frobenius norm of the rest, which random vectors show.
    probes = Rows(tall.order, tall.device).random(_PROBES, _PROBE_SEED).to(V.dtype)
    rest = tall.times(probes - V @ (V.mH @ probes)).norm(dim=(-2, -1))[..., None]
    blur = (S.square() + solved.tol * first.square()).sqrt() - S
    doubts = torch.minimum(blur, (_PROBE_MARGIN * rest - S).clamp(min=0))
    rounding = (4 + max(tall.shape[-2:]) ** 0.5) * EPSILON * first + epsilon * S
    bounds = (residuals + doubts + rounding) * tall.scales[..., None]
    allowed = torch.minimum(epsilon * first, _LEAST_DIGITS * S).clamp(min=_DEFAULT_RESIDUAL * first)
    accurate = torch.maximum(residuals, doubts) <= (tol * first if tol else allowed)
    # An error in v returns in u, magnified by the values outside over its own.
    errors = info.vector_errors.gather(-1, order) + (rounding / S.clamp(min=TINY)).cpu()
    info = replace(
        info,
        converged=info.converged.gather(-1, order) & accurate.cpu(),
        residuals=(residuals / first).cpu(),
        value_bounds=bounds.cpu(),
        vector_errors=errors.clamp_(max=1),
        clusters=info.clusters.gather(-1, order),
    )
    if info.status != Status.converged or info.converged.all():
        return info
    cause = (
        f"Singular values of {float((S / first)[~accurate].max()):.1e} times the first have lost "
        "digits, since they come from the Gram matrix; info.value_bounds says how many are left. "
        "Lower k, loosen tol, or use torch.linalg.svd."
    )
    return replace(info, status=Status.stagnated, cause=cause)
