"""Refine rough eigenvectors, race SciPy, and take a gradient.

Run: ``python examples/quickstart.py [MATRIX.mtx] [-k 8]``.
"""

import argparse
import gzip
import io
import time
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch

import torch_subeig


def built_in() -> sp.csr_array:
    """The Laplacian of a 120 x 90 grid."""
    x, y = (sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) for n in (120, 90))
    return sp.csr_array(sp.kronsum(x, y))


def read(path: Path) -> sp.csr_array:
    """A Matrix Market file, gzipped or not, however an editor has saved it."""
    raw = path.read_bytes()
    raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    wide = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    lines = [" ".join(line.split()) for line in text.splitlines() if line.strip()]
    for line in lines:
        # SciPy would read 1,5 as 1, and Fortran's 1D+3 as 1.
        if not line.startswith("%") and not set(line) <= set("0123456789+-.eE "):
            raise ValueError(f"the line {line!r} is not plain numbers, such as 2 1 -1.5e3")
    return sp.csr_array(scipy.io.mmread(io.BytesIO("\n".join([*lines, ""]).encode())))


def residuals(A: torch.Tensor, X: torch.Tensor, norm: float) -> torch.Tensor:
    X = torch.nn.functional.normalize(X.to(A.dtype), dim=0)
    return (A @ X - X * (X.conj() * (A @ X)).sum(0)).norm(dim=0) / norm


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("matrix", nargs="?", type=Path, help="a Matrix Market file")
    parser.add_argument("-k", type=int, default=8, help="how many pairs of largest magnitude")
    options = parser.parse_args()
    try:
        S = sp.coo_array(1.0 * (read(options.matrix) if options.matrix else built_in()))
        places, entries = torch.from_numpy(np.stack([S.row, S.col])), torch.from_numpy(S.data)
        matrix = partial(torch.sparse_coo_tensor, places, size=S.shape, check_invariants=True)
        A, k = matrix(entries), min(options.k, S.shape[0])
        rough = torch_subeig.eigsh(A, k, tol=1e-5).eigenvectors
    except (OSError, EOFError, ValueError, TypeError) as error:
        parser.exit(1, f"{options.matrix}: {error}\n")

    start = time.perf_counter()
    values, vectors = result = torch_subeig.refine(A, rough)
    print(f"n = {len(A):,}: {result.info.status} in {time.perf_counter() - start:.2f} s")
    if k < len(A) - 1:
        start = time.perf_counter()
        sla.eigsh(S.tocsr(), k, v0=rough.sum(1).numpy())
        print(f"SciPy's eigsh, from the same start, takes {time.perf_counter() - start:.2f} s")

    def total(t: torch.Tensor) -> torch.Tensor:
        """Of the values, once row and column i are scaled by 1 + t i / n."""
        scales = (1 + t * places.double() / len(A)).prod(0)
        return torch_subeig.refine(matrix(entries * scales), vectors).eigenvalues.sum()

    t, h = torch.zeros((), dtype=torch.float64, requires_grad=True), 1e-6
    (slope,), quotient = torch.autograd.grad(total(t), t), (total(t + h) - total(t - h)) / (2 * h)
    print(f"A derivative of their sum: {slope:.5g} by backward, {quotient:.5g} by differences")

    norm = values.abs().max().item() or 1.0
    before, after = (residuals(A, X, norm).tolist() for X in (rough, vectors))
    print("            eigenvalue  residual before    after")
    for value, old, new in zip(values.tolist(), before, after, strict=True):
        print(f"{value:22.15g}  {old:15.1e}  {new:7.1e}")


if __name__ == "__main__":
    main()
