"""torch_subeig.scipy.eigsh on the iterative path. borrowed.py runs SciPy's own small cases."""

import inspect
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import torch_subeig
from benchmarks.problems import by_products
from torch_subeig.scipy import eigsh

from ..matrices import line, line_values, planted

N = 130
A = planted(np.linspace(0.2, 9, N) ** 1.5)[0].numpy()
M = planted(np.linspace(1, 2, N), seed=1)[0].numpy()
WHICH = ["LM", "SM", "LA", "SA", "BE"]


def chosen(values, ranked, k, which):
    order = np.argsort(abs(ranked) if which[1] == "M" else ranked)
    low = {"L": 0, "S": k, "B": k // 2}[which[0]]
    return np.sort(values[np.r_[order[:low], order[len(order) - k + low :]]])


def test_it_has_scipys_signature():
    ours, theirs = (
        [(p.name, p.default) for p in inspect.signature(f).parameters.values()]
        for f in (eigsh, sla.eigsh)
    )
    assert ours[: len(theirs)] == theirs


@pytest.mark.parametrize("which", WHICH)
@pytest.mark.parametrize("given", ["no sigma", "sigma", "OPinv", "buckling", "buckling OPinv"])
@pytest.mark.parametrize("mass", [False, True])
def test_modes(which, given, mass):
    B, sigma = M if mass else np.eye(N), None if given == "no sigma" else 3.1
    mode = "buckling" if "buckling" in given else "normal"
    exact = scipy.linalg.eigvalsh(A, B)
    ranked = exact if sigma is None else (exact if mode == "buckling" else 1) / (exact - sigma)
    inverse = np.linalg.inv(A - sigma * B) if "OPinv" in given else None
    values, X = eigsh(A, 3, M if mass else None, sigma, which, OPinv=inverse, mode=mode)
    np.testing.assert_allclose(values, chosen(exact, ranked, 3, which), 1e-10)
    assert abs(A @ X - B @ X * values).max() < 1e-9
    assert abs(X.T @ (A if mode == "buckling" else B) @ X - np.eye(3)).max() < 1e-10


def test_buckling_takes_an_indefinite_mass():
    G = M - 1.5 * np.eye(N)
    exact = 1 / scipy.linalg.eigvalsh(G, A)
    found = eigsh(A, 3, G, 1.0, mode="buckling", return_eigenvectors=False)
    np.testing.assert_allclose(found, chosen(exact, exact / (exact - 1), 3, "LM"), 1e-10)


def test_a_side_with_too_few_goes_on_at_the_far_end():
    found = eigsh(sp.diags(np.arange(200.0)), 4, sigma=197.5, which="LA")[0]
    np.testing.assert_allclose(found, [0, 1, 198, 199], atol=1e-11)


def test_with_opinv_a_is_never_applied():
    dummy = sla.LinearOperator((N, N), matvec=lambda _: 1 / 0, dtype=float)
    found = eigsh(dummy, 2, M, 0.0, OPinv=np.linalg.inv(A))[0]
    np.testing.assert_allclose(found, scipy.linalg.eigvalsh(A, M)[:2], 1e-10)


@pytest.mark.parametrize(("n", "rtol"), [(130, 1e-10), (2100, 1e-9)])
def test_opinv_beside_a_singular_mass(n, rtol):
    """The larger operator cannot be written out, so A itself must serve, unless it is a dummy."""
    K, mass = line(n), sp.diags(np.arange(n) % 2.0)
    inverse = sla.LinearOperator((n, n), sla.splu(K.tocsc()).solve)
    exact = sla.eigsh(K, 2, mass, 0.0)[0]
    np.testing.assert_allclose(eigsh(K, 2, mass, 0.0, OPinv=inverse)[0], exact, rtol)
    with pytest.raises(ValueError, match="M ") if n > 2048 else nullcontext():
        np.testing.assert_allclose(
            eigsh(sp.identity(n), 2, mass, 0.0, OPinv=inverse)[0], exact, rtol
        )


def test_minv_and_v0():
    options = {"M": by_products(M), "Minv": np.linalg.inv(M), "v0": np.ones(N)}
    for k in (1, 2):
        np.testing.assert_allclose(eigsh(A, k, **options)[0], scipy.linalg.eigvalsh(A, M)[-k:])


@pytest.mark.parametrize("which", WHICH)
@pytest.mark.parametrize("sigma", [None, 1.0])
def test_values_alone_come_in_scipys_order(which, sigma):
    D = np.diag([-9.5, -7.2, -3.3, -1.2, -0.3, 0.1, 0.7, 2, 2.5, 4, 8, 10])
    found = [f(D, 3, None, sigma, which, return_eigenvectors=False) for f in (eigsh, sla.eigsh)]
    np.testing.assert_allclose(*found)


def test_tol_is_relative_to_each_value():
    found = eigsh(line(2000), 2, which="SA", tol=1e-3)[0]
    np.testing.assert_allclose(found, line_values(2000, 2), 1e-3)


@pytest.mark.parametrize(
    ("given", "values", "vectors"), [("f", "f", "f"), ("i", "d", "d"), ("F", "f", "F")]
)
def test_types(given, values, vectors):
    assert [part.dtype.char for part in eigsh(line(9).astype(given), 2)] == [values, vectors]


def test_no_convergence():
    with pytest.raises(sla.ArpackNoConvergence) as caught:
        eigsh(by_products(line(3000)), 3, which="SA", maxiter=1)
    assert caught.value.eigenvectors.shape == (3000, 0)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"k": 0}, ValueError),
        ({"which": "XX"}, ValueError),
        ({"ncv": 3}, ValueError),
        ({"maxiter": 0}, ValueError),
        ({"M": np.eye(3)}, ValueError),
        ({"Minv": M}, ValueError),
        ({"OPinv": M}, ValueError),
        ({"sigma": 1, "mode": "other"}, ValueError),
        ({"v0": np.zeros(N)}, sla.ArpackError),
    ],
)
def test_mistakes_raise_what_scipy_raises(options, error):
    for solver in (eigsh, sla.eigsh):
        with pytest.raises(error):
            solver(A, **options)


