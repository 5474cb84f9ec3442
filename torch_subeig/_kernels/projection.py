"""The small eigenproblems of Rayleigh-Ritz, H S = G S diag(values)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support import small
from .._support.constants import TINY, Array

# A Gram matrix resolves a column's independent part down to sqrt(epsilon), or 1.5e-8.
LEAST_INDEPENDENCE = 1e-6
# Residuals are held times this, which keeps them clear of float32's underflow.
RESIDUAL_SCALE = 2.0**20


class Ranking(NamedTuple):
    """Values are sorted by `sign` times themselves or, if `folded`, their distance to `center`."""

    sign: float = 1.0
    center: float = 0.0
    folded: bool = False

    def order(self, values: Tensor) -> Tensor:
        keys = (values - self.center).abs() if self.folded else values
        return (self.sign * keys).argsort(stable=True)


class Projection(NamedTuple):
    """How `basis_pairs` reads its sums, which are those of `unit` (A - center).

    It drops directions that keep less than the share `least` of their square. Outside X it moves
    the values by the share `pull` of the way `toward` a point.
    """

    center: float
    unit: float
    least: float
    pull: float
    toward: float


class BasisBlocks(NamedTuple):
    """V = [X, N, Z], the residuals R of X, and room for the images. As many columns of N count as
    AN has."""

    X: Tensor
    N: Tensor
    Z: Tensor
    R: Tensor
    AN: Tensor
    AZ: Tensor
    W: Tensor  # it may share its memory with AN


class BasisStep(NamedTuple):
    """What `basis_step` leaves beside the new X, N and R."""

    found: Tensor  # by `basis_pairs`
    squares: Tensor  # of the residuals' norms
    W: Tensor  # A X


def inverse_factor(G: Array, shift: float = 0.0) -> tuple[Array, float] | None:
    """The upper triangular S with S^T G S = I, and the factor by which it amplifies rounding.

    Cholesky keeps the errors of the later columns, which are the guards, out of the earlier ones.
    With a `shift` on the scaled diagonal it succeeds whatever the rank; without, None means that
    the block has as good as lost its rank.
    """
    squares = G.diagonal()
    if not (shift or min(squares.tolist()) > TINY):
        return None
    scales = np.maximum(squares, TINY) ** -0.5
    scaled = G * scales * scales[:, None]
    scaled.flat[:: len(G) + 1] = 1 + shift
    inverse = small.inverse_cholesky(scaled)
    if inverse is None:
        return None
    amplification = float(np.abs(inverse).max())
    if not (shift or amplification * LEAST_INDEPENDENCE < 1):
        return None
    return inverse * scales[:, None], amplification


def inverse_roots(G: Tensor) -> tuple[Tensor, Tensor]:
    """`inverse_factor` for a batch, on its device. Where the rank is lost, S is the identity and
    the factor infinite."""
    squares, identity = (
        G.diagonal(dim1=-2, dim2=-1),
        torch.eye(G.shape[-1], dtype=G.dtype, device=G.device),
    )
    scales = squares.clamp(min=TINY).rsqrt()[..., None]
    S, failed = _inverse_factor(G * scales * scales.mT, identity)
    amplification = S.abs().amax((-2, -1))
    sound = (failed == 0) & (amplification * LEAST_INDEPENDENCE < 1) & (squares.amin(-1) > TINY)
    S = torch.where(sound[..., None, None], S * scales, identity)
    return S, torch.where(sound, amplification, math.inf)


def solve_projected(G: Tensor, H: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For a batch: the ascending values, S, and the factor by which S amplifies rounding, which is
    infinite where that has failed. Torch's `eigh` waits for the device."""
    S, amplification = inverse_roots(G)
    H = S.mT @ H @ S
    solved = amplification.isfinite() & H.isfinite().flatten(-2).all(-1)
    values, V = small.tensor_eigh(torch.where(solved[..., None, None], H, 0))
    return values, S @ V, torch.where(solved, amplification**2, math.inf)


def reference_pairs(G: Tensor, H: Tensor, ranking: Ranking) -> Tensor:
    """The `projected_pairs` kernel."""
    values, S, amplification = solve_projected(G, H)
    order, identity = ranking.order(values), torch.eye(len(G), dtype=G.dtype, device=G.device)
    S = torch.where(amplification.isfinite(), S[:, order], identity)
    return torch.cat([amplification.expand(1, len(G)), values[None, order], S])


def reference_basis_pairs(
    grams: Tensor, values: Tensor, how: Projection, ranking: Ranking
) -> Tensor:
    """The `basis_pairs` kernel."""
    k, G = len(values), grams[: grams.shape[1]]
    out = grams.new_zeros(len(G) + 3, len(G))
    if not (grams.isfinite().all() & values.isfinite().all() & (G.diagonal() > TINY).any()):
        return out.fill_(math.nan)
    Q, firm = _orthonormal_basis(G, k, how.least)
    T = _standard_problem(grams, values, how, Q, firm)
    T[firm:, firm:].mul_(1 - how.pull).diagonal().add_(
        how.pull * how.unit * (how.toward - how.center)
    )
    found, V = small.tensor_eigh(T)
    order = ranking.order(how.center + found / how.unit)
    found, V = _polished(T, found[order], V[:, order], k)
    found = how.center + found / how.unit
    out[0, :3] = torch.stack([found.new_tensor(len(found)), found.min(), found.max()])[: len(G)]
    out[1], out[3:, : len(found)] = found[-1], Q @ V
    out[1, : len(found)], out[2] = found, G.diagonal()[k:] @ out[3 + k :].square()
    return out


