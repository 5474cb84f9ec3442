"""Where we are slower than the call that a user would otherwise make.

It draws cells from all forms, orders, k, targets, types, tolerances, caps, starts and kinds of
spectrum. A cell's peer is the fastest of those that find our values. It then checks that asking for
less costs no more, and that ten times the size costs at most fifteen times as much.
"""

from __future__ import annotations

import signal
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch

from torch_subeig import eigsh, graph, svds

from . import cells, problems
from .cells import KINDS, ORDERS, Cell, Problem
from .timing import PAUSE, arguments, extra_memory, geometric_mean, header, interleaved, row, timed

LEAST_SECONDS = 2e-3  # a faster peer does not count: a call's fixed cost is about that
ENOUGH_SECONDS, PATIENCE = 0.1, 3
MOST_SECONDS = 10  # a cell that takes us longer counts as lost, by a factor of PATIENCE


class Outcome(NamedTuple):
    cell: Cell
    seconds: float
    peer: str
    peer_seconds: float  # if no peer has finished, the time at which they were stopped
    converged: bool

    @property
    def ratio(self) -> float:
        return self.seconds / self.peer_seconds


def least_time(run: Callable[[], Any], repeats: int, pause: float = PAUSE) -> tuple[float, Any]:
    """The best of a few calls in a row, after other libraries' threads have gone to sleep."""
    seconds, result = timed(run, pause)
    for _ in range(min(repeats, int(ENOUGH_SECONDS / seconds) + (seconds < 1))):
        seconds = min(seconds, timed(run, 0)[0])
    return seconds, result


def stopping(limit: float, A: Any) -> Any:
    """A as an operator that raises after so many seconds."""
    end = time.perf_counter() + limit

    def times(B: Any, X: np.ndarray) -> np.ndarray:
        if time.perf_counter() > end:
            raise TimeoutError
        return np.asarray(B @ X)

    return sla.LinearOperator(A.shape, partial(times, A), partial(times, A.T), dtype=A.dtype)


def agree(cell: Cell, ours: np.ndarray, theirs: np.ndarray, norm: float) -> bool:
    """ARPACK often misses copies of a value."""
    slack = (2 * (cell.tol or 0) + (1e-5 if cell.dtype == "float32" else 1e-10)) * norm
    ours, theirs = (
        np.sort(abs(values) if "magn" in cell.target else values) for values in (ours, theirs)
    )
    return bool(abs(ours - theirs).max() <= slack)


@contextmanager
def within(seconds: float) -> Iterator[None]:
    """Our calls are interrupted as by Ctrl-C."""

    def interrupt(*_: Any) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def measure(cell: Cell, repeats: int) -> Outcome:
    problem = Problem(cell)
    try:
        with within(MOST_SECONDS):  # which includes finding a start
            seconds, result = least_time(problem.ours(), repeats)
    except TimeoutError:
        return Outcome(
            cell, MOST_SECONDS, "not run: we were stopped", MOST_SECONDS / PATIENCE, False
        )
    values = result[1 if "svds" in cell.form else 0].numpy()
    converged = cell.form == "graph" or result.info.status == "converged"
    norm = 2.0 if cell.form == "graph" else float(abs(problem.A).sum(-1).max())
    best, limit = "none in time", PATIENCE * seconds + 0.05
    for name, peer in reversed(problem.peers(lambda A: A).items()):
        if name in ("eigh", "svd", "shift-invert") and limit < predicted_least(cell, name):
            continue
        try:
            trial, theirs = timed(problem.peers(partial(stopping, limit))[name], 0)
        except (TimeoutError, RuntimeError):
            continue
        if trial < 2 * limit and (name in ("eigh", "svd") or agree(cell, values, theirs, norm)):
            with suppress(RuntimeError):  # ARPACK restarts at random, and may fail a second time
                trial = trial if trial > 1 else min(trial, least_time(peer, repeats, 0.02)[0])
            best, limit = (name, trial) if trial < limit else (best, limit)
    return Outcome(cell, seconds, best, limit, converged)


def predicted_least(cell: Cell, name: str) -> float:
    """A factorization cannot be stopped. One that is sure to lose is not begun."""
    fills_in = cell.kind in ("hubs", "clusters") or (
        cell.form == "graph" and cell.kind != "fast decay"
    )
    return (
        1e-11 * cell.n**3
        if name != "shift-invert" or (fills_in and cell.kind != "components")
        else 0.0
    )


def report(outcomes: list[Outcome], worst: int) -> None:
    counted = [each for each in outcomes if each.peer_seconds > LEAST_SECONDS]
    header("form", "cells", "faster", "over twice as slow", "speed-up, geometric mean", "least")
    for form in (*ORDERS, "all"):
        ratios = [each.ratio for each in counted if form in (each.cell.form, "all")]
        if ratios:
            faster, slow = sum(r < 1 for r in ratios), sum(r > 2 for r in ratios)
            row(form, len(ratios), faster, slow, 1 / geometric_mean(ratios), 1 / max(ratios))
    header("the worst cells", "milliseconds", "peer", "time over the peer's")
    for each in sorted(counted, key=lambda each: -each.ratio)[:worst]:
        row(each.cell, 1e3 * each.seconds, each.peer, each.ratio)
    print(
        "\nNot converged, or stopped:",
        [str(each.cell) for each in outcomes if not each.converged] or "none",
    )


