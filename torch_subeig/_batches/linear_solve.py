"""The linear solve behind the derivatives of members that were filtered in lockstep."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._core.accuracy import LEAST_REDUCTION, warn_of_inexact_solve
from .._core.estimates import along
from .._core.search import ATTAINABLE, FULL_ACCURACY
from .._kernels.members import Members
from .._support.constants import EPSILON, EPSILON32, TINY, Array
from .blocks import Blocks
from .windows import Ends, RitzBlocks, Windows, column_norms, steps_to_gain

_MOST_PASSES = 20  # Tuned (trust).


class FilteredSolve:
    """A `BlockSolver`, by the iterative refinement of _solver/resolvent.py.

    The `blocks` are so many leading columns of the `whole` ones, and the others are guards.
    """

    def __init__(
        self, members: Members, ends: Ends, blocks: Blocks, whole: RitzBlocks, counts: Array
    ) -> None:
        self._members, self._whole, self._tensor = members, whole, blocks.problems.tensor
        distances = ends.distances(whole.values, whole.residuals)
        self._windows = Windows.beyond(ends, whole)
        self._errors = whole.residuals / np.maximum(self._windows.cuts - distances, TINY)
        self._leading = np.arange(distances.shape[1]) < counts[:, None]
        achieved = (blocks.residuals / np.maximum(ends.norms, TINY)).max(1, keepdims=True)
        self._tol = np.maximum(blocks.problems.settings.tol or FULL_ACCURACY, achieved)

    def __call__(self, columns: Array, B: Tensor, matter: Array) -> Tensor:
        windows, whole, tensor = self._windows, self._whole, self._tensor
        shifts, scales = along(whole.values, columns), column_norms(B).clamp_(min=TINY)
        B = B / scales
        Z, R, rates = torch.zeros_like(B), B.clone(), windows.rates(shifts)
        matter = matter & scales.isfinite().numpy(force=True)[:, 0]
        for _ in range(_MOST_PASSES):
            self._take_block_share(Z, R, shifts)
            residuals, sizes = (
                torch.cat([column_norms(R), column_norms(Z)], 1).numpy(force=True).swapaxes(0, 1)
            )
            allowed = self._allowed(sizes)
            excess = np.where(matter, residuals / allowed, 0)
            if not len(which := np.flatnonzero(excess.max(1) > 1)):
                break
            own, index = windows.where(which), tensor(which)
            slowest, growth = rates[which].min(1), own.rates(whole.values[which])
            steps = np.minimum(steps_to_gain(excess[which], rates[which]), whole.X.shape[1])
            degrees = own.degrees(steps, slowest, growth, self._errors[which])
            step = own.solve(self._members, which, R[index], shifts[which], degrees)
            X = whole.X[index]
            step = step.baddbmm_(X, (X.mT @ step) * tensor(self._leading[which, :, None]), alpha=-1)
            # A product with the step alone is rounded beside that, and so may be a rough one.
            sizes[which] = column_norms(step).numpy(force=True)[:, 0]
            rough = 2 * EPSILON32 * sizes * windows.ends.norms <= np.maximum(
                allowed, self._allowed(sizes)
            )
            step = step.float() if rough[which].all() else step
            Z.index_add_(0, index, step.double())
            R.index_add_(
                0, index, self._members.times(which, step) - step * tensor(shifts[which, None])
            )
        else:
            warn_of_inexact_solve(float(excess.max()))
        return Z.mul_(scales)

    def _allowed(self, sizes: Array) -> Array:
        """The residuals, for unit loads and solutions of these sizes."""
        sizes = sizes * self._windows.ends.norms
        allowed = np.minimum(self._tol * np.maximum(sizes, 1), LEAST_REDUCTION)
        return np.maximum(allowed, ATTAINABLE * EPSILON * sizes)

    def _take_block_share(self, Z: Tensor, R: Tensor, shifts: Array) -> None:
        """Galerkin's correction on the guards, and the removal of the other columns from R."""
        whole, leading = self._whole, self._leading[:, :, None]
        gaps = shifts[:, None] - whole.values[:, :, None]
        # Toward both ends a guard's value may be spurious.
        sure = (self._windows.ends.sides[:, None] != 0) | (
            whole.residuals[:, :, None] <= np.abs(gaps)
        )
        inverse = 1 / np.where(leading | ~sure | (gaps == 0), np.inf, gaps)
        shares = whole.X.mT @ R
        step = shares * self._tensor(inverse)
        Z.baddbmm_(whole.X, step)
        R.baddbmm_(whole.W, step)
        R.baddbmm_(whole.X, shares * self._tensor(inverse * shifts[:, None] + leading), alpha=-1)
