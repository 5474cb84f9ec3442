"""What each path and heuristic buys: the time without it, over the time with it.

A path's best case flatters it, so beside that stands the geometric mean over real matrices, cold
and warm, forward plus backward. One that buys neither a right answer nor 20% on some class of
problem should go. With --constant NAME, a tuned constant is halved and doubled instead.
"""

from __future__ import annotations

import pkgutil
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp
import torch

from torch_subeig import EigResult, Preconditioned, SubsetEigRefiner, eigsh, refine

from . import generated, problems
from .generated import grid, line
from .timing import arguments, geometric_mean, header, row, timed

REAL = ("bcsstk13", "bcsstk17", "crystm03", "cora", "pubmed", "minnesota")
Run = Callable[..., EigResult]
Switch = Callable[[], AbstractContextManager[Any]]
LONGEST = 600  # seconds
PATIENCE = 4  # a run is stopped at this multiple of the usual time


def switch(name: str, value: Any) -> Switch:
    return partial(patch, f"torch_subeig.{name}", value)


def returning(name: str, value: Any) -> Switch:
    return switch(name, lambda *_, **__: value)


FILTER = "_methods.subspace"
SWITCHES = {
    "members together": returning("_solve.batch.plan_for", ([], "")),
    "direct by forecast": returning("_kernels.costs.Costs.diagonalization", np.inf),
    "outliers first": switch("_solve.scaling._LEAST_OUTLIER", np.inf),
    "block_davidson": returning("_solve.choose._likely_end", None),
    "reordering": returning("_operators.sparse.ordering_for", None),
    "shift_invert": returning(f"{FILTER}.better_inverse", None),
    "counting the fill": switch("_operators.factoring._COUNTING_SHARE", 0),
    "minres": switch("_methods.newton.solve_correction", lambda *given: (0 * given[3], False)),
    "rayleigh_quotient": returning("_methods.newton.affordable", None),
    "sigma as an end": switch("_solve.choose.LANCZOS_SLACK", -np.inf),
    "float32 corrections": returning("_methods.search.Search.inner_dtype", torch.float64),
    "deflation": switch("_methods.filter._DEFLATABLE_ERROR", 0),
    "adaptive window": switch(f"{FILTER}._LEAST_TELLING_GAIN", np.inf),
    "active columns": returning("_methods.block_davidson.active_columns", None),
    "window from the start's spacing": switch(f"{FILTER}._LEAST_RATE_SHARE", 1),
    "widening": switch(f"{FILTER}._MOST_WIDENING", 1),
    "earlier bounds": returning("_methods.search.Search.bounds", None),
}


