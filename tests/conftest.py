import os
from contextlib import ExitStack
from pathlib import Path

# Before torch loads: the workers share the cores, so their idle threads must not spin.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # deterministic mode, to torch 2.9

import pytest
import torch
from hypothesis import HealthCheck, settings

from torch_subeig._checkup.checks import allowing_tf32

from .stand_in import stand_in

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=60,
    deadline=None,
    suppress_health_check=list(HealthCheck),
    database=None,
)
settings.load_profile("seeded")

SLOW_FILES = ("cuda_emulation", "devices", "distributed", "process", "report", "stand_in", "waits")


def pytest_addoption(parser):
    parser.addoption("--device", choices=["cpu", "cuda"], help="only the tests that take this one")


def _device_of(item):
    """The real one that the test takes, if it takes any."""
    given = item.callspec.params if hasattr(item, "callspec") else {}
    if "cuda" in item.fixturenames:
        return "cuda"
    return {"reference": "cpu", "cuda": "cuda"}.get(given.get("rig"), given.get("device"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Slow tests emulate a GPU, start processes, read real data or solve hundreds of problems."""
    if wanted := config.getoption("--device"):
        items[:] = [item for item in items if _device_of(item) == wanted]
    for item in items:
        emulates = "gpu" in item.fixturenames or any(
            w in item.name for w in ("stand-in", "emulated")
        )
        if emulates or "data" in item.fixturenames or item.path.stem[5:] in SLOW_FILES:
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def gpu():
    with stand_in() as gpu:
        yield gpu


@pytest.fixture
def cuda():
    if not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    return torch.device("cuda", 0)


@pytest.fixture(params=["cpu", "stand-in", *["cuda"] * torch.cuda.is_available()])
def device(request):
    """Tests that take this run on the stand-in for a GPU too, and on a real one if there is one."""
    if request.param == "stand-in":
        return request.getfixturevalue("gpu").device
    return torch.empty(0, device=request.param).device


@pytest.fixture
def data():
    folder = Path(os.environ.get("TORCH_SUBEIG_DATA", "data"))
    if not folder.is_dir():
        pytest.skip(
            "needs the real data: set TORCH_SUBEIG_DATA (see docs/internals/measurements.md)"
        )
    return folder


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture
def allow_tf32():
    with ExitStack() as stack:
        yield lambda: stack.enter_context(allowing_tf32())
