"""From filled values on the grid to the edits that put them in the user's table."""

import re
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.columns.measurements import VariableColumn
from procti_jax.filler.tables.names import ID_NAME, QUALITY_NAME
from procti_jax.filler.tables.source import Change, Edits, Lost, as_text, mark_name
from procti_jax.filler.tables.table import Table
from procti_jax.filler.tables.time import zones

_MARKS = ("a", "p", "e", "v", "g", "ok", "good", "valid", "approved", "provisional", "verified", "ratified")


class OutputRows(NamedTuple):
    """The rows of the output: the source's in their own order, and the inserted ones among them."""

    origin: Int[np.ndarray, " row"]
    slot: Int[np.ndarray, " row"]
    inserted: Bool[np.ndarray, " row"]


def _absent_readings(table: Table, variables: VariableColumn, wanted: np.ndarray) -> Int[np.ndarray, "2 row"]:
    """In a long table: the slots at which a variable that is usually read has no row, and its last row before each."""
    grid, series, found = table.grid, table.grid.series, [np.zeros((2, 0), int)]
    of_column = np.array([variables.of_row[one.rows].max(initial=-1) for one in table.columns.values()])
    for variable in np.unique(of_column[of_column >= 0]):
        rows = np.flatnonzero(variables.of_row == variable)
        rows = rows[np.argsort(grid.slot[rows], kind="stable")]
        own = grid.slot[rows]
        lacking = np.setdiff1d(np.flatnonzero(wanted[:, of_column == variable].any(axis=1)), own)
        after = np.searchsorted(own, lacking)
        between = (after > 0) & (after < len(own)) & (series[own[after - 1]] == series[own[after % len(own)]])
        steps = ((np.diff(series[own]) == 0) & (np.diff(own) > 0)).sum()
        if 2 * len(np.unique(after[between])) < steps:
            found.append(np.array([lacking[between], rows[after[between] - 1]]))
    return np.hstack(found)


def absent_rows(table: Table, wanted: Bool[np.ndarray, "slot column"]) -> Int[np.ndarray, "2 row"]:
    """The slot of each row that the table lacks for the `wanted` cells, and the row that it would be modelled on."""
    if not table.source.grows or not (grid := table.grid).step:
        return np.zeros((2, 0), int)
    if table.variables:
        return _absent_readings(table, table.variables, wanted)
    # A column that a series never measures has no say in which rows it should have.
    measured = np.logical_or.reduceat(~np.isnan(table.readings), grid.first_slots)
    has_say = np.repeat(measured | ~measured.any(axis=1, keepdims=True), grid.lengths, axis=0)
    new = np.flatnonzero(grid.inserted & (wanted & has_say).any(axis=1))
    return np.array([new, grid.origin[new]])


def output_rows(table: Table, *, insert: bool) -> OutputRows:
    """The source's rows and, with `insert`, those that its schedule expects and that it lacks."""
    grid, count = table.grid, len(table.grid.slot)
    new, like = absent_rows(table, table.schedule.expected) if insert else np.zeros((2, 0), int)
    origin, slot = np.append(np.arange(count), like), np.append(grid.slot, new)
    inserted = np.arange(len(slot)) >= count
    if not len(new) or grid.times is None:
        return OutputRows(origin, slot, inserted)
    times = grid.times[slot].astype(np.int64)
    steps = np.diff(times[:count])
    direction = -1 if (steps < 0).sum() > (steps > 0).sum() else 1
    if (direction * steps >= 0).all():
        # In time order throughout, even if stations take turns.
        order = np.argsort(direction * times, kind="stable")
    else:
        # Where a long table gives all variables of one time together, a new row follows them all.
        by_time = table.variables is not None and (np.diff(grid.slot) == 0).mean() > 0.3
        beside = np.append(np.arange(count), grid.origin[new]) if by_time else origin
        order = np.lexsort((direction * slot, beside))
    return OutputRows(origin[order], slot[order], inserted[order])


