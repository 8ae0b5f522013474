"""When checkpoints are due, and writing them while training goes on."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from ml_collections import ConfigDict

from procti_jax.runtime import sharding


class Saver:
    """Writes in a thread of its own, so that a slow disk does not leave the devices idle."""

    def __init__(self, train: ConfigDict) -> None:
        self._steps, self._seconds = train.checkpoint_every, train.checkpoint_seconds
        self._last = time.monotonic()
        self._thread = ThreadPoolExecutor(1, "checkpoints")
        self._writing: list[Future[None]] = []

    def due(self, steps: list[int]) -> list[bool]:
        """Whether each run, at its step, should be saved. With several hosts, all must call it."""
        if self._steps:
            return [step % self._steps == 0 for step in steps]
        return [bool(sharding.agree(time.monotonic() - self._last >= self._seconds))] * len(steps)

    def start(self, writes: list[Callable[[], None]]) -> None:
        """Begin these, once the earlier ones have ended."""
        self._wait()
        self._writing = [self._thread.submit(write) for write in writes]
        self._last = time.monotonic()

    def rehearse(self, work: Callable[[], object]) -> None:
        """Do some of a write's work ahead of it. If that fails, so will the write."""
        self._thread.submit(work)

    def check(self) -> None:
        """Raise the error of a write that has failed, so that no more work is done which cannot be kept."""
        if self._writing and all(write.done() for write in self._writing):
            self._wait()

    def close(self) -> None:
        """Finish what is being written."""
        self._thread.shutdown()
        self._wait()

    def _wait(self) -> None:
        writing, self._writing = self._writing, []
        for write in writing:
            write.result()
