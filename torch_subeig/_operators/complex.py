"""A complex matrix as a real one of twice the order, differentiably.

An entry a + ib becomes the block [[a, -b], [b, a]], and a vector's real and imaginary parts
alternate. So a Hermitian matrix becomes symmetric, and keeps its band. With z, its real form has
the eigenvector iz: each value comes twice.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._kernels.csr import LARGEST_INDEX, Pattern
from .layout import Layout
from .user import Operator


def _parts(Z: Tensor) -> tuple[Tensor, Tensor]:
    if Z.is_complex():
        return Z.real, Z.imag
    Z = Z if Z.is_floating_point() else Z.double()
    return Z, torch.zeros_like(Z)


def to_real(Z: Tensor) -> Tensor:
    """From vectors (..., n, m) to (..., 2n, m)."""
    return torch.stack(_parts(Z), dim=-2).flatten(-3, -2)


def to_complex(B: Tensor) -> Tensor:
    return torch.complex(B[..., 0::2, :], B[..., 1::2, :])


def real_form(Z: Tensor) -> Tensor:
    """From a dense (..., n, m) to (..., 2n, 2m). For vectors, each z is followed by iz."""
    a, b = _parts(Z)
    rows = torch.stack([a, -b], dim=-1).flatten(-2), torch.stack([b, a], dim=-1).flatten(-2)
    return torch.stack(rows, dim=-2).flatten(-3, -2)


def real_values(values: Tensor) -> Tensor:
    """The stored values of a sparse matrix, as its `real_layout` takes them."""
    a, b = _parts(values)
    return torch.cat([a, -b, b, a])


def real_layout(name: str, layout: Layout) -> Layout:
    pattern = layout.pattern
    if 2 * pattern.width > LARGEST_INDEX:
        raise ValueError(f"{name} is complex, so it may have {LARGEST_INDEX // 2:,} columns.")
    rows, offsets = pattern.rows(), pattern.offsets
    own = torch.arange(pattern.entries, device=offsets.device)
    upper = 2 * (offsets.index_select(0, rows) + own)
    lower = 2 * (offsets[1:].index_select(0, rows) + own)
    places = torch.stack([upper, upper + 1, lower, lower + 1])
    even = 2 * pattern.columns
    columns = even.new_empty(places.numel()).index_copy_(
        0, places.flatten(), torch.cat([even, even + 1, even, even + 1])
    )
    twice = offsets.repeat_interleave(2)
    return replace(
        layout,
        pattern=Pattern(2 * (twice[:-1] + twice[1:]), columns, 2 * pattern.width),
        places=(places if layout.places is None else places[:, layout.places]).flatten(),
    )


def on_real_blocks(name: str, multiply: Callable[[Tensor], Tensor], B: Tensor) -> Tensor:
    """Apply a function of complex blocks."""
    Z = to_complex(B)
    product = multiply(Z)
    if not isinstance(product, Tensor) or product.shape != Z.shape or not product.is_complex():
        known = isinstance(product, Tensor)
        seen = f"{product.dtype} {tuple(product.shape)}" if known else type(product).__name__
        raise ValueError(
            f"{name} must map a complex {tuple(Z.shape)} block to a complex tensor of that shape, "
            f"not to {seen}."
        )
    return to_real(product)


class RealOperator(Operator):
    """The real form of the `given` operator. A real one takes both parts side by side."""

    def __init__(self, name: str, given: Operator) -> None:
        dtype = given.dtype.to_real()
        super().__init__(given.matmul, 2 * given.n, given.params, dtype, given.device)
        self._name, self.given = name, given

    def _for_one_solve(self) -> Callable[[Tensor], Tensor]:
        multiply, n = self.given._for_one_solve(), self.given.n
        if self.given.dtype.is_complex:
            return lambda B: on_real_blocks(f"{self._name}'s matmul", multiply, B)

        def on_both_parts(B: Tensor) -> Tensor:
            product = multiply(B.reshape(n, -1))
            fits = isinstance(product, Tensor) and product.shape == (n, 2 * B.shape[1])
            return product.reshape(B.shape) if fits else product

        return on_both_parts
