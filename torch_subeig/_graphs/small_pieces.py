"""The lowest pairs of many small components at once, as a problem that the usual derivatives serve.

Each component's matrix is C = L + top z z^T, which lifts its unit zero mode z above all other
values: one near zero could not be told from it. Blocks hold the components' rows one below
another, in the order of `parts.nodes`, and small matrices have one member for each component.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._autograd import transforms
from .._autograd.products import SegmentGram, SegmentRotate, SparseOuter, SparseProduct
from .._inputs.problem import Problem
from .._kernels.dispatch import kernels_for
from .._kernels.graphs import Components, Edges
from .._kernels.stacks import offsets_of
from .._methods.direct import DirectPairs
from .._operators.base import Optionals, Params, SymmetricOperator
from .._operators.rows import Rows
from .._solve.direct import solution_of
from .._solve.solution import Solution, concatenated
from .._support import torch_private as private
from .._support.transfers import upload


class SmallPieces(SymmetricOperator):
    """A run of components. Its params are the Laplacian's values and the zero modes."""

    def __init__(
        self, edges: Edges, parts: Components, run: slice, values: Tensor, null: Tensor
    ) -> None:
        self.edges, self.parts, self.run, self.sizes = edges, parts, run, parts.sizes[run]
        self.count, self.firsts = len(self.sizes), offsets_of(self.sizes)
        top = int(parts.sizes[: run.start].sum())
        self._own = slice(top, top + int(self.firsts[-1]))
        super().__init__(Rows(len(null), values.device))
        self.params = values, null
        self.tops = np.empty(self.count)  # the solve fills them in
        self.differentiated = transforms.differentiated(self.params)

    def runs(self) -> Iterator[slice]:
        sizes, first = self.sizes, 0
        # The elements of a round's matrices, or of its vectors. On the CPU they should stay in
        # cache.
        most = 1 << 20 if self.device.type == "cpu" else 1 << 24
        while first < self.count:
            elements = sizes[first:].cumsum() * sizes[first:]
            last = first + max(1, int(np.searchsorted(elements, most)))
            yield slice(first, first := last)

    @cached_property
    def _constants(self) -> tuple[Tensor, Tensor, Tensor]:
        """The components' offsets, their tops, and which entries lie inside one. An edge of
        weight zero may join two."""
        with private.suspended():
            ends = (self.parts.label.index_select(0, end) for end in self.edges[1:3])
            tops = upload(self.tops[:, None, None], self.device)
            return upload(self.firsts, self.device), tops, torch.eq(*ends)

    def inner(self, U: Tensor, V: Tensor) -> Tensor:
        return SegmentGram.apply(self._constants[0], U, V)

    def rotate(self, X: Tensor, S: Tensor) -> Tensor:
        return SegmentRotate.apply(self._constants[0], X, S)

    def norms(self, B: Tensor) -> Tensor:
        return self.inner(B, B).diagonal(dim1=1, dim2=2).sqrt()

    def _by_node(self, B: Tensor) -> Tensor:
        return self._among_all(B).index_select(0, self.parts.places)

    def _among_all(self, B: Tensor) -> Tensor:
        """With zeros for the rows of the other components."""
        return B if len(B) == self.n else pad(B, (0, 0, self._own.start, self.n - self._own.stop))

    def _lifted(self, left: Tensor, right: Tensor, B: Tensor) -> Tensor:
        """top left right^T B."""
        left, right = (z[self._own, None] for z in (left, right))
        return self.rotate(left, self._constants[1] * self.inner(right, B))

    def _laplacian_times(self, values: Tensor, B: Tensor) -> Tensor:
        inside = values * self._constants[2]
        product = SparseProduct.apply(self.edges.pattern, inside, self._by_node(B))
        return product.index_select(0, self.parts.nodes[self._own])

    def _multiply(self, B: Tensor) -> Tensor:
        return self.apply([param.detach() for param in self.params], B)

    def apply(self, params: Params, B: Tensor) -> Tensor:
        values, null = params
        return self._laplacian_times(values, B) + self._lifted(null, null, B)

    def tangent(self, params: Params, tangents: Optionals, B: Tensor) -> Tensor:
        null, (d_values, d_null) = params[1], tangents
        out = torch.zeros_like(B) if d_values is None else self._laplacian_times(d_values, B)
        if d_null is None:
            return out
        return out + self._lifted(d_null, null, B) + self._lifted(null, d_null, B)

    def outer(self, params: Params, U: Tensor, V: Tensor) -> Optionals:
        (_, tops, inside), null = self._constants, params[1]
        values_bar = SparseOuter.apply(self.edges.pattern, self._by_node(U), self._by_node(V))
        if not null.requires_grad:
            return [values_bar * inside, None]
        both = torch.cat([U, V], dim=1)
        shares = self.inner(both, null[self._own, None]).roll(U.shape[1], 1)
        return [values_bar * inside, self._among_all(self.rotate(both, tops * shares))[:, 0]]


def lowest_pairs(problem: Problem, params: Params) -> Solution:
    """The k lowest pairs after each zero mode, padded with zeros."""
    pieces = problem.A
    assert isinstance(pieces, SmallPieces)
    with private.suspended():
        values, null = (private.unwrapped(param).detach() for param in params)
        solution = concatenated(
            [_round(problem, pieces, run, values, null) for run in pieces.runs()]
        )
    if problem.closeness is None:
        return solution
    # A matrix function gives no weight to a cluster that k cuts.
    report = solution.report.revised(lambda found: found._replace(cut=np.zeros_like(found.cut)))
    return replace(solution, report=report)


def _round(
    problem: Problem, pieces: SmallPieces, run: slice, values: Tensor, null: Tensor
) -> Solution:
    kernels, own = (
        kernels_for(values.device),
        slice(*(pieces.run.start + j for j in (run.start, run.stop))),
    )
    stack = kernels.deflated_laplacians(pieces.edges, values, null, pieces.parts, own)
    found, counts = kernels.diagonalize(stack), np.minimum(stack.orders - 1, problem.k)
    pairs = DirectPairs(
        found, found.spectra, counts, problem.epsilon, whole=pieces.differentiated, width=problem.k
    )
    pieces.tops[run] = stack.sizes
    solution = solution_of(problem, pairs, None, stack.sizes, "the components are small").solution
    # Only derivatives need the tridiagonal forms, which take as much memory as the matrices.
    return solution if pieces.differentiated else replace(solution, resolve=lambda B, same: B)
