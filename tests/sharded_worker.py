"""One rank of test_distributed.py: ``python -m tests.sharded_worker SCENARIO RANK RANKS STORE``."""

import os
import sys
import warnings
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch.distributed as dist

# Imported later, as the compiler does, it keeps the group alive in its default arguments. Gloo's
# threads then outlive the interpreter, and now and then abort the process.
import torch.distributed.nn

import torch_subeig
from torch_subeig import distributed

from .matrices import close, csr, grid, noisy, randn, read
from .stand_in import stand_in


def own_rows(n):
    """Uneven shards: the first is shorter than k, and the third is empty."""
    cuts = {2: [0, n // 3, n], 3: [0, 2, n // 2, n], 4: [0, 2, n // 3, n // 3, n]}[
        dist.get_world_size()
    ]
    return slice(*cuts[dist.get_rank() : dist.get_rank() + 2])


def example():
    A = grid(19, 23)[0] + sp.diags(np.r_[np.linspace(0, 1, 433), 9, 12, 16, 21])
    far = sp.coo_matrix(([0.3, 0.2], ([0, 100], [436, 300])), A.shape)
    return sp.csr_matrix(A + far + far.T)


def compare(A, k, warm, **options):
    rows, weights = own_rows(A.shape[0]), randn(A.shape[0], k)
    whole, part = csr(A).requires_grad_(), csr(A[rows]).requires_grad_()
    if warm:
        X = noisy(torch_subeig.eigsh(A, k, which=options["which"]).eigenvectors, 1e-5)
        expected, result = (
            torch_subeig.refine(whole, X, **options),
            distributed.refine(part, X[rows], **options),
        )
    else:
        expected, result = (
            torch_subeig.eigsh(whole, k, **options),
            distributed.eigsh(part, k, **options),
        )
    scale = abs(A).max()
    for (values, X), C in ((expected, weights), (result, weights[rows])):
        loss = values.sum() / scale
        (loss + (X * C).sum() if len(X) else loss).backward()
    assert result.info.status == "converged" and result.info.backend == "cpu"
    everyone = [None] * dist.get_world_size()
    dist.all_gather_object(everyone, (result.eigenvalues.tolist(), result.info.iterations))
    assert everyone == everyone[:1] * len(everyone)
    close(result.eigenvalues / scale, expected.eigenvalues.detach() / scale, 1e-13)
    close(result.eigenvectors, expected.eigenvectors.detach()[rows], 1e-10)
    gradient = whole.grad.values() / whole.grad.values().abs().max()
    ours = part.grad.values() / whole.grad.values().abs().max()
    close(ours, gradient[A.indptr[rows.start] : A.indptr[rows.stop]], 1e-9)


def agreement():
    A = example()
    compare(A, 3, True, which="smallest")
    compare(A, 4, False, which="largest", method="chebyshev")
    compare(A, 3, True, which="largest", method="wy")
    compare(A, 2, True, which="smallest", method="davidson")
    compare(A, 3, True, which="LM", method=torch_subeig.WY(factorization="lu"))
    rows, rank = own_rows(437), dist.get_rank()
    stop = (lambda info: True) if rank == 1 else None
    assert distributed.eigsh(A[rows], 2, which="smallest", callback=stop).info.status == "stopped"
    lopsided = sp.csr_matrix(A + 1e-7 * sp.triu(A, 1)).astype(np.float32)
    found = distributed.eigsh(lopsided[rows], 2, dtype=torch.float64).eigenvalues
    close(found, torch_subeig.eigsh(lopsided, 2, dtype=torch.float64).eigenvalues)

    from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh

    values, X = torch_subeig.eigsh(A, 2)
    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    chunk = -(-437 // dist.get_world_size())
    start = distribute_tensor(noisy(X, 1e-4), mesh, [Shard(0)])
    close(distributed.refine(A[rank * chunk : (rank + 1) * chunk], start).eigenvalues, values)


def real_data():
    folder = Path(os.environ["TORCH_SUBEIG_DATA"])
    W = read(folder, "pubmed")
    scale = sp.diags(np.asarray(W.sum(1)).ravel() ** -0.5)
    compare(
        sp.csr_matrix(sp.identity(W.shape[0]) - scale @ W @ scale).sorted_indices(),
        4,
        True,
        which="smallest",
    )
    A, rows = read(folder, "crystm03"), own_rows(24696)
    X, C = noisy(torch_subeig.eigsh(A, 6).eigenvectors, 1e-6), randn(24696)  # two triples
    whole, part = csr(A).requires_grad_(), csr(A[rows]).requires_grad_()
    expected, result = torch_subeig.refine(whole, X), distributed.refine(part, X[rows])
    close(result.eigenvalues / expected.eigenvalues, torch.ones(6), 1e-13)
    close(result.eigenvectors, expected.eigenvectors.detach()[rows], 1e-10)
    for V, weights in ((expected.eigenvectors, C), (result.eigenvectors, C[rows])):
        (weights @ V.square()).sum().backward()
    gradient, peak = whole.grad.values(), whole.grad.values().abs().max()
    close(
        part.grad.values() / peak, gradient[A.indptr[rows.start] : A.indptr[rows.stop]] / peak, 1e-9
    )


def bad_input():
    A, rows, culprit = example(), own_rows(437), dist.get_rank() == 1
    X = randn(437, 2)[rows]

    def spoilt(i, j, value):
        B = A.tolil()
        B[i, j] = value
        return B.tocsr()[rows]

    def fail(info):
        raise ValueError("from the callback")

    for message, matrix, start, options in [
        ("not finite", spoilt(200, 200, np.nan), X, {}),
        (r"not symmetric: A\[(1, 400|400, 1)\]", spoilt(1, 400, 1.0), X, {}),
        ("not finite", A[rows], X / (not culprit), {}),
        ("X must have shape", A[rows], X[1:] if culprit else X, {}),
        ("must be square", A[rows][1:] if culprit else A[rows], X[1:] if culprit else X, {}),
        ("must agree on the options", A[rows], X, {"tol": 1e-6} if culprit else {}),
        ("cannot be sharded", A[rows], X, {"method": "preconditioned"}),
        ("cannot be sharded", A[rows], X, {"M": X[:, 0]}),
        ("from the callback", A[rows], X, {"callback": fail if culprit else None}),
    ]:
        with pytest.raises(ValueError, match=message):
            distributed.refine(matrix, start, **options)


def on_a_gpu():
    """The ranks' cards differ, and objects must be gathered with the right one current."""
    A, rows, current, gather = example(), own_rows(437), [], dist.all_gather_object

    @contextmanager
    def selected(device):
        current.append(device)
        yield
        current.pop()

    def checked_gather(*arguments):
        assert current == [gpu.device]
        gather(*arguments)

    with stand_in(memory_bus_width=32 + 4000 * dist.get_rank()) as gpu:
        torch.cuda.device, dist.all_gather_object = selected, checked_gather
        whole, part = csr(A).requires_grad_(), csr(A[rows], gpu.device).requires_grad_()
        expected = torch_subeig.eigsh(whole, 5, which="largest")
        X = noisy(expected.eigenvectors.detach(), 1e-5)[rows].to(gpu.device)
        for result in (
            distributed.refine(A[rows], X),
            distributed.eigsh(part, 5, which="largest"),
            distributed.refine(part, X),
        ):
            assert result.eigenvectors.device == gpu.device
            close(result.eigenvectors, expected.eigenvectors[rows].detach(), 1e-10)
        for values, V in (expected, result):
            (values.sum() + V.pow(3).sum()).backward()
        close(part.grad.to_dense(), whole.grad.to_dense()[rows], 1e-9)


def death():
    def die(info):
        if dist.get_rank() == 1:
            os._exit(0)

    with pytest.raises(RuntimeError):
        distributed.eigsh(example()[own_rows(437)], 3, which="smallest", callback=die)
    os._exit(0)


if __name__ == "__main__":
    scenario, rank, ranks, store = sys.argv[1:]
    torch.set_num_threads(1)
    warnings.simplefilter("error", RuntimeWarning)
    dist.init_process_group(
        "gloo", f"file://{store}", timedelta(seconds=60), world_size=int(ranks), rank=int(rank)
    )
    globals()[scenario]()
    dist.destroy_process_group()
