"""Davidson's method is right, and spends few products."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch

from torch_subeig import (
    Chebyshev,
    Davidson,
    GradientWarning,
    Operator,
    SubsetEigRefiner,
    eigsh,
    refine,
)
from torch_subeig._methods import davidson
from torch_subeig._methods.subspace import SubspaceIteration

from .. import planted
from ..matrices import DOUBLE, assert_eigenpairs, close, grid, line, line_values, noisy, randn

N = 2500
STEEP = torch.cat([10 / torch.arange(1, 41), torch.linspace(0.2, -0.5, N - 40)]).double()


class Counted(Operator):
    def __init__(self, d, dtype=DOUBLE, device="cpu"):
        self.widths, d = [], d.to(device, dtype)
        super().__init__(lambda B: self.widths.append(B.shape[1]) or d[:, None] * B, len(d), d)


def products(solve, *arguments, **options):
    A = Counted(STEEP)
    result = solve(A, *arguments, **options)
    assert result.info.status == "converged" and result.info.products == sum(A.widths)
    return result.info.products


@pytest.mark.parametrize(
    "seed", [seed for seed in range(60) if seed % 4] + [348, 398, 963, 1462, 10250146]
)
def test_the_trust_generator_finds_nothing_wrong(seed):
    problem = planted.operator_problem(seed)
    counts = planted.audit(problem, planted.solve(problem))
    assert [name for name, count in counts.items() if count] == ["columns"], problem.label


@pytest.mark.parametrize("k", [1, 5, 20])
def test_it_takes_about_as_many_products_as_arpack(k):
    calls = []
    A = sla.LinearOperator((N, N), lambda v: calls.append(1) or STEEP.numpy() * v, dtype=float)
    sla.eigsh(A, k, which="LA", tol=1e-6, v0=np.ones(N))
    theirs = len(calls)
    assert eigsh(A, k, which="largest", tol=1e-6).info.products <= 1.6 * theirs
    eigsh(blocks := Counted(STEEP), k, which="largest", tol=1e-6)
    if k > 1:  # a function of blocks gets more columns, in far fewer calls
        assert sum(blocks.widths) <= 2 * theirs and len(blocks.widths) <= 0.6 * theirs


@pytest.mark.parametrize("which", ["auto", "largest"])
@pytest.mark.parametrize("k", [1, 5, 20])
def test_a_better_start_costs_no_more(k, which):
    starts = [noisy(torch.eye(N, k, dtype=DOUBLE), error) for error in (1e-1, 1e-3, 1e-5, 1e-8)]
    counts = [products(refine, X, which=which, tol=1e-6) for X in starts]
    counts.insert(0, products(eigsh, k, which="largest", tol=1e-6))
    assert (np.diff(counts) <= 2 + k // 4).all() and counts[-1] < 0.7 * counts[0], counts
    assert which != "auto" or counts[-1] == k + 1


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
@pytest.mark.parametrize("start", ["none", "one copy short", "rough"])
@pytest.mark.parametrize("which", ["largest", "smallest", "LM"])
def test_every_copy_of_a_repeated_value_is_found(which, start, dtype, device):
    top = torch.tensor([5.0, 5, 5, 5, -4 if which == "LM" else 4, 3, 2])
    d = torch.cat([top, STEEP[40:]]) * (-1 if which == "smallest" else 1)
    A, eye = Counted(d, dtype, device), torch.eye(len(d), 7, dtype=dtype)
    X = {"none": None, "one copy short": eye[:, 1:], "rough": noisy(eye[:, :6], 1e-2).to(dtype)}
    options = {"which": which, "tol": 1e-5}
    result = eigsh(A, 6, **options) if start == "none" else refine(A, X[start], **options)
    close(result.eigenvalues.sort().values, d[:6].sort().values, 1e-5)
    assert result.info.method == "davidson" and not result.info.cuts_cluster


def test_a_start_with_copies_is_followed_column_by_column():
    d = torch.cat([torch.tensor([5.0, 5, 5, 1, 3]), STEEP[40:]])
    X = torch.eye(len(d), 5, dtype=DOUBLE)[:, [0, 1, 2, 4]]
    values, vectors = refine(Counted(d), noisy(X, 1e-3))
    close(values, [5, 5, 5, 3])
    close(vectors, X, 1e-3)


def test_a_cut_cluster_is_reported():
    d = torch.cat([torch.tensor([5.0, 4, 4, 4]), STEEP[40:]]).requires_grad_()
    result = eigsh(Counted(d), 2)
    assert result.info.cuts_cluster
    with pytest.warns(GradientWarning, match="cuts a cluster"):
        result.eigenvalues.sum().backward()


def test_a_random_start_of_a_low_rank_operator_yields_the_largest_pairs():
    d = torch.cat([torch.tensor([3.0, 2]), torch.linspace(1, 1.9, 60), torch.zeros(N)])
    close(refine(Counted(d), randn(len(d), 2)).eigenvalues.sort().values, [2, 3])


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
@pytest.mark.parametrize("bound", [5, 12])
def test_the_basis_is_bounded_and_in_the_operators_type(bound, dtype, monkeypatch):
    stores, restart = set(), davidson.Basis.restart

    def spy(self, S):
        stores.update((B.shape, B.dtype) for B in (self._V, self._W))
        restart(self, S)

    monkeypatch.setattr(davidson.Basis, "restart", spy)
    result = eigsh(Counted(STEEP, dtype), 3, method=Davidson(max_basis=bound))
    close(result.eigenvalues, STEEP[:3].flip(0), 1e-5 if dtype == torch.float32 else 1e-13)
    assert stores == {((bound, N), dtype)}


def test_a_start_that_is_wider_than_the_basis_is_used_whole():
    X = torch.eye(N, 30, dtype=DOUBLE) @ randn(30, 30)
    assert products(refine, X, k=2, which="largest", method=Davidson(max_basis=6)) < 60


def test_a_basis_without_room_is_refused():
    with pytest.raises(ValueError, match=r"at least k \+ 2"):
        eigsh(Counted(STEEP), 5, method=Davidson(max_basis=6))


def test_sums_of_old_products_do_not_pass_for_accuracy():
    seeds = iter(range(10**6))
    A = Operator(lambda B: STEEP[:, None] * B + 1e-9 * randn(*B.shape, seed=next(seeds)), N)
    info = eigsh(A, 2, tol=1e-12, check=False, on_failure="ignore").info
    assert info.status == "stagnated" and not info.converged.any()


def test_a_preconditioner_serves_the_search_for_copies_too():
    A = sp.csr_matrix(sp.kronsum(line(70), line(70)))
    cycle = pytest.importorskip("pyamg").smoothed_aggregation_solver(A).aspreconditioner()
    result = eigsh(A, 3, which="smallest", method=Davidson(cycle), tol=1e-10)
    low = line_values(70, 2)
    close(result.eigenvalues, [2 * low[0], low.sum(), low.sum()])
    assert result.info.method == "davidson" and result.info.products < 200


def test_an_indefinite_preconditioner_does_not_spoil_the_verdict():
    d = torch.cat([torch.tensor([-5.0, -5, -4]), STEEP[40:]])
    method = Davidson(lambda B: B / (d[:, None] + 4.5))
    close(eigsh(Counted(d), 2, which="smallest", method=method).eigenvalues, [-5, -5])


@pytest.mark.parametrize("n", [1, 2, 7, 40, 120])
def test_it_takes_any_order(n):
    A, k = torch.diag(torch.arange(1.0, n + 1, dtype=DOUBLE)), min(n, 5)
    for method in ("davidson", Davidson(max_basis=k + 10)):
        result = eigsh(A, k, method=method)
        assert_eigenpairs(A, result, n)
        assert result.info.method == "davidson"
        close(result.eigenvalues, A.diagonal()[-k:])


@pytest.mark.parametrize(
    "options",
    [
        {"M": torch.linspace(1, 2, 330, dtype=DOUBLE)},
        {"M": line(330) + 3 * sp.identity(330)},
        {"orthogonal_to": randn(330, 2)},
        {"extended": True},
        {"sigma": -1.0},
        {"sigma": 3.0},
    ],
    ids=lambda options: next(iter(options)),
)
def test_it_takes_the_other_keywords(options):
    A = grid(22, 15)[0]
    close(eigsh(A, 3, method="davidson", **options).eigenvalues, eigsh(A, 3, **options).eigenvalues)


def test_it_is_the_last_resort(monkeypatch):
    step, seen = SubspaceIteration.step, []
    stuck = lambda *given: seen[0] if seen else seen.append(step(*given)) or seen[0]  # noqa: E731
    monkeypatch.setattr(SubspaceIteration, "step", stuck)
    A, values = grid(30, 31)
    result = eigsh(A, 3, which="largest", method=Chebyshev(guard=8))
    close(result.eigenvalues, values[-3:])


def test_a_refiner_pays_only_for_the_wanted_columns():
    refiner, A = SubsetEigRefiner(3, which="largest", tol=1e-4), Counted(STEEP)
    cold, warm = refiner(A).info.products, refiner(A).info.products
    assert warm < 0.8 * cold and refiner.state_dict()["basis"].shape == (N, 3)


def test_backward_is_frugal_and_exact():
    d, c, k = STEEP.clone().requires_grad_(), randn(N), 3
    u, calls = randn(N, seed=1) / N**0.5, []
    A = Operator(lambda B: calls.append(B.shape[1]) or d[:, None] * B + u[:, None] * (u @ B), N, d)
    values, X = eigsh(A, k, tol=1e-8)
    forward = sum(calls)
    torch.autograd.grad(values.sum(), d, retain_graph=True)
    assert sum(calls) - forward == k + 1
    calls.clear()
    (gradient,) = torch.autograd.grad(c @ X.square().sum(1), d)
    assert sum(calls) < 2 * forward
    v, h = randn(N, seed=2), 1e-5
    ends = (
        sla.eigsh(sla.aslinearoperator(torch.diag(STEEP + s * v).addr(u, u).numpy()), k)[1]
        for s in (h, -h)
    )
    ahead, behind = (c.numpy() @ (V**2).sum(1) for V in ends)
    close(gradient @ v, (ahead - behind) / (2 * h), 1e-7)
