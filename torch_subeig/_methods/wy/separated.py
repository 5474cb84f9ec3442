"""The paper's iteration as "auto" runs it: for a good start and a wide gap, which also proves that
no pair is missing."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch

from ..._constants import EPSILON, TINY
from ..._core.accuracy import has_tiny_values
from ..._core.block import Block
from ..._core.method import Iterate, Stop
from ..._core.options import WY
from ..._core.ritz import reordered
from ..._core.search import Search
from ..._result import Diagnosis
from .iteration import WyIteration
from .variants import Rest

# Tuned (paper): the gap is wide if it is this multiple of the spectrum beyond it.
_WIDE_GAP = 1.0
_GOOD_START = 1e-2  # Tuned (paper): the greatest residual, over that gap.
_MOST_CALLS = 4  # Tuned (paper): with such a gap two should do.
# Tuned (suite): Lanczos steps beside the start. Most narrow gaps show after the first count.
_FIRST_PROBE_STEPS, _PROBE_STEPS = 3, 7
_LEAST_FLOAT32_GAP = 1e-3  # Derived: of the norm. Float32 then places the rest to a thousandth.


def behind_a_wide_gap(search: Search, start: Block) -> Rest | None:
    """The rest of the spectrum, if such a gap parts it from the wanted values."""
    spectrum, target = search.spectrum, search.target
    assert target is not None
    values = start.values[start.wanted]
    edge, nodes = float(target.distance(values).max()), target.distance(spectrum.nodes)
    # A node of no more weight than the wanted pairs may have can be a blend of those and the rest.
    heavy = spectrum.weights > min(4 * search.k / search.A.n, spectrum.weights.max() / 4)
    beyond = nodes[heavy & (nodes > edge + start.worst + _GOOD_START * spectrum.width)]
    if not len(beyond) or has_tiny_values(search, start):
        return None
    gap, spread = beyond.min() - edge, beyond.max() - beyond.min()
    # Close values need Rayleigh-Ritz, to keep the basis that is nearest the start.
    apart = np.diff(np.sort(values)).min(initial=math.inf)
    distinct = apart > 2 * (search.tolerance + math.sqrt(EPSILON) * search.norm)
    if not (distinct and gap > _WIDE_GAP * spread and start.worst < _GOOD_START * gap):
        return None
    # Those nodes miss a thin tail of values, which steps beside the start bring out.
    coarse = gap > _LEAST_FLOAT32_GAP * search.norm
    dtype = search.inner_dtype(torch.float32 if coarse else torch.float64)
    steps = _PROBE_STEPS if search.A.runs_ahead else _FIRST_PROBE_STEPS
    rest = Rest(search, _wanted(search, start), None, steps, dtype=dtype)

    def is_wide() -> bool:
        near, far = target.span(rest.low, rest.high)
        return near - edge > _WIDE_GAP * (far - near)

    if steps < _PROBE_STEPS and is_wide():
        rest.run_to(_PROBE_STEPS)
    return rest if is_wide() else None


def _wanted(search: Search, start: Block) -> Block:
    return reordered(search, start, search.k) if start.width > search.k else start


class SeparatedWy(WyIteration):
    """It takes plain fused steps or accelerated float32 ones, whichever should be faster."""

    def __init__(self, search: Search, start: Block, rest: Rest) -> None:
        self._start, self._calls = start, 0
        options = WY(accelerate=True, inner_dtype=torch.float32)
        super().__init__(search, _wanted(search, start), options, search.target)
        self._choose_variant(rest)

    def begin(self) -> Iterate | Stop:
        if not self._isolated():
            self.block = self._start
            return Stop("the gap is too narrow for the paper's step")
        if self._seconds(False) < self._seconds(True):
            self._options = replace(self._options, accelerate=False, inner_dtype=torch.float64)
        return self._latest

    def steps(self, most: int) -> Iterate | Stop:
        self._calls += most > 1 or self._options.accelerate
        if self._calls > _MOST_CALLS or self._grew:
            return Stop("the paper's step was slower than predicted")
        return super().steps(most)

    def _diagnosis(self) -> Diagnosis | None:
        return None

    def _seconds(self, accelerated: bool) -> float:
        search, A, block = self._search, self._search.A, self.block
        rate = float(self._tail_solver(accelerated, torch.float32).rates(block.values).min())
        products = math.log(max(block.worst / max(search.tolerance, TINY), 2)) / max(rate, TINY)
        step = A.product_seconds(block.width)
        return A.costs.wy_run(A.n, block.width, step, products, accelerated)
