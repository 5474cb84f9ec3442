"""Three ways to the triplets: the formed Gram matrix, its products, and LAPACK's whole SVD.

A formed Gram matrix has errors of epsilon S[0]^2, which small values cannot bear. Its products have
such errors only along the leading vectors, so the solver finds those first and projects them out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs.problem import Closeness, Problem
from .._inputs.settings import Settings
from .._kernels.costs import costs_for
from .._kernels.dispatch import kernels_for
from .._methods.estimates import LENIENT_RESIDUAL, Verdicts, overlapping
from .._methods.order import SIGN_SEED
from .._methods.ritz import SMALL_ORDER
from .._methods.search import FULL_ACCURACY, block_width
from .._operators.base import MOST_WRITTEN_OUT
from .._operators.rows import Rows
from .._result import Info, Status, Step
from .._solve.pairs import eigenpairs
from .._solve.solution import Report, Run, Solution, no_report, no_results
from .._support.constants import EPSILON, TINY, Array
from .._support.transfers import download, upload
from .derivatives import Clusters, Triplets, decomposition_of
from .rectangular import Tall

Found = tuple[Tensor, Tensor, Tensor, Info]  # U, S, V and the report

_ROUNDING_SHARE = 1 / 64  # of a narrow result's, at which products with A stop by default


def triplets(tall: Tall, X: Tensor | None, k: int, asked: Settings) -> Found:
    """By the first way that keeps their digits."""
    if 0 in tall.shape:
        A, real = tall.dense(), torch.float64
        U, V = (no_results(A, A.dtype, size, k) for size in A.shape[-2:])
        return U, no_results(A, real, k), V, no_report((*A.shape[:-2], k)).info()
    ways, reference, earlier = (
        [*_ways(tall, k, X is not None, 1 if _is_lenient(asked) else 2)],
        X,
        None,
    )
    quiet = replace(asked, on_failure="ignore", check=False)
    for way in ways:
        if way == "whole":
            break
        gram = _solve_gram(tall, way == "formed", X, quiet)
        reference = gram.vectors.detach() if reference is None else reference
        earlier = gram.report.info()
        if way == "formed" and ways[1:] and _has_lost_digits(gram, asked):
            continue
        found = _from_subspace(tall, gram, asked)
        if found[3].status != Status.stagnated or way == ways[-1]:
            return found
    if reference is None:  # the signs of a solve without a start
        reference = Rows(tall.order, tall.device).random(1, SIGN_SEED).expand(-1, k)
    return _decomposed(tall, reference[..., :k], asked, earlier)


def _ways(tall: Tall, k: int, warm: bool, size: int) -> Iterator[str]:
    """In the order of their predicted times, for products in so many 32-bit words."""
    if not tall.is_stored:
        yield "products"
        return
    costs, (height, order) = costs_for(tall.device), sorted(tall.shape[-2:], reverse=True)
    width = block_width(k, 0, order, None)
    by_products = costs.typical_solve(order, k, tall.step_seconds, warm)
    if tall.is_dense and not warm:
        by_products = min(by_products, size * costs.typical_lanczos(order, k, tall.step_seconds))
    on_dense = costs.typical_solve(order, k, lambda count: costs.dense_step(order, count), warm)
    formed = tall.forming_seconds() + min(on_dense, costs.selected_pairs(order, k, 1))
    # Otherwise the memory would not stay a small multiple of the result's.
    # Writing out 2^25 entries takes a few seconds.
    fits = 8 * width >= order or (order <= MOST_WRITTEN_OUT and height * order <= 1 << 25)
    # For over two thirds of the triplets, the whole SVD is as fast.
    if len(tall.shape) == 2 and order > SMALL_ORDER and k > 2 / 3 * order:
        yield "whole"
        return
    if len(tall.shape) > 2 or width == order:
        yield from ("formed", "whole")
        return
    if formed < by_products and (fits or tall.is_dense):
        yield "formed"
        # A graded spectrum is taken to need three solves.
        if fits and costs.decomposition(height, order) < 3 * by_products:
            yield "whole"
    yield "products"
    if fits:
        yield "whole"


def _solve_gram(tall: Tall, formed: bool, X: Tensor | None, asked: Settings) -> Solution:
    """A triplet's residual is the Gram matrix's over its value, so the last one sets the `tol`."""
    # The last value is at first assumed to be a sixteenth of the first.
    G, share = tall.formed_gram() if formed else tall.gram(), 1.0 if asked.k == 1 else 1 / 16
    rounding = torch.finfo(asked.dtype or torch.float64).eps
    if _is_lenient(asked) and not formed and tall.is_stored:
        return _subspace(G, X, asked)  # the default tolerance allows for the squares
    asked = replace(asked, every_digit=True)
    aim = asked.tol or _ROUNDING_SHARE * rounding * (not formed)
    if formed and 8 * (asked.k or 0) > tall.order:  # rough vectors would need a large SVD after
        aim = 0.0
    # A solve's resolution is its tolerance, up to rounding. The default aim has room to spare.
    slack = 1 + 1e-9 if asked.tol else 1 / (4 * _ROUNDING_SHARE)
    while True:
        tol = aim * share if aim * share > tall.least_tolerance else None
        # The default would go on to rescue tiny values, which forming has spoilt already.
        gram = _subspace(G, X, replace(asked, tol=tol or (FULL_ACCURACY if formed else None)))
        least, verdicts = _least_share(gram), gram.verdicts
        resolutions = verdicts.resolutions / verdicts.values.max(-1, keepdims=True).clip(TINY)
        reached = max(verdicts.residuals.max(), resolutions.max())
        if (
            tol is None
            or reached <= slack * aim * least
            or gram.report.run.status != Status.converged
        ):
            return gram
        X, share = gram.vectors.detach(), min(least, share) / 2


def _subspace(G: Any, X: Tensor | None, asked: Settings) -> Solution:
    """All values share one block, so that only the span of the vectors is differentiated."""
    return eigenpairs(replace(Problem.of(G, X, None, asked), closeness=Closeness(2.0)))


def _is_lenient(asked: Settings) -> bool:
    """Whether a float32 result has the default tolerance."""
    return asked.tol is None and not asked.every_digit and asked.dtype == torch.float32


def _least_share(gram: Solution) -> float:
    """The last singular value over the first, in the worst member."""
    squares = gram.verdicts.values.clip(TINY)
    return float(np.sqrt(squares.min(-1) / squares.max(-1)).min())


def _has_lost_digits(gram: Solution, asked: Settings) -> bool:
    # A formed Gram matrix serves values down to this share of the first: in float64 with three
    # digits fewer than LAPACK's, and for a narrower result with all that it can hold.
    least = 1e-3 if asked.dtype == torch.float64 else 1e-5
    least = FULL_ACCURACY / asked.tol if asked.tol else least
    return gram.report.run.status == Status.converged and _least_share(gram) < least


def _from_subspace(tall: Tall, gram: Solution, asked: Settings) -> Found:
    order = np.argsort(-gram.verdicts.values, axis=-1, kind="stable")
    report = gram.report.revised(
        lambda found: found.each(lambda a: np.take_along_axis(a, order, -1))
    )
    groups, V = report.verdicts.clusters, gram.vectors
    same, cut = (
        upload(a, V.device)
        for a in (groups[..., None] == groups[..., None, :], report.verdicts.cut)
    )
    clusters = Clusters(
        same, cut, torch.finfo(asked.dtype or torch.float64).eps, gram.tol, tall.order
    )
    B = tall.times(V)
    fixed = tall.times(V.detach()) if B.requires_grad else B
    U, S, Q = Triplets.apply(B, fixed, clusters, decomposition_of(B.detach(), clusters.epsilon))
    V = V @ Q
    with torch.no_grad():
        return U, S, V, gram_report(tall, report, asked, U.detach(), S.detach(), V.detach())


def _decomposed(tall: Tall, reference: Tensor, asked: Settings, earlier: Info | None) -> Found:
    """LAPACK's decomposition, cut to the columns of the `reference`, and with their signs."""
    A, k, epsilon = tall.dense(), reference.shape[-1], torch.finfo(asked.dtype or torch.float64).eps
    whole = torch.linalg.svd(A.detach(), full_matrices=False)
    values = download(whole.S)
    groups = overlapping(values, rounding_of(tall) * values[..., :1] + epsilon * values)
    same = groups[..., None] == groups[..., None, :]
    cut = same[..., k:].any(-1) & (np.arange(tall.order) < k)
    masks = upload(same, A.device), upload(cut, A.device)
    clusters = Clusters(*masks, epsilon, FULL_ACCURACY, tall.order)
    U, S, V = (B[..., :k] for B in Triplets.apply(A, A, clusters, tuple(whole)))
    signs = (V.detach().conj() * reference).sum(-2, keepdim=True).sgn()
    U, V = (B * (signs + (signs == 0)) for B in (U, V))
    with torch.no_grad():
        residuals = download((A.mH @ U - V * S[..., None, :]).norm(dim=-2))
    return U, S, V, decomposition_report(tall, asked, earlier, values, groups, residuals)


