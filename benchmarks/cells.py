"""The cells of the sweep: a problem of each form and kind, our call on it, and the usual ones."""

from __future__ import annotations

import random
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch

from torch_subeig import eigsh, graph, refine, svds

from . import problems

KINDS = ("flat", "power law", "fast decay", "clusters", "hubs", "components")
ORDERS = {
    "dense": (100, 300, 1000, 2500),
    "batch": (16, 64, 256, 600),
    "sparse": (300, 2000, 10_000, 40_000),
    "operator": (300, 2000, 10_000),
    "graph": (300, 2000, 10_000, 40_000),
    "dense svds": (100, 300, 800, 1600),
    "sparse svds": (300, 2000, 10_000),
}
TARGETS = ("largest", "largest", "largest_magnitude", "smallest", "interior")
MOST_WRITTEN_OUT = 2500  # the order up to which a user would call eigh or svd on anything
_MOST_WORK = 2e8  # n k^2, beyond which a cell of a larger order would take minutes
_ARPACK_WHICH = {"largest": "LA", "smallest": "SA", "largest_magnitude": "LM"}
_TYPES = {"float32": np.float32, "float64": np.float64}
Values = Callable[[], np.ndarray]


class Cell(NamedTuple):
    form: str
    kind: str
    n: int
    k: int
    target: str = "largest"
    dtype: str = "float64"
    tol: float | None = None
    max_iter: int | None = None
    start: float | None = None  # the start's error, or None for a cold solve

    def __str__(self) -> str:
        given = [
            f"{name}={value:g}"
            for name, value in self._asdict().items()
            if isinstance(value, int | float)
        ]
        return ", ".join([self.form, self.kind, self.target, self.dtype, *given])


