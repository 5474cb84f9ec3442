"""Hermitian problems, against LAPACK and closed forms."""

import io

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch
from torch.autograd import gradcheck, gradgradcheck

import torch_subeig
from benchmarks.problems import by_products
from torch_subeig import GradientWarning, Operator, eigsh, refine, spectral_filter, svds

from .. import planted
from ..matrices import DOUBLE, close, randn

COMPLEX = torch.complex128
SIMPLE, REPEATED = [9.0, 7, 5, 4], [9.0, 7, 7, 7, 5, 5]


def noise(*shape, seed=0):
    return randn(*shape, seed=seed, dtype=COMPLEX)


def hermitian(top, n=120, seed=0):
    values = torch.cat([torch.tensor(top, dtype=DOUBLE), torch.linspace(2, -2, n - len(top))])
    Q = torch.linalg.qr(noise(n, n, seed=seed)).Q
    A = (Q * values) @ Q.mH
    return (A + A.mH) / 2, Q


def mass(n):
    B = noise(n, n, seed=5) / n**0.5
    return B @ B.mH / 4 + torch.eye(n)


def small(difference, tol=1e-12):
    assert difference.abs().max() <= tol


def assert_pairs(A, result, values, M=None, tol=1e-12):
    found, X = (part.detach().cpu() for part in result)
    MX = X.to(COMPLEX) if M is None else M @ X
    assert result.info.status == "converged"
    assert result.info.converged.all()
    assert result.info.residuals.shape == found.shape
    close(found, values, tol)
    small(A @ X.to(COMPLEX) - MX * found[..., None, :], tol)
    small(X.to(COMPLEX).mH @ MX - torch.eye(found.shape[-1]), tol)


