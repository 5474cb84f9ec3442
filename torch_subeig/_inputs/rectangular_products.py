"""An m x n matrix that is known only by its products, and by those of its transpose."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd.params import with_sources
from .._operators.rows import Rows
from .._support.constants import EPSILON, EPSILON32, TINY
from .._support.devices import device_of
from .linear_operators import block_product, is_linear_operator, is_single
from .tensors import as_any_tensor, as_dense

_PROBE_SEED = 0x7EC7
_MOST_DEFECT = 1e3  # of v.(A^H u) from u.(A v), in the roundings of a product


class Products:
    """Blocks are of double precision, whatever the user's object takes."""

    def __init__(self, A: Any, device: torch.device) -> None:
        if len(A.shape) != 2:
            raise ValueError(f"A has shape {tuple(A.shape)}. Pass a batch as a tensor.")
        self.shape, self.device = tuple(map(int, A.shape)), device_of(A, otherwise=device)
        dtype = getattr(A, "dtype", None)
        if not isinstance(dtype, torch.dtype):
            dtype = as_any_tensor("A", np.zeros(1, dtype)).dtype
        self.dtype = dtype if dtype.is_floating_point or dtype.is_complex else torch.float64
        self._sides = _on_arrays(A) if is_linear_operator(A) else _on_tensors(A, self.dtype)
        self._probe()

    def times(self, B: Tensor, adjoint: bool) -> Tensor:
        name, shape = "A's transpose" if adjoint else "A", (self.shape[adjoint], B.shape[1])
        product = as_dense(f"The product of {name}", self._sides[adjoint](B), B.device)
        if product.shape != shape or (product.is_complex() and not B.is_complex()):
            raise ValueError(
                f"The product of {name} with a {B.dtype} block of shape {tuple(B.shape)} must be "
                f"one of that kind and of shape {shape}, not {product.dtype} "
                f"{tuple(product.shape)}. A complex A needs a complex dtype."
            )
        return product.to(B.dtype)

    def _probe(self) -> None:
        """Random vectors show its size, its precision, what it depends on, and whether the
        transpose is its own."""
        working = torch.promote_types(self.dtype, torch.float64)
        probe = Rows(sum(self.shape), self.device).random(1, _PROBE_SEED)
        u, v = probe.to(working).split(list(self.shape))
        images, self.params = with_sources(
            lambda: (self.times(torch.cat([v, math.pi * v], dim=1), False), self.times(u, True))
        )
        (Av, again), Au = images[0].detach().T, images[1].detach()[:, 0]
        self.size = float(torch.cat([Av, Au]).abs().max())
        if not math.isfinite(self.size):
            raise ValueError("A is not finite: its product contains NaN or Inf.")
        Av, again, Au = (each / (self.size or 1) for each in (Av, again, Au))
        noise = float((again / math.pi - Av).norm() / Av.norm().clamp(min=TINY))
        self.precision = EPSILON32 if noise > math.sqrt(EPSILON * EPSILON32) else EPSILON
        defect = (torch.vdot(u[:, 0], Av) - torch.vdot(Au, v[:, 0])).abs()
        if defect > _MOST_DEFECT * max(self.precision, noise) * (Av.norm() + Au.norm()):
            raise ValueError(
                "A's transpose does not belong to A: for two vectors u and v, u.(A v) differs from "
                "v.(A^T u). For a LinearOperator, check rmatvec."
            )


def _on_arrays(A: Any) -> tuple[Callable[[Tensor], Any], ...]:
    def by(operator: Any, B: Tensor) -> Any:
        block = B.numpy(force=True)
        try:
            return block_product(operator, block.astype(A.dtype) if is_single(A) else block)
        except (NotImplementedError, TypeError) as error:
            if operator is A:
                raise
            raise TypeError("svds needs A's transpose. Give the LinearOperator rmatvec.") from error

    adjoint = A.H
    return lambda B: by(A, B), lambda B: by(adjoint, B)


def _on_tensors(A: Any, dtype: torch.dtype) -> tuple[Callable[[Tensor], Any], ...]:
    """Each gets a copy, which it may modify or keep."""
    name = next((name for name in ("mH", "H", "mT", "T", "t") if hasattr(A, name)), None)
    if name is None:
        raise TypeError(f"svds needs A's transpose, and this {type(A).__name__} has no .T.")
    other = getattr(A, name)
    other = other if hasattr(other, "__matmul__") else other()

    def adjoint(B: Tensor) -> Any:
        if "H" in name or not dtype.is_complex:
            return other @ B.to(dtype, copy=True)
        return (other @ B.conj().to(dtype, copy=True)).conj()

    return lambda B: A @ B.to(dtype, copy=True), adjoint
