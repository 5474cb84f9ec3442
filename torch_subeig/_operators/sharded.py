"""Reductions over rows that are spread over a process group, and errors that all ranks share."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .._kernels.costs import Costs
from .._kernels.csr import Csr, Pattern, row_offsets
from .._support.constants import EPSILON, Array
from .._support.tensors import promoted
from .._support.transfers import download
from .base import Optionals, Params, SymmetricOperator
from .batches import Place
from .layout import Layout
from .probing import safe_scale
from .rows import Rows
from .sparse import FusedProducts
from .symmetry import Inspection

T = TypeVar("T")


def gathered(value: T, group: Any) -> list[T]:
    values: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(values, value, group)
    return values


def together(function: Callable[[], T], group: Any) -> T:
    """Run a function that does not communicate. If it raises on one rank, it raises on all."""
    failure: Exception | None = None
    try:
        result = function()
    except Exception as error:
        failure = error
    kind = next(
        (k for k in (ValueError, TypeError, MemoryError) if isinstance(failure, k)), RuntimeError
    )
    reports = gathered(None if failure is None else (kind, str(failure)), group)
    if failure is not None:
        raise failure
    for rank, report in enumerate(reports):
        if report is not None:
            raise report[0](f"On rank {rank}: {report[1]}")
    return result


class ShardedRows(Rows):
    sharded = True

    def __init__(self, counts: list[int], device: torch.device, group: Any, costs: Costs) -> None:
        """All ranks must decide by the same `costs`, whatever their devices."""
        super().__init__(sum(counts), device)
        self.costs = costs
        self.group, self.rank, self.ranks = group, dist.get_rank(group), len(counts)
        self.boundaries = self.tensor(np.cumsum([0, *counts]))
        self.first, self.count = sum(counts[: self.rank]), counts[self.rank]

    def _reduced(self, own: Tensor, operation: Any) -> Tensor:
        out = own.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(out, operation, self.group)
        return out

    def total(self, own: Tensor) -> Tensor:
        return self._reduced(own, dist.ReduceOp.SUM)

    def greatest(self, own: Tensor) -> Tensor:
        return self._reduced(own, dist.ReduceOp.MAX)

    def agreed(self, small: Array) -> Array:
        """LAPACK may round differently on different processors, so rank 0's result stands."""
        return download(self.shared(self.tensor(small.copy())))

    def shared(self, small: Tensor) -> Tensor:
        dist.broadcast(small, group=self.group, group_src=0)
        return small

    def apply_h(self, Y: Tensor, T: Tensor, B: Tensor, transpose: bool = False) -> Tensor:
        inner = (T.T if transpose else T).double() @ self.total(self.kernels.gram(Y, B))
        return B.sub_(self.kernels.rotate(Y, inner.to(Y.dtype)))

    def exchange(self, outgoing: list[Tensor], incoming: list[Tensor]) -> None:
        """Send one contiguous tensor to each rank and receive one from each; skip the empty."""
        operations = [
            dist.P2POp(operation, tensor, group=self.group, group_peer=rank)
            for operation, tensors in ((dist.irecv, incoming), (dist.isend, outgoing))
            for rank, tensor in enumerate(tensors)
            if tensor.numel()
        ]
        for request in dist.batch_isend_irecv(operations) if operations else ():
            request.wait()

    def deliver(self, outgoing: list[Tensor]) -> list[Tensor]:
        """`exchange` for vectors whose lengths the receivers do not know."""
        lengths = np.zeros((self.ranks, self.ranks), dtype=np.int64)
        lengths[self.rank] = [len(part) for part in outgoing]
        expected = self.host_total(self.tensor(lengths))[:, self.rank].tolist()
        incoming = [outgoing[0].new_empty(length) for length in expected]
        self.exchange([part.contiguous() for part in outgoing], incoming)
        return incoming


