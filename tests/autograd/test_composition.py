"""What composes: each cell of the table in docs/gradients.md, against plain torch.

The table is read from the manual. A cell says "yes" or "raises".
"""

import re
from pathlib import Path

import pytest
import torch
from torch.autograd import functional
from torch.utils.checkpoint import checkpoint

import torch_subeig as ts
from torch_subeig import graph, nn

from ..graphs.test_graphs import dense_laplacian, undirected
from ..inputs.test_gate import Tagged
from ..matrices import DOUBLE, close, randn

POINT, DIRECTION = torch.tensor([[0.2, -0.1], [0.6, 0.8]], dtype=DOUBLE)


class Case:
    """A function of two parameters, by the package and by `torch.linalg`. Its matrix is the
    Laplacian of a ring with chords, whose weights depend on them."""

    def __init__(self, n):
        nodes = torch.arange(n)
        ends = torch.cat([nodes.roll(1), (7 * nodes + 3) % n, (nodes * nodes + 2) % n])
        self.n, self.edges = n, undirected(torch.stack([nodes.repeat(3), ends], 1))
        self.basis, self.x = randn(3 * n, 2), randn(n, 2, seed=1)
        self.method = "auto" if n < 100 else "chebyshev"
        self.module = ts.SubsetEigRefiner(2, which="LA", method=self.method)
        torch.manual_seed(0)
        self.conv = nn.SpectralConv(2, 2, 2, degree=0).double().requires_grad_(False)

    def weights(self, p):
        return (self.basis @ p).exp().repeat(2)

    def matrix(self, p):
        return dense_laplacian(self.edges, self.weights(p), self.n)

    def loss(self, values, X):
        return (values.square() * (self.x.T.to(X.dtype) @ X).abs().square().sum(0)).sum()

    def of_top_pairs(self, A):
        values, X = torch.linalg.eigh(A)
        return self.loss(values[-2:], X[:, -2:])

    def solved(self, A, **options):
        result = ts.eigsh(A, 2, which="LA", method=self.method, **options)
        assert (result.info.method == "direct") == (self.n < 100)
        return self.loss(*result)

    def dense(self, p, ours):
        return (self.solved if ours else self.of_top_pairs)(self.matrix(p))

    def complex(self, p, ours):
        phases = torch.exp(1j * self.x[:, :1])
        return (self.solved if ours else self.of_top_pairs)(phases * self.matrix(p) * phases.mH)

    def mass(self, p, ours):
        A, masses = self.matrix(POINT), (self.x @ p).exp()
        if ours:
            return self.solved(A, M=masses)
        values, X = torch.linalg.eigh(A / masses.sqrt().outer(masses.sqrt()))
        return self.loss(values[-2:], X[:, -2:] / masses.sqrt()[:, None])

    def coo(self, p, ours):
        A = self.matrix(p)
        places = self.matrix(POINT).nonzero().T
        if ours:
            return self.solved(torch.sparse_coo_tensor(places, A[tuple(places)], A.shape))
        return self.of_top_pairs(A)

    def operator(self, p, ours):
        A = self.matrix(p)
        return self.solved(ts.Operator(A.matmul, self.n, A)) if ours else self.of_top_pairs(A)

    def refiner(self, p, ours):
        """The vectors change places and signs between the calls."""
        A, refiner = self.matrix(p), self.module
        if not ours:
            return self.of_top_pairs(A) + self.of_top_pairs(A.flip(0, 1))
        return self.loss(*refiner(A)) + self.loss(*refiner(A.flip(0, 1)))

    def spectral_filter(self, p, ours):
        A, options = self.matrix(p), {"which": "LA", "method": self.method}
        if ours:
            return (self.x * ts.spectral_filter(A, self.x, torch.square, self.x, **options)).sum()
        return self.of_top_pairs(A)

    def svds(self, p, ours):
        A = self.matrix(p)[:, 1:]
        U, S, _ = ts.svds(A, 2) if ours else torch.linalg.svd(A, full_matrices=False)
        return self.loss(S[:2], U[:, :2])

    def laplacian(self, p, ours):
        if not ours:
            return self.dense(p, ours) + (self.matrix(p) @ self.x).square().sum()
        L = graph.laplacian(self.edges, self.weights(p))
        return self.solved(L) + (L @ self.x).square().sum()

    def laplacian_eigenpairs(self, p, ours):
        if ours:
            values, X, _ = graph.laplacian_eigenpairs(self.edges, 2, self.weights(p))
            return self.loss(values[0], X)
        values, X = torch.linalg.eigh(self.matrix(p))
        return self.loss(values[1:3], X[:, 1:3])

    def graph_filter(self, p, ours):
        if ours:
            y = graph.spectral_filter(self.edges, torch.cos, self.x, 3, edge_weight=self.weights(p))
            return y.pow(4).sum()
        values, X = (B[..., :3] for B in torch.linalg.eigh(self.matrix(p)))
        return (X * values.cos() @ (X.T @ self.x)).pow(4).sum()

    def graph_kernel(self, p, ours):
        if ours:
            edges, weights = self.edges, self.weights(p)
            return (
                graph.spectral_kernel(edges, torch.cos, edges, 3, edge_weight=weights)
                .square()
                .sum()
            )
        values, X = (B[..., :3] for B in torch.linalg.eigh(self.matrix(p)))
        return (X * values.cos() @ X.T)[tuple(self.edges)].square().sum()

    def spectral_conv(self, p, ours):
        if ours:
            return self.conv(self.x, self.edges, self.weights(p)).square().sum()
        values, X = torch.linalg.eigh(self.matrix(p))
        window, X = (1 - (values[1:3] / values[3]) ** 2) ** 2, X[:, 1:3]
        return (
            (X * window @ (X.T @ self.conv.spectral(self.x)) + self.conv.root(self.x))
            .square()
            .sum()
        )

    def building_blocks(self, p, ours):
        Q = torch.linalg.qr(self.matrix(p) @ self.x).Q
        if not ours:
            return (Q.T @ self.x.cos()).pow(4).sum()
        Y, T, _ = ts.compact_wy(Q, "lu")
        return ts.apply_h(Y, T, self.x.cos(), transpose=True)[:2].pow(4).sum()


