"""The rows of a complex matrix's real form, where real and imaginary parts alternate.

Such a matrix commutes with multiplication by i. So if a block holds iz beside each z, its Ritz
vectors and their residuals pair up too, and a filter need only run on one of each pair.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .rows import Rows

# Twins differ by rounding alone. Beyond this share of a residual, that would limit a pass's gain.
_MOST_MISMATCH = 1e-3


def _parts(B: Tensor) -> Tensor:
    """Indexed by row, real or imaginary part, pair of columns, and first or second of the pair."""
    return B.unflatten(1, (-1, 2)).unflatten(0, (-1, 2))


class PairedRows(Rows):
    def random(self, width: int, seed: int, out: Tensor | None = None) -> Tensor:
        out = super().random(width, seed, out)
        if width % 2 == 0:
            parts = _parts(out)
            parts[:, 0, :, 1], parts[:, 1, :, 1] = -parts[:, 1, :, 0], parts[:, 0, :, 0]
        return out

    def twins(self, R: Tensor) -> Tensor | None:
        if R.shape[1] % 2 or not R.is_cpu:  # a device would have to be waited for
            return None
        (x, p), (y, q) = (part.unbind(-1) for part in _parts(R).unbind(1))
        signs, squares = (x * q).sub_(y * p).sum(0).sign(), self.dots(R, R)[::2]
        mismatch = p.addcmul(y, signs).square_().add_(q.addcmul(x, -signs).square_()).sum(0)
        return signs if (mismatch < _MOST_MISMATCH**2 * squares).all() else None

    def with_twins(self, Z: Tensor, signs: Tensor) -> Tensor:
        parts = _parts(out := self.empty(2 * Z.shape[1], Z.dtype))
        out[:, ::2] = Z
        torch.mul(Z[1::2], -signs, out=parts[:, 0, :, 1])
        torch.mul(Z[::2], signs, out=parts[:, 1, :, 1])
        return out
