"""progress=True."""

from __future__ import annotations

import math
import sys
import time

from .._core.block import Block
from .._core.search import Search
from .._support.constants import TINY

_LENGTH, _SECONDS_PER_DRAWING = 30, 0.1  # Derived: it fits a line, and is redrawn without flicker.


class ProgressBar:
    """A bar of the digits gained, out of those asked for."""

    def __init__(self) -> None:
        self._drawn = 0.0

    def draw(self, search: Search, block: Block, steps: int, converged: bool) -> None:
        if time.monotonic() - self._drawn < _SECONDS_PER_DRAWING and not converged:
            return
        self._drawn = time.monotonic()
        residual = max(block.worst / max(search.norm, TINY), TINY)
        share = 1.0 if converged else math.log(residual) / math.log(min(search.tol, 0.5))
        bar = "#" * round(_LENGTH * min(max(share, 0), 1))
        line = f"\r[{bar:-<{_LENGTH}}] step {steps}, residual {residual:.1e}"
        print(line, end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._drawn:
            print(file=sys.stderr)
