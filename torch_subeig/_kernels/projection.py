"""The small eigenproblem of Rayleigh-Ritz, H S = G S diag(values)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _small as small
from .._constants import TINY, Array

# A Gram matrix resolves a column's independent part down to sqrt(epsilon), or 1.5e-8.
LEAST_INDEPENDENCE = 1e-6


class Ranking(NamedTuple):
    """Values are sorted by `sign` times themselves or, if `folded`, their distance to `center`."""

    sign: float = 1.0
    center: float = 0.0
    folded: bool = False


def inverse_factor(G: Array, shift: float = 0.0) -> tuple[Array, float] | None:
    """The upper triangular S with S^T G S = I, and the factor by which it amplifies rounding.

    Cholesky keeps the errors of the later columns, which are the guards, out of the earlier ones.
    With a `shift` on the scaled diagonal it succeeds whatever the rank; without, None means that
    the block has as good as lost its rank.
    """
    squares = G.diagonal()
    if not (shift or min(squares.tolist()) > TINY):
        return None
    scales = np.maximum(squares, TINY) ** -0.5
    scaled = G * scales * scales[:, None]
    scaled.flat[:: len(G) + 1] = 1 + shift
    inverse = small.inverse_cholesky(scaled)
    if inverse is None:
        return None
    amplification = float(np.abs(inverse).max())
    if not (shift or amplification * LEAST_INDEPENDENCE < 1):
        return None
    return inverse * scales[:, None], amplification


def solve_projected(G: Array, H: Array) -> tuple[Array, Array, float] | None:
    """The ascending values, S, and the factor by which S amplifies rounding."""
    factor = inverse_factor(G)
    if factor is None:
        return None
    S, amplification = factor
    values, V = small.eigh(small.matmul(S.T, small.matmul(H, S)))
    return values, small.matmul(S, V), amplification**2


def pairs_on_host(G: Array, H: Array, ranking: Ranking) -> Array:
    """The `projected_pairs` kernel."""
    width, (sign, center, folded) = len(G), ranking
    values, S, amplification = solve_projected(G, H) or (np.zeros(width), np.eye(width), math.inf)
    out = np.empty((width + 2, width))
    out[0], out[1], out[2:] = amplification, values, S
    if folded or sign < 0:
        order = (sign * (np.abs(values - center) if folded else values)).argsort(kind="stable")
        out[1:] = out[1:, order]
    return out


def pairs_on_device(G: Tensor, H: Tensor, ranking: Ranking) -> Tensor:
    """The same by torch, whose `eigh` waits for the device."""
    squares, identity = G.diagonal(), torch.eye(len(G), dtype=G.dtype, device=G.device)
    scales = squares.clamp(min=TINY).rsqrt()
    R, failed = torch.linalg.cholesky_ex(G * scales * scales[:, None], upper=True)
    S = torch.linalg.solve_triangular(R, identity, upper=True)
    amplification = S.abs().max()
    H = S.mul_(scales[:, None]).T @ H @ S
    solved = (failed == 0) & (amplification * LEAST_INDEPENDENCE < 1) & (squares.min() > TINY)
    solved &= H.isfinite().all()
    values, V = torch.linalg.eigh(torch.where(solved, H, 0))
    keys = ranking.sign * ((values - ranking.center).abs() if ranking.folded else values)
    order = keys.argsort(stable=True)
    first = torch.where(solved, amplification**2, math.inf).expand(1, len(G))
    return torch.cat([first, values[None, order], torch.where(solved, S @ V[:, order], identity)])
