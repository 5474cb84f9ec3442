"""Choosing a cycle's columns and its polynomial.

Gains are logarithmic, and a rate is the gain per product with A. `rest` is the width of the
spectrum beyond the block.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ..._constants import TINY, Array
from ..._core import accuracy
from ..._core.block import Block
from ..._core.method import Stop
from ..._core.polynomials import Polynomial
from ..._core.search import Search
from ..._core.transforms import Transform
from ..._costs import LANES
from .missed_pairs import GapCertificate
from .polynomial import PolynomialMatrix, padded_width

_MOST_STEPS, _LEAST_STEPS = 13, 5  # Tuned (suite): of Lanczos in a cycle. Each keeps a block.
_MOST_WIDTH = LANES  # Tuned (scaling): of a Krylov block. More columns take turns.
# Tuned (trust): the gain of the outermost column in one product with B. Float32 must hold the rest.
_MOST_OUTER_GAIN = math.log(1e4)
_USUAL_RATE = 0.15  # Tuned (suite): where the block's values give no hint.
_LEAST_FIRST_RATE, _LEAST_RATE = 0.02, 2e-3  # Tuned (suite).
# Tuned (suite): residuals beyond these shares of the gap, or of ||A||, leave the shifts too rough.
_ROUGH, _POOR = 0.3, 5e-3
_LEAST_REST = 1 / 8  # Tuned (trust): of the spectrum's width. Less is no room for a window.
_CERTIFYING_GAIN = 100  # Tuned (suite): ruling out missed pairs needs the root of this times n.
_WASTE = 1.5  # Tuned (suite): the products that cycles take, over what their rate implies.
# Tuned (suite): each unit of gain per Lanczos step wastes the inverse of this share of the
# products.
_GAIN_PER_WASTE = 6
# Tuned (suite): the least and the greatest gain per Lanczos step, and the fewest steps to plan for.
_LEAST_STEP_GAIN, _MOST_STEP_GAIN, _FEWEST_STEPS = 1.5, 4, 2.5
# Tuned (suite): the last wanted value's gain over the window is the first plus the second times
# that.
_EDGE_GAIN, _EDGE_SLOPE = 1.6, 0.6
# Tuned (suite): for the steps that a GPU takes ahead. Rounding ends a cycle at about this gain.
_MOST_CYCLE_GAIN = {torch.float32: 11, torch.float64: 25}
_SPARE_STEPS, _LEAST_EFFICIENCY = 0.5, 0.01  # Tuned (suite).


class CyclePlan(NamedTuple):
    """One cycle."""

    matrix: PolynomialMatrix
    active: slice  # the columns that are corrected
    goals: Array  # the residual to reach in each column
    rate: float
    seconds: float  # predicted, for this cycle and all later ones


def _groups(columns: int) -> tuple[int, int]:
    """Into how many groups so many columns fall, and how wide those are."""
    count = max(1, math.ceil(columns / _MOST_WIDTH))
    return count, padded_width(math.ceil(columns / count))


class CyclePlanner:
    """Plans from the spacing of the block's values, and from how earlier cycles went."""

    def __init__(self, search: Search, transform: Transform, certificate: GapCertificate) -> None:
        self._search, self._transform, self._certificate = search, transform, certificate
        self._target = transform.target
        self._slowdown = 1.0  # of the rate that the block's values suggest
        self._efficiency = 1 / _WASTE  # the share of its rate that a cycle is expected to reach

    def learn(self, plan: CyclePlan, steps: int, gain: float) -> None:
        """From what so many steps would have gained without rounding."""
        efficiency = gain / (steps * plan.matrix.polynomial.degree * plan.rate)
        self._efficiency = min(max(efficiency, _LEAST_EFFICIENCY), 1)

    def review_blind_cycle(self, before: Block, after: Block, plan: CyclePlan) -> None:
        """One that fell far short is followed by a longer one, or by one that is watched."""
        floor = before.worst * math.exp(-_MOST_CYCLE_GAIN[plan.matrix.dtype] / 2)
        if (after.residuals > np.maximum(plan.goals, floor)).any():
            self._efficiency /= 2

    def expect_slower_rate(self) -> None:
        self._slowdown *= 2

    def plan(self, block: Block, from_rounding: bool) -> CyclePlan | Stop:
        """`from_rounding`: the error is rounding noise, spread evenly over the spectrum."""
        search, certificate, rest = self._search, self._certificate, self._rest(block)
        if accuracy.has_tiny_values(search, block):
            return Stop("the wanted values are tiny beside the largest")
        if block.width > 2 * search.k + 4:
            return Stop("a cluster reaches far beyond the wanted pairs")
        if not rest:
            return Stop("the wanted values lie far outside the others")
        gaps = certificate.gaps(block)
        goals = accuracy.conclusive_residuals(self._search, block, gaps)
        tolerances = accuracy.tolerances(search, block, gaps)
        goals[block.wanted] = np.minimum(goals[block.wanted], tolerances)
        pending = np.flatnonzero(block.residuals > goals).tolist()
        width = padded_width(pending[-1] + 1 - pending[0] if pending else 0)
        stop = min(block.width, pending[0] + width) if pending else 0
        active = slice(max(0, stop - width), stop)
        groups, width = _groups(width)
        rate, dtype = self._rate(block, width, rest)
        slowest = self._spaced_rate(block, width, rest)
        if max(block.residuals.tolist()) > min(_ROUGH * rate**2 / 4 * rest, _POOR * search.norm):
            return Stop("the start is rough")
        needed = math.log(max(*(block.residuals / np.maximum(goals, TINY)).tolist(), 2))
        if not certificate.certified:
            needed = max(needed, math.log(_CERTIFYING_GAIN * search.A.n) / 2)
        elif from_rounding:  # for a small gain it is enough to damp the bulk of the spectrum
            rate = max(rate, 2 * math.exp(-needed / 2))
        matrix = self._matrix(block, width, rest, rate, needed, dtype)
        if isinstance(matrix, Stop):
            return matrix
        products = _WASTE * needed / (rate if certificate.certified else min(rate, slowest))
        return CyclePlan(
            matrix, active, goals, rate, products * groups * self._transform.seconds(width)
        )

    def for_linear_systems(
        self, block: Block, columns: int, needed: float
    ) -> PolynomialMatrix | Stop:
        """The matrix for systems that are shifted by the block's values."""
        rest, width = self._rest(block), _groups(columns)[1]
        if not rest:
            return Stop("the wanted values lie far outside the others")
        rate, dtype = self._rate(block, width, rest)
        return self._matrix(block, width, rest, rate, needed, dtype)

    def _distances(self, block: Block) -> Array:
        return self._target.distance(block.values, block.residuals)

    def _rest(self, block: Block) -> float:
        """Zero if it is too little for a window."""
        low, high = self._transform.damped(float(self._distances(block)[-1]))
        return high - low if high - low > _LEAST_REST * self._search.spectrum.width else 0.0

    def _outermost(self) -> float:
        """The point nearest to the target that is known to lie inside the spectrum."""
        spectrum = self._search.spectrum
        return min(spectrum.lowest, spectrum.highest, key=self._target.distance_of)

    def _spaced_rate(self, block: Block, width: int, rest: float) -> float:
        """A block Krylov space converges as if about `width` further values were deflated. Their
        spacing is guessed as half that of the block's own."""
        distances = self._distances(block)
        spread = float(distances[-1] - distances[0])
        gap = min(spread / 2 * width / block.width, rest / 2)
        spaced = spread > 4 * self._certificate.value_rounding(torch.float32)
        return math.acosh(1 + 2 * gap / (rest - gap)) if spaced else _USUAL_RATE

    def _rate(self, block: Block, width: int, rest: float) -> tuple[float, torch.dtype]:
        """The rate to plan for. A very fine spacing may be that of one isolated cluster, so it
        does not set the degree at once; but float32 could not resolve it."""
        rate = self._spaced_rate(block, width, rest)
        dtype = torch.float64 if rate < _LEAST_FIRST_RATE / 2 else self._transform.dtype
        return max(rate, _LEAST_FIRST_RATE) / self._slowdown, dtype

    def _matrix(
        self, block: Block, width: int, rest: float, rate: float, needed: float, dtype: torch.dtype
    ) -> PolynomialMatrix | Stop:
        """The polynomial of A that damps what lies well beyond the block."""
        A = self._search.A
        capacity = min(_MOST_STEPS, (A.n - block.width) // (2 * width) - 1)
        if capacity < _LEAST_STEPS:
            return Stop("the block is too wide for a Krylov basis")
        if rate < _LEAST_RATE:
            return Stop("the gap is too small for Lanczos cycles")
        # A higher degree wastes products, and saves orthogonalisations.
        step = A.costs.orthogonalization(A.n, width)
        gain = math.sqrt(_GAIN_PER_WASTE * rate * step / self._transform.seconds(width))
        gain = min(max(gain, _LEAST_STEP_GAIN), _MOST_STEP_GAIN, max(needed / _FEWEST_STEPS, 1))
        degree = max(1, round(gain / rate))
        # The block's last value, in units of the window's radius from its centre.
        level = math.cosh(min((_EDGE_GAIN + _EDGE_SLOPE * gain) / degree, 2 * rate))
        last = float(self._distances(block)[-1])
        cut = last + rest * min((level - 1) / (level + 1), 0.5)
        polynomial = Polynomial.damping(self._transform, last, cut)
        fastest = max(polynomial.rate(block.values[0]), polynomial.rate(self._outermost()), TINY)
        if _MOST_OUTER_GAIN / fastest < max(degree / 2, 1):
            return Stop("an outlying value would swamp a Krylov basis")
        degree = min(degree, int(_MOST_OUTER_GAIN / fastest))
        if not self._target.one_sided:
            degree += degree % 2  # so that both ends grow upward
        side = math.copysign(1, block.values[-1] - polynomial.center)
        polynomial, expected = replace(polynomial, degree=degree), 0
        if A.runs_ahead and A.costs.is_brief(step + degree * self._transform.seconds(width)):
            steps = min(needed, _MOST_CYCLE_GAIN[dtype]) / (self._efficiency * rate * degree)
            expected = math.ceil(steps + _SPARE_STEPS + (not self._certificate.certified))
        return PolynomialMatrix(polynomial, side, dtype, capacity, expected, width)
