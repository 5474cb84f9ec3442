"""The user's two matrices, and what all formulations of them share."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._support.constants import Array
from .._support.transfers import Later, later
from .base import SymmetricOperator
from .mass import (
    MassRoot,
    SingularMassError,
    WeightedOperator,
    condensed_form,
    has_massless_unknowns,
    semidefinite_root,
    standard_form,
)
from .rows import Rows
from .stored import written_out

_SEED = 0x5CA1E
_MOST_LOG = 700  # the range of float64, as a natural logarithm


class Pencil:
    """A and M; with M = C C^T, also C^-1 A C^-T, unless M is too singular for that.

    The operators hold their matrices divided by their `scale`, and C is the root of M as held.
    Given the `inverse` of M, the standard form is M^-1 A, in the inner product of M.
    """

    def __init__(
        self,
        A: SymmetricOperator,
        M: SymmetricOperator | None,
        inverse: SymmetricOperator | None = None,
    ) -> None:
        self.A, self.M, self.rows = A, M, A.rows
        self.mass_scale = 1.0 if M is None else M.scale
        self.scale = A.scale / self.mass_scale
        self.standard: SymmetricOperator | None = A
        self.root: MassRoot | None = None
        self.refusal: SingularMassError | None = None  # why there is no standard form
        self.precision = max(A.precision, (M or A).precision)  # of the user's products
        if M is None:
            return
        if inverse is not None:
            self.standard = weighted = WeightedOperator(A, M, inverse)
            self.root, self.precision = weighted.root, weighted.precision
            return
        try:
            massless = has_massless_unknowns(M)
            self.standard, self.root = (condensed_form if massless else standard_form)(A, M)
        except SingularMassError as error:
            self.standard, self.refusal = None, error.with_traceback(None)
            self.root = semidefinite_root(written_out(M), self.refusal)

    @property
    def order(self) -> int:
        """How many unknowns have a mass."""
        return self.A.n if self.root is None else self.root.order

    def to_standard(self, X: Tensor) -> Tensor:
        """C^T X."""
        return X if self.root is None else self.root.transposed_times(X)

    def sign_probe(self, seed: int) -> Tensor:
        """A fixed vector that is random in the coordinates of the standard form."""
        if self.root is None:
            return self.rows.random(1, seed)
        return self.root.times(Rows(self.order, self.rows.device).random(1, seed))

    def mass_times(self, X: Tensor) -> Tensor:
        """By the user's M."""
        return X if self.M is None else self.M.matmul(X).mul_(self.M.scale)

    def orthonormal(self, Y: Tensor) -> Tensor:
        """An M-orthonormal basis of the span of Y, which may lack rank."""
        Y = Y / self.rows.peaks(Y)
        sizes = torch.linalg.vector_norm(self.to_standard(Y), dim=0)
        Y = Y / torch.where(sizes > 0, sizes, 1.0)
        _, S, Vh = torch.linalg.svd(self.to_standard(Y), full_matrices=False)
        # A weaker direction among unit columns is only their rounding.
        kept = 1e-13 * S[0] < S
        return Y @ (Vh[kept].T / (S[kept] * math.sqrt(self.mass_scale)))

    @cached_property
    def _probed(self) -> tuple[Tensor, Tensor | None]:
        """The logarithm of each row's size in A over its size in M, and the latter.

        A product with random vectors shows the sizes of the rows of any kind of matrix.
        """
        probe = self.rows.random(2, _SEED).mul_(2)
        logs = torch.maximum(*self.A.matmul(probe).abs_().unbind(1)).log_()
        if self.M is None:
            return logs, None
        masses = torch.maximum(*self.M.matmul(probe).abs_().unbind(1))
        return logs.sub_(masses.log()), masses

    @cached_property
    def _rows(self) -> tuple[Tensor, Tensor]:
        """Those logarithms, and the roots of the sizes in M."""
        logs, masses = self._probed
        roots = torch.ones_like(logs) if masses is None else masses.sqrt()
        if logs.is_cpu and math.isfinite(self.rows.total(logs.sum())):
            return logs, roots
        regular = logs.isfinite()
        total, count = self.rows.total(torch.stack([logs.where(regular, 0).sum(), regular.sum()]))
        # A zero row has no scale of its own, and takes the mean.
        return torch.where(regular, logs, total / count.clamp(min=1)), roots

    @cached_property
    def _least_log(self) -> Later[Array]:
        """Infinite if all rows are zero."""
        logs = self._probed[0].nan_to_num(math.inf, math.inf, math.inf)
        least = logs.min() if len(logs) else logs.new_full((), math.inf)
        return later(-self.rows.greatest(-least) if self.rows.sharded else least)

    def expect_small_values(self) -> None:
        """They are judged beside `least_row_scale`, which a device can find meanwhile."""
        if self.A.runs_ahead and (self.M or self.A).runs_ahead:
            self._least_log  # noqa: B018

    @property
    def least_row_scale(self) -> float:
        """A lower bound of all `local_scales`."""
        least = float(self._least_log())
        return self.scale * math.exp((least if least < math.inf else 0) - 1)

    def rows_above(self, scale: float) -> int:
        return int(self.rows.total((self._rows[0] > math.log(scale / self.scale)).sum()))

    def local_scales(self, X: Tensor) -> Array:
        """The size of the rows on which each column lives, in the units of the values.

        It is the 20% quantile of their sizes, weighted by the column's squares, and right within a
        factor of e. Huge rows inflate ||A||, but not this.
        """
        logs, roots = self._rows
        weights = (X * roots[:, None]).div_(self.rows.peaks(X)).square_()
        bins = logs.round().clamp_(-_MOST_LOG, _MOST_LOG).long() + _MOST_LOG
        histogram = weights.new_zeros(2 * _MOST_LOG + 1, X.shape[1]).index_put_(
            (bins,), weights, True
        )
        totals = self.rows.host_total(histogram).cumsum(0)
        return self.scale * np.exp((totals >= 0.2 * totals[-1]).argmax(0) - _MOST_LOG)

    def vanishes_beside(self, X: Tensor, epsilon: float) -> bool:
        """Whether these eigenvectors account for every row of A, up to that row's own rounding."""
        if self.M is not None or not X.shape[1]:
            return False
        probe = self.rows.project_out(X.contiguous(), self.rows.random(1, _SEED + 1))
        excess = self.A.matmul(probe)[:, 0].abs_().log_().sub_(self._rows[0])
        return not self.rows.total((excess > 3 / 4 * math.log(epsilon)).sum())

    def tolerable_scales(self, scales: Array) -> Array:
        """The scales beside which errors are judged. Where a vector lies on a few tiny rows of an
        otherwise even matrix, its value need keep only one digit of theirs."""
        roots = self._rows[1]
        bulk = self.local_scales(torch.where(roots > 0, 1 / roots, 0)[:, None])
        # The factor leads from the eight digits that the audit asks for down to one.
        return np.clip(bulk, scales, 5e6 * scales)

    @cached_property
    def side(self) -> int:
        """The sign of the trace of A, which is that of any stiff rows."""
        probe = self.rows.random(1, _SEED)
        return 1 if self.rows.gram(probe, self.A.matmul(probe))[0, 0] > 0 else -1
