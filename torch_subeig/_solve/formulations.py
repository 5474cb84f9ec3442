"""The user's problem as one symmetric operator: in standard form, or shifted and inverted.

A formulation holds that operator, and maps its pairs to the user's and back.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._kernels.costs import LANES, FactorCost
from .._methods.ritz import orthonormalize
from .._methods.target import LARGEST, MAGNITUDE, SMALLEST, Target
from .._operators.base import BlockMap, Factorization, SymmetricOperator, measure_rounding
from .._operators.pencil import Pencil
from .._operators.restricted import RestrictedOperator, constrained
from .._operators.rows import Rows
from .._operators.sparse import SparseOperator
from .._operators.stored import StoredPencil, diagonal_of
from .._support.constants import EPSILON, TINY, Array


class Formulation(ABC):
    """Values `theta` and vectors `Y` are those of `operator`. All else is the user's."""

    pencil: Pencil
    operator: SymmetricOperator

    @abstractmethod
    def restricted(self, constraints: Tensor) -> Formulation:
        """The same kind of formulation, on the M-orthogonal complement of M-orthonormal columns."""

    @abstractmethod
    def goal(self, goal: Target) -> Target: ...

    @abstractmethod
    def start(self, X: Tensor) -> Tensor:
        """The operator's vectors for these, up to scale."""

    @abstractmethod
    def values(self, theta: Array) -> Array: ...

    @abstractmethod
    def value_errors(self, theta: Array, errors: Array) -> Array:
        """What these errors in theta are in the user's values."""

    @abstractmethod
    def vectors(self, Y: Tensor, theta: Array) -> Tensor: ...

    @abstractmethod
    def resolve(self, solve: Callable[[Tensor], Tensor], B: Tensor, theta: Array) -> Tensor:
        """(lambda_j M - A)^-1 b_j for each column, given the `solve` of (theta_j - operator).

        That overwrites its argument, and so may this.
        """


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
            orthonormalize(self.operator.rows, Q, 0xC0457)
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


# The shift-invert formulation (Ericsson and Ruhe 1980): C^T (A - shift M)^-1 C.
#
# Its values are 1 / (lambda - shift). Rows of A that are huge, or that have little or no mass, give
# values near zero, where they inflate nothing. So it serves badly scaled and singular pencils.

_SEED = 0x1A7E
_RETREAT = 100  # each shift that fails is followed by one so much further out
_MOST_ERROR = 0.01  # of a solve; refinement then takes nine steps at most


