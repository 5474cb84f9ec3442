"""Which iteration runs, and when it gives way to another."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._constants import TINY
from .._operators.base import BlockMap, FactorCost, Factorization
from . import preconditioned
from .block import Block, Iterate
from .chebyshev import Filtering
from .filters import Folded, Inverted, Transform
from .following import Follower
from .krylov.cycles import Cycling
from .lobpcg import lobpcg
from .newton import newton
from .passes import Plan, block_width
from .search import Search
from .target import LARGEST, SMALLEST, Target

# Up to this order, one Rayleigh-Ritz step on the whole space beats any iteration.
_SMALL_ORDER = 96
# An iteration on the inverse takes about this many solves of the block.
_SOLVES = 12


@dataclass(frozen=True)
class Strategy:
    """`factor` is True to insist on a factorization, False to forbid one, None to weigh it."""

    factor: bool | None = None
    guard: int | None = None
    inner_dtype: torch.dtype = torch.float32
    precondition: BlockMap | None = None
    stale: Factorization | None = None  # of an earlier matrix
    known: Tensor | None = None  # orthonormal eigenvectors, for a run without a start

    def iterate(self, search: Search, X: Tensor | None) -> Iterator[Iterate]:
        """Yield the start and then each step's result, until the caller stops or all is lost."""
        n = search.A.n
        width = block_width(search.k, 0 if X is None else X.shape[1], n, self.guard)
        if self.factor and self.precondition is None:
            preconditioned.required_cost(search.A)
        name = "preconditioned" if self.factor else "chebyshev"
        start = None if X is None else search.settle(X.clone())
        follower = end = None
        if search.goal is None:
            assert start is not None
            yield Iterate(start, name, True)
            follower = Follower(search, start)
            yield Iterate(start, name, True)  # the norm is known better now
            search.target = follower.end(width)
        if width == n or (self.factor is None and n <= _SMALL_ORDER):
            yield from _whole_space(search, "direct" if self.factor is None else name)
        if search.target is not None:
            for iterate in self._toward_target(search, start, width):
                if follower is not None and follower.slipping(iterate.block):
                    end = search.target if follower.touches_end(iterate.block) else None
                    break
                yield iterate
        assert start is not None and follower is not None
        search.target = None
        for iterate in newton(search, start, self.factor is not False, self.precondition):
            if follower.dissolving(iterate.block, strictly=end is not None):
                break
            yield iterate
        if end is not None:
            # The start is smeared over one end and approximates no pairs but, roughly, that end's.
            search.goal = search.target = end
            yield from self._filter(search, start, width)

    def _toward_target(self, search: Search, start: Block | None, width: int) -> Iterator[Iterate]:
        """Pairs nearest a point at or beyond one end are that end's, until shown otherwise."""
        goal, spectrum = search.goal, search.spectrum
        if goal is not None and goal.kind == "nearest":
            slack = 1e-6 * search.norm  # the Lanczos values are float32
            if not spectrum.lowest + slack < goal.sigma < spectrum.highest - slack:
                end = search.target = SMALLEST if goal.sigma < spectrum.mean else LARGEST
                for iterate in self._filter(search, start, width):
                    start = iterate.block
                    beyond = end.distance(start.values[start.wanted] - goal.sigma)
                    if -beyond.min() > beyond.max() + search.resolution(start):
                        break
                    yield iterate
                search.target, search.factorization = goal, None
                assert start is not None
                start = search.reordered(start, keep=search.k)
        yield from self._filter(search, start, width)

    def _filter(self, search: Search, start: Block | None, width: int) -> Iterator[Iterate]:
        target, n = search.target, search.A.n
        assert target is not None
        kind = Folded if target.kind == "nearest" else Transform
        transform = kind(search, target, search.inner_dtype(self.inner_dtype))
        plain = not (self.factor or self.stale) and self.guard is None
        if kind is Transform and start is not None and plain:
            start = yield from self._cycle(search, transform, start)
            width = max(width, block_width(search.k, start.width, n, None))
        most_width = width if self.guard is not None and search.goal else min(4 * width, n)
        filtering = Filtering(search, transform, most_width)
        if start is None:
            block = filtering.cold_start(width, self.known)
        else:
            start = search.reordered(start)
            block = filtering.widen(start, width)
        warm = start is not None and start.worst < 1e-3 * search.norm
        yield Iterate(start or block, "preconditioned" if self.factor else "chebyshev", False)
        while True:
            if self.precondition is not None and preconditioned.end_of(search, block):
                yield from lobpcg(search, search.settle(block.X.clone()), self.precondition)
            plan = filtering.planner.plan(block)
            if (
                self.factor is None
                and filtering.forecast(plan) > 2 * search.A.diagonalizing_seconds()
            ):
                yield from _whole_space(search, "direct")
            inverse = self._inverse(search, filtering, block, plan, warm)
            if inverse is not None:
                filtering.planner.use(inverse)
                plan = filtering.planner.plan(block)
            iterate = filtering.advance(block, plan)
            del block
            yield iterate
            block = filtering.prepare(iterate.block)
            if block.width == n:
                yield from _whole_space(search, iterate.method)

    def _cycle(
        self, search: Search, transform: Transform, start: Block
    ) -> Generator[Iterate, None, Block]:
        """Run Krylov cycles while they are the best way; return the block that they leave."""
        cycling = Cycling(search, transform)
        block = cycling.trimmed(start)
        yield Iterate(block, "chebyshev", False)
        while (cycle := cycling.plan(block)) and not self._outdone(search, cycle.seconds, block):
            if (iterate := cycling.advance(block, cycle)) is None:
                break
            start = block = iterate.block
            yield iterate
        return start

    def _outdone(self, search: Search, seconds: float, block: Block) -> bool:
        """Whether factoring or diagonalising A would take less than these seconds."""
        if self.factor is False:
            return False
        if seconds > 2 * search.A.diagonalizing_seconds():
            return True
        cost = preconditioned.affordable(search.A, seconds / 2)
        columns = 3 * _SOLVES * block.width
        return cost is not None and seconds > cost.seconds + columns * cost.seconds_per_column

    def _inverse(
        self, search: Search, filtering: Filtering, block: Block, plan: Plan, warm: bool
    ) -> Inverted | None:
        """A new inverse to go on with, if one is due."""
        target, end = filtering.target, preconditioned.end_of(search, block)
        transform = filtering.transform
        shift = transform.shift if isinstance(transform, Inverted) else None
        if self.factor is False or (end is None and target.kind != "nearest"):
            return None
        offset = preconditioned.interior_offset(search, block, shift) if end is None else 0.0
        if offset is None:
            return None
        if self.precondition is not None:
            solver = preconditioned.iterative_inverse(
                search, target.sigma + offset, self.precondition
            )
            return Inverted(search, target, solver, 100 * search.A.product_seconds(1))
        if end is None and shift is not None:
            cost = search.A.factor_cost()
        else:
            cost = self._worthwhile(search, filtering, block, plan)
        if cost is None:
            return None
        factorization = self._reusable(search, target, block, cost) if shift is None else None
        if factorization is None:
            factorization = (
                preconditioned.factor_near(search, target.sigma, offset)
                if end is None
                else preconditioned.factor_beyond(search, end, block, warm)
            )
        search.factorization, filtering.spent = factorization, 0.0
        return Inverted(search, target, factorization, cost.seconds_per_column)

    def _worthwhile(
        self, search: Search, filtering: Filtering, block: Block, plan: Plan
    ) -> FactorCost | None:
        transform, forecast = filtering.transform, filtering.forecast(plan)
        inverted = isinstance(transform, Inverted)
        if self.factor and not inverted:
            return preconditioned.required_cost(search.A)
        cost = preconditioned.affordable(search.A, forecast / 2)
        if cost is None:
            return None
        # No shift beyond an end comes nearer to the last wanted value than the first one is.
        distances = transform.target.distance(block.values, block.residuals)
        spread, gap = (
            distances[block.last] - distances[0],
            plan.polynomial.cut - distances[block.last],
        )
        if transform.target.kind == "nearest":
            spread = 0.0
        solves = (
            _SOLVES
            * math.sqrt(1 + max(spread, 0) / max(gap, TINY) / 2)
            * block.width
            * cost.seconds_per_column
        )
        if isinstance(transform, Inverted):
            slack = distances[0] - transform.target.distance_of(transform.shift)
            due = filtering.planner.passes > 1 and filtering.spent > cost.seconds / 2
            nearer = slack > 4 * (spread + min(gap, distances[-1] - distances[0]))
            return cost if due and nearer and forecast > 2 * (cost.seconds + solves) else None
        return cost if forecast > (0 if self.stale else cost.seconds) + 1.5 * solves else None

    def _reusable(
        self, search: Search, target: Target, block: Block, cost: FactorCost
    ) -> Factorization | None:
        """The stale factorization, if the solves that its error adds cost less than a new one."""
        if self.stale is None:
            return None
        shift = float(target.distance(np.array(self.stale.shift)))
        if shift > target.distance(block.values).min() and target.one_sided:
            return None
        staleness = preconditioned.still_serves(search, self.stale)
        if staleness is None:
            return None
        passes = math.log(search.tol) / math.log(max(staleness, 1e-10))
        extra = 4 * passes * block.width * cost.seconds_per_column
        return replace(self.stale, error=staleness) if extra < cost.seconds else None


def _whole_space(search: Search, method: str) -> Iterator[Iterate]:
    block = search.complete()
    while True:
        yield Iterate(block, method, True, 0.0, np.full(block.width, np.inf), error=0.0)
        block = search.settle(block.X.clone())
