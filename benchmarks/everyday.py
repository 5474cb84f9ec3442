"""Everyday calls with default settings, each beside the fastest of SciPy's and torch's solvers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch

from torch_subeig import eigsh, svds

from . import generated, problems
from .timing import arguments, geometric_mean, header, interleaved, row, timed

Peers = dict[str, Callable[[], Any]]


class Call(NamedTuple):
    ours: Callable[[], Any]
    peers: Peers  # each returns values first
    k: int


def pairs(A: Any, k: int, which: str = "largest") -> Call:
    n, top, peers = A.shape[-1], which == "largest", Peers()
    if A.ndim > 2:
        stack = torch.from_numpy(A)
        peers["torch's eigh"] = lambda: [torch.linalg.eigh(stack)[0][:, -k:]]
        return Call(partial(eigsh, stack, k, which=which), peers, k)
    for ncv in sorted({max(2 * k + 1, 20), 2 * k + 24}):
        peers[f"ARPACK, ncv {ncv}"] = partial(sla.eigsh, A, k, which="LA" if top else "SA", ncv=ncv)
    if isinstance(A, np.ndarray) and n <= 2048:
        subset = (n - k, n - 1) if top else (0, k - 1)
        peers["SciPy's eigh of a subset"] = partial(la.eigh, A, subset_by_index=subset)
    if sp.issparse(A) and not top and A.nnz < 8 * n:
        peers = {"shift-invert": partial(sla.eigsh, A.tocsc(), k, sigma=-1e-4)}
    return Call(partial(eigsh, A, k, which=which), peers, k)


def triplets(A: Any, k: int) -> Call:
    return Call(lambda: svds(A, k)[1:], {"SciPy's svds": lambda: sla.svds(A, k)[1:]}, k)


def samples(count: int, n: int) -> np.ndarray:
    """Features whose variances fall as a power law, in a random basis."""
    rng = np.random.default_rng(0)
    mixing = torch.linalg.qr(torch.from_numpy(rng.standard_normal((n, n), "f4")))[0].numpy()
    return rng.standard_normal((count, n), "f4") / np.arange(1, n + 1, dtype="f4") ** 0.5 @ mixing


def covariance(n: int) -> np.ndarray:
    X = samples(2 * n, n)
    return X.T @ X / len(X)


def kernel(n: int, dimension: int) -> np.ndarray:
    points = torch.randn(n, dimension, generator=torch.Generator().manual_seed(0))
    K = torch.exp(-torch.cdist(points, points).square() / dimension)
    return ((K + K.T) / 2).numpy()


def adjacency(name: str) -> Any:
    return sp.csr_matrix(problems.read(name), dtype="f4")


def calls() -> Iterator[tuple[str, Callable[[], Call]]]:
    low = {"which": "smallest"}
    yield "covariance, n = 500", lambda: pairs(covariance(500), 10)
    yield "covariance, n = 1,500", lambda: pairs(covariance(1500), 40)
    yield "covariance, n = 3,000", lambda: pairs(covariance(3000), 16)
    yield "covariance in float64, n = 2,000", lambda: pairs(covariance(2000).astype("f8"), 16)
    yield "kernel in 3 dimensions, n = 2,000", lambda: pairs(kernel(2000, 3), 20)
    yield "kernel in 20 dimensions, n = 4,000", lambda: pairs(kernel(4000, 20), 10)
    yield "affinities, n = 1,024", lambda: pairs(problems.affinities(1, 1024)[0].numpy(), 6)
    yield "affinities, n = 3,025", lambda: pairs(problems.affinities(1, 3025)[0].numpy(), 1)
    yield "256 affinities, n = 32", lambda: pairs(problems.affinities(256, 32).numpy(), 4)
    yield "8 affinities, n = 576", lambda: pairs(problems.affinities(8, 576).numpy(), 6)
    yield "adjacency of cora", lambda: pairs(adjacency("cora"), 8)
    yield "adjacency of email-Enron", lambda: pairs(adjacency("email-Enron"), 10)
    yield "adjacency of deezer_HU", lambda: pairs(adjacency("deezer_HU"), 32)
    yield (
        "Laplacian of deezer_HU",
        lambda: pairs(problems.graph_laplacian("deezer_HU").astype("f4"), 16, **low),
    )
    yield (
        "Laplacian of minnesota",
        lambda: pairs(problems.graph_laplacian("minnesota").astype("f4"), 8, **low),
    )
    yield "mesh in float64, n = 19,650", lambda: pairs(generated.grid(150, 131), 16, **low)
    yield "bcsstk17 in float64", lambda: pairs(problems.read("bcsstk17"), 6)
    yield "operator on pubmed", lambda: pairs(problems.by_products(adjacency("pubmed")), 6)
    yield "svds, dense 4,000 x 1,500", lambda: triplets(samples(4000, 1500), 20)
    yield "svds, sparse 33,696 x 10,000", lambda: triplets(adjacency("email-Enron")[:, :10_000], 10)


def main() -> None:
    options = arguments(__doc__, lambda parser: parser.add_argument("words", nargs="*"))
    header("call", "k", "milliseconds", "fastest peer", "speed-up", "values differ by")
    ratios = []
    for name, make in calls():
        if options.words and not any(word in name for word in options.words):
            continue
        ours, peers, k = make()
        trials = {label: timed(run) for label, run in peers.items()}
        best = min(trials, key=lambda label: trials[label][0])
        mine, theirs = (np.sort(np.asarray(found[0])) for found in (ours(), trials[best][1]))
        # SciPy's threads make some of its calls five times slower than others, so the best counts.
        turns = [interleaved({"ours": ours, best: peers[best]}, 1) for _ in range(options.repeats)]
        times = {label: min(turn[label] for turn in turns) for label in turns[0]}
        ratios.append(times[best] / times["ours"])
        difference = float(abs(mine - theirs).max() / abs(theirs).max())
        row(name, k, 1e3 * times["ours"], best, ratios[-1], difference)
    row("geometric mean", "", "", "", geometric_mean(ratios), "")


if __name__ == "__main__":
    main()
