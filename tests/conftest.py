import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=60,
    deadline=None,
    suppress_health_check=list(HealthCheck),
    database=None,
)
settings.load_profile("seeded")


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """Tests that take this run on the GPU too, if there is one."""
    return torch.device(request.param)


@pytest.fixture
def data():
    folder = Path(os.environ.get("TORCH_SUBEIG_DATA", "data"))
    if not folder.is_dir():
        pytest.skip("needs the real data: set TORCH_SUBEIG_DATA (see docs/benchmarks.md)")
    return folder
