"""Many pairs, the two sparse factorizations, and reordered graphs, against closed forms."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torch_subeig import SubsetEigRefiner, eigsh, refine
from torch_subeig._operators import cholmod, factoring, sparse

from ..matrices import assert_eigenpairs, close, csr, grid, line, line_values, noisy, path, randn

GRID, VALUES = grid(61, 47)


@pytest.fixture(params=["SuperLU", "CHOLMOD"])
def library(request, monkeypatch):
    if request.param == "CHOLMOD":
        pytest.importorskip("cvxopt")
    monkeypatch.setattr(factoring, "_CHOLMOD_ENTRIES", 0 if request.param == "CHOLMOD" else np.inf)
    return request.param


def solved(A, k, which="smallest", **options):
    return eigsh(A, k, which=which, method="preconditioned", **options)


@pytest.mark.parametrize("k", [1, 20, 90])
@pytest.mark.parametrize(("sign", "offset"), [(1, 0), (-1, 0), (1, -3)])
def test_either_end_of_a_grid(k, sign, offset, library):
    A = sp.csr_matrix(sign * (GRID + offset * sp.identity(len(VALUES))))
    result = solved(A, k, "smallest" if sign > 0 else "largest")
    close(result.eigenvalues, (sign * (VALUES[:k] + offset)).sort().values, 1e-13)
    assert_eigenpairs(A, result, 8)


def test_the_automatic_choice_with_a_mass(device):
    n, k = 4000, 40
    result = eigsh(csr(line(n), device), k, which="SA", M=csr(sp.identity(n) - line(n) / 6, device))
    values = line_values(n, k)
    assert result.eigenvalues.tolist() == pytest.approx(values / (1 - values / 6), rel=1e-9)


@pytest.mark.parametrize("copies", [2, 8, 9, 13, 45])
@pytest.mark.parametrize("split", [0, 1e-11, 1e-6])
@pytest.mark.parametrize("singular", [False, True])
def test_no_copy_is_missed_beyond_the_width_of_a_block(copies, split, singular):
    """The copies share one low value, and have no other among the wanted."""
    short = [sp.diags([0.0 if singular else 1e-3 * (1 + split * i), 3]) for i in range(copies)]
    A = sp.block_diag([path(1200), *short], format="csr")
    expected = np.r_[
        4 * np.sin(np.pi * np.arange(99) / 2400) ** 2, [B.diagonal()[0] for B in short]
    ]
    result = solved(A, 40)
    close(result.eigenvalues, np.sort(expected)[:40], 1e-13)
    assert_eigenpairs(A, result, 4)


def test_a_loose_tolerance_misses_none_of_thirty_copies():
    A = sp.diags(np.r_[np.arange(1.0, 1501), [20.5] * 30], format="csr")
    assert (solved(A, 40, tol=1e-6).eigenvalues - 20.5).abs().lt(1e-3).sum() == 20


def test_gradients_and_a_start(library):
    B = grid(31, 23)[0] + sp.diags(randn(713).numpy() / 50)
    A, dense = csr(B).requires_grad_(), torch.from_numpy(B.toarray()).requires_grad_()
    values, V = (part[..., :12] for part in torch.linalg.eigh(dense))
    result = refine(A, V.detach().float().flip(1), which="smallest", method="preconditioned")
    for w, X in (result, (values.flip(0), V.flip(1))):
        (w.square().sum() + (X * randn(713, 12)).sum()).backward()
    close(A.grad.to_dense(), dense.grad * (dense != 0), 1e-8)


def test_a_refiner_reuses_the_order_of_cholmod(monkeypatch):
    library, orders = pytest.importorskip("cvxopt.cholmod"), []
    analyse, options = library.symbolic, dict(library.options)
    monkeypatch.setattr(factoring, "_CHOLMOD_ENTRIES", 0)
    monkeypatch.setattr(
        library, "symbolic", lambda *given: orders.append(len(given)) or analyse(*given)
    )
    refiner = SubsetEigRefiner(5, which="smallest", method="preconditioned")
    for scale in (1, 2, 4):
        close(refiner(csr(GRID * scale)).eigenvalues, VALUES[:5] * scale)
    assert orders[0] == 1 and orders[1:] == [2] * (len(orders) - 1) and len(orders) >= 3
    assert library.options == options


def test_without_the_extra_superlu_serves(monkeypatch):
    monkeypatch.setattr(factoring, "_CHOLMOD_ENTRIES", 0)
    monkeypatch.setattr(cholmod, "is_installed", cholmod.is_installed.__wrapped__)
    monkeypatch.setitem(sys.modules, "cvxopt", None)
    close(solved(GRID, 3).eigenvalues, VALUES[:3])


@pytest.mark.parametrize("missing", [False, True])
def test_many_columns_are_refined_at_once(missing, device):
    d = torch.cat([torch.linspace(3, 2, 41), torch.linspace(1.9, 0.1, 2959)]).double()
    A, X = csr(sp.diags(d.numpy()), device).requires_grad_(), torch.eye(3000, 41).double()
    columns = [*range(7), *range(8, 41)] if missing else range(40)
    result = refine(A, noisy(X[:, columns], 1e-7), which="largest")
    close(result.eigenvalues.sort().values.flip(0), d[:40])
    assert_eigenpairs(A.detach(), result, 3)
    result.eigenvalues.square().sum().add(result.eigenvectors.sum()).backward()
    close(A.grad.values(), 2 * d * (torch.arange(3000) < 40), 1e-10)


@pytest.mark.parametrize("hubs", [True, False])
def test_a_scattered_graph_is_solved_in_another_order(hubs, monkeypatch):
    monkeypatch.setattr(sparse, "_LEAST_ROWS", 0)
    monkeypatch.setattr(sparse, "_MANY_ROWS", 0)
    shuffle, W = randn(720).argsort().numpy(), grid(30, 24)[0]
    spokes = sp.csr_matrix((np.full(120, 0.01), ([5] * 120, np.arange(0, 720, 6))), W.shape)
    B = sp.csr_matrix(W + hubs * (spokes + spokes.T))[shuffle][:, shuffle].sorted_indices()
    mass, Y, weights = randn(720, seed=1).abs() + 1, randn(720, 2, seed=2), randn(720, 4, seed=3)
    found = []
    for least in (0, np.inf):
        monkeypatch.setattr(sparse, "_LEAST_ROWS", least)
        A, refiner = csr(B).requires_grad_(), SubsetEigRefiner(4, which="SA", M=mass)
        refiner(A)
        results = refiner(A), eigsh(A, 4, which="SA", orthogonal_to=Y, method="preconditioned")
        sum((X * weights).sum() for _, X in results).backward()
        found.append(torch.cat([*(X.flatten() for _, X in results), A.grad.values()]).detach())
    close(*found, 1e-8)
    assert not torch.equal(*found)  # the order has changed the rounding
