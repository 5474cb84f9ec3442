"""The checked arguments of a call."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._methods.options import Chebyshev, Davidson, MethodOptions, Preconditioned
from .._methods.spectrum import SpectralBounds
from .._operators.complex import on_real_blocks, real_form
from .._operators.forms import Form, Params, common_batch
from .._operators.layout import Layout
from .._operators.product import preconditioned
from .._support.constants import EPSILON32, Array
from .._support.devices import device_of, refuse_capture
from .._support.tensors import is_complex, result_dtype
from .matrices import as_form, as_inverse_mass, as_mass
from .settings import Settings
from .start import as_constraints, as_start


class Closeness(NamedTuple):
    """Values share a block of T if they differ by at most `share` of the greatest, or of `unit`.

    The caller must then take their divided differences itself, from T. That avoids the division of
    a rounding error by their gap.
    """

    share: float
    unit: float = 0.0


@dataclass(frozen=True)
class Problem:
    """k pairs of A x = lambda M x with Y^T M x = 0, from the start X.

    A complex problem is held in its real form, of twice the order and for twice as many pairs.
    """

    A: Form
    M: Form | None
    X: Tensor | None
    settings: Settings
    dtype: torch.dtype  # of the result
    Y: Tensor | None = None
    Y_values: Array | None = None  # if Y holds eigenvectors, which are then merely left out
    M_inverse: Form | None = None
    closeness: Closeness | None = None  # for a caller that takes a function of the matrix T
    bounds: SpectralBounds | None = None  # those of a nearby matrix, which only save work
    continued: bool = False  # that the start is an earlier result, and so is finite

    @staticmethod
    def of(
        A: Any, X: Any, M: Any, settings: Settings, known: Layout | None = None, beside: Any = None
    ) -> Problem:
        """From the user's arguments. If none has a device, that of the tensor `beside` serves."""
        Y = settings.orthogonal_to
        if settings.copies > 1 or any(map(is_complex, (A, X, M, Y))):
            settings = _for_real_form(settings)
        device, copies = device_of(A, X, M, beside), settings.copies
        if settings.steps is None:
            refuse_capture(device)
        form = as_form("A", A, device, known, copies, settings.steps is None)
        mass = None if M is None else as_mass(M, form, device, copies)
        start = None if X is None else as_start(X, form.n // copies)
        dtypes = form.dtype, (mass or form).dtype, (form if start is None else start).dtype
        Y = None if Y is None else as_constraints(Y, form.n // copies)
        if copies > 1:
            start, Y = (None if B is None else real_form(B) for B in (start, Y))
        _require_broadcast(form, mass, start, Y)
        dtype = settings.dtype or result_dtype(*dtypes)
        inverse = as_inverse_mass(settings.M_inverse, mass, copies)
        return Problem(form, mass, start, settings, dtype, Y, M_inverse=inverse)

    def asking(self, **changes: Any) -> Problem:
        """The same matrices, with other settings."""
        return replace(self, settings=replace(self.settings, **changes))

    @property
    def k(self) -> int:
        return self.settings.k or self.given

    @property
    def given(self) -> int:
        """The columns of the start."""
        return 0 if self.X is None else self.X.shape[-1]

    @property
    def is_empty(self) -> bool:
        return 0 in self.A.batch

    @property
    def forms(self) -> tuple[Form, ...]:
        return (self.A,) if self.M is None else (self.A, self.M)

    @property
    def params(self) -> tuple[Tensor, ...]:
        """Those of A, and then those of M."""
        return self.A.params + (() if self.M is None else self.M.params)

    def split(self, params: Params) -> tuple[Params, Params]:
        """What belongs to A, and what to M, of a list that is like `params`."""
        return params[: len(self.A.params)], params[len(self.A.params) :]

    def mass_times(self, params: Params, B: Tensor) -> Tensor:
        return B if self.M is None else self.M.apply(self.split(params)[1], B)

    @property
    def epsilon(self) -> float:
        """Of the result's type."""
        return torch.finfo(self.dtype).eps

    @property
    def entry_rounding(self) -> float:
        """The relative error of A's entries, where it can split a repeated value visibly."""
        single = (self.A.dtype, self.dtype, self.M) == (torch.float32, torch.float32, None)
        return EPSILON32 / 2 if single else 0.0


def _require_broadcast(A: Form, M: Form | None, X: Tensor | None, Y: Tensor | None) -> None:
    mass = M.batch if M else ()
    try:
        batch = common_batch(A.batch, mass, X, Y)
    except ValueError:
        batch = None
    if batch != A.batch:
        shapes = [mass, *(() if B is None else tuple(B.shape[:-2]) for B in (X, Y))]
        raise ValueError(
            f"The batch dimensions of M, X and orthogonal_to, {shapes}, must broadcast to "
            f"those of A, {A.batch}."
        )


def _for_real_form(settings: Settings) -> Settings:
    if settings.steps is not None:
        raise TypeError("steps takes only real arguments. For complex ones, leave it out.")
    k, method = settings.k and 2 * settings.k, _method_for_real_form(settings.method)
    return replace(settings, copies=2, k=k, method=method)


def _method_for_real_form(method: MethodOptions) -> MethodOptions:
    def real(apply: Any) -> Any:
        multiply = partial(preconditioned, apply)
        return None if apply is None else partial(on_real_blocks, "The preconditioner", multiply)

    if isinstance(method, Chebyshev):
        return replace(method, guard=method.guard and 2 * method.guard)
    if isinstance(method, Preconditioned):
        return Preconditioned(real(method.apply))
    if isinstance(method, Davidson):
        return Davidson(real(method.preconditioner), method.max_basis and 2 * method.max_basis)
    return method
