"""refine and eigsh for a sparse matrix whose rows are spread over a ``torch.distributed`` group.

All ranks call together. Each passes its consecutive rows, in rank order; any number of rows will
do, even none. Bad input on one rank raises on all.
"""

from __future__ import annotations

import sys
from contextlib import nullcontext
from dataclasses import replace
from operator import attrgetter
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ._autograd.transforms import differentiated, uncompiled
from ._inputs import settings
from ._inputs.matrices import row_entries
from ._inputs.problem import Problem
from ._inputs.settings import Settings
from ._inputs.start import as_start
from ._kernels.costs import costs_for, fixed
from ._methods.options import Preconditioned
from ._operators.base import require_finite
from ._operators.layout import Layout, analyse
from ._operators.sharded import ShardedOperator, ShardedRows, gathered, together
from ._result import EigResult, Info
from ._solve.pairs import eigenpairs, result_of
from ._support.devices import device_of, on_device_of
from ._support.tensors import as_tensor, promoted, result_dtype

__all__ = ["eigsh", "refine"]


@uncompiled
@on_device_of("A_rows", "X_rows")
def refine(A_rows: Any, X_rows: Any, group: Any = None, **options: Any) -> EigResult:
    """``torch_subeig.refine``, sharded by rows.

    Every rank gets the same eigenvalues and report, and its own rows of the eigenvectors.
    Gradients reach each rank's stored values; all ranks must call ``backward``. The loss is taken
    to be the sum of the ranks' terms in the vectors, and their mean in the eigenvalues.

    Args:
        A_rows: This rank's rows, (n_local, n) with global column numbers: a CSR or COO tensor, or
            a SciPy sparse matrix.
        X_rows: This rank's rows of the start, or a ``DTensor`` sharded by rows.
        group: The process group. Default: the world.
        options: Keywords of ``refine``, the same on all ranks. ``M``, ``orthogonal_to``,
            ``extended`` and ``method="preconditioned"`` cannot be sharded, and raise.
    """
    return _solve(A_rows, True, X_rows, group, options)


@uncompiled
@on_device_of("A_rows")
def eigsh(A_rows: Any, k: int = 6, group: Any = None, **options: Any) -> EigResult:
    """``torch_subeig.eigsh``, sharded by rows like ``distributed.refine``.

    The random start does not depend on the sharding.
    """
    return _solve(A_rows, False, None, group, {"which": "largest_magnitude", **options, "k": k})


def _solve(A: Any, warm: bool, X: Any, group: Any, options: dict[str, Any]) -> EigResult:
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError("Call torch.distributed.init_process_group first, under torchrun.")
    device = device_of(A, X)
    # NCCL sends Python's objects from the current device, which a launcher does not set.
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        return _solve_together(A, warm, X, group, options)


def _solve_together(A: Any, warm: bool, X: Any, group: Any, options: dict[str, Any]) -> EigResult:
    chosen, layout, values, X = together(lambda: _read(A, warm, X, options), group)
    shared = {
        "the number of columns of A": layout.pattern.width,
        "the type of A": values.dtype,
        "whether A requires a gradient": differentiated([values]),
        "the columns and type of X": None if X is None else (X.shape[1], X.dtype),
        "the options": repr(replace(chosen, callback=None, progress=False)),
    }
    own = (
        layout.pattern.height,
        chosen.callback is not None,
        shared,
        fixed(costs_for(values.device)),
    )
    counts, callbacks, views, costs = zip(*gathered(own, group), strict=True)
    for what in shared:
        if any(view[what] != views[0][what] for view in views):
            raise ValueError(
                f"The ranks must agree on {what}, but have {[view[what] for view in views]}."
            )
    if sum(counts) != layout.pattern.width:
        raise ValueError(
            f"A must be square: it has {layout.pattern.width} columns, but the ranks' rows, "
            f"{list(counts)}, add up to {sum(counts)}."
        )
    if any(callbacks):
        callback = chosen.callback

        def joint_callback(info: Info) -> bool:
            return together(lambda: callback is not None and bool(callback(info)), group)

        chosen = replace(chosen, callback=joint_callback)
    matrix = ShardedOperator(
        layout,
        values,
        ShardedRows(list(counts), values.device, group, min(costs, key=attrgetter("memory"))),
    )
    dtype = chosen.dtype or result_dtype(values.dtype, *([] if X is None else [X.dtype]))
    problem = Problem(matrix, None, X, chosen, dtype)
    return result_of(problem, eigenpairs(problem))


def _read(
    A: Any, warm: bool, X: Any, options: dict[str, Any]
) -> tuple[Settings, Layout, Tensor, Tensor | None]:
    """Everything that a rank can check alone."""
    chosen = settings.parse(**{name: value for name, value in options.items() if name != "M"})
    chosen = replace(chosen, every_digit=True) if warm else chosen
    settings.require_checked(chosen, "The sharded solver")
    matrices = options.get("M"), chosen.orthogonal_to
    if (
        any(each is not None for each in matrices)
        or chosen.extended
        or chosen.side
        or chosen.is_complex
        or chosen.M_inverse is not None
        or isinstance(chosen.method, Preconditioned)
        or getattr(chosen.method, "preconditioner", None) is not None
    ):
        raise ValueError(
            'M, orthogonal_to, extended=True, "above", "below", complex types and preconditioning '
            "cannot be sharded. Scale a diagonal mass into A, or solve on one machine."
        )
    indices, compressed, values, shape = row_entries("A_rows", A, device_of(X))
    layout = analyse("A_rows", indices, compressed, promoted(values.detach()), shape)[0]
    require_finite("A_rows.values()", values.detach())
    if not warm:
        settings.require_goal(chosen)
        return chosen, layout, values, None
    X = as_start(_local_rows(X), shape[0], shape[1])
    if X.ndim != 2:
        raise ValueError(f"X_rows must be a matrix, not of shape {tuple(X.shape)}.")
    require_finite("X_rows", X)
    return chosen, layout, values, X


def _local_rows(X: Any) -> Tensor:
    module = sys.modules.get("torch.distributed.tensor")
    if module is not None and isinstance(X, module.DTensor):
        if tuple(X.placements) != (module.Shard(0),):
            raise ValueError(f"A DTensor X must be sharded by rows, not placed as {X.placements}.")
        with torch.no_grad():
            X = X.to_local()
    return as_tensor("X_rows", X)
