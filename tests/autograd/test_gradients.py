"""Derivatives against finite differences, dense eigh and closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch.autograd import gradcheck, gradgradcheck

import torch_subeig
from torch_subeig import Chebyshev, GradientWarning, Operator, eigsh, refine, spectral_filter

from ..matrices import DOUBLE, close, csr, grid, noisy, orthogonal, planted, randn

N = 40
ITERATIVE = Chebyshev(guard=4)
BAND = (torch.arange(N)[:, None] - torch.arange(N)).abs() <= 2


def banded(seed, spread):
    B = randn(N, N, seed=seed) * BAND
    return (B + B.T) / 8 + torch.diag(torch.linspace(*spread, N))


def family(kind, device, mass=False):
    """A matrix of this kind as a nonlinear function of three numbers."""
    base = banded(7, (3, 4)) if mass else banded(0, (-5, 6))
    directions = torch.stack([banded(seed + 10 * mass, (0, 0)) for seed in (1, 2, 3)]).to(device)
    indices = BAND.nonzero().T.to(device)

    def build(p):
        def dense():
            return base.to(device) + torch.einsum("i,ijk->jk", p.sin(), directions)

        if kind == "dense":
            return dense()
        if kind == "diagonal":
            return dense().diagonal()
        if kind == "operator":
            return Operator(lambda B: dense() @ B, N, params=(p,))
        values = dense()[BAND]
        if kind == "csr":
            offsets = torch.nn.functional.pad(BAND.sum(1).cumsum(0), (1, 0)).to(device)
            return torch.sparse_csr_tensor(offsets, indices[1].contiguous(), values, (N, N))
        if kind == "duplicates":
            both = torch.cat([values / 4, values.flip(0) * 3 / 4])
            return torch.sparse_coo_tensor(torch.cat([indices, indices.flip(1)], 1), both, (N, N))
        A = torch.sparse_coo_tensor(indices, values, (N, N))
        return A.coalesce() if kind == "coalesced" else A

    return build


def point(device="cpu"):
    return torch.tensor([0.3, -0.2, 0.5], dtype=DOUBLE, device=device, requires_grad=True)


def summary(result):
    values, X = result
    return torch.cat([values, (randn(N, 2, seed=5).to(X).T @ X).flatten().sin()])


def check_two_derivatives(function, device, forward, forward_over_reverse):
    """A GPU may vary the last bits. Random directions serve there, as each solve takes longer."""
    options = {} if device.type == "cpu" else {"nondet_tol": 1e-9, "fast_mode": True}
    assert gradcheck(function, point(device), check_forward_ad=forward, **options)
    options["fast_mode"] = True
    assert gradgradcheck(
        function, point(device), check_fwd_over_rev=forward_over_reverse, **options
    )


@pytest.mark.parametrize("which", ["smallest", "largest"])
@pytest.mark.parametrize("kind", ["dense", "csr", "coo", "coalesced", "duplicates", "operator"])
def test_first_and_second_derivatives_match_finite_differences(kind, which, device):
    if device.type != "cpu" and (which == "largest") != (kind == "csr"):
        pytest.skip("the stand-in is slow, so a device takes one end for each kind")
    build = family(kind, device)

    def function(p):
        result = eigsh(build(p), 3, which=which, method=ITERATIVE)
        assert result.info.iterations > 1
        return summary(result)

    forward = kind in ("dense", "operator")  # torch has no tangents of sparse tensors
    check_two_derivatives(function, device, forward, kind == "dense")


@pytest.mark.parametrize("kind", ["dense", "csr", "diagonal", "operator"])
def test_derivatives_reach_the_mass(kind, device):
    A, M = family("csr" if kind == "csr" else "dense", device), family(kind, device, mass=True)

    def function(p):
        return summary(eigsh(A(p), 2, which="smallest", M=M(p * 2), method=ITERATIVE))

    forward = kind in ("dense", "diagonal")
    check_two_derivatives(function, device, forward, forward)


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": 0.3, "method": "preconditioned"},
        {"sigma": 0.3, "method": ITERATIVE},
        {"which": "LM", "method": ITERATIVE},
        {"which": "smallest", "method": "preconditioned"},
        {"which": "smallest", "method": torch_subeig.Preconditioned(lambda B: B)},
        {"which": "largest", "method": "wy"},
        {"columns": [3, 20, 31], "method": Chebyshev(guard=1)},
        {"columns": [1, 2], "method": ITERATIVE, "noise": 0},
        {"which": "largest", "extended": True},
    ],
)
def test_every_method_gives_the_gradient_of_eigh(options, device):
    options = dict(options)
    A = banded(0, (-6, 6)).to(device).requires_grad_()
    values, V = torch.linalg.eigh(A)
    columns, noise = options.pop("columns", None), options.pop("noise", 1e-3)
    if columns is None:
        found = eigsh(A.detach(), 3, **{**options, "method": "auto"}).eigenvalues
        columns = (values[:, None] - found).abs().argmin(0)
    result = refine(A, noisy(V[:, columns].detach(), noise), **options)
    (ours,) = torch.autograd.grad(summary(result).sum(), A)
    (theirs,) = torch.autograd.grad(summary((values[columns], V[:, columns])).sum(), A)
    close(ours, theirs, 1e-10)


def symmetric_entry(i, j, value):
    G = torch.zeros(4, 4, dtype=DOUBLE)
    G[i, j] = G[j, i] = value
    return G


def projector_entry(A, Q):
    X = Q.T @ eigsh(A, 2, which="smallest").eigenvectors
    return X[0] @ X[2]


def top_product(k):
    def loss(A, Q):
        v = Q.T @ eigsh(A, k, which="largest").eigenvectors[:, -1]
        return v[0] * v[3]

    return loss


def root_entry(A, Q):
    return Q[:, 0] @ spectral_filter(A, noisy(Q[:, :2], 1e-3), torch.sqrt, Q[:, 1])


@pytest.mark.parametrize("form", ["plain", "rotated", "embedded"])
@pytest.mark.parametrize(
    ("values", "filler", "loss", "expected"),
    [
        ([1, 1, 3, 4], (2, 5), projector_entry, symmetric_entry(0, 2, -1 / 4)),
        ([1, 1, 1, 4], (-2, 0), top_product(1), symmetric_entry(0, 3, 1 / 6)),
        ([1, 1, 1, 4], (-2, 0), top_product(4), symmetric_entry(0, 3, 1 / 6)),
        ([4, 4, 1, 0.5], (0, 2), root_entry, symmetric_entry(0, 1, 1 / 8)),
    ],
)
def test_gradients_are_right_at_repeated_eigenvalues(values, filler, loss, expected, form):
    Q = orthogonal(4) if form == "rotated" else torch.eye(4, dtype=DOUBLE)
    small = (Q @ torch.diag(torch.tensor(values, dtype=DOUBLE)) @ Q.T).requires_grad_()
    A, basis = small, Q
    if form == "embedded":
        n, rest = 2004, torch.arange(4, 2004)
        indices = torch.cat([torch.ones(4, 4).nonzero().T, rest.expand(2, -1)], 1)
        entries = torch.cat([small.flatten(), torch.linspace(*filler, n - 4)])
        A, basis = torch.sparse_coo_tensor(indices, entries, (n, n)), torch.eye(n, 4, dtype=DOUBLE)
    loss(A, basis).backward()
    close(Q.T @ small.grad @ Q, expected)


def test_a_float32_subspace_loss_survives_a_cluster_that_rounding_split():
    exact, Q = planted([1, 1, 1 + 3e-7, *np.linspace(2, 5, 147)])
    A, C = exact.float().requires_grad_(), randn(150, 150)
    X = eigsh(A, 3, which="smallest").eigenvectors
    (X * (C.float() @ X)).sum().backward()
    inner = Q[:, 3:].T @ (C + C.T) @ Q[:, :3] / (1 - torch.linspace(2, 5, 147))[:, None]
    G = Q[:, 3:] @ inner @ Q[:, :3].T
    close(A.grad, (G + G.T) / 2, 1e-4)


@pytest.mark.parametrize("layout", [torch.sparse_csr, torch.sparse_coo])
def test_a_large_sparse_gradient_is_never_dense(layout, device):
    n = 100_000  # a dense gradient would take 80 GB
    values = torch.cat([torch.linspace(0, 1, n - 3), torch.tensor([2.0, 3.0, 4.0])])
    values, index = values.double().to(device).requires_grad_(), torch.arange(n + 1, device=device)
    if layout == torch.sparse_csr:
        A = torch.sparse_csr_tensor(index, index[:-1], values, (n, n))
    else:
        A = torch.sparse_coo_tensor(index[:-1].expand(2, -1), values, (n, n))
    eigsh(A, 3).eigenvalues.sum().backward()
    close(values.grad, (values > 1.5).double())


@pytest.mark.parametrize("layout", ["csr", "coo", "dense"])
def test_the_fiedler_value_of_a_path_from_its_weights(layout):
    w = torch.ones(3, dtype=DOUBLE, requires_grad=True)
    i = torch.arange(3)
    indices = torch.stack([torch.cat([i, i + 1, i, i + 1]), torch.cat([i, i + 1, i + 1, i])])
    L = torch.sparse_coo_tensor(indices, torch.cat([w, w, -w, -w]), (4, 4))
    L = {"coo": L, "dense": L.to_dense(), "csr": L.coalesce().to_sparse_csr()}[layout]
    eigsh(L, 2, which="smallest").eigenvalues[1].backward()
    close(w.grad, [0.146447, 0.292893, 0.146447], 1e-6)


@pytest.mark.parametrize("layout", [torch.sparse_csr, torch.sparse_csc, torch.sparse_coo])
def test_a_sparse_leaf_gets_a_sparse_gradient_on_its_pattern(layout):
    dense = banded(0, (-5, 6)).requires_grad_()
    A = dense.detach().to_sparse(layout=layout).requires_grad_()
    for matrix in (A, dense):
        summary(eigsh(matrix, 2)).sum().backward()
    assert A.grad.layout == (torch.sparse_coo if layout == torch.sparse_csc else layout)
    close(A.grad.to_dense(), dense.grad * BAND)


def test_a_loss_on_the_values_needs_no_solve():
    d, calls = torch.linspace(0, 1, 600, dtype=DOUBLE).requires_grad_(), []
    A = Operator(lambda B: calls.append(1) or d[:, None] ** 8 * B, 600, params=(d,))
    loss = eigsh(A, 2).eigenvalues.sum()
    calls.clear()
    loss.backward()
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("k", "loss", "message"),
    [
        (3, lambda values, X: X[0, 1], "depends on the basis"),
        (3, lambda values, X: values[1], "weighs the equal eigenvalues"),
        (2, lambda values, X: (X[0] ** 2).sum(), "cuts a cluster"),
        (2, lambda values, X: values.sum(), "cuts a cluster"),
    ],
)
def test_where_no_gradient_exists_it_is_finite_and_a_warning_says_why(k, loss, message):
    A = csr(grid(30, 30)[0]).requires_grad_()
    value = loss(*eigsh(A, k, which="smallest", method="chebyshev"))
    with pytest.warns(GradientWarning, match=message):
        value.backward()
    assert A.grad.values().abs().max() < 1e3


def test_a_cluster_larger_than_the_block_leaves_the_gradient_finite():
    A = csr(sp.diags(np.r_[np.zeros(100), np.linspace(1, 2, 900)] + 1)).requires_grad_()
    X = eigsh(A, 2, which="smallest").eigenvectors
    with pytest.warns(GradientWarning, match="cuts a cluster"):
        (randn(1000) @ X).square().sum().backward()
    assert A.grad.values().abs().max() < 1e6


def test_the_backward_solve_warns_if_it_falls_short():
    A = torch.diag(torch.tensor([1.0, 1.0, *range(2, 200)], dtype=DOUBLE)).requires_grad_()
    X = refine(A, torch.eye(200)[:, 0]).eigenvectors  # exact, so no guard sees the second 1
    with pytest.warns(torch_subeig.ConvergenceWarning, match="derivative"):
        X.sum().backward()
    assert A.grad.abs().max() < 1e6


def test_the_filter_has_exact_derivatives_at_a_triple_eigenvalue():
    base, Q = planted([5, 5, 5, 4, *np.linspace(0, 2, N - 4)])
    directions = torch.stack([banded(seed, (0, 0)) for seed in (1, 2, 3)])

    def function(p, scale, signal):
        A = base + torch.einsum("i,ijk->jk", p, directions)
        return spectral_filter(A, Q[:, :4], lambda v: (scale * v).sin(), signal, method=ITERATIVE)

    inputs = [
        x.requires_grad_() for x in (torch.zeros(3).double(), torch.tensor(0.7).double(), randn(N))
    ]
    assert gradcheck(function, inputs, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(function, inputs, fast_mode=True, eps=1e-5)


def test_second_derivatives_of_a_projector_are_exact_at_a_repeated_eigenvalue():
    base, Q = planted([5, 5, 4, *np.linspace(0, 2, N - 3)])
    directions = torch.stack([banded(seed, (0, 0)) for seed in (1, 2, 3)])

    def function(p):
        X = refine(base + torch.einsum("i,ijk->jk", p, directions), Q[:, :2]).eigenvectors
        return (X @ X.T)[:2].flatten()

    assert gradgradcheck(function, torch.zeros(3, dtype=DOUBLE, requires_grad=True), eps=1e-5)


def test_curvature_that_a_cluster_hides_is_not_dropped_in_silence():
    A = planted([5, 5, 1, 0])[0].requires_grad_()
    (G,) = torch.autograd.grad(eigsh(A, 2).eigenvalues.square().sum(), A, create_graph=True)
    with pytest.warns(GradientWarning, match="Second derivatives"):
        G.square().sum().backward()


def test_an_operator_never_loses_a_gradient_in_silence():
    d = torch.arange(1.0, 9.0, dtype=DOUBLE, requires_grad=True)
    with pytest.warns(GradientWarning, match="no params"):
        eigsh(Operator(lambda B: d[:, None] * B, 8), 1)
    values = eigsh(Operator(lambda B: d.detach()[:, None] * B, 8, params=(d,)), 1).eigenvalues
    with pytest.raises(RuntimeError, match="does not depend"):
        values.sum().backward()


@pytest.mark.parametrize("loss", [lambda values, X: values.sum(), lambda values, X: X[-1].sum()])
@pytest.mark.parametrize("role", ["A", "M"])
def test_an_operator_that_changed_before_backward_is_refused(role, loss):
    d, total = torch.linspace(1, 2, 30, dtype=DOUBLE).requires_grad_(), 0
    for s in (1, 10):
        changing = Operator(lambda B: s * d[:, None] * B, 30, params=(d,))  # noqa: B023
        total += loss(*eigsh(**{"A": torch.diag(d**3), role: changing}, k=1))
    with pytest.raises(RuntimeError, match=f"{role}'s matmul no longer gives"):
        total.backward()


@pytest.mark.parametrize("leaf", [False, True])
@pytest.mark.parametrize("index", [torch.int32, torch.int64])
def test_indices_that_change_before_backward_do_not_change_the_gradient(index, leaf):
    def gradient(change):
        A = csr(grid(12, 11)[0])
        indices = [part.to(index, copy=True) for part in (A.crow_indices(), A.col_indices())]
        values = A.values().clone().requires_grad_(not leaf)
        A = torch.sparse_csr_tensor(*indices, values, A.shape)
        loss = eigsh(A.requires_grad_(), 2).eigenvectors[:5].sum()
        for part in indices:
            change(part)
        (G,) = torch.autograd.grad(loss, A if leaf else values)
        return G.to_dense()

    close(gradient(torch.Tensor.zero_), gradient(torch.clone), 0)


@pytest.mark.parametrize("n", [10, 400])
@pytest.mark.parametrize(
    ("dtype", "tiny"), [(torch.float32, 1e-5), (DOUBLE, 1e-7), (torch.float32, 1e-9)]
)
@pytest.mark.parametrize("f", [torch.rsqrt, torch.exp])
def test_small_values_keep_their_divided_differences(f, dtype, tiny, n):
    d = torch.tensor([tiny, 3 * tiny, *np.linspace(1, 9, n - 2)], dtype=dtype)
    A, E = torch.diag(d).requires_grad_(), torch.eye(n, dtype=dtype)
    spectral_filter(A, E[:, :3], f, E[1], which="smallest")[0].backward()
    a, b = d[:2].double()
    assert 2 * A.grad[0, 1].item() == pytest.approx(float((f(a) - f(b)) / (a - b)), rel=1e-5)


def test_second_derivatives_of_the_filter_hold_within_a_block():
    base, Q = planted([1e-7, 2e-7, 2e-7, 5e-7, *np.linspace(1e-6, 2e-6, N - 4)])
    directions = torch.stack([banded(seed, (0, 0)) for seed in (1, 2, 3)]) * 1e-7

    def function(p):
        A = base + torch.einsum("i,ijk->jk", p, directions)
        return spectral_filter(A, Q[:, :4], lambda v: (1e7 * v).sin(), randn(N))[:3]

    assert gradgradcheck(function, torch.zeros(3).double().requires_grad_(), eps=1e-5, atol=1e-6)


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_backward_from_a_crowded_interior_does_not_iterate_for_ever(tol):
    """The values crowd toward zero, where MINRES would need far more than n steps."""
    n, chosen = 300, [60, 100, 130]
    Q, values = orthogonal(n, n), 0.93 ** torch.arange(n, dtype=DOUBLE)
    A, calls = (Q * values) @ Q.T, []
    A = ((A + A.T) / 2).requires_grad_()

    def multiply(B):
        calls.append(B.shape[1])
        return A @ B

    c, given = randn(n), Operator(multiply, n, params=(A,))
    X = refine(given, Q[:, chosen], tol=tol).eigenvectors
    calls.clear()
    (c @ X**2).sum().backward()
    gaps = values[chosen] - values[:, None]
    gaps[chosen] = torch.inf
    G = Q @ (Q.T @ (2 * c[:, None] * Q[:, chosen]) / gaps) @ Q[:, chosen].T
    assert (A.grad + A.grad.T - G - G.T).norm() < (1e-3 if tol else 1e-7) * G.norm()
    assert len(calls) < 3 * n
