"""Random problems with the structure of real ones, and oracles that share nothing with the solver.

The planted spectra of planted.py are well scaled by construction. These are not: they have
penalties, ties, light masses, fast decay, weak links, and ties between values.
"""

import warnings
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch

import torch_subeig
from torch_subeig import Davidson, Operator, SubsetEigRefiner, eigsh, refine

from .matrices import csr, line
from .planted import distances, sparse_rotation

EPSILON = np.finfo(float).eps


@dataclass
class Model:
    """A pencil, with its pairs from a well scaled equivalent or a closed form."""

    kind: str
    A: object  # SciPy CSR
    values: np.ndarray  # ascending; all but those of penalties and light masses
    vectors: np.ndarray
    scale: float  # of the well scaled equivalent
    masses: np.ndarray | None = None
    targets: tuple = ("largest", "smallest", "LM", "SM", "sigma", "auto")
    stiff: bool = False  # that a product with A cannot resolve the values
    slack: float = 0.0  # the oracle's error in a value, beyond its rounding


def lattice(random):
    """A chain or a membrane with springs of uneven stiffness, which are short binary fractions."""
    if random.random() < 0.5:
        n = int(random.integers(110, 330))
        D = sp.diags([1.0, -1.0], [0, -1], (n + 1, n))
    else:
        a, b = random.integers(10, 19, 2)
        Da, Db = (sp.diags([1.0, -1.0], [0, -1], (m + 1, m)) for m in (a, b))
        D = sp.vstack([sp.kron(Da, sp.identity(b)), sp.kron(sp.identity(a), Db)])
    return sp.csr_matrix(D.T @ sp.diags(random.integers(2, 9, D.shape[0]) / 4) @ D)


