"""Fixed work on the stand-in for a GPU: the same steps, and no waits."""

from unittest import mock

import pytest
import scipy.sparse as sp
import torch

from torch_subeig import (
    SubsetEigRefiner,
    eigsh,
    refine,
    svds,
)
from torch_subeig._methods import blocks

from ..matrices import close, csr, line, randn
from ..stand_in import stand_in
from .fixed_work import BASE, FORMS, SPECTRUM, TOP, dtypes, methods


@pytest.mark.parametrize("form", ["hub", "batch"])
def test_the_emulated_cuda_kernels_take_the_same_steps(form):
    """One row is long enough for a block of its own, and the list of hubs names a second."""
    star = sp.lil_matrix(line(140))
    star[0, 2:], star[2:, 0] = 0.05, 0.05
    A = csr(star) if form == "hub" else torch.stack([BASE[:20, :20], BASE[20:40, 20:40]])

    def solved(device):
        leaf, start = A.detach().to(device).requires_grad_(), randn(A.shape[-1], 2).to(device)
        values, X = refine(leaf, start, which="LA", steps=3)
        return values, X, torch.autograd.grad(X[..., 1, :].sum(), leaf)[0].cpu().to_dense()

    expected = solved("cpu")
    with stand_in(emulated=True) as gpu:
        for ours, theirs in zip(solved(gpu.device), expected, strict=True):
            close(ours, theirs.detach(), 1e-9)


@dtypes
@pytest.mark.parametrize("n", [6, 120])
def test_a_batch_of_starts_becomes_orthonormal_whatever_its_rank(device, dtype, n):
    B = randn(5, n, 6)
    B[1, :, 2], B[2, :, 3:], B[3, :, 2:] = B[1, :, 0], 0, 1
    B[4, :, 2:] = B[4, :, :1] + B[4, :, 2:] * 10.0 ** -torch.arange(3.0, 15, 3)
    Q = blocks.orthonormal(B.to(device, dtype)).cpu().double()
    tol = 50 * torch.finfo(dtype).eps
    close(Q.mT @ Q, torch.eye(6).expand(5, 6, 6), tol)
    close(Q[..., :2] @ (Q[..., :2].mT @ B[..., :2]), B[..., :2], tol)


class TestOnTheStandIn:
    @staticmethod
    def steady_work(gpu, solve, matrix):
        """What the device did in a step and its backward, after some others."""
        signal = randn(120).to(gpu.device)
        for seed in range(3):
            leaf, A = matrix((BASE + torch.diag(randn(120, seed=seed)) / 50).to(gpu.device))
            gpu.clear()
            with mock.patch.object(gpu, "transfer", wraps=gpu.transfer) as transfer:
                values, X = result = solve(A)
                (values.sum() + (signal.to(X) @ X).square().sum()).backward()
            assert not seed or result.info.status == "stopped"
            if seed:
                assert not gpu.waits and not transfer.called and leaf.grad is not None
                yield list(gpu.operators), list(gpu.launches)
        assert result.info.residuals.max() < 0.1 and len(gpu.waits) == 1

    @methods
    @pytest.mark.parametrize("form", ["dense", "batch", "csr", "operator", "mass"])
    def test_a_steady_step_neither_waits_nor_uploads_nor_changes_shape(self, gpu, form, method):
        def matrix(A):
            A = (torch.stack([A, A]) if form == "batch" else A).float()
            leaf = (csr(A.cpu(), gpu.device) if form == "csr" else A).requires_grad_()
            return leaf, FORMS["operator"](leaf) if form == "operator" else leaf

        M = torch.ones(120, device=gpu.device) if form == "mass" else None
        refiner = SubsetEigRefiner(3, which="LA", steps=6, method=method, M=M)
        first, second = self.steady_work(gpu, refiner, matrix)
        assert first == second

    def test_refine_does_not_wait_either(self, gpu, allow_tf32):
        allow_tf32()
        start = TOP.float().to(gpu.device)
        solve = lambda A: refine(A, start, which="LA", steps=6)  # noqa: E731
        first, second = self.steady_work(gpu, solve, lambda A: [A.float().requires_grad_()] * 2)
        assert first == second

    def test_a_dense_step_is_a_product_and_one_call_of_two_kernels(self, gpu):
        def work(steps):
            refiner, A = SubsetEigRefiner(3, which="LA", steps=steps), BASE.float().to(gpu.device)
            refiner(A), gpu.clear(), refiner(A)
            return len(gpu.operators), len(gpu.launches)

        assert [more - less for more, less in zip(work(9), work(8), strict=True)] == [1, 1]

    def test_the_refiner_keeps_its_state_in_one_place(self, gpu):
        refiner, A = SubsetEigRefiner(3, which="LA", steps=2), BASE.to(gpu.device)
        places = {(refiner(A), refiner._state.basis.data_ptr())[1] for _ in range(3)}
        assert len(places) == 1

    @pytest.mark.parametrize("fault", [None, "column", "offsets"])
    def test_unread_indices_may_be_unsorted_and_bad_ones_give_nan(self, gpu, fault):
        offsets, columns = torch.arange(121) * 120, torch.arange(120).flip(0).repeat(120)
        columns[7] += 1000 * (fault == "column")
        offsets[5] -= 10**6 * (fault == "offsets")
        parts = (part.to(gpu.device) for part in (offsets, columns, BASE.flip(1).flatten()))
        A = torch.sparse_csr_tensor(*parts, (120, 120), check_invariants=False)
        values = refine(A, TOP.to(gpu.device), which="LA", steps=2).eigenvalues.cpu()
        assert values.isnan().all() if fault else torch.allclose(values, SPECTRUM[-3:].flip(0))

    def test_a_checked_solve_under_capture_names_steps(self, gpu):
        A = BASE.to(gpu.device)
        with mock.patch("torch.cuda.is_current_stream_capturing", lambda: True):
            for solve in (
                eigsh,
                svds,
                SubsetEigRefiner(2),
                SubsetEigRefiner(2, which="LA", steps=2),
            ):
                with pytest.raises(RuntimeError, match="Pass a number of steps"):
                    solve(A)

    def test_a_block_too_wide_for_capture_names_its_limit(self, gpu):
        A, X = torch.eye(300).to(gpu.device), randn(300, 80).float().to(gpu.device)
        capturing = mock.patch("torch.cuda.is_current_stream_capturing", lambda: True)
        with capturing, pytest.raises(RuntimeError, match=r"up to \d+ columns"):
            refine(A, X, which="LA", steps=2)
