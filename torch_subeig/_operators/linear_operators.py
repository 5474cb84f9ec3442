"""SciPy's `LinearOperator`, called as SciPy's own `eigsh` calls it."""

from __future__ import annotations

import sys
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.constants import Array
from .._support.tensors import as_any_tensor
from .probing import probe


def is_linear_operator(A: Any) -> bool:
    """One cannot exist unless SciPy has been imported."""
    linalg = sys.modules.get("scipy.sparse.linalg")
    return linalg is not None and isinstance(A, linalg.LinearOperator)


def terms_of(A: Any) -> tuple[Any, ...]:
    """What one of SciPy's own operators is made of. A user's class may have any `args`."""
    return tuple(getattr(A, "args", ())) if type(A).__module__.startswith("scipy.") else ()


def held_matrix(A: Any) -> Any:
    """The matrix inside `aslinearoperator(matrix)`, or None. Like the operator's products, it is
    in double precision."""
    if type(A).__name__ != "MatrixLinearOperator" or not terms_of(A):
        return None
    return A.A.astype(np.result_type(A.dtype, np.float64), copy=False)


def is_single(A: Any) -> bool:
    return np.dtype(A.dtype).char in "fF"


def block_product(A: Any, B: Array) -> Array:
    """Without a `matmat` of its own, SciPy would pass `matvec` columns of shape (n, 1). Many
    functions that were written for `eigsh`, which passes vectors, misread those in silence."""
    if B.shape[1] > 1 and takes_blocks(A):
        return np.asarray(A.matmat(B))
    columns = [np.array(A.matvec(b.copy())).reshape(-1, 1) for b in B.T]
    return np.hstack(columns) if columns[1:] else columns[0]


def takes_blocks(A: Any, transposed: bool = False) -> bool:
    """Whether it, or else its transpose, has a product for blocks, and so has each of its terms."""
    base = sys.modules["scipy.sparse.linalg"].LinearOperator
    name = "_rmatmat" if transposed else "_matmat"
    given = [value for key, value in vars(A).items() if key.endswith(f"_{name}_impl")]
    turns = type(A).__name__ in ("_TransposedLinearOperator", "_AdjointLinearOperator")
    terms = filter(is_linear_operator, terms_of(A))
    own = getattr(type(A), name) is not getattr(base, name) or (
        transposed and type(A)._adjoint is not base._adjoint and takes_blocks(A.H)
    )
    return own and all(given) and all(takes_blocks(B, transposed != turns) for B in terms)


class ArrayProduct:
    """An operator that declares single precision may or may not round to it."""

    def __init__(self, name: str, A: Any, may_round: bool) -> None:
        self._name, self._A, self._may_round = name, A, may_round
        self.takes_blocks = takes_blocks(A)

    @cached_property
    def _rounds(self) -> bool:
        """A failure of linearity shows it, and so does a refusal of double precision."""
        v = np.random.default_rng(0).standard_normal((self._A.shape[0], 1))

        def by_vectors(B: Tensor) -> Tensor:
            return torch.from_numpy(
                np.hstack([block_product(self._A, b.numpy()) for b in B.split(1, 1)])
            )

        try:
            return probe(by_vectors, torch.from_numpy(v)).is_single
        except (TypeError, ValueError, RuntimeError):
            return True

    def __call__(self, B: Tensor) -> Tensor:
        if self._may_round and self._rounds:
            product = block_product(self._A, B.numpy(force=True).astype(self._A.dtype))
            product = product.astype(np.complex64 if np.iscomplexobj(product) else np.float32)
        else:
            product = block_product(self._A, B.numpy(force=True))
        if B.shape[1] == 1 and B.is_cpu and product.dtype in (np.float32, np.float64):
            return torch.from_numpy(product)  # which is our own copy
        return as_any_tensor(f"{self._name}'s product", product, device=B.device)
