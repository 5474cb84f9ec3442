"""The lower rows of E by more than one division: the options `accelerate` and `inner_dtype`.

The paper's v / d is one Richardson step on (d - B) e = v, in the complement of X. Further steps, or
a Chebyshev recurrence, solve the same equation better. They act on the residual, which is formed in
float64, so their own rounding is relative to the error and float32 serves.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._core.block import Block
from ..._core.polynomials import Polynomial
from ..._core.search import Search
from ..._core.target import MAGNITUDE, Target
from ..._core.transforms import Squared, Transform
from ..._support.constants import TINY, Array
from .variants import Variant

_OVERSHOOT = 4  # Tuned (paper): on the needed gain. A factor of two is T_m's own.
_LEAST_GAIN = 100  # Tuned (paper): of one outer step, however rough the block is.
_MOST_DEGREE = 1000  # Tuned (paper).
# Tuned (paper): the block's own directions may grow by this between two projections.
_MOST_REGROWTH = 1e3
# Tuned (paper): the true gap is guessed as at least this share of the one that Lanczos sees.
_LEAST_GAP_SHARE = 1 / 16
# Derived: with a window of this share of the gap, the recurrence is Richardson's to six digits.
_NO_WINDOW = 1e-3


@dataclass(frozen=True)
class TailSolver:
    """Solves the correction equations of one variant."""

    search: Search
    variant: Variant
    accelerate: bool
    dtype: torch.dtype

    def _radius(self, offsets: Array) -> float:
        """The reach of the rest. Lanczos sees it from inside, and too narrow a window costs more
        than too wide a one; so the gap is guessed no wider than the block's last spacing."""
        sizes = np.sort(np.abs(offsets))
        gap = max(sizes[0] - self.variant.reach, 0.0)
        guess = sizes[1] - sizes[0] if len(sizes) > 1 else gap / 2
        guess = guess if gap < sizes[0] / 4 else gap
        return float(sizes[0] - min(gap, max(guess, _LEAST_GAP_SHARE * gap)))

    def rates(self, values: Array) -> Array:
        """The logarithm of each column's gain per product."""
        offsets = self.variant.image(values) - self.variant.alpha
        levels = np.maximum(np.abs(offsets) / max(self._radius(offsets), TINY), 1)
        return np.arccosh(levels) if self.accelerate else np.log(levels)

    def transform(self) -> Transform:
        sigma, dtype = self.variant.sigma, self.search.inner_dtype(self.dtype)
        if sigma is None:
            return Transform(self.search, MAGNITUDE, dtype)
        return Squared(self.search, Target("nearest", sigma), dtype)

    def solve(
        self,
        block: Block,
        R: Tensor,
        shifts: Array,
        sizes: Array,
        excess: Array,
        error: float = 0.0,
    ) -> Tensor | None:
        """As a `LinearSolver`. The equations hold only to first order in the block's `error`."""
        variant, transform, rates = self.variant, self.transform(), self.rates(shifts)
        slowest = float(rates[excess >= min(excess.max(), 1)].min())
        if not rates.all():
            return None
        offsets = variant.image(shifts) - variant.alpha
        radius = self._radius(offsets) if self.accelerate else 0.0
        radius = max(radius, _NO_WINDOW * float(np.abs(offsets).min()))
        gap_rate = slowest if self.accelerate else math.sqrt(2 * slowest)
        dtype = transform.dtype_for(gap_rate)
        gain = min(transform.most_gain(dtype, gap_rate), max(1 / max(error, TINY), _LEAST_GAIN))
        steps = max(float((np.log(_OVERSHOOT * np.maximum(excess, TINY)) / rates).max()), 1.0)
        degree = math.ceil(steps / math.ceil(steps * slowest / math.log(2 * gain)))
        polynomial = Polynomial(transform, 0.0, variant.alpha, radius)
        spread = float(polynomial.rates(block.values).max() - polynomial.rates(shifts).min())
        regrowth = max(min(_MOST_REGROWTH, 1 / max(error, TINY)), 1)
        stride = max(1, int(min(math.log(regrowth) / max(spread, TINY), degree)))
        deflated = tuple(range(block.width))
        polynomial = Polynomial(
            transform, 0.0, variant.alpha, radius, min(degree, _MOST_DEGREE), deflated, stride
        )
        scaled = self.search.rows.residuals(R, R, np.zeros(len(sizes)), 1 / sizes, dtype)
        return polynomial.solve(scaled, shifts, block.X)
