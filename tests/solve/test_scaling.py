"""Badly scaled matrices and masses: the right digits, or a report that says why not."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch

from benchmarks.problems import by_products
from torch_subeig import ConvergenceWarning, Operator, SubsetEigRefiner, eigsh, refine

from .. import structured
from ..matrices import DOUBLE, close, csr, line, line_values, noisy, operator, randn, read, sine

FORMS = {"dense": lambda A: csr(A).to_dense(), "csr": csr, "operator": lambda A: operator(csr(A))}
each_form = pytest.mark.parametrize("form", FORMS)


def with_corner(n, entry):
    A = line(n).tolil()
    A[0, 0] = entry
    return A.tocsr()


def assert_digits(result, expected, digits=12):
    values = result.eigenvalues.detach().double().sort().values.numpy()
    assert result.info.status == "converged"
    assert values == pytest.approx(np.sort(expected), rel=10.0**-digits, abs=0)


@each_form
@pytest.mark.parametrize("n", [20, 200])
@pytest.mark.parametrize("huge", [1e9, 1e20, 1e40])
@pytest.mark.parametrize("sign", [1, -1])
def test_one_huge_entry_spoils_neither_end(sign, huge, n, form):
    A = FORMS[form](sp.diags(sign * np.r_[1:n, huge]))
    ends = ["smallest", "largest"][::sign]
    low = eigsh(A, 3, which=ends[0])
    assert_digits(low, sign * np.r_[1:4])
    assert sine(low.eigenvectors, torch.eye(n, 3).double()) < 1e-12
    assert low.info.vector_errors.max() < 1e-9 and len(low.info.clusters.unique()) == 3
    assert_digits(eigsh(A, 3, which=ends[1]), sign * np.r_[n - 2, n - 1, huge])


@each_form
@pytest.mark.parametrize(
    "options", [{"which": "smallest"}, {"sigma": 0}, {"which": "SA", "method": "preconditioned"}]
)
@pytest.mark.parametrize("warm", [False, True])
def test_a_penalty_fixes_a_boundary(warm, options, form):
    if form == "operator" and "method" in options:
        pytest.skip("an operator is not factored on request")
    A, waves = FORMS[form](with_corner(1000, 1e12)), torch.arange(1000.0).double() * torch.pi / 1000
    start = noisy(torch.outer(waves, torch.arange(1, 4)).sin(), 1e-3)
    result = refine(A, start, **options) if warm else eigsh(A, 3, **options)
    assert_digits(result, line_values(999, 3))
    assert result.info.value_bounds.max() < 1e-13


def test_a_start_is_followed_and_extended_beside_a_penalty():
    waves = torch.outer(torch.arange(1000.0).double() * torch.pi / 1000, torch.tensor([3, 2])).sin()
    result = refine(with_corner(1000, 1e20), noisy(waves, 1e-4), extended=True)
    assert_digits(result, line_values(999, 3)[1:], 14)
    close(result.eigenvectors, waves / 500**0.5, 1e-15)


@pytest.mark.parametrize("form", ["dense", "csr"])
@pytest.mark.parametrize("stiffness", [2.0**30, 2.0**43])
def test_a_stiff_tie_keeps_its_digits(stiffness, form):
    """Two tied nodes act as one of twice the mass, up to 1 / stiffness."""
    tie = sp.coo_matrix(([1, -1, -1, 1], ([99, 99, 100, 100], [99, 100, 99, 100])), (300, 300))
    masses = np.diag(1.0 + (np.arange(299) == 99))
    expected = scipy.linalg.eigh(masses, line(299).toarray(), eigvals_only=True)[-3:]
    assert_digits(eigsh(FORMS[form](line(300) + stiffness * tie), 3, which="SA"), 1 / expected, 10)


@each_form
@pytest.mark.parametrize("light", [1e-14, 1e-30, 0])
@pytest.mark.parametrize("options", [{"which": "smallest"}, {"sigma": 0}])
def test_light_and_missing_masses(options, light, form):
    """Without mass, every other node only halves the stiffness between its neighbours."""
    masses = np.where(np.arange(601) % 2, 1, light)
    result = eigsh(FORMS[form](line(601)), 3, M=masses, **options)
    assert_digits(result, line_values(300, 3) / 2, 11)
    values, X = (part.numpy() for part in result)
    assert abs(X.T @ (masses[:, None] * X) - np.eye(3)).max() < 1e-13
    assert abs(line(601) @ X - masses[:, None] * X * values).max() < 1e-14


@pytest.mark.parametrize("n", [41, 601])
def test_the_largest_finite_values_of_a_semidefinite_mass(n):
    result = eigsh(line(n), 3, M=np.arange(n) % 2.0)
    assert_digits(result, line_values(n // 2, n // 2)[-3:] / 2)
    with pytest.raises(ValueError, match=f"exceeds the {n // 2} pairs"):
        eigsh(line(n), n // 2 + 1, M=np.arange(n) % 2.0)


def test_unknowns_that_are_in_neither_matrix_stay_zero():
    A = sp.block_diag([line(200), sp.csr_matrix((5, 5))])
    result = eigsh(A, 3, M=np.r_[np.ones(200), np.zeros(5)], which="smallest")
    assert_digits(result, line_values(200, 3), 11)
    assert not result.eigenvectors[200:].any()


def test_lagrange_multipliers_and_a_mass_without_zero_rows():
    fixed = sp.csr_matrix(([1.0], ([0], [0])), (1, 300))
    A, M = sp.bmat([[line(300), fixed.T], [fixed, None]]), np.r_[np.ones(300), 0]
    assert_digits(eigsh(A, 3, M=M, sigma=0), line_values(299, 3))
    M = sp.kron(sp.identity(150), np.ones((2, 2)))
    expected = scipy.linalg.eigh(M.toarray(), line(300).toarray(), eigvals_only=True)[-3:]
    assert_digits(eigsh(line(300), 3, M=M, which="smallest"), 1 / expected, 10)


def test_the_singular_mass_of_a_real_structure(data):
    A, M = read(data, "bcsstk13"), read(data, "bcsstm13")
    expected = sla.eigsh(A, 6, M, sigma=0, v0=np.ones(A.shape[0]))[0]
    assert_digits(eigsh(A, 6, M=M, sigma=0), expected, 9)


@pytest.mark.parametrize(
    ("A", "options"),
    [
        (sp.diags(np.r_[1:200, [1e20] * 200]), {"method": "chebyshev"}),
        (by_products(sp.diags(np.r_[1:2000, [1e20] * 1000])), {}),
    ],
)
def test_digits_that_are_out_of_reach_are_reported(A, options):
    with pytest.warns(ConvergenceWarning, match="badly scaled"):
        info = eigsh(A, 3, which="smallest", **options).info
    assert info.status != "converged" and not info.converged.any() and info.vector_errors.min() == 1


def test_a_few_stiff_rows_are_deflated_where_nothing_can_be_factored():
    d = torch.cat([torch.arange(1.0, 2998), torch.tensor([1e14, 1e20, 3e20])]).double()
    result = eigsh(operator(csr(sp.diags(d.numpy()))), 3, which="smallest")
    assert_digits(result, [1, 2, 3])


def test_an_explicit_tolerance_keeps_its_meaning_but_warns():
    with pytest.warns(ConvergenceWarning, match="tol leaves no digit"):
        info = eigsh(sp.diags(np.r_[1:200, 1e20]), 3, which="smallest", tol=1e-10).info
    assert info.status == "converged" and info.residuals.max() <= 1e-10


@each_form
def test_true_zeros_raise_no_alarm(form):
    star = sp.coo_matrix((np.ones(599), (np.zeros(599), np.arange(1, 600))), (603, 603))
    L = sp.csgraph.laplacian(star + star.T)
    close(eigsh(FORMS[form](L), 5, which="smallest").eigenvalues, [0, 0, 0, 0, 1], 1e-11)


@pytest.mark.parametrize("method", ["auto", "preconditioned"])
@pytest.mark.parametrize("entry", [-1e6, -1e25])
def test_an_outlier_among_the_wanted_does_not_slow_the_rest(entry, method):
    result = eigsh(with_corner(600, entry), 3, which="smallest", method=method)
    assert_digits(result, np.r_[entry, line_values(599, 2)], 7 if entry == -1e6 else 10)
    assert result.info.iterations < 20
    close(result.eigenvectors.T @ result.eigenvectors, torch.eye(3), 1e-14)


@each_form
def test_values_that_decay_fast(form):
    assert_digits(eigsh(FORMS[form](sp.diags(0.1 ** np.arange(520))), 12), 0.1 ** np.arange(12))


@pytest.mark.parametrize("tol", [None, 1e-13])
def test_a_gaussian_kernel(tol):
    x = torch.linspace(-3, 3, 600, dtype=DOUBLE)
    K = torch.exp(-0.1 * (x - x[:, None]) ** 2)
    result = eigsh(operator(K), 10, which="largest", tol=tol)
    close(result.eigenvalues, torch.linalg.eigvalsh(K)[-10:], 1e-12)
    assert result.info.status == "converged"


def test_a_cantilever_buckles_under_eulers_loads():
    h, K, G = 0.01, np.zeros((202, 202)), np.zeros((202, 202))
    lengths = np.outer([1, h, 1, h], [1, h, 1, h])
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) / h**3
    axial = np.array([[36, 3, -36, 3], [3, 4, -3, -1], [-36, -3, 36, -3], [3, -1, -3, 4]]) / 30 / h
    for e in range(0, 200, 2):
        K[e : e + 4, e : e + 4] += bending * lengths
        G[e : e + 4, e : e + 4] += axial * lengths
    for form in (np.array, sp.csr_matrix):
        result = eigsh(form(G[2:, 2:]), 3, M=form(K[2:, 2:]), which="largest")
        assert_digits(result, 4 / np.pi**2 / np.array([25, 9, 1]), 6)


@pytest.mark.parametrize("kind", ["penalty", "outlier", "light", "massless"])
def test_gradients_match_those_of_the_reduced_problem(kind):
    """Each problem is a well scaled one in disguise, which eigh can differentiate."""
    p, weights = (1 + randn(120) / 20).requires_grad_(), randn(120, 2, seed=3)
    A = torch.from_numpy(line(120).toarray()) * torch.outer(p, p)
    values, V = torch.linalg.eigh(A)
    whole, options = torch.block_diag(A, torch.ones(1, 1)), {"k": 2}
    if kind in ("penalty", "outlier"):
        options["k"] += kind == "outlier"
        whole = whole + torch.diag(
            (torch.arange(121) == 120) * (1e22 if kind == "penalty" else -1e22)
        )
    else:  # the last unknown, which follows the first, adds nothing to the energy
        link = torch.zeros(121, dtype=DOUBLE).index_put((torch.tensor([0, 120]),), -p[:2])
        whole = torch.block_diag(A, torch.zeros(1, 1)) + torch.outer(link, link)
        options["M"] = torch.cat([torch.ones(120), torch.tensor([1e-20 * (kind == "light")])])
    ours, X = eigsh(whole, which="smallest", **options)

    def gradient(values, X):
        return torch.autograd.grad(values.sum() + (X**2 * weights).sum(), p, retain_graph=True)[0]

    close(gradient(ours[-2:], X[:120, -2:]), gradient(values[:2], V[:, :2]), 1e-10)


def test_a_refiner_tracks_a_badly_scaled_matrix():
    refiner = SubsetEigRefiner(2, which="smallest")
    first = refiner(with_corner(500, 1e18))
    second = refiner(1.01 * with_corner(500, 1e18))
    assert_digits(second, 1.01 * line_values(499, 2), 10)
    close(second.eigenvectors, first.eigenvectors, 1e-9)


def test_a_float32_operator_says_when_its_digits_are_gone():
    d = torch.cat([torch.arange(1.0, 3000), torch.full((200,), 1e12)])
    with pytest.warns(ConvergenceWarning, match="badly scaled"):
        eigsh(Operator(d[:, None].mul, len(d), dtype=torch.float32), 2, which="smallest")


def test_stiff_vectors_are_purified_even_if_that_raises_their_residuals_a_little():
    """With 46 masses of 1e-24, their errors would otherwise move the values by 1e-5."""
    counts = structured.audit(structured.problem(2150701))
    assert {*+counts} == {"columns", "gradients"}
