"""From filled values on the grid to the edits that put them in the user's table."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from procti_jax.tables.source import Change, Edits
from procti_jax.tables.table import Table


class Rows(NamedTuple):
    """The rows of the output: the source's in their own order, and the inserted ones among them."""

    origin: Int[np.ndarray, " row"]
    slot: Int[np.ndarray, " row"]
    inserted: Bool[np.ndarray, " row"]


def output_rows(table: Table, *, insert: bool) -> Rows:
    grid, count = table.grid, len(table.grid.slot)
    new = np.flatnonzero(grid.inserted) if insert else np.zeros(0, int)
    origin, slot = np.append(np.arange(count), grid.origin[new]), np.append(grid.slot, new)
    inserted = np.arange(len(slot)) >= count
    if not len(new) or grid.times is None:
        return Rows(origin, slot, inserted)
    times = grid.times[slot].astype(np.int64)
    steps = np.diff(times[:count])
    direction = -1 if (steps < 0).sum() > (steps > 0).sum() else 1
    if (direction * steps >= 0).all():
        # In time order throughout, even if stations take turns.
        order = np.argsort(direction * times, kind="stable")
    else:
        order = np.lexsort((direction * slot, origin))
    return Rows(origin[order], slot[order], inserted[order])


def gaps(table: Table, rows: Rows) -> Bool[np.ndarray, "row column"]:
    return np.stack([column.missing[rows.origin] | rows.inserted for column in table.columns.values()], axis=1)


def make_edits(table: Table, rows: Rows, filled: Float[np.ndarray, "row column"], decimals: list[int]) -> Edits:
    """`filled` is NaN wherever the table stays as it is."""
    changes = {}
    for column, values, digits in zip(table.columns.values(), filled.T, decimals, strict=True):
        at = np.flatnonzero(~np.isnan(values))
        changes[column.position] = Change(at, values[at], column.spelling.spell(values[at], digits))
    new = np.flatnonzero(rows.inserted)
    if not len(new) or table.grid.wall is None:
        return Edits(rows.origin, rows.inserted, frozenset(), changes)

    like = rows.origin[new]
    for timeline in table.timelines:
        wall = table.grid.wall[rows.slot[new]] + (timeline.wall[like] - table.timelines[0].wall[like])
        changes |= {position: Change(new, *cells) for position, cells in timeline.write(wall, like).items()}
    return Edits(rows.origin, rows.inserted, _labels(table) - changes.keys(), changes)


def _labels(table: Table) -> frozenset[int]:
    """The ids, and any other column that never changes within a series."""
    series = np.repeat(np.arange(len(table.grid.lengths)), table.grid.lengths)[table.grid.slot]
    constant = (
        position
        for position, column in enumerate(table.source.columns)
        if table.untouched.get(table.source.names[position]) in ("id", "text", "excluded")
        and pd.Series(pd.factorize(column.astype(str))[0]).groupby(series).nunique().max() == 1
    )
    return frozenset([*table.ids, *constant])
