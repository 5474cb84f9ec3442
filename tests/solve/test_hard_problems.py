"""Masses, ill-conditioned ends, interior pairs and extended precision."""

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch

from benchmarks.problems import by_products
from torch_subeig import Operator, Preconditioned, eigsh, refine
from torch_subeig._operators import factoring

from ..matrices import (
    assert_eigenpairs,
    close,
    csr,
    grid,
    line,
    line_values,
    noisy,
    operator,
    path,
    path_pairs,
    planted,
    read,
    sine,
)

N = 300
STIFFNESS = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (N, N), format="csr")
MASS = sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], (N, N), format="csr") / 6
FORMS = {
    "dense": lambda A, d: csr(A, d).to_dense(),
    "csr": csr,
    "operator": lambda A, d: operator(csr(A, d)),
}


@pytest.mark.parametrize("A_form", FORMS)
@pytest.mark.parametrize("M_form", [*FORMS, "vector"])
@pytest.mark.parametrize("which", ["smallest", "largest"])
def test_a_mass_in_any_form(A_form, M_form, which, device):
    A = STIFFNESS + sp.diags(np.linspace(-2, 2, N) ** 9 / 50)
    if device.type != "cpu":  # the stand-in is slow, and so gets wide gaps
        A += sp.diags(np.r_[-90, -80, -70, np.zeros(N - 6), 70, 80, 90])
    M = sp.diags(np.linspace(1e-3, 2e-3, N)) if M_form == "vector" else MASS * 1e-12
    given = (
        torch.from_numpy(M.diagonal().copy()).to(device)
        if M_form == "vector"
        else FORMS[M_form](M, device)
    )
    result = eigsh(FORMS[A_form](A, device), 3, which=which, M=given)
    expected = scipy.linalg.eigvalsh(A.toarray(), M.toarray())
    values, X = (part.cpu().numpy() for part in result)
    assert values == pytest.approx(
        expected[:3] if which == "smallest" else expected[-3:], rel=1e-12
    )
    assert abs(X.T @ M @ X - np.eye(3)).max() < 1e-12
    assert abs(A @ X - M @ X * values).max() < 1e-12 * abs(X).max()


def test_linear_elements_match_their_closed_form():
    angles = np.pi * np.arange(1, 5) / (N + 1)
    expected = 12 * np.sin(angles / 2) ** 2 / (2 + np.cos(angles))
    result = eigsh(STIFFNESS, 4, sigma=0, M=MASS, method="preconditioned")
    assert (abs(result.eigenvalues.numpy() - expected) <= result.info.value_bounds.numpy()).all()
    assert result.info.value_bounds.max() < 1e-12


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "M", [MASS - 0.5 * sp.identity(N), path(N), -MASS], ids=["indefinite", "singular", "negative"]
)
def test_a_mass_that_is_not_positive_definite_is_refused(M, form):
    with pytest.raises(ValueError, match=r"M is (not positive definite|singular)"):
        eigsh(STIFFNESS, 2, M=FORMS[form](M, "cpu"))


def test_a_negative_mass_is_named():
    with pytest.raises(ValueError, match="row 7 has the diagonal entry -1"):
        eigsh(STIFFNESS, 2, M=1 - 2 * (torch.arange(N) == 7).double())


@pytest.mark.parametrize("options", [{"which": "smallest"}, {"sigma": 0}])
def test_auto_factors_an_ill_conditioned_singular_end(options):
    result = eigsh(path(30_000), 4, **options)
    values, V = path_pairs(30_000, range(4))
    assert result.info.method == "preconditioned"
    close(result.eigenvalues, values, 1e-17)
    close(result.eigenvectors.abs(), V.abs(), 1e-10)


def test_auto_never_factors_an_expander(monkeypatch):
    monkeypatch.setattr(factoring, "factor_pencil", None)
    W = sp.random(20_000, 20_000, 3e-4, random_state=np.random.default_rng(0))
    L = sp.csgraph.laplacian(W + W.T, normed=True)
    assert eigsh(L, 4, which="smallest", tol=1e-8).info.method == "chebyshev"


def test_a_factorization_that_cannot_fit_is_refused():
    random, n = np.random.default_rng(0), 400_000
    W = sp.coo_matrix((np.ones(4 * n), random.integers(0, n, (2, 4 * n))), (n, n))
    with pytest.raises(MemoryError, match="Factoring A"):
        eigsh(W + W.T, 1, method="preconditioned")


