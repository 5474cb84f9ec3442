"""Products with the Hessian of a loss, by a backward pass through its gradient (Pearlmutter)."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.overrides import TorchFunctionMode

from .._autograd.params import partial_derivatives
from .._autograd.transforms import eagerly
from .._support import torch_private as private
from .._support.errors import GradientWarning, warn
from .._support.tensors import promoted

_REENTRANT = (
    "The loss passes through a reentrant checkpoint, which hides the curvature of any params that "
    "are used inside it. Pass use_reentrant=False."
)


class HessianProduct:
    """The loss is evaluated at the first product, and its graph serves all later ones."""

    def __init__(self, loss: Callable[[], Tensor], params: tuple[Tensor, ...]) -> None:
        self._loss, self._params = loss, params
        self._sizes = [param.numel() for param in params]
        self._narrowest = torch.float64  # of the types in the loss's graph, as under autocast
        self._repeats = False  # that a checkpoint runs its part of the loss again in each product

    @cached_property
    def _gradients(self) -> dict[int, Tensor]:
        """Those that are not constant, by the number of their param."""
        with torch.inference_mode(False), torch.enable_grad(), plain_layers() as formulas:
            value, self._repeats = self._loss(), formulas.checkpointed
            if not isinstance(value, Tensor) or value.numel() != 1 or value.is_complex():
                seen = f"{value.dtype} {tuple(value.shape)}" if isinstance(value, Tensor) else value
                raise TypeError(f"loss() must return a real tensor with one entry, not {seen}.")
            gradients: tuple[Tensor | None, ...] = ()
            if value.requires_grad:
                nodes = _nodes_behind(value)
                self._narrowest = _narrowest_type(nodes, self._params)
                gradients = _differentiable_gradients(value, self._params, nodes)
        if all(gradient is None for gradient in gradients):
            raise ValueError(
                "loss() does not depend on any of the params. It must compute the loss from those "
                "very tensors at each call, without detach() or no_grad()."
            )
        return {j: g for j, g in enumerate(gradients) if g is not None and g.requires_grad}

    def __call__(self, B: Tensor) -> Tensor:
        columns = [self._times(v) for v in B.reshape(len(B), -1).unbind(1)]
        product = columns[0] if len(columns) == 1 else torch.stack(columns, dim=1)
        if torch.is_grad_enabled():  # a constant Hessian has a derivative too, which is zero
            product = product + self._params[0].flatten()[:0].sum()
        elif torch.finfo(self._narrowest).eps > torch.finfo(B.dtype).eps:
            product = product.to(self._narrowest)  # its type tells the solver its precision
        return product.view(B.shape)

    def _times(self, v: Tensor) -> Tensor:
        gradients, pieces = self._gradients, v.split(self._sizes)
        if not gradients:
            return 0 * v
        weights = [pieces[j].reshape(g.shape).to(g.dtype) for j, g in gradients.items()]
        with plain_layers() if self._repeats else nullcontext():
            parts = partial_derivatives(
                [*gradients.values()], self._params, weights, torch.is_grad_enabled()
            )
        return torch.cat(
            [
                torch.zeros_like(piece) if part is None else part.to_dense().flatten().to(v.dtype)
                for part, piece in zip(parts, pieces, strict=True)
            ]
        )


def _nodes_behind(value: Tensor) -> set[Any]:
    nodes, pending = set(), [value.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in nodes:
            nodes.add(node)
            pending += [earlier for earlier, _ in node.next_functions]
    return nodes


def _narrowest_type(nodes: set[Any], params: tuple[Tensor, ...]) -> torch.dtype:
    """Among the results that depend on the params. A frozen layer before them adds no noise."""
    later: dict[Any, list[Any]] = {}
    for node in nodes:
        for earlier, _ in node.next_functions:
            later.setdefault(earlier, []).append(node)
    types, pending = (
        {torch.float64},
        [get_gradient_edge(p).node for p in params],
    )
    while pending:
        types.update(private.output_types(node := pending.pop()))
        pending += later.pop(node, ())
    inexact = [dtype.to_real() for dtype in types if dtype.is_floating_point or dtype.is_complex]
    return max(inexact, key=lambda dtype: torch.finfo(dtype).eps)


def _differentiable_gradients(
    value: Tensor, params: tuple[Tensor, ...], nodes: set[Any]
) -> tuple[Tensor | None, ...]:
    """A backward that autograd cannot follow would pass for one without curvature, so each custom
    Function is watched. The seed requires a gradient, so that all which it passes on must too."""
    custom: list[Any] = [
        node for node in nodes if isinstance(node, torch.autograd.function.BackwardCFunction)
    ]
    hooks = [node.register_hook(partial(_require_graph, node.name())) for node in custom]
    seed = torch.ones_like(value, requires_grad=bool(custom))
    checkpointed = any(map(private.is_reentrant_checkpoint, custom))
    try:
        gradients = partial_derivatives([value], params, [seed], True)
    except RuntimeError as error:
        if checkpointed:
            raise ValueError(_REENTRANT) from error
        raise
    finally:
        for hook in hooks:
            hook.remove()
    if checkpointed and any(gradient is None for gradient in gradients):
        raise ValueError(_REENTRANT)
    if checkpointed:
        warn(_REENTRANT, GradientWarning)
    return gradients


def _require_graph(name: str, passed_on: Any, received: Any) -> None:
    if not any(g is not None and g.requires_grad for g in received):
        return
    for g in passed_on:
        if g is not None and (private.is_error(g.grad_fn) or (not g.requires_grad and g.any())):
            raise ValueError(
                f"The loss passes through {name}, which has no second derivative: it is marked "
                "once_differentiable, or works outside autograd. The Hessian would lack its "
                "curvature. Compute that part by torch's own operations."
            )


# Evaluating a network so that it has three true derivatives, and stays as it was.
#
# Torch's fused norms have a wrong third derivative, its fused weight norm a wrong second one, and
# fused attention and compiled code have no second one. Each gives way to its formula here.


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
