"""Sharing NumPy work among the cores, in such a way that the result is the same on any number of them."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import threadpoolctl

from procti_jax.runtime.process import cores

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_THREADS = 8
# On a smaller table, or on shorter columns, most of the time goes to Python, which runs one thread at a time.
FEWEST_CELLS = 8000
FEWEST_ROWS = 4000

_libraries = cache(threadpoolctl.ThreadpoolController)


class _SingleThreadedProducts(contextlib.ContextDecorator):
    """The limit holds for the whole process, so the first caller sets it and the last one lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit = _libraries().limit(limits=1, user_api="blas")
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()


# A matrix product that is shared among threads rounds differently for each number of them.
one_thread_for_products = _SingleThreadedProducts()


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One for each `process`, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(threads)


def for_each(function: Callable[[Item], Result], items: Iterable[Item], *, threaded: bool = True) -> list[Result]:
    """The function's result for each item, in order. The function must not itself call `for_each` with threads."""
    items = list(items)
    if not threaded or len(items) < 2 or cores() == 1:
        return list(map(function, items))
    return list(_pool(os.getpid(), min(cores(), _MOST_THREADS)).map(function, items))


def in_background(task: Callable[[], Result], *, threaded: bool = True) -> Callable[[], Result]:
    """Start the task on another core, and give a function that waits for its result. With one core, run it now."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(task())
        except BaseException as error:
            outcome.set_exception(error)

    if not threaded or cores() == 1:
        outcome.set_result(task())
    else:
        # A daemon, so that Ctrl-C need not wait for it.
        threading.Thread(target=run, daemon=True).start()
    return outcome.result


def two_at_a_time(function: Callable[[Item], None], items: Iterable[Item]) -> None:
    """For large tasks that call `for_each`. While one is in a part that cannot be shared, the other uses the cores."""
    waiting = iter(tasks := list(items))

    def work() -> None:
        try:
            for item in waiting:
                function(item)
        finally:
            # After an error or Ctrl-C, the other thread starts nothing new.
            tasks.clear()

    wait = in_background(work, threaded=len(tasks) > 1)
    work()
    wait()
