"""Progress and notices go through `logging`; the two commands show them on standard error."""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any, TextIO

_ECHO_SECONDS = 0.5


def show_notices(level: int = logging.INFO) -> None:
    """Send the package's log to standard error."""
    logger = logging.getLogger("procti_jax")
    logger.handlers = [logging.StreamHandler(sys.stderr)]
    logger.setLevel(level)
    logger.propagate = False


class _MainThreadOnly:
    def __init__(self, stream: TextIO) -> None:
        self._stream, self.is_on = stream, True

    def write(self, text: str) -> int:
        is_dropped = self.is_on and threading.current_thread() is not threading.main_thread()
        return len(text) if is_dropped else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _is_no_echo(record: logging.LogRecord) -> bool:
    return "run() raised an exception" not in record.getMessage()


def _is_no_forgotten_read(record: logging.LogRecord) -> bool:
    """A task that has failed is reported whenever it is collected, which may be long after the refusal."""
    return "tensorstore" not in str(record.exc_info and record.exc_info[1])


@contextlib.contextmanager
def without_echoes() -> Iterator[None]:
    """When one of Orbax's reads or writes fails, each of the hundreds under way prints a traceback from its thread."""
    stream: Any = _MainThreadOnly(sys.stderr)
    logging.getLogger("absl").addFilter(_is_no_echo)
    logging.getLogger("asyncio").addFilter(_is_no_forgotten_read)
    try:
        with contextlib.redirect_stderr(stream):
            try:
                yield
            except Exception:
                time.sleep(_ECHO_SECONDS)
                raise
    finally:
        # A log's handler may have kept it.
        stream.is_on = False


def duration(seconds: float) -> str:
    """A time in seconds, minutes or hours, whichever reads best."""
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} hours"


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "2,500 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int = 6) -> str:
    """Quoted names with commas between them; past `most`, only their number."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
