"""The experiments of Terao, Ozaki, Imamura and Ogita, beside their published figures."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg as sla
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_subeig import WY, refine

from . import problems
from .timing import arguments, header, interleaved, row

# Steps, residual and sine of the refined block, from the paper's forward-error table.
PUBLISHED = {"geometric": (760, 2.36e-15, 9.54e-14), "arithmetic": (7227, 4.45e-15, 2.04e-12)}


def spectrum(mode: str, n: int) -> np.ndarray:
    """MATLAB's randsvd modes 3 and 4, at condition 1e5."""
    return np.geomspace(1, 1e-5, n) if mode == "geometric" else np.linspace(1, 1e-5, n)


def start(A: Any, K: int) -> np.ndarray:
    single = A.astype(np.float32)
    return sla.eigsh(single, K, v0=problems.probe(single))[1][:, ::-1]


def history(A: Any, K: int, k: int, steps: int, device: str) -> np.ndarray:
    matrix = problems.to_torch(A, device)
    info = refine(
        matrix, start(A, K), k=k, method="wy", tol=1e-16, max_iter=steps, on_failure="ignore"
    ).info
    return np.array([step.residuals.numpy() for step in info.history])


def histories(path: Path, device: str) -> None:
    figure = Figure(figsize=(13, 6), layout="constrained")
    for axes, mode, steps in zip(figure.subplots(2, 4), PUBLISHED, (250, 2500), strict=True):
        A = problems.planted(spectrum(mode, 100))
        for k in (1, 25, 50):
            axes[0].semilogy(
                np.linalg.norm(history(A, k, k, steps, device), axis=1), label=f"k = K = {k}"
            )
        axes[0].set(title=f"{mode}, n = 100", xlabel="step", ylabel="relative residual")
        axes[0].legend()
        for ax, K in zip(axes[1:], (5, 10, 20), strict=True):
            ax.semilogy(history(A, K, 5, steps, device))
            ax.set(title=f"each of k = 5 pairs, K = {K}", xlabel="step")
    figure.savefig(path)
    print(f"Convergence histories: {path}")


def forward_errors(device: str) -> None:
    header("spectrum", "steps", "paper", "sine", "paper", "late rate", "gamma")
    for mode, (steps, residual, sine) in PUBLISHED.items():
        A = problems.planted(spectrum(mode, 500))
        result = refine(problems.to_torch(A, device), start(A, 5), method="wy", tol=residual)
        info, exact = result.info, np.linalg.eigh(A)[1][:, -5:]
        angle = scipy.linalg.subspace_angles(result.eigenvectors.cpu().numpy(), exact).max()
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


def corrections(extra: list[str], device: str) -> None:
    """The paper's clustered matrix is bmwcra_1: there the plain iteration diverges."""
    header("k = 5, K = 10", "preprocess", "status", "steps", "paper", "last correction", "residual")
    cluster = problems.planted(np.r_[1 - 1e-9 * np.arange(4), np.geomspace(0.9, 1e-5, 496)])
    cases = [("planted cluster", cluster, mode, "") for mode in ("never", "auto")]
    for name in ["bcsstk13", *extra]:
        cases.append((name, problems.read(name), "never", 6 if name == "bcsstk13" else ""))
    for name, A, mode, published in cases:
        options = {} if A is cluster else {"tol": 1e-8}
        method = WY(mode, stop="residual" if A is cluster else "correction")
        matrix = problems.to_torch(A, device)
        info = refine(matrix, start(A, 10), k=5, method=method, on_failure="ignore", **options).info
        row(
            name,
            mode,
            info.status,
            info.iterations,
            published,
            info.history[-1].correction,
            info.residuals.max().item(),
        )


def typed_step(A: Tensor, X: Tensor) -> Tensor:
    """The step as a user would type it, with the projector in place of H."""
    W = A @ X
    d = (X * W).sum(0)
    R = torch.addcmul(W, X, d, value=-1)
    C = X.T @ R
    X = torch.addmm(X + R / d, X, C / (d - d[:, None]).fill_diagonal_(torch.inf) - C / d)
    return X / (X * X).sum(0).sqrt()


