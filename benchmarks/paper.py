"""The experiments of Terao, Ozaki, Imamura and Ogita, beside their published figures."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg as sla
from matplotlib.figure import Figure

from torch_subeig import WY, refine

from . import problems
from .timing import arguments, header, row

# Steps, residual and sine of the refined block, from the paper's forward-error table.
PUBLISHED = {"geometric": (760, 2.36e-15, 9.54e-14), "arithmetic": (7227, 4.45e-15, 2.04e-12)}


def spectrum(mode: str, n: int) -> np.ndarray:
    """MATLAB's randsvd modes 3 and 4, at condition 1e5."""
    return np.geomspace(1, 1e-5, n) if mode == "geometric" else np.linspace(1, 1e-5, n)


def start(A: Any, K: int) -> np.ndarray:
    single = A.astype(np.float32)
    return sla.eigsh(single, K, v0=problems.probe(single))[1][:, ::-1]


def history(A: Any, K: int, k: int, steps: int) -> np.ndarray:
    info = refine(
        A, start(A, K), k=k, method="wy", tol=1e-16, max_iter=steps, on_failure="ignore"
    ).info
    return np.array([step.residuals.numpy() for step in info.history])


def histories(path: Path) -> None:
    figure = Figure(figsize=(13, 6), layout="constrained")
    for axes, mode, steps in zip(figure.subplots(2, 4), PUBLISHED, (250, 2500), strict=True):
        A = problems.planted(spectrum(mode, 100))
        for k in (1, 25, 50):
            axes[0].semilogy(np.linalg.norm(history(A, k, k, steps), axis=1), label=f"k = K = {k}")
        axes[0].set(title=f"{mode}, n = 100", xlabel="step", ylabel="relative residual")
        axes[0].legend()
        for ax, K in zip(axes[1:], (5, 10, 20), strict=True):
            ax.semilogy(history(A, K, 5, steps))
            ax.set(title=f"each of k = 5 pairs, K = {K}", xlabel="step")
    figure.savefig(path)
    print(f"Convergence histories: {path}")


def forward_errors() -> None:
    header("spectrum", "steps", "paper", "sine", "paper", "late rate", "gamma")
    for mode, (steps, residual, sine) in PUBLISHED.items():
        A = problems.planted(spectrum(mode, 500))
        result = refine(A, start(A, 5), method="wy", tol=residual)
        info, exact = result.info, np.linalg.eigh(A)[1][:, -5:]
        angle = scipy.linalg.subspace_angles(result.eigenvectors.numpy(), exact).max()
        early, late = info.iterations // 2, 3 * info.iterations // 4
        rate = (info.history[late].correction / info.history[early].correction) ** (
            1 / (late - early)
        )
        row(
            mode,
            info.iterations,
            steps,
            float(angle),
            sine,
            f"{rate:.5f}",
            f"{info.diagnosis.convergence_factor:.5f}",
        )


def corrections(extra: list[str]) -> None:
    """The paper's clustered matrix is bmwcra_1: there the plain iteration diverges."""
    header("k = 5, K = 10", "preprocess", "status", "steps", "paper", "last correction", "residual")
    cluster = problems.planted(np.r_[1 - 1e-9 * np.arange(4), np.geomspace(0.9, 1e-5, 496)])
    cases = [("planted cluster", cluster, mode, "") for mode in ("never", "auto")]
    for name in ["bcsstk13", *extra]:
        try:
            cases.append((name, problems.read(name), "never", 6 if name == "bcsstk13" else ""))
        except FileNotFoundError as error:
            print(error)
    for name, A, mode, published in cases:
        options = {} if A is cluster else {"tol": 1e-8}
        method = WY(mode, stop="residual" if A is cluster else "correction")
        info = refine(A, start(A, 10), k=5, method=method, on_failure="ignore", **options).info
        row(
            name,
            mode,
            info.status,
            info.iterations,
            published,
            info.history[-1].correction,
            info.residuals.max().item(),
        )


def extend(parser: Any) -> None:
    parser.add_argument("matrices", nargs="*", help="more Matrix Market files for the last table")
    parser.add_argument("--plot", type=Path, default=Path("paper.png"))


if __name__ == "__main__":
    options = arguments(__doc__, extend)
    histories(options.plot)
    forward_errors()
    corrections(options.matrices)
