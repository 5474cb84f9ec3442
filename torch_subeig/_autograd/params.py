"""Derivatives in a user's own tensors, which other parts of a program use too."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from torch.overrides import TorchFunctionMode, has_torch_function

from .._support import torch_private as private


def partial_derivatives(
    results: Sequence[Tensor], params: Sequence[Tensor], weights: Any, differentiable: bool
) -> tuple[Tensor | None, ...]:
    """`autograd.grad`, which keeps the graph. Under a `TorchFunctionMode` it gets places in that,
    since tensors would switch the mode off while a checkpoint is repeated."""
    ends: Any = results
    sources: Any = params
    if has_torch_function(tuple(results)):
        with torch.inference_mode(False):
            ends, sources = ([*map(get_gradient_edge, each)] for each in (results, params))
    with _isolated(params):
        return torch.autograd.grad(ends, sources, weights, True, differentiable, allow_unused=True)


@contextmanager
def _isolated(params: Iterable[Tensor]) -> Iterator[None]:
    """Inside, `autograd.grad` gives partial derivatives in these tensors, even if one is computed
    from another. It neither runs their hooks nor adds to a retained gradient."""
    with ExitStack() as stack:
        for param in params:
            if hooks := private.hooks_of(param):
                stack.callback(hooks.update, dict(hooks))
                hooks.clear()
            if param.retains_grad:
                stack.callback(setattr, param, "grad", param.grad)
            if param.grad_fn is not None:
                stack.enter_context(param.grad_fn.register_prehook(partial(_stop, param.output_nr)))
        yield


def _stop(place: int, gradients: Sequence[Tensor | None]) -> tuple[Tensor | None, ...]:
    return tuple(g if j != place or g is None else g.detach() * 0 for j, g in enumerate(gradients))


def tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in tensors_in(item)]
    return [value] if isinstance(value, Tensor) else []


def with_sources(compute: Callable[[], tuple[Tensor, ...]]) -> tuple[tuple[Tensor, ...], ...]:
    """Its results, and the earlier tensors through which gradients leave them."""
    with _Reads() as reads:
        results = compute()
    pending: list[Any] = [(result.grad_fn, result.output_nr) for result in results]
    seen: dict[Any, Tensor | None] = {}
    while pending:
        if (edge := pending.pop())[0] is not None and edge not in seen:
            seen[edge] = reads.computed.get(edge, getattr(edge[0], "variable", None))
            pending += edge[0].next_functions if seen[edge] is None else ()
    return results, tuple(source for source in seen.values() if source is not None)


class _Reads(TorchFunctionMode):
    """It notes the tensors that were computed before it began, by their place in the graph."""

    def __init__(self) -> None:
        super().__init__()
        self.computed: dict[tuple[Any, int], Tensor] = {}
        self._first = private.next_node_number()

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        for tensor in tensors_in([args, [*(kwargs or {}).values()]]):
            if (node := tensor.grad_fn) is not None and private.node_number(node) < self._first:
                self.computed[node, tensor.output_nr] = tensor
        return function(*args, **kwargs or {})
