"""A^T A for a stored rectangular A, by two products."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .base import BlockMap, SymmetricOperator, safe_scale
from .rows import Rows

_PROBE_SEED = 0x6EA3


class GramOperator(SymmetricOperator):
    """Its products may take float32 blocks, and their cost is known."""

    graded, bounds = True, (0.0, math.inf)

    def __init__(
        self,
        rows: Rows,
        multiply: BlockMap,
        fast: BlockMap | None,
        seconds: Callable[[int], float],
    ) -> None:
        """`multiply` takes float64 blocks, and `fast` those of either type."""
        super().__init__(rows)
        self._function, self._seconds = fast or multiply, seconds
        self.works_in_float32 = fast is not None
        image = multiply(rows.random(1, _PROBE_SEED))
        self.scale = safe_scale(float(torch.linalg.vector_norm(image, math.inf)))

    def _multiply(self, B: Tensor) -> Tensor:
        product = self._function(B.contiguous()).contiguous()
        return product if self.scale == 1 else product.div_(self.scale)

    def product_seconds(self, width: int) -> float:
        return self._seconds(width)
