"""An end of the spectrum with the user's preconditioner: Knyazev's locally optimal iteration.

Each step is Rayleigh-Ritz on the block, its preconditioned residuals and its last change.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch

from .._constants import TINY
from .._operators.base import BlockMap
from .block import Block, Iterate
from .ritz import orthonormalize
from .search import Search


def lobpcg(search: Search, block: Block, precondition: BlockMap) -> Iterator[Iterate]:
    rows, width, target = search.rows, block.width, search.target
    assert target is not None
    change: list[torch.Tensor] = []
    while True:
        scales = 1 / np.maximum(block.residuals, TINY)
        R = rows.residuals(block.X, block.W, block.values, scales)
        S = torch.cat([precondition(R), *change], dim=1)[:, : rows.n - width]
        for _ in range(2):
            orthonormalize(rows, rows.project_out(block.X, S), search.next_seed())
        new = search.settle(torch.cat([block.X, S], dim=1), keep=width)
        change = [rows.project_out(block.X, new.X.clone())]
        moved = float(np.linalg.norm(rows.norms(change[0])[new.wanted]))
        block = new
        distances = target.distance(block.values)
        clearance = np.maximum(distances[-1] - distances, TINY)
        verified = _next_pair_is_resolved(search, block, distances)
        yield Iterate(
            block, "preconditioned", verified, moved, clearance, precondition=precondition
        )


def _next_pair_is_resolved(search: Search, block: Block, distances: np.ndarray) -> bool:
    """Whether the first guard holds less of any missed vector than a random one would."""
    last = block.wanted[-1]
    if last + 1 == block.width:
        return False
    margin = distances[last + 1] - distances[last] + search.resolution(block)
    limit = max(margin / (4 * math.sqrt(search.A.n)), 3 * search.rounding)
    return bool(block.residuals[last + 1] <= limit)
