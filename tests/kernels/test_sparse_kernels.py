"""The kernels on sparse matrices, of every back end, against plain formulas."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torch_subeig._kernels.csr import Csr, Pattern, SymmetricFactor
from torch_subeig._kernels.dispatch import REFERENCE

from ..matrices import DOUBLE, orthogonal, randn
from ..rigs import dtypes, host, make_rig, rig, shapes  # noqa: F401

# ruff: noqa: F811


@shapes
@dtypes
def test_chebyshev_steps(rig, n, k, dtype):
    A, dense = rig.matrix(n, dtype)
    R, Z, previous = (rig.block(n, k, dtype) for _ in range(3))
    weights = rig.block(6, k, dtype)
    weights[:, -1] = 0  # a stopped column
    z, before = Z.double().clone(), previous.double().clone()
    for a, b in weights.double().split(2):
        z, before = a * (dense @ z - 0.25 * z + R) - b * before, z
    results = rig.kernels.chebyshev_steps(A, R, Z, previous, weights, 0.25)
    rig.check(results[0], z, dtype)
    rig.check(results[1], before, dtype)


@pytest.mark.parametrize(("n", "k"), [(5, 8), (1030, 8), (2051, 16), (515, 32)])
@pytest.mark.parametrize("banded", [True, False])
@dtypes
def test_chebyshev_steps_on_contiguous_blocks(host, n, k, banded, dtype):
    band = sp.diags([1.0, -2.0, 0.5], [-2, 0, 1], (n, n), format="csr")
    A, dense = host.stored(band, dtype) if banded else host.matrix(n, dtype)
    Z, previous, weights = (randn(m, k, seed=i, dtype=dtype) for i, m in enumerate((n, n, 2)))
    expected = weights[0] * (dense @ Z.double() - 0.25 * Z) - weights[1] * previous
    nothing = Z.new_zeros(1, k).expand(n, k)
    found = host.kernels.chebyshev_steps(A, nothing, Z, previous, weights, 0.25)[0]
    host.check(found, expected, dtype)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (3, 8), (301, 5), (598, 16), (131, 43), (4100, 37)])
@pytest.mark.parametrize("spoilt", [None, 0, -1], ids=["exact", "first-differs", "last-differs"])
@dtypes
def test_products_with_a_complex_matrix_in_real_form(host, n, k, spoilt, dtype):
    random = np.random.default_rng(n)
    places = np.c_[random.integers(0, n, (2, 3 * n)), [[n - 1] * n, range(n)]]
    a, b = (sp.csr_matrix((random.normal(0, 0.04, 4 * n), places), (n, n)) for _ in range(2))
    real = sp.csr_matrix(sp.kron(a, np.eye(2), "csr") + sp.kron(b, [[0, -1], [1, 0]], "csr"))
    if spoilt is not None:
        real.data[spoilt] += 0.1
    offsets, columns, values = map(torch.from_numpy, (real.indptr, real.indices, real.data))
    A = Csr(Pattern(offsets.long(), columns.int(), 2 * n), values)
    R, Z, previous = (randn(2 * n, k, seed=i, dtype=dtype) for i in range(3))
    x, weights = Z[:, :1].contiguous(), randn(26, k, dtype=dtype) / 2
    host.check(host.kernels.csr_matmul(A, x), torch.from_numpy(real @ x.numpy()), dtype)
    z, before = Z.double() + 0, previous + 0
    for a, b in weights.double().split(2):
        z, before = a * (torch.from_numpy(real @ z.numpy()) - z / 4 + R) - b * before, z
    found = host.kernels.chebyshev_steps(A, R, Z, previous, weights, 0.25)
    host.check(torch.cat(found), torch.cat([z, before]), dtype)
    if host.kernels is not REFERENCE:
        assert A.forms["slices", dtype].pattern.paired == (spoilt is None)


@pytest.mark.parametrize("k", [16, 43])
def test_chebyshev_steps_on_blocks_beyond_the_cache(host, k):
    n = 50_001
    band = sp.diags([1.0, -2.0, 0.5], [-700, 0, 1], (n, n))
    band = sp.csr_matrix(sp.diags(np.arange(n) % 1000 < 700, dtype=float) @ band)  # empty rows
    offsets, columns, values = map(torch.from_numpy, (band.indptr, band.indices, band.data))
    A = Csr(Pattern(offsets.long(), columns.int(), n), values)
    R, Z, previous, weights = (randn(m, k, seed=i) for i, m in enumerate((n, n, n, 2)))
    expected = weights[0] * (torch.from_numpy(band @ Z.numpy()) - Z + R) - weights[1] * previous
    host.check(host.kernels.chebyshev_steps(A, R, Z, previous, weights, 1.0)[0], expected)


@pytest.mark.parametrize(("steps", "dtype"), [(12, torch.float32), (13, DOUBLE)])
def test_many_chebyshev_steps_on_a_wide_block_and_a_scattered_matrix(host, steps, dtype):
    n, k, random = 7001, 43, np.random.default_rng(0)
    graph = sp.csr_matrix((np.full(4 * n, 0.2), random.integers(0, n, (2, 4 * n))), (n, n))
    offsets, columns, values = map(torch.from_numpy, (graph.indptr, graph.indices, graph.data))
    A = Csr(Pattern(offsets.long(), columns.int(), n), values)
    R, Z, previous = (host.block(n, k, dtype) for _ in range(3))
    weights, z, before = host.block(2 * steps, k, dtype).div_(2), Z.double() + 0, previous + 0
    for a, b in weights.double().split(2):
        z, before = a * (torch.from_numpy(graph @ z.numpy()) - z / 4 + R) - b * before, z
    found = host.kernels.chebyshev_steps(A, R, Z, previous, weights, 0.25)
    host.check(torch.cat(found), torch.cat([z, before]), dtype)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (597, 1), (70, 8), (531, 16), (597, 43)])
def test_float32_products_use_the_slices_once_they_exist(host, n, k):
    A, dense = host.matrix(n, DOUBLE)
    B, room = randn(n, k, dtype=torch.float32), torch.full((n, k), torch.nan)
    host.kernels.chebyshev_steps(A, B, B.clone(), B.clone(), B.new_ones(2, k), 0.0)
    host.check(host.kernels.csr_matmul(A, B, room), dense @ B.double(), torch.float32)


@pytest.mark.parametrize("steps", [1, 2, 6])
def test_lanczos_steps_in_one_call(rig, steps):
    A, dense = rig.stored(sp.diags([0.4, 0.2, 0.4], [-1, 0, 1], (597, 597), format="csr"), DOUBLE)
    v, table = orthogonal(597, 1).to(rig.device), dense.new_zeros(steps + 1, 2)
    vectors = v.T.float().repeat(3, 1)
    if not rig.kernels.lanczos_steps(A, vectors, table):
        pytest.skip("the caller's own loop is the reference")
    Q, R = torch.linalg.qr(torch.cat([dense.matrix_power(j) @ v for j in range(steps + 1)], 1))
    Q = Q * R.diagonal().sign()
    T = Q.T @ dense @ Q
    rig.check(table[1:], torch.stack([T.diagonal()[:-1], T.diagonal(1)], 1), torch.float32)
    rig.check(vectors[(steps + 1) % 3], Q[:, -1], torch.float32)


def test_a_row_of_a_million_entries_is_spread_over_blocks(monkeypatch):
    """Each chunk leaves its sum in the scratch, and no order of the threads changes a bit."""
    n, found = 10**6, []
    values, offsets = randn(n + 5), torch.tensor([0, 3, n + 3, n + 5])
    columns = torch.cat([torch.arange(3), torch.arange(n), torch.arange(2)]).int()
    A, B = Csr(Pattern(offsets, columns, n), values), randn(n, 2, seed=1)
    for order in ("forward", "shuffled"):
        kernels = make_rig(f"emulated-{order}", monkeypatch).kernels
        *matrix, chunks = kernels._matrix(A, DOUBLE, 2)
        kernels.launch("csr_matmul", B, *matrix, chunks.fill_(torch.nan), B, out := B[:3].clone())
        found.append((out, kernels.survey(offsets, columns, values, n)[0]()))
        assert chunks.isfinite().all(1).sum() == 489
    assert found[0][0].equal(found[1][0]) and found[0][1] == found[1][1]
    torch.testing.assert_close(out[1], values[3:-2] @ B, rtol=0, atol=1e-10)
    assert found[0][1] == pytest.approx(REFERENCE.survey(offsets, columns, values, n)[0]())


@pytest.mark.parametrize("k", [3, 16, 35, 40])
@dtypes
def test_long_rows_begin_and_end_anywhere_in_their_chunks(rig, k, dtype):
    lengths = [2048, 0, 4096, 1, 6500, 2047, 2050, 130, 4000]
    mask = np.arange(6500) < np.array(lengths)[:, None]
    A, dense = rig.stored(sp.csr_matrix(mask * randn(9, 6500).numpy()), dtype)
    B, pattern = rig.block(6500, k, dtype), A.pattern
    for _ in range(2):  # the first leaves its counts at zero
        rig.check(rig.kernels.repeatable_matmul(A, B), dense @ B.double(), dtype)
    A.values[7000], pattern.columns[9000] = 50, 6500
    survey = rig.kernels.survey(pattern.offsets, pattern.columns, A.values, 6500)[0]()
    assert survey.bad_entry == 9000
    pattern.columns[9000] = 0
    survey = rig.kernels.survey(pattern.offsets, pattern.columns, A.values, 6500)[0]()
    assert (survey.bad_entry, survey.canonical, survey.largest) == (-1, False, 50)


def test_permute_pattern(host):
    (A, dense), order = host.matrix(597, DOUBLE), randn(597).argsort()
    places, pattern, entries = host.kernels.permute_pattern(A.pattern, order)
    found = torch.zeros_like(dense).index_put_((pattern.rows(), pattern.columns), A.values[entries])
    assert found.equal(dense[order][:, order]) and order[places].equal(torch.arange(597))


@pytest.mark.parametrize(("n", "k"), [(1, 1), (140, 3), (70, 16), (45, 43)])
@dtypes
def test_sparse_gradient(rig, n, k, dtype):
    pattern = rig.matrix(n, dtype)[0].pattern
    U, V = rig.block(n, k, dtype), rig.block(n, k, dtype)
    expected = ((U @ V.T + V @ U.T) / 2)[pattern.rows(), pattern.columns]
    rig.check(rig.kernels.sparse_gradient(pattern, U, V), expected, dtype)


@shapes
@dtypes
def test_csr_matmul(host, n, k, dtype):
    A, dense = host.matrix(n, dtype)
    for B in (host.block(n, k, dtype), host.block(n, k, DOUBLE), randn(n, 1, dtype=dtype)):
        host.check(host.kernels.csr_matmul(A, B), dense @ B.double(), B.dtype)


@shapes
@dtypes
def test_repeatable_matmul(rig, n, k, dtype):
    (A, dense), B = rig.matrix(n, dtype), rig.block(n, k, dtype)
    rig.check(rig.kernels.repeatable_matmul(A, B), dense @ B.double(), dtype)


@shapes
@pytest.mark.parametrize("lower", [True, False])
def test_triangular_solve(host, n, k, lower):
    T = np.tril(host.matrix(n, DOUBLE)[1].numpy(), -1) / 40 + np.diag(np.linspace(1, 2, n))
    A, dense = host.stored(sp.csr_matrix(T if lower else T.T), DOUBLE)
    B, source, target = host.block(n, k, DOUBLE), randn(n).argsort(), randn(n, seed=1).argsort()
    X = host.kernels.triangular_solve(A, 1 / dense.diagonal(), lower, B, source, target)
    host.check(dense @ X[target], B[source])
    expected = B.clone()
    host.check(dense @ host.kernels.triangular_solve(A, 1 / dense.diagonal(), lower, B), expected)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (70, 3), (211, 8), (97, 13), (330, 43)])
def test_symmetric_solve(host, n, k):
    """Rows of every run length: dense at the end, and without a shared pattern at the start."""
    pattern = np.triu(host.matrix(n, DOUBLE)[1].numpy() != 0) | np.eye(n, dtype=bool)
    for i in range(n // 4, n - 1):
        pattern[i + 1, i + 1 :] = pattern[i, i + 1 :] if i % 11 % 7 % 4 else pattern[i + 1, i + 1 :]
        pattern[i, i : i + 5] = pattern[i + 1, i + 1 : i + 6] = True
    pattern[-n // 3 :] = True
    U, dense = host.stored(
        sp.csr_matrix(np.triu(pattern * randn(n, n).numpy()) / 60 + np.eye(n)), DOUBLE
    )
    F, B = SymmetricFactor(U, randn(n).sign() * 2, randn(n).argsort()), host.block(n, k, DOUBLE)
    half = host.kernels.symmetric_solve(F, B, True, False)
    host.check(dense.T @ (F.pivots[:, None] * half), B[F.order])
    X = host.kernels.symmetric_solve(F, half, False, True)
    host.check(dense @ X[F.order], half)
    host.check(host.kernels.symmetric_solve(F, B, True, True), X)


@dtypes
@pytest.mark.parametrize("sparse", [True, False])
def test_extended_residual_is_exact_to_thirty_digits(host, sparse, dtype):
    A, dense = host.matrix(23, dtype)
    X, B, shifts = host.block(23, 11, DOUBLE), host.block(23, 11, DOUBLE), randn(11)
    high, low = host.kernels.extended_residual(A if sparse else dense.to(dtype), X, B, shifts)
    exact = np.vectorize(Fraction, otypes=[object])
    expected = exact(dense.numpy()) @ exact(X.numpy()) - exact(B.numpy()) * exact(shifts.numpy())
    assert abs(exact(high.numpy()) + exact(low.numpy()) - expected).max() < 1e-29


@dtypes
@pytest.mark.parametrize("n", [1, 97, 2500])
def test_survey_and_asymmetry(rig, n, dtype):
    A, dense = rig.matrix(n, dtype)
    offsets, columns = A.pattern.offsets, A.pattern.columns.long()

    def survey(columns=columns, values=A.values):
        return rig.kernels.survey(offsets, columns, values, n)[0]()

    radius = dense.abs().sum(1) - dense.diagonal().abs()
    bounds = (dense.diagonal() - radius).min(), (dense.diagonal() + radius).max()
    expected = pytest.approx((-1, True, True, dense.abs().max().item(), *map(float, bounds)))
    assert survey() == expected and survey(columns.int()) == expected
    assert torch.equal(rig.kernels.survey(offsets, columns, A.values, n)[1], A.pattern.columns)
    means, places = dense.new_zeros(len(columns)), (A.pattern.rows(), columns)
    assert rig.kernels.csr_asymmetry(A, means)() == (dense - dense.T).abs().max().item()
    stored = torch.zeros_like(dense).index_put_(places, dense.new_ones(()))
    rig.check(means, ((dense + dense.T) / 2 * stored.T)[places])
    for bad in (torch.nan, -torch.inf):
        assert not survey(values=A.values.index_fill(0, offsets[:1], bad)).finite
    assert survey(columns * 0).canonical == (n == 1)
    columns[-1] = 2**32  # in range, once narrowed
    assert survey().bad_entry == len(columns) - 1
