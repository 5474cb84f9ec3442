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
from .._kernels.dispatch import kernels_for
from .._methods.estimates import LENIENT_RESIDUAL, Estimates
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
from .gram import Gram

Found = tuple[Tensor, Tensor, Tensor, Info]  # U, S, V and the report

_ROUNDING_SHARE = 1 / 64  # of a narrow result's, at which products with A stop by default


def triplets(gram: Gram, X: Tensor | None, k: int, asked: Settings) -> Found:
    """By the first way that keeps their digits."""
    if 0 in gram.shape:
        A, real = gram.dense(), torch.float64
        U, V = (no_results(A, A.dtype, size, k) for size in A.shape[-2:])
        return U, no_results(A, real, k), V, no_report((*A.shape[:-2], k)).info()
    ways, reference, earlier = (
        [*_ways(gram, k, X is not None, 1 if _is_lenient(asked) else 2)],
        X,
        None,
    )
    quiet = replace(asked, on_failure="ignore", check=False)
    for way in ways:
        if way == "whole":
            break
        pairs = _solve_gram(gram, way == "formed", X, quiet)
        reference = pairs.vectors.detach() if reference is None else reference
        earlier = pairs.report.info()
        if way == "formed" and ways[1:] and _has_lost_digits(pairs, asked):
            continue
        found = _from_subspace(gram, pairs, asked)
        if found[3].status != Status.stagnated or way == ways[-1]:
            return found
    if reference is None:  # the signs of a solve without a start
        reference = Rows(gram.order, gram.device).random(1, SIGN_SEED).expand(-1, k)
    return _decomposed(gram, reference[..., :k], asked, earlier)


def _ways(gram: Gram, k: int, warm: bool, size: int) -> Iterator[str]:
    """In the order of their predicted times, for products in so many 32-bit words."""
    if gram.expensive:
        yield "products"
        return
    costs, height, order = gram.costs, gram.height, gram.order
    width = block_width(k, 0, order, None)
    by_products = costs.typical_solve(order, k, gram.product_seconds, warm)
    if gram.is_dense and not warm:
        by_products = min(by_products, size * costs.typical_lanczos(order, k, gram.product_seconds))
    on_dense = costs.typical_solve(order, k, lambda count: costs.dense_step(order, count), warm)
    formed = costs.gram_matrix(height, order) + min(on_dense, costs.selected_pairs(order, k, 1))
    # Otherwise the memory would not stay a small multiple of the result's.
    # Writing out 2^25 entries takes a few seconds.
    fits = 8 * width >= order or (order <= MOST_WRITTEN_OUT and height * order <= 1 << 25)
    # For over two thirds of the triplets, the whole SVD is as fast.
    if len(gram.shape) == 2 and order > SMALL_ORDER and k > 2 / 3 * order:
        yield "whole"
        return
    if len(gram.shape) > 2 or width == order:
        yield from ("formed", "whole")
        return
    if formed < by_products and (fits or gram.is_dense):
        yield "formed"
        # A graded spectrum is taken to need three solves.
        if fits and costs.decomposition(height, order) < 3 * by_products:
            yield "whole"
    yield "products"
    if fits:
        yield "whole"


