"""The lowest pairs of many small dense matrices, with gradients that clusters cannot break."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._constants import EPSILON
from .._core.search import VALUE_ROUNDING
from .._derivatives.clusters import turns_are_noise

# Below this many multiply-adds in all, starting threads costs more than they save.
_LEAST_THREADED_WORK = 1e6


def diagonalize(stacks: list[Tensor]) -> list[tuple[Tensor, Tensor]]:
    """`eigh` of each stack. On the CPU it takes one matrix at a time, so threads share them."""
    stacks = [stack.detach() for stack in stacks]
    work = sum(stack.numel() * stack.shape[-1] for stack in stacks)
    threads = torch.get_num_threads()
    if work < _LEAST_THREADED_WORK or threads == 1 or not stacks[0].is_cpu:
        return [torch.linalg.eigh(stack) for stack in stacks]
    with ThreadPoolExecutor(threads) as pool:
        jobs = [
            [pool.submit(torch.linalg.eigh, part) for part in stack.chunk(threads)]
            for stack in stacks
        ]
    results = [[job.result() for job in parts] for parts in jobs]
    return [
        (torch.cat([r[0] for r in parts]), torch.cat([r[1] for r in parts])) for parts in results
    ]


class LowestPairs(torch.autograd.Function):
    """T and X for the k lowest pairs of A, given all of them: the rule of `eigenpairs.py`.

    As there, values form a cluster if their errors overlap, in float64 and in a result whose type
    has this `epsilon`. And those of the k that are within `share` of their greatest share a block.
    """

    @staticmethod
    def forward(
        ctx: Any, A: Tensor, values: Tensor, V: Tensor, k: int, epsilon: float, share: float
    ) -> Any:
        ctx.save_for_backward(values, V)
        ctx.epsilon, ctx.share = epsilon, share
        return torch.diag_embed(values[:, :k]), V[..., :k].clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, T_bar: Tensor, X_bar: Tensor) -> Any:
        values, V = ctx.saved_tensors
        k, N = X_bar.shape[-1], V.mT @ X_bar
        gaps = values[:, None, :k] - values[:, :, None]
        radii = VALUE_ROUNDING * EPSILON / 2 * values[:, -1:] + ctx.epsilon * values.abs()
        same = gaps.abs() <= radii[:, None, :k] + radii[:, :, None]
        same[:, :k] |= gaps[:, :k].abs() <= ctx.share * values[:, k - 1, None, None]
        loads = torch.linalg.vector_norm(N, dim=1)
        noise = turns_are_noise(ctx.epsilon, N[:, :k], torch.ones_like(loads), loads)
        C = torch.where(same, 0, N / gaps)
        C[:, :k] = torch.where(same[:, :k], T_bar, torch.where(noise, 0, C[:, :k]))
        G = V @ C @ V[..., :k].mT
        return (G + G.mT) / 2, None, None, None, None, None
