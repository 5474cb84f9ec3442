"""The block with which an iteration begins if there is no start."""

from __future__ import annotations

import math

import numpy as np

from .block import Block
from .polynomials import Polynomial
from .ritz import rayleigh_ritz
from .search import Search
from .transforms import Transform

BLOWN_UP = 1e12  # Derived: above the greatest gain of a pass, so no planned correction is so large.
_MOST_DEGREE = 64  # Tuned (suite): the most steps on a random block.


def cold_start(search: Search, transform: Transform, width: int) -> tuple[Block, Polynomial | None]:
    """Random vectors, filtered once on what Lanczos has seen; and that filter."""
    rows, spectrum, target, dtype = search.rows, search.spectrum, transform.target, transform.dtype
    seed = search.next_seed()
    cut = None if target.kind == "nearest" else spectrum.distance_beyond(target, 2 * width)
    if cut is not None:
        polynomial = Polynomial.damping(
            transform, target.span(spectrum.lower, spectrum.upper)[0], cut
        )
        ends = np.array([spectrum.lower, spectrum.upper])
        polynomial = polynomial.limited(_MOST_DEGREE, ends, np.ones(2), dtype)
        Z = rows.random(width, seed, rows.empty(width, dtype))
        shifts = np.full(width, transform.points(cut)[0])
        X = rows.empty(width).copy_(polynomial.solve(Z.new_zeros(Z.shape), shifts, Z, Z))
        del Z
        if rows.norms(X).max() < BLOWN_UP * math.sqrt(rows.n):
            return rayleigh_ritz(search, X), polynomial
    return rayleigh_ritz(search, rows.random(width, seed)), None
