"""The method, product count and result bits of many solves: the check of a refactoring.

Run it before and after a change that should alter nothing. The first run writes the file, and
later ones compare with it. Bits repeat only on one machine, with one number of threads.
"""

from __future__ import annotations

import hashlib
import json
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from tests import planted
from torch_subeig import WY, Chebyshev, EigResult, Preconditioned, SubsetEigRefiner, eigsh, refine

from . import problems
from .timing import arguments

Run = Callable[[], list[Any]]
METHODS = (WY(), WY("always", "lu"), Chebyshev(guard=4), Preconditioned(torch.clone))


def fingerprint(result: EigResult, *more: torch.Tensor) -> list[Any]:
    info = result.info
    tensors = (*result, info.converged, info.vector_errors, info.value_bounds, info.clusters, *more)
    bits = hashlib.sha256(b"".join(tensor.detach().numpy().tobytes() for tensor in tensors))
    return [info.method, str(info.status), info.iterations, info.products, bits.hexdigest()[:16]]


def solved(make: Callable[[int], planted.Problem], seed: int, **options: Any) -> list[Any]:
    problem = make(seed)
    return fingerprint(planted.solve(replace(problem, options=problem.options | options)))


def tracked(make: Callable[[int], planted.Problem], seed: int) -> list[Any]:
    """Three refiner steps on a drifting matrix, with a gradient."""
    problem = make(seed)
    A = problem.A @ np.eye(problem.A.shape[0]) if make is planted.problem else problem.A
    refiner = SubsetEigRefiner(len(problem.wanted), on_failure="ignore", **problem.options)
    for step in range(3):
        D = sp.diags(1 + 1e-5 * step * np.cos(np.arange(A.shape[0])))
        leaf = problems.to_torch(sp.csr_matrix(D @ A @ D)).requires_grad_()
        result = refiner(leaf, None if step else problem.X)
    (result.eigenvectors**3).sum().backward()
    return fingerprint(result, leaf.grad.values())


def real(name: str) -> list[Any]:
    case = problems.case(name)
    warm = refine(case.A, case.start, which=case.which)
    return [*fingerprint(warm), *fingerprint(eigsh(case.A, case.k, which=case.which))]


def runs(count: int, cases: list[str]) -> Iterator[tuple[str, Run]]:
    for make in (planted.problem, planted.end_problem):
        for seed in range(count):
            yield f"{make.__name__} {seed}", partial(solved, make, seed)
        for seed in range(count // 8):
            yield f"{make.__name__} {seed}, tracked", partial(tracked, make, seed)
    for seed in range(count // 2):
        method = METHODS[seed % len(METHODS)]
        run = partial(solved, planted.problem, seed, method=method, max_iter=60)
        yield f"problem {seed}, method {seed % len(METHODS)}", run
    for name in cases:
        yield name, partial(real, name)


def extend(parser: Any) -> None:
    parser.add_argument("file", type=Path)
    parser.add_argument("--count", type=int, default=1000, help="planted problems of each kind")
    parser.add_argument("--cases", nargs="*", default=[*problems.TOP, *problems.BOTTOM])


def main() -> None:
    options = arguments(__doc__, extend)
    warnings.simplefilter("ignore")
    expected = json.loads(options.file.read_text()) if options.file.exists() else None
    found, differences = {}, 0
    for label, run in runs(options.count, options.cases):
        found[label] = run()
        if expected is not None and found[label] != expected.get(label):
            differences += 1
            print(f"{label}: {expected.get(label)} became {found[label]}", flush=True)
    if expected is None:
        options.file.write_text(json.dumps(found))
    print(f"{len(found)} solves, {'recorded' if expected is None else f'{differences} differ'}")
    raise SystemExit(differences > 0)


if __name__ == "__main__":
    main()