def elements(random):
    """In the limit, a penalty removes a node, a tie merges two, and a light mass adds nothing."""
    K = lattice(random)
    n, kind = K.shape[0], random.choice(["penalty", "tie", "light", "massless"])
    chosen = np.sort(random.choice(n // 2, random.choice([1, 3, n // 4]), replace=False)) * 2
    rest, masses = np.setdiff1d(np.arange(n), chosen), random.integers(2, 9, n) / 4
    E, A, slack = np.eye(n)[:, rest], K, 0.0
    if kind == "penalty":
        size = 10.0 ** random.uniform(14, 30)
        A, slack = K + sp.diags(size * np.isin(np.arange(n), chosen)), 64 / size
    elif kind == "tie":
        D, size = (
            sp.csr_matrix(np.eye(n)[chosen] - np.eye(n)[chosen + 1]),
            2.0 ** random.integers(36, 43),
        )
        E[chosen] = E[chosen + 1]
        A, slack = K + size * D.T @ D, 64 / size
    else:
        E[chosen] = -np.linalg.solve(K[chosen][:, chosen].toarray(), K[chosen][:, rest].toarray())
        masses[chosen] = 0 if kind == "massless" else 10.0 ** -random.uniform(14, 25)
        slack = 64 * masses[chosen].max()
    if kind in ("penalty", "tie") and random.random() < 0.5:
        masses = None
    values, V = scipy.linalg.eigh(E.T @ K @ E, (E.T if masses is None else E.T * masses) @ E)
    targets = ("smallest", "SM", "sigma", "auto") + ("largest",) * (kind == "massless")
    stiff = kind != "massless"
    return Model(
        str(kind), sp.csr_matrix(A), values, E @ V, values[-1], masses, targets, stiff, slack
    )


def kernel(random):
    points = random.uniform(-3, 3, (int(random.integers(110, 300)), random.integers(1, 3)))
    squares = ((points - points[:, None]) ** 2).sum(2) * 10.0 ** random.uniform(-1.5, 0.5)
    K = [np.exp(-squares), 1 / (1 + squares), np.exp(-np.sqrt(squares))][random.integers(3)]
    values, V = np.linalg.eigh(K)
    return Model("kernel", sp.csr_matrix(K), values, V, values[-1], targets=("largest", "LM"))


def graph(random):
    """Communities that hang together by weak links, or not at all."""
    sizes = random.integers(30, 90, random.integers(3, 6))
    blocks = [sp.random(m, m, 4 / m, random_state=random) + sp.eye(m, k=1) for m in sizes]
    links = 10.0 ** -random.uniform(2, 20, len(sizes) - 1) * (random.random(len(sizes) - 1) < 0.8)
    ends = np.cumsum(sizes)[:-1]
    W = sp.block_diag(blocks) + sp.coo_matrix((links, (ends - 1, ends)), (sizes.sum(),) * 2)
    L = sp.csr_matrix(sp.csgraph.laplacian(W + W.T, normed=random.random() < 0.5))
    L = (L + L.T) / 2
    values, V = np.linalg.eigh(L.toarray())
    return Model("graph", L, values, V, values[-1], targets=("smallest", "SM", "largest"))


def copies(random):
    """A forest of equal trees, or a few values of which each is there a hundred times or so."""
    if random.random() < 0.4:
        m, count = random.integers(2, 7), random.integers(50, 110)
        tree = (line(m) - 2 * sp.identity(m)).toarray()
        values, V = np.linalg.eigh(tree)
        A, V = sp.kron(tree, sp.identity(count), "csr"), np.kron(V, np.eye(count))
        return Model("forest", A, np.repeat(values, count), V, values[-1])
    levels = np.sort(random.choice(np.arange(-4.0, 5), random.integers(2, 6), replace=False))
    values = np.repeat(levels, 2 * random.integers(28, 80, len(levels)))
    Q = sparse_rotation(random, len(values))
    A = Q @ sp.diags(values) @ Q.T
    return Model("copies", (A + A.T) / 2, values, Q.toarray(), abs(values).max())


def graded(random):
    """A well scaled matrix beside a few uncoupled huge values, of either sign."""
    K = lattice(random)
    huge = 10.0 ** random.uniform(4, 30) * random.uniform(1, 9, random.integers(1, 4))
    huge *= random.choice([-1, 1])
    values, V = np.linalg.eigh(K.toarray())
    A, V = (
        sp.block_diag([K, sp.diags(huge)], "csr"),
        sp.block_diag([V, np.eye(len(huge))]).toarray(),
    )
    order = np.argsort(np.r_[values, huge])
    targets = ("largest", "smallest", "LM", "SM")
    return Model(
        "graded", A, np.r_[values, huge][order], V[:, order], values[-1], None, targets, True
    )


@dataclass
class Problem:
    model: Model
    form: str
    X: np.ndarray | None
    wanted: np.ndarray
    options: dict
    sequence: bool  # whether a refiner comes to it from a nearby matrix
    label: str


def problem(seed):
    random = np.random.default_rng(seed)
    model = [elements, elements, kernel, graph, copies, graded][seed % 6](random)
    if random.random() < 0.3 and model.kind != "kernel":
        targets = [{"largest": "smallest", "smallest": "largest"}.get(t, t) for t in model.targets]
        flipped = {"values": -model.values[::-1], "vectors": model.vectors[:, ::-1]}
        model = replace(model, A=-model.A, targets=tuple(targets), **flipped)
    values, k, which = model.values, int(random.integers(1, 11)), str(random.choice(model.targets))
    options = {"which": which}
    if which == "sigma":
        j = random.integers(len(values) - 1)
        j = j if random.random() < 0.5 else np.searchsorted(values, values[j], "right") - 1
        pair = values[j : j + 2]
        options = {
            "sigma": float(random.choice([pair[0], pair.mean(), 0.7 * pair[0] + 0.3 * pair[-1]]))
        }
    order = np.argsort(
        distances(values, {"which": "SM"} if which == "auto" else options), kind="stable"
    )
    wanted = order[:k]
    start = (
        "noisy" if which == "auto" else random.choice(["none", "noisy", "missing", "far", "random"])
    )
    given = {"missing": np.r_[order[1:k], order[k + 1]], "far": np.r_[order[1 : k + 1], order[-1]]}
    X = model.vectors[:, given.get(start, wanted)]
    noise = random.choice([0, 1e-7, 1e-4] if which == "auto" else [0, 1e-7, 1e-4, 1e-2])
    X = X + (1 if start == "random" else noise) * random.standard_normal(X.shape) / len(X) ** 0.5
    form = str(random.choice(["dense", "sparse", "operator"], p=[0.3, 0.5, 0.2]))
    end = which in ("largest", "smallest", "LM")
    methods = ["auto"] * 3 + ["preconditioned"] * (form != "operator")
    if model.kind != "massless" and (end or model.kind in ("forest", "copies")):
        methods += (
            ["chebyshev"] * 2 + ["davidson"] * end + ["wy"] * (model.kind == "kernel" and k < 4)
        )
    method = str(random.choice(methods))
    options["method"] = Davidson(torch.clone) if method == "davidson" and seed % 2 else method
    if random.random() < 0.25:
        options["dtype"] = torch.float32
    elif random.random() < 0.2 and not model.stiff:
        options["tol"] = float(random.choice([1e-5, 1e-10]))
    # A drift spreads the copies into a tight cluster, which takes a polynomial minutes.
    slow = model.kind in ("forest", "copies") and method in ("davidson", "chebyshev")
    sequence = which != "auto" and random.random() < 0.15 and not slow
    label = f"structured {seed}: {model.kind} {form} n={len(X)} k={k} {start} {noise} {sequence} "
    label += str(options | {"method": method})
    return Problem(model, form, None if start == "none" else X, wanted, options, sequence, label)


def solve(p, shift):
    """The result for A + diag(shift), which is zero but takes the gradient."""
    model, k, options = p.model, len(p.wanted), p.options | {"on_failure": "ignore"}
    stored = csr(model.A)

    def matrix(d):
        if p.form == "operator":
            return Operator(lambda B: stored @ B + d[:, None] * B, len(d), params=d)
        if p.form == "dense":
            return stored.to_dense() + torch.diag(d)
        coo, index = stored.to_sparse_coo(), torch.arange(len(d)).expand(2, -1)
        entries = torch.cat([coo.indices(), index], 1), torch.cat([coo.values(), d])
        return torch.sparse_coo_tensor(*entries, stored.shape)

    if p.sequence:
        refiner = SubsetEigRefiner(k, M=model.masses, **options)
        with torch.no_grad():
            refiner(matrix(1e-3 * model.scale * torch.arange(len(shift)).double().cos()), p.X)
        return refiner(matrix(shift))
    if p.X is None:
        return eigsh(matrix(shift), k, M=model.masses, **options)
    return refine(matrix(shift), p.X, k=k, M=model.masses, **options)


def allowance(p, values):
    """The error that a converged value may have. It is never relative to a penalty."""
    tol = max(p.options.get("tol", 0) * 2 * len(values) ** 0.5, 2e-13)
    digits = 2e-7 if "dtype" in p.options else 1e-13
    if p.model.stiff and p.options["method"] != "auto":  # what the documented limits promise
        tol, digits = 1e-7, 1e-6
    return tol * p.model.scale + digits * abs(values) + p.model.slack


def arpack_solves(p):
    """Whether SciPy finds these values, given the same access to the matrix."""
    model, k, which = p.model, len(p.wanted), p.options.get("which")
    options = {"which": {"largest": "LA", "smallest": "SA", "auto": "SM"}.get(which, which or "LM")}
    A, M = model.A, None if model.masses is None else sp.diags(model.masses, format="csc")
    if p.form != "operator" and p.options["method"] in ("auto", "preconditioned"):
        beside_zero = abs(model.values[p.wanted]).max() < model.scale / 2
        if which is None or beside_zero:
            options = {"sigma": p.options.get("sigma", 0.0)}
    elif which is None:
        return False
    try:
        found = sla.eigsh(A, k, M, v0=np.cos(np.arange(A.shape[0])), maxiter=300, **options)[0]
    except (RuntimeError, ValueError):
        return False
    truth = np.sort(model.values[p.wanted])
    eight_digits = 1e-8 * abs(truth) + 2e-13 * model.scale + model.slack
    return bool((abs(np.sort(found) - truth) <= eight_digits).all())


def gradient_is_wrong(p, result, shift):
    """For the loss sum(values) / scale + sum_ij c_i X_ij^2, by first-order perturbation theory.

    None if the oracle cannot tell, because a gap at the edge of the wanted pairs is too small.
    """
    model, n = p.model, len(shift)
    values, V, c = model.values, model.vectors, np.cos(np.arange(n) ** 2)
    others = np.setdiff1d(np.arange(len(values)), p.wanted)
    gaps = values[p.wanted] - values[others, None]
    goal = {"which": "SM"} if p.options.get("which") == "auto" else p.options
    ranks = np.sort(distances(values, goal))[len(p.wanted) - 1 :]
    loose = max(p.options.get("tol", 0), 1e-7 * ("dtype" in p.options), 1e-13) * model.scale
    if min(abs(gaps).min(), ranks[1] - ranks[0]) < 1e3 * (loose + model.slack):
        return None
    X, rest = V[:, p.wanted], V[:, others]
    Z = rest @ (rest.T @ (2 * c[:, None] * X) / gaps)
    if model.kind in ("light", "massless"):  # such unknowns answer a load at once
        light = model.masses < 1e-10
        Z[light] -= np.linalg.solve(model.A[light][:, light].toarray(), (2 * c[:, None] * X)[light])
    expected = (X * X).sum(1) / model.scale + (Z * X).sum(1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found, Y = (part.double() for part in result)
        (found.sum() / model.scale + (torch.from_numpy(c) @ Y**2).sum()).backward()
    kinds = torch_subeig.GradientWarning, torch_subeig.ConvergenceWarning
    error = abs(shift.grad.numpy() - expected).max()
    # A relative error in the vectors shows beside the terms of the gradient, however they cancel.
    relative = 1e-7 + 30 * (allowance(p, values[p.wanted]) / abs(gaps).min(0)).max()
    if "dtype" in p.options and "tol" not in p.options and (p.X is None or p.sequence):
        relative += 1e-4  # the default error of a float32 vector, outside `refine`
    terms = abs(expected).max() + (abs(X).max(0) ** 2 / abs(gaps).min(0)).sum() * (relative < 1e-3)
    return not error <= relative * terms and not any(w.category in kinds for w in caught)


def audit(p):
    """Counts of each kind of fault in the solve of one problem."""
    model, shift = p.model, torch.zeros(p.model.A.shape[0], dtype=torch.float64, requires_grad=True)
    result = solve(p, shift)
    values, X = (part.detach().double().numpy() for part in result)
    info, converged = result.info, result.info.converged.numpy()
    goal = {"which": "SM"} if p.options.get("which") == "auto" else p.options
    found = distances(values, goal)
    truth = np.sort(distances(model.values, goal))[found.argsort().argsort()]
    apart = abs(values - model.values[:, None])
    wrong = np.maximum(abs(found - truth), apart.min(0)) > allowance(p, values)
    MX = X if model.masses is None else model.masses[:, None] * X
    wrong |= abs(X.T @ MX - np.eye(len(values))).max(0) > (1e-6 if "dtype" in p.options else 1e-12)
    doubt = 64 * EPSILON * np.maximum(model.scale, abs(values)) + model.slack
    violated = (apart.min(0) > info.value_bounds.numpy() + doubt) & converged
    # The error of a vector is its part in those whose values lie outside its cluster.
    shares, low = (model.vectors.T @ MX) ** 2, np.zeros(len(values), dtype=bool)
    for j, group in enumerate(info.clusters.tolist()):
        mates = info.clusters.numpy() == group
        reach = 4 * doubt[j] + 2 * allowance(p, values)[j] * info.cuts_cluster
        inside = (apart[:, mates] <= apart[:, mates].min(0) + reach).any(1)
        inside[np.argsort(-shares[:, mates].sum(1))[: mates.sum()]] = True
        blur = doubt[j] / apart[~inside, j].min(initial=np.inf) + 1e-14
        low[j] = info.vector_errors[j] < (np.sqrt(shares[~inside, j].sum()) - blur) / 2
    gradient = gradient_is_wrong(p, result, shift) if converged.all() else None
    return Counter(
        columns=len(values),
        unconverged=int((~converged).sum()),
        solvable=int(not converged.all() and arpack_solves(p)),
        violated=int(violated.sum()),
        wrong=int((wrong & converged).sum()),
        low=int((low & converged).sum()),
        gradients=int(gradient is not None),
        wrong_gradients=int(bool(gradient)),
    )
