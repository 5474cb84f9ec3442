"""Block Lanczos needs few products, misses no pair, and gives float32 its default accuracy."""

import numpy as np
import pytest
import torch

from benchmarks.generated import grid
from torch_subeig import eigsh, refine, svds
from torch_subeig._methods.block_lanczos import Run

from .. import planted
from ..matrices import DOUBLE, line_values, randn

N = 700
FALLING = 1 / torch.arange(1, N + 1, dtype=DOUBLE)
ROTATION = torch.linalg.qr(randn(N, N)).Q


def rotated(values, dtype=DOUBLE):
    A = (ROTATION * values) @ ROTATION.T
    return ((A + A.T) / 2).to(dtype)


def errors(A, X):
    """The sines to LAPACK's top vectors of the matrix as it is stored."""
    exact, X = torch.linalg.eigh(A.double())[1][:, -X.shape[1] :], X.double()
    return (X - exact * (exact * X).sum(0)).norm(dim=0)


@pytest.mark.parametrize(("dtype", "most"), [(torch.float32, 100), (DOUBLE, 150)])
def test_a_falling_spectrum_takes_few_products(dtype, most):
    info = eigsh(rotated(FALLING, dtype), 8).info
    assert info.status == "converged" and info.products < most


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
def test_float32_has_four_digits_by_default_and_all_at_a_tol_of_zero(gap):
    values = FALLING.clone()
    values[[3, 8]] = values[[2, 7]] - gap
    A = rotated(values, torch.float32)
    usual, full = eigsh(A, 8), eigsh(A, 8, tol=0)
    assert usual.info.residuals.max() <= 1e-6
    assert (errors(A, usual.eigenvectors) <= 2 * usual.info.vector_errors).all()
    assert usual.info.vector_errors.max() <= 1.01e-4
    exact = torch.linalg.eigvalsh(A.double())[-8:]
    assert ((usual.eigenvalues - exact).abs() <= 1.2e-7 * exact).all()
    for result in (full, refine(A, usual.eigenvectors)):
        assert errors(A, result.eigenvectors).max() < 1.2e-7


def test_a_tiny_value_keeps_its_digits_by_default():
    A = rotated(1 + 1e-6 - FALLING, torch.float32)
    exact = torch.linalg.eigvalsh(A.double())[:3]
    assert ((eigsh(A, 3, which="smallest").eigenvalues - exact).abs() <= 2e-7 * exact).all()


@pytest.mark.parametrize("copies", [2, 3, 4, 5, 7])
@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
def test_no_copy_is_missed_at_a_loose_tolerance(copies, dtype):
    values = FALLING.clone()
    values[:copies] = 0.3
    found = eigsh(torch.diag(values).to(dtype), 8, tol=1e-3).eigenvalues
    assert (found - values.sort().values[-8:]).abs().max() < 1e-4


def test_the_run_knows_the_share_of_an_eigenvector_in_its_start(monkeypatch):
    """That is the test for missed pairs. Here the eigenvector is known, and lies further in."""
    seen, values = {}, torch.linspace(0, 1, N, dtype=DOUBLE) ** 20
    extend, look = Run.extend, Run.ritz

    def extending(self):
        seen.setdefault("start", self._Q[-40].numpy().copy())
        return extend(self)

    def looking(self):
        ritz, shares = look(self), self._Q[-40].numpy()
        for cycle in (ritz, *self._cycles[::-1]):
            shares = cycle.shares_back(values[-40:-39].numpy())[0] @ shares
        seen[len(self._cycles)] = shares
        return ritz

    monkeypatch.setattr(Run, "extend", extending)
    monkeypatch.setattr(Run, "ritz", looking)
    eigsh(torch.diag(values), 4)
    for restarts in (0, 1):
        assert np.allclose(seen[restarts], seen["start"], rtol=1e-5)


@pytest.mark.parametrize("seed", range(40, 46))
@pytest.mark.parametrize(
    "make",
    [
        planted.dense_problem,
        planted.inverse_problem,
        planted.block_operator_problem,
        planted.side_problem,
    ],
)
def test_planted_copies_and_close_values(make, seed):
    problem = make(seed)
    counts = planted.audit(problem, planted.solve(problem))
    assert not any(counts[fault] for fault in ("unconverged", "violated", "wrong", "low"))


@pytest.mark.parametrize(("dtype", "most"), [(torch.float32, 1e-4), (DOUBLE, 1e-10)])
def test_the_gradient_is_that_of_eigh(dtype, most):
    A, v = rotated(FALLING, dtype).requires_grad_(), randn(N, seed=1)
    ours, theirs = (
        torch.autograd.grad((X.double().T @ v).square().sum(), A)[0]
        for X in (eigsh(A, 6).eigenvectors, torch.linalg.eigh(A.double())[1][:, -6:])
    )
    assert (ours - (theirs + theirs.T) / 2).norm() < most * theirs.norm()


