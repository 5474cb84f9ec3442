"""A refiner as a part of a model: `sort`, `persistent` and `nonfinite`, in their real uses."""

import copy
import math

import pytest
import scipy.sparse as sp
import torch
import torch.distributed.checkpoint as dcp

from torch_subeig import Operator, SubsetEigRefiner, eigsh, refine, svds

from ..matrices import DOUBLE, close, planted, randn

BASE = planted(torch.linspace(0, 1, 130) ** 8)[0]
steps = pytest.mark.parametrize("steps", [None, 40])


class Model(torch.nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.d = torch.nn.Parameter(torch.zeros(130))
        self.refiner = SubsetEigRefiner(3, which="largest", **options)

    def forward(self, x):
        values, X = self.refiner(BASE.float() + torch.diag(self.d * x))
        return values.sum() + X[:9].square().sum()


def crossing(n, swapped):
    """Two of its top three values have changed places."""
    values = torch.linspace(0, 1, n) ** 8
    return planted(values[[*range(n - 3), -1, -2, -3]] if swapped else values)[0]


@pytest.mark.parametrize("n", [30, 130])
@pytest.mark.parametrize("kind", ["plain", "batch", "mass", "complex", "following", "steps"])
def test_a_sorted_refiner_gives_what_eigsh_gives_whatever_came_before(kind, n):
    def matrix(swapped):
        A, phases = crossing(n, swapped), torch.exp(1j * randn(n, 1))
        return {"batch": torch.stack([A, 2 * A]), "complex": phases * A * phases.mH}.get(kind, A)

    options = {"M": (randn(n) / 100).exp()} if kind == "mass" else {}
    own = {"following": {"which": "auto"}, "steps": {"steps": 70}}.get(kind, {})
    expected = eigsh(matrix(True), 3, which="LA", **options)
    start = -eigsh(matrix(False), 3, which="LA", **options).eigenvectors
    refiner = SubsetEigRefiner(3, sort=True, **{"which": "LA"} | own | options).eval()
    refiner(matrix(False), start)
    for ours, theirs in zip(refiner(matrix(True)), expected, strict=True):
        torch.testing.assert_close(ours, theirs, atol=1e-9, rtol=0)


@steps
def test_an_average_of_the_weights_passes_a_refiner_that_is_not_persistent(steps):
    model = Model(persistent=False, steps=steps)
    average, optimizer = copy.deepcopy(model), torch.optim.SGD(model.parameters(), 0.1)
    for _ in range(3):
        model(1.0).backward()
        optimizer.step()
        for ours, theirs in zip(*(m.state_dict().values() for m in (average, model)), strict=True):
            ours.lerp_(theirs, 0.5)
    assert list(model.state_dict()) == ["d"] and 0 < average.d.norm() < model.d.norm()
    assert average(1.0).isfinite() and "persistent=False" in repr(average)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_loads_into_a_fresh_model(tmp_path):
    model, fresh = Model(persistent=False), Model(persistent=False)
    model.d.data.normal_(std=0.01, generator=torch.Generator().manual_seed(0))
    expected, state = model(1.0), fresh.state_dict()
    dcp.save(model.state_dict(), checkpoint_id=tmp_path)
    dcp.load(state, checkpoint_id=tmp_path)
    fresh.load_state_dict(state)
    close(fresh(1.0), expected.detach(), 1e-5)


def test_a_refiner_that_is_not_persistent_loads_a_state_with_a_warm_start():
    model, other = Model(), Model(persistent=False)
    model(1.0)
    assert not any(other.load_state_dict(model.state_dict()))


@steps
@pytest.mark.parametrize("when", [0, 2])
def test_a_grad_scaler_skips_an_overflow_and_training_goes_on(when, steps):
    def trained(inputs):
        model, scaler = Model(nonfinite="propagate", steps=steps), torch.amp.GradScaler("cpu")
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        for x in inputs:
            optimizer.zero_grad()
            scaler.scale(model(x)).backward()
            scaler.step(optimizer)
            scaler.update()
        return model.d.detach(), scaler.get_scale()

    inputs = [1.0] * 4
    expected, scale = trained(inputs)
    inputs.insert(when, math.inf)
    found, lowered = trained(inputs)
    close(found, expected, 1e-5)
    assert lowered == scale / 2


SOLVERS = {
    "eigsh": lambda A, **options: eigsh(A, 2, which="LA", **options),
    "refine": lambda A, **options: refine(A, torch.eye(A.shape[-1], 2), which="LA", **options),
    "steps": lambda A, **_: refine(A, torch.eye(A.shape[-1], 2), which="LA", steps=3),
    "refiner": lambda A, **options: SubsetEigRefiner(2, which="LA", **options)(A),
    "svds": lambda A, **options: svds(A, 2, **options),
    "svds in steps": lambda A, **_: svds(A, 2, start=torch.eye(2, A.shape[-1]), steps=3),
}


@pytest.mark.parametrize("n", [20, 130])
@pytest.mark.parametrize("layout", ["dense", "coo", "complex"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_member_that_is_not_finite_gives_nan_and_the_others_are_solved(solver, layout, n):
    if layout == "complex" and "steps" in solver:
        pytest.skip("steps takes only real matrices")

    def outputs(A):
        A = A.clone().requires_grad_()
        given = {"dense": A, "coo": A.to_sparse_coo(), "complex": A + 0j}[layout]
        result = SOLVERS[solver](given, nonfinite="propagate")
        total = sum(B.abs().square().flatten(1)[:, :5].sum() for B in result)
        return [*result, torch.autograd.grad(total, A)[0]], result.info

    A = torch.stack([BASE[:n, :n] * scale for scale in (1, 2, 3)])
    expected = outputs(A)[0]
    A[1, 2, 3] = math.inf
    found, info = outputs(A)
    for ours, theirs in zip(found, expected, strict=True):
        assert ours[1].isnan().all()
        torch.testing.assert_close(ours[::2], theirs[::2], atol=1e-9, rtol=0)
    assert info.status != "converged" and not info.converged[1].any()
    assert info.residuals[1].isnan().all() and info.residuals[::2].isfinite().all()


@pytest.mark.parametrize("where", ["dense", "csr", "scipy", "operator", "M", "X"])
def test_one_problem_that_is_not_finite(where):
    d = torch.ones(130, dtype=DOUBLE)
    d[4] = math.nan
    A = BASE + d.requires_grad_().diag()
    matrices = {
        "dense": A,
        "csr": A.to_sparse_csr(),
        "scipy": sp.csr_matrix(A.detach().numpy()),
        "operator": Operator(A.matmul, 130, A, DOUBLE),
    }
    X = torch.eye(130, 2) * (d[:, None] if where == "X" else 1)
    arguments = {"A": matrices.get(where, BASE), "X": X, "M": d if where == "M" else None}
    with pytest.raises(ValueError, match="not finite"):
        refine(**arguments)
    values, X = refine(**arguments, nonfinite="propagate", on_failure="raise")
    assert values.shape == (2,) and X.shape == (130, 2) and values.isnan().all() and X.isnan().all()
    if where not in ("scipy", "X"):
        assert torch.autograd.grad(values.sum(), d)[0].isnan().all()


def test_other_faults_are_still_errors():
    with pytest.raises(ValueError, match="not symmetric"):
        eigsh(BASE.triu(), 2, nonfinite="propagate")
    with pytest.raises(ValueError, match="exceeds"):
        eigsh(BASE * math.nan, 200, nonfinite="propagate")
    with pytest.raises(ValueError, match="nonfinite must be"):
        eigsh(BASE, 2, nonfinite="ignore")


@steps
def test_a_refiner_keeps_its_last_finite_state(steps):
    refiner = SubsetEigRefiner(3, which="LA", nonfinite="propagate", steps=steps)
    A = torch.stack([BASE, BASE])
    expected = refiner(A, -eigsh(BASE, 3, which="LA").eigenvectors).eigenvectors
    refiner(A * torch.tensor([1, math.nan])[:, None, None])
    assert refiner.state_dict()["basis"].isfinite().all()
    close(refiner(A).eigenvectors, expected, 1e-9)
