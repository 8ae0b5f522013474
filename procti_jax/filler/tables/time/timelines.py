"""A table's times, and the way to write more of them as it does."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from procti_jax.filler.tables.source import as_text
from procti_jax.filler.tables.time import stamps
from procti_jax.filler.tables.time.stamps import TIME, Times
from procti_jax.filler.tables.time.zones import Offsets

# For each time column, new cells as values and as text.
WrittenTimes = dict[int, tuple[np.ndarray, list[str]]]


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
