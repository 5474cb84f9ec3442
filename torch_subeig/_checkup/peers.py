"""What a user would otherwise run on the same device, each at its best.

The iterative ones find the largest pairs from a start, to a residual of `goal`.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from importlib import import_module
from typing import Any

import torch
from torch import Tensor


def top_by_eigh(A: Tensor, k: int) -> tuple[Tensor, Tensor]:
    values, V = torch.linalg.eigh(A)
    return values[..., -k:], V[..., -k:]


def lobpcg(A: Tensor, X: Tensor, goal: float, seconds: float, largest: bool = True) -> Tensor:
    """Its own test is on another scale, so a tracker stops it at our residual, or in time."""
    deadline = time.perf_counter() + seconds

    def tracker(state: Any) -> None:
        done = state.ivars["istep"] and state.R[:, : X.shape[1]].norm(dim=0).max() < goal
        state.bvars["force_stop"] = bool(done) or time.perf_counter() > deadline

    options: dict[str, Any] = {"niter": 10**5, "tol": 1e-30, "tracker": tracker}
    return torch.lobpcg(A, X=X.to(A.dtype), largest=largest, **options)[1]


def cupy_eigsh(A: Tensor, X: Tensor, goal: float, largest: bool = True) -> Tensor:
    """It takes one start vector, so it gets the sum of the block. No entry is copied."""
    cupy, sparse = map(import_module, ("cupy", "cupyx.scipy.sparse"))
    if A.layout == torch.strided:
        matrix = cupy.from_dlpack(A)
    else:
        parts = A.values(), A.col_indices(), A.crow_indices()
        matrix = sparse.csr_matrix(tuple(map(cupy.from_dlpack, parts)), shape=tuple(A.shape))
    # CuPy's solver can be stopped only by a limit on its steps.
    _, V = import_module("cupyx.scipy.sparse.linalg").eigsh(
        matrix,
        X.shape[1],
        which="LA" if largest else "SA",
        v0=cupy.from_dlpack(X.sum(1, dtype=A.dtype)),
        maxiter=20_000,
        tol=goal,
    )
    return torch.from_dlpack(V)


def jax_step(loss: Callable[..., tuple[Any, Any]], given: Tensor) -> Callable[[], Any]:
    """The compiled gradient of `loss(jax.numpy, given)[0]`. The result runs it, and returns the
    loss's second part. JAX's `eigh` calls cuSOLVER's batched routine, which torch's does above
    order 32 only from 2.12 on."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax = import_module("jax")
    step = jax.jit(jax.grad(lambda array: loss(jax.numpy, array), has_aux=True))
    array = jax.numpy.from_dlpack(given)
    return lambda: jax.block_until_ready(step(array))[1]
