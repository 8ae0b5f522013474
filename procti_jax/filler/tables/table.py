"""A table, understood: its time, its series, and the columns to fill."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from procti_jax.data.series import Series
from procti_jax.errors import ProctiError
from procti_jax.filler.tables.columns import held
from procti_jax.filler.tables.columns.measurements import Measurement, VariableColumn
from procti_jax.filler.tables.fitted_schedule import FittedSchedule
from procti_jax.filler.tables.options import FittedSchema
from procti_jax.filler.tables.schedule import ReadingSchedule
from procti_jax.filler.tables.source import Source
from procti_jax.filler.tables.time.grid import TimeGrid
from procti_jax.filler.tables.time.stamps import Times
from procti_jax.filler.tables.time.timelines import Timeline

_UNCHANGED = "a state is written only when it changes"
NO_EVENT = "they hold scattered amounts, so an empty cell may mean none"


@dataclass(frozen=True)
class Table:
    """A source, with the role of each of its columns and the place of each row on a regular grid."""

    source: Source
    columns: dict[str, Measurement]
    ids: tuple[int, ...]
    # The first places the rows; any others restate the time, and are only written into inserted rows.
    timelines: tuple[Timeline, ...]
    grid: TimeGrid
    # The other columns' names, and what each is.
    untouched: dict[str, str]
    notices: tuple[str, ...]
    variables: VariableColumn | None
    schema: FittedSchema
    # Those that the user gave, and the states and events.
    kinds: dict[str, str]
    fill: str = "all"
    # Columns that inform the fill and are not filled, on the grid.
    helpers: dict[str, Float[np.ndarray, " slot"]] = field(default_factory=dict)
    # The same as they were known at each time, where that differs.
    past_helpers: dict[str, Float[np.ndarray, " slot"]] = field(default_factory=dict)
    # The columns in which an empty cell may mean none.
    occasional: tuple[str, ...] = ()
    guessed_states: tuple[str, ...] = ()
    # Those that a model reads with 0 in their empty cells, although the user has not asked for that.
    unnamed_events: tuple[str, ...] = ()
    # From a fitted model: its names for the series, the number of them that have no row here, and its schedules.
    series_labels: tuple[str, ...] = ()
    added_series: int = 0
    fitted_schedule: FittedSchedule | None = None
    # Whether later rows must not change the schedule of earlier ones, so that the fitted one alone counts.
    keeps_schedule: bool = False
    given_schedule: ReadingSchedule | None = None
    # By column: each series' state just before the table.
    earlier_states: dict[str, Float[np.ndarray, " series"]] = field(default_factory=dict)

    @cached_property
    def values(self) -> Float[np.ndarray, "slot column"]:
        """The readings on the grid. A state holds its last value and events are otherwise 0, so neither has gaps."""
        values = self.readings.copy() if self.of_kind("state") or self.of_kind("events") else self.readings
        for name, earlier in self.earlier_states.items():
            first = self.grid.first_slots, self.places[name]
            values[first] = np.where(np.isnan(values[first]), earlier, values[first])
        for place in self.of_kind("state"):
            values[:, place] = held.carried(values[:, place], self.grid.lengths)
        for place in self.of_kind("events"):
            values[:, place] = np.nan_to_num(values[:, place])
        return values

    @property
    def follows_schedule(self) -> bool:
        """Whether to fill only where a column's schedule expects a reading."""
        return self.fill != "all"

    def of_kind(self, kind: str) -> list[int]:
        """The places of the columns that were said or found to be of this kind."""
        return [self.places[name] for name, own in self.kinds.items() if own == kind and name in self.places]

    @cached_property
    def schedule(self) -> ReadingSchedule:
        """Which cells are to be filled if they are empty, and why the others are not."""
        if self.given_schedule:
            return self.given_schedule
        schedule = ReadingSchedule.always(self.readings.shape)
        if self.grid.fine_step:
            schedule.leave(self.grid.inserted[:, None], "the times are uneven")
        elif self.follows_schedule and not self.grid.upsampled:
            has_row = ~np.column_stack([*map(self.lacks_row, self.places.values())]) if self.variables else None
            seen = ~np.isnan(self.readings)
            if not self.keeps_schedule:
                schedule = ReadingSchedule.learn(seen, has_row, self.grid, self.has_calendar)
            if self.fitted_schedule:
                self.fitted_schedule.apply(schedule, seen, self.grid, self.series_names(), self.places)
            schedule.reason_of_cell[:, self.of_kind("state") + self.of_kind("events")] = 0
            for place in self.of_kind("state"):
                schedule.leave(self.lacks_row(place), _UNCHANGED, np.s_[:, place])
        if self.fill == "recorded":
            schedule.leave(self.unrecorded[:, None], "no series has a row at those times")
        for name in self.unnamed_events + self.occasional * self.follows_schedule:
            if name in self.places:
                schedule.leave(np.isnan(self.readings[:, self.places[name]]), NO_EVENT, np.s_[:, self.places[name]])
        return schedule

    @property
    def unrecorded(self) -> Bool[np.ndarray, " slot"]:
        """True at the times at which no series has a row."""
        times = self.grid.inserted if self.grid.times is None else self.grid.times
        return ~np.isin(times, times[~self.grid.inserted])

    def schedule_to_keep(self, slots: Bool[np.ndarray, " slot"] | None = None) -> FittedSchedule:
        """What a model remembers of `schedule`; or of the one that only the first `slots` of each series show."""
        if not self.follows_schedule or self.grid.fine_step or self.grid.upsampled:
            return FittedSchedule()
        grid, seen, names = self.grid, ~np.isnan(self.values), self.series_names()
        if slots is not None:
            grid, seen, names = grid.among(slots), seen[slots], [names[n] for n in np.unique(grid.series[slots])]
        schedule = self.schedule if slots is None else ReadingSchedule.learn(seen, None, grid, self.has_calendar)
        off = ~schedule.expected & ~schedule.because(NO_EVENT) & self.has_calendar
        return FittedSchedule.of(off & ~seen, seen, grid, names, list(self.columns))

    def occasional_among(self, slots: Bool[np.ndarray, " slot"]) -> list[str]:
        """The columns in which, to judge by these slots, an empty cell may mean none."""
        slots = slots & ~self.grid.between_rows
        absent = np.column_stack([self.lacks_row(place)[slots] for place in self.places.values()])
        found = held.occasional(self.readings[slots], absent, np.bincount(self.grid.series[slots]))
        return [list(self.columns)[place] for place in found]

    def ids_at(self, position: int, slots: Int[np.ndarray, " cell"]) -> pd.Series:
        """What an id column holds at these slots, or would in a row that is added there."""
        ids = self.source.columns[position].iloc[self.grid.origin[slots]]
        series = self.grid.series[slots]
        is_added = series >= len(self.grid.lengths) - self.added_series
        return ids.astype(object).mask(is_added, np.take(self.series_labels, series)) if is_added.any() else ids

    def lacks_row(self, place: int) -> Bool[np.ndarray, " slot"]:
        """True where the file has no cell at all for the column at this place."""
        rows = list(self.columns.values())[place].rows
        return np.bincount(self.grid.slot[rows], minlength=len(self.grid.origin)) == 0

    @cached_property
    def readings(self) -> Float[np.ndarray, "slot column"]:
        """On the grid. Repeated rows are averaged."""
        slots = len(self.grid.origin)
        values = np.full((slots, len(self.columns)), np.nan)
        for index, column in enumerate(self.columns.values()):
            known = ~np.isnan(column.values)
            counts = np.bincount(self.grid.slot[known], minlength=slots)
            sums = np.bincount(self.grid.slot[known], column.values[known], minlength=slots)
            np.divide(sums, counts, out=values[:, index], where=counts > 0)
        return values

    @cached_property
    def places(self) -> dict[str, int]:
        """The position of each column to fill, within `values`."""
        return {name: place for place, name in enumerate(self.columns)}

    @cached_property
    def learnable(self) -> tuple[str, ...]:
        """The columns to fill that have at least one value."""
        names = tuple(name for name, column in self.columns.items() if not np.isnan(column.values).all())
        if not names:
            raise ProctiError("No column has any value to learn from. Check --columns and --na-values.")
        return names

    @property
    def measured_names(self) -> list[str]:
        """The source's columns that hold what is learned. In a long table, one holds many variables."""
        return [self.source.names[position] for position in sorted({self.columns[n].position for n in self.learnable})]

    @property
    def has_calendar(self) -> bool:
        """Whether its times are dates, and not a count or an elapsed time."""
        return bool(self.timelines) and self.timelines[0].calendar

    @property
    def dates(self) -> Times | None:
        """Each slot's time by the table's own clock, if it has a calendar."""
        return self.grid.wall if self.has_calendar else None

    def series(self, names: tuple[str, ...], *, past_only: bool = False) -> Series:
        """The named columns or helpers on the grid."""
        helpers = self.helpers | self.past_helpers if past_only else self.helpers
        columns = [self.values[:, self.places[name]] if name in self.places else helpers[name] for name in names]
        seconds = self.grid.times.astype(np.int64) / 1e6 if self.has_calendar and self.grid.times is not None else None
        return Series(np.stack(columns, axis=1), self.grid.lengths, seconds)

    def series_names(self) -> list[str]:
        """Each series' ids, joined by commas; empty if there are no ids."""
        if self.series_labels:
            return list(self.series_labels)
        firsts = self.grid.origin[self.grid.first_slots]
        labels = [map(str, self.source.columns[position].iloc[firsts].tolist()) for position in self.ids]
        return [", ".join(parts) for parts in zip(*labels, strict=True)] or [""] * len(firsts)
