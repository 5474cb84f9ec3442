"""The native CUDA kernels on tall blocks: each method allocates through torch and launches on its
stream. See cuda.py.

Wide products are cuBLAS's, and the small eigenproblems of a checked solve are the host's.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._support import torch_private as private
from .._support.devices import is_capturing
from .._support.transfers import later, upload
from .precision import exact_matmul, float32_is_degraded
from .projection import Projection, Ranking, basis_pairs_by_cholesky
from .reference import ReferenceKernels
from .reference_blocks import WIDEST_PRODUCT, chunked_gram
from .wy import WyState

# Sums over rows go by segments: enough to fill a large GPU, each long enough to be worth a block.
MOST_SEGMENTS, LEAST_SEGMENT_ROWS = 1024, 128
# As in csrc/cuda/kernels.h.
_MOST_PARTS, _WIDEST_IN_PLACE, _WIDEST_JACOBI, _MOST_SHARES = 6, 32, 128, 4096
# Up to this order one core of the host solves a small eigenproblem sooner than cuSOLVER does.
_WIDEST_ON_HOST = 128


def _for_cublas(X: Tensor, columns: int) -> bool:
    """Whether its product with so many columns is faster there, and as precise. A small one is not
    worth torch's further calls."""
    per_row = X.shape[1] * columns
    if X.shape[0] * per_row < 2**26:
        return False
    if X.dtype == torch.float64:  # for which some cards have tensor cores
        return per_row > 16**2
    return per_row > 32**2 and not float32_is_degraded(X.device)


def _on_host(*tensors: Tensor) -> list[Tensor]:
    return [torch.from_numpy(reading()) for reading in [later(each) for each in tensors]]


