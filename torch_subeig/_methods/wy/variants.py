"""The paper's variants: the matrix B in which the wanted pairs dominate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ..._constants import EPSILON, TINY, Array
from ..._core.block import Block
from ..._core.search import Search
from ..._operators.lanczos import lanczos
from ..._result import Diagnosis
from .diagnosis import diagnose

_LANCZOS_STEPS = 80  # Tuned (paper): enough for gamma's first four digits or so.
_MARGIN = 0.01  # Tuned (paper): on the far end of the rest, which Lanczos sees from inside.


@dataclass(frozen=True)
class Variant:
    """B = A - alpha, or (A - sigma)^2 - alpha. [low, high] holds the rest of B + alpha."""

    sigma: float | None
    alpha: float
    low: float
    high: float

    def image(self, values: Array) -> Array:
        """The values of B + alpha."""
        return values if self.sigma is None else (values - self.sigma) ** 2

    def gaps(self, values: Array) -> Array:
        """Each value's distance to the rest of A's spectrum."""
        if self.sigma is None:
            return np.maximum(np.maximum(values - self.high, self.low - values), TINY)
        return np.maximum(math.sqrt(max(self.low, 0)) - np.abs(values - self.sigma), TINY)

    def diagnose(self, block: Block, correction: float) -> Diagnosis:
        rest = max(abs(self.low - self.alpha), abs(self.high - self.alpha))
        return diagnose(self.image(block.values) - self.alpha, block.wanted, rest, correction)


def choose_variant(search: Search, block: Block, shift: float | None) -> Variant:
    goal, values = search.goal, block.values[block.wanted]
    low, high = _rest(search, block, None)
    search.observe(np.array([low, high]))
    slack = block.worst + math.sqrt(EPSILON) * search.norm
    sigma = None
    if goal is None:
        unshifted = np.abs(values).min() > max(-low, high) - slack
        if ((low + slack < values) & (values < high - slack)).all():
            sigma, unshifted = float(values.min() + values.max()) / 2, False
    else:
        unshifted = goal.kind == "magnitude"
        inside = min(low, values.min()) + slack < goal.sigma < max(high, values.max()) - slack
        sigma = goal.sigma if goal.kind == "nearest" and inside else None
    if sigma is not None:
        low, high = _rest(search, block, sigma)
    variant = Variant(sigma, 0.0, low, high)
    if shift is not None:
        return replace(variant, alpha=shift / search.A.scale ** (1 if sigma is None else 2))
    if unshifted:
        return variant
    if goal is not None:
        # A rough block has not left its own pairs out of the rest, so its values bound that too.
        images, margin = variant.image(block.values), _MARGIN * (high - low)
        above = goal.kind == "nearest" and sigma is None and goal.sigma > search.spectrum.mean
        if goal.kind == "largest" or above:
            low, high = low - margin, min(high, images.min())
        else:
            low, high = max(low, images.max()), high + margin
    return replace(variant, alpha=(low + high) / 2)


def _rest(search: Search, block: Block, sigma: float | None) -> tuple[float, float]:
    """The extreme values of A, or of (A - sigma)^2, away from the block."""
    A, rows = search.A, search.rows
    probe = rows.project_out(block.X, rows.random(1, search.next_seed()))

    def transformed(v: Tensor) -> Tensor:
        if sigma is None:
            return A.matmul(v)
        w = A.matmul(v).sub_(v, alpha=sigma)
        return A.matmul(w).sub_(w, alpha=sigma)

    # The block's own directions get a value from within the rest, where they do no harm.
    inside = float(rows.dots(probe, transformed(probe)) / rows.dots(probe, probe))

    def multiply(v: Tensor) -> Tensor:
        outside = rows.project_out(block.X, v.clone())
        return rows.project_out(block.X, transformed(outside)).add_(v - outside, alpha=inside)

    values = lanczos(A, probe, _LANCZOS_STEPS, multiply).values
    return float(values[0]), float(values[-1])
