"""Classify molecules by message passing along a learned spectral kernel, on learned edge weights.

The task is to tell those with many rings. Without arguments it makes its own molecules. For NCI1,
pass an .npz file with ``edge_index`` and ``ptr``. It needs PyTorch Geometric.
"""

import argparse

import numpy as np
import torch
from torch import Tensor
from torch.nn import Linear, SiLU
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import global_mean_pool
from torch_geometric.utils import (
    degree,
    scatter,
    sort_edge_index,
    to_undirected,
    unbatch_edge_index,
)

from torch_subeig import graph


def molecule(rings: int) -> Data:
    """A random tree, with some rings of six hung on it."""
    n = int(torch.randint(4, 12, ()))
    bonds = [(i, int(torch.randint(i, ()))) for i in range(1, n)]
    for _ in range(rings):
        bonds += [(n, int(torch.randint(n, ()))), *((n + i, n + (i + 1) % 6) for i in range(6))]
        n += 6
    return Data(edge_index=to_undirected(torch.tensor(bonds).T), num_nodes=n)


def load(path: str) -> list[Data]:
    file = np.load(path)
    edges, firsts = (torch.from_numpy(file[name]).long() for name in ("edge_index", "ptr"))
    parts = unbatch_edge_index(sort_edge_index(edges), torch.repeat_interleave(firsts.diff()))
    return [
        Data(edge_index=e, num_nodes=n) for e, n in zip(parts, firsts.diff().tolist(), strict=True)
    ]


def label(graphs: list[Data]) -> None:
    """Whether a molecule has more rings than is usual."""
    rings = torch.tensor([data.num_edges // 2 - data.num_nodes for data in graphs])
    for data, many in zip(graphs, rings > rings.median(), strict=True):
        data.y = int(many)


class Model(torch.nn.Module):
    def __init__(self, channels: int = 16) -> None:
        super().__init__()
        self.atoms, self.bonds = torch.nn.Embedding(5, channels), Linear(channels, 1)
        self.response = torch.nn.Sequential(Linear(1, 32), SiLU(), Linear(32, channels))
        self.readout = torch.nn.Sequential(Linear(2 * channels, 32), SiLU(), Linear(32, 2))

    def forward(self, data: Batch) -> Tensor:
        source, target = edges = data.edge_index
        x = self.atoms(degree(source, data.num_nodes, torch.long).clamp(max=4))
        weights = self.bonds(x[source] + x[target]).sigmoid()
        # With all pairs no repeated value is cut, so the gradient is exact on every molecule.
        kernel = graph.spectral_kernel(
            edges,
            lambda t: self.response(3 * t[..., None] - 3),
            edges,
            edge_weight=weights,
            batch=data.batch,
        )
        messages = scatter(kernel * x[source], target, dim_size=data.num_nodes)
        return self.readout(global_mean_pool(torch.cat([x, messages], dim=1), data.batch))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--epochs", type=int, default=10)
    options = parser.parse_args()
    torch.manual_seed(0)
    graphs = load(options.file) if options.file else [molecule(1 + j % 2) for j in range(400)]
    label(graphs)
    train, test = torch.utils.data.random_split(graphs, [0.8, 0.2])
    model = Model()
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for epoch in range(options.epochs):
        for data in DataLoader(train, batch_size=32, shuffle=True):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(data), data.y).backward()
            optimizer.step()
        with torch.no_grad():
            right = torch.cat([model(data).argmax(1) == data.y for data in DataLoader(test, 256)])
        print(f"epoch {epoch + 1}: test accuracy {right.float().mean():.3f}")


if __name__ == "__main__":
    main()
