"""Input that is valid though it looks faulty, and so must be solved without an alarm."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse
import torch

import torch_subeig as ts

from ..matrices import DOUBLE, close, randn


@pytest.mark.parametrize("layout", [torch.clone, torch.Tensor.to_sparse_csr])
@pytest.mark.parametrize(("dtype", "size"), [(torch.float32, 1e-40), (DOUBLE, 1e-310)])
@pytest.mark.parametrize("n", [30, 400])
def test_denormal_entries(n, dtype, size, layout):
    g = randn(n, 3)
    A = (g @ g.T * size).to(dtype)
    expected = torch.linalg.eigvalsh(A.double() / size**0.5)[-2:] * size**0.5
    close(ts.eigsh(layout(A), 2, dtype=DOUBLE).eigenvalues / expected, [1, 1], 1e-10)


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
def test_an_outer_product_of_a_graded_vector(dtype):
    g = (randn(200) * torch.logspace(-12, 0, 200, dtype=DOUBLE)).to(dtype)
    values = ts.eigsh(g.outer(g), 64, which="LA").eigenvalues
    close(values / g.square().sum(), [0] * 63 + [1], 4 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("layout", [torch.clone, lambda L: L[0], lambda L: L[0].to_sparse_csr()])
@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_a_laplacian_that_was_built_under_autocast(half, layout):
    f = torch.nn.functional.normalize(randn(3, 150, 16).float(), dim=-1)
    with torch.autocast("cpu", half):
        W = (f @ f.mT).exp()
        roots = torch.diag_embed(W.sum(-1).rsqrt())
        L = layout(torch.eye(150) - roots @ W @ roots)
    dense = L.to_dense().double()
    assert L.dtype == torch.float32 and not torch.equal(dense, dense.mT)
    close(ts.eigsh(L, 3, which="SA")[0], torch.linalg.eigvalsh(dense + dense.mT)[..., :3] / 2, 1e-6)


def test_short_numbers_are_not_taken_for_rounded_ones():
    for A in ([[0, 128.0], [129, 0]], [[0, 1.0], [1.0078125, 0]]):
        with pytest.raises(ValueError, match="not symmetric"):
            ts.eigsh(torch.tensor(A), 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("batch", [(0,), (2, 0)])
def test_an_empty_batch_has_empty_results(batch, dtype):
    A, X = torch.zeros(*batch, 6, 6, dtype=dtype, requires_grad=True), torch.eye(6, 2)
    values, vectors = torch.linalg.eigh(A)
    for result in (ts.eigsh(A, 2), ts.refine(A, X, M=torch.ones(6)), ts.SubsetEigRefiner(2)(A)):
        torch.testing.assert_close(tuple(result), (values[..., :2], vectors[..., :2]))
        assert result.info.converged.shape == (*batch, 2) and "converged" in repr(result)
    U, S, Vh = torch.linalg.svd(A[..., :5], full_matrices=False)
    torch.testing.assert_close(tuple(ts.svds(A[..., :5], 5)), (U, S, Vh))
    ts.spectral_filter(A, X, torch.exp, X).abs().sum().backward()
    assert A.grad.shape == A.shape


@pytest.mark.parametrize("tol", [1e-1, 1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("which", ["above", "below"])
def test_a_loose_tolerance_keeps_to_its_side_of_sigma(which, tol):
    side, values = (1 if which == "above" else -1), 1 / np.linspace(0.1, 2, 120)
    found = ts.eigsh(np.diag(side * values), 4, sigma=side / 1.99, which=which, tol=tol)
    assert (side * found.eigenvalues > 1 / 1.99).all()
    close((side * found.eigenvalues).sort().values, np.sort(values)[1:5], 10 * tol)


@pytest.mark.parametrize("dtype", [DOUBLE, torch.complex128])
def test_one_entry_of_a_function_written_by_hand_is_reported(dtype):
    """The values' cotangents are equal here, as for a loss that has a gradient."""
    A = torch.diag(torch.tensor([4.0, 4, 1], dtype=dtype)).requires_grad_()
    values, X = ts.refine(A, torch.eye(3, 2))
    with pytest.warns(ts.GradientWarning, match="spectral_filter"):
        (X * values.sqrt() @ X.mH)[0, 1].real.backward()


def test_values_that_the_loss_cannot_tell_apart_are_reported():
    A = torch.diag(torch.tensor([1e-9, 2e-9, 1])).requires_grad_()
    values, X = ts.eigsh(A, 2, which="SA")
    with pytest.warns(ts.GradientWarning, match="spectral_filter"):
        (X * (-values).exp() @ X.T * randn(3, 3)).sum().backward()


def test_sizes_past_their_limits_are_refused_with_a_remedy():
    A, huge = torch.arange(200.0).diag(), scipy.sparse.eye(10**7, format="csr")
    for many_steps in (
        partial(ts.refine, A, A[:, -2:], which="largest"),
        partial(ts.svds, A, 2, start=A[-2:]),
        partial(ts.SubsetEigRefiner, 2, which="largest"),
    ):
        with pytest.raises(ValueError, match=r"at most 1,000,000.*Lower it"):
            many_steps(steps=10**6 + 1)
    for solve in (ts.eigsh, ts.svds):
        with pytest.raises(MemoryError, match="Lower k"):
            solve(huge, 10**6)
    indices = torch.arange(201).short()
    short = torch.sparse_csr_tensor(indices, indices[:-1], A.diag(), check_invariants=False)
    with pytest.raises(TypeError, match="int32 or int64"):
        ts.eigsh(short, 2)
