"""The CUDA path as a GPU would take it, and proof that the emulator catches faults."""

import os
import shutil
import subprocess
import sys
from unittest import mock

import pytest
import torch

from torch_subeig import refine
from torch_subeig._checkup.checks import allowing_tf32
from torch_subeig._kernels import dispatch
from torch_subeig._kernels.cuda import CudaKernels

from .. import emulator
from ..matrices import close, csr, noisy, randn
from ..stand_in import stand_in

CPU = torch.device("cpu")


@pytest.mark.parametrize(("method", "order"), [("chebyshev", "shuffled"), ("wy", "reverse")])
def test_a_whole_refine_runs_forward_and_backward(method, order, monkeypatch):
    monkeypatch.setenv("SUBEIG_THREAD_ORDER", order)
    dense = torch.diag(torch.cat([torch.tensor([30.0, 20.0]), torch.linspace(-1, 1, 138)])).double()
    dense[5] = dense[:, 5] = randn(140) / 20  # a hub
    with stand_in(emulated=True) as gpu:
        A = csr(dense, gpu.device).requires_grad_()
        values, V = torch.linalg.eigh(dense.requires_grad_())
        result = refine(A, noisy(V[:, -2:].detach(), 1e-4), method=method)
        for w, X in (result, (values[-2:], V[:, -2:])):
            (w.sum() + (X * randn(140, 2).to(X)).sum()).backward()
        assert result.info.backend == "cuda"
        close(result.eigenvectors, V[:, -2:].detach())
        close(A.grad.to_dense(), dense.grad * (dense != 0))


def test_sound_kernels_pass_the_check_on_first_use():
    kernels = CudaKernels(emulator.module(), dispatch.REFERENCE)
    with stand_in(emulated=True) as gpu, allowing_tf32():
        assert dispatch.trusted(kernels, gpu.device) is kernels


@pytest.mark.parametrize(
    ("fault", "advice"),
    [
        (1.001, "sparse_gradient differs.*Please report"),
        (torch.nan, "sparse_gradient differs"),
        ("no kernel image is available for execution on the device", "CUDAARCHS=native"),
        ("CUDA driver version is insufficient for CUDA runtime version", "rebuild"),
        ("the provided PTX was compiled with an unsupported toolchain.", "rebuild"),
    ],
)
def test_faulty_kernels_give_way_to_the_reference_kernels(fault, advice):
    class Faulty(type(dispatch.REFERENCE)):
        def sparse_gradient(self, *arguments):
            if isinstance(fault, str):
                raise RuntimeError(f"CUDA launch failed: {fault}")
            return super().sparse_gradient(*arguments) * fault

    with pytest.warns(RuntimeWarning, match=advice):
        assert dispatch.trusted(Faulty(), CPU) is dispatch.REFERENCE


@pytest.mark.parametrize("fault", ["CUDA out of memory.", "you must set CUBLAS_WORKSPACE_CONFIG"])
def test_a_passing_error_does_not_condemn_the_kernels(fault, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match=fault):
        patch.setattr(dispatch, "first_disagreement", mock.Mock(side_effect=RuntimeError(fault)))
        dispatch.trusted(dispatch.REFERENCE, CPU)


@pytest.mark.parametrize(
    ("file", "sound", "broken", "test"),
    [
        ("products.cuh", "__syncthreads(); // the tiles are free", "", "test_gram_and_rotate"),
        ("products.cuh", "lesser(bottom - first, Rows)", "Rows", "test_apply_h"),
    ],
    ids=["barrier", "bounds check"],
)
def test_the_parity_suite_catches_a_removed(file, sound, broken, test, tmp_path):
    sources = shutil.copytree(emulator.SOURCES, tmp_path / "csrc")
    text = (sources / "cuda" / file).read_text()
    assert sound in text
    (sources / "cuda" / file).write_text(text.replace(sound, broken, 1))
    command = [sys.executable, "-m", "pytest", "-xq", "-k", f"emulated and {test}"]
    run = subprocess.run(
        [*command, "-m", "", emulator.HERE.parent / "kernels" / "test_kernel_parity.py"],
        env={**os.environ, "SUBEIG_EMULATOR": str(emulator.build(sources, "-O0"))},
        capture_output=True,
        text=True,
    )
    assert "1 failed" in run.stdout or "AddressSanitizer" in run.stderr or run.returncode < 0
