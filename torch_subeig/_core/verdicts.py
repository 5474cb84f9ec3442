"""The report of a solve, in arrays. One matrix and a batch both become an `Info` here."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from .._result import Diagnosis, Info, Status, Step
from .._support.constants import Array

_SEVERITY = (Status.converged, Status.stopped, Status.max_iter, Status.stagnated, Status.diverged)


class Verdicts(NamedTuple):
    """The fields that `Info` has for each returned column. A batch has a row for each member."""

    converged: Array
    residuals: Array
    value_bounds: Array
    vector_errors: Array
    clusters: Array
    cut: Array  # which columns share a cluster with a pair that is not returned

    @staticmethod
    def joined(pieces: Sequence[Verdicts], chosen: Array) -> Verdicts:
        """The chosen columns of several stages, or the chosen members of several parts."""
        return Verdicts(*(np.concatenate(field)[chosen] for field in zip(*pieces, strict=True)))

    def with_defect(self, defect: Array | float, values: Array) -> Verdicts:
        """With a relative error of the problem itself, such as that of M's root."""
        return self._replace(
            value_bounds=self.value_bounds + defect * np.abs(values),
            vector_errors=np.minimum(self.vector_errors + defect, 1),
        )


class Run(NamedTuple):
    """The fields that it has for the whole solve."""

    status: Status
    history: Sequence[Step]
    products: int
    method: str
    backend: str
    path: tuple[tuple[str, str], ...]
    diagnosis: Diagnosis | None = None
    cause: str = ""


def most_severe(runs: Sequence[Run]) -> Run:
    return max(runs, key=lambda run: (_SEVERITY.index(run.status), len(run.history)))


def info_of(verdicts: Verdicts, run: Run, batch: tuple[int, ...] = ()) -> Info:
    fields: dict[str, Any] = run._asdict()
    for name, field in zip(verdicts._fields[:-1], verdicts, strict=False):
        fields[name] = torch.from_numpy(field.reshape(*batch, -1))
    cuts = bool(verdicts.cut.any())
    return Info(**fields, cuts_cluster=cuts, iterations=len(run.history))
