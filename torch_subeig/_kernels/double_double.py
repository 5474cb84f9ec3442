"""Error-free transformations on float64 tensors (Knuth's sum, Dekker's product)."""

from __future__ import annotations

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
    """(high, low) + a x."""
    product, product_error = two_product(a, x)
    high, sum_error = two_sum(high, product)
    return high, low + (sum_error + product_error)


def _split(a: Tensor) -> tuple[Tensor, Tensor]:
    spread = _SPLITTER * a
    high = spread - (spread - a)
    return high, a - high