def test_pyamg_preconditions_a_matrix_free_solve():
    pyamg = pytest.importorskip("pyamg")
    L, values = grid(60, 50)
    cycle = pyamg.smoothed_aggregation_solver(
        sp.csr_matrix(L + 1e-3 * sp.identity(3000))
    ).aspreconditioner()
    result = eigsh(by_products(L), 4, which="smallest", method=Preconditioned(cycle))
    close(result.eigenvalues, values[:4])
    assert_eigenpairs(L, result, 8)
    assert result.info.iterations < 60


@pytest.mark.parametrize(
    "method",
    ["auto", "chebyshev", "preconditioned", Preconditioned(torch.clone)],
    ids=lambda m: str(m)[:14],
)
@pytest.mark.parametrize("sigma", [0, 0.41, "an eigenvalue"])
def test_the_pairs_nearest_a_shift(method, sigma, device):
    A, values = grid(13, 12)
    A, values = A - 3 * sp.identity(156), values - 3
    sigma = values[70].item() if sigma == "an eigenvalue" else sigma
    if isinstance(method, Preconditioned) and device.type != "cpu":  # the stand-in is slow
        w, V = np.linalg.eigh(A.toarray())
        method = Preconditioned(torch.from_numpy(V / (abs(w - sigma) + 0.01) @ V.T))
    result = eigsh(csr(A, device), 4, sigma=sigma, method=method)
    close(
        (result.eigenvalues - sigma).abs().sort().values, (values - sigma).abs().sort().values[:4]
    )
    assert_eigenpairs(A, result, 5)


@pytest.mark.parametrize(
    ("which", "expected"), [("SM", [-0.02, 0.01, 0.03]), ("LM", [-3, -2.9, 2.95])]
)
def test_magnitudes_of_an_indefinite_matrix_without_its_entries(which, expected):
    values = np.r_[
        -3, -2.9, np.linspace(-2.5, -0.2, 400), -0.02, 0.01, 0.03, np.linspace(0.2, 2.5, 400), 2.95
    ]
    close(eigsh(operator(csr(sp.diags(values))), 3, which=which).eigenvalues, expected)


def test_a_hidden_negative_value_does_not_pass_for_the_smallest_magnitude():
    A = sp.diags(np.r_[-0.004, 0.001, 0.002, np.linspace(0.01, 1, 50_000)])
    close(eigsh(A, 2, which="SM").eigenvalues, [0.001, 0.002])


@pytest.mark.parametrize(("name", "sigma"), [("Si2", 5.0), ("stokes64", 1.0)])
def test_interior_pairs_of_real_matrices_match_arpack(name, sigma, data):
    A = read(data, name)
    expected = np.sort(
        abs(sla.eigsh(A, 12, sigma=sigma, v0=np.cos(np.arange(A.shape[0])))[0] - sigma)
    )[:8]
    close((eigsh(A, 8, sigma=sigma).eigenvalues - sigma).abs().sort().values, expected, 1e-11)


def test_extended_vectors_of_a_long_path_are_right_to_rounding(device):
    with mpmath.workdps(30):
        exact = [
            [
                mpmath.cos(mpmath.pi * j * (2 * i + 1) / 4000) / mpmath.sqrt(1000 + 1000 * (j == 0))
                for j in range(4)
            ]
            for i in range(2000)
        ]
    V = torch.tensor([[float(entry) for entry in row] for row in exact], dtype=torch.float64)
    result = refine(csr(path(2000), device), V.float(), extended=True)
    assert (result.eigenvectors.cpu() - V).norm(dim=0).max() < 1e-15
    assert result.info.vector_errors.max() < 1e-15


