"""The entries of I - D^-1/2 W D^-1/2 and the roots of the degrees, as one step of autograd."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._autograd.transforms import Looped, differentiated, save
from .._kernels.dispatch import REFERENCE, kernels_for
from .._kernels.graphs import Edges, both_directions, sum_at


class NormalizedLaplacian(Looped):
    """It is a function of the `given` weights. The others follow from those, and come detached."""

    @staticmethod
    def forward(
        edges: Edges, given: Tensor | None, weights: Tensor, degrees: Tensor
    ) -> tuple[Tensor, Tensor]:
        return kernels_for(weights.device).normalized_laplacian(edges, weights, degrees)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.edges = inputs[0]
        save(ctx, *output)

    @staticmethod
    def backward(ctx: Any, values_bar: Tensor, roots_bar: Tensor) -> tuple[Tensor | None, ...]:
        """The reference can be differentiated in turn."""
        tensors = *ctx.saved_tensors, values_bar.contiguous(), roots_bar.contiguous()
        kernels = REFERENCE if differentiated(tensors) else kernels_for(values_bar.device)
        return None, kernels.laplacian_gradient(ctx.edges, *tensors), None, None

    @staticmethod
    def jvp(ctx: Any, _: None, change: Tensor, *unused: Any) -> tuple[Tensor, Tensor]:
        (values, roots), (_, rows, columns, *_) = ctx.saved_tensors, ctx.edges
        d_weights = torch.add(*both_directions(ctx.edges, change)) / 2
        growth = sum_at(rows, d_weights, len(roots)) / (2 * roots**2)  # of the roots, relatively
        d_values = d_weights / (roots[rows] * roots[columns])
        d_values = d_values + values * (growth[rows] + growth[columns]) * (rows != columns)
        return -d_values, growth * roots
