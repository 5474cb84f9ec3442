"""Reductions over rows that are spread over a process group, and errors that all ranks share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .._kernels.costs import Costs
from .._operators.rows import Rows
from .._support.constants import Array
from .._support.transfers import download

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
