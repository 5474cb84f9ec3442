"""Whether the report can be believed, on seeded random problems with planted spectra."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any

from tests import planted

from .timing import arguments, header, row


def extend(parser: Any) -> None:
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)


def audit(make: Callable[[int], planted.Problem], seeds: range) -> Counter[str]:
    totals: Counter[str] = Counter()
    for problem in map(make, seeds):
        counts = planted.audit(problem, planted.solve(problem))
        totals.update(counts)
        if counts["violated"] or counts["wrong"] or counts["unconverged"]:
            print(problem.label, counts, flush=True)
    return totals


if __name__ == "__main__":
    options = arguments(__doc__, extend)
    seeds = range(options.first, options.first + options.count)
    results = {
        "any target": audit(planted.problem, seeds),
        "close ends": audit(planted.end_problem, seeds),
    }
    header(
        "kind",
        "problems",
        "pairs",
        "not converged",
        "bounds violated",
        "wrong but converged",
        "low estimates",
    )
    for kind, totals in results.items():
        row(kind, options.count, *totals.values())
    raise SystemExit(any(totals["violated"] or totals["wrong"] for totals in results.values()))
