"""The matrix and the loss that the tests of `steps` share."""

import pytest
import torch

from torch_subeig import (
    Operator,
)

from ..matrices import DOUBLE, close, planted, randn

SPECTRUM = torch.cat([torch.linspace(0, 0.8, 114), torch.linspace(0.9, 1.4, 6)]).double()
BASE, VECTORS = planted(SPECTRUM)
TOP = VECTORS[:, -3:].flip(1)
FORMS = {
    "dense": lambda A: A,
    "csr": lambda A: A.to_sparse_csr(),
    "coo": lambda A: A.to_sparse_coo(),
    "operator": lambda A: Operator(
        A.matmul, len(A), A if A.requires_grad else (), A.dtype, A.device
    ),
}
dtypes = pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
methods = pytest.mark.parametrize("method", ["auto", "wy"])


def loss(values, X):
    weights = torch.arange(1.0, values.shape[-1] + 1, device=X.device).to(X)
    signal = randn(X.shape[-2]).to(X)
    return (weights * (values + (signal @ X).square())).sum()


def top_by_eigh(A, k=3):
    values, V = torch.linalg.eigh((A + A.mT) / 2)
    return values[..., -k:].flip(-1), V[..., -k:].flip(-1)


def assert_sound(values, X):
    assert values.isfinite().all()
    X, identity = X.detach().cpu(), torch.eye(X.shape[-1]).expand(*X.shape[:-2], -1, -1)
    close(X.mT @ X, identity, 1e-3 if X.dtype == torch.float32 else 1e-6)
