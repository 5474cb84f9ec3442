"""Which pairs a derivative treats as one block, by rules that all paths and sizes share."""

from __future__ import annotations

import math

from torch import Tensor


def turns_are_noise(
    epsilon: float, values: Tensor, N: Tensor, sizes: Tensor, loads: Tensor
) -> Tensor:
    """Close pairs whose mixing the loss feels only by rounding, which 1 / gap would magnify.

    N is X^T X_bar, and `sizes` and `loads` are the norms of the columns of X and of X_bar.
    """
    gaps = (values[..., None] - values[..., None, :]).abs()
    close = gaps <= math.sqrt(epsilon) * values.abs().amax(-1)[..., None, None]
    noise = 2 * epsilon * sizes[..., None] * loads[..., None, :]
    return close & ((N - N.mT).abs() <= noise + noise.mT)