class CudaBlockKernels(ReferenceKernels):
    name = "cuda"

    def __init__(self, module: Any, host: ReferenceKernels) -> None:
        self._module, self._host = module, host

    def launch(self, name: str, on: Tensor, *arguments: Any) -> None:
        kernel, device = getattr(self._module, name), on.get_device()
        if device < 0 or device == private.current_device():  # the first is the tests' emulator
            kernel(*arguments, private.stream_of(on))
            return
        with torch.cuda.device(device):
            kernel(*arguments, private.stream_of(on))

    @staticmethod
    def _partial(X: Tensor, size: int, more: int = 0) -> Tensor:
        """Scratch for a sum of this size over X's rows, and `more` rows. It takes a few megabytes,
        unless the segments would then be long, and never more elements than that or X has."""
        n, few = X.shape[0], 2**20 // max(size, 1)
        rows = max(few, min(n // 2048, X.numel() // max(size, 1)))
        rows = max(1, min(rows, MOST_SEGMENTS, n // LEAST_SEGMENT_ROWS))
        return X.new_empty(rows + more, size, dtype=torch.float64)

    def gram(self, X: Tensor, Y: Tensor, symmetric: bool = False) -> Tensor:
        if _for_cublas(X, Y.shape[1]):
            return chunked_gram(X, Y, symmetric)
        out = X.new_empty(X.shape[1], Y.shape[1], dtype=torch.float64)
        self.launch("gram", X, X, Y, symmetric, self._partial(X, out.numel()), out)
        return out

    def _multiply(self, blocks: Sequence[Tensor], S: Tensor, B: Tensor | None, out: Tensor) -> None:
        """out = B + [blocks] S, where `out` is none of the blocks."""
        X = blocks[0]
        if len(blocks) > 1 or X.dtype != S.dtype or not _for_cublas(X, out.shape[1]):
            self.launch("multiply", out, blocks, S, B, out)
        elif B is None:
            torch.mm(X, S, out=out)
        else:
            torch.addmm(B.to(out.dtype), X, S, out=out)

    def _replace(self, blocks: Sequence[Tensor], S: Tensor, B: Tensor | None, out: Tensor) -> None:
        """The same, where `out` may be one of the blocks."""
        if out.shape[1] <= _WIDEST_IN_PLACE:
            self.launch("multiply", out, blocks, S, B, out)
        else:
            self._multiply(blocks, S, B, room := out.new_empty(out.shape))
            out.copy_(room)

    def rotate(self, X: Tensor, S: Tensor, out: Tensor | None = None) -> Tensor:
        multiply = self._multiply if out is None else self._replace
        out = X.new_empty(X.shape[0], S.shape[1]) if out is None else out
        multiply([X], S.contiguous(), None, out)
        return out

    def apply_h(
        self, Y: Tensor, T: Tensor, B: Tensor, transpose: bool = False, out: Tensor | None = None
    ) -> Tensor:
        out = B.new_empty(B.shape) if out is None else out
        if _for_cublas(Y, B.shape[1]):
            S = exact_matmul(T.T if transpose else T, exact_matmul(Y.T, B))
            return torch.addmm(B, Y, S, alpha=-1, out=out)
        partial = self._partial(Y, Y.shape[1] * B.shape[1], more=2)
        self.launch("apply_h", B, Y, T.contiguous(), B, transpose, partial, out)
        return out

    def modified_lu(self, Q: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        k, Y = Q.shape[1], Q.new_empty(Q.shape)
        work, signs = Q.new_empty(3 * k, k, dtype=torch.float64), Q.new_empty(k)
        inverse, U, T = (Q.new_empty(k, k) for _ in range(3))
        self.launch("factor_head", Q, Q, work, inverse, Y, U, T, signs)
        self._multiply([Q[k:]], inverse, None, Y[k:])
        return Y, U, T, signs

    def wy_step(self, X: Tensor, W: Tensor, state: WyState, tail: Tensor | None = None) -> None:
        if state.k**2 > WIDEST_PRODUCT:
            return super().wy_step(X, W, state, tail)
        partial = self._partial(X, (2 * state.k + 1) * state.k)
        blocks = X, W, tail
        return self.launch("wy_step", X, *blocks, state, partial)

    def residual(self, X: Tensor, W: Tensor, shifts: Tensor) -> Tensor:
        sums = X.new_empty(3, X.shape[1], dtype=torch.float64)
        partial = self._partial(X, sums.numel())
        self.launch("residual", X, X, W, shifts, partial, sums)
        return sums

    def projected_pairs(self, G: Tensor, H: Tensor, ranking: Ranking) -> Tensor:
        if len(G) > _WIDEST_ON_HOST:
            return super().projected_pairs(G, H, ranking)
        inner, outer = _on_host(G, H)
        return upload(self._host.projected_pairs(inner, outer, ranking), G.device)

    def basis_grams(
        self,
        X: Tensor,
        N: Tensor,
        Z: Tensor,
        R: Tensor,
        AN: Tensor,
        AZ: Tensor,
        center: float,
        unit: float,
    ) -> Tensor:
        width = X.shape[1] + N.shape[1] + Z.shape[1]
        if width > 256 and _for_cublas(Z, width):  # it then repays the copies
            return super().basis_grams(X, N, Z, R, AN, AZ, center, unit)
        out = X.new_empty(2 * width, width)
        scratch = self._partial(X, out.numel()), X.new_empty(out.numel() + X.shape[1] ** 2)
        self.launch("basis_grams", X, X, N, Z, R, AN, AZ, center, unit, *scratch, out)
        return out

    def basis_pairs(
        self, grams: Tensor, values: Tensor, how: Projection, ranking: Ranking
    ) -> Tensor:
        """A basis without X is that of fixed steps, which may not wait."""
        width = grams.shape[-1]
        if len(values) and width > _WIDEST_ON_HOST:
            return basis_pairs_by_cholesky(grams, values, how, ranking)
        if len(values):
            sums, shifts = _on_host(grams, values)
            return upload(self._host.basis_pairs(sums, shifts, how, ranking), grams.device)
        if width > _WIDEST_JACOBI and is_capturing(grams.device):
            raise RuntimeError(
                f"A CUDA graph can hold fixed steps on a block of up to {_WIDEST_JACOBI // 2} "
                f"columns with its guards, and this one has {width // 2}. Ask for fewer pairs, or "
                "run the step outside the graph."
            )
        if width > _WIDEST_JACOBI:
            return super().basis_pairs(grams, values, how, ranking)
        out, sums = grams.new_empty(*grams.shape[:-2], width + 3, width), grams.view(-1, width)
        work = grams.new_empty(3 * len(sums) // 2, width)
        self.launch("basis_pairs", grams, sums, how.least, ranking, work, out.view(-1, width))
        return out

    def rotate_basis(self, X: Tensor, N: Tensor, Z: Tensor, S: Tensor) -> None:
        k = X.shape[1]
        rough = [N[:, : len(S) - k - Z.shape[1]], Z]
        if not k:
            return self._replace(rough, S, None, N)
        self._multiply(rough, S[k:, :k], None, change := Z.new_empty(X.shape))
        self._replace([X, *rough], S[:, k:], None, N)
        return self._replace([X], S[:k, :k], change, X)

    def basis_residuals(self, X: Tensor, W: Tensor, values: Tensor, R: Tensor) -> Tensor:
        squares, partial = X.new_empty(X.shape[1]), self._partial(X, X.shape[1])
        self.launch("basis_residuals", X, X, W, values, R, partial, squares)
        return squares

    def chebyshev_weights(
        self, shifts: Tensor, center: float, radius: float, degree: int, dtype: torch.dtype
    ) -> Tensor:
        out = shifts.new_empty(2 * degree, len(shifts), dtype=dtype)
        self.launch("chebyshev_weights", shifts, shifts, center, radius, out)
        return out

    def basis_combine(self, blocks: Sequence[Tensor], S: Tensor, out: Tensor) -> Tensor:
        top = 0
        for first in range(0, len(blocks), _MOST_PARTS):
            some = blocks[first : first + _MOST_PARTS]
            rows = slice(top, top := top + sum(B.shape[1] for B in some))
            self._multiply(some, S[rows], out if first else None, out)
        return self.gram(out, out, True)

    def random_block(self, seed: int, first_row: int, out: Tensor) -> Tensor:
        if out.numel():
            self.launch("random_block", out, seed, first_row, out)
        return out

    def chebyshev_update(
        self,
        product: Tensor,
        R: Tensor,
        Z: Tensor,
        previous: Tensor,
        weights: Tensor,
        center: float,
    ) -> None:
        self.launch("chebyshev_update", R, product, R, Z, previous, weights, center)

    def projected_update(
        self,
        product: Tensor,
        R: Tensor,
        Z: Tensor,
        previous: Tensor,
        weights: Tensor,
        center: Tensor,
        Y: Tensor,
    ) -> Tensor:
        """Two launches, for blocks so small that their number is what counts."""
        if (size := Y.shape[1] * R.shape[1]) > _MOST_SHARES or len(R) * size > 2**24:
            return super().projected_update(product, R, Z, previous, weights, center, Y)
        partial = R.new_empty(min(len(R) // 32 + 1, 128), size)
        self.launch("projected_update", R, product, R, Z, previous, weights, center, Y, partial)
        return previous

    def lanczos_vector_step(
        self, w: Tensor, v: Tensor, before: Tensor, Y: Tensor | None, last: Tensor, rows: Any = None
    ) -> Tensor:
        if Y is not None or rows is not None:
            return super().lanczos_vector_step(w, v, before, Y, last, rows)
        found = torch.empty_like(last)
        self.launch("lanczos_vector_step", w, w, v, before, last, found, self._partial(w, 2))
        return found

    def first_terms(self, R: Tensor, weights: Tensor, Z: Tensor, previous: Tensor) -> None:
        self.launch("first_terms", R, R, weights, Z, previous)