ROWS = {
    "dense A": "dense",
    "complex A": "complex",
    "M": "mass",
    "COO A": "coo",
    "`Operator`": "operator",
    "`SubsetEigRefiner`": "refiner",
    "`spectral_filter`": "spectral_filter",
    "`svds`": "svds",
    "`graph.laplacian`": "laplacian",
    "`graph.laplacian_eigenpairs`": "laplacian_eigenpairs",
    "`graph.spectral_filter`": "graph_filter",
    "`graph.spectral_kernel`": "graph_kernel",
    "`nn.SpectralConv`": "spectral_conv",
    "`compact_wy`, `apply_h`": "building_blocks",
}


def gradient(f, wrap=lambda p: p):
    p = POINT.clone().requires_grad_()
    f(wrap(p)).backward()
    return p.grad


def under_autocast(f):
    with torch.autocast("cpu", torch.bfloat16):
        return gradient(f)


COLUMNS = {
    "double backward": lambda f: functional.vhp(f, POINT, DIRECTION)[1],
    "`functional.jvp`": lambda f: functional.jvp(f, POINT, DIRECTION)[1],
    "`func.grad`": lambda f: torch.func.grad(f)(POINT),
    "checkpoint": lambda f: gradient(lambda p: checkpoint(f, p, use_reentrant=False)),
    "reentrant checkpoint": lambda f: gradient(lambda p: checkpoint(f, p, use_reentrant=True)),
    "autocast": under_autocast,
    "subclass": lambda f: gradient(f, lambda p: p.as_subclass(Tagged)),
}


def manual():
    text = (Path(__file__).parents[2] / "docs" / "gradients.md").read_text()
    lines = re.findall(r"^\|(.*)\|$", text.partition("## What composes")[2].split("\n##")[0], re.M)
    head, _, *rows = ([cell.strip() for cell in line.split("|")] for line in lines)
    return {
        (row[0], name): cell for row in rows for name, cell in zip(head[1:], row[1:], strict=True)
    }


def test_the_manual_has_every_cell():
    assert set(manual()) == {(row, column) for row in ROWS for column in COLUMNS}


@pytest.mark.parametrize("path", ["direct", "iterative"])
@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize("row", ROWS)
def test_each_cell_is_as_the_manual_says(row, column, path):
    on_graphs = "laplacian_eigenpairs", "graph_filter", "graph_kernel", "spectral_conv"
    large = 520 if ROWS[row] in ("svds", *on_graphs) else 120
    case, transform = Case(20 if path == "direct" else large), COLUMNS[column]
    function = getattr(case, ROWS[row])
    sparse_under_func = column == "`func.grad`" and row in ("COO A", "`graph.laplacian`")
    if manual()[row, column] == "raises" or (sparse_under_func and torch.__version__ < "2.7"):
        with pytest.raises(NotImplementedError, match=r"torch\.autograd"):
            transform(lambda p: function(p, True))
    else:
        expected = transform(lambda p: function(p, False))
        close(transform(lambda p: function(p, True)), expected, 1e-8 * float(expected.norm()))
