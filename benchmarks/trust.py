"""Whether the report can be believed, on seeded random problems with planted spectra."""

from __future__ import annotations

from collections import Counter
from typing import Any

from tests import planted

from .timing import arguments, header, row


def extend(parser: Any) -> None:
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)


if __name__ == "__main__":
    options = arguments(__doc__, extend)
    totals: Counter[str] = Counter()
    for problem in map(planted.problem, range(options.first, options.first + options.count)):
        counts = planted.audit(problem, planted.solve(problem))
        totals.update(counts)
        if counts["violated"] or counts["wrong"] or counts["unconverged"]:
            print(problem.label, counts, flush=True)
    header(
        "problems",
        "pairs",
        "not converged",
        "bounds violated",
        "wrong but converged",
        "low estimates",
    )
    row(options.count, *totals.values())
    raise SystemExit(bool(totals["violated"] or totals["wrong"]))