class Inverse(Formulation):
    """`side` is 1 or -1 if the shift lies below or above all values, and otherwise 0."""

    def __init__(
        self,
        pencil: Pencil,
        stored: StoredPencil,
        factorization: Factorization,
        side: int,
        constraints: Tensor | None,
    ) -> None:
        self.pencil, self._stored, self._side = pencil, stored, side
        self._factorization, self._shift = factorization, factorization.shift
        self.operator: InverseOperator = InverseOperator(
            pencil, stored, factorization, side, constraints
        )

    @staticmethod
    def beside(
        pencil: Pencil,
        stored: StoredPencil,
        goal: Target,
        scale: float,
        constraints: Tensor | None,
    ) -> Inverse | None:
        """With a shift beyond the goal's end, or beside its sigma. None if no shift will do.

        `scale` is that of the rows on which the wanted vectors live.
        """
        sigma, scale = goal.sigma / pencil.scale, scale / pencil.scale
        side = {"smallest": 1, "largest": -1}.get(goal.kind, 0)
        if side:
            # From just beyond zero, out to 1e36 times the rows' scale.
            shifts = [-side * 1e-10 * scale * _RETREAT**i for i in range(24)]
        else:
            # Out to 1e-3 of that scale. A shift further from sigma would put other pairs first.
            offset = -pencil.side * 1e-13 * max(scale, abs(sigma))  # outward, at an end
            shifts = [sigma, *(sigma + offset * _RETREAT**i for i in range(6))]
        count = 0 if constraints is None else constraints.shape[1]
        for shift in shifts:
            factorization = _refined(stored, stored.factor(shift, side, count))
            if factorization and _within(pencil, factorization, side, constraints):
                return Inverse(pencil, stored, factorization, side, constraints)
        return None

    def restricted(self, constraints: Tensor) -> Inverse:
        return Inverse(self.pencil, self._stored, self._factorization, self._side, constraints)

    def goal(self, goal: Target) -> Target:
        """Around a shift inside the spectrum, an end stands for the pairs on that side of it."""
        return {1: LARGEST, -1: SMALLEST, 0: goal if goal.one_sided else MAGNITUDE}[self._side]

    @property
    def shift(self) -> float:
        return self._shift * self.pencil.scale

    def start(self, X: Tensor) -> Tensor:
        return self.pencil.to_standard(self.operator.projected(X))

    def _offsets(self, theta: Array) -> Array:
        """lambda - shift, for the matrices as they are held."""
        return 1 / (np.where(np.abs(theta) < TINY, TINY, theta) * self.operator.scale)

    def values(self, theta: Array) -> Array:
        return (self._shift + self._offsets(theta)) * self.pencil.scale

    def value_errors(self, theta: Array, errors: Array) -> Array:
        offsets = np.abs(self._offsets(theta))
        relative = errors / np.maximum(np.abs(theta) - errors, EPSILON * errors + TINY)
        return (offsets * (relative + EPSILON) + EPSILON * abs(self._shift)) * self.pencil.scale

    def _solved(self, Y: Tensor, theta: Array, B: Tensor | float = 0.0) -> Tensor:
        load = self.operator.lifted(Y) * self.pencil.rows.tensor(self._offsets(theta))
        return self.operator.solve(load - B)

    def vectors(self, Y: Tensor, theta: Array) -> Tensor:
        """The last solve gives the rows with little or no mass their own relative accuracy."""
        X = self._solved(Y, theta)
        # It also magnifies what a vector holds of those nearer the shift, which is undone here.
        rows, Q = self.operator.rows, self.pencil.to_standard(X)
        S = np.linalg.pinv(rows.gram(Y, Q)) / math.sqrt(self.pencil.mass_scale)
        return self.pencil.rows.rotate(X, S)

    def resolve(self, solve: Callable[[Tensor], Tensor], B: Tensor, theta: Array) -> Tensor:
        """With K = A - shift M and w = C^T z: (theta - operator) w = -theta C^T K^-1 b."""
        operator, B = self.operator, B / self.pencil.A.scale
        load = self.pencil.to_standard(operator.solve(B)) * operator.rows.tensor(-theta)
        return self._solved(solve(load), theta, B)