def _solve_gram(gram: Gram, formed: bool, X: Tensor | None, asked: Settings) -> Solution:
    """A triplet's residual is the Gram matrix's over its value, so the last one sets the `tol`."""
    # At first the values are assumed to fall a little faster than 1 / k.
    G, share = (
        gram.formed() if formed else gram,
        0.9 if asked.k == 1 else 1 / max(16, 4 * (asked.k or 0)),
    )
    rounding = torch.finfo(asked.dtype or torch.float64).eps
    if _is_lenient(asked) and not formed and not gram.expensive:
        return _subspace(G, X, asked)  # the default tolerance allows for the squares
    asked = replace(asked, every_digit=True)
    aim = asked.tol or _ROUNDING_SHARE * rounding * (not formed)
    if formed and 8 * (asked.k or 0) > gram.order:  # rough vectors would need a large SVD after
        aim = 0.0
    # A solve's resolution is its tolerance, up to rounding. The default aim has room to spare.
    slack = 1 + 1e-9 if asked.tol else 1 / (4 * _ROUNDING_SHARE)
    while True:
        tol = aim * share if aim * share > gram.least_tolerance else None
        # The default would go on to rescue tiny values, which forming has spoilt already.
        pairs = _subspace(G, X, replace(asked, tol=tol or (FULL_ACCURACY if formed else None)))
        least, verdicts = _least_share(pairs), pairs.verdicts
        resolutions = verdicts.resolutions / verdicts.values.max(-1, keepdims=True).clip(TINY)
        reached = max(verdicts.residuals.max(), resolutions.max())
        if (
            tol is None
            or reached <= slack * aim * least
            or pairs.report.run.status != Status.converged
        ):
            return pairs
        X, share = pairs.vectors.detach(), min(least, share) / 2


def _subspace(G: Any, X: Tensor | None, asked: Settings) -> Solution:
    """All values share one block, so that only the span of the vectors is differentiated."""
    return eigenpairs(replace(Problem.of(G, X, None, asked), closeness=Closeness(2.0)))


def _is_lenient(asked: Settings) -> bool:
    """Whether a float32 result has the default tolerance."""
    return asked.is_lenient and asked.dtype == torch.float32


def _least_share(pairs: Solution) -> float:
    """The last singular value over the first, in the worst member."""
    squares = pairs.verdicts.values.clip(TINY)
    return float(np.sqrt(squares.min(-1) / squares.max(-1)).min())


def _has_lost_digits(pairs: Solution, asked: Settings) -> bool:
    # A formed Gram matrix serves values down to this share of the first: in float64 with three
    # digits fewer than LAPACK's, and for a narrower result with all that it can hold.
    least = 1e-3 if asked.dtype == torch.float64 else 1e-5
    least = FULL_ACCURACY / asked.tol if asked.tol else least
    return pairs.report.run.status == Status.converged and _least_share(pairs) < least


def _from_subspace(gram: Gram, pairs: Solution, asked: Settings) -> Found:
    order = np.argsort(-pairs.verdicts.values, axis=-1, kind="stable")
    report = pairs.report.revised(
        lambda found: found.each(lambda a: np.take_along_axis(a, order, -1))
    )
    groups, V = report.verdicts.clusters, pairs.vectors
    same, cut = (
        upload(a, V.device)
        for a in (groups[..., None] == groups[..., None, :], report.verdicts.cut)
    )
    clusters = Clusters(
        same, cut, torch.finfo(asked.dtype or torch.float64).eps, pairs.tol, gram.order
    )
    B = gram.times(V)
    fixed = gram.times(V.detach()) if B.requires_grad else B
    U, S, Q = Triplets.apply(B, fixed, clusters, decomposition_of(B.detach(), clusters.epsilon))
    V = V @ Q
    with torch.no_grad():
        return U, S, V, gram_report(gram, report, asked, U.detach(), S.detach(), V.detach())


def _decomposed(gram: Gram, reference: Tensor, asked: Settings, earlier: Info | None) -> Found:
    """LAPACK's decomposition, cut to the columns of the `reference`, and with their signs."""
    A, k, epsilon = gram.dense(), reference.shape[-1], torch.finfo(asked.dtype or torch.float64).eps
    whole = torch.linalg.svd(A.detach(), full_matrices=False)
    values = download(whole.S).reshape(-1, gram.order)
    first, rounding = np.maximum(values[..., :1], TINY), 2 * rounding_of(gram)
    # A value's vectors also have its negative beside them, at twice its size.
    sizes = first, (asked.tol or _DEFAULT_RESIDUAL) * first, rounding * first, 0.0
    estimates = Estimates(values, np.zeros_like(values), lambda: values, *sizes, epsilon, False)
    groups = estimates.clusters.reshape(whole.S.shape)
    same = groups[..., None] == groups[..., None, :]
    cut = same[..., k:].any(-1) & (np.arange(gram.order) < k)
    masks = upload(same, A.device), upload(cut, A.device)
    clusters = Clusters(*masks, epsilon, FULL_ACCURACY, gram.order)
    U, S, V = (B[..., :k] for B in Triplets.apply(A, A, clusters, tuple(whole)))
    signs = (V.detach().conj() * reference).sum(-2, keepdim=True).sgn()
    U, V = (B * (signs + (signs == 0)) for B in (U, V))
    with torch.no_grad():
        residuals = download((A.mH @ U - V * S[..., None, :]).norm(dim=-2))
    return U, S, V, decomposition_report(gram, earlier, estimates, residuals)


