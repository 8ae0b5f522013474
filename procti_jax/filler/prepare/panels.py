"""From an understood table to the panel that a method reads."""

from typing import Any, NamedTuple

import numpy as np

from procti_jax.filler.core.cycles import Cycles
from procti_jax.filler.core.panel import Panel
from procti_jax.filler.tables.columns.kinds import HELD_KINDS
from procti_jax.filler.tables.table import Table
from procti_jax.filler.tables.time.steps import Step


class Clock(NamedTuple):
    """How a fitted table counted its time, so that a later one can be counted alike."""

    step: Step | None
    # In microseconds since 1970.
    origin: int
    calendar: bool

    @classmethod
    def of(cls, table: Table) -> "Clock":
        origin = 0 if table.grid.times is None else int(table.grid.times.min().astype(np.int64))
        return cls(table.grid.step or table.grid.fine_step, origin, table.has_calendar)

    @classmethod
    def from_notes(cls, stored: list[Any]) -> "Clock":
        step, origin, calendar = stored
        return cls(step and Step(*step), origin, calendar)

    @property
    def cycles(self) -> Cycles:
        """The calendar's cycles, in steps of this clock."""
        if self.step is None or not self.calendar:
            return Cycles()
        return Cycles.of_calendar(self.step.seconds, business_days=self.step.unit == "business day")


def panel_of(
    table: Table,
    names: tuple[str, ...],
    clock: Clock,
    helpers: tuple[str, ...] = (),
    holidays: str = "",
    past_only: bool = False,
) -> Panel:
    """The named columns, and then the `helpers`, on the table's grid, with their times counted by `clock`."""
    series, times = table.series(names + helpers, past_only=past_only), table.grid.times
    timed, starts = times is not None and clock.step is not None, np.zeros(len(series.lengths), int)
    if times is not None and clock.step is not None:
        elapsed = clock.step.ticks(times[series.starts]) - clock.step.ticks(np.array([clock.origin], times.dtype))
        starts = np.round(elapsed / clock.step.size).astype(int)
    series_names = tuple(table.series_names())
    local = None if table.dates is None else table.dates.astype(np.int64) / 1e6
    positions = None
    if times is not None and table.grid.fine_step:
        positions = np.where(table.grid.inserted, np.nan, (times.astype(np.int64) - clock.origin).astype(float))
    timing = starts, series_names, timed, clock.cycles, series.seconds, local, holidays, positions
    held = tuple(place for place, name in enumerate(names) if table.kinds.get(name) in HELD_KINDS)
    return Panel(series.values, series.lengths, *timing, helpers=len(helpers), held=held)
