"""svds against LAPACK and finite differences."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch.autograd import gradcheck, gradgradcheck

from torch_subeig import ConvergenceError, ConvergenceWarning, GradientWarning, svds

from ..matrices import DOUBLE, close, orthogonal, randn


def with_values(values, m, n):
    values = torch.as_tensor(values, dtype=DOUBLE)
    return (orthogonal(m, len(values)) * values) @ orthogonal(n, len(values), seed=1).T


class Rectangle:
    """A matrix that shows only its products."""

    def __init__(self, A):
        self._A, self.shape, self.dtype = A, A.shape, A.dtype

    def __matmul__(self, B):
        return self._A @ B

    @property
    def T(self):
        return Rectangle(self._A.T)


def assert_triplets(A, result, tol=1e-12):
    (U, S, Vh), info, A = (part.detach().double().cpu() for part in result), result.info, A.double()
    expected = torch.linalg.svdvals(A)[..., : S.shape[-1]]
    first, eye = float(expected.max()), torch.eye(S.shape[-1]).expand(*S.shape, -1)
    assert info.status == "converged" and info.converged.shape == S.shape
    assert ((S - expected).abs() <= info.value_bounds).all()
    close(S, expected, tol * first)
    close(A @ Vh.mT, U * S[..., None, :], tol * first)
    close(A.mT @ U, Vh.mT * S[..., None, :], tol * first)
    close(U.mT @ U, eye, min(tol, 1e-6))
    close(Vh @ Vh.mT, eye, min(tol, 1e-6))


@pytest.mark.parametrize(
    "shape", [(1, 1), (9, 1), (30, 8), (8, 30), (2, 3, 20, 150), (700, 560), (560, 700)]
)
@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
def test_dense_matrices_and_batches(shape, dtype, device):
    A = randn(*shape, dtype=dtype)
    result = svds(A.to(device), min(5, *shape[-2:]))
    assert_triplets(A, result, 1e-12 if dtype == DOUBLE else 1e-6)
    assert result.U.dtype == result.S.dtype == result.Vh.dtype == dtype


LAYOUTS = {
    "scipy csr": sp.csr_matrix,
    "scipy csc": sp.csc_array,
    "scipy coo": sp.coo_matrix,
    "coo": torch.Tensor.to_sparse_coo,
    "csr": torch.Tensor.to_sparse_csr,
    "csc": torch.Tensor.to_sparse_csc,
}


@pytest.mark.parametrize("shape", [(300, 140), (140, 300), (140, 140)])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_sparse_matrices_and_their_gradients(layout, shape):
    dense = randn(*shape) * (randn(*shape, seed=1) > 1.5)
    A = LAYOUTS[layout](dense)
    assert_triplets(dense, svds(A, 4))
    if "scipy" not in layout:
        C, theirs = randn(*shape, seed=2), dense.clone().requires_grad_()
        for U, S, Vh in (svds(A.requires_grad_(), 4), torch.linalg.svd(theirs, False)):
            (C * (U[:, :4] * S[:4] ** 2 @ Vh[:4])).sum().backward()
        close(A.grad.to_dense(), theirs.grad * (dense != 0), 1e-9)


OPERATORS = {
    "object": Rectangle,
    "SciPy's": lambda A: aslinearoperator(A.numpy()),
    "of vectors": lambda A: LinearOperator(
        A.shape, A.numpy().dot, A.numpy().T.conj().dot, dtype=A.numpy().dtype
    ),
}


@pytest.mark.parametrize("shape", [(7, 3), (500, 320), (320, 500)])
@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE, torch.complex128])
@pytest.mark.parametrize("form", OPERATORS)
def test_operators(form, dtype, shape):
    A = with_values(1e20 / np.arange(1, min(shape) + 1), *shape).to(dtype)
    A = A * torch.exp(1j * randn(shape[1])) if dtype.is_complex else A
    U, S, Vh = result = svds(OPERATORS[form](A), 3)
    tol = 1e-5 if dtype == torch.float32 else 1e-12
    assert result.info.status == "converged" and U.dtype == dtype
    close(S / 1e20, [1, 1 / 2, 1 / 3], tol)
    assert ((U.mH @ A - S[:, None] * Vh) / 1e20).abs().max() < 10 * tol


def test_centred_sparse_components_need_no_dense_matrix():
    X = sp.random(900, 400, 0.02, "csr", random_state=0)
    mean = np.asarray(X.mean(0))
    centred = aslinearoperator(X) - aslinearoperator(np.ones((900, 1))) @ aslinearoperator(mean)
    assert_triplets(torch.from_numpy(X.toarray() - mean), svds(centred, 5))


def test_gradients_reach_what_an_operator_depends_on():
    A, C = with_values(1 / np.arange(1, 301), 400, 300).requires_grad_(), randn(400, 300)
    ours, theirs = (
        torch.autograd.grad((C * (U[:, :3] * S[:3] @ Vh[:3])).sum(), A)[0]
        for U, S, Vh in (svds(Rectangle(2 * A), 3), torch.linalg.svd(2 * A, False))
    )
    close(ours, theirs, 1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
@pytest.mark.parametrize("k", [60, 100, 150])
def test_many_triplets_have_the_signs_of_a_few(k, dtype):
    A = randn(150, 220, dtype=dtype)
    assert_triplets(A, result := svds(A, k), 1e-12 if dtype == DOUBLE else 1e-6)
    close(result.Vh[:3], svds(A, 3).Vh, 1e-4)


def test_a_sparse_batch_and_members_of_any_scale():
    A = randn(3, 12, 9) * torch.tensor([1e-200, 1, 1e200], dtype=DOUBLE)[:, None, None]
    for given in (A, A.to_sparse_coo()):
        close(svds(given, 2).S / torch.linalg.svdvals(A)[:, :2], torch.ones(3, 2))


@pytest.mark.parametrize("shape", [(800, 600), (600, 800)])
def test_a_start_costs_no_products_and_keeps_its_signs(shape):
    A = with_values(1 / np.arange(1, 601), *shape)
    cold = svds(A, 3, tol=1e-6)
    signs = torch.tensor([1.0, -1, -1])[:, None]
    warm = svds(moved := A + 1e-8 * randn(*shape), 3, start=cold.Vh * signs, tol=1e-6)
    assert_triplets(moved, warm, 1e-6)
    close(warm.Vh, cold.Vh * signs, 1e-4)
    assert warm.info.products <= cold.info.products


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_the_tolerance_holds_for_small_values_too(tol):
    A = with_values(np.r_[1, 0.01 * 0.99 ** np.arange(599)], 650, 600)
    U, S, Vh = result = svds(A, 4, tol=tol)
    assert result.info.status == "converged"
    assert (A.T @ U - Vh.T * S).norm(dim=0).max() <= tol


@pytest.mark.parametrize("layout", [torch.clone, torch.Tensor.to_sparse_csr])
@pytest.mark.parametrize(("dtype", "last"), [(DOUBLE, 1e-9), (torch.float32, 1e-7)])
@pytest.mark.parametrize("n", [40, 600])
def test_small_values_keep_their_digits(n, dtype, last, layout):
    A = with_values(last ** (np.arange(n) / 5), n + 9, n).to(dtype)
    result = svds(layout(A), 6)
    assert_triplets(A, result, 1e-12 if dtype == DOUBLE else 1e-6)
    close(result.S / torch.linalg.svdvals(A.double())[:6], torch.ones(6), 1e-5)


GRADED = np.r_[1, 1e-2, 1e-3, 1e-9, 1e-10, 1e-11 * np.linspace(1, 0, 2095) ** 4]


def graded():
    """Too large to be decomposed whole, and with each value spread over 30 rows."""
    turn = sp.block_diag([orthogonal(30).numpy()] * 70)
    return sp.csr_matrix(turn @ sp.diags(GRADED) @ turn)


@pytest.mark.parametrize("form", [sp.csr_matrix, aslinearoperator])
def test_small_values_of_a_large_matrix_keep_their_digits(form):
    result = svds(form(graded()), 5)
    assert result.info.status == "converged" and result.info.method != "direct"
    close(result.S, GRADED[:5], 1e-15)


def test_the_gradient_of_small_triplets_of_a_large_matrix():
    A = torch.from_numpy(graded()[:60, :60].toarray())
    whole, C = torch.from_numpy(graded().toarray()).to_sparse_csr().requires_grad_(), randn(60, 60)
    for U, S, Vh in (svds(whole, 4), torch.linalg.svd(A.requires_grad_())):
        (C * (U[:60, :4] * S[:4] @ Vh[:4, :60])).sum().backward()
    close(whole.grad.to_dense()[:30, :30], A.grad[:30, :30], 1e-5)


def test_digits_that_the_products_lack_are_reported():
    matrix = graded().astype(np.float32)
    A = Rectangle(torch.from_numpy(matrix.toarray()))
    result = svds(A, 5, on_failure="ignore")
    assert (abs(result.S - torch.from_numpy(GRADED[:5])) <= result.info.value_bounds).all()
    with pytest.warns(ConvergenceWarning):
        result = svds(A, 5, tol=1e-12)
    with pytest.raises(ConvergenceError) as caught:
        svds(A, 5, tol=1e-12, on_failure="raise")
    assert torch.equal(pickle.loads(pickle.dumps(caught.value)).result.S, result.S)


@pytest.mark.parametrize("n", [20, 600])
@pytest.mark.parametrize("rank", [0, 2])
def test_true_zeros_raise_no_alarm(rank, n):
    A = with_values([3, 1], n + 5, n) * rank
    assert_triplets(A, svds(A, 4))


@pytest.mark.parametrize("shape", [(7, 5), (5, 7), (2, 4, 4)])
def test_first_and_second_derivatives(shape):
    A, k = randn(*shape).requires_grad_(), 3
    assert gradcheck(lambda A: tuple(svds(A, k)), A, check_forward_ad=True)
    assert gradgradcheck(lambda A: tuple(svds(A, k)), A, fast_mode=True)
    assert gradgradcheck(lambda A: svds(A, k).S, A, fast_mode=True)


def weighted(B):
    return (randn(*B.shape, seed=5) * B).sum()


LOSSES = {
    "values": lambda U, S, Vh: S.pow(3).sum(),
    "left": lambda U, S, Vh: weighted(U @ U.T),
    "right": lambda U, S, Vh: weighted(Vh.T @ Vh),
    "polar": lambda U, S, Vh: weighted(U @ Vh) + S.sum(),
    "both sides": lambda U, S, Vh: weighted(U @ U.T) + weighted(Vh.T @ Vh) + S.square().sum(),
}


@pytest.mark.parametrize("shape", [(12, 9), (9, 12), (540, 520)])
@pytest.mark.parametrize("gap", [0, 1e-13, 1e-5])
@pytest.mark.parametrize("loss", LOSSES)
def test_gradients_are_exact_at_repeated_values(loss, gap, shape):
    values = np.r_[3, 2 + gap, 2, 2 - gap, 0.5 ** np.arange(min(shape) - 4)]
    A, E, h = with_values(values, *shape).requires_grad_(), randn(*shape, seed=3) / shape[0], 1e-4
    LOSSES[loss](*svds(A, 4)).backward()
    ends = (torch.linalg.svd(A.detach() + step * E, False) for step in (h, -h))
    ahead, behind = (LOSSES[loss](U[:, :4], S[:4], Vh[:4]) for U, S, Vh in ends)
    close((A.grad * E).sum(), (ahead - behind) / (2 * h), 1e-6)


@pytest.mark.parametrize("loss", [lambda A, U, Vh: U @ (U.mH @ A), lambda A, U, Vh: U @ Vh])
def test_the_identity_has_the_gradients_of_its_neighbours(loss):
    A = torch.eye(4, 3, dtype=DOUBLE).requires_grad_()
    near = (A.detach() + 1e-6 * randn(4, 3)).requires_grad_()
    loss(A, *svds(A, 3)[::2])[0, 1].backward()
    loss(near, *torch.linalg.svd(near, False)[::2])[0, 1].backward()
    close(A.grad, near.grad, 1e-5)


@pytest.mark.parametrize("power", [-1, 1, 2])
@pytest.mark.parametrize(("dtype", "gap"), [(torch.float32, 2e-4), (DOUBLE, 1e-9)])
def test_close_values_get_their_true_divided_difference(dtype, gap, power):
    A = torch.diag(torch.tensor([1 + gap, 1, 0.5, 0.2], dtype=dtype)).requires_grad_()
    U, S, Vh = svds(A, 2)
    (U * S**power @ Vh)[0, 1].backward()
    close(A.grad[0, 1] + A.grad[1, 0], power, 3e-3)


@pytest.mark.parametrize(
    ("k", "loss", "message"),
    [
        (2, lambda U, S, Vh: S.sum(), "cuts a cluster"),
        (3, lambda U, S, Vh: S[1], "weighs them"),
        (3, lambda U, S, Vh: weighted(Vh), "basis inside"),
        (3, lambda U, S, Vh: weighted(U * S.exp() @ Vh), "basis inside"),
        (3, lambda U, S, Vh: weighted(U * S @ Vh), r"U @ \(U.mH @ A\)"),
        (5, lambda U, S, Vh: weighted(U @ U.T), "zero one"),
    ],
)
def test_a_gradient_that_is_not_exact_is_finite_and_warns(k, loss, message):
    A = with_values([3, 2, 2, 1], 8, 5).requires_grad_()
    with pytest.warns(GradientWarning, match=message):
        loss(*svds(A, k)).backward()
    assert A.grad.isfinite().all()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"A": torch.ones(5)}, ValueError, "must be a matrix"),
        ({"A": torch.ones(0, 5)}, ValueError, "not empty"),
        ({"A": torch.ones(5, 4) * torch.nan}, ValueError, "not finite"),
        ({"A": sp.csr_matrix(np.full((5, 4), np.inf))}, ValueError, "not finite"),
        ({"dtype": torch.complex64}, TypeError, "A is real"),
        ({"A": [[1.0]]}, TypeError, "must be a dense or sparse"),
        ({"A": LinearOperator((5, 4), np.ones((5, 4)).dot)}, TypeError, "rmatvec"),
        ({"A": LinearOperator((4, 4), np.cumsum, np.cumsum)}, ValueError, "does not belong"),
        ({"A": Rectangle(torch.ones(5, 4) / 0)}, ValueError, "not finite"),
        ({"A": Rectangle(torch.ones(2, 5, 4))}, ValueError, "batch"),
        ({"A": Rectangle(randn(5, 4)), "steps": 1, "start": randn(2, 4)}, ValueError, "entries"),
        ({"k": 5}, ValueError, "exceeds the 4"),
        ({"k": 0}, ValueError, "k"),
        ({"start": torch.ones(4, 2)}, ValueError, "earlier Vh"),
        ({"start": torch.ones(1, 4)}, ValueError, "earlier Vh"),
        ({"start": torch.ones(3, 2, 4)}, ValueError, "earlier Vh"),
    ],
)
def test_bad_input_gets_an_error_that_names_the_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        svds(**{"A": randn(5, 4), "k": 2} | arguments)


def test_the_one_zero_value_of_a_square_matrix_has_vectors_with_a_gradient():
    random = torch.Generator().manual_seed(0)
    B, C = torch.randn(2, 4, 3, generator=random, dtype=torch.float64)

    def projector(A):
        u = svds(A, 4).U[:, 3]
        return u.outer(u)

    assert torch.autograd.gradcheck(lambda B: projector(B @ C.T), B.clone().requires_grad_())
