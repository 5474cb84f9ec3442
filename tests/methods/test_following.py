"""Which pairs come back, and in what order, sign and basis."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch

from torch_subeig import eigsh, refine
from torch_subeig._methods.spectrum import Spectrum

from ..matrices import (
    assert_eigenpairs,
    close,
    csr,
    grid,
    noisy,
    operator,
    orthogonal,
    path,
    path_pairs,
    planted,
    randn,
    read,
)
from ..planted import sparse_rotation


@pytest.mark.parametrize(
    "columns",
    [range(1, 9), [399, 396, 398], range(40, 44), [200], [0, 399], [3, 170, 260, 390]],
    ids=[
        "second to ninth",
        "top, shuffled",
        "beyond the guards",
        "middle",
        "both ends",
        "scattered",
    ],
)
@pytest.mark.parametrize("form", [csr, lambda A: operator(csr(A))], ids=["csr", "operator"])
@pytest.mark.parametrize("noise", [1e-6, 1e-2])
def test_columns_continue_the_start_wherever_it_lies(columns, form, noise):
    values, V = path_pairs(400, columns)
    V = V * randn(len(values)).sign()
    result = refine(form(path(400)), noisy(V, noise) * 7)
    close(result.eigenvalues, values)
    close(result.eigenvectors, V, 1e-10)


def test_only_the_first_k_columns_come_back(device):
    values, V = path_pairs(400, [398, 399, 397, 396])
    result = refine(csr(path(400), device), noisy(V, 1e-4), k=2)
    close(result.eigenvalues, values[:2])
    assert result.info.residuals.shape == (2,)


@pytest.mark.parametrize("method", ["auto", "preconditioned"])
def test_a_missed_pair_takes_the_place_of_the_one_it_displaces(method):
    A, V = planted(np.linspace(0, 1, 300) ** 4)
    result = refine(A, V[:, [299, 280, 297]], which="largest", method=method)
    close((V.T @ result.eigenvectors).abs()[[299, 298, 297]], torch.eye(3))


@pytest.mark.parametrize("which", ["auto", "largest"])
@pytest.mark.parametrize("copies", [2, 3])
@pytest.mark.parametrize("n", [30, 300])
def test_the_basis_of_a_cluster_is_the_one_nearest_the_start(which, copies, n, device):
    A, V = planted([5, 5, 5, *np.linspace(0, 4.8, n - 3)])
    X = noisy(V[:, :3] @ orthogonal(3, copies), 1e-5)
    U, _, Wh = torch.linalg.svd(V[:, :3].T @ (X / X.norm(dim=0)), full_matrices=False)
    result = refine(A.to(device), X, which=which)
    close(result.eigenvectors, V[:, :3] @ U @ Wh, 1e-6)
    assert result.info.clusters.tolist() == [0] * copies
    assert result.info.cuts_cluster == (copies < 3)


def test_a_start_that_approximates_nothing_gives_extreme_pairs():
    A, values = grid(20, 21)
    close(refine(A, randn(420, 3)).eigenvalues.sort().values, values[-3:])


def test_a_start_smeared_over_one_end_gives_that_end():
    A, values = grid(50, 53)
    krylov = [randn(2650).numpy()]
    for _ in range(19):
        w = A @ krylov[-1]
        krylov = list(np.linalg.qr(np.stack([*krylov, w], 1))[0].T)
    Q = np.stack(krylov, 1)
    result = refine(A, Q @ np.linalg.eigh(Q.T @ (A @ Q))[1][:, -6:])
    close(result.eigenvalues.sort().values, values[-6:])


def test_eigsh_repeats_its_bits_and_keeps_its_signs_across_seeds(device, deterministic):
    A, state = csr(path(300), device), (torch.get_rng_state(), np.random.get_state()[1].copy())
    first, again, other = (eigsh(A, 4, which="largest", seed=seed) for seed in (0, 0, 1))
    assert torch.equal(first.eigenvectors, again.eigenvectors)
    close(other.eigenvectors, first.eigenvectors, 1e-10)
    assert (first.eigenvalues.diff() > 0).all()
    assert (
        torch.equal(torch.get_rng_state(), state[0])
        and (np.random.get_state()[1] == state[1]).all()
    )


@pytest.mark.parametrize("hidden", [-0.15, -3.0, -1e4])
def test_a_far_end_outside_the_bounds_is_recovered_from(hidden, monkeypatch):
    estimate = Spectrum._estimate

    def too_narrow(self, *arguments):
        estimate(self, *arguments)
        self.lower = self.lowest = 0.0

    monkeypatch.setattr(Spectrum, "_estimate", too_narrow)
    A = sp.diags(np.r_[hidden, np.linspace(0, 0.9, 3000), 0.99, 1])
    result = eigsh(A, 2, which="largest", method="chebyshev")
    close(result.eigenvalues, [0.99, 1])


def test_a_hub_does_not_keep_the_residual_above_the_tolerance():
    n = 100_000
    star = sp.coo_matrix((np.full(n - 1, 0.1), (np.zeros(n - 1), np.arange(1, n))), (n, n))
    close(eigsh(star + star.T, 1, which="largest").eigenvalues, [0.1 * (n - 1) ** 0.5])


@pytest.mark.parametrize("name", ["bcsstk13", "bcsstk17", "Si10H16", "crystm03"])
def test_a_float32_start_reaches_full_accuracy_on_real_matrices(name, data):
    A = read(data, name)
    values, X = sla.eigsh(A.astype(np.float32), 8, v0=np.ones(A.shape[0], np.float32))
    result = refine(A, X)
    assert_eigenpairs(A, result, result.eigenvalues.max())
    assert result.eigenvalues.sum() >= values.sum() * (1 - 1e-5)
    assert result.info.backend == "cpu"


@pytest.mark.parametrize("seed", [*range(1, 40, 2), 85, 165])
def test_a_rough_start_beside_outliers_keeps_its_pairs(seed):
    """Its noise in the outliers' vectors moves its values past many of their neighbours."""
    random = np.random.default_rng(seed)
    n, k = 2 * int(random.integers(100, 400)), int(random.integers(1, 6))
    values = random.uniform(-1, 1, n)
    values[:3] *= 10.0 ** random.uniform(1, 5, 3)
    values, Q = np.sort(values), sparse_rotation(random, n).toarray()
    A = sp.csr_matrix((Q * values) @ Q.T)
    wanted = n // 2 + np.arange(k) if seed % 4 == 1 else random.choice(n, k, replace=False)
    X = Q[:, wanted] + random.choice([0.1, 0.2, 0.25]) * random.standard_normal((n, k)) / n**0.5
    found = refine((A + A.T) / 2, X, method="preconditioned", on_failure="raise").eigenvalues
    assert abs(found.numpy() - values[wanted]).max() < 1e-13 * abs(values).max()
