"""The CUDA solver for stacks, and the float32 product with the members of a batch."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.constants import Array
from .._support.transfers import Later, later, upload
from .diagonalization import Diagonalization
from .members import Members
from .precision import float32_is_degraded
from .stacks import Stack, places_of


def _jacobi(
    kernels: Any, stack: Stack, numbers: Array, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """One launch for these members. It returns their table, all members' scales, the values over
    those, and the vectors as rows."""
    fields = numbers, stack.orders[numbers], stack.rows[numbers], stack.starts[numbers]
    members, entries = stack.tensor(np.stack(fields, axis=1).astype(np.int64)), stack.entries
    scales = entries.new_ones(len(stack.orders), dtype=torch.float64)
    values = scales.new_zeros(int(stack.rows[-1]))
    vectors, work = (entries.new_empty(len(entries), dtype=dtype) for _ in range(2))
    kernels.launch("diagonalize", entries, members, entries, work, scales, values, vectors)
    return members, scales, values, vectors


def jacobi_eigh(kernels: Any, A: Tensor) -> tuple[Tensor, Tensor]:
    """As `torch.linalg.eigh` on a batch, in its type, but without a wait."""
    count, n = A.shape[:2]
    stack = Stack(A.flatten(), np.full(count, n), np.ones(count))
    _, scales, values, vectors = _jacobi(kernels, stack, np.arange(count), A.dtype)
    return (values.view(count, n) * scales[:, None]).to(A.dtype), vectors.view(A.shape).mT


class JacobiDiagonalization(Diagonalization):
    """In float64. One launch takes all members up to the order `most`, without padding, and
    `torch.linalg.eigh` any others."""

    def __init__(self, kernels: Any, stack: Stack, most: float) -> None:
        self.stack, self._launch = stack, kernels.launch
        numbers = np.argsort(-stack.orders, kind="stable")  # the longest work starts first
        found = _jacobi(kernels, stack, numbers[stack.orders[numbers] <= most], torch.float64)
        self._members, self._scales, self._scaled, self._vectors = found
        self._reading, self._units = later(self._scaled), later(self._scales)
        self._large = np.flatnonzero(stack.orders > most)
        self._rest = Diagonalization(stack.subset(self._large)) if len(self._large) else None
        if self._rest is not None:
            self._large_rows = stack.tensor(places_of(stack.rows, self._large))

    @cached_property
    def values(self) -> Array:
        values = self._reading() * np.repeat(self._units(), self.stack.orders)
        if self._rest is not None:
            values[places_of(self.stack.rows, self._large)] = self._rest.values
        return values

    def pairs_later(self, chosen: Array) -> tuple[Tensor, Later[Array]]:
        stack, (count, k) = self.stack, chosen.shape
        X, sums = self._scaled.new_zeros(len(self._scaled), k), self._scaled.new_zeros(count, 2 * k)
        given = stack.entries, self._scales, self._vectors
        self._launch("stack_pairs", X, self._members, *given, stack.tensor(chosen), X, sums)
        own, rest = later(sums), None
        if self._rest is not None:
            X[self._large_rows], rest = self._rest.pairs_later(chosen[self._large])

        def reading() -> Array:
            found = (own() * self._units()[:, None]).reshape(count, 2, k).swapaxes(0, 1)
            if rest is not None:
                found[:, self._large] = rest()
            return found

        return X, reading

    def resolve(self, chosen: Array, B: Tensor) -> Tensor:
        columns, shares, Z = self.stack.tensor(chosen), B.new_empty(B.shape), B.new_empty(B.shape)
        given, blocks = (self._scales, self._scaled, self._vectors), (columns, B, shares, Z)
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
