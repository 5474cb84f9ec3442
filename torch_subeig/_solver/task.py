"""One call's matrices and settings, and the solutions made from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._constants import Array
from .._core.block import overlapping
from .._formulations.pencil import Pencil
from .._inputs.forms import Form, Optionals, Params
from .._inputs.settings import Settings
from .._inputs.start import working_copy
from .._kernels.precision import without_autocast
from .._result import Info
from .extended import polish
from .solution import Constraints, Solution, solve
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
    """There is one solution per run: several under `vmap`, where a ticket tells them apart."""

    A: Form
    M: Form | None
    k: int
    settings: Settings
    dtype: torch.dtype
    wide: Closeness | None = None
    warm_start: WarmStart = field(default_factory=WarmStart)
    constraint_values: Array | None = None  # if the constraints are eigenvectors
    solutions: list[Solution] = field(default_factory=list)
    infos: list[Info] = field(default_factory=list)

    @property
    def params(self) -> tuple[Tensor, ...]:
        return self.A.params + (() if self.M is None else self.M.params)

    @property
    def epsilon(self) -> float:
        return torch.finfo(self.dtype).eps

    def run(self, start: Tensor | None, Y: Tensor | None, params: Params) -> tuple[Tensor, Tensor]:
        """The float64 values and vectors, M-orthogonal to Y."""
        split, settings = len(self.A.params), self.settings
        with torch.no_grad(), without_autocast(self.A.device):
            A = self.A.operator(params[:split], settings.check)
            M = None if self.M is None else self.M.operator(params[split:], settings.check)
            X = None if start is None else working_copy("X", start, A.rows)
            constraints = None
            if Y is not None:
                Y = working_copy("orthogonal_to", Y, A.rows)
                constraints = Constraints(Y, self.constraint_values)
            arguments = constraints, X, self.k, settings, self.epsilon, self.warm_start
            solution = solve(Pencil(A, M), *arguments)
            # Aliases, since autograd marks the tensors that it is given, and holds this task.
            values, vectors = A.rows.tensor(solution.values.copy()), solution.vectors.detach()
            info = solution.info
            if settings.extended and info.converged.all():
                values, vectors, info = polish(solution, self.epsilon)
        self.solutions.append(solution)
        self.infos.append(info)
        return values, vectors

    def mask(self, ticket: int) -> Tensor:
        """Which pairs of returned columns share a block of T."""
        values, groups = self.solutions[ticket].values, self.solutions[ticket].clusters
        if self.wide is not None:
            least = self.wide.share * max(np.abs(values).max(), self.wide.unit) / 2
            spreads = [np.ptp(values[groups == group]) for group in groups]
            groups = overlapping(values, np.maximum(least, spreads))
        return torch.from_numpy(groups == groups[:, None])

    def clustered(self) -> bool:
        """Whether any solution has a repeated value."""
        return any(
            info.cuts_cluster or int(info.clusters.max()) + 1 < self.k for info in self.infos
        )

    def require_unchanged(self) -> None:
        for form in (self.A, self.M):
            if form is not None:
                form.require_unchanged()

    def mass_times(self, params: Params, B: Tensor) -> Tensor:
        return B if self.M is None else self.M.apply(params[len(self.A.params) :], B)

    def tangents(self, tangents: Optionals, B: Tensor) -> tuple[Tensor, Tensor | None]:
        """dA B and dM B."""
        split = len(self.A.params)
        mass = None if self.M is None else self.M.tangent(tangents[split:], B)
        return self.A.tangent(tangents[:split], B), mass

    def gradients(
        self,
        params: Params,
        A_term: tuple[Tensor, Tensor],
        M_terms: Sequence[tuple[Tensor, Tensor]],
    ) -> list[Tensor | None]:
        """The gradients of trace(U^T A V) for one (U, V), and of trace(U^T M V) for several."""
        split = len(self.A.params)
        out: list[Tensor | None] = [None] * len(params)
        if any(param.requires_grad for param in params[:split]):
            out[:split] = self.A.outer(params[:split], *A_term)
        if self.M is not None and M_terms and any(p.requires_grad for p in params[split:]):
            U, V = (torch.cat(blocks, dim=-1) for blocks in zip(*M_terms, strict=True))
            out[split:] = self.M.outer(params[split:], U, V)
        return out
