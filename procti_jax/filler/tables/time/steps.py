"""Steps and periods of time: as the user gives them, or as a table's times suggest."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.time.stamps import TIME, Times

DAY = 86_400 * 10**6
ROUND_STEPS = np.array([1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600, 10800, 21600, 86400]) * 10**6
_MONTH = 2_629_746 * 10**6
_LONGEST_SECONDS = 1e10
_MONTHS = {"m": 1, "me": 1, "ms": 1, "month": 1, "monthly": 1, "q": 3, "qe": 3, "qs": 3, "quarterly": 3}
_MONTHS |= dict.fromkeys(("y", "ye", "ys", "a", "year", "yearly"), 12)
_WORDS = {"hour": "1h", "hourly": "1h", "day": "1D", "daily": "1D", "week": "1W", "weekly": "1W", "quarter": "QS"}
# Weeks, and all shorter periods, are counted from a Monday at midnight.
_MONDAY = np.datetime64("1970-01-05", "us")


class Step(NamedTuple):
    """The time from one row to the next."""

    size: int
    # "us", "month" or "business day".
    unit: str = "us"

    @property
    def seconds(self) -> float:
        """Its length, which for months is an average."""
        return self.size * {"us": 1, "month": _MONTH, "business day": DAY}[self.unit] / 1e6

    @property
    def label(self) -> str:
        """Its length, in words for a message."""
        return str(datetime.timedelta(microseconds=self.size)) if self.unit == "us" else f"{self.size} {self.unit}"

    def ticks(self, times: Times) -> Int[np.ndarray, " row"]:
        """The times as counts of its unit."""
        if self.unit == "business day":
            return np.busday_count(np.datetime64("1970-01-01"), times.astype("datetime64[D]"))
        return times.astype("datetime64[M]" if self.unit == "month" else TIME).astype(np.int64)

    def after(self, times: Times, steps: Int[np.ndarray, " row"], *, month_ends: bool) -> Times:
        """Each time, so many steps later."""
        if self.unit == "us":
            return times + (steps * self.size).astype("timedelta64[us]")
        days, months = times.astype("datetime64[D]"), times.astype("datetime64[M]")
        if self.unit == "business day":
            return np.busday_offset(days, steps * self.size, roll="backward") + (times - days)
        last = (months + steps * self.size + 1).astype("datetime64[D]") - 1
        same_day = (months + steps * self.size).astype("datetime64[D]") + (days - months)
        return (last if month_ends else np.minimum(same_day, last)) + (times - days)


def given_step(freq: str, refusal: str, *, calendar: bool = True) -> Step:
    """The step that a text such as 10min means."""
    match = re.fullmatch(r"(\d*\.?\d*)\s*([A-Za-z]*)", freq.strip())
    try:
        size, unit = (float(match[1] or 1), match[2]) if match else (0.0, "")
        if unit.lower() == "b":
            step = Step(int(size), "business day")
        elif unit.lower() in _MONTHS and unit not in ("m", "ms"):
            step = Step(int(size) * _MONTHS[unit.lower()], "month")
        else:
            name = {"d": "D", "w": "W", "t": "min", "": "" if calendar else "s"}.get(unit.lower(), unit.lower())
            step = Step(pd.Timedelta(f"{size}{name}").value // 1000)
    except (ValueError, OverflowError):
        step = Step(0)
    if not 0 < step.seconds < _LONGEST_SECONDS:
        raise ProctiError(refusal)
    return step


def _typical(gaps: Int[np.ndarray, " gap"]) -> int:
    sizes, counts = np.unique(gaps, return_counts=True)
    if counts.max() >= 0.4 * len(gaps):
        return int(sizes[counts.argmax()])
    # Stamps that jitter have no commonest step; take the round number that they jitter about.
    median = float(np.median(gaps))
    nearest = int(ROUND_STEPS[np.abs(np.log(ROUND_STEPS / median)).argmin()])
    return nearest if abs(nearest / median - 1) < 0.05 else int(median)


def inferred_step(times: Times, follows: np.ndarray, calendar: bool) -> Step | None:
    """`times` is sorted within each series, and `follows` is true between different times of one series."""
    gaps = np.diff(times).astype(np.int64)[follows]
    if not len(gaps):
        return None
    step = Step(_typical(gaps))
    if calendar and gaps.min() >= 26 * DAY and not (gaps % (7 * DAY) == 0).all():
        step = Step(max(1, _typical(np.diff(Step(1, "month").ticks(times))[follows])), "month")
    elif calendar and step.size == DAY and np.is_busday(times.astype("datetime64[D]")).all():
        step = Step(1, "business day") if (gaps == 3 * DAY).any() else step
    multiples = np.diff(step.ticks(times))[follows] / step.size
    return step if (np.abs(multiples - np.maximum(np.round(multiples), 1)) < 0.2).mean() >= 0.85 else None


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