def literal_step(A: Any, X: np.ndarray) -> np.ndarray:
    """The paper's algorithm line by line, in NumPy."""
    K, W = X.shape[1], A @ X
    d = (X * W).sum(0) / (X * X).sum(0)
    signs = np.where(X.diagonal() < 0, 1.0, -1.0)
    Y = X * signs - np.eye(len(X), K)
    T = -np.linalg.inv(Y[:K]).T
    V = W - X * d
    V -= Y @ (T.T @ (Y.T @ V))
    E = V / d
    E[:K] = V[:K] / (d - d[:, None] + np.eye(K))
    np.fill_diagonal(E, signs * (1 - (X * X).sum(0)) / 2)
    return X + E - Y @ (T @ (Y.T @ E))


def repeated(step: Callable[[Any, Any], Any], A: Any, X: Any, count: int) -> Any:
    for _ in range(count):
        X = step(A, X)
    return X


def step_times(options: Any) -> None:
    """Ours is the whole call over its steps, so it includes validation and the diagnosis."""
    header("matrix", "K", "steps", "step, µs", "speed-up over typed torch", "over literal NumPy")
    for name, K, count in (("geometric", 5, 600), ("crystm03", 10, 300), ("elasticity", 10, 100)):
        A = problems.planted(spectrum(name, 500)) if name in PUBLISHED else problems.read(name)
        X = np.linalg.qr(start(A / abs(A).max(), K).astype(np.float64))[0].copy()
        matrix, block = problems.to_torch(A, options.device), torch.from_numpy(X).to(options.device)
        ours = partial(
            refine, matrix, block, k=5, method="wy", tol=1e-30, max_iter=count, on_failure="ignore"
        )
        taken = ours().info.iterations
        runs = {
            "ours": ours,
            "typed": partial(repeated, typed_step, matrix, block, taken),
            "literal": partial(repeated, literal_step, A, X, taken // 10),
        }
        times = interleaved(runs, options.repeats)
        literal = times["literal"] * taken / (taken // 10)
        row(
            name,
            K,
            taken,
            1e6 * times["ours"] / taken,
            times["typed"] / times["ours"],
            literal / times["ours"],
        )


def solve_times(options: Any) -> None:
    """From the float32 start to the paper's residual, beside a fresh ARPACK at its best ncv."""
    methods = {
        "plain": WY(),
        "float32": WY(inner_dtype=torch.float32),
        "accelerated": WY(accelerate=True),
        "both": WY(accelerate=True, inner_dtype=torch.float32),
    }
    header(
        "spectrum",
        "float32 ARPACK, milliseconds",
        "float64 ARPACK, milliseconds",
        *(f"{name}, milliseconds" for name in methods),
        "both, speed-up over ARPACK",
    )
    for mode, (_, residual, _) in PUBLISHED.items():
        A = problems.planted(spectrum(mode, 500))
        matrix, X = (problems.to_torch(B, options.device) for B in (A, start(A, 5).copy()))
        fresh = {
            f"ncv {ncv}": partial(sla.eigsh, A, 5, v0=problems.probe(A), ncv=ncv)
            for ncv in (20, 30, 50)
        }
        ours = {
            name: partial(refine, matrix, X, method=m, tol=residual, on_failure="raise")
            for name, m in methods.items()
        }
        times = interleaved({"single": partial(start, A, 5)} | fresh | ours, options.repeats)
        arpack = min(times[name] for name in fresh)
        row(
            mode,
            *(1e3 * t for t in (times["single"], arpack, *map(times.get, ours))),
            arpack / times["both"],
        )


TABLES = {
    "histories": lambda options: histories(options.plot, options.device),
    "errors": lambda options: forward_errors(options.device),
    "corrections": lambda options: corrections(options.matrices, options.device),
    "steps": step_times,
    "solves": solve_times,
}


def extend(parser: Any) -> None:
    parser.add_argument("matrices", nargs="*", help="more Matrix Market files for the corrections")
    parser.add_argument("--plot", type=Path, default=Path("paper.png"))
    parser.add_argument("--only", nargs="*", choices=TABLES, default=[*TABLES])


if __name__ == "__main__":
    options = arguments(__doc__, extend)
    for table in options.only:
        TABLES[table](options)
