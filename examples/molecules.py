"""Classify molecules by three spectral layers on learned edge weights, beside three GCN layers.

The task is to tell those with many rings. Without arguments it makes its own molecules. For NCI1,
pass an .npz file with ``edge_index`` and ``ptr``. It needs PyTorch Geometric.
"""

import argparse
import time

import numpy as np
import torch
from torch import Tensor
from torch.nn import Linear, ModuleList
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GCNConv, global_mean_pool
from torch_geometric.utils import degree, sort_edge_index, to_undirected, unbatch_edge_index

from torch_subeig import graph, nn

K, CHANNELS = 8, 32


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
    def __init__(self, spectral: bool) -> None:
        super().__init__()
        self.spectral = spectral
        self.atoms, self.bonds = torch.nn.Embedding(5, CHANNELS), Linear(CHANNELS, 1)
        self.layers = ModuleList(
            nn.SpectralConv(CHANNELS, CHANNELS, K) if spectral else GCNConv(CHANNELS, CHANNELS)
            for _ in range(3)
        )
        self.readout = Linear(CHANNELS, 2)

    def forward(self, data: Batch) -> Tensor:
        source, target = edges = data.edge_index
        x = self.atoms(degree(source, data.num_nodes, torch.long).clamp(max=4))
        weights = self.bonds(x[source] + x[target]).sigmoid()[:, 0]
        given = {"edge_index": edges, "edge_weight": weights}
        if self.spectral:  # one solve serves all layers, forward and backward
            given = {"pairs": graph.spectrum(k=K + 1, batch=data.batch, drop_trivial=True, **given)}
        for layer in self.layers:
            x = layer(x, **given).relu()
        return self.readout(global_mean_pool(x, data.batch))


def trained(spectral: bool, train: list[Data], test: list[Data], epochs: int) -> str:
    torch.manual_seed(0)
    model, start = Model(spectral), time.perf_counter()
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(epochs):
        for data in DataLoader(train, batch_size=64, shuffle=True):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(data), data.y).backward()
            optimizer.step()
    seconds = (time.perf_counter() - start) / epochs
    with torch.no_grad():
        right = torch.cat([model(data).argmax(1) == data.y for data in DataLoader(test, 256)])
    return f"{seconds:.2f} s an epoch, test accuracy {right.float().mean():.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--epochs", type=int, default=15)
    options = parser.parse_args()
    torch.manual_seed(0)
    graphs = load(options.file) if options.file else [molecule(1 + j % 2) for j in range(600)]
    label(graphs)
    train, test = map(list, torch.utils.data.random_split(graphs, [0.8, 0.2]))
    for name, spectral in (("GCN", False), ("spectral", True)):
        print(f"{name:8}  {trained(spectral, train, test, options.epochs)}")


if __name__ == "__main__":
    main()
