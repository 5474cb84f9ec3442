"""What every entry point does: check, wrap the matrices, solve, report."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ._autograd import transforms
from ._core.options import Davidson
from ._core.ritz import FILTER_BLOCKS, block_width
from ._derivatives.eigenpairs import eigenpairs
from ._empty import no_report, no_results
from ._inputs.forms import Form, OperatorForm, common_batch
from ._inputs.layout import Layout
from ._inputs.matrices import as_form, as_inverse_mass, as_mass
from ._inputs.real_form import real_form
from ._inputs.settings import Settings
from ._inputs.start import as_constraints, as_start
from ._inputs.tensors import result_dtype, rounded
from ._methods.davidson import basis_size, bytes_per_row
from ._result import EigResult, Info, Status, SvdResult
from ._solver.report import failure_message
from ._solver.stage import WarmStart
from ._solver.task import Closeness, Task
from ._support import memory
from ._support import torch_private as private
from ._support.constants import EPSILON32, Array
from ._support.devices import device_of, refuse_capture
from ._support.errors import ConvergenceError, ConvergenceWarning, warn


@dataclass
class Call:
    """The checked arguments of one call."""

    A: Form
    M: Form | None
    X: Tensor | None
    settings: Settings
    dtype: torch.dtype
    Y: Tensor | None = None  # the constraints
    Y_values: Array | None = None  # if they are eigenvectors
    task: Task = field(init=False)

    @classmethod
    def parse(
        cls,
        A: Any,
        X: Any,
        M: Any,
        settings: Settings,
        known: Layout | None = None,
        beside: Any = None,
    ) -> Call:
        """If no argument has a device, that of the tensor `beside` serves."""
        device, copies, Y = device_of(A, X, M, beside), settings.copies, settings.orthogonal_to
        if settings.steps is None:
            refuse_capture(device)
        form = as_form("A", A, device, known, copies, settings.steps is None)
        mass = None if M is None else as_mass(M, form, device, copies)
        start = None if X is None else as_start(X, form.n // copies)
        dtypes = form.dtype, (mass or form).dtype, (form if start is None else start).dtype
        Y = None if Y is None else as_constraints(Y, form.n // copies)
        if copies > 1:
            start, Y = (None if B is None else real_form(B) for B in (start, Y))
        return cls(form, mass, start, settings, settings.dtype or result_dtype(*dtypes), Y)

    @property
    def batch(self) -> tuple[int, ...]:
        mass = self.M.batch if self.M else ()
        try:
            batch = common_batch(self.A.batch, mass, self.X, self.Y)
        except ValueError:
            batch = None
        if batch != self.A.batch:
            shapes = [mass, *(() if B is None else tuple(B.shape[:-2]) for B in (self.X, self.Y))]
            raise ValueError(
                f"The batch dimensions of M, X and orthogonal_to, {shapes}, must broadcast to "
                f"those of A, {self.A.batch}."
            )
        return self.A.batch

    def checked_k(self) -> int:
        n, given = self.A.n, 0 if self.X is None else self.X.shape[-1]
        k, copies = self.settings.k or given, self.settings.copies
        if k > (given or n):
            limit = (
                f"the {given // copies} columns of X" if given else f"the order of A, {n // copies}"
            )
            raise ValueError(f"k = {k // copies} exceeds {limit}. Lower k.")
        if self.settings.extended and any(
            isinstance(form, OperatorForm) for form in (self.A, self.M)
        ):
            raise ValueError("extended=True needs the entries of A and M, which an operator hides.")
        bound = getattr(self.settings.method, "max_basis", None)
        if bound is not None and bound < min(k + 2 * copies, n):
            raise ValueError(
                f"max_basis = {bound // copies} leaves no room: it must be at least k + 2."
            )
        size = self._bytes_per_row(k, given, bound) + 8 * k * math.prod(self.batch)
        purpose = f"{k // copies:,} eigenvectors of length {n // copies:,}"
        memory.require(size * self.A.local_rows, self.A.device, purpose, "Lower k.")
        return k

    def _bytes_per_row(self, k: int, given: int, bound: int | None) -> int:
        method, goal, A = self.settings.method, self.settings.goal, self.A
        davidson = isinstance(method, Davidson) or (method is None and isinstance(A, OperatorForm))
        if not davidson or (goal is not None and goal.kind == "nearest"):
            return 8 * FILTER_BLOCKS * block_width(k, given, A.n, getattr(method, "guard", None))
        precision = torch.finfo(A.dtype).eps if isinstance(A, OperatorForm) else 0.0
        size = bound or basis_size(k, A.n, precision, memory.capacity(A.device))
        return bytes_per_row(max(k, given), min(size, A.n), precision)

    def solve(
        self, closeness: Closeness | None = None, warm_start: WarmStart | None = None
    ) -> tuple[Tensor, Tensor]:
        """The float64 vectors and values. With a `closeness`, the values come as the matrix T."""
        k = self.checked_k()
        if self.is_empty:
            return self._no_pairs(k // self.settings.copies, closeness)
        forms = [self.A] if self.M is None else [self.A, self.M]
        differentiated = transforms.differentiated(self.A.params + forms[-1].params)
        if differentiated:
            transforms.refuse_nested_forward_mode()
            for form in forms:
                form.detach_from_user()
        settings = self.settings
        if (self.A.dtype, self.dtype, self.M) == (torch.float32, torch.float32, None):
            settings = replace(settings, entry_rounding=EPSILON32 / 2)
        asked = k, settings, self.dtype, closeness, warm_start or WarmStart(), self.Y_values
        inverse = as_inverse_mass(self.settings.M_inverse, self.M, self.settings.copies)
        self.task = task = Task(self.A, self.M, *asked, inverse)
        if differentiated:
            T, vectors = eigenpairs(task, self.X, self.Y)
            return T if closeness else T.diagonal(dim1=-2, dim2=-1).clone(), vectors
        values, vectors = task.run(self.X, self.Y, task.params)
        return torch.diag_embed(values) if closeness else values, vectors

    @property
    def is_empty(self) -> bool:
        return 0 in self.A.batch

    def _no_pairs(self, k: int, closeness: Closeness | None) -> tuple[Tensor, Tensor]:
        A, copies = self.A.params[0], self.settings.copies
        values = no_results(A, torch.float64, k)
        vectors = no_results(
            A, torch.float64 if copies == 1 else torch.complex128, self.A.n // copies, k
        )
        return torch.diag_embed(values) if closeness else values, vectors

    @property
    def info(self) -> Info:
        return self.task.solutions[-1].info

    @property
    def values(self) -> Array:
        return self.task.solutions[-1].values

    @property
    def cut(self) -> Tensor:
        """Which pairs share a cluster with one that is not returned."""
        return torch.from_numpy(self.task.solutions[-1].cut)

    @property
    def blocks(self) -> Array:
        """A number for each pair, which those in one block of T share."""
        return self.task.blocks(0)

    def copies_at_cut(self) -> int:
        with torch.no_grad(), private.suspended():
            return self.task.solutions[-1].copies_at_cut() // self.settings.copies

    def mass_times(self, B: Tensor) -> Tensor:
        return B if self.M is None else self.M.apply(self.M.params, B)

    def as_start(self, vectors: Tensor) -> Tensor:
        """The result's vectors, as the field X holds a start."""
        return vectors

    def result(self, values: Tensor, vectors: Tensor) -> EigResult:
        """Round to the result's type, and act on a failure."""
        info = no_report(vectors, values.shape[-1]) if self.is_empty else self.info
        result = EigResult(values.real.to(self.dtype), rounded(vectors, self.dtype), info)
        act_on_failure(result, self.settings.on_failure)
        return result


def act_on_failure(result: EigResult | SvdResult, on_failure: str) -> None:
    if result.info.status not in (Status.converged, Status.stopped):
        if on_failure == "raise":
            raise ConvergenceError(failure_message(result.info), result)
        if on_failure == "warn":
            warn(failure_message(result.info), ConvergenceWarning)
