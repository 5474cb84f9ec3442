"""Letting Ctrl-C through a long call into a library."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")

# Dense factorizations of this order take a good part of a second on a CPU.
LONG_ORDER = 1500


def interruptibly(function: Callable[[], T], long: bool) -> T:
    """Call the function; if it is `long`, in a thread, since Python sees signals only between
    calls. After an interrupt that thread runs to its end unheeded."""
    if not long or threading.current_thread() is not threading.main_thread():
        return function()
    future: Future[T] = Future()

    def work() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=work, name="torch_subeig", daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.05)
    return future.result()
