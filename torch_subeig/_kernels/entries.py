"""The sum of U[left, j] V[right, j] W[owner, j, c] G[p, c] over j, c and the terms p.

Its derivative in G holds the entries of U diag(W) V^T at some places, for each channel c. The sum
is linear in each of its four factors, so the derivatives in those are all that autograd ever needs.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

LEFT, RIGHT, WEIGHTS, ENTRIES = range(4)  # the places of U, V, W and G
_ELEMENTS_PER_PIECE = 1 << 21  # of the gathered weights


@dataclass(frozen=True)
class Derivative:
    """In the factor at this `place`, which has this `shape`."""

    terms: Tensor  # contiguous rows of left, right and owner. A negative owner means no term.
    place: int
    shape: tuple[int, ...]


def reference_entries(of: Derivative, others: Sequence[Tensor]) -> Tensor:
    """The `entries` kernel."""
    factors = dict(zip((place for place in range(4) if place != of.place), others, strict=True))
    out = others[0].new_zeros(of.shape)
    size = max(_ELEMENTS_PER_PIECE // factors.get(WEIGHTS, out).shape[1:].numel(), 1)
    for first in range(0, of.terms.shape[1], size):
        own = slice(first, first + size)
        present = of.terms[2, own, None] >= 0
        index = of.terms[:, own] * present.T
        rows = {
            place: B[own] if place == ENTRIES else B[index[place]] for place, B in factors.items()
        }
        if of.place in (LEFT, RIGHT):
            sums = (rows[WEIGHTS] * rows[ENTRIES][:, None]).sum(2)
            terms = sums * rows[RIGHT - of.place] * present
        else:
            products = (rows[LEFT] * rows[RIGHT] * present)[:, :, None]
            terms = products * (rows[WEIGHTS] if of.place == ENTRIES else rows[ENTRIES][:, None])
        if of.place == ENTRIES:
            out[own] = terms.sum(1)
        else:
            out.index_put_((index[of.place],), terms, accumulate=True)
    return out
