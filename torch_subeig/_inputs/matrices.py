"""Every accepted kind of matrix, as an operator."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd.stored_values import stored_entries
from .._operators.base import SymmetricOperator
from .._operators.complex import RealOperator, real_form, real_layout, real_values
from .._operators.dense import DenseOperator
from .._operators.layout import Layout, analyse, unread_layout
from .._operators.linear_operators import ArrayProduct, held_matrix, is_linear_operator, is_single
from .._operators.product import ProductOperator
from .._operators.sparse import DiagonalOperator, SparseOperator
from .._operators.user import Operator
from .._support import memory
from .._support import torch_private as private
from .._support.devices import lacks_float64, working_device
from .._support.tensors import as_any_tensor, as_dense, as_tensor, densified, is_complex, promoted

_ARRAYS = Tensor, np.ndarray
_EXPECTED = (
    "a tensor, a NumPy array, a SciPy sparse matrix or LinearOperator, an Operator, or an object "
    "with shape and @"
)


def as_matrix(
    name: str,
    A: Any,
    device: torch.device,
    known: Layout | None = None,
    as_complex: bool = False,
    waits: bool = True,
) -> SymmetricOperator:
    """`device` serves a matrix that names none. `known` is reused if it describes A. Taken
    `as_complex`, it is the real form of A. Unless it `waits` for a device, it
    reads nothing there that it can do without."""
    matrix = _as_matrix(name, A, device, known, as_complex, waits)
    matrix.is_real_form = as_complex
    return matrix


def _as_matrix(
    name: str, A: Any, device: torch.device, known: Layout | None, as_complex: bool, waits: bool
) -> SymmetricOperator:
    if isinstance(A, SymmetricOperator):
        return A
    if isinstance(A, Operator):
        if any(map(private.is_wrapped, A.params)):
            raise NotImplementedError(
                "torch.func cannot see through an Operator's closure. Use torch.autograd, "
                "or pass the matrix as a dense tensor."
            )
        return ProductOperator(name, RealOperator(name, A) if as_complex else A, device, waits)
    if not isinstance(A, Tensor) and is_linear_operator(A):
        _checked(name, A.shape, False)
        A = as_operator(name, A) if (held := held_matrix(A)) is None else held
        return as_matrix(name, A, working_device(device), None, as_complex, waits)
    if not is_scipy_sparse(A):
        if hasattr(A, "shape") and hasattr(A, "__matmul__") and not isinstance(A, _ARRAYS):
            return as_matrix(name, _by_its_product(name, A), device, None, as_complex, waits)
        A = as_any_tensor(name, A, _EXPECTED, device)
    shape = _checked(name, A.shape, isinstance(A, Tensor))
    A = densified(name, A) if 0 in shape else A
    if isinstance(A, Tensor) and private.layout_of(A) == torch.strided:
        return DenseOperator(name, real_form(A) if as_complex else A)
    indices, compressed, values = sparse_entries(name, A, device)
    if compressed and not (waits or values.is_cpu):
        layout = unread_layout(name, indices, values, math.prod(shape[:-1]))
        return SparseOperator(name, layout, values, shape[:-2])
    return _sparse(name, indices, compressed, values, shape, known, as_complex)


def by_columns(A: Any) -> bool:
    return getattr(A, "format", None) == "csc" or getattr(A, "layout", None) == torch.sparse_csc


def is_scipy_sparse(A: Any) -> bool:
    """One cannot exist unless SciPy has been imported."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(A)


def sparse_entries(
    name: str, A: Any, device: torch.device
) -> tuple[tuple[Tensor, Tensor], bool, Tensor]:
    """As `stored_entries`, also of a SciPy matrix. Compressed columns give those of A^H."""
    indices, compressed, values = (
        stored_entries(name, A) if isinstance(A, Tensor) else _scipy_entries(name, A, device)
    )
    return indices, compressed, values.conj().resolve_conj() if by_columns(A) else values


def row_entries(
    name: str, A: Any, device: torch.device
) -> tuple[tuple[Tensor, Tensor], bool, Tensor, tuple[int, int]]:
    """The indices, whether they are compressed, the values and the shape of some sparse rows."""
    if is_complex(A):
        raise TypeError(f"{name} is complex, and the sharded solver takes only real matrices.")
    if is_scipy_sparse(A) and A.ndim == 2:
        return *_scipy_entries(name, A.tocoo() if A.format == "csc" else A, device), A.shape
    A = as_tensor(name, A, "a CSR or COO tensor or a SciPy sparse matrix")
    if A.layout not in (torch.sparse_csr, torch.sparse_coo) or A.ndim != 2:
        raise TypeError(f"{name} must be a CSR or COO matrix, not {A.layout} {tuple(A.shape)}.")
    return *stored_entries(name, A), (A.shape[0], A.shape[1])


