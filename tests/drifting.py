"""Seeded runs of steps="auto" on a matrix that drifts, and into whose wanted set pairs cross."""

from collections import Counter

import numpy as np
import torch

from torch_subeig import Operator, SubsetEigRefiner, graph

from .matrices import DOUBLE, orthogonal, randn, sine
from .training_loops import Problem

CALLS, EVENT = 7, 3


def _graphs(random, n, rate):
    """At the event, the edges around a few pieces lose all or most of their weight."""
    nodes, side = np.arange(n), int(n**0.5)
    if random.random() < 0.3:
        edges = np.c_[[nodes[:-1], nodes[1:]], [nodes[:-side], nodes[side:]]]
    else:
        edges = np.c_[[nodes, np.roll(nodes, 1)], random.integers(n, size=(2, n // 2))]
    pieces, size = np.zeros(n, int), int(random.choice([2, 5, 40]))
    for piece in range(1, random.choice([1, 2, 2, 4])):
        pieces[(first := random.integers(n - size)) : first + size] = piece
    cut, left = pieces[edges[0]] != pieces[edges[1]], random.choice([0, 1e-3, 3e-2])
    logits, direction = random.standard_normal((2, edges.shape[1]))
    for call in range(CALLS):
        w = np.exp(logits / 4 + call * rate * direction) * np.where(cut & (call >= EVENT), left, 1)
        yield graph.laplacian(edges, torch.from_numpy(w), symmetrize=True).to_dense()


def _planted(random, n, rate, k):
    """A value from afar comes to lie among the wanted ones, and no other vector shows it."""
    values = np.linspace(0, 1, n) ** random.choice([0.25, 0.5, 1])
    Q = orthogonal(n, seed=int(random.integers(99))) if random.random() < 0.7 else torch.eye(n)
    far, gradual = random.integers(n // 10, n), random.random() < 0.3
    goal = random.choice([(values[k - 2] + 3 * values[k - 1]) / 4 - 1e-3, -0.01, -1, -100])
    noise = random.standard_normal(n) * np.gradient(values)
    for call in range(CALLS):
        own, share = values + call * rate * noise, call / EVENT if gradual else call >= EVENT
        own[far] += min(share, 1) * (goal - own[far])
        yield (Q * torch.from_numpy(own)) @ Q.T.double()


def problem(seed):
    random = np.random.default_rng(seed)
    n, k, rate = (
        int(random.integers(300, 700)),
        int(random.integers(1, 9)),
        [0, 0.003, 0.03][seed % 3],
    )
    kind, form = random.choice(["graph", "planted"]), random.choice(["stored", "operator", "batch"])
    matrices = [*(_graphs(random, n, rate) if kind == "graph" else _planted(random, n, rate, k))]
    sign, dtype = random.choice([1, -1]), [torch.float32, torch.float32, DOUBLE][random.integers(3)]
    matrices = [(sign * (A + A.T) / 2).to(dtype) for A in matrices]
    label = f"auto steps {seed}: {kind}, {form}, n = {n}, k = {k}, rate {rate}, {sign}, {dtype}"
    return Problem(label, (matrices, k, int(sign), form if kind == "planted" else "csr"))


def _in_form(A, form, first):
    if form == "operator":
        return Operator(A.matmul, len(A), A, A.dtype)
    if form == "batch":
        return torch.stack([first, A])
    return A.to_sparse_csr() if form == "csr" else A


def audit(problem):
    """A pair that has jumped to just inside the wanted set may take one more call."""
    (matrices, k, sign, form), counts = problem.arguments, Counter()
    refiner = SubsetEigRefiner(k, which="smallest" if sign > 0 else "largest", steps="auto")
    signal = randn(len(matrices[0]), 3)
    for call, A in enumerate(matrices):
        exact, V = torch.linalg.eigh(sign * A.double())
        defined = exact[k] - exact[k - 1] > 1e-5 * exact.abs().max()
        result = refiner(_in_form(A.requires_grad_(), form, matrices[0].detach()))
        values, X = (part[1] if form == "batch" else part for part in result)
        counts.update(columns=k, passes=result.info.status == "stopped")
        allowed = 1e-3 * (exact[k + 4] - exact[0]) + 1e-6 * exact.abs().max()
        if (sign * values - exact[:k]).abs().max() > allowed or (
            defined and sine(X, V[:, :k]) > 0.02
        ):
            counts["late" if call == EVENT else "wrong"] += 1
        elif defined:
            found = torch.autograd.grad((X.T @ signal.to(X)).square().sum(), A)[0]
            shares = V.T @ signal
            couplings = shares[k:] @ shares[:k].T / (exact[:k] - exact[k:, None])
            half = sign * V[:, k:] @ couplings @ V[:, :k].T
            right = (half + half.T) * (A != 0 if form == "csr" else 1)
            error = (found - right).norm() / right.norm()
            counts.update(gradients=1, wrong_gradients=int(not error < 0.05))
    return counts
