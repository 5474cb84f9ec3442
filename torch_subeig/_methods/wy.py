"""The paper's iteration (Terao, Ozaki, Imamura and Ogita), with its variants.

With H orthogonal and its first K columns those of X, and V = H^T (B X - X D):

    e_ij = v_ij / (d_j - d_i)  for i <= K,     e_ij = v_ij / d_j  for i > K,     X <- X + H E

where B is A, A - alpha or (A - sigma)^2 - alpha. docs/method.md lists where this departs from
the paper's text.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._constants import EPSILON, TINY, Array
from .._result import Diagnosis
from .block import Block, Iterate, members
from .following import Follower
from .options import WY
from .reflector import Reflector
from .ritz import orthonormalize, rayleigh_ritz
from .search import Search
from .strategy import Strategy
from .variants import Variant, choose_variant

# First-order theory needs |v_ij| small beside d_j - d_i; beyond this ratio the pair is a cluster.
_MOST_COUPLING = 0.1
# H is orthogonal only as far as X is, and the correction repairs a loss up to about this.
_MOST_SKEW = 1e-4
_MOST_CHECKS = 100  # filter passes in the search for a missed pair


def iterate(search: Search, X: Tensor | None, options: WY) -> Iterator[Iterate]:
    rows = search.rows
    if (search.k if X is None else X.shape[1]) == rows.n:  # then nothing is left to correct
        yield from Strategy(factor=False).iterate(search, X)
    if X is None:
        X = search.settle(rows.random(search.k, search.next_seed())).X
    while (block := (yield from _Run(search, options).steps(X))) is not None:
        X = block.X[:, : X.shape[1]]  # the start had missed a pair


class _Run:
    def __init__(self, search: Search, options: WY) -> None:
        self.search, self.rows, self.options = search, search.rows, options
        self.preprocess = options.preprocess
        if isinstance(self.preprocess, bool):
            self.preprocess = "always" if self.preprocess else "never"

    def steps(self, X: Tensor) -> Generator[Iterate, None, Block | None]:
        """Yield iterates. Return a better block if one turns up, or None on divergence."""
        search, options = self.search, self.options
        block, G = self._measure(
            X.clone(memory_format=torch.contiguous_format), None, whole=self.preprocess == "always"
        )
        follower = None
        yield Iterate(block, "wy", search.goal is None and options.stop == "residual")
        if search.goal is None:
            follower = Follower(search, block)
        variant = choose_variant(search, block, options.shift)
        diagnosis: Diagnosis | None = None
        least, next_survey = math.inf, 8
        for step in itertools.count(1):
            X, size, clusters = self._correct(block, G, variant)
            if not math.isfinite(size):
                return None
            if diagnosis is None:
                diagnosis = variant.diagnose(block, size)
            if self.preprocess == "auto" and size > 2 * least and size > math.sqrt(EPSILON):
                self.preprocess = "always"
            least = min(least, size)
            if self.preprocess in ("auto", "clusters"):
                X = self._resolve(X, clusters)
            block, G = self._measure(X, block.values, whole=self.preprocess == "always")
            if follower is not None and follower.slipping(block):
                return None
            if step == next_survey and not diagnosis.convergence_factor < 1:
                variant, diagnosis, next_survey = (
                    choose_variant(search, block, options.shift),
                    None,
                    4 * step,
                )
            clearance = variant.clearance(block.values)
            met = all(block.residuals[block.wanted] <= search.tolerances(block, clearance))
            finished = None
            if options.stop == "correction":
                met = finished = size <= search.tol or (search.default_tolerance and met)
            result = Iterate(
                block, "wy", search.goal is None, size, clearance, 0.0, finished, diagnosis
            )
            if met and search.goal is not None:
                guarded = self._verify(block)
                if guarded is None:
                    return None
                if self._missed(block, guarded):
                    return guarded
                result = replace(result, verified=True)
            yield result
        return None

    def _measure(self, X: Tensor, guess: Array | None, whole: bool) -> tuple[Block, Array]:
        """Normalise X in place, re-orthogonalise it if need be, and find its residuals."""
        search, rows = self.search, self.rows
        if whole:
            block = search.settle(X)
            return block, rows.gram(block.X, block.X, symmetric=True)
        G = rows.gram(X, X, symmetric=True)
        norms = np.sqrt(np.maximum(G.diagonal(), TINY))
        X /= rows.tensor(norms)
        G = G / norms / norms[:, None]
        if np.abs(G - np.eye(len(G))).max() > _MOST_SKEW:
            G = rows.gram(orthonormalize(rows, X, search.next_seed()), X, symmetric=True)
        W = search.A.matmul(X)
        guess = rows.quotients(X, W, np.zeros(len(G)) if guess is None else guess)[0]
        values, residuals = rows.quotients(X, W, guess)
        search.observe(values)
        wanted = np.arange(search.k)
        if search.goal is not None:
            wanted = np.sort(np.argsort(search.goal.distance(values, residuals))[: search.k])
        overlap = None if search.anchor is None else rows.gram(search.anchor.X, X)
        return Block(X, W, values, residuals, wanted, overlap), G

    def _correct(
        self, block: Block, G: Array, variant: Variant
    ) -> tuple[Tensor, float, list[Array]]:
        """X + H E, the norm of E's wanted columns, and the clusters that E leaves unresolved."""
        search, rows, K = self.search, self.rows, block.width
        R = rows.residuals(block.X, block.W, block.values)
        H = Reflector(rows, block.X, self.options.factorization)
        coupling = rows.gram(block.X, R)  # of A itself: squaring would merge sigma +- lambda
        if variant.sigma is not None:
            R = search.A.matmul(R).addcmul_(R, rows.tensor(block.values - 2 * variant.sigma))
        d = variant.image(block.values) - variant.alpha
        E = H.apply(R, transpose=True)
        E *= rows.tensor(np.divide(1, d, out=np.zeros(K), where=np.abs(d) > TINY))

        gaps = block.values - block.values[:, None]
        delta = 5 * EPSILON * search.norm
        delta = delta if self.options.delta is None else self.options.delta / search.A.scale
        strength = np.maximum(np.abs(coupling), np.abs(coupling.T))
        clustered = (np.abs(gaps) <= delta) | (strength > _MOST_COUPLING * np.abs(gaps))
        head = np.divide(coupling, gaps, out=np.zeros((K, K)), where=~clustered)
        # The symmetric part holds the diagonal and beta_ij = -x_i.x_j / 2. Taking it from X^T X
        # for every pair keeps X orthogonal where a gap is barely above delta.
        H.set_head(E, (head - head.T) / 2 + (np.eye(K) - G) / 2)
        X, sizes = rows.corrected(block.X, H.apply(E), np.ones(K))
        unresolved = clustered & (strength > search.rounding / 4)
        return X, float(np.linalg.norm(sizes[block.wanted])), members(_components(unresolved))

    def _resolve(self, X: Tensor, clusters: list[Array]) -> Tensor:
        """Rayleigh-Ritz within each cluster, in place."""
        rows = self.rows
        for columns in clusters:
            part = rows.columns(X, columns)
            solved = rayleigh_ritz(
                rows.gram(part, part, True), rows.gram(part, self.search.A.matmul(part), True)
            )
            if solved is not None:
                S = rows.agreed(solved[1])
                X.index_copy_(1, rows.tensor(columns), rows.rotate(part, S))
        return X

    def _verify(self, block: Block) -> Block | None:
        """Filter random guards beside the converged block, to see whether it missed a pair."""
        search = self.search
        steps = itertools.islice(Strategy(factor=False).iterate(search, block.X), _MOST_CHECKS)
        return next((step.block for step in steps if step.verified), None)

    def _missed(self, block: Block, guarded: Block) -> bool:
        goal = self.search.goal
        assert goal is not None
        ours, theirs = (np.sort(goal.distance(b.values[b.wanted])) for b in (block, guarded))
        slack = block.worst + self.search.resolution(block)
        return bool((ours - theirs).max() > slack)


def _components(linked: Array) -> Array:
    """A component number for each vertex of a small graph."""
    labels = np.arange(len(linked))
    while True:
        lowest = np.minimum(labels, np.where(linked, labels, len(linked)).min(1))
        if (lowest == labels).all():
            return labels
        labels = lowest
