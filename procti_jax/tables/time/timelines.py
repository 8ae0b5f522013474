"""A table's times, and the way to write more of them as it does."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from procti_jax.tables.time import stamps
from procti_jax.tables.time.stamps import TIME, Stamps, Times

# For each time column, new cells as values and as text.
Cells = dict[int, tuple[np.ndarray, list[str]]]


class Timeline(NamedTuple):
    positions: tuple[int, ...]
    wall: Times
    # From new wall times, and the rows that they are modelled on, to cells.
    write: Callable[[Times, np.ndarray], Cells]
    # Seconds ahead of UTC, where known.
    offset: np.ndarray | None = None
    # False for a bare count (of hours in a ward, say), which `wall` holds as seconds.
    calendar: bool = True
    format: str = ""


def from_typed(position: int, column: pd.Series) -> Timeline:
    if column.dt.tz is None:
        return Timeline((position,), column.to_numpy(TIME), lambda new, _: {position: (new, list(map(str, new)))})
    wall = column.dt.tz_localize(None).to_numpy(TIME)
    offset = wall - column.dt.tz_convert(None).to_numpy(TIME)

    def write(times: Times, like: np.ndarray) -> Cells:
        return {position: (times - offset[like], list(map(str, times)))}

    return Timeline((position,), wall, write, offset.astype("timedelta64[s]").astype(np.int64))


def from_text(position: int, reading: stamps.Reading) -> Timeline:
    def write(times: Times, like: np.ndarray) -> Cells:
        return {position: (times, reading.write(times, like))}

    return Timeline((position,), reading.wall, write, reading.offset, format=reading.format)


def with_clock(date: Timeline, position: int, clock: Stamps) -> Timeline:
    def write(times: Times, like: np.ndarray) -> Cells:
        texts = clock.write_clock(times, like)
        return date.write(times.astype("datetime64[D]").astype(TIME), like) | {position: (np.array(texts), texts)}

    wall = np.where(clock.has_clock, date.wall + clock.time_of_day, np.datetime64("NaT"))
    return Timeline((*date.positions, position), wall, write, clock.offset, format=date.format)
