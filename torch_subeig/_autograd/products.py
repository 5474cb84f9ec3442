"""Differentiable products. Only that for a dense matrix forms an n x n array."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._kernels.csr import Csr, Pattern
from .._kernels.dispatch import kernels_for
from .._kernels.entries import ENTRIES, Derivative
from .params import partial_derivatives
from .transforms import Function, Looped, in_front, save

Form = Callable[[Tensor, Tensor], Tensor]  # trace(U^T A V)


class _Bilinear(Looped):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.pattern = inputs[0]
        save(ctx, *inputs[1:])

    @classmethod
    def jvp(cls, ctx: Any, _: None, d_left: Tensor, d_right: Tensor) -> Tensor:
        left, right = ctx.saved_tensors
        return cls.apply(ctx.pattern, d_left, right) + cls.apply(ctx.pattern, left, d_right)


class SparseProduct(_Bilinear):
    """(A + A^T) B / 2, for the A with these values on the pattern."""

    @staticmethod
    def forward(pattern: Pattern, values: Tensor, B: Tensor) -> Tensor:
        multiply, B = kernels_for(B.device).csr_matmul, B.contiguous()
        transposed, order = pattern.transposed
        product = multiply(Csr(pattern, values.contiguous()), B)
        return product.add_(multiply(Csr(transposed, values[order]), B)).div_(2)

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[None, Tensor, Tensor]:
        values, B = ctx.saved_tensors
        return (
            None,
            SparseOuter.apply(ctx.pattern, G, B),
            SparseProduct.apply(ctx.pattern, values, G),
        )


class SparseOuter(_Bilinear):
    """(U V^T + V U^T) / 2 on the pattern."""

    @staticmethod
    def forward(pattern: Pattern, U: Tensor, V: Tensor) -> Tensor:
        return kernels_for(U.device).sparse_gradient(pattern, U.contiguous(), V.contiguous())

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[None, Tensor, Tensor]:
        U, V = ctx.saved_tensors
        return None, SparseProduct.apply(ctx.pattern, g, V), SparseProduct.apply(ctx.pattern, g, U)


class DenseOuter(_Bilinear):
    """(U V^T + V U^T) / 2 for two batches of one shape and type. A type stands for the pattern."""

    @staticmethod
    def forward(dtype: torch.dtype, U: Tensor, V: Tensor) -> Tensor:
        blocks = (B.reshape(-1, *B.shape[-2:]).contiguous() for B in (U, V))
        left, right = blocks
        return kernels_for(U.device).symmetric_outer(left, right, dtype).view(*U.shape[:-1], -1)

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[None, Tensor, Tensor]:
        U, V = ctx.saved_tensors
        G = (G.double() + G.mT) / 2
        return None, G @ V, G @ U

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Any, Any]:
        return cls.apply(*in_front(info.batch_size, args, in_dims)), 0


class SegmentGram(_Bilinear):
    """U^T V on each segment of the rows. The segments' offsets stand for the pattern."""

    @staticmethod
    def forward(offsets: Tensor, U: Tensor, V: Tensor) -> Tensor:
        return kernels_for(U.device).segment_gram(offsets, U.contiguous(), V.contiguous())

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[None, Tensor | None, Tensor | None]:
        (U, V), (_, left, right) = ctx.saved_tensors, ctx.needs_input_grad
        U_bar = SegmentRotate.apply(ctx.pattern, V, G.mT) if left else None
        return None, U_bar, SegmentRotate.apply(ctx.pattern, U, G) if right else None


class SegmentRotate(_Bilinear):
    """X S[s] on each segment s of the rows."""

    @staticmethod
    def forward(offsets: Tensor, X: Tensor, S: Tensor) -> Tensor:
        return kernels_for(X.device).segment_rotate(offsets, X.contiguous(), S)

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[None, Tensor | None, Tensor | None]:
        (X, S), (_, left, right) = ctx.saved_tensors, ctx.needs_input_grad
        X_bar = SegmentRotate.apply(ctx.pattern, G, S.mT) if left else None
        return None, X_bar, SegmentGram.apply(ctx.pattern, X, G) if right else None


def entries(terms: Tensor, U: Tensor, V: Tensor, W: Tensor) -> Tensor:
    """The sums over j of U[left, j] V[right, j] W[owner, j, :]. See _kernels/entries.py."""
    return _Entries.apply(Derivative(terms, ENTRIES, (terms.shape[1], W.shape[2])), U, V, W)


