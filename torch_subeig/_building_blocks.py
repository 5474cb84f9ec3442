"""The paper's building blocks, as differentiable functions."""

from __future__ import annotations

import torch
from torch import Tensor

from ._autograd import householder
from ._kernels.precision import without_autocast
from ._support import torch_private as private
from ._support.devices import workable
from ._support.scalars import choice
from ._support.tensors import plain


def _tensor(name: str, value: Tensor) -> Tensor:
    """The compiler's own tensors never reach a kernel: it calls the registered operators."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(value).__name__}.")
    return value if torch.compiler.is_compiling() else plain(name, value)


def _modified_lu(Q: Tensor) -> list[Tensor]:
    """It factors in float64."""
    return [part.to(Q.device) for part in householder.modified_lu(workable(Q))]


def modified_lu(Q: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Factor Q - diag(signs) = Y U without pivoting (Ballard et al., 2015).

    Q is n x k, float32 or float64. Y is n x k and unit lower trapezoidal; U is k x k and upper
    triangular. Each sign opposes its pivot, with sign(0) = +1, so no pivot is below one in size.
    It is stable for orthonormal columns.

    Examples:
        >>> Y, U, signs = modified_lu(torch.eye(3)[:, :2])
        >>> U.diagonal(), signs
        (tensor([2., 2.]), tensor([-1., -1.]))
    """
    Q = _tensor("Q", Q)
    householder.check_tall("Q", Q)
    Y, U, _, signs = _modified_lu(Q)
    return Y, U, signs


def compact_wy(Q: Tensor, factorization: str = "auto") -> tuple[Tensor, Tensor, Tensor]:
    """Y, T and signs such that H = I - Y T Y^T is orthogonal and H[:, :k] = Q * signs.

    Q is n x k with orthonormal columns; Y is n x k and T is k x k. ``"lu"`` builds them by
    ``modified_lu``, as ``torch.geqrf`` would. ``"direct"`` takes Y = Q - I with all signs +1, and
    raises if that is singular. ``"auto"`` is the direct form of Q * signs, with the signs of
    ``modified_lu``, which is never singular.

    Examples:
        >>> Q = torch.eye(4)[:, :2]
        >>> Y, T, signs = compact_wy(Q)
        >>> torch.equal(apply_h(Y, T, torch.eye(4)[:, :2]), Q * signs)
        True
    """
    Q = _tensor("Q", Q)
    householder.check_tall("Q", Q)
    if choice("factorization", factorization, ("auto", "direct", "lu")) == "lu":
        Y, _, T, signs = _modified_lu(Q)
        return Y, T, signs
    k = Q.shape[1]
    direct = factorization == "direct"
    signs = Q.new_ones(k) if direct else _modified_lu(Q[:k].detach())[3]
    with without_autocast(Q.device):
        head = Q[:k] * signs - torch.eye(k, dtype=Q.dtype, device=Q.device)
        if direct and not torch.compiler.is_compiling():
            _require_regular(head)
        return torch.cat([head, Q[k:] * signs]), -torch.linalg.inv(head).mT, signs


def _require_regular(head: Tensor) -> None:
    """H departs from orthogonality by epsilon over the square of the least singular value."""
    least = float(private.unwrapped(torch.linalg.svdvals(head.detach())).min())
    if least**2 < 16 * torch.finfo(head.dtype).eps:
        raise ValueError(
            f"Q[:k] - I is singular (least singular value {least:.1e}), so the direct construction "
            'fails. Use factorization="auto" or "lu".'
        )


def apply_h(Y: Tensor, T: Tensor, B: Tensor, transpose: bool = False) -> Tensor:
    """H B = B - Y (T (Y^T B)), or H^T B if ``transpose``, like ``torch.ormqr``.

    Y is n x k, T is k x k, and B is n x m or a vector, all float32 or all float64. The fused
    kernel needs no n x m temporary.

    Examples:
        >>> apply_h(torch.ones(2, 1), torch.ones(1, 1), torch.tensor([1.0, 0.0]))
        tensor([ 0., -1.])
    """
    Y, T, B = _tensor("Y", Y), _tensor("T", T), _tensor("B", B)
    if B.ndim == 1:
        return apply_h(Y, T, B[:, None], transpose)[:, 0]
    householder.check_reflection(Y, T, B)
    return householder.apply_h(Y, T, B, bool(transpose))
