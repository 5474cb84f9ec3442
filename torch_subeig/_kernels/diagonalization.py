"""The pairs of a stack, by a batched `eigh`."""

from __future__ import annotations

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.constants import EPSILON, EPSILON32, Array
from .._support.interrupts import interruptibly
from .._support.transfers import Later, later
from .cusolver import batched_eigh
from .stacks import Stack, buckets_of

# Derived: each step gains float32's precision over the relative gap, so these take a float32 pair
# to float64's rounding across gaps of 1e-4.
_NEWTON_STEPS = 3


class Pairs(NamedTuple):
    """Some pairs of each member of a stack. Absent ones are zero throughout."""

    vectors: Tensor
    values: Array  # their Rayleigh quotients
    residuals: Array


class Diagonalization:
    """All the values of a stack, ascending in each member, and any of its vectors on demand.

    `chosen` has a row for each member: the numbers of some of its values, and then -1 for absent
    ones. Results are float64. This reference calls `eigh` once for each bucket, in the given type.
    """

    def __init__(self, stack: Stack, dtype: torch.dtype = torch.float64) -> None:
        self.stack, self.precision = stack, torch.finfo(dtype).eps
        self._buckets = [
            _Bucket(stack, members, dtype)
            for members in buckets_of(stack.orders, padded=not stack.entries.is_cpu)
        ]
        values = [(each.values * each.scales[:, 0])[:, :, None] for each in self._buckets]
        self._reading: Later[Array] = later(self._tall(values)[:, 0])

    @cached_property
    def values(self) -> Array:
        return self._reading()

    @cached_property
    def spectra(self) -> Array:
        """The values, in a row for each member. A shorter one repeats its last."""
        orders, firsts = self.stack.orders, self.stack.rows[:-1]
        if self.stack.uniform:
            return self.values.reshape(len(orders), -1)
        return self.values[
            firsts[:, None] + np.minimum(np.arange(orders.max()), orders[:, None] - 1)
        ]

    def _tall(self, blocks: list[Tensor]) -> Tensor:
        """From a padded block for each bucket."""
        if self.stack.uniform:
            return (torch.cat(blocks) if blocks[1:] else blocks[0]).flatten(0, 1)
        out = blocks[0].new_empty(int(self.stack.rows[-1]) + 1, blocks[0].shape[2])
        for bucket, block in zip(self._buckets, blocks, strict=True):
            out.index_copy_(0, bucket.rows.flatten(), block.flatten(0, 1))
        return out[:-1]

    def pairs(self, chosen: Array) -> Pairs:
        """The vectors are orthonormal."""
        X, reading = self.pairs_later(chosen)
        return Pairs(X, *reading())

    def pairs_later(self, chosen: Array) -> tuple[Tensor, Later[Array]]:
        """The vectors, and the values stacked on the residuals."""
        found = [each.pairs(self.stack.tensor(chosen[each.members])) for each in self._buckets]
        places = np.concatenate([each.members for each in self._buckets]).argsort()
        sums = later(torch.cat([sums for _, sums in found], dim=1))
        return self._tall([X for X, _ in found]), lambda: sums()[:, places]

    def resolve(self, chosen: Array, B: Tensor) -> Tensor:
        """(value - A)^-1 b for each chosen value, and its column of B.

        That column must be orthogonal to the vectors of all values that equal this one within
        rounding. The result's share in those is arbitrary.
        """
        if self.stack.uniform:
            members = B.reshape(len(chosen), -1, B.shape[1])
            loads = [members[each.run] for each in self._buckets]
        else:
            padded = torch.nn.functional.pad(B, (0, 0, 0, 1))
            loads = [padded[each.rows] for each in self._buckets]
        pairs = zip(self._buckets, loads, strict=True)
        return self._tall(
            [each.resolve(self.stack.tensor(chosen[each.members]), load) for each, load in pairs]
        )


