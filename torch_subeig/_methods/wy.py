"""The paper's iteration (Terao, Ozaki, Imamura and Ogita), with its variants.

With H orthogonal and its first K columns those of X, and V = H^T (B X - X D):

    e_ij = v_ij / (d_j - d_i)  for i <= K,     e_ij = v_ij / d_j  for i > K,     X <- X + H E

where B is A, A - alpha or (A - sigma)^2 - alpha. docs/method.md lists where this departs from
the paper's text.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from .._constants import EPSILON, TINY, Array
from .._operators.lanczos import lanczos
from .._result import Diagnosis
from .block import Block, Iterate, members
from .diagnosis import diagnose
from .following import Follower
from .options import WY
from .reflector import Reflector
from .ritz import orthonormalize, rayleigh_ritz
from .search import Search
from .strategy import Strategy
from .target import Target

# First-order theory needs |v_ij| small beside d_j - d_i; beyond this ratio the pair is a cluster.
_MOST_COUPLING = 0.1
# H is orthogonal only as far as X is, and the correction repairs a loss up to about this.
_MOST_SKEW = 1e-4
_LANCZOS_STEPS = 80


@dataclass(frozen=True)
class Variant:
    """B = A - alpha, or (A - sigma)^2 - alpha; [low, high] holds the rest of B + alpha."""

    sigma: float | None
    alpha: float
    low: float
    high: float

    def image(self, values: Array) -> Array:
        return values if self.sigma is None else (values - self.sigma) ** 2

    def clearance(self, values: Array) -> Array:
        """Each value's distance to the rest of A's spectrum."""
        if self.sigma is None:
            return np.maximum(np.maximum(values - self.high, self.low - values), TINY)
        return np.maximum(math.sqrt(max(self.low, 0)) - np.abs(values - self.sigma), TINY)


def iterate(search: Search, X: Tensor | None, options: WY) -> Iterator[Iterate]:
    rows = search.rows
    if X is None or X.shape[1] == rows.n:
        X = search.complete().X if search.k == rows.n or X is not None else _random_start(search)
    if X.shape[1] == rows.n:
        yield from Strategy(factor=False).iterate(search, X)
    while True:
        block = yield from _Run(search, options).steps(X)
        if block is None:
            return
        X = block.X[:, : X.shape[1]]  # the start had missed a pair


def _random_start(search: Search) -> Tensor:
    return search.settle(search.rows.random(search.k, search.next_seed())).X


class _Run:
    def __init__(self, search: Search, options: WY) -> None:
        self.search, self.rows, self.options = search, search.rows, options
        self.preprocess = {True: "always", False: "never"}.get(
            options.preprocess, options.preprocess
        )  # type: ignore[call-overload]

    def steps(self, X: Tensor) -> Generator[Iterate, None, Block | None]:
        """Yield iterates. Return a better block if one turns up, or None on divergence."""
        search, options = self.search, self.options
        block, G = self._measure(X.clone(), None, whole=self.preprocess == "always")
        follower = None
        yield Iterate(block, "wy", search.goal is None and options.stop == "residual")
        if search.goal is None:
            follower = Follower(search, block)
        variant = self._variant(block)
        diagnosis, least, next_survey = None, math.inf, 8
        for step in range(1, 2**62):
            X, size, clusters = self._correct(block, G, variant)
            if not math.isfinite(size):
                return None
            if diagnosis is None:
                diagnosis = self._diagnose(block, variant, size)
            if self.preprocess == "auto" and size > 2 * least and size > math.sqrt(EPSILON):
                self.preprocess = "always"
            least = min(least, size)
            if self.preprocess in ("auto", "clusters"):
                X = self._resolve(X, clusters)
            block, G = self._measure(X, block.values, whole=self.preprocess == "always")
            if follower is not None and follower.slipping(block):
                return None
            if step == next_survey and not diagnosis.convergence_factor < 1:
                variant, diagnosis, next_survey = self._variant(block), None, 4 * step
            clearance = variant.clearance(block.values)
            met = (block.residuals[block.wanted] <= search.tolerances(block, clearance)).all()
            finished = None
            if options.stop == "correction":
                met = finished = size <= search.tol or (search.default_tolerance and bool(met))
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

    def _rest(self, block: Block, sigma: float | None) -> tuple[float, float]:
        """The extreme values of A, or of (A - sigma)^2, away from the block."""
        A, rows = self.search.A, self.rows
        probe = rows.project_out(block.X, rows.random(1, self.search.next_seed()))

        def shifted(v: Tensor) -> Tensor:
            if sigma is None:
                return A.matmul(v)
            w = A.matmul(v).sub_(v, alpha=sigma)
            return A.matmul(w).sub_(w, alpha=sigma)

        # The block's own directions get a value from within the rest, where they do no harm.
        inside = float(rows.dots(probe, shifted(probe)) / rows.dots(probe, probe))

        def multiply(v: Tensor) -> Tensor:
            outside = rows.project_out(block.X, v.clone())
            return rows.project_out(block.X, shifted(outside)).add_(v - outside, alpha=inside)

        values = lanczos(A, probe, _LANCZOS_STEPS, multiply).values
        return float(values[0]), float(values[-1])

    def _variant(self, block: Block) -> Variant:
        search, values = self.search, block.values[block.wanted]
        goal, spectrum = search.goal, search.spectrum
        low, high = self._rest(block, None)
        slack = block.residuals[block.wanted].max() + math.sqrt(EPSILON) * search.norm
        sigma = None
        if goal is None:
            if ((low + slack < values) & (values < high - slack)).all():
                sigma = float(values.min() + values.max()) / 2
            dominant = np.abs(values).min() > max(-low, high) - slack
            goal = Target("magnitude" if dominant else "nearest", spectrum.mean)
        elif goal.kind == "nearest" and min(low, values.min()) + slack < goal.sigma:
            sigma = goal.sigma if goal.sigma < max(high, values.max()) - slack else None
        if sigma is not None:
            low, high = self._rest(block, sigma)
        variant = Variant(sigma, 0.0, low, high)
        if self.options.shift is not None:
            return replace(
                variant, alpha=self.options.shift / search.A.scale ** (1 + (sigma is not None))
            )
        if goal.kind == "magnitude":
            return variant
        # The middle of the rest. A rough block may not have left its own pairs out of the rest.
        images = variant.image(block.values)
        if search.goal is not None:
            upward = sigma is None and (
                goal.kind == "largest" or (goal.kind == "nearest" and goal.sigma > spectrum.mean)
            )
            low, high = (low, min(high, images.min())) if upward else (max(low, images.max()), high)
            high += 0 if upward else 0.01 * (variant.high - variant.low)
            low -= 0.01 * (variant.high - variant.low) if upward else 0
        return replace(variant, alpha=(low + high) / 2)

    def _diagnose(self, block: Block, variant: Variant, correction: float) -> Diagnosis:
        rest = max(abs(variant.low - variant.alpha), abs(variant.high - variant.alpha))
        return diagnose(variant.image(block.values) - variant.alpha, block.wanted, rest, correction)

    def _verify(self, block: Block) -> Block | None:
        """Filter random guards beside the converged block, to see whether it missed a pair."""
        search = self.search
        for _, step in zip(
            range(100), Strategy(factor=False).iterate(search, block.X), strict=False
        ):
            if step.verified:
                return step.block
        return None

    def _missed(self, block: Block, guarded: Block) -> bool:
        goal = self.search.goal
        assert goal is not None
        ours, theirs = (np.sort(goal.distance(b.values[b.wanted])) for b in (block, guarded))
        slack = block.residuals[block.wanted].max() + self.search.resolution(block)
        return bool((ours - theirs).max() > slack)


def _components(linked: Array) -> Array:
    """A component number for each vertex of a small graph."""
    labels = np.arange(len(linked))
    while True:
        lowest = np.minimum(labels, np.where(linked, labels, len(linked)).min(1))
        if (lowest == labels).all():
            return labels
        labels = lowest