# The verdicts on triplets. A V = U S holds to rounding, so a singular value lies within
# ||A^T u - s v|| of each s.

_DEFAULT_RESIDUAL = 1e-10  # in float64: what a value of 1e-4 of the first can reach
_LEAST_DIGITS = 1e-4  # a narrow result's residual may be larger, up to this share of its own value
_PROBES, _PROBE_SEED, _PROBE_MARGIN = 4, 0x5BD5, 16


def rounding_of(tall: Tall) -> float:
    """Of a product with A, over the first value."""
    return float((4 + max(tall.shape[-2:]) ** 0.5) * tall.precision)


def gram_report(tall: Tall, gram: Report, asked: Settings, U: Tensor, S: Tensor, V: Tensor) -> Info:
    """From the report on the Gram matrix's pairs, in descending order."""
    epsilon, tol = torch.finfo(asked.dtype or torch.float64).eps, asked.tol
    info, first = gram.info(), S[..., :1].clamp(min=TINY)
    residuals = (tall.transposed_times(U) - V * S[..., None, :]).norm(dim=-2)
    # The Gram matrix cannot rank values whose squares are within its resolution. But none that is
    # left out exceeds the Frobenius norm of the rest, which random vectors show.
    resolutions = gram.verdicts.resolutions / gram.verdicts.values[..., :1].clip(TINY)
    blur = (S.square() + upload(resolutions, S.device) * first.square()).sqrt() - S
    rounding, doubts = rounding_of(tall) * first + epsilon * S, blur
    if (blur > torch.minimum(1e-3 * rounding, (tol or _DEFAULT_RESIDUAL) * first)).any():
        probes = Rows(tall.order, tall.device).random(_PROBES, _PROBE_SEED).to(V.dtype)
        rest = tall.times(probes - V @ (V.mH @ probes)).norm(dim=(-2, -1))[..., None]
        doubts = torch.minimum(blur, (_PROBE_MARGIN * rest - S).clamp(min=0))
    bounds = (residuals + doubts + rounding) * tall.scales[..., None]
    share = max(epsilon, LENIENT_RESIDUAL * _is_lenient(asked))
    allowed = torch.minimum(share * first, _LEAST_DIGITS * S).clamp(min=_DEFAULT_RESIDUAL * first)
    if tall.precision > EPSILON:
        allowed = torch.maximum(_LEAST_DIGITS * S, tall.least_tolerance * first)
    accurate = torch.maximum(residuals, doubts) <= (tol * first if tol else allowed)
    # An error in v returns in u, magnified by the values outside over its own.
    errors = info.vector_errors + (rounding / S.clamp(min=TINY)).cpu()
    info = replace(
        info,
        converged=info.converged & accurate.cpu(),
        residuals=(residuals / first).cpu(),
        value_bounds=bounds.cpu(),
        vector_errors=errors.clamp_(max=1),
    )
    if info.status != Status.converged or info.converged.all():
        return info
    cause = (
        f"Singular values of {float((S / first)[~accurate].max()):.1e} times the first have lost "
        "digits to the rounding of the products; info.value_bounds says how many are left. "
        "Lower k, or loosen tol."
    )
    return replace(info, status=Status.stagnated, cause=cause)


