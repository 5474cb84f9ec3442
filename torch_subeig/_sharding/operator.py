"""The sharded matrix, as an operator for the methods and as a form for autograd."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._inputs.forms import Form, Optionals, Params, Place
from .._inputs.layout import Layout
from .._inputs.tensors import promoted
from .._kernels.csr import Csr
from .._operators.base import SymmetricOperator, safe_scale
from .._operators.inspection import Inspection
from .._operators.sparse import FusedProducts
from .._support.constants import EPSILON
from .plan import HaloPlan
from .rows import ShardedRows, together


class ShardedOperator(FusedProducts):
    def __init__(self, plan: HaloPlan, values: Tensor, check: bool, given: torch.dtype) -> None:
        super().__init__(plan.rows)
        self.plan, rows, pattern = plan, plan.rows, plan.pattern
        largest = self._greatest(float(values.abs().max()) if len(values) else 0.0)[0]
        if check:
            square, numbers, own = plan.neighbourhood(values)
            matters = together(
                lambda: Inspection(square).check_asymmetry("A", given, largest, numbers), rows.group
            )[1]
            if self._greatest(matters)[0]:
                means = torch.zeros_like(square.values)
                rows.kernels.csr_asymmetry(square, means)
                values = means[own].clone()
            del square
        self.scale = safe_scale(largest)
        self.matrix = Csr(pattern, values if self.scale == 1 else values.double() / self.scale)
        survey = rows.kernels.survey(
            pattern.offsets, pattern.columns, self.matrix.values, pattern.width
        )[0]()
        # Whatever steers the solve must be the same on all ranks.
        lower, upper, self._longest_row, self._entries, self._count = self._greatest(
            -survey.lower, survey.upper, pattern.longest_row, pattern.entries, rows.count
        )
        self.bounds = -lower, upper

    def _greatest(self, *numbers: float) -> list[float]:
        partial = self.rows.tensor(np.array(numbers, dtype=float))
        return self.rows.greatest(partial).tolist()

    def _multiply(self, B: Tensor) -> Tensor:
        return self.rows.kernels.csr_matmul(self.matrix, self.plan.extended(B))

    def recurrence_block(self, width: int, dtype: torch.dtype) -> Tensor:
        return self.plan.room(width, dtype)

    def chebyshev(
        self, R: Tensor, Z: Tensor, previous: Tensor, weights: Tensor, center: float
    ) -> tuple[Tensor, Tensor]:
        for step in weights.split(2):
            Z, previous = super().chebyshev(R, self.plan.refresh(Z), previous, step, center)
        return Z, previous

    def product_seconds(self, width: int) -> float:
        step = self.costs.sparse_step(int(self._count), int(self._entries), width)
        return self.costs.exchange + step

    def most_diagonalized(self) -> int:
        return 0  # no rank may hold all the vectors

    def product_error(self, norm: float) -> float:
        return (self._longest_row + 4) * EPSILON * max(map(abs, self.bounds))


class ShardedForm(Form):
    def __init__(self, layout: Layout, values: Tensor, rows: ShardedRows) -> None:
        self.name, self.n, self.dtype, self.device = "A", rows.n, values.dtype, values.device
        self.params = (layout.canonical(promoted(values)),)
        self.plan, self._rows = HaloPlan(rows, layout.pattern), rows
        self._most_rows = int(rows.boundaries.diff().max())

    @property
    def local_rows(self) -> int:
        return self._most_rows

    def operator(self, params: Params, check: bool, place: Place = ()) -> SymmetricOperator:
        return ShardedOperator(self.plan, params[0].detach().contiguous(), check, self.dtype)

    def apply(self, params: Params, B: Tensor) -> Tensor:
        raise NotImplementedError("A sharded solve has first derivatives in reverse mode only.")

    def outer(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        U, V = self.plan.extended(U), self.plan.extended(V)
        return [self._rows.kernels.sparse_gradient(self.plan.pattern, U, V).to(params[0].dtype)]

    def total(self, partial: Tensor) -> Tensor:
        return self._rows.total(partial)

    def cotangents(
        self, T: Tensor, X: Tensor, T_bar: Tensor | None, X_bar: Tensor | None
    ) -> tuple[Tensor | None, Tensor | None]:
        """The values are replicated, so their part of the loss counts once. If any rank's loss
        has the vectors in it, all ranks must join the solve."""
        if torch.is_grad_enabled():
            raise NotImplementedError("A sharded solve has no second derivatives.")
        rows = self._rows
        T_bar = rows.total(torch.zeros_like(T) if T_bar is None else T_bar) / rows.ranks
        if rows.greatest(T.new_tensor([X_bar is not None])).item() and X_bar is None:
            X_bar = torch.zeros_like(X)
        return T_bar, X_bar
