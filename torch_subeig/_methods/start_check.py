"""Rayleigh-Ritz on the start alone: under which="auto", an accurate start needs nothing more."""

from __future__ import annotations

from .._core.block import Block
from .._core.method import Iterate, Method, Obstacle, Stop
from .._core.search import Search


class StartCheck(Method):
    """Offers the start twice: beside its own largest value, and then beside an estimate of ||A||,
    which can only loosen the tolerance. If it `spares_products`, it does without that estimate."""

    name = "rayleigh_ritz"

    def __init__(self, search: Search, start: Block, spares_products: bool) -> None:
        super().__init__(search, "the start may be accurate as it is")
        self._start, self._offers, self._most_offers = start, 0, 1 if spares_products else 2

    def step(self, most: int) -> Iterate | Stop:
        if self._offers == self._most_offers:
            return Stop(Obstacle.ROUGH_START, "the start is not accurate enough", self._start)
        if self._offers:
            self._search.spectrum  # noqa: B018
        self._offers += 1
        return Iterate(self._start, self._search.family, True)
