"""What a solve returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import MISSING, dataclass, field, fields
from enum import Enum
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ._support.torch_private import register_pytree_node


class Status(str, Enum):
    """How a solve ended: ``converged``, ``max_iter``, ``stagnated``, ``diverged`` or ``stopped``.

    It compares equal to those strings. A callback sees ``max_iter`` while the solve is unfinished:
    the status that it would end with if this step were its last.
    """

    converged = "converged"
    max_iter = "max_iter"
    stagnated = "stagnated"
    diverged = "diverged"
    stopped = "stopped"

    def __str__(self) -> str:
        return self.value


class Step(NamedTuple):
    """One outer step: the relative ``residuals`` after it, and the norm of its ``correction``."""

    residuals: Tensor
    correction: float


class Diagnosis(NamedTuple):
    """The paper's convergence theory for a ``"wy"`` run, from estimates of the spectrum.

    Attributes:
        convergence_factor: gamma, the factor by which late steps reduce the error.
        admissible_factor: alpha, the greatest gamma that the sufficient condition covers.
        start_error: epsilon, the estimated error of the start.
        sufficient: Whether the condition holds. It is conservative: many runs converge without.
    """

    convergence_factor: float
    admissible_factor: float
    start_error: float
    sufficient: bool


@dataclass(frozen=True, eq=False, repr=False)
class Info:
    """The report of a solve, which prints as a table. Per-column fields are CPU tensors.

    For a batch, those fields gain its leading dimensions; ``status``, ``iterations``, ``history``,
    ``method`` and ``path`` are those of its worst member, and ``products`` is the total.

    Attributes:
        status: How the solve ended.
        converged: Per column: it met the tolerance, and is known to be a wanted pair.
        residuals: Per column: ||A x - lambda x|| / ||A||, in float64, before rounding to ``dtype``.
        value_bounds: Per column, a bound: A has an eigenvalue within this distance.
        vector_errors: Per column, an estimate: the sine of the angle to the true vector, or to its
            cluster's subspace.
        clusters: Per column: a group number, shared by values that cannot be told apart.
        cuts_cluster: Whether a pair that was not returned was found in one of those groups.
        iterations: The number of outer steps.
        products: The number of columns multiplied by A.
        history: A ``Step`` for each outer step.
        method: The method of the last step: ``"wy"``, ``"chebyshev"``, ``"preconditioned"``,
            ``"lanczos"``, ``"davidson"``, ``"minres"`` (scattered pairs) or ``"direct"``
            (small problems).
        backend: ``"cpu"`` or ``"cuda"`` for native kernels, ``"torch"`` for the reference kernels.
        diagnosis: A ``Diagnosis`` for ``"wy"``, else None.
        path: A pair ``(method, reason)`` for each method that took a step, in order. The names are
            finer than those of ``method``; docs/method.md lists them.
        cause: Why the values cannot be trusted, where more is known than ``status`` says.
    """

    status: Status
    converged: Tensor
    residuals: Tensor
    value_bounds: Tensor
    vector_errors: Tensor
    clusters: Tensor
    cuts_cluster: bool
    iterations: int
    products: int
    history: Sequence[Step] = field(default=())
    method: str = ""
    backend: str = ""
    diagnosis: Diagnosis | None = None
    path: tuple[tuple[str, str], ...] = ()
    cause: str = ""

    @staticmethod
    def deferred(fetch: Callable[[], dict[str, Any]], known: dict[str, Any]) -> Info:
        """One that takes its other fields from `fetch` when the first of them is read."""
        info = object.__new__(Info)
        for name, value in (*known.items(), ("_fetch", fetch)):
            object.__setattr__(info, name, value)
        return info

    def __getstate__(self) -> dict[str, Any]:
        """All the fields."""
        own = vars(self)
        if fetch := own.get("_fetch"):
            own.update(fetch())
            own.pop("_fetch", None)
        return own

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name not in self.__dataclass_fields__:
                raise AttributeError(f"'Info' object has no attribute {name!r}")
            # The pickle of an earlier release may lack a field.
            return self.__getstate__().get(name, self.__dataclass_fields__[name].default)

    def __repr__(self) -> str:
        lines = [
            f"{self.status} after {self.iterations} steps and {self.products} products "
            f"({self.method} on {self.backend})",
            "column  converged  residual  value bound  vector error  cluster",
        ]
        columns = (
            self.converged,
            self.residuals,
            self.value_bounds,
            self.vector_errors,
            self.clusters,
        )
        table = list(enumerate(zip(*(f.flatten().tolist() for f in columns), strict=True)))
        for j, (done, residual, bound, error, cluster) in table[:_SHOWN_COLUMNS]:
            lines.append(
                f"{j:6}  {'yes' if done else 'NO':>9}  {residual:8.1e}  {bound:11.1e}  "
                f"{error:12.1e}  {cluster:7}"
            )
        if len(table) > _SHOWN_COLUMNS:
            lines.append(f"... and {len(table) - _SHOWN_COLUMNS} more columns")
        if self.path:
            lines.append("path: " + " -> ".join(f"{name} ({why})" for name, why in self.path))
        if self.cause:
            lines.append(self.cause)
        if self.cuts_cluster:
            lines.append("k cuts a cluster: another basis of it would be as right.")
        if self.diagnosis is not None:
            lines.append(
                f"gamma = {self.diagnosis.convergence_factor:.6f}; the sufficient condition "
                f"{'holds' if self.diagnosis.sufficient else 'does not hold'}."
            )
        return "\n".join(lines)


_SHOWN_COLUMNS = 20
for _field in fields(Info):  # a default on the class would hide the field from `__getattr__`
    if _field.default is not MISSING:
        delattr(Info, _field.name)


class _Reported:
    _report: Info | None

    @property
    def info(self) -> Info:
        """The report of the solve."""
        if self._report is None:
            raise AttributeError(
                "This result has no info: it was rebuilt from its tensors, or comes from meta "
                "tensors or an exported program."
            )
        return self._report

    @info.setter
    def info(self, info: Info) -> None:
        self._report = info


def _made(kind: Any, first: Any, others: list[Tensor | None], info: Info | None) -> Any:
    """Torch rebuilds a tuple from its items, or from one iterable of them, as in a backward hook
    or a cast of autocast's. Such a copy has no report."""
    result = tuple.__new__(kind, first if others[0] is None else (first, *others))
    result._report = info
    return result


