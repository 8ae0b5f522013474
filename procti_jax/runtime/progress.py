"""Showing how far a long task has come: a bar on a terminal, and a line now and then anywhere else."""

import logging
import time
from typing import Any, Self

from tqdm.auto import tqdm

from procti_jax.runtime.notices import duration

_log = logging.getLogger(__name__)
_SECONDS_WITHOUT_A_BAR = 3
_SECONDS_BETWEEN_LINES = 60


class Progress:
    """It shows nothing unless the package's logger is set to INFO, and nothing for a task that is soon done."""

    def __init__(self, task: str, total: int, unit: str, *, done: int = 0, shown: bool = True) -> None:
        self._task = task
        self._total = total
        self._done = done
        self._shown = shown and _log.isEnabledFor(logging.INFO)
        # `disable=None` hides the bar where it would only litter a log file.
        style: dict[str, Any] = {"leave": False, "unit_scale": total > 9999, "delay": _SECONDS_WITHOUT_A_BAR}
        self.bar = tqdm(desc=task, total=total, initial=done, unit=unit, disable=None if self._shown else True, **style)
        # The pace is taken from the first count on, since that one may include compiling.
        self._last_line: tuple[float, int] | None = None

    def advance(self, count: int = 1) -> None:
        """Count `count` more units as done."""
        self.bar.update(count)
        self._done += count
        self._last_line = self._last_line or (time.monotonic(), self._done)
        then, done_then = self._last_line
        elapsed = time.monotonic() - then
        if (
            self._shown
            and self.bar.disable
            and elapsed >= _SECONDS_BETWEEN_LINES
            and done_then < self._done < self._total
        ):
            left = elapsed / (self._done - done_then) * (self._total - self._done)
            _log.info("%s: %d%% done, about %s left.", self._task, 100 * self._done / self._total, duration(left))
            self._last_line = time.monotonic(), self._done

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.bar.close()
