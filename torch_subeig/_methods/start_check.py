"""Rayleigh-Ritz on the start alone: under which="auto", an accurate start needs nothing more."""

from __future__ import annotations

from .._core.block import Block
from .._core.method import Iterate, Method, Stop
from .._core.search import Search


class StartCheck(Method):
    """Offers the start twice: beside its own largest value, and then beside an estimate of ||A||,
    which costs some products and can only loosen the tolerance."""

    name = "rayleigh_ritz"

    def __init__(self, search: Search, start: Block, family: str) -> None:
        self._search, self.block = search, start
        self._iterate, self._estimated = Iterate(start, family, True), False

    def begin(self) -> Iterate:
        return self._iterate

    def step(self) -> Iterate | Stop:
        if self._estimated:
            return Stop("the start is not accurate enough")
        self._estimated = self._search.spectrum is not None
        return self._iterate
