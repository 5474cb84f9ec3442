"""What a formulation is: a symmetric operator, and the maps between its pairs and the user's."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from .._core.target import Target
from .._operators.base import SymmetricOperator
from .._support.constants import Array
from .pencil import Pencil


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
