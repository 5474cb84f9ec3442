"""The steps of the paper's iteration."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._constants import EPSILON, TINY, Array
from ..._core.accuracy import tolerances
from ..._core.block import Block, members
from ..._core.following import StartTracker
from ..._core.method import Iterate, Method, Stop
from ..._core.options import WY
from ..._core.orthogonal import orthonormalize, solve_projected
from ..._core.ritz import rayleigh_ritz
from ..._core.search import Search
from ..._result import Diagnosis
from .reflector import Reflector
from .variants import Variant, choose_variant

# Tuned (paper): first-order theory needs |v_ij| below this share of d_j - d_i, or they are a
# cluster.
_MOST_COUPLING = 0.1
# Derived: the correction squares a loss of orthogonality, so it repairs this one in two steps.
_MOST_SKEW = 1e-4
_DELTA = 5 * EPSILON  # Derived: the paper's threshold for clusters is 10 u ||A||.
_FIRST_REVIEW = 8  # Tuned (paper): the step at which a variant that cannot converge is chosen anew.

UNVERIFIED = Stop("the paper's iteration cannot rule out missed pairs")


class WyIteration(Method):
    """With a goal, it stops as `UNVERIFIED` once the residuals are small; `verified` resumes it."""

    name = "wy"

    def __init__(self, search: Search, X: Tensor, options: WY) -> None:
        self.search, self.rows, self.options = search, search.rows, options
        self.preprocess = options.preprocess
        if isinstance(self.preprocess, bool):
            self.preprocess = "always" if self.preprocess else "never"
        X = X.clone(memory_format=torch.contiguous_format)
        self.block, self._gram = self._measure(X, None, whole=self.preprocess == "always")
        trusted = search.goal is None and options.stop == "residual"
        self._latest = Iterate(self.block, "wy", trusted)
        self._tracker: StartTracker | None = None
        self._variant: Variant | None = None
        self._diagnosis: Diagnosis | None = None
        self._steps, self._next_review, self._least_size = 0, _FIRST_REVIEW, math.inf

    def begin(self) -> Iterate:
        return self._latest

    def verified(self) -> WyIteration:
        self._latest = replace(self._latest, verified=True)
        return self

    def step(self) -> Iterate | Stop:
        search, options = self.search, self.options
        if self._variant is None:
            self._tracker = StartTracker(search, self.block) if search.goal is None else None
            self._variant = choose_variant(search, self.block, options.shift)
        self._steps += 1
        X, size, clusters = self._correct(self.block, self._gram, self._variant)
        if not math.isfinite(size):
            return Stop("the correction overflowed")
        self._diagnosis = self._diagnosis or self._variant.diagnose(self.block, size)
        if self.preprocess == "auto" and size > 2 * self._least_size and size > math.sqrt(EPSILON):
            self.preprocess = "always"
        self._least_size = min(self._least_size, size)
        if self.preprocess in ("auto", "clusters"):
            X = self._resolve(X, clusters)
        block, self._gram = self._measure(X, self.block.values, whole=self.preprocess == "always")
        self.block = block
        if self._tracker is not None and self._tracker.displaced(block):
            return Stop("dominant pairs displaced the start")
        if self._steps == self._next_review and not self._diagnosis.convergence_factor < 1:
            self._variant = choose_variant(search, block, options.shift)
            self._diagnosis, self._next_review = None, 4 * self._steps
        gaps = self._variant.gaps(block.values)
        met = all(block.residuals[block.wanted] <= tolerances(search, block, gaps))
        finished = None
        if options.stop == "correction":
            met = finished = size <= search.tol or (search.default_tolerance and met)
        following = search.goal is None
        self._latest = Iterate(block, "wy", following, size, gaps, 0.0, finished, self._diagnosis)
        return UNVERIFIED if met and not following else self._latest

    def _measure(self, X: Tensor, guess: Array | None, whole: bool) -> tuple[Block, Array]:
        """Normalise X in place, re-orthogonalise it if need be, and find its residuals."""
        search, rows = self.search, self.rows
        if whole:
            block = rayleigh_ritz(search, X)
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
        overlap = None if search.start is None else rows.gram(search.start.X, X)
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
        delta = _DELTA * search.norm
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
            solved = solve_projected(
                rows.gram(part, part, True), rows.gram(part, self.search.A.matmul(part), True)
            )
            if solved is not None:
                S = rows.agreed(solved[1])
                X.index_copy_(1, rows.tensor(columns), rows.rotate(part, S))
        return X


def _components(linked: Array) -> Array:
    """A component number for each vertex of a small graph."""
    labels = np.arange(len(linked))
    while True:
        lowest = np.minimum(labels, np.where(linked, labels, len(linked)).min(1))
        if (lowest == labels).all():
            return labels
        labels = lowest
