"""Fixed steps: a set number of filter steps, in passes that never wait for the device.

A pass corrects every column of the block, and then takes Rayleigh-Ritz on block and corrections. So
it cannot lose its rank or make its values worse, and a correction that overflowed is only useless.

After the wanted columns and their guards, a block has two more. One is randomised at each call, to
catch new eigenvectors that all other columns are orthogonal to. The last, the probe, is the Ritz
vector at the far end of the spectrum, and tells each pass where that end now lies.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._kernels.dispatch import REFERENCE
from .._kernels.projection import Projection, Ranking
from .._kernels.wy import Reflector, Shard
from .._operators.base import SymmetricOperator
from .._operators.chebyshev import in_strides
from .._operators.lanczos import Recurrence
from .._support.constants import TINY
from .._support.tensors import result_dtype
from . import blocks
from .blocks import Complement
from .spectrum import MARGIN

_SEED = 0x57E9
_LEAST_GUARDS = 2  # columns beside the wanted ones
_LARGEST_ENTRY = 1e6  # of a correction, so that its products with A fit float32


class Plan(NamedTuple):
    """The work of one call."""

    k: int
    sign: int  # 1 for the smallest values, and -1 for the largest
    steps: int  # zero if a `Schedule` chooses them
    paper: bool = False  # whether they are the paper's plain steps
    far: float | None = None  # the distance of the far end, if it is known: then there is no probe
    order: int = 1  # -1 to return the columns from the inside outward
    opens: bool = False  # that the start is the user's, and not the block of earlier passes

    @property
    def degrees(self) -> list[int]:
        """Of the passes. A user's start may be rough and has no guards, so a short one leads."""
        first = min(self.steps // 4, 8) if self.opens else 0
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


class Sighting(NamedTuple):
    """What shows whether a pass has met new pairs."""

    held: Tensor  # the share of each wanted vector that the wanted ones and guards had before
    growth: Tensor  # the square of the random column's correction, as one column


class Schedule(Protocol):
    """It chooses each degree from what the passes show, in place of the plan's. Zero ends them."""

    def first(self, distances: Tensor, far: Tensor) -> int: ...
    def next(self, found: Found, sighting: Sighting) -> int: ...
    def first_backward(self) -> int: ...
    def next_backward(self, taken: list[int], squares: list[Tensor]) -> int: ...


def width_for(A: SymmetricOperator, columns: int, plan: Plan, n: int) -> int:
    """Of a block with at least these columns. The guards' values place the window of the next pass,
    so without a probe they are of no use to a single one. More of them fill a whole vector."""
    if plan.far is not None:
        return min(max(columns, plan.k + _LEAST_GUARDS * (len(plan.degrees) > 1)), n)
    return min(math.ceil((max(columns, plan.k + _LEAST_GUARDS) + 2) / A.lanes) * A.lanes, n)


def opening(A: SymmetricOperator, start: Tensor, width: int, plan: Plan) -> Tensor:
    """An orthonormal block: the start, random guards, and a probe."""
    if width > start.shape[-1]:
        probe = [_far_vector(A, start, plan.sign)] if plan.far is None else []
        guards = blocks.random_like(start, width - len(probe) - start.shape[-1], _SEED + 1)
        start = torch.cat([start, guards, *probe], dim=-1)
    return blocks.orthonormal(start)


def _far_vector(A: SymmetricOperator, like: Tensor, sign: int) -> Tensor:
    """By Lanczos from a random vector."""
    images: list[Tensor] = []

    def multiply(v: Tensor) -> Tensor:
        images.append(A.matmul(v))
        return images[-1].clone()

    lanczos = Recurrence(multiply, blocks.dots, blocks.random_like(like, 1, _SEED + 2))
    # Eight steps are enough: every later pass improves the vector.
    first, *others = (lanczos.step()[0] for _ in range(8))
    _rayleigh_ritz(
        A, first, images[0], torch.cat(others, -1), torch.cat(images[1:], -1), sign, True
    )
    return first


def advance(
    A: SymmetricOperator, X: Tensor, given: int, plan: Plan, schedule: Schedule | None
) -> Found:
    """From an orthonormal block, which is overwritten. Only its first `given` columns tell where
    the window should begin."""
    width, degrees, count = X.shape[-1], plan.degrees, 0
    known = min(given, plan.guarded(width))
    leading = known if plan.opens else plan.k  # a user's columns may come in any order
    degree: int | Callable[[Tensor, Tensor], int] = schedule.first if schedule else degrees[0]
    while degree:
        if plan.far is None and width > plan.k + 1 and (schedule or not count):
            noise = blocks.Complement(X).project(blocks.random_like(X, 1, _SEED + 3 * count))
            # The noise has a norm of about 0.3.
            blocks.normalised(X[..., -2:-1].add_(noise, alpha=0.3 * math.sqrt(3 / X.shape[-2])))
        found, S, squares = _pass(A, X, plan, degree, known, leading)
        known, leading, count = plan.guarded(width), plan.k, count + 1
        if schedule:
            held = S[..., :known, : plan.k].square().sum(-2)
            degree = schedule.next(found, Sighting(held, squares[..., 0, -2:-1]))
        else:
            degree = degrees[count] if count < len(degrees) else 0
    return found


def _pass(
    A: SymmetricOperator,
    X: Tensor,
    plan: Plan,
    degree: int | Callable[[Tensor, Tensor], int],
    known: int,
    leading: int,
) -> tuple[Found, Tensor, Tensor]:
    """Also the rotation of [X, Z] to the new X, and the squares of the corrections' norms.

    The `leading` columns hold the wanted pairs, and are projected out of the recurrence, where they
    would outgrow all else. Guards are too rough for that.
    """
    sign, outside, W = plan.sign, blocks.Complement(X[..., :leading]), A.matmul(X)
    quotients = blocks.dots(X, W)
    R = outside.project(blocks.residuals(X, W, quotients))
    distances = quotients.mul_(sign)
    if plan.far is None:
        size = torch.linalg.vector_norm(R[..., -1:], dim=-2, dtype=torch.float64)
        far = distances.amax(-1, keepdim=True).add_(size)
    else:
        far = torch.full_like(distances[..., :1], plan.far)
    ascending = distances[..., :known].sort().values
    degree = degree(ascending, far) if callable(degree) else degree
    window = window_for(A, ascending, far, plan.k, degree, leading)
    if plan.paper and plan.steps:
        Z = R / window.radius[..., None, :].to(R.dtype)
    else:  # under a schedule, even the paper's steps need the filter for the random column
        Z = solve(A, outside, R, distances, sign, window)
    if plan.paper:
        Y, AY = (B[..., :known].clone(memory_format=torch.contiguous_format) for B in (X, W))
        Z[..., :known] = paper_steps(A, Y, AY, sign, window)
    if plan.far is None:  # the probe climbs along its residual
        torch.div(R[..., -1], size.to(R.dtype), out=Z[..., -1])
    if plan.steps:  # a schedule must see an overflow, and then gives way
        Z.nan_to_num_(0, 0, 0).clamp_(-_LARGEST_ENTRY, _LARGEST_ENTRY)
    blocks.Complement(X).project(Z)
    # The correction of an exact vector is so small that its product with A would underflow.
    squares = blocks.dots(Z, Z)[..., None, :]
    least = 1e-30 if Z.dtype == torch.float32 else 1e-200
    Z.mul_(torch.where(squares > least, squares.rsqrt(), 0).to(Z.dtype))
    values, S = _rayleigh_ritz(A, X, W, Z, A.matmul(Z), sign, plan.far is None)
    far = torch.maximum(far, sign * values[..., -1:])
    return Found(X, R := blocks.residuals(X, W, values), values, blocks.dots(R, R), far), S, squares


def _rayleigh_ritz(
    A: SymmetricOperator, X: Tensor, W: Tensor, Z: Tensor, AZ: Tensor, sign: int, probed: bool
) -> tuple[Tensor, Tensor]:
    """X becomes the first Ritz vectors in [X, Z], and W their images. If `probed`, its last column
    becomes the last of all. It returns their values and that rotation."""
    grams, width = blocks.basis_grams(X, Z, W, AZ), X.shape[-1]
    # Z's values move inward by their rounding, so that a nearly dependent direction wins no tie.
    squares, products = grams.unflatten(-2, (2, -1)).diagonal(0, -2, -1).unbind(-2)
    blur = products[..., :width].abs().amax(-1, keepdim=True)
    products[..., width:].addcmul_(
        squares[..., width:], blur, value=sign * 2 * torch.finfo(X.dtype).eps
    )
    # A direction that keeps less of its square is dropped. Rounding then leaves the result
    # orthonormal to four digits at the worst in float32, and to seven in float64.
    how = Projection(0.0, 1.0, 1e-3 if X.dtype == torch.float32 else 1e-8, 0.0, 0.0)
    found = A.rows.kernels.basis_pairs(grams, grams.new_empty(0), how, Ranking(sign))
    if probed:  # the first entry is the rank, or NaN
        last = found[..., :1, :1].long().sub_(1).clamp_(0, found.shape[-1] - 1)
        found[..., width - 1 : width] = found.gather(-1, last.expand(*found.shape[:-1], 1))
    S = found[..., 3:, :width]
    blocks.rotate_basis(X, Z, S)
    blocks.rotate_basis(W, AZ, S)
    return found[..., 1, :width], S


def signs_toward(X: Tensor, reference: Tensor) -> Tensor:
    """As a row: the sign of each column's product with the nearest one of the `reference`."""
    overlap = blocks.gram(reference, X)
    leaning = overlap.gather(-2, overlap.abs().argmax(-2, keepdim=True))
    return torch.ones_like(leaning, dtype=X.dtype).copysign_(leaning)


# The window, and the recurrence of _methods/filter.py in the complement of the block.
#
# A distance is a value times the `sign` that makes the wanted ones least. A gain is a logarithm.

MOST_DEGREE = 24  # of a pass, and between two projections


class Window(NamedTuple):
    """The distances that a filter damps. Each tensor has one column."""

    cut: Tensor
    radius: Tensor
    degree: int
    stride: int  # the steps between two projections


def window_for(
    A: SymmetricOperator, known: Tensor, far: Tensor, k: int, degree: int, width: int
) -> Window:
    """From the ascending distances that are `known`, of which k are wanted, and the `far` end.

    It begins at the last guard, unless the degree calls for more gain or has no use for so much.
    It reaches beyond the far end where the first pair would otherwise swamp the others.
    """
    digits, stride = _digits(A), _stride(A, degree, width)
    first, edge, last = known[..., :1], known[..., k - 1 : k], known[..., -1:]
    span = (far - edge).mul_(1 + MARGIN)
    # The last wanted pair gains at least e^2 over the window, and at most 3/4 of the type's digits.
    least, most = (math.tanh(g / degree / 2) ** 2 for g in (2, 0.75 * digits))
    reach = torch.clamp(last - edge, span * least, span * min(most, 1 - MARGIN))
    cut = edge + reach
    safe = (cut - first).mul_(least_radius(A, degree, width))
    return Window(cut, torch.maximum((span - reach).div_(2), safe).add_(TINY), degree, stride)


def least_radius(A: SymmetricOperator, degree: int, width: int) -> float:
    """Of a window, over its distance from the first pair. Between two projections of so many
    columns, that pair may gain half of the type's digits."""
    return 1 / (math.cosh(0.5 * _digits(A) / _stride(A, degree, width)) - 1)


def _digits(A: SymmetricOperator) -> float:
    return -math.log(torch.finfo(result_dtype(A.dtype)).eps)


def _stride(A: SymmetricOperator, degree: int, width: int) -> int:
    return min(A.steps_per_projection(width), MOST_DEGREE + 1, degree)


def solve(
    A: SymmetricOperator,
    outside: Complement,
    R: Tensor,
    distances: Tensor,
    sign: int,
    window: Window,
) -> Tensor:
    """About (value - A)^-1 r for each column, in the complement that holds R. It takes one product
    less than the degree. The result is yet to be projected, and may have overflowed."""
    (cut, radius, degree, stride), batched = window, R.ndim > 2
    center = cut + radius
    levels = (distances - center).div_(sign * radius).flatten()
    weights = A.rows.kernels.chebyshev_weights(levels, 0.0, 1.0, degree, torch.float64)
    center = center.mul_(sign).to(R.dtype)
    if batched:
        weights, center, radius = (
            weights.view(-1, len(R), 1, R.shape[2]),
            center[:, None],
            radius[:, None],
        )
    weights[::2].div_(radius)
    weights = weights.to(R.dtype)
    Z, previous = torch.empty_like(R), torch.empty_like(R)
    kernels = REFERENCE if batched else A.rows.kernels
    kernels.first_terms(R, weights, Z, previous)

    def projected_step(R: Tensor, Z: Tensor, *others: Any) -> tuple[Tensor, Tensor]:
        previous, weights, center = others
        return kernels.projected_update(A.matmul(Z), R, Z, previous, weights, center, outside.X), Z

    fused = stride == 1 and not batched
    steps = (
        projected_step if fused else partial(kernels.recur, A.matmul) if batched else A.chebyshev
    )
    project = None if fused else outside.project
    return in_strides(steps, R, Z, previous, weights[2:], center, stride, project)[0]


def paper_steps(A: SymmetricOperator, X: Tensor, W: Tensor, sign: int, window: Window) -> Tensor:
    """X after as many steps as the window's degree. It is overwritten, and W is A X.

    The paper divides by the values themselves, which finds those of greatest magnitude. Where that
    would not lead to the wanted end, they are taken from the middle of the window instead.
    """
    origin = (window.cut + window.radius).clamp_(min=0)
    nearest, identity = window.cut - origin, torch.eye(X.shape[-1], device=X.device)
    for step in range(window.degree):
        W = A.matmul(X) if step else W
        G = blocks.gram(X, X)
        R = blocks.residuals(X, W, values := blocks.dots(X, W) / G.diagonal(0, -2, -1))
        couplings, gaps = blocks.gram(X, R), values[..., None, :] - values[..., None]
        couplings = (couplings + couplings.mT) / 2
        # Two values form a cluster if their coupling exceeds a tenth of their gap.
        turns = torch.where(couplings.abs() < 0.1 * gaps.abs(), couplings / gaps, 0)
        head = (turns + (identity - G) / 2).to(X.dtype)
        divisors = sign * torch.minimum(sign * values - origin, nearest)
        R.div_(divisors[..., None, :].to(X.dtype))
        for own, E, first_rows in zip(*map(_members, (X, R, head)), strict=True):
            H = Reflector(A.rows.kernels, own, False, Shard())
            H.set_head(H.apply(E, transpose=True), first_rows)
            own += H.apply(E)
    return X


def _members(B: Tensor) -> tuple[Tensor, ...]:
    return B.unbind() if B.ndim > 2 else (B,)


# The gradient of _solve/derivatives.py, with fixed work too.
#
# It is the formula for exact pairs, taken at those that were found. In each pass the guards take
# their share of the residual by their gaps, and a filter takes the rest.

_ROUNDING = 4  # in epsilons: of a value beside the norm, and of X^T b beside b


def resolved(
    A: SymmetricOperator,
    found: Found,
    plan: Plan,
    load: Tensor,
    schedule: Schedule | None,
    Z: Tensor | None = None,
) -> Tensor:
    """(value_j - A)^-1 b_j for each wanted pair. Among those it takes only the antisymmetric part
    of X^T B, which turns them, and none between equal values. A given Z solves for all else."""
    X, values, k = found.X, found.values, plan.k
    rounding, gaps = _ROUNDING * torch.finfo(X.dtype).eps, values[..., None, :k] - values[..., None]
    least = values.abs().amax(-1)[..., None, None].mul_(rounding)
    inverse_gaps = gaps / gaps.square().addcmul_(least, least).add_(TINY)
    shares = blocks.gram(X, load)
    own = shares[..., :k, :]
    turns, sizes = (own - own.mT).div_(2), blocks.dots(load, load)
    # Where the loss feels a turn only by rounding, 1 / gap would magnify that.
    turns.mul_(turns.abs() > sizes.amax(-1).sqrt_().mul_(rounding)[..., None, None])
    turns.mul_(inverse_gaps[..., :k, :])
    inverse_gaps[..., :k, :].zero_()

    def after_guards(R: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """What is left of a residual, and the guards' step."""
        step = shares * inverse_gaps
        return blocks.combined([X, found.R], torch.cat([-shares, step], dim=-2)).add_(R), step

    if Z is not None:
        return Z.add_(blocks.combined([X[..., :k]], turns))
    (R, step), taken = after_guards(load, shares), list[int]()
    if schedule:
        degrees, sizes = [schedule.first_backward()], blocks.dots(R, R)
    else:
        degrees = plan._replace(opens=False).degrees
    while len(taken) < len(degrees):
        taken.append(degrees[len(taken)])
        change = _filtered(A, found, plan, R, taken[-1] + 1)
        Z = change if Z is None else Z.add_(change)
        if schedule or len(taken) < len(degrees):
            Z.add_(blocks.combined([X], step))
            R = blocks.residuals(Z, A.matmul(Z), values[..., :k]).add_(load)
            R, step = after_guards(R, blocks.gram(X, R))
        if schedule:
            squares = [sizes, blocks.dots(R, R), blocks.dots(Z, Z), step.square().sum(-2)]
            degrees += filter(None, [schedule.next_backward(taken, squares)])
    assert Z is not None
    step[..., :k, :] = turns
    return Z.add_(blocks.combined([X], step))


def _filtered(A: SymmetricOperator, found: Found, plan: Plan, R: Tensor, degree: int) -> Tensor:
    """The same for an R that has no share in the wanted vectors. Without a schedule, the result is
    kept finite and moderate."""
    distances, k, width = plan.sign * found.values, plan.k, found.X.shape[-1]
    outside = blocks.Complement(found.X[..., :k])
    window = window_for(A, distances[..., : plan.guarded(width)], found.far, k, degree, k)
    Z = solve(A, outside, R, distances[..., :k], plan.sign, window)
    if not plan.steps:
        return outside.project(Z)
    Z.nan_to_num_(0, 0, 0)
    # By Markov's inequality no column can grow by more than degree^2 / radius, unless the window
    # has missed a part of the spectrum.
    loads, lengths = (blocks.dots(B, B) for B in (R, Z))
    allowed = loads.div_(lengths).sqrt_().mul_(degree**2 / window.radius)
    return outside.project(Z.mul_(allowed.nan_to_num_(0).clamp_(max=1)[..., None, :].to(Z.dtype)))
