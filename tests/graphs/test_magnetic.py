"""Directed graphs by `charge`, and PyG's convention for zero modes."""

import numpy as np
import pytest
import torch

from torch_subeig import eigsh, graph

from ..matrices import DOUBLE, close, randn
from ..optional import imported


def directed(n, edges, seed=0):
    """A cycle through all nodes, and random edges."""
    nodes, random = np.arange(n), np.random.default_rng(seed)
    return torch.from_numpy(np.c_[[nodes, np.roll(nodes, 1)], random.integers(0, n, (2, edges))])


def joined(*parts):
    sizes = [int(part.max()) + 1 for part in parts]
    return torch.cat([part + sum(sizes[:i]) for i, part in enumerate(parts)], 1), sizes


def dense(index, weights, n, charge, normalized=True):
    W = torch.zeros(n, n, dtype=DOUBLE).index_put(tuple(index), weights, True) * (1 - torch.eye(n))
    mean = (W + W.T) / 2
    L = torch.diag(mean.sum(1)) - mean * torch.exp(2j * torch.pi * charge * (W - W.T))
    scales = mean.sum(1).clamp(min=1e-300).rsqrt() if normalized else torch.ones(n)
    return scales[:, None] * L * scales


@pytest.mark.parametrize("normalization", ["sym", None])
def test_the_laplacian_and_its_gradient(normalization, device):
    index, weights = directed(9, 20), randn(29).exp().requires_grad_()
    given = weights.detach().to(device).requires_grad_()
    L = graph.laplacian(index.to(device), given, 10, normalization, charge=0.2).cpu().to_dense()
    expected = dense(index, weights, 10, 0.2, normalization is not None)
    torch.testing.assert_close(L, expected)
    for matrix in (L, expected):
        (matrix * randn(10, 10, dtype=L.dtype)).real.sum().backward()
    close(given.grad, weights.grad)
    assert graph.laplacian(index, charge=0.2).dtype == torch.complex64


TREE = torch.tensor([[0, 1, 1, 4], [1, 2, 3, 3]])


@pytest.mark.parametrize(
    ("drop", "dropped"), [(False, [0, 0, 0]), (True, [2, 0, 1]), ("first", [1, 0, 1])]
)
def test_the_lowest_pairs_of_a_batch(drop, dropped):
    """Trees are balanced, and so is a cycle of four at this charge."""
    parts = TREE, directed(7, 5), TREE, directed(300, 500), directed(7, 9, 1), directed(4, 0)
    index, sizes = joined(*parts)
    batch = torch.tensor([0, 0, 0, 1, 1, 2]).repeat_interleave(torch.tensor(sizes))
    L = dense(index, torch.ones(index.shape[1], dtype=DOUBLE), len(batch), 0.25)
    options = {"batch": batch, "drop_trivial": drop, "dtype": DOUBLE, "charge": 0.25}
    values, X, mask = graph.laplacian_eigenpairs(index, 5, **options)
    for g, skip in enumerate(dropped):
        exact = torch.linalg.eigvalsh(L[batch == g][:, batch == g])[skip:][:5]
        close(values[g][mask[g]], exact)
        close((X[batch == g].mH @ X[batch == g]).abs(), mask[g].diag())
    assert (L @ X - X * values[batch]).abs().max() < 1e-12
    again = graph.laplacian_eigenpairs(index, 5, start=1j * X, **options)[1]
    assert (again - 1j * X)[batch == 1].abs().max() < 1e-9


@pytest.mark.parametrize("n", [12, 270])
def test_the_gradient_of_the_pairs_is_that_of_eigh(n):
    index, loads = directed(n, 2 * n), randn(n, 3)
    weights = randn(3 * n).exp().requires_grad_()
    ours = graph.laplacian_eigenpairs(index, 3, weights, charge=0.1)[:2]
    gradients = (
        torch.autograd.grad(values[..., :3].sum() + (X[:, :3].abs() * loads).sum(), weights)[0]
        for values, X in (ours, torch.linalg.eigh(dense(index, weights, n, 0.1)))
    )
    close(*gradients, 1e-9)


@pytest.mark.parametrize("charge", [0, 0.25])
def test_graphs_without_edges(charge):
    none = torch.zeros(2, 0, dtype=torch.long)
    for n in (0, 3):
        _, X, mask = graph.laplacian_eigenpairs(none, 2, num_nodes=n, charge=charge)
        assert X.shape == (n, 2)
        assert not mask.any()


def test_first_spans_what_pyg_finds_on_a_graph_that_falls_apart():
    imported("torch_geometric")
    from torch_geometric.data import Data
    from torch_geometric.utils import get_laplacian, to_dense_adj, to_undirected

    from torch_subeig.pyg import AddLaplacianEigenvectorPE

    index = to_undirected(joined(TREE, directed(7, 0), directed(5, 0))[0])
    edges, entries = get_laplacian(index, normalization="sym", dtype=DOUBLE, num_nodes=18)
    L = to_dense_adj(edges, edge_attr=entries)[0]
    exact = torch.linalg.eigvalsh(L)[1:13]
    values = graph.laplacian_eigenpairs(index, 12, None, 18, drop_trivial="first", dtype=DOUBLE)[0]
    close(values[0], exact)
    data = AddLaplacianEigenvectorPE(12, drop_trivial="first")(Data(edge_index=index, num_nodes=18))
    X = data.laplacian_eigenvector_pe.double()
    close(X.T @ L @ X, exact.diag(), 1e-6)
    with pytest.raises(ValueError, match="drop_trivial must be one of"):
        AddLaplacianEigenvectorPE(2, drop_trivial="last")


def test_gradients_pass_from_the_laplacian_through_eigsh():
    index, weights = directed(110, 200), randn(310).exp().requires_grad_()

    def loss(weights):
        values, X = eigsh(graph.laplacian(index, weights, charge=0.1), 2, method="chebyshev")
        return values, X.abs().square()

    assert torch.autograd.gradcheck(loss, weights, fast_mode=True)
    assert torch.autograd.gradgradcheck(loss, weights, fast_mode=True)
