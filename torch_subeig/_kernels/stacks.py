"""Many dense symmetric matrices, as kernels take them."""

from __future__ import annotations

import ctypes
import threading
from ctypes import byref, c_int64, c_size_t, c_void_p
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.constants import EPSILON, EPSILON32, Array
from .._support.interrupts import LONG_ORDER, interruptibly
from .._support.transfers import Later, download, later, upload

# cuSOLVER's batched routine wants gigabytes of workspace for more members, and refuses 32,768.
_MOST_MEMBERS = 8192


class DenseSurvey(NamedTuple):
    """What one pass over each matrix learns. Sums are rounded in the matrix's own type."""

    largest: Array  # the greatest magnitude; if that is not finite, nothing else is meaningful
    asymmetry: Array  # max |a_ij - a_ji|
    lower: Array  # Gershgorin's bounds
    upper: Array
    least_row: Array  # the least of the rows' greatest magnitudes, zero rows aside


def reference_survey(A: Tensor, mirrored: bool) -> DenseSurvey:
    count, n = A.shape[:2]
    # Matrices are read in panels, so that nothing of their size is allocated.
    height = max(1, (1 << 16 if A.is_cpu else 1 << 24) // (count * n))
    sums, peaks, skews = A.new_zeros(3, count, n)
    for top in range(0, n, height):
        rows = slice(top, top + height)
        sizes = A[:, rows].abs()
        sums[:, rows], peaks[:, rows] = sizes.sum(2), sizes.amax(2)
        if mirrored:
            skews[:, rows] = (A[:, rows] - A.mT[:, rows]).abs_().amax(2)
    diagonal = A.diagonal(dim1=1, dim2=2).double()
    radii, least = sums - diagonal.abs(), torch.where(peaks > 0, peaks, np.inf).amin(1)
    found = peaks.amax(1), skews.amax(1), (diagonal - radii).amin(1), (diagonal + radii).amax(1)
    return DenseSurvey(*download(torch.stack([*found, least])))


def offsets_of(sizes: Array) -> Array:
    """Where each of these runs begins, and where the last one ends."""
    offsets = np.zeros(len(sizes) + 1, dtype=np.int64)
    sizes.cumsum(out=offsets[1:])
    return offsets


def places_of(offsets: Array, runs: Array) -> Array:
    """All places in the chosen runs."""
    sizes = offsets[runs + 1] - offsets[runs]
    return np.arange(sizes.sum()) + np.repeat(offsets[runs] - offsets_of(sizes)[:-1], sizes)


@dataclass(frozen=True)
class Stack:
    """Square matrices, of which only the symmetric parts count.

    Their tall blocks lie one below another, and so do their lists of values.
    """

    entries: Tensor  # float32 or float64: matrix after matrix, each row after row
    orders: Array  # contiguous, and int64
    peaks: Array | Later[Array]  # about the greatest magnitude in each
    # Only so many least and greatest values need be right. Any that ascend may stand between them.
    ends: tuple[int, int] | None = None

    @property
    def sizes(self) -> Array:
        return self.peaks() if callable(self.peaks) else self.peaks

    @cached_property
    def uniform(self) -> bool:
        return len(self.orders) == 1 or bool((self.orders == self.orders[0]).all())

    @cached_property
    def rows(self) -> Array:
        return offsets_of(self.orders)

    @cached_property
    def offsets(self) -> Tensor:
        """The `rows`, on the device."""
        return self.tensor(self.rows)

    @property
    def places(self) -> Array:
        """Each row's number within its member."""
        return np.arange(self.rows[-1]) - self.rows[:-1].repeat(self.orders)

    @cached_property
    def starts(self) -> Array:
        return offsets_of(self.orders**2)

    @cached_property
    def scales(self) -> Array:
        """The powers of two at or below the sizes."""
        return np.ldexp(0.5, np.frexp(self.sizes)[1])

    @cached_property
    def long(self) -> bool:
        """Whether diagonalising them would keep Ctrl-C waiting."""
        large = self.entries.is_cpu and self.entries.shape[0] > LONG_ORDER**2
        return large and (self.orders.astype(float) ** 3).sum() > LONG_ORDER**3

    def tensor(self, small: Array) -> Tensor:
        return upload(small, self.entries.device)

    def subset(self, members: Array) -> Stack:
        entries = self.entries[self.tensor(places_of(self.starts, members))]
        return Stack(entries, self.orders[members], lambda: self.sizes[members])


def buckets_of(orders: Array, padded: bool) -> list[Array]:
    """The members that one call of `eigh` takes, the largest first. Unless they may be `padded`,
    those have one order."""
    buckets, left = [], np.arange(len(orders))
    while len(left):
        most = orders[left].max()
        # Padding an order by 1.35 about doubles the work. Up to 32, a call costs more than its
        # work.
        least = most if not padded else most / 1.35 if most > 32 else 0
        alike = left[orders[left] >= least]
        buckets += np.split(alike, range(_MOST_MEMBERS, len(alike), _MOST_MEMBERS))
        left = left[orders[left] < least]
    return buckets


# cuSOLVER's routine for a batch of symmetric matrices, from the library that torch has brought.
#
# Torch calls it above order 32 only from 2.12 on. Before that it takes the members in turn, some
# hundred times slower, and its float32 values are off by 500 epsilon.

TORCH_CALLS_IT = torch.__version__ >= "2.12"
_lock = threading.Lock()  # a handle serves one stream at a time


@cache
def _library() -> Any:
    """None before CUDA 12.6, which added the routine."""
    path = Path(torch.__file__).parent / "lib" / "libtorch_cuda_linalg.so"
    library = ctypes.CDLL(str(path)) if path.exists() else None
    return library if hasattr(library, "cusolverDnXsyevBatched") else None


def takes_batches() -> bool:
    return TORCH_CALLS_IT or _library() is not None


def _call(name: str, *arguments: Any) -> None:
    if status := getattr(_library(), "cusolverDn" + name)(*arguments):
        raise RuntimeError(f"cusolverDn{name} failed with status {status}.")


@cache
def _handles(device: torch.device) -> tuple[c_void_p, c_void_p]:
    handle, options = c_void_p(), c_void_p()
    _call("Create", byref(handle))
    _call("CreateParams", byref(options))
    return handle, options


def batched_eigh(A: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` of a symmetric (members, n, n)."""
    (count, n), double = A.shape[:2], int(A.dtype == torch.float64)
    alone = count == 1 and (double or n > 512)  # torch's own routine is then as good
    if not A.is_cuda or TORCH_CALLS_IT or alone or _library() is None:
        return torch.linalg.eigh(A)
    V, values = A.clone(memory_format=torch.contiguous_format), A.new_empty(count, n)
    failed, sizes = A.new_empty(count, dtype=torch.int32), (c_size_t(), c_size_t())
    with _lock, torch.cuda.device(A.device):
        handle, options = _handles(A.device)
        _call("SetStream", handle, c_void_p(torch.cuda.current_stream().cuda_stream))
        # With vectors, from the lower triangle. The codes of the two types are 0 and 1.
        problem = [handle, options, 1, 0, c_int64(n), double, c_void_p(V.data_ptr()), c_int64(n)]
        problem += [double, c_void_p(values.data_ptr()), double]
        _call("XsyevBatched_bufferSize", *problem, *map(byref, sizes), c_int64(count))
        room = A.new_empty(sizes[0].value, dtype=torch.uint8)
        rooms = c_void_p(room.data_ptr()), sizes[0], (ctypes.c_char * sizes[1].value)(), sizes[1]
        _call("XsyevBatched", *problem, *rooms, c_void_p(failed.data_ptr()), c_int64(count))
        if failed.any():
            raise torch.linalg.LinAlgError("cuSOLVER's eigenvalues have failed to converge.")
    return values, V.mT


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
        if self.stack.uniform:
            return self.values.reshape(len(self.stack.orders), -1)
        orders, firsts = self.stack.orders, self.stack.rows[:-1]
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
        # Each step gains float32's precision over the relative gap, so three take a float32 pair to
        # float64's rounding across gaps of 1e-4.
        for _ in range(3 * self._rough):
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
