"""A semidefinite M. Its pencil has infinite eigenvalues, and only the finite ones are wanted.

Unknowns without mass follow from the others, x_0 = -A_00^-1 A_0m x_m, which is Guyan's static
condensation. With that extension E and M_mm = C C^T, the standard form is C^-1 E^T A E C^-T.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._support.constants import EPSILON
from .base import BlockMap, SymmetricOperator
from .mass import MassRoot, PencilOperator, SingularMassError, not_semidefinite, root_of
from .stored import StoredPencil, diagonal_of, principal

# A singular M is made definite by this share of its diagonal, which is within its own rounding.
_REGULARIZATION = 64 * EPSILON


def has_massless_unknowns(M: SymmetricOperator) -> bool:
    return not bool(_massive(M).all())


def _massive(M: SymmetricOperator) -> Tensor:
    """Which rows are not zero. In a semidefinite matrix, those with a positive diagonal entry."""
    diagonal = diagonal_of(M)
    if diagonal is not None and (diagonal > 0).all():
        return diagonal > 0
    massive = M.matmul(M.rows.random(1, 0))[:, 0] != 0
    if diagonal is not None and len(bad := (massive & (diagonal <= 0)).nonzero()):
        i = int(bad[0])
        raise not_semidefinite(f"row {i} has the diagonal entry {float(diagonal[i]) * M.scale:g}")
    if not massive.any():
        raise ValueError("M is zero, so there are no finite eigenvalues.")
    return massive


def _scattered(B: Tensor, places: Tensor) -> Tensor:
    out = B.new_zeros(len(places), B.shape[1])
    out[places] = B
    return out


def without_empty_rows(A: SymmetricOperator, M: SymmetricOperator) -> SymmetricOperator:
    """A with a one for each unknown that is in neither matrix, which fixes it at zero."""
    probe = A.rows.random(1, 0)
    empty = (A.matmul(probe)[:, 0] == 0) & (M.matmul(probe)[:, 0] == 0)
    if not empty.any() or A.factor_cost() is None:
        return A
    return principal(A, torch.ones_like(empty), empty.double())


def condensed_form(A: SymmetricOperator, M: SymmetricOperator) -> tuple[PencilOperator, MassRoot]:
    massive, stored = _massive(M), StoredPencil.of_any(A, M)
    if stored.factor_cost() is None or stored.M is None:
        raise ValueError(
            f"M has {int((~massive).sum())} unknowns without mass, which need a factorization. "
            "Pass the entries of A and M, as dense or sparse matrices."
        )
    inner = root_of(principal(stored.M, massive))
    stored = StoredPencil(without_empty_rows(stored.A, stored.M), stored.M)
    block = principal(stored.A, ~massive)
    sign, factors = 1, block.factor(0.0, 1)
    if factors is None and (factors := block.factor(0.0, sign := -1)) is None:
        raise SingularMassError("A is not definite on its unknowns without mass")
    solve, multiply = factors.solve, stored.A.matmul

    def static(B: Tensor) -> Tensor:
        return _scattered(solve(B[~massive]), ~massive)

    def extended(Y: Tensor) -> Tensor:
        X = _scattered(inner.transposed_solve(Y), massive)
        return X.sub_(static(multiply(X)))

    root = MassRoot(
        inner.order,
        *_embedded(inner, massive),
        lambda B: inner.solve((B - multiply(static(B)))[massive]),
        extended,
        static,
    )
    return PencilOperator(A, M, root, stored, sign * block.n), root


def semidefinite_root(M: SymmetricOperator, refusal: SingularMassError) -> MassRoot:
    """A root that can only multiply, which is all that the inverse of A - shift M needs."""
    diagonal, massive = diagonal_of(M), _massive(M)
    if diagonal is None:
        raise refusal
    try:
        inner = root_of(principal(M, massive, _REGULARIZATION * diagonal[massive]), strict=False)
    except SingularMassError:
        raise not_semidefinite("its factorization meets a negative pivot") from None

    def refuse(_: Tensor) -> Tensor:
        raise refusal

    return MassRoot(inner.order, *_embedded(inner, massive), refuse, refuse)


def _embedded(inner: MassRoot, massive: Tensor) -> tuple[BlockMap, BlockMap]:
    """The products with C and C^T, where C has a zero row for each unknown without mass."""
    return (
        lambda B: _scattered(inner.times(B), massive),
        lambda B: inner.transposed_times(B[massive]),
    )