def sample(count: int, seed: int) -> list[Cell]:
    """Each form in turn, with everything else drawn at random."""
    draw, cells = random.Random(seed).choice, []
    for number in range(count):
        form = list(ORDERS)[number % len(ORDERS)]
        n = draw(ORDERS[form])
        sizes = {1, 4, 16, 64, n // 8, n // 3, n}
        k = draw(
            sorted(k for k in sizes if k <= n and (n <= MOST_WRITTEN_OUT or n * k * k < _MOST_WORK))
        )
        k = min(k + (form == "graph"), n)  # for the zero mode
        target = "smallest" if form == "graph" else "largest" if "svds" in form else draw(TARGETS)
        max_iter = None if form == "graph" else draw((None, None, None, 50))
        dtype, tol = draw(list(_TYPES)), draw((None, None, 1e-2, 1e-4, 1e-6))
        start = draw((None, None, None, 0.3, 1e-3, 1e-6))
        cells.append(Cell(form, draw(KINDS), n, k, target, dtype, tol, max_iter, start))
    return cells


def _decay(kind: str, n: int) -> np.ndarray:
    places = np.arange(1.0, n + 1)
    return places**-1.2 if kind == "power law" else 0.8**places + 1e-5 * (1 + places[::-1] / n)


@cache
def weights(kind: str, n: int) -> Any:
    """A graph of n nodes."""
    rng = np.random.default_rng(n)
    source = np.repeat(np.arange(n), 3)
    target = rng.integers(0, n, 3 * n)
    if kind == "power law":  # of the degrees
        target = (n * rng.random(3 * n) ** 3).astype(int)
    elif kind == "fast decay":  # a lattice, whose low end is as ill-conditioned as that
        target = np.minimum(source + np.tile([1, 1, round(n**0.5)], n), n - 1)
    elif kind == "clusters":  # five communities
        target = np.where(rng.random(3 * n) < 0.01, target, target // 5 * 5 + source % 5) % n
    elif kind == "hubs":
        target = np.where(rng.random(3 * n) < 0.5, target, target % 3)
    elif kind == "components":
        target = np.minimum(source // 20 * 20 + target % 20, n - 1)
    W = sp.csr_matrix((rng.uniform(0.5, 1.5, 3 * n) * (source != target), (source, target)), (n, n))
    W = sp.csr_matrix(W + W.T)
    W.eliminate_zeros()
    return W


@cache
def sparse_matrix(kind: str, n: int) -> Any:
    if kind in ("power law", "fast decay"):
        roots = sp.diags(np.random.default_rng(n).permutation(_decay(kind, n)) ** 0.5)
        A = roots @ (sp.identity(n) + 0.1 * weights("fast decay", n)) @ roots
    elif kind == "clusters":  # each value comes four times
        A = sp.block_diag([weights("flat", n // 4)] * 4)
    elif kind == "flat":
        A = problems.laplacian(weights("fast decay", n), normalized=False)
    else:
        A = weights(kind, n)
    return sp.csr_matrix((A + A.T) / 2)


@cache
def dense_matrix(kind: str, n: int) -> np.ndarray:
    if kind == "flat":
        G = np.random.default_rng(n).standard_normal((n, n))
        return G + G.T
    if kind == "clusters":
        return problems.planted(np.repeat(np.linspace(1, 2, n // 4) ** 4, 4))
    if kind in ("power law", "fast decay"):
        return problems.planted(_decay(kind, n))
    return sparse_matrix(kind, n).toarray()


@cache
def rectangle(kind: str, n: int, dense: bool) -> Any:
    """2 n x n."""
    rng = np.random.default_rng(n)
    if not dense:
        return sp.vstack([sparse_matrix(kind, n)[rng.permutation(n)] for _ in range(2)], "csr")
    if kind == "flat":
        return rng.standard_normal((2 * n, n))
    return np.linalg.qr(rng.standard_normal((2 * n, n)))[0] @ dense_matrix(kind, n)


def ratings(users: int, items: int, per_user: int) -> Any:
    """Popular items get most of the ratings."""
    rng, count = np.random.default_rng(0), users * per_user
    places = rng.integers(0, users, count), (items * rng.random(count) ** 3).astype(int)
    R = sp.csr_matrix((np.ones(count), places), (users, items))
    R.data = rng.integers(1, 6, R.nnz).astype(float)
    return R


def star(n: int) -> Any:
    """Its leaves form a light path. A few heavy edges on that set the lowest values apart."""
    leaves, rim = np.arange(1, n), np.full(n - 1, 0.01)
    rim[:: n // 8] = 1 + np.arange(len(rim[:: n // 8]))
    W = sp.csr_matrix((np.ones(n - 1), (0 * leaves, leaves)), (n, n)) + sp.diags(rim, 1)
    return sp.csr_matrix(W + W.T)


def edges_of(W: Any) -> tuple[torch.Tensor, torch.Tensor]:
    entries = W.tocoo()
    index = np.stack([entries.row, entries.col]).astype(np.int64)
    return torch.from_numpy(index), torch.from_numpy(entries.data)


class Problem:
    """A cell's matrix, in the forms that torch and SciPy take."""

    def __init__(self, cell: Cell) -> None:
        self.cell = form, kind, n, *_ = cell
        if "svds" in form:
            A = rectangle(kind, n, "dense" in form)
        elif form == "graph":
            A = weights(kind, n)
        else:
            A = dense_matrix(kind, n) if form in ("dense", "batch") else sparse_matrix(kind, n)
        if form == "batch":
            scales = np.random.default_rng(n).uniform(1, 1.1, (max(4, 4096 // n), n, 1))
            A = A * (scales * scales.swapaxes(1, 2))
        self.A = A.astype(_TYPES[cell.dtype])
        self.tensor = problems.to_torch(self.A)
        self.sigma = None
        if cell.target == "interior":
            sums = np.asarray(abs(A).sum(-1))
            self.sigma = float(A.diagonal(0, -2, -1).mean() if A.ndim > 2 else A.diagonal().mean())
            self.sigma += (
                0.01 * float(np.median(sums)) / (n**0.5 if form in ("dense", "batch") else 1)
            )

    def ours(self) -> Callable[[], Any]:
        """The result begins with the values, or for `svds` has them second."""
        cell, solve = self.cell, self._solver()
        if cell.start is None:
            return partial(solve, None, cell.tol, cell.max_iter)
        X = _vectors(cell._replace(tol=None, max_iter=None, start=None))
        noise = torch.randn(X.shape, dtype=X.dtype, generator=torch.Generator().manual_seed(0))
        return partial(solve, X + noise * cell.start / cell.n**0.5, cell.tol, cell.max_iter)

    def _solver(self) -> Callable[..., Any]:
        form, _, n, k, target, *_ = self.cell
        if "svds" in form:
            return lambda Vh, tol, most: svds(self.tensor, k, start=Vh, tol=tol, max_iter=most)
        if form == "graph":
            index, given = edges_of(self.A)
            solve = partial(graph.laplacian_eigenpairs, index, k, given, n, drop_trivial=False)
            return lambda X, tol, _: solve(start=X, tol=tol)
        A = problems.by_products(self.A) if form == "operator" else self.tensor
        goal = {"which": target} if self.sigma is None else {"sigma": self.sigma}
        return lambda X, tol, most: (eigsh if X is None else refine)(
            A, k if X is None else X, tol=tol, max_iter=most, **goal
        )

    def peers(self, wrap: Callable[[Any], Any]) -> dict[str, Values]:
        """Each gives the values. ARPACK's products go through `wrap` of the matrix."""
        form, _, n, k, target, _, tol, *_ = self.cell
        peers: dict[str, Values] = {}
        if n <= MOST_WRITTEN_OUT:
            peers["svd" if "svds" in form else "eigh"] = self._whole
        if (
            form == "dense"
            and target in ("largest", "smallest")
            and self.sigma is None
            and n <= MOST_WRITTEN_OUT
        ):
            subset = (0, k - 1) if target == "smallest" else (n - k, n - 1)
            peers["eigh of a subset"] = lambda: la.eigh(self.A, subset_by_index=subset)[0]
        if form == "batch" or 3 * k > n:
            return peers
        options = {"k": k, "tol": tol or 0, "v0": np.random.default_rng(0).standard_normal(n)}
        options["v0"] = options["v0"].astype(self.A.dtype)
        if "svds" in form:
            return peers | {"SciPy's svds": lambda: sla.svds(wrap(self.A), **options)[1]}
        if self.sigma is None:
            which = _ARPACK_WHICH[target]
            peers["eigsh"] = lambda: sla.eigsh(wrap(self._matrix()), which=which, **options)[0]
        elif form == "operator":
            peers["eigsh"] = partial(self._nearest_by_products, wrap, options)
        lowest_of_laplacian = form == "graph" and (self.cell.kind != "flat" or n <= 2000)
        definite = target == "smallest" and self.cell.kind in ("flat", "power law", "fast decay")
        if form != "operator" and (self.sigma is not None or lowest_of_laplacian or definite):
            sigma = -1e-6 if self.sigma is None else self.sigma
            peers["shift-invert"] = lambda: sla.eigsh(self._matrix(), sigma=sigma, **options)[0]
        return peers

    def _nearest_by_products(self, wrap: Callable[[Any], Any], options: dict[str, Any]) -> Any:
        shifted = self.A - self.sigma * sp.identity(self.cell.n, self.A.dtype)
        return sla.eigsh(wrap(shifted), which="SM", **options)[0] + self.sigma

    def _matrix(self) -> Any:
        if self.cell.form != "graph":
            return self.A
        return problems.laplacian(self.A).astype(self.A.dtype)

    def _whole(self) -> np.ndarray:
        form, _, _, k, target, *_ = self.cell
        A = self._matrix()
        if form == "operator":
            A = torch.from_numpy(A @ np.eye(self.cell.n, dtype=A.dtype))
        else:
            A = torch.from_numpy(A.toarray()) if sp.issparse(A) else self.tensor
        if "svds" in form:
            return torch.linalg.svd(A, full_matrices=False)[1][:k].numpy()
        values = torch.linalg.eigh(A)[0].numpy()
        distances = {"largest": -values, "smallest": values, "largest_magnitude": -abs(values)}
        distance = distances[target] if self.sigma is None else abs(values - self.sigma)
        return np.take_along_axis(values, distance.argsort()[..., :k], -1)


@lru_cache(maxsize=1)
def _vectors(cell: Cell) -> torch.Tensor:
    return Problem(cell).ours()()[2 if "svds" in cell.form else 1]
