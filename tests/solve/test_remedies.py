"""What an error advises works: each case has the faulty call, the advice, and the call mended."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator

import torch_subeig as ts
from benchmarks.problems import by_products
from torch_subeig import Operator, eigsh, graph, refine, svds
from torch_subeig.scipy import eigsh as drop_in

from ..matrices import DOUBLE, line, operator, planted, randn
from ..optional import imported

A, Q = planted(torch.arange(1.0, 121.0))
B, Z, X = randn(3, 120, 120), randn(120, 120, dtype=torch.complex128), Q[:, -2:]
CSR, COO, SCIPY = B[0].to_sparse_csr(), B[0].to_sparse_coo(), sp.csr_matrix(B[0].numpy())
ONE_WAY, EDGES = torch.tensor([[0, 1], [1, 2]]), torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
BIG = line(2100)
FROZEN, LEARNED = torch.ones(2), torch.ones(2, requires_grad=True)
GRADED = torch.tensor([1e20, 1], dtype=DOUBLE).repeat_interleave(2) / 3


def single(M):
    return (A.float() @ M.float()).double()


def transform(**options):
    data = imported("torch_geometric").data.Data(edge_index=ONE_WAY, num_nodes=3)
    return ts.pyg.AddLaplacianEigenvectorPE(1, **options)(data)


def hessian(params):
    return eigsh(Operator.hessian(lambda: LEARNED.pow(3).sum(), params), 1)


def closure(bound):
    scale, d = [1.0], torch.arange(9.0, dtype=DOUBLE).requires_grad_()
    loose, tight = (lambda M: scale[0] * d[:, None] * M), lambda M, s=scale[0]: s * d[:, None] * M
    values = eigsh(Operator(tight if bound else loose, 9, d), 1).eigenvalues
    scale[0] = 2
    values.backward()


def strictly(solver, *arguments, **options):
    return solver(*arguments, on_failure="raise", **options)


CASES = [
    (lambda: eigsh(B, 1), r"member 0.*A \+ A\.mT", lambda: eigsh((B + B.mT) / 2, 1)),
    (lambda: eigsh(COO, 1), r"A \+ A\.mT", lambda: eigsh((COO + COO.mT) / 2, 1)),
    (
        lambda: eigsh(CSR, 1),
        r"to_sparse_coo\(\) first",
        lambda: eigsh((CSR.to_sparse_coo() + CSR.to_sparse_coo().mT) / 2, 1),
    ),
    (lambda: eigsh(SCIPY, 1), r"\.T for SciPy", lambda: eigsh((SCIPY + SCIPY.T) / 2, 1)),
    (lambda: eigsh(Z, 1), r"A \+ A\.mH", lambda: eigsh((Z + Z.mH) / 2, 1)),
    (lambda: eigsh(Z.numpy(), 1), r"conj\(\)\.T", lambda: eigsh(Z.numpy() + Z.numpy().conj().T, 1)),
    (
        lambda: eigsh(torch.stack([A, A / 0]), 1),
        "member 1.*replace NaN",
        lambda: eigsh(torch.stack([A, (A / 0).nan_to_num(0, 0, 0)]), 1),
    ),
    (
        lambda: eigsh(A.to_sparse(1), 1),
        r"to_dense\(\)",
        lambda: eigsh(A.to_sparse(1).to_dense(), 1),
    ),
    (
        lambda: eigsh(A.to_sparse_bsr(2), 1),
        r"to_sparse_coo\(\)",
        lambda: eigsh(A.to_sparse_bsr(2).to_sparse_coo(), 1),
    ),
    (
        lambda: refine(A, X.to_sparse()),
        r"X\.to_dense\(\)",
        lambda: refine(A, X.to_sparse().to_dense()),
    ),
    (lambda: refine(A, None), "use eigsh", lambda: eigsh(A)),
    (lambda: refine(A, X, k=3), "Lower k", lambda: refine(A, X, k=2)),
    (lambda: eigsh(A, 120, orthogonal_to=X), "Lower k", lambda: eigsh(A, 118, orthogonal_to=X)),
    (lambda: eigsh(A, 1, which="auto"), 'which="smallest"', lambda: eigsh(A, 1, which="smallest")),
    (
        lambda: eigsh(A, 1, which="LA", sigma=3),
        '"above"',
        lambda: eigsh(A, 1, which="above", sigma=3),
    ),
    (
        lambda: eigsh(A, 2, which="above", sigma=119.5),
        "Lower k",
        lambda: eigsh(A, 1, which="above", sigma=119.5),
    ),
    (lambda: eigsh(A, 1, ncv=9), r"scipy\.eigsh", lambda: drop_in(A.numpy(), 1, ncv=9)),
    (
        lambda: eigsh(Operator(single, 120), 1),
        "return it in that type",
        lambda: eigsh(Operator(lambda M: single(M).float(), 120), 1),
    ),
    (
        lambda: eigsh(
            LinearOperator(A.shape, lambda x: single(torch.tensor(x)).numpy(), dtype=float), 1
        ),
        "return it in that type",
        lambda: eigsh(
            LinearOperator(A.shape, lambda x: single(torch.tensor(x)).float().numpy(), dtype=float),
            1,
        ),
    ),
    (
        lambda: eigsh(Operator(A.float().matmul, 120), 1),
        r"dtype=torch\.float32",
        lambda: eigsh(Operator(A.float().matmul, 120, dtype=torch.float32), 1),
    ),
    (
        lambda: eigsh(Operator(A.mv, 120), 1),
        r"torch\.stack",
        lambda: eigsh(Operator(lambda M: torch.stack([A.mv(b) for b in M.T], dim=1), 120), 1),
    ),
    (lambda: hessian([FROZEN, LEARNED]), "Leave out frozen", lambda: hessian([LEARNED])),
    (lambda: closure(False), "Bind such", lambda: closure(True)),
    (
        lambda: eigsh(operator(A), 1, method="preconditioned"),
        r"Preconditioned\(apply",
        lambda: eigsh(operator(A), 1, which="SA", method=ts.Preconditioned(A.inverse())),
    ),
    (lambda: eigsh(operator(A), 1, extended=True), "entries", lambda: eigsh(A, 1, extended=True)),
    (
        lambda: eigsh(A, 1, M=operator(A), M_inverse=A),
        "leave it out",
        lambda: eigsh(A, 1, M=operator(A)),
    ),
    (
        lambda: eigsh(A, 1, M=Q[:, :60] @ Q[:, :60].T),
        'which="smallest"',
        lambda: eigsh(A, 1, M=Q[:, :60] @ Q[:, :60].T, which="smallest"),
    ),
    (
        lambda: eigsh(by_products(BIG), 1, M=np.arange(2100.0) % 2),
        "Pass the entries",
        lambda: eigsh(BIG, 1, M=np.arange(2100.0) % 2, which="SA"),
    ),
    (
        lambda: strictly(eigsh, BIG, 2, which="SA", method="chebyshev", max_iter=2),
        'Raise max_iter.*"preconditioned"',
        lambda: eigsh(BIG, 2, which="SA", method="preconditioned"),
    ),
    (
        lambda: strictly(refine, A, Q[:, 50:52] + 1e-3, method=ts.WY(shift=0.0)),
        'which or sigma, with method="auto"',
        lambda: refine(A, Q[:, 50:52] + 1e-3, sigma=51.5),
    ),
    (lambda: svds(A, 121), "Lower k", lambda: svds(A, 120)),
    (lambda: svds(A, 2, start=X), "earlier Vh", lambda: svds(A, 2, start=svds(A, 2).Vh)),
    (
        lambda: ts.compact_wy(torch.eye(4, 2), "direct"),
        '"auto"',
        lambda: ts.compact_wy(torch.eye(4, 2), "auto"),
    ),
    (
        lambda: graph.laplacian(ONE_WAY),
        "symmetrize=True",
        lambda: graph.laplacian(ONE_WAY, symmetrize=True),
    ),
    (lambda: transform(), "symmetrize=True", lambda: transform(symmetrize=True)),
    (
        lambda: ts.nn.SpectralConv(1, 1, 1)(torch.ones(3, 1), ONE_WAY),
        "symmetrize=True",
        lambda: ts.nn.SpectralConv(1, 1, 1, symmetrize=True)(torch.ones(3, 1), ONE_WAY),
    ),
    (lambda: graph.laplacian(EDGES.T), "Transpose", lambda: graph.laplacian(EDGES.T.T)),
    (
        lambda: graph.laplacian(EDGES, -torch.ones(4)),
        "softplus or exp",
        lambda: graph.laplacian(EDGES, (-torch.ones(4)).exp()),
    ),
    (
        lambda: graph.laplacian_eigenpairs(EDGES, 1, GRADED, normalization=None),
        "clamp|Remove",
        lambda: graph.laplacian_eigenpairs(EDGES, 1, GRADED.clamp(max=1e6), normalization=None),
    ),
]


@pytest.mark.parametrize(("faulty", "advice", "mended"), CASES, ids=[case[1] for case in CASES])
def test_the_advice_works(faulty, advice, mended):
    kinds = ValueError, TypeError, RuntimeError, ts.ConvergenceWarning
    with pytest.raises(kinds, match=advice):
        faulty()
    mended()  # the package's warnings are errors in these tests
