"""Learn the edge weights of a grid so that its Fiedler vector matches a chosen cut, by a refiner
and by `torch.linalg.eigh`."""

import time
from collections.abc import Callable

import torch
from torch import Tensor

from torch_subeig import SubsetEigRefiner
from torch_subeig.graph import laplacian

ROWS, COLUMNS, UPDATES = 36, 25, 30


def train(name: str, lowest_two: Callable[[Tensor], Tensor]) -> None:
    nodes = torch.arange(ROWS * COLUMNS).view(ROWS, COLUMNS)
    down, across = torch.stack([nodes[:-1], nodes[1:]]), torch.stack([nodes[:, :-1], nodes[:, 1:]])
    edges = torch.cat([down.flatten(1), across.flatten(1)], dim=1)
    side = (nodes // COLUMNS + nodes % COLUMNS < 25).flatten().float()  # a slanted cut
    target = torch.nn.functional.normalize(side - side.mean(), dim=0)

    torch.manual_seed(0)  # equal weights would give repeated values, and so `eigh` a NaN gradient
    logits, losses = (torch.randn(edges.shape[1]) / 10).requires_grad_(), []
    optimizer, start = torch.optim.Adam([logits], lr=0.1), time.perf_counter()
    for _ in range(UPDATES):
        L = laplacian(edges, logits.exp(), normalization=None, symmetrize=True)
        loss = 1 - (target @ lowest_two(L)).square().sum()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    milliseconds = 1e3 * (time.perf_counter() - start) / UPDATES
    print(f"{name:8} {milliseconds:6.1f} ms an update, loss {losses[0]:.4f} to {losses[-1]:.4f}")


if __name__ == "__main__":
    refiner = SubsetEigRefiner(k=2, which="smallest", steps="auto")
    train("refiner", lambda L: refiner(L).eigenvectors)
    train("eigh", lambda L: torch.linalg.eigh(L.to_dense()).eigenvectors[:, :2])
