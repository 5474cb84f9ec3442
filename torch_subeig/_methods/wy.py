"""The iteration of Terao, Ozaki, Imamura and Ogita (arXiv:2602.23778), with its variants.

_kernels/wy.py has its step. That runs on B = A, A - alpha or (A - sigma)^2 - alpha, whichever the
wanted pairs dominate. docs/internals/methods.md lists where this departs from the paper's text.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._kernels.wy import Control, WyState
from .._operators.chebyshev import degree_for
from .._operators.lanczos import Lanczos
from .._result import Diagnosis
from .._support import small
from .._support.constants import EPSILON, TINY, Array
from .._support.transfers import download
from .accuracy import resolution, tolerances
from .filter import SECONDS_PER_CALL, Polynomial, Squared, Transform
from .following import StartTracker
from .method import Iterate, Method, Obstacle, Stop
from .options import WY
from .ritz import orthonormalize, rayleigh_ritz, wanted_columns
from .search import Block, Search, members
from .target import MAGNITUDE, SMALLEST, Target

_FIRST_REVIEW = 96  # products, after which the rest of the spectrum is estimated again


class WyIteration(Method):
    """Toward a goal, it may converge without a wide gap to prove its pairs by. Another method must
    then `check` them: from the block, that finds the wanted pairs, or None if it cannot."""

    name = "wy"
    most_steps, gain, patience, patience_at_rounding = (
        50_000,
        0.99,
        2000,
        200,
    )  # its steps are short

    def __init__(self, search: Search, check: Callable[[Tensor], Block | None]) -> None:
        super().__init__(search, "it was asked for")
        options, X = search.options, search.X
        assert isinstance(options, WY)
        self._options, self._target, self._check = options, search.goal, check
        self._preprocess = options.preprocess
        if isinstance(self._preprocess, bool):
            self._preprocess = "always" if self._preprocess else "never"
        if X is None:
            X = rayleigh_ritz(search, search.rows.random(search.k, search.next_seed())).X
        self._begin(X)
        self._opens = True

    def _begin(self, X: Tensor) -> None:
        self.block = self._first = self._measured(
            X.clone(memory_format=torch.contiguous_format), None
        )
        self._tracker: StartTracker | None = None
        self._rest: Rest | None = None  # from a random vector
        self._variant = Variant(None, 0.0, 0.0, 0.0)
        self._first_size, self._least_size = math.nan, math.inf
        self._grew = False  # the last correction, under preprocess="auto"
        self._products, self._next_review = 0, _FIRST_REVIEW  # per column

    def step(self, most: int) -> Iterate | Stop:
        search, options = self._search, self._options
        if self._opens:
            self._opens = False
            return Iterate(self.block, "wy", self._target is None and options.stop == "residual")
        if self._rest is None or self._products >= self._next_review:
            self._estimate_rest()
        if self._grew:
            self.block, self._least_size = rayleigh_ritz(search, self.block.X.clone()), math.inf
        elif self._preprocess in ("auto", "clusters"):
            self.block = with_clusters_resolved(search, self.block, self._delta)
        before, worst = search.A.products, self.block.worst
        control, log = self._advance(most)
        self._products += (search.A.products - before) // self.block.width
        size, block = float(log[-1, -1]), self.block
        if not math.isfinite(size):
            return Stop(Obstacle.DIVERGENCE, "the correction overflowed")
        if math.isnan(self._first_size):
            self._first_size = float(log[0, -1])
        grew = size > max(2 * control.least, control.growth)
        # A turn between two close values is a large correction too, but it lowers the residuals.
        self._least_size, self._grew = size if grew else control.least, grew and block.worst > worst
        if self._target is None and self._displaced():
            return Stop(Obstacle.DIVERGENCE, "dominant pairs displaced the start")
        gaps = self._variant.gaps(block.values)
        met = all(block.residuals[block.wanted] <= tolerances(search, block, gaps))
        finished = None
        if options.stop == "correction":
            met = finished = size <= search.tol or (search.default_tolerance and met)
        isolated = bool(met) and self._isolated()
        verified = self._target is None or isolated
        solver = partial(self._tail_solver(True, torch.float32).solve, block) if isolated else None
        found = Iterate(
            block,
            "wy",
            verified,
            correction=size,
            gaps=gaps,
            error=0.0,
            finished=finished,
            diagnosis=self._diagnosis(),
            earlier=log[:-1],
            solver=solver,
            isolated=isolated,
        )
        return self._checked(found) if met and not verified else found

    def _checked(self, found: Iterate) -> Iterate | Stop:
        """If a pair was missing, the iteration begins again from the block that has it."""
        search, goal, block = self._search, self._target, found.block
        if goal is None or (checked := self._check(block.X)) is None:
            return Stop(Obstacle.DIVERGENCE, "missed pairs could not be ruled out")
        ours, theirs = (np.sort(goal.distance(b.values[b.wanted])) for b in (block, checked))
        if (ours - theirs).max() <= block.worst + resolution(search, block):
            return replace(found, verified=True)
        self._begin(checked.X[:, : block.width])
        return found

    @property
    def _delta(self) -> float:
        search, given = self._search, self._options.delta
        # The paper's threshold for clusters is 10 u ||A||.
        return 5 * EPSILON * search.norm if given is None else given / search.A.scale

    def _measured(self, X: Tensor, guess: Array | None) -> Block:
        search = self._search
        return (
            rayleigh_ritz(search, X) if self._preprocess == "always" else measured(search, X, guess)
        )

    def _estimate_rest(self) -> None:
        """Choose the variant, or improve what is known of it. The slowest column's residual is rich
        in the vectors that set the rate, so a later estimate begins there."""
        search, block, options, old = self._search, self.block, self._options, self._variant
        # One Lanczos step for 16 products so far, so that the estimate never dominates a run.
        steps = min(self._products // 16, 80)
        # A filter's window needs fewer, since its gap is guessed anyway.
        steps = max(steps, 7 if options.accelerate else 12)
        if self._rest is None or not self._converges():
            self._choose_variant(Rest(search, block, None, steps))
        else:
            j = block.wanted[[block.residuals[block.wanted].argmax()]]
            x, w = (search.rows.columns(B, j) for B in (block.X, block.W))
            R = search.rows.residuals(x, w, block.values[j])
            rest = Rest(search, block, old.sigma, steps, R)
            self._variant = replace(old, low=min(old.low, rest.low), high=max(old.high, rest.high))
        # A variant that cannot converge is reviewed soon.
        self._next_review = max(_FIRST_REVIEW if self._converges() else 8, 4 * self._products)

    def _choose_variant(self, rest: Rest) -> None:
        options = self._options
        self._variant, self._rest = choose_variant(
            self._search, self.block, rest, self._target, options.shift, options.accelerate
        )

    def _converges(self) -> bool:
        variant, block = self._variant, self.block
        return bool(
            np.abs(variant.image(block.values[block.wanted]) - variant.alpha).min() > variant.reach
        )

    def _diagnosis(self) -> Diagnosis | None:
        return self._variant.diagnose(self.block, self._first_size)

    def _advance(self, most: int) -> tuple[Control, Array]:
        """Take steps. Each row of the log has the residuals after one, and the size of that one."""
        search, A, block, options = self._search, self._search.A, self.block, self._options
        goals = np.full(block.width, np.inf)
        goals[block.wanted] = tolerances(search, block, self._variant.gaps(block.values))
        wanted, tail = np.isfinite(goals), self._tail(goals)
        direct = options.factorization == "direct"
        alone = direct or tail is not None or self._preprocess == "always"
        if options.stop == "correction" and not search.default_tolerance:
            goals[wanted] = -1
        # The steps of one call stay within the `patience`, and a GPU queues all of them.
        most = min(
            most,
            self._next_review - self._products,
            192 if block.X.is_cpu else 16,
        )
        most = min(most, math.ceil(SECONDS_PER_CALL / (2 * A.product_seconds(block.width))))
        control = Control(
            shift=self._variant.alpha,
            delta=self._delta,
            coupling=MOST_COUPLING,
            unresolved=math.inf if self._preprocess == "never" else search.rounding / 4,
            skew=MOST_SKEW,
            size_goal=search.tol if options.stop == "correction" else -1,
            growth=math.sqrt(EPSILON) if self._preprocess == "auto" else math.inf,
            steps=1 if alone else max(most, 1),
            least=self._least_size,
        )
        state, X = WyState(control, block.values, goals, wanted, block.X.device), block.X.clone()
        if alone:
            search.rows.wy_step(X, block.W, state, tail, direct)
        else:
            W = A.wy_steps(X, block.W.clone(), state)
        control, values, log = state.read()
        if math.isfinite(log[-2, -1]):
            self.block = self._measured(X, values) if alone else block_of(search, X, W, values)
        return control, np.concatenate([log[1:, :-1], log[:-1, -1:]], axis=1)

    def _tail_solver(self, accelerate: bool, dtype: torch.dtype) -> TailSolver:
        return TailSolver(self._search, self._variant, accelerate, dtype)

    def _tail(self, goals: Array) -> Tensor | None:
        """What stands in for the residuals over their values, unless the step is the plain one."""
        search, block, options, variant = self._search, self.block, self._options, self._variant
        inner = options.accelerate or options.inner_dtype != torch.float64
        if not inner and variant.sigma is None:
            return None
        rows, R = search.rows, search.rows.residuals(block.X, block.W, block.values)
        if inner:
            sizes, gaps = np.maximum(block.residuals, TINY), variant.gaps(block.values)
            solver = self._tail_solver(options.accelerate, options.inner_dtype)
            Z = solver.solve(
                block,
                R,
                block.values,
                sizes,
                sizes / np.maximum(goals, TINY),
                float((sizes / gaps).max()),
            )
            if Z is not None:
                return Z * rows.tensor(sizes)
        if variant.sigma is not None:  # its head stays that of A: squaring merges sigma +- lambda
            R = search.A.matmul(R).addcmul_(R, rows.tensor(block.values - 2 * variant.sigma))
        d = variant.image(block.values) - variant.alpha
        return R.mul_(rows.tensor(np.divide(1, d, out=0 * d, where=np.abs(d) > TINY)))

    def _displaced(self) -> bool:
        search, block = self._search, self.block
        assert search.start is not None and block.overlap is not None
        if self._tracker is None and not search.start.holds(block.overlap):
            self._tracker = StartTracker(search, self._first)
        return self._tracker is not None and self._tracker.displaced(search, block)

    def _isolated(self) -> bool:
        """Whether the block is shown to hold exactly the pairs nearest the target."""
        search, block, target = self._search, self.block, self._target
        if target is None or self._rest is None or block.width > search.k:
            return False
        edge = float(target.distance(block.values).max()) + block.worst * math.sqrt(search.k)
        return self._rest.excludes(target, edge + resolution(search, block))


# The theory needs |v_ij| below this share of d_j - d_i. Otherwise the two values are a cluster.
MOST_COUPLING = 0.1
# The correction squares a loss of orthogonality, so it repairs this one in two steps.
MOST_SKEW = 1e-4


def _orthonormalizer(search: Search, X: Tensor) -> Array | None:
    """The S that makes X S orthonormal with the least change; None if X is too far from that."""
    G = search.rows.gram(X, X, symmetric=True)
    scales = np.maximum(G.diagonal(), TINY) ** -0.5
    E = G * scales * scales[:, None] - np.eye(len(G))
    if not np.abs(E).max() <= MOST_SKEW:
        return None
    S = identity = np.eye(len(G))
    for j in range(4, 0, -1):  # the binomial series of (I + E)^-1/2
        S = identity - (1 - 0.5 / j) * small.matmul(E, S)
    return search.rows.agreed(scales[:, None] * S)


def measured(search: Search, X: Tensor, guess: Array | None) -> Block:
    """Make X orthonormal in place, and find its residuals."""
    rows = search.rows
    if (S := _orthonormalizer(search, X)) is None:
        orthonormalize(rows, X, search.next_seed())
    else:
        rows.rotate(X, S, out=X)
    W = search.A.matmul(X)
    if guess is None:
        guess = rows.quotients(X, W, np.zeros(X.shape[1]))[0]
    return _block(search, X, W, *rows.quotients(X, W, guess))


def block_of(search: Search, X: Tensor, W: Tensor, values: Array) -> Block:
    """The same for the X and W = A X that a run of steps has left, without another product."""
    if (S := _orthonormalizer(search, X)) is None:
        return measured(search, X, values)
    return _block(search, X, W, *search.rows.ritz_rotate(X, W, S, values))


def _block(search: Search, X: Tensor, W: Tensor, values: Array, residuals: Array) -> Block:
    search.observe(values)
    overlap = None if search.start is None else search.rows.gram(search.start.X, X)
    wanted = wanted_columns(search, overlap)
    if search.goal is not None:  # the columns are in no order
        wanted = np.sort(np.argsort(search.goal.distance(values, residuals))[: search.k])
    return Block(X, W, values, residuals, wanted, overlap)


def with_clusters_resolved(search: Search, block: Block, delta: float) -> Block:
    """Rayleigh-Ritz within each cluster whose columns are still coupled."""
    rows, values = search.rows, block.values
    G, H = np.split(download(rows.ritz_grams(block.X, block.W, None)), 2)
    coupling, gaps = np.abs(H - G * values), np.abs(values - values[:, None])
    strength = np.maximum(coupling, coupling.T)
    linked = ((gaps <= delta) | (strength > MOST_COUPLING * gaps)) & (
        strength > search.rounding / 4
    )
    np.fill_diagonal(linked, False)
    if not linked.any():
        return block
    X, W, values, residuals = (
        block.X.clone(),
        block.W.clone(),
        values.copy(),
        block.residuals.copy(),
    )
    for columns in members(_components(linked)):
        index = rows.tensor(columns)
        own, images = X[:, index], W[:, index]
        if (step := rows.ritz_step(own, images, None, SMALLEST.ranking)) is not None:
            X[:, index], W[:, index], values[columns], residuals[columns] = own, images, *step[:2]
    return _block(search, X, W, values, residuals)


def _components(linked: Array) -> Array:
    """A component number for each vertex of a small graph."""
    labels = np.arange(len(linked))
    while True:
        lowest = np.minimum(labels, np.where(linked, labels, len(linked)).min(1))
        if (lowest == labels).all():
            return labels
        labels = lowest


MOST_CERTIFYING_STEPS = 40  # of Lanczos; beyond them block Davidson is the cheaper test


class Rest:
    """The spectrum of A, or of (A - sigma)^2, away from a block, as Lanczos sees it."""

    def __init__(
        self,
        search: Search,
        block: Block,
        sigma: float | None,
        steps: int,
        start: Tensor | None = None,
    ) -> None:
        """Only without a `start` is it random, and can it rule out missed pairs."""
        A, self.sigma = search.A, sigma

        def squared(v: Tensor) -> Tensor:
            w = A.matmul(v).sub_(v, alpha=sigma or 0)
            return A.matmul(w).sub_(w, alpha=sigma or 0)

        start = search.rows.random(1, search.next_seed()) if start is None else start
        multiply = None if sigma is None else squared
        self._lanczos = Lanczos(A, start, multiply, block.X)
        self.run_to(steps)

    def run_to(self, steps: int) -> None:
        values, residuals, _ = self._lanczos.run_to(steps)
        self.low, self.high = float(values[0]), float(values[-1])
        # How far the true ends may lie beyond those.
        self.margins = [
            # Lanczos sees them from inside.
            max(0.01 * (self.high - self.low), float(r) / 2)
            for r in residuals[[0, -1]]
        ]

    def excludes(self, target: Target, edge: float) -> bool:
        """Whether the rest has no value as near to the target as the distance `edge`.

        By interlacing, A then has no more such values than the block has columns.
        """
        gap = target.span(self.low, self.high)[0] - edge
        if gap <= 0 or self.sigma is not None or target.kind == "nearest":
            return False
        # A tenth of the gap is shown to be empty too.
        points = target.points(edge + gap / 10, -math.inf, math.inf)
        excluded = all(
            self._lanczos.excludes(point, 1 if point > self.high else -1, MOST_CERTIFYING_STEPS)
            for point in points
        )
        self.run_to(0)
        return excluded


@dataclass(frozen=True)
class Variant:
    """B = A - alpha, or (A - sigma)^2 - alpha. [low, high] holds the rest of B + alpha."""

    sigma: float | None
    alpha: float
    low: float
    high: float

    def image(self, values: Array) -> Array:
        """The values of B + alpha."""
        return values if self.sigma is None else (values - self.sigma) ** 2

    @property
    def reach(self) -> float:
        """The greatest magnitude of the rest of B."""
        return max(abs(self.low - self.alpha), abs(self.high - self.alpha), TINY)

    def gaps(self, values: Array) -> Array:
        """Each value's distance to the rest of A's spectrum."""
        if self.sigma is None:
            return np.maximum(np.maximum(values - self.high, self.low - values), TINY)
        return np.maximum(math.sqrt(max(self.low, 0)) - np.abs(values - self.sigma), TINY)

    def diagnose(self, block: Block, correction: float) -> Diagnosis:
        return diagnose(self.image(block.values) - self.alpha, block.wanted, self.reach, correction)


def choose_variant(
    search: Search,
    block: Block,
    rest: Rest,
    target: Target | None,
    shift: float | None,
    centred: bool,
) -> tuple[Variant, Rest]:
    """The variant, and the rest of its own matrix. `rest` is that of A.

    Pairs that dominate in magnitude need no shift, but get one if it is to be `centred`.
    """
    values, low, high = block.values[block.wanted], rest.low, rest.high
    search.observe(np.array([low, high]))
    slack = block.worst + math.sqrt(EPSILON) * search.norm
    sigma = None
    if target is None:
        unshifted = np.abs(values).min() > max(-low, high) - slack
        if ((low + slack < values) & (values < high - slack)).all():
            sigma, unshifted = float(values.min() + values.max()) / 2, False
    else:
        unshifted = target.kind == "magnitude"
        inside = min(low, values.min()) + slack < target.sigma < max(high, values.max()) - slack
        sigma = target.sigma if target.kind == "nearest" and inside else None
    if sigma is not None:
        rest = Rest(search, block, sigma, MOST_CERTIFYING_STEPS)
    variant = Variant(sigma, 0.0, rest.low, rest.high)
    if shift is not None:
        return replace(variant, alpha=shift / search.A.scale ** (1 if sigma is None else 2)), rest
    if unshifted and not centred:
        return variant, rest
    # A rough block has not left its own pairs out of the rest, so its values bound that too.
    images, low, high = variant.image(block.values), rest.low, rest.high
    middle = (low + high) / 2
    if target is None or target.kind == "magnitude":
        above, below = bool(images.max() > middle), bool(images.min() < middle)
    else:
        above = target.kind == "largest" or (
            sigma is None and target.sigma > middle and not target.one_sided
        )
        below = not above
    if above and not below:
        low, high = low - rest.margins[0], min(high, images.min())
    elif below and not above:
        low, high = max(low, images.max()), high + rest.margins[1]
    return replace(variant, alpha=(low + high) / 2), rest


# The lower rows of E by more than one division: the options `accelerate` and `inner_dtype`.
#
# The paper's v / d is one Richardson step on (d - B) e = v, in the complement of X. Further steps,
# or a Chebyshev recurrence, solve the same equation better. They act on the residual, which is
# formed in float64, so their own rounding is relative to the error and float32 serves.


@dataclass(frozen=True)
class TailSolver:
    """Solves the correction equations of one variant."""

    search: Search
    variant: Variant
    accelerate: bool
    dtype: torch.dtype

    def _radius(self, offsets: Array) -> float:
        """The reach of the rest. Lanczos sees it from inside, and too narrow a window costs more
        than too wide a one; so the gap is guessed no wider than the block's last spacing."""
        sizes = np.sort(np.abs(offsets))
        gap = max(sizes[0] - self.variant.reach, 0.0)
        guess = sizes[1] - sizes[0] if len(sizes) > 1 else gap / 2
        guess = guess if gap < sizes[0] / 4 else gap
        return float(sizes[0] - min(gap, max(guess, 1 / 16 * gap)))

    def rates(self, values: Array) -> Array:
        """The logarithm of each column's gain per product."""
        offsets = self.variant.image(values) - self.variant.alpha
        levels = np.maximum(np.abs(offsets) / max(self._radius(offsets), TINY), 1)
        return np.arccosh(levels) if self.accelerate else np.log(levels)

    def transform(self) -> Transform:
        sigma, dtype = self.variant.sigma, self.search.inner_dtype(self.dtype)
        if sigma is None:
            return Transform(self.search, MAGNITUDE, dtype)
        return Squared(self.search, Target("nearest", sigma), dtype)

    def solve(
        self,
        block: Block,
        R: Tensor,
        shifts: Array,
        sizes: Array,
        excess: Array,
        error: float = 0.0,
    ) -> Tensor | None:
        """As a `LinearSolver`. The equations hold only to first order in the block's `error`."""
        variant, transform, rates = self.variant, self.transform(), self.rates(shifts)
        slowest = float(rates[excess >= min(excess.max(), 1)].min())
        if not rates.all():
            return None
        offsets = variant.image(shifts) - variant.alpha
        radius = self._radius(offsets) if self.accelerate else 0.0
        # With so narrow a window, the recurrence is Richardson's to six digits.
        radius = max(radius, 1e-3 * float(np.abs(offsets).min()))
        gap_rate = slowest if self.accelerate else math.sqrt(2 * slowest)
        dtype = transform.dtype_for(gap_rate)
        # However rough the block is, an outer step aims to gain two digits.
        gain = min(transform.most_gain(dtype, gap_rate), max(1 / max(error, TINY), 100))
        # Aim below the goal: T_m is only half of exp(m rate).
        steps = max(float((np.log(4 * np.maximum(excess, TINY)) / rates).max()), 1.0)
        degree = degree_for(steps, math.log(2 * gain) / slowest)
        polynomial = Polynomial(transform, 0.0, variant.alpha, radius)
        spread = float(polynomial.rates(block.values).max() - polynomial.rates(shifts).min())
        # The block's own directions may grow by 1e3 between two projections.
        regrowth = max(min(1e3, 1 / max(error, TINY)), 1)
        stride = max(1, int(min(math.log(regrowth) / max(spread, TINY), degree)))
        deflated = tuple(range(block.width))
        polynomial = Polynomial(
            transform, 0.0, variant.alpha, radius, min(degree, 1000), deflated, stride
        )
        scaled = self.search.rows.residuals(R, R, np.zeros(len(sizes)), 1 / sizes, dtype)
        return polynomial.solve(scaled, shifts, block.X)


