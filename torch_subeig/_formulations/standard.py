"""The usual formulation: C^-1 A C^-T, in a fast order and in the complement of any constraints."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from .._core.orthogonal import orthonormalize
from .._core.target import Target
from .._operators.restricted import RestrictedOperator
from .._operators.sparse import SparseOperator
from .._support.constants import Array
from .base import Formulation
from .pencil import Pencil

_SEED = 0xC0457


class Standard(Formulation):
    """Its values are the user's, up to a power of two."""

    def __init__(self, pencil: Pencil, constraints: Tensor | None = None) -> None:
        assert pencil.standard is not None
        self.pencil, self.operator = pencil, pencil.standard
        self._complement: RestrictedOperator | None = None
        self._ordering = None
        if isinstance(A := self.operator, SparseOperator) and (ordering := A.ordering()):
            self._ordering, self.operator = ordering, A.in_order(ordering)
        if constraints is not None:
            Q = self.start(constraints * math.sqrt(pencil.mass_scale)).contiguous()
            orthonormalize(self.operator.rows, Q, _SEED)
            self.operator = self._complement = RestrictedOperator(self.operator, Q)

    def restricted(self, constraints: Tensor) -> Standard:
        return Standard(self.pencil, constraints)

    def goal(self, goal: Target) -> Target:
        if goal.kind != "nearest":
            return goal
        return replace(goal, sigma=goal.sigma / self.operator.scale)

    def _contracted(self, B: Tensor) -> Tensor:
        B = B if self._ordering is None else B.index_select(0, self._ordering.order)
        return B if self._complement is None else self._complement.contract(B.clone())

    def _expanded(self, Y: Tensor) -> Tensor:
        Y = Y if self._complement is None else self._complement.expand(Y)
        return Y if self._ordering is None else Y.index_select(0, self._ordering.places)

    def start(self, X: Tensor) -> Tensor:
        return self._contracted(self.pencil.to_standard(X))

    def load(self, R: Tensor) -> Tensor:
        """The user's residuals for the operator's, up to scale. It is the transpose of `start`."""
        root = self.pencil.root
        return self._expanded(R) if root is None else root.times(self._expanded(R))

    def values(self, theta: Array) -> Array:
        return theta * self.operator.scale

    def value_errors(self, theta: Array, errors: Array) -> Array:
        return errors * self.operator.scale

    def vectors(self, Y: Tensor, theta: Array) -> Tensor:
        root, Y = self.pencil.root, self._expanded(Y)
        return Y if root is None else root.transposed_solve(Y) / math.sqrt(self.pencil.mass_scale)

    def resolve(self, solve: Callable[[Tensor], Tensor], B: Tensor, theta: Array) -> Tensor:
        pencil, root = self.pencil, self.pencil.root
        load = B if root is None else root.solve(B) / math.sqrt(pencil.mass_scale)
        Z = self.vectors(solve(self._contracted(load)).div_(self.operator.scale), theta)
        if root is not None and root.static is not None:
            Z.sub_(root.static(B).div_(pencil.A.scale))
        return Z
