"""A start that has missed a pair is found out, by each method's own test."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torch_subeig import Chebyshev, Preconditioned, eigsh, refine

from ..matrices import close, csr, grid, noisy, randn
from ..planted import audit, competing_problem, problem, solve, sparse_rotation

N = 3000
Q = sparse_rotation(np.random.default_rng(0), N)


def planted(k, gap):
    """The values k and k + 1 from the bottom are `gap` apart."""
    values = 1 + np.linspace(0, 1, N) ** 0.6
    values[k] = values[k - 1] + gap
    A = Q @ sp.diags(values) @ Q.T
    return csr(sp.csr_matrix(A + A.T) / 2), values


@pytest.mark.parametrize("k", [3, 8, 16])
@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("noise", [0, 1e-7])
def test_the_last_pair_replaces_its_neighbour(k, gap, noise, device):
    A, values = planted(k, gap)
    X = noisy(torch.from_numpy(Q[:, [*range(k - 1), k]].toarray()), noise)
    result = refine(A.to(device), X.to(device), which="smallest", method="chebyshev")
    close(result.eigenvalues.cpu(), values[:k], 2e-14)
    assert result.info.status == "converged" and not result.info.cuts_cluster


@pytest.mark.parametrize("missed", [0, 3])
@pytest.mark.parametrize(
    "method", [Chebyshev(guard=6), "preconditioned", Preconditioned(torch.clone), "davidson", "wy"]
)
def test_each_method_finds_a_pair_that_an_exact_start_lacks(method, missed):
    values = np.r_[1, 1.1, 1.2, 1.3, 1.35, np.linspace(2, 3, N - 5)]
    A = Q @ sp.diags(values) @ Q.T
    X = Q[:, [j for j in range(5) if j != missed]].toarray()
    result = refine((A + A.T) / 2, X, which="smallest", method=method)
    close(result.eigenvalues.sort().values, values[:4])


@pytest.mark.parametrize("missed", [0, 2])
def test_a_wide_gap_is_not_taken_on_trust(missed):
    values = np.r_[-9, -8, -7, -6, np.linspace(0, 1, N - 4)]
    A = Q @ sp.diags(values) @ Q.T
    X = noisy(torch.from_numpy(Q[:, [j for j in range(4) if j != missed]].toarray()), 1e-9)
    close(refine((A + A.T) / 2, X, which="smallest").eigenvalues.sort().values, values[:3])


@pytest.mark.parametrize("which", ["auto", "smallest"])
def test_a_cut_cluster_is_seen(which):
    X = noisy(torch.from_numpy(Q[:, :8].toarray()), 1e-7)
    result = refine(planted(8, 0)[0], X, which=which, method="chebyshev")
    assert result.info.cuts_cluster


def test_neighbours_take_fewer_products_than_guards_and_give_the_same_gradient():
    A = csr(grid(50, 61)[0])
    X, weights = eigsh(A, 8, which="smallest").eigenvectors.float(), randn(A.shape[0], 8)

    def run(method):
        leaf = A.clone().requires_grad_()
        result = refine(leaf, X, which="smallest", method=method)
        (result.eigenvectors * weights).sum().backward()
        return result.info.products, leaf.grad.values()

    guarded, expected = run(Chebyshev(guard=8))
    products, gradient = run(Chebyshev())
    close(gradient / expected.abs().max(), expected / expected.abs().max(), 1e-10)
    assert products < 0.9 * guarded


@pytest.mark.parametrize(
    "method",
    ["auto", Chebyshev(guard=3), "preconditioned", Preconditioned(torch.clone), "wy"],
    ids=lambda m: str(m)[:14],
)
@pytest.mark.parametrize("columns", [[1, 2], [1, 599], [1, 2, 3, 300], [1, 40, 41]], ids=str)
@pytest.mark.parametrize("gap", [1, 1e-4])
def test_the_extra_columns_of_a_start_prove_nothing(gap, columns, method):
    if method == "wy" and columns[-1] > 2:
        pytest.skip("the paper's iteration is slow at such gaps")
    d = np.r_[2.0 - gap, 2:601]
    result = refine(sp.diags(d), np.eye(600)[:, columns], k=1, which="smallest", method=method)
    close(result.eigenvalues, d[:1], 1e-11)


@pytest.mark.parametrize(
    "seed", [8000113, 8000225], ids=["parted from a dense end", "more than the random guards"]
)
def test_a_refiner_finds_all_lone_values_that_appear_at_the_other_end(seed):
    case = competing_problem(seed)
    assert not audit(case, solve(case))["wrong"]


@pytest.mark.parametrize(
    "seed",
    [8050438, 8050389, 8050550],
    ids=["the last guards hold a pair", "a new guard mixes with a pair", "guards are nearly clean"],
)
def test_the_evidence_of_the_guards_is_reached_and_true(seed):
    case = problem(seed)
    result = solve(case)
    assert result.info.converged.all() and not audit(case, result)["wrong"]
