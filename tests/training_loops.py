"""Seeded problems of the kinds that arise in training: learned functions of symmetric graphs, long
runs of fixed steps, float32 Laplacians and Hessians."""

import copy
import itertools
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, parametrizations, vector_to_parameters
from torch.utils.checkpoint import checkpoint

from torch_subeig import Operator, SubsetEigRefiner, eigsh, graph

from .graphs.test_graphs import dense_laplacian, ring, undirected
from .matrices import DOUBLE


class Problem(NamedTuple):
    label: str
    arguments: Any


def _component(random, first):
    n, kind = int(random.integers(3, 12)), random.integers(5)
    nodes = range(first, first + n)
    return [
        ring(n, first),
        [(first, j) for j in nodes[1:]],
        [*itertools.combinations(nodes, 2)],
        [*itertools.pairwise(nodes)],
        [(first + int(random.integers(j - first)), j) for j in nodes[1:]],
    ][kind], first + n


def _response(random):
    """It works in the type of its argument."""
    (a, b, c), kind = torch.from_numpy(random.standard_normal((3, 16))), random.integers(4)
    return [
        lambda t: torch.nn.functional.silu(t[..., None] * a.to(t) + b.to(t)) @ c.to(t),
        lambda t: torch.tanh(t[..., None] * a.to(t) + b.to(t)) @ c.to(t),
        lambda t: 1 - (-t).exp(),
        lambda t: (t + 3).log() - (t / 2 + 3).log(),
    ][kind]


def function_problem(seed):
    random, pairs, firsts = np.random.default_rng(seed), [], [0]
    for _ in range(random.integers(1, 6)):
        own, last = _component(random, firsts[-1])
        pairs, firsts = pairs + own, [*firsts, last]
    spread = random.choice([0, 10 ** random.uniform(-14, 0)], p=[0.3, 0.7])
    weights = np.exp(spread * random.standard_normal(len(pairs)))
    gates = [*itertools.pairwise(firsts[:-1])][: random.integers(3)]
    dtype, n = [torch.float32, DOUBLE][seed % 2], firsts[-1]
    w = torch.from_numpy(np.r_[weights, np.zeros(len(gates))]).to(dtype)
    edges = torch.from_numpy(random.permutation(n))[undirected(pairs + gates)]
    # At a gap near rounding, which pairs k takes is not defined.
    k = int(random.integers(1, n)) if not 0 < spread < 1e-2 and random.random() < 0.6 else None
    signal, load = torch.from_numpy(random.standard_normal((2, n))).to(dtype)
    normalization = ["sym", None][random.integers(2)]
    label = f"function {seed}: n = {n}, k = {k}, spread {spread:.0e}, {len(gates)} gates, {dtype}"
    return Problem(label, (edges, w, _response(random), k, normalization, signal, load))


def _divided_differences(f, values, taken):
    points, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(4))
    images, gaps = f(values) * taken, values[:, None] - values
    between = (values[:, None] + values)[..., None] / 2 + gaps[..., None] * points / 2
    (slopes,) = torch.autograd.grad(f(between.requires_grad_()).sum(), between)
    close = (gaps.abs() < 1e-2) & (taken[:, None] == taken)
    return images, torch.where(
        close, slopes @ weights * taken / 2, (images[:, None] - images) / gaps
    )


def audit_function(problem):
    edges, given, f, k, normalization, signal, load = problem.arguments
    w, exact = given.clone().requires_grad_(), given.double().clone().requires_grad_()
    options = {"edge_weight": w.repeat(2), "normalization": normalization}
    found = graph.spectral_filter(edges, f, signal, k, **options)
    L = dense_laplacian(edges, exact.repeat(2), len(signal), normalization)
    values, V = torch.linalg.eigh(L.detach())
    taken = values <= values[(k or 0) - 1] + 1e-10
    images, quotients = _divided_differences(f, values, taken)
    F = V @ (images.diag() + quotients * (V.T @ (L - L.detach()) @ V)) @ V.T
    expected, tol = F @ signal.double(), 1e-3 if w.dtype == torch.float32 else 1e-7
    gradients = (
        torch.autograd.grad(found @ load, w),
        torch.autograd.grad(expected @ load.double(), exact),
    )
    wrong, wrong_gradient = (
        int(not (ours - theirs).norm() <= tol * (1 + theirs.norm()))
        for ours, theirs in ((found, expected), (gradients[0][0], gradients[1][0]))
    )
    return Counter(
        columns=int(taken.sum()), wrong=wrong, gradients=1, wrong_gradients=wrong_gradient
    )


