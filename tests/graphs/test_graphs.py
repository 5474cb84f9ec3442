"""Laplacian pairs against dense eigh, graph by graph; the spectral layer; the PyG transform."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch
from scipy.sparse import csgraph
from torch.autograd import gradcheck, gradgradcheck

from torch_subeig import GradientWarning, eigsh, spectral_filter
from torch_subeig.graph import laplacian, laplacian_eigenpairs
from torch_subeig.nn import SpectralConv

from ..matrices import DOUBLE, close, grid, path, randn, read
from ..optional import imported
from ..side_doors import complaints


def undirected(pairs):
    index = torch.as_tensor(pairs, dtype=torch.long).reshape(-1, 2).T
    return torch.cat([index, index.flip(0)], 1)


def ring(n, first=0):
    return [(first + i, first + (i + 1) % n) for i in range(n)]


def edges_of(A):
    return undirected(np.stack(sp.triu(A, 1).nonzero(), 1))


def dense_laplacian(index, weights, n, normalization="sym"):
    W = torch.zeros(n, n, dtype=DOUBLE).index_put(tuple(index), weights, accumulate=True)
    W = W - torch.diag(W.diagonal())
    degrees = W.sum(1)
    L, inverse = torch.diag(degrees) - W, 1 / torch.where(degrees > 0, degrees, 1)
    return {None: L, "rw": inverse[:, None] * L, "sym": inverse.sqrt().outer(inverse.sqrt()) * L}[
        normalization
    ]


def assert_matches_eigh(
    index, batch, k, weights=None, normalization="sym", drop=True, device="cpu"
):
    moved = None if weights is None else weights.to(device)
    found = laplacian_eigenpairs(
        index.to(device), k, moved, None, batch.to(device), normalization, drop, DOUBLE
    )
    values, vectors, mask = (part.cpu() for part in found)
    weights = torch.ones(index.shape[1], dtype=DOUBLE) if weights is None else weights
    local = torch.empty_like(batch)
    groups = (
        owner.argsort(stable=True).split(owner.bincount(minlength=len(values)).tolist())
        for owner in (batch, batch[index[0]])
    )
    for g, (nodes, edges) in enumerate(zip(*groups, strict=True)):
        local[nodes] = torch.arange(len(nodes))
        graph = local[index[:, edges]], weights[edges], len(nodes)
        symmetric = dense_laplacian(*graph, normalization and "sym")
        trivial = csgraph.connected_components(symmetric.numpy() != 0)[0] * drop
        expected = torch.linalg.eigvalsh(symmetric)[trivial : trivial + k]
        m, V = len(expected), vectors[nodes]
        assert mask[g].tolist() == [True] * m + [False] * (k - m)
        close(values[g], torch.nn.functional.pad(expected, (0, k - m)), 1e-11)
        close(dense_laplacian(*graph, normalization) @ V, V * values[g], 1e-11)
        if normalization != "rw":
            close(V.T @ V, torch.diag(mask[g].double()), 1e-11)


@pytest.mark.parametrize("normalization", ["sym", "rw", None])
@pytest.mark.parametrize("drop", [True, False])
def test_a_ragged_batch_matches_eigh(normalization, drop, device):
    """With loops, duplicates, zero weights, isolated nodes, shuffled nodes and one large piece."""
    random = np.random.default_rng(0)
    sizes = [1, 2, 3, 7, 7, 30, 45, 700]
    order, firsts = torch.from_numpy(random.permutation(sum(sizes))), np.cumsum([0, *sizes])
    pairs = np.concatenate(
        [f + random.integers(0, n, (n + n // 2, 2)) for f, n in zip(firsts, sizes, strict=False)]
    )
    weights = torch.from_numpy(random.uniform(-0.1, 1, len(pairs))).clamp(min=0).repeat(2)
    batch = torch.repeat_interleave(torch.tensor(sizes))[order.argsort()]
    assert_matches_eigh(order[undirected(pairs)], batch, 6, weights, normalization, drop, device)


def test_graphs_with_fewer_than_k_pairs_are_padded():
    index, batch = undirected([(0, 1), (1, 2), (3, 4)]), torch.tensor([0, 0, 0, 1, 1, 2])
    values, vectors, mask = laplacian_eigenpairs(index, 8, batch=batch)
    close(values, [[1, 2] + [0] * 6, [2] + [0] * 7, [0] * 8], 1e-6)
    assert mask.sum(1).tolist() == [2, 1, 0]
    assert not vectors[~mask[batch]].any()
    assert values.dtype == vectors.dtype == torch.float32


def test_every_component_has_a_zero_mode():
    index = undirected(ring(3) + ring(3, 3))
    values = laplacian_eigenpairs(index, 7, num_nodes=7, drop_trivial=False, dtype=DOUBLE)[0]
    close(values, [[0] * 3 + [1.5] * 4])
    close(eigsh(laplacian(index, num_nodes=7, dtype=DOUBLE), 7).eigenvalues, values[0])


@pytest.mark.parametrize("nodes", [0, 3])
def test_a_graph_without_edges_has_no_pairs(nodes):
    values, vectors, mask = laplacian_eigenpairs(undirected([]), 2, num_nodes=nodes)
    assert values.shape == (1, 2) and vectors.shape == (nodes, 2) and not mask.any()


@pytest.mark.parametrize("normalization", ["sym", None])
def test_the_laplacian_and_its_gradient(normalization):
    index = undirected([(0, 1), (1, 2), (0, 1), (2, 2), (2, 3), (3, 0)])
    w = torch.linspace(1, 2, 6, dtype=DOUBLE).requires_grad_()
    L = laplacian(index, w.repeat(2), 5, normalization)
    assert L.layout == torch.sparse_csr
    close(L.to_dense(), dense_laplacian(index, w.detach().repeat(2), 5, normalization))
    assert gradcheck(lambda w: eigsh(laplacian(index, w.repeat(2), 5, normalization), 2)[0], w)


@pytest.mark.parametrize("normalization", ["sym", "rw", None])
def test_gradients_reach_the_weights_of_small_and_large_pieces(normalization):
    index = undirected([*zip(*sp.triu(grid(31, 17)[0], 1).nonzero(), strict=True), *ring(5, 527)])
    batch, basis = (torch.arange(532) > 526).long(), randn(index.shape[1] // 2, 2)

    def function(p):
        weights = (basis @ p).exp().repeat(2)
        values, vectors, _ = laplacian_eigenpairs(
            index, 3, weights, None, batch, normalization, False
        )
        return torch.cat([values.flatten(), randn(532) @ vectors])

    assert gradcheck(function, torch.tensor([0.2, 0.3], dtype=DOUBLE, requires_grad=True))


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
def test_gradients_stay_finite_on_benzene(dtype):
    w = torch.ones(12, dtype=dtype, requires_grad=True)
    values, vectors, _ = laplacian_eigenpairs(undirected(ring(6)), 3, w)
    with pytest.warns(GradientWarning):
        (values.sum() + (vectors * randn(6, 3)).sum()).backward()
    assert 0 < w.grad.abs().max() < 10
    assert torch.equal(w.grad[:6], w.grad[6:])


def test_a_graph_gets_the_same_vectors_alone_as_in_a_batch():
    pairs = [(0, 1), (1, 2), (2, 3), (3, 4)]
    alone = laplacian_eigenpairs(undirected(pairs), 3)[1]
    index = undirected(ring(4) + [(i + 4, j + 4) for i, j in pairs])
    close(laplacian_eigenpairs(index, 3, batch=(torch.arange(9) > 3).long())[1][4:], alone, 1e-7)


def test_signs_follow_a_warm_start():
    index = edges_of(grid(31, 19)[0])
    w = (1 + randn(index.shape[1] // 2) / 1000).repeat(2)
    start = laplacian_eigenpairs(index, 4)[1] * torch.tensor([1, -1, -1, 1])
    values, vectors, _ = laplacian_eigenpairs(index, 4, w, start=start)
    close(values, laplacian_eigenpairs(index, 4, w)[0])
    close(vectors, start, 1e-3)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (
            {"edge_index": torch.tensor([[0, 1, 2], [1, 2, 3]])},
            ValueError,
            "not symmetric.*both directions",
        ),
        ({"edge_weight": torch.tensor([1.0, 2.0])}, ValueError, "not symmetric"),
        ({"edge_weight": torch.tensor([1.0, torch.nan])}, ValueError, r"edge_weight\[1\] = nan"),
        ({"edge_weight": -torch.ones(2)}, ValueError, "negative.*softplus"),
        ({"edge_weight": torch.ones(3)}, ValueError, "edge_weight must have shape"),
        ({"num_nodes": 1}, ValueError, "node 1, which is out of range"),
        ({"edge_index": -undirected([(0, 1)])}, ValueError, "node -1"),
        ({"edge_index": undirected([(0, 10**13)])}, MemoryError, "GiB"),
        ({"edge_index": torch.zeros(3, 2).long()}, ValueError, "Transpose"),
        ({"edge_index": torch.zeros(2, 2)}, TypeError, "integers"),
        ({"batch": torch.tensor([0, 1])}, ValueError, "joins node 0 of graph 0"),
        ({"normalization": "both"}, ValueError, "normalization must be one of"),
        ({"start": torch.ones(3, 1)}, ValueError, "start must"),
    ],
)
def test_bad_graphs_get_an_error_with_the_remedy(arguments, error, message):
    with pytest.raises(error, match=message):
        laplacian_eigenpairs(**{"edge_index": undirected([(0, 1)]), "k": 1, **arguments})


def layer(k):
    torch.manual_seed(0)
    conv = SpectralConv(3, 4, k).double()
    torch.nn.init.normal_(conv.coefficients)
    return conv


SYMMETRIC = {
    "ring": undirected(ring(12)),
    "star": undirected([(0, i) for i in range(1, 9)]),
    "twins": undirected(ring(5) + ring(5, 5)),
    "large grid": edges_of(grid(20, 20)[0]),
}


@pytest.mark.parametrize("k", [1, 2, 3, 4, 20])
@pytest.mark.parametrize("name", SYMMETRIC)
def test_relabelling_only_permutes_the_layers_output(name, k, device):
    index = SYMMETRIC[name].to(device)
    x, conv = randn(int(index.max()) + 1, 3).to(device), layer(k).to(device)
    new = randn(len(x), seed=3).argsort().to(device)
    close(conv(x[new.argsort()], new[index])[new], conv(x, index).detach(), 1e-10)


def test_the_layer_is_the_stated_filter_alone_in_a_batch_and_from_pairs():
    conv, index = layer(4), undirected(ring(12) + ring(3, 12))
    x, batch = randn(15, 3), (torch.arange(15) > 11).long()
    values, V = torch.linalg.eigh(dense_laplacian(SYMMETRIC["ring"], torch.ones(24).double(), 12))
    t = (values[1:5] / values[5])[:, None]
    g = (1 - t**2) ** 2 * (torch.cos(torch.arange(4) * torch.acos(2 * t - 1)) @ conv.coefficients)
    expected = (
        V[:, 1:5] @ (g * (V[:, 1:5].T @ conv.spectral(x[:12]))) + conv.root(x[:12])
    ).detach()
    close(conv(x[:12], SYMMETRIC["ring"]), expected)
    close(conv(x, index, None, batch)[:12], expected)
    pairs = laplacian_eigenpairs(index, 5, batch=batch, dtype=DOUBLE)
    close(conv(x, batch=batch, pairs=pairs), conv(x, index, None, batch).detach())


@pytest.mark.parametrize(("name", "k"), [("ring", 10), ("large grid", 2)])
def test_the_layers_gradient_is_exact_at_repeated_values(name, k):
    index, conv = SYMMETRIC[name], layer(k)
    x, basis = randn(int(index.max()) + 1, 3), randn(index.shape[1] // 2, 2)
    point = torch.zeros(2, dtype=DOUBLE, requires_grad=True)
    assert gradcheck(
        lambda p: conv(x, index, (basis @ p).exp().repeat(2))[0], point, eps=1e-4, atol=1e-7
    )


def test_the_transform_matches_pyg_and_takes_batches():
    geometric = imported("torch_geometric")
    from torch_subeig.pyg import AddLaplacianEigenvectorPE

    Data, name = geometric.data.Data, "laplacian_eigenvector_pe"
    graphs = [Data(x=torch.ones(n, 1), edge_index=undirected(ring(n)[:-1])) for n in (9, 2, 14)]
    theirs = geometric.transforms.AddLaplacianEigenvectorPE(3, is_undirected=True)(graphs[0])[name]
    transform = AddLaplacianEigenvectorPE(3, is_undirected=True)
    ours = transform(graphs[0])[name]
    assert ours.dtype == theirs.dtype and name not in graphs[0]
    close((ours.T @ theirs).abs(), torch.eye(3), 1e-5)
    parts = transform(geometric.data.Batch.from_data_list(graphs)).to_data_list()
    for part, graph in zip(parts, graphs, strict=True):
        close(part[name], transform(graph)[name], 1e-7)
    close(AddLaplacianEigenvectorPE(3, attr_name=None)(graphs[0]).x[:, 1:], ours, 0)


@pytest.mark.parametrize("name", ["MUTAG", "NCI1"])
def test_every_molecule_matches_eigh(name, data):
    file = np.load(data / "molecules" / f"{name}.npz")
    batch = torch.repeat_interleave(torch.from_numpy(file["ptr"]).long().diff())
    assert_matches_eigh(torch.from_numpy(file["edge_index"]).long(), batch, 8)


@pytest.mark.parametrize("name", ["cora", "citeseer"])
def test_citation_graphs_match_eigh(name, data):
    W = read(data, name)
    assert_matches_eigh(edges_of(W), torch.zeros(W.shape[0]).long(), 16)


def test_a_graph_of_a_thousand_components_works_whole(data):
    index = edges_of(read(data, "email-Enron"))
    values, vectors, mask = laplacian_eigenpairs(index, 16, dtype=DOUBLE)
    assert mask.all() and values.min() > 1e-3
    close(laplacian(index, dtype=DOUBLE) @ vectors, vectors * values)
    close(vectors.T @ vectors, torch.eye(16))


def test_weights_may_come_as_a_column():
    edges = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
    weights = torch.ones(4, 1, dtype=DOUBLE, requires_grad=True)
    laplacian_eigenpairs(edges, 1, weights, normalization=None)[0].sum().backward()
    close(weights.grad, torch.full((4, 1), 0.25))


@pytest.mark.parametrize("distance", [8, 16, 24])
def test_a_graph_that_nearly_falls_apart_has_no_zero_mode_in_its_vectors(distance):
    points = randn(600, 2) + distance * torch.eye(2)[0] * (torch.arange(600) < 300)[:, None]
    W = torch.exp(-(torch.cdist(points, points) ** 2) / 2).fill_diagonal_(0)
    W = (W + W.T) / 2
    X = laplacian_eigenpairs(W.nonzero().T, 2, W[W > 0])[1]
    close(W.sum(1).sqrt() @ X / W.sum().sqrt(), [0, 0], 1e-14)
    assert (X[:300, 0] * X[0, 0] > 0).all() and (X[300:, 0] * X[0, 0] < 0).all()


@pytest.mark.parametrize("n", [512, 513])
def test_weak_edges_get_their_gradient_at_every_size(n):
    weights = torch.ones(n - 1).index_put((torch.tensor([105, 212]),), torch.tensor([1e-5, 2e-5]))
    weights.requires_grad_()
    one_way = torch.stack([torch.arange(n - 1), torch.arange(1, n)])
    edges, ramp = torch.cat([one_way, one_way.flip(0)], 1), torch.linspace(0, 1, n) ** 2
    ours = laplacian_eigenpairs(edges, 1, weights.repeat(2), normalization=None)[1][:, 0]
    D = torch.eye(n, dtype=DOUBLE).diff(dim=0)
    theirs = torch.linalg.eigh(D.T @ (weights[:, None] * D)).eigenvectors[:, 1]
    ours, theirs = (torch.autograd.grad(ramp.to(v) @ v**2, weights)[0] for v in (ours, theirs))
    close(ours / theirs[105], theirs / theirs[105], 1e-5)


def test_symmetrize_takes_the_mean_of_both_directions():
    index = torch.tensor([[0, 1, 1, 2, 3, 3], [1, 0, 2, 3, 0, 2]])
    w = torch.linspace(1, 2, 6, dtype=DOUBLE).requires_grad_()
    both = torch.cat([index, index.flip(0)], 1), w.repeat(2) / 2
    expected = dense_laplacian(*both, 4, None).detach()
    close(laplacian(index, w, normalization=None, symmetrize=True).to_dense().detach(), expected)
    assert gradcheck(lambda w: laplacian_eigenpairs(index, 2, w, symmetrize=True)[:2], w)
    layer, x = SpectralConv(3, 2, 2, symmetrize=True).double(), randn(4, 3)
    close(layer(x, index, w).detach(), layer(x, *both).detach())
    with pytest.raises(ValueError, match="symmetrize=True"):
        laplacian_eigenpairs(index, 2, w)


def chain(n):
    return torch.stack([torch.arange(n - 1), torch.arange(1, n)])


@pytest.mark.parametrize("charge", [0, 0.1])
@pytest.mark.parametrize("n", [30, 700])
def test_a_heavy_edge_merges_its_nodes_or_is_reported(n, charge):
    weights, masses = torch.ones(n - 1, dtype=DOUBLE), np.where(np.arange(n - 1) == 5, 2.0, 1.0)
    exact = scipy.linalg.eigvalsh(path(n - 1).toarray(), np.diag(masses))[1:3]
    index = torch.cat([chain(n), chain(n).flip(0)], 1)
    for heavy in (1e14, 1e15 / 7, 1e25):
        weights[5] = heavy
        with complaints() as said:
            values = laplacian_eigenpairs(
                index, 2, weights.repeat(2), normalization=None, charge=charge
            )[0]
        assert values.min() >= 0 and (said or abs(values.numpy() / exact - 1).max() < 1e-6)
        assert heavy > 1e14 or not said  # the first one's degrees are exact


def test_random_walk_vectors_and_their_gradient_hold_at_light_nodes():
    """Nodes 0 and 1 hang on a ring, one behind the other."""
    index = undirected([(0, 1), (1, 2), *ring(7, 2)])
    scales, point = torch.tensor([1e-70, 1e-40, *range(1, 8)], dtype=DOUBLE), randn(9) / 9

    def pairs(p):
        return laplacian_eigenpairs(index, 2, (scales * p.exp()).repeat(2), normalization="rw")[:2]

    values, X = pairs(point)
    close(dense_laplacian(index, (scales * point.exp()).repeat(2), 9, "rw") @ X, X * values)
    assert gradcheck(pairs, point.requires_grad_())


@pytest.mark.parametrize("normalization", ["sym", None])
def test_small_components_have_second_and_forward_derivatives(normalization):
    index = undirected([*ring(5), (5, 6), (6, 7), (4, 5)])

    def pairs(w):
        weights = torch.cat([w, w.new_zeros(1)]).repeat(2)  # the last edge joins nothing
        return laplacian_eigenpairs(index, 4, weights, 9, normalization=normalization)[:2]

    w = (randn(7) / 3).exp().requires_grad_()
    assert gradcheck(pairs, w, check_forward_ad=True) and gradgradcheck(pairs, w)
    close(torch.func.jacrev(pairs)(w)[0], torch.autograd.functional.jacobian(pairs, w)[0])
    with pytest.raises(NotImplementedError, match="one batch"):
        torch.func.vmap(pairs)(w.expand(2, -1))


@pytest.mark.parametrize("n", [6, 600])
def test_a_function_of_the_pairs_written_by_hand_names_the_exact_route(n):
    index, w, G = undirected(ring(n)), torch.ones(n, dtype=DOUBLE).requires_grad_(), randn(n, n)
    values, V, _ = laplacian_eigenpairs(index, 2, w.repeat(2))
    (V @ V.T * G).sum().add(values.sum()).backward(retain_graph=True)  # this one is exact
    with pytest.warns(GradientWarning, match=r"spectral_filter.*graph\.laplacian"):
        (V * values.exp() @ V.T * G).sum().backward()

    def filtered(w):
        L = laplacian(index, w.repeat(2))
        return spectral_filter(L, randn(n, 3), torch.exp, G[0], which="SA")[0]

    ahead, behind = (filtered(w.detach() + step * G[1]) for step in (1e-6, -1e-6))
    close(torch.autograd.grad(filtered(w), w)[0] @ G[1], (ahead - behind) / 2e-6, 1e-7)


PRODUCTS = [
    lambda L, X: L @ X,
    lambda L, X: L @ X[:, 0],
    lambda L, X: X.T @ L,
    torch.sparse.mm,
    torch.mm,
    lambda L, X: L.values() * X[0, 0],
]


@pytest.mark.parametrize("charge", [0, 0.1])
@pytest.mark.parametrize("product", PRODUCTS)
def test_the_backward_of_the_laplacian_is_right_and_makes_no_square_array(product, charge):
    def function(w, X):
        return product(laplacian(chain(len(X)), w, symmetrize=True, charge=charge), X)

    dtype = torch.complex128 if charge else DOUBLE
    assert gradcheck(function, (randn(4).exp().requires_grad_(), randn(5, 2, dtype=dtype)))
    n = 200_000  # squared, it cannot fit
    w = torch.ones(n - 1, dtype=DOUBLE, requires_grad=True)
    function(w, randn(n, 2, dtype=dtype)).abs().sum().backward()
    assert w.grad.isfinite().all() and w.grad.any()


def test_too_few_precomputed_pairs_are_reported():
    with pytest.warns(UserWarning, match="needs 5"):
        layer(4)(randn(12, 3), pairs=laplacian_eigenpairs(SYMMETRIC["ring"], 4))
    layer(4)(randn(3, 3), pairs=laplacian_eigenpairs(undirected(ring(3)), 4))  # it has no more


PATH = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])


@pytest.mark.parametrize(
    ("options", "error", "remedy"),
    [
        ({"k": 10**30}, ValueError, "Lower it"),
        ({"k": 10**9, "num_nodes": 10**5}, MemoryError, "Lower k"),
        ({"batch": torch.full((3,), 10**14)}, MemoryError, "Number them"),
        ({"edge_weight": torch.full((4,), 1e308, dtype=torch.float64)}, ValueError, "Scale them"),
    ],
)
def test_a_size_past_its_limit_is_refused_with_a_remedy(options, error, remedy):
    with pytest.raises(error, match=remedy):
        laplacian_eigenpairs(PATH, **{"k": 2} | options)


def test_heavy_weights_are_refused_only_where_the_result_overflows():
    heavy = torch.full((4,), 3e38)
    close(laplacian(PATH, heavy).to_dense(), laplacian(PATH).to_dense(), 1e-6)
    assert laplacian(PATH, heavy, normalization=None, dtype=DOUBLE).values().max() > 5.9e38
    with pytest.raises(ValueError, match="Scale them"):
        laplacian(PATH, heavy, normalization=None)


def test_other_kinds_of_edge_list():
    assert laplacian(PATH.numpy().astype("uint64")).shape == (3, 3)
    geometric = imported("torch_geometric")
    assert laplacian(geometric.EdgeIndex(PATH, sparse_size=(6, 6))).shape == (6, 6)


def test_the_transform_takes_nested_batches_and_no_unknown_keyword():
    data, pyg = imported("torch_geometric").data, imported("torch_subeig.pyg")
    inner = data.Batch.from_data_list([data.Data(edge_index=PATH, num_nodes=3)] * 2)
    encoded = pyg.AddLaplacianEigenvectorPE(1)(data.Batch.from_data_list([inner] * 3))
    close(encoded[2].laplacian_eigenvector_pe.abs()[:, 0], [0.5**0.5, 0, 0.5**0.5] * 2, 1e-6)
    with pytest.raises(TypeError, match="AddLaplacianEigenvectorPE"):
        pyg.AddLaplacianEigenvectorPE(1, symetrize=True)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("size", [7, 40, 300])
def test_the_zero_modes_of_a_float32_laplacian_are_one_cluster(size, dense):
    pairs = [pair for j in range(5) for pair in ring(size, j * size)]
    w = torch.linspace(0, 50, len(pairs)).sin().exp().requires_grad_()
    L = laplacian(undirected(pairs), w.repeat(2))
    for k, cuts in (2, True), (5, False):
        info = eigsh(L.to_dense() if dense else L, k, which="smallest").info
        assert (info.status, info.cuts_cluster) == ("converged", cuts) and not info.clusters.any()


def test_tiny_float32_values_on_tiny_rows_stay_apart():
    info = eigsh(torch.tensor([1e-9, 2e-9, 3e-9, 1]).diag(), 2, which="smallest").info
    assert len(info.clusters.unique()) == 2 and not info.cuts_cluster
