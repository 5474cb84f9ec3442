"""Every kernel of every back end against its reference, and those against plain formulas.

Blocks have odd sizes and sit inside a frame of NaN, so a stray read or write shows.
"""

from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch

from torch_subeig._kernels.cpu import CpuKernels
from torch_subeig._kernels.csr import Csr, Pattern
from torch_subeig._kernels.cuda import CudaKernels
from torch_subeig._kernels.cycle import Cycle, CycleGoal
from torch_subeig._kernels.dispatch import REFERENCE, cuda_choice
from torch_subeig._kernels.factors import SymmetricFactor
from torch_subeig._kernels.projection import Ranking, pairs_on_device
from torch_subeig._kernels.wy import Control, WyState

from . import emulator
from .matrices import DOUBLE, orthogonal, randn

HOSTS = ["avx512", "avx2", "portable", "reference"]
GPUS = ["emulated-forward", "emulated-reverse", "emulated-shuffled", "cuda"]
SHAPES = [(1, 1), (597, 3), (70, 8), (531, 16), (97, 24), (597, 43), (150, 131)]


class Rig:
    def __init__(self, kernels, device="cpu"):
        self.kernels, self.device, self._frames = kernels, torch.device(device), []

    def framed(self, values):
        frame = torch.full(
            (len(values) + 2, values.shape[1] + 5),
            torch.nan,
            dtype=values.dtype,
            device=self.device,
        )
        self._frames.append(frame)
        return frame[1:-1, 2:-3].copy_(values)

    def block(self, n, k, dtype):
        return self.framed(randn(n, k, seed=len(self._frames), dtype=dtype))

    def matrix(self, n, dtype):
        """Empty rows, explicit zeros, and hubs at both ends."""
        random = np.random.default_rng(n)
        mask = random.random((n, n)) < 4 / n
        mask[1::7], mask[0], mask[-1, ::2] = False, True, True
        return self.stored(sp.csr_matrix(mask * random.standard_normal((n, n))), dtype, zeros=True)

    def stored(self, A, dtype, zeros=False):
        if zeros:
            A.data[1::5] = 0
        offsets, columns, values = (
            torch.from_numpy(a).to(self.device) for a in (A.indptr, A.indices, A.data)
        )
        matrix = Csr(Pattern(offsets.long(), columns.int(), A.shape[1]), values.to(dtype))
        return matrix, torch.from_numpy(A.toarray()).to(self.device, dtype).double()

    def check(self, actual, expected, dtype=DOUBLE):
        assert actual.shape == expected.shape
        allowed = 200 * torch.finfo(dtype).eps * max(expected.abs().max(), 1)
        assert (actual - expected).abs().max() <= allowed
        for frame in self._frames:
            assert frame.isnan().sum() == frame.numel() - frame[1:-1, 2:-3].numel()


def make_rig(name, monkeypatch):
    if name == "reference":
        return Rig(REFERENCE)
    if name == "cuda":
        if not torch.cuda.is_available():
            pytest.skip("needs a GPU")
        kernels = cuda_choice(torch.device("cuda", 0))
        assert kernels.name == "cuda"
        return Rig(kernels, "cuda")
    if name.startswith("emulated"):
        monkeypatch.setenv("SUBEIG_THREAD_ORDER", name.split("-")[1])
        return Rig(CudaKernels(emulator.module()))
    _cpu = pytest.importorskip("torch_subeig._cpu", reason="the CPU kernels are not built")
    if name not in _cpu.instruction_sets():
        pytest.skip(f"this processor lacks {name}")
    return Rig(CpuKernels(_cpu, name))


@pytest.fixture(params=HOSTS + GPUS)
def rig(request, monkeypatch):
    case = request.node.callspec.params
    slow = case.get("k", 0) > 32 or case.get("dtype") == DOUBLE
    if slow and request.param in ("emulated-forward", "emulated-reverse"):
        pytest.skip("emulation is slow, so wide blocks and float64 run in shuffled order alone")
    return make_rig(request.param, monkeypatch)


