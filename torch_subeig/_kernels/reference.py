"""Every kernel in plain torch: the specification, the test oracle, and the fallback.

Those for the paper's step, for stacks and for graphs are here, and the others are inherited. Blocks
are two-dimensional, with adjacent columns and any row stride. Callers validate.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from .csr import Csr, entry_rows
from .entries import Derivative, reference_entries
from .graphs import (
    Components,
    Edges,
    reference_components,
    reference_edges,
    reference_gradient,
    reference_laplacians,
    reference_normalized,
)
from .precision import exact_matmul
from .reference_sparse import SparseKernels
from .stacks import DenseSurvey, Diagonalization, Stack, reference_survey
from .wy import WyState, reference_step, step_by_step


class ReferenceKernels(SparseKernels):
    name = "torch"

    def wy_step(self, X: Tensor, W: Tensor, state: WyState, tail: Tensor | None = None) -> None:
        """Log the residuals of the float64 X and W = A X. Then stop, or take the paper's step in
        place. A `tail` stands in for the residuals over their values."""
        reference_step(self, X, W, state, tail)

    def wy_steps(self, A: Csr | Tensor, X: Tensor, W: Tensor, state: WyState) -> Tensor:
        """Take steps until the state stops, and return A X. W may be overwritten."""
        multiply = (
            partial(self.csr_matmul, A) if isinstance(A, Csr) else partial(self.dense_matmul, A)
        )
        return step_by_step(multiply, self.wy_step, X, W, state)

    def diagonalize(self, stack: Stack, dtype: torch.dtype = torch.float64) -> Diagonalization:
        """Its errors may be as large as those of `dtype`."""
        return Diagonalization(stack, torch.float64 if stack.entries.is_cpu else dtype)

    def members_symmetric_matmul(self, A: Tensor, B: Tensor) -> Tensor:
        """(A + A^T) B / 2 for two contiguous batches, of which B is in float64."""
        A = A.double()
        return torch.baddbmm(A @ B, A.mT, B, beta=0.5, alpha=0.5)

    def members_matmul(self, A: Tensor, B: Tensor) -> Tensor:
        """A B for two contiguous batches of one type, to its full precision."""
        return exact_matmul(A, B)

    def segment_gram(self, offsets: Tensor, U: Tensor, V: Tensor) -> Tensor:
        """U^T V on each segment of the rows, as (segments, columns of U, columns of V)."""
        terms = (u[:, None] * V for u in U.unbind(1))
        sums = [torch.segment_reduce(t, "sum", offsets=offsets, unsafe=True) for t in terms]
        return torch.stack(sums, dim=1)

    def segment_rotate(
        self, offsets: Tensor, X: Tensor, S: Tensor, B: Tensor | None = None
    ) -> Tensor:
        """B + X S[s] on each segment s of the rows."""
        owners = entry_rows(offsets, len(X))
        out = X.new_zeros(len(X), S.shape[2]) if B is None else B.clone()
        for j in range(X.shape[1]):
            out.addcmul_(X[:, j, None], S[owners, j])
        return out

    def entries(self, of: Derivative, others: Sequence[Tensor]) -> Tensor:
        """See entries.py. The `others` are the three other factors: contiguous, and of one type."""
        return reference_entries(of, others)

    def symmetric_outer(self, U: Tensor, V: Tensor, dtype: torch.dtype) -> Tensor:
        """(U V^T + V U^T) / 2 for contiguous (members, n, k), rounded to the type."""
        G = exact_matmul(U / 2, V.mT)
        return (G + G.mT).to(dtype)

    def pair_edges(self, index: Tensor, n: int) -> Edges:
        """From a contiguous (2, edges) of nodes below n."""
        return reference_edges(index, n)

    def normalized_laplacian(
        self, edges: Edges, weights: Tensor, degrees: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Its entries, and the roots of the degrees. An isolated node has a zero row, and the root
        one. All is float64."""
        return reference_normalized(edges, weights, degrees)

    def laplacian_gradient(
        self, edges: Edges, values: Tensor, roots: Tensor, values_bar: Tensor, roots_bar: Tensor
    ) -> Tensor:
        """In the weights of the given edges, from those two results and their cotangents."""
        return reference_gradient(edges, values, roots, values_bar, roots_bar)

    def components(self, edges: Edges, weights: Tensor) -> Components:
        """Of the graph whose edges have a positive float64 weight."""
        return reference_components(edges, weights)

    def deflated_laplacians(
        self, edges: Edges, values: Tensor, null: Tensor, parts: Components, run: slice
    ) -> Stack:
        """L + top u u^T for a run of components, where `top`, the stack's size, is three times L's
        greatest entry. `null` holds each one's unit vector u, in the order of `parts.nodes`."""
        return reference_laplacians(edges, values, null, parts, run)

    def dense_survey(self, A: Tensor, mirrored: bool) -> DenseSurvey:
        """Inspect a contiguous (members, n, n). The asymmetry is measured only if `mirrored`."""
        return reference_survey(A, mirrored)
