"""What no stand-in can show: CUDA graphs, streams, and cuSOLVER's limits."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torch_subeig import SubsetEigRefiner, eigsh, refine
from torch_subeig._checkup.problems import kernel_matrices, network
from torch_subeig._checkup.timing import captured
from torch_subeig._kernels.dispatch import REFERENCE
from torch_subeig._kernels.stacks import Stack

from ..matrices import assert_eigenpairs, close, csr, randn, read
from ..training.fixed_work import BASE, FORMS, loss, methods


@methods
@pytest.mark.parametrize("form", ["dense", "batch", "csr", "operator"])
@pytest.mark.parametrize("keeps_state", [True, False])
def test_a_replayed_step_is_the_eager_one(cuda, form, method, keeps_state):
    pattern, start = csr(BASE, cuda), randn(120, 3).to(cuda)

    def stepper(entries):
        options = {"which": "LA", "steps": 6, "method": method}
        refiner = SubsetEigRefiner(3, **options)

        def step():
            leaf = entries.detach().requires_grad_()
            if form == "csr":
                indices = pattern.crow_indices(), pattern.col_indices()
                A = torch.sparse_csr_tensor(*indices, leaf.flatten(), (120, 120))
            else:
                A = torch.stack([leaf, 2 * leaf]) if form == "batch" else FORMS[form](leaf)
            values, X = refiner(A) if keeps_state else refine(A, start, **options)
            total = values.sum() + (X.square().sum(-1) * start[:, 0]).sum()
            return values.detach(), X.detach(), *torch.autograd.grad(total, leaf)

        return step

    eager, replay = stepper(entries := BASE.to(cuda)), captured(stepper(entries))
    for _ in range(3):
        eager()
    for seed in range(3):
        entries.diagonal().add_(randn(120, seed=seed).to(cuda) / 100)
        for ours, theirs in zip(replay(), eager(), strict=True):
            close(ours, theirs, 1e-8)


def test_a_refiner_trains_on_pubmed_in_a_graph_as_on_the_cpu(cuda, data):
    upper = sp.triu(read(data, "pubmed"), 1, format="csr")
    upper.data = np.arange(1.0, upper.nnz + 1)
    W = sp.csr_matrix(upper + upper.T).sorted_indices()
    arrays = W.indptr, W.indices, W.tocoo().row, W.data - 1

    def trained(device, updates, state=None):
        offsets, columns, rows, edges = (torch.from_numpy(a).long().to(device) for a in arrays)
        signals, n = randn(W.shape[0], 3).to(device), W.shape[0]
        logits = signals.new_zeros(upper.nnz, requires_grad=True)
        optimizer = torch.optim.Adam([logits], 0.01, capturable=logits.is_cuda)
        refiner = SubsetEigRefiner(8, which="largest", steps=32)

        def adjacency():
            weights = logits.exp().index_select(0, edges)
            roots = weights.new_zeros(n).index_add(0, rows, weights).rsqrt()
            values = weights * (roots.index_select(0, rows) * roots.index_select(0, columns))
            return torch.sparse_csr_tensor(offsets, columns, values, (n, n))

        def step():
            optimizer.zero_grad()
            (-(refiner(adjacency())[1].T @ signals).square().sum()).backward()
            optimizer.step()

        refiner.load_state_dict(state) if state else refiner(adjacency().detach())
        run = captured(step) if logits.is_cuda else step  # which takes three steps itself
        for _ in range(updates - 3 * logits.is_cuda):
            run()
        X = eigsh(adjacency().detach(), 8, which="largest").eigenvectors
        return -float((X.T @ signals).square().sum()), refiner.state_dict()

    # Values cross during training, which magnifies any difference. So both have one start.
    first, state = trained("cpu", 0)
    on_cpu, in_graph = (trained(device, 30, state)[0] for device in ("cpu", cuda))
    print(f"From {first:.4f} to {on_cpu:.4f} on the CPU, and to {in_graph:.4f} in a CUDA graph.")
    assert on_cpu < 5 * first < 0 and in_graph == pytest.approx(on_cpu, rel=1e-3)


def test_a_first_use_under_capture_keeps_the_kernels(cuda):
    program = """
import torch, torch_subeig
Y, T, graph = torch.ones(9, 1).cuda(), torch.ones(1, 1).cuda(), torch.cuda.CUDAGraph()
with torch.cuda.graph(graph):
    B = torch_subeig.apply_h(Y, T, Y)
