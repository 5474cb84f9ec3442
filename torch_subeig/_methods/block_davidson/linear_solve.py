"""The same pass for (shifts - A) Y = B in the complement of the block, which derivatives need."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._core.accuracy import LEAST_REDUCTION
from ..._core.block import Block
from ..._core.polynomials import Polynomial
from ..._core.search import Search
from ..._kernels.projection import RESIDUAL_SCALE, BasisBlocks, Projection
from ..._support.constants import TINY, Array
from ..._support.transfers import later
from .basis import Basis, padded
from .goals import Ritz
from .planning import OVERSHOOT, passes_ahead, width_for, with_degree

_MARGIN = 0.7  # Tuned (training): a solve aims at this share of its goal.
_LEAST_PROGRESS = 3  # Tuned (trust): a pass must divide the residuals by this.
# Derived: of the norm. Float32 sums divided by a smaller gap would swamp the solution.
_LEAST_GAP = 1e-10


class NeighbourSolver:
    """A `LinearSolver`: filter the residuals, and add Galerkin's solution in [X, N, Z]."""

    def __init__(
        self, search: Search, polynomial: Polynomial, block: Block, N: Tensor, bound: float
    ) -> None:
        """No eigenvalue outside the block lies before the distance `bound`."""
        self._search, self._polynomial, self._block, self._N = search, polynomial, block, N
        self._bound = bound

    def __call__(self, R: Tensor, shifts: Array, sizes: Array, excess: Array) -> Tensor | None:
        search, block, window, count = self._search, self._block, self._polynomial, len(shifts)
        A, rows, norm, width = search.A, search.rows, search.norm, width_for(block.width)
        rates = np.maximum(window.rates(shifts), TINY)
        seconds = (np.log(OVERSHOOT * excess) / rates).max() * window.transform.seconds(width)
        if seconds > 2 * A.diagonalizing_seconds:
            return None
        # N goes on improving, but in a copy, so that a second backward gives the same bits.
        basis = Basis(search, padded(rows, block.X, width), self._N.clone())
        B, Y = padded(rows, R * rows.tensor(norm / sizes), width), rows.empty(width).zero_()
        own, values = (
            rows.tensor(np.append(each, np.full(width - len(each), window.center)))
            for each in (shifts, block.values)
        )
        torch.mul(B, RESIDUAL_SCALE, out=basis.R)
        ritz = Ritz(block.values, window.transform.target.distance(block.values), block.residuals)
        center = float(block.values[-1])
        residuals, goals, lengths = np.full(count, norm), _MARGIN * norm / excess, None
        while (residuals > goals).any():
            steps = float((np.log(OVERSHOOT * np.maximum(residuals / goals, 1)) / rates).max())
            polynomial = with_degree(window, steps, rates.min(), ritz, False)
            columns = _covering(np.flatnonzero(residuals > goals), width)
            for _ in range(passes_ahead(search, polynomial, steps, width)):
                load = basis.R if columns == slice(0, width) else basis.residuals_of(columns)
                correction = basis.correction(polynomial, own[columns], load)
                step = self._add_solution(
                    basis.blocks(correction), basis.projection(center, polynomial), own, values, Y
                )
                lengths = lengths or later(step.square().sum(0))
                squares = later(basis.residuals(Y, own, B))
            before, residuals = (residuals / goals).max(), np.sqrt(squares()[:count])
            if not (residuals / goals).max() < before:
                return None
            if _LEAST_PROGRESS * (residuals / goals).max() > before:
                break
            assert lengths is not None
            length = np.sqrt(lengths()[:count])
            enough = _MARGIN * norm * np.minimum(search.tol * length, LEAST_REDUCTION)
            goals = np.maximum(goals, enough)
            # What the block's own residuals leave lies in the block, and the caller removes it.
            if (residuals <= goals + (block.worst + search.rounding / 4) * length).all():
                break
        return Y[:, :count].div_(norm)

    def _add_solution(
        self, V: BasisBlocks, how: Projection, shifts: Tensor, values: Tensor, Y: Tensor
    ) -> Tensor:
        """Galerkin's. It returns what it added to Y, in an orthonormal basis."""
        search, A, rows, width = self._search, self._search.A, self._search.rows, len(shifts)
        X, N, Z, R, AN, AZ, _ = V
        images = A.matmul(N, AN), A.matmul(Z, AZ)
        grams = rows.total(rows.kernels.basis_grams(X, N, Z, R, *images, how.center, how.unit))
        order = grams.shape[1]
        loads = grams[order : order + width].T * (search.norm / RESIDUAL_SCALE)
        grams[order : order + width] = 0  # X's own residuals
        target = self._polynomial.transform.target
        found = rows.shared(rows.kernels.basis_pairs(grams, values, how, target.ranking))
        gaps, S = shifts - found[1, :, None], found[3:]
        # A value before the bound that is not X's own comes from rounding alone.
        spurious = (target.distance_of(1.0) * found[1] < self._bound) & (found[2] > 0.5)
        unusable = (gaps.abs() < _LEAST_GAP * search.norm) | spurious[:, None]
        step = (S.T @ loads).div_(gaps).masked_fill_(unusable, 0)
        neighbours = S[:, self._block.width :][:, : N.shape[1]]
        mixture = torch.cat([S @ step, neighbours], dim=1)
        rows.kernels.rotate_basis(X, N, Z, mixture, Y)
        return step


def _covering(columns: Array, width: int) -> slice:
    """Whole vectors of a block's columns, which include these."""
    count = width_for(int(columns[-1] - columns[0]) + 1)
    first = min(int(columns[0]), width - count)
    return slice(first, first + count)
