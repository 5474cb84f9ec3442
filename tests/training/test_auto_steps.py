"""steps="auto" is right where a fixed number is not, and says what ran."""

import io
import math

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch.utils.checkpoint import checkpoint

from torch_subeig import SubsetEigRefiner, graph, refine, svds
from torch_subeig._solve import auto_steps

from .. import drifting
from ..matrices import DOUBLE, close, csr, grid, noisy, orthogonal, path, path_pairs, planted, randn
from .fixed_work import FORMS, dtypes, loss, methods, top_by_eigh

N = 500
SPECTRUM = torch.cat([torch.linspace(0, 0.1, N - 12), torch.linspace(0.15, 1.4, 12)]).double()
BASE, VECTORS = planted(SPECTRUM)


def moved(step, size=1e-3):
    E = randn(N, N, seed=step + 1) * size / N**0.5
    return BASE + E + E.T


def error(found, right):
    return float((found - right).norm() / right.norm())


def gradient(solve, A):
    A = A.detach().requires_grad_()
    return torch.autograd.grad(loss(*solve(A)), A)[0]


@pytest.mark.parametrize("form", FORMS)
@dtypes
@methods
def test_the_gradient_is_eighs(form, dtype, method, device):
    refiner, results = SubsetEigRefiner(3, which="largest", steps="auto", method=method), []

    def solve(A):
        results.append(refiner(FORMS[form](A)))
        return results[-1]

    for step in range(3):
        A = moved(step)
        found = gradient(solve, A.to(device, dtype)).cpu()
        assert error(found, gradient(top_by_eigh, A)) < 0.02
        assert ((results[-1][1] * results[0][1]).sum(0) > 0.99).all()
    if device == "cpu" and method == "auto" and form in ("dense", "operator"):
        info = results[-1].info
        assert info.status == "stopped" and info.path[0][1].startswith('steps="auto" took')


@pytest.mark.parametrize("seed", range(12))
def test_pairs_that_cross_and_components_that_appear_are_seen(seed):
    counts = drifting.audit(drifting.problem(seed))
    assert (
        counts["gradients"] + counts["passes"] and not counts["wrong"] + counts["wrong_gradients"]
    )


def test_a_component_that_appears_is_seen_at_once():
    edges = torch.randint(3000, (2, 12_000), generator=torch.Generator().manual_seed(0))
    edges = torch.cat([edges, torch.arange(3000).repeat(2, 1) - torch.tensor([[0], [1]])], 1) % 3000
    refiner, w = SubsetEigRefiner(3, which="smallest", steps="auto"), torch.ones(15_000)
    for _ in range(3):
        values, _ = result = refiner(graph.laplacian(edges, w, symmetrize=True))
    assert result.info.status == "stopped" and values[1] > 0.1
    w[(edges[0] < 3) != (edges[1] < 3)] = 0
    assert refiner(graph.laplacian(edges, w, symmetrize=True))[0][:2].abs().max() < 1e-4


def test_on_a_mesh_backward_takes_the_steps_that_its_gaps_need():
    """The vectors are exact, so their residuals say nothing."""
    (L, exact), refiner = grid(30, 41), SubsetEigRefiner(4, which="smallest", steps="auto")
    A, ones = csr(L).float(), (torch.arange(1230) < 123).float()[:, None]
    refiner(A)
    values, X = result = refiner(A.requires_grad_())
    found = torch.autograd.grad((ones * X**2).sum(), A)[0].to_dense()
    every, V = torch.linalg.eigh(torch.from_numpy(L.toarray()))
    half = V[:, 4:] @ (V[:, 4:].T @ (ones * V[:, :4]) / (every[:4] - every[4:, None])) @ V[:, :4].T
    close(values, exact[:4], 1e-6)
    assert result.info.status == "stopped"
    assert error(found, (half + half.T) * torch.from_numpy(L.toarray() != 0)) < 0.02


def test_a_path_goes_to_the_checked_solver_and_ever_more_rarely_tries_again(monkeypatch):
    tries, begin = [], auto_steps.Watch.__init__
    monkeypatch.setattr(auto_steps.Watch, "__init__", lambda *a: tries.append(begin(*a)))
    refiner, A = SubsetEigRefiner(3, which="smallest", steps="auto"), csr(path(5000))
    first, (exact, _) = refiner(A), path_pairs(5000, range(3))
    for _ in range(12):
        result = refiner(A)
        assert result.info.status == "converged" and "passes" in result.info.path[0][1]
        close(result.eigenvalues, exact, 1e-14)
        close(result.eigenvectors, first.eigenvectors, 1e-7)
    assert len(tries) == 4


