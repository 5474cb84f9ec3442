"""Each back end as a fixture. Blocks sit inside a frame of NaN, so a stray read or write shows."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torch_subeig._kernels.cpu import CpuKernels
from torch_subeig._kernels.csr import Csr, Pattern
from torch_subeig._kernels.cuda import CudaKernels
from torch_subeig._kernels.dispatch import REFERENCE, cpu_choice, cuda_choice

from . import emulator
from .matrices import DOUBLE, randn

HOSTS = ["avx512", "avx2", "portable", "reference"]
GPUS = ["emulated-forward", "emulated-reverse", "emulated-shuffled", "cuda"]
SHAPES = [(1, 1), (597, 3), (70, 8), (531, 16), (97, 24), (597, 43), (300, 72), (150, 131)]


class Rig:
    def __init__(self, kernels, device="cpu"):
        self.kernels, self.device, self._frames = kernels, torch.device(device), []

    def framed(self, values):
        """With a multiple of four columns, most blocks are aligned for 128-bit loads."""
        margin = 4 if values.shape[1] % 4 == 0 and len(self._frames) % 7 != 6 else 3
        shape = len(values) + 2, values.shape[1] + 2 * margin
        frame = torch.full(shape, torch.nan, dtype=values.dtype, device=self.device)
        self._frames.append((frame, values.numel()))
        return frame[1:-1, margin:-margin].copy_(values)

    def block(self, n, k, dtype):
        return self.framed(randn(n, k, seed=len(self._frames), dtype=dtype))

    def matrix(self, n, dtype):
        """Empty rows, explicit zeros, and hubs at both ends."""
        random = np.random.default_rng(n)
        mask = random.random((n, n)) < 4 / n
        mask[1::7], mask[0], mask[-1, ::2] = False, True, True
        return self.stored(sp.csr_matrix(mask * random.standard_normal((n, n))), dtype, zeros=True)

    def stored(self, A, dtype, zeros=False):
        if zeros:
            A.data[1::5] = 0
        offsets, columns, values = (
            torch.from_numpy(a).to(self.device) for a in (A.indptr, A.indices, A.data)
        )
        matrix = Csr(Pattern(offsets.long(), columns.int(), A.shape[1]), values.to(dtype))
        return matrix, torch.from_numpy(A.toarray()).to(self.device, dtype).double()

    def check(self, actual, expected, dtype=DOUBLE):
        assert actual.shape == expected.shape
        allowed = 200 * torch.finfo(dtype).eps * max(expected.abs().max(), 1)
        assert (actual - expected).abs().max() <= allowed
        for frame, inside in self._frames:
            assert frame.isnan().sum() == frame.numel() - inside


def make_rig(name, monkeypatch):
    if name == "reference":
        return Rig(REFERENCE)
    if name == "cuda":
        if not torch.cuda.is_available():
            pytest.skip("needs a GPU")
        kernels = cuda_choice(torch.device("cuda", 0))
        assert kernels.name == "cuda"
        return Rig(kernels, "cuda")
    if name.startswith("emulated"):
        monkeypatch.setenv("SUBEIG_THREAD_ORDER", name.split("-")[1])
        return Rig(CudaKernels(emulator.module(), cpu_choice()[1]))
    _cpu = pytest.importorskip("torch_subeig._cpu", reason="the CPU kernels are not built")
    if name not in _cpu.instruction_sets():
        pytest.skip(f"this processor lacks {name}")
    return Rig(CpuKernels(_cpu, name))


@pytest.fixture(params=HOSTS + GPUS)
def rig(request, monkeypatch):
    case = request.node.callspec.params
    slow = case.get("k", 0) > 32 or case.get("dtype") == DOUBLE
    if slow and request.param in ("emulated-forward", "emulated-reverse"):
        pytest.skip("emulation is slow, so wide blocks and float64 run in shuffled order alone")
    return make_rig(request.param, monkeypatch)


@pytest.fixture(params=HOSTS)
def host(request, monkeypatch):
    """For kernels that only the CPU has."""
    return make_rig(request.param, monkeypatch)


shapes = pytest.mark.parametrize(("n", "k"), SHAPES)
dtypes = pytest.mark.parametrize("dtype", [torch.float32, DOUBLE], ids=["float32", "float64"])
