"""The native CUDA kernels: each method allocates through torch and launches on its stream.

Whatever has no kernel here, such as plain products with A, stays with the reference kernels.
"""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from . import pointers
from .csr import Csr, Pattern
from .pointers import ABSENT, block, vector
from .reference import WIDEST_PRODUCT, ReferenceKernels
from .wy import WyState

# Sums over rows go by segments: enough to fill a large GPU, each long enough to be worth a block.
_MOST_SEGMENTS = 1024
_LEAST_SEGMENT_ROWS = 256


class CudaKernels(ReferenceKernels):
    name = "cuda"

    def __init__(self, module: Any) -> None:
        self._module = module
        self._hubs: WeakKeyDictionary[Pattern, Tensor] = WeakKeyDictionary()

    def _launch(self, name: str, on: Tensor, *arguments: Any) -> None:
        kernel = getattr(self._module, name)
        if not on.is_cuda:  # the tests' emulator
            kernel(*arguments, 0)
            return
        with torch.cuda.device(on.device):
            kernel(*arguments, torch.cuda.current_stream().cuda_stream)

    @staticmethod
    def _partial(X: Tensor, size: int) -> Tensor:
        """Scratch for a sum of this size over X's rows; never more elements than X has."""
        rows = X.shape[0] // max(_LEAST_SEGMENT_ROWS, size // max(X.shape[1], 1))
        return X.new_empty(max(1, min(_MOST_SEGMENTS, rows)), size, dtype=torch.float64)

    def gram(self, X: Tensor, Y: Tensor, symmetric: bool = False) -> Tensor:
        if X.shape[1] * Y.shape[1] > WIDEST_PRODUCT:
            return super().gram(X, Y, symmetric)
        out = X.new_empty(X.shape[1], Y.shape[1], dtype=torch.float64)
        partial = self._partial(X, out.numel())
        self._launch("gram", X, block(X), block(Y), symmetric, block(partial), block(out))
        return out

    def rotate(self, X: Tensor, S: Tensor, out: Tensor | None = None) -> Tensor:
        if S.numel() > WIDEST_PRODUCT:
            return super().rotate(X, S, out)
        if out is not None and S.shape[1] > self._module.widest_in_place:
            return out.copy_(self.rotate(X, S))
        S = S.contiguous()
        out = X.new_empty(X.shape[0], S.shape[1]) if out is None else out
        self._launch("rotate", X, block(X), block(S), block(out))
        return out

    def apply_h(
        self, Y: Tensor, T: Tensor, B: Tensor, transpose: bool = False, out: Tensor | None = None
    ) -> Tensor:
        if Y.shape[1] * B.shape[1] > WIDEST_PRODUCT:
            return super().apply_h(Y, T, B, transpose, out)
        T, S = T.contiguous(), B.new_empty(Y.shape[1], B.shape[1])
        out = B.new_empty(B.shape) if out is None else out
        scratch = self._partial(Y, S.numel()), torch.empty_like(S, dtype=torch.float64), S
        self._launch(
            "apply_h", B, *map(block, (Y, T, B)), transpose, *map(block, scratch), block(out)
        )
        return out

    def modified_lu(self, Q: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        k = Q.shape[1]
        work, Y, signs = (
            Q.new_empty(3 * k, k, dtype=torch.float64),
            Q.new_empty(Q.shape),
            Q.new_empty(k),
        )
        inverse, U, T = (Q.new_empty(k, k) for _ in range(3))
        self._launch("modified_lu", Q, *map(block, (Q, work, inverse, Y, U, T)), vector(signs))
        return Y, U, T, signs

    def wy_step(self, X: Tensor, W: Tensor, state: WyState, tail: Tensor | None = None) -> None:
        if state.k**2 > WIDEST_PRODUCT:
            return super().wy_step(X, W, state, tail)
        partial = self._partial(X, (2 * state.k + 1) * state.k)
        blocks = block(X), block(W), ABSENT if tail is None else block(tail)
        return self._launch("wy_step", X, *blocks, pointers.wy_state(state), block(partial))

    def residual(self, X: Tensor, W: Tensor, shifts: Tensor) -> Tensor:
        sums = X.new_empty(3, X.shape[1], dtype=torch.float64)
        partial = self._partial(X, sums.numel())
        self._launch("residual", X, block(X), block(W), vector(shifts), block(partial), block(sums))
        return sums

    def chebyshev_steps(
        self, A: Csr, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: float
    ) -> tuple[Tensor, Tensor]:
        if A.pattern not in self._hubs:
            long_rows = A.pattern.offsets.diff() > self._module.hub_entries
            self._hubs[A.pattern] = long_rows.nonzero()[:, 0].contiguous()
        values, hubs = A.values_as(R.dtype), self._hubs[A.pattern]
        matrix = pointers.pattern(A.pattern), vector(values), vector(hubs)
        self._launch("chebyshev_steps", R, *matrix, *map(block, (R, Z, previous, weights)), center)
        return (previous, Z) if weights.shape[0] // 2 % 2 else (Z, previous)

    def sparse_gradient(self, pattern: Pattern, U: Tensor, V: Tensor) -> Tensor:
        out = U.new_empty(pattern.entries)
        self._launch(
            "sparse_gradient", U, pointers.pattern(pattern), block(U), block(V), vector(out)
        )
        return out
