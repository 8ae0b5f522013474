"""A table's times, and the way to write more of them as it does."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from procti_jax.filler.tables.source import as_text, is_text
from procti_jax.filler.tables.time import stamps
from procti_jax.filler.tables.time.stamps import EPOCH, TIME, Times
from procti_jax.filler.tables.time.zones import Offsets

# For each time column, new cells as values and as text.
WrittenTimes = dict[int, tuple[np.ndarray, list[str]]]
_ELAPSED = r"^(?:(\d{1,5})( days?,? |d ?|\.))?(\d{1,6}):([0-5]\d)(?::([0-5]\d))?([.,]\d{1,9})?$"
_DAY = 86_400


class Timeline(NamedTuple):
    """One way in which a table states its time: the columns, the times, and how to write new ones."""

    positions: tuple[int, ...]
    wall: Times
    # From new wall times, and the rows that they are modelled on, to cells.
    write: Callable[[Times, np.ndarray], WrittenTimes]
    offsets: Offsets = Offsets()
    # False for a bare count (of hours in a ward, say), which `wall` holds as seconds.
    calendar: bool = True
    format: str = ""
    # True where neither the user nor the columns' names call it a time.
    guessed: bool = False


def from_typed(position: int, column: pd.Series) -> Timeline:
    """The timeline of a column that already holds dates."""
    if column.dtype.kind != "M":
        zoned = any(getattr(moment, "tzinfo", None) for moment in column)
        column = pd.to_datetime(column, errors="coerce", utc=zoned)
    if column.dt.tz is None:
        return Timeline((position,), column.to_numpy(TIME), lambda new, _: {position: (new, list(map(str, new)))})
    wall = column.dt.tz_localize(None).to_numpy(TIME)
    offset = wall - column.dt.tz_convert(None).to_numpy(TIME)

    def write(times: Times, like: np.ndarray) -> WrittenTimes:
        return {position: (times - offset[like], list(map(str, times)))}

    return Timeline((position,), wall, write, Offsets(offset.astype("timedelta64[s]").astype(np.int64)))


def from_text(position: int, reading: stamps.Reading) -> Timeline:
    wall, offsets, write, layout, _ = reading
    return Timeline((position,), wall, lambda new, like: {position: (new, write(new, like))}, offsets, format=layout)


def from_columns(positions: list[int], columns: list[pd.Series], layout: str) -> list[Timeline]:
    """The timeline of several columns, if the user's format describes them with a blank between each two."""
    texts = [as_text(column) for column in columns]
    (reading,) = stamps.read_with_format(texts[0].str.cat(texts[1:], " ").str.strip(), layout)[:1]
    ends = np.cumsum([0, *(len(max(one.iloc[:100], key=len).split()) for one in texts)])

    def write(times: Times, like: np.ndarray) -> WrittenTimes:
        words = [text.split() for text in reading.write(times, like)]
        parts = ([" ".join(own[start:end]) for own in words] for start, end in zip(ends, ends[1:], strict=False))
        return {position: (np.array(part), part) for position, part in zip(positions, parts, strict=True)}

    timeline = Timeline(tuple(positions), reading.wall, write, reading.offsets, format=layout)
    return [timeline] * bool(np.isnat(reading.wall).mean() < 1 / 2 and len(layout.split()) >= len(positions))


def with_clock(date: Timeline, position: int, clock: stamps.Reading) -> Timeline:
    """A date's timeline, with the time of day from another column."""

    def write(times: Times, like: np.ndarray) -> WrittenTimes:
        days, texts = (times - clock.lag).astype("datetime64[D]").astype(TIME), clock.write(times, like)
        return date.write(days, like) | {position: (np.array(texts), texts)}

    return date._replace(positions=(*date.positions, position), wall=clock.wall, write=write, offsets=clock.offsets)


def from_elapsed(position: int, column: pd.Series) -> Timeline | None:
    """Time since an admission or the start of a run, or by a clock that wraps at midnight; None if it is not that."""
    if column.dtype.kind == "m":
        wall = EPOCH + column.to_numpy("timedelta64[us]")
        return Timeline(
            (position,), wall, lambda new, _: {position: (new - EPOCH, list(map(str, new - EPOCH)))}, calendar=False
        )
    if not is_text(column) or as_text(column.iloc[:: 1 + len(column) // 50]).str.match(_ELAPSED).mean() < 0.8:
        return None
    parts = as_text(column).str.extract(_ELAPSED).fillna("")
    days, hours, minutes, seconds, fraction = (
        parts[index].str.replace(",", ".").replace("", "0").astype(float).to_numpy() for index in (0, 2, 3, 4, 5)
    )
    known = parts[2].ne("").to_numpy(bool)
    total = np.where(known, _DAY * days + 3600 * hours + 60 * minutes + seconds + fraction, np.nan)
    steps = np.diff(total[known])
    back, usual = steps < -_DAY / 2, np.median(steps[steps > 0]) if (steps > 0).any() else 0
    # A new patient starts again from zero too, but not one step after the last reading.
    wraps = bool(total[known].max() < _DAY and back.any() and (steps[back] + _DAY <= 6 * usual).all())
    total[known] += _DAY * np.append(0, np.cumsum(back)) * wraps
    day_mark, width, digits = max(parts[1], key=len), int(parts[2][known].str.len().min()), parts[5].str.len().max()

    def write(times: Times, like: np.ndarray) -> WrittenTimes:
        texts = []
        for micros in (times - EPOCH).astype(np.int64).tolist():
            minutes, second = divmod(micros // 10**6, 60)
            day, hour = divmod(minutes // 60, 24) if day_mark or wraps else (0, minutes // 60)
            text = f"{day}{day_mark}" * bool(day_mark) + f"{hour:0{width}}:{minutes % 60:02}"
            texts.append(text + f":{second:02}" * bool(parts[4].iloc[like[0]]) + f".{micros % 10**6:06}"[:digits])
        return {position: (np.array(texts), texts)}

    return Timeline((position,), EPOCH + np.round(total * 1e6).astype("timedelta64[us]"), write, calendar=False)
