"""The matrices that the benchmarks use, and their float32 starts."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch
from scipy.sparse import csgraph

from examples.mesh_eigenfunctions import stiffness_and_mass
from torch_subeig._checkup.problems import to_torch as to_torch

from . import generated

# Holds matrices/, graphs/, molecules/ and meshes/, as docs/internals/measurements.md lists.
DATA = Path(os.environ.get("TORCH_SUBEIG_DATA", "data"))
TOP = ("bcsstk13", "bcsstk17", "Si10H16", "crystm03", "apache1", "elasticity")
BOTTOM = ("cora", "pubmed", "minnesota", "deezer_HU", "email-Enron")


@dataclass(frozen=True)
class Case:
    name: str
    A: Any  # SciPy CSR
    k: int
    which: str
    norm: float
    start: np.ndarray  # float32


def load(name: str, *folders: str, suffix: str) -> Any:
    """A file by its path, or by its name in the data folder; or else a generated stand-in."""
    for path in (Path(name), *(DATA / folder / (name + suffix) for folder in folders)):
        if path.is_file():
            return np.load(path) if suffix == ".npz" else scipy.io.mmread(path)
    if name not in generated.STAND_INS:
        raise SystemExit(f"{name} is neither a file nor in {DATA}. Set TORCH_SUBEIG_DATA.")
    print(f"({name} is not in {DATA}: its row is of a generated problem, and not comparable)")
    return generated.STAND_INS[name]()


def read(name: str) -> Any:
    if name == "elasticity":
        return generated.elasticity(60, 30, 25)
    return sp.csr_matrix(load(name, "matrices", "graphs", suffix=".mtx.gz"), dtype=np.float64)


def largest_component(W: Any) -> Any:
    labels = csgraph.connected_components(W)[1]
    kept = labels == np.bincount(labels).argmax()
    return W[kept][:, kept]


def laplacian(W: Any, normalized: bool = True) -> Any:
    degrees = np.asarray(W.sum(1)).ravel()
    if not normalized:
        return sp.csr_matrix(sp.diags(degrees) - W)
    scale = sp.diags(degrees**-0.5)
    L = sp.csr_matrix(sp.identity(W.shape[0]) - scale @ W @ scale)
    L.sort_indices()
    return L


def graph_laplacian(name: str) -> Any:
    """The normalised Laplacian of a graph's largest component."""
    return laplacian(largest_component(read(name)))


def cotangent_laplacian(name: str) -> tuple[Any, np.ndarray]:
    """A mesh's stiffness matrix and lumped mass, on the vertices that its faces use."""
    mesh = load(name, "meshes", suffix=".npz")
    used, faces = np.unique(mesh["faces"], return_inverse=True)
    return stiffness_and_mass(mesh["vertices"][used].astype(np.float64), faces.reshape(-1, 3))


def planted(values: np.ndarray, seed: int = 0) -> np.ndarray:
    """A dense matrix with these eigenvalues and random eigenvectors."""
    Q = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(values),) * 2))[0]
    A = (Q * values) @ Q.T
    return (A + A.T) / 2


def spectral_norm(A: Any) -> float:
    return float(abs(sla.eigsh(A, 1, tol=1e-6, v0=probe(A), return_eigenvectors=False)[0]))


def probe(A: Any) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(A.shape[0]).astype(A.dtype)


def flipped(A: Any, norm: float) -> Any:
    """norm I - A, whose top is A's bottom."""
    return sp.csr_matrix(norm * sp.identity(A.shape[0]) - A)


def float32_start(A: Any, k: int) -> np.ndarray:
    """Float32 ARPACK's top k vectors."""
    single = (A / abs(A).max()).astype(np.float32)  # ARPACK takes tiny values for converged ones
    return np.ascontiguousarray(sla.eigsh(single, k, which="LA", v0=probe(single))[1])


def posed(name: str, which: str | None, k: int | None) -> tuple[Any, str, int]:
    which = which or ("smallest" if name in BOTTOM else "largest")
    A = graph_laplacian(name) if name in BOTTOM else read(name)
    return A, which, k or (16 if which == "smallest" else 8)


def case(name: str, which: str | None = None, k: int | None = None) -> Case:
    A, which, k = posed(name, which, k)
    norm = spectral_norm(A)
    start = float32_start(flipped(A, norm) if which == "smallest" else A, k)
    return Case(Path(name).name, A, k, which, norm, start)


def residual(A: Any, X: Any, norm: float) -> float:
    """The worst true relative residual, whoever computed X."""
    X = X.detach().cpu().numpy() if isinstance(X, torch.Tensor) else X
    X = np.asfortranarray(X, dtype=np.float64)  # NumPy sums contiguous columns pairwise
    X = X / np.sqrt((X * X).sum(0))
    W = np.asfortranarray(A @ X)
    return float(np.linalg.norm(W - X * (X * W).sum(0), axis=0).max() / norm)


def pixel_features(count: int, n: int, seed: int = 0) -> torch.Tensor:
    """The colour and the place of each pixel of smooth random images."""
    random, side = torch.Generator().manual_seed(seed), math.gcd(n, 2 ** (n.bit_length() // 2))
    side = math.isqrt(n) if math.isqrt(n) ** 2 == n else side
    coarse = torch.rand(count, 3, 4, 4, generator=random)
    images = (
        torch.nn.functional.interpolate(coarse, (side, n // side), mode="bicubic").flatten(2).mT
    )
    images = images + 0.05 * torch.randn(count, n, 3, generator=random)
    places = torch.cartesian_prod(torch.linspace(0, 1, side), torch.linspace(0, 1, n // side))
    return torch.cat([3 * images, 2 * places.expand(count, -1, -1)], dim=2)


def affinities(count: int, n: int, seed: int = 0, noise: float = 0.0) -> torch.Tensor:
    """Of such images. The `noise` on their features differs from call to call."""
    return affinities_of(pixel_features(count, n, seed) + noise * torch.randn(count, n, 5))


def affinities_of(features: torch.Tensor) -> torch.Tensor:
    """D^-1/2 W D^-1/2, where W is a Gaussian of the difference in the features."""
    W = torch.exp(-(torch.cdist(features, features) ** 2))
    roots = W.sum(2).rsqrt()
    return W * roots[:, :, None] * roots[:, None]


def by_products(A: Any) -> sla.LinearOperator:
    """An operator that hides its matrix, which `aslinearoperator` would not."""
    operator = sla.LinearOperator(A.shape, A.dot, matmat=A.dot, dtype=A.dtype)
    operator.matrix = A  # for an oracle
    return operator
