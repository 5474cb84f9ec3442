"""How many entries a user's product reads, counted and never timed. Infinity means unknown."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._autograd.params import tensors_in
from .._autograd.transforms import eagerly
from .._support import torch_private as private

# Calls whose names hold these words leave torch, or do far more than read their arguments.
_OPAQUE = "numpy array data_ptr tolist dlpack grad backward linalg solve conv cdist attention"
_CALL_ENTRIES = 5_000  # a call of torch's takes as long as reading so many


def terms_of(A: Any) -> tuple[Any, ...]:
    """What one of SciPy's own operators is made of. A user's class may have any `args`."""
    return tuple(getattr(A, "args", ())) if type(A).__module__.startswith("scipy.") else ()


def entries_of_arrays(A: Any) -> float:
    """For one of SciPy's operators."""
    if hasattr(A, "nnz") or isinstance(A, np.ndarray):
        return float(getattr(A, "nnz", A.size))
    if np.isscalar(A):
        return 0.0
    return sum(map(entries_of_arrays, terms)) if (terms := terms_of(A)) else math.inf


def entries_of_tensors(multiply: Callable[[Tensor], Any], B: Tensor) -> float:
    """From one product. A compiled function runs uncompiled, or it would be compiled anew."""
    with eagerly(), _Count(B) as count:
        product = multiply(B)
    return count.entries if id(product) in count.derived else math.inf


class _Count(TorchFunctionMode):
    """It also follows what is made from the block, since foreign code would break that chain."""

    def __init__(self, B: Tensor) -> None:
        super().__init__()
        self.entries, self.derived = 0.0, WeakValueDictionary({id(B): B})

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result, name = function(*args, **kwargs or {}), getattr(function, "__name__", "")
        if any(word in name for word in _OPAQUE.split()) or "_ops" in type(function).__module__:
            self.entries = math.inf
        if self.entries < math.inf and (made := tensors_in(result)):
            given = tensors_in([args, [*(kwargs or {}).values()]])
            self.entries += _CALL_ENTRIES + max(map(_size, [*given, *made]))
            if any(id(tensor) in self.derived for tensor in given):
                self.derived.update({id(tensor): tensor for tensor in made})
        return result


def _size(tensor: Tensor) -> int:
    return tensor.numel() if tensor.layout == torch.strided else private.stored_count(tensor)
