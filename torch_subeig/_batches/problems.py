"""A batch as one tensor of standard problems, without the members that need the driver's care."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.order import SIGN_SEED
from .._inputs.settings import Settings
from .._inputs.start import LEAST_NORM, MOST_NORM
from .._kernels.diagonalization import Diagonalization, residuals_of
from .._kernels.dispatch import kernels_for
from .._kernels.stacks import DenseSurvey, Stack
from .._operators.rows import Rows
from .._operators.symmetry import off_diagonal, tolerated_asymmetry
from .._support.constants import Array
from .._support.transfers import Later, later, upload

# Derived: the entries within which no square that matters leaves the type's range.
GREATEST_ENTRY = {torch.float32: 1e15, torch.float64: 1e100}
# Tuned (trust): the root of a mass loses no more than the default tolerance up to this condition.
_MOST_CONDITION = 300


class Roots(NamedTuple):
    """M = L L^T for each member. Diagonal ones are held as columns."""

    L: Tensor
    inverse: Tensor
    conditions: Array  # of M with a unit diagonal

    def apply(self, factor: Tensor, B: Tensor, transpose: bool) -> Tensor:
        if factor.shape[2] == 1:
            return factor * B
        return (factor.mT if transpose else factor) @ B


class Overlaps:
    """What the order and the signs of the vectors X depend on. Only those that the call will need
    are there."""

    def __init__(self, X: Tensor, start: Tensor | None, settings: Settings) -> None:
        if start is None or settings.sort:
            self.probe = later(Rows(X.shape[1], X.device).random(1, SIGN_SEED).T @ X)
        if start is not None:
            self.start = later(start.mT @ X)
        if start is not None and settings.goal is None:
            self.gram = later(start.mT @ start)


class Begun(NamedTuple):
    """What a device has started on before the survey was read, so that one wait serves all."""

    dtype: torch.dtype
    found: Diagonalization
    start_quotients: Later[Array] | None


@dataclass(frozen=True)
class Problems:
    """C = L^-1 A L^-T and the start L^T X, for some members."""

    members: Array  # their places in the flattened batch
    C: Tensor  # contiguous, and symmetric up to rounding
    survey: DenseSurvey
    roots: Roots | None
    start: Tensor | None  # float64, with unit columns
    k: int
    settings: Settings
    epsilon: float  # of the result's type
    begun: Begun | None = None

    @property
    def n(self) -> int:
        return self.C.shape[1]

    def tensor(self, small: Array) -> Tensor:
        return upload(small, self.C.device)

    @cached_property
    def start_quotients(self) -> Array:
        """The Rayleigh quotients of the start's first k columns, and their residuals."""
        assert self.start is not None
        asked = self.begun and self.begun.start_quotients
        return (asked or _quotients(self.C, self.start[:, :, : self.k]))()

    def overlaps(self, X: Tensor) -> Overlaps:
        return Overlaps(
            X, None if self.start is None else self.start[:, :, : self.k], self.settings
        )

    def diagonalized(self, dtype: torch.dtype) -> Diagonalization:
        if self.begun and self.begun.dtype == dtype:
            return self.begun.found
        return _diagonalized(self.C, self.survey.largest, dtype)

    def where(self, kept: Array) -> Problems:
        if kept.all():
            return self
        index, roots = self.tensor(np.flatnonzero(kept)), self.roots
        return replace(
            self,
            members=self.members[kept],
            C=self.C[index],
            survey=DenseSurvey(*(field[kept] for field in self.survey)),
            roots=roots and Roots(roots.L[index], roots.inverse[index], roots.conditions[kept]),
            start=None if self.start is None else self.start[index],
            begun=None,
        )


def _diagonalized(C: Tensor, peaks: Array | Later[Array], dtype: torch.dtype) -> Diagonalization:
    stack = Stack(C.view(-1), np.full(len(C), C.shape[1]), peaks)
    return kernels_for(C.device).diagonalize(stack, dtype)


def _quotients(C: Tensor, X: Tensor) -> Later[Array]:
    quotients, R = residuals_of(C.double(), X)
    return later(torch.stack([quotients[:, 0], R.square_().sum(1).sqrt_()]))


