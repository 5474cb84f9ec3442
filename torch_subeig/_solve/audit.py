"""Two checks of a result that no stage can make in its own terms."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from .._inputs.settings import Settings
from .._methods.accuracy import ROW_SHARE, UNEVEN_SHARE, VALUE_SHARE
from .._methods.target import Target
from .._result import Status
from .._support.constants import Array
from .._support.errors import ConvergenceWarning, warn
from .formulations import Standard
from .report import Stage
from .resolvent import KnownPairs
from .solution import Report


def failed(report: Report, columns: Array, cause: str) -> Report:
    verdicts, stopped = report.verdicts, report.run.status == Status.stopped
    verdicts = verdicts._replace(
        converged=verdicts.converged & ~columns,
        vector_errors=np.where(columns, 1.0, verdicts.vector_errors),
    )
    status = Status.stopped if stopped else Status.stagnated
    return Report.of(report.run._replace(status=status, cause=cause), verdicts)


def with_ranks_checked(
    report: Report, goal: Target, stages: list[Stage], deflated: list[KnownPairs]
) -> Report:
    """Stages rank their pairs in their own terms. No value that is known to be left out may be
    nearer than a returned one, as it can be after a shift beside sigma."""
    if not deflated and len(stages) == 1 and isinstance(stages[0].search.formulation, Standard):
        return report
    rivals = np.concatenate([stages[-1].rivals(), *(pairs.values for pairs in deflated)])
    values = report.verdicts.values
    # A rival has half of its digits in the vector, and so twelve in the value.
    slack = 2 * report.verdicts.value_bounds + 1e-12 * np.abs(values)
    beaten = goal.distance(values) - slack > goal.distance(rivals).min(initial=np.inf)
    cause = (
        "A pair that is nearer may have been left out, as its distance is nearly the same. Raise k."
    )
    return failed(report, beaten, cause) if beaten.any() else report


def with_digits_checked(
    report: Report, settings: Settings, stages: list[Stage], vectors: Tensor, norm: float
) -> Report:
    """No pair counts as converged if rows that it hardly touches have blurred its value."""
    pencil = stages[0].search.formulation.pencil
    sizes = np.abs(report.verdicts.values)
    errors = np.empty(len(sizes))
    for stage in stages:
        search, columns = stage.search, stage.columns
        error = np.full(len(columns), max(search.rounding, search.tolerance * bool(settings.tol)))
        errors[columns] = search.formulation.value_errors(stage.theta, error)
    precision = pencil.precision
    value_share = min(VALUE_SHARE * precision, 0.1)  # a resolved value has a digit at least
    blurred = errors > (sizes if settings.tol else value_share * sizes)
    if not blurred.any():
        return report
    row_share = min(ROW_SHARE * precision, 0.1)
    limits = np.full(len(sizes), UNEVEN_SHARE * norm)
    if not settings.tol:
        limits = np.minimum(limits, errors / row_share) if norm else errors / row_share
    if pencil.least_row_scale >= limits[blurred].max():
        return report
    scales = pencil.local_scales(vectors)
    uncertain, blurred = blurred, blurred & (pencil.tolerable_scales(scales) < limits)
    if not blurred.any():
        return report
    resolved = vectors[:, np.flatnonzero(sizes > errors).tolist()]
    if pencil.vanishes_beside(resolved, max(precision, stages[0].search.result_epsilon)):
        return report  # the blurred values are the zeros of a matrix of low rank
    j = int(np.argmax(blurred))
    cause = (
        f"The problem is badly scaled: the rows on which vector {j} lies have a size of "
        f"{scales[j]:.1e}, but others, such as a penalty or a tiny mass, leave its value "
        f"uncertain by {errors[j]:.1e}."
    )
    if settings.tol:
        if settings.on_failure != "ignore":
            warn(f"tol leaves no digit. {cause} Leave tol out.", ConvergenceWarning)
        return Report.of(report.run._replace(cause=cause), report.verdicts)
    cause += ' Remove those unknowns, or pass the entries and let method="auto" factor the matrix.'
    return failed(report, uncertain, cause)  # one that touches the huge rows is no better off
