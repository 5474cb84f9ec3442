"""Error-free transformations on float64 tensors (Knuth's sum, Dekker's product)."""

from __future__ import annotations

import torch
from torch import Tensor

_SPLITTER = 2.0**27 + 1


def two_sum(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The rounded sum, and its rounding error."""
    total = a + b
    taken = total - a
    return total, (a - (total - taken)) + (b - taken)


def two_product(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The rounded product, and its rounding error."""
    (a_high, a_low), (b_high, b_low) = _split(a), _split(b)
    product = a * b
    error = ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low
    return product, error


def accumulate(a: Tensor, x: Tensor, high: Tensor, low: Tensor) -> tuple[Tensor, Tensor]:
    """(high, low) plus the sum of a x over its first dimension, which is taken by halves."""
    terms, errors = two_product(a, x)
    terms, low = torch.cat([high[None], terms]), low + errors.sum(0)
    while half := len(terms) // 2:
        sums, errors = two_sum(terms[:half], terms[half : 2 * half])
        terms, low = torch.cat([sums, terms[2 * half :]]), low + errors.sum(0)
    return terms[0], low


def _split(a: Tensor) -> tuple[Tensor, Tensor]:
    spread = _SPLITTER * a
    high = spread - (spread - a)
    return high, a - high