@pytest.mark.parametrize("sort", [False, True])
def test_a_matrix_that_jumps_is_solved_and_the_passes_resume(sort):
    refiner = SubsetEigRefiner(3, which="largest", steps="auto", sort=sort)
    statuses, expected = [], SPECTRUM[-3:] if sort else SPECTRUM[-3:].flip(0)
    for seed in (0, 0, 1, 1, 1):
        result = refiner(planted(SPECTRUM, seed)[0].float())
        close(result.eigenvalues, expected, 1e-5)
        statuses.append(result.info.status)
    assert statuses == ["converged", "stopped", "converged", "stopped", "stopped"]


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("gives_way", [False, True])
def test_backward_can_go_to_the_checked_solver_with_a_mass(batch, gives_way, monkeypatch):
    if gives_way:
        monkeypatch.setattr(auto_steps.Watch, "first_backward", lambda self: 1)
        monkeypatch.setattr(auto_steps.Watch, "next_backward", _giving_way)
    refiner, m = SubsetEigRefiner(3, which="largest", steps="auto"), (randn(N) / 9).exp()

    def by_eigh(A):
        values, V = top_by_eigh(A / m.sqrt() / m.sqrt()[:, None])
        return values, V / m.sqrt()[:, None]

    for step in range(4):
        A = moved(step).expand(*batch, N, N)
        found = gradient(lambda A: refiner(A, M=m), A)
        assert error(found, gradient(by_eigh, A)) < (2e-3 if gives_way else 0.02)
    assert (refiner(A, M=m).info.status == "converged") == gives_way


def _giving_way(*_):
    raise auto_steps.HandOver("backward's passes gained little")


@pytest.mark.parametrize("n", [40, N])
def test_refine_finds_the_pair_that_an_exact_start_lacks(n):
    A, V = planted(SPECTRUM[-n:])
    values, X = refine(A, V[:, [-1, -3, -4]], which="largest", steps="auto")
    close(values, SPECTRUM[-3:].flip(0), 1e-4)
    close(X[:, [0, 2]], V[:, [-1, -3]], 0.01)


@pytest.mark.parametrize("form", ["dense", "batch", "sparse", "small"])
@pytest.mark.parametrize("gives_way", [False, True])
def test_svds_has_the_gradient_of_svd(form, gives_way, monkeypatch):
    if gives_way:
        monkeypatch.setattr(auto_steps.Watch, "next_backward", _giving_way)
    n = 30 if form == "small" else N
    W = (orthogonal(n + 50, n, seed=3) * SPECTRUM[-n:] @ orthogonal(n).T).float()
    W = (W.repeat(2, 1, 1) if form == "batch" else W).requires_grad_()
    U, S, Vh = torch.linalg.svd(W.double(), full_matrices=False)
    start = noisy(Vh.detach()[..., :2, :].mT.reshape(-1, n, 2)[0], 0.03).T.float()
    ours = svds(W.to_sparse_csr() if form == "sparse" else W, 2, start=start, steps="auto")
    found, right = (
        torch.autograd.grad(loss(s[..., :2], u[..., :2]) + loss(s[..., :2], v.mT[..., :2]), W)[0]
        for u, s, v in (ours, (U, S, Vh))
    )
    assert error(found, right) < 0.02
    assert form == "sparse" or (ours.info.status == "converged") == (form == "small")


def test_a_member_that_is_not_finite_spoils_neither_the_other_nor_the_state():
    refiner = SubsetEigRefiner(3, which="largest", steps="auto")
    A = torch.stack([BASE, moved(0)]).float()
    first = refiner(A)
    values = refiner(A.index_fill(0, torch.tensor(1), math.inf)).eigenvalues
    assert values[1].isnan().all()
    close(values[0], SPECTRUM[-3:].flip(0), 1e-5)
    values, X = result = refiner(A.requires_grad_())
    close(X, first.eigenvectors, 1e-3)
    assert result.info.status == "stopped"
    assert not torch.autograd.grad(X, A, torch.full_like(X, math.inf))[0].isfinite().any()


@pytest.mark.parametrize("slow", [False, True])
def test_a_stored_refiner_goes_on_with_the_same_columns(slow):
    A = csr(path(3000) + sp.diags(np.arange(3000) * 1e-9)) if slow else BASE.float()
    make = lambda: SubsetEigRefiner(3, which="largest", steps="auto")  # noqa: E731
    refiner, loaded = make(), make()
    for _ in range(3):
        refiner(A)
    loaded.load_state_dict(refiner.state_dict())
    torch.save(refiner, file := io.BytesIO())
    pickled = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    right = refiner(A)
    for other in (loaded, pickled, make().eval(), loaded.eval()):
        close(other(A).eigenvalues, right.eigenvalues, 1e-6)
    for other in (loaded, pickled):
        close(other(A).eigenvectors, right.eigenvectors, 1e-3)


def test_a_checkpoint_repeats_passes_and_hand_overs():
    def run(wrap):
        refiner = SubsetEigRefiner(3, which="largest", steps="auto")
        matrices = [moved(0), moved(1), planted(SPECTRUM, 1)[0], moved(2)]
        matrices = [A.requires_grad_() for A in matrices]
        total = sum(wrap(lambda A: (refiner(A)[1] * randn(N, 3)).sum(), A) for A in matrices)
        return torch.stack(torch.autograd.grad(total, matrices))

    close(run(lambda f, A: checkpoint(f, A, use_reentrant=False)), run(lambda f, A: f(A)), 1e-9)


def test_other_words_are_refused():
    with pytest.raises(ValueError, match="'auto'"):
        refine(torch.eye(3, dtype=DOUBLE), torch.ones(3), which="largest", steps="many")