def gaps(table: Table, rows: OutputRows) -> Bool[np.ndarray, "row column"]:
    """True for the output's cells that have no reading."""
    columns, origin = table.columns.values(), rows.origin
    return np.column_stack([np.where(rows.inserted, one.rows[origin], one.missing[origin]) for one in columns])


def marked_columns(table: Table, names: tuple[str, ...]) -> tuple[int, ...]:
    """The positions of these columns, once it is sure that their marks' names are free."""
    positions = tuple(sorted({table.columns[name].position for name in names if name in table.columns}))
    for name in (mark_name(table.source.names[position]) for position in positions):
        if table.source.has(name):
            raise ProctiError(f"The table already has a column {name!r}. Rename it, or leave out --mark.")
    return positions


def make_edits(table: Table, rows: OutputRows, filled: Float[np.ndarray, "row column"], decimals: list[int]) -> Edits:
    """`filled` is NaN wherever the table stays as it is."""
    changes: dict[int, Change] = {}
    for column, values, digits in zip(table.columns.values(), filled.T, decimals, strict=True):
        at = np.flatnonzero(~np.isnan(values))
        if not (rows.inserted[at] | column.missing[rows.origin[at]]).all():
            raise Lost(f"a value in {table.source.names[column.position]!r}")
        change = Change(at, values[at], partial(column.spelling.spell, values[at], digits))
        earlier = changes.get(column.position)
        changes[column.position] = earlier.joined(change) if earlier else change
    new = np.flatnonzero(rows.inserted)
    if not len(new) or table.grid.wall is None:
        return Edits(rows.origin, rows.inserted, frozenset(), changes)

    like = rows.origin[new]
    for timeline in table.timelines:
        ahead = (timeline.wall - table.timelines[0].wall)[like]
        # A column of dates beside the full times is behind them by the time of day, which is no offset.
        is_date = (timeline.wall == table.timelines[0].wall.astype("datetime64[D]"))[like].all()
        wall = table.grid.wall[rows.slot[new]] + ahead * (not is_date)
        if is_date and (ahead != np.timedelta64(0)).any():
            wall = wall.astype("datetime64[D]").astype(wall.dtype)
        changes |= {position: Change(new, *cells) for position, cells in timeline.write(wall, like).items()}
    if table.added_series:
        ids = table.ids_at(table.ids[0], rows.slot[new]).astype(str)
        changes[table.ids[0]] = Change(new, ids.to_numpy(object), ids.tolist())
    return Edits(rows.origin, rows.inserted, _labels(table) - changes.keys(), changes)


def _is_quality_mark(table: Table, position: int, cells: pd.Series) -> bool:
    """An inserted row was never measured, so it is neither approved nor good."""
    name, before = table.source.names[position], table.source.names[position - 1] if position else ""
    if QUALITY_NAME.search(name):
        return True
    if not any(column.position == position - 1 for column in table.columns.values()):
        return False
    named_after = re.match(rf"{re.escape(before)}[ _.-]", name) and "unit" not in name.lower()
    return bool(named_after or (not ID_NAME.search(name) and cells.str.casefold().isin(_MARKS).all()))


def _labels(table: Table) -> frozenset[int]:
    """The ids, the zone, and any other column that never changes within a series and variable."""
    series = table.grid.series[table.grid.slot]
    timed = ~np.isnat(table.timelines[0].wall)
    groups = [series[timed], table.variables.of_row[timed]] if table.variables else series[timed]
    carried = {*table.ids, *([table.variables.position] if table.variables else [])}
    for position, name in enumerate(table.source.names):
        if table.untouched.get(name) in ("id", "text", "excluded", "time", "helper") and position not in carried:
            cells = as_text(table.source.columns[position])[timed]
            constant = pd.Series(pd.factorize(cells)[0]).groupby(groups).nunique().max() == 1
            if cells.isin(zones.LETTERS).all() or (constant and not _is_quality_mark(table, position, cells)):
                carried.add(position)
    return frozenset(carried)
