"""Warnings and errors."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TYPE_CHECKING, Any

import torch

if TYPE_CHECKING:
    from .._result import EigResult, SvdResult

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_LIBRARIES = _PACKAGE + os.sep, os.path.dirname(torch.__file__) + os.sep


class ConvergenceWarning(RuntimeWarning):
    """A solve, forward or backward, ended short of its tolerance."""


class GradientWarning(RuntimeWarning):
    """The loss has no gradient here, because it tells equal eigenvalues apart."""


class ConvergenceError(RuntimeError):
    """A solve ended short of its tolerance under ``on_failure="raise"``.

    Its ``result`` attribute holds the best iterate and the report.
    """

    def __init__(self, message: str, result: EigResult | SvdResult) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.args[0], self.result)


class EntryError(ValueError):
    """A matrix has a bad entry. A complex one's is found in its real form."""

    def __init__(self, message: str, for_complex: str = "") -> None:
        super().__init__(message)
        self._for_complex = for_complex

    def in_complex_terms(self) -> ValueError:
        return ValueError(self._for_complex)


def counting(text: str, *counts: int) -> EntryError:
    """An error whose text has a place for each count. A real form has twice as many of all."""
    return EntryError(text.format(*counts), text.format(*(count // 2 for count in counts)))


@contextmanager
def naming_member(place: tuple[int, ...]) -> Iterator[None]:
    """Inside, an error about the input says which member of a batch it concerns."""
    try:
        yield
    except ValueError as error:
        where = f"In member {place[0] if len(place) == 1 else place} of the batch: "
        if isinstance(error, EntryError):
            raise EntryError(f"{where}{error}", f"{where}{error.in_complex_terms()}") from None
        if type(error).__module__.partition(".")[0] not in ("builtins", __name__.partition(".")[0]):
            raise  # the user's own, from a callback or a product
        raise ValueError(f"{where}{error}") from error


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's program that led here."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
