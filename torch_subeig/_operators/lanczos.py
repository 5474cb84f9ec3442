"""A few Lanczos steps: where the spectrum ends, and roughly how it is spread."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _small as small
from .._constants import TINY, Array
from .base import BlockMap, SymmetricOperator


class Quadrature(NamedTuple):
    values: Array  # Ritz values, ascending
    residuals: Array
    weights: Array  # the start's share in each; for a random start, that of the spectrum


def lanczos(
    A: SymmetricOperator, start: Tensor, steps: int, multiply: BlockMap | None = None
) -> Quadrature:
    """Run on A, or on `multiply`, from one column, in its type and without reorthogonalising."""
    rows, multiply = A.rows, multiply or A.matmul
    precision = max(A.precision, torch.finfo(start.dtype).eps)

    def dot(u: Tensor, v: Tensor) -> float:
        return float(rows.total(torch.dot(u, v)))

    v = start.reshape(-1)
    v = v / max(math.sqrt(dot(v, v)), TINY)
    before = v
    alphas: list[float] = []
    betas = [0.0]
    for _ in range(min(steps, A.n)):
        w = multiply(v.view(-1, 1)).view(-1).sub_(before, alpha=betas[-1])
        alphas.append(dot(v, w))
        w.sub_(v, alpha=alphas[-1])
        betas.append(math.sqrt(dot(w, w)))
        if betas[-1] <= 4 * precision * (abs(alphas[-1]) + betas[-2]):
            break
        before, v = v, w.div_(betas[-1])
    T = np.diag(alphas) + np.diag(betas[1:-1], -1)
    values, vectors = small.eigh(T)
    found = rows.agreed(np.stack([values, betas[-1] * np.abs(vectors[-1]), vectors[0] ** 2]))
    return Quadrature(*found)
