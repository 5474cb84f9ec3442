"""The top pairs of a chain whose rows are spread over the ranks. Start it with torchrun."""

import os

import numpy as np
import scipy.sparse as sp
import torch
import torch.distributed as dist

from torch_subeig import distributed

N = 200_000


def main() -> None:
    device = torch.device("cpu")
    if torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"]):
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    rank, ranks = dist.get_rank(), dist.get_world_size()
    first, last = N * rank // ranks, N * (rank + 1) // ranks
    index = np.arange(first, last)
    wells = np.where(index % 20_000 == 10_000, 2 + index / N, 0)
    shape = (last - first, N)
    rows = sp.csr_array(
        sp.diags([1.0, 1.0], [first - 1, first + 1], shape) + sp.diags(wells, first, shape)
    )
    A_rows = torch.sparse_csr_tensor(
        rows.indptr, rows.indices, rows.data, shape, device=device, check_invariants=True
    )
    result = distributed.eigsh(A_rows, 4, which="largest")
    if rank == 0:
        depths = 2 + torch.arange(N - 70_000, N, 20_000) / N
        print("found:", *(f"{value:.6f}" for value in result.eigenvalues.tolist()))
        print("exact:", *(f"{value:.6f}" for value in (depths.double() ** 2 + 4).sqrt().tolist()))
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
