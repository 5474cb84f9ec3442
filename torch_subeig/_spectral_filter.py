"""spectral_filter."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._autograd import transforms
from ._complex.call import parse_call
from ._derivatives.matrix_function import off_diagonal
from ._inputs import settings
from ._inputs.tensors import as_any_tensor, as_dense, rounded
from ._kernels.precision import without_autocast
from ._solver.task import Closeness
from ._support import torch_private as private
from ._support.devices import device_of, on_device_of, returned_to
from ._support.transfers import upload

# A difference of f over a gap g has an error of about epsilon / g, on f's own scale. In float64 it
# matters only for close values; in float32 it always may.
_CLOSE, _ALL = Closeness(1e-5, unit=1.0), Closeness(2.0, unit=1.0)


@transforms.uncompiled
@on_device_of("A", "X", "M", "signal")
def spectral_filter(
    A: Any, X: Any, f: Callable[[Tensor], Tensor], signal: Any, *, M: Any = None, **options: Any
) -> Tensor:
    """V f(values) V^H signal, for the pairs (values, V) that ``refine(A, X, ...)`` returns.

    Written by hand from ``refine``'s or ``torch.linalg.eigh``'s result, this has a wrong or NaN
    gradient at equal eigenvalues. Here it has the right one, by the divided differences of f.
    Gradients reach A, M, ``signal`` and what f closes over. The first two derivatives are exact.

    Args:
        A: As in ``refine``.
        X: As in ``refine``.
        f: Maps the (..., k) eigenvalues, one by one, to a real tensor of their shape.
        signal: (..., n, m), or one vector.
        M: As in ``refine``. The result is then V f(values) V^H M signal.
        options: Any other keywords of ``refine``.

    Examples:
        >>> A = torch.diag(torch.tensor([4.0, 4.0, 1.0]))
        >>> spectral_filter(A, torch.eye(3)[:, :2], torch.sqrt, torch.ones(3))
        tensor([2., 2., 0.])
    """
    if not callable(f):
        raise TypeError(f"f must be callable, not {type(f).__name__}.")
    as_any_tensor("X", X)
    call, home = (
        parse_call(
            A,
            X,
            M,
            settings.require_checked(settings.parse(**options), "spectral_filter"),
            beside=signal,
        ),
        device_of(A, X, M, signal),
    )
    signal = as_dense("signal", signal).to(call.A.device)
    B = signal[:, None] if signal.ndim == 1 else signal
    if B.ndim < 2 or B.shape[-2] != (n := call.A.n // call.settings.copies):
        raise ValueError(f"signal must have {n} rows, but has shape {tuple(signal.shape)}.")
    T, V = call.solve(_CLOSE if call.dtype == torch.float64 else _ALL)
    dtype = call.result(T.diagonal(dim1=-2, dim2=-1), V).eigenvalues.dtype

    def response(values: Tensor) -> Tensor:
        image = f(returned_to(home, values.to(dtype)))
        if not isinstance(image, Tensor) or image.shape != values.shape or image.is_complex():
            seen = (
                f"{image.dtype} {tuple(image.shape)}" if isinstance(image, Tensor) else type(image)
            )
            raise ValueError(
                f"f must return a real tensor of shape {tuple(values.shape)}, not {seen}."
            )
        return as_dense("f's result", image).double()

    with without_autocast(V.device):
        F = torch.diag_embed(response(T.diagonal(dim1=-2, dim2=-1).real)).to(V.dtype)
        if transforms.differentiated([T]) and not call.is_empty:
            with private.suspended():
                shared = call.shared().view(-1, V.shape[-1]).any(0)
                any_shared, shared = bool(shared.any()), upload(shared, V.device)
            if any_shared:
                F = F + off_diagonal(response, T, shared, torch.finfo(dtype).eps)

        def filtered(B: Tensor) -> Tensor:
            return V @ (F @ (V.mH @ call.mass_times(B.to(V.dtype))))

        in_parts = B.is_complex() and not V.is_complex()
        y = torch.complex(filtered(B.real), filtered(B.imag)) if in_parts else filtered(B)
    if call.settings.dtype is None and signal.real.is_floating_point():
        dtype = torch.promote_types(dtype, signal.real.dtype)
    return rounded(y[..., 0] if signal.ndim == 1 else y, dtype)
