"""What one vector shows of a product that is known only as a function: its size and rounding.

A function that rounds is not quite linear, so f(pi v) / pi - f(v) is a sample of its errors.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.constants import EPSILON, EPSILON32, TINY, Array


class Probed(NamedTuple):
    """The image of a vector, divided by the power of four `unit`, with two norms in that unit."""

    image: Tensor
    unit: float
    size: float
    error: float

    @property
    def noise(self) -> float:
        return self.error / max(self.size, TINY)

    @property
    def is_single(self) -> bool:
        """Whether its errors are nearer to those of single precision than of double."""
        return self.noise > math.sqrt(EPSILON * EPSILON32)


def probe(
    multiply: Callable[[Tensor], Tensor],
    v: Tensor,
    norms: Callable[[Tensor], Array | Tensor] = lambda B: torch.linalg.vector_norm(B, dim=0),
    multiples: int = 2,
    unit: float | None = None,
) -> Probed:
    """By one call on so many `multiples` of the column v. More give a surer sample."""
    factors = math.pi ** torch.arange(multiples, dtype=v.real.dtype, device=v.device)
    images = multiply(v * factors).detach()
    unit = unit or safe_scale(float(images.abs().max()))
    images = images / unit / factors
    images[:, 1:] -= images[:, :1]
    size, *errors = norms(images).tolist()
    return Probed(images[:, :1], unit, size, max(errors))


def safe_scale(largest: float) -> float:
    """The power of four by which to divide a matrix whose greatest entry is `largest`. It is one
    within 2^±30, where float32 can hold the squares."""
    exponent = math.frexp(largest)[1] - 1
    return 1.0 if abs(exponent) <= 30 else math.ldexp(1.0, max(exponent - exponent % 2, -1022))