def draw(outcomes: list[Outcome], path: str) -> None:
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    figure, rng = Figure(figsize=(10, 5), layout="constrained"), np.random.default_rng(0)
    axes = figure.subplots(2, 4).ravel()
    for ax, form in zip(axes, ORDERS, strict=False):
        own = [o for o in outcomes if o.cell.form == form and o.peer_seconds > LEAST_SECONDS]
        places = np.array([(o.cell.n, o.cell.k) for o in own]).reshape(-1, 2)
        places = places * rng.uniform(0.8, 1.25, places.shape)
        colours = {"c": [1 / o.ratio for o in own], "cmap": "RdBu", "norm": LogNorm(1 / 4, 4)}
        dots = ax.scatter(*places.T, edgecolors="gray", linewidths=0.3, **colours)
        ax.set(xscale="log", yscale="log", xlabel="n", ylabel="k", title=form)
        ax.minorticks_off()
    axes[-1].axis("off")
    bar = figure.colorbar(dots, ax=axes[-1], location="left", label="speed-up over the peer")
    bar.set_ticks([1 / 4, 1 / 2, 1, 2, 4], labels=["1/4", "1/2", "1", "2", "4"])
    bar.minorticks_off()
    figure.savefig(path)


def asking_for_less(options: Any) -> None:
    """Each cell is timed cold and at full accuracy, and with one thing relaxed."""
    relaxations = {
        "tol=1e-2": {"tol": 1e-2},
        "tol=1e-6": {"tol": 1e-6},
        "max_iter=50": {"max_iter": 50},
        "a start within 1e-3": {"start": 1e-3},
        "a start within 1e-6": {"start": 1e-6},
    }
    found: dict[str, list[tuple[float, Cell]]] = {name: [] for name in relaxations}
    for drawn in cells.sample(options.count // 6, options.seed + 1):
        cell = drawn._replace(tol=None, max_iter=None, start=None)
        try:
            with within(PATIENCE):
                plain = least_time(Problem(cell).ours(), options.repeats)[0]
        except TimeoutError:
            continue
        for name, changes in relaxations.items() if LEAST_SECONDS < plain < 1 else ():
            relaxed = least_time(Problem(cell._replace(**changes)).ours(), options.repeats)[0]
            found[name].append((relaxed / plain, cell))
    header("asking for less", "time over the plain call's, geometric mean", "greatest", "in")
    for name, ratios in found.items():
        row(name, geometric_mean(r for r, _ in ratios), *max(ratios, key=lambda pair: pair[0]))


def growth(options: Any) -> None:
    def on_graph(W: Any, k: int) -> Callable[[], Any]:
        index, weights = cells.edges_of(W)
        return partial(graph.laplacian_eigenpairs, index, k, weights, W.shape[0])

    families = {
        "nodes": lambda n: on_graph(cells.weights("clusters", n), 4),
        "components": lambda n: on_graph(cells.weights("components", n), 16),
        "isolated nodes": lambda n: on_graph(sp.csr_matrix((n, n)), 64),
        "a hub's degree": lambda n: on_graph(cells.star(n), 4),
        "a hub's degree, factored": lambda n: partial(
            eigsh, problems.laplacian(cells.star(n)), 4, which="smallest", method="preconditioned"
        ),
    }
    header("from 20,000 to 200,000", "time grows by", "memory grows by")
    for name, family in families.items():
        runs = {"small": family(20_000), "large": family(200_000)}
        seconds = interleaved(runs, min(options.repeats, 3), 0)
        small, large = map(extra_memory, runs.values())
        row(name, seconds["large"] / seconds["small"], large / max(small, 1))


def singular_values(options: Any) -> None:
    header("svds", "k", "milliseconds", "peer", "speed-up")
    for width in (768, 3072):
        A = torch.randn(768, width, generator=torch.Generator().manual_seed(0))
        runs = {"ours": partial(svds, A, 128), "svd": partial(torch.linalg.svd, A, False)}
        ours, theirs = interleaved(runs, options.repeats, PAUSE).values()
        row(f"float32, 768 x {width:,}", 128, 1e3 * ours, "svd", theirs / ours)
    for users, items in ((943, 1682), (20_000, 8000)):
        R = cells.ratings(users, items, 100)
        for k in (10, 50, 200):
            runs = {"ours": partial(svds, R, k), "SciPy": partial(sla.svds, R, k)}
            ours, theirs = interleaved(runs, min(options.repeats, 3), PAUSE).values()
            row(f"ratings, {users:,} x {items:,}", k, 1e3 * ours, "SciPy's svds", theirs / ours)


def all_cells(options: Any) -> None:
    chosen = [
        cell
        for cell in cells.sample(options.count, options.seed)
        if cell.form in options.forms and cell.kind in options.kinds
    ]
    outcomes = [measure(cell, options.repeats) for cell in chosen]
    report(outcomes, options.worst)
    if options.map:
        draw(outcomes, options.map)


PARTS = {"cells": all_cells, "less": asking_for_less, "growth": growth, "svds": singular_values}


def extend(parser: Any) -> None:
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--forms", nargs="+", choices=ORDERS, default=list(ORDERS))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--count", type=int, default=280, help="of cells")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--worst", type=int, default=10, help="how many cells to list")
    parser.add_argument("--map", help="a PNG file to draw the cells in")


if __name__ == "__main__":
    options = arguments(__doc__, extend)
    warnings.simplefilter("ignore")
    for part in options.only:
        PARTS[part](options)
