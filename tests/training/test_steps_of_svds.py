"""Fixed work: `steps` in svds, against LAPACK."""

import pytest
import torch

from torch_subeig import (
    svds,
)

from ..matrices import close, orthogonal, randn
from .fixed_work import dtypes, loss


@dtypes
@pytest.mark.parametrize("form", ["dense", "csr", "batch"])
@pytest.mark.parametrize("shape", [(30, 50), (50, 30)])
def test_singular_triplets_and_their_gradient(shape, form, dtype):
    sizes = torch.cat([torch.tensor([3.0, 2]), torch.linspace(1, 0, 28)])
    W = orthogonal(shape[0], 30) * sizes @ orthogonal(shape[1], 30, seed=1).T
    W = (torch.stack([W, 2 * W.flip(0)])[None] if form == "batch" else W).to(dtype).requires_grad_()
    U, S, Vh = torch.linalg.svd(W, full_matrices=False)
    U, S, Vh = U[..., :2], S[..., :2], Vh[..., :2, :]
    start = -Vh.detach() + randn(2, shape[1]).to(dtype) / 30
    found = svds(W.to_sparse_csr() if form == "csr" else W, 2, start=start, steps=48)
    tol = 1e-4 if dtype == torch.float32 else 1e-10
    for ours, theirs in zip(found, (-U, S, -Vh), strict=True):
        close(ours, theirs.detach(), tol)
    ours, theirs = (
        torch.autograd.grad(loss(S, U) + loss(S, Vh.mT), W)[0] for U, S, Vh in (found, (U, S, Vh))
    )
    close(ours, theirs, 30 * tol)


def test_one_step_of_svds_beats_a_power_step_and_tells_its_residual():
    W, v = randn(40, 60), randn(1, 60, seed=1)
    U, S, Vh = result = svds(W, 1, start=v, steps=1)
    power = v @ W.T @ W
    assert (W @ power.T).norm() / power.norm() < S[0] < torch.linalg.matrix_norm(W, 2)
    close(result.info.residuals, (W.T @ U - Vh.T * S).norm(dim=0) / S[0])
    assert result.info.status == "stopped"
