"""How often the host waits for a GPU, counted on the stand-in."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torch_subeig import SubsetEigRefiner, eigsh, graph, nn, refine
from torch_subeig._checkup.peers import top_by_eigh
from torch_subeig._checkup.problems import (
    kernel_matrices,
    network,
    ragged_graphs,
    subspace_loss,
)
from torch_subeig._support.transfers import download, later

from ..matrices import assert_eigenpairs, close, csr, read


def counted(gpu, most, function, *arguments, **options):
    gpu.clear()
    result = function(*arguments, **options)
    assert len(gpu.waits) <= most, "\n".join(gpu.waits)
    return result


def laplacian(upper):
    W = upper + upper.T
    roots = sp.diags(np.asarray(W.sum(1)).ravel() ** -0.5)
    return sp.csr_matrix(sp.identity(W.shape[0]) - roots @ W @ roots).sorted_indices()


@pytest.fixture(params=["random", "pubmed"])
def edges(request):
    if request.param == "random":
        return sp.triu(network(3000), 1, format="csr").sign()
    return sp.triu(read(request.getfixturevalue("data"), "pubmed"), 1, format="csr")


def test_refine(gpu, edges):
    L = laplacian(edges)
    start = eigsh(L.astype(np.float32), 16, which="smallest", tol=1e-6).eigenvectors
    result = counted(gpu, 18, refine, csr(L, gpu.device), start.to(gpu.device))
    assert len(gpu.waits) <= 8 + 2 * result.info.iterations and len(gpu.operators) <= 80
    assert_eigenpairs(L, result, 2)


@pytest.mark.parametrize("k", [64, 100])
def test_a_wide_refine_waits_no_more_often(gpu, k):
    A = network(6000, groups=3 * k // 2)
    start = eigsh(A, k, which="largest", tol=1e-4).eigenvectors.float()
    result = counted(gpu, 20, refine, csr(A, gpu.device), start.to(gpu.device), tol=1e-12)
    assert_eigenpairs(A, result, 1, 1e-12)


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-5), (torch.float64, None)])
def test_a_steady_refiner_step_and_its_backward(gpu, edges, dtype, tol):
    refiner, random = SubsetEigRefiner(16, which="smallest", tol=tol), np.random.default_rng(0)
    for step in range(5):
        edges.data *= 1 + 1e-3 * random.standard_normal(edges.nnz)
        A = csr(L := laplacian(edges), gpu.device).to(dtype).requires_grad_()
        result = counted(gpu, 12 if step > 2 else np.inf, refiner, A)
    counted(gpu, 6, subspace_loss(*result).backward)
    on_host = csr(L).to(dtype).requires_grad_()
    subspace_loss(*refine(on_host, result.eigenvectors.detach().cpu())).backward()
    close(A.grad.values(), on_host.grad.values(), 1e-2 if tol else 1e-10)


def test_a_batch_of_molecules(gpu, data):
    file = np.load(next(data.glob("*/NCI1.npz")))
    index, batch = file["edge_index"], np.repeat(np.arange(128), np.diff(file["ptr"][:129]))
    index = index[:, index[0] < len(batch)]
    found = []
    for device in (gpu.device, "cpu"):
        edges, owners = (torch.from_numpy(a).long().to(device) for a in (index, batch))
        weights = edges.sum(0).double().cos().exp().requires_grad_()
        values, V, _ = counted(gpu, 3, graph.laplacian_eigenpairs, edges, 8, weights, batch=owners)
        # Some values are repeated, and one reading shows that this loss does not feel it.
        counted(gpu, 1, (values[:, :2].sum() + V[:, :2].pow(4).sum()).backward)
        found.append(torch.cat([values.flatten(), V[:, :2].flatten(), weights.grad]).cpu())
        layer, x = nn.SpectralConv(1, 2, 8).to(device), V[:, :1].detach().float()
        counted(gpu, 0, counted(gpu, 3, layer, x, edges, weights, owners).sum().backward)
    close(*found, 1e-8)


def test_a_batch_of_small_matrices_takes_one_launch(gpu):
    A = kernel_matrices(20, 12).to(gpu.device).requires_grad_()
    result = counted(gpu, 4, eigsh, A, 3)
    assert gpu.launches.count("diagonalize") == 1
    counted(gpu, 0, subspace_loss(*result).backward)
    close(result.eigenvalues, torch.linalg.eigvalsh(A.detach())[:, -3:])


@pytest.mark.parametrize(("tol", "warm"), [(None, False), (1e-6, False), (1e-6, True)])
def test_a_float32_batch_is_diagonalised_on_the_device(gpu, tol, warm):
    exact = kernel_matrices(256, 128).float().double().requires_grad_()
    values, V = top_by_eigh(exact, 6)
    subspace_loss(values, V).backward()
    A, start = exact.detach().float().to(gpu.device).requires_grad_(), V.detach().half().float()
    solve = partial(refine, A, start.to(gpu.device)) if warm else partial(eigsh, A, 6)
    result = counted(gpu, 3, solve, tol=tol)
    assert ("_linalg_eigh", torch.float32, (256, 128, 128)) in gpu.operators
    assert not gpu.lapack_on_host and result.info.residuals.max() < (tol or 1e-14)
    counted(gpu, 0, subspace_loss(*result).backward)
    close(result.eigenvalues, values.detach(), 2e-6)
    assert (A.grad.cpu() - exact.grad).norm() < 3e-7 * exact.grad.norm()


def test_a_float32_batch_with_faults_and_repeated_values(gpu):
    A = kernel_matrices(64, 100).float()
    A[3] = torch.block_diag(*[A[3, :50, :50]] * 2)
    values, X = eigsh(A.to(gpu.device), 4)
    close(values, torch.linalg.eigvalsh(A.double())[:, -4:], 1e-6)
    close(X.mT @ X, torch.eye(4).expand(64, 4, 4), 1e-6)
    A[5, 1, 2] = torch.nan
    with pytest.raises(ValueError, match="nan"):
        eigsh(A.to(gpu.device), 4)


def test_graphs_of_many_orders_take_a_few_calls(gpu):
    index, batch = ragged_graphs(128, 150)
    found = []
    for device in (gpu.device, "cpu"):
        weights = index.sum(0).double().cos().exp().to(device).requires_grad_()
        gpu.clear()
        values, V, _ = graph.laplacian_eigenpairs(
            index.to(device), 8, weights, batch=batch.to(device)
        )
        calls = sum(name == "_linalg_eigh" and len(shape) == 3 for name, _, shape in gpu.operators)
        assert calls + gpu.launches.count("diagonalize") <= 4
        (values.sum() + V.pow(4).sum()).backward()
        found.append(torch.cat([values.flatten(), V.flatten(), weights.grad]).cpu())
    close(*found, 1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_steps_of_block_lanczos_share_their_waits(gpu, dtype):
    A = kernel_matrices(1, 1200)[0].to(dtype)
    result = counted(gpu, 10, eigsh, A.to(gpu.device), 6)
    assert result.info.method == "lanczos" and gpu.launches.count("lanczos_block_step") > 12
    close(result.eigenvalues, torch.linalg.eigvalsh(A.double())[-6:], 1e-5)


def test_extended_precision_takes_few_operators(gpu):
    A = kernel_matrices(1, 512)[0].to(gpu.device)
    gpu.clear()
    assert eigsh(A, 3, extended=True).info.converged.all() and len(gpu.operators) < 1200


def test_readings_share_one_wait_and_keep_their_types(gpu):
    x = torch.arange(6, device=gpu.device).view(2, 3)
    readings = later(x.T), later(x > 2), later(x.float() / 3), later(x[:0])
    assert counted(gpu, 1, download, x.sum()) == 15
    for reading, tensor in zip(readings, (x.T, x > 2, x.float() / 3, x[:0]), strict=True):
        np.testing.assert_array_equal(counted(gpu, 0, reading), tensor.cpu().numpy(), strict=True)
