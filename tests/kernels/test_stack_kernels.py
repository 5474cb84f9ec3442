"""The kernels for many small matrices, on every instruction set, against LAPACK."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from torch_subeig._kernels import cpu, entries, stacks
from torch_subeig._kernels.costs import DeviceCosts, StackPlan
from torch_subeig._kernels.dispatch import REFERENCE
from torch_subeig._kernels.reference import ReferenceKernels
from torch_subeig._kernels.stacks import Stack, offsets_of

from ..matrices import DOUBLE, close, planted, randn
from ..rigs import Rig, dtypes, host, make_rig, rig  # noqa: F401

# ruff: noqa: F811
ORDERS = [1, 2, 3, 3, 5, 8, 9, 16, 17, 33, 64, 7, 101]


@pytest.fixture(autouse=True)
def our_kernel_takes_what_it_can(monkeypatch):
    """Whatever its price. Float32 serves only members of one order."""

    def plan(self, orders, dtype):
        uniform = orders.min() == orders.max()
        return StackPlan(0, 100 if len(orders) < 100 else 128, dtype if uniform else DOUBLE)

    monkeypatch.setattr(DeviceCosts, "stack_plan", plan)


def stack_of(matrices, device="cpu"):
    sizes = np.array([float(A.abs().max()) for A in matrices])
    entries = torch.cat([A.flatten() for A in matrices]).to(device)
    return Stack(entries, np.array([len(A) for A in matrices]), sizes)


def wilkinson(n):
    ones = torch.ones(n - 1, dtype=DOUBLE)
    return torch.diag((torch.arange(n) - n // 2).abs()) + ones.diag(1) + ones.diag(-1)


def check_pairs(rig, matrices, k, dtype=DOUBLE):
    """The last k pairs, from the top down; then the solve with a load that avoids them."""
    stack, epsilon = stack_of(matrices, rig.device), torch.finfo(dtype).eps
    found = rig.kernels.diagonalize(stack, dtype)
    chosen = np.maximum(stack.orders[:, None] - 1 - np.arange(k), -1)
    pairs, loads, members = found.pairs(chosen), [], []
    for m, A in enumerate(matrices):
        A, rows = (A.double() + A.T) / 2, slice(*stack.rows[m : m + 2])
        X, values = pairs.vectors[rows].cpu(), torch.from_numpy(pairs.values[m])
        norm = max(float(torch.linalg.matrix_norm(A, 2)), 1e-300)
        close(torch.tensor(found.values[rows] / norm), np.linalg.eigvalsh(A) / norm, 60 * epsilon)
        close(X.T @ X, np.diag(chosen[m] >= 0), 1e-14)
        residuals = ((A @ X - X * values) / norm).norm(dim=0)
        assert residuals.max() < 45 * epsilon
        close(residuals, pairs.residuals[m] / norm, 2e-15 + 1e-3 * float(residuals.max()))
        B = randn(len(A), k)
        loads.append((B - X @ (X.T @ B)) * torch.from_numpy(chosen[m] >= 0))
        members.append((A, rows, X, values, norm))
    return found.resolve(chosen, torch.cat(loads).to(rig.device)).cpu(), loads, members


@dtypes
@pytest.mark.parametrize("reduction", [torch.float32, DOUBLE], ids=["rough", "exact"])
@pytest.mark.parametrize("orders", [ORDERS, [203], [21] * 3], ids=["mixed", "shared", "equal"])
def test_pairs_and_solves_of_mixed_orders(rig, orders, dtype, reduction):
    matrices = [randn(n, n, seed=m, dtype=dtype) * 1e3 ** (m % 5 - 2) for m, n in enumerate(orders)]
    Z, loads, members = check_pairs(rig, matrices, 11, reduction)
    for B, (A, rows, X, values, norm) in zip(loads, members, strict=True):
        z = Z[rows] - X @ (X.T @ Z[rows])
        allowed = torch.finfo(reduction).eps * 200 * norm * z.norm() + 1e-12
        assert (z * values - A @ z - B).norm() < allowed


HARD = {
    "zero": lambda: torch.zeros(20, 20, dtype=DOUBLE),
    "identity": lambda: torch.eye(40, dtype=DOUBLE),
    "rank one": lambda: torch.ones(40, 40, dtype=DOUBLE),
    "Wilkinson": lambda: wilkinson(41),
    "glued": lambda: torch.block_diag(*[wilkinson(11)] * 5) + 1e-14 * torch.ones(54).diag(1),
    "three values": lambda: planted(torch.arange(90.0) % 3)[0],
    "a few roundings apart": lambda: planted(1 + 3e-15 * torch.arange(70.0).double())[0],
    "graded": lambda: planted(0.5 ** torch.arange(80.0).double())[0],
}


@pytest.mark.parametrize("name", HARD)
def test_clusters_get_orthonormal_vectors(rig, name):
    check_pairs(rig, [HARD[name](), -HARD[name](), *randn(6, 1, 1)], 35)


@pytest.mark.parametrize("name", HARD)
def test_padding_changes_no_pair(gpu, name):
    matrices = [HARD[name](), *(randn(n, n) * 1e3 ** (n % 5 - 2) for n in [*ORDERS, 50, 95])]
    Z, loads, members = check_pairs(Rig(REFERENCE, gpu.device), [-A for A in matrices], 11)
    assert sum(name == "_linalg_eigh" and len(shape) == 3 for name, _, shape in gpu.operators) <= 5
    for B, (A, rows, X, values, norm) in zip(loads[1:], members[1:], strict=True):
        z = Z[rows] - X @ (X.T @ Z[rows])
        assert (z * values - A @ z - B).norm() < 1e-13 * norm * z.norm() + 1e-12


@pytest.mark.parametrize("orders", [[9] * 7, [9, 4, 9, 9, 9, 4, 9]], ids=["equal", "mixed"])
def test_a_long_bucket_is_split(orders, monkeypatch):
    monkeypatch.setattr(stacks, "_MOST_MEMBERS", 3)
    assert max(map(len, stacks.buckets_of(np.array(orders), True))) == 3
    matrices = [randn(n, n, seed=m) for m, n in enumerate(orders)]
    Z, loads, members = check_pairs(Rig(REFERENCE), matrices, 2)
    for B, (A, rows, X, values, _) in zip(loads, members, strict=True):
        z = Z[rows] - X @ (X.T @ Z[rows])
        close(z * values - A @ z, B)


def test_the_largest_order_of_the_cuda_kernel(monkeypatch):
    check_pairs(make_rig("emulated-shuffled", monkeypatch), [randn(127, 127), *randn(160, 1, 1)], 3)


def test_lapack_takes_a_member_that_fails_its_check(host, monkeypatch):
    monkeypatch.setattr(cpu, "_MOST_RESIDUAL", 3e-16)
    check_pairs(host, [randn(n, n, seed=n) for n in ORDERS], 4)


def test_a_matrix_gets_the_same_bits_in_any_company(host):
    matrices = [randn(n, n, seed=n) for n in ORDERS]
    together = host.kernels.diagonalize(stack_of(matrices))
    alone = host.kernels.diagonalize(stack_of(matrices[9:10]))
    assert np.array_equal(together.values[slice(*together.stack.rows[9:11])], alone.values)


@dtypes
@pytest.mark.parametrize(("a", "b"), [(1, 1), (9, 64), (8, 8), (17, 5)])
def test_products_on_segments(rig, a, b, dtype):
    offsets = torch.from_numpy(offsets_of(np.array([3, 0, 1, 150, 37, 0]))).to(rig.device)
    U, V, S = rig.block(191, a, dtype), rig.block(191, b, dtype), randn(6, a, b, dtype=dtype)
    S = S.to(rig.device)
    segments = list(zip(*(B.split(offsets.diff().tolist()) for B in (U, V)), strict=True))
    rig.check(
        rig.kernels.segment_gram(offsets, U, V), torch.stack([u.T @ v for u, v in segments]), dtype
    )
    expected = torch.cat([u @ s for (u, _), s in zip(segments, S, strict=True)])
    rig.check(rig.kernels.segment_rotate(offsets, U, S), expected, dtype)
    rig.check(rig.kernels.segment_rotate(offsets, U, S, V), expected + V, dtype)


@dtypes
@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize(("count", "k", "c"), [(2, 1, 1), (70, 20, 1), (300, 9, 16), (90, 37, 35)])
def test_entries_and_their_derivatives(host, count, k, c, place, dtype, monkeypatch):
    monkeypatch.setattr(entries, "_ELEMENTS_PER_PIECE", 5000)
    terms = np.random.default_rng(k).integers([[0], [0], [-1]], [[7], [5], [2]], (3, count))
    terms[2, count // 2 :] = 1  # a run that is longer than a chunk
    left, right, owner = terms = torch.from_numpy(terms)
    shapes = [(7, k), (5, k), (2, k, c), (count, c)]
    U, V, W, G = factors = [randn(*s, seed=j).requires_grad_() for j, s in enumerate(shapes)]
    total = torch.einsum("pj,pj,pjc,pc", U[left], V[right], W[owner], G * (owner >= 0)[:, None])
    others = [B.detach().to(dtype) for j, B in enumerate(factors) if j != place]
    found = host.kernels.entries(entries.Derivative(terms, place, shapes[place]), others)
    host.check(found, torch.autograd.grad(total, factors[place])[0], dtype)


@dtypes
@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 8, 8), (1, 203, 6), (2, 70, 19), (3, 37, 70)])
@pytest.mark.parametrize("narrow", [False, True])
def test_symmetric_outer(rig, shape, narrow, dtype):
    U, V = (randn(*shape, seed=seed).to(rig.device) for seed in range(2))
    G = rig.kernels.symmetric_outer(*(B.to(dtype) if narrow else B for B in (U, V)), dtype)
    assert G.dtype == dtype and torch.equal(G, G.mT)
    rig.check(G, (U @ V.mT + V @ U.mT) / 2, dtype)


@pytest.mark.parametrize(("n", "count"), [(1, 2), (40, 25), (7, 300)])
def test_the_normalized_laplacian_and_its_gradient(rig, n, count):
    """With self loops, duplicates and isolated nodes, against autograd on the dense matrix."""
    index = torch.from_numpy(np.random.default_rng(n).integers(0, n, (2, count)))
    index, given = index.to(rig.device), randn(count).exp().to(rig.device).requires_grad_()
    edges = rig.kernels.pair_edges(index, n)
    W = given.new_zeros(n, n).index_put(tuple(index), given, True) * (1 - torch.eye(n).to(given))
    W = (W + W.T) / 2
    roots = (W.sum(1) + (W.sum(1) == 0)).sqrt()
    L = (torch.diag(W.sum(1)) - W) / roots / roots[:, None]
    expected = L[edges.rows, edges.columns], roots
    known = W[edges.rows, edges.columns].detach(), W.sum(1).detach()
    found = rig.kernels.normalized_laplacian(edges, *known)
    cotangents = [randn(len(each), seed=1).to(each) for each in found]
    for ours, theirs in zip(found, expected, strict=True):
        rig.check(ours, theirs.detach(), DOUBLE)
    isolated = (edges.rows == edges.columns) & (found[0] == 0)  # whose zero is held fixed
    gradient = torch.autograd.grad(expected, given, [cotangents[0] * ~isolated, cotangents[1]])[0]
    rig.check(rig.kernels.laplacian_gradient(edges, *found, *cotangents), gradient, DOUBLE)


@pytest.mark.parametrize(("n", "count"), [(0, 0), (1, 2), (9, 0), (40, 25), (7, 300), (300, 200)])
def test_the_kernels_for_graphs_match_their_references(rig, n, count):
    index = torch.from_numpy(np.random.default_rng(n).integers(0, max(n, 1), (2, count)))
    found = []
    for kernels in (rig.kernels, ReferenceKernels()):
        edges = kernels.pair_edges(index.to(rig.device), n)
        weights = ((edges.rows + edges.columns) % 5).double()
        parts = kernels.components(edges, weights)
        found.append([edges.pattern.offsets, *edges[1:], *parts])
        if n:
            run = slice(len(parts.sizes) // 2, len(parts.sizes))
            stack = kernels.deflated_laplacians(edges, weights, randn(n).to(weights), parts, run)
            found[-1] += [stack.entries, stack.sizes]
    for ours, theirs in zip(*found, strict=True):
        close(torch.as_tensor(ours).double(), torch.as_tensor(theirs).double())


@dtypes
@pytest.mark.parametrize(("count", "n", "k"), [(1, 1, 1), (1, 53, 7), (3, 97, 10), (4, 64, 16)])
def test_products_with_members(rig, dtype, count, n, k):
    A, B = (randn(count, n, n) / n**0.5).to(dtype), randn(count, n, k, seed=1).to(dtype)
    found = rig.kernels.members_matmul(A.to(rig.device), B.to(rig.device))
    close(found, A.double() @ B.double(), 50 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("ends", [(1, 5), (9, 1), (6, 6)])
@pytest.mark.parametrize("name", [*HARD, "random"])
def test_the_values_at_the_ends_alone(host, name, ends):
    A = HARD[name]() if name in HARD else randn(203, 203)
    stack, right = stack_of([A, -A]), np.linalg.eigvalsh(A + A.T) / 2
    found = host.kernels.diagonalize(replace(stack, ends=ends)).spectra
    known, norm = np.r_[: ends[0], -ends[1] : 0], abs(right).max()
    assert abs(found - [right, -right[::-1]])[:, known].max() <= 1e-14 * norm
    assert np.diff(found).min() >= -1e-15 * norm


def test_wide_products_on_segments(host):
    U, V, S = randn(300, 130), randn(300, 140, seed=1), randn(2, 130, 140, seed=2)
    offsets, parts = torch.tensor([0, 100, 300]), (slice(100), slice(100, None))
    host.check(
        host.kernels.segment_gram(offsets, U, V), torch.stack([U[p].T @ V[p] for p in parts])
    )
    expected = V + torch.cat([U[p] @ s for p, s in zip(parts, S, strict=True)])
    host.check(host.kernels.segment_rotate(offsets, U, S, V), expected)
