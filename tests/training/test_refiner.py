"""SubsetEigRefiner over a changing matrix, and its stored state."""

import copy
import io
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch.utils.checkpoint import checkpoint

from torch_subeig import GradientWarning, SubsetEigRefiner, eigsh

from ..matrices import DOUBLE, close, csr, grid, path, randn, sine

GRID = grid(30, 23)[0]


def drifted(step):
    return sp.csr_matrix(GRID + sp.diags(1e-4 * step * randn(690).numpy()))


def lowest(A, k):
    return np.linalg.eigvalsh(A.toarray())[:k]


def test_a_small_change_costs_less_and_keeps_the_signs(device):
    """At a loose tolerance the test for missed pairs would take most of the products."""
    options, A = {"which": "smallest", "tol": 1e-13, "method": "chebyshev"}, csr(drifted(0), device)
    # A cold solve takes a pass more or less by the luck of its random start.
    cold = np.mean([SubsetEigRefiner(4, seed=s, **options)(A).info.products for s in range(3)])
    refiner = SubsetEigRefiner(4, **options)
    before = refiner(A)
    for step in range(1, 5):
        result = refiner(csr(drifted(step), device))
        close(result.eigenvalues, lowest(drifted(step), 4))
        assert ((result.eigenvectors * before.eigenvectors).sum(0) > 0.99).all()
        # A GPU takes some steps ahead, in vain.
        assert result.info.products < (0.8 if device.type == "cpu" else 1) * cold
        before = result


@pytest.mark.parametrize("method", ["auto", "preconditioned", "wy"])
def test_a_value_that_jumps_in_from_far_away_is_noticed(method):
    d = np.r_[1, 2, 3, np.linspace(10, 20, 2997)]
    refiner = SubsetEigRefiner(3, which="smallest", method=method)
    refiner(sp.diags(d))
    d[2500] = 2.9
    close(refiner(sp.diags(d)).eigenvalues, [1, 2, 2.9])


def test_changes_of_size_pattern_and_scale_are_noticed():
    refiner, A = SubsetEigRefiner(3, which="smallest"), csr(drifted(1))
    refiner(A)
    order = np.random.default_rng(0).permutation(690)
    shuffled = csr(drifted(1)[order][:, order].sorted_indices())
    for old, new in zip(
        (A.crow_indices(), A.col_indices(), A.values()),
        (shuffled.crow_indices(), shuffled.col_indices(), shuffled.values()),
        strict=True,
    ):
        old.copy_(new)  # the same tensors, with another pattern in them
    assert sine(refiner(A).eigenvectors, eigsh(shuffled, 3, which="smallest").eigenvectors) < 1e-10
    for B in (1e-3 * GRID, 50 * GRID, path(200), path(5)):
        close(refiner(B).eigenvalues.sort().values, lowest(B, 3))


def reloaded(refiner):
    buffer = io.BytesIO()
    torch.save(torch.nn.Sequential(refiner).state_dict(), buffer)
    model = torch.nn.Sequential(SubsetEigRefiner(3, which="smallest"))
    model.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    return model[0]


@pytest.mark.parametrize(
    "handle",
    [
        reloaded,
        copy.deepcopy,
        lambda r: pickle.loads(pickle.dumps(r)),
        lambda r: r.half(),
        lambda r: r.to("cpu", torch.bfloat16),
    ],
)
def test_the_state_survives(handle):
    refiners = [SubsetEigRefiner(3, which="smallest") for _ in range(2)]
    start = -eigsh(GRID, 3, which="smallest").eigenvectors
    for refiner in refiners:
        refiner(csr(drifted(1)).requires_grad_(), start)
    expected, result = refiners[0](drifted(2)), handle(refiners[1])(drifted(2))
    assert torch.equal(result.eigenvectors, expected.eigenvectors)
    assert ((result.eigenvectors * start).sum(0) > 0.99).all()


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("n", [20, 400])
def test_a_refiner_that_began_cold_keeps_to_the_largest(n, stored):
    d = torch.cat([torch.linspace(0, 1, n - 2), torch.tensor([2.0, 3.0])]).double()
    cold, given = SubsetEigRefiner(2), SubsetEigRefiner(2)
    given(torch.diag(d), cold(torch.diag(d)).eigenvectors)
    d[5] = 4
    for refiner, version, expected in ((cold, 2, [4, 3]), (given, 1, [2, 3])):
        state = refiner.state_dict()
        if stored:
            refiner = SubsetEigRefiner(2)
            refiner.load_state_dict(state)
        close(refiner(torch.diag(d)).eigenvalues, expected)
        assert state["version"] == version


def test_reset_and_an_empty_state_start_cold():
    refiner = SubsetEigRefiner(3, which="smallest")
    cold = reloaded(refiner)(GRID)
    refiner(drifted(3))
    refiner.reset()
    assert torch.equal(refiner(GRID).eigenvectors, cold.eigenvectors)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": torch.tensor(3)}, "Upgrade"),
        ({"basis": torch.ones(9, 1)}, "at least k = 3"),
        ({"extra": torch.ones(1)}, "Unexpected"),
    ],
)
def test_a_state_that_does_not_fit_is_refused(change, message):
    refiner = SubsetEigRefiner(3)
    with pytest.raises(RuntimeError, match=message):
        refiner.load_state_dict({**refiner.state_dict(), **change})


def test_training_goes_on_after_inference_mode_with_a_mass_and_a_batch():
    d = torch.linspace(1, 2, 150, dtype=DOUBLE).requires_grad_()
    refiner = SubsetEigRefiner(2, which="largest", M=torch.full((150,), 2.0))
    with torch.inference_mode():
        refiner(torch.diag(d).expand(3, -1, -1))
    for _ in range(2):
        refiner(torch.diag(d).expand(3, -1, -1)).eigenvalues.sum().backward()
    close(d.grad, 3 * (torch.arange(150) > 147))


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("calls_per_checkpoint", [1, 4])
def test_a_checkpoint_repeats_each_call_from_its_own_start(reentrant, calls_per_checkpoint):
    """The vector makes half a turn, so a later start would give it the other sign."""

    def gradient(wrap):
        refiner, s = SubsetEigRefiner(1, which="LA"), torch.ones((), dtype=DOUBLE).requires_grad_()

        def steps(s, angles):
            vectors = torch.stack([angles.cos(), angles.sin(), 0 * angles], 1)
            tilt = s * torch.diag(s.new_tensor([0.3, 0, 0.1]))
            return sum(refiner(3 * v.outer(v) + tilt).eigenvectors[0, 0] for v in vectors)

        for angles in torch.linspace(0.2, 6, 16, dtype=DOUBLE).split(8):
            sum(wrap(steps, s, part) for part in angles.split(calls_per_checkpoint)).backward()
        return s.grad, refiner.state_dict()["basis"]

    found = gradient(lambda *arguments: checkpoint(*arguments, use_reentrant=reentrant))
    for ours, plain in zip(found, gradient(lambda f, *arguments: f(*arguments)), strict=True):
        close(ours, plain)


def test_a_checkpoint_that_does_not_repeat_its_matrix_is_reported():
    refiner, d = SubsetEigRefiner(1), torch.ones(3, requires_grad=True)
    options = {"use_reentrant": True, "preserve_rng_state": False}
    loss = checkpoint(lambda d: refiner(torch.diag(d * torch.rand(3)))[0].sum(), d, **options)
    with pytest.warns(GradientWarning, match="outside the checkpoint"):
        loss.backward()
