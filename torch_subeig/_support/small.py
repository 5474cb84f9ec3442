"""Linear algebra on the small host matrices.

NumPy's calls cost a fifth of torch's, which decides small problems. But on larger matrices its
BLAS wakes threads of its own, which then spin on the cores that the kernels need.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import torch

from .constants import Array
from .interrupts import LONG_ORDER, interruptibly


def _is_small(A: Array) -> bool:
    return max(A.shape) <= 32


def _tensor(A: Array) -> torch.Tensor:
    return torch.from_numpy(np.ascontiguousarray(A))


def matmul(A: Array, B: Array) -> Array:
    """On one thread while that takes under a millisecond. Beside a GPU torch's threads are asleep,
    and waking them can take several."""
    # OpenBLAS keeps to one thread up to 2^18 multiply-adds.
    rows, slab = A.shape[-2], 2**18 // max(B.shape[-2] * B.shape[-1], 1)
    if rows <= slab:
        return A @ B
    if 0 < rows <= 16 * slab:
        return np.concatenate([A[..., i : i + slab, :] @ B for i in range(0, rows, slab)], -2)
    return (_tensor(A) @ _tensor(B)).numpy()


def eigh(A: Array) -> tuple[Array, Array]:
    if len(A) <= 24:  # beyond this LAPACK divides and conquers, with threaded products
        return np.linalg.eigh(A)
    values, vectors = tensor_eigh(_tensor(A))
    return values.numpy(), vectors.numpy()


def tensor_eigh(A: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    return interruptibly(partial(torch.linalg.eigh, A), A.is_cpu and A.shape[-1] > LONG_ORDER)


def eigvalsh(A: Array) -> Array:
    """Of each matrix in a stack."""
    return np.linalg.eigvalsh(A) if _is_small(A) else torch.linalg.eigvalsh(_tensor(A)).numpy()


def svd(A: Array) -> tuple[Array, Array, Array]:
    if max(A.shape) <= 24:
        return np.linalg.svd(A)
    U, S, Vh = torch.linalg.svd(_tensor(A))
    return U.numpy(), S.numpy(), Vh.numpy()


def inverse_cholesky(G: Array) -> Array | None:
    """The upper triangular S with S^T G S = I, or None if G is not positive definite."""
    if _is_small(G):
        try:
            return np.linalg.inv(np.linalg.cholesky(G).T)
        except np.linalg.LinAlgError:
            return None
    R, failed = torch.linalg.cholesky_ex(_tensor(G), upper=True)
    if failed:
        return None
    return torch.linalg.solve_triangular(R, _tensor(np.eye(len(G))), upper=True).numpy()
