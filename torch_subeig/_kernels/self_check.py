"""A quick comparison of kernels with the reference, run on the first use of a GPU."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .csr import CHUNK_ENTRIES, Csr, Pattern, row_offsets
from .projection import Projection, Ranking
from .reference import ReferenceKernels
from .stacks import Stack
from .wy import Control, WyState

_ROWS = 531  # odd, a multiple of three, and enough for two segments
_LONG_ROW = 2 * CHUNK_ENTRIES + 5
_WIDTHS = (5, 16, 36)  # one for each size of tile, and both kinds of load


def first_disagreement(
    kernels: ReferenceKernels, reference: ReferenceKernels, device: torch.device
) -> str | None:
    for dtype in (torch.float32, torch.float64):
        for width in _WIDTHS:
            runs = (
                _results(each, reference, width, dtype, device) for each in (kernels, reference)
            )
            for (name, ours), (_, theirs) in zip(*runs, strict=True):
                allowed = 1e3 * torch.finfo(dtype).eps * theirs.abs().max()
                if not (ours - theirs).abs().max() <= allowed:
                    return f"{name} differs from its reference for {width} columns of {dtype}"
    return None


def _results(
    kernels: ReferenceKernels,
    reference: ReferenceKernels,
    width: int,
    dtype: torch.dtype,
    device: torch.device,
) -> Iterator[tuple[str, Tensor]]:
    def random(rows: int, columns: int, seed: int) -> Tensor:
        return reference.random_block(seed, 0, reference.empty(rows, columns, dtype, device))

    X, Y, S = random(_ROWS, width, 1), random(_ROWS, width, 2), random(width, width, 3)
    yield "gram", kernels.gram(X, Y)
    yield "rotate", kernels.rotate(X, S)
    yield "apply_h", kernels.apply_h(X, S, Y, True)
    yield "modified_lu", torch.cat([part.flatten() for part in kernels.modified_lu(X / width)])
    yield "residual", kernels.residual(X, Y, S[0])
    if dtype == torch.float64:
        Q, ones = X / X.norm(dim=0), np.ones(width)
        state = WyState(Control(-3, 0, 0, 0, 0, 0, 0, steps=1), ones, ones, ones, device)
        kernels.wy_step(Q, Q * S[0] + Y / _ROWS, state)
        yield "wy_step", Q
    # An arrow: the first row is a hub.
    index = torch.arange(_ROWS, device=device)
    rows, columns = torch.cat([index * 0, index[1:]]), torch.cat([index, index[1:]])
    pattern = Pattern(row_offsets(rows, _ROWS), columns.int(), _ROWS)
    A = Csr(pattern, random(1, len(rows), 4)[0])
    yield "sparse_gradient", kernels.sparse_gradient(pattern, X, Y)
    yield "chebyshev_steps", kernels.chebyshev_steps(A, X, Y.clone(), X.clone(), S[:4], 0.5)[0]
    kernels.chebyshev_update(X, Y, X, term := Y.clone(), S[:2], 0.5)
    yield "chebyshev_update", term
    kernels.first_terms(X, S[:2], term, zeros := X.clone())
    yield "first_terms", term + zeros
    given = Y.clone(), X, Y, X.clone(), S[:2], S[0, :1], X / _ROWS
    yield "projected_update", kernels.projected_update(*given)
    yield "symmetric_outer", kernels.symmetric_outer(X[None, :70], Y[None, :70], dtype)
    yield "csr_matmul", kernels.repeatable_matmul(A, X)
    yield "random_block", kernels.random_block(7, 5, torch.empty_like(X))
    yield "chebyshev_weights", kernels.chebyshev_weights(3 * S[0].double(), 0.5, 1.5, 4, dtype)
    yield from _of_a_pass(kernels, X.double(), Y, random(_ROWS, width, 5))
    offsets = torch.arange(0, _ROWS + 1, _ROWS // 3, device=device)
    yield "segment_gram", kernels.segment_gram(offsets, X, Y)
    yield "segment_rotate", kernels.segment_rotate(offsets, X, torch.stack([S, S.T, -S]))
    yield "dense_survey", X.new_tensor(np.array(kernels.dense_survey(S[None], True)))
    if width == _WIDTHS[0]:
        survey = kernels.survey(pattern.offsets, pattern.columns, A.values, _ROWS)[0]()
        yield "survey", X.new_tensor([*survey, float(kernels.csr_asymmetry(A)())])
        yield from _of_a_stack(kernels, X)
        yield from _of_a_graph(kernels, reference, X[:, 0].double())
        yield from _of_a_long_row(kernels, random(_LONG_ROW, 2, 6))
        yield "lanczos_steps", _lanczos_steps(kernels, A, X[:, 0] / X[:, 0].norm())
        V, block = X.new_empty(8, _ROWS), X[:, :4].contiguous()
        kernels.lanczos_block_step(V, 0, 0, block)
        found = kernels.lanczos_block_step(V, 4, 0, block.add_(Y[:, :4]))()
        yield "lanczos_block_step", torch.cat([X.new_tensor(found), V.T[:, 4:], block])


def _of_a_graph(
    kernels: ReferenceKernels, reference: ReferenceKernels, x: Tensor
) -> Iterator[tuple[str, Tensor]]:
    """With a self loop."""
    nodes = torch.arange(9, device=x.device)
    edges = reference.pair_edges(torch.stack([nodes, (nodes + 2).clamp(max=8)]), 9)
    weights, degrees = (edges.rows + edges.columns).double(), x[:9].abs()
    values, roots = kernels.normalized_laplacian(edges, weights, degrees)
    yield "normalized_laplacian", torch.cat([values, roots])
    bars = x[: len(values)].contiguous(), degrees
    yield "laplacian_gradient", kernels.laplacian_gradient(edges, values, roots, *bars)
    parts = reference.components(edges, weights)
    stack = kernels.deflated_laplacians(edges, values, degrees, parts, slice(0, len(parts.sizes)))
    yield "deflated_laplacians", stack.entries


def _of_a_long_row(kernels: ReferenceKernels, B: Tensor) -> Iterator[tuple[str, Tensor]]:
    columns, values = torch.arange(len(B), device=B.device), B[:, 0].contiguous()
    offsets = torch.arange(2, device=B.device) * len(B)
    yield (
        "csr_matmul",
        kernels.repeatable_matmul(Csr(Pattern(offsets, columns.int(), len(B)), values), B),
    )
    yield "survey", B.new_tensor(kernels.survey(offsets, columns, values, len(B))[0]())


def _lanczos_steps(kernels: ReferenceKernels, A: Csr, v: Tensor) -> Tensor:
    vectors, table = v.repeat(3, 1), v.new_zeros(3, 2, dtype=torch.float64)
    if not kernels.lanczos_steps(A, vectors, table):
        for step in (1, 2):
            before, now, ahead = (vectors[(step + j) % 3, :, None] for j in (-1, 0, 1))
            ahead.copy_(kernels.repeatable_matmul(A, now))
            table[step] = kernels.lanczos_vector_step(ahead, now, before, table[step - 1])
    return torch.cat([table.flatten(), vectors[0]])


def _of_a_pass(
    kernels: ReferenceKernels, X: Tensor, N: Tensor, Z: Tensor
) -> Iterator[tuple[str, Tensor]]:
    """On a diagonal matrix. Squares do not depend on the signs of Ritz vectors."""
    k, N, R = X.shape[1], N.clone(), torch.empty_like(Z)
    d, values = torch.arange(_ROWS, device=X.device)[:, None] / _ROWS, X.new_full((k,), 0.5)
    yield "basis_residuals", kernels.basis_residuals(X, d * X, values, R)
    grams = kernels.basis_grams(X, N, Z, R, d * N, d * Z, 0.5, 2)
    yield "basis_grams", grams
    alone = kernels.basis_grams(X[:, :0], N, Z, R[:, :0], d * N, d * Z, 0, 1)
    found = kernels.basis_pairs(alone, values[:0], Projection(0, 1, 1e-5, 0, 0), Ranking(-1))
    yield "basis_pairs", torch.cat([found[1:2], found[3:] @ found[3:].T * _ROWS])
    kernels.rotate_basis(Y := X.clone(), N, Z, grams[: 3 * k, : 2 * k] / _ROWS)
    yield "rotate_basis", torch.cat([Y, N])


def _of_a_stack(kernels: ReferenceKernels, X: Tensor) -> Iterator[tuple[str, Tensor]]:
    """Products of two entries of a vector do not depend on its sign."""
    orders, chosen = np.array([3, 8]), np.array([[0], [7]])
    found = kernels.diagonalize(Stack(X.flatten()[: (orders**2).sum()], orders, np.ones(2)))
    V, values, _ = found.pairs(chosen)
    yield "diagonalize", X.new_tensor(np.append(found.values, values))
    yield "stack_pairs", V.square()
    yield "stack_resolve", found.resolve(chosen, X[: len(V), :1].double())
