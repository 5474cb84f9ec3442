"""Functions of a matrix and of a graph's Laplacian, against `matrix_exp` and finite differences."""

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from torch_subeig import eigsh, graph, nn, spectral_filter
from torch_subeig._autograd import products
from torch_subeig._kernels import entries
from torch_subeig._kernels.dispatch import REFERENCE
from torch_subeig._support import memory

from ..matrices import DOUBLE, close, planted, randn
from ..training_loops import audit_function, function_problem
from .test_graphs import dense_laplacian, ring, undirected

TIMES = torch.tensor([0.3, 1.0, 2.5], dtype=DOUBLE)
# Benzene; a star beside an isolated node; a triangle, a pair and a larger ring in one graph.
PAIRS = ring(6) + [(6, j) for j in range(7, 11)] + ring(3, 12) + [(15, 16)] + ring(20, 17)
EDGES, N = undirected(PAIRS), 37
BATCH = torch.tensor([0] * 6 + [1] * 6 + [2] * 25)
ALL = torch.cartesian_prod(torch.arange(N), torch.arange(N)).T


def heat(times):
    return lambda values: torch.exp(-values[..., None] * times)


def heat_by_matrix_exp(L, times):
    return torch.linalg.matrix_exp(-times[:, None, None] * L).permute(1, 2, 0)


def gradients(output, *inputs):
    weights = randn(*output.shape, dtype=output.dtype).to(output.device)
    return torch.autograd.grad((output * weights).real.sum(), inputs, retain_graph=True)


def assert_same(ours, theirs, inputs, tol=1e-11):
    """In value and in gradient."""
    found = (gradients(each, *inputs) for each in (ours, theirs))
    for one, other in [(ours, theirs), *zip(*found, strict=True)]:
        torch.testing.assert_close(one.cpu().to(other.dtype), other.cpu(), atol=tol, rtol=0)


@pytest.mark.parametrize("normalization", ["sym", "rw", None])
@pytest.mark.parametrize("spread", [0, 1e-9, 1e-5, 0.3])
def test_the_heat_kernel_and_its_filter_on_a_ragged_batch(spread, normalization, device):
    w, times = (spread * randn(len(PAIRS))).exp().requires_grad_(), TIMES.clone().requires_grad_()
    signal = randn(N, 2).requires_grad_()
    K = heat_by_matrix_exp(dense_laplacian(EDGES, w.repeat(2), N, normalization), times)
    edges, f = EDGES.to(device), heat(times.to(device))
    options = {"batch": BATCH.to(device), "normalization": normalization}
    options["edge_weight"] = w.repeat(2).to(device)
    kernel = graph.spectral_kernel(edges, f, ALL.to(device), **options).view(N, N, 3).cpu()
    y = graph.spectral_filter(edges, f, signal.to(device), **options).cpu()
    expected = torch.cat([K, torch.einsum("ijc,jm->imc", K, signal)], dim=1)
    assert_same(torch.cat([kernel, y], dim=1), expected, (w, times, signal), 1e-9)


@pytest.mark.parametrize("spread", [0, 1e-6, 1e-3])
def test_float32_keeps_its_digits_at_close_values(spread):
    w = (spread * randn(len(PAIRS))).exp().float().requires_grad_()
    K = heat_by_matrix_exp(dense_laplacian(EDGES, w.double().repeat(2), N), TIMES)
    found = graph.spectral_kernel(EDGES, heat(TIMES.float()), ALL, edge_weight=w.repeat(2))
    assert found.dtype == torch.float32
    assert_same(found.view(N, N, 3), K.float(), (w,), 5e-4)


@pytest.mark.parametrize("drop_trivial", [False, True, "first"])
@pytest.mark.parametrize("k", [1, 3, 5, 30])
def test_each_graph_takes_its_lowest_pairs_and_their_copies(k, drop_trivial):
    options = {"batch": BATCH, "drop_trivial": drop_trivial}
    options["edge_weight"] = (randn(len(PAIRS)) / 3).exp().repeat(2)
    values, X, mask = graph.laplacian_eigenpairs(EDGES, N, **options)
    last = (values * mask)[:, :k].amax(1, keepdim=True)
    K = (X * (values.cos() * (values <= last + 1e-12))[BATCH]) @ X.T * (BATCH[:, None] == BATCH)
    close(graph.spectral_kernel(EDGES, torch.cos, ALL, k, **options), K.flatten())
    close(graph.spectral_filter(EDGES, torch.cos, K[0], k, **options), K @ K[0])


