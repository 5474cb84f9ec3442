"""Evaluating a network so that it has three true derivatives, and stays as it was.

Torch's fused norms have a wrong third derivative, its fused weight norm a wrong second one, and
fused attention and compiled code have no second one. Each gives way to its formula here.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.overrides import TorchFunctionMode

from .._autograd.transforms import eagerly
from .._support import torch_private as private
from .tensors import promoted


@contextmanager
def plain_layers() -> Iterator[_Formulas]:
    """A module in training mode works on copies of its buffers, such as running statistics."""
    thread, seen = threading.get_ident(), set()

    def lend_copies(module: torch.nn.Module, _: Any) -> None:
        if module.training and threading.get_ident() == thread and module not in seen:
            seen.add(module)
            for name, buffer in [*module.named_buffers(recurse=False)]:
                if not buffer.requires_grad:
                    stack.callback(setattr, module, name, buffer)
                    setattr(module, name, buffer.clone())

    with ExitStack() as stack, eagerly(), sdpa_kernel(SDPBackend.MATH), _Formulas() as formulas:
        stack.enter_context(register_module_forward_pre_hook(lend_copies))
        yield formulas


class _Formulas(TorchFunctionMode):
    checkpointed = False  # that backward may repeat some of what has run

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.checkpointed |= private.may_be_checkpointed()
        return _FORMULAS.get(function, function)(*args, **kwargs or {})


def _standardised(x: Tensor, dims: Sequence[int], eps: float) -> Tensor:
    centred = (wide := promoted(x)) - wide.mean(tuple(dims), keepdim=True)
    return centred * (centred.square().mean(tuple(dims), keepdim=True) + eps).rsqrt()


def _affine(y: Tensor, weight: Tensor | None, bias: Tensor | None, x: Tensor, after: int) -> Tensor:
    """In the type of x, which has so many dimensions `after` those of the weight."""
    y = y if weight is None else y * weight.view(*weight.shape, *[1] * after)
    return (y if bias is None else y + bias.view(*bias.shape, *[1] * after)).to(x.dtype)


def _layer_norm(
    input: Tensor, normalized_shape: Any, weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Tensor:
    dims = range(-len(normalized_shape), 0)
    return _affine(_standardised(input, dims, eps), weight, bias, input, 0)


def _rms_norm(
    input: Tensor, normalized_shape: Any, weight: Any = None, eps: float | None = None
) -> Tensor:
    wide, dims = promoted(input), tuple(range(-len(normalized_shape), 0))
    eps = torch.finfo(wide.dtype).eps if eps is None else eps
    y = wide * (wide.square().mean(dims, keepdim=True) + eps).rsqrt()
    return _affine(y, weight, None, input, 0)


def _group_norm(
    input: Tensor, num_groups: int, weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Tensor:
    y = _standardised(input.reshape(len(input), num_groups, -1), [2], eps).reshape(input.shape)
    return _affine(y, weight, bias, input, input.ndim - 2)


def _by_channel(
    x: Tensor, dims: Sequence[int] | None, mean: Any, var: Any, weight: Any, bias: Any, eps: float
) -> Tensor:
    """By the statistics over these `dims`, or else by the stored ones."""
    if dims is not None:
        y = _standardised(x, dims, eps)
    else:
        scale = (promoted(var) + eps).rsqrt()
        y = _affine(promoted(x), scale, -mean * scale, promoted(x), x.ndim - 2)
    return _affine(y, weight, bias, x, x.ndim - 2)


def _batch_norm(
    input: Tensor,
    running_mean: Any,
    running_var: Any,
    weight: Any = None,
    bias: Any = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor:
    dims = [0, *range(2, input.ndim)] if training else None
    return _by_channel(input, dims, running_mean, running_var, weight, bias, eps)


def _instance_norm(
    input: Tensor,
    running_mean: Any = None,
    running_var: Any = None,
    weight: Any = None,
    bias: Any = None,
    use_input_stats: bool = True,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor:
    dims = range(2, input.ndim) if use_input_stats else None
    return _by_channel(input, dims, running_mean, running_var, weight, bias, eps)


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    return v * (g / torch.norm_except_dim(v, 2, dim))


_FORMULAS: dict[Any, Callable[..., Tensor]] = {
    functional.layer_norm: _layer_norm,
    functional.rms_norm: _rms_norm,
    functional.group_norm: _group_norm,
    functional.batch_norm: _batch_norm,
    functional.instance_norm: _instance_norm,
    private.fused_weight_norm: _weight_norm,
}