graph.replay()
print(B.sum().item(), torch_subeig.eigsh(torch.eye(5).cuda(), 1).info.backend)
"""
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", program]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.stdout.split() == ["-72.0", "cuda"], run.stderr


@pytest.mark.parametrize("steps", [None, 16])
def test_a_side_stream_orders_all_the_work(cuda, steps):
    """Both streams are kept busy, so work on the wrong one would come too early or too late."""
    A, busy = csr(network(4800), cuda), torch.ones(8192, 8192, device=cuda)
    start = eigsh(A, 3, which="LA", tol=1e-4).eigenvectors

    def solved():
        leaf = (A * 2).requires_grad_()
        values, X = refine(leaf, start.clone(), which="LA", steps=steps)
        return values, X, torch.autograd.grad(loss(values, X), leaf)[0].values()

    expected, side = solved(), torch.cuda.Stream()
    torch.cuda.synchronize()
    for _ in range(8):
        busy @ busy
    with torch.cuda.stream(side):
        busy @ busy
        found = [part.detach().cpu() for part in solved()]
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs.detach(), 1e-9)


@pytest.mark.parametrize("form", ["dense", "batch"])
@pytest.mark.parametrize("steps", [None, 24])
def test_tf32_reaches_neither_pairs_nor_gradients(cuda, form, steps, allow_tf32):
    A = (kernel_matrices(1, 1500)[0] if form == "dense" else kernel_matrices(6, 300)).float()
    exact, start = A.double().requires_grad_(), torch.linalg.eigh(A)[1][..., -9:].flip(-1).half()
    values, V = torch.linalg.eigh(exact)
    loss(values[..., -9:].flip(-1), V[..., -9:].flip(-1)).backward()
    allow_tf32()
    result = refine(A := A.to(cuda).requires_grad_(), start.to(A), which="LA", steps=steps)
    loss(*result).backward()
    close(result.eigenvalues / values.max().item(), values[..., -9:].flip(-1) / values.max(), 2e-6)
    assert (A.grad.cpu() - exact.grad).norm() < (1e-4 if steps else 1e-6) * exact.grad.norm()


@pytest.mark.parametrize("form", ["sparse", "dense", "batch"])
def test_deterministic_mode_repeats_the_bits(cuda, form, deterministic):
    def run():
        A = csr(network(48_000)) if form == "sparse" else kernel_matrices(1, 1500)[0]
        A = (kernel_matrices(64, 40) if form == "batch" else A).to(cuda).requires_grad_()
        loss(*(result := eigsh(A, 6, which="LA"))).backward()
        gradient = A.grad.values() if form == "sparse" else A.grad
        return torch.cat([result.eigenvectors.flatten(), gradient.flatten()])

    assert torch.equal(run(), run())


def test_gradients_accumulate_on_a_matrix_with_int32_indices(cuda):
    A = csr(network(48_000), cuda).requires_grad_()
    assert A.col_indices().dtype == torch.int32
    total = eigsh(A, 2, which="LA").eigenvalues.sum()
    (once,) = torch.autograd.grad(total, A, retain_graph=True)
    for _ in range(30):
        total.backward(retain_graph=True)
    assert A.grad.crow_indices().dtype == torch.int64
    close(A.grad.values(), 30 * once.values())


@pytest.mark.parametrize(("k", "half_sums"), [(8, False), (100, False), (8, True)])
def test_a_large_dense_matrix_on_tensor_cores(cuda, k, half_sums, monkeypatch):
    if torch.__version__ >= "2.8":
        monkeypatch.setattr(torch.backends.cuda.matmul, "allow_fp16_accumulation", half_sums)
    A = kernel_matrices(1, 12_288, cuda)[0]
    values, X = result = eigsh(A, k, which="largest")
    expected = torch.linalg.eigvalsh(A)[-k:]
    assert result.info.status == "converged"
    close(values / expected[-1], expected / expected[-1], 1e-14)
    assert (A @ X - X * values).norm(dim=0).max() < 1e-14 * expected[-1]


def test_a_million_rows(cuda):
    A = network(1_000_008)
    result = eigsh(csr(A, cuda), 8, which="largest")
    assert result.info.backend == "cuda"
    assert_eigenpairs(A, result, 1)


def test_more_members_than_cusolver_takes_at_once(cuda):
    A = kernel_matrices(40_000, 6)
    stack = Stack(A.flatten().to(cuda), np.full(len(A), 6), np.ones(len(A)))
    close(torch.tensor(REFERENCE.diagonalize(stack).values), torch.linalg.eigvalsh(A).flatten())
