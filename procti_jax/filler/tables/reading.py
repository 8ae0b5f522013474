"""How a table was read: its lines, its time, its step and its series."""

from typing import Any

import numpy as np
import pandas as pd

from procti_jax.filler.tables.table import Table
from procti_jax.runtime.notices import counted, listed


def time_facts(table: Table) -> dict[str, Any] | None:
    """None for a table without dates."""
    grid = table.grid
    if grid.times is None or grid.wall is None or not table.has_calendar:
        return None
    offsets = table.timelines[0].offsets
    zoned = offsets.seconds is not None and offsets.absolute

    def stamp(slot: Any) -> str:
        assert grid.wall is not None
        offset = int(offsets.seconds[grid.origin[slot]]) if zoned else 0  # type: ignore[index]
        return pd.Timestamp(grid.wall[slot] - np.timedelta64(offset, "s"), tz="UTC" if zoned else None).isoformat()

    step = grid.step and grid.step.seconds
    return {
        "columns": [table.source.names[position] for position in table.timelines[0].positions],
        "start": stamp(grid.times.argmin()),
        "end": stamp(grid.times.argmax()),
        "step_seconds": int(step) if step and step % 1 == 0 else step,
    }


def reading_facts(table: Table) -> dict[str, Any]:
    """Lines are numbered as an editor does, and are None where the rows are not those of one file."""
    source = table.source.original
    return {
        "format": source.description,
        "header": source.header_lines,
        "lines": [int(source.lines[0]), int(source.lines[-1])] if source.has_lines else None,
        "rows": len(source.lines),
        "time": time_facts(table),
        "ids": [table.source.names[position] for position in table.ids],
        "series": len(table.grid.lengths),
        "untouched": table.untouched,
    }


def how_read(table: Table) -> str:
    """The same in one line."""
    facts, step = reading_facts(table), table.grid.step
    rows = counted(facts["rows"], "row") + (" in lines {} to {}".format(*facts["lines"]) if facts["lines"] else "")
    rows += f", named by line {' to '.join(map(str, dict.fromkeys(facts['header'])))}" if facts["header"] else ""
    time = "no time, so the rows count as evenly spaced (--time names one)"
    if table.timelines:
        time = f"time {listed([table.source.names[position] for position in table.timelines[0].positions])}"
        time += " from {start} to {end}".format(**facts["time"]) if facts["time"] else ", with no dates"
        time += ", at uneven steps" if not step else f", step {step.label if facts['time'] else f'{step.seconds:g}'}"
    series = f"{facts['series']:,} series" + (f" by {listed(facts['ids'])}" if facts["ids"] else "")
    return f"Read {facts['format']}: {rows}; {time}; {series}."