def basis_pairs_by_cholesky(
    grams: Tensor, values: Tensor, how: Projection, ranking: Ranking
) -> Tensor:
    """The same for a wide basis on a device, by one `eigh`, which is its only wait. X must be as
    good as orthonormal, but for columns of zeros, and the `unit` about one over A's norm."""
    k, G = len(values), grams[: grams.shape[1]]
    identity, present = torch.eye(len(G), dtype=G.dtype, device=G.device), G.diagonal() > TINY
    scales = torch.where(present, G.diagonal().rsqrt(), 0)
    scaled = G * scales * scales[:, None]
    # Under a shift, a column's direction lacks this share of its square, which is large only if it
    # depends on those before it. Without the dependent ones, the factor needs no pivoting.
    inverse, failed = _inverse_factor(scaled.add(identity, alpha=how.least), identity)
    kept = (how.least * inverse.square().sum(0) < 0.25).logical_and_(failed == 0)
    # The pull goes by the squares of a direction's coefficients, as its rounding does.
    scaled.diagonal()[k:].add_(how.pull)
    inverse, failed = _inverse_factor(torch.where(kept & kept[:, None], scaled, identity), identity)
    rest, Q = inverse.mul_(kept[:, None])[k:], inverse * scales[:, None]
    T = _standard_problem(grams, values, how, Q, k)
    T.addmm_(rest.T, rest, alpha=how.pull * how.unit * (how.toward - how.center))
    sound = (failed == 0) & kept.any() & T.sum().isfinite()
    T.diagonal().add_(~kept, alpha=4)  # beyond the spectrum, so that the others stay clear of these
    found, V = torch.linalg.eigh(torch.where(sound, T, identity))
    real = (V.square() * kept[:, None]).sum(0) > 0.5
    order = ranking.order((how.center + found / how.unit).where(real, math.nan))
    found, V = _polished(T, found[order], V[:, order], k)
    real, rank, S = real[order], real.sum(), Q @ V
    found = how.center + found / how.unit
    found, S = found.where(real, found.gather(0, (rank[None] - 1).clamp_(min=0))), S * real
    notes = torch.nn.functional.pad(torch.stack([rank, *found.aminmax()]), (0, len(G) - 3))
    out = torch.cat([torch.stack([notes, found, G.diagonal()[k:] @ S[k:].square()]), S])
    return out.where(sound, math.nan)


def _inverse_factor(G: Tensor, identity: Tensor) -> tuple[Tensor, Tensor]:
    R, failed = torch.linalg.cholesky_ex(G, upper=True)
    return torch.linalg.solve_triangular(R, identity, upper=True), failed


def _standard_problem(
    grams: Tensor, values: Tensor, how: Projection, Q: Tensor, firm: int
) -> Tensor:
    """Q^T H Q for the orthonormal basis V Q, of which so many columns span X."""
    k, (G, E) = len(values), grams.split(grams.shape[1])
    residuals = E[:k] / RESIDUAL_SCALE
    H = torch.cat([residuals + how.unit * (values - how.center)[:, None] * G[:k], E[k:]])
    T = Q.T @ (H.triu() + H.triu(1).T) @ Q
    # The rest is orthogonal to X, so only X's residuals couple the two.
    T[firm:, :firm] = (Q[:k, :firm].T @ residuals @ Q[:, firm:]).T
    return T.tril() + T.tril(-1).T


def _polished(T: Tensor, values: Tensor, V: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """One Newton step on the first k pairs, in place. `eigh` leaves errors of some fifty epsilon,
    and vectors near the first axes can have far smaller ones."""
    couplings = V.T @ (T @ V[:, :k] - V[:, :k] * values[:k])
    # Among themselves they turn, and so stay orthonormal.
    couplings[:k], gaps = (couplings[:k] + couplings[:k].T) / 2, values[:k] - values[:, None]
    # Across a gap of over 1e-6 of the norm, the square of a Newton step is negligible.
    V[:, :k] += V @ torch.where(gaps.abs() > 1e-6, couplings / gaps, 0)
    values[:k] += couplings.diagonal()
    return values, V


def _orthonormal_basis(G: Tensor, k: int, least: float) -> tuple[Tensor, int]:
    """Q with Q^T G Q = I, and how many of its columns span the first k vectors."""
    squares = G.diagonal()
    Q = torch.diag(torch.where(squares > TINY, squares.rsqrt(), 0))
    firm, rest = Q[:, :k], Q[:, k:]
    for part in range(2):
        B = rest - firm @ (firm.T @ G @ rest) if part else firm
        shares, U = small.tensor_eigh(B.T @ G @ B)
        kept = shares > least
        roots = U[:, kept] * shares[kept].rsqrt()
        if part:
            rest = B @ roots
        else:  # the symmetric root keeps columns that are nearly orthonormal where they are
            present = squares[:k] > TINY
            whole = int(kept.sum()) == int(present.sum())
            firm = B @ (roots @ U[present][:, kept].T if whole else roots)
    return torch.cat([firm, rest], dim=1), firm.shape[1]
