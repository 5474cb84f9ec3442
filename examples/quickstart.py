"""Refine rough eigenvectors: ``python examples/quickstart.py [MATRIX.mtx] [-k 8]``."""

import argparse
import gzip
import io
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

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


def residuals(A: sp.csr_array, X: np.ndarray, norm: float) -> np.ndarray:
    X = np.asfortranarray(X, dtype=float)
    W = np.asfortranarray(A @ X)
    return np.linalg.norm(W - X * ((X * W).sum(0) / (X * X).sum(0)), axis=0) / norm


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("matrix", nargs="?", type=Path, help="a Matrix Market file")
    parser.add_argument("-k", type=int, default=8, help="how many pairs of largest magnitude")
    options = parser.parse_args()
    try:
        A = read(options.matrix) if options.matrix else built_in()
        rough = torch_subeig.eigsh(A, min(options.k, A.shape[0]), tol=1e-5).eigenvectors.float()
    except (OSError, EOFError, ValueError, TypeError) as error:
        parser.exit(1, f"{options.matrix}: {error}\n")

    start = time.perf_counter()
    result = torch_subeig.refine(A, rough)
    seconds = time.perf_counter() - start

    norm = result.eigenvalues.abs().max().item() or 1.0
    before, after = (residuals(A, X.numpy(), norm) for X in (rough, result.eigenvectors))
    print(f"n = {A.shape[0]:,}: {result.info.status} in {seconds:.2f} s on {result.info.backend}")
    print("            eigenvalue  residual before    after")
    for value, old, new in zip(result.eigenvalues.tolist(), before, after, strict=True):
        print(f"{value:22.15g}  {old:15.1e}  {new:7.1e}")


if __name__ == "__main__":
    main()
