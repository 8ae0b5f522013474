"""The day, month or other period that each row falls in."""

import numpy as np
from jaxtyping import Int

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.time.stamps import TIME, Times
from procti_jax.filler.tables.time.steps import given_step

_WORDS = {"hour": "1h", "hourly": "1h", "day": "1D", "daily": "1D", "week": "1W", "weekly": "1W", "quarter": "QS"}
# Weeks, and all shorter periods, are counted from a Monday at midnight.
_MONDAY = np.datetime64("1970-01-05", "us")


def period_bounds(wall: Times | None, lengths: Int[np.ndarray, " series"], per: str) -> tuple[np.ndarray, np.ndarray]:
    """Its start and end, as times on the table's own clock; or, for periods of so many rows, as a series' rows."""
    if per.isdecimal() and 0 < (size := int(per[:20])) < 2**31:
        starts = (np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)) // size * size
        return starts, starts + size
    refusal = f"--per {per!r} is not a period. Write day, week, month, quarter, year, or one like 6h."
    if per.isdecimal() or (step := given_step(_WORDS.get(per.lower(), per), refusal)).unit == "business day":
        raise ProctiError(refusal)
    if wall is None:
        raise ProctiError("The table has no dates. Name them with --time, or give --per as a number of rows.")
    if step.unit == "month":
        months = (step.ticks(wall) // step.size * step.size).astype("datetime64[M]")
        return months.astype(TIME), (months + step.size).astype(TIME)
    starts = wall - (wall - _MONDAY) % np.timedelta64(step.size, "us")
    return starts, starts + np.timedelta64(step.size, "us")
