"""Telling asymmetry that rounding explains from a matrix that is not symmetric."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._constants import Array
from .._errors import EntryError
from .._transfers import Later, later

_SAMPLE = 1024  # entries from which the typical magnitude is taken


def tolerated_asymmetry(dtype: torch.dtype, values: Tensor | None = None, terms: int = 1) -> float:
    """The relative asymmetry that rounding explains, for entries that sum `terms`.

    It allows for a third of the digits to have cancelled, as in a centred kernel. Float64
    `values` that float32 holds exactly were computed in float32.
    """
    if not dtype.is_floating_point:
        return 0.0
    if dtype.itemsize < 4:  # sums are formed in float32 and rounded once
        return 2 * torch.finfo(dtype).eps
    if dtype == torch.float64 and values is not None and torch.equal(values.float(), values):
        dtype = torch.float32
    epsilon = torch.finfo(dtype).eps
    return max(epsilon ** (2 / 3), 4 * math.sqrt(terms) * epsilon)


def typical_magnitude(values: Tensor) -> Later[Array]:
    """The median of a sample of the entries that are not zero. A few huge ones cannot move it."""
    sample = values.reshape(-1)[:: values.numel() // _SAMPLE | 1].abs()
    return later(torch.where(sample > 0, sample, math.nan).nanmedian().nan_to_num())


def distinct(first: float, second: float) -> tuple[str, str]:
    """Two numbers, with enough digits to tell them apart."""
    short = f"{first:.9g}", f"{second:.9g}"
    return short if short[0] != short[1] else (repr(float(first)), repr(float(second)))


def asymmetry_error(name: str, i: int, j: int, upper: float, lower: float) -> ValueError:
    ours, theirs = distinct(upper, lower)
    # See _inputs/real_form.py for the places and signs.
    part, sign = "real" if (i + j) % 2 == 0 else "imaginary", i % 2 - j % 2
    parts = distinct(upper * (sign or 1) + 0, lower * (-sign or 1) + 0)
    return EntryError(
        f"{name} is not symmetric: {name}[{i}, {j}] = {ours} but {name}[{j}, {i}] = {theirs}. "
        f"Store both triangles, or pass ({name} + {name}.T) / 2.",
        f"{name} is not Hermitian: {name}[{i // 2}, {j // 2}] and {name}[{j // 2}, {i // 2}] must "
        f"be conjugates, but their {part} parts are {parts[0]} and {parts[1]}. Store both "
        f"triangles, or pass ({name} + {name}.mH) / 2.",
    )
