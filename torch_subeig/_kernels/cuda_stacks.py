"""The CUDA solver for stacks."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.constants import EPSILON, Array
from .._support.transfers import Later, later
from .diagonalization import Diagonalization
from .stacks import Stack, places_of


class JacobiDiagonalization(Diagonalization):
    """In float64. One launch takes all members up to the order `most`, without padding, and
    cuSOLVER any others."""

    def __init__(self, kernels: Any, stack: Stack, most: float) -> None:
        self.stack, self._launch, self.precision = stack, kernels.launch, EPSILON
        numbers = np.argsort(-stack.orders, kind="stable")  # the longest work starts first
        numbers, entries = numbers[stack.orders[numbers] <= most], stack.entries
        fields = numbers, stack.orders[numbers], stack.rows[numbers], stack.starts[numbers]
        self._members = stack.tensor(np.stack(fields, axis=1).astype(np.int64))
        self._scales = entries.new_ones(len(stack.orders), dtype=torch.float64)
        self._scaled = self._scales.new_zeros(int(stack.rows[-1]))  # the values, over the scales
        self._vectors, work = (self._scales.new_empty(len(entries)) for _ in range(2))
        given = self._members, int(stack.orders[numbers[0]]), entries, work
        self._launch("diagonalize", entries, *given, self._scales, self._scaled, self._vectors)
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