@pytest.mark.parametrize(("n", "k"), [(6, None), (6, 3), (600, 5)])
@pytest.mark.parametrize("function", ["filter", "kernel"])
def test_first_and_second_derivatives_at_repeated_values(function, n, k):
    """On a ring with each node's two neighbours on either side, every value but two is double."""
    edges = undirected(ring(n) + [(i, (i + 2) % n) for i in range(n if n > 6 else 0)])
    directions, scale = randn(edges.shape[1] // 2, 2), (n / 6) ** 2

    def output(p, times, mixing):
        f, options = heat(scale * times), {"edge_weight": (directions @ p).exp().repeat(2)}
        if function == "filter":
            return graph.spectral_filter(edges, f, randn(n, 2) @ mixing, k, **options)[:2]
        return n * graph.spectral_kernel(edges, f, edges[:, :2], k, **options) * mixing

    inputs = [each.requires_grad_() for each in (0 * randn(2), TIMES[:2].clone(), randn(2))]
    assert gradcheck(output, inputs, eps=1e-5, atol=1e-6, check_forward_ad=n < 100)
    assert gradgradcheck(output, inputs, eps=1e-4, atol=1e-4, fast_mode=n > 100)


def test_f_may_be_a_network():
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 5))
    network, edges = network.double(), undirected(ring(6))

    def kernel(w, *_):
        return graph.spectral_kernel(
            edges, lambda t: network(t[..., None]), edges, edge_weight=w.repeat(2)
        )

    inputs = torch.ones(6, dtype=DOUBLE).requires_grad_(), network[0].weight
    assert kernel(*inputs).shape == (12, 5) and gradcheck(kernel, inputs)
    assert gradgradcheck(kernel, inputs, atol=1e-5)
    expected = torch.autograd.functional.hessian(lambda w: kernel(w).square().sum(), inputs[0])
    close(torch.func.hessian(lambda w: kernel(w).square().sum())(inputs[0]), expected, 1e-9)


def test_an_infinite_slope_at_the_zero_mode_spoils_nothing():
    w, time = (
        torch.ones(len(PAIRS), dtype=DOUBLE).requires_grad_(),
        TIMES[1].clone().requires_grad_(),
    )

    def kernel(w, time):
        return graph.spectral_kernel(
            EDGES, lambda t: (-time * t.sqrt()).exp(), EDGES[:, :9], edge_weight=w.repeat(2)
        )

    assert gradcheck(kernel, (w, time))


def test_a_directed_graph():
    edges = torch.tensor([*ring(5), *ring(4, 5), (9, 10)]).T
    w, signal = torch.ones(10, dtype=DOUBLE).requires_grad_(), randn(12, 2, dtype=torch.complex128)
    options = {"edge_weight": w, "charge": 0.25, "num_nodes": 12}
    W = torch.zeros(12, 12, dtype=DOUBLE).index_put(tuple(edges), w)
    H, degrees = (W + W.T) / 2 * torch.exp(0.5j * torch.pi * (W - W.T)), (W + W.T).sum(1) / 2
    K = heat_by_matrix_exp(torch.diag(degrees) - H, TIMES)
    pairs = torch.cartesian_prod(torch.arange(12), torch.arange(12)).T
    kernel = graph.spectral_kernel(edges, heat(TIMES), pairs, normalization=None, **options)
    y = graph.spectral_filter(edges, heat(TIMES), signal, normalization=None, **options)
    expected = torch.cat([K, torch.einsum("ijc,jm->imc", K, signal)], dim=1)
    assert_same(torch.cat([kernel.view(12, 12, 3), y], dim=1), expected, (w,))


def up_to(L, edge):
    """exp(-L) on the values up to this one, and its exact derivative along a change of L."""
    values, V = torch.linalg.eigh(L.detach())
    taken = values <= edge + 1e-9
    images, gaps = (-values).exp() * taken, values[:, None] - values
    quotients = torch.where(gaps.abs() < 1e-9, -images[:, None], (images[:, None] - images) / gaps)
    return V @ (images.diag() + quotients * (V.T @ (L - L.detach()) @ V)) @ V.T


def hub(leaves, first=0):
    return [(first, first + j) for j in range(1, leaves + 1)]