@pytest.fixture(params=HOSTS)
def host(request, monkeypatch):
    """For kernels that only the CPU has."""
    return make_rig(request.param, monkeypatch)


shapes = pytest.mark.parametrize(("n", "k"), SHAPES)
dtypes = pytest.mark.parametrize("dtype", [torch.float32, DOUBLE], ids=["float32", "float64"])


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
@dtypes
def test_apply_h(rig, n, k, dtype):
    Y, T, B = rig.block(n, k, dtype), rig.block(k, k, dtype), rig.block(n, k // 2 + 2, dtype)
    rig.check(rig.kernels.apply_h(Y, T, B), B - Y @ (T @ (Y.T @ B)), dtype)
    expected = REFERENCE.apply_h(Y, T, B, True)
    rig.check(rig.kernels.apply_h(Y, T, B, True, out=B), expected, dtype)
    rig.check(B, expected, dtype)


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


@shapes
@dtypes
def test_residual(rig, n, k, dtype):
    X, W, shifts = rig.block(n, k, dtype), rig.block(n, k, dtype), rig.block(1, k, dtype)[0]
    X[:, 0] = 0
    R = W - X * shifts
    expected = torch.stack([(X * X).sum(0), (X * R).sum(0), (R * R).sum(0)])
    rig.check(rig.kernels.residual(X, W, shifts), expected, dtype)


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


@pytest.mark.parametrize(("n", "k"), [(70, 1), (597, 8), (531, 16), (597, 43)])
@pytest.mark.parametrize("framed", [True, False])
@dtypes
def test_lanczos_steps_tridiagonalise_the_complement(rig, n, k, framed, dtype):
    place = rig.framed if framed else lambda B: B.to(rig.device, copy=True)
    Y, W = place(orthogonal(n, 3).to(dtype).contiguous()), place(randn(n, k, seed=9, dtype=dtype))
    blocks = [place(randn(n, k, seed=m, dtype=dtype)) for m in range(4)]
    table, A = Y.new_empty(4, 3 * k * k + 1, dtype=DOUBLE), torch.linspace(-1, 1, n).to(Y)
    for m, out in enumerate(blocks):
        rig.kernels.lanczos_step([Y, *blocks[max(m - 2, 0) : m], W], table, m, out)
        W = A[:, None] * out
    assert (table[:, -1] > 1).all()
    S, beta, alpha = table[:, :-1].view(4, 3, k, k).unbind(1)
    V = [U.double() @ factor for U, factor in zip(blocks, S, strict=True)]
    basis = torch.cat([Y.double(), *V], 1)
    rig.check(basis.T @ basis, torch.eye(3 + 4 * k).to(basis), dtype)
    for m in range(1, 4):
        rig.check(
            torch.cat(V[m - 1 : m + 1], 1).T * A @ V[m - 1], torch.cat([alpha[m], beta[m]]), dtype
        )


@pytest.mark.parametrize(("k", "degree"), [(8, 1), (16, 2), (5, 3)])
@pytest.mark.parametrize("goal", [1e-1, 1e-3, 0.0])
@dtypes
def test_a_fused_cycle_stops_where_galerkins_solution_meets_the_goal(host, k, degree, goal, dtype):
    if host.kernels is REFERENCE:
        pytest.skip("the caller's own loop is the reference")
    n, shift, most = 597, 1.5, 10
    A, dense = host.stored(sp.diags([0.4, 0.2, 0.4], [-1, 0, 1], (n, n), format="csr"), dtype)
    Y, load = orthogonal(n, 3).to(dtype).contiguous(), randn(k, 1)[:, 0]
    basis, terms = (
        Y.new_empty(most + 1, n, k).unbind(),
        (Y.new_empty(n, k), Y.new_ones(n, k)),
    )
    table = Y.new_empty(most + 1, 3 * k * k + 1, dtype=DOUBLE)
    host.kernels.lanczos_step([Y, randn(n, k, dtype=dtype)], table, 0, basis[0])
    powers = Y.new_tensor([1.0, 0.0] * degree)[:, None].repeat(1, k)
    aim = CycleGoal(shift, goal, 0.0, 0.0, load.numpy())
    steps = host.kernels.lanczos_cycle(A, Cycle(powers, 0.0, terms, Y, basis, table, aim))
    V = [basis[m].double() @ table[m, : k * k].view(k, k) for m in range(steps)]
    P = torch.eye(n) - Y.double() @ Y.double().T
    shifted, b = shift * P - P @ dense.matrix_power(degree) @ P, V[0] @ load

    def residual(m):
        Q = torch.cat(V[:m], 1)
        return (b - shifted @ Q @ torch.linalg.solve(Q.T @ shifted @ Q, Q.T @ b)).norm()

    assert residual(steps - 1) > goal
    assert residual(steps) <= goal if goal else steps == most


@pytest.mark.parametrize(("n", "k"), [(2, 0), (597, 0), (597, 3), (40_001, 19)])
@dtypes
def test_lanczos_vector_step(host, n, k, dtype):
    w, v, before = (randn(n, 1, seed=seed, dtype=dtype) / n**0.5 for seed in (1, 2, 3))
    Y = host.framed(orthogonal(n, k + 1)[:, :k].to(dtype))
    rest = w.double() - 0.25 * before
    rest -= (alpha := (rest * v).sum()) * v
    rest -= Y.double() @ (Y.double().T @ rest)
    found = host.kernels.lanczos_vector_step(
        w, v, before, Y if k else None, rest.new_tensor([9, 0.25])
    )
    host.check(found, torch.stack([alpha, rest.norm()]), dtype)
    host.check(w, rest / rest.norm(), dtype)


@dtypes
def test_a_lanczos_step_reports_lost_rank_and_overflow(rig, dtype):
    W, out, table = rig.block(99, 4, dtype), rig.block(99, 4, dtype), rig.block(1, 49, DOUBLE)
    W[:, 3] = W[:, 0] - W[:, 1]
    rig.kernels.lanczos_step([W], table, 0, out)
    assert table[0, -1] < 1 and table.isfinite().all()
    W[5, 2] = torch.inf
    rig.kernels.lanczos_step([W], table, 0, out)
    assert table[0, -1].isnan()


@shapes
@dtypes
def test_basis_combine(rig, n, k, dtype):
    blocks = [rig.block(n, width, dtype) for width in (3, k, 1, 2, k)]
    S, out = rig.block(2 * k + 6, k, dtype), rig.block(n, k, dtype)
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
    for solve in (rig.kernels.projected_pairs, pairs_on_device):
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
    for solve in (rig.kernels.projected_pairs, pairs_on_device):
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
def test_dense_matmul_while_tf32_is_allowed(rig, n, k, monkeypatch):
    A, B = randn(n, n, dtype=torch.float32).to(rig.device), rig.block(n, k, torch.float32)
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


@pytest.mark.parametrize(("count", "n"), [(1, 1), (5, 7), (1, 299), (3, 48)])
@dtypes
def test_dense_survey(host, count, n, dtype):
    A = randn(count, n, n, dtype=dtype)
    A[:, 1::3] = 0
    found, sizes = host.kernels.dense_survey(A, True), A.double().abs()
    diagonal = A.diagonal(dim1=1, dim2=2)
    radii = sizes.sum(2) - diagonal.abs()
    expected = [
        sizes.amax((1, 2)),
        (A - A.mT).abs().amax((1, 2)),
        (diagonal - radii).amin(1),
        (diagonal + radii).amax(1),
        sizes[:, torch.arange(n) % 3 != 1].amax(2).amin(1),
    ]
    host.check(torch.from_numpy(np.stack(found)), torch.stack(expected), dtype)
    for bad in (torch.nan, -torch.inf):
        A[-1, 0, n // 2] = bad
        finite = np.isfinite(host.kernels.dense_survey(A, False).largest)
        assert finite.tolist() == [True] * (count - 1) + [False]
