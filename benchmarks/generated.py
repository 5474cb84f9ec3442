"""Generated problems. Each real file has one of a like kind and size, for where it is absent."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from examples.mesh_eigenfunctions import torus


def line(n: int) -> Any:
    return sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n), format="csr")


def grid(*sides: int) -> Any:
    return line(*sides) if len(sides) == 1 else sp.kronsum(line(sides[0]), grid(*sides[1:]), "csr")


def uneven_grid(*sides: int) -> Any:
    scales = sp.diags(np.random.default_rng(0).uniform(1, 1.2, np.prod(sides)))
    A = scales @ grid(*sides) @ scales
    return sp.csr_matrix((A + A.T) / 2)


def elasticity(*cells: int) -> Any:
    """Linear elasticity on a tetrahedral box of unevenly spaced cells."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    random = np.random.default_rng(0)
    axes = [np.append(0, np.cumsum(random.uniform(0.5, 1.5, count))) for count in cells]
    basis = skfem.Basis(
        skfem.MeshTet.init_tensor(*axes), skfem.ElementVector(skfem.ElementTetP1()), intorder=1
    )
    K = linear_elasticity(*lame_parameters(1.0, 0.3)).assemble(basis)
    K = sp.csr_matrix((K + K.T) / 2)
    K.sort_indices()
    return K


def network(n: int, edges_per_node: int = 4) -> Any:
    """The weights of a graph with communities."""
    random, count = np.random.default_rng(0), edges_per_node * n
    source = random.integers(0, n, count)
    target = (source + (n * random.uniform(0, 1, count) ** 8).astype(int) + 1) % n
    W = sp.csr_matrix((np.ones(count), (source, target)), (n, n))
    return W + W.T


def roads(*sides: int) -> Any:
    """A grid that has lost a third of its edges."""
    W = sp.triu(-grid(*sides), 1, format="csr")
    W.data *= np.random.default_rng(0).random(W.nnz) > 1 / 3
    W.eliminate_zeros()
    return sp.csr_matrix(W + W.T)


def molecules(count: int = 4110) -> dict[str, np.ndarray]:
    """Trees of 10 to 50 nodes, each with one ring."""
    random = np.random.default_rng(0)
    ptr = np.r_[0, random.integers(10, 51, count).cumsum()]
    nodes, firsts = np.arange(ptr[-1]), np.repeat(ptr[:-1], np.diff(ptr))
    parents = np.maximum(nodes - random.integers(1, 4, len(nodes)), firsts)
    edges = np.c_[np.stack([nodes, parents])[:, nodes > firsts], [ptr[:-1], ptr[:-1] + 5]]
    return {"edge_index": np.c_[edges, edges[::-1]], "ptr": ptr}


def surface(m: int, n: int) -> dict[str, np.ndarray]:
    vertices, faces = torus(m, n)
    return {"vertices": vertices * [1.0, 0.8, 1.3], "faces": faces}


STAND_INS: dict[str, Callable[[], Any]] = {
    "bcsstk11": partial(uneven_grid, 491, 3),
    "bcsstm11": partial(sp.identity, 1473),
    "bcsstk13": partial(elasticity, 10, 7, 7),
    "bcsstk17": partial(uneven_grid, 110, 100),
    "Si10H16": partial(uneven_grid, 27, 26, 25),
    "crystm03": partial(elasticity, 41, 13, 13),
    "apache1": partial(uneven_grid, 101, 40, 20),
    "G2_circuit": partial(uneven_grid, 250, 200, 3),
    "cora": partial(network, 2700, 2),
    "pubmed": partial(network, 19_700, 2),
    "deezer_HU": partial(network, 47_500, 5),
    "email-Enron": partial(network, 36_700, 5),
    "minnesota": partial(roads, 55, 50),
    "luxembourg_osm": partial(roads, 360, 330),
    "NCI1": molecules,
    "armadillo": partial(surface, 310, 140),
    "bunny": partial(surface, 290, 120),
}
