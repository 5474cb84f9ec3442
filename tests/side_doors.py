"""Random problems for the entry points beside `refine`. Each answer must be right, or loud."""

import warnings
from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace

import mpmath
import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch

import torch_subeig
from torch_subeig.scipy import eigsh as drop_in

from .matrices import line


@contextmanager
def complaints():
    """A list that afterwards holds the package's warnings."""
    said, kinds = [], (torch_subeig.GradientWarning, torch_subeig.ConvergenceWarning)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        yield said
    said += [each for each in seen if issubclass(each.category, kinds)]


def by_vectors(multiply, n, dtype):
    """An operator as programs write them for SciPy: it takes one vector, of its own type."""

    def matvec(x):
        assert x.shape == (n,)
        return multiply(x.astype(dtype))

    return sla.LinearOperator((n, n), matvec, dtype=dtype)


def scipy_matrix(random, kind):
    n = int(random.integers(30, 260))
    if kind == "beam":
        return line(min(n, 150)) @ line(min(n, 150))
    if kind == "laplacian":
        W = sp.triu(sp.kronsum(line(n // 12 + 2), line(12)), 1).tocsr()
        W.eliminate_zeros()
        W.data = random.uniform(0.5, 2, W.nnz)
        return sp.csgraph.laplacian(W + W.T)
    A = sp.random(n, n, 4 / n, random_state=random)
    if kind == "hermitian":
        A = A + 1j * sp.triu(A, 1)
    return A + A.conj().T + sp.diags(random.uniform(-3, 3, n))


def scipy_problem(seed):
    random = np.random.default_rng([seed, 4])
    kind = str(random.choice(["beam", "laplacian", "indefinite", "hermitian"]))
    single = kind != "beam" and random.random() < 0.3
    dtype = np.dtype(["dD", "fF"][int(single)][kind == "hermitian"])
    A = sp.csc_matrix(scipy_matrix(random, kind)).astype(dtype)
    n, k = A.shape[0], int(random.integers(1, 7))
    masses = random.uniform(0.5, 2, n) if random.random() < 0.3 else None
    M = None if masses is None else sp.diags(masses).astype(dtype).tocsc()
    B = sp.identity(n, dtype=dtype, format="csc") if M is None else M
    exact = scipy.linalg.eigvalsh(*(C.toarray().astype(complex) for C in (A, B)))
    options = {"M": M, "tol": float(random.choice([0, 0, 1e-3, 1e-8]))}
    how = str(random.choice(["matrix", "matvec", "sigma", "OPinv", "OPinv"]))
    ranked, given = exact, by_vectors(A.dot, n, dtype) if how == "matvec" else A
    options["which"] = str(random.choice(["LM", "LA", "SA", "BE"][: 4 - (kind == "hermitian")]))
    if how == "matvec" and kind in ("beam", "laplacian"):
        options["which"] = "LA"
    if how in ("sigma", "OPinv"):
        j = int(random.integers(k, n - k - 1))
        sigma = exact[j] + random.choice([1e-9, 0.3]) * (exact[j + 1] - exact[j])
        options["which"] = str(random.choice(["LM", "LM", "LA", "SA"]))
        if kind in ("beam", "laplacian") and random.random() < 0.6:
            sigma, options["which"] = 0.0, "LM"
        elif single or kind == "beam":  # the side of a value so near would be a matter of rounding
            sigma = exact[j] + 0.3 * (exact[j + 1] - exact[j])
        options["sigma"] = sigma = float(sigma)
        ranked = 1 / (exact - sigma + 1e-300)
        if kind == "beam" and sigma and random.random() < 0.5:
            options["mode"], ranked = "buckling", exact * ranked
        if how == "OPinv":
            try:
                options["OPinv"] = by_vectors(sla.splu(A - dtype.type(sigma) * B).solve, n, dtype)
            except RuntimeError:  # a pivot is exactly zero
                how = "sigma"
    which = options["which"]
    order, low = np.argsort(abs(ranked) if which == "LM" else ranked), {"SA": k, "BE": k // 2}
    low = low.get(which, 0)
    wanted = np.sort(exact[np.r_[order[:low], order[n - k + low :]]])
    shown = {name: value for name, value in options.items() if name not in ("M", "OPinv")}
    label = f"scipy seed {seed}: {kind} {dtype} {how} n={n} k={k} mass={M is not None} {shown}"
    return SimpleNamespace(A=given, k=k, options=options, wanted=wanted, exact=exact, label=label)


def audit_scipy(p):
    """Against LAPACK. A refusal counts if SciPy gets the same call right. An inexact inverse
    excuses an error like SciPy's own, up to half of the digits."""
    epsilon, sigma = np.finfo(p.A.dtype).eps, p.options.get("sigma", 0)
    allowed = 100 * epsilon * abs(p.exact).max()
    allowed += (3 * p.options["tol"] + 100 * epsilon) * abs(p.wanted - sigma).max()

    def excess(solver):
        try:
            with complaints():
                values = solver(p.A, p.k, return_eigenvectors=False, **p.options)
        except (sla.ArpackError, ValueError, RuntimeError):
            return np.inf
        return abs(np.sort(values.real) - p.wanted).max() / allowed

    if (ours := excess(drop_in)) <= 1:
        return Counter(columns=p.k)
    theirs = excess(sla.eigsh)
    if ours == np.inf:
        return Counter(columns=p.k, unconverged=p.k, solvable=int(theirs <= 1))
    return Counter(columns=p.k, wrong=int(ours > min(10 * theirs, epsilon**-0.5)))


def graph_problem(seed):
    """A tree with further edges. Some or all of its weights span up to 30 decades."""
    random = np.random.default_rng([seed, 5])
    n = int(random.integers(3, 19))
    pairs = [(int(random.integers(j)), j) for j in range(1, n)]
    pairs = np.array(pairs + random.integers(0, n, (int(random.integers(n)), 2)).tolist())
    pairs = random.permutation(n)[pairs[pairs[:, 0] != pairs[:, 1]]]
    decades, share = random.choice([4, 12, 30]), random.choice([0.1, 0.3, 1])
    powers = random.uniform(0, decades, len(pairs)) - random.choice([0, 0.5, 1]) * decades
    weights = random.uniform(0.5, 2, len(pairs)) * 10 ** (
        powers * (random.random(len(pairs)) < share)
    )
    normalization = [None, "sym", "rw"][random.integers(3)]
    k = int(random.integers(1, n))
    label = f"graph seed {seed}: n={n} k={k} {decades} decades {normalization}"
    return SimpleNamespace(
        pairs=pairs, weights=weights, n=n, k=k, normalization=normalization, label=label
    )


def audit_graph(p):
    """Against mpmath. Values need six digits, or else eight of the smallest row's."""
    with mpmath.workdps(70):
        L = mpmath.zeros(p.n)
        for (i, j), w in zip(p.pairs.tolist(), p.weights.tolist(), strict=True):
            L[i, i], L[j, j], L[i, j], L[j, i] = L[i, i] + w, L[j, j] + w, L[i, j] - w, L[j, i] - w
        degrees, dense = np.array([float(L[i, i]) for i in range(p.n)]), np.array(L.tolist(), float)
        if p.normalization:
            roots = mpmath.diag([1 / mpmath.sqrt(L[i, i]) for i in range(p.n)])
            L = roots * L * roots
        exact = np.sort([float(v) for v in mpmath.eigsy(L, eigvals_only=True)])[1 : p.k + 1]
    index, weights = torch.from_numpy(p.pairs.T), torch.from_numpy(2 * p.weights)
    with complaints() as said:
        values, X, _ = torch_subeig.graph.laplacian_eigenpairs(
            index, p.k, weights, normalization=p.normalization, symmetrize=True
        )
    values, X = values[0].numpy(), X.numpy()
    allowed = 1e-13 if p.normalization else 2e-6 * exact + 5e-8 * degrees.min()
    wrong = (abs(values - exact) > allowed) | (values < 0)
    if p.normalization == "rw":
        wrong |= abs(dense / degrees[:, None] @ X - X * values).max(0) > 2e-6 * abs(X).max(0)
    if said:
        return Counter(columns=p.k, unconverged=p.k)
    return Counter(columns=p.k, wrong=int(wrong.sum()))


SVD_LOSSES = {
    "values": lambda U, S, Vh, G: S.log().sum(),
    "subspace": lambda U, S, Vh, G: (U @ U.mT @ G * G.flip(0)).sum() + S.sum(),
    "polar": lambda U, S, Vh, G: (U @ Vh * G).sum(),
    "truncation": lambda U, S, Vh, G: (U * S @ Vh * G).sum(),
    "pseudoinverse": lambda U, S, Vh, G: (U / S @ Vh * G).sum(),
    "shrinkage": lambda U, S, Vh, G: (U * S.tanh() @ Vh * G).sum() + S.square().sum(),
}


def svds_problem(seed):
    """Some values are equal or close. In a diagonal matrix, the loss may read one entry."""
    random = np.random.default_rng([seed, 6])
    m, n = (int(size) for size in random.integers(6, 40 if random.random() < 0.9 else 600, 2))
    k, order = int(random.integers(2, 6)), min(m, n)
    values = np.r_[np.sort(random.uniform(1, 2, k))[::-1], 0.6 * 0.9 ** np.arange(order - k)]
    j, gap = int(random.integers(k - 1)), random.choice([0, 1e-14, 1e-10, 1e-7, 1e-5, 2e-4, 1e-2])
    values[j + 1] = values[j] - gap
    G, diagonal = random.standard_normal((m, n)), random.random() < 0.3
    U, V = (np.linalg.qr(random.standard_normal((size, order)))[0] for size in (m, n))
    if diagonal:
        U, V = np.eye(m, order), np.eye(n, order)
        G = np.outer(U[:, j], V[:, j + 1]) if random.random() < 0.5 else G
    dtype, loss = [torch.float32, torch.float64][random.integers(2)], random.choice([*SVD_LOSSES])
    A, G, E = map(torch.from_numpy, (U * values @ V.T, G, random.standard_normal((m, n))))
    label = f"svds seed {seed}: {m} x {n} k={k} gap={gap} {dtype} {loss} {diagonal=}"
    return SimpleNamespace(A=A.to(dtype), G=G, E=E, k=k, loss=SVD_LOSSES[loss], label=label)


def audit_svds(p):
    """Against LAPACK, and its central differences in float64. Every loss here is smooth."""

    def reference(A):
        U, S, Vh = torch.linalg.svd(A, full_matrices=False)
        return p.loss(U[:, : p.k], S[: p.k], Vh[: p.k], p.G)

    A, step = p.A.clone().requires_grad_(), 1e-5 / p.E.norm()
    with complaints() as said:
        U, S, Vh = result = torch_subeig.svds(A, p.k)
        p.loss(U, S, Vh, p.G.to(A.dtype)).backward()
    errors = (S.detach() - torch.linalg.svdvals(p.A.double())[: p.k]).abs()
    slope = (reference(p.A + step * p.E) - reference(p.A - step * p.E)) / (2 * step)
    allowed = (3e-2 if A.dtype == torch.float32 else 3e-4) * A.grad.norm() + 1e-6
    wrong = not abs((A.grad * p.E).sum() - slope) <= allowed
    return Counter(
        columns=p.k,
        violated=int((errors > result.info.value_bounds).sum()),
        gradients=int(not said),
        wrong_gradients=int(wrong and not said),
    )
