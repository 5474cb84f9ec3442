"""The proof that a block leaves no large value of B outside it."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ..._core.search import Search
from ..._operators.base import BlockMap
from ..._support.constants import TINY
from ..._support.transfers import download

_RISK = 1e-6  # Derived: the documented chance of overlooking an eigenvalue.
_RUNS, _MOST_STEPS = 8, 60  # Tuned (hard).


def excludes(search: Search, multiply: BlockMap, X: Tensor, level: float) -> bool:
    """Whether B has no value at this level or above in the complement of X, but for _RISK.

    Several Lanczos runs start at random there. One over the sum of a run's squared polynomials
    bounds the share of its start at that level or above (Christoffel), and a random vector has
    less than s / n in a given one with a chance of sqrt(s).
    """
    rows, needed = search.rows, search.A.n * _RISK ** (-2 / _RUNS)
    V = rows.project_out(X, rows.random(_RUNS, search.next_seed()))
    before = V = V.div_(rows.dots(V, V).sqrt_())
    beta, earlier, now, total = np.zeros(_RUNS), np.zeros(_RUNS), np.ones(_RUNS), np.ones(_RUNS)
    for _ in range(_MOST_STEPS):
        W = rows.project_out(X, multiply(V)).addcmul_(before, rows.tensor(beta), value=-1)
        alpha = rows.dots(V, W)
        following = rows.norms_later(W.addcmul_(V, alpha, value=-1))
        ahead = (level - download(alpha)) * now - beta * earlier
        beta = np.maximum(following(), TINY * level)
        earlier, now = now, np.minimum(ahead, needed * beta) / beta
        if not (now > 0).all():  # a Ritz value lies above the level (Sturm)
            return False
        if ((total := total + now**2) > needed).all():
            return True
        before, V = V, W.div_(rows.tensor(beta))
    return False
