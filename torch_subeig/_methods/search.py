"""What all methods share in one solve: the target, the tolerance and the Rayleigh-Ritz step."""

from __future__ import annotations

import math
import operator
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .. import _small as small
from .._constants import EPSILON, TINY, Array
from .._operators.base import Factorization, SymmetricOperator
from .anchor import Anchor, nearest_basis
from .block import Block, members, runs
from .ritz import orthonormalize, rayleigh_ritz
from .spectrum import Outline, Spectrum
from .target import Target

# The default relative residual: 45 epsilon, a small multiple of what rounding leaves.
FULL_ACCURACY = 1e-14
# Values below this share of ||A|| are tiny: the default residual then leaves vector errors of
# FULL_ACCURACY / _TINY_SHARE or more, and the solve goes on.
_TINY_SHARE = 1e-4
POLISHED = 4e-12  # the vector error at which that ends


class Search:
    def __init__(
        self,
        A: SymmetricOperator,
        k: int,
        goal: Target | None,
        tol: float | None,
        result_epsilon: float,
        seed: int,
        earlier: Outline | None = None,
    ) -> None:
        """Without a `goal`, the pairs that the start approximates are followed."""
        self.A, self.rows, self.k = A, A.rows, k
        self.goal = goal
        self.target = goal  # what the block is sorted by; an end that holds the goal may stand in
        self.anchor: Anchor | None = None
        self.followed = k  # how many directions of the start approximate anything
        self.default_tolerance = tol is None
        self.tol = max(FULL_ACCURACY, 8 * A.precision) if tol is None else tol
        self.result_epsilon = result_epsilon
        self.norm = 0.0  # a lower estimate of ||A||, which only grows
        self.factorization: Factorization | None = None
        self.renewals = 0  # how often random columns have entered the block
        self._seed, self._earlier = seed, earlier

    def next_seed(self) -> int:
        self._seed = (self._seed * 69069 + 12345) % 2**32
        return self._seed

    @cached_property
    def spectrum(self) -> Spectrum:
        probe = self.rows.random(1, self.next_seed())
        spectrum = Spectrum(self.A, probe, self._earlier, cold=self.anchor is None)
        self.norm = max(self.norm, spectrum.norm)
        return spectrum

    def outline(self) -> Outline | None:
        return self.spectrum.outline() if "spectrum" in self.__dict__ else self._earlier

    @property
    def tolerance(self) -> float:
        """The absolute residual to reach."""
        return self.tol * self.norm

    @property
    def rounding(self) -> float:
        """Values closer than this cannot be told apart."""
        return 16 * self.A.precision * self.norm

    def tolerances(self, block: Block, clearance: Array | None) -> Array:
        """The residual to reach in each wanted column. A narrow result type may relax it."""
        strict = np.full(self.k, self.tolerance)
        if not self.default_tolerance or self.result_epsilon <= EPSILON or clearance is None:
            return strict
        gaps = self.gaps(block, clearance, self.clusters(block, clearance))
        return np.maximum(strict, self.result_epsilon / 4 * gaps[block.wanted])

    def polishes(self, block: Block) -> bool:
        """Whether the wanted values are so tiny that the default residual says too little."""
        return self.default_tolerance and block.largest < _TINY_SHARE * self.norm

    def resolution(self, block: Block) -> float:
        """Pairs whose values differ by less than this may stand in for each other."""
        if self.polishes(block):
            return self.rounding
        if self.goal is None:  # only the report and the gradients depend on it
            return max(self.tolerance, self.rounding, math.sqrt(EPSILON) / 16 * block.largest)
        return max(self.tolerance, self.rounding)

    def clusters(self, block: Block, clearance: Array) -> Array:
        """A group number per column: values that this accuracy cannot tell apart share one."""
        radii = np.minimum(_value_errors(block, clearance), self.resolution(block))
        return runs(
            block.values, radii + self.rounding / 2 + self.result_epsilon * abs(block.values)
        )

    def gaps(self, block: Block, clearance: Array, clusters: Array) -> Array:
        """Each value's distance to the spectrum outside its cluster."""
        apart = np.abs(block.values - block.values[:, None])
        apart[clusters == clusters[:, None]] = np.inf
        return np.maximum(np.minimum(apart.min(1), clearance), TINY)

    def vector_errors(self, block: Block, clearance: Array) -> Array:
        """How far each column lies outside the block's true subspace.

        A residual at the level of rounding is noise from the far end, and overstates that.
        """
        errors = block.residuals / clearance
        noise = block.residuals <= self.rounding
        return np.where(noise, np.minimum(errors, math.sqrt(EPSILON)), errors)

    def begin(self, X: Tensor) -> Tensor:
        """Take the start, with columns of about unit size, as the anchor; normalise it in place."""
        X /= self.rows.tensor(np.maximum(self.rows.norms(X), TINY))
        self.anchor = Anchor(self.rows, X[:, : self.k])
        return X

    def settle(self, X: Tensor, keep: int | None = None) -> Block:
        """Rayleigh-Ritz on X, which is overwritten. Only the `keep` least distant pairs stay."""
        rows, anchor = self.rows, None if self.anchor is None else self.anchor.X
        for _ in range(4):
            W = self.A.matmul(X)
            G, H, overlap = rows.ritz_grams(X, W, anchor)
            solved = rayleigh_ritz(G, H)
            if solved is None:
                orthonormalize(rows, X, self.next_seed())
                self.renewals += 1
                continue
            block = self._rotated(X, W, solved[0], solved[1], overlap, keep)
            # An ill-conditioned block leaves errors that matter only once the residuals are small.
            noise = EPSILON * solved[2]
            if noise < 64 * EPSILON or block.worst > max(16 * noise, self.tol) * self.norm:
                return block
            X = block.X
        raise FloatingPointError("Rayleigh-Ritz broke down. Check that A is finite and symmetric.")

    def settle_guards(self, block: Block, X: Tensor, first: int) -> Block:
        """Rayleigh-Ritz on the columns of X from `first` on; the others are the block's, and stay.

        Mixing rough guards into accurate columns would only lend them the guards' errors.
        """
        rows = self.rows
        guards = rows.project_out(X[:, :first], X[:, first:])
        product = self.A.matmul(guards)
        solved = rayleigh_ritz(*rows.ritz_grams(guards, product, None)[:2])
        if solved is None or self.target is None:
            return self.settle(X)
        order = self.target.distance(solved[0]).argsort(kind="stable")
        values, S = rows.agreed(solved[0][order]), rows.agreed(solved[1][:, order])
        return self._joined(block, first, X, product, *rows.ritz_rotate(guards, product, S, values))

    def _joined(
        self, block: Block, first: int, X: Tensor, product: Tensor, values: Array, residuals: Array
    ) -> Block:
        """The block's `first` columns and then guards, unless a guard belongs before them."""
        assert self.target is not None
        distance, width = self.target.distance, X.shape[1]
        kept = distance(block.values[:first], block.residuals[:first])
        if min(distance(values, residuals).tolist()) < max(kept.tolist()) - self.rounding:
            return self.settle(X)
        W = self.rows.empty(width)
        torch.cat([block.W[:, :first], product], dim=1, out=W)
        overlap = None
        if block.overlap is not None:
            overlap = np.zeros((self.k, width))
            overlap[:, :first] = block.overlap[:, :first]
        values = np.concatenate([block.values[:first], values])
        residuals = np.concatenate([block.residuals[:first], residuals])
        joined = Block(X, W, values, residuals, block.wanted, overlap, coupled=True)
        return joined if self.target.one_sided else self.reordered(joined)

    def widen(self, block: Block, width: int) -> Block:
        """The block with random guard columns added, as good as orthonormal."""
        rows, old = self.rows, block.width
        X = rows.empty(width)
        X[:, :old] = block.X
        self.renewals += 1
        guards = rows.random(width - old, self.next_seed(), out=X[:, old:])
        rows.project_out(block.X, guards.mul_(math.sqrt(3 / rows.n)))
        if 16 * width > rows.n:  # random columns this short are far from orthogonal
            return self.settle(X)
        product = self.A.matmul(guards)
        guess = np.full(width - old, self.spectrum.mean)
        return self._joined(block, old, X, product, *rows.quotients(guards, product, guess))

    def reordered(self, block: Block, keep: int | None = None) -> Block:
        """The block, or its first `keep` columns, sorted by distance from the present target."""
        assert self.target is not None
        distances = self.target.distance(block.values, block.residuals)
        if keep is None and (np.diff(distances) >= -self.rounding).all():
            return block
        order = np.argsort(distances, kind="stable")[:keep]
        X, W = (self.rows.rotate(B, np.eye(block.width)[:, order]) for B in (block.X, block.W))
        overlap = None if block.overlap is None else block.overlap[:, order]
        return Block(
            X,
            W,
            block.values[order],
            block.residuals[order],
            self._wanted(overlap),
            overlap,
            block.coupled,
        )

    def observe(self, values: Array) -> None:
        """Take in Rayleigh quotients, which lie inside the spectrum."""
        low, high = min(values.tolist()), max(values.tolist())
        self.norm = max(self.norm, -low, high)
        if "spectrum" in self.__dict__:
            self.spectrum.include(low, high)

    def _rotated(
        self, X: Tensor, W: Tensor, values: Array, S: Array, overlap: Array | None, keep: int | None
    ) -> Block:
        rows, target = self.rows, self.target
        S, values = rows.agreed(S), rows.agreed(values)
        self.observe(values)
        if target is not None and (target.kind != "smallest" or keep):
            order = target.distance(values).argsort(kind="stable")[:keep]
            values, S = values[order], S[:, order]
        overlap = None if overlap is None else small.matmul(overlap, S)
        if keep is None:
            values, residuals = rows.ritz_rotate(X, W, S, values)
        else:
            X, W = rows.rotate(X, S), rows.rotate(W, S)
            values, residuals = rows.quotients(X, W, values)
        block = Block(X, W, values, residuals, self._wanted(overlap), overlap)
        if target is not None and not target.one_sided:
            block = self.reordered(block)
        if overlap is not None and self._align(block):
            return replace(block, wanted=self._wanted(block.overlap))
        return block

    def _align(self, block: Block) -> bool:
        """Inside each cluster, turn a fresh block's basis back to the start where that is free.

        Rayleigh-Ritz mixes equal values at random. That would spoil the signs, and would mix an
        unconverged guard into a converged column. Returns whether anything was turned.
        """
        assert block.overlap is not None
        ordered = sorted(block.values.tolist())
        if min(map(operator.sub, ordered[1:], ordered), default=math.inf) > 2 * (
            self.tolerance + math.sqrt(EPSILON) * self.norm
        ):
            return False
        errors = _value_errors(block, np.abs(block.values - block.values[-1]))
        tight = np.minimum(errors, self.tolerance / 4) + self.rounding / 2
        loose = (
            np.minimum(errors, self.tolerance + math.sqrt(EPSILON) * self.norm) + self.rounding / 2
        )
        pending, turned = members(runs(block.values, loose)), False
        turn, guesses = np.eye(block.width), block.values.copy()
        while pending:
            columns = pending.pop()
            values, overlap = block.values[columns], block.overlap[:, columns]
            if np.abs(overlap).max() < 1e-3:  # guards alone
                continue
            Q = self.rows.agreed(nearest_basis(overlap))
            coupling = Q.T @ ((values - values[0])[:, None] * Q)
            guess = values[0] + coupling.diagonal()
            np.fill_diagonal(coupling, 0)
            harmless = max(tight[columns].min() - self.rounding / 2, 0.75 * self.rounding)
            if np.sqrt((coupling**2).sum(0)).max() > harmless or self._displaces(columns, guess):
                parts = [columns[part] for part in members(runs(values, tight[columns]))]
                pending += [part for part in parts if len(part) < len(columns)]
                continue
            turn[np.ix_(columns, columns)], guesses[columns], turned = Q, guess, True
        if turned:
            block.values, block.residuals = self.rows.ritz_rotate(block.X, block.W, turn, guesses)
            block.overlap = small.matmul(block.overlap, turn)
        return turned

    def _displaces(self, columns: Array, values: Array) -> bool:
        """Whether these values, in these columns, would put a guard before a wanted one."""
        wanted = columns < self.k
        if self.goal is None or self.goal.kind == "nearest" or wanted.all() or not wanted.any():
            return False
        distances = self.goal.distance(values)
        excess = distances[wanted].max() - distances[~wanted].min()
        return bool(excess > self.tolerance / 2 + self.rounding)

    def _wanted(self, overlap: Array | None) -> Array:
        """The leading k; or, when following, those in the start's span and then the leading."""
        if self.goal is not None or self.anchor is None or overlap is None:
            return np.arange(self.k)
        weights = self.anchor.weights(overlap).tolist()
        chosen = sorted(range(len(weights)), key=lambda j: -weights[j])[: self.followed]
        if self.followed < self.k:
            chosen += sorted(set(range(len(weights))) - set(chosen))[: self.k - self.followed]
        return np.array(sorted(chosen))

    def complete(self) -> Block:
        """All n pairs, for a problem so small that the block may as well be the whole space."""
        block = self.settle(self.rows.identity())
        if block.worst > self.tolerance:
            block = self.settle(block.X)
        return block

    def inner_dtype(self, wanted: torch.dtype) -> torch.dtype:
        return wanted if self.A.works_in_float32 else torch.float64


def _value_errors(block: Block, clearance: Array) -> Array:
    """A Ritz value is off by at most its residual, and by its square over the gap."""
    r = block.residuals
    return np.minimum(r, 4 * r**2 / np.maximum(clearance, TINY))
