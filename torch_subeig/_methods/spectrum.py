"""What is known of the whole spectrum."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._operators.base import SymmetricOperator
from .._operators.lanczos import Lanczos, Quadrature
from .target import Target

_STEPS_WHEN_KNOWN = 3  # of Lanczos, if an earlier solve has left bounds
# Bounds are padded by this share of the spectrum's width, which costs half that
# share in filter steps.
MARGIN = 0.04
LANCZOS_SLACK = 1e-6  # a float32 Lanczos value is off by this share of ||A|| at most
_NODE_ROUNDING = 16  # the epsilons by which a few Lanczos steps can misplace a Ritz value


class SpectralBounds(NamedTuple):
    """A spectrum's bounds, and the moments by which a changed one is noticed."""

    lower: float
    upper: float
    mean: float
    deviation: float


def _run_from(A: SymmetricOperator, start: Tensor) -> Lanczos:
    return Lanczos(A, start.to(torch.float32 if A.works_in_float32 else torch.float64))


class Probe:
    """The Lanczos run that shows a spectrum. A device starts on it at once."""

    def __init__(self, A: SymmetricOperator, seed: int, cold: bool) -> None:
        """A `cold` solve places its first window by the nodes, and so needs more of them."""
        self.run, self.steps = _run_from(A, A.rows.random(1, seed)), 10 if cold else 7
        if A.runs_ahead:
            self.run.queue(self.steps)


class Spectrum:
    """`lowest` and `highest` lie inside the spectrum; `lower` and `upper` probably enclose it."""

    lowest: float
    highest: float
    mean: float
    variance: float
    width: float  # from `lower` to `upper`

    def __init__(self, A: SymmetricOperator, probe: Probe, earlier: SpectralBounds | None) -> None:
        self._A = A
        self._estimate(probe.run, probe.steps if earlier is None else _STEPS_WHEN_KNOWN)
        if earlier is None:
            return
        change = abs(self.mean - earlier.mean) + abs(math.sqrt(self.variance) - earlier.deviation)
        if (
            change < MARGIN * earlier.deviation
            and earlier.lower <= self.lowest <= self.highest <= earlier.upper
        ):
            # The moments stay those of the last full estimate, so that a slow drift adds up.
            self.lower, self.upper = (
                max(earlier.lower, A.bounds[0]),
                min(earlier.upper, A.bounds[1]),
            )
            self.width = self.upper - self.lower
            self.mean, self.variance = earlier.mean, earlier.deviation**2
        else:
            self._estimate(probe.run, probe.steps)

    def _estimate(self, run: Lanczos, steps: int) -> None:
        self.lowest = self.lower = math.inf
        self.highest = self.upper = -math.inf
        self.nodes, self.residuals, self.weights = self._widen(run, steps)
        self.mean = float(self.weights @ self.nodes)
        self.variance = float(self.weights @ (self.nodes - self.mean) ** 2)

    def bounds(self) -> SpectralBounds:
        return SpectralBounds(self.lower, self.upper, self.mean, math.sqrt(self.variance))

    @property
    def norm(self) -> float:
        """A lower estimate of ||A||, which is the safe side for a tolerance."""
        return max(-self.lowest, self.highest)

    def distance_beyond(self, target: Target, count: int) -> float | None:
        """A distance before which about `count` eigenvalues lie at least, if the nodes show one."""
        distances = target.distance(self.nodes)
        order = np.argsort(distances)
        # At least the weight of the nodes before it lies beyond a node (Chebyshev and Markov).
        place = int(np.searchsorted(np.cumsum(self.weights[order]), count / self._A.n)) + 1
        return float(distances[order[place]]) if place < len(order) - 1 else None

    def falls_steeply(self, target: Target, count: int) -> bool:
        """Whether Lanczos has spent nearly all its nodes on the first `count` values. The rest of
        the spectrum is then as good as one point beside them."""
        order = target.distance(self.nodes).argsort()
        return len(order) > _STEPS_WHEN_KNOWN and self.weights[order[:-2]].sum() < count / self._A.n

    def bulk_begins(self, target: Target, count: int) -> float:
        """A distance before which hardly more than `count` eigenvalues lie, by the nodes."""
        distances = target.distance(self.nodes)
        order = distances.argsort()
        place = int(self.weights[order].cumsum().searchsorted(count / self._A.n))
        node = order[min(place, len(order) - 1)]
        return float(distances[node] - 2 * self.residuals[node])

    def stays_within(self, point: float, side: int, seed: int) -> bool:
        """Whether no eigenvalue lies at the point or beyond it, above if `side` is 1 and below if
        it is -1. Gershgorin's bounds may prove it. Otherwise Lanczos from a random vector must
        show it, by Christoffel's bound; and what that run finds widens the estimate."""
        A = self._A
        if side * point > side * A.bounds[side > 0]:
            return True
        run = _run_from(A, A.rows.random(1, seed))
        point -= side * _NODE_ROUNDING * torch.finfo(run.dtype).eps * self.norm
        excluded = run.excludes(point, side)
        self._widen(run, 0)
        return excluded

    def explore(self, start: Tensor, steps: int) -> None:
        """Widen the bounds by a Lanczos run from `start`."""
        self._widen(_run_from(self._A, start), steps)

    def _widen(self, run: Lanczos, steps: int) -> Quadrature:
        values, residuals, _ = found = run.run_to(steps)
        low, high = float(values[0]), float(values[-1])
        margin = MARGIN * (high - low) + _NODE_ROUNDING * torch.finfo(run.dtype).eps * max(
            -low, high
        )
        least, most = self._A.bounds
        self.lowest = max(min(self.lowest, low), least)
        self.highest = min(max(self.highest, high), most)
        self.lower = max(min(self.lower, low - margin - float(residuals[0])), least)
        self.upper = min(max(self.upper, high + margin + float(residuals[-1])), most)
        self.width = self.upper - self.lower
        return found

    def include(self, low: float, high: float) -> None:
        """Take in two points inside the spectrum."""
        self.lowest, self.highest = min(self.lowest, low), max(self.highest, high)
        margin = MARGIN * self.width
        if self.lowest < self.lower:
            self.lower = max(self.lowest - margin, self._A.bounds[0])
        if self.highest > self.upper:
            self.upper = min(self.highest + margin, self._A.bounds[1])
        self.width = self.upper - self.lower
