"""Pairs scattered through the spectrum: each column's own correction equation, solved in turn.

(theta_j - A) z_j = r_j with z_j orthogonal to the block is Newton's step for column j. It leads to
the pair that the column approximates, wherever that lies.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from .._constants import TINY, Array
from .._operators.base import BlockMap
from .block import Block, Iterate, runs
from .minres import solve_correction, step_limit
from .preconditioned import affordable, factor_near
from .search import Search

# The passes over the block in a MINRES step cost about this many float32 products.
_PRODUCTS_PER_STEP = 10


def newton(
    search: Search,
    block: Block,
    may_factor: bool,
    precondition: BlockMap | None = None,
) -> Iterator[Iterate]:
    A, rows = search.A, search.rows
    limit = step_limit(A.n)
    cost = affordable(A, math.inf) if may_factor and precondition is None else None
    if cost is not None:
        step = _PRODUCTS_PER_STEP * A.product_seconds(block.width)
        limit = min(limit, 32 + int(cost.seconds * block.width / step))
    factoring = False
    clearance = np.full(block.width, search.spectrum.width / (10 * A.n))
    while True:
        if factoring:
            Z = _inverse_iteration(search, block)
        else:
            # A value is off by about its residual squared. Solving further than that would lead
            # to whichever eigenvalue happens to be nearest.
            relative = block.residuals / search.norm
            enough = search.tolerance / 8 / np.maximum(block.residuals, TINY)
            enough = np.minimum(enough, 1e-3) if search.polishes(block) else enough
            reduction = np.clip(np.maximum(30 * relative, enough), 1e-8, 0.3)
            R = rows.residuals(block.X, block.W, block.values)
            Z, reached = solve_correction(
                A, block.X, block.values, R, reduction, limit, precondition
            )
            factoring = cost is not None and not reached
        X, corrections = rows.corrected(block.X, Z, np.ones(block.width))
        # An error e leaves a residual of at least gap e, so each step bounds the gap.
        seen = np.maximum(block.residuals, search.rounding / 16) / np.maximum(corrections, TINY)
        clearance = np.minimum(clearance, seen / 2)
        moved = float(np.linalg.norm(corrections[block.wanted]))
        block = search.settle(X)
        method = "preconditioned" if factoring or precondition else "minres"
        yield Iterate(block, method, True, moved, clearance, precondition=precondition)


def _inverse_iteration(search: Search, block: Block) -> Tensor:
    """Newton's step by a factorization at each value; close values share one."""
    rows = search.rows
    Z = rows.empty(block.width).zero_()
    radii: Array = block.residuals**2 / search.norm + search.rounding
    groups = runs(block.values, radii)
    for group in range(groups.max() + 1):
        columns = np.flatnonzero(groups == group)
        values = block.values[columns]
        if block.residuals[columns].max() <= search.rounding / 16:
            continue
        solve = factor_near(search, float(values.max() + np.ptp(values))).solve
        X = Y = rows.columns(block.X, columns)
        for _ in range(2):
            Y = solve(Y)
            Y = rows.rotate(Y, np.linalg.pinv(rows.gram(X, Y)))  # so that X^T Y = I
        Z.index_copy_(1, rows.tensor(columns), Y - X)
    return Z
