"""Turning the basis of each cluster back toward the start.

Rayleigh-Ritz mixes equal values at random. That would spoil the signs, and would mix an unconverged
guard into a converged column.
"""

from __future__ import annotations

import math
import operator
from dataclasses import replace

import numpy as np

from .._support import small
from .._support.constants import EPSILON, Array
from .block import Block, members
from .estimates import overlapping, value_errors
from .search import Search

_LEAST_OVERLAP = 1e-3  # Tuned (trust): a cluster with less of the start in it holds only guards.
_LEAST_SHARE = 0.1  # Tuned (trust): of a start column in a cluster, beside the greatest one.
_HARMLESS_ROUNDING = 0.75  # Tuned (trust): a turn may always add this share of the rounding.


def aligned(search: Search, block: Block) -> Block | None:
    """The block with its clusters turned, or None if no turn is free of cost in the residuals.

    It takes a block that no one else holds yet, and rotates its tensors in place.
    """
    assert block.overlap is not None
    ordered, rounding = sorted(block.values.tolist()), search.rounding
    widest = search.tolerance + math.sqrt(EPSILON) * search.norm
    if min(map(operator.sub, ordered[1:], ordered), default=math.inf) > 2 * widest:
        return None
    errors = value_errors(block.residuals, np.abs(block.values - block.values[-1]))
    tight = np.minimum(errors, search.tolerance / 4) + rounding / 2
    loose = np.minimum(errors, widest) + rounding / 2
    # A loose cluster that cannot be turned whole is split into its tight ones.
    pending, turned = members(overlapping(block.values, loose)), False
    turn, guesses = np.eye(block.width), block.values.copy()
    while pending:
        columns = pending.pop()
        values, overlap = block.values[columns], block.overlap[:, columns]
        if np.abs(overlap).max() < _LEAST_OVERLAP:
            continue
        Q = search.rows.agreed(_nearest_basis(overlap))
        coupling = Q.T @ ((values - values[0])[:, None] * Q)
        guess = values[0] + coupling.diagonal()
        np.fill_diagonal(coupling, 0)
        harmless = max(tight[columns].min() - rounding / 2, _HARMLESS_ROUNDING * rounding)
        if np.sqrt((coupling**2).sum(0)).max() > harmless or _displaces(search, columns, guess):
            parts = [columns[part] for part in members(overlapping(values, tight[columns]))]
            pending += [part for part in parts if len(part) < len(columns)]
            continue
        turn[np.ix_(columns, columns)], guesses[columns], turned = Q, guess, True
    if not turned:
        return None
    values, residuals = search.rows.ritz_rotate(block.X, block.W, turn, guesses)
    overlap = small.matmul(block.overlap, turn)
    return replace(block, values=values, residuals=residuals, overlap=overlap)


def _displaces(search: Search, columns: Array, values: Array) -> bool:
    """Whether these values, in these columns, would put a guard before a wanted one."""
    goal, wanted = search.goal, columns < search.k
    if goal is None or goal.kind == "nearest" or wanted.all() or not wanted.any():
        return False
    distances = goal.distance(values)
    excess = distances[wanted].max() - distances[~wanted].min()
    return bool(excess > search.tolerance / 2 + search.rounding)


def _nearest_basis(overlap: Array) -> Array:
    """The rotation of a cluster whose leading columns are nearest to the start's columns in it."""
    _, sizes, Vh = small.svd(overlap)
    rank = max(1, int((sizes > _LEAST_SHARE * sizes[0]).sum()))
    inside = overlap @ Vh[:rank].T
    # Pivoting picks start columns that are independent within the cluster.
    chosen, rest = [], inside.copy()
    for _ in range(rank):
        squares = (rest**2).sum(1)
        chosen.append(int(squares.argmax()))
        pivot = rest[chosen[-1]]
        rest = rest - np.outer(rest @ pivot, pivot) / max(squares.max(), EPSILON**2)
    U, _, Wh = small.svd(inside[sorted(chosen)])
    return np.concatenate([Vh[:rank].T @ (U @ Wh).T, Vh[rank:].T], axis=1)
