"""Each method as a small value that holds its own options."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch

from .._support.scalars import choice, flag, integer, real


@dataclass(frozen=True)
class WY:
    """The iteration of Terao, Ozaki, Imamura and Ogita: X <- X + H E, with H in compact WY form.

    Each step multiplies the error by gamma = max |other eigenvalues| / min |wanted ones|.

    Args:
        preprocess: Rayleigh-Ritz before a step. ``"always"`` (or True) on the whole block,
            ``"clusters"`` on clusters alone, ``"never"`` (or False), or ``"auto"``: on clusters,
            and on the whole block whenever the correction grows.
        factorization: How H is built. ``"auto"`` and ``"lu"`` by modified LU, in the fused step;
            ``"direct"`` as Y = X - I unless that is near singular, which is slower.
        stop: Whether ``tol`` bounds the ``"residual"`` or the ``"correction"``, ||E||_F.
        delta: Rayleigh quotients this close count as clustered. Default: 10 u ||A||.
        shift: Iterate on A - shift I, or on (A - sigma I)^2 - shift I for interior pairs.
            Default: none if the pairs dominate in magnitude, else the middle of the others.
        accelerate: Solve for the lower rows of E by a Chebyshev recurrence, in place of the one
            division by d. A step then takes many products, but the run about the square root of
            the plain iteration's.
        inner_dtype: With float32, those rows are corrected many times in float32 on each float64
            residual, accelerated or not. That does not limit the result's accuracy.

    Examples:
        >>> WY(preprocess="always").stop
        'residual'
    """

    preprocess: str | bool = "auto"
    factorization: str = "auto"
    stop: str = "residual"
    delta: float | None = None
    shift: float | None = None
    accelerate: bool = False
    inner_dtype: torch.dtype = torch.float64

    def __post_init__(self) -> None:
        if not isinstance(self.preprocess, bool):
            choice("preprocess", self.preprocess, ("auto", "always", "clusters", "never"))
        choice("factorization", self.factorization, ("auto", "direct", "lu"))
        choice("stop", self.stop, ("residual", "correction"))
        if self.delta is not None:
            real("delta", self.delta, least=0)
        if self.shift is not None:
            real("shift", self.shift)
        flag("accelerate", self.accelerate)
        choice("inner_dtype", self.inner_dtype, (torch.float32, torch.float64))


@dataclass(frozen=True)
class Chebyshev:
    """The correction equation solved by a Chebyshev recurrence, between Rayleigh-Ritz steps.

    It needs only products with A, and never factors it.

    Args:
        guard: Asks for subspace iteration, with so many random columns beside X; at least one is,
            to find what X missed. By default block Davidson solves an end of the spectrum, and
            elsewhere there are about k / 2, and more if a cluster needs them.
        inner_dtype: The recurrence's type. Float32 gives way to float64 where gaps are too small
            for it, and does not limit the result's accuracy.

    Examples:
        >>> Chebyshev(guard=8).inner_dtype
        torch.float32
    """

    guard: int | None = None
    inner_dtype: torch.dtype = torch.float32

    def __post_init__(self) -> None:
        if self.guard is not None:
            integer("guard", self.guard, least=0)
        choice("inner_dtype", self.inner_dtype, (torch.float32, torch.float64))


@dataclass(frozen=True)
class Preconditioned:
    """The correction equation solved with a factorization of A - shift M, or a preconditioner.

    Args:
        apply: Maps an n x m float64 block B to about |A - sigma M|^-1 B, where sigma is at or just
            beyond the wanted end. It must be symmetric positive definite. A function of tensors,
            or anything that multiplies NumPy arrays by ``@``, such as PyAMG's
            ``aspreconditioner()``. Default: factor the matrix.

    Examples:
        >>> Preconditioned(apply=lambda B: B / 2).apply(torch.ones(1))
        tensor([0.5000])
    """

    apply: Any = None

    def __post_init__(self) -> None:
        require_product("apply", self.apply)


@dataclass(frozen=True)
class Davidson:
    """Generalized Davidson (GD+k), which multiplies one column at a time: the fewest products.

    It is for the ends of the spectrum, and for following a start. Pairs near an interior ``sigma``
    are left to the filter. It never factors A.

    Args:
        preconditioner: As ``Preconditioned.apply``.
        max_basis: The most vectors in the basis, at least k + 2. Each is stored with its product,
            in float32 if the products are no finer. Default: 2 k + 30, or what fits in a sixth of
            the memory.

    Examples:
        >>> Davidson(max_basis=12).max_basis
        12
    """

    preconditioner: Any = None
    max_basis: int | None = None

    def __post_init__(self) -> None:
        require_product("preconditioner", self.preconditioner)
        if self.max_basis is not None:
            integer("max_basis", self.max_basis, least=3)


def require_product(name: str, value: Any) -> None:
    if not (value is None or callable(value) or hasattr(value, "__matmul__")):
        raise TypeError(f"{name} must be a function or a matrix, not {type(value).__name__}.")


MethodOptions = WY | Chebyshev | Preconditioned | Davidson | None  # None picks the fastest
