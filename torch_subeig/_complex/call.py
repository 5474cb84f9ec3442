"""A call with a complex argument."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd.transforms import Looped, in_front
from .._call import Call
from .._core.options import Chebyshev, Davidson, MethodOptions, Preconditioned
from .._core.order import SIGN_SEED
from .._core.search import FULL_ACCURACY
from .._derivatives.watching import watched_phases
from .._inputs.forms import OperatorForm
from .._inputs.layout import Layout
from .._inputs.products import preconditioned
from .._inputs.real_form import on_real_blocks, real_form, to_complex, to_real
from .._inputs.settings import Settings
from .._inputs.tensors import is_complex
from .._kernels.precision import without_autocast
from .._operators.rows import Rows
from .._result import Info, Status
from .._solver.stage import WarmStart
from .._solver.task import Closeness
from .._support.constants import EPSILON, Array
from .._support.errors import EntryError
from .._support.transfers import upload
from .pairing import Pairing, interim_report, pair, paired_report


def parse_call(
    A: Any, X: Any, M: Any, settings: Settings, known: Layout | None = None, beside: Any = None
) -> Call:
    """`Call.parse`, for real or complex arguments."""
    if not (settings.copies > 1 or any(map(is_complex, (A, X, M, settings.orthogonal_to)))):
        return Call.parse(A, X, M, settings, known, beside)
    if settings.steps is not None:
        raise TypeError("steps takes only real arguments. For complex ones, leave it out.")
    return ComplexCall.parse(A, X, M, _doubled(settings), known, beside)


def _doubled(settings: Settings) -> Settings:
    callback = settings.callback
    return replace(
        settings,
        copies=2,
        k=settings.k and 2 * settings.k,
        method=_doubled_method(settings.method),
        callback=callback and (lambda info: callback(interim_report(info))),
    )


def _doubled_method(method: MethodOptions) -> MethodOptions:
    def real(apply: Any) -> Any:
        multiply = partial(preconditioned, apply)
        return None if apply is None else partial(on_real_blocks, "The preconditioner", multiply)

    if isinstance(method, Chebyshev):
        return replace(method, guard=method.guard and 2 * method.guard)
    if isinstance(method, Preconditioned):
        return Preconditioned(real(method.apply))
    if isinstance(method, Davidson):
        return Davidson(real(method.preconditioner), method.max_basis and 2 * method.max_basis)
    return method


class ComplexCall(Call):
    """Its fields are those of the real form. Its methods take and return complex blocks."""

    pairing: Pairing
    _info: Info

    @property
    def info(self) -> Info:
        return self._info

    def as_start(self, vectors: Tensor) -> Tensor:
        return real_form(vectors)

    def mass_times(self, B: Tensor) -> Tensor:
        return B if self.M is None else to_complex(super().mass_times(to_real(B)))

    @property
    def blocks(self) -> Array:
        return np.take_along_axis(super().blocks, self._chosen.numpy(), -1)

    @property
    def values(self) -> Array:
        return self.pairing.values.reshape(self._chosen.shape)

    @property
    def cut(self) -> Tensor:
        return super().cut.gather(-1, self._chosen)

    @property
    def _chosen(self) -> Tensor:
        return torch.from_numpy(self.pairing.chosen).view(self._info.clusters.shape)

    def solve(
        self, closeness: Closeness | None = None, warm_start: WarmStart | None = None
    ) -> tuple[Tensor, Tensor]:
        if self.is_empty:
            return super().solve(closeness)
        start, settings = self.X, self.settings
        try:
            found, W = self._solve(start, closeness, warm_start)
            if tighter := self._tighter_tolerance():
                self.X, self.settings = W, replace(settings, tol=tighter, k=W.shape[-1])
                found, _ = self._solve(start, closeness, warm_start)
        except EntryError as error:
            raise error.in_complex_terms() from None
        finally:
            self.X, self.settings = start, settings
        return found

    def _tighter_tolerance(self) -> float | None:
        """In a cluster, the residuals of a combination's terms may add up to more than `tol`."""
        tol, worst = self.settings.tol, float(self._info.residuals.max())
        if tol is None or worst <= tol or self._info.status != Status.converged:
            return None
        operators = [form for form in (self.A, self.M) if isinstance(form, OperatorForm)]
        precision = max([EPSILON, *(torch.finfo(form.dtype).eps for form in operators)])
        tighter = max(tol**2 / worst / 2, FULL_ACCURACY * precision / EPSILON)
        return tighter if tighter < tol else None

    def _solve(
        self, start: Tensor | None, closeness: Closeness | None, warm_start: WarmStart | None
    ) -> tuple[tuple[Tensor, Tensor], Tensor]:
        """The result, and the real form's vectors. C is a constant of the derivatives: they turn
        no vector within its cluster, which is also `eigh`'s choice of phase."""
        T, W = super().solve(closeness, warm_start)
        Z, k = to_complex(W), W.shape[-1] // 2
        with without_autocast(W.device):
            with torch.no_grad():
                MZ = self.mass_times(Z.detach()).detach()
                start = None if self.settings.sort else start
                S = None if start is None else to_complex(start[..., : 2 * k : 2].to(W))
            C, GC, values = _Combination.apply(self, Z.detach(), MZ, S)
            change = T - T.detach()  # zero, with the derivatives
            if closeness is None:
                values = values + (change[..., None] * (GC.conj() * C).real).sum(-2)
                groups = self._info.clusters
                return watched_phases(self.task.epsilon, groups, values, Z @ C), W.detach()
            return (torch.diag_embed(values) + GC.mH @ change.to(C.dtype) @ C, Z @ C), W.detach()

    def pair(self, Z: Tensor, MZ: Tensor, S: Tensor | None) -> tuple[Tensor, ...]:
        """C, G C and the values."""
        solved, (n, width) = self.task.solutions[-1], Z.shape[-2:]
        reference = Rows(n, Z.device).random(1, SIGN_SEED).to(Z.dtype) if S is None else S
        products = Z.mH @ MZ, reference.mH @ MZ
        G, overlap = (B.numpy(force=True).reshape(-1, *B.shape[-2:]) for B in products)
        values = solved.values.reshape(-1, width)
        self.pairing = found = pair(G, values, overlap, self.settings.goal, S is None)
        self._info = paired_report(solved.info, found)
        C, GC = (B.reshape(*Z.shape[:-2], width, -1) for B in (found.C, found.GC))
        return tuple(upload(each, Z.device) for each in (C, GC, self.values.copy()))


class _Combination(Looped):
    """`ComplexCall.pair`, on plain tensors that hold all of `vmap`'s members."""

    @staticmethod
    def forward(call: ComplexCall, Z: Tensor, MZ: Tensor, S: Tensor | None) -> tuple[Tensor, ...]:
        return call.pair(Z, MZ, S)

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Any, Any]:
        call, Z, MZ, S = in_front(info.batch_size, args, in_dims)
        S = S if S is None else S[(slice(None), *[None] * (Z.ndim - S.ndim))]
        return cls.apply(call, Z, MZ, S), (0, 0, 0)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> tuple[None, ...]:
        return None, None, None