FORMS = {
    "dense": torch.clone,
    "conjugate view": lambda A: A.conj().resolve_conj().conj(),
    "numpy": torch.Tensor.numpy,
    "csr": torch.Tensor.to_sparse_csr,
    "csc": torch.Tensor.to_sparse_csc,
    "coo": torch.Tensor.to_sparse_coo,
    "scipy csr": sp.csr_matrix,
    "scipy csc": sp.csc_matrix,
    "scipy lil": lambda A: sp.lil_matrix(A.numpy()),
    "LinearOperator": lambda A: by_products(A.numpy()),
    "Operator": lambda A: Operator(A.matmul, len(A), dtype=A.dtype),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_and_of_m(form):
    (A, _), M = hermitian(SIMPLE), mass(120)
    assert_pairs(A, eigsh(FORMS[form](A), 3), [5, 7, 9])
    values = scipy.linalg.eigvalsh(A, M)[-3:]
    assert_pairs(A, eigsh(A, 3, M=FORMS[form](M), which="largest"), values, M, 1e-11)


@pytest.mark.parametrize("method", ["auto", "wy", "chebyshev", "preconditioned", "davidson"])
def test_every_method_continues_the_start_at_repeated_values(method, device):
    A, Q = hermitian(REPEATED)
    start = (Q[:, :6] + 1e-6 * noise(120, 6))[:, [4, 1, 0, 2, 5, 3]] * noise(6, seed=3)
    result = refine(A.to(device), start.to(device), method=method)
    assert_pairs(A, result, [5, 7, 9, 7, 5, 7])
    if method != "wy":  # whose preprocessing turns a cluster's basis
        small(result.eigenvectors.cpu() - start / start.norm(dim=0), 1e-4)
    small((start.conj() * result.eigenvectors.cpu()).sum(0).angle())
    groups = result.info.clusters.tolist()
    assert [groups.count(group) for group in groups] == [2, 3, 1, 3, 2, 3]
    assert not result.info.cuts_cluster


@pytest.mark.parametrize("n", [12, 120])
@pytest.mark.parametrize("k", range(1, 7))
def test_k_may_cut_a_cluster(n, k):
    A, _ = hermitian(REPEATED, n)
    result = eigsh(A, k)
    assert_pairs(A, result, REPEATED[:k][::-1])
    assert (result.eigenvalues.diff() >= 0).all()
    assert result.info.cuts_cluster == (k in (2, 3, 5))


def test_equal_magnitudes_are_not_mixed():
    A, _ = hermitian([9.0, -9])
    values, X = eigsh(A, 1)
    close(values.abs(), [9])
    small(A @ X - X * values)


def test_a_start_without_rank_keeps_its_good_columns():
    A, Q = hermitian(SIMPLE)
    result = refine(A, torch.stack([Q[:, 1], 1j * Q[:, 1], Q[:, 0]], 1), which="largest")
    close(result.eigenvalues.sort().values, [5, 7, 9])
    small(result.eigenvectors[:, 2] - Q[:, 0])


def test_the_phase_of_a_cold_solve_does_not_depend_on_the_seed():
    A, _ = hermitian(SIMPLE)
    first, second = (eigsh(A, 3, seed=seed, method="chebyshev")[1] for seed in (1, 2))
    small(first - second)


@pytest.mark.parametrize("form", ["dense", "csr", "Operator"])
def test_real_and_complex_arguments_mix(form):
    A, Q = hermitian(SIMPLE)
    real, diagonal = A.real.contiguous(), torch.linspace(1, 2, 120, dtype=DOUBLE)
    values, V = torch.linalg.eigh(real)
    assert_pairs(real + 0j, refine(FORMS[form](real), 1j * V[:, -2:].float()), values[-2:])
    M = torch.diag(diagonal) + 0j
    assert_pairs(A, eigsh(FORMS[form](A), 2, M=diagonal), scipy.linalg.eigvalsh(A, M)[-2:], M)
    assert_pairs(A, eigsh(FORMS[form](A), 2, orthogonal_to=Q[:, 1]), [5, 9])


def test_types():
    A, _ = hermitian(SIMPLE)
    for given, options in ((A.cfloat(), {}), (A, {"dtype": torch.cfloat})):
        result = eigsh(given, 2, **options)
        assert [part.dtype for part in result] == [torch.float32, torch.complex64]
        assert_pairs(A, result, [7, 9], tol=2e-6)
    assert eigsh(A.cfloat(), 2, dtype=DOUBLE).eigenvectors.dtype == COMPLEX


@pytest.mark.parametrize("layout", [torch.strided, torch.sparse_coo, torch.sparse_csc])
@pytest.mark.parametrize("n", [10, 120])
def test_a_batch(layout, n):
    A = torch.stack([hermitian(top, n)[0] for top in (SIMPLE, REPEATED)])
    given = A if layout == torch.strided else A.to_sparse(layout=layout)
    assert_pairs(A, eigsh(given, 4), [[4, 5, 7, 9], [7, 7, 7, 9]])


def test_preconditioners_and_the_inverse_mass_get_complex_blocks():
    (A, _), M = hermitian(SIMPLE), mass(120)
    inverse = torch.linalg.inv(10 * torch.eye(120) - A)
    for apply in (inverse, inverse.numpy(), inverse.matmul):
        result = eigsh(A, 2, which="largest", method=torch_subeig.Preconditioned(apply))
        assert_pairs(A, result, [7, 9])
    result = eigsh(A, 2, M=FORMS["Operator"](M), M_inverse=torch.linalg.inv(M).matmul)
    assert_pairs(A, result, scipy.linalg.eigvalsh(A, M)[-2:], M, 1e-11)


def test_reports_have_k_columns():
    seen = []
    result = eigsh(hermitian(SIMPLE)[0], 3, callback=seen.append)
    assert {len(step.residuals) for step in (*seen, *result.info.history)} == {3}


@pytest.mark.parametrize("form", ["dense", "csr", "scipy csr"])
@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (2j, r"not Hermitian: A\[[37], [37]\] .* imaginary parts are 2.0 and 2.0"),
        (complex("nan"), r"not finite: A\[3, 7\]"),
    ],
)
def test_bad_entries_are_named_in_complex_terms(form, entry, message):
    A = hermitian(SIMPLE)[0]
    A[3, 7] = A[7, 3] = entry
    with pytest.raises(ValueError, match=message):
        eigsh(FORMS[form](A), 2)


def test_other_mistakes():
    A = hermitian(SIMPLE, 10)[0]
    with pytest.raises(ValueError, match="k = 11 exceeds the order of A, 10"):
        eigsh(A, 11)
    with pytest.raises(ValueError, match="diagonal must be real"):
        eigsh(A, 1, M=noise(10))
    with pytest.raises(ValueError, match="must map a complex"):
        eigsh(Operator(lambda B: B.real, 10, dtype=COMPLEX), 1)
    with pytest.raises(TypeError, match="float32 or float64"):
        torch_subeig.modified_lu(noise(10, 2))


def along(A, directions=3):
    """A function from a few real numbers to Hermitian matrices near A, and its argument."""
    E = noise(directions, *A.shape, seed=8) / len(A)
    return lambda t: A + ((E + E.mH) * t[:, None, None]).sum(0), randn(directions).mul(
        0
    ).requires_grad_()


