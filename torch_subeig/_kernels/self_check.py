"""A quick comparison of kernels with the reference, run on the first use of a GPU."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .csr import Csr, Pattern, row_offsets
from .reference import ReferenceKernels
from .wy import Control, WyState

_ROWS = 531  # odd, and enough for two segments
_WIDTHS = (5, 16, 35)  # one for each launch geometry


def first_disagreement(
    kernels: ReferenceKernels, reference: ReferenceKernels, device: torch.device
) -> str | None:
    for dtype in (torch.float32, torch.float64):
        for width in _WIDTHS:
            runs = (
                _results(each, reference, width, dtype, device) for each in (kernels, reference)
            )
            for (name, ours), (_, theirs) in zip(*runs, strict=True):
                allowed = 1e3 * torch.finfo(dtype).eps * theirs.abs().max()
                if not (ours - theirs).abs().max() <= allowed:
                    return f"{name} differs from its reference for {width} columns of {dtype}"
    return None


def _results(
    kernels: ReferenceKernels,
    reference: ReferenceKernels,
    width: int,
    dtype: torch.dtype,
    device: torch.device,
) -> Iterator[tuple[str, Tensor]]:
    def random(rows: int, columns: int, seed: int) -> Tensor:
        return reference.random_block(seed, 0, reference.empty(rows, columns, dtype, device))

    X, Y, S = random(_ROWS, width, 1), random(_ROWS, width, 2), random(width, width, 3)
    yield "gram", kernels.gram(X, Y)
    yield "rotate", kernels.rotate(X, S)
    yield "apply_h", kernels.apply_h(X, S, Y, True)
    yield "modified_lu", torch.cat([part.flatten() for part in kernels.modified_lu(X / width)])
    yield "residual", kernels.residual(X, Y, S[0])
    if dtype == torch.float64:
        Q, ones = X / X.norm(dim=0), np.ones(width)
        state = WyState(Control(-3, 0, 0, 0, 0, 0, 0, steps=1), ones, ones, ones, device)
        kernels.wy_step(Q, Q * S[0] + Y / _ROWS, state)
        yield "wy_step", Q
    # An arrow: the first row is a hub.
    index = torch.arange(_ROWS, device=device)
    rows, columns = torch.cat([index * 0, index[1:]]), torch.cat([index, index[1:]])
    pattern = Pattern(row_offsets(rows, _ROWS), columns.int(), _ROWS)
    A = Csr(pattern, random(1, len(rows), 4)[0])
    yield "sparse_gradient", kernels.sparse_gradient(pattern, X, Y)
    yield "chebyshev_steps", kernels.chebyshev_steps(A, X, Y, X.clone(), S[:4], 0.5)[0]