class HaloPlan:
    """A rank's `halo` is the other ranks' rows that its entries refer to, in ascending order.

    An extended block has the rank's own rows and then its halo. `pattern` refers to those.
    """

    def __init__(self, rows: ShardedRows, own: Pattern) -> None:
        self.rows, self._own = rows, own
        columns, first, count = own.columns, rows.first, rows.count
        self._outer = ((columns < first) | (columns >= first + count)).nonzero()[:, 0]
        self.halo, places = torch.unique(columns[self._outer].long(), return_inverse=True)
        self._incoming = self._per_rank(self.halo)
        asked = rows.deliver(list(self.halo.split(self._incoming)))
        self._outgoing = [len(part) for part in asked]
        self._sent = torch.cat(asked) - first
        local = columns - first
        local[self._outer] = (places + count).int()
        self.pattern = Pattern(own.offsets, local, count + len(self.halo))

    def _per_rank(self, ascending: Tensor) -> list[int]:
        return torch.searchsorted(ascending, self.rows.boundaries).diff().tolist()

    def room(self, width: int, dtype: torch.dtype) -> Tensor:
        return self.rows.kernels.empty(self.pattern.width, width, dtype, self.rows.device)

    def refresh(self, extended: Tensor) -> Tensor:
        """Fill in the halo of an extended block, in the block's own type."""
        outgoing = extended.index_select(0, self._sent)
        halo = extended[self.rows.count :]
        self.rows.exchange(list(outgoing.split(self._outgoing)), list(halo.split(self._incoming)))
        return extended

    def extended(self, B: Tensor) -> Tensor:
        out = self.room(B.shape[1], B.dtype)
        out[: self.rows.count] = B
        return self.refresh(out)

    def neighbourhood(self, values: Tensor) -> tuple[Csr, Tensor, slice]:
        """A square matrix that is symmetric if and only if this rank's part of A is.

        It holds the rank's rows, and the other ranks' entries in its columns. Also returns the
        global number of each of its rows, and where the rank's own entries are among its entries.
        """
        rows, own = self.rows, self._own
        targets, order = own.columns[self._outer].long().sort(stable=True)
        entries, counts = self._outer[order], self._per_rank(targets)
        sources = torch.searchsorted(own.offsets, entries, right=True) - 1 + rows.first
        i, j, theirs = (
            torch.cat(rows.deliver(list(part.split(counts))))
            for part in (sources, targets, values[entries].double())
        )
        order = i.argsort(stable=True)
        i, j, theirs = i[order], j[order], theirs[order]
        others = torch.unique(torch.cat([self.halo, i]))
        below, split = int((others < rows.first).sum()), int((i < rows.first).sum())
        mine = torch.arange(rows.first, rows.first + rows.count, device=rows.device)
        numbers = torch.cat([others[:below], mine, others[below:]])
        columns = own.columns + (below - rows.first)
        columns[self._outer] = torch.searchsorted(numbers, own.columns[self._outer].long()).int()
        j = (j + (below - rows.first)).int()
        offsets = row_offsets(torch.searchsorted(numbers, i), len(numbers))
        offsets[below : below + rows.count + 1] += own.offsets
        offsets[below + rows.count + 1 :] += own.entries
        pattern = Pattern(offsets, torch.cat([j[:split], columns, j[split:]]), len(numbers))
        matrix = Csr(pattern, torch.cat([theirs[:split], values.double(), theirs[split:]]))
        return matrix, numbers, slice(split, split + own.entries)


class ShardedOperator(FusedProducts):
    def __init__(self, layout: Layout, values: Tensor, rows: ShardedRows) -> None:
        super().__init__(rows)
        self.dtype, self.params = values.dtype, (layout.canonical(promoted(values)),)
        self.plan, self._most_rows = (
            HaloPlan(rows, layout.pattern),
            int(rows.boundaries.diff().max()),
        )

    def checked(self, params: Params, check: bool, place: Place = ()) -> SymmetricOperator:
        other = copy.copy(self)
        other._products = [0]
        other._inspect(params[0].detach().contiguous(), check)
        return other

    def _inspect(self, values: Tensor, check: bool) -> None:
        plan, rows, pattern, given = self.plan, self.plan.rows, self.plan.pattern, self.dtype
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

    @property
    def local_rows(self) -> int:
        return self._most_rows

    def apply(self, params: Params, B: Tensor) -> Tensor:
        raise NotImplementedError("A sharded solve has first derivatives in reverse mode only.")

    def outer(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        U, V = self.plan.extended(U), self.plan.extended(V)
        return [self.plan.rows.kernels.sparse_gradient(self.plan.pattern, U, V).to(params[0].dtype)]

    def total(self, partial: Tensor) -> Tensor:
        return self.plan.rows.total(partial)

    def cotangents(
        self, T: Tensor, X: Tensor, T_bar: Tensor | None, X_bar: Tensor | None
    ) -> tuple[Tensor | None, Tensor | None]:
        """The values are replicated, so their part of the loss counts once. If any rank's loss
        has the vectors in it, all ranks must join the solve."""
        if torch.is_grad_enabled():
            raise NotImplementedError("A sharded solve has no second derivatives.")
        rows = self.plan.rows
        T_bar = rows.total(torch.zeros_like(T) if T_bar is None else T_bar) / rows.ranks
        if rows.greatest(T.new_tensor([X_bar is not None])).item() and X_bar is None:
            X_bar = torch.zeros_like(X)
        return T_bar, X_bar