# The theorem assumes an error below the first, and then eta(epsilon) is below the second.
_MOST_ERROR, _ETA = 1 / 100, 7
_LEAD, _CLUSTER_TERM, _ERROR_TERM = 0.98, 46, 92  # the constants of its condition


def admissible_factor(rho_1: float, rho_2: float) -> float:
    """The paper's alpha: the greatest gamma for which a step surely reduces the error."""
    if min(rho_1, rho_2) <= 1:
        return -math.inf
    return (1 - rho_2**-2) * (_LEAD - _CLUSTER_TERM / (rho_1**2 - 1)) - _ERROR_TERM / rho_2**2


def diagnose(values: Array, wanted: Array, rest: float, correction: float) -> Diagnosis:
    """From the block's values of B, the greatest magnitude among the rest, and a step's size."""
    least, norm = float(np.abs(values[wanted]).min()), max(float(np.abs(values).max()), rest, TINY)
    gamma = rest / max(least, TINY)
    # The steps shrink by gamma, so the error is their sum.
    error = max(correction / (1 - gamma), 1e-50) if gamma < 1 else math.inf
    gap = float(np.diff(np.sort(values)).min(initial=2 * norm))
    rho_1 = math.sqrt(gap / (2 * _ETA * math.sqrt(len(values)) * norm)) / error
    rho_2 = math.sqrt(least / (_ETA * norm)) / error
    alpha = admissible_factor(rho_1, rho_2)
    return Diagnosis(gamma, alpha, error, error < _MOST_ERROR and gamma <= alpha)