def as_mass(
    M: Any, A: SymmetricOperator, device: torch.device, name: str = "M"
) -> SymmetricOperator:
    if isinstance(M, _ARRAYS) and _is_diagonal(M, A, A.order):
        diagonal = as_dense(name, M, A.device)
        if diagonal.is_complex() and private.unwrapped(diagonal).imag.any():
            raise ValueError(f"{name} is not Hermitian: a diagonal must be real.")
        diagonal = diagonal.real.repeat_interleave(2, dim=-1) if A.is_real_form else diagonal
        matrix: SymmetricOperator = DiagonalOperator(name, diagonal)
        matrix.is_real_form = A.is_real_form
    else:
        home = device if lacks_float64(device) else A.device
        matrix = as_matrix(name, M, home, None, A.is_real_form)
    if matrix.n != A.n:
        raise ValueError(
            f"{name} has order {matrix.order} but A has order {A.order}; they must be equal."
        )
    if matrix.device != A.device:
        raise ValueError(
            f"{name} is on {matrix.device} but A is on {A.device}. Move one with .to()."
        )
    return matrix


def as_inverse_mass(inverse: Any, M: SymmetricOperator | None) -> SymmetricOperator | None:
    """None if M has entries, which serve better. Gradients go to M alone."""
    if inverse is not None and M is None:
        raise ValueError("M_inverse was given without M. Both are needed.")
    if inverse is None or not isinstance(M, ProductOperator):
        return None
    if callable(inverse) and not hasattr(inverse, "shape"):
        dtype = M.dtype.to_complex() if M.takes_complex else M.dtype
        inverse = Operator(inverse, M.order, dtype=dtype, device=M.home)
    if not M.is_real_form and is_complex(inverse):
        raise TypeError("M_inverse is complex, but M is real.")
    with torch.no_grad():
        matrix = as_mass(inverse, M, M.home, "M_inverse")
    if matrix.batch:
        raise ValueError(f"M_inverse must be one matrix, as M is, not a batch of {matrix.batch}.")
    return matrix


def _is_diagonal(M: Tensor | np.ndarray, A: SymmetricOperator, n: int) -> bool:
    """A shape that could also be that of matrices is that."""
    if M.ndim < 2 or (0 in M.shape and 0 not in A.batch):
        return M.ndim == 1
    return bool(A.batch) and M.shape[-1] == n != M.shape[-2]


def _checked(name: str, shape: Any, batched: bool) -> tuple[int, ...]:
    shape = tuple(map(int, shape))
    if len(shape) < 2 or shape[-1] != shape[-2] or not shape[-1]:
        raise ValueError(f"{name} must be a square matrix and not empty, but has shape {shape}.")
    if len(shape) > 2 and not batched:
        raise ValueError(f"{name} has shape {shape}. Pass a batch as a dense or sparse tensor.")
    return tuple(shape)


def _sparse(
    name: str,
    indices: tuple[Tensor, Tensor],
    compressed: bool,
    values: Tensor,
    shape: tuple[int, ...],
    known: Layout | None,
    as_complex: bool,
) -> SymmetricOperator:
    n = math.prod(shape[:-1])
    memory.require(8 * 4 * n, values.device, f"One vector of {name}", "Use a smaller matrix.")
    if private.active():
        with private.suspended():
            indices = private.unwrapped(indices[0]), private.unwrapped(indices[1])
    given, values = values, real_values(values) if as_complex else values
    if (
        known
        and given.shape == indices[1].shape
        and known.fits(indices, compressed, n * (1 + as_complex))
    ):
        # A device inspects the values on that pattern while it compares the indices.
        matrix = SparseOperator(name, known, values, shape[:-2]).expect_check(None)
        with private.suspended():
            if known.has(indices):
                return matrix
    with private.suspended():
        plain = promoted(private.unwrapped(given).detach().real)
        layout, survey = analyse(name, indices, compressed, plain, (n, n))
        if as_complex:
            layout, survey = real_layout(name, layout), None
    return SparseOperator(name, layout, values, shape[:-2]).expect_check(survey)


def _scipy_entries(
    name: str, A: Any, device: torch.device
) -> tuple[tuple[Tensor, Tensor], bool, Tensor]:
    """Compressed columns are read as rows."""
    compressed = A.format in ("csr", "csc")
    if compressed:
        arrays = A.indptr, A.indices, A.data
    else:
        A = A.tocoo()
        arrays = A.row, A.col, A.data
    first, second, values = (as_any_tensor(name, array, device=device) for array in arrays)
    if second.dtype not in (torch.int32, torch.int64):
        second = second.long()
    return (first, second), compressed, values


def _by_its_product(name: str, A: Any) -> Operator:
    """Gradients reach a module's parameters, and the tensors of a `linear_operator` object."""
    params = [*A.parameters()] if isinstance(A, torch.nn.Module) else []
    if hasattr(A, "representation_tree"):
        # It is rebuilt from aliases, since one of its tensors may be computed from another.
        params = [tensor.view_as(tensor) for tensor in A.representation()]
        A = A.representation_tree()(*params)
    dtype = getattr(A, "dtype", None)
    if not (dtype is None or isinstance(dtype, torch.dtype)):
        dtype = as_any_tensor(name, np.zeros(1, dtype)).dtype
    n, device = _checked(name, A.shape, False)[0], getattr(A, "device", None)
    return Operator(lambda B: A @ B, n, params, dtype, device)


def as_operator(name: str, A: Any, declared_type: bool = False) -> Operator:
    """It gets blocks of double precision, or else those of its `declared_type`."""
    single = is_single(A)
    real = torch.float32 if single and declared_type else torch.float64
    dtype = real.to_complex() if is_complex(A) else real
    return Operator(ArrayProduct(name, A, single and not declared_type), A.shape[0], dtype=dtype)
