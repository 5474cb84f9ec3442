"""Which rows each rank needs from the others, worked out once per matrix."""

from __future__ import annotations

import torch
from torch import Tensor

from .._kernels.csr import Csr, Pattern, row_offsets
from .rows import ShardedRows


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
