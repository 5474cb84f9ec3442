"""Noticing that a formulation cannot resolve the wanted pairs, or is needlessly slow for them.

Every tolerance is relative to the norm of the operator. That fails in two ways:

- Outliers. The first wanted values dwarf the others. They are found alone, and the rest is solved
  in their complement, which has a smaller norm.
- Stiff rows. The norm comes from rows that the wanted vectors hardly touch, such as a penalty or a
  tiny mass. The inverse has no such rows, nor has the complement of their own vectors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._methods.accuracy import STIFF_SHARE
from .._methods.method import Iterate
from .._methods.order import matching
from .._methods.search import Block, Search
from .._support.constants import EPSILON, Array
from .stopping import converged_columns

# Wanted values below this share of the first one are better found without it.
_OUTLIER_SHARE = 1e-3
_LEAST_OUTLIER = 1e-2  # the share of the norm from which that first value counts as an outlier
# In a Gram matrix, values below these shares of the first lose more than three digits of
# a float64 result, or any of a narrower one.
_GRADED_SHARE, _NARROW_GRADED_SHARE = 1e-6, 1e-10


class Outliers(NamedTuple):
    """Some of the wanted pairs should be found first."""

    columns: Array  # of the start, which approximate them; without a start, the first ones


class StiffRows(NamedTuple):
    """The wanted vectors lie on rows of this `scale`, far below the `norm`."""

    scale: float
    norm: float
    center: float  # of their values


def remedy_for(
    seeks_stiff_rows: bool, for_speed: bool, search: Search, iterate: Iterate
) -> Outliers | StiffRows | None:
    """What should be done in place of this stage, if anything. Outliers may be split off
    `for_speed` alone."""
    block = iterate.block
    least = min(map(abs, block.values[block.wanted].tolist()))
    if not (search.rows.euclidean and least < _OUTLIER_SHARE * search.norm):
        return None
    outliers = _outliers(search, iterate, for_speed)
    return outliers or (_stiff_rows(search, block) if seeks_stiff_rows else None)


def _outliers(search: Search, iterate: Iterate, for_speed: bool) -> Outliers | None:
    block = iterate.block
    if search.rows.sharded or (search.goal is not None and search.goal.kind == "nearest"):
        return None
    sizes = np.abs(block.values[block.wanted])
    order = np.argsort(-sizes) if search.goal is None else np.arange(search.k)
    lead = sizes[order[0]]
    small = (sizes + block.residuals[block.wanted])[order] < _OUTLIER_SHARE * lead
    if lead < _LEAST_OUTLIER * search.norm or not small[-1]:
        return None
    done = bool(converged_columns(search, iterate).all())
    slow = for_speed and iterate.family != "davidson"  # which locks outliers
    slow = slow and not done and _rest_is_narrow(search, lead)
    if search.A.graded and search.default_tolerance and not slow:
        share = _GRADED_SHARE if search.result_epsilon <= EPSILON else _NARROW_GRADED_SHARE
        if sizes[order[-1]] > share * lead or not (done or block.worst < share * lead):
            return None
        small = sizes[order] < _GRADED_SHARE * lead
    elif not slow and _stiff_scale(search, block) is None:
        return None
    # Cut at the last of the great falls, among the values that are not small.
    ranked = sizes[order][: int(np.flatnonzero(~small).max(initial=0)) + 2]
    falls = np.log(np.maximum(ranked[:-1] / (ranked[1:] + _OUTLIER_SHARE**3 * lead), 1))
    count = int(np.flatnonzero(falls >= falls.max() / 2)[-1]) + 1
    if block.overlap is None:
        return Outliers(np.arange(count))
    return Outliers(
        np.flatnonzero(np.isin(matching(abs(block.overlap[:, block.wanted])), order[:count]))
    )


def _rest_is_narrow(search: Search, lead: float) -> bool:
    """A filter gains nothing by the removal of outliers if the other end is as far out."""
    goal, spectrum = search.goal, search.spectrum
    assert goal is not None
    return not goal.one_sided or goal.span(spectrum.lowest, spectrum.highest)[1] < lead / 4


def _stiff_rows(search: Search, block: Block) -> StiffRows | None:
    goal = search.goal
    if (scale := _stiff_scale(search, block)) is None:
        return None
    if goal is not None and goal.kind != "nearest":  # a wanted outlier may be yet to come
        outermost = goal.span(search.spectrum.lowest, search.spectrum.highest)[0]
        if outermost < -_LEAST_OUTLIER * search.norm and not search.rows.sharded:
            return None
    values = search.formulation.values(block.values[block.wanted])
    return StiffRows(scale, search.norm * search.A.scale, float(values.max() + values.min()) / 2)


def _stiff_scale(search: Search, block: Block) -> float | None:
    """The scale of the rows of the wanted pairs that stiff rows would blur, if any would be."""
    formulation = search.formulation
    theta = block.values[block.wanted]
    errors = formulation.value_errors(theta, np.full(search.k, search.rounding))
    # The inverse magnifies the errors of a start, so one that is followed goes there only when it
    # would otherwise fail.
    share = STIFF_SHARE if search.goal is not None else 2e-7
    # What counts as small is judged by the errors, so it holds for the inverse too.
    limits = share * errors * search.norm / max(search.rounding, np.finfo(float).tiny)
    small = np.abs(formulation.values(theta)) < limits
    if not small.any() or formulation.pencil.least_row_scale >= limits[small].max():
        return None
    X = formulation.vectors(search.rows.columns(block.X, block.wanted[small]), theta[small])
    scales = formulation.pencil.local_scales(X)
    return float(scales.min()) if (scales < limits[small]).any() else None
