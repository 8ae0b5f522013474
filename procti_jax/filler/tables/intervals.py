"""Tables with a line for each of some cells, such as the intervals file."""

import numpy as np
import pandas as pd

from procti_jax.filler.data.panel import Cells
from procti_jax.filler.tables.across import TurnedSource
from procti_jax.filler.tables.edits import output_rows
from procti_jax.filler.tables.formats.frames import edited_columns
from procti_jax.filler.tables.source import Edits
from procti_jax.filler.tables.table import Table

_OWN_NAMES = ("row", "column", "value", "lower", "upper")


def row_labels(
    table: Table, edits: Edits, rows: np.ndarray, names: np.ndarray, own_names: tuple[str, ...]
) -> dict[str, object]:
    """The row, the ids, the time and the column of some cells. Ids and times keep the table's names and spelling."""
    positions = [*table.ids, *(table.timelines[0].positions if table.timelines else ())]
    labels = edited_columns({position: table.source.columns[position] for position in positions}, edits)
    lines: dict[str, object] = {"row": rows}
    if isinstance(turned := table.source, TurnedSource):
        lines["row"], period = np.divmod(rows, len(turned.positions))
        names = np.array(turned.original.names, object)[turned.positions][period]
    for position, label in zip(positions, labels, strict=True):
        name = table.source.names[position]
        lines[f"{name}_" if name in own_names else name] = label.iloc[rows].array
    return lines | {"column": names}


def interval_lines(
    table: Table, edits: Edits, values: Cells, lower: Cells, upper: Cells, *, dates_as_dates: bool = False
) -> pd.DataFrame:
    """With `dates_as_dates`, a column of times holds dates and not the table's own text."""
    rows, columns = np.nonzero(~np.isnan(values))
    lines = row_labels(table, edits, rows, np.array(list(table.columns), object)[columns], _OWN_NAMES)
    if dates_as_dates and table.has_calendar and table.grid.wall is not None and len(table.timelines[0].positions) == 1:
        wall = table.timelines[0].wall[edits.origin]
        wall[edits.inserted] = table.grid.wall[output_rows(table, insert=True).slot[edits.inserted]]
        lines[list(lines)[-2]] = wall[rows]
    figures = {"value": values, "lower": lower, "upper": upper}
    return pd.DataFrame(lines | {name: cells[rows, columns] for name, cells in figures.items()})