@pytest.mark.parametrize("form", ["dense", "coo", "Operator"])
@pytest.mark.parametrize("top", [SIMPLE, REPEATED])
def test_gradcheck_on_the_iterative_path(form, top):
    (A, Q), b, n = hermitian(top), noise(120, 2, seed=4), 120
    (moved, t), rows = along(A), torch.arange(n * n)

    def loss(t):
        B = moved(t)
        given = {
            "dense": lambda: B,
            "coo": lambda: torch.sparse_coo_tensor(torch.stack([rows // n, rows % n]), B.flatten()),
            "Operator": lambda: Operator(B.matmul, n, B),
        }[form]()
        result = refine(given, Q[:, :4].cfloat(), which="largest", method="chebyshev")
        assert result.info.method == "chebyshev"
        return result[0].sum(), b.mH @ result[1] @ result[1].mH @ b

    assert gradcheck(loss, t, fast_mode=True)
    assert gradgradcheck(
        loss if top is SIMPLE else lambda t: loss(t)[1], t, eps=1e-2, atol=1e-6, fast_mode=True
    )


def test_gradcheck_in_complex_entries_and_the_mass():
    A, M = hermitian(SIMPLE)[0].requires_grad_(), mass(120).requires_grad_()

    def loss(A, M):
        values, X = eigsh(A + A.mH, 2, M=M + M.mH, which="largest", method="chebyshev")
        return values, X.abs().square()

    assert gradcheck(loss, (A, M), fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize("layout", [torch.strided, torch.sparse_csr, torch.sparse_csc])
def test_the_gradient_is_that_of_eigh(layout):
    A, weights = hermitian(SIMPLE)[0].requires_grad_(), randn(120, 3)
    leaf = A.detach() if layout == torch.strided else A.detach().to_sparse(layout=layout)
    leaf.requires_grad_()
    for values, X in (eigsh(leaf, 3), torch.linalg.eigh(A)):
        (values[-3:].square().sum() + (X[:, -3:].abs() * weights).sum()).backward()
    small(leaf.grad.to_dense() - A.grad, 1e-11)


def test_torch_func():
    A, weights = torch.stack([hermitian(SIMPLE, 8, s)[0] for s in (0, 1)]), randn(8, 2)
    start = torch.linalg.eigh(A[0])[1][:, -2:]

    def ours(B):
        return (refine(B + B.mH, start, which="LA")[1].abs().square().sum(1) * weights[:, 0]).sum()

    def theirs(B):
        return (torch.linalg.eigh(B + B.mH)[1][:, -2:].abs().square().sum(1) * weights[:, 0]).sum()

    small(torch.vmap(torch.func.grad(ours))(A) - torch.vmap(torch.func.grad(theirs))(A))
    moved, t = along(A[0])
    small(torch.sub(*(torch.func.hessian(lambda t, f=f: f(moved(t)))(t) for f in (ours, theirs))))


@pytest.mark.parametrize(
    ("top", "k", "loss", "message"),
    [
        (SIMPLE, 2, lambda values, X: X.real.sum(), "phase"),
        (REPEATED, 4, lambda values, X: X[0, 0].abs(), "basis"),
        (REPEATED, 4, lambda values, X: values[0], "weighs"),
        (REPEATED, 2, lambda values, X: values.sum(), "cuts"),
    ],
)
def test_a_loss_without_a_gradient_is_reported(top, k, loss, message):
    A = hermitian(top)[0].requires_grad_()
    with pytest.warns(GradientWarning, match=message):
        loss(*eigsh(A, k)).backward()
    assert A.grad.isfinite().all()


def test_a_loose_tolerance_raises_no_false_alarm():
    A = hermitian(SIMPLE)[0].requires_grad_()
    eigsh(A, 2, tol=1e-3, method="davidson")[1].abs()[0].sum().backward()
    assert A.grad.any()


@pytest.mark.parametrize("top", [SIMPLE, REPEATED])
def test_spectral_filter(top):
    (A, Q), signal = hermitian(top, 20), noise(20, 2, seed=2)
    (moved, t), V = along(A), Q[:, :4]
    expected = V * torch.tensor(top[:4], dtype=DOUBLE).sqrt() @ V.mH @ signal
    small(spectral_filter(A, V, torch.sqrt, signal) - expected)

    def filtered(t, signal):
        return spectral_filter(moved(t), V, torch.sqrt, signal, which="largest")

    assert gradcheck(filtered, (t, signal.requires_grad_()), fast_mode=True)
    assert gradgradcheck(filtered, (t, signal), fast_mode=True)


def test_a_real_matrix_filters_a_complex_signal():
    y = spectral_filter(torch.eye(3) * 4, torch.eye(3), torch.sqrt, torch.full((3,), 1 + 2j))
    assert y.dtype == torch.complex64
    small(y - (2 + 4j), 1e-6)


@pytest.mark.parametrize("form", ["dense", "csr"])
def test_the_refiner_keeps_order_and_phase_and_resumes(form):
    A, refiner = hermitian(SIMPLE)[0], torch_subeig.SubsetEigRefiner(3, which="largest")
    moved, before, file = along(A)[0], refiner(FORMS[form](A))[1], io.BytesIO()
    for step in range(1, 4):
        B = moved(torch.full((3,), 1e-3 * step))
        assert_pairs(B, result := refiner(FORMS[form](B)), torch.linalg.eigvalsh(B)[-3:])
        small(result[1] - before, 1e-3)
    torch.save(refiner.state_dict(), file)
    resumed = torch_subeig.SubsetEigRefiner(3, which="largest")
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    small(resumed(FORMS[form](B))[1] - result[1])


@pytest.mark.parametrize("form", ["dense", "csr", "csc", "scipy csc"])
@pytest.mark.parametrize("shape", [(40, 9), (9, 40), (130, 110)])
def test_svds(form, shape):
    A = noise(*shape)
    U, S, Vh = svds(FORMS[form](A), 3)
    close(S, torch.linalg.svdvals(A)[:3], 1e-11)
    small(torch.cat([A @ Vh.mH - U * S, A.mH @ U - Vh.mH * S]), 1e-10)
    small(svds(FORMS[form](A), 3, start=1j * Vh).Vh - 1j * Vh, 1e-9)


@pytest.mark.parametrize("values", [[5.0, 4, 3, 1, 0.5], [5.0, 4, 4, 1, 0.5]])
@pytest.mark.parametrize("form", ["dense", "coo"])
def test_the_gradient_of_svds(values, form):
    U, _, Vh = torch.linalg.svd(noise(5, 7), full_matrices=False)
    A = (U * torch.tensor(values) @ Vh).requires_grad_()

    def truncated(A):
        places = torch.ones(5, 7).nonzero().T
        U, S, Vh = svds(A if form == "dense" else torch.sparse_coo_tensor(places, A.flatten()), 3)
        return U * S @ Vh if values[1] != values[2] else U @ (U.mH @ A)

    assert gradcheck(truncated, A, fast_mode=True)
    with pytest.warns(GradientWarning, match="phase"):
        svds(A, 1).U.real.sum().backward()


@pytest.mark.parametrize("seed", [*range(11), *range(12, 19)])
def test_planted_problems(seed):
    problem = planted.complex_problem(seed)
    counts = planted.audit(problem, planted.solve(problem))
    assert counts.pop("columns")
    assert not any(counts.values()), problem.label


def test_a_ring_with_flux():
    n, flux = 400, 0.3
    shift = sp.diags([np.exp(1j * flux / n)] * 2, [1, 1 - n], (n, n))
    exact = np.sort(4 * np.sin((2 * np.pi * np.arange(n) + flux) / n / 2) ** 2)
    result = eigsh(2 * sp.identity(n) - shift - shift.conj().T, 5, which="smallest")
    close(result.eigenvalues, exact[:5], 1e-14)


@pytest.mark.parametrize("seed", range(8))
def test_residuals_that_add_up_within_a_cluster_still_meet_tol(seed):
    """For some seeds the first solve leaves a bound above tol, and a tighter one follows."""
    tol, Q = 1e-6, torch.linalg.qr(noise(150, 150, seed=seed)).Q
    values = torch.cat([torch.linspace(0, 0.9, 144), 1 + tol / 3 * torch.arange(6).double()])
    A = (Q * values) @ Q.mH
    found, X = result = eigsh(A, 4, tol=tol, method="davidson")
    assert result.info.status == "converged" and result.info.residuals.max() <= tol
    assert (A @ X - X * found).norm(dim=0).max() <= 1.01 * tol


def test_a_reordered_matrix_has_its_pairs(monkeypatch):
    n, random = 700, np.random.default_rng(0)
    hops = sp.csr_matrix((np.exp(6j * random.random(n)), (np.arange(n), random.permutation(n))))
    A = hops + hops.conj().T + sp.diags(np.r_[3, 4, 5, np.zeros(n - 3)])
    for name in ("_LEAST_ROWS", "_MANY_ROWS"):
        monkeypatch.setattr(f"torch_subeig._operators.sparse.{name}", 0)
    result, dense = eigsh(A, 3, which="largest", method="chebyshev"), torch.tensor(A.toarray())
    assert_pairs(dense, result, torch.linalg.eigvalsh(dense)[-3:])
