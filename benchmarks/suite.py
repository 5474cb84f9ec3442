"""refine and eigsh against the fastest peer of each case, at a true residual of 1e-13."""

from __future__ import annotations

import math
from functools import partial
from typing import Any
from unittest import mock

import torch

import torch_subeig
from torch_subeig._checkup.race import COLUMNS
from torch_subeig._checkup.races import polishing
from torch_subeig._kernels.dispatch import REFERENCE

from . import peers, problems
from .timing import arguments, geometric_mean, header, interleaved, row, timed

# A peer is stopped once it has taken this much longer than the best so far.
PATIENCE = 1.3
# torch.lobpcg is stopped at this multiple of our time; its ratio is then a lower bound.
LOBPCG_PATIENCE = 30
# Peers slower than this many seconds are timed once.
LONG = 10


def screen(case: problems.Case, candidates: dict[str, peers.Peer]) -> dict[str, float]:
    """Each peer's time in one trial; infinity if it was too slow or missed the residual."""
    times: dict[str, float] = {}
    for name, peer in candidates.items():
        limit = PATIENCE * min(times.values(), default=math.inf)
        try:
            seconds, X = timed(partial(peer, limit))
        except Exception as error:  # peers wrap the TimeoutError in errors of their own
            if not isinstance(error, TimeoutError) and name != "PRIMME":
                print(f"({case.name}: {name} failed: {error})")
            seconds = math.inf
        else:
            if (reached := problems.residual(case.A, X, case.norm)) > 1.05 * peers.TOL:
                print(f"({case.name}: {name} missed, at {reached:.1e})")
                seconds = math.inf
        times[name] = seconds
    return times


def on_reference(function: Any) -> Any:
    with mock.patch("torch_subeig._operators.rows.kernels_for", lambda device: REFERENCE):
        return function()


def measure(case: problems.Case, options: Any) -> dict[str, float]:
    A, X = problems.to_torch(case.A), torch.from_numpy(case.start)
    ours = {
        "refine": partial(torch_subeig.refine, A, X, which=case.which, tol=peers.TOL),
        "cold": partial(torch_subeig.eigsh, A, case.k, which=case.which, tol=peers.TOL),
    }
    if options.reference:
        ours["reference"] = partial(on_reference, ours["refine"])
    seconds, result = timed(ours["refine"])
    assert problems.residual(case.A, result.eigenvectors, case.norm) <= peers.TOL
    candidates = peers.warm_peers(case)
    trials = screen(case, candidates)
    best, arpack = min(trials, key=trials.get), min(list(trials)[:3], key=trials.get)
    runs = {
        **ours,
        "cold eigsh": partial(peers.arpack, case, int(arpack.split()[-1]), False, math.inf),
    }
    if trials[arpack] < LONG:
        runs |= {name: partial(candidates[name], math.inf) for name in (arpack, best)}
    rivals = peers.spectra_peers(case)
    trials |= (own := screen(case, rivals))
    rival = min(own, key=own.get, default=None)
    if rival and own[rival] < LONG:
        runs[rival] = partial(rivals[rival], math.inf)
    times = trials | interleaved(runs, options.repeats if trials[arpack] < LONG else 1)
    best = min(best, arpack, key=times.get)
    limit = min(LOBPCG_PATIENCE * times["refine"], options.lobpcg_limit)
    try:
        seconds, V = timed(partial(peers.torch_lobpcg, case, limit))
        mark = "" if problems.residual(case.A, V, case.norm) <= 1.05 * peers.TOL else "missed at "
    except TimeoutError:
        seconds, mark = limit, "> "
    ratios = {
        "fastest peer": times[best] / times["refine"],
        "Spectra": times.get(rival, math.nan) / times["refine"],
        "warm eigsh": times[arpack] / times["refine"],
        "torch.lobpcg": seconds / times["refine"],
        "cold": times["cold eigsh"] / times["cold"],
    }
    reference = [times["reference"] / times["refine"]] if options.reference else []
    first, by_spectra, second, lobpcg, cold = ratios.values()
    row(
        case.name,
        case.A.shape[0],
        1e3 * times["refine"],
        best,
        first,
        by_spectra if math.isfinite(by_spectra) else "missed" if own else "absent",
        second,
        f"{mark}{lobpcg:.3g}",
        cold,
        *reference,
    )
    return ratios


def race(name: str, options: Any) -> bool:
    """Beside the peers that run on the device. False unless our own kernels reach the residual.

    ARPACK would take longer to find the start than all the rest, so that is a rough solve of ours.
    """
    matrix, which, k = problems.posed(name, options.which, options.k)
    A = problems.to_torch(matrix, options.device)
    norm = float(torch_subeig.eigsh(A, 1, tol=1e-3).eigenvalues.abs())
    X = torch_subeig.eigsh(A, k, which=which, tol=1e-6).eigenvectors.float()
    result = torch_subeig.refine(A, X, which=which, tol=peers.TOL)
    reached, info = problems.residual(matrix, result.eigenvectors, norm), result.info
    title = f"{name}, n = {len(A):,}: {info.method} on {info.backend}"
    finished = polishing(title, A, X, which, norm, peers.TOL).run(A.device, options.repeats)
    return finished and reached <= peers.TOL and info.backend == A.device.type


def extend(parser: Any) -> None:
    parser.add_argument("cases", nargs="*", help="names from the suite, or Matrix Market files")
    parser.add_argument("--which", choices=["largest", "smallest"])
    parser.add_argument("-k", type=int)
    parser.add_argument("--reference", action="store_true", help="also time the reference kernels")
    parser.add_argument("--lobpcg-limit", type=float, default=120, help="in seconds")
    parser.add_argument("--without-scipy", action="store_true", help="only the peers of a GPU")


def main() -> None:
    options = arguments(__doc__, extend)
    names = options.cases or problems.TOP + problems.BOTTOM
    if options.without_scipy or options.device != "cpu":
        header(*COLUMNS)
        passed = [race(name, options) for name in names]
        raise SystemExit(not all(passed))
    columns = (
        "case",
        "n",
        "refine, milliseconds",
        "fastest peer",
        "speed-up over it",
        "over Spectra",
        "over warm eigsh",
        "over torch.lobpcg",
        "cold, over SciPy's eigsh",
    )
    header(*columns, *["speed-up over the reference"] * options.reference)
    results = {
        name: measure(problems.case(name, options.which, options.k), options) for name in names
    }
    # A peer that is absent, or missed the residual, has no ratio.
    finite = (
        [r[key] for r in results.values() if math.isfinite(r[key])] for key in results[names[0]]
    )
    means = (geometric_mean(ratios or [math.nan]) for ratios in finite)
    row("geometric mean", "", "", "", *means)


if __name__ == "__main__":
    main()
