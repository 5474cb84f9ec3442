"""From 2k eigenvectors of the real form to k complex ones, in small matrices on the host.

Read as complex vectors Z, they are all eigenvectors, but span only k dimensions; or a few more, if
k cuts a cluster. Every other one will not do at a repeated value. So the result is Z C, where C
comes from the Gram matrix G = Z^H M Z. Arrays have one leading dimension, for the batch.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from .._core.solution import Report, Verdicts
from .._core.target import Target
from .._result import Info, Step
from .._support.constants import TINY, Array


@dataclass(frozen=True)
class Pairing:
    """The complex vectors, as combinations of the real form's."""

    C: Array  # (members, 2k, k)
    GC: Array
    values: Array  # (members, k)
    chosen: Array  # the column of Z that each one stems from
    spreads: Array  # what the differences among the values in a combination add to its residual


def _adjoint(B: Array) -> Array:
    return B.conj().swapaxes(1, 2)


def _independent(G: Array, ranks: Array) -> Array:
    """k columns, by pivoted Cholesky. The j-th is among the first 2j by rank, which always hold a
    new direction; so a cut cluster's spare directions displace no value before it."""
    count, k = len(G), G.shape[1] // 2
    L, left = np.zeros((count, 2 * k, k), G.dtype), np.ones((count, 2 * k))
    chosen, members = np.empty((count, k), np.int64), np.arange(count)
    for j in range(k):
        chosen[:, j] = pivot = np.where(ranks < 2 * j + 2, left, -1).argmax(1)
        column = G[members, :, pivot] - (L[..., :j] @ L[members, pivot, :j, None].conj())[..., 0]
        L[..., j] = column / np.sqrt(np.maximum(left[members, pivot], TINY))[:, None]
        left -= np.abs(L[..., j]) ** 2
    return chosen


def _continuing(chosen: Array) -> Array:
    """The order that puts each column in the place of the start's vector that it continues."""
    places, k = chosen // 2, chosen.shape[1]
    for own in places if (np.sort(places) != np.arange(k)).any() else ():
        first = np.unique(own, return_index=True)[1]
        own[np.delete(np.arange(k), first)] = np.delete(np.arange(k), own[first])
    return places.argsort(1)


def pair(G: Array, values: Array, overlap: Array, goal: Target | None, cold: bool) -> Pairing:
    """`overlap` is S^H M Z, for the k vectors S that fix the phases. Unless `cold`, they fix the
    order too."""
    G = (G + _adjoint(G)) / 2
    distances = 0 * values if goal is None else goal.distance(values)
    chosen = _independent(G, distances.argsort(1, kind="stable").argsort(1))
    # G / 2 averages a vector with its twin, so no combination magnifies their errors.
    C = np.take_along_axis(G, chosen[:, None], 2)
    squares, U = np.linalg.eigh(_adjoint(C) @ G @ C)
    C = C @ (U / np.sqrt(np.maximum(squares, TINY))[:, None]) @ _adjoint(U)
    means = np.take_along_axis(values, chosen, 1)
    means = means + ((values[..., None] - means[:, None]) * ((G @ C).conj() * C).real).sum(1)
    order = means.argsort(1, kind="stable") if cold else _continuing(chosen)
    C = np.take_along_axis(C, order[:, None], 2)
    C = C * np.exp(-1j * np.angle((overlap.swapaxes(1, 2) * C).sum(1)))[:, None]
    means, chosen = (np.take_along_axis(each, order, 1) for each in (means, chosen))
    unit = np.maximum(np.abs(values).max(1, keepdims=True), np.finfo(float).tiny)
    offsets = (values[..., None] - means[:, None]) / unit[..., None] * C
    spreads = np.sqrt(np.abs(((G @ offsets).conj() * offsets).sum(1))) * unit
    return Pairing(C, G @ C, means, chosen, spreads)


def paired_report(real: Report, pairing: Pairing) -> Report:
    run = real.run._replace(history=_halved(real.run.history))
    return Report(run, lambda: _combined(real.verdicts, pairing))


def _combined(real: Verdicts, pairing: Pairing) -> Verdicts:
    """The errors of a combination are bounded by those of its terms."""
    shape, weights = (*real.values.shape[:-1], -1), np.abs(pairing.C)
    real = real.each(lambda field: field.reshape(len(weights), -1))
    own = real.each(lambda field: np.take_along_axis(field, pairing.chosen, 1))

    def summed(field: Array) -> Array:
        return (field[:, None] @ weights)[:, 0]

    bounds = summed(real.value_bounds)
    widened = np.hypot(bounds, pairing.spreads)
    present = (own.clusters[..., None] == np.arange(own.clusters.max() + 1)).any(1)
    return own._replace(
        converged=own.converged & (summed(real.residuals * ~real.converged) <= own.residuals),
        residuals=summed(real.residuals) * np.divide(widened, bounds, 0 * bounds, where=bounds > 0),
        value_bounds=widened,
        vector_errors=np.minimum(summed(real.vector_errors), 1),
        clusters=np.take_along_axis(present.cumsum(1) - 1, own.clusters, 1),
        values=pairing.values,
    ).each(lambda field: field.reshape(shape))


def interim_report(info: Info) -> Info:
    """For a callback: the worse of each two columns."""
    return replace(
        info,
        converged=~_worse(~info.converged),
        residuals=_worse(info.residuals),
        value_bounds=_worse(info.value_bounds),
        vector_errors=_worse(info.vector_errors),
        clusters=info.clusters[..., ::2].unique(return_inverse=True)[1],
        history=_halved(info.history),
    )


def _halved(history: Sequence[Step]) -> tuple[Step, ...]:
    return tuple(Step(_worse(step.residuals), step.correction) for step in history)


def _worse(field: torch.Tensor) -> torch.Tensor:
    """A stage may have an odd number of columns."""
    return torch.maximum(field[..., ::2], torch.cat([field, field[..., -1:]], -1)[..., 1::2])
