"""Which pairs a derivative treats as one block, by a rule that all paths and sizes share."""

from __future__ import annotations

from torch import Tensor

BASIS = (
    "The loss depends on the basis inside a cluster of equal eigenvalues, so it has no gradient "
    "here; the part that turns the basis is left out. Make the loss a function of X X^T, or use "
    "spectral_filter."
)


def turns_are_noise(epsilon: float, N: Tensor, sizes: Tensor, loads: Tensor) -> Tensor:
    """Pairs whose mixing the loss feels only by rounding, which 1 / gap would magnify.

    N is X^T X_bar, and `sizes` and `loads` are the norms of the columns of X and of X_bar.
    """
    noise = 2 * epsilon * sizes[..., None] * loads[..., None, :]
    return (N - N.mT).abs() <= noise + noise.mT