class InverseOperator(SymmetricOperator):
    """C^T K^-1 C, where K = A - shift M is restricted. Each constraint gives a value of zero."""

    works_in_float32 = False

    def __init__(
        self,
        pencil: Pencil,
        stored: StoredPencil,
        factorization: Factorization,
        side: int,
        constraints: Tensor | None,
    ) -> None:
        super().__init__(Rows(pencil.order, pencil.rows.device), pencil.A)
        self._pencil, self._stored, self._constraints = pencil, stored, constraints
        self._side, self._shift = side, factorization.shift
        restricted = _within(pencil, factorization, 0, constraints)
        assert restricted is not None
        self.solve = restricted.solve
        self._cost = stored.factor_cost()
        self.scale, self.precision = measure_rounding(self, factorization.error)[:2]
        self.bounds = (0.0 if side > 0 else -math.inf), (0.0 if side < 0 else math.inf)

    def lifted(self, Y: Tensor) -> Tensor:
        """C Y."""
        return Y if self._pencil.root is None else self._pencil.root.times(Y)

    def projected(self, X: Tensor) -> Tensor:
        Y = self._constraints
        return X if Y is None else X - Y @ (self._pencil.mass_times(Y).T @ X)

    def _multiply(self, B: Tensor) -> Tensor:
        return self._pencil.to_standard(self.solve(self.lifted(B))).div_(self.scale)

    def product_seconds(self, width: int) -> float:
        assert self._cost is not None
        return self.costs.operator_call + self._cost.seconds_per_column * width

    def factor_cost(self, worth: float = math.inf) -> FactorCost | None:
        """A second inversion needs its own search for a shift, which takes many passes."""
        assert self._cost is not None
        search = 50 * self.costs.ritz_call + 4 * self._cost.seconds
        return self._cost._replace(
            seconds=search, seconds_per_column=self.product_seconds(LANES) / LANES
        )

    def factor(self, shift: float, sign: int, exceptions: int = 0) -> Factorization | None:
        """(B - mu)^-1 = -(1 + B' / mu) / mu, where the shift of B' lies 1 / mu further."""
        mu, Y = (shift or TINY) * self.scale, self._constraints
        side = -sign if -sign == self._side else 0
        count = 0 if Y is None else Y.shape[1]
        further = _refined(self._stored, self._stored.factor(self._shift + 1 / mu, side, count))
        further = further and _within(self._pencil, further, side, Y)
        if further is None:
            return None
        solve, pencil, lifted, factor = further.solve, self._pencil, self.lifted, -self.scale / mu
        return Factorization(
            shift, lambda B: pencil.to_standard(solve(lifted(B))).div_(mu).add_(B).mul_(factor)
        )


def _within(
    pencil: Pencil, factorization: Factorization, side: int, constraints: Tensor | None
) -> Factorization | None:
    """The factorization in the complement of the constraints, if it is definite there."""
    if constraints is None:
        return factorization
    loads = pencil.mass_times(constraints)
    return constrained(pencil.rows, factorization, side, constraints, loads)


def _refined(stored: StoredPencil, factorization: Factorization | None) -> Factorization | None:
    """Solves that are right to rounding, by residuals in double-double; None if that diverges.

    Elimination loses the digits of a row that a huge entry ties to another. The first correction
    measures that loss, and so the number of steps.
    """
    if factorization is None:
        return None
    rows, solve, shift = stored.A.rows, factorization.solve, factorization.shift

    def correction(B: Tensor, Z: Tensor) -> Tensor:
        return solve(stored.exact_residual(B, Z, shift))

    B = rows.random(1, _SEED)
    for _ in range(2):  # the second probe is rich in the vectors nearest the shift
        B = stored.mass_times(B / rows.peaks(B))
        Z = solve(B)
        error, B = float(correction(B, Z).abs().max() / Z.abs().max()), Z
    # Rounding may have replaced a whole pivot among huge rows, which respond too little to show it.
    diagonal = diagonal_of(stored.A)
    assert diagonal is not None
    roots = diagonal.abs().sqrt_()[:, None]
    B = rows.random(1, _SEED).mul_(roots)
    Z = solve(B)
    stiff_error = (correction(B, Z) * roots).abs().max() / (Z * roots).abs().max().clamp(min=TINY)
    if not (error < _MOST_ERROR and stiff_error < _MOST_ERROR):
        return None
    # So accurate a solve needs no refinement.
    if error <= 1e-12:
        return Factorization(shift, solve, error, factorization.negatives)
    steps = math.ceil(math.log(EPSILON) / math.log(2 * error)) - 1
    return Factorization(shift, _iterated(solve, correction, steps), 0.0, factorization.negatives)


def _iterated(
    solve: BlockMap, correction: Callable[[Tensor, Tensor], Tensor], steps: int
) -> BlockMap:
    def refined(B: Tensor) -> Tensor:
        B = B.to(torch.float64).contiguous()
        Z = solve(B)
        for _ in range(steps):
            Z.add_(correction(B, Z))
        return Z

    return refined
