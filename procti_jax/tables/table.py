"""A table, understood: its time, its series, and the columns to fill."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from procti_jax.data.series import Series
from procti_jax.errors import ProctiError
from procti_jax.tables import limits
from procti_jax.tables.columns.roles import Column, measurement, passes_through, read_numbers
from procti_jax.tables.ids import find_ids, series_of
from procti_jax.tables.options import ReadOptions
from procti_jax.tables.source import Source
from procti_jax.tables.time.grid import Grid, Spacing, in_file_order
from procti_jax.tables.time.search import find_timelines
from procti_jax.tables.time.timelines import Timeline


@dataclass(frozen=True)
class Table:
    source: Source
    columns: dict[str, Column]
    ids: tuple[int, ...]
    # The first places the rows; any others restate the time, and are only written into inserted rows.
    timelines: tuple[Timeline, ...]
    grid: Grid
    # The other columns' names, and what each is.
    untouched: dict[str, str]
    notices: tuple[str, ...]

    @cached_property
    def values(self) -> Float[np.ndarray, "slot column"]:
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
        return {name: place for place, name in enumerate(self.columns)}

    @property
    def has_calendar(self) -> bool:
        return bool(self.timelines) and self.timelines[0].calendar

    def series(self, names: tuple[str, ...]) -> Series:
        order = [self.places[name] for name in names]
        seconds = self.grid.times.astype(np.int64) / 1e6 if self.has_calendar and self.grid.times is not None else None
        return Series(self.values[:, order], self.grid.lengths, seconds)

    def series_names(self) -> list[str]:
        firsts = self.grid.origin[np.cumsum(self.grid.lengths) - self.grid.lengths]
        return [", ".join(str(self.source.columns[position].iloc[row]) for position in self.ids) for row in firsts]


def understand(source: Source, options: ReadOptions, *, measured: Collection[str] = ()) -> Table:
    """Numeric columns named in `measured` are measurements even if they look like flags or counters."""
    numbers = read_numbers(source, options)
    ids, wanted, excluded = (
        [source.position(name, f"--{key}") for name in getattr(options, key)] for key in ("id", "columns", "exclude")
    )
    spare = [position for position in range(len(source.names)) if position not in ids + wanted + excluded]
    found = find_timelines(source, numbers, options, spare)
    timed = {position for readings in found for position in readings[0].positions}
    notices = list(source.notices)

    if found:
        _require_times(source, found[0][0])
        if not ids:
            ids = find_ids(source, found[0][0], numbers, [position for position in spare if position not in timed])
            notices += [
                f"Times repeat, so each {source.names[p]!r} is a series of its own; --id sets this." for p in ids
            ]
        timeline, spacing = _likeliest(source, found[0], series_of(source, ids, found[0][0].wall), options, notices)
        grid = spacing.grid(source.place)
        others = [readings[0] for readings in found[1:] if _restates(readings[0], timeline)]
        timelines = (timeline, *others)
    else:
        grid, timelines = in_file_order(series_of(source, ids)), ()
    notices += [*grid.notices, *_grid_notices(source, grid)]

    order = np.argsort(grid.slot, kind="stable")
    columns, untouched = {}, {}
    for position, name in enumerate(source.names):
        if position in wanted and (position not in numbers or position in timed or position in ids):
            raise ProctiError(
                f"The column {name!r} holds text, the time or an id, so it cannot be filled. Leave it out of --columns."
            )
        role = "id" if position in ids else "time" if position in timed else "text" if position not in numbers else None
        if not role and (position in excluded or position < source.levels or (wanted and position not in wanted)):
            role = "excluded"
        if not role and not wanted and name not in measured:
            role = passes_through(name, numbers[position], order)
            if role in ("id", "flag") and numbers[position].missing.any():
                notices.append(f"{name!r} looks like a {role} column, so its gaps stay; --columns can ask for it.")
        if role:
            untouched[name] = role
        else:
            columns[name], remarks = measurement(source, position, numbers[position], options)
            notices += remarks
    _check_size(grid, columns)
    return Table(source, columns, tuple(ids), timelines, grid, untouched, tuple(notices))


def _check_size(grid: Grid, columns: dict[str, Column]) -> None:
    if not columns:
        raise ProctiError("The table has no column of measurements to fill. Name some with --columns.")
    if len(columns) > limits.MAX_COLUMNS:
        raise ProctiError(
            f"There are {len(columns):,} columns to fill, and the limit is {limits.MAX_COLUMNS}. Choose some with "
            "--columns; if time runs across the table, turn it so that time runs down."
        )
    limits.check_cells(len(grid.origin), len(columns))


def _require_times(source: Source, timeline: Timeline) -> None:
    if len(unread := np.flatnonzero(np.isnat(timeline.wall))):
        text = " ".join(str(source.columns[position].iloc[unread[0]]) for position in timeline.positions)
        raise ProctiError(
            f"The time in {source.place(unread[0])} ({text!r}) is empty or unlike the others "
            f"({len(unread)} such rows). "
            "Correct it, or describe the times with --time and --time-format."
        )


def _likeliest(
    source: Source, readings: list[Timeline], series: np.ndarray, options: ReadOptions, notices: list[str]
) -> tuple[Timeline, Spacing]:
    """Where day and month could be swapped, only a regular grid against a ragged one settles it."""
    ranked = sorted(
        ((reading, Spacing(reading, series, options.freq)) for reading in readings),
        key=lambda pair: _raggedness(pair[1]),
    )
    if len(ranked) > 1:
        (best, tight), (other, loose) = ranked[:2]
        position = best.positions[0]
        if _raggedness(loose) <= max(len(series), 4 * _raggedness(tight)):
            raise ProctiError(
                f"The dates in {source.names[position]!r}, such as {source.columns[position].iloc[0]!r} in "
                f"{source.place(0)}, could have "
                f"the day or the month first. Settle it with --time-format '{best.format}' or "
                f"--time-format '{other.format}'."
            )
        notices.append(f"Dates are read as {best.format}, which alone spaces them evenly; --time-format sets this.")
    return ranked[0]


def _raggedness(spacing: Spacing) -> float:
    return spacing.absent_rows if spacing.step else np.inf


def _restates(other: Timeline, timeline: Timeline) -> bool:
    difference = other.wall - timeline.wall
    return not np.isnat(difference).any() and np.ptp(difference) <= np.timedelta64(1, "h")


def _grid_notices(source: Source, grid: Grid) -> list[str]:
    notices = []
    if len(repeated := np.flatnonzero(pd.Series(grid.slot).duplicated())):
        notices.append(
            f"{len(repeated):,} rows repeat an earlier time (the first is {source.place(repeated[0])}). "
            "All are kept, and learned from as one."
        )
    if len(lone := grid.origin[np.cumsum(grid.lengths)[grid.lengths == 1] - 1]) and len(grid.lengths) > 1:
        notices.append(f"{len(lone):,} series have a single row, such as {source.place(lone[0])}. Is an id mistyped?")
    return notices
