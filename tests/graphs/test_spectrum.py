"""One spectrum for many functions and layers, and graphs whose weights have overflowed."""

import math
from unittest import mock

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from torch_subeig import graph, nn, spectral_filter
from torch_subeig._graphs import eigenpairs
from torch_subeig._solve import derivatives

from ..matrices import DOUBLE, close, randn
from .test_graphs import dense_laplacian, ring, undirected
from .test_spectral_functions import (
    ALL,
    BATCH,
    EDGES,
    PAIRS,
    TIMES,
    N,
    assert_same,
    heat,
    heat_by_matrix_exp,
)


def layers(*ks, **options):
    torch.manual_seed(0)
    convs = [nn.SpectralConv(3, 3, k, degree=2 + k % 2, **options).double() for k in ks]
    for conv in convs:
        torch.nn.init.normal_(conv.coefficients)
    return convs


def by_eigh(conv, x, w):
    """The layer's formula, graph by graph."""
    L, parts = dense_laplacian(EDGES, w, N), []
    for nodes in (g == BATCH for g in range(3)):
        values, V = torch.linalg.eigh(L[nodes][:, nodes])
        values, V = values[values > 1e-9], V[:, values > 1e-9]
        t = values[: conv.k] / (values[conv.k] if len(values) > conv.k else 3)
        orders = torch.arange(len(conv.coefficients))
        g = torch.special.chebyshev_polynomial_t(2 * t[:, None] - 1, orders) @ conv.coefficients
        V = V[:, : conv.k]
        parts.append(V @ (conv.spectral(V.T @ x[nodes]) * g * (1 - t[:, None] ** 2) ** 2))
    return conv.root(x) + torch.cat(parts)


@pytest.mark.parametrize("spread", [0, 0.3])
def test_many_functions_take_one_solve_and_one_backward(spread, monkeypatch):
    solves = mock.Mock(wraps=eigenpairs.lowest_pairs)
    monkeypatch.setattr(eigenpairs, "lowest_pairs", solves)
    resolves = mock.Mock(wraps=derivatives.Resolve.forward)
    monkeypatch.setattr(derivatives.Resolve, "forward", resolves)
    w, signal = (spread * randn(len(PAIRS))).exp().requires_grad_(), randn(N)
    graph.spectrum(EDGES, edge_weight=w.repeat(2), batch=BATCH).filter(
        torch.exp, signal
    ).sum().backward()
    once = solves.call_count, resolves.call_count
    pairs = graph.spectrum(EDGES, edge_weight=w.repeat(2), batch=BATCH)
    with torch.no_grad():  # which must not cost the later uses their gradient
        pairs.filter(torch.exp, signal)
    L = dense_laplacian(EDGES, w.repeat(2), N)
    ours = pairs.filter(torch.square, pairs.filter(torch.neg, signal))
    ours = torch.cat([ours, pairs.kernel(heat(TIMES), ALL).flatten()])
    theirs = torch.cat([-L @ L @ L @ signal, heat_by_matrix_exp(L, TIMES).flatten()])
    assert_same(ours, theirs, (w,), 1e-9)
    assert (solves.call_count, resolves.call_count) == (2 * once[0], 2 * once[1]) > (0, 0)


@pytest.mark.parametrize("spread", [0, 1e-7, 0.3])
@pytest.mark.parametrize("checkpointed", [False, True])
def test_layers_on_one_spectrum_are_those_on_their_own(spread, checkpointed, device):
    convs = [conv.to(device) for conv in layers(4, 4, 3, 1, 7)]
    w, x = (spread * randn(len(PAIRS))).exp().to(device), randn(N, 3).to(device)
    inputs = w.requires_grad_(), x.requires_grad_(), *(conv.coefficients for conv in convs)
    edges, batch = EDGES.to(device), BATCH.to(device)
    pairs = graph.spectrum(edges, 8, edge_weight=w.repeat(2), batch=batch, drop_trivial=True)
    shared = alone = x
    for conv in convs:
        close(conv(x, pairs=pairs).cpu(), by_eigh(conv.cpu(), x.cpu(), w.repeat(2).cpu()), 1e-11)
        alone = conv.to(device)(alone, edges, w.repeat(2), batch).tanh()
        if checkpointed:
            # The check compares devices too, and the stand-in shows its own only outside an op.
            check = "default" if device.type == "cpu" else "none"
            options = {"use_reentrant": False, "determinism_check": check}
            shared = checkpoint(conv, shared, pairs=pairs, **options).tanh()
        else:
            shared = conv(shared, pairs=pairs).tanh()
    assert_same(shared, alone, inputs, 1e-8)


def test_shared_layers_have_the_gradient_of_finite_differences_at_repeated_values():
    convs, x = layers(4, 4), randn(N, 3)

    def network(w):
        pairs = graph.spectrum(EDGES, 5, edge_weight=w.repeat(2), batch=BATCH, drop_trivial=True)
        return convs[1](convs[0](x, pairs=pairs), pairs=pairs)

    # Benzene's cutoff is simple, and follows two double values.
    w = torch.cat([torch.ones(6), (randn(len(PAIRS) - 6) / 3).exp()]).requires_grad_()
    assert torch.autograd.gradcheck(network, w, fast_mode=True)


