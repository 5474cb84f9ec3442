"""The paper's variants: the matrix B in which the wanted pairs dominate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ..._core.block import Block
from ..._core.search import Search
from ..._core.target import Target
from ..._operators.lanczos import Lanczos
from ..._result import Diagnosis
from ..._support.constants import EPSILON, TINY, Array
from .diagnosis import diagnose

_MARGIN = 0.01  # Tuned (paper): on the far end of the rest, which Lanczos sees from inside.
# Derived: a random vector of length n has less than this share over n in an eigenvector with a
# chance of 1e-6, which is the documented risk of a test for missed pairs.
_UNLIKELY_SHARE = 1e-12
_CERTIFIED_SHARE = 0.1  # Tuned (paper): of the gap, which is shown to be empty.
MOST_CERTIFYING_STEPS = 40  # Tuned (paper): beyond this block Davidson is the cheaper proof.


class Rest:
    """The spectrum of A, or of (A - sigma)^2, away from a block, as Lanczos sees it."""

    def __init__(
        self,
        search: Search,
        block: Block,
        sigma: float | None,
        steps: int,
        start: Tensor | None = None,
    ) -> None:
        """Only without a `start` is it random, and can it rule out missed pairs."""
        A, self.sigma, self._n = search.A, sigma, search.A.n

        def squared(v: Tensor) -> Tensor:
            w = A.matmul(v).sub_(v, alpha=sigma or 0)
            return A.matmul(w).sub_(w, alpha=sigma or 0)

        start = search.rows.random(1, search.next_seed()) if start is None else start
        multiply = None if sigma is None else squared
        self._lanczos = Lanczos(A, start, multiply, block.X)
        self.run_to(steps)

    def run_to(self, steps: int) -> None:
        values, residuals, _ = self._lanczos.run_to(steps)
        self.low, self.high = float(values[0]), float(values[-1])
        # How far the true ends may lie beyond those.
        self.margins = [
            max(_MARGIN * (self.high - self.low), float(r) / 2) for r in residuals[[0, -1]]
        ]

    def steps_to_exclude(self, target: Target, edge: float) -> float:
        """Those that `excludes` should take in all, by the growth of a Chebyshev polynomial."""
        points, radius = self._points(target, edge), max((self.high - self.low) / 2, TINY)
        level = min((abs(p - (self.low + self.high) / 2) / radius for p in points), default=0.0)
        return (
            math.log(self._n / _UNLIKELY_SHARE) / (2 * math.acosh(level)) if level > 1 else math.inf
        )

    def excludes(self, target: Target, edge: float) -> bool:
        """Whether the rest has no value as near to the target as the distance `edge`.

        By interlacing, A then has no more such values than the block has columns.
        """
        while points := self._points(target, edge):
            if max(map(self._lanczos.log_christoffel, points)) < math.log(
                _UNLIKELY_SHARE / self._n
            ):
                return True
            taken, needed = len(self._lanczos.alphas), self.steps_to_exclude(target, edge)
            if max(taken, needed) >= MOST_CERTIFYING_STEPS:
                break
            self.run_to(max(math.ceil(needed), taken + 2))
            if len(self._lanczos.alphas) == taken:
                break
        return False

    def _points(self, target: Target, edge: float) -> list[float]:
        """A little way into the gap after the edge; none if there is no gap."""
        gap = target.span(self.low, self.high)[0] - edge
        if gap <= 0 or self.sigma is not None or target.kind == "nearest":
            return []
        return target.points(edge + _CERTIFIED_SHARE * gap, -math.inf, math.inf)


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

    @property
    def reach(self) -> float:
        """The greatest magnitude of the rest of B."""
        return max(abs(self.low - self.alpha), abs(self.high - self.alpha), TINY)

    def gaps(self, values: Array) -> Array:
        """Each value's distance to the rest of A's spectrum."""
        if self.sigma is None:
            return np.maximum(np.maximum(values - self.high, self.low - values), TINY)
        return np.maximum(math.sqrt(max(self.low, 0)) - np.abs(values - self.sigma), TINY)

    def diagnose(self, block: Block, correction: float) -> Diagnosis:
        return diagnose(self.image(block.values) - self.alpha, block.wanted, self.reach, correction)


def choose_variant(
    search: Search,
    block: Block,
    rest: Rest,
    target: Target | None,
    shift: float | None,
    centred: bool,
) -> tuple[Variant, Rest]:
    """The variant, and the rest of its own matrix. `rest` is that of A.

    Pairs that dominate in magnitude need no shift, but get one if it is to be `centred`.
    """
    values, low, high = block.values[block.wanted], rest.low, rest.high
    search.observe(np.array([low, high]))
    slack = block.worst + math.sqrt(EPSILON) * search.norm
    sigma = None
    if target is None:
        unshifted = np.abs(values).min() > max(-low, high) - slack
        if ((low + slack < values) & (values < high - slack)).all():
            sigma, unshifted = float(values.min() + values.max()) / 2, False
    else:
        unshifted = target.kind == "magnitude"
        inside = min(low, values.min()) + slack < target.sigma < max(high, values.max()) - slack
        sigma = target.sigma if target.kind == "nearest" and inside else None
    if sigma is not None:
        rest = Rest(search, block, sigma, MOST_CERTIFYING_STEPS)
    variant = Variant(sigma, 0.0, rest.low, rest.high)
    if shift is not None:
        return replace(variant, alpha=shift / search.A.scale ** (1 if sigma is None else 2)), rest
    if unshifted and not centred:
        return variant, rest
    # A rough block has not left its own pairs out of the rest, so its values bound that too.
    images, low, high = variant.image(block.values), rest.low, rest.high
    middle = (low + high) / 2
    if target is None or target.kind == "magnitude":
        above, below = bool(images.max() > middle), bool(images.min() < middle)
    else:
        above = target.kind == "largest" or (
            sigma is None and target.sigma > middle and not target.one_sided
        )
        below = not above
    if above and not below:
        low, high = low - rest.margins[0], min(high, images.min())
    elif below and not above:
        low, high = max(low, images.max()), high + rest.margins[1]
    return replace(variant, alpha=(low + high) / 2), rest
