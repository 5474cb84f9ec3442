"""Every accepted kind of matrix, as a `Form`."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd.stored_values import stored_entries
from .._operators.complex import RealOperator, real_form, real_layout, real_values
from .._operators.forms import DenseForm, DiagonalForm, Form, OperatorForm, SparseForm
from .._operators.layout import Layout, analyse, unread_layout
from .._operators.linear_operators import ArrayProduct, held_matrix, is_linear_operator, is_single
from .._operators.product import Operator
from .._support import memory
from .._support import torch_private as private
from .._support.devices import lacks_float64, working_device
from .._support.tensors import as_any_tensor, as_dense, as_tensor, densified, is_complex, promoted

_ARRAYS = Tensor, np.ndarray
_EXPECTED = (
    "a tensor, a NumPy array, a SciPy sparse matrix or LinearOperator, an Operator, or an object "
    "with shape and @"
)


def as_form(
    name: str,
    A: Any,
    device: torch.device,
    known: Layout | None = None,
    copies: int = 1,
    waits: bool = True,
) -> Form:
    """`device` serves a matrix that names none. `known` is reused if it describes A. With two
    `copies`, it is the real form of A as a complex matrix. Unless it `waits` for a device, it
    reads nothing there that it can do without."""
    if isinstance(A, Operator):
        if any(map(private.is_wrapped, A.params)):
            raise NotImplementedError(
                "torch.func cannot see through an Operator's closure. Use torch.autograd, "
                "or pass the matrix as a dense tensor."
            )
        return OperatorForm(name, A if copies == 1 else RealOperator(name, A), device, waits)
    if not isinstance(A, Tensor) and is_linear_operator(A):
        _checked(name, A.shape, False)
        A = as_operator(name, A) if (held := held_matrix(A)) is None else held
        return as_form(name, A, working_device(device), None, copies, waits)
    if not is_scipy_sparse(A):
        if hasattr(A, "shape") and hasattr(A, "__matmul__") and not isinstance(A, _ARRAYS):
            return as_form(name, _by_its_product(name, A), device, None, copies, waits)
        A = as_any_tensor(name, A, _EXPECTED, device)
    shape = _checked(name, A.shape, isinstance(A, Tensor))
    A = densified(name, A) if 0 in shape else A
    if isinstance(A, Tensor) and private.layout_of(A) == torch.strided:
        return DenseForm(name, A if copies == 1 else real_form(A))
    indices, compressed, values = sparse_entries(name, A, device)
    if compressed and not (waits or values.is_cpu):
        layout = unread_layout(name, indices, values, math.prod(shape[:-1]))
        return SparseForm(name, layout, values, None, shape[:-2])
    return _sparse_form(name, indices, compressed, values, shape, known, copies)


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


def as_mass(M: Any, A: Form, device: torch.device, copies: int, name: str = "M") -> Form:
    if isinstance(M, _ARRAYS) and _is_diagonal(M, A, A.n // copies):
        diagonal = as_dense(name, M, A.device)
        if diagonal.is_complex() and private.unwrapped(diagonal).imag.any():
            raise ValueError(f"{name} is not Hermitian: a diagonal must be real.")
        diagonal = diagonal if copies == 1 else diagonal.real.repeat_interleave(copies, dim=-1)
        form: Form = DiagonalForm(name, diagonal)
    else:
        form = as_form(name, M, device if lacks_float64(device) else A.device, None, copies)
    if form.n != A.n:
        raise ValueError(
            f"{name} has order {form.n // copies} but A has order {A.n // copies}; they must be "
            "equal."
        )
    if form.device != A.device:
        raise ValueError(f"{name} is on {form.device} but A is on {A.device}. Move one with .to().")
    return form


def as_inverse_mass(inverse: Any, M: Form | None, copies: int) -> Form | None:
    """None if M has entries, which serve better. Gradients go to M alone."""
    if inverse is not None and M is None:
        raise ValueError("M_inverse was given without M. Both are needed.")
    if inverse is None or not isinstance(M, OperatorForm):
        return None
    if callable(inverse) and not hasattr(inverse, "shape"):
        dtype = M.dtype.to_complex() if M.takes_complex else M.dtype
        inverse = Operator(inverse, M.n // copies, dtype=dtype, device=M.home)
    if copies == 1 and is_complex(inverse):
        raise TypeError("M_inverse is complex, but M is real.")
    with torch.no_grad():
        form = as_mass(inverse, M, M.home, copies, "M_inverse")
    if form.batch:
        raise ValueError(f"M_inverse must be one matrix, as M is, not a batch of {form.batch}.")
    return form


def _is_diagonal(M: Tensor | np.ndarray, A: Form, n: int) -> bool:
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


def _sparse_form(
    name: str,
    indices: tuple[Tensor, Tensor],
    compressed: bool,
    values: Tensor,
    shape: tuple[int, ...],
    known: Layout | None,
    copies: int,
) -> Form:
    n = math.prod(shape[:-1])
    memory.require(8 * 4 * n, values.device, f"One vector of {name}", "Use a smaller matrix.")
    if private.active():
        with private.suspended():
            indices = private.unwrapped(indices[0]), private.unwrapped(indices[1])
    given, values = values, values if copies == 1 else real_values(values)
    if known and given.shape == indices[1].shape and known.fits(indices, compressed, copies * n):
        # A device inspects the values on that pattern while it compares the indices.
        form = SparseForm(name, known, values, None, shape[:-2])
        with private.suspended():
            if known.has(indices):
                return form
    with private.suspended():
        plain = promoted(private.unwrapped(given).detach().real)
        layout, survey = analyse(name, indices, compressed, plain, (n, n))
        if copies > 1:
            layout, survey = real_layout(name, layout), None
    return SparseForm(name, layout, values, survey, shape[:-2])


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