@pytest.mark.parametrize("options", [{"v0": None}, {"maxiter": 3}, {"which": "BE"}])
def test_our_eigsh_points_to_it(options):
    with pytest.raises((TypeError, ValueError), match=r"torch_subeig\.scipy\.eigsh"):
        torch_subeig.eigsh(A, 2, **options)


def test_asymmetry_is_never_silent():
    B = np.triu(A)
    for given in (B, B[:9, :9], by_products(B)):
        with pytest.raises(ValueError, match="not symmetric"):
            eigsh(given, 2)
    with pytest.warns(UserWarning, match="not symmetric"):
        found = eigsh(by_products(B[:9, :9]), 2)[0]
    np.testing.assert_allclose(found, np.linalg.eigvalsh((B + B.T)[:9, :9] / 2)[-2:])


@pytest.mark.parametrize("solver", [eigsh, torch_subeig.eigsh])
@pytest.mark.parametrize("n", [50, 200])
def test_a_matvec_gets_vectors_even_inside_a_sum(solver, n):
    second = sla.LinearOperator((n, n), lambda x: -np.diff(x, 2, prepend=0, append=0), dtype=float)
    found = solver(second + by_products(sp.identity(n)), 3, which="SA")[0]
    np.testing.assert_allclose(found, 1 + line_values(n, 3))


@pytest.mark.parametrize("solver", [eigsh, torch_subeig.eigsh])
@pytest.mark.parametrize("returned", ["f", "d"])
def test_a_declared_float32_is_believed(solver, returned):
    single = sla.LinearOperator(
        (N, N), lambda x: (A.astype("f") @ x.astype("f")).astype(returned), dtype="f"
    )
    np.testing.assert_allclose(solver(single, 3)[0], np.linalg.eigvalsh(A)[-3:], 1e-5)


