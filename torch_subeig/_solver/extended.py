"""extended=True: Newton steps on residuals in double-double.

A float64 residual carries an error of u ||A||, which leaves u ||A|| / gap in the vector. With the
residual exact, the correction needs only a few digits, and the error falls to the vector's own
rounding.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from .._core.search import ATTAINABLE
from .._support.constants import EPSILON
from .._support.errors import ConvergenceWarning, warn
from .resolvent import Resolvent
from .solution import Solution

_MOST_STEPS = 12  # Derived: at a digit or more a step, enough for any error that can be removed.


def polish(solution: Solution, epsilon: float) -> Solution:
    """`epsilon` is that of the result's type."""
    A, M, rows = solution.pencil.A, solution.pencil.M, solution.pencil.rows
    values, X, groups = rows.tensor(solution.values), solution.vectors, solution.verdicts.clusters
    same = groups == groups[:, None]
    resolvent = Resolvent(solution, rows.tensor(same), tol=ATTAINABLE * EPSILON)
    mass_scale = 1.0 if M is None else M.scale
    zeros = torch.zeros_like(values)
    size = np.inf
    for _ in range(_MOST_STEPS):
        B, B_low = (X, None) if M is None else M.extended_residual(X, X, zeros)
        shifts = values * (mass_scale / A.scale)
        high, low = A.extended_residual(X, B, shifts)
        R = (high + (low if B_low is None else low - B_low * shifts)).mul_(A.scale)
        B = B if B_low is None else (B + B_low).mul_(mass_scale)
        # The values' own rounding shows in R, and must not be taken for an error of the vectors.
        shares = rows.gram(X, R) * same
        Z = resolvent(R.sub_(rows.rotate(B, shares)))
        skew = (np.eye(len(same)) - rows.gram(X, B, symmetric=True)) * same / 2
        values = values + rows.tensor(shares.diagonal().copy())
        before, sizes = size, rows.norms(Z) / rows.norms(X)
        X = X + Z.add_(rows.rotate(X, skew))
        size = float(sizes.max())
        if size <= EPSILON or size > before / 2:
            break
    if size > ATTAINABLE * EPSILON:
        warn(
            f"extended=True left a vector error of about {size:.1e}: a gap is too near the "
            "rounding of float64 for the corrections to converge.",
            ConvergenceWarning,
        )
    return replace(
        solution,
        values=values.numpy(force=True),
        vectors=X,
        verdicts=solution.verdicts._replace(vector_errors=sizes + epsilon / 2),
        run=solution.run._replace(products=A.products),
    )
