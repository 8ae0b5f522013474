"""Laying a table's rows on a regular grid, series after series, with room for the rows that it lacks."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from procti_jax.errors import ProctiError
from procti_jax.tables import daylight, limits
from procti_jax.tables.stamps import TIME, Times
from procti_jax.tables.timelines import Timeline

_DAY = 86_400 * 10**6
_MONTH = 2_629_746 * 10**6
_MONTHS = {"m": 1, "me": 1, "ms": 1, "month": 1, "monthly": 1, "q": 3, "qe": 3, "qs": 3, "quarterly": 3}
_MONTHS |= dict.fromkeys(("y", "ye", "ys", "a", "year", "yearly"), 12)
# A jump this long is doubted if it also outnumbers all the rows there are.
_DOUBTFUL_JUMP = 2000


class Step(NamedTuple):
    size: int
    # "us", "month" or "business day".
    unit: str = "us"

    @property
    def seconds(self) -> float:
        return self.size * {"us": 1, "month": _MONTH, "business day": _DAY}[self.unit] / 1e6

    @property
    def label(self) -> str:
        return str(datetime.timedelta(microseconds=self.size)) if self.unit == "us" else f"{self.size} {self.unit}"

    def ticks(self, times: Times) -> Int[np.ndarray, " row"]:
        if self.unit == "business day":
            return np.busday_count(np.datetime64("1970-01-01"), times.astype("datetime64[D]"))
        return times.astype("datetime64[M]" if self.unit == "month" else TIME).astype(np.int64)

    def after(self, times: Times, steps: Int[np.ndarray, " row"], *, month_ends: bool) -> Times:
        if self.unit == "us":
            return times + (steps * self.size).astype("timedelta64[us]")
        days, months = times.astype("datetime64[D]"), times.astype("datetime64[M]")
        if self.unit == "business day":
            return np.busday_offset(days, steps * self.size, roll="backward") + (times - days)
        last = (months + steps * self.size + 1).astype("datetime64[D]") - 1
        same_day = (months + steps * self.size).astype("datetime64[D]") + (days - months)
        return (last if month_ends else np.minimum(same_day, last)) + (times - days)


@dataclass(frozen=True)
class Grid:
    # Each source row's place on the grid. Repeated rows share one.
    slot: Int[np.ndarray, " row"]
    lengths: Int[np.ndarray, " series"]
    # For each place: its source row, or the last one before it.
    origin: Int[np.ndarray, " slot"]
    # For each place: its time, steady through daylight-saving changes, and as the file would write it.
    times: Times | None = None
    wall: Times | None = None
    step: Step | None = None
    notices: tuple[str, ...] = ()

    @property
    def inserted(self) -> np.ndarray:
        return self.slot[self.origin] != np.arange(len(self.origin))


def in_file_order(series: Int[np.ndarray, " row"]) -> Grid:
    order = np.argsort(series, kind="stable")
    return Grid(np.argsort(order), np.bincount(series), order)


def _given_step(freq: str, calendar: bool) -> Step:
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
    except ValueError:
        step = Step(0)
    if step.size <= 0:
        raise ProctiError(
            f"--freq {freq!r} is not a time step. Write one like 10min, 1h, 1D, B (business days), MS or none."
        )
    return step


def _typical(gaps: Int[np.ndarray, " gap"]) -> int:
    sizes, counts = np.unique(gaps, return_counts=True)
    if counts.max() >= 0.4 * len(gaps):
        return int(sizes[counts.argmax()])
    # Stamps that jitter have no commonest step; take the round number that they jitter about.
    median = float(np.median(gaps))
    round_ones = np.array([1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600, 10800, 21600, 86400]) * 10**6
    nearest = int(round_ones[np.abs(np.log(round_ones / median)).argmin()])
    return nearest if abs(nearest / median - 1) < 0.05 else int(median)


def _inferred_step(times: Times, follows: np.ndarray, calendar: bool) -> Step | None:
    """`times` is sorted within each series, and `follows` is true between different times of one series."""
    gaps = np.diff(times).astype(np.int64)[follows]
    if not len(gaps):
        return None
    step = Step(_typical(gaps))
    if calendar and gaps.min() >= 26 * _DAY and not (gaps % (7 * _DAY) == 0).all():
        step = Step(max(1, _typical(np.diff(Step(1, "month").ticks(times))[follows])), "month")
    elif calendar and step.size == _DAY and np.is_busday(times.astype("datetime64[D]")).all():
        step = Step(1, "business day") if (gaps == 3 * _DAY).any() else step
    multiples = np.diff(step.ticks(times))[follows] / step.size
    return step if (np.abs(multiples - np.maximum(np.round(multiples), 1)) < 0.2).mean() >= 0.85 else None


def _steady(timeline: Timeline, series: np.ndarray) -> tuple[Times, Callable[[Times, np.ndarray], Times], list[str]]:
    """Times that daylight saving does not disturb, and the way back to wall times."""
    wall = timeline.wall
    distinct = np.unique(wall)
    within_days = timeline.calendar and len(distinct) > 1 and np.median(np.diff(distinct).astype(np.int64)) < _DAY / 2
    if timeline.offset is not None:
        offset = timeline.offset.astype("timedelta64[s]")
        # Daily stamps keep either their local hour or their UTC one.
        local_hours, utc_hours = (len(np.unique(t.astype(np.int64) % _DAY)) for t in (wall, wall - offset))
        if within_days or utc_hours < local_hours:
            return wall - offset, lambda times, like: times + offset[like], []
    elif within_days and (found := daylight.to_standard(wall, series)):
        standard, zone = found
        notice = f"The clock changes for daylight saving, as in {zone}; those hours are not gaps or repeats."
        return standard, lambda times, _: daylight.to_wall(times, zone), [notice]
    return wall, lambda times, _: times, []


class Spacing:
    """How far apart a table's rows are. Cheap to make, so that rival readings of its dates can be compared."""

    def __init__(self, timeline: Timeline, series: Int[np.ndarray, " row"], freq: str | None) -> None:
        steady, self._to_wall, self._notices = _steady(timeline, series)
        self._order = np.lexsort((steady, series))
        self._times, self._series = steady[self._order], series[self._order]
        same_series, later = np.diff(self._series) == 0, np.diff(self._times) > np.timedelta64(0)
        if freq:
            self.step = None if freq.lower() == "none" else _given_step(freq, timeline.calendar)
        elif (step := _inferred_step(self._times, same_series & later, timeline.calendar)) is None:
            self.step = None
            self._notices.append("The times are irregular, so rows count as evenly spaced; --freq sets a step.")
        else:
            self.step = step
        steps = np.round(np.diff(self.step.ticks(self._times)) / self.step.size) if self.step else 1
        self._advance = np.where(same_series, later * np.maximum(steps, 1), 1).astype(np.int64)
        self.absent_rows = int(np.maximum(self._advance - 1, 0).sum())

    def grid(self, place: Callable[[int], str]) -> Grid:
        self._check_limits(place)
        slots = np.append(0, np.cumsum(self._advance))
        slot = np.empty_like(slots)
        slot[self._order] = slots
        places = np.arange(slots[-1] + 1)
        before = np.searchsorted(slots, places, side="right") - 1
        times = self._times[before]
        if self.step:
            days = self._times.astype("datetime64[D]")
            month_ends = bool(((days + 1).astype("datetime64[M]") != days.astype("datetime64[M]")).all())
            ahead = places - slots[before]
            times = np.where(ahead > 0, self.step.after(times, ahead, month_ends=month_ends), times)
        origin = self._order[before]
        lengths = np.bincount(self._series[before])
        return Grid(slot, lengths, origin, times, self._to_wall(times, origin), self.step, tuple(self._notices))

    def _check_limits(self, place: Callable[[int], str]) -> None:
        rows, jump = len(self._times), int(self._advance.max(initial=0))
        if jump > max(_DOUBTFUL_JUMP, rows) or self.absent_rows > min(
            limits.MAX_INSERTED_ROWS, 20 * rows + _DOUBTFUL_JUMP
        ):
            at = int(self._advance.argmax())
            ends = [f"{pd.Timestamp(self._times[i])} ({place(self._order[i])})" for i in (at, at + 1)]
            raise ProctiError(
                f"A regular grid would need {self.absent_rows:,} more rows beside the {rows:,} there are; the "
                f"longest jump is from {ends[0]} to {ends[1]}. Correct a mistyped time, give the right step with "
                "--freq, or take the rows as they are with --freq none."
            )
