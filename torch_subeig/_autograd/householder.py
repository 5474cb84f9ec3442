"""The operators torch.ops.torch_subeig.modified_lu and apply_h, and their derivative rules.

Each rule serves twice: in a Function, which adds forward mode and `vmap`, and as the operator's
registered backward, which is what torch.compile can trace.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .._kernels.dispatch import kernels_for
from .._kernels.precision import without_autocast
from . import transforms

_library = torch.library.Library("torch_subeig", "DEF")
_library.define("modified_lu(Tensor Q) -> (Tensor, Tensor, Tensor, Tensor)")
_library.define("apply_h(Tensor Y, Tensor T, Tensor B, bool transpose=False) -> Tensor")


def check_tall(name: str, Q: Tensor) -> None:
    if Q.dtype not in (torch.float32, torch.float64) or Q.layout != torch.strided:
        raise TypeError(f"{name} must be dense float32 or float64, not {Q.layout} {Q.dtype}.")
    if Q.ndim != 2 or not 1 <= Q.shape[1] <= Q.shape[0]:
        raise ValueError(f"{name} must be n x k with 1 <= k <= n, not {tuple(Q.shape)}.")


def check_reflection(Y: Tensor, T: Tensor, B: Tensor) -> None:
    check_tall("Y", Y)
    n, k = Y.shape
    if T.shape != (k, k) or B.ndim != 2 or B.shape[0] != n:
        raise ValueError(
            f"With Y of shape {(n, k)}, T must be {(k, k)} and B ({n}, m), but they are "
            f"{tuple(T.shape)} and {tuple(B.shape)}."
        )
    if any((C.dtype, C.device, C.layout) != (Y.dtype, Y.device, Y.layout) for C in (T, B)):
        raise TypeError(
            "Y, T and B must be dense and share a dtype and a device, but are "
            + ", ".join(f"{C.dtype} on {C.device}" for C in (Y, T, B))
        )


def _adjacent(B: Tensor) -> Tensor:
    B = B.resolve_neg()
    return B if B.stride(1) == 1 else B.contiguous()


def _modified_lu(Q: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    check_tall("Q", Q)
    return kernels_for(Q.device).modified_lu(_adjacent(Q))


def _fake_modified_lu(Q: Tensor) -> tuple[Tensor, ...]:
    k = Q.shape[1]
    return Q.new_empty(Q.shape), Q.new_empty(k, k), Q.new_empty(k, k), Q.new_empty(k)


def _apply_h(Y: Tensor, T: Tensor, B: Tensor, transpose: bool = False) -> Tensor:
    check_reflection(Y, T, B)
    if not B.shape[1]:
        return B.new_empty(B.shape)
    return kernels_for(B.device).apply_h(_adjacent(Y), T, _adjacent(B), transpose).contiguous()


def _fake_apply_h(Y: Tensor, T: Tensor, B: Tensor, transpose: bool = False) -> Tensor:
    return B.new_empty(B.shape)


def modified_lu(Q: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Y, U, T and signs."""
    if torch.compiler.is_compiling():
        return torch.ops.torch_subeig.modified_lu(Q)
    transforms.refuse_nested_forward_mode()
    return ModifiedLU.apply(Q) if transforms.differentiated([Q]) else _modified_lu(Q)


def apply_h(Y: Tensor, T: Tensor, B: Tensor, transpose: bool) -> Tensor:
    if torch.compiler.is_compiling():
        return torch.ops.torch_subeig.apply_h(Y, T, B, transpose)
    transforms.refuse_nested_forward_mode()
    function = ApplyH.apply if transforms.differentiated([Y, T, B]) else _apply_h
    return function(Y, T, B, transpose)


