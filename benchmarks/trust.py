"""Whether the report and the gradients can be believed, on seeded random problems."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from tests import batched, drifting, planted, side_doors, structured, training_loops

from .timing import arguments, header, row

COLUMNS = {
    "columns": "pairs",
    "unconverged": "not converged",
    "solvable": "problems of those that ARPACK solves",
    "violated": "bounds violated",
    "wrong": "wrong but converged",
    "low": "low estimates",
    "gradients": "gradients checked",
    "wrong_gradients": "wrong without a warning",
}
FAULTS = ("solvable", "violated", "wrong", "wrong_gradients")


def audit_planted(problem: planted.Problem) -> Counter[str]:
    """Every one of these should converge."""
    counts = Counter(planted.audit(problem, planted.solve(problem)))
    return counts + Counter(solvable=int(counts["unconverged"] > 0))


KINDS: dict[str, tuple[Callable[[int], Any], Callable[[Any], Counter[str]], float]] = {
    "planted": (planted.problem, audit_planted, 0.15),
    "close ends": (planted.end_problem, audit_planted, 0.1),
    "dense ends": (planted.dense_problem, audit_planted, 0.05),
    "inverses": (planted.inverse_problem, audit_planted, 0.05),
    "operators": (planted.operator_problem, audit_planted, 0.15),
    "operators on blocks": (planted.block_operator_problem, audit_planted, 0.04),
    "sides": (planted.side_problem, audit_planted, 0.04),
    "complex": (planted.complex_problem, audit_planted, 0.1),
    "competing ends": (planted.competing_problem, audit_planted, 0.1),
    "structured": (structured.problem, structured.audit, 0.4),
    "scipy": (side_doors.scipy_problem, side_doors.audit_scipy, 0.1),
    "graphs": (side_doors.graph_problem, side_doors.audit_graph, 0.1),
    "svds": (side_doors.svds_problem, side_doors.audit_svds, 0.1),
    "batches": (batched.problem, batched.audit, 0.1),
    "long batches": (partial(batched.problem, long=True), batched.audit, 0.01),
    "functions": (training_loops.function_problem, training_loops.audit_function, 0.2),
    "steps": (training_loops.steps_problem, training_loops.audit_steps, 0.04),
    "auto steps": (drifting.problem, drifting.audit, 0.04),
    "laplacians": (training_loops.laplacian_problem, training_loops.audit_laplacian, 0.04),
    "hessians": (training_loops.hessian_problem, training_loops.audit_hessian, 0.02),
}


def extend(parser: Any) -> None:
    parser.add_argument("kinds", nargs="*", help=f"of {[*KINDS]}; default: all")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument(
        "--count", type=int, default=10_000, help="problems, shared among the kinds"
    )


def main() -> None:
    options, results = arguments(__doc__, extend), {}
    kinds = options.kinds or KINDS
    for kind in kinds:
        make, audit, share = KINDS[kind]
        count = round(options.count * share / sum(KINDS[each][2] for each in kinds))
        results[kind] = totals = Counter(problems=count)
        for problem in map(make, range(options.first, options.first + count)):
            totals.update(counts := audit(problem))
            if any(counts[fault] for fault in (*FAULTS, "low")):
                print(problem.label, dict(+counts), flush=True)
    header("kind", "problems", *COLUMNS.values())
    for kind, totals in results.items():
        row(kind, *(totals[key] for key in ("problems", *COLUMNS)))
    raise SystemExit(any(totals[fault] for totals in results.values() for fault in FAULTS))


if __name__ == "__main__":
    main()
