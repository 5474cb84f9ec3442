"""The passes: correct every column of the block, and then Rayleigh-Ritz on both.

The basis holds the block itself, so a pass cannot lose its rank or make its values worse. A
correction that has overflowed is only of no use.

After the wanted columns and their guards, a block has two more. The scout takes in noise at every
call, so that a pair can enter which all other columns are orthogonal to. The probe is the Ritz
vector at the far end of the spectrum, and tells each pass where that end now lies.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.projection import Projection, Ranking
from . import blocks
from .filter import MOST_DEGREE, solve, window_for
from .matrices import Matrix
from .paper import paper_steps

_SEED = 0x57E9
_LANCZOS_STEPS = 8  # Tuned (training): they find the far end for a block that has no probe yet.
_MOST_FIRST_DEGREE = 8  # Tuned (training).
_LEAST_GUARDS = 2  # Tuned (training).
_BLUR = 2  # Derived: the epsilons of the norm by which a sum of products may be off.
_NOISE = 0.3  # Tuned (training): the norm of what the scout takes in.
_LARGEST_ENTRY = 1e6  # Derived: of a correction. Its products then fit float32 beside A's entries.
_LEAST_SQUARE = {torch.float32: 1e-30, torch.float64: 1e-200}  # Derived: clear of underflow.
# Derived: a direction that keeps less of its square is dropped. Rounding then leaves the result
# orthonormal to about four digits at the worst in float32, and to seven in float64.
_LEAST_INDEPENDENCE = {torch.float32: 1e-3, torch.float64: 1e-8}


class Plan(NamedTuple):
    """The work of one call."""

    k: int
    sign: int  # 1 for the smallest values, and -1 for the largest
    steps: int
    paper: bool = False  # whether they are the paper's plain steps
    far: float | None = None  # the distance of the far end, if it is known: then there is no probe
    order: int = 1  # -1 to return the columns from the inside outward
    opens: bool = False  # that the start is the user's, and not the block of earlier passes

    @property
    def degrees(self) -> list[int]:
        """Of the passes. A user's start may be rough and has no guards, so a short one leads."""
        first = min(self.steps // 4, _MOST_FIRST_DEGREE) if self.opens else 0
        passes = math.ceil((self.steps - first) / MOST_DEGREE)
        return [first] * bool(first) + [(self.steps - first + j) // passes for j in range(passes)]

    def guarded(self, width: int) -> int:
        """How many columns of a block are wanted ones and their guards."""
        return width if self.far is not None else max(width - 2, self.k)


class Found(NamedTuple):
    """The Ritz pairs that a pass leaves, from the wanted end inward."""

    X: Tensor
    R: Tensor  # the residuals
    values: Tensor
    squares: Tensor  # of the norms of the residuals
    far: Tensor  # the distance of the far end, as one column


def width_for(A: Matrix, columns: int, plan: Plan, n: int) -> int:
    """Of a block with at least these columns. The guards' values place the window of the next pass,
    so without a probe they are of no use to a single one. More of them fill a whole vector."""
    if plan.far is not None:
        return min(max(columns, plan.k + _LEAST_GUARDS * (len(plan.degrees) > 1)), n)
    return min(math.ceil((max(columns, plan.k + _LEAST_GUARDS) + 2) / A.lanes) * A.lanes, n)


def opening(A: Matrix, start: Tensor, width: int, plan: Plan) -> Tensor:
    """An orthonormal block: the start, random guards, and a probe."""
    if width > start.shape[-1]:
        probe = [_far_vector(A, start, plan.sign)] if plan.far is None else []
        guards = blocks.random_like(start, width - len(probe) - start.shape[-1], _SEED + 1)
        start = torch.cat([start, guards, *probe], dim=-1)
    return blocks.orthonormal(start)


def _far_vector(A: Matrix, like: Tensor, sign: int) -> Tensor:
    """By Lanczos from a random vector."""
    vectors, images = [blocks.normalised(blocks.random_like(like, 1, _SEED + 2))], []
    for _ in range(_LANCZOS_STEPS):
        images.append(w := A.times(vectors[-1]))
        for v in vectors[:-3:-1]:
            w = torch.addcmul(w, v, (v * w).sum(-2, keepdim=True), value=-1)
        vectors.append(blocks.normalised(w))
    Z, AZ = (torch.cat(each[1:_LANCZOS_STEPS], -1) for each in (vectors, images))
    _rayleigh_ritz(A, vectors[0], images[0], Z, AZ, sign, True)
    return vectors[0]


def advance(A: Matrix, X: Tensor, given: int, plan: Plan) -> Found:
    """From an orthonormal block, which is overwritten. Only its first `given` columns tell where
    the window should begin."""
    width = X.shape[-1]
    if plan.far is None and width > plan.k + 1:
        noise = blocks.Complement(X).project(blocks.random_like(X, 1, _SEED))
        blocks.normalised(X[..., -2:-1].add_(noise, alpha=_NOISE * math.sqrt(3 / X.shape[-2])))
    known = min(given, plan.guarded(width))
    leading = known if plan.opens else plan.k  # a user's columns may come in any order
    for degree in plan.degrees:
        found = _pass(A, X, plan, degree, known, leading)
        known, leading = plan.guarded(width), plan.k
    return found


def _pass(A: Matrix, X: Tensor, plan: Plan, degree: int, known: int, leading: int) -> Found:
    """The `leading` columns hold the wanted pairs, and are projected out of the recurrence, where
    they would outgrow all else. Guards are too rough for that."""
    sign, outside, W = plan.sign, blocks.Complement(X[..., :leading]), A.times(X)
    quotients = blocks.dots(X, W)
    R = outside.project(blocks.residuals(X, W, quotients))
    distances = quotients.mul_(sign)
    if plan.far is None:
        size = torch.linalg.vector_norm(R[..., -1:], dim=-2, dtype=torch.float64)
        far = distances.amax(-1, keepdim=True).add_(size)
    else:
        far = torch.full_like(distances[..., :1], plan.far)
    window = window_for(A, distances[..., :known].sort().values, far, plan.k, degree, leading)
    if plan.paper:
        Z = R / window.radius[..., None, :].to(R.dtype)
        Y, AY = (B[..., :known].clone(memory_format=torch.contiguous_format) for B in (X, W))
        Z[..., :known] = paper_steps(A, Y, AY, sign, window)
    else:
        Z = solve(A, outside, R, distances, sign, window)
    if plan.far is None:  # the probe climbs along its residual
        torch.div(R[..., -1], size.to(R.dtype), out=Z[..., -1])
    blocks.Complement(X).project(Z.nan_to_num_(0, 0, 0).clamp_(-_LARGEST_ENTRY, _LARGEST_ENTRY))
    # The correction of an exact vector is so small that its product with A would underflow.
    squares = blocks.dots(Z, Z)[..., None, :]
    Z.mul_(torch.where(squares > _LEAST_SQUARE[Z.dtype], squares.rsqrt(), 0).to(Z.dtype))
    values = _rayleigh_ritz(A, X, W, Z, A.times(Z), sign, plan.far is None)
    far = torch.maximum(far, sign * values[..., -1:])
    return Found(X, R := blocks.residuals(X, W, values), values, blocks.dots(R, R), far)


def _rayleigh_ritz(
    A: Matrix, X: Tensor, W: Tensor, Z: Tensor, AZ: Tensor, sign: int, probed: bool
) -> Tensor:
    """X becomes the first Ritz vectors in [X, Z], and W their images. If `probed`, its last column
    becomes the last of all. It returns their values."""
    grams, width = blocks.basis_grams(X, Z, W, AZ), X.shape[-1]
    # Z's values move inward by their rounding, so that a nearly dependent direction wins no tie.
    squares, products = grams.unflatten(-2, (2, -1)).diagonal(0, -2, -1).unbind(-2)
    blur = products[..., :width].abs().amax(-1, keepdim=True)
    products[..., width:].addcmul_(
        squares[..., width:], blur, value=sign * _BLUR * torch.finfo(X.dtype).eps
    )
    how = Projection(0.0, 1.0, _LEAST_INDEPENDENCE[X.dtype], 0.0, 0.0)
    found = A.kernels.basis_pairs(grams, grams.new_empty(0), how, Ranking(sign))
    if probed:  # the first entry is the rank, or NaN
        last = found[..., :1, :1].long().sub_(1).clamp_(0, found.shape[-1] - 1)
        found[..., width - 1 : width] = found.gather(-1, last.expand(*found.shape[:-1], 1))
    S = found[..., 3:, :width]
    blocks.rotate_basis(X, Z, S)
    blocks.rotate_basis(W, AZ, S)
    return found[..., 1, :width]


def signs_toward(X: Tensor, reference: Tensor) -> Tensor:
    """As a row: the sign of each column's product with the nearest one of the `reference`."""
    overlap = blocks.gram(reference, X)
    leaning = overlap.gather(-2, overlap.abs().argmax(-2, keepdim=True))
    return torch.ones_like(leaning, dtype=X.dtype).copysign_(leaning)
