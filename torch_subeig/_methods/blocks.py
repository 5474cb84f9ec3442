"""Work on tall blocks: by the fused kernels for one matrix, and by batched products for several."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._kernels.dispatch import kernels_for
from .._kernels.precision import exact_matmul
from .._support.constants import TINY


def gram(U: Tensor, V: Tensor) -> Tensor:
    """U^T V in float64."""
    return kernels_for(U.device).gram(U, V) if U.ndim == 2 else U.mT.double() @ V.double()


def dots(U: Tensor, V: Tensor) -> Tensor:
    """u.v for each column, in float64."""
    if U.ndim == 2:
        return kernels_for(U.device).residual(U, V, U.new_zeros(U.shape[1]))[1]
    return (U * V).sum(1).double()


def residuals(X: Tensor, W: Tensor, values: Tensor) -> Tensor:
    """W - X diag(values), for float64 values."""
    return torch.addcmul(W, X, values[..., None, :].to(X.dtype), value=-1)


def normalised(v: Tensor) -> Tensor:
    """One column, in place. A zero one stays so."""
    norm = torch.linalg.vector_norm(v, dim=-2, keepdim=True, dtype=torch.float64)
    return v.div_(norm.clamp_(min=torch.finfo(v.dtype).tiny))


def random_like(X: Tensor, width: int, seed: int) -> Tensor:
    """Uniform in (-1, 1), with X's rows and type, and the same for each member."""
    out = kernels_for(X.device).random_block(seed, 0, X.new_empty(X.shape[-2], width))
    return out if X.ndim == 2 else out.repeat(len(X), 1, 1)


def orthonormal(B: Tensor) -> Tensor:
    """A block that keeps the span of B's leading columns, and has full rank whatever theirs.

    On a GPU, torch's QR takes the members of a batch in turn. There it is shifted Cholesky QR
    (Fukaya et al. 2020), with random columns in place of those that prove dependent.
    """
    if B.ndim == 2 or B.is_cpu:
        Q, R = torch.linalg.qr(B)  # with Cholesky's signs, so that all devices take the same steps
        return torch.where(R.diagonal(0, -2, -1)[..., None, :] < 0, -Q, Q).contiguous()
    # The shift is far above the rounding of a float64 Gram matrix of unit columns.
    Q = _cholesky_step(B.double(), 1e-12)
    # Columns that have each lost less than this of their square are well conditioned together.
    independent = Q.square().sum(1, keepdim=True) > 1 - 0.5 / B.shape[2]
    Q = torch.where(independent | Q.isnan(), Q, random_like(Q, B.shape[2], 0x5BA2))
    return _cholesky_step(_cholesky_step(Q, 0), 0).to(B.dtype).contiguous()


def _cholesky_step(B: Tensor, shift: float) -> Tensor:
    """B R^-1, where R^T R is the Gram matrix with its diagonal raised by this share."""
    G = B.mT @ B
    G.diagonal(0, 1, 2).mul_(1 + shift).add_(TINY)
    R = torch.linalg.cholesky_ex(G, upper=True).L
    return torch.linalg.solve_triangular(R, B, upper=True, left=False)


class Complement:
    """Of the orthonormal columns of X."""

    def __init__(self, X: Tensor) -> None:
        self.X, self._kernels = X, kernels_for(X.device)
        self._identity = torch.eye(X.shape[-1], dtype=X.dtype, device=X.device)

    def project(self, B: Tensor) -> Tensor:
        """B -= X X^T B in place: apply-H with T = I."""
        X = self.X
        if X.ndim == 2:
            return self._kernels.apply_h(X, self._identity, B, out=B)
        return B.sub_(exact_matmul(X, exact_matmul(X.mT, B)))


def basis_grams(X: Tensor, Z: Tensor, AX: Tensor, AZ: Tensor) -> Tensor:
    """V^T V over V^T A V for V = [X, Z]: the `basis_grams` kernel, with no float64 part."""
    if X.ndim == 2:
        none = X.new_empty(len(X), 0, dtype=torch.float64)
        return kernels_for(X.device).basis_grams(none, X, Z, X[:, :0], AX, AZ, 0.0, 1.0)
    both = torch.cat([X, Z, AX, AZ], dim=2).double()
    return both.mT @ both[:, :, : both.shape[2] // 2]


def rotate_basis(X: Tensor, Z: Tensor, S: Tensor) -> None:
    """X = [X, Z] S, in place, for a float64 S."""
    if X.ndim == 2:
        kernels_for(X.device).rotate_basis(X.new_empty(len(X), 0, dtype=torch.float64), X, Z, S)
    else:
        X.copy_(exact_matmul(torch.cat([X, Z], dim=2), S.to(X.dtype)))


def combined(parts: Sequence[Tensor], S: Tensor) -> Tensor:
    """[B1 B2 ...] S, for a float64 S."""
    first, S = parts[0], S.to(parts[0].dtype)
    if first.ndim > 2:
        return exact_matmul(torch.cat(list(parts), dim=2), S)
    kernels = kernels_for(first.device)
    if len(parts) == 1:
        return kernels.rotate(first, S)
    kernels.basis_combine(parts, S, out := first.new_empty(len(first), S.shape[1]))
    return out