class _Bucket:
    """Members of about one order, each over its scale. Padding adds values above all of theirs."""

    def __init__(self, stack: Stack, members: Array, dtype: torch.dtype) -> None:
        self.members, self._stack, self._rough = members, stack, dtype != torch.float64
        if stack.uniform:
            self.run = slice(members[0], members[-1] + 1)
        else:
            fields = np.stack([stack.orders[members], stack.rows[members], stack.starts[members]])
            self._orders, firsts, self._starts = stack.tensor(fields[:, :, None])
            self._places = torch.arange(int(fields[0].max()), device=firsts.device)
            self._inside = self._places < self._orders
            # The padding's rows all lie just below the stack's.
            self.rows = torch.where(self._inside, firsts + self._places, int(stack.rows[-1]))
        # A member that is not finite is solved as zero: the caller may not have looked yet.
        A = self._entries().nan_to_num(0, 0, 0)
        peaks = A.abs().amax((1, 2), keepdim=True).double()
        self.scales = torch.where(peaks > 0, peaks / (2 * torch.frexp(peaks).mantissa), 1)
        A = self._symmetric(A).to(dtype)
        if not stack.uniform:
            above = 1.25 * A.abs().sum(2).amax(1, keepdim=True).clamp_(min=1)
            A.diagonal(dim1=1, dim2=2).add_(above * ~self._inside)
        self.values, self._V = interruptibly(partial(batched_eigh, A), stack.long)

    def _entries(self) -> Tensor:
        stack = self._stack
        if stack.uniform:
            return stack.entries.view(len(stack.orders), -1, int(stack.orders[0]))[self.run]
        inside = self._inside[:, :, None] & self._inside[:, None]
        places = (self._starts + self._places * self._orders)[:, :, None] + self._places
        return torch.where(inside, stack.entries[places * inside], 0)

    def _symmetric(self, A: Tensor) -> Tensor:
        A = A / (2 * self.scales)
        return A + A.mT

    def _parts(self, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """All vectors, the chosen ones, and the inverse gaps from their values to the others."""
        V, values = self._V.double(), self.values.double()
        present, index = columns[:, None] >= 0, columns[:, None].clamp(min=0)
        gaps = values[:, None].gather(2, index) - values[:, :, None]
        usable = (gaps.abs() > (16 * EPSILON32 if self._rough else EPSILON)) & present
        X = V.gather(2, index.expand(-1, V.shape[1], -1)) * present
        return V, X, torch.where(usable, gaps.reciprocal(), 0)

    def pairs(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Float32 vectors take Newton steps, for which they all together are a rough inverse."""
        A, (V, X, inverse_gaps) = self._symmetric(self._entries()), self._parts(columns)
        for _ in range(_NEWTON_STEPS * self._rough):
            X = torch.baddbmm(X, V, (V.mT @ residuals_of(A, X)[1]).mul_(inverse_gaps))
            X = torch.baddbmm(X, X, X.mT @ X, beta=1.5, alpha=-0.5)  # orthonormal, to second order
        values, R = residuals_of(A, X)
        sums = torch.stack([values[:, 0], torch.linalg.vector_norm(R, dim=1)])
        return X, sums * self.scales[:, 0]

    def resolve(self, columns: Tensor, B: Tensor) -> Tensor:
        V, X, inverse_gaps = self._parts(columns)
        Z = V @ (V.mT @ B).mul_(inverse_gaps)
        if self._rough:
            A = self._symmetric(self._entries())
            shifts = residuals_of(A, X)[0] / X.square().sum(1, keepdim=True).clamp_(min=0.5)
            left = torch.baddbmm(B, A, Z).addcmul_(Z, shifts, value=-1)
            Z.baddbmm_(V, (V.mT @ left).mul_(inverse_gaps))
        return Z.div_(self.scales)


def residuals_of(A: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
    """The Rayleigh quotients of unit columns, and their residuals."""
    W = A @ X
    values = (X * W).sum(1, keepdim=True)
    return values, W.addcmul_(X, values, value=-1)
