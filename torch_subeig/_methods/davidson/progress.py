"""A forecast of the products that convergence, or a test, will still take."""

from __future__ import annotations

import math


class ProductForecast:
    """It is told from time to time how many e-folds are still to gain."""

    def __init__(self) -> None:
        self._notes = list[tuple[int, float]]()

    def note(self, products: int, needed: float) -> None:
        self._notes.append((products, needed))

    @property
    def products_to_go(self) -> float:
        """Zero while it is unknown. Residuals are erratic, so the better of two rates counts."""
        if len(self._notes) < 2:
            return 0.0
        now, needed = self._notes[-1]
        rate = max((before - needed) / max(now - then, 1) for then, before in self._notes[-3:-1])
        return needed / rate if rate > 0 else math.inf
