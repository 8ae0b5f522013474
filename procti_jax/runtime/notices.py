"""Progress and notices go through `logging`; the two commands show them on standard error."""

import logging
import sys
from collections.abc import Sequence


def show_notices(level: int = logging.INFO) -> None:
    """Send the package's log to standard error."""
    logger = logging.getLogger("procti_jax")
    logger.handlers = [logging.StreamHandler(sys.stderr)]
    logger.setLevel(level)
    logger.propagate = False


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