def test_a_float32_matrix_as_an_operator_keeps_its_exact_products():
    found = torch_subeig.eigsh(by_products(A.astype("f")), 3).eigenvalues
    np.testing.assert_allclose(found, np.linalg.eigvalsh(A.astype("f").astype("d"))[-3:], 1e-13)


@pytest.mark.parametrize("which", ["LM", "LA"])
def test_opinv_at_an_eigenvalue(which):
    sigma = np.linalg.eigvalsh(A)[0] + 1e-13
    solve = sla.splu(sp.csc_matrix(A - sigma * np.eye(N))).solve
    found = eigsh(A, 4, sigma=sigma, which=which, OPinv=sla.LinearOperator(A.shape, solve))[0]
    np.testing.assert_allclose(found, np.linalg.eigvalsh(A)[which == "LA" :][:4], 1e-9)


def test_the_exact_inverse_of_a_stiff_matrix():
    K = (line(200) @ line(200)).tocsc()
    found = eigsh(K, 6, sigma=0, OPinv=sla.LinearOperator(K.shape, sla.splu(K).solve, dtype=float))
    np.testing.assert_allclose(found[0], line_values(200, 6) ** 2, 1e-6)


@pytest.mark.parametrize("sigma", [-3.3, 7.6])
@pytest.mark.parametrize("which", ["LM", "SM", "LA", "SA", "BE"])
def test_cayley_mode_ranks_by_its_transform(which, sigma):
    d = np.arange(-20.0, 130.0) + 0.1
    ranks = (d + sigma) / (d - sigma)
    order = np.argsort(abs(ranks) if which[1] == "M" else ranks)
    chosen = {"L": order[-3:], "S": order[:3], "B": order[[0, -2, -1]]}[which[0]]
    found = eigsh(np.diag(d), 3, sigma=sigma, which=which, mode="cayley", maxiter=1e4)[0]
    np.testing.assert_allclose(found, np.sort(d[chosen]), atol=1e-10)


def test_operators_are_called_as_scipy_calls_them():
    d = np.arange(1.0, 151.0)

    class Own(sla.LinearOperator):
        args = None

        def _matvec(self, x):
            return d * x

    scale = d.__mul__
    both = sla.LinearOperator((150, 150), scale, scale, lambda X: d[:, None] * X, float)
    np.testing.assert_allclose(eigsh(Own(float, (150, 150)), 1)[0], [150])
    np.testing.assert_allclose(eigsh(both.T @ both, 2)[0], d[-2:] ** 2)
    np.testing.assert_allclose(eigsh(np.diag(d + 0j), 1, which="SR")[0], [1])


@pytest.mark.parametrize("which", ["LM", "LA", "SA"])
@pytest.mark.parametrize(
    ("unit", "dtype"), [(1, float), (1e-14, float), (1e12, complex), (1, "f4")]
)
def test_a_given_inverse_spares_a_consistent_mass_its_factorization(
    unit, dtype, which, monkeypatch
):
    monkeypatch.setattr("torch_subeig._operators.factoring.factor_mass", None)
    K, M = line(400).astype(dtype), (unit * (sp.identity(400) - line(400) / 6)).astype(dtype)
    values, sigma = line_values(400, 400) / (1 - line_values(400, 400) / 6) / unit, 1.01 / unit
    solve = sla.splu(sp.csc_matrix(K - sigma * M).astype(dtype)).solve
    inverse = sla.LinearOperator(K.shape, solve, dtype=dtype)
    found, X = eigsh(K, 4, M=M, sigma=sigma, which=which, OPinv=inverse)
    ranks = {"LM": -1 / abs(values - sigma), "LA": 1 / (sigma - values), "SA": 1 / (values - sigma)}
    error = 1e-4 if dtype == "f4" else 1e-10
    np.testing.assert_allclose(found, np.sort(values[ranks[which].argsort()[:4]]), error)
    assert abs(X.conj().T @ M @ X - np.eye(4)).max() < error
    assert abs(K @ X - M @ X * found).max() < error * abs(X).max()
