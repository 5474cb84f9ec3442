"""A refiner against planted spectra that drift, cross and jump."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torch_subeig import SubsetEigRefiner

from .. import planted
from ..matrices import close, csr

N, K = 1200, 6


def drifting(seed, which, tol, event):
    """One problem for each step. The values creep and the vectors turn; the `event` comes late."""
    random = np.random.default_rng(seed)
    values = np.sort(random.uniform(0, 1, N)) ** 0.7
    values[:K] -= 1e-3
    Q, speed = planted.sparse_rotation(random, N), 10.0 ** -random.uniform(4.5, 6)
    sign, offset = {"smallest": (1, 0), "largest": (-1, 0), "LM": (1, -0.5)}[which]
    options = {"which": which, **({"tol": tol} if tol else {})}
    for step in range(14):
        values = values + speed * random.standard_normal(N)
        if step >= 6 and event == "crossing":
            values[K : K + 2] -= (values[K + 1] - values[K - 2]).clip(1e-4) / 3
        elif step == 8 and event == "jump":
            values[N // 2] = values[1] + 1e-4
        elif step == 8 and event == "copy":
            values[K + 3] = values[K - 2]
        angles = speed * random.standard_normal(N // 2)
        c, s = np.cos(angles), np.sin(angles)
        turns = np.stack([c, -s, s, c], 1).reshape(-1, 2, 2)
        Q = sp.bsr_matrix((turns, np.arange(N // 2), np.arange(N // 2 + 1))).tocsr() @ Q
        truth = sign * (values + offset)
        A = (Q @ sp.diags(truth) @ Q.T).tocsr()
        wanted = np.argsort(planted.distances(truth, options))[:K]
        yield planted.Problem((A + A.T) / 2, truth, Q, None, wanted, options, "")


@pytest.mark.parametrize("event", ["none", "crossing", "jump", "copy"])
@pytest.mark.parametrize(("which", "tol"), [("smallest", 1e-6), ("largest", 1e-8), ("LM", 1e-5)])
def test_no_pair_is_missed(which, tol, event):
    refiner = SubsetEigRefiner(K, which=which, tol=tol)
    for problem in drifting(len(event), which, tol, event):
        result = refiner(problem.A)
        assert {*+Counter(planted.audit(problem, result))} == {"columns"}


def test_a_later_step_is_cheaper_and_has_its_gradient():
    refiner, products = SubsetEigRefiner(K, which="smallest", tol=1e-8), []
    for problem in drifting(1, "smallest", 1e-8, "none"):
        A = csr(problem.A).requires_grad_()
        result = refiner(A)
        products.append(result.info.products)
    assert products[-1] < products[0]
    c, V = np.cos(np.arange(N))[:, None], problem.vectors.toarray()
    (torch.from_numpy(c) * result.eigenvectors**2).sum().backward()
    X, others = V[:, problem.wanted], np.delete(np.arange(N), problem.wanted)
    gaps = problem.values[problem.wanted] - problem.values[others, None]
    Z = V[:, others] @ (V[:, others].T @ (c * X) / gaps)
    close(A.grad.to_dense(), (Z @ X.T + X @ Z.T) * (problem.A != 0).toarray(), 1e-4)


def test_writing_to_the_matrix_in_place_is_seen():
    refiner = SubsetEigRefiner(K, which="smallest", tol=1e-6)
    A = next(drifting(2, "smallest", 1e-6, "none")).A
    for step in range(5):
        A.data *= 1 + 1e-5 * (-1) ** step
        refiner(A)
    A[700, 700] -= 2
    close(refiner(A).eigenvalues.sort().values, np.linalg.eigvalsh(A.toarray())[:K], 1e-6)
