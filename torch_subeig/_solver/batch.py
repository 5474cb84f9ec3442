"""A solved batch, put together from its parts. One matrix is a batch of shape ()."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._batches.part import Part
from .._core.minres import multiplicity
from .._core.options import WY
from .._core.ritz import FRESH_GUARDS, block_width
from .._core.search import FULL_ACCURACY
from .._core.verdicts import Verdicts, info_of, most_severe
from .._inputs.forms import flattened
from .._inputs.settings import Settings
from .._support.constants import TINY, Array
from .._support.transfers import upload
from .extended import polish
from .resolvent import Resolvent
from .solution import Solution


class SolvedAlone:
    """The driver's solution as a `Part`."""

    def __init__(self, member: int, solution: Solution, settings: Settings, epsilon: float) -> None:
        self.members, self.solution, self._method = np.array([member]), solution, settings.method
        if settings.extended and solution.verdicts.converged.all():
            solution = polish(solution, epsilon)
        self.values, self.vectors, self.run = (
            solution.values[None],
            solution.vectors[None],
            solution.run,
        )
        self.verdicts = Verdicts._make(map(np.atleast_2d, solution.verdicts))
        self.tol = solution.stages[0].search.tol

    def resolve(self, same: Tensor, B: Tensor) -> Tensor:
        return Resolvent(self.solution, same[0])(B[0])[None]

    def guards(self) -> Tensor:
        # Davidson would spend a product on each, and finds those that it needs.
        if (stage := self.solution.plain) is None or self.run.path[-1][0] == "davidson":
            return self.vectors[:, :, :0]
        block, rows, k = stage.iterate.block, stage.search.rows, stage.search.k
        count, further = block.width - k, stage.iterate.guards
        if further is None and not isinstance(self._method, WY):
            guard = getattr(self._method, "guard", None)
            # An explicit `guard` is added to whatever is kept, so the width stays twice that.
            whole = block.width == rows.n or guard
            width = block_width(k, 0, rows.n, guard) if whole else block.width
            count = max(0, min(count, width - k - FRESH_GUARDS))
        others = np.delete(np.arange(block.width), stage.order)[:count]
        Y = rows.columns(block.X, others)
        if further is not None:
            Y = torch.cat([Y, further[:, : max(further.shape[1] - count, 0)].double()], dim=1)
        if not Y.shape[1]:
            return self.vectors[:, :, :0]
        return stage.formulation.vectors(Y, block.values[others])[None]


class SolvedBatch:
    """Where parts share a member, the later one counts."""

    def __init__(self, shape: tuple[int, ...], parts: Sequence[Part]) -> None:
        self.shape, self.parts = shape, parts
        values, verdicts, run, self.tol = (
            parts[0].values,
            parts[0].verdicts,
            parts[0].run,
            parts[0].tol,
        )
        if len(parts) > 1:
            values = np.concatenate([part.values for part in parts])[self._sources]
            verdicts = Verdicts.joined([part.verdicts for part in parts], self._sources)
            runs, self.tol = [part.run for part in parts], max(part.tol for part in parts)
            run = most_severe(runs)._replace(products=sum(run.products for run in runs))
        self.values, self.cut = values.reshape(*shape, -1), verdicts.cut.reshape(*shape, -1)
        self.clusters, self.info = (
            verdicts.clusters.reshape(*shape, -1),
            info_of(verdicts, run, shape),
        )

    @cached_property
    def _sources(self) -> Array:
        """Each member's place among the rows of all parts."""
        members = np.concatenate([part.members for part in self.parts])
        sources = np.zeros(math.prod(self.shape), dtype=np.int64)
        np.maximum.at(sources, members, np.arange(len(members)))
        return sources

    def _joined(self, pieces: list[Tensor]) -> Tensor:
        """From a tensor for each part, with a row for each member, to one in the batch's shape."""
        out = pieces[0]
        if len(pieces) > 1:
            out = torch.cat(pieces)[upload(self._sources, out.device)]
        return out if len(self.shape) == 1 else out.view(*self.shape, *out.shape[1:])

    def vectors(self) -> Tensor:
        return self._joined([part.vectors for part in self.parts])

    def guards(self) -> Tensor:
        """As many for each member as all have."""
        blocks = [part.guards() for part in self.parts]
        count = min(block.shape[2] for block in blocks)
        return self._joined([block[:, :, :count] for block in blocks])

    def resolutions(self) -> Array:
        """For each pair: how near a value may be that could stand in for it, over the norm."""
        if (solution := self.alone) is None:
            exact = all(part.run.method == "direct" for part in self.parts)
            return np.full(self.values.shape, FULL_ACCURACY if exact else self.tol)
        norms, sizes = np.empty((2, len(solution.values)))
        for stage in solution.stages:
            search = stage.search
            norms[stage.columns] = search.norm * search.A.scale
            sizes[stage.columns] = max(search.tolerance, search.A.floor) * search.A.scale
        return sizes / max(norms.max(), TINY**2)

    @property
    def alone(self) -> Solution | None:
        """The driver's solution of a single matrix."""
        part = self.parts[-1]
        return part.solution if isinstance(part, SolvedAlone) and not self.shape else None

    def copies_at_cut(self) -> int:
        """About how many copies the most repeated value has that k cuts; or zero if unknown.
        Counting them takes at most as many products as the solve did."""
        return max(
            (
                multiplicity(stage.search.A, stage.theta[stage.verdicts.cut][0], part.run.products)
                for part in self.parts
                if isinstance(part, SolvedAlone)
                for stage in part.solution.stages
                if stage.verdicts.cut.any()
            ),
            default=0,
        )

    def constraints(self) -> Tensor | None:
        """M-orthonormal, and padded with zero columns."""
        found = {
            id(part): part.solution.constraints
            for part in self.parts
            if isinstance(part, SolvedAlone) and part.solution.constraints is not None
        }
        if not found:
            return None
        width = max(Y.shape[1] for Y in found.values())

        def padded(part: Part) -> Tensor:
            Y = found.get(id(part), part.vectors[0, :, :0])
            return torch.nn.functional.pad(Y, (0, width - Y.shape[1]))[None]

        return self._joined([*map(padded, self.parts)])

    def resolve(self, same: Tensor, B: Tensor) -> Tensor:
        """As `Resolvent` in resolvent.py, for each member."""
        same, B = flattened(same, self.shape, 2), flattened(B, self.shape, 2)
        if len(self.parts) == 1:
            return self._joined([self.parts[0].resolve(same, B)])
        places = [upload(part.members, B.device) for part in self.parts]
        pairs = zip(self.parts, places, strict=True)
        return self._joined([part.resolve(same[own], B[own]) for part, own in pairs])
