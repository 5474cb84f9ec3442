"""refine and eigsh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from ._inputs import settings
from ._inputs.problem import Problem
from ._methods.options import WY, Chebyshev, Davidson, Preconditioned
from ._result import EigResult, Info
from ._solve.nonfinite import result_or_nan
from ._support.devices import on_device_of
from ._support.scalars import integer
from ._traced import traceable


@traceable("X")
@on_device_of("A", "X", "M")
def refine(
    A: Any,
    X: Any,
    *,
    k: int | None = None,
    which: str = "auto",
    sigma: float | None = None,
    M: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str | WY | Chebyshev | Preconditioned | Davidson = "auto",
    dtype: torch.dtype | None = None,
    extended: bool = False,
    check: bool = True,
    on_failure: str = "warn",
    callback: Callable[[Info], Any] | None = None,
    progress: bool = False,
    orthogonal_to: Any = None,
    M_inverse: Any = None,
    steps: int | str | None = None,
    nonfinite: str = "raise",
) -> EigResult:
    """Solve A x = lambda M x to full accuracy for the pairs that X approximates, differentiably.

    Column j of the result continues column j of X, with a positive inner product; inside a
    cluster of equal eigenvalues the basis is the one nearest to X, except under ``"wy"``. A pair
    that X missed takes the place of the one that it displaces. On the CPU, the same call with the
    same number of threads gives the same bits; on CUDA it does under
    ``torch.use_deterministic_algorithms(True)``. The nearest peer is ``torch.lobpcg(A, X=X)``.

    Args:
        A: Real symmetric or complex Hermitian, n x n: a dense, CSR, CSC or COO tensor, a NumPy
            array, a SciPy sparse matrix or ``LinearOperator``, an ``Operator``, or any object with
            ``shape`` and ``@`` on tensors, whose ``dtype`` and ``device`` are read if it has them.
            A tensor (..., n, n) is a batch. Asymmetry at the rounding level of its type is averaged
            away. If any argument is complex, so are the vectors; the values are real.
        X: The start, (..., n, K) or one vector. It need not be orthonormal or of full rank.
            It gets no gradient.
        k: Judge and return only the first k columns; the rest speed things up. Default: K.
        which: ``"auto"`` for the pairs that X approximates, wherever they lie. Or ``"largest"``,
            ``"smallest"``, ``"largest_magnitude"``, ``"smallest_magnitude"`` (also SciPy's
            ``"LA"``, ``"SA"``, ``"LM"``, ``"SM"``) for the k extreme pairs, even if X missed one.
            Or ``"above"`` or ``"below"`` for those nearest ``sigma`` on that side; a value that
            cannot be told from ``sigma`` lies on both, and too few of them is a ``ValueError``.
        sigma: Ask for the k pairs nearest this value.
        M: A positive semidefinite mass in any of A's forms, or a vector for a diagonal one. For a
            batch, (..., n) gives each member its diagonal, unless that shape is square. Then
            X^T M X = I, and residuals and ||A|| are those of M^-1/2 A M^-1/2. If M is singular,
            the finite pairs are returned, which needs a factorization.
        tol: Stop when every ||A x - lambda x|| <= tol ||A||. The default, or zero, is as
            accurate as the result can hold: 1e-14, or for float32 a vector error below its
            rounding. In every other function, the default for float32 is a residual of 1e-6
            and a vector error of 1e-4, and zero gives every digit. Either goes further for
            values far below ||A||, such as those of a matrix with a few huge entries; an
            explicit ``tol`` does not, and warns if it leaves no digit.
        max_iter: The most outer steps. Default: 200, or 50,000 for ``"wy"``.
        method: ``"auto"``, ``"wy"``, ``"chebyshev"``, ``"preconditioned"`` or ``"davidson"``, or
            a ``WY``, ``Chebyshev``, ``Preconditioned`` or ``Davidson`` with options.
        dtype: Of the result. Default: the widest floating type of A, M and X, at least float32.
            Complex vectors have that precision. Residuals are checked in float64.
        extended: Finish with residuals in double-double, so that the vectors are correct to
            float64 rounding even where gaps are small.
        check: Test that A and M are symmetric. Indices and finiteness are tested regardless.
        on_failure: ``"warn"`` (``ConvergenceWarning``), ``"raise"`` (``ConvergenceError``) or
            ``"ignore"``. The best iterate is what comes back.
        callback: Called with an ``Info`` after each outer step; a true result stops the run.
        progress: Draw a bar on standard error.
        orthogonal_to: Vectors Y, (..., n, p) or one. The pairs are those of the problem restricted
            to Y^T M x = 0, as with the ``Y`` of SciPy's ``lobpcg``. Y gets no gradient.
        M_inverse: Applies M^-1, for an M that is an operator, like SciPy's ``Minv``: a function of
            blocks, or any of A's forms. Its error limits the accuracy. It is not used beside
            ``orthogonal_to`` or by ``"wy"``.
        steps: Fixed work in place of a checked solve: A multiplies the block about so many times,
            in A's precision, and as many in backward. ``which`` must be ``"largest"`` or
            ``"smallest"``, A real, and any M a vector. Nothing is tested, nothing warns, and NaN
            propagates. Columns come from the wanted end inward, each with the sign of the start's
            nearest column. The status is ``stopped``, and ``info.residuals`` tell what was reached.
            With ``method="wy"`` they are the paper's plain steps. ``"auto"`` takes as many as
            vectors and a gradient that are right to about 1% need, or else does a checked solve.
            See docs/training.md.
        nonfinite: ``"raise"`` a ``ValueError`` at NaN or Inf in the input; or ``"propagate"``,
            which gives that member of a batch NaN, in its gradient too, and solves the others. The
            status is then ``diverged``, without a warning.

    Returns:
        An ``EigResult``: eigenvalues (..., k) and eigenvectors (..., n, k). It is on A's device;
        a NumPy or SciPy A goes to that of X, or else of M.

    Examples:
        >>> A = torch.diag(torch.arange(1.0, 201.0, dtype=torch.float64))
        >>> values, vectors = refine(A, torch.eye(200)[:, -2:] + 1e-4)
        >>> values.float()
        tensor([199., 200.])
    """
    if X is None:
        raise TypeError(
            "X must be a tensor or a NumPy array, not None. Without a start, use eigsh."
        )
    chosen = settings.parse(
        k=k,
        which=which,
        sigma=sigma,
        tol=tol,
        max_iter=max_iter,
        method=method,
        dtype=dtype,
        extended=extended,
        check=check,
        on_failure=on_failure,
        callback=callback,
        progress=progress,
        orthogonal_to=orthogonal_to,
        M_inverse=M_inverse,
        steps=steps,
        nonfinite=nonfinite,
    )
    return result_or_nan(Problem.of(A, X, M, replace(chosen, every_digit=True)))


@traceable("k")
@settings.explaining_scipys_keywords
@on_device_of("A", "M")
def eigsh(
    A: Any,
    k: int = 6,
    *,
    which: str = "largest_magnitude",
    seed: int = 0,
    sigma: float | None = None,
    M: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str | WY | Chebyshev | Preconditioned | Davidson = "auto",
    dtype: torch.dtype | None = None,
    extended: bool = False,
    check: bool = True,
    on_failure: str = "warn",
    callback: Callable[[Info], Any] | None = None,
    progress: bool = False,
    orthogonal_to: Any = None,
    M_inverse: Any = None,
    nonfinite: str = "raise",
) -> EigResult:
    """Solve A x = lambda M x for k pairs without a start, like ``scipy.sparse.linalg.eigsh``.

    The values ascend. Each vector has a positive product with one fixed pseudo-random vector, so
    its sign or phase does not depend on ties, rounding or the seed. ``refine`` says more of each
    keyword.

    Args:
        A: Real symmetric or complex Hermitian, (..., n, n): a dense or sparse tensor, a NumPy or
            SciPy matrix, a ``LinearOperator`` or an ``Operator``.
        k: The number of pairs, from 1 to n.
        which: ``"largest"``, ``"smallest"``, ``"largest_magnitude"`` or ``"smallest_magnitude"``;
            or ``"above"`` or ``"below"`` ``sigma``.
        sigma: Ask for the k pairs nearest this value.
        M: A positive semidefinite mass in any of A's forms, or a vector for a diagonal one.
        tol: Stop when every ||A x - lambda x|| <= tol ||A||. The default is 1e-14; or for a float32
            result 1e-6, with a vector error of at most 1e-4. Zero gives every digit.
        max_iter: The most outer steps. Default: 200.
        method: ``"auto"``, ``"wy"``, ``"chebyshev"``, ``"preconditioned"`` or ``"davidson"``, or an
            object with that method's options.
        dtype: Of the result. Default: the widest floating type of the input, at least float32.
        extended: Finish with residuals in double-double, for vectors at small gaps.
        check: Test that A and M are symmetric.
        on_failure: ``"warn"``, ``"raise"`` or ``"ignore"``, if some pair has not converged.
        callback: Called with an ``Info`` after each outer step; a true result stops the run.
        progress: Draw a bar on standard error.
        orthogonal_to: Vectors, (..., n, p), to which the pairs must be M-orthogonal.
        M_inverse: Applies M^-1, for an M that is an operator.
        nonfinite: ``"raise"`` at NaN or Inf, or ``"propagate"`` it to that member of the batch.
        seed: Of the random vectors. The global random state is not touched.

    Returns:
        An ``EigResult``: eigenvalues (..., k) and eigenvectors (..., n, k).

    Examples:
        >>> eigsh(torch.diag(torch.arange(1.0, 201.0)), 3, which="smallest").eigenvalues
        tensor([1., 2., 3.])
    """
    chosen = settings.parse(
        k=integer("k", k),
        which=which,
        sigma=sigma,
        tol=tol,
        max_iter=max_iter,
        method=method,
        dtype=dtype,
        extended=extended,
        check=check,
        on_failure=on_failure,
        callback=callback,
        progress=progress,
        orthogonal_to=orthogonal_to,
        M_inverse=M_inverse,
        seed=seed,
        nonfinite=nonfinite,
    )
    settings.require_goal(chosen)
    return result_or_nan(Problem.of(A, None, M, chosen))
