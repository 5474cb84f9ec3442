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


def _halves(B: Tensor) -> tuple[Tensor, ...]:
    """The even and the odd rows, with each pair of columns read as one complex column. For the
    twins z and +-iz, the second half is +-i times the first."""
    return torch.view_as_complex(B.unflatten(1, (-1, 2))).unflatten(0, (-1, 2)).unbind(1)


class PairedRows(Rows):
    def random(self, width: int, seed: int, out: Tensor | None = None) -> Tensor:
        out = super().random(width, seed, out)
        if width % 2 == 0:
            out[::2, 1::2], out[1::2, 1::2] = -out[1::2, ::2], out[::2, ::2]
        return out

    def twins(self, R: Tensor) -> Tensor | None:
        if R.shape[1] % 2 or not R.is_cpu:  # a device would have to be waited for
            return None
        turned = torch.view_as_real(_halves(R.contiguous())[0] * 1j).flatten(1)

        def sums(signs: Tensor) -> Tensor:
            found = self.kernels.residual(turned, R[1::2], signs.repeat_interleave(2))
            return found.unflatten(1, (-1, 2)).sum(2)

        signs = sums(R.new_zeros(R.shape[1] // 2))[1].sign().to(R.dtype)
        squares, _, mismatch = sums(signs)
        return signs if (mismatch < _MOST_MISMATCH**2 * squares).all() else None

    def with_twins(self, Z: Tensor, signs: Tensor) -> Tensor:
        even, odd = _halves(out := self.empty(2 * Z.shape[1], Z.dtype))
        torch.complex(Z[::2], Z[1::2] * -signs, out=even)
        torch.mul(even, signs * 1j, out=odd)
        return out
