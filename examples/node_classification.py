"""Classify nodes with a spectral layer on learned edge weights, beside a plain GCN.

Without arguments it uses a built-in graph of planted communities. For real data, pass a Matrix
Market graph and an .npz file with ``features``, ``labels``, ``train``, ``val`` and ``test``.
"""

import argparse
import statistics
from typing import NamedTuple

import numpy as np
import scipy.io
import torch
from torch import Tensor
from torch.nn import functional

from torch_subeig.nn import SpectralConv


class Data(NamedTuple):
    edge_index: Tensor
    features: Tensor
    labels: Tensor
    train: Tensor
    val: Tensor
    test: Tensor


def communities(n: int = 300, classes: int = 3) -> Data:
    torch.manual_seed(0)
    labels = torch.arange(n) % classes
    linked = (torch.rand(n, n) < torch.where(labels[:, None] == labels, 0.06, 0.01)).triu(1)
    features = torch.randn(n, 16) + functional.one_hot(labels, 16)
    return Data(
        (linked | linked.T).nonzero().T, features, labels, *torch.arange(n).split([30, 60, n - 90])
    )


def load(graph: str, nodes: str) -> Data:
    edge_index = torch.from_numpy(np.stack(scipy.io.mmread(graph).nonzero())).long()
    features, labels, *splits = (
        torch.from_numpy(np.load(nodes)[name]) for name in Data._fields[1:]
    )
    splits = [split if split.dtype == torch.bool else split.long() for split in splits]
    return Data(edge_index, functional.normalize(features.float(), dim=1), labels.long(), *splits)


class Network(torch.nn.Module):
    """Two GCN layers; or one, and then a spectral layer on weights learnt from its features."""

    def __init__(self, data: Data, spectral: bool, k: int) -> None:
        super().__init__()
        n, classes = len(data.labels), int(data.labels.max()) + 1
        self.edge_index, self.spectral = data.edge_index, spectral
        index = torch.cat([data.edge_index, torch.arange(n).expand(2, -1)], dim=1)
        scales = torch.bincount(index[0]).rsqrt()
        self.adjacency = torch.sparse_coo_tensor(
            index, scales[index].prod(0), (n, n), check_invariants=True
        ).coalesce()
        self.first = torch.nn.Linear(data.features.shape[1], 32)
        self.second = SpectralConv(32, classes, k) if spectral else torch.nn.Linear(32, classes)
        self.affinity = torch.nn.Linear(32, 1)

    def forward(self, x: Tensor) -> Tensor:
        h = (self.adjacency @ self.first(x)).relu()
        dropped = functional.dropout(h, 0.5, self.training)
        if not self.spectral:
            return self.adjacency @ self.second(dropped)
        source, target = self.edge_index  # a symmetric score gives both directions one weight
        weights = 0.1 + self.affinity((h[source] - h[target]).abs()).squeeze(1).sigmoid()
        return self.adjacency @ self.second(dropped, self.edge_index, weights)


def accuracy(data: Data, spectral: bool, seed: int, k: int, epochs: int) -> float:
    """On the test nodes, at the best of the validated epochs."""
    torch.manual_seed(seed)
    model = Network(data, spectral, k)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02, weight_decay=5e-4)
    scores = []
    for epoch in range(1, epochs + 1):
        optimizer.zero_grad()
        functional.cross_entropy(
            model.train()(data.features)[data.train], data.labels[data.train]
        ).backward()
        assert all(p.grad is None or p.grad.isfinite().all() for p in model.parameters())
        optimizer.step()
        if epoch % 5 == 0 or epoch == epochs:
            with torch.no_grad():
                right = (model.eval()(data.features).argmax(1) == data.labels).float()
            scores.append((right[data.val].mean().item(), right[data.test].mean().item()))
    return max(scores, key=lambda score: score[0])[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", metavar="GRAPH.mtx NODES.npz")
    parser.add_argument("-k", type=int, default=16)
    parser.add_argument("--epochs", type=int, default=50)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    if len(options.files) not in (0, 2):
        parser.error("pass both the graph and the node data, or neither")
    data = load(*options.files) if options.files else communities()
    for name, spectral in (("GCN", False), ("spectral", True)):
        runs = [
            accuracy(data, spectral, seed, options.k, options.epochs)
            for seed in range(options.seeds)
        ]
        print(
            f"{name:8}  test accuracy {statistics.mean(runs):.3f} +- {statistics.pstdev(runs):.3f}"
        )


if __name__ == "__main__":
    main()
