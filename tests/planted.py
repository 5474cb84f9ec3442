"""Random problems with planted spectra, and an audit of an answer against the known truth."""

import re
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch

import torch_subeig
from benchmarks.problems import by_products


@dataclass
class Problem:
    A: object
    values: np.ndarray
    vectors: object
    X: np.ndarray | None
    wanted: np.ndarray
    options: dict
    label: str
    given: object = None  # to the solver, in place of A
    earlier: object = None  # a matrix that a refiner solves first


def spectrum(random, n):
    kind = random.choice(["uniform", "geometric", "clusters", "repeated", "low rank", "outliers"])
    values = random.uniform(-1, 1, n)
    if kind == "geometric":
        values = np.geomspace(10.0 ** -random.uniform(1, 8), 1, n)
    elif kind == "clusters":
        values = np.sort(values)
        for start in [0, n - 6, *random.integers(0, n - 6, 6)]:
            size = random.integers(2, 7)
            values[start : start + size] = values[start] + 10.0 ** -random.uniform(
                5, 14
            ) * np.arange(size)
    elif kind == "repeated":
        values = random.choice(random.uniform(-1, 1, random.integers(2, n // 2)), n)
    elif kind == "low rank":
        values[random.integers(1, 30) :] = 0
    elif kind == "outliers":
        values[:3] *= 10.0 ** random.uniform(1, 5, 3)
    if random.random() < 0.3:
        values = values - values.min()
    return kind, np.sort(values * random.choice([-1, 1])) * 10.0 ** random.choice(
        [0, 0, 3, -12, 40]
    )


def sparse_rotation(random, n):
    Q = sp.identity(n, format="csr")
    for _ in range(2):
        blocks = np.linalg.qr(random.standard_normal((n // 2, 2, 2)))[0]
        pairs = sp.bsr_matrix((blocks, np.arange(n // 2), np.arange(n // 2 + 1)))
        Q = pairs.tocsr()[random.permutation(n)] @ Q
    return Q


def distances(values, options):
    if side := {"above": 1, "below": -1}.get(options.get("which")):
        places = side * (values - options["sigma"])
        return np.where(places > 0, places, np.inf)
    if "sigma" in options:
        return abs(values - options["sigma"])
    table = {"largest": -values, "smallest": values, "LM": -abs(values), "SM": abs(values)}
    return table[options["which"]]


def problem(seed):
    random = np.random.default_rng(seed)
    n, k = 2 * int(random.integers(55, 160)), int(random.integers(1, 11))
    kind, values = spectrum(random, n)
    form = random.choice(["dense", "sparse", "operator"], p=[0.4, 0.45, 0.15])
    Q = (
        np.linalg.qr(random.standard_normal((n, n)))[0]
        if form == "dense"
        else sparse_rotation(random, n).toarray()
    )
    A = (Q * values) @ Q.T
    A = (A + A.T) / 2
    if form != "dense":
        A = sp.csr_matrix(A)
    if form == "operator":
        A = by_products(A)
    which = random.choice(["largest", "smallest", "LM", "SM", "sigma", "auto"])
    options = {"which": str(which)}
    if which == "sigma":
        options = {
            "sigma": float(random.choice(values) + random.choice([0, 1e-3]) * np.ptp(values))
        }
    if which == "auto":
        first = random.choice([0, 1, n - k, n - k - 2, n // 2, -1])
        wanted = first + np.arange(k) if first >= 0 else random.choice(n, k, replace=False)
    else:
        wanted = np.argsort(distances(values, options), kind="stable")[:k]
    start = "noisy" if which == "auto" else random.choice(["none", "noisy", "missing", "random"])
    noise = random.choice([0, 1e-7, 1e-4, 1e-2, 1e-1])
    X = Q[:, wanted] + noise * random.standard_normal((n, k)) / np.sqrt(n)
    if start == "missing":
        X[:, random.integers(k)] = Q[
            :, np.argsort(distances(values, options))[k + random.integers(4)]
        ]
    X = {"none": None, "random": random.standard_normal((n, k))}.get(start, X)
    if tol := random.choice([0, 0, 0, 1e-3, 1e-6, 1e-10]):
        options["tol"] = float(tol)
    # A problem this small may be diagonalised whole, so most runs name an iteration instead.
    if form != "operator" and random.random() < 0.6:
        polynomial = kind != "outliers" and which in ("largest", "smallest", "LM")
        options["method"] = (
            "chebyshev" if polynomial and random.random() < 0.7 else "preconditioned"
        )
    if (
        "method" in options
        and which in ("SM", "sigma")
        and kind == "uniform"
        and random.random() < 0.5
    ):
        options["method"] = "chebyshev"
    label = f"seed {seed}: {kind} {form} n={n} k={k} {start} {noise} {options}"
    return Problem(A, values, Q, X, wanted, options, label)


def end_problem(seed):
    """A larger sparse problem at one end, whose edge is close and whose start may miss it."""
    random = np.random.default_rng(seed)
    n, k = 2 * int(random.integers(400, 3000)), int(random.choice([1, 2, 5, 8, 9, 15, 16, 24]))
    values = np.sort(random.uniform(0, 1, n) ** random.choice([0.25, 0.5, 1]))
    for place in (k, *random.integers(1, k + 4, random.integers(0, 4))):
        if random.random() < 0.7:
            values[place] = values[place - 1] + 10.0 ** -random.uniform(2, 16)
    values[: random.integers(0, 3)] -= 10.0 ** random.uniform(-2, 1)
    sign = random.choice([-1, 1])
    values = sign * (np.sort(values) - random.choice([0, 0.49, 1.2]))
    options = {
        "which": str(random.choice(["smallest" if sign > 0 else "largest"] * 3 + ["auto", "LM"]))
    }
    order = np.arange(n) if options["which"] == "auto" else np.argsort(distances(values, options))
    start = str(random.choice(["none", "noisy", "smooth", "missing", "missing"]))
    given = order[:k].copy()
    if start == "missing":
        given[random.choice([k - 1, random.integers(k)])] = order[k]
    Q, noise = sparse_rotation(random, n), random.choice([0, 1e-7, 1e-7, 1e-4, 1e-2])
    if options["which"] == "auto":  # two values as close as the noise would be one to the start
        start, noise = "noisy", min(noise, 1e-7)
    errors = (
        Q[:, order[k : k + 30]] @ random.standard_normal((30, k))
        if start == "smooth"
        else random.standard_normal((n, k))
    )
    X = Q[:, given].toarray() + noise * errors / np.linalg.norm(errors, axis=0)
    if tol := random.choice([0, 0, 0, 1e-4, 1e-8, 1e-12]):
        options["tol"] = float(tol)
    if random.random() < 0.8:
        options["method"] = "chebyshev"
    A = Q @ sp.diags(values) @ Q.T
    label = f"end seed {seed}: n={n} k={k} {start} {noise} {options}"
    wanted = given if options["which"] == "auto" else order[:k]
    return Problem((A + A.T) / 2, values, Q, None if start == "none" else X, wanted, options, label)


def competing_problem(seed):
    """The largest magnitudes, where a dense end competes with a few lone values at the other.
    A short Lanczos run sees only the dense one. Some are solved by a refiner that saw neither."""
    random = np.random.default_rng([seed, 3])
    n, k = 2 * int(random.integers(200, 1500)), int(random.integers(1, 7))
    values = np.cos(np.pi * np.arange(n) / n) if random.random() < 0.7 else random.uniform(-1, 1, n)
    low, lone = random.uniform(-0.95, 0.5), int(random.integers(1, 4))
    values = low + (1 - low) * (values + 1) / 2
    values[-lone:] = -1 - random.choice([-1, 1], lone) * 10.0 ** -random.uniform(1, 6, lone)
    values *= random.choice([-1, 1])
    Q = sparse_rotation(random, n) if random.random() < 0.5 else sp.identity(n, format="csr")
    options = {"which": "LM", "method": str(random.choice(["auto", "auto", "preconditioned"]))}
    if tol := random.choice([0, 0, 1e-8]):
        options["tol"] = float(tol)
    X, start = None, random.choice(["none", "one end", "refiner"])
    if start != "none":
        X = Q[:, np.argsort(-abs(values[:-lone]))[:k]].toarray()
        X += random.choice([0, 1e-7, 1e-3]) * random.standard_normal((n, k)) / np.sqrt(n)
    A, order = Q @ sp.diags(values) @ Q.T, np.argsort(values)
    wanted = np.argsort(-abs(values[order]))[:k]
    label = f"competing seed {seed}: n={n} k={k} {start} {options}"
    p = Problem((A + A.T) / 2, values[order], Q[:, order], X, wanted, options, label)
    if start == "refiner":
        before = Q @ sp.diags(np.r_[values[:-lone], np.full(lone, np.median(values))]) @ Q.T
        p.earlier = (before + before.T) / 2
    return p


def dense_problem(seed):
    """A dense matrix whose end stands clear, as block Lanczos likes it, but holds many copies and
    close values, also just across the last wanted one. Half are rounded to float32."""
    random = np.random.default_rng([seed, 4])
    n, k = 2 * int(random.integers(240, 320)), int(random.choice([1, 2, 4, 5, 8, 12, 20]))
    values = 1 / np.arange(1, n + 1) ** random.choice([0.5, 1, 2])
    for _ in range(random.integers(0, 4)):
        first, size = random.choice([k - 1, random.integers(k)]), random.choice([2, 2, 3, 4, 5, 7])
        spacing = random.choice([0, 1]) * 10.0 ** -random.uniform(3, 15)
        values[first : first + size] = values[first] - spacing * np.arange(size)
    which = str(random.choice(["largest", "smallest", "LM"]))
    if which == "LM":
        values *= random.choice([-1, 1], n)
    else:
        values = (values - random.choice([0, 0, 1, 0.3])) * (1 if which == "largest" else -1)
    Q = torch.linalg.qr(torch.from_numpy(random.standard_normal((n, n))))[0]
    if random.random() < 0.3:  # local vectors, and copies that rounding does not split
        Q = (
            torch.from_numpy(sparse_rotation(random, n).toarray())
            if seed % 2
            else torch.eye(n).to(Q)
        )
    A = (Q * torch.from_numpy(values)) @ Q.T
    A = ((A + A.T) / 2).to(torch.float32 if random.random() < 0.5 else torch.float64)
    values, Q = (each.numpy() for each in torch.linalg.eigh(A.double()))
    options = {"which": which}
    if tol := random.choice([0, 0, 0, 1e-3, 1e-6]):
        options["tol"] = float(tol)
    wanted = np.argsort(distances(values, options), kind="stable")[:k]
    label = f"dense seed {seed}: n={n} k={k} {A.dtype} {options}"
    return Problem(A.double().numpy(), values, Q, None, wanted, options, label, A)


def inverse_problem(seed):
    """Pairs at or near the low end of a sparse matrix that is factored, with copies and close
    values."""
    random = np.random.default_rng([seed, 5])
    n, k = 2 * int(random.integers(200, 800)), int(random.choice([1, 3, 6, 12, 16, 30]))
    values = np.sort(random.uniform(0, 1, n)) ** random.choice([1, 2, 3])
    for _ in range(random.integers(0, 4)):
        first, size = random.choice([k - 1, random.integers(k)]), random.choice([2, 2, 3, 4, 6])
        spacing = random.choice([0, 1]) * 10.0 ** -random.uniform(6, 16)
        values[first : first + size] = values[first] + spacing * np.arange(size)
    sign, Q = random.choice([-1, 1]), sparse_rotation(random, n)
    values = sign * (np.sort(values) - random.choice([0, values.min(), 0.3]))
    options = {"which": "smallest" if sign > 0 else "largest", "method": "preconditioned"}
    if tol := random.choice([0, 0, 0, 1e-6, 1e-10]):
        options["tol"] = float(tol)
    if seed % 3 == 0:  # at a value, halfway between two, or anywhere
        del options["which"]
        place, share = random.integers(2 * k), random.choice([0, 0.5, random.random()])
        options["sigma"] = float(values[place] + share * (values[place + 1] - values[place]))
    wanted = np.argsort(distances(values, options), kind="stable")[:k]
    A, label = Q @ sp.diags(values) @ Q.T, f"inverse seed {seed}: n={n} k={k} {options}"
    return Problem((A + A.T) / 2, values, Q, None, wanted, options, label)


def side_problem(seed):
    """The pairs on one side of a sigma, which may lie very near to a value on either side."""
    p, random = problem(seed), np.random.default_rng([seed, 6])
    gaps = np.diff(p.values)
    place = random.choice(np.flatnonzero(gaps > 1e-6 * np.ptp(p.values)))
    sigma = p.values[place] + random.choice([1e-4, 0.1, 0.5, 0.9, 1 - 1e-4]) * gaps[place]
    p.options = {"which": str(random.choice(["above", "below"])), "sigma": float(sigma)}
    places = distances(p.values, p.options)
    p.wanted = np.argsort(places, kind="stable")[: min(len(p.wanted), np.isfinite(places).sum())]
    p.X = None if p.X is None else p.X[:, : len(p.wanted)]
    p.label = f"side {p.label} -> {p.options}"
    return p


def block_operator_problem(seed):
    """A `dense_problem` as a function of blocks, which rounds to its type."""
    p = dense_problem(seed)
    A, dtype = torch.from_numpy(p.A), p.given.dtype
    p.given = torch_subeig.Operator(lambda B: (A @ B.double()).to(dtype), len(A), dtype=dtype)
    if dtype == torch.float32:
        p.options.setdefault("tol", 1e-6)
    p.label = f"operator {p.label}"
    return p


def operator_problem(seed):
    """One of the above as an operator, at any tolerance, in float32 too, and with a small basis."""
    p, random = (end_problem if seed % 4 == 0 else problem)(seed), np.random.default_rng([seed, 1])
    k, n = len(p.wanted), len(p.values)
    A = by_products(p.A)
    p.options.pop("method", None)
    if p.options.get("which", "SM") == "SM":
        p.options = {"which": "LM"}
        p.wanted = np.argsort(distances(p.values, p.options), kind="stable")[:k]
    if p.options["which"] != "auto" and (tol := random.choice([0, 0, 1e-2, 1e-4, 1e-6])):
        p.options["tol"] = float(tol)
    # Where gaps are near 1e-9, no polynomial method with a small basis ends in minutes.
    if random.random() < 0.3 and n < 400 and not re.search("geometric|clusters", p.label):
        p.options["method"] = torch_subeig.Davidson(max_basis=k + int(random.integers(6, 20)))
    narrow = p.options.get("tol", 0) >= 1e-6 and 1e-20 < abs(p.values).max() < 1e20
    dtype = torch.float32 if narrow and random.random() < 0.5 else torch.float64
    p.given = torch_subeig.Operator(
        lambda B: torch.from_numpy(A @ B.double().numpy()).to(dtype), n, dtype=dtype
    )
    p.label = f"operator {p.label} -> {p.options} {dtype}"
    return p


def complex_problem(seed):
    """One of the above, turned by a sparse unitary matrix. Its start has phases of its own."""
    make = (problem, problem, end_problem, operator_problem)[seed % 4]
    p, random = make(seed // 4), np.random.default_rng([seed, 2])
    n, is_operator = len(p.values), isinstance(p.A, sp.linalg.LinearOperator)
    U = sp.diags(np.exp(2j * np.pi * random.random(n)))
    U = U @ sparse_rotation(random, n) @ U if make is not end_problem else U
    A = U @ (p.A.matrix if is_operator else p.A) @ U.conj().T
    A = (A + A.conj().T) / 2
    p.A, p.vectors = by_products(A) if is_operator else A, U @ p.vectors
    if p.X is not None:
        p.X = U @ p.X * np.exp(2j * np.pi * random.random(p.X.shape[1]))
    if p.given is not None:
        dtype = p.given.dtype.to_complex()
        p.given = torch_subeig.Operator(
            lambda B: torch.from_numpy(A @ B.numpy()).to(dtype), n, dtype=dtype
        )
    p.label = f"complex seed {seed}: {p.label}"
    return p


def solve(p):
    A = p.A if p.given is None else p.given
    if p.earlier is not None:
        refiner = torch_subeig.SubsetEigRefiner(len(p.wanted), on_failure="ignore", **p.options)
        refiner(p.earlier, p.X)
        return refiner(A)
    if p.X is None:
        return torch_subeig.eigsh(A, len(p.wanted), on_failure="ignore", **p.options)
    return torch_subeig.refine(A, p.X, on_failure="ignore", **p.options)


def audit(p, result):
    """Counts of violated bounds, wrong pairs called converged, and low error estimates."""
    values, X, info = *(part.detach().numpy() * np.ones(1) for part in result), result.info
    rounding = 2.4e-7 * (result.eigenvalues.dtype == torch.float32)
    norm, tol = max(abs(p.values).max(), 1e-300), p.options.get("tol", 1e-14) + rounding
    forming = 16 * np.finfo(float).eps * norm  # the stored matrix is not quite the planted one
    apart = abs(values - p.values[:, None])
    violated = apart.min(0) > info.value_bounds.numpy() + forming
    residuals = np.linalg.norm(p.A @ X - X * values, axis=0)
    lenient = bool(rounding) and p.X is None and "tol" not in p.options
    wrong = residuals > 1.01 * (tol + 1e-6 * lenient) * norm + forming / 4
    wrong |= abs(X.conj().T @ X - np.eye(len(values))).max(0) > 1e-13 + rounding
    slack = 2 * np.sqrt(len(values)) * tol * norm + forming
    if p.options.get("which") == "auto":
        wrong |= (
            abs(np.sort(values) - np.sort(p.values[p.wanted]))[values.argsort().argsort()] > slack
        )
    else:
        found = distances(values, p.options)
        truth = np.sort(distances(p.values, p.options))[found.argsort().argsort()]
        wrong |= abs(found - truth) > slack
    shares, low = abs(p.vectors.conj().T @ X) ** 2, 0
    for j, group in enumerate(info.clusters.tolist()):
        # The cluster's subspace: true vectors whose values its members cannot be told from.
        mates = info.clusters.numpy() == group
        reach = 2 * forming + (2 * max(tol, 1e-9) * norm if info.cuts_cluster else 0)
        inside = (apart[:, mates] <= apart[:, mates].min(0) + reach).any(1)
        inside[np.argsort(-shares[:, mates].sum(1))[: mates.sum()]] = True
        error = np.sqrt(shares[~inside, j].sum())
        blur = forming / 4 / apart[~inside, j].min(initial=np.inf) + 1e-15
        wrong[j] |= lenient and error - blur > 1e-4
        low += info.vector_errors[j].item() < (error - blur) / 2
    converged = info.converged.numpy()
    return {
        "columns": len(values),
        "unconverged": int((~converged).sum()),
        "violated": int(violated.sum()),
        "wrong": int((wrong & converged).sum()),
        "low": int(low),
    }
