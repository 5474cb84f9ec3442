"""Letting Ctrl-C through a long call into a library."""

from __future__ import annotations

import atexit
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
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
    try:
        thread.start()
        while not future.done():
            wait([future], 0.05)  # an interrupted `join` would mark the thread as ended
    except BaseException:
        atexit.register(_outlast, thread)
        raise
    return future.result()


def _outlast(thread: threading.Thread) -> None:
    """Wait for the thread: it would crash if Python and BLAS were torn down beneath it."""
    if not thread.is_alive():
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_DFL)
    print(
        "torch_subeig: waiting for an interrupted factorization. Ctrl-C ends the process now.",
        file=sys.stderr,
    )
    thread.join()
    signal.signal(signal.SIGINT, handler or signal.SIG_DFL)
