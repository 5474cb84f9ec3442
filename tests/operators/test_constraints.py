"""orthogonal_to, against the problem written out in a basis of the complement."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch
from torch.autograd import gradcheck, gradgradcheck

from torch_subeig import Preconditioned, SubsetEigRefiner, eigsh, refine

from ..matrices import DOUBLE, close, csr, grid, noisy, operator, path, path_pairs, planted, randn

A = grid(21, 19)[0] + sp.diags(np.linspace(0, 1, 399))
MASS = sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], (399, 399), format="csr") / 6
Y = randn(399, 3)


def restricted_values(M):
    Z = scipy.linalg.null_space((M @ Y.numpy()).T)
    return scipy.linalg.eigvalsh(Z.T @ A @ Z, Z.T @ M @ Z)


@pytest.mark.parametrize("M", [None, MASS], ids=["standard", "mass"])
@pytest.mark.parametrize(
    "method",
    ["auto", "chebyshev", "preconditioned", Preconditioned(torch.clone)],
    ids=lambda m: str(m)[:14],
)
@pytest.mark.parametrize("options", [{"which": "smallest"}, {"which": "largest"}, {"sigma": 0.9}])
def test_the_pairs_are_those_of_the_complement(options, method, M):
    if "sigma" in options and isinstance(method, Preconditioned):
        pytest.skip("slow without a real preconditioner")
    mass = sp.identity(399) if M is None else M
    expected, point = (
        restricted_values(mass),
        {"smallest": 0, "largest": 99}.get(options.get("which"), 0.9),
    )
    values, X = eigsh(A, 3, M=M, orthogonal_to=Y, method=method, **options)
    close(values, np.sort(expected[np.argsort(abs(expected - point))[:3]]))
    close(Y.T @ torch.from_numpy(mass @ X.numpy()), torch.zeros(3, 3), 1e-13)


@pytest.mark.parametrize("form", [csr, lambda L: operator(csr(L))])
@pytest.mark.parametrize("n", [30, 700])
def test_known_vectors_are_skipped_cold_and_warm(n, form):
    values, V = path_pairs(n, range(5))
    known = torch.cat([V[:, :2], V[:, :1] + V[:, 1:2], 0 * V[:, :1]], dim=1)  # of rank two
    cold = eigsh(form(path(n)), 3, which="smallest", orthogonal_to=known)
    warm = refine(form(path(n)), noisy(V[:, [4, 2]], 1e-5), orthogonal_to=known.numpy())
    close(cold.eigenvalues, values[2:])
    close(warm.eigenvectors, V[:, [4, 2]], 1e-9)


def test_batches_the_refiner_and_a_penalty_take_constraints():
    d = torch.arange(1.0, 121, dtype=DOUBLE)
    d[-1] = 1e20
    refiner = SubsetEigRefiner(2, which="smallest", orthogonal_to=torch.eye(120)[:2, :, None])
    for _ in range(2):
        close(refiner(torch.diag(d).expand(2, -1, -1)).eigenvalues, [[2, 3], [1, 3]])


@pytest.mark.parametrize("mass", [False, True])
def test_derivatives_hold_the_constraints_fixed(mass):
    base, constraints = planted(np.linspace(1, 3, 30))[0], randn(30, 2).requires_grad_()

    def function(p):
        M = base + torch.diag(p.cos().repeat(10) ** 2) if mass else None
        K = base @ base + torch.diag(p.sin().repeat_interleave(10))
        values, X = eigsh(K, 2, M=M, orthogonal_to=constraints)
        return torch.cat([values, X[:3].flatten()])

    p = randn(3).requires_grad_()
    assert gradcheck(function, p, check_forward_ad=not mass)
    if mass:
        with pytest.raises(NotImplementedError, match="first derivatives"):
            gradgradcheck(function, p)
    else:
        assert gradgradcheck(function, p)
    function(p).sum().backward()
    assert constraints.grad is None


@pytest.mark.parametrize(
    ("constraints", "message"),
    [(Y.T, "must have shape"), (Y / 0, "not finite"), (randn(399, 398), "exceeds the 1 pairs")],
)
def test_bad_constraints_are_refused(constraints, message):
    with pytest.raises(ValueError, match=message):
        eigsh(A, 2, orthogonal_to=constraints)
