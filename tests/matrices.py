"""Matrices with known eigenpairs, and checks that share no code with the package."""

import numpy as np
import scipy.io
import scipy.sparse as sp
import torch

import torch_subeig

DOUBLE = torch.float64


def randn(*shape, seed=0, dtype=DOUBLE):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def orthogonal(n, k=None, seed=0):
    return torch.linalg.qr(randn(n, k or n, seed=seed)).Q


def planted(values, seed=0):
    """A dense matrix with these eigenvalues, and its eigenvectors."""
    values = torch.as_tensor(values, dtype=DOUBLE)
    Q = orthogonal(len(values), seed=seed)
    A = (Q * values) @ Q.T
    return (A + A.T) / 2, Q


def noisy(X, size, seed=1):
    return X + size / len(X) ** 0.5 * randn(*X.shape, seed=seed).to(X.device)


def line(n):
    return sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n), format="csr")


def line_values(n, k):
    """The k smallest."""
    return 4 * np.sin(np.pi * np.arange(1, k + 1) / (2 * n + 2)) ** 2


def path(n):
    """The Laplacian of the path, in SciPy's CSR."""
    degrees = np.r_[1.0, np.full(n - 2, 2.0), 1.0]
    return sp.diags([-np.ones(n - 1), degrees, -np.ones(n - 1)], [-1, 0, 1], format="csr")


def path_pairs(n, indices):
    j = np.asarray(indices)
    vectors = np.cos(np.pi * np.outer(np.arange(n) + 0.5, j) / n)
    values = 4 * np.sin(np.pi * j / (2 * n)) ** 2
    return torch.from_numpy(values), torch.from_numpy(vectors / np.linalg.norm(vectors, axis=0))


def grid(m, n):
    """The Laplacian of the m x n grid, and all its eigenvalues."""
    values = path_pairs(m, range(m))[0][:, None] + path_pairs(n, range(n))[0]
    return sp.csr_matrix(sp.kronsum(path(m), path(n))), values.flatten().sort().values


def csr(A, device="cpu"):
    A = sp.csr_matrix(A.numpy() if isinstance(A, torch.Tensor) else A)
    parts = (torch.from_numpy(part) for part in (A.indptr, A.indices, A.data))
    return torch.sparse_csr_tensor(*parts, A.shape).to(device)


def operator(A):
    return torch_subeig.Operator(lambda B: A @ B, A.shape[0], dtype=A.dtype, device=A.device)


def read(data, name):
    (file,) = data.glob(f"*/{name}.mtx.gz")
    return sp.csr_matrix(scipy.io.mmread(file), dtype=np.float64)


def close(actual, expected, tol=1e-12):
    expected = torch.as_tensor(expected, dtype=DOUBLE).cpu()
    torch.testing.assert_close(actual.detach().double().cpu(), expected, atol=tol, rtol=0)


def sine(X, V):
    """The sine of the largest angle between X and the span of the orthonormal V."""
    X, V = X.detach().double().cpu(), V.cpu()
    return torch.linalg.matrix_norm(X - V @ (V.T @ X), 2).item()


def assert_eigenpairs(A, result, norm, tol=1e-14):
    """Converged, orthonormal, and with true residuals that meet the tolerance."""
    values, X = (part.detach().cpu() for part in result)
    W = A.cpu() @ X if isinstance(A, torch.Tensor) else torch.from_numpy(A @ X.numpy())
    assert result.info.status == "converged"
    assert result.info.converged.all()
    assert (W - X * values).norm(dim=0).max() <= 1.1 * tol * norm
    close(X.T @ X, torch.eye(len(values)), 1e-13)
