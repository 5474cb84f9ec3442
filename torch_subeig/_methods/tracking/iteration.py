"""Correcting the wanted columns alone: on the anchor by Galerkin, and beyond it by a filter."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor

from ..._constants import TINY, Array
from ..._core import accuracy
from ..._core.block import Block
from ..._core.method import Iterate, Method, Stop
from ..._core.polynomials import Polynomial
from ..._core.ritz import rayleigh_ritz, reordered
from ..._core.search import Search
from ..._core.transforms import Transform
from .anchor import Proof

_OVERSHOOT = 1.2  # Tuned (training): on the gain that the residuals need.
_MOST_GAIN = 1e3  # Tuned (training): of a pass, since the anchor's vectors are rough.
_MOST_DEGREE = 200  # Tuned (training).
_LEAST_REDUCTION = 3  # Tuned (training): a pass that gains less leaves the rest to another method.


class Tracked(Method):
    """It stops if the wanted pairs are not the ones that the proof leaves room for."""

    name = "tracking"

    def __init__(self, search: Search, transform: Transform, start: Block, proof: Proof) -> None:
        self._search, self._transform, self._proof = search, transform, proof
        self.block = start if start.width == search.k else reordered(search, start, search.k)
        self._before = math.inf

    def step(self) -> Iterate | Stop:
        search, rows, block = self._search, self._search.rows, self.block
        if not (gaps := self._gaps(block)).min() > 0:
            return Stop("another pair may have come before the wanted ones")
        if block.worst > self._before / _LEAST_REDUCTION or accuracy.has_tiny_values(search, block):
            return Stop("the earlier pairs help too little")
        goals = np.minimum(
            accuracy.tolerances(search, block, gaps),
            accuracy.conclusive_residuals(search, block, gaps),
        )
        excess, moved, self._before = block.residuals / np.maximum(goals, TINY), 0.0, block.worst
        solve = partial(_solve, self._transform, self._proof, block)
        if excess.max() > 1:
            sizes = np.maximum(block.residuals, TINY)
            R = rows.residuals(block.X, block.W, block.values, 1 / sizes, self._proof.V.dtype)
            X, steps = rows.corrected(block.X, solve(R, block.values, excess), sizes)
            self.block = block = rayleigh_ritz(search, X)
            moved, gaps = math.hypot(*steps().tolist()), self._gaps(block)
        limits = accuracy.conclusive_residuals(search, block, np.maximum(gaps, 0))
        verified = bool(gaps.min() > 0 and (block.residuals <= limits).all())
        solver = partial(_solve_linear, self._transform, self._proof, block)
        return Iterate(
            block,
            "chebyshev",
            verified,
            moved,
            np.maximum(gaps, TINY),
            solver=solver,
            isolated=verified,
        )

    def _gaps(self, block: Block) -> Array:
        """Beyond what could join a cluster."""
        search = self._search
        return (
            self._proof.bound - search.distances(block) - 2 * search.result_epsilon * block.largest
        )


def _solve(
    transform: Transform, proof: Proof, block: Block, R: Tensor, shifts: Array, excess: Array
) -> Tensor:
    """About (shifts - A)^-1 R away from the block, in float32."""
    rows, target = transform.rows, transform.target
    distances = target.distance(block.values)
    polynomial = Polynomial.damping(transform, float(distances.max()), proof.cut)
    gains = np.arccosh((_OVERSHOOT * excess).clip(1, _MOST_GAIN))
    degree = min(
        math.ceil((gains / np.maximum(polynomial.rates(shifts), TINY)).max()), _MOST_DEGREE
    )
    errors = block.residuals / (proof.cut - distances)
    limited = polynomial.limited(degree, block.values, errors, R.dtype)
    polynomial = replace(polynomial, degree=limited.stride or limited.degree)
    S, gaps = rows.tensor(proof.S), rows.tensor(shifts - proof.values[:, None])
    Z = rows.kernels.rotate(proof.V, (S @ (S.T @ rows.inner(proof.V, R) / gaps)).float())
    return polynomial.run(R, Z, Z.clone(), polynomial.weights(shifts, R.dtype))


def _solve_linear(
    transform: Transform,
    proof: Proof,
    block: Block,
    R: Tensor,
    shifts: Array,
    sizes: Array,
    excess: Array,
) -> Tensor:
    """A `LinearSolver`."""
    R = transform.rows.residuals(R, R, np.zeros(len(sizes)), 1 / sizes, proof.V.dtype)
    return _solve(transform, proof, block, R, shifts, excess)