def waves(n: int) -> np.ndarray:
    """Three eigenvectors of `line(n)` that lie far apart, in float32."""
    return np.sin(np.pi * np.outer(np.arange(1, n + 1), [5, n // 3, n - 50]) / (n + 1)).astype("f4")


def network(n: int) -> Any:
    return problems.laplacian(problems.largest_component(generated.network(n)))


def warm(A: Any, k: int, **options: Any) -> Run:
    return partial(refine, A, eigsh(A, k, **options).eigenvectors.float(), **options)


def tracking(A: Any, k: int, drift: float, pairs: int = 2, **options: Any) -> Run:
    D = sp.diags(1 + drift * np.cos(np.arange(A.shape[0])))
    matrices, start = [A, sp.csr_matrix(D @ A @ D)] * pairs, eigsh(A, k, **options).eigenvectors

    def run(**more: Any) -> EigResult:
        refiner = SubsetEigRefiner(k, **options, **more)
        return [refiner(B, None if i else start) for i, B in enumerate(matrices)][-1]

    return run


def unwatched(run: Run) -> Run:
    """A callback would send each member of a batch through the iteration."""
    return lambda callback, **more: run(**more)


def batch(count: int, n: int) -> Run:
    return unwatched(
        partial(eigsh, problems.affinities(count, n), 6, tol=1e-6, dtype=torch.float64)
    )


def peaks(A: Any, heights: list[float]) -> Any:
    """A, scaled to a norm below one, with a value near each of the heights."""
    added = np.zeros(A.shape[0])
    added[100::500][: len(heights)] = heights
    return sp.csr_matrix(A / abs(A).sum(1).max() + sp.diags(added))


def classes() -> dict[str, Run]:
    graph, mesh, low = network(12_000), grid(70, 61), {"which": "smallest"}
    lattice = sp.diags(np.r_[np.linspace(0, 1, 7996), 1.01, 1.02, 1e2, 1e3])
    repeated = sp.diags(np.r_[np.linspace(0, 0.999, 3960), 1 + 1e-7 * np.arange(40)])
    band = sp.diags([1.0] * 40, [*range(-20, 0), *range(1, 21)], (30_000, 30_000), "csr")
    spiked = problems.planted(np.r_[np.linspace(0, 1, 1495), 1.01, 1.02, 1.03, 1e2, 2e3])
    jacobi = Preconditioned(torch.from_numpy(1 / np.arange(1.0, 2001))[:, None].mul)
    return {
        "small": partial(eigsh, problems.planted(np.linspace(0, 1, 80)), 4),
        "batch of 32": batch(64, 32),
        "batch of 576": batch(8, 576),
        "operator, interior": partial(eigsh, problems.by_products(line(300)), 6, sigma=0.1),
        "graph, cold": partial(eigsh, graph, 16, **low),
        "graph, warm": warm(graph, 16, **low),
        "graph, sigma = 0": partial(eigsh, graph, 8, sigma=0),
        "graph, interior": partial(eigsh, network(3000), 8, sigma=0.7),
        "graph, tracked": tracking(graph, 16, 1e-3, tol=1e-8, **low),
        "graph, tracked roughly": tracking(graph, 16, 1e-4, 20, tol=1e-5, **low),
        "graph, 80 pairs": warm(network(5000), 80, **low),
        "mesh, warm": warm(mesh, 8, which="largest"),
        "large mesh, warm": warm(grid(260, 241), 16, **low),
        "mesh, 64 modes": partial(eigsh, grid(150, 131), 64, **low),
        "mesh, 8 modes": partial(eigsh, grid(150, 131), 8, **low),
        "mesh, tracked": tracking(grid(16, 17, 18), 4, 1e-6, method="preconditioned", **low),
        "wide gap, 1 pair": warm(peaks(band, [3]), 1, which="largest"),
        "wide gap, 4 pairs": warm(peaks(band, [3, 4, 5, 6]), 4, which="largest"),
        "steep top": partial(eigsh, peaks(mesh, [10, 100]), 5, method="chebyshev"),
        "long path": partial(eigsh, line(20_000), 4, **low),
        "long path, warm": warm(line(3000), 8, method="chebyshev", **low),
        "long strip, warm": warm(grid(8000, 4), 16, **low),
        "scattered": partial(refine, line(3000), waves(3000)),
        "operator, scattered": partial(refine, problems.by_products(line(400)), waves(400)),
        "outliers": partial(eigsh, lattice, 4, method="chebyshev"),
        "outliers, dense and warm": warm(spiked, 5, which="largest"),
        "wide cluster": partial(eigsh, repeated, 4, method="chebyshev"),
        "preconditioner": partial(eigsh, sp.diags(np.arange(1.0, 2001)), 4, method=jacobi, **low),
    }


def with_backward(case: problems.Case, warm: bool) -> Run:
    """The loss depends on the values and on the vectors' span, and so needs the linear solve."""
    A, start = problems.to_torch(case.A).requires_grad_(), torch.from_numpy(case.start)
    solve = partial(refine, A, start) if warm else partial(eigsh, A, case.k)
    signal = torch.from_numpy(np.random.default_rng(0).standard_normal(start.shape))

    def run(**more: Any) -> EigResult:
        values, X = result = solve(which=case.which, **more)
        if result.info.status == "converged":
            torch.autograd.grad(values.sum() + (X.T @ signal).square().sum(), A)
        return result

    return run


def real(cases: list[problems.Case]) -> dict[str, Run]:
    return {
        f"{case.name}, {name}": with_backward(case, name == "warm")
        for case in cases
        for name in ("cold", "warm")
    }


def tracked(cases: list[problems.Case]) -> dict[str, Run]:
    return {
        f"{case.name}, tracked": tracking(case.A, case.k, 1e-3, which=case.which, tol=1e-8)
        for case in cases
    }


def mean_slowdown(found: list[float | str]) -> float | str:
    """A run that was stopped counts with the multiple at which it was."""
    if "fails" in found:
        return "fails"
    return geometric_mean(PATIENCE if isinstance(each, str) else each for each in found)


def measure(run: Run, off: Switch, limit: float) -> tuple[float, EigResult]:
    """A callback makes each pass report, which takes time. So only a run with a limit has one."""
    end = perf_counter() + limit
    callback = None if limit == np.inf else lambda _: perf_counter() > end
    with off():
        return timed(partial(run, on_failure="ignore", callback=callback), 0)


def slowdown(run: Run, usual: tuple[float, EigResult], off: Switch, repeats: int) -> float | str:
    """A run that keeps its products and bits has not met the switch, and is not timed."""
    seconds, result = measure(run, off, PATIENCE * usual[0])
    if result.info.status == "stopped":
        return f"over {PATIENCE}"
    ours, theirs = (each.eigenvalues.sort().values for each in (result, usual[1]))
    if result.info.status != "converged" or not torch.allclose(ours, theirs, 1e-7, 1e-10):
        return "fails"
    same = result.info.products == usual[1].info.products and torch.equal(ours, theirs)
    if same:
        return 1.0
    if seconds > PATIENCE * usual[0]:
        return f"over {PATIENCE}"
    rounds = [[measure(run, s, np.inf)[0] for s in (off, nullcontext)] for _ in range(repeats)]
    return float(np.divide(*np.median(rounds, axis=0)))


def extend(parser: Any) -> None:
    parser.add_argument("switches", nargs="*", help="default: all")
    parser.add_argument("--cases", nargs="+", default=REAL, help="real matrices, by name or path")
    parser.add_argument("--constant", help="such as _methods.filter.MOST_GROWTH")


def main() -> None:
    options = arguments(__doc__, extend)
    warnings.simplefilter("ignore")
    switches = {name: SWITCHES[name] for name in options.switches or SWITCHES}
    if options.constant:
        value = pkgutil.resolve_name(f"torch_subeig.{options.constant}")
        others = (type(value)(value * factor) for factor in (0.5, 2))
        switches = {f"{other:g}": switch(options.constant, other) for other in others}
    cases = [problems.case(name) for name in options.cases]
    averaged = real(cases)
    runs = classes() | tracked(cases) | averaged
    usual = {name: measure(run, nullcontext, LONGEST) for name, run in runs.items()}
    header("without", "mean on real data", "greatest slowdown", "on", "least", "on")
    for label, off in switches.items():
        found = {name: slowdown(runs[name], usual[name], off, options.repeats) for name in runs}
        ranked = sorted(found, key=lambda n, f=found: np.inf if isinstance(f[n], str) else f[n])
        least = (found[ranked[0]], ranked[0]) if found[ranked[0]] < 1 else ("", "")
        mean = mean_slowdown([found[name] for name in averaged])
        row(label, mean, found[ranked[-1]], ranked[-1], *least)


if __name__ == "__main__":
    main()
