"""Ill-conditioned low ends against shift-invert eigsh, the choice of method, and extended=True."""

from __future__ import annotations

from functools import partial
from typing import Any

import mpmath
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from torch_subeig import eigsh, refine

from . import problems
from .timing import arguments, header, interleaved, row

K = 16
CASES = ("luxembourg_osm", "minnesota", "bcsstk17", "G2_circuit", "bcsstk11", "armadillo")
MESHES = ("armadillo", "bunny")


def pencil(name: str) -> tuple[Any, Any, float]:
    """A, M, and a shift just below the spectrum."""
    if name in MESHES:
        A, mass = problems.cotangent_laplacian(name)
        return A, sp.diags(mass, format="csr"), -1e-9 * A.diagonal().mean() / mass.mean()
    if name in ("luxembourg_osm", "minnesota"):
        return problems.graph_laplacian(name), None, -1e-9
    return problems.read(name), problems.read("bcsstm11") if name == "bcsstk11" else None, 0.0


def low_ends(options: Any) -> None:
    """The start is shift-invert's result in float32: float32 ARPACK cannot reach these values."""
    header(
        "lowest 16", "refine, seconds", "method", "speed-up over shift-invert", "values differ by"
    )
    for name in options.cases or CASES:
        A, M, sigma = pencil(name)
        expected, V = sla.eigsh(A, K, M, sigma=sigma, v0=problems.probe(A), tol=1e-7)
        start = V.astype(np.float32)
        ours = partial(refine, A, start, M=M, which="smallest")
        theirs = partial(sla.eigsh, A, K, M, sigma=sigma, v0=start.sum(1, dtype=np.float64))
        results: dict[str, Any] = {}
        runs = {
            key: lambda key=key, run=run, results=results: results.update({key: run()})
            for key, run in (("ours", ours), ("theirs", theirs))
        }
        times = interleaved(runs, min(options.repeats, 3))
        values, expected = (
            np.sort(results["ours"].eigenvalues.numpy()),
            np.sort(results["theirs"][0]),
        )
        nonzero = expected > 1e-6 * expected[-1]
        difference = abs(values[nonzero] / expected[nonzero] - 1).max()
        row(
            name,
            times["ours"],
            results["ours"].info.method,
            times["theirs"] / times["ours"],
            float(difference),
        )


def many_modes(options: Any) -> None:
    header(
        "lowest 128, cold",
        "eigsh, seconds",
        "path",
        "speed-up over shift-invert",
        "values differ by",
    )
    for name in options.cases or MESHES:
        A, M, sigma = pencil(name)
        ours, v0, found = partial(eigsh, A, 128, M=M, which="smallest"), problems.probe(A), []
        runs = {
            "ours": lambda ours=ours, found=found: found.append(ours()),
            "theirs": partial(sla.eigsh, A, 128, M, sigma=sigma, v0=v0),
        }
        expected, times = np.sort(runs["theirs"]()[0]), interleaved(runs, min(options.repeats, 3))
        difference = float(abs(found[0].eigenvalues.numpy() - expected).max() / expected[-1])
        path = ", ".join(method for method, _ in found[0].info.path)
        row(name, times["ours"], path, times["theirs"] / times["ours"], difference)


def choice(options: Any) -> None:
    """Factoring deezer_HU would take minutes and gigabytes, so it is not tried."""
    header("lowest 16", "auto, seconds", "chebyshev, seconds", "preconditioned, seconds")
    for name, count in (("pubmed", 3), ("deezer_HU", 2)):
        case = problems.case(name)
        methods = ("auto", "chebyshev", "preconditioned")[:count]
        runs = {m: partial(refine, case.A, case.start, which="smallest", method=m) for m in methods}
        row(name, *interleaved(runs, options.repeats).values(), *["not run"] * (3 - count))


def extended() -> None:
    header("vector error", "LAPACK", "refine", "extended=True")
    mpmath.mp.dps = 45
    n = 2000
    path = problems.laplacian(sp.diags([1.0, 1.0], [-1, 1], (n, n)), False)
    waves = [
        [
            mpmath.cos(mpmath.pi * j * (i + 0.5) / n) * mpmath.sqrt(mpmath.mpf(1 + (j > 0)) / n)
            for j in range(4)
        ]
        for i in range(n)
    ]
    close = problems.planted(np.r_[1e-10 * np.arange(4), np.linspace(0.5, 1, 56)])
    Q = mpmath.eigsy(mpmath.matrix(close.tolist()))[1][:, :4].tolist()
    for name, A, exact in (
        ("path of 2,000, lowest 4", path, waves),
        ("dense, gaps of 1e-10", close, Q),
    ):
        V = np.array(exact, dtype=np.float64)
        lapack = np.linalg.eigh(A.toarray() if sp.issparse(A) else A)[1][:, :4]
        ours = [
            refine(A, V.astype(np.float32), extended=flag).eigenvectors.numpy()
            for flag in (False, True)
        ]
        errors = [
            (X * np.sign((X * V).sum(0))).astype(object) - np.array(exact) for X in (lapack, *ours)
        ]
        row(name, *(float(np.linalg.norm(error.astype(float), axis=0).max()) for error in errors))


def extend(parser: Any) -> None:
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--many", action="store_true", help="128 modes of the meshes")


if __name__ == "__main__":
    chosen = arguments(__doc__, extend)
    (many_modes if chosen.many else low_ends)(chosen)
    if not (chosen.cases or chosen.many):
        choice(chosen)
        extended()
