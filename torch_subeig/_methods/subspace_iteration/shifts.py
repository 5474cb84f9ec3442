"""Where to put the shift of a factorization."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.block import Block
from ..._core.search import ATTAINABLE, Search
from ..._core.spectrum import LANCZOS_SLACK
from ..._core.target import LARGEST, SMALLEST, Target
from ..._operators.base import Factorization

# Tuned (trust): the first interior shift lies this share of the block's likely reach from sigma,
# and a later one this share of its true reach.
_FIRST_OFFSET, _LATER_OFFSET = 1e-6, 1e-3
_TOO_NEAR = 1e-9  # Tuned (trust): the share of the reach within which a value swamps the others.
_ONE_CLUSTER = 64  # Tuned (trust): a block whose reach is below this times rounding is one cluster.
# Tuned (hard): an end's shift lies at least the spread of the wanted values over this beyond them.
_SPREADS_PER_MARGIN = 50
# Tuned (hard): while those values are rough, the lesser of these shares of the spread and of ||A||.
_ROUGH_SPREAD_SHARE, _ROUGH_NORM_SHARE = 1e-4, 1e-10
_RETREAT = 8  # Tuned (hard): the factor on the margin, after a shift that was not beyond the end.
_MOST_RETREATS = 64  # Derived: 8^64 exceeds the ratio of any two numbers in a scaled matrix.


def end_of(search: Search, block: Block) -> Target | None:
    """The one end that seems to hold all the wanted pairs. See `other_end_is_empty`."""
    target, spectrum = search.target, search.spectrum
    assert target is not None
    if target.one_sided:
        return target
    if target.kind == "magnitude":
        values = block.values[: block.last + 1]
        if values.min() > max(0, -spectrum.lower):
            return LARGEST
        if values.max() < min(0, -spectrum.upper):
            return SMALLEST
    return None


def other_end_is_empty(search: Search, block: Block, end: Target) -> bool:
    """A shift beyond this end hides the other, so no wanted value may lie there. The true k-th
    magnitude is at least that of the block's."""
    if search.target is None or search.target.one_sided:
        return True
    side, edge = int(end.distance_of(1)), float(np.abs(block.values[: block.last + 1]).min())
    return search.spectrum.stays_within(side * edge, side, search.next_seed())


def interior_offset(search: Search, block: Block, shift: float | None) -> float | None:
    """How far beside sigma to factor, or None if the present `shift` will do.

    The shift must lie well inside the block's reach, or it favours one side. Yet a value far
    nearer to it than the others are would drown them in its rounding errors.
    """
    assert search.target is not None
    if shift is None:
        return _FIRST_OFFSET * search.spectrum.width * block.width / search.A.n
    reach = float(search.distances(block).max())
    offset = shift - search.target.sigma
    if reach <= _ONE_CLUSTER * search.rounding or block.worst > reach / 4:
        return None
    if offset > reach / 4 or np.abs(block.values - shift).min() < _TOO_NEAR * reach:
        return _LATER_OFFSET * reach
    return None


class Edge(NamedTuple):
    """What is known of the wanted values at an end, as distances."""

    first: float  # no nearer than the first of them
    doubt: float  # by how much that may be off
    last: float
    warm: bool  # whether those are accurate

    @staticmethod
    def of(block: Block, end: Target, warm: bool) -> Edge:
        distances = end.distance(block.values)
        doubt = float(block.residuals[distances.argmin()])
        return Edge(float(distances.min()), doubt, float(distances[block.wanted].max()), warm)


def factor_beyond(search: Search, end: Target, edge: Edge, first_try: bool) -> Factorization:
    """Factor at a shift just beyond this end; definiteness proves that it is beyond."""
    spectrum, sign = search.spectrum, int(end.distance_of(1))
    first = min(edge.first, end.span(spectrum.lowest, spectrum.highest)[0])
    spread, least = edge.last - first, ATTAINABLE * search.rounding
    # A shift too near the first value would magnify every change of A, and its rounding.
    rough_margin = min(_ROUGH_SPREAD_SHARE * spread, _ROUGH_NORM_SHARE * search.norm)
    margin = max(spread / _SPREADS_PER_MARGIN if edge.warm else rough_margin, least)
    surely = end.span(*search.A.bounds)[0] - margin
    step = max(min(edge.doubt, first - end.span(spectrum.lower, spectrum.upper)[0]), least)
    shift = first - max(step, spread / _SPREADS_PER_MARGIN)
    # Most ill-conditioned ends are those of semidefinite matrices, where zero is the best shift.
    if first_try and -LANCZOS_SLACK * search.norm <= first <= max(spread, 4 * step):
        shift = min(first, 0) - margin
    for _ in range(_MOST_RETREATS):
        factorization = search.A.factor(sign * max(shift, surely), sign)
        if factorization is not None:
            return factorization
        step = _RETREAT * max(step, first - shift)
        shift, surely = first - step, surely - least
    raise FloatingPointError("No shift makes A definite. Check that A is finite and symmetric.")
