"""The CUDA kernels at a million rows, which only a real device can take."""

import pytest
import scipy.sparse as sp
import torch

from torch_subeig._checkup.problems import network
from torch_subeig._kernels.csr import Csr, Pattern
from torch_subeig._kernels.dispatch import REFERENCE, cuda_choice

from ..matrices import DOUBLE
from ..rigs import dtypes

N = 1_000_008
widths = pytest.mark.parametrize("k", [5, 16, 24, 44, 136])


def blocks(device, dtype, *shapes):
    random = torch.Generator(device).manual_seed(0)
    return [torch.randn(shape, generator=random, dtype=dtype, device=device) for shape in shapes]


def check(actual, expected, dtype):
    assert (actual - expected).abs().max() <= 200 * torch.finfo(dtype).eps * expected.abs().max()


@widths
@dtypes
def test_tall_products_on_a_million_rows(cuda, k, dtype):
    kernels, (X, Y, S) = cuda_choice(cuda), blocks(cuda, dtype, (N, k), (N, k), (k, k))
    assert kernels.name == "cuda"
    x, y, s = (B.double() for B in (X.div_(N**0.5), Y.add_(X, alpha=N**0.5), S))
    check(kernels.gram(X, Y), x.T @ y, dtype)
    check(kernels.rotate(X, S), x @ s, dtype)
    check(kernels.apply_h(X, S, Y), y - x @ (s @ (x.T @ y)), dtype)
    check(kernels.residual(X, Y, S[0]), REFERENCE.residual(x, y, s[0]), dtype)
    L, U, _, signs = kernels.modified_lu(X)
    check(L.double() @ U.double(), x - torch.eye(N, k, device=cuda) * signs, dtype)


@widths
@dtypes
def test_a_basis_of_a_million_rows_is_summed_and_turned_in_place(cuda, k, dtype):
    kernels, (X, S) = cuda_choice(cuda), blocks(cuda, DOUBLE, (N, k), (3 * k, 2 * k))
    rough = [B.add_(X) for B in blocks(cuda, dtype, *[(N, k)] * 6)[1:]]
    expected = REFERENCE.basis_grams(X, *(B.double() for B in rough), 0.5, 2.0)
    check(kernels.basis_grams(X, *rough, 0.5, 2.0), expected, dtype)
    expected = torch.cat([X, *rough[:2]], 1) @ S
    kernels.rotate_basis(X, *rough[:2], S)
    check(torch.cat([X, rough[0]], 1), expected, dtype)
    expected = X @ S[:k, :k]
    check(kernels.rotate(X, S[:k, :k], out=X), expected, DOUBLE)


@pytest.fixture(scope="module")
def graph():
    """With a hub."""
    star = sp.csr_matrix(([1e-3] * 50_000, ([7] * 50_000, range(0, 10**6, 20))), (N, N))
    return sp.csr_matrix(network(N) + star + star.T).sorted_indices()


@widths
@dtypes
def test_sparse_kernels_on_a_million_rows(cuda, graph, k, dtype):
    parts = graph.indptr, graph.indices, graph.data
    offsets, columns, values = (torch.from_numpy(a).to(cuda) for a in parts)
    A, kernels = Csr(Pattern(offsets.long(), columns.int(), N), values), cuda_choice(cuda)
    R, Z, previous, weights = blocks(cuda, dtype, (N, k), (N, k), (N, k), (4, k))
    wide = [B.to(DOUBLE, copy=True) for B in (R, Z, previous, weights)]
    expected = REFERENCE.sparse_gradient(A.pattern, *wide[:2])
    check(kernels.sparse_gradient(A.pattern, R, Z), expected, dtype)
    check(kernels.repeatable_matmul(A, Z), A.tensor(DOUBLE) @ wide[1], dtype)
    expected = REFERENCE.chebyshev_steps(A, *wide, 0.25)[0]
    check(kernels.chebyshev_steps(A, R, Z, previous, weights, 0.25)[0], expected, dtype)


def test_a_segment_with_more_than_a_million_sums(cuda):
    U, V = blocks(cuda, DOUBLE, (5, 1500), (5, 1500))
    found = cuda_choice(cuda).segment_gram(torch.tensor([0, 2, 5], device=cuda), U, V)
    check(found, torch.stack([U[:2].T @ V[:2], U[2:].T @ V[2:]]), DOUBLE)