class _Entries(Looped):
    """Any derivative of that file's sum, from the three other factors."""

    @staticmethod
    def forward(of: Derivative, first: Tensor, second: Tensor, third: Tensor) -> Tensor:
        others = [B.contiguous() for B in (first, second, third)]
        return kernels_for(first.device).entries(of, others)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.of = inputs[0]
        save(ctx, *inputs[1:])

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor | None, ...]:
        factors, needed = [B.conj() for B in ctx.saved_tensors], list(ctx.needs_input_grad[1:])
        factors.insert(ctx.of.place, G.contiguous())
        needed.insert(ctx.of.place, False)
        gradients: list[Tensor | None] = [None] * 4
        for place in filter(needed.__getitem__, range(4)):
            of = Derivative(ctx.of.terms, place, factors[place].shape)
            gradients[place] = _Entries.apply(of, *factors[:place], *factors[place + 1 :])
        del gradients[ctx.of.place]
        return None, *gradients

    @staticmethod
    def jvp(ctx: Any, _: None, *changes: Tensor) -> Tensor:
        factors = ctx.saved_tensors
        first, second, third = (
            _Entries.apply(ctx.of, *factors[:j], change, *factors[j + 1 :])
            for j, change in enumerate(changes)
        )
        return first + second + third


class Reordered(Looped):
    """B[order], for a permutation with its inverse. Backward then gathers too, which is faster than
    the sums of `index_select`."""

    @staticmethod
    def forward(B: Tensor, order: Tensor, inverse: Tensor) -> Tensor:
        return B.contiguous().index_select(0, order)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.orders = inputs[1:]

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor | None, ...]:
        return Reordered.apply(G, *ctx.orders[::-1]), None, None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, *_: Any) -> Tensor:
        return Reordered.apply(change, *ctx.orders)


class OperatorOuter(Function):
    """The gradient of a `form` in the params that it closes over.

    U and V depend on those params too. They are detached here, so that this derivative stays a
    partial one. `setting` makes the context in which the form's graph is differentiated.
    """

    @staticmethod
    def _gradients(
        form: Form,
        U: Tensor,
        V: Tensor,
        params: Any,
        differentiable: bool,
    ) -> tuple[Tensor, ...]:
        trace = form(U, V)
        gradients: Any = [None] * len(params)
        if trace.requires_grad:
            gradients = partial_derivatives(
                [trace], params, [torch.ones_like(trace)], differentiable
            )
        if all(gradient is None for gradient in gradients):
            raise RuntimeError(
                "The Operator's matmul does not depend differentiably on any of its params. "
                "It must use those very tensors, in torch operations."
            )
        return tuple(
            torch.zeros_like(p) if g is None else g for g, p in zip(gradients, params, strict=True)
        )

    @staticmethod
    def forward(
        ctx: Any,
        form: Form,
        setting: Any,
        U: Tensor,
        V: Tensor,
        *params: Tensor,
    ) -> Any:
        ctx.form, ctx.setting, ctx.params = form, setting, params
        ctx.save_for_backward(U, V)
        with torch.enable_grad(), setting():
            return OperatorOuter._gradients(form, U.detach(), V.detach(), params, False)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        U, V = (block.detach().requires_grad_() for block in ctx.saved_tensors)
        with torch.enable_grad(), ctx.setting():
            gradients = OperatorOuter._gradients(ctx.form, U, V, ctx.params, True)
            total = torch.stack(
                [(g * c.conj()).real.sum() for g, c in zip(gradients, cotangents, strict=True)]
            )
            found = partial_derivatives(
                [total], (U, V, *ctx.params), [torch.ones_like(total)], False
            )
        sources = (*ctx.saved_tensors, *ctx.params, *cotangents)
        return None, None, *(None if g is None else _Final.apply(g, *sources) for g in found)


class _Final(Function):
    """A second derivative, tied to its sources. `once_differentiable` is not, and so lets a third
    derivative come out as zero."""

    @staticmethod
    def forward(ctx: Any, derivative: Tensor, *sources: Tensor) -> Tensor:
        return derivative.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> Any:
        raise NotImplementedError(
            "An Operator has first and second derivatives only. For a product with a Hessian, use "
            "torch.autograd.functional.vhp."
        )
