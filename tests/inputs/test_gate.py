"""No argument of any function reaches a kernel as a subclass, or with unchecked indices."""

import pytest
import torch
from torch.utils._pytree import tree_map_only

import torch_subeig as ts
from torch_subeig import graph, nn

from ..matrices import DOUBLE, close, orthogonal, planted, randn
from ..optional import imported

A, X, EYE = planted(torch.arange(1.0, 111.0))[0], randn(110, 2), torch.eye(110, dtype=DOUBLE)
EDGES = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
WEIGHTS, FEATURES = torch.ones(4, dtype=DOUBLE), randn(3, 2)
PAIRS, CONV = graph.laplacian_eigenpairs(EDGES, 2, WEIGHTS), nn.SpectralConv(2, 2, 1).double()
Q = orthogonal(6, 2)
Y, T, _ = ts.compact_wy(Q)


def identity(wrap=lambda B: B):
    return ts.Operator(lambda B: wrap(B), 110)


# Each takes a function that wraps one of its tensors.
CALLS = {
    "A": lambda w: ts.eigsh(w(A), 2)[0],
    "batch": lambda w: ts.eigsh(w(A.repeat(2, 1, 1)), 2)[0],
    "X": lambda w: ts.refine(A, w(X), which="LA")[0],
    "M": lambda w: ts.eigsh(A, 2, M=w(EYE))[0],
    "diagonal M": lambda w: ts.eigsh(A, 2, M=w(EYE.diagonal()))[0],
    "M_inverse": lambda w: ts.eigsh(A, 2, M=identity(), M_inverse=w(EYE))[0],
    "orthogonal_to": lambda w: ts.eigsh(A, 2, orthogonal_to=w(X))[0],
    "product": lambda w: ts.eigsh(identity(lambda B: w(A @ B)), 2)[0],
    "preconditioner": lambda w: ts.eigsh(A, 2, method=ts.Preconditioned(w(EYE)))[0],
    "its result": lambda w: ts.eigsh(A, 2, method=ts.Preconditioned(lambda B: w(B)))[0],
    "refiner": lambda w: ts.SubsetEigRefiner(2, M=w(EYE))(A)[0],
    "signal": lambda w: ts.spectral_filter(A, X, torch.sqrt, w(X), which="LA"),
    "f": lambda w: ts.spectral_filter(A, X, w, X, which="LA"),
    "svds": lambda w: ts.svds(w(A[:50]), 2).S,
    "svds batch": lambda w: ts.svds(w(A.view(2, 55, 110)), 2).S,
    "svds start": lambda w: ts.svds(A, 2, start=w(X.T)).S,
    "edge_index": lambda w: graph.laplacian(w(EDGES)).to_dense(),
    "edge_weight": lambda w: graph.laplacian_eigenpairs(EDGES, 1, w(WEIGHTS))[0],
    "graphs": lambda w: graph.laplacian_eigenpairs(EDGES, 1, batch=w(0 * EDGES[0, :3]))[0],
    "graph start": lambda w: graph.laplacian_eigenpairs(EDGES, 2, start=w(FEATURES))[1],
    "features": lambda w: CONV(w(FEATURES), EDGES),
    "pairs": lambda w: CONV(FEATURES, pairs=(PAIRS[0], w(PAIRS[1]), PAIRS[2])),
    "modified_lu": lambda w: ts.modified_lu(w(Q))[0],
    "compact_wy": lambda w: ts.compact_wy(w(Q))[0],
    "Y": lambda w: ts.apply_h(w(Y), T, Q),
    "T": lambda w: ts.apply_h(Y, w(T), Q),
    "B": lambda w: ts.apply_h(Y, T, w(Q)),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


class Tagged(torch.Tensor):
    """It has storage, and passes its class on to results."""


class Wrapper(torch.Tensor):
    """It has no storage."""

    @staticmethod
    def __new__(cls, inner):
        outer = torch.Tensor._make_wrapper_subclass(cls, inner.shape, dtype=inner.dtype)
        outer.inner = inner
        return outer

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        args, kwargs = tree_map_only(cls, lambda outer: outer.inner, (args, kwargs or {}))
        return tree_map_only(torch.Tensor, cls, function(*args, **kwargs))


def out_of_range(B, layout):
    if layout == torch.sparse_coo or B.ndim < 2:
        index = torch.zeros(B.ndim, 1, dtype=torch.long).index_fill_(0, torch.tensor(0), 10**9)
        return torch.sparse_coo_tensor(index, B.new_ones(1), B.shape, check_invariants=False)
    blocks = (1, 1) if layout == torch.sparse_bsr else None
    S = torch.ones_like(B).to_sparse(layout=layout, blocksize=blocks)
    (S.row_indices() if layout == torch.sparse_csc else S.col_indices())[..., -1] = 10**9
    return S


@each_call
def test_a_subclass_with_storage_is_unwrapped(call):
    found = call(lambda B: B.as_subclass(Tagged))
    assert type(found) is torch.Tensor
    close(found, call(lambda B: B).detach())


@each_call
def test_a_subclass_without_storage_is_refused(call):
    with pytest.raises(TypeError, match="Wrapper, a tensor subclass"):
        call(Wrapper)


@each_call
@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "bsr"])
def test_an_index_out_of_range_is_refused(call, layout):
    with pytest.raises((ValueError, TypeError), match=r"out of range|must be (a )?dense"):
        call(lambda B: out_of_range(B, getattr(torch, f"sparse_{layout}")))


def test_a_gradient_without_storage_is_refused():
    vectors = ts.eigsh(A.clone().requires_grad_(), 2).eigenvectors
    with pytest.raises(TypeError, match="Wrapper"):
        vectors.backward(Wrapper(X))


def test_the_indices_of_pyg_are_unwrapped():
    geometric = imported("torch_geometric")
    edges, batch = geometric.EdgeIndex(EDGES), geometric.Index([0, 0, 0])
    close(graph.laplacian_eigenpairs(edges, 2, batch=batch)[0], [[1, 2]], 1e-6)