@pytest.mark.parametrize(
    ("pairs", "k"),
    [
        (ring(6), 2),
        (ring(600), 4),
        (hub(40), 2),
        (hub(600), 3),
        (ring(5) + ring(5, 5) + ring(4, 10), 4),
        (ring(5) + ring(7, 5) + ring(4, 12), 2),
    ],
    ids=["a ring", "a large one", "a star", "a large star", "twins", "zero modes"],
)
@pytest.mark.parametrize("function", ["graph", "dense"])
def test_a_k_inside_a_repeated_value_takes_all_its_copies(function, pairs, k):
    edges, w = undirected(pairs), torch.ones(len(pairs), dtype=DOUBLE).requires_grad_()
    L = dense_laplacian(edges, w.repeat(2), n := int(edges.max()) + 1)
    f, x = lambda t: (-t).exp(), randn(n)
    if function == "graph":
        y = graph.spectral_filter(edges, f, x, k, edge_weight=w.repeat(2))
    else:
        y = spectral_filter(L, None, f, x, k=k, which="smallest")
    assert_same(y, up_to(L, torch.linalg.eigvalsh(L.detach())[k - 1]) @ x, (w,), 1e-7)


@pytest.mark.parametrize("normalization", ["sym", "rw", None])
@pytest.mark.parametrize("n", [4, 300])
def test_a_closed_gate_between_components_has_its_gradient(n, normalization):
    pairs = [*ring(n), *ring(n + 1, n), (0, n)]
    w = torch.cat([randn(len(pairs) - 1).div(3).exp(), torch.zeros(1)]).requires_grad_()
    edges, x = undirected(pairs), randn(2 * n + 1)
    L = dense_laplacian(edges, w.repeat(2), len(x), normalization)
    options = {"edge_weight": w.repeat(2), "normalization": normalization}
    y = graph.spectral_filter(edges, lambda t: (-t).exp(), x, **options)
    assert_same(y, torch.linalg.matrix_exp(-L) @ x, (w,), 1e-9)


def test_all_pairs_that_cannot_fit_are_refused():
    path = torch.arange(10**6).unfold(0, 2, 1).T
    with pytest.raises(MemoryError, match="lower k"):
        graph.spectral_filter(path, torch.exp, torch.ones(10**6), symmetrize=True)


@pytest.mark.parametrize("n", [8, 600])
def test_a_layers_gradient_at_a_repeated_cutoff_has_the_rings_symmetry(n):
    torch.manual_seed(0)
    layer, x = nn.SpectralConv(2, 2, k=4).double(), randn(n, 2)
    w = torch.ones(n, dtype=DOUBLE).requires_grad_()
    first, turned = (
        torch.autograd.grad(layer(x.roll(j, 0), undirected(ring(n)), w.repeat(2)).pow(3).sum(), w)
        for j in (0, 3)
    )
    close(turned[0], first[0].roll(3), 1e-7 * float(first[0].abs().max()))


def test_many_pairs_go_piece_by_piece(monkeypatch):
    w = torch.ones(len(PAIRS), dtype=DOUBLE).requires_grad_()

    def with_its_gradient():
        K = graph.spectral_kernel(EDGES, heat(TIMES), ALL, edge_weight=w.repeat(2))
        return torch.autograd.grad(K.pow(3).sum(), w, create_graph=True)[0]

    expected = with_its_gradient()
    monkeypatch.setattr(products, "kernels_for", lambda _: REFERENCE)
    monkeypatch.setattr(entries, "_ELEMENTS_PER_PIECE", 1000)
    assert_same(with_its_gradient(), expected, (w,))


def test_nothing_grows_as_components_times_k_squared_or_as_pairs_times_k():
    edges, n, k = undirected(ring(200)), 5000, 65
    w, sizes = torch.ones(200).requires_grad_(), []
    pairs = torch.cartesian_prod(torch.arange(200), torch.arange(200)).T.repeat(1, 3)
    with torch.autograd.graph.saved_tensors_hooks(
        lambda B: sizes.append(B.numel()) or B, lambda B: B
    ):
        options = {"edge_weight": w.repeat(2), "num_nodes": n, "drop_trivial": True, "k": k - 1}
        graph.spectral_kernel(edges, torch.cos, pairs, **options)
        graph.laplacian_eigenpairs(edges, **options)
    assert max(sizes) <= n * k