def steps_problem(seed):
    random = np.random.default_rng(seed)
    n, kind = int(random.integers(4, 80)), ["diagonal", "dead features", "low rank"][seed % 3]
    B = random.standard_normal((n, 2 if kind == "low rank" else 2 * n))
    B[: n // 3] *= kind != "dead features"
    A = np.diag(random.integers(4, size=n) * 1.0) if kind == "diagonal" else B @ B.T / n
    scale, dtype = 10 ** random.uniform(-9, 3), [torch.float32, DOUBLE][random.integers(2)]
    A = torch.from_numpy(scale * A).to(dtype).expand(*[2] * int(random.integers(2)), n, n)
    options = {"which": ["smallest", "largest"][random.integers(2)]}
    options |= {"k": int(random.integers(1, 4)), "steps": int(random.choice([1, 4, 16, 40]))}
    return Problem(
        f"steps {seed}: {kind}, {tuple(A.shape)}, {scale:.0e}, {dtype}, {options}", (A, options)
    )


def audit_steps(problem):
    """On a matrix that stays, the values must stay too."""
    A, options = problem.arguments
    refiner, every = SubsetEigRefiner(**options), torch.linalg.eigvalsh(A.double())
    expected = (every if options["which"] == "smallest" else every.flip(-1))[..., : options["k"]]
    errors = torch.stack([refiner(A).eigenvalues - expected for _ in range(100)])
    allowed = torch.finfo(A.dtype).eps ** (2 / 3) * 4 * every.abs().max()
    return Counter(columns=expected.numel(), wrong=int(not errors.abs().max() <= allowed))


def laplacian_problem(seed):
    random = np.random.default_rng(seed)
    sizes = random.integers(3, random.choice([10, 60, 400]), random.integers(2, 9))
    pairs = [p for n, end in zip(sizes, sizes.cumsum(), strict=True) for p in ring(n, end - n)]
    edges = torch.from_numpy(random.permutation(sizes.sum()))[undirected(pairs)]
    w = torch.from_numpy(random.uniform(0.3, 3, len(pairs))).float().repeat(2)
    L = graph.laplacian(edges, w, normalization=["sym", None][seed % 2])
    k = int(random.integers(1, len(sizes) + 1))
    return Problem(f"laplacian {seed}: {sizes}, k = {k}", (L, k, len(sizes)))


def audit_laplacian(problem):
    """The zero modes are one cluster, which k cuts unless it takes them all."""
    L, k, components = problem.arguments
    info = eigsh(L, k, which="smallest").info
    right = len(info.clusters.unique()) == 1 and info.cuts_cluster == (k < components)
    return Counter(columns=k, unconverged=int((~info.converged).sum()), wrong=int(not right))


class Checkpointed(nn.Sequential):
    def forward(self, x):
        return checkpoint(super().forward, x, use_reentrant=False)


LAYERS = {
    "layer norm": lambda: nn.LayerNorm(4),
    "rms norm": lambda: nn.RMSNorm(4),
    "group norm": lambda: nn.GroupNorm(2, 4),
    "batch norm": lambda: nn.BatchNorm1d(4),
    "frozen batch norm": lambda: nn.BatchNorm1d(4).eval(),
    "instance norm": lambda: nn.InstanceNorm1d(4, affine=True, track_running_stats=True),
    "weight norm": lambda: parametrizations.weight_norm(nn.Linear(4, 4)),
    "convolution": lambda: nn.Conv1d(4, 4, 1),
    "softmax": lambda: nn.Sequential(nn.GELU(), nn.Softmax(-1)),
    "transformer": lambda: nn.TransformerEncoderLayer(4, 1, 2, 0.0, "gelu", batch_first=True),
    "checkpoint": lambda: Checkpointed(nn.LayerNorm(4), nn.BatchNorm1d(4)),
}


def hessian_problem(seed):
    names = np.random.default_rng(seed).choice([*LAYERS], 2).tolist()
    return Problem(f"hessian {seed}: {names}", (names, seed))


def audit_hessian(problem):
    """Along the top vector, the gradient's first difference gives the pair, and its second one the
    value's gradient. The network must stay as it was."""
    names, seed = problem.arguments
    torch.manual_seed(seed)
    net = nn.Sequential(nn.Linear(2, 4), *(LAYERS[name]() for name in names), nn.Tanh()).double()
    twin, x, y = copy.deepcopy(net), torch.randn(5, 4, 2).double(), torch.randn(5, 4, 4).double()
    before, point = copy.deepcopy(net.state_dict()), parameters_to_vector(net.parameters()).detach()

    def gradient(of, module):
        return torch.cat([g.flatten() for g in torch.autograd.grad(of, [*module.parameters()])])

    def slopes(h):
        vector_to_parameters(point + h * vector.detach(), twin.parameters())
        return gradient((twin(x) - y).square().mean(), twin)

    def is_off(found, difference):
        """At each of a few step sizes."""
        errors = (found - difference(h) for h in (1e-3, 1e-4, 1e-5, 1e-6))
        return not any(error.norm() <= 1e-4 * found.norm() for error in errors)

    hessian = Operator.hessian(lambda: (net(x) - y).square().mean(), net.parameters())
    value, vector = (part[..., 0] for part in eigsh(hessian, 1, which="largest"))
    found = gradient(value, net)
    wrong = is_off(value * vector, lambda h: (slopes(h) - slopes(-h)) / (2 * h))
    wrong |= not all(torch.equal(entry, before[key]) for key, entry in net.state_dict().items())
    off = is_off(found, lambda h: (slopes(h) - 2 * slopes(0) + slopes(-h)) / h**2)
    return Counter(columns=1, wrong=int(wrong), gradients=1, wrong_gradients=int(off))
