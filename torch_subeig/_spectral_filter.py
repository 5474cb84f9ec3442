"""`spectral_filter`: a function of a matrix on some of its pairs, times a signal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._autograd import transforms
from ._autograd.matrix_function import Response, off_diagonal
from ._inputs import settings
from ._inputs.problem import Closeness, Problem
from ._kernels.precision import float32_is_degraded, without_autocast
from ._methods.estimates import radii_of
from ._methods.target import MAGNITUDE
from ._operators.dense import DenseOperator
from ._solve.batch import is_ordinary
from ._solve.hermitian import mass_times
from ._solve.pairs import eigenpairs, result_of
from ._support import torch_private as private
from ._support.constants import Array
from ._support.devices import device_of, on_device_of
from ._support.interrupts import LONG_ORDER, interruptibly
from ._support.tensors import as_dense, rounded
from ._support.transfers import upload


@transforms.uncompiled
@on_device_of("A", "X", "M", "signal")
def spectral_filter(
    A: Any,
    X: Any = None,
    f: Callable[[Tensor], Tensor] | None = None,
    signal: Any = None,
    *,
    M: Any = None,
    **options: Any,
) -> Tensor:
    """V f(values) V^H signal, for some pairs (values, V) of A, or for all.

    Written by hand from ``refine``'s or ``torch.linalg.eigh``'s result, this has a wrong or NaN
    gradient at equal eigenvalues. Here it has the right one, by the divided differences of f.
    Gradients reach A, M, ``signal`` and what f closes over. The first two derivatives are exact.

    Args:
        A: As in ``refine``.
        X: A start, as in ``refine``; or None for the pairs of ``eigsh(A, k, ...)``, and without a k
            for all. A k that ends inside a repeated value then takes all its copies. All pairs
            of a dense A come from LAPACK in the result's precision, unless there is an M or a
            keyword for the solver.
        f: Maps the (..., k) eigenvalues, one by one, to a real tensor of their shape, or of shape
            (..., k, c) for c channels. The result then has a further last dimension c.
        signal: (..., n, m), or one vector; or None for the matrix V f(values) V^H itself.
        M: As in ``refine``. The result is then V f(values) V^H M signal.
        options: Any other keywords of ``refine`` or ``eigsh``, except ``steps`` and ``nonfinite``.

    Examples:
        >>> from torch_subeig import spectral_filter
        >>> A = torch.diag(torch.tensor([4.0, 4.0, 1.0]))
        >>> spectral_filter(A, torch.eye(3)[:, :2], torch.sqrt, torch.ones(3))
        tensor([2., 2., 0.])
        >>> spectral_filter(A, f=torch.sqrt).diagonal()
        tensor([2., 2., 1.])
    """
    if f is None:
        raise TypeError("spectral_filter needs a function, as in spectral_filter(A, f=torch.sqrt).")
    asked = settings.require_checked(settings.parse(**options), "spectral_filter")
    if X is None and asked.goal is None and not asked.side:
        asked = replace(asked, goal=MAGNITUDE)
    problem = Problem.of(A, X, M, asked, beside=signal)
    response, n = (
        Response(f, problem.dtype, device_of(A, X, M, signal)),
        problem.A.order,
    )
    signal = None if signal is None else as_dense("signal", signal).to(problem.A.device)
    B = signal[:, None] if signal is not None and signal.ndim == 1 else signal
    if signal is not None and B is not None and (B.ndim < 2 or B.shape[-2] != n):
        raise ValueError(f"signal must have {n} rows, but has shape {tuple(signal.shape)}.")
    if X is None and asked.k is None:
        problem = problem.asking(k=problem.A.order)
    plain = X is None and M is None and options.keys() <= {"k", "check", "dtype"}
    with without_autocast(problem.A.device):
        T, V, shared, taken = (plain and _all_pairs(problem)) or _some_pairs(problem)
        T, images = _images(response, T, taken, n)
        images, E = images.to(V.dtype), None
        if transforms.differentiated([T]) and (used := shared & taken).any():
            E = off_diagonal(response, T, _mask(used, T))

        def filtered(H: Tensor) -> Tensor:
            """V f(T) H, with the channels in front of any batch that only H has."""
            front = slice(None), *[None] * (H.ndim - V.ndim)
            if E is None:
                return V @ (images[front][..., None] * H)
            return V @ ((E + torch.diag_embed(images))[front] @ H)

        def coefficients(B: Tensor) -> Tensor:
            return V.mH @ mass_times(problem, B.to(V.dtype))

        if B is None:
            y = filtered(V.mH)
        elif B.is_complex() and not V.is_complex():
            y = torch.complex(filtered(coefficients(B.real)), filtered(coefficients(B.imag)))
        else:
            y = filtered(coefficients(B))
    dtype = problem.dtype
    if problem.settings.dtype is None and signal is not None and signal.real.is_floating_point():
        dtype = torch.promote_types(dtype, signal.real.dtype)
    y = y[..., 0] if signal is not None and signal.ndim == 1 else y
    return rounded(y.movedim(0, -1) if response.has_channels else y[0], dtype)


class _Pairs(NamedTuple):
    T: Tensor
    V: Tensor
    shared: Array  # the columns that share a block of T in any member
    taken: Array  # the columns that count, in all members or in each


def _some_pairs(problem: Problem) -> _Pairs:
    """Without a start, k grows until each member has a pair beyond its repeated values."""
    # A difference of f over a gap g has an error of about epsilon / g, on f's own scale. In float64
    # that matters only for close values; in float32 it always may.
    problem = replace(
        problem,
        closeness=Closeness(1e-5, unit=1.0)
        if problem.dtype == torch.float64
        else Closeness(2.0, unit=1.0),
    )
    solution = eigenpairs(problem)
    (n, k), wanted = solution.vectors.shape[-2:], solution.verdicts.values
    taken, most = np.ones(k, dtype=bool), n
    grows = problem.X is None and solution.verdicts.cut.any()
    while grows and k < most and taken.all(-1).any():
        with torch.no_grad(), private.suspended():
            more = max(4 * k, k + solution.copies_at_cut() + 1)
        more = min(more, most if most == n else (k + most + 1) // 2)
        try:
            solution, k = eigenpairs(problem.asking(k=more)), more
        except ValueError:  # constraints, a singular mass or a side of sigma leave fewer pairs
            most = more - 1
            continue
        except MemoryError as error:
            raise MemoryError(
                f"k = {wanted.shape[-1]} ends inside a repeated value, and so takes all its "
                f"copies. {error}"
            ) from None
        values, clusters = solution.verdicts.values, solution.verdicts.clusters
        places = np.abs(wanted[..., None] - values[..., None, :]).argmin(-1)
        taken = (clusters[..., None] == np.take_along_axis(clusters, places, -1)[..., None, :]).any(
            -1
        )
    result_of(problem, solution)
    assert solution.T is not None and solution.blocks is not None
    blocks = solution.blocks.reshape(-1, k)
    shared = ((blocks[:, :, None] == blocks[:, None]).sum(2) > 1).any(0)
    return _Pairs(solution.T, solution.vectors, shared, taken)


def _mask(columns: Array, T: Tensor) -> Tensor | None:
    """The columns beside T, or None for all."""
    if columns.all():
        return None
    return upload(columns, T.device) if columns.ndim == 1 else transforms.beside(columns, T)


def _images(f: Response, T: Tensor, taken: Array, n: int) -> tuple[Tensor, Tensor]:
    """T and f of its diagonal. A zero that has rounded below zero, and so out of f's domain, is
    mirrored back."""
    values = T.diagonal(dim1=-2, dim2=-1).real
    mask = _mask(taken, T)

    def at(values: Tensor) -> Tensor:
        if mask is None:
            return f(values)
        stand_in = values.detach().gather(-1, mask.byte().argmax(-1, keepdim=True))
        return f(torch.where(mask, values, stand_in)) * mask

    images = at(values)
    if private.unwrapped(images).isnan().any():
        known = values.detach()
        noise = float(radii_of(np.zeros(1), 1.0, n, 0.0, f.epsilon)[0])
        zeros = (known < 0) & (-known <= noise * known.abs().amax(-1, keepdim=True))
        lift = torch.where(zeros & images.isnan().any(0), -2 * known, 0)
        T, images = T + torch.diag_embed(lift), at(values + lift)
    return T, images


def _all_pairs(problem: Problem) -> _Pairs | None:
    """The same for a real dense matrix that needs no care. With all pairs, f(A) = V f(V^T A V) V^T
    for any orthogonal V. So V is a constant, and backward has no system to solve."""
    matrix, asked = problem.A, problem.settings
    if (
        not isinstance(matrix, DenseOperator)
        or asked.k != matrix.n
        or asked.is_complex
        or problem.is_empty
    ):
        return None
    if private.active() or problem.dtype not in (torch.float32, torch.float64):
        return None
    stack = matrix.stack(matrix.params).reshape(-1, matrix.n, matrix.n).contiguous()
    if not is_ordinary(stack, matrix.dtype, asked.check).all():
        return None
    A = matrix.params[0].to(problem.dtype)
    A = (A + A.mT) / 2
    values, V = interruptibly(
        partial(torch.linalg.eigh, A.detach()), A.is_cpu and matrix.n > LONG_ORDER
    )
    if float32_is_degraded(A.device):
        A, values, V = A.double(), values.double(), V.double()
    T = torch.diag_embed(values)
    if transforms.differentiated([A]):
        T = T + V.mT @ (A - A.detach()) @ V
    return _Pairs(T, V, *np.ones((2, matrix.n), dtype=bool))