def standard_problems(
    A: tuple[Tensor, torch.dtype],
    M: tuple[Tensor, torch.dtype] | None,
    start: Tensor | None,
    k: int,
    settings: Settings,
    epsilon: float,
    ahead: torch.dtype | None,
) -> Problems:
    """Each matrix comes as (members, n, n), or a diagonal M as (members, n), with its given type.

    No error is raised here: a faulty member is left out, and the driver says what is wrong.
    If the members will be diagonalised, `ahead` is the type for that.
    """
    C, roots, begun = A[0].contiguous(), None, None
    usable, given, check = np.ones(len(C), dtype=bool), A[1], settings.check
    if M is not None:
        roots, definite = _roots(M[0].contiguous(), M[1], check)
        usable &= definite & is_ordinary(C, given, check)
        half = roots.apply(roots.inverse, C.double(), False)
        C = roots.apply(roots.inverse, half.mT, False).contiguous()
        given, check = C.dtype, False
    if start is not None:
        start = start.to(C.device, torch.float64)
        start = start if roots is None else roots.apply(roots.L, start, True)
        norms = start.square().sum(1, keepdim=True).sqrt_()
        start, sizes = start / norms, later(norms[:, 0])
    if ahead and len(C) > 1 and not C.is_cpu:
        quotients = None if start is None or settings.goal else _quotients(C, start[:, :, :k])
        begun = Begun(ahead, _diagonalized(C, lambda: survey.largest, ahead), quotients)
    survey, ordinary = _surveyed(C, given, check)
    if start is not None:
        usable &= ((sizes() > LEAST_NORM) & (sizes() < MOST_NORM)).all(1)
    problems = Problems(np.arange(len(C)), C, survey, roots, start, k, settings, epsilon, begun)
    return problems.where(usable & ordinary)


def is_ordinary(A: Tensor, given: torch.dtype, check: bool) -> Array:
    """Which members are finite, of moderate size, and symmetric up to rounding."""
    return _surveyed(A, given, check)[1]


def _surveyed(A: Tensor, given: torch.dtype, check: bool) -> tuple[DenseSurvey, Array]:
    """The survey, and `is_ordinary`."""
    survey = kernels_for(A.device).dense_survey(A, check)
    largest, limit, n = survey.largest, GREATEST_ENTRY[A.dtype], A.shape[1]
    usable = (largest < limit) & ((largest > 1 / limit) | (largest == 0))
    allowed = tolerated_asymmetry(given, None, n) * np.minimum(survey.least_row, largest)
    if len(doubtful := np.flatnonzero(usable & (survey.asymmetry > allowed))):
        B = A[upload(doubtful, A.device)]
        sizes = B.abs().amax(2, keepdim=True) * tolerated_asymmetry(given, off_diagonal(B), n)
        fine = ((B - B.mT).abs_() <= sizes).flatten(1).all(1)
        usable[doubtful] = fine.numpy(force=True)
    return survey, usable


def _roots(M: Tensor, given: torch.dtype, check: bool) -> tuple[Roots, Array]:
    """Also which members are definite and well conditioned."""
    diagonal = (M if M.ndim == 2 else M.diagonal(dim1=1, dim2=2)).double()[:, :, None]
    limit = GREATEST_ENTRY[torch.float64]
    usable = ((diagonal > 1 / limit) & (diagonal < limit)).all(1)[:, 0].numpy(force=True)
    sizes = diagonal.sqrt()
    if M.ndim == 2:
        return Roots(sizes, 1 / sizes, np.zeros(len(M))), usable
    usable &= _surveyed(M, given, check)[1]
    unit = (M.double() + M.mT) / (2 * sizes * sizes.mT)
    L, failed = torch.linalg.cholesky_ex(unit)
    identity = torch.eye(M.shape[1], dtype=L.dtype, device=L.device)
    inverse = torch.linalg.solve_triangular(L, identity, upper=False)
    norms = [B.abs().sum(2).amax(1) for B in (unit, inverse.mT @ inverse)]
    conditions = torch.where(failed == 0, norms[0] * norms[1], torch.inf).numpy(force=True)
    return Roots(sizes * L, inverse / sizes.mT, conditions), usable & (conditions < _MOST_CONDITION)
