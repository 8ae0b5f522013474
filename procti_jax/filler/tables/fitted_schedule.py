"""The schedules of a fitted table, kept for later ones that may be too short to show them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from procti_jax.filler.core.panel import CellMask
from procti_jax.filler.tables.schedule import LONGEST_MONTH, TAKES_TURNS, ReadingSchedule, Slots, taking_turns
from procti_jax.filler.tables.time.grid import TimeGrid
from procti_jax.filler.tables.time.steps import DAY

_REASON = "the table that the model was fitted on has no readings at those times"
# A place in a cycle is off if it was so this share of the time, and at least this often.
_SHARE_OFF, _FEWEST_TIMES = 0.9, 2
# A schedule is dropped once this share of the cells that it puts off have had a reading.
_BROKEN = 0.2


def _places(grid: TimeGrid) -> Iterator[Slots]:
    """Each slot's place in the day, the week, the month and the year."""
    if grid.step is not None and grid.wall is not None:
        size = min(grid.step.size, DAY) if grid.step.unit == "us" else DAY
        # A quarter of a step, so that stamps which jitter keep their place.
        micros = grid.wall.astype(np.int64) + size // 4
        yield from (micros % (days * DAY) // size for days in (1, 7))
        months = grid.wall.astype("datetime64[M]")
        yield (day := (grid.wall.astype("datetime64[D]") - months).astype(int))
        yield months.astype(int) % 12 * LONGEST_MONTH + day


class FittedSchedule(NamedTuple):
    """It is saved as JSON."""

    # A series, a column, a cycle's number in `_places`, and the places that are off, as the bits of a hexadecimal text.
    off: Sequence[tuple[str, str, int, str]] = ()
    # Pairs of columns that take turns, as tariffs do.
    turns: Sequence[Sequence[str]] = ()

    @classmethod
    def of(
        cls, off: CellMask, seen: CellMask, grid: TimeGrid, series: list[str], columns: list[str]
    ) -> "FittedSchedule":
        """From the cells that are `off` a table's schedule by the calendar, and those that have a reading."""
        found, left = [], off.copy()
        for cycle, places in enumerate(_places(grid) if off.any() else ()):
            for name, slots in zip(series, grid.series_slots, strict=True):
                for column in np.flatnonzero(left[slots].any(axis=0)):
                    own = places[slots]
                    times, new = np.bincount(own, off[slots, column]), np.bincount(own, left[slots, column])
                    if (is_off := (times >= _SHARE_OFF * np.bincount(own)) & (new >= _FEWEST_TIMES)).any():
                        found.append((name, columns[column], cycle, np.packbits(is_off).tobytes().hex()))
                        left[slots, column] &= ~is_off[own]
        return cls(found, [(columns[one], columns[other]) for one, other in taking_turns(seen, grid.lengths)])

    def apply(
        self, schedule: ReadingSchedule, seen: CellMask, grid: TimeGrid, series: list[str], columns: dict[str, int]
    ) -> None:
        """Take the cells that the fitted table would have had empty out of a later table's `schedule`."""
        places, slots_of = list(_places(grid)), dict(zip(series, grid.series_slots, strict=True))
        for name, column, cycle, bits in self.off if places else ():
            if (slots := slots_of.get(name)) and column in columns:
                is_off = np.flatnonzero(np.unpackbits(np.frombuffer(bytes.fromhex(bits), np.uint8)))
                cells = slots, columns[column]
                schedule.leave(_unless_broken(np.isin(places[cycle][slots], is_off), seen[cells]), _REASON, cells)
        for one, other in (pair for pair in self.turns if set(pair) <= columns.keys()):
            for slots in slots_of.values():
                cells = slots, columns[one]
                schedule.leave(_unless_broken(seen[slots, columns[other]], seen[cells]), TAKES_TURNS, cells)


def _unless_broken(off: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return off & ~seen & (np.cumsum(off & seen) <= _BROKEN * np.cumsum(off))
