"""extended=True: Newton steps on residuals in double-double.

A float64 residual carries an error of u ||A||, which leaves u ||A|| / gap in the vector. With the
residual exact, the correction needs only a few digits, and the error falls to the vector's own
rounding.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._methods.search import ATTAINABLE
from .._support.constants import EPSILON
from .._support.errors import ConvergenceWarning, warn
from .resolvent import Resolvent
from .solution import Report


def polish(resolvent: Resolvent, report: Report, epsilon: float) -> tuple[Tensor, Report]:
    """The resolvent's vectors, and their report. `epsilon` is that of the result's type."""
    A, M, rows, verdicts = (
        resolvent.pencil.A,
        resolvent.pencil.M,
        resolvent.pencil.rows,
        report.verdicts,
    )
    values, X = rows.tensor(verdicts.values), resolvent.vectors
    same = verdicts.clusters == verdicts.clusters[:, None]
    mass_scale = 1.0 if M is None else M.scale
    zeros = torch.zeros_like(values)
    size = np.inf
    # A step gains a digit or more, so twelve remove any error that can be removed.
    for _ in range(12):
        B, B_low = (X, None) if M is None else M.extended_residual(X, X, zeros)
        shifts = values * (mass_scale / A.scale)
        high, low = A.extended_residual(X, B, shifts)
        R = (high + (low if B_low is None else low - B_low * shifts)).mul_(A.scale)
        B = B if B_low is None else (B + B_low).mul_(mass_scale)
        # The values' own rounding shows in R, and must not be taken for an error of the vectors.
        shares = rows.gram(X, R) * same
        Z = resolvent(R.sub_(rows.rotate(B, shares)), rows.tensor(same), ATTAINABLE * EPSILON)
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
    verdicts = verdicts._replace(values=values.numpy(force=True), vector_errors=sizes + epsilon / 2)
    return X, Report.of(report.run._replace(products=A.products), verdicts)
