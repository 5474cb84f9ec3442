"""`svds`: its arguments, and its result."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._autograd import transforms
from .._inputs import settings
from .._inputs.matrices import sparse_entries
from .._inputs.settings import Settings
from .._kernels.precision import without_autocast
from .._operators.base import require_finite
from .._result import SvdResult
from .._solve.auto_steps import HandOver
from .._solve.nonfinite import mended, spoiled, spoiled_report, zero_link
from .._solve.pairs import act_on_failure
from .._support import memory
from .._support import torch_private as private
from .._support.devices import device_of, on_device_of, refuse_capture
from .._support.scalars import integer
from .._support.tensors import as_dense, is_complex, result_dtype, rounded
from .fixed import triplets_in_steps
from .gram import Gram, Products, as_gram, as_rectangular, is_dense
from .triplets import triplets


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
    steps: int | str | None = None,
    nonfinite: str = "raise",
) -> SvdResult:
    """The k largest singular triplets of A, differentiably, like a cut ``torch.linalg.svd``.

    They come from the pairs of the smaller Gram matrix, formed or as two products, or from the
    whole decomposition: whichever is predicted to be fastest among those that keep the digits of
    the last value. ``info`` holds the triplets' own residuals and bounds.

    Args:
        A: Real or complex, (..., m, n): a dense or sparse tensor, a NumPy array or a SciPy sparse
            matrix. Or an operator: SciPy's ``LinearOperator``, or any object with ``shape``, ``@``
            on tensors, and a transpose ``mH``, ``H``, ``mT`` or ``T``. Gradients reach the tensors
            that its products depend on. Its small values have the digits that those leave.
        k: The number of triplets, at most min(m, n).
        start: An earlier ``Vh``, of at least k rows. The result keeps its signs.
        tol: Stop when every ||A^H u - s v|| <= tol S[0]. By default that is 1e-6 for a float32
            result. Otherwise, and at zero, the solve is as accurate as it can be, and must reach
            1e-10, or the rounding of a narrower result.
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
    device = device_of(A, start)
    A = as_rectangular(A, device)
    if k > min(A.shape[-2:]):
        raise ValueError(f"k = {k} exceeds the {min(A.shape[-2:])} singular values of A. Lower k.")
    if asked.is_complex and not is_complex(A):
        raise TypeError(f"dtype is {dtype}, but A is real.")
    Vh = None if start is None else _checked_start(start, A, k)
    if steps is not None and (Vh is None or is_complex(A) or isinstance(A, Products)):
        raise ValueError(
            "steps needs the entries of a real A, and a start, such as the Vh of a call without "
            "steps."
        )
    size = 16 * k * sum(A.shape[-2:]) * math.prod(A.shape[:-2])
    memory.require(size, device_of(A, otherwise=device), f"{k:,} triplets", "Lower k.")
    solve = _solved if steps is None or 0 in A.shape else _in_steps
    try:
        return solve(A, Vh, k, asked, device)
    except ValueError as error:
        if not asked.propagates or isinstance(A, Products):
            raise
        return _propagated(partial(solve, k=k, asked=asked, device=device), A, Vh, k, asked, error)


def _in_steps(
    A: Any, Vh: Tensor | None, k: int, asked: Settings, device: torch.device
) -> SvdResult:
    assert Vh is not None and asked.steps is not None
    if asked.waits:
        refuse_capture(device_of(A, otherwise=device))
    with without_autocast(device_of(A, otherwise=device)), suppress(HandOver):
        gram = as_gram(A, device, in_steps=True)
        return triplets_in_steps(gram, Vh.mT, asked, asked.dtype or result_dtype(gram.given_dtype))
    return _solved(A, Vh, k, asked, device)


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
    gram = as_gram(A, device)
    dtype = asked.dtype or result_dtype(gram.given_dtype)
    with without_autocast(gram.device):
        X = None if Vh is None else _as_start(Vh, gram)
        U, S, V, info = triplets(
            gram, X, k, replace(asked, dtype=dtype, steps=None, is_complex=gram.is_real_form)
        )
    U, V = (V, U) if gram.wide else (U, V)
    U, S, Vh = (rounded(B, dtype) for B in (U, S * gram.units[..., None], V.mH.resolve_conj()))
    result = SvdResult(U, S, Vh, info)
    act_on_failure(result, asked.on_failure)
    return result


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


def _as_start(Vh: Tensor, gram: Gram) -> Tensor:
    require_finite("start", Vh)
    V = Vh.mH.resolve_conj().to(gram.device, gram.working)
    with torch.no_grad():
        return gram.times(V, True).detach() if gram.wide else V
