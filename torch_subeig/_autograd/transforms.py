"""Living with torch.func and torch.compile."""

from __future__ import annotations

import functools
import inspect
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from .._support import torch_private as private
from .._support.constants import Array
from .._support.tensors import plain
from .._support.transfers import upload

P = ParamSpec("P")
R = TypeVar("R")
_one_stance = threading.RLock()  # the compiler's is global


def differentiated(tensors: Iterable[Tensor]) -> bool:
    """Whether any derivative or transform may be asked of a function of these tensors."""
    if private.active() or private.in_dual_level():
        return True
    return torch.is_grad_enabled() and any(map(attrgetter("requires_grad"), tensors))


def refuse_nested_forward_mode() -> None:
    """torch drops the outer tangent of a custom `jvp`, which would give zeros in silence."""
    if private.forward_depth() > 1:
        raise NotImplementedError(
            "Forward mode over forward mode is not supported. Take one of the two derivatives in "
            "reverse mode, as torch.func.hessian does."
        )


def uncompiled(function: Callable[P, R]) -> Callable[P, R]:
    """Keep torch.compile out of a function, without paying for Dynamo's import otherwise."""
    hidden: list[Callable[P, R]] = []

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if not private.compiler_is_loaded():
            return function(*args, **kwargs)
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        if not hidden:
            hidden.append(torch.compiler.disable(function))
        return hidden[0](*args, **kwargs)

    return wrapper


@contextmanager
def eagerly() -> Iterator[None]:
    """Inside, a compiled function runs as it was written."""
    if not private.compiler_is_loaded():
        yield
        return
    with _one_stance, torch.compiler.set_stance("force_eager"):
        yield


class Function(torch.autograd.Function):
    """Dynamo would enter the backward rules, if a compiled function calls `backward`."""

    def __init_subclass__(cls) -> None:
        if "backward" in vars(cls):
            cls.backward = staticmethod(uncompiled(cls.backward))  # type: ignore[method-assign]

    @classmethod
    def apply(cls, *args: Any) -> Any:
        return super().apply(*args) if private.active() else private.apply_plainly(cls, args)


class Looped(Function):
    """A Function that `vmap` runs once per member: kernels and solvers take one matrix."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # torch would otherwise work out the signature at every call.
        forward: Any = cls.forward
        if "forward" in vars(cls):
            forward.__signature__ = inspect.signature(forward)

    @classmethod
    def apply(cls, *args: Any) -> Any:
        """Where nothing is recorded, as in a first backward pass, autograd's cost is spared."""
        given, tensors = list(args), []
        for place, argument in enumerate(args):
            if isinstance(argument, Tensor):
                given[place] = plain("A derivative", argument)
                tensors.append(given[place])
        return super().apply(*given) if differentiated(tensors) else cls.forward(*given)

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Any, Any]:
        results = [
            cls.apply(
                *(a if d is None else a.select(d, i) for a, d in zip(args, in_dims, strict=True))
            )
            for i in range(info.batch_size)
        ]
        if isinstance(results[0], Tensor):
            return torch.stack(results), 0
        return tuple(map(torch.stack, zip(*results, strict=True))), (0,) * len(results[0])


def in_front(size: int, args: Iterable[Any], in_dims: Iterable[int | None]) -> list[Any]:
    """The arguments of a `vmap` rule, with its dimension first in every tensor."""
    return [
        a
        if not isinstance(a, Tensor)
        else a.expand(size, *a.shape)
        if d is None
        else a.movedim(d, 0)
        for a, d in zip(args, in_dims, strict=True)
    ]


def save(ctx: Any, *tensors: Tensor) -> None:
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


def beside(found: Array, result: Tensor) -> Tensor:
    """What a solve has found on the host, as a constant beside its result. Under `vmap` the array
    has all the members in front, and the tensor is batched as the result is."""
    return _Beside.apply(found, result.detach())


class _Beside(Looped):
    @staticmethod
    def forward(found: Array, result: Tensor) -> Tensor:
        return upload(found.copy(), result.device)

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Any, Any]:
        return cls.apply(*args), 0

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> None:
        return None