def test_a_fixed_spectrum_serves_many_steps_and_a_wider_signal():
    pairs, (conv,) = graph.spectrum(EDGES, 6, batch=BATCH, drop_trivial=True), layers(5)
    for seed in range(2):
        x = randn(N, 3, seed=seed)
        expected = by_eigh(conv, x, torch.ones(EDGES.shape[1], dtype=DOUBLE))
        assert_same(conv(x, pairs=pairs), expected, (conv.coefficients,))
    assert pairs.filter(torch.exp, x.float()).dtype == torch.float32


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 5}, "drop_trivial=True"),
        ({"k": 5, "drop_trivial": True, "normalization": None}, "normalization"),
        ({"k": 4, "drop_trivial": True}, "needs 5"),
        ({"k": 5, "drop_trivial": True, "num_nodes": N + 1}, "38 nodes"),
    ],
)
def test_a_layer_refuses_a_spectrum_that_does_not_fit(options, message):
    with pytest.raises(ValueError, match=message):
        layers(4)[0](randn(N, 3), pairs=graph.spectrum(EDGES, **options))


@pytest.mark.parametrize("normalization", ["sym", "rw"])
def test_an_earlier_spectrum_starts_each_large_component(normalization, monkeypatch):
    chords = torch.randint(600, (1500, 2), generator=torch.Generator().manual_seed(0))
    edges = undirected(torch.cat([torch.tensor(ring(600) + ring(600, 600)), chords, chords + 600]))
    w, signal = (randn(edges.shape[1] // 2) / 3).exp().repeat(2), randn(1200)
    options = {"edge_weight": w, "normalization": normalization}
    solves = mock.Mock(wraps=eigenpairs.eigenpairs)
    first = graph.spectrum(edges, 6, **options)
    monkeypatch.setattr(eigenpairs, "eigenpairs", solves)
    again = graph.spectrum(edges, 6, start=first, **options)
    close(again.filter(torch.exp, signal), first.filter(torch.exp, signal), 1e-11)
    assert solves.call_count == 2
    for (problem,), _ in solves.call_args_list:
        W, X = problem.A.apply(problem.A.params, problem.X), problem.X
        assert (W - X * (X * W).sum(0)).abs().max() < 1e-12


CALLS = {
    "pairs": lambda w, **kw: graph.laplacian_eigenpairs(EDGES, 3, w, batch=BATCH, **kw)[0].sum(1)[
        BATCH
    ],
    "filter": lambda w, **kw: graph.spectral_filter(
        EDGES, torch.exp, randn(N), 3, edge_weight=w, batch=BATCH, normalization=None, **kw
    ),
    "kernel": lambda w, **kw: graph.spectrum(EDGES, edge_weight=w, batch=BATCH, **kw).kernel(
        torch.exp, torch.arange(N).expand(2, N)
    ),
    "layer": lambda w, **kw: layers(3, **kw)[0](randn(N, 3), EDGES, w, BATCH),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("bad", [math.inf, -math.inf, math.nan])
def test_one_overflow_spoils_only_its_own_graph(name, bad):
    w = (randn(len(PAIRS)) / 3).exp().repeat(2).requires_grad_()
    spoilt = w.detach().index_fill(0, torch.tensor(7), bad).requires_grad_()
    with pytest.raises(ValueError, match="not finite"):
        CALLS[name](spoilt)
    found, right = CALLS[name](spoilt, nonfinite="propagate"), CALLS[name](w)
    good, edges = BATCH != 1, BATCH[EDGES[0]] != 1
    assert found[~good].isnan().all()
    close(found[good], right[good], 1e-11)
    scales = randn(*right.shape)
    ours, theirs = (torch.autograd.grad(y, v, scales)[0] for y, v in ((found, spoilt), (right, w)))
    assert ours[~edges].isnan().all()
    close(ours[edges], theirs[edges], 1e-9)
    with pytest.raises(ValueError, match="negative"):
        CALLS[name](spoilt.index_fill(0, torch.tensor(0), -1), nonfinite="propagate")


def test_a_scaler_skips_the_step_of_an_overflowing_laplacian():
    logits = torch.zeros(len(PAIRS)).index_fill(0, torch.tensor(3), 200).requires_grad_()
    optimizer, scaler = torch.optim.SGD([logits], 1.0), torch.amp.GradScaler("cpu", 4.0)
    L = graph.laplacian(EDGES, logits.exp().repeat(2), nonfinite="propagate")
    assert L.values().isnan().all()
    scaler.scale((L @ torch.ones(N)).sum()).backward()
    scaler.step(optimizer)
    scaler.update()
    assert scaler.get_scale() == 2 and logits.isfinite().all()


def test_a_matrix_function_needs_neither_a_start_nor_a_signal():
    G = randn(7, 7)
    root = spectral_filter(G @ G.T, f=torch.sqrt)
    close(root @ root, G @ G.T, 1e-12)
    with pytest.raises(TypeError, match="needs a function"):
        spectral_filter(G @ G.T)
