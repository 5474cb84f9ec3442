"""A training step on molecules, and the Laplacian positional encoding against PyG's."""

from __future__ import annotations

import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch
from torch.nn import Linear, SiLU
from torch_geometric import transforms, utils
from torch_geometric.data import Batch, Data
from torch_geometric.nn import GCNConv

from torch_subeig import eigsh, graph, nn, pyg

from . import problems
from .timing import arguments, header, interleaved, row


def each(transform: Any, graphs: list[Data]) -> None:
    for data in graphs:
        with suppress(Exception):  # PyG fails on a few small graphs
            transform(data)


def padded_eigh(
    data: Any, weights: torch.Tensor, k: int, first: int = 1
) -> tuple[torch.Tensor, torch.Tensor]:
    """k pairs from the `first` on. The padding gets distinct values beyond the spectrum."""
    W = utils.to_dense_adj(data.edge_index, data.batch, weights)
    degrees, places = W.sum(2), torch.arange(W.shape[1], device=W.device)
    roots = (degrees + (degrees == 0)).rsqrt()
    diagonal = torch.where(degrees > 0, 1.0, 3.0 + places)
    values, V = torch.linalg.eigh(diagonal.diag_embed() - W * roots[:, :, None] * roots[:, None])
    return values[:, first : first + k], V[places < data.ptr.diff()[:, None]][:, first : first + k]


def training_step(molecules: list[Data], options: Any) -> None:
    chosen = np.random.default_rng(0).choice(len(molecules), 128, replace=False)
    data = Batch.from_data_list([molecules[i] for i in chosen]).to(options.device)
    index, x = data.edge_index, torch.randn(data.num_nodes, 64, device=options.device)
    weights = x[index, 0].sum(0).sigmoid().requires_grad_()
    gcn, conv = (
        layer.to(options.device) for layer in (GCNConv(64, 64), nn.SpectralConv(64, 64, 8))
    )
    c, x = x[:, 1:2].clone(), x.requires_grad_()

    def on_pairs(values: torch.Tensor, V: torch.Tensor, *_: Any) -> None:
        (values.sum() + (c * V**2).sum()).backward()

    response = torch.nn.Sequential(Linear(1, 16), SiLU(), Linear(16, 16)).to(options.device)

    def f(values: torch.Tensor) -> torch.Tensor:
        return response(values[..., None])

    def kernel_by_hand() -> torch.Tensor:
        values, V = padded_eigh(data, weights, 8, 0)
        return torch.einsum(
            "pj,pjc->pc", V[index[0]] * V[index[1]], f(values)[data.batch[index[0]]]
        )

    def on_graphs(function: Any, argument: torch.Tensor) -> None:
        function(
            index, f, argument, 8, edge_weight=weights, batch=data.batch
        ).square().sum().backward()

    def three_layers() -> None:
        pairs = graph.spectrum(index, 9, edge_weight=weights, batch=data.batch, drop_trivial=True)
        conv(conv(conv(x, pairs=pairs), pairs=pairs), pairs=pairs).square().sum().backward()

    runs = {
        "spectral_kernel": partial(on_graphs, graph.spectral_kernel, index),
        "spectral_filter": partial(on_graphs, graph.spectral_filter, c),
        "the kernel by hand, on padded eigh": lambda: kernel_by_hand().square().sum().backward(),
        "laplacian_eigenpairs": lambda: on_pairs(
            *graph.laplacian_eigenpairs(index, 8, weights, batch=data.batch)
        ),
        "padded eigh": lambda: on_pairs(*padded_eigh(data, weights, 8)),
        "GCNConv": lambda: gcn(x, index, weights).square().sum().backward(),
        "SpectralConv": lambda: conv(x, index, weights, data.batch).square().sum().backward(),
        "three of those on one spectrum": three_layers,
    }
    times = interleaved(runs, 10 * options.repeats, 0)
    header("128 molecules, forward and backward", "milliseconds", "in GCNConv layers")
    for name, seconds in times.items():
        row(name, 1e3 * seconds, seconds / times["GCNConv"])


def magnetic(W: Any, options: Any) -> None:
    """Each edge of the graph gets a direction at random."""
    upper = sp.triu(W, 1, format="coo")
    index = torch.from_numpy(np.stack([upper.row, upper.col])).long()
    turned = torch.from_numpy(np.random.default_rng(0).random(upper.nnz) < 0.5)
    index = torch.where(turned, index.flip(0), index).to(options.device)
    L = graph.laplacian(index, None, W.shape[0], dtype=torch.float64, charge=0.25)
    arrays = (part.numpy(force=True) for part in (L.values(), L.col_indices(), L.crow_indices()))
    matrix = sp.csr_matrix(tuple(arrays), L.shape)
    runs = {"ours": partial(eigsh, L, 8, which="largest", tol=1e-13)} | {
        f"SciPy, ncv {ncv}": partial(sla.eigsh, matrix, 8, which="LA", ncv=ncv, tol=1e-13)
        for ncv in (20, 40, 80)
    }
    ours, theirs = (np.sort(np.asarray(runs[name]()[0].tolist())) for name in list(runs)[:3:2])
    times = interleaved(runs, min(options.repeats, 3))
    header("magnetic Laplacian of pubmed, top 8", "seconds", "time over ours")
    for name, seconds in times.items():
        row(name, seconds, seconds / times["ours"])
    print(f"\nThe values differ by {np.abs(ours - theirs).max():.1e}.")


if __name__ == "__main__":
    options = arguments(__doc__)
    warnings.filterwarnings("ignore", message="k cuts a cluster")  # in a few of the molecules
    file = problems.load("NCI1", "molecules", suffix=".npz")
    sizes = torch.from_numpy(file["ptr"]).long().diff()
    edges = utils.sort_edge_index(torch.from_numpy(file["edge_index"]).long())
    parts = utils.unbatch_edge_index(edges, torch.repeat_interleave(sizes))
    molecules = [
        Data(edge_index=e, num_nodes=n) for e, n in zip(parts, sizes.tolist(), strict=True)
    ]
    training_step(molecules, options)
    W = problems.read("pubmed")
    pubmed = [Data(edge_index=utils.from_scipy_sparse_matrix(W)[0], num_nodes=W.shape[0])]
    header("data", "k", "ours, seconds", "PyG, seconds", "speed-up")
    for name, graphs, k in (("NCI1, as one batch", molecules, 8), ("pubmed", pubmed, 16)):
        runs = {
            "ours": partial(
                pyg.AddLaplacianEigenvectorPE(k), Batch.from_data_list(graphs).to(options.device)
            ),
            "PyG": partial(
                each, transforms.AddLaplacianEigenvectorPE(k, is_undirected=True), graphs
            ),
        }
        ours, theirs = interleaved(runs, min(options.repeats, 3)).values()
        row(name, k, ours, theirs, theirs / ours)
    magnetic(W, options)
