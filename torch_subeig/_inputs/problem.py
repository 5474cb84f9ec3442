"""The checked arguments of a call."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._methods.spectrum import SpectralBounds
from .._operators.base import Params, SymmetricOperator
from .._operators.batches import common_batch
from .._operators.layout import Layout
from .._support.constants import EPSILON32, Array
from .._support.devices import device_of, refuse_capture
from .._support.tensors import is_complex, result_dtype
from .matrices import as_inverse_mass, as_mass, as_matrix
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

    If it is complex, A and M are real forms. _solve/hermitian.py does the rest.
    """

    A: SymmetricOperator
    M: SymmetricOperator | None
    X: Tensor | None
    settings: Settings
    dtype: torch.dtype  # of the result
    Y: Tensor | None = None
    Y_values: Array | None = None  # if Y holds eigenvectors, which are then merely left out
    M_inverse: SymmetricOperator | None = None
    closeness: Closeness | None = None  # for a caller that takes a function of the matrix T
    bounds: SpectralBounds | None = None  # those of a nearby matrix, which only save work
    continued: bool = False  # that the start is an earlier result, and so is finite

    @staticmethod
    def of(
        A: Any, X: Any, M: Any, settings: Settings, known: Layout | None = None, beside: Any = None
    ) -> Problem:
        """From the user's arguments. If none has a device, that of the tensor `beside` serves."""
        Y, device = settings.orthogonal_to, device_of(A, X, M, beside)
        if any(map(is_complex, (A, X, M, Y))):
            settings = replace(settings, is_complex=True)
        if settings.waits:
            refuse_capture(device)
        if settings.steps and settings.is_complex:
            raise TypeError("steps takes only real arguments. For complex ones, leave it out.")
        matrix = as_matrix("A", A, device, known, settings.is_complex, settings.waits)
        mass, n = None if M is None else as_mass(M, matrix, device), matrix.order
        start, Y = (
            None if X is None else as_start(X, n),
            None if Y is None else as_constraints(Y, n),
        )
        _require_broadcast(matrix, mass, start, Y)
        dtypes = matrix.dtype, (mass or matrix).dtype, (matrix if start is None else start).dtype
        dtype, inverse = (
            settings.dtype or result_dtype(*dtypes),
            as_inverse_mass(settings.M_inverse, mass),
        )
        return Problem(matrix, mass, start, settings, dtype, Y, M_inverse=inverse)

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
    def is_checked(self) -> bool:
        """Or else it asks for fixed steps."""
        return self.settings.steps is None

    @property
    def is_empty(self) -> bool:
        return 0 in self.A.batch

    @property
    def matrices(self) -> tuple[SymmetricOperator, ...]:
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


def _require_broadcast(
    A: SymmetricOperator, M: SymmetricOperator | None, X: Tensor | None, Y: Tensor | None
) -> None:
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
