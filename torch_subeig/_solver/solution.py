"""Solving one problem, and what is kept of it for derivatives and warm starts."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._constants import TINY, Array
from .._inputs.settings import Settings
from .._methods import wy
from .._methods.block import Iterate
from .._methods.options import WY, Chebyshev, Preconditioned
from .._methods.search import Search
from .._methods.spectrum import Outline
from .._methods.strategy import Strategy
from .._operators.base import BlockMap, Factorization, SymmetricOperator
from .._operators.mass import MassRoot, standard_form
from .._result import Info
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
class Memory:
    """What is known beforehand, mostly from a nearby matrix. It only saves work."""

    spectrum: Outline | None = None
    factorization: Factorization | None = None
    known: Tensor | None = None  # exact eigenvectors, such as a Laplacian's zero mode


@dataclass(frozen=True)
class Solution:
    pencil: Pencil
    search: Search
    iterate: Iterate
    order: Array  # the block's columns that are returned
    signs: Array
    clusters: Array  # a group number for every column of the block
    info: Info

    def cut(self) -> Tensor:
        """Which returned columns share a cluster with a column that is not returned."""
        return torch.from_numpy(
            np.isin(self.clusters[self.order], np.delete(self.clusters, self.order))
        )

    def memory(self) -> Memory:
        return Memory(self.search.outline(), self.search.factorization)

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
    memory: Memory,
) -> Solution:
    """X is a float64 start of moderate scale, or None."""
    A, goal = pencil.standard, settings.goal
    if goal is not None:
        goal = replace(goal, sigma=goal.sigma / A.scale) if goal.kind == "nearest" else goal
    search = Search(
        A, k, goal, settings.tol, torch.finfo(dtype).eps, settings.seed, memory.spectrum
    )
    if X is not None:
        X = search.begin(pencil.to_standard(X))
    monitor = Monitor(search, settings)
    iterate, status = monitor.run(_iterates(pencil, search, X, settings, memory))
    report, block = monitor.report, iterate.block
    order = report.order(block)
    if block.overlap is None:
        # The sign of the product with a fixed random vector has no ties to break.
        leaning = A.rows.gram(A.rows.random(1, SIGN_SEED), block.X)[0, order]
    else:
        leaning = block.overlap[np.arange(k), order]
    signs = np.where(leaning < 0, -1.0, 1.0)
    search.anchor = None
    info = report.info(iterate, status)
    return Solution(pencil, search, iterate, order, signs, report.clusters(iterate), info)


def _iterates(
    pencil: Pencil,
    search: Search,
    X: Tensor | None,
    settings: Settings,
    memory: Memory,
) -> Iterator[Iterate]:
    method, stale = settings.method, memory.factorization
    if isinstance(method, WY):
        return wy.iterate(search, X, method)
    if isinstance(method, Chebyshev):
        return Strategy(False, method.guard, method.inner_dtype).iterate(search, X)
    if isinstance(method, Preconditioned):
        precondition = None if method.apply is None else _preconditioner(pencil, method.apply)
        return Strategy(True, precondition=precondition, stale=stale).iterate(search, X)
    return Strategy(stale=stale, known=memory.known).iterate(search, X)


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
