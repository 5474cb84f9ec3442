"""Learn the edge weights of a grid so that its Fiedler vector matches a chosen cut."""

import torch

from torch_subeig import SubsetEigRefiner
from torch_subeig.graph import laplacian

ROWS, COLUMNS = 30, 20


def main() -> None:
    nodes = torch.arange(ROWS * COLUMNS).view(ROWS, COLUMNS)
    down, across = torch.stack([nodes[:-1], nodes[1:]]), torch.stack([nodes[:, :-1], nodes[:, 1:]])
    edges = torch.cat([down.flatten(1), across.flatten(1)], dim=1)
    edge_index = torch.cat([edges, edges.flip(0)], dim=1)
    side = (nodes // COLUMNS + nodes % COLUMNS < 20).flatten().float()  # a slanted cut
    target = torch.nn.functional.normalize(side - side.mean(), dim=0)

    log_weights = torch.zeros(edges.shape[1], requires_grad=True)
    optimizer = torch.optim.Adam([log_weights], lr=0.1)
    refiner = SubsetEigRefiner(k=2, which="smallest", tol=1e-8)
    for step in range(41):
        L = laplacian(edge_index, log_weights.exp().repeat(2), normalization=None)
        loss = 1 - (target @ refiner(L).eigenvectors).square().sum()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if step % 10 == 0:
            print(f"step {step:2}  loss {loss.item():.4f}")


if __name__ == "__main__":
    main()
