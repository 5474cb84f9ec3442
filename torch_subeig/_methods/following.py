"""which="auto": finding the end of the spectrum that the start lies at, and staying with it."""

from __future__ import annotations

import numpy as np

from .._constants import EPSILON32, TINY
from .block import Block
from .search import Search
from .target import LARGEST, MAGNITUDE, SMALLEST, Target

# A column whose squared residual is this share of a random vector's approximates nothing.
_RANDOM_SHARE = 0.7


class Follower:
    def __init__(self, search: Search, start: Block) -> None:
        self._search = search
        spectrum = search.spectrum
        values, residuals = start.values[start.wanted], start.residuals[start.wanted]
        # White noise of angle phi leaves a squared residual of sin^2 phi times this.
        spread = spectrum.variance + (values - spectrum.mean) ** 2
        noise = residuals**2 / np.maximum(spread, TINY)
        meaningful = (noise < _RANDOM_SHARE) | (residuals <= search.rounding)
        search.followed = int(meaningful.sum())
        self._values, self._residuals = values[meaningful], residuals[meaningful]
        self._expected = max(1 - float(noise[meaningful].max(initial=0)), 1 - _RANDOM_SHARE)

    def end(self, width: int) -> Target | None:
        """The end that holds the start, or None if a block of this width cannot reach it."""
        if not len(self._values):
            return MAGNITUDE
        spectrum, n = self._search.spectrum, self._search.A.n
        shares = {}
        for target in (LARGEST, SMALLEST, MAGNITUDE):
            # Rough columns have values nearer the middle than their eigenvalues are.
            edge = (target.distance(self._values) - self._residuals).max()
            distances = target.distance(spectrum.nodes)
            order = np.argsort(distances)
            counted = np.cumsum(spectrum.weights[order]) - spectrum.weights[order] / 2
            nearest = target.span(spectrum.lower, spectrum.upper)[0]
            shares[target] = np.interp(edge, [nearest, *distances[order]], [0, *counted])
        if self._values.min() > 0 or self._values.max() < 0:
            del shares[MAGNITUDE]
        best = min(shares, key=shares.__getitem__)
        # A few Lanczos nodes place a value only roughly, and a cluster at the end counts half.
        return best if shares[best] <= max(0.5, 4 * width / n) else None

    def _captured(self, block: Block) -> float:
        search = self._search
        assert search.anchor is not None and block.overlap is not None
        if not search.followed:
            return 1.0
        weights = np.sort(search.anchor.weights(block.overlap))
        if weights[-search.followed] > 1 - 0.25 / search.followed:
            return 1.0
        return search.anchor.captured(block.overlap, search.followed) / self._expected

    def dissolving(self, block: Block, strictly: bool) -> bool:
        """Whether a direction of the start has all but left the block; if `strictly`, half."""
        return self._captured(block) < (0.5 if strictly else 0.02)

    def touches_end(self, block: Block) -> bool:
        """Whether the start reaches, within its residuals, the end that this block has found."""
        target = self._search.target
        assert target is not None
        reach = target.distance(self._values).min() - self._residuals.max()
        return bool(reach <= target.distance(block.values).min())

    def slipping(self, block: Block) -> bool:
        """Whether nearer pairs are pushing the start's out of the block.

        A float32 start mixes the vectors of a tight cluster, so it loses weight harmlessly as
        long as the values stay where they were.
        """
        captured = self._captured(block)
        if captured >= 0.5:
            return False
        roughness = self._residuals.max()
        moved = np.abs(self._values[:, None] - block.values[block.wanted]).min(1).max()
        return (
            captured < 0.02
            or roughness > 100 * EPSILON32 * self._search.norm
            or moved > 2 * roughness
        )
