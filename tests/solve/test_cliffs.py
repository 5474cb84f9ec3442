"""No call does absurd work. These are counts; `python -m benchmarks.sweep` has the times."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from benchmarks import cells, problems
from torch_subeig import Operator, eigsh, graph, refine
from torch_subeig._kernels.stacks import Diagonalization
from torch_subeig._methods import davidson as davidson
from torch_subeig._operators import factoring

from ..matrices import close, orthogonal, read

QUICK = [
    cell._replace(tol=None, max_iter=None, start=None)
    for cell in cells.sample(260, 7)
    if cell.form != "graph" and cell.n <= (2000 if "sparse" in cell.form else 300)
    if cell.n * cell.k <= 40_000 and (cell.n <= 300 or "largest" in cell.target)
][:45]
RELAXED = {"tol": 1e-3, "max_iter": 50, "start": 1e-6}


def products(cell):
    info = cells.Problem(cell).ours()().info
    assert info.status == "converged", cell
    return info.products / info.converged[..., 0].numel()


@pytest.mark.parametrize("cell", QUICK, ids=str)
def test_work_is_bounded_and_asking_for_less_does_not_raise_it(cell):
    plain = products(cell)
    assert plain <= max(3 * cell.n, 400 * max(cell.k, 8))
    for name, value in RELAXED.items():
        assert products(cell._replace(**{name: value})) <= 2 * plain, name


@pytest.mark.parametrize("options", [{}, {"tol": 1e-2}, {"tol": 1e-3}, {"max_iter": 50}])
@pytest.mark.parametrize(("k", "which"), [(300, "auto"), (100, "auto"), (100, "largest")])
def test_many_pairs_take_one_diagonalization(k, which, options):
    G, F = (orthogonal(300, 300, seed=seed) * torch.arange(1, 301) ** -1.2 for seed in (0, 1))
    A = G @ G.T + 0.2 * F @ F.T
    info = refine(A, orthogonal(300, 300)[:, :k], which=which, **options).info
    assert (info.status, info.method, info.products) == ("converged", "direct", 300)


def test_exactly_repeated_values_need_no_second_diagonalization(monkeypatch):
    A = torch.from_numpy(cells.dense_matrix("clusters", 1000))
    if eigsh(torch.eye(2), 1).info.backend == "cpu":
        monkeypatch.setattr(Diagonalization, "__init__", None)
    close(eigsh(A, 400).eigenvalues, np.repeat(np.linspace(1, 2, 250) ** 4, 4)[-400:])


def test_an_outlier_does_not_swamp_a_random_start():
    values = np.r_[np.linspace(0, 1, 3999) ** 8, 300]
    result = eigsh(sp.diags(values), 10, which="largest", method="chebyshev")
    close(result.eigenvalues, values[-10:], 1e-11)
    assert result.info.products < 4000


def test_a_star_is_neither_factored_nor_filtered_at_length(monkeypatch):
    monkeypatch.setattr(factoring, "factor_pencil", None)
    leaves = torch.arange(1, 20_000)
    values = graph.laplacian_eigenpairs(torch.stack([0 * leaves, leaves]), 4, symmetrize=True)[0]
    close(values, torch.ones(1, 4), 1e-6)


def test_a_start_with_narrow_gaps_is_not_filtered_before_factoring(data):
    A = read(data, "G2_circuit")
    start = eigsh(A, 16, which="smallest").eigenvectors.float()
    assert refine(A, start, which="smallest").info.products < 2000


def test_dense_rows_are_eliminated_last_and_the_others_in_a_good_order():
    side, hubs = 60, [0, 1700]
    line = sp.diags([-1.0, 2.1, -1.0], [-1, 0, 1], (side, side))
    K = sp.kronsum(line, line, "lil")
    K[hubs, :], K[:, hubs] = 1e-4, 1e-4
    K[hubs, hubs] = 4
    factor = factoring._without_exchanges(K := K.tocsr())
    assert sorted(factor.order[-2:].tolist()) == hubs
    assert factor.U.pattern.entries < side**3 / 2  # a band would have side^3
    U, order = factoring.as_scipy(factor.U), factor.order.numpy()
    assert abs(U.T @ sp.diags(factor.pivots.numpy()) @ U - K[order][:, order]).max() < 1e-13


def test_the_fill_of_a_network_is_counted_exactly():
    K = cells.weights("power law", 1500) + 100 * sp.identity(1500, format="csr")
    lengths = factoring._without_exchanges(K).U.pattern.offsets.diff().double()
    counted = factoring._counted(K, 0)
    assert (counted.entries, counted.flops) == (lengths.sum(), lengths.square().sum())


def test_interior_pairs_of_a_network_are_found_by_factoring(monkeypatch):
    """A breadth-first search overrates its fill, and elimination without exchanges is unstable."""
    monkeypatch.setattr(factoring, "_with_exchanges", None)
    L = problems.laplacian(cells.weights("hubs", 2500))
    result, values = eigsh(L, 4, sigma=0.7), np.linalg.eigvalsh(L.toarray())
    close(result.eigenvalues, np.sort(values[abs(values - 0.7).argsort()[:4]]), 1e-13)
    assert result.info.products < 1000


def test_a_loose_tolerance_does_not_find_missed_pairs_one_by_one(monkeypatch):
    tests = mock.Mock(wraps=davidson.MissedPairTest)
    monkeypatch.setattr(davidson, "MissedPairTest", tests)
    W = cells.weights("hubs", 2500)
    result = eigsh(W, 64, which="smallest", tol=1e-2, method="davidson")
    values = np.linalg.eigvalsh(W.toarray())
    close(result.eigenvalues, values[:64], 2e-2 * values[-1])
    assert tests.call_count <= 10


def test_the_direct_solver_of_an_operator_has_eighs_gradient():
    """It holds only the wanted vectors, and backward solves with the tridiagonal form."""
    A = torch.from_numpy(cells.dense_matrix("clusters", 200)).clone().requires_grad_()
    result = eigsh(
        Operator(A.matmul, 200, A), 8, sigma=float(np.linspace(1, 2, 50)[20] ** 4) + 0.01
    )
    assert result.info.method == "direct"
    B, (values, V) = orthogonal(200, 200).diag(), torch.linalg.eigh(A.detach())
    wanted, X = torch.isin(torch.arange(200) // 4, torch.tensor([20, 21])), result.eigenvectors
    close(result.eigenvalues.detach(), values[wanted], 1e-12)
    inside, outside = V[:, wanted], V[:, ~wanted]
    couplings = outside.T @ (B[:, None] * inside) / (values[wanted] - values[~wanted, None])
    half = outside @ couplings @ inside.T
    close(torch.autograd.grad((B[:, None] * X**2).sum(), A)[0], half + half.T, 1e-11)


def test_many_copies_of_the_first_value_do_not_come_one_by_one():
    result = eigsh(sp.diags(np.arange(6000.0) % 3), 40)
    assert (result.eigenvalues - 2).abs().max() < 1e-13 and result.info.method != "davidson"


@pytest.mark.parametrize(("which", "sign"), [("smallest", -1), ("largest", 1)])
def test_more_pairs_than_the_rank_need_neither_stages_nor_a_long_filter(which, sign):
    rng, n, hubs = np.random.default_rng(1), 2000, 25
    ends = rng.integers(hubs, size=3000), rng.integers(hubs, n, size=3000)
    B = sp.csr_matrix((np.ones(3000), ends), (n, n))
    result = eigsh(B + B.T, hubs + 11, which=which)
    singular = np.linalg.svd(B[:hubs].toarray(), compute_uv=False)
    close(result.eigenvalues, np.sort(np.r_[sign * singular, np.zeros(11)]), 1e-12)
    assert len(result.info.path) <= 2 and result.info.products < 6000


def test_a_damped_gram_matrix_with_dead_units_takes_one_diagonalization():
    G = orthogonal(200, 7).float()
    G[::2] = 0
    A = G @ G.T + 1e-12 * torch.eye(200)
    result = eigsh(A, 200)
    close(result.eigenvalues, torch.linalg.eigvalsh(A.double()), 1e-7)
    assert ((result.eigenvalues / 1e-12 - 1).abs() < 1e-5).sum() == 100
    assert result.info.products == 200


def test_tiny_rows_of_several_sizes_keep_their_digits_beside_a_block_of_low_rank():
    G, tiny = orthogonal(120, 7), torch.logspace(-30, -25, 6, dtype=torch.float64)
    values = eigsh(torch.block_diag(G @ G.T, tiny.diag()).float(), 126).eigenvalues
    assert (values[:, None] / tiny - 1).abs().amin(0).max() < 1e-6
