"""Choosing a cycle's columns and its polynomial.

Gains are logarithmic, and a rate is the gain per product with A. The constants lie in the middle
of wide optima, found on matrices and graphs with gaps from 1e-4 to 1e-1.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ..._constants import TINY, Array
from ..block import Block
from ..filters import Polynomial, Transform
from ..search import Search
from .frontier import Frontier
from .mapping import Mapping, lanes

_MOST_STEPS, _LEAST_STEPS = 13, 5  # of Lanczos in a cycle; each keeps a block
_MOST_LANES = 64  # beyond this the small eigenproblems cost more than guard columns do
_MOST_GROWTH = math.log(1e4)  # of the outermost column, in one product with B
_USUAL_RATE = 0.15  # where the block's values give no hint
_LEAST_FIRST_RATE, _LEAST_RATE = 0.02, 2e-3
_SECONDS_PER_STEP = 4e-4  # of a Lanczos step, on the host
# Residuals beyond these shares of the gap, or of ||A||, leave the shifts too rough to solve for.
_ROUGH, _POOR = 0.3, 5e-3


class Cycle(NamedTuple):
    mapping: Mapping
    active: slice
    goals: Array  # the residual to reach in each column
    rate: float
    seconds: float  # predicted, for this cycle and all later ones


class Planner:
    def __init__(self, search: Search, transform: Transform, frontier: Frontier) -> None:
        self._search, self._transform, self._frontier = search, transform, frontier
        self._target = transform.target
        self.slowdown = 1.0  # of the rate that the block's values suggest

    def cycle(self, block: Block, white: bool) -> Cycle | None:
        """None if this is no case for cycles. The residuals are `white` if rounding left them."""
        search, frontier = self._search, self._frontier
        room = self._room(block)
        if search.polishes(block) or block.width > 2 * search.k + 4 or not room:
            return None
        clearance = frontier.clearance(block)
        goals = frontier.settled(block, clearance)
        goals[block.wanted] = np.minimum(goals[block.wanted], search.tolerances(block, clearance))
        pending = np.flatnonzero(block.residuals > goals).tolist()
        width = lanes(pending[-1] + 1 - pending[0] if pending else 0)
        stop = min(block.width, pending[0] + width) if pending else 0
        active = slice(max(0, stop - width), stop)
        rate, dtype = self._rate(block, width, room)
        slowest = self._spaced_rate(block, width, room)
        if max(block.residuals.tolist()) > min(_ROUGH * rate**2 / 4 * room, _POOR * search.norm):
            return None
        needed = math.log(max(*(block.residuals / np.maximum(goals, TINY)).tolist(), 2))
        if not frontier.certified:
            needed = max(needed, math.log(100 * search.A.n) / 2)
        elif white:  # a small gain on white noise needs only its bulk
            rate = max(rate, 2 * math.exp(-needed / 2))
        mapping = self._around(block, width, room, rate, needed, dtype)
        if mapping is None:
            return None
        seconds = (
            1.5
            * needed
            / (rate if frontier.certified else min(rate, slowest))
            * self._transform.seconds(width)
        )
        return Cycle(mapping, active, goals, rate, seconds)

    def linear(self, block: Block, columns: int, needed: float) -> Mapping | None:
        """The mapping for linear systems at the block's values."""
        room, width = self._room(block), lanes(columns)
        if not room:
            return None
        rate, dtype = self._rate(block, width, room)
        return self._around(block, width, room, rate, needed, dtype)

    def _room(self, block: Block) -> float:
        """The width of the spectrum beyond the block; zero if that is too little for a window."""
        low, high = self._transform.damped(float(self._frontier.distances(block)[-1]))
        return high - low if high - low > self._search.spectrum.width / 8 else 0.0

    def _capacity(self, width: int, deflated: int) -> int:
        """Lanczos steps per cycle; zero if the matrix is too small, or the block too wide."""
        steps = min(_MOST_STEPS, (self._search.A.n - deflated) // (2 * width) - 1)
        return steps if steps >= _LEAST_STEPS and width <= _MOST_LANES else 0

    def _outermost(self) -> float:
        """The point nearest to the target that is known to lie inside the spectrum."""
        spectrum = self._search.spectrum
        return min(spectrum.lowest, spectrum.highest, key=self._target.distance_of)

    def _spaced_rate(self, block: Block, width: int, room: float) -> float:
        """A Krylov space sees past about as many values as it has lanes. Their spacing is guessed
        as half that of the block's own."""
        distances = self._frontier.distances(block)
        spread = float(distances[-1] - distances[0])
        gap = min(spread / 2 * width / block.width, room / 2)
        spaced = spread > 4 * self._frontier.blur(torch.float32)
        return math.acosh(1 + 2 * gap / (room - gap)) if spaced else _USUAL_RATE

    def _rate(self, block: Block, width: int, room: float) -> tuple[float, torch.dtype]:
        """The rate to plan for. A very fine spacing may be that of one isolated cluster, so it
        does not set the degree at once; but float32 would blur it."""
        rate = self._spaced_rate(block, width, room)
        dtype = torch.float64 if rate < _LEAST_FIRST_RATE / 2 else self._transform.dtype
        return max(rate, _LEAST_FIRST_RATE) / self.slowdown, dtype

    def _around(
        self, block: Block, width: int, room: float, rate: float, needed: float, dtype: torch.dtype
    ) -> Mapping | None:
        """The mapping that damps what lies well beyond the block, unless an outlier forbids it."""
        capacity = self._capacity(width, block.width)
        if not capacity or rate < _LEAST_RATE:
            return None
        # Each unit of gain per Lanczos step wastes about a sixth of the products, and saves steps.
        step = _SECONDS_PER_STEP + 2e-9 * self._search.A.n * width * max(1, width / 16)
        gain = min(max(math.sqrt(6 * rate * step / self._transform.seconds(width)), 1.5), 4)
        gain = min(gain, max(needed / 2.5, 1))
        degree = max(1, round(gain / rate))
        level = math.cosh(min((1.6 + 0.6 * gain) / degree, 2 * rate))  # of the block's last value
        last = float(self._frontier.distances(block)[-1])
        cut = last + room * min((level - 1) / (level + 1), 0.5)
        polynomial = Polynomial.damping(self._transform, last, cut)
        fastest = max(polynomial.rate(block.values[0]), polynomial.rate(self._outermost()), TINY)
        if _MOST_GROWTH / fastest < max(degree / 2, 1):
            return None
        degree = min(degree, int(_MOST_GROWTH / fastest))
        if not self._target.one_sided:
            degree += degree % 2  # so that both ends grow upward
        side = math.copysign(1, block.values[-1] - polynomial.center)
        return Mapping(replace(polynomial, degree=degree), side, dtype, capacity)
