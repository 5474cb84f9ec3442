"""Dense products that the user's autocast and TF32 settings cannot degrade."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

# Widening a matrix goes by panels of this many elements, which stay in cache.
_PANEL_ELEMENTS = 1 << 18


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    # torch 2.6 cannot compile the question of availability.
    available = device.type in ("cpu", "cuda") or torch.amp.is_autocast_available(device.type)
    if available and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def float32_is_degraded(device: torch.device) -> bool:
    """Whether torch may round the factors of a float32 product to TF32 or bfloat16."""
    backend: Any = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    setting = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    if setting is None:  # before torch 2.9
        return torch.get_float32_matmul_precision() != "highest"
    return setting not in ("none", "ieee")


def exact_matmul(A: Tensor, B: Tensor) -> Tensor:
    """A @ B to the full precision of B's type, with no widened copy of A unless it is a batch.

    The settings that degrade float32 are global, and changing them would race with other
    threads. While they are on, the product is formed in float64 instead.
    """
    degraded = B.dtype == torch.float32 and float32_is_degraded(B.device)
    if A.dtype == B.dtype and not degraded:
        with without_autocast(B.device):
            return A @ B
    wide = B.double()
    if max(A.ndim, B.ndim) > 2:
        return (A.double() @ wide).to(B.dtype)
    out = B.new_empty(A.shape[0], B.shape[1])
    panel = _PANEL_ELEMENTS if B.is_cpu else 64 * _PANEL_ELEMENTS
    height = max(1, panel // max(1, A.shape[1]))
    for top in range(0, A.shape[0], height):
        out[top : top + height] = A[top : top + height].double() @ wide
    return out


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
    # Dekker's split, into two halves of 26 bits.
    spread = (2.0**27 + 1) * a
    high = spread - (spread - a)
    return high, a - high
