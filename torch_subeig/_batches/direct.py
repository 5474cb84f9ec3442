"""Every value of each member, and only the vectors that are wanted. No pair can be missed."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._core.estimates import VALUE_ROUNDING, along, radii_of, whole_clusters
from .._kernels.diagonalization import Diagonalization
from .._support.constants import EPSILON32, TINY, Array
from .blocks import Blocks
from .part import Origin, SolvedTogether
from .problems import Problems


@dataclass(frozen=True)
class Direct:
    """A float32 reduction serves only members whose wanted values it can tell from the others."""

    dtype: torch.dtype
    reason: str

    def __call__(self, problems: Problems) -> SolvedTogether | None:
        return _solve_directly(problems, self.dtype, self.reason)


def _solve_directly(problems: Problems, dtype: torch.dtype, reason: str) -> SolvedTogether | None:
    C, n, k, found = problems.C, problems.n, problems.k, problems.diagonalized(dtype)
    values = found.values.reshape(-1, n)
    norms = np.maximum(-values[:, :1], values[:, -1:])
    goal = problems.settings.goal
    distances = _distances_from_start(problems, values) if goal is None else goal.distance(values)
    if goal is not None and goal.kind == "nearest":  # as `Target.within`, for each member
        distances = np.abs(values - np.clip(goal.sigma, values[:, :1], values[:, -1:]))
    order = distances.argsort(kind="stable")
    nearest = along(distances, order[:, k - 1 : k])
    wanted = distances <= (np.maximum(nearest, 0) if goal is None else nearest)
    radii = radii_of(values, norms, n, problems.epsilon, torch.finfo(dtype).eps)
    radii += 2 * problems.settings.entry_rounding * norms
    begins = np.ones(values.shape, dtype=bool)  # a cluster
    begins[:, 1:] = values[:, 1:] - values[:, :-1] > radii[:, 1:] + radii[:, :-1]
    good: Array = np.ones(len(C), dtype=bool)
    if dtype == torch.float32:
        good &= (begins[:, 1:] | ~(wanted[:, 1:] | wanted[:, :-1])).all(1)
        if not good.any():
            return None
    elif not begins.all():
        wanted = whole_clusters(wanted.ravel(), begins.ravel()).reshape(-1, n)
        order = np.where(wanted, distances, np.inf).argsort(kind="stable")
    counts = wanted.sum(1, keepdims=True)
    places = np.arange(counts.max())
    order, present = order[:, : len(places)], places < counts
    chosen = np.where(present, order, -1)
    X, reading = found.pairs_later(chosen)
    overlaps = problems.overlaps(X := X.view(len(C), n, -1))
    quotients, residuals = reading()
    if not present.all():
        quotients = np.where(present, quotients, 4 * (norms + TINY) * (places + 1))
    below = np.maximum.accumulate(np.where(wanted, -np.inf, values), axis=1)
    above = np.minimum.accumulate(np.where(wanted, np.inf, values)[:, ::-1], axis=1)[:, ::-1]
    gaps = along(np.minimum(values - below, above - values), order)
    blocks = Blocks(problems, X, quotients, residuals, gaps, norms, overlaps)
    origin = Origin("direct", reason, np.full(len(C), n))
    return SolvedTogether(blocks, partial(_solve, found, chosen), origin, good)


def _distances_from_start(problems: Problems, values: Array) -> Array:
    """How far each value lies outside the interval in which the start has most of its weight."""
    quotients, residuals = problems.start_quotients
    # Three quarters of a column lie within two residuals of its quotient (Chebyshev).
    low, high = (
        (quotients - 2 * residuals).min(1)[:, None],
        (quotients + 2 * residuals).max(1)[:, None],
    )
    slack = (
        (VALUE_ROUNDING + math.sqrt(problems.n)) * EPSILON32 * np.abs(values).max(1, keepdims=True)
    )
    return np.maximum(low - values, values - high) - slack


def _solve(found: Diagonalization, chosen: Array, columns: Array, B: Tensor, _: Array) -> Tensor:
    return found.resolve(along(chosen, columns), B.flatten(0, 1).contiguous()).view(B.shape)
