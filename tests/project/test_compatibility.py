"""What programs and checkpoints rely on. Entries may be added here, but never changed."""

import dataclasses
import io
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torch_subeig

from ..matrices import close
from ..public import public, signature

HERE = Path(__file__).parents[1]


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
        pattern = re.escape(line.removesuffix(")")) + r"(, \*)?(, \w+=[^,]+)*\)?"
        # And a released argument may gain a default.
        assert re.fullmatch(re.sub(r"(?<=\w),", "(=None)?,", pattern), found)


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


def names_in(value):
    """The package's modules that a pickle of the value names."""
    torch.save(value, buffer := io.BytesIO())
    return {*re.findall(rb"torch_subeig[\w.]*", buffer.getvalue())}


@pytest.mark.parametrize("again", [False, True])
@pytest.mark.parametrize("version", [1, 2])
def test_the_pickles_of_each_release_load_and_go_on(version, again):
    """Most of their refiners had solved diag(1..120) from -e_2 and e_1."""
    stored = torch.load(HERE / "released" / f"pickles_v{version}.pt", weights_only=False)
    if again:
        assert names_in(stored) == {b"torch_subeig", b"torch_subeig.nn"}
        stored = pickle.loads(pickle.dumps(stored))
    model, A = dict(stored["model"].items()), torch.diag(torch.arange(1.0, 121.0).double() + 0.01)
    assert model.pop("conv")(torch.ones(2, 2), torch.tensor([[0, 1], [1, 0]])).shape == (2, 3)
    close(model.pop("unused")(A).eigenvalues, A.diagonal()[-2:])
    if version == 2:
        close(stored["triplets"].S, [9, 5])
        close(model.pop("cold")(-A.flip(0, 1)).eigenvalues, -A[-1, -1:])
    types = {"nearest": torch.float32, "above": torch.complex128}
    for name, refiner in model.items():
        values, vectors = refiner(A)
        assert vectors.dtype == types.get(name, torch.float64) and "k=2" in repr(refiner)
        close(values, [2.01, 1.01], 1e-6)
        close(vectors[:2].real, [[0, 1], [-1, 0]], 1e-6)
    info = stored["result"].info
    assert info.status is torch_subeig.Status.converged and info.diagnosis.convergence_factor < 1
    assert info.history[-1].residuals.max() < 1e-14 and "converged" in repr(info)
    assert stored["error"].result.info.status == "max_iter" and stored["operator"].n == 3


@pytest.mark.parametrize("how", ["state_dict", "pickle"])
def test_the_released_block_of_fixed_steps_loads_whole(how):
    """Its refiner had taken one step on diag(1..120), after a solve from e_1 and -e_2."""
    stored = torch.load(HERE / "released" / "fixed_steps.pt", weights_only=False)
    refiner = stored["refiner"]
    if how == "state_dict":
        refiner = torch_subeig.SubsetEigRefiner(2, which="smallest", steps=16)
        refiner.load_state_dict(stored["state"])
    assert all(torch.equal(refiner.state_dict()[key], v) for key, v in stored["state"].items())
    for result in stored["result"], refiner(torch.arange(1.0, 121.0).double().diag()):
        assert result.info.status == "stopped"
        close(result.eigenvectors[:2], [[1, 0], [0, -1]], 1e-9)


def test_the_operators_keep_their_released_schemas():
    for line in (HERE / "released" / "schemas.txt").read_text().splitlines():
        name = line.partition("(")[0].partition("::")[2]
        schema = getattr(torch.ops.torch_subeig, name).default._schema
        assert schema.is_backward_compatible_with(torch._C.parse_schema(line))
