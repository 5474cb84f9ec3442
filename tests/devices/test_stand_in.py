"""The stand-in for a GPU is strict, or the tests that run on it would show nothing."""

import pytest
import torch

from torch_subeig._kernels.dispatch import kernels_for

from ..matrices import csr, path, randn
from ..stand_in import MPS, stand_in


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda there, here: there + here, "expected all tensors"),
        (lambda there, here: here[there.long()[0] * 0], "expected all tensors"),
        (lambda there, here: there.numpy(), "can't convert"),
        (lambda there, here: kernels_for(there.device).gram(there, here), "host's memory"),
        (lambda there, here: kernels_for(here.device).gram(there, here), "device's memory"),
    ],
)
def test_it_refuses_what_a_gpu_would(gpu, fault, message):
    with pytest.raises((RuntimeError, TypeError), match=message):
        fault(randn(5, 2).to(gpu.device), randn(5, 2))


@pytest.mark.parametrize(
    ("action", "waits"),
    [
        (lambda x: (x * 2).sum(), 0),
        (lambda x: torch.ones(20_000).pin_memory().to(x.device, non_blocking=True), 0),
        (lambda x: torch.ones(20_000).to(x.device, non_blocking=True), 1),
        (lambda x: torch.ones(3).to(x.device, non_blocking=True), 0),
        (lambda x: torch.ones(3).to(x.device), 1),
        (lambda x: x.new_tensor([1.0]), 1),
        (lambda x: float(x[0]), 1),
        (lambda x: x.tolist(), 1),
        (lambda x: x.numpy(force=True), 1),
        (lambda x: x[x > 0], 1),
        (lambda x: x[[0, 1]], 1),
        (lambda x: x.nonzero(), 1),
        (lambda x: torch.linalg.eigh(x.diag()), 1),
    ],
)
def test_it_counts_each_wait(gpu, action, waits):
    x = randn(4).to(gpu.device)
    gpu.clear()
    action(x)
    assert len(gpu.waits) == waits


def test_its_products_vary_and_round_as_a_gpus_may(gpu, allow_tf32):
    A, B = csr(path(50) / 3, gpu.device), randn(50, 50).to(gpu.device)
    assert not torch.equal(A @ B, A @ B)
    allow_tf32()
    assert (B.float() @ B.float() - B @ B).abs().max() > 1e-3


def test_as_mps_it_has_no_float64():
    with stand_in(MPS), pytest.raises(TypeError, match="float64"):
        torch.ones(2, device=MPS).double()
