"""A refiner's memory of the calls that activation checkpointing may repeat.

Backward repeats such a call after later ones have moved the refiner on. It must start where it
first did, or its vectors could come in another order or with other signs than the loss saw.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from ._inputs.problem import Problem
from ._methods.estimates import VALUE_ROUNDING
from ._support.constants import EPSILON
from ._support.errors import GradientWarning, warn

State = TypeVar("State")

_MOST_BYTES = 1 << 28  # of the records of calls that backward may repeat
_UNKNOWN = (
    "Backward called a SubsetEigRefiner on a matrix that matches no one call of its forward pass, "
    "so the gradient may belong to vectors of other signs. Call it outside the checkpoint, or use "
    "eigsh."
)


@dataclass
class _PastCall(Generic[State]):
    """The state before a call, and the pairs that it returned, in the form of a start."""

    state: State
    values: Tensor
    vectors: Tensor
    bound: Tensor  # of the values' errors
    repeated: bool = False

    def misfit(self, problem: Problem) -> float:
        """How far the values are from their vectors' Rayleigh quotients with this matrix."""
        X = self.vectors
        if (X.shape[:-1], X.device) != ((*problem.A.batch, problem.A.n), problem.A.device):
            return math.inf
        MX = X if problem.M is None else problem.M.apply(problem.M.params, X)
        R = problem.A.apply(problem.A.params, X) - MX * self.values[..., None, :]
        return float((X * R).sum(-2).abs().max())


class RepeatableCalls(Generic[State]):
    """A call is recognised by its result, so that the forward pass pays nothing for it."""

    def __init__(self) -> None:
        self._records: list[_PastCall[State]] = []

    def __bool__(self) -> bool:
        return bool(self._records)

    def forget_repeated(self) -> None:
        self._records = [record for record in self._records if not record.repeated]

    def add(
        self, state: State, basis: Tensor | None, values: Tensor, vectors: Tensor, bound: Tensor
    ) -> None:
        """The state holds this `basis`."""
        self._records.append(_PastCall(state, values, vectors, bound))
        room = _MOST_BYTES // sum(
            B.untyped_storage().nbytes() for B in (basis, vectors) if B is not None
        )
        # Calls that no backward repeats are forgotten once they fill the memory, but never the last
        # 16.
        del self._records[: -min(max(room, 16), 1024)]

    def state_before(self, problem: Problem) -> State:
        """Of the call that this one repeats."""
        with torch.no_grad():
            misfits = [record.misfit(problem) for record in self._records]
        least = min(misfits)
        best, *rivals = (
            record
            for record, misfit in zip(self._records, misfits, strict=True)
            if misfit <= 2 * least + VALUE_ROUNDING * EPSILON * record.values.abs().max()
        )
        best.repeated = True
        for rival in rivals:  # the same matrix again
            rival.repeated = True
        turned = any(not torch.allclose(best.vectors, r.vectors, atol=1e-2) for r in rivals)
        if not least <= 2 * best.bound or turned:
            warn(_UNKNOWN, GradientWarning)
        return best.state
