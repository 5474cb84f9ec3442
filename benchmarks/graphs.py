"""The Laplacian positional encoding against PyTorch Geometric's."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch_geometric import transforms, utils
from torch_geometric.data import Batch, Data

from torch_subeig import pyg

from . import problems
from .timing import arguments, header, interleaved, row


def each(transform: Any, graphs: list[Data]) -> None:
    for graph in graphs:
        with suppress(Exception):  # PyG fails on a few small graphs
            transform(graph)


if __name__ == "__main__":
    options = arguments(__doc__)
    file = np.load(problems.find("NCI1", "molecules", suffix=".npz"))
    sizes = torch.from_numpy(file["ptr"]).long().diff()
    edges = utils.sort_edge_index(torch.from_numpy(file["edge_index"]).long())
    parts = utils.unbatch_edge_index(edges, torch.repeat_interleave(sizes))
    molecules = [
        Data(edge_index=e, num_nodes=n) for e, n in zip(parts, sizes.tolist(), strict=True)
    ]
    W = problems.read("pubmed")
    pubmed = [Data(edge_index=utils.from_scipy_sparse_matrix(W)[0], num_nodes=W.shape[0])]
    header("data", "k", "ours, s", "PyG, s", "x PyG")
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
