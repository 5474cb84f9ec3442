"""The kernels on blocks, of every back end, against their references and plain formulas."""

from fractions import Fraction
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch

from torch_subeig._kernels.csr import Csr, Pattern
from torch_subeig._kernels.dispatch import REFERENCE
from torch_subeig._kernels.projection import RESIDUAL_SCALE, BasisBlocks, Projection, Ranking
from torch_subeig._kernels.wy import Control, WyState

from ..matrices import DOUBLE, orthogonal, randn
from ..rigs import dtypes, host, rig, shapes  # noqa: F401

# ruff: noqa: F811


@shapes
@dtypes
def test_gram_and_rotate(rig, n, k, dtype):
    X, Y, S = rig.block(n, k, dtype), rig.block(n, k // 2 + 1, dtype), rig.block(k, k, dtype)
    rig.check(rig.kernels.gram(X, Y), X.double().T @ Y.double(), dtype)
    G = rig.kernels.gram(X, X, symmetric=True)
    rig.check(G, X.double().T @ X.double(), dtype)
    assert torch.equal(G, G.T)
    rig.check(rig.kernels.rotate(X, S[:, : k // 3 + 1]), X @ S[:, : k // 3 + 1], dtype)
    expected = X @ S
    rig.check(rig.kernels.rotate(X, S, out=X), expected, dtype)


@shapes
def test_add_product(rig, n, k):
    X, S = rig.block(n, k, torch.float64), rig.block(k, k, torch.float64)
    for first, width in ((0, k), (k // 2, k // 3 + 1)):
        B, factors = rig.block(n, width, torch.float64), (X[:, first:], S[first:, :width])
        expected = B + factors[0] @ factors[1]
        rig.kernels.add_product(B, *factors)
        rig.check(B, expected, torch.float64)


@shapes
@dtypes
def test_apply_h(rig, n, k, dtype):
    Y, T, B = rig.block(n, k, dtype), rig.block(k, k, dtype), rig.block(n, k // 2 + 2, dtype)
    rig.check(rig.kernels.apply_h(Y, T, B), B - Y @ (T @ (Y.T @ B)), dtype)
    expected = REFERENCE.apply_h(Y, T, B, True)
    rig.check(rig.kernels.apply_h(Y, T, B, True, out=B), expected, dtype)
    rig.check(B, expected, dtype)


@pytest.mark.parametrize("n", [1, 37, 70_001])
@dtypes
def test_apply_h_on_one_vector(host, n, dtype):
    y, b, T = randn(n, 1, dtype=dtype) / n**0.5, randn(n, 1, dtype=dtype), randn(1, 1, dtype=dtype)
    expected = b.double() - y.double() @ (T.double() @ (y.double().T @ b.double()))
    host.check(host.kernels.apply_h(y, T, b, out=b), expected.to(dtype), dtype)


@pytest.mark.parametrize("k", [1, 2, 3, 4, 5, 9, 12, 16, 40])
@dtypes
def test_dense_products_and_their_recurrence(host, k, dtype):
    A, (R, Z, previous) = (
        randn(131, 131, dtype=dtype) / 11,
        (host.block(131, k, dtype) for _ in range(3)),
    )
    host.check(host.kernels.dense_matmul(A, Z), A @ Z, dtype)
    weights, terms = randn(6, k, dtype=dtype) / 2, [previous.clone(), Z.clone()]
    for a, b in weights.split(2):
        terms.append(a * (A @ terms[-1] - 0.3 * terms[-1] + R) - b * terms[-2])
    host.check(
        host.kernels.dense_chebyshev_steps(A, R, Z, previous, weights, 0.3)[0], terms[-1], dtype
    )


def wy_state(k, device, steps=1, goal=0.0, guess=0.0, **control):
    """Columns 0 and 1 count as a cluster, and the last is not wanted."""
    defaults = dict(shift=-2, delta=1.5, coupling=0.1, unresolved=np.inf, skew=1, size_goal=0)
    control = Control(**defaults | control, growth=np.inf, steps=steps)
    return WyState(
        control, np.zeros(k) + guess, np.full(k, goal), np.arange(k) < max(k - 1, 1), device
    )


@shapes
@pytest.mark.parametrize("given_tail", [False, True])
def test_wy_step(rig, n, k, given_tail):
    """X is far enough from orthonormal for the second-order terms of H to show."""
    X, values = rig.framed(orthogonal(n, k) + randn(n, k) / (40 * n**0.5)), torch.arange(k) ** 2 + 1
    W = rig.framed(X.cpu() * values + randn(n, k, seed=1) / (10 * n**0.5))
    tail = rig.framed(randn(n, k, seed=2) / n) if given_tail else None
    expected, states = X.clone(), [wy_state(k, rig.device, guess=values.numpy()) for _ in range(2)]
    for _ in range(3):  # a step, the measure that ends the run, and nothing
        REFERENCE.wy_step(expected, W, states[0], tail)
        rig.kernels.wy_step(X, W, states[1], tail)
        rig.check(X, expected)
    theirs, ours = (state.read() for state in states)
    assert ours[0].done == ours[0].stopped == 1
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-6 * (n == k))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("rule", "steps"),
    [({}, 12), ({"goal": 1e-7}, 4), ({"size_goal": 1e-6}, 4), ({"skew": 0}, 1)],
    ids=["limit", "residual", "correction", "repair"],
)
def test_wy_steps_run_until_a_rule_stops_them(rig, rule, steps, sparse):
    n, k = 531, 3
    B = sp.random(n, n, 0.01, random_state=np.random.default_rng(0)) / 10
    A, dense = rig.stored(
        sp.csr_matrix(B + B.T + sp.diags(np.r_[9, 12, 15, [0] * 528] * 1.0)), DOUBLE
    )
    V = torch.linalg.eigh(dense).eigenvectors[:, -k:]
    X, state = (
        rig.framed(V.cpu() + 1e-4 * randn(n, k) / n**0.5),
        wy_state(k, rig.device, 12, shift=0, **rule),
    )
    W = rig.kernels.wy_steps(A if sparse else dense, X, rig.framed(dense @ X), state)
    rig.check(W, dense @ X)
    control, values, log = state.read()
    assert abs(control.done - steps) <= (steps == 4) and len(log) == control.done + 1
    assert (X - V).norm() < max(2e-4 * 0.05**control.done, 1e-13)
    residuals = (W - X * X.new_tensor(values)).norm(dim=0) / X.norm(dim=0)
    np.testing.assert_allclose(log[-1, :k], residuals.cpu(), rtol=1e-6, atol=1e-14)


@shapes
@dtypes
def test_modified_lu(rig, n, k, dtype):
    Q = rig.framed(orthogonal(n, k).to(dtype))
    Y, U, T, signs = results = rig.kernels.modified_lu(Q)
    for ours, theirs in zip(results, REFERENCE.modified_lu(Q), strict=True):
        rig.check(ours, theirs, dtype)
    identity = torch.eye(n, k, dtype=dtype, device=rig.device)
    rig.check(Y @ U, Q - identity * signs, dtype)
    rig.check(identity - Y @ T @ Y[:k].T, Q * signs, dtype)


def test_modified_lu_of_a_wide_block(host):
    Q, identity = orthogonal(450, 401), torch.eye(450, 401, dtype=DOUBLE)
    Y, U, T, signs = host.kernels.modified_lu(Q)
    host.check(Y @ U, Q - identity * signs, DOUBLE)
    host.check(identity - Y @ T @ Y[:401].T, Q * signs, DOUBLE)
    assert U.diagonal().abs().min() >= 1 and not U.tril(-1).any() and not Y.triu(1).any()


@shapes
@dtypes
def test_residual(rig, n, k, dtype):
    X, W, shifts = rig.block(n, k, dtype), rig.block(n, k, dtype), rig.block(1, k, dtype)[0]
    X[:, 0] = 0
    R = W - X * shifts
    expected = torch.stack([(X * X).sum(0), (X * R).sum(0), (R * R).sum(0)])
    rig.check(rig.kernels.residual(X, W, shifts), expected, dtype)


BASES = pytest.mark.parametrize(
    ("n", "k", "m", "z"),
    [
        (70, 1, 2, 1),
        (597, 8, 8, 8),
        (531, 16, 16, 8),
        (301, 21, 11, 21),
        (350, 72, 24, 8),
        (450, 56, 56, 56),
    ],
)


def basis(rig, n, k, m, z, dtype):
    return rig.block(n, k, DOUBLE), rig.block(n, m, dtype), rig.block(n, z, dtype)


@BASES
@dtypes
def test_basis_grams(rig, n, k, m, z, dtype):
    X, N, Z = basis(rig, n, k, m, z, dtype)
    R, AN, AZ = (rig.block(n, width, dtype) for width in (k, m, z))
    V = torch.cat([X, N, Z], 1)
    G, E = rig.kernels.basis_grams(X, N, Z, R, AN, AZ, 0.5, 4.0).split(V.shape[1])
    rig.check(G, V.T @ V, dtype)
    rig.check(G[:k, :k], X.T @ X)
    rig.check(E[:k], 4 * R.double().T @ V, dtype)
    rest = (4 * torch.cat([AN - N / 2, AZ - Z / 2], 1).double().T @ V[:, k:]).triu()
    rig.check(E[k:], torch.cat([0 * E[k:, :k], rest + rest.triu(1).T], 1), dtype)


@BASES
@dtypes
@pytest.mark.parametrize("share", [1, 0.5, 0])
def test_rotate_basis(rig, n, k, m, z, dtype, share):
    (X, N, Z), known = basis(rig, n, k, m, z, dtype), int(share * m)
    S = rig.block(k + known + z, k + m, DOUBLE)
    N[:, known:], S[k:, 0] = torch.nan, 0  # so that the first column is as precise as X
    expected = torch.cat([X, N[:, :known], Z], 1) @ S
    rig.kernels.rotate_basis(X, N, Z, S)
    rig.check(torch.cat([X, N], 1), expected, dtype)
    rig.check(X[:, 0], expected[:, 0])


@pytest.mark.parametrize("k", [24, 40])
def test_products_in_place_where_cublas_takes_the_wide_ones(rig, k, monkeypatch):
    monkeypatch.setattr("torch_subeig._kernels.cuda._for_cublas", lambda *_: True)
    (X, N, Z), S = basis(rig, 70, k, k, k, DOUBLE), rig.block(3 * k, 2 * k, DOUBLE)
    expected = torch.cat([X, N, Z], 1) @ S
    rig.kernels.rotate_basis(X, N, Z, S)
    rig.check(torch.cat([X, N], 1), expected)
    expected = Z - X @ (S[:k, :k] @ (X.T @ Z))
    rig.check(rig.kernels.apply_h(X, S[:k, :k], Z, out=Z), expected)


@shapes
@dtypes
def test_basis_residuals(rig, n, k, dtype):
    (X, W, values), R = (rig.block(n, k, DOUBLE) for _ in range(3)), rig.block(n, k, dtype)
    expected = W - X * values[0]
    rig.check(rig.kernels.basis_residuals(X, W, values[0], R), expected.square().sum(0))
    rig.check(R / RESIDUAL_SCALE, expected, dtype)


@pytest.mark.parametrize(("k", "m"), [(2, 3), (8, 8), (13, 16), (56, 56)])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("deficient", [False, True])
def test_basis_pairs_are_the_ritz_pairs_of_the_span(rig, k, m, sign, deficient):
    V, d = randn(400, 2 * k + m), torch.linspace(-1, 3, 400, dtype=DOUBLE)[:, None]
    if deficient:
        V[:, 1], V[:, k], V[:, -1] = 0, 0, V[:, 0] - 1e3 * V[:, -2]
    (X, N, Z), values = V.split([k, m, k], 1), randn(k, 1)[:, 0]
    R = RESIDUAL_SCALE * (d - values) * X
    grams = REFERENCE.basis_grams(X, N, Z, R, d * N, d * Z, 0.5, 0.25).to(rig.device)
    how = Projection(0.5, 0.25, 1e-10, 0, 0)
    found = rig.kernels.basis_pairs(grams, values.to(rig.device), how, Ranking(sign)).cpu()
    Q = torch.from_numpy(scipy.linalg.orth(V.numpy(), 1e-9))
    expected, rank = torch.linalg.eigvalsh(Q.T @ (d * Q)), Q.shape[1]
    Y, ranked = V @ found[3:, :rank], (sign * expected).sort().values * sign
    assert found[0, 0] == rank == V.shape[1] - 3 * deficient and not found[3:, rank:].any()
    for actual, wanted in [
        (found[0, 1:3], expected[[0, -1]]),
        (found[1], torch.cat([ranked, ranked[-1].repeat(3 * deficient)])),
        (found[2], V[:, k:].square().sum(0) @ found[3 + k :].square()),
        (torch.cat([Y.T @ Y, Y.T @ (d * Y)]), torch.cat([torch.eye(rank), ranked.diag()])),
    ]:
        torch.testing.assert_close(actual, wanted, atol=1e-8, rtol=1e-8)
    grams[-1, -1] = torch.inf
    assert rig.kernels.basis_pairs(grams, values.to(rig.device), how, Ranking()).isnan().all()


@pytest.mark.parametrize("width", [2, 7, 24, 64, 90])
def test_the_pairs_of_fixed_steps_for_a_batch(rig, width):
    """The second member has lost two directions, and the third has overflowed."""
    V, d = randn(3, 200, width), torch.linspace(-1, 3, 200, dtype=DOUBLE)[:, None]
    V[1, :, 1], V[1, :, width // 2 + 1 :][:, -1:], V[2, 0, 0] = 0, V[1, :, :1], torch.inf
    grams = torch.cat([V.mT @ V, V.mT @ (d * V)], 1).to(rig.device)
    how = Projection(0, 1, 1e-8, 0, 0)
    found = rig.kernels.basis_pairs(grams, grams.new_empty(0), how, Ranking(-1)).cpu()
    assert found[2].isnan().all()
    for own, B in zip(found[:2], V, strict=False):
        Q = torch.from_numpy(scipy.linalg.orth(B.numpy()))
        values, rank = torch.linalg.eigvalsh(Q.T @ (d * Q)).flip(0), Q.shape[1]
        Y = B @ own[3:, :rank]
        assert own[0, 0] == rank and not own[3:, rank:].any()
        rig.check(own[1, :rank], values)
        rig.check(torch.cat([Y.T @ Y, Y.T @ (d * Y)]), torch.cat([torch.eye(rank), values.diag()]))


@pytest.mark.parametrize(("n", "k"), [(1, 1), (131, 8), (200, 43)])
def test_coarse_steps_keep_three_digits_of_columns_of_any_size(rig, n, k):
    A, sizes = randn(n, n) / n**0.5, 1e6 ** (torch.arange(k) % 9 - 4.0)
    R, Z, previous = (rig.framed((randn(n, k, seed=i) * sizes).float()) for i in range(3))
    weights, terms = rig.block(6, k, torch.float32), [previous.cpu().double(), Z.cpu().double()]
    for a, b in weights.cpu().split(2):
        terms.append(a * (A @ terms[-1] - 0.3 * terms[-1] + R.cpu()) - b * terms[-2])
    half = (A * 2**12).half().to(rig.device), 2.0**-12
    mm = torch.mm if R.is_cuda else lambda A, B, out_dtype: A.to(out_dtype) @ B.to(out_dtype)
    with mock.patch("torch.mm", mm):
        found = rig.kernels.coarse_chebyshev_steps(half, R, Z, previous, weights, 0.3)
    for ours, theirs in zip(found, terms[:-3:-1], strict=True):
        assert ((ours.cpu() - theirs).norm(dim=0) < 2e-3 * theirs.norm(dim=0)).all()


@pytest.mark.parametrize(("k", "m", "known", "z"), [(8, 8, 0, 8), (8, 8, 8, 8), (24, 16, 5, 16)])
@dtypes
def test_basis_step_is_rayleigh_ritz_on_the_span(rig, k, m, known, z, dtype):
    n, offsets = 403, torch.arange(404, device=rig.device)
    d = torch.linspace(-1, 3, n, dtype=DOUBLE, device=rig.device)[:, None]
    A = Csr(Pattern(offsets, offsets[:-1].int(), n), d[:, 0].contiguous())
    X, N, Z = (B.contiguous() for B in basis(rig, n, k, m, z, dtype))
    rig.kernels.chebyshev_steps(A, Z, Z.clone(), Z.clone(), Z[:2], 0.0)  # as in a pass
    Q = torch.linalg.qr(torch.cat([X, N[:, :known], Z], 1).cpu()).Q
    expected, vectors = torch.linalg.eigh(Q.T @ (d.cpu() * Q))
    values = X[0].clone()
    R = (RESIDUAL_SCALE * (d - values) * X).to(dtype)
    V = BasisBlocks(X, N, Z, R, Z.new_empty(n, known), torch.empty_like(Z), torch.empty_like(X))
    found, squares, W = rig.kernels.basis_step(
        A, V, values, Projection(1, 0.25, 1e-5, 0, 0), Ranking()
    )
    tolerance = {"atol": 1e-10 if dtype == DOUBLE else 1e-4, "rtol": 0}
    torch.testing.assert_close(found[1].cpu(), expected, **tolerance)
    cosines = (torch.cat([X, N], 1).cpu() * (Q @ vectors[:, : k + m])).sum(0).abs()
    torch.testing.assert_close(cosines, torch.ones_like(cosines), **tolerance)
    rig.check(W, d * X)
    rig.check(squares, ((d - found[1, :k]) * X).square().sum(0))
    rig.check(R / RESIDUAL_SCALE, (d - found[1, :k]) * X, dtype)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (67, 3), (203, 24), (90, 70), (1101, 5)])
@pytest.mark.parametrize(
    "types", [(torch.float32, torch.float32), (torch.float32, DOUBLE), (DOUBLE, DOUBLE)]
)
@pytest.mark.parametrize("mirrored", [False, True])
def test_symmetric_matmul(rig, n, k, types, mirrored):
    A, B = rig.block(n, n, types[0]).contiguous(), rig.block(n, k, types[1]).contiguous()
    A = A if mirrored else A + A.T
    expected = (A.double() + A.T) / 2 if mirrored else A.double()
    rig.check(rig.kernels.symmetric_matmul(A, mirrored, B), expected @ B.double(), B.dtype)


@pytest.mark.parametrize("shape", [(1, 1, 1), (597, 43, 4), (30, 211, 7), (400, 300, 24)])
@pytest.mark.parametrize(
    "types", [(torch.float32, torch.float32), (torch.float32, DOUBLE), (DOUBLE, DOUBLE)]
)
def test_gram_matmul(rig, shape, types):
    A, B = rig.block(*shape[:2], types[0]), rig.block(*shape[1:], types[1])
    rig.check(rig.kernels.gram_matmul(A, B), A.double().T @ (A.double() @ B.double()), B.dtype)


@shapes
def test_column_peaks(host, n, k):
    X = host.block(n, k, DOUBLE)
    X[n // 2, -1] = torch.nan
    X[:, 0] *= 1e-310
    peaks = host.kernels.column_peaks(X).numpy()
    np.testing.assert_array_equal(peaks, np.abs(X.numpy()).max(0))


@shapes
@dtypes
def test_first_terms(rig, n, k, dtype):
    R, Z, previous, weights = (rig.block(rows, k, dtype) for rows in (n, n, n, 4))
    rig.kernels.first_terms(R, weights, Z, previous)
    rig.check(Z, R.double() * weights[0], dtype)
    assert not previous.any()


@dtypes
def test_chebyshev_weights_give_the_polynomial_that_is_one_at_the_shift(rig, dtype):
    shifts = torch.tensor([-3, -0.6, 0.1, 1.4, 2.5, 2.6, 40], dtype=DOUBLE, device=rig.device)
    weights = rig.kernels.chebyshev_weights(shifts, 1.0, 1.5, 7, dtype).double()
    p, before = torch.ones_like(shifts), torch.zeros_like(shifts)
    for a, b in weights.split(2):
        p, before = a * (2.7 - 1.0) * p - b * before, p
    T = np.polynomial.Chebyshev.basis(7, domain=[-0.5, 2.5])
    rig.check(
        p * p.new_tensor(T(np.array([-3, -0.6, -0.5, 2.5, 2.5, 2.6, 40]))), 0 * p + T(2.7), dtype
    )


@pytest.mark.parametrize("n", [2, 597, 40_001])
@dtypes
def test_lanczos_vector_step(rig, n, dtype):
    w, v, before = (
        randn(n, 1, seed=seed, dtype=dtype).to(rig.device) / n**0.5 for seed in (1, 2, 3)
    )
    rest = w.double() - 0.25 * before
    rest -= (alpha := (rest * v).sum()) * v
    found = rig.kernels.lanczos_vector_step(w, v, before, rest.new_tensor([9, 0.25]))
    rig.check(found, torch.stack([alpha, rest.norm()]), dtype)
    rig.check(w, rest / rest.norm(), dtype)


@shapes
@dtypes
def test_basis_combine(rig, n, k, dtype):
    blocks = [rig.block(n, width, dtype) for width in (3, k, 1, 2, k, 4, 4, 8)]
    S, out = rig.block(2 * k + 22, k, dtype), rig.block(n, k, dtype)
    expected = torch.cat(blocks, 1).double() @ S.double()
    rig.check(rig.kernels.basis_combine(blocks, S, out), expected.T @ expected, dtype)
    rig.check(out, expected, dtype)


@pytest.mark.parametrize("k", [1, 2, 7, 24, 64, 65])
@pytest.mark.parametrize("ranking", [Ranking(), Ranking(-1), Ranking(1, 0.3, True)])
def test_projected_pairs(rig, k, ranking):
    X = randn(4 * k, k) * 10.0 ** (torch.arange(k) % 5)
    G, H = X.T @ X, X.T @ (X * torch.linspace(-1, 1, 4 * k)[:, None])
    expected = scipy.linalg.eigh(H, G, eigvals_only=True)
    keys = ranking.sign * (abs(expected - ranking.center) if ranking.folded else expected)
    G, H = G.to(rig.device), (H + H.T).to(rig.device) / 2
    for solve in (rig.kernels.projected_pairs, REFERENCE.projected_pairs):
        found = solve(G, H, ranking)
        S, values = found[2:], found[1]
        rig.check(values.cpu(), torch.from_numpy(expected[keys.argsort()]))
        rig.check(
            torch.cat([S.T @ G @ S, S.T @ H @ S]),
            torch.cat([values.new_ones(k).diag(), values.diag()]),
        )
        assert 1 - 1e-15 <= found[0, 0] < 10


@pytest.mark.parametrize("fault", [0.0, torch.nan, "repeated"])
def test_projected_pairs_leave_a_block_without_rank_as_it_is(rig, fault):
    X = randn(30, 5).to(rig.device)
    X[:, 3] = X[:, 1] if fault == "repeated" else fault
    for solve in (rig.kernels.projected_pairs, REFERENCE.projected_pairs):
        found = solve(X.T @ X, X.T @ X, Ranking(-1, 0, True)).cpu()
        assert found[0].isinf().all() and torch.equal(found[1:], torch.eye(6)[:, 1:].double())


@pytest.mark.parametrize(("n", "m", "p"), [(1, 1, 1), (531, 7, 3), (40_001, 6, 1)])
@pytest.mark.parametrize("other", [torch.float32, DOUBLE])
@dtypes
def test_row_dots_and_row_combine(host, n, m, p, dtype, other):
    V, B, S = host.block(m, n, dtype), host.block(p, n, other), host.block(p, m, DOUBLE)
    host.check(host.kernels.row_dots(V, B), V.double() @ B.double().T)
    product = S @ V.double()
    expected = product + B
    host.check(host.kernels.row_combine(S, V, B, add=True), expected, other)
    host.check(host.kernels.row_combine(S, V, V[:p]), product, dtype)


@pytest.mark.parametrize(("n", "recent", "m"), [(9, 0, 0), (531, 2, 7), (40_001, 0, 6)])
@pytest.mark.parametrize("outside", [1, 1e-4])
@dtypes
def test_orthonormalize_row(host, n, recent, m, outside, dtype):
    Q, shares = torch.linalg.qr(randn(n, recent + m + 1)).Q.T, randn(recent + m)
    w, V = (shares @ Q[:-1] + outside * Q[-1])[None], Q[:-1].to(dtype).contiguous()
    found = torch.from_numpy(host.kernels.orthonormalize_row(w, V[:recent], V[recent:], 1e-3))
    tol = 100 * torch.finfo(dtype).eps
    expected = torch.cat([shares, shares[recent:].norm()[None], torch.tensor([outside]).double()])
    assert (found - expected).abs().max() < tol + 1e-11
    assert (w[0] - Q[-1]).norm() < tol / outside and (V[recent:].double() @ w[0]).norm() < tol


@pytest.mark.parametrize(("n", "m", "coupled"), [(9, 0, 0), (531, 12, 4), (40_001, 8, 0)])
@pytest.mark.parametrize("rank", [4, 2, 1])
@dtypes
def test_lanczos_block_step(rig, n, m, coupled, rank, dtype):
    Q = torch.linalg.qr(randn(n, m + 4)).Q
    shares, rest = randn(m, 4, seed=1), Q[:, m : m + rank] @ randn(rank, 4, seed=2)
    shares[:coupled] = 0
    V, block = rig.framed(Q.T.to(dtype)), (Q[:, :m] @ shares + rest).to(rig.device, dtype)
    found = rig.kernels.lanczos_block_step(V, m, coupled, block := block.contiguous())()
    (alpha, beta), V, block = torch.from_numpy(found).split(4), V.cpu(), block.cpu()
    tol = 300 * torch.finfo(dtype).eps
    assert (V.double() @ V.double().T - torch.eye(m + 4)).abs().max() < tol
    assert (block.double() @ beta - rest).norm() < tol and torch.equal(block.T, V[m:])
    assert not beta.tril(-1).any() and (not m or (alpha - shares[-4:]).norm() < tol)


def test_lanczos_block_step_on_a_batch_with_a_member_that_ends(rig):
    Q, given = torch.linalg.qr(randn(3, 70, 16)).Q, randn(3, 70, 4, seed=1)
    given[1] = 0
    V, block = Q.mT.to(rig.device, copy=True).contiguous(), given.to(rig.device, copy=True)
    alpha, beta = torch.from_numpy(rig.kernels.lanczos_block_step(V, 4, 0, block)()).split(4, 1)
    assert alpha[1, 0, 0].isnan() and torch.equal(V[:, 8:].cpu(), Q.mT[:, 8:])
    assert (Q[..., :4] @ alpha + block.cpu() @ beta - given)[::2].abs().max() < 1e-14
    assert (V[::2, :8] @ V[::2, :8].mT - torch.eye(8, device=rig.device)).abs().max() < 1e-14


def test_lanczos_block_step_reports_a_zero_product(rig):
    V = torch.eye(8, 20, device=rig.device)
    assert np.isnan(rig.kernels.lanczos_block_step(V, 4, 0, V.new_zeros(20, 4))()[0, 0])


@shapes
def test_dense_matmul_while_tf32_is_allowed(rig, n, k, monkeypatch):
    A, B = randn(n, n, dtype=torch.float32).to(rig.device), rig.block(n, k, torch.float32)
    A = A + A.T
    monkeypatch.setattr("torch_subeig._kernels.cuda.float32_is_degraded", lambda device: True)
    rig.check(rig.kernels.dense_matmul(A, B), A.double() @ B.double(), B.dtype)


@shapes
def test_ritz_passes(host, n, k):
    X, anchor, S = host.block(n, k, DOUBLE), host.block(n, 2, DOUBLE), host.block(k, k, DOUBLE)
    W, shifts = host.framed(X * randn(n, 1)), randn(k)
    host.check(host.kernels.ritz_grams(X, W, anchor), torch.cat([X, W, anchor], 1).T @ X)
    expected = X @ S, W @ S
    host.check(host.kernels.ritz_rotate(X, W, S, shifts), REFERENCE.residual(*expected, shifts))
    host.check(torch.cat([X, W]), torch.cat(expected))


@shapes
@dtypes
def test_column_passes(host, n, k, dtype):
    X, W, shifts, scales = (
        host.block(n, k, DOUBLE),
        host.block(n, k, DOUBLE),
        randn(k),
        randn(k, seed=1),
    )
    host.check(
        host.kernels.scaled_residual(X, W, shifts, scales, dtype), (W - X * shifts) * scales, dtype
    )
    first, Z = k // 3, host.block(n, (k + 1) // 2, dtype)
    step = torch.zeros(n, k, dtype=DOUBLE)
    step[:, first : first + Z.shape[1]] = Z * scales[: Z.shape[1]]
    out, squares = host.kernels.add_correction(X, Z, scales[: Z.shape[1]], first)
    host.check(out, X + step)
    host.check(squares, step.square().sum(0)[first : first + Z.shape[1]])


@shapes
@dtypes
def test_chebyshev_update(rig, n, k, dtype):
    product, R, Z, previous = (rig.block(n, k, dtype) for _ in range(4))
    weights = rig.block(2, k, dtype)
    expected = weights[0] * (product - 0.5 * Z + R) - weights[1] * previous
    rig.kernels.chebyshev_update(product, R, Z, previous, weights, 0.5)
    rig.check(previous, expected, dtype)


@shapes
@dtypes
def test_projected_update(rig, n, k, dtype):
    product, R, Z, previous = (rig.block(n, k, dtype) for _ in range(4))
    weights, Y = rig.block(2, k, dtype), rig.framed(orthogonal(n, k // 2 + 1).to(dtype))
    term = (weights[0] * (product - 0.5 * Z + R) - weights[1] * previous).double()
    found = rig.kernels.projected_update(product, R, Z, previous, weights, R.new_full((1,), 0.5), Y)
    rig.check(found, term - Y.double() @ (Y.double().T @ term), dtype)


def test_random_blocks_are_uniform_and_the_same_everywhere(rig):
    X = rig.kernels.random_block(2**32 - 1, 3, rig.block(20_000, 19, DOUBLE)).cpu()
    assert torch.equal(
        X[700:], REFERENCE.random_block(2**32 - 1, 703, torch.empty(19_300, 19, dtype=DOUBLE))
    )
    moments = torch.cat([X, X.roll(1, 0)], 1)
    assert (3 * moments.T @ moments / len(X) - torch.eye(38)).abs().max() < 0.04


def test_long_sums_keep_their_digits(host):
    X = torch.full((400_000, 3), 0.1, dtype=DOUBLE)
    exact = float(400_000 * Fraction(0.1) ** 2)
    assert abs(host.kernels.gram(X, X)[0, 0] / exact - 1) < 2e-14  # a running sum loses 1e-11
    assert abs(host.kernels.residual(X, X, X[0])[0, 0] / exact - 1) < 2e-14


@pytest.mark.parametrize(("count", "n"), [(1, 1), (5, 7), (1, 299), (3, 48)])
@dtypes
def test_dense_survey(rig, count, n, dtype):
    A = randn(count, n, n, dtype=dtype).to(rig.device)
    A[:, 1::3] = 0
    found, sizes = rig.kernels.dense_survey(A, True), A.double().abs()
    diagonal = A.diagonal(dim1=1, dim2=2)
    radii = sizes.sum(2) - diagonal.abs()
    expected = [
        sizes.amax((1, 2)),
        (A - A.mT).abs().amax((1, 2)),
        (diagonal - radii).amin(1),
        (diagonal + radii).amax(1),
        sizes[:, torch.arange(n) % 3 != 1].amax(2).amin(1),
    ]
    rig.check(torch.from_numpy(np.stack(found)), torch.stack(expected).cpu(), dtype)
    for bad in (torch.nan, -torch.inf):
        A[-1, 0, n // 2] = bad
        finite = np.isfinite(rig.kernels.dense_survey(A, False).largest)
        assert finite.tolist() == [True] * (count - 1) + [False]
