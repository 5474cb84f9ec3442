"""Judging pairs by the graph that the user gave, where its weights span many decades.

The solver sees a rounded, symmetric matrix. That can differ from the graph in two ways. A degree
rounds away the light edges beside a heavy one; and the vectors of "rw" are the symmetric ones over
the roots of the degrees, which magnifies their rounding at a light node.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._kernels.graphs import sum_at
from .._methods.accuracy import ROW_SHARE, STIFF_SHARE, VALUE_SHARE
from .._support import torch_private as private
from .._support.constants import EPSILON
from .._support.errors import ConvergenceWarning, warn
from .edges import Graph


def is_uneven(graph: Graph) -> bool:
    """Whether some rows of D - W are small beside others, as `refine` reckons that."""
    degrees = private.unwrapped(graph.analysed.degrees).detach()
    if not len(degrees):
        return False
    return bool(((degrees > 0) & (degrees < STIFF_SHARE * degrees.max())).any())


def degree_excess(graph: Graph) -> Tensor:
    """What rounds each degree down. No eigenvalue of D - W then exceeds the graph's own, so that
    rounding cannot push a wanted pair out of sight."""
    rows, weights, degrees = graph.edges.rows, graph.weights.detach(), graph.degrees.detach()
    units = torch.nextafter(degrees, torch.full_like(degrees, math.inf)) - degrees
    rests = torch.fmod(weights, units[rows])  # the sum of all else is exact
    rest = sum_at(rows, rests, graph.n)
    return degrees - (sum_at(rows, weights - rests, graph.n) + (rest - torch.fmod(rest, units)))


def judge_values(graph: Graph, charge: float, values: Tensor, X: Tensor) -> None:
    """The values of D - W with its degrees rounded down are lower bounds. The sums over the edges
    of w |x_i - x_j|^2 cancel nothing, and lie above them. They must agree to `refine`'s digits."""
    rows, columns, X = graph.edges.rows, graph.edges.columns, X.detach()
    phases = torch.exp(1j * graph.angles(charge).detach())[:, None] if charge else 1.0
    terms = graph.weights.detach()[:, None] / 2 * (X[rows] - phases * X[columns]).abs().square()
    errors = (sum_at(graph.batch[rows], terms, graph.count) - values.detach()).abs()
    degrees = graph.degrees.detach().masked_fill(graph.degrees == 0, math.inf)
    least = degrees.new_full((graph.count,), math.inf).scatter_reduce(
        0, graph.batch, degrees, "amin"
    )
    allowed = EPSILON * torch.maximum(VALUE_SHARE * values.detach(), ROW_SHARE * least[:, None])
    if len(blurred := (errors > allowed).nonzero()):
        g, j = blurred[0].tolist()
        warn(
            f"Graph {g} is badly scaled: its degrees round away light edges beside heavy ones, "
            f"which leaves value {j}, {float(values[g, j].detach()):.1e}, uncertain by "
            f"{float(errors[g, j]):.1e}. Narrow the range of the weights, as by clamp, or use "
            'normalization="sym".',
            ConvergenceWarning,
        )


def random_walk_vectors(graph: Graph, charge: float, values: Tensor, Y: Tensor) -> Tensor:
    """The vectors of I - D^-1 W, from the symmetric Laplacian's Y. At nodes far lighter than the
    one where a column of Y peaks, the small entries come from their own rows instead."""
    X = Y / graph.root_degrees[:, None]
    if not is_uneven(graph):
        return X
    sizes, degrees = Y.detach().abs(), graph.degrees.detach()[:, None]

    def greatest(B: Tensor) -> Tensor:
        index = graph.batch[:, None].expand_as(B)
        return B.new_zeros(graph.count, B.shape[1]).scatter_reduce(0, index, B, "amax")[graph.batch]

    peaks = greatest(sizes)
    heavy = greatest(degrees * (sizes == peaks) * (peaks > 0))
    light = (
        (degrees > 0) & (degrees < STIFF_SHARE * heavy) & (sizes < math.sqrt(STIFF_SHARE) * peaks)
    )
    rows, columns = graph.edges.rows, graph.edges.columns
    steps = graph.weights / graph.root_degrees[rows].square()
    steps = steps * torch.exp(1j * graph.angles(charge)) if charge else steps
    found, sure = list(X.unbind(1)), True
    for g, j in (sum_at(graph.batch, light.long(), graph.count) > 0).nonzero().tolist():
        nodes = (light[:, j] & (graph.batch == g)).nonzero()[:, 0]
        own = torch.isin(rows, nodes).nonzero()[:, 0]
        entries = torch.searchsorted(nodes, rows[own]), columns[own], steps[own]
        found[j] = x = _from_their_rows(found[j], 1 - values[g, j], nodes, *entries)
        residuals = (1 - values[g, j]) * x[nodes] - sum_at(
            entries[0], entries[2] * x[entries[1]], len(nodes)
        )
        sure &= bool(
            residuals.abs().max() <= VALUE_SHARE * EPSILON * x[graph.batch == g].abs().max()
        )
    if not sure:
        warn(
            'The vectors of normalization="rw" have lost their digits at nodes of tiny degree. '
            'Drop those edges, or use normalization="sym".',
            ConvergenceWarning,
        )
    return torch.stack(found, dim=1)


def _from_their_rows(
    x: Tensor, factor: Tensor, nodes: Tensor, rows: Tensor, columns: Tensor, steps: Tensor
) -> Tensor:
    """x with its entries at these nodes solved from factor x = P x, if that determines them. The
    entries of P in their rows are `steps`."""
    count = len(nodes)
    # Their equations are solved as a dense system.
    if count > 4096:
        return x
    places = torch.searchsorted(nodes, columns).clamp(max=count - 1)
    inside = nodes[places] == columns
    K = factor * torch.eye(count, dtype=x.dtype, device=x.device)
    K = K.index_put((rows, places), -steps * inside, accumulate=True)
    inverse, failed = torch.linalg.inv_ex(K)
    # A worse condition would leave under half of the digits.
    if failed or not inverse.detach().abs().max() < 1e8:
        return x
    return x.index_put((nodes,), inverse @ sum_at(rows, steps * ~inside * x[columns], count))
