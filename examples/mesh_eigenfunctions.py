"""Draw the lowest vibration modes of a surface: K x = lambda M x, with cotangent weights.

Without an argument it uses a torus. For another mesh, pass an .npz file with ``vertices`` and
``faces``.
"""

import argparse
import time

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import torch_subeig


def torus(m: int = 90, n: int = 36) -> tuple[np.ndarray, np.ndarray]:
    u, v = np.meshgrid(
        *(np.linspace(0, 2 * np.pi, size, endpoint=False) for size in (m, n)), indexing="ij"
    )
    radius = 1 + 0.4 * np.cos(v)
    vertices = np.stack([radius * np.cos(u), radius * np.sin(u), 0.4 * np.sin(v)], -1).reshape(
        -1, 3
    )
    a = np.arange(m * n).reshape(m, n)
    b, c, d = np.roll(a, -1, 0), np.roll(a, (-1, -1), (0, 1)), np.roll(a, -1, 1)
    return vertices, np.stack([a, b, c, a, c, d], -1).reshape(-1, 3)


def stiffness_and_mass(vertices: np.ndarray, faces: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
    """The cotangent Laplacian, and a third of the area around each vertex."""
    n, (left, right) = len(vertices), (np.roll(faces, shift, 1) for shift in (-1, -2))
    u, v = vertices[left] - vertices[faces], vertices[right] - vertices[faces]
    doubled_areas = np.linalg.norm(np.cross(u, v), axis=2)
    cotangents = (u * v).sum(2) / doubled_areas
    W = sp.csr_array((cotangents.ravel() / 2, (left.ravel(), right.ravel())), shape=(n, n))
    W = W + W.T
    mass = np.bincount(faces.ravel(), doubled_areas.ravel() / 6, n)
    return sp.csr_array(sp.diags(W.sum(1)) - W), mass


def draw(
    vertices: np.ndarray, faces: np.ndarray, values: np.ndarray, modes: np.ndarray, path: str
) -> None:
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure

    turn = np.array([[0.87, -0.15, 0.47], [0.0, 0.95, 0.31], [-0.5, -0.27, 0.82]])
    corners = (vertices @ turn)[faces]
    order = corners[:, :, 2].mean(1).argsort()  # far faces first
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    for ax, value, mode in zip(figure.subplots(2, 4).flat, values, modes.T, strict=True):
        colours, peak = mode[faces].mean(1)[order], abs(mode).max()
        shapes = PolyCollection(
            corners[order, :, :2],
            array=colours,
            cmap="coolwarm",
            clim=(-peak, peak),
            edgecolors="face",
        )
        ax.add_collection(shapes)
        ax.autoscale()
        ax.set(aspect="equal", title=f"$\\lambda$ = {value:.4g}")
        ax.set_axis_off()
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mesh", nargs="?", help="an .npz file")
    parser.add_argument("--output", default="modes.png")
    options = parser.parse_args()
    vertices, faces = (
        (np.load(options.mesh)[name] for name in ("vertices", "faces")) if options.mesh else torus()
    )
    used, faces = np.unique(faces, return_inverse=True)  # a vertex in no face would have no mass
    vertices, faces = vertices[used].astype(float), faces.reshape(-1, 3)
    K, mass = stiffness_and_mass(vertices, faces)
    start = time.perf_counter()
    result = torch_subeig.eigsh(K, 9, which="smallest", M=mass)
    middle = time.perf_counter()
    theirs = np.sort(sla.eigsh(K, 9, sp.diags(mass), sigma=-1e-3)[0])
    print(f"{result.info.status} in {middle - start:.3f} s")
    difference = abs(result.eigenvalues.numpy() - theirs).max() / theirs[-1]
    print(f"SciPy takes {time.perf_counter() - middle:.3f} s, and differs by {difference:.0e}")
    values, modes = (part.numpy()[..., 1:] for part in result)  # the first mode is constant
    draw(vertices, faces, values, modes, options.output)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