def test_a_start_sets_the_order_and_the_signs():
    start = ROTATION[:, [2, 0, 1]] * torch.tensor([1, -1, 1])
    found = refine(rotated(FALLING), start + 1e-3 * randn(N, 3), which="largest").eigenvectors
    assert (found - start).abs().max() < 1e-12


def test_a_callback_sees_steps_and_can_stop_them():
    A, seen = rotated(torch.linspace(0, 1, N, dtype=DOUBLE) ** 20), []
    assert eigsh(A, 4, callback=lambda info: seen.append(info) or True).info.status == "stopped"
    assert len(seen) == 1 and not seen[0].converged.any()


def test_float32_triplets_meet_the_default_residual():
    left = torch.linalg.qr(randn(2 * N, N, seed=2)).Q
    A = ((left * FALLING.sqrt()) @ ROTATION.T).float()
    U, S, Vh = (part.double() for part in svds(A, 4))
    assert (A.double().T @ U - Vh.T * S).norm(dim=0).max() < 1.2e-6
    assert torch.allclose(S, torch.linalg.svdvals(A.double())[:4], rtol=1.2e-7, atol=0)


@pytest.mark.parametrize("sides", [(40, 37), (40, 40), (11, 11, 11)])
def test_many_modes_of_a_grid_on_the_inverse(sides):
    """A square has double values, and a cube has sixfold ones, which a narrow block cannot show."""
    exact = np.sort(sum(np.ix_(*(np.asarray(line_values(side, side)) for side in sides))).ravel())[
        :20
    ]
    result = eigsh(grid(*sides), 20, which="smallest", method="preconditioned")
    assert result.info.status == "converged" and np.allclose(result.eigenvalues, exact, 1e-12, 0)


def test_the_gradient_after_lanczos_on_the_inverse():
    A, v = torch.from_numpy(grid(21, 17).toarray()).requires_grad_(), randn(21 * 17, seed=1)
    found = eigsh(A, 16, which="smallest", method="preconditioned").eigenvectors
    ours, theirs = (
        torch.autograd.grad((X.T @ v).square() @ torch.arange(16.0).double(), A)[0]
        for X in (found, torch.linalg.eigh(A)[1][:, :16])
    )
    assert (ours - (theirs + theirs.T) / 2).norm() < 1e-9 * theirs.norm()


@pytest.mark.parametrize(("copies", "k"), [(2, 4), (3, 4), (3, 5)])
def test_it_finishes_where_k_cuts_a_few_copies(copies, k):
    values = FALLING.clone()
    values[3 : 3 + copies] = 0.25
    result = eigsh(rotated(values), k)
    assert result.info.cuts_cluster and result.info.method == "lanczos"
    assert (result.eigenvalues - values[:k].flip(0)).abs().max() < 1e-14


def affinity_batch():
    A = torch.stack([rotated(FALLING**power, torch.float32) for power in (1, 0.8, 1.2, 0.9) * 2])
    assert eigsh(A, 5).info.method == "lanczos"
    return A


@pytest.mark.parametrize("inside", [False, True], ids=["any load", "a load in the span"])
def test_a_batch_and_its_gradient(inside):
    A, v = affinity_batch().requires_grad_(), randn(N, 5, seed=1)
    exact, gradients = torch.linalg.eigh(A.double()), []
    for values, X in (eigsh(A, 5), (exact[0][:, -5:], exact[1][..., -5:])):
        loss = X.square().sum() if inside else (X * v).sum(1).square().sum()
        gradients += torch.autograd.grad(values.square().sum() + loss, A)
    ours, theirs = gradients
    assert (ours - (theirs + theirs.mT) / 2).norm() < 1e-4 * theirs.norm()


def test_members_that_a_batch_cannot_finish_go_another_way():
    A, copies, cut = affinity_batch(), FALLING.clone(), FALLING.clone()
    copies[:5], cut[5] = 1, cut[4]
    A[1], A[2], A[3] = torch.diag(copies), torch.diag(cut), 0
    A[4], A[5] = (flat := randn(N, N).float()) + flat.T, torch.ones(N, N)
    result = eigsh(A.requires_grad_(), 5, which="largest")
    exact = torch.linalg.eigvalsh(A.detach().double())[:, -5:]
    assert ((result.eigenvalues - exact).abs() <= 2e-7 * exact[:, -1:]).all()
    assert result.info.converged.all() and result.info.cuts_cluster
    result.eigenvectors[0].pow(4).sum().backward()
    assert A.grad[0].any() and not A.grad[1:].any()