class EigResult(_Reported, tuple[Tensor, Tensor]):
    """A pair of tensors, ``(eigenvalues, eigenvectors)``, that also carries its ``info``.

    Examples:
        >>> result = eigsh(torch.diag(torch.arange(1.0, 9.0)), 2)
        >>> values, vectors = result
        >>> values, vectors.shape, str(result.info.status)
        (tensor([7., 8.]), torch.Size([8, 2]), 'converged')
    """

    def __new__(
        cls, eigenvalues: Any, eigenvectors: Tensor | None = None, info: Info | None = None
    ) -> EigResult:
        return _made(cls, eigenvalues, [eigenvectors], info)

    def __reduce__(self) -> tuple[Any, ...]:
        return EigResult, (*self, self._report)

    @property
    def eigenvalues(self) -> Tensor:
        """Shape (..., k)."""
        return self[0]

    @property
    def eigenvectors(self) -> Tensor:
        """Shape (..., n, k)."""
        return self[1]

    def __repr__(self) -> str:
        return (
            f"EigResult(eigenvalues={self[0]}, eigenvectors of shape {tuple(self[1].shape)})\n"
            f"{self._report or ''}"
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw each step's residuals and correction on matplotlib axes, and return those."""
        try:
            from matplotlib import pyplot, ticker
        except ImportError as error:
            raise ImportError("plot() needs matplotlib: pip install matplotlib") from error
        ax = pyplot.subplots()[1] if ax is None else ax
        history = self.info.history
        if history:
            steps = range(1, len(history) + 1)
            marker = "o" if len(history) <= 40 else None
            # A solve in stages works on fewer than k columns at a time.
            columns = [step.residuals for step in history]
            residuals = torch.nn.utils.rnn.pad_sequence(columns, True, torch.nan).numpy()
            lines = ax.plot(steps, residuals, color="C0", alpha=0.6, marker=marker)
            lines[0].set_label("relative residuals")
            ax.plot(steps, [step.correction for step in history], "C1--", label="correction")
            ax.legend()
        ax.set(yscale="log", xlabel="outer step", title=f"{self.info.method}: {self.info.status}")
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        return ax


class SvdResult(_Reported, tuple[Tensor, Tensor, Tensor]):
    """The tensors ``(U, S, Vh)``, also by those names, with an ``info`` in the order of S.

    Examples:
        >>> result = svds(torch.diag(torch.arange(1.0, 9.0)), 2)
        >>> result.S, str(result.info.status)
        (tensor([8., 7.]), 'converged')
    """

    U, S, Vh = (property(itemgetter(place)) for place in range(3))

    def __new__(
        cls, U: Any, S: Tensor | None = None, Vh: Tensor | None = None, info: Info | None = None
    ) -> SvdResult:
        return _made(cls, U, [S, Vh], info)

    def __reduce__(self) -> tuple[Any, ...]:
        return SvdResult, (*self, self._report)

    def __repr__(self) -> str:
        left, right = tuple(self[0].shape), tuple(self[2].shape)
        report = self._report or ""
        return f"SvdResult(U of shape {left}, S={self[1]}, Vh of shape {right})\n{report}"


def _register(kind: Any) -> None:
    register_pytree_node(
        kind,
        lambda result: (list(result), result._report),
        lambda tensors, info: kind(*tensors, info),
        serialized_type_name=f"torch_subeig.{kind.__name__}",
        to_dumpable_context=lambda report: "",
        from_dumpable_context=lambda _: None,
    )


_register(EigResult)
_register(SvdResult)
