"""The paper's step as a kernel: its state, and its reference, which follows the paper's text.

With H orthogonal and its first K columns those of X, and V = H^T (A X - X D):

    e_ij = v_ij / (d_j - d_i)  for i <= K,     e_ij = v_ij / (d_j - shift)  for i > K,     X += H E

csrc/wy_head.h has the same step in two sweeps.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.constants import TINY, Array
from .._support.transfers import download, upload


class Control(NamedTuple):
    """A run of steps. It stops before one that is not its first if the residuals meet their goals,
    if X needs repair, or if the last correction was small enough, grew, or was not finite."""

    shift: float
    delta: float  # values this close are a cluster
    coupling: float  # and so are those whose v_ij exceeds this share of their gap
    unresolved: float  # a cluster needs repair if its v_ij exceeds this, and much of a residual
    skew: float  # and so does an X that is further from orthonormal
    size_goal: float
    growth: float  # a correction grew if it exceeds this, and twice the `least`
    steps: float
    # These change as it runs.
    least: float = math.inf
    done: float = 0
    halting: float = 0
    stopped: float = 0


class WyState:
    """All the small arrays of a run, in one float64 tensor on the device."""

    def __init__(
        self, control: Control, values: Array, goals: Array, wanted: Array, device: torch.device
    ) -> None:
        """`values` are guesses of the Rayleigh quotients. `wanted` masks the correction's size."""
        self.k, self.steps = k, steps = len(values), int(control.steps)
        self._sizes = len(control), 3 * k, (steps + 1) * (k + 1), (4 * k + 2) * k, (4 * k + 4) * k
        start = np.zeros(sum(self._sizes))
        start[: len(control) + 3 * k] = np.concatenate([control, values, goals, wanted])
        self.data = upload(start, device)
        self.parts = self.data.split(self._sizes)  # control, columns, log, sums, work

    def read(self) -> tuple[Control, Array, Array]:
        """The control, the values, and a row for each X so far: its residuals, and then the size
        of the correction that followed. It waits for the device."""
        data = download(self.data[: sum(self._sizes[:3])])
        first = self._sizes[0]
        control = Control(*data[:first].tolist())
        log = data[first + 3 * self.k :].reshape(-1, self.k + 1)
        return control, data[first : first + self.k], log[: int(control.done) + 1]

    @property
    def stopped(self) -> bool:
        return bool(self.parts[0][-1])


class Shard(NamedTuple):
    """Which rows a process holds, and the sum over all processes."""

    first: int = 0
    total: Callable[[Tensor], Tensor] | None = None


class Reflector:
    """The orthogonal H = I - Y T Y^T whose first K columns are X diag(signs)."""

    def __init__(self, kernels: Any, X: Tensor, direct: bool, shard: Shard) -> None:
        self._kernels, self._total, K = kernels, shard.total, X.shape[1]
        self._own = slice(min(shard.first, K), min(shard.first + len(X), K))  # rows of the head
        own = self._own.stop - self._own.start
        head = X.new_zeros(K, K)
        head[self._own] = X[:own]
        head = head if shard.total is None else shard.total(head)
        identity = torch.eye(K, dtype=X.dtype, device=X.device)
        # H departs from orthogonality by epsilon over the square of Y1's least singular value.
        if direct and torch.linalg.svdvals(head - identity)[-1] >= 0.1:
            self._Y, self._signs = X.clone(), X.new_ones(K)
            self._Y[:own] -= identity[self._own]
            self._T = -torch.linalg.inv(head - identity).T
            return
        Y, _, self._T, self._signs = kernels.modified_lu(torch.cat([head, X[own:]]))
        self._Y = Y if own == K else torch.cat([Y[self._own], Y[K:]])

    def apply(self, B: Tensor, transpose: bool = False) -> Tensor:
        """H B or H^T B, in place."""
        kernels, Y, T = self._kernels, self._Y, self._T
        if self._total is None:
            return kernels.apply_h(Y, T, B, transpose, out=B)
        return B.sub_(
            kernels.rotate(Y, (T.T if transpose else T) @ self._total(kernels.gram(Y, B)))
        )

    def set_head(self, E: Tensor, coefficients: Tensor) -> None:
        """Make the first K rows of E such that H E holds X times the `coefficients`."""
        E[: self._own.stop - self._own.start] = (self._signs[:, None] * coefficients)[self._own]


def reference_step(
    kernels: Any,
    X: Tensor,
    W: Tensor,
    state: WyState,
    tail: Tensor | None,
    direct: bool = False,
    shard: Shard | None = None,
) -> None:
    """The `wy_step` kernel, on the given kernels' modified LU and apply-H.

    It can also build H `direct`ly, as Y = X - I, and run on a `shard` of the rows.
    """
    shard, k, control = shard or Shard(), state.k, Control(*state.parts[0].tolist())
    if control.stopped:
        return
    total = shard.total or torch.clone
    (values, goals, wanted), log = state.parts[1].view(3, k), state.parts[2].view(-1, k + 1)
    sums = total(kernels.residual(X, W, values))
    values += sums[1] / sums[0]
    R = torch.addcmul(W, X, values, value=-1)
    G, C = total(torch.cat([kernels.gram(X, X, True), kernels.gram(X, R)])).split(k)
    step, identity = int(control.done), torch.eye(k, dtype=X.dtype, device=X.device)
    log[step, :k] = (total(R.square().sum(0)) / G.diagonal()).sqrt()
    gaps, strength = values - values[:, None], torch.maximum(C.abs(), C.abs().T)
    clustered = (gaps.abs() <= control.delta) | (strength > control.coupling * gaps.abs())
    unresolved = (
        (clustered & (strength > control.unresolved) & (4 * strength > log[step, :k]))
        .fill_diagonal_(False)
        .any()
    )
    needs_repair = unresolved or not (G - identity).abs().max() <= control.skew
    met = (log[step, :k] <= goals).all()
    if step >= control.steps or (step and (met or needs_repair or control.halting)):
        state.parts[0][-1] = 1
        return
    H, d = Reflector(kernels, X, direct, shard), values - control.shift
    E = H.apply(
        R.mul_(torch.where(d.abs() > TINY, 1 / d, 0)) if tail is None else tail.clone(), True
    )
    # The symmetric part holds the diagonal and beta_ij = -x_i.x_j / 2. Taking it from X^T X for
    # every pair keeps X orthogonal where a gap is barely above delta.
    H.set_head(E, torch.where(clustered, 0, (C + C.T) / (2 * gaps)) + (identity - G) / 2)
    size = log[step, k] = math.sqrt(total(E.square().sum(0)) @ wanted)
    X += H.apply(E)
    halting = not size > control.size_goal or size > max(2 * control.least, control.growth)
    control = control._replace(least=min(control.least, size), done=step + 1, halting=halting)
    state.parts[0].copy_(X.new_tensor(control))


def step_by_step(
    multiply: Callable[[Tensor], Tensor],
    step: Callable[[Tensor, Tensor, WyState], None],
    X: Tensor,
    W: Tensor,
    state: WyState,
) -> Tensor:
    """The `wy_steps` kernel for any product. On a GPU it queues them all, and does not wait."""
    step(X, W, state)
    for _ in range(state.steps):
        if X.is_cpu and state.stopped:
            break
        step(X, W := multiply(X), state)
    return W
