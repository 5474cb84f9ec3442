"""A start that has missed a pair is found out by Krylov cycles alone, however near the pair is."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torch_subeig import Chebyshev, eigsh, refine

from .matrices import close, csr, grid, noisy, randn
from .planted import sparse_rotation

N = 3000
Q = sparse_rotation(np.random.default_rng(0), N)


@pytest.fixture
def cycles_alone(monkeypatch):
    def refuse(*_):
        raise AssertionError("the guarded filter took over")

    return lambda: monkeypatch.setattr("torch_subeig._methods.strategy.Filtering", refuse)


def planted(k, gap):
    """The values k and k + 1 from the bottom are `gap` apart."""
    values = 1 + np.linspace(0, 1, N) ** 0.6
    values[k] = values[k - 1] + gap
    A = Q @ sp.diags(values) @ Q.T
    return csr(sp.csr_matrix(A + A.T) / 2), values


@pytest.mark.parametrize("k", [3, 8, 16])
@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("noise", [0, 1e-7])
def test_the_last_pair_replaces_its_neighbour(k, gap, noise, cycles_alone, device):
    A, values = planted(k, gap)
    X = noisy(torch.from_numpy(Q[:, [*range(k - 1), k]].toarray()), noise)
    cycles_alone()
    result = refine(A.to(device), X.to(device), which="smallest", method="chebyshev")
    close(result.eigenvalues.cpu(), values[:k], 2e-14)
    assert result.info.status == "converged" and not result.info.cuts_cluster


@pytest.mark.parametrize("which", ["auto", "smallest"])
def test_a_cut_cluster_is_seen(which, cycles_alone):
    cycles_alone()
    X = noisy(torch.from_numpy(Q[:, :8].toarray()), 1e-7)
    assert refine(planted(8, 0)[0], X, which=which, method="chebyshev").info.cuts_cluster


def test_cycles_take_fewer_products_than_guards_and_give_the_same_gradient(cycles_alone):
    A = csr(grid(50, 61)[0])
    X, weights = eigsh(A, 8, which="smallest").eigenvectors.float(), randn(A.shape[0], 8)

    def run(method):
        leaf = A.clone().requires_grad_()
        result = refine(leaf, X, which="smallest", method=method)
        (result.eigenvectors * weights).sum().backward()
        return result.info.products, leaf.grad.values()

    guarded, expected = run(Chebyshev(guard=8))
    cycles_alone()
    products, gradient = run(Chebyshev())
    close(gradient / expected.abs().max(), expected / expected.abs().max(), 1e-10)
    assert products < 0.7 * guarded