def decomposition_report(
    tall: Tall,
    asked: Settings,
    earlier: Info | None,
    values: Array,
    groups: Array,
    residuals: Array,
) -> Info:
    """From all `values`, their clusters, and the residuals of the first k."""
    k, epsilon = residuals.shape[-1], torch.finfo(asked.dtype or torch.float64).eps
    first, own = np.maximum(values[..., :1], TINY), values[..., :k]
    rounding, same = rounding_of(tall) * first, groups[..., :k, None] == groups[..., None, :]
    gaps = np.where(same, np.inf, abs(own[..., None] - values[..., None, :])).min(-1)
    verdicts = Verdicts(
        residuals <= (asked.tol or _DEFAULT_RESIDUAL) * first,
        residuals / first,
        (residuals + rounding + epsilon * own) * download(tall.scales)[..., None],
        np.minimum(rounding / np.maximum(np.minimum(gaps, own), TINY) + epsilon / 2, 1),
        groups[..., :k] - groups[..., k - 1 : k],
        same[..., k:].any(-1),
        own,
        rounding + 0 * own,
    )
    status = Status.converged if verdicts.converged.all() else Status.stagnated
    last, products = Step(torch.from_numpy(verdicts.residuals.reshape(-1, k).max(0)), 0.0), 0
    steps: tuple[Step, ...] = (last,)
    path: tuple[tuple[str, str], ...] = (("direct", "k is near the order"),)
    if earlier is not None:
        steps, products = (*earlier.history, *steps), earlier.products
        path = (*earlier.path, ("direct", "the Gram matrix had lost digits"))
    run = Run(
        status,
        len(steps),
        steps,
        products + tall.order,
        "direct",
        kernels_for(tall.device).name,
        path,
    )
    return Report.of(run, verdicts).info()
