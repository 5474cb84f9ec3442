"""which="above" and "below"."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torch_subeig import ConvergenceWarning, SubsetEigRefiner, eigsh, refine

from ..matrices import assert_eigenpairs, close, noisy, operator, planted, randn
from ..planted import sparse_rotation, spectrum

SPECTRA = {
    "even": np.linspace(-1, 1, 200),
    "a band gap": np.r_[np.linspace(-1, -1e-3, 150), np.linspace(50, 51, 50)],
    "copies on the other side": np.r_[np.full(120, -1e-6), np.linspace(0.3, 1, 80)],
    "copies of the last": np.r_[np.linspace(-1, -0.01, 150), 0.001, 0.1, np.full(48, 0.5)],
    "a value at sigma": np.r_[np.linspace(-1, -0.01, 150), 0, 0, np.linspace(0.3, 1, 48)],
    "all on that side": np.linspace(3, 4, 200),
    "small": np.linspace(-1, 1, 10),
}


def rotated(values):
    Q = sparse_rotation(np.random.default_rng(0), len(values))
    A = Q @ sp.diags(values) @ Q.T
    return (A + A.T) / 2


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize(("which", "side"), [("above", 1), ("below", -1)])
def test_the_nearest_on_one_side(name, which, side):
    values = SPECTRA[name]
    A = rotated(side * values)
    result = eigsh(A, 4, sigma=0, which=which)
    close(result.eigenvalues, np.sort(side * values[values >= 0][:4]))
    assert_eigenpairs(A, result, abs(values).max())


@pytest.mark.parametrize("seed", range(20))
def test_random_spectra(seed):
    random = np.random.default_rng(seed)
    values, k = spectrum(random, 160)[1], int(random.integers(1, 7))
    place = int(random.choice(np.flatnonzero(np.diff(values) > 1e-9 * abs(values).max())))
    sigma = values[place] + random.choice([0.01, 0.5, 0.99]) * np.diff(values)[place]
    which, wanted = (
        ("above", values[place + 1 :][:k]) if seed % 2 else ("below", values[: place + 1][-k:])
    )
    result = eigsh(rotated(values), len(wanted), sigma=sigma, which=which)
    close(result.eigenvalues, wanted, 1e-12 * abs(values).max())


@pytest.mark.parametrize("n", [10, 200])
@pytest.mark.parametrize("unit", [1, 1 + 0j])
def test_too_few_is_an_error(n, unit):
    with pytest.raises(ValueError, match=r"Only 2 eigenvalues lie above sigma = -2\.5, and k = 3"):
        eigsh(rotated(-np.arange(1.0, n + 1)) * unit, 3, sigma=-2.5, which="above")


def test_it_needs_sigma():
    with pytest.raises(ValueError, match="needs sigma"):
        eigsh(torch.eye(3), 1, which="below")


def test_a_search_that_fails_says_so():
    with pytest.warns(ConvergenceWarning, match="that side"):
        result = eigsh(
            rotated(SPECTRA["even"]), 2, sigma=0, which="above", method="chebyshev", max_iter=1
        )
    assert not result.info.converged.any()


def test_a_start_keeps_its_order_and_loses_a_pair_on_the_wrong_side():
    A, Q = planted(np.arange(120.0))
    start = noisy(Q[:, [62, 60, 61]], 1e-4)
    close(refine(A, start, sigma=59.9, which="above").eigenvectors, Q[:, [62, 60, 61]], 1e-11)
    close(refine(operator(A), start, sigma=60.1, which="above").eigenvalues, [62, 63, 61], 1e-11)


def test_batches_masses_and_the_refiner():
    A = torch.stack([planted(np.arange(120.0) + shift)[0] for shift in (0, 0.5)])
    refiner = SubsetEigRefiner(2, sigma=10.1, which="below", M=torch.full((120,), 2.0))
    for _ in range(2):
        close(refiner(A).eigenvalues, [[9.5, 10], [9.25, 9.75]])


def test_the_gradient_is_that_of_eigh():
    A, weights = planted(np.arange(120.0))[0].requires_grad_(), randn(120, 2)
    ours = eigsh(A, 2, sigma=49.1, which="above").eigenvectors
    gradients = (
        torch.autograd.grad((X.square() * weights).sum(), A)[0]
        for X in (ours, torch.linalg.eigh(A)[1][:, 50:52])
    )
    close(*gradients, 1e-11)


def test_many_copies_just_behind_sigma_cost_few_products():
    values = np.r_[np.zeros(600), np.linspace(0.02, 8, 600)]
    result = eigsh(rotated(values), 6, sigma=0.002, which="above")
    close(result.eigenvalues, values[600:606])
    assert result.info.products < 800