# The verdicts on triplets. A V = U S holds to rounding, so a singular value lies within
# ||A^T u - s v|| of each s.

_DEFAULT_RESIDUAL = 1e-10  # in float64: what a value of 1e-4 of the first can reach
_LEAST_DIGITS = 1e-4  # a narrow result's residual may be larger, up to this share of its own value
_PROBES, _PROBE_SEED, _PROBE_MARGIN = 4, 0x5BD5, 16


def rounding_of(gram: Gram) -> float:
    """Of a product with A, over the first value."""
    return float((4 + gram.height**0.5) * gram.precision)


def gram_report(
    gram: Gram, pairs: Report, asked: Settings, U: Tensor, S: Tensor, V: Tensor
) -> Info:
    """From the report on the Gram matrix's pairs, in descending order."""
    epsilon, tol = torch.finfo(asked.dtype or torch.float64).eps, asked.tol
    info, first = pairs.info(), S[..., :1].clamp(min=TINY)
    residuals = (gram.times(U, True) - V * S[..., None, :]).norm(dim=-2)
    # The Gram matrix cannot rank values whose squares are within its resolution. But none that is
    # left out exceeds the Frobenius norm of the rest, which random vectors show.
    resolutions = pairs.verdicts.resolutions / pairs.verdicts.values[..., :1].clip(TINY)
    blur = (S.square() + upload(resolutions, S.device) * first.square()).sqrt() - S
    rounding, doubts = rounding_of(gram) * first + epsilon * S, blur
    if (blur > torch.minimum(1e-3 * rounding, (tol or _DEFAULT_RESIDUAL) * first)).any():
        probes = Rows(gram.order, gram.device).random(_PROBES, _PROBE_SEED).to(V.dtype)
        rest = gram.times(probes - V @ (V.mH @ probes)).norm(dim=(-2, -1))[..., None]
        doubts = torch.minimum(blur, (_PROBE_MARGIN * rest - S).clamp(min=0))
    bounds = (residuals + doubts + rounding) * gram.units[..., None]
    share = max(epsilon, LENIENT_RESIDUAL * _is_lenient(asked))
    allowed = torch.minimum(share * first, _LEAST_DIGITS * S).clamp(min=_DEFAULT_RESIDUAL * first)
    if gram.precision > EPSILON:
        allowed = torch.maximum(_LEAST_DIGITS * S, gram.least_tolerance * first)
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
    gram: Gram, earlier: Info | None, whole: Estimates, residuals: Array
) -> Info:
    """From all values, and the residuals of the first k."""
    shape, k, blur = residuals.shape, residuals.shape[-1], whole.rounding / 2
    residuals = residuals.reshape(-1, k)
    columns, own = np.broadcast_to(np.arange(k), residuals.shape), whole.values[..., :k]
    verdicts = whole.verdicts(columns, own, residuals + blur, whole.result_rounding(own), 0.0)
    verdicts = verdicts._replace(
        converged=whole.converged(columns, residuals),
        residuals=residuals / whole.norm,
        value_bounds=verdicts.value_bounds * download(gram.units).reshape(-1, 1),
    ).each(lambda field: field.reshape(shape))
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
        products + gram.order,
        "direct",
        kernels_for(gram.device).name,
        path,
    )
    return Report.of(run, verdicts).info()
