"""Telling asymmetry that rounding explains from a matrix that is not symmetric."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._kernels.csr import Csr, Pattern, Survey, mirrored_values
from .._kernels.dispatch import kernels_for
from .._support.constants import EPSILON, Array
from .._support.errors import EntryError
from .._support.transfers import Later, later

_LEAST_MANTISSAS = 4


def tolerated_asymmetry(dtype: torch.dtype, values: Tensor | None = None, terms: int = 1) -> float:
    """The relative asymmetry that rounding explains, for entries that sum `terms`.

    It allows for a third of the digits to have cancelled, as in a centred kernel. The `values`
    off the diagonal may show that they were computed in a narrower type, as under autocast.
    """
    if not dtype.is_floating_point:
        return 0.0
    if values is not None and dtype.itemsize >= 4:
        dtype = _computed_type(values, dtype)
    if dtype.itemsize < 4:  # sums are formed in float32, and each product of matrices rounds once
        return 2 * torch.finfo(dtype).eps
    epsilon = torch.finfo(dtype).eps
    return max(epsilon ** (2 / 3), 4 * math.sqrt(terms) * epsilon)


def _computed_type(values: Tensor, given: torch.dtype) -> torch.dtype:
    """Integers and short fractions fit into 16 bits too, but were never rounded. Rounded values
    use the last bit, and have many different mantissas."""
    if not torch.equal(values.float().to(values.dtype), values):
        return given
    for half in (torch.bfloat16, torch.float16):
        if torch.equal(values.to(half).to(values.dtype), values):
            fractions = values[values != values.round()]
            units = torch.frexp(fractions).mantissa * (2 / torch.finfo(half).eps)
            if len(units[units % 2 == 1].unique()) >= _LEAST_MANTISSAS:
                return half
    return torch.float32


def off_diagonal(A: Tensor) -> Tensor:
    """A copy of a dense matrix, or of a batch, with a zero diagonal."""
    A = A.clone()
    A.diagonal(dim1=-2, dim2=-1).zero_()
    return A


def typical_magnitude(values: Tensor) -> Later[float]:
    """The median of a sample of the entries that are not zero. A few huge ones cannot move it."""
    # About a thousand entries show the typical magnitude.
    sample = later(values.reshape(-1)[:: values.numel() // 1024 | 1])

    def median() -> float:
        sizes = np.sort(np.abs(sample()[sample() != 0]))
        return float(sizes[(len(sizes) - 1) // 2]) if len(sizes) else 0.0

    return median


def distinct(first: float, second: float) -> tuple[str, str]:
    """Two numbers, with enough digits to tell them apart."""
    short = f"{first:.9g}", f"{second:.9g}"
    return short if short[0] != short[1] else (repr(float(first)), repr(float(second)))


def asymmetry_error(name: str, i: int, j: int, upper: float, lower: float) -> ValueError:
    ours, theirs = distinct(upper, lower)
    # See _operators/complex.py for the places and signs.
    part, sign = "real" if (i + j) % 2 == 0 else "imaginary", i % 2 - j % 2
    parts = distinct(upper * (sign or 1) + 0, lower * (-sign or 1) + 0)
    return EntryError(
        f"{name} is not symmetric: {name}[{i}, {j}] = {ours} but {name}[{j}, {i}] = {theirs}. "
        f"Store both triangles, or pass ({name} + {name}.mT) / 2. Use .T for SciPy or NumPy; "
        "convert a sparse tensor by .to_sparse_coo() first.",
        f"{name} is not Hermitian: {name}[{i // 2}, {j // 2}] and {name}[{j // 2}, {i // 2}] must "
        f"be conjugates, but their {part} parts are {parts[0]} and {parts[1]}. Store both "
        f"triangles, or pass ({name} + {name}.mH) / 2. Use .conj().T for SciPy or NumPy.",
    )


class Inspection:
    """Of a canonical square A. A device starts on all of it at once, and is waited for once."""

    def __init__(self, A: Csr, survey: Survey | None = None) -> None:
        self._A, self._kernels, self._known = A, kernels_for(A.values.device), survey
        if not A.values.is_cpu:
            _ = survey or self._survey, self._asymmetry, self._typical, A.pattern.census

    def survey(self) -> Survey:
        return self._known or self._survey()

    @cached_property
    def _survey(self) -> Later[Survey]:
        pattern = self._A.pattern
        return self._kernels.survey(
            pattern.offsets, pattern.columns, self._A.values, pattern.width
        )[0]

    @cached_property
    def _asymmetry(self) -> Later[Array]:
        return self._kernels.csr_asymmetry(self._A)

    @cached_property
    def _typical(self) -> Later[float]:
        return typical_magnitude(self._A.values)

    def check_asymmetry(
        self, name: str, given: torch.dtype, largest: float, numbers: Tensor | None = None
    ) -> tuple[float, bool]:
        """max |a_ij - a_ji|, and whether it should be averaged away.

        Each difference must be small beside a typical entry, or beside both of its rows. `numbers`
        are the rows' names in the error.
        """
        A, asymmetry = self._A, float(self._asymmetry())
        if not asymmetry:
            return 0.0, False
        typical = self._typical()
        if asymmetry > tolerated_asymmetry(given) * typical:
            pattern, partners = A.pattern, mirrored_values(A)[1]
            sizes = torch.segment_reduce(
                A.values.abs(), "max", offsets=pattern.offsets, unsafe=True
            )
            off_diagonal = A.values * (pattern.rows() != pattern.columns)
            allowed = sizes.clamp_(min=typical) * tolerated_asymmetry(given, off_diagonal)
            allowed = torch.minimum(allowed[pattern.rows()], allowed[pattern.columns])
            excess = (A.values - partners).abs_() - allowed
            if excess.max() > 0:
                entry = int(excess.argmax())
                i, j = (i if numbers is None else int(numbers[i]) for i in place_of(pattern, entry))
                raise asymmetry_error(name, i, j, float(A.values[entry]), float(partners[entry]))
        # A difference in the last bit moves a residual by less than its own rounding.
        # Only in a badly scaled matrix is the largest entry over 1e3 times a typical one.
        return asymmetry, asymmetry > EPSILON * min(largest, 1e3 * typical)


def place_of(pattern: Pattern, entry: int) -> tuple[int, int]:
    row = int(torch.searchsorted(pattern.offsets, entry, right=True)) - 1
    return row, int(pattern.columns[entry])
