"""Products with some members of a dense batch."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._support.constants import Array
from .._support.transfers import upload
from .precision import float32_is_degraded

# Widening goes by runs of members with about this many elements.
_ELEMENTS_PER_RUN = 1 << 24


class Members:
    """A contiguous (members, n, n). Blocks are contiguous, with one for each member in `which`.

    In float64 a member is its symmetric part. This is the reference.
    """

    def __init__(self, A: Tensor, mirrored: bool) -> None:
        """Unless `mirrored`, the members count as symmetric."""
        self.exact, self.mirrored = A, mirrored

    @cached_property
    def rough(self) -> Tensor:
        return self.exact.float()

    def times(self, which: Array, B: Tensor) -> Tensor:
        """In B's type."""
        narrow = B.dtype == torch.float32
        A = self.rough if narrow else self.exact
        dtype = B.dtype if narrow and not float32_is_degraded(B.device) else torch.float64
        whole, out = len(which) == len(A), torch.empty_like(B)
        count = len(A) if whole and A.dtype == dtype else max(1, _ELEMENTS_PER_RUN // A[0].numel())
        for first in range(0, len(which), count):
            run = slice(first, first + count)
            C, X = A[run if whole else upload(which[run], A.device)].to(dtype), B[run].to(dtype)
            out[run] = (C @ X + C.mT @ X) / 2 if self.mirrored and not narrow else C @ X
        return out

    def filter(
        self, which: Array, R: Tensor, weights: Array, centers: Array, degrees: Array
    ) -> Tensor:
        """z_degree of the recurrence in _core/polynomials.py, in float32, for each member's own
        degree of at least one. `weights` is (members, steps, 2, columns), with each a and b."""
        a, b = upload(weights, R.device)[:, :, :, None].permute(2, 1, 0, 3, 4)
        center, degree = (upload(v, R.device).to(R)[:, None, None] for v in (centers, degrees))
        Z, before = a[0] * R, torch.zeros_like(R)
        for step in range(1, int(degrees.max())):
            ahead = a[step] * (self.times(which, Z) - center * Z + R) - b[step] * before
            Z, before = torch.where(degree > step, ahead, Z), Z
        return Z

    def lanczos(self, start: Tensor, steps: int) -> Array:
        """(members, 2, steps): the alphas and betas of all, from one float32 unit column."""
        which, found = np.arange(len(self.rough)), []
        v = start.repeat(len(which), 1, 1)
        before, beta = v, v.new_zeros(len(which), 1, 1)
        for _ in range(steps):
            w = self.times(which, v) - beta * before
            alpha = (w * v).sum(1, keepdim=True)
            beta = torch.linalg.vector_norm(w.sub_(alpha * v).double(), dim=1, keepdim=True).float()
            before, v = v, torch.where(beta > 0, w / beta, 0)
            found.append(torch.cat([alpha, beta], dim=1))
        return torch.cat(found, dim=2).double().numpy(force=True)
