"""Batches: each member's own pairs, verdict and gradient, whichever solver takes it."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from torch_subeig import GradientWarning, SubsetEigRefiner, eigsh, refine, spectral_filter

from .. import batched
from ..matrices import DOUBLE, close, noisy, planted, randn, sine

FALLING = 0.9 ** torch.arange(600, dtype=DOUBLE)


def batch_of(*spectra):
    pairs = [planted(values, seed) for seed, values in enumerate(spectra)]
    return map(torch.stack, zip(*pairs, strict=True))


@pytest.mark.parametrize("seed", [*range(24), 385, 10250087])
def test_the_trust_generator_finds_nothing_wrong(seed):
    """The last two have a triple that rounding splits, and a start at tiny values of no end."""
    counts = batched.audit(batched.problem(seed))
    assert {*+counts} <= {"columns", "gradients"} and counts["columns"]


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
def test_large_members_continue_their_starts(dtype, device):
    A, Q = batch_of(FALLING, 1e3 * FALLING**2, -FALLING)
    result = refine(A.to(device, dtype), noisy(Q[:, :, [2, 0, 1]], 1e-3).to(device, dtype))
    close(result.eigenvectors, Q[:, :, [2, 0, 1]], 10 * torch.finfo(dtype).eps + 1e-13)


def test_a_hard_member_is_solved_beside_the_rest():
    A, _ = batch_of(FALLING, torch.linspace(1, 0, 600) ** 0.02, FALLING, FALLING)
    A[3] *= 1e200
    result = eigsh(A, 4, which="largest")
    assert result.info.converged.all()
    close(result.eigenvalues / torch.linalg.eigvalsh(A)[:, -4:], torch.ones(4, 4))


def test_a_refiner_catches_a_pair_that_enters_one_member():
    (A, Q), refiner = batch_of(FALLING, FALLING), SubsetEigRefiner(3, which="largest", tol=1e-6)
    before = refiner(A.float())
    A[1] += 0.82 * Q[1, :, -1].outer(Q[1, :, -1])
    after = refiner(A.float())
    close(after.eigenvalues, [[0.81, 0.9, 1], [0.82, 0.9, 1]], 1e-6)
    close(after.eigenvectors[:, :, 1:], before.eigenvectors[:, :, 1:], 1e-4)


@pytest.mark.parametrize("n", [12, 600])
def test_each_member_has_its_own_clusters(n):
    values = FALLING[:n].repeat(3, 1)
    values[1, 1], values[2, 3] = values[1, 0], values[2, 2]
    A, Q = batch_of(*values)
    result = eigsh(A.requires_grad_(), 3, which="largest")
    assert result.info.clusters.tolist() == [[0, 1, 2], [0, 1, 1], [0, 1, 2]]
    assert result.info.cuts_cluster and sine(result.eigenvectors[1], Q[1, :, :3]) < 1e-12
    c = randn(n, 1)
    (gradient,) = torch.autograd.grad(
        (c * result.eigenvectors[:2] ** 2).sum(), A, retain_graph=True
    )
    X, rest = Q[1, :, :3], Q[1, :, 3:]
    Z = rest @ (rest.T @ (c * X) / (values[1, :3] - values[1, 3:, None]))
    close(gradient[1], Z @ X.T + X @ Z.T, 1e-10)
    with pytest.warns(GradientWarning, match="cuts a cluster"):
        (c * result.eigenvectors[2] ** 2).sum().backward()


def test_a_member_gets_the_signs_that_it_has_alone():
    for n in (20, 600):
        A, _ = batch_of(FALLING[:n], FALLING[:n])
        close(eigsh(A, 3).eigenvectors[1], eigsh(A[1], 3, method="chebyshev").eigenvectors)


def test_an_error_in_one_member_is_raised():
    A, _ = batch_of(FALLING[:9], FALLING[:9])
    A[1, 2, 3] += 1
    with pytest.raises(ValueError, match="not symmetric"):
        eigsh(A, 2)


def test_each_member_may_have_its_own_diagonal_mass():
    (A, _), masses = batch_of(FALLING[:7], FALLING[1:8], FALLING[2:9]), randn(3, 7).exp()
    roots = masses.rsqrt()
    expected = torch.linalg.eigvalsh(A * roots[:, None] * roots[:, :, None])[:, -2:]
    close(eigsh(A, 2, M=masses).eigenvalues, expected)
    assert gradcheck(
        lambda m: tuple(eigsh(A, 2, M=m)), masses.requires_grad_(), check_forward_ad=True
    )


def test_a_square_mass_stays_one_matrix():
    (A, _), (M, _) = batch_of(*FALLING[:9].view(3, 3)), planted([1, 2, 3])
    close(eigsh(A, 2, M=M).eigenvalues[1], eigsh(A[1], 2, M=M).eigenvalues)


def test_vmap_and_spectral_filter_take_a_batch():
    A, _ = batch_of(FALLING[:30], 2 * FALLING[:30])
    values, V = torch.linalg.eigh(A)
    gradients = torch.vmap(torch.func.grad(lambda B: eigsh(B, 2).eigenvalues.sum()))(A)
    V, B = V[:, :, -2:], randn(2, 30, 4)
    close(gradients, V @ V.mT)
    close(
        spectral_filter(A, noisy(V, 1e-3), torch.exp, B),
        V @ (values[:, -2:, None].exp() * (V.mT @ B)),
    )


def sparse_batch(n):
    bands = randn(2, 3, n).diag_embed() + randn(2, 3, n - 1, seed=1).diag_embed(1)
    return bands + bands.mT


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc])
@pytest.mark.parametrize("n", [6, 400])
def test_a_sparse_batch_has_the_dense_pairs_and_a_sparse_gradient(layout, n):
    dense = sparse_batch(n).requires_grad_()
    sparse, c = dense.detach().to_sparse(layout=layout).requires_grad_(), randn(n, 1)
    for A in (dense, sparse):
        values, X = eigsh(A, 2, which="smallest")
        close(values, torch.linalg.eigvalsh(dense.detach())[..., :2])
        (values.sum() + (c * X**2).sum()).backward()
    assert sparse.grad.layout != torch.strided
    close(sparse.grad.to_dense(), dense.grad * (dense != 0), 1e-9)


def test_the_values_of_a_sparse_batch_have_two_derivatives():
    A = sparse_batch(4)[0].to_sparse_csr()
    M = (4 * torch.eye(4) + A.to_dense()[:1] / 4).to_sparse_coo()

    def function(values):
        B = torch.sparse_csr_tensor(A.crow_indices(), A.col_indices(), values, A.shape)
        return tuple(eigsh(B, 2, M=M, check=False))

    direction = (A.to_dense() ** 2).to_sparse_csr().values()
    t = torch.zeros((), dtype=DOUBLE, requires_grad=True)
    assert gradcheck(lambda t: function(A.values() + t * direction), t)
    assert gradgradcheck(lambda t: function(A.values() + t * direction), t)


@pytest.mark.parametrize(
    ("offsets", "columns", "message"),
    [
        ([0, 1, 2], [0, 2], "out of range"),
        ([0, 1, 1], [0, 1], "index pointers"),
        ([0, 3, 2], [0, 1], "index pointers"),
    ],
)
def test_an_index_may_not_leave_its_member(offsets, columns, message):
    indices = torch.tensor([offsets, [0, 1, 2]]), torch.tensor([columns, [0, 1]])
    A = torch.sparse_csr_tensor(*indices, torch.ones(2, 2), (2, 2, 2), check_invariants=False)
    with pytest.raises(ValueError, match=message):
        eigsh(A, 1)


@pytest.mark.parametrize("copies", [1, 2, 3, 9])
def test_a_cut_cluster_that_reaches_beyond_the_values_found_by_bisection(copies):
    values = torch.linspace(0, 1, 150, dtype=torch.float64)
    values[-2 - copies : -2] = values[-3].item()
    Q = torch.linalg.qr(randn(150, 150)).Q
    A = ((Q * values) @ Q.T).expand(3, -1, -1).clone().requires_grad_()
    result = eigsh(A, 3, which="largest")
    assert result.info.method == "direct" and result.info.cuts_cluster == (copies > 1)
    weights, x = randn(150, seed=1), Q[:, -1]
    (result.eigenvectors[..., -1] @ weights).square().sum().backward()
    shares = (Q.T @ weights / (1 - values)).nan_to_num(0, 0, 0)
    half = torch.outer(Q @ shares, x) * (x @ weights)
    assert (A.grad - half - half.T).norm() < 1e-10 * half.norm()
