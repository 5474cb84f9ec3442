"""The CUDA solver for stacks, and the float32 product with the members of a batch."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.constants import Array
from .._support.transfers import download, later, upload
from .members import Members
from .precision import float32_is_degraded
from .stacks import Diagonalization, Pairs, Stack, places_of

# One thread block takes about as long for this order as cuSOLVER takes for one call.
_ORDER_OF_ONE_CALL = 48
_MOST_ORDER = 256  # as in csrc/cuda/kernels.h


def most_jacobi_order(count: int) -> float:
    """Blocks work side by side, and calls of cuSOLVER one after another."""
    return min(_ORDER_OF_ONE_CALL * count ** (1 / 3), _MOST_ORDER)


class JacobiDiagonalization(Diagonalization):
    """One launch takes all members up to the order `most`, and `torch.linalg.eigh` any others."""

    def __init__(self, kernels: Any, stack: Stack, most: float) -> None:
        self.stack, self._launch, entries = stack, kernels.launch, stack.entries
        numbers = np.argsort(-stack.orders, kind="stable")  # the longest work starts first
        numbers = numbers[stack.orders[numbers] <= most]
        fields = numbers, stack.orders[numbers], stack.rows[numbers], stack.starts[numbers]
        self._members = stack.tensor(np.stack(fields, axis=1).astype(np.int64))
        self._scales = entries.new_ones(len(stack.orders), dtype=torch.float64)
        self._values = self._scales.new_zeros(int(stack.rows[-1]))
        self._vectors, work = (self._scales.new_empty(len(entries)) for _ in range(2))
        arrays = entries, work, self._scales, self._values, self._vectors
        self._launch("diagonalize", entries, self._members, *arrays)
        values, scales = later(self._values), later(self._scales)
        self._large = np.flatnonzero(stack.orders > most)
        self._rest = Diagonalization(stack.subset(self._large)) if len(self._large) else None
        self._units = scales()
        self.values = values() * np.repeat(self._units, stack.orders)
        if self._rest is not None:
            rows = places_of(stack.rows, self._large)
            self.values[rows], self._large_rows = self._rest.values, stack.tensor(rows)

    def pairs(self, chosen: Array) -> Pairs:
        stack, k = self.stack, chosen.shape[1]
        X, sums = (
            self._values.new_zeros(shape) for shape in ((len(self.values), k), (len(chosen), 2 * k))
        )
        columns, given = stack.tensor(chosen), (stack.entries, self._scales, self._vectors)
        blocks = (columns, X, sums)
        self._launch("stack_pairs", X, self._members, *given, *blocks)
        values, residuals = np.split(download(sums) * self._units[:, None], 2, axis=1)
        if self._rest is not None:
            rest = self._rest.pairs(chosen[self._large])
            X[self._large_rows], values[self._large], residuals[self._large] = rest
        return Pairs(X, values, residuals)

    def resolve(self, chosen: Array, B: Tensor) -> Tensor:
        columns, shares, Z = self.stack.tensor(chosen), B.new_empty(B.shape), B.new_empty(B.shape)
        given, blocks = (self._scales, self._values, self._vectors), (columns, B, shares, Z)
        self._launch("stack_resolve", B, self._members, *given, *blocks)
        if self._rest is not None:
            Z[self._large_rows] = self._rest.resolve(chosen[self._large], B[self._large_rows])
        return Z


class CudaMembers(Members):
    def __init__(self, kernels: Any, A: Tensor, mirrored: bool) -> None:
        super().__init__(A, mirrored)
        self._launch = kernels.launch

    def times(self, which: Array, B: Tensor) -> Tensor:
        """The kernel needs no copy of some members, and TF32 cannot reach it."""
        whole = len(which) == len(self.exact)
        if (whole and not float32_is_degraded(B.device)) or B.dtype != torch.float32:
            return super().times(which, B)
        numbers = torch.arange(len(which), device=B.device) if whole else upload(which, B.device)
        B, out = B.contiguous(), B.new_empty(B.shape)
        A, left, right = (each.flatten(0, 1) for each in (self.rough, B, out))
        self._launch("dense_matmul", B, A, numbers, left, right)
        return out
