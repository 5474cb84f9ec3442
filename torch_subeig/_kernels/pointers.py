"""Tensors as the tuples that csrc/casters.h reads. The caller keeps the tensors alive."""

from __future__ import annotations

from torch import Tensor

from .._constants import Array
from .csr import Csr, Pattern
from .wy import WyState

View = tuple[int, int, int, int, int]
ABSENT: View = (0, 0, 0, 0, 0)


def block(B: Tensor) -> View:
    rows, columns = B.shape
    row_stride, column_stride = B.stride()
    if column_stride != 1 and columns > 1 and rows:
        raise AssertionError("a kernel was given a block whose columns are not adjacent")
    return B.data_ptr(), rows, columns, row_stride, B.element_size()


def vector(v: Tensor | None) -> View:
    if v is None:
        return ABSENT
    if not v.is_contiguous():
        raise AssertionError("a kernel was given a strided vector")
    return v.data_ptr(), 1, v.shape[0], 0, v.element_size()


def array(a: Array) -> View:
    """A contiguous NumPy vector or matrix."""
    if not a.flags.c_contiguous:
        raise AssertionError("a kernel was given a strided array")
    return a.ctypes.data, len(a) if a.ndim > 1 else 1, a.shape[-1], a.shape[-1], a.itemsize


def pattern(A: Pattern) -> tuple[int, int, int]:
    return A.offsets.data_ptr(), A.columns.data_ptr(), A.height


def matrix(A: Csr | Tensor) -> tuple[tuple[int, int, int], View]:
    """A pattern and its values; a dense matrix has no offsets."""
    return (
        (pattern(A.pattern), vector(A.values)) if isinstance(A, Csr) else ((0, 0, len(A)), block(A))
    )


def wy_state(state: WyState) -> tuple[int, ...]:
    return *(part.data_ptr() for part in state.parts), state.k
