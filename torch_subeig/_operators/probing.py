"""What one vector shows of a product that is known only as a function: its size, its rounding and
its symmetry.

A function that rounds is not quite linear, so f(pi v) / pi - f(v) is a sample of its errors.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._support.constants import EPSILON, EPSILON32, TINY, Array

Block = TypeVar("Block", Tensor, Array)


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


class Asymmetry(NamedTuple):
    """u.(A v) and (A^H u).v for each column v, which differ by rounding unless A is at fault."""

    ours: Array
    theirs: Array
    sizes: Array  # of the images, for a u as long as v
    terms: int

    def exceeds(self, precision: float) -> Array:
        """A thousand roundings leave room for long sums inside the products, and each inner product
        adds its own."""
        allowed = 1e3 * precision * self.sizes * math.log2(self.terms + 1)
        return np.asarray(np.abs(self.ours - self.theirs) > allowed)


def asymmetry(
    u: Block,
    v: Block,
    Au: Block,
    Av: Block,
    inner: Callable[[Block, Block], Array],
    norms: Callable[[Block], Array],
) -> Asymmetry:
    """For one column u, and its image under the adjoint."""
    sizes = np.maximum(norms(Av), norms(Au) * norms(v) / norms(u))
    return Asymmetry(inner(u, Av)[0], inner(Au, v)[0], sizes, len(v))


def safe_scale(largest: float) -> float:
    """The power of four by which to divide a matrix whose greatest entry is `largest`. It is one
    within 2^±30, where float32 can hold the squares."""
    exponent = math.frexp(largest)[1] - 1
    return 1.0 if abs(exponent) <= 30 else math.ldexp(1.0, max(exponent - exponent % 2, -1022))
