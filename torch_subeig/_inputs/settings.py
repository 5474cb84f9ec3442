"""The keywords that all solvers share, checked once."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import torch

from .._methods.options import WY, Chebyshev, Davidson, MethodOptions, Preconditioned
from .._methods.target import LARGEST, MAGNITUDE, SMALLEST, Target
from .._result import Info
from .._support.scalars import choice, flag, integer, real

P = ParamSpec("P")
R = TypeVar("R")
_SCIPYS_KEYWORDS = {"v0", "ncv", "maxiter", "return_eigenvectors", "Minv", "OPinv", "mode", "rng"}
_USE_SCIPYS = "torch_subeig.scipy.eigsh takes SciPy's arguments, with their meanings."
_TARGETS = {
    "auto": None,
    "largest": LARGEST,
    "smallest": SMALLEST,
    "largest_magnitude": MAGNITUDE,
    "smallest_magnitude": Target("nearest"),
    "la": LARGEST,
    "sa": SMALLEST,
    "lm": MAGNITUDE,
    "sm": Target("nearest"),
    "above": None,
    "below": None,
}
_METHODS: dict[str, MethodOptions] = {
    "auto": None,
    "wy": WY(),
    "chebyshev": Chebyshev(),
    "preconditioned": Preconditioned(),
    "davidson": Davidson(),
}


@dataclass(frozen=True)
class Settings:
    """The keywords of `refine`, checked."""

    k: int | None
    goal: Target | None  # None follows the start
    tol: float | None
    max_iter: int | None
    method: MethodOptions
    dtype: torch.dtype | None
    extended: bool
    check: bool
    on_failure: str
    callback: Callable[[Info], Any] | None
    progress: bool
    seed: int
    orthogonal_to: Any  # checked beside A
    M_inverse: Any  # checked beside M
    side: int = 0  # the sign of the wanted values minus sigma, or zero for either
    is_complex: bool = False  # as the result is
    steps: int | str | None = None
    propagates: bool = False  # NaN, from a member that is not finite
    every_digit: bool = False  # that without a `tol`, a float32 result is right to its last digit
    sort: bool = False  # that order and signs are those of a solve without a start

    @property
    def is_lenient(self) -> bool:
        """Whether a float32 result has the default tolerance of `default_residuals`."""
        return self.tol is None and not self.every_digit

    @property
    def waits(self) -> bool:
        """Whether the host may wait for a device."""
        return self.steps in (None, "auto")

    @property
    def is_paper(self) -> bool:
        return isinstance(self.method, WY)


def parse(
    *,
    k: Any = None,
    which: Any = "auto",
    sigma: Any = None,
    tol: Any = None,
    max_iter: Any = None,
    method: Any = "auto",
    dtype: Any = None,
    extended: Any = False,
    check: Any = True,
    on_failure: Any = "warn",
    callback: Any = None,
    progress: Any = False,
    seed: Any = 0,
    orthogonal_to: Any = None,
    M_inverse: Any = None,
    steps: Any = None,
    nonfinite: Any = "raise",
) -> Settings:
    name = choice("which", which.lower() if isinstance(which, str) else which, [*_TARGETS])
    goal, side = _TARGETS[name], {"above": 1, "below": -1}.get(name, 0)
    if side and sigma is None:
        raise ValueError(f"which={which!r} needs sigma, the value that the pairs lie {name}.")
    if sigma is not None:
        # As in SciPy, the default "largest magnitude" then refers to 1 / (lambda - sigma).
        if goal not in (None, MAGNITUDE):
            raise ValueError(
                f"sigma asks for the pairs nearest {sigma}, and which={which!r} for others. "
                'Leave one of them out, or pass which="above" or "below". ' + _USE_SCIPYS
            )
        goal = Target("nearest", real("sigma", sigma))
    if tol is not None and (tol := real("tol", tol)) < 0:
        raise ValueError(f"tol must be positive, or zero for full accuracy, not {tol}.")
    if not isinstance(method, WY | Chebyshev | Preconditioned | Davidson):
        method = _METHODS[choice("method", method, [*_METHODS])]
    is_complex = isinstance(dtype, torch.dtype) and dtype.is_complex
    dtype = dtype.to_real() if is_complex else dtype
    if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        raise TypeError(f"dtype must be a floating or complex torch.dtype, not {dtype!r}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}.")
    if isinstance(steps, str):
        choice("steps, unless it is a number,", steps, ("auto",))
    elif steps is not None:
        steps = integer("steps", steps, 1, 10**6)  # a million take minutes on any matrix
    settings = Settings(
        k=None if k is None else integer("k", k, least=1),
        goal=goal,
        tol=tol or None,
        every_digit=tol == 0,
        max_iter=None if max_iter is None else integer("max_iter", max_iter, least=0),
        method=method,
        dtype=dtype,
        extended=flag("extended", extended),
        check=flag("check", check),
        on_failure=choice("on_failure", on_failure, ("warn", "raise", "ignore")),
        callback=callback,
        progress=flag("progress", progress),
        seed=integer("seed", seed) % 2**32,
        orthogonal_to=orthogonal_to,
        M_inverse=M_inverse,
        side=side,
        is_complex=is_complex,
        steps=steps,
        propagates=choice("nonfinite", nonfinite, ("raise", "propagate")) != "raise" or bool(steps),
    )
    if steps is not None:
        _require_fixed_work(settings)
    return settings


def _require_fixed_work(settings: Settings) -> None:
    if settings.goal not in (LARGEST, SMALLEST):
        raise ValueError(
            'steps needs one end of the spectrum: pass which="largest" or which="smallest", and no '
            "sigma."
        )
    if settings.method not in (None, WY(), Chebyshev()):
        raise ValueError('With steps, method must be "auto", "chebyshev" or "wy", without options.')
    others = {
        "tol": settings.tol,
        "max_iter": settings.max_iter,
        "extended": settings.extended or None,
        "callback": settings.callback,
        "progress": settings.progress or None,
        "orthogonal_to": settings.orthogonal_to,
        "M_inverse": settings.M_inverse,
    }
    for name, value in others.items():
        if value is not None:
            raise ValueError(f"steps fixes the work, and takes no {name}. Leave one of them out.")


def require_checked(settings: Settings, entry: str) -> Settings:
    """For an entry point that passes its keywords on, but has neither of these two."""
    if settings.propagates:
        raise ValueError(f'{entry} takes neither steps nor nonfinite="propagate".')
    return settings


def require_goal(settings: Settings) -> None:
    if settings.goal is None:
        raise ValueError(
            'which="auto" follows a start, and there is none. Name the pairs, as in '
            'which="smallest", or pass a start to refine.'
        )


def explaining_scipys_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """For a function that has the name of one of SciPy's, but other arguments."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if foreign := sorted(_SCIPYS_KEYWORDS & kwargs.keys()):
            raise TypeError(f"{foreign[0]} is a keyword of SciPy's eigsh. {_USE_SCIPYS}")
        if len(args) > 2:
            raise TypeError(f"Only A and k are taken by position. {_USE_SCIPYS}")
        if isinstance(which := kwargs.get("which"), str) and which == "BE":
            raise ValueError(f'which must be one of our own, and "BE" is SciPy\'s. {_USE_SCIPYS}')
        return function(*args, **kwargs)

    return wrapper
