"""Solving with sparse triangular factors that were made on the host, for blocks on any device."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.csr import Csr
from .._kernels.device_costs import DeviceCosts, costs_for
from .._kernels.dispatch import kernels_for
from .._kernels.factors import SymmetricFactor
from .._kernels.reference_sparse import repeatable
from .._support.transfers import CPU, upload

_BYTES_PER_ENTRY = 100  # on a device: the factors, and the room that cuSPARSE takes for them
_MOST_DISAGREEMENT = 1e-8  # between the two places; a factor too near singular stays on the host


class Triangle(NamedTuple):
    """The arguments of the `triangular_solve` kernel."""

    matrix: Csr
    inverse_diagonal: Tensor
    lower: bool
    source: Tensor | None = None
    target: Tensor | None = None

    @property
    def size(self) -> tuple[int, int]:
        """The order, and the entries that a solve reads."""
        return self.matrix.pattern.height, self.matrix.pattern.entries

    def solve(self, B: Tensor) -> Tensor:
        return kernels_for(B.device).triangular_solve(*self[:3], B, *self[3:])

    def on(self, device: torch.device) -> Triangle:
        """With sorted rows, as cuSPARSE takes them."""
        once, first = self.matrix.pattern.transposed
        pattern, second = once.transposed
        matrix = Csr(pattern, self.matrix.values[first[second]]).on(device)
        source, target = (None if each is None else upload(each, device) for each in self[3:])
        return self._replace(matrix=matrix, source=source, target=target)


class Sweeps(NamedTuple):
    """The arguments of the `symmetric_solve` kernel."""

    factor: SymmetricFactor
    forward: bool = True
    backward: bool = True

    @property
    def size(self) -> tuple[int, int]:
        pattern = self.factor.U.pattern
        return pattern.height, pattern.entries * (self.forward + self.backward)

    def solve(self, B: Tensor) -> Tensor:
        return kernels_for(B.device).symmetric_solve(self.factor, B, self.forward, self.backward)

    def on(self, device: torch.device) -> Sweeps:
        return self._replace(factor=self.factor.on(device))


Stages = tuple[Triangle | Sweeps, ...]


class Substitution:
    """Solves with some triangles in turn, where that is predicted to be cheaper."""

    def __init__(self, device: torch.device, *triangles: Triangle | Sweeps) -> None:
        self._device, self._triangles = device, triangles
        self._entries = sum(each.size[1] for each in triangles)

    def __call__(self, B: Tensor) -> Tensor:
        if B.is_cpu:
            return _in_turn(self._triangles, B)
        costs, on_host, on_device = costs_for(B.device), 0.0, 0.0
        if isinstance(costs, DeviceCosts) and not repeatable(B):
            on_host, on_device = costs.substitution(len(B), self._entries / 2, B.shape[1])
        if on_device < on_host and self._uploaded:
            return _in_turn(self._uploaded, B)
        return upload(_in_turn(self._triangles, B.contiguous().cpu()), B.device)

    @cached_property
    def _uploaded(self) -> Stages:
        """Empty if they do not fit, or if torch's solver fails or disagrees with ours."""
        device, n = self._device, self._triangles[0].size[0]
        if _BYTES_PER_ENTRY * self._entries > costs_for(device).available() / 2:
            return ()
        probe = kernels_for(CPU).empty(n, 1, torch.float64, CPU)
        expected = _in_turn(self._triangles, kernels_for(CPU).random_block(0, 0, probe))
        with suppress(RuntimeError):
            there = tuple(each.on(device) for each in self._triangles)
            error = _in_turn(there, upload(probe, device)).cpu() - expected
            if error.abs().max() <= _MOST_DISAGREEMENT * expected.abs().max():
                return there
        return ()


def _in_turn(triangles: Stages, B: Tensor) -> Tensor:
    for triangle in triangles:
        B = triangle.solve(B)
    return B
