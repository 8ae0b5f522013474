"""Turning SIGTERM and Ctrl-C into a request that the loop answers between steps."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def deferred_signals() -> Iterator[Callable[[], int]]:
    """Yields a function that gives the signal received, or 0. A second signal acts at once."""
    received = 0
    # Only the main thread may handle signals.
    handled = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.getsignal(number) or signal.SIG_DFL for number in handled}

    def note(number: int, frame: Any) -> None:
        nonlocal received
        received = number
        signal.signal(number, previous[signal.Signals(number)])

    for number in handled:
        signal.signal(number, note)
    try:
        yield lambda: received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
