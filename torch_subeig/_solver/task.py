"""One call's matrices and settings, and the solutions made from them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._batches.direct import Direct
from .._batches.part import Part
from .._batches.policy import needs_no_step, solvers_for
from .._batches.problems import standard_problems
from .._core.estimates import overlapping
from .._core.options import WY
from .._core.ritz import SMALL_ORDER
from .._formulations.pencil import Pencil
from .._inputs.forms import (
    DenseForm,
    Form,
    Optionals,
    Params,
    SparseForm,
    common_batch,
    flattened,
    member_of,
)
from .._inputs.settings import Settings
from .._inputs.start import working_copy
from .._kernels.device_costs import costs_for
from .._kernels.precision import without_autocast
from .._support.constants import Array
from .._support.errors import naming_member
from .._support.transfers import upload
from .batch import SolvedAlone, SolvedBatch
from .solution import Constraints, solve
from .stage import WarmStart


class Closeness(NamedTuple):
    """Values share a block of T if they differ by at most `share` of the greatest, or of `unit`.

    The caller must then take their divided differences itself, from T. That avoids the division of
    a rounding error by their gap.
    """

    share: float
    unit: float = 0.0


@dataclass
class Task:
    """There is one solution per run, and their index tells them apart. Under `vmap`, the arguments
    of a run have more batch dimensions than the forms.
    """

    A: Form
    M: Form | None
    k: int
    settings: Settings
    dtype: torch.dtype
    closeness: Closeness | None = None
    warm_start: WarmStart = field(default_factory=WarmStart)
    constraint_values: Array | None = None  # if the constraints are eigenvectors
    M_inverse: Form | None = None
    solutions: list[SolvedBatch] = field(default_factory=list)
    _blocks: dict[int, Array] = field(default_factory=dict)

    @property
    def params(self) -> tuple[Tensor, ...]:
        return self.A.params + (() if self.M is None else self.M.params)

    @cached_property
    def epsilon(self) -> float:
        return torch.finfo(self.dtype).eps

    @property
    def ranks(self) -> list[int]:
        """How many dimensions of each param belong to one member."""
        return [form.rank for form in (self.A, self.M) if form is not None for _ in form.params]

    def run(self, start: Tensor | None, Y: Tensor | None, params: Params) -> tuple[Tensor, Tensor]:
        """The float64 values and vectors, M-orthogonal to Y."""
        split = len(self.A.params)
        mass = self.M.batch_of(params[split:]) if self.M else ()
        shape = common_batch(self.A.batch_of(params[:split]), mass, start, Y)
        with torch.no_grad(), without_autocast(self.A.device):
            left = np.ones(math.prod(shape), dtype=bool)
            parts = self._together(start, params, shape, left) if Y is None else []
            for member in left.nonzero()[0].tolist():
                place = tuple(map(int, np.unravel_index(member, shape))) if shape else ()
                with naming_member(place) if shape else nullcontext():
                    parts.append(self._alone(start, Y, params, place, member))
            self.solutions.append(solved := SolvedBatch(shape, parts))
            # Aliases, since autograd marks the tensors that it is given, and holds this task.
            values = upload(solved.values.copy(), self.A.device)
            return values, solved.vectors().detach()

    def _together(
        self, start: Tensor | None, params: Params, shape: tuple[int, ...], left: Array
    ) -> list[Part]:
        """Solve what members can be solved at once, and strike them from `left`."""
        A, M, split, dense = self.A, self.M, len(self.A.params), isinstance(self.A, DenseForm)
        # The signs of a cold solve depend on the root of M, which for a sparse one is permuted.
        if not A.stacks or (M is not None and (not M.stacks or isinstance(M, SparseForm))):
            return []
        given, asked = 0 if start is None else start.shape[-1], (self.settings, self.epsilon)
        solvers = solvers_for(costs_for(A.device), (len(left), A.n, self.k, given), dense, *asked)
        if not solvers:
            return []
        matrix = flattened(A.stack(params[:split]), shape, 2), A.dtype
        mass = None if M is None else (flattened(M.stack(params[split:]), shape, M.rank), M.dtype)
        start = None if start is None else flattened(start, shape, 2)
        ahead = solvers[0].dtype if isinstance(solvers[0], Direct) else None
        problems = standard_problems(matrix, mass, start, self.k, *asked, ahead)
        parts: list[Part] = []
        for solver in [] if needs_no_step(problems) else solvers:
            if len(problems.members) and (part := solver(problems)) and part.good.any():
                parts.append(part)
                left[part.members[part.good]] = False
                if not left.any():
                    break
                problems = problems.where(left[problems.members])
        return parts

    def _alone(
        self,
        start: Tensor | None,
        Y: Tensor | None,
        params: Params,
        place: tuple[int, ...],
        member: int,
    ) -> Part:
        split, settings = len(self.A.params), self.settings
        A = self.A.operator(params[:split], settings.check, place)
        M = None if self.M is None else self.M.operator(params[split:], settings.check, place)
        X, constraints = None, None
        if start is not None:
            X = working_copy("X", member_of(start, place, 2), A.rows, self.warm_start.continued)
        if Y is not None:
            Y = working_copy("orthogonal_to", member_of(Y, place, 2), A.rows)
            constraints = Constraints(Y, self.constraint_values)
        arguments = constraints, X, self.k, settings, self.epsilon, self.warm_start
        inverse = None
        # Constraints and the paper's reflector need a root of M, and so does `direct`.
        if (
            self.M_inverse
            and Y is None
            and A.n > SMALL_ORDER
            and not isinstance(settings.method, WY)
        ):
            inverse = self.M_inverse.operator(self.M_inverse.params, False)
        return SolvedAlone(member, solve(Pencil(A, M, inverse), *arguments), settings, self.epsilon)

    def blocks(self, solution_index: int) -> Array:
        """A number for each returned column, which those in one block of T share."""
        solved = self.solutions[solution_index]
        values, groups = solved.values, solved.clusters
        if self.closeness is None:
            return groups
        if solution_index in self._blocks:
            return self._blocks[solution_index]
        greatest = np.maximum(np.abs(values).max(-1, keepdims=True, initial=0), self.closeness.unit)
        # Along the last axis but one, NumPy reduces such small arrays several times as fast.
        spreads = (
            np.abs(values[..., None] - values[..., None, :]) * self._equal(solution_index)
        ).max(-2)
        radii = np.maximum(self.closeness.share * greatest / 2, spreads)
        return self._blocks.setdefault(solution_index, overlapping(values, radii))

    def _equal(self, solution_index: int) -> Array:
        """Which pairs of returned columns share a cluster."""
        solved = self.solutions[solution_index]
        values, groups = solved.values, solved.clusters
        same = groups[..., None] == groups[..., None, :]
        if self.settings.copies > 1 and (odd := same.sum(-1) % 2 == 1).any():
            # The real form's values come twice, even where rounding has set the two apart.
            bounds = np.where(odd, solved.info.value_bounds.numpy(), -np.inf)
            gaps = np.abs(values[..., None] - values[..., None, :])
            same |= gaps <= bounds[..., None] + bounds[..., None, :]
        return same

    def mask(self, solution_index: int) -> Tensor:
        """Which pairs of returned columns share a block of T."""
        if self.closeness is None:
            return torch.from_numpy(self._equal(solution_index))
        groups = self.blocks(solution_index)
        return torch.from_numpy(groups[..., None] == groups[..., None, :])

    def clustered(self, share: float = 0.0) -> bool:
        """Whether any solution has `doubtful` members."""
        return any(self.doubtful(solved, share).any() for solved in self.solutions)

    def doubtful(self, solved: SolvedBatch, share: float) -> Array:
        """Which members have a repeated value; or two of a real problem that differ by less than
        this share of the greatest, or of one."""
        copies = self.settings.copies
        found = solved.cut.any(-1) | (solved.clusters.max(-1) + 1 < self.k // copies)
        if not share or copies > 1:
            return np.asarray(found)
        values = np.sort(solved.values)
        gaps = values[..., 1:] - values[..., :-1]
        close = gaps < share * abs(values).max(-1, keepdims=True, initial=1)
        return np.asarray(found | (close & (gaps != 0)).any(-1))

    def require_unchanged(self) -> None:
        for form in (self.A, self.M):
            if form is not None:
                form.require_unchanged()

    def mass_times(self, params: Params, B: Tensor) -> Tensor:
        return B if self.M is None else self.M.apply(params[len(self.A.params) :], B)

    def norms(self, X: Tensor, X_bar: Tensor) -> tuple[Tensor, Tensor]:
        """Of the columns of the vectors, which are one without a mass, and of their cotangent."""
        loads = self.A.norms(X_bar)
        return torch.ones_like(loads) if self.M is None else self.A.norms(X), loads

    def tangents(
        self, params: Params, tangents: Optionals, B: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """dA B and dM B."""
        split = len(self.A.params)
        mass = None if self.M is None else self.mass_tangent(params, tangents, B)
        return self.A.tangent(params[:split], tangents[:split], B), mass

    def mass_tangent(self, params: Params, tangents: Optionals, B: Tensor) -> Tensor:
        assert self.M is not None
        split = len(self.A.params)
        return self.M.tangent(params[split:], tangents[split:], B)

    def gradients(
        self,
        params: Params,
        A_term: tuple[Tensor, Tensor],
        M_terms: Sequence[tuple[Tensor, Tensor]],
        symmetric: bool = False,
    ) -> list[Tensor | None]:
        """The gradients of trace(U^T A V) for one (U, V), and of trace(U^T M V) for several.

        The first is `symmetric` if U V^T is.
        """
        split = len(self.A.params)
        out: list[Tensor | None] = [None] * len(params)
        if any(param.requires_grad for param in params[:split]):
            outer = self.A.symmetric_outer if symmetric else self.A.outer
            out[:split] = outer(params[:split], *A_term)
        if self.M is not None and M_terms and any(p.requires_grad for p in params[split:]):
            U, V = (torch.cat(blocks, dim=-1) for blocks in zip(*M_terms, strict=True))
            out[split:] = self.M.outer(params[split:], U, V)
        return out