@pytest.mark.parametrize("method", ["auto", "chebyshev"])
@pytest.mark.parametrize("mass", [False, True])
def test_extended_resolves_gaps_that_lapack_cannot(method, mass):
    n = 36
    A = planted([*np.linspace(0, 0.5, n - 4), *(1 + 1e-10 * np.arange(4))])[0]
    m = 4.0 ** (torch.arange(n).double() % 3 * mass)  # exact square roots, for the reference
    with mpmath.workdps(45):
        Q = mpmath.eigsy(mpmath.matrix(A.tolist()))[1]
    V = torch.tensor(
        [[float(Q[i, j]) for j in range(n - 3, n)] for i in range(n)], dtype=torch.float64
    )
    assert sine(torch.linalg.eigh(A).eigenvectors[:, -1:], V[:, -1:]) > 1e-9
    A, V = A * m.sqrt().outer(m.sqrt()), V / m.sqrt()[:, None]
    result = refine(A, noisy(V, 1e-6), M=m if mass else None, method=method, extended=True)
    assert (result.eigenvectors - V).norm(dim=0).max() < 1e-15


@pytest.mark.parametrize("method", ["auto", "chebyshev"])
@pytest.mark.parametrize(
    ("A", "k", "options", "distance"),
    [
        (sp.kron(sp.identity(33), sp.diags([1.0, 1.0], [-1, 1], (3, 3))), 6, {}, 2**0.5),
        (sp.diags(np.repeat([1.0, -1.0], 300)), 1, {}, 1),
        (sp.diags(np.repeat(np.arange(1.0, 11), 60)), 1, {"sigma": 5.5}, 0.5),
    ],
    ids=["forest", "signs", "sigma"],
)
def test_values_that_tie_on_either_side_are_parted(A, k, options, distance, method):
    result = eigsh(A, k, method=method, **options)
    close((result.eigenvalues - options.get("sigma", 0)).abs(), [distance] * k)
    assert_eigenpairs(A, result, 10)
    assert result.info.products < 50_000


def test_a_far_end_that_cannot_compete_costs_little():
    values = np.r_[np.linspace(0, 0.999, 3960), 1 + 1e-7 * np.arange(40)]
    both, one = (eigsh(sp.diags(values), 4, which=w, method="chebyshev") for w in ("LM", "LA"))
    close(both.eigenvalues, values[-4:])
    assert both.info.products < 2 * one.info.products


@pytest.mark.parametrize("sigma", [4.001, 4])
def test_a_shift_near_the_diagonal_keeps_the_fill_low(sigma, monkeypatch):
    fills, factor = [], factoring._splu
    monkeypatch.setattr(
        factoring, "_splu", lambda *given: fills.append((lu := factor(*given)).nnz) or lu
    )
    values = (line_values(90, 90)[:, None] + line_values(91, 91)).ravel()
    result = eigsh(sp.kronsum(line(90), line(91)), 6, sigma=sigma)
    close(result.eigenvalues, np.sort(values[np.argsort(abs(values - sigma))[:6]]))
    assert max(fills) < 1e6


@pytest.mark.parametrize("seed", range(20))
def test_a_tridiagonal_matrix_whose_couplings_span_many_decades(seed):
    random = torch.Generator().manual_seed(seed)
    d = torch.randint(2, (50, 12), generator=random).double()
    e = 10 ** -(12 * torch.rand(50, 11, generator=random).double()).square()
    A = d.diag_embed() + e.diag_embed(1) + e.diag_embed(-1)
    close(eigsh(A, 3, which="largest").eigenvalues, torch.linalg.eigvalsh(A)[:, -3:])


@pytest.mark.parametrize("sigma", [1e30, -1e18])
@pytest.mark.parametrize("n", [30, 400])
@pytest.mark.parametrize("form", ["dense", "sparse", "operator"])
def test_a_sigma_far_beyond_the_spectrum_gives_that_end(form, n, sigma):
    d = torch.linspace(-1, 1, n).double().roll(7)
    forms = {"dense": d.diag(), "sparse": d.diag().to_sparse_csr()}
    found = eigsh(forms.get(form, Operator(lambda B: d[:, None] * B, n)), 2, sigma=sigma)
    close(found.eigenvalues, d.sort().values[slice(-2, None) if sigma > 0 else slice(2)])


@pytest.mark.filterwarnings("ignore::torch_subeig.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(5))
def test_stages_keep_the_vectors_of_a_graded_laplacian_orthonormal(seed):
    points = 700 * torch.rand(100, generator=torch.Generator().manual_seed(seed)).double()
    W = (points[:, None] - points).square().neg().exp().fill_diagonal_(0)
    X = eigsh(W.sum(1).diag() - W, 92, which="largest").eigenvectors
    close(X.T @ X, torch.eye(92), 1e-11)