def test_empty_arguments():
    none = torch.zeros(2, 0, dtype=torch.long)
    assert graph.spectral_kernel(EDGES, heat(TIMES.float()), none).shape == (0, 3)
    assert graph.spectral_filter(none, torch.cos, torch.zeros(0, 2)).shape == (0, 2)
    close(graph.spectral_filter(none, torch.cos, randn(3)), randn(3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: graph.spectral_kernel(EDGES, torch.cos, EDGES.T), "Transpose"),
        (lambda: graph.spectral_kernel(EDGES, torch.cos, EDGES + 1), "out of range"),
        (lambda: graph.spectral_kernel(EDGES, torch.cos, -EDGES), "out of range"),
        (lambda: graph.spectral_kernel(EDGES, torch.cos, 1.0 * EDGES), "integers"),
        (lambda: graph.spectral_kernel(EDGES, torch.sum, EDGES), "f must return"),
        (lambda: graph.spectral_kernel(EDGES, None, EDGES), "callable"),
        (lambda: graph.spectral_kernel(EDGES, torch.cos, EDGES, 0), "at least 1"),
        (lambda: graph.spectral_filter(EDGES, torch.cos, randn(5)), "out of range"),
        (lambda: graph.spectral_filter(EDGES, torch.cos, randn(5), batch=BATCH), "signal must"),
        (lambda: graph.spectral_filter(EDGES, torch.cos, randn(N, 1, 1)), "signal must"),
        (lambda: spectral_filter(randn(5, 5), None, torch.cos, None), "not symmetric"),
        (lambda: spectral_filter(torch.eye(3) / 0, None, torch.cos, None), "not finite"),
    ],
)
def test_bad_input_gets_an_error_that_names_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_heat_kernel_of_every_molecule(data):
    file = np.load(next(data.glob("*/NCI1.npz")))
    edges, firsts = (torch.from_numpy(file[name]).long() for name in ("edge_index", "ptr"))
    w = torch.ones(edges.shape[1], dtype=DOUBLE).requires_grad_()
    batch = torch.repeat_interleave(firsts.diff())
    owner, pairs, expected = batch[edges[0]], [], []
    for g, own in enumerate(owner.argsort(stable=True).split(owner.bincount().tolist())):
        n = int(firsts[g + 1] - firsts[g])
        index, weights = edges[:, own] - firsts[g], w[own] / 2
        L = dense_laplacian(torch.cat([index, index.flip(0)], 1), weights.repeat(2), n)
        expected.append(torch.linalg.matrix_exp(-L).flatten())
        pairs.append(torch.cartesian_prod(*[torch.arange(n)] * 2).T + firsts[g])
    found = graph.spectral_kernel(
        edges, lambda t: (-t).exp(), torch.cat(pairs, 1), edge_weight=w, batch=batch
    )
    assert_same(found, torch.cat(expected), (w,), 1e-9)


class TestDense:
    A = planted([0.5, 1, 1, 1, 1 + 1e-9, 2, 2, 3])[0]

    @pytest.mark.parametrize("form", ["dense", "batch", "sparse", "complex", "by the solver"])
    @pytest.mark.parametrize("signal", [None, (8,), (8, 2), (4, 1, 8, 2)], ids=str)
    def test_all_pairs_give_the_matrix_function(self, signal, form, device):
        leaf, times = self.A.clone().requires_grad_(), TIMES.clone().requires_grad_()
        A, phases = (leaf + leaf.T) / 2, torch.exp(1j * randn(8, 1))
        A = {"batch": torch.stack([A, 2 * A]), "complex": phases * A * phases.mH}.get(form, A)
        B = None if signal is None else randn(*signal).to(A.dtype)
        channels = [torch.linalg.matrix_exp(-time * A) for time in times]
        expected = torch.stack([K if B is None else K @ B for K in channels], dim=-1)
        given = A.to(device).to_sparse_coo() if form == "sparse" else A.to(device)
        options = {"tol": 0} if form == "by the solver" else {}
        found = spectral_filter(given, None, heat(times.to(device)), B, **options)
        assert_same(found.cpu(), expected, (leaf, times), 1e-9)

    def test_the_square_root_of_a_covariance_in_float32(self):
        features = torch.eye(40, 32).repeat(3, 1, 1).requires_grad_()
        C = features.mT @ features
        root = spectral_filter(C, None, torch.sqrt, None)
        assert root.dtype == torch.float32
        G = randn(3, 32, 32).float()
        close(torch.autograd.grad(root, C, G)[0], (G + G.mT) / 4, 1e-6)

    def test_second_derivatives(self):
        def function(p, times):
            change = randn(8, 8, 2) @ p
            return spectral_filter(self.A + change + change.T, None, heat(times), None)[0]

        inputs = torch.zeros(2, dtype=DOUBLE).requires_grad_(), TIMES[:2].clone().requires_grad_()
        assert gradcheck(function, inputs, check_forward_ad=True)
        assert gradgradcheck(function, inputs, eps=1e-5, atol=1e-4)

    @pytest.mark.parametrize("options", [{}, {"which": "smallest"}, {"sigma": 0.1, "seed": 3}])
    def test_without_a_start_it_takes_the_pairs_of_eigsh(self, options):
        A, m = planted(torch.linspace(-2, 1, 120))[0], (randn(120) / 9).exp()
        values, X = eigsh(A, 4, M=m, **options)
        K = X * values.cos() @ X.T
        close(spectral_filter(A, None, torch.cos, None, k=4, M=m, **options), K)
        close(spectral_filter(A, None, torch.cos, A[0], k=4, M=m, **options), K @ (m * A[0]))


