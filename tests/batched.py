"""The planted spectra in batches, where each member has its own kind, scale and start."""

import warnings
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import torch

from torch_subeig import EigResult, SubsetEigRefiner, eigsh, refine

from . import planted

PER_COLUMN = ("converged", "residuals", "value_bounds", "vector_errors", "clusters")


@dataclass
class Batch:
    members: list[planted.Problem]  # in standard form
    A: torch.Tensor
    masses: torch.Tensor | None
    sparse: bool
    sequence: bool  # whether a refiner has seen another batch before
    label: str


def spectrum(random, n, k, which):
    """Half of them fall off from one end, as a filter likes, with a close value at the edge."""
    if random.random() < 0.5 or which == "SM":
        return planted.spectrum(random, n)[1]
    values = random.uniform(0.6, 0.97) ** np.arange(n) * random.choice(
        [1, 1, 1, -1], n
    ) ** random.integers(2)
    for place in (k, random.integers(1, k + 3)):
        if random.random() < 0.5:
            values[place] = values[place - 1] * (1 - 10.0 ** -random.uniform(1, 16))
    if random.random() < 0.2:
        values[-1] = -random.uniform(0, 3)
    return np.sort(values)


def problem(seed, long=False):
    """A `long` one has many float32 members, which block Lanczos takes all at once."""
    random = np.random.default_rng(seed)
    n = 2 * int(random.integers(*random.choice([(7, 48), (49, 130), (230, 330), (230, 330)])))
    k, count = int(random.integers(1, 9)), int(random.integers(2, 6))
    which = str(random.choice(["largest"] * 4 + ["smallest", "LM", "LM", "SM", "auto", "auto"]))
    options, narrow = {"which": which}, random.random() < 0.5
    if long:
        n, count, narrow = 2 * int(random.integers(250, 290)), 8, True
        options["which"] = which = str(random.choice(["largest", "smallest", "LM"]))
    if tol := random.choice([0, 0, 1e-3, 1e-6, 1e-6 if narrow else 1e-10]):
        options["tol"] = float(tol)
    start = (
        "noisy" if which == "auto" else str(random.choice(["none", "noisy", "missing", "missing"]))
    )
    sparse, members, matrices = n < 260 and random.random() < 0.3, [], []
    masses = random.uniform(0.1, 10, (count, n)) if random.random() < 0.2 and not narrow else None
    extra = int(random.choice([0, 0, 5])) * (start == "missing")
    for m in range(count):
        values = spectrum(random, n, k, which) * (-1 if which == "smallest" else 1)
        values = np.sort(values / abs(values).max() if narrow else values)
        Q = planted.sparse_rotation(random, n).toarray()
        for v in [] if sparse else random.standard_normal((3, n)):
            Q -= np.outer(v, 2 * v @ Q / (v @ v))
        A = (Q * values) @ Q.T
        if narrow:  # its rounding is not symmetric
            A = (A * (1 + 3e-8 * random.standard_normal((n, n)))).astype(np.float32)
            values, Q = np.linalg.eigh((A.astype(float) + A.T) / 2)
        roots = np.ones(n) if masses is None else np.sqrt(masses[m])
        matrices.append(A if masses is None else A * np.outer(roots, roots))
        order = np.argsort(
            planted.distances(values, {"which": "largest"} if which == "auto" else options),
            kind="stable",
        )
        wanted = order[random.choice([0, 0, 1, n // 3]) :][:k] if which == "auto" else order[:k]
        given = order[: k + extra + 1] if start == "missing" else np.append(wanted, 0)
        given = np.delete(given, random.integers(k) if start == "missing" else -1)
        noise = random.choice([0, 1e-7] if which == "auto" else [0, 1e-7, 1e-4, 1e-2])
        X = (Q[:, given] + noise * random.standard_normal((n, len(given))) / n**0.5) / roots[
            :, None
        ]
        A = (A.astype(float) + A.T) / 2
        members.append(
            planted.Problem(A, values, Q, None if start == "none" else X, wanted, options, "")
        )
    sequence = start == "none" and random.random() < 0.6
    label = (
        f"batch seed {seed}: {count} x {n}, k={k} {start} {options} {narrow=} {sparse=} {sequence=}"
    )
    A = torch.from_numpy(np.stack(matrices))
    return Batch(
        members, A, masses if masses is None else torch.from_numpy(masses), sparse, sequence, label
    )


def solve(p, shift):
    A, first = p.A + torch.diag_embed(shift), p.members[0]
    A, k = A.to_sparse_coo() if p.sparse else A, len(first.wanted)
    options = {"M": p.masses, "on_failure": "ignore", **first.options}
    if p.sequence:
        refiner = SubsetEigRefiner(k, **options)
        refiner(p.A.roll(1, 0) * 1e-3 + p.A if len(p.A) % 2 else p.A.roll(1, 0))
        return refiner(A)
    if first.X is None:
        return eigsh(A, k, **options)
    X = torch.from_numpy(np.stack([member.X for member in p.members]))
    return refine(A, X, k=k, dtype=p.A.dtype, **options)


def gradient_error(member, gradient, c, loose):
    """Over what is allowed, for the loss sum_ij c_i X_ij^2; None at too small a gap."""
    others = np.setdiff1d(np.arange(len(c)), member.wanted)
    gaps, norm = (
        member.values[member.wanted] - member.values[others, None],
        abs(member.values).max(),
    )
    goal = {"which": "largest"} if member.options["which"] == "auto" else member.options
    ranks = np.sort(planted.distances(member.values, goal))[len(member.wanted) - 1 :]
    least = min(abs(gaps).min(), ranks[1] - ranks[0])
    if least < 300 * loose * norm:
        return None
    X, rest = member.vectors[:, member.wanted], member.vectors[:, others]
    Z = rest @ (rest.T @ (2 * c[:, None] * X) / gaps)
    size = abs(Z).max() * abs(X).max() + (abs(X).max(0) ** 2 / abs(gaps).min(0)).sum()
    return abs(gradient - (Z * X).sum(1)).max() / (size * (1e-9 + 30 * loose * norm / least))


def audit(p):
    shift = torch.zeros(p.A.shape[:2], dtype=p.A.dtype, requires_grad=True)
    result, counts = solve(p, shift), Counter()
    masses = torch.ones_like(shift) if p.masses is None else p.masses
    Y, c = result.eigenvectors * masses.sqrt()[..., None], np.cos(np.arange(shift.shape[1]) ** 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (torch.from_numpy(c) @ Y.double() ** 2).sum().backward()
    inexact = any("inexact" in str(warning.message) for warning in caught)
    for m, member in enumerate(p.members):
        info = replace(result.info, **{name: getattr(result.info, name)[m] for name in PER_COLUMN})
        counts.update(planted.audit(member, EigResult(result.eigenvalues[m], Y[m], info)))
        loose = max(member.options.get("tol", 0), 1e-13, torch.finfo(p.A.dtype).eps)
        error = gradient_error(member, (shift.grad * masses)[m].numpy(), c, loose)
        if error is not None and info.converged.all():
            counts.update(gradients=1, wrong_gradients=int(not (error <= 1 or inexact)))
    return counts + Counter(solvable=int(counts["unconverged"] > 0))
