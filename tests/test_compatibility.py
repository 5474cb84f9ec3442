"""What programs and checkpoints rely on. Entries may be added here, but never changed."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import torch

import torch_subeig

from .matrices import close
from .public import public, signature

HERE = Path(__file__).parent


def test_the_public_signatures_extend_the_released_ones():
    items = public() | {
        "SubsetEigRefiner.forward": torch_subeig.SubsetEigRefiner.forward,
        "SubsetEigRefiner.reset": torch_subeig.SubsetEigRefiner.reset,
        "EigResult.plot": torch_subeig.EigResult.plot,
        "nn.SpectralConv.forward": torch_subeig.nn.SpectralConv.forward,
    }
    for line in (HERE / "released" / "signatures.txt").read_text().splitlines():
        name = line.partition("(")[0]
        found = name + signature(items[name])
        assert ("**" in line) <= ("**" in found)
        line, found = (re.sub(r", \*\*\w+", "", text) for text in (line, found))
        # Arguments with defaults may follow the released ones.
        assert re.fullmatch(re.escape(line.removesuffix(")")) + r"(, \*)?(, \w+=[^,]+)*\)?", found)


def test_the_report_keeps_its_fields():
    released = """status converged residuals value_bounds vector_errors clusters cuts_cluster
        iterations products history method backend diagnosis"""
    assert set(released.split()) <= {field.name for field in dataclasses.fields(torch_subeig.Info)}
    statuses = {"converged", "max_iter", "stagnated", "diverged", "stopped"}
    assert statuses <= {status.value for status in torch_subeig.Status}


def test_a_version_1_state_dict_loads_whole():
    """It was saved after solving diag(1..120) from -e_2 and e_1, beside a SpectralConv(2, 3, 4)."""
    state = torch.load(HERE / "released" / "state_dict_v1.pt", weights_only=True)
    refiner = torch_subeig.SubsetEigRefiner(2, which="smallest")
    model = torch.nn.ModuleDict({"refiner": refiner, "conv": torch_subeig.nn.SpectralConv(2, 3, 4)})
    model.load_state_dict(state)
    assert all(torch.equal(model.state_dict()[key], state[key]) for key in state)
    values, vectors = refiner(sp.diags(np.arange(1.0, 121.0)))
    close(values, [2, 1])
    close(vectors[:2], [[0, 1], [-1, 0]])