@pytest.mark.parametrize("seed", range(40))
def test_the_trust_generator_finds_nothing_wrong(seed):
    counts = audit_function(function_problem(seed))
    assert not counts["wrong"] and not counts["wrong_gradients"]


def test_copies_are_taken_where_few_pairs_are_left():
    d, x = torch.tensor([1.0, 2, 2, 2, 3, 4, 5]).double(), torch.ones(7).double()
    Y = torch.eye(7).double()[:, 5:]
    y = spectral_filter(d.diag(), None, torch.square, x, k=2, which="smallest", orthogonal_to=Y)
    close(y, [1, 4, 4, 4, 0, 0, 0])


def test_copies_are_taken_under_torch_func():
    L, x = dense_laplacian(undirected(ring(8)), torch.ones(16, dtype=DOUBLE), 8), randn(8)
    options = {"k": 2, "which": "smallest"}
    found = torch.func.grad(
        lambda A: x @ spectral_filter(A, None, lambda t: (-t).exp(), x, **options)
    )
    (expected,) = torch.autograd.grad(x @ up_to(L.requires_grad_(), 0.3) @ x, L)
    close(found(L.detach()), expected, 1e-10)


def test_each_member_under_vmap_takes_its_own_copies():
    spectra = torch.tensor([[1.0, 2, 2, 2, 3, 4], [1, 2, 3, 4, 5, 6], [2, 2, 2, 2, 2, 7]]).double()
    Q, x = torch.linalg.qr(randn(6, 6)).Q, randn(6)
    A = ((Q * spectra[:, None]) @ Q.T).requires_grad_()

    def loss(A):
        return x @ spectral_filter(A, None, lambda t: (-t).exp(), x, k=2, which="smallest")

    expected = torch.stack([x @ up_to(member, 2.0) @ x for member in A])
    close(torch.vmap(loss)(A.detach()), expected, 1e-12)
    (gradient,) = torch.autograd.grad(expected.sum(), A)
    close(torch.vmap(torch.func.grad(loss))(A.detach()), gradient, 1e-10)


@pytest.mark.parametrize("function", ["graph", "sparse"])
def test_copies_that_cannot_fit_are_refused_after_one_solve(function, monkeypatch):
    """A star's value one has all but two of the pairs. Solves for up to 800 would fit."""
    n, sizes = 20_000, []
    edges = undirected([(0, leaf) for leaf in range(1, n)])
    monkeypatch.setattr(memory, "capacity", lambda device: 2**30)
    monkeypatch.setattr(
        memory,
        "require",
        lambda size, *rest, real=memory.require: (sizes.append(size), real(size, *rest)),
    )
    with pytest.raises(MemoryError, match="repeated value"):
        if function == "graph":
            graph.spectral_filter(edges, torch.exp, randn(n), 3)
        else:
            L = graph.laplacian(edges, dtype=DOUBLE)
            spectral_filter(L, None, torch.exp, randn(n), k=3, which="smallest")
    assert max(sizes[:-1]) < 2**25
