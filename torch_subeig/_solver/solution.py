"""Solving one problem, and what is kept of it for derivatives and warm starts."""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._constants import TINY, Array
from .._core.method import Iterate
from .._core.options import WY, Chebyshev, Preconditioned
from .._core.search import Problem, Search
from .._core.spectrum import SpectralBounds
from .._inputs.settings import Settings
from .._operators.base import BlockMap, Factorization, SymmetricOperator
from .._operators.mass import MassRoot, standard_form
from .._policy.automatic import AutomaticPolicy, Preferences
from .._policy.base import Policy
from .._policy.paper import PaperPolicy
from .._result import Info
from .driver import drive
from .monitor import Monitor

SIGN_SEED = 0x5167


@dataclass(frozen=True)
class Pencil:
    """A and M, and the standard problem that stands for them."""

    A: SymmetricOperator
    M: SymmetricOperator | None
    standard: SymmetricOperator
    root: MassRoot | None

    @staticmethod
    def of(A: SymmetricOperator, M: SymmetricOperator | None) -> Pencil:
        return Pencil(A, None, A, None) if M is None else Pencil(A, M, *standard_form(A, M))

    def to_standard(self, X: Tensor) -> Tensor:
        """Vectors in the standard problem's coordinates, up to scale."""
        return X if self.root is None else self.root.transposed_times(X)

    def from_standard(self, Y: Tensor) -> Tensor:
        if self.root is None or self.M is None:
            return Y
        return self.root.transposed_solve(Y) / math.sqrt(self.M.scale)

    def load_to_standard(self, B: Tensor) -> Tensor:
        """Right-hand sides in the standard problem's coordinates."""
        if self.root is None or self.M is None:
            return B
        return self.root.solve(B) / math.sqrt(self.M.scale)


@dataclass(frozen=True)
class WarmStart:
    """What is known beforehand, mostly from a nearby matrix. It only saves work."""

    bounds: SpectralBounds | None = None
    factorization: Factorization | None = None
    known: Tensor | None = None  # exact eigenvectors, such as a Laplacian's zero mode


@dataclass(frozen=True)
class Solution:
    """A finished solve."""

    pencil: Pencil
    search: Search
    iterate: Iterate
    order: Array  # the block's columns that are returned
    signs: Array
    clusters: Array  # a group number for every column of the block
    info: Info
    warm_start: WarmStart  # for a nearby matrix

    def cut(self) -> Tensor:
        """Which returned columns share a cluster with a column that is not returned."""
        return torch.from_numpy(
            np.isin(self.clusters[self.order], np.delete(self.clusters, self.order))
        )

    def values(self) -> Tensor:
        values = self.iterate.block.values[self.order] * self.pencil.standard.scale
        return self.search.rows.tensor(values)

    def vectors(self) -> Tensor:
        block = self.iterate.block
        selection = np.zeros((self.order.max() + 1, len(self.order)))
        selection[self.order, np.arange(len(self.order))] = self.signs
        chosen = self.search.rows.rotate(block.X[:, : len(selection)], selection)
        return self.pencil.from_standard(chosen)


def solve(
    pencil: Pencil,
    X: Tensor | None,
    k: int,
    settings: Settings,
    dtype: torch.dtype,
    warm_start: WarmStart,
) -> Solution:
    """X is a float64 start of moderate scale, or None."""
    A, goal = pencil.standard, settings.goal
    if goal is not None:
        goal = replace(goal, sigma=goal.sigma / A.scale) if goal.kind == "nearest" else goal
    X = None if X is None else pencil.to_standard(X)
    problem = Problem(A, k, goal, settings.tol, torch.finfo(dtype).eps, settings.seed)
    search = Search(problem, X, warm_start.bounds)
    policy = _policy(pencil, search, X, settings, warm_start)
    monitor = Monitor(search, settings, policy.limits)
    with closing(monitor.bar):
        status = drive(policy, monitor)
    iterate, report, block = monitor.best, monitor.report, monitor.best.block
    order = report.order(block)
    if block.overlap is None:
        # The sign of the product with a fixed random vector has no ties to break.
        leaning = A.rows.gram(A.rows.random(1, SIGN_SEED), block.X)[0, order]
    else:
        leaning = block.overlap[np.arange(k), order]
    signs = np.where(leaning < 0, -1.0, 1.0)
    search.release_start()
    info, learned = report.info(iterate, status), WarmStart(search.bounds(), policy.factorization)
    return Solution(pencil, search, iterate, order, signs, report.clusters(iterate), info, learned)


def _policy(
    pencil: Pencil, search: Search, X: Tensor | None, settings: Settings, warm_start: WarmStart
) -> Policy:
    method, stale = settings.method, warm_start.factorization
    if isinstance(method, WY):
        return PaperPolicy(search, X, method)
    preferences = Preferences(stale=stale, known=warm_start.known)
    if isinstance(method, Chebyshev):
        preferences = Preferences(False, method.guard, method.inner_dtype)
    elif isinstance(method, Preconditioned):
        precondition = None if method.apply is None else _preconditioner(pencil, method.apply)
        preferences = Preferences(True, precondition=precondition, stale=stale)
    return AutomaticPolicy(search, X, preferences)


def _preconditioner(pencil: Pencil, apply: Any) -> BlockMap:
    """The user's preconditioner in the standard problem's coordinates, checked at each call."""
    root, scale = pencil.root, max(pencil.A.scale, TINY**2)

    def precondition(R: Tensor) -> Tensor:
        B = (R if root is None else root.times(R)).clone(memory_format=torch.contiguous_format)
        if isinstance(apply, Tensor):
            out = apply.to(B) @ B
        else:
            out = apply @ B.cpu().numpy() if hasattr(apply, "__matmul__") else apply(B)
        out = torch.as_tensor(out).detach().to(B, copy=True).contiguous()
        if out.shape != B.shape or not out.isfinite().all():
            raise ValueError(
                f"Preconditioned.apply must map a {tuple(B.shape)} block to a finite one of that "
                f"shape; it returned {'NaN or Inf' if out.shape == B.shape else tuple(out.shape)}."
            )
        return (out if root is None else root.transposed_times(out)).mul_(scale)

    return precondition
