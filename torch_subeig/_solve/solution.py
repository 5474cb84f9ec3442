"""What every solver returns: fixed steps, the direct solver and the iteration."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._autograd.transforms import uncompiled
from .._methods.estimates import Verdicts
from .._methods.spectrum import SpectralBounds
from .._result import Diagnosis, Info, Status, Step
from .._support.constants import Array
from .._support.transfers import upload

_SEVERITY = (Status.converged, Status.stopped, Status.max_iter, Status.stagnated, Status.diverged)
_PER_COLUMN = "converged", "residuals", "value_bounds", "vector_errors", "clusters"  # of an `Info`


class Run(NamedTuple):
    """The fields that `Info` has for the whole solve."""

    status: Status
    iterations: int
    history: Sequence[Step]
    products: int
    method: str
    backend: str
    path: tuple[tuple[str, str], ...]
    diagnosis: Diagnosis | None = None
    cause: str = ""


def most_severe(runs: Sequence[Run]) -> Run:
    return max(runs, key=lambda run: (_SEVERITY.index(run.status), run.iterations))


@dataclass(frozen=True)
class Report:
    """The verdicts are worked out when they are first read. A result keeps `judge` until then, so
    that must hold no tall block."""

    run: Run
    judge: Callable[[], Verdicts]

    @staticmethod
    def of(run: Run, verdicts: Verdicts) -> Report:
        return Report(run, lambda: verdicts)

    @cached_property
    def verdicts(self) -> Verdicts:
        return self.judge()

    def revised(self, change: Callable[[Verdicts], Verdicts]) -> Report:
        return Report(self.run, lambda: change(self.verdicts))

    def info(self) -> Info:
        return Info.deferred(self._columns, self.run._asdict())

    @uncompiled
    def _columns(self) -> dict[str, Any]:
        verdicts = self.verdicts
        fields = {name: torch.from_numpy(getattr(verdicts, name).copy()) for name in _PER_COLUMN}
        return fields | {"cuts_cluster": bool(verdicts.cut.any())}


@dataclass(frozen=True)
class Solution:
    """The user's pairs, in the user's order.

    `resolve(B, same)` is the linear solve behind every derivative. Column j of its result solves
    (value_j M - A) z = b_j, without the share of each returned vector i that has same[i, j].
    Fixed steps read no value, and so tell the equal ones themselves.
    """

    values: Tensor  # (..., k)
    vectors: Tensor  # (..., n, k). Members of different orders lie one below another instead.
    resolve: Callable[[Tensor, Tensor], Tensor]
    report: Report
    tol: float = 0.0  # the relative residual that was asked for
    basis: Callable[[], Tensor] | None = None  # a start for a nearby matrix, if it has guards too
    bounds: SpectralBounds | None = None  # of the spectrum, for that matrix too
    constraints: Tensor | None = None  # M-orthonormal, and padded with zero columns
    copies_at_cut: Callable[[], int] = int  # about how many, if k cuts a value; zero if unknown
    is_simple: bool = False  # if it is known without the verdicts that no value is near another
    # For a problem with a `closeness`: diag(values), with the derivatives inside its blocks; and a
    # number for each column, which those in one block share.
    T: Tensor | None = None
    blocks: Array | None = None

    @property
    def verdicts(self) -> Verdicts:
        return self.report.verdicts

    def start_for_nearby(self) -> Tensor:
        """The vectors and then any guards, as a new tensor."""
        return self.vectors.detach().clone() if self.basis is None else self.basis()

    def reshaped(self, shape: tuple[int, ...]) -> Solution:
        """In another shape of batch."""
        own = self.values.shape[:-1]
        if own == shape:
            return self

        def ours(B: Tensor) -> Tensor:
            return B.expand(*shape, -1, -1).reshape(*own, *B.shape[-2:])

        def theirs(B: Tensor) -> Tensor:
            return B.reshape(*shape, *B.shape[-2:])

        return replace(
            self,
            values=self.values.view(*shape, -1),
            vectors=theirs(self.vectors),
            resolve=lambda B, same: theirs(self.resolve(ours(B), ours(same))),
            report=self.report.revised(lambda found: found.each(lambda a: a.reshape(*shape, -1))),
            basis=self.basis and (lambda: theirs(self.start_for_nearby())),
            constraints=None if self.constraints is None else theirs(self.constraints),
        )

    def of_members(self, members: Array) -> Solution:
        """The solution of a batch in one dimension, of which it holds these `members`. Where one
        comes twice, the later counts."""
        if (np.diff(members) > 0).all():
            return self
        places = np.zeros(members.max() + 1, dtype=np.int64)
        np.maximum.at(places, members, np.arange(len(members)))
        spread, picked = (upload(each, self.vectors.device) for each in (members, places))
        return replace(
            self,
            values=self.values[picked],
            vectors=self.vectors[picked],
            resolve=lambda B, same: self.resolve(B[spread], same[spread])[picked],
            report=self.report.revised(lambda found: found.each(lambda a: a[places])),
            basis=self.basis and (lambda: self.start_for_nearby()[picked]),
            constraints=None if self.constraints is None else self.constraints[picked],
        )


def concatenated(parts: Sequence[Solution]) -> Solution:
    """The members of several batches in one dimension, one batch after another."""
    if len(parts) == 1:
        return parts[0]
    heights, counts = [len(part.vectors) for part in parts], [len(part.values) for part in parts]
    reports = [part.report for part in parts]

    def resolve(B: Tensor, same: Tensor) -> Tensor:
        pieces = zip(parts, B.split(heights), same.split(counts), strict=True)
        return torch.cat([part.resolve(*own) for part, *own in pieces])

    def basis() -> Tensor:
        starts = [part.start_for_nearby() for part in parts]
        width = min(start.shape[-1] for start in starts)
        return torch.cat([start[..., :width] for start in starts])

    constraints = [p.vectors[..., :0] if p.constraints is None else p.constraints for p in parts]
    width, runs = max(Y.shape[-1] for Y in constraints), [report.run for report in reports]
    run = most_severe(runs)._replace(products=sum(run.products for run in runs))
    return Solution(
        torch.cat([part.values for part in parts]),
        torch.cat([part.vectors for part in parts]),
        resolve,
        Report(run, lambda: Verdicts.joined([report.verdicts for report in reports])),
        tol=max(part.tol for part in parts),
        basis=basis,
        constraints=torch.cat([pad(Y, (0, width - Y.shape[-1])) for Y in constraints])
        if width
        else None,
        is_simple=all(part.is_simple for part in parts),
        copies_at_cut=lambda: max(part.copies_at_cut() for part in parts),
    )


def no_results(A: Tensor, dtype: torch.dtype, *shape: int) -> Tensor:
    """An empty tensor with this shape for each member. Backward reaches A through it."""
    link = A.sum().real
    return link.to(dtype).expand(*A.shape[:-2], *shape).clone()


def no_report(shape: Sequence[int]) -> Report:
    """For values of this shape."""
    kinds = bool, float, float, float, np.int64, bool, float, float
    verdicts = Verdicts(*(np.empty(shape, kind) for kind in kinds))
    return Report.of(Run(Status.converged, 0, (), 0, "", "", ()), verdicts)
