"""Progress and notices go through `logging`; the two commands show them on standard error."""

import logging
import sys
from collections.abc import Sequence
from typing import Any

_SECONDS_WITHOUT_A_BAR = 3


def show_notices(level: int = logging.INFO) -> None:
    """Send the package's log to standard error."""
    logger = logging.getLogger("procti_jax")
    logger.handlers = [logging.StreamHandler(sys.stderr)]
    logger.setLevel(level)
    logger.propagate = False


def progress_bar(task: str, total: int, unit: str) -> Any:
    """A tqdm bar that appears only if the task takes a while, and that leaves no trace."""
    from tqdm.auto import tqdm

    # `disable=None` hides the bar where it would only litter a log file.
    disable = None if logging.getLogger("procti_jax").isEnabledFor(logging.INFO) else True
    return tqdm(
        desc=task, total=total, leave=False, disable=disable, unit=unit, unit_scale=True, delay=_SECONDS_WITHOUT_A_BAR
    )


def duration(seconds: float) -> str:
    """A time in seconds, minutes or hours, whichever reads best."""
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} hours"


def listed(names: Sequence[str], most: int = 6) -> str:
    """Quoted names with commas between them; past `most`, only their number."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
