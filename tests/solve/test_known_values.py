"""Inputs that other eigensolvers got wrong: as written, rotated, and inside a large matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torch_subeig import Operator, eigsh, refine

from ..matrices import DOUBLE, assert_eigenpairs, close, csr, noisy, orthogonal, path, path_pairs


def diagonal(values):
    return torch.diag(torch.as_tensor(values, dtype=DOUBLE))


def cycle(n):
    shift = torch.eye(n, dtype=DOUBLE).roll(1, 0)
    return torch.eye(n) - (shift + shift.T) / 2


def dressed(A, form, filler, device, X=None):
    """A and X rotated, or joined by 3,000 eigenvalues that spread over the range `filler`."""
    if form == "rotated":
        Q = orthogonal(len(A))
        A, X = Q @ A @ Q.T, None if X is None else Q @ X
    if form == "embedded":
        order = np.random.default_rng(0).permutation(len(A) + 3000)
        A = sp.block_diag([A.numpy(), sp.diags(np.linspace(*filler, 3000))], format="csr")
        A = csr(A[order][:, order])
        X = None if X is None else torch.cat([X, X.new_zeros(3000, X.shape[1])])[order]
    return A.to(device), X


u = torch.arange(1.0, 6.0, dtype=DOUBLE)
paths = torch.from_numpy(sp.block_diag([path(10)] * 6).toarray())
c1, c2, p1 = 1 - np.cos(np.pi / 10), 1 - np.cos(np.pi / 5), 2 - 2 * np.cos(np.pi / 10)
CASES = {
    "negative": (-diagonal(range(1, 13)), {"which": "largest"}, [-2, -1], (-20, -5)),
    "cycle": (cycle(20), {"which": "smallest"}, [0, c1, c1, c2, c2], (0.5, 2)),
    "identity": (diagonal([1] * 100), {}, [1] * 6, (1, 1)),
    "zero": (diagonal([0] * 100), {}, [0] * 6, (0, 0)),
    "rank one": (u.outer(u), {"which": "largest"}, [0, 0, 55], (0, 0)),
    "paths": (paths, {"which": "SA"}, [0] * 6 + [p1] * 2, (0.5, 4)),
    "paths at zero": (paths, {"sigma": 0}, [0] * 6 + [p1] * 2, (0.5, 4)),
}
forms = pytest.mark.parametrize("form", ["plain", "rotated", "embedded"])
methods = pytest.mark.parametrize("method", ["auto", "chebyshev"])


@forms
@methods
@pytest.mark.parametrize("case", CASES)
def test_eigsh_finds_the_known_values(case, form, method, device):
    small, options, expected, filler = CASES[case]
    A, _ = dressed(small, form, filler, device)
    result = eigsh(A, len(expected), method=method, **options)
    norm = max(torch.linalg.matrix_norm(small, 2), *map(abs, filler))
    close(result.eigenvalues, expected)
    assert_eigenpairs(A, result, norm)
    assert result.eigenvectors.device.type == device.type


@forms
def test_a_mass_divides_the_values(form, device):
    A, _ = dressed(-diagonal(range(1, 13)), form, (-20, -5), device)
    M = csr(2 * sp.identity(A.shape[0]), device)
    close(eigsh(A, 2, which="largest", M=M).eigenvalues, [-1, -0.5])


@forms
@pytest.mark.parametrize("method", ["auto", "chebyshev", "wy"])
def test_a_zero_residual_does_not_prove_the_right_pair(form, method, device):
    A = torch.block_diag(1 - torch.eye(4), torch.zeros(1, 1)).double()
    X = torch.tensor([[1, 1], [1, -1], [1, 0], [1, 0], [0, 0]], dtype=DOUBLE)
    A, X = dressed(A, form, (-2, -0.5), device, X)
    close(refine(A, X, which="largest", method=method).eigenvalues, [3, 0])


@forms
@methods
def test_a_residual_block_of_rank_one_is_no_breakdown(form, method, device):
    X = torch.eye(50, dtype=DOUBLE)[:, :4].clone()
    X[9, 2:] = 1e-8
    A, X = dressed(diagonal(range(1, 51)), form, (10, 50), device, X)
    result = refine(A, X, method=method)
    close(result.eigenvalues, [1, 2, 3, 4])
    assert_eigenpairs(A, result, 50)


def test_an_exact_start_costs_at_most_two_products():
    d, columns = torch.arange(1.0, 201.0, dtype=DOUBLE), []

    def matmul(B):
        columns.append(B.shape[1])
        return d[:, None] * B

    result = refine(Operator(matmul, 200), torch.eye(200)[:, -1], check=False)
    assert result.eigenvalues.tolist() == [200]
    assert result.info.products == sum(columns) <= 2


@pytest.mark.parametrize("form", ["rotated", "embedded"])
@methods
def test_an_impossible_tolerance_ends_soon_and_honestly(form, method, device):
    A, _ = dressed(-diagonal(range(1, 61)), form, (-60, -10), device)
    result = eigsh(A, 4, which="largest", tol=1e-20, method=method, on_failure="ignore")
    close(result.eigenvalues, [-4, -3, -2, -1])
    assert result.info.iterations < 20
    assert result.info.status == (
        "converged" if result.info.residuals.max() <= 1e-20 else "stagnated"
    )


@forms
@pytest.mark.parametrize("sign", [1, -1])
def test_the_fiedler_vector_follows_the_start(form, sign, device):
    v = sign * torch.tensor([[0.653281], [0.270598], [-0.270598], [-0.653281]], dtype=DOUBLE)
    A, v = dressed(torch.from_numpy(path(4).toarray()), form, (1, 4), device, v)
    close(refine(A, noisy(v, 0.05)).eigenvectors, v, 1e-6)


@methods
def test_the_lowest_modes_of_a_long_path(method, device):
    result = eigsh(csr(path(2000), device), 3, which="SM", method=method)
    values, vectors = path_pairs(2000, range(3))
    close(result.eigenvalues, values, 1e-15)
    close(result.eigenvectors.abs(), vectors.abs(), 1e-11)
