"""The intervals file: one line for each filled cell."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from procti_jax.tables.across import TurnedSource
from procti_jax.tables.edits import output_rows
from procti_jax.tables.formats.frames import edited_columns
from procti_jax.tables.source import Edits
from procti_jax.tables.table import Table

Cells = Float[np.ndarray, "row column"]
_OWN_NAMES = ("row", "column", "value", "lower", "upper")


def interval_lines(
    table: Table, edits: Edits, values: Cells, lower: Cells, upper: Cells, *, dates_as_dates: bool = False
) -> pd.DataFrame:
    """Ids and times keep the table's own names and, unless `dates_as_dates`, its spelling."""
    rows, columns = np.nonzero(~np.isnan(values))
    positions = [*table.ids, *(table.timelines[0].positions if table.timelines else ())]
    labels = edited_columns({position: table.source.columns[position] for position in positions}, edits)
    lines: dict[str, object] = {"row": rows}
    names = np.array(list(table.columns), object)[columns]
    if isinstance(turned := table.source, TurnedSource) and turned.file is not None:
        lines["row"], period = np.divmod(rows, len(turned.positions))
        names = np.array(turned.file.names, object)[turned.positions][period]
    for position, label in zip(positions, labels, strict=True):
        name = table.source.names[position]
        lines[f"{name}_" if name in _OWN_NAMES else name] = label.iloc[rows].array
    if dates_as_dates and table.has_calendar and len(table.timelines[0].positions) == 1:
        wall = table.timelines[0].wall[edits.origin]
        slots = output_rows(table, insert=True).slot
        wall[edits.inserted] = table.grid.wall[slots[edits.inserted]]  # type: ignore[index]
        lines[list(lines)[-1]] = wall[rows]
    lines["column"] = names
    return pd.DataFrame(
        lines | {"value": values[rows, columns], "lower": lower[rows, columns], "upper": upper[rows, columns]}
    )