class ModifiedLU(transforms.Looped):
    """With L the head of Y and F = L^-1 dQ1 U^-1: dL = L tril(F, -1) and dU = triu(F) U."""

    @staticmethod
    def forward(Q: Tensor) -> tuple[Tensor, ...]:
        return torch.ops.torch_subeig.modified_lu(Q)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(output[3])
        transforms.save(ctx, *output)

    @staticmethod
    def backward(ctx: Any, Y_bar: Tensor, U_bar: Tensor, T_bar: Tensor, _: Any) -> Tensor:
        Y, U, T, signs = ctx.saved_tensors
        k = U.shape[0]
        with without_autocast(Y.device):
            L = Y[:k]
            P = solve_triangular(L, T_bar, upper=False, left=False, unitriangular=True)
            tail = solve_triangular(U.mT, Y_bar[k:], upper=False, left=False)
            L_bar, U_bar = Y_bar[:k] - P.mT @ T, U_bar - P * signs - Y[k:].mT @ tail
            F = (L.mT @ L_bar).tril(-1) + (U_bar @ U.mT).triu()
            head = solve_triangular(L.mT, F, upper=True, unitriangular=True)
            return torch.cat([solve_triangular(U.mT, head, upper=False, left=False), tail])

    @staticmethod
    def jvp(ctx: Any, dQ: Tensor) -> tuple[Tensor | None, ...]:
        Y, U, T, signs = ctx.saved_tensors
        k = U.shape[0]
        with without_autocast(Y.device):
            L, scaled = Y[:k], solve_triangular(U, dQ, upper=True, left=False)
            F = solve_triangular(L, scaled[:k], upper=False, unitriangular=True)
            dL, dU = L @ F.tril(-1), F.triu() @ U
            dT = solve_triangular(L.mT, -dU * signs - T @ dL.mT, upper=True, left=False)
            return torch.cat([dL, scaled[k:] - Y[k:] @ F.triu()]), dU, dT, None


class ApplyH(transforms.Looped):
    @staticmethod
    def forward(Y: Tensor, T: Tensor, B: Tensor, transpose: bool) -> Tensor:
        return torch.ops.torch_subeig.apply_h(Y, T, B, transpose)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.transpose = inputs[3]
        transforms.save(ctx, *inputs[:3])

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor | None, ...]:
        return _apply_h_backward(ctx, G, apply_h)

    @staticmethod
    def jvp(ctx: Any, dY: Tensor, dT: Tensor, dB: Tensor, _: None) -> Tensor:
        Y, T, B = ctx.saved_tensors
        S, dS = (T.mT, dT.mT) if ctx.transpose else (T, dT)
        with without_autocast(Y.device):
            P = Y.mT @ B
            return dB - dY @ (S @ P) - Y @ (dS @ P + S @ (dY.mT @ B + Y.mT @ dB))


def _apply_h_backward(ctx: Any, G: Tensor, reflect: Any = None) -> tuple[Tensor | None, ...]:
    Y, T, B = ctx.saved_tensors
    Y_bar = T_bar = B_bar = None
    if ctx.needs_input_grad[2]:
        B_bar = (reflect or torch.ops.torch_subeig.apply_h)(Y, T, G, not ctx.transpose)
    if any(ctx.needs_input_grad[:2]):
        S = T.mT if ctx.transpose else T
        with without_autocast(Y.device):
            P, Q = Y.mT @ B, Y.mT @ G
            Y_bar = -(G @ (S @ P).mT + B @ (S.mT @ Q).mT)
            T_bar = -(P @ Q.mT if ctx.transpose else Q @ P.mT)
    return Y_bar, T_bar, B_bar, None


for _name, _real, _fake, _backward, _function in (
    ("modified_lu", _modified_lu, _fake_modified_lu, ModifiedLU.backward, ModifiedLU),
    ("apply_h", _apply_h, _fake_apply_h, _apply_h_backward, ApplyH),
):
    _library.impl(_name, _real, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torch_subeig::{_name}", _fake, lib=_library)
    torch.library.register_autograd(
        f"torch_subeig::{_name}", _backward, setup_context=_function.setup_context, lib=_library
    )
