"""Settling a table's series, and the order of their rows."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.columns.measurements import VariableColumn
from procti_jax.filler.tables.columns.numbers import Numbers
from procti_jax.filler.tables.columns.roles import read_numbers
from procti_jax.filler.tables.names import COUNT_NAME, label_of, names_a_time
from procti_jax.filler.tables.options import FittedSchema, ReadOptions
from procti_jax.filler.tables.series.continuity import in_blocks, ordering_index
from procti_jax.filler.tables.series.ids import IdSearch, series_of
from procti_jax.filler.tables.source import Source
from procti_jax.filler.tables.time import choice
from procti_jax.filler.tables.time.grid import TimeGrid, in_order
from procti_jax.filler.tables.time.numeric import NumericTimes
from procti_jax.filler.tables.time.search import YEARLESS, Interpretations
from procti_jax.filler.tables.time.timelines import Timeline
from procti_jax.runtime.notices import listed

# Columns that restate the time stand near the start; looking at all would slow a wide table.
SEARCHED_FOR_CLOCKS = 40
_IN_BLOCKS = "The rows come in blocks"


class Parts(NamedTuple):
    """A source with its numbers, and the positions of the columns to which the user's flags give a part."""

    source: Source
    numbers: dict[int, Numbers]
    ids: list[int]
    variable: int | None
    wanted: list[int]
    excluded: list[int]
    # Those that no flag names.
    spare: list[int]

    @classmethod
    def of(cls, source: Source, options: ReadOptions) -> Self:
        # Other names in these lists may be variables of a long table.
        lists = options.columns, options.exclude, options.helpers
        wanted, excluded, helping = ([source.position(one, "") for one in names if source.has(one)] for names in lists)
        ids = [source.position(name, "--id") for name in options.id]
        variable = source.position(options.variable, "--variable") if options.variable else None
        spare = sorted(set(range(len(source.names))) - {*ids, *wanted, *excluded, *helping, variable})
        return cls(source, read_numbers(source, options), ids, variable, wanted, excluded, spare)


class RowOrder(NamedTuple):
    """How the rows hang together."""

    ids: list[int]
    variable: int | None
    timelines: list[Timeline]
    grid: TimeGrid
    timed: Bool[np.ndarray, " row"]
    notices: list[str]


def order_without_time(parts: Parts, schema: FittedSchema) -> RowOrder:
    source, numbers, ids, variable, *_, spare = parts
    if variable is not None:
        raise ProctiError("--variable needs a time, by which the variables are matched. Name its column with --time.")
    rows, notices = np.arange(len(source.lines)), []
    if (index := ordering_index(source, numbers, spare)) is not None:
        rows = np.argsort(numbers[index].values, kind="stable")
        notices.append(f"The rows are filled in the order of {source.names[index]!r}, and come back in their own.")
    if not ids and not schema.measured and (ids := in_blocks(source, numbers, spare, rows)):
        notices.append(f"{_IN_BLOCKS}, so each {source.names[ids[0]]!r} is a series of its own; --id sets this.")
    return RowOrder(ids, None, [], in_order(series_of(source, ids), rows), np.ones(len(rows), bool), notices)


def order_in_time(parts: Parts, found: list[Interpretations], options: ReadOptions, schema: FittedSchema) -> RowOrder:
    source, numbers, ids, variable, *_, spare = parts
    choice.require_times(source, found[0][0])
    found = [list(map(choice.with_blanks_placed, readings)) for readings in found]
    first, notices = found[0][0], choice.require_times(source, found[0][0]) * (source.original is source)
    spare = [p for p in spare if not any(p in readings[0].positions for readings in found)]
    # An hour that the clock shows twice is no repeat if the stamps say which is which.
    instants = first.wall - (0 if first.offsets.seconds is None else first.offsets.seconds) * np.timedelta64(1, "s")
    given = [*ids, *[variable] * (variable is not None)]
    if not (schema.id and ids or schema.variable and variable is not None):
        keys = IdSearch(source, instants, numbers, spare)
        more = keys.explaining_repeats(given)  # type: ignore[arg-type]
        reason = "Times repeat" if more else "Times start afresh"
        more = more or (keys.never_coinciding() if not given else [])
        if not more and not given and not schema.measured:
            more, reason = in_blocks(source, numbers, spare, np.argsort(instants, kind="stable")), _IN_BLOCKS
        if variable is None and (variable := keys.variable_among(more, ids)) is not None:
            notices.append(f"Each {source.names[variable]!r} is a variable of its own; --variable or --id sets this.")
        if not ids:
            ids = [position for position in more if position != variable]
            labels = " and ".join(repr(source.names[position]) for position in ids)
            notices += [f"{reason}, so each {labels} is a series of its own; --id sets this."] * bool(ids)

    series = series_of(source, ids, first.wall)
    apart = series if variable is None else series_of(source, [*ids, variable])
    timeline, spacing, remarks = choice.likeliest(source, found[0], series, apart, options, schema)
    spare = [position for position in spare if position not in {*ids, variable}]
    timelines = [timeline, *_restatements(source, timeline, found[1:], numbers, spare)]
    if timeline.format == YEARLESS:
        notices.append("The times have no year, so they are shown in an arbitrary one.")
    grid = spacing.grid(source.place, len(source.names), schema.fine_step, past_only=options.past_only)
    return RowOrder(ids, variable, timelines, grid, ~np.isnat(timeline.wall), [*notices, *remarks, *grid.notices])


def _restatements(
    source: Source, timeline: Timeline, others: list[Interpretations], numbers: dict[int, Numbers], spare: list[int]
) -> Iterator[Timeline]:
    """The other columns that say the same time, and so can be written into inserted rows."""
    for readings in others:
        yield from [reading for reading in readings if _restates(reading, timeline)][:1]
    for position in spare[:SEARCHED_FOR_CLOCKS]:
        if position in numbers and timeline.calendar:
            label = label_of(source.names[position])
            named = names_a_time(label) or bool(COUNT_NAME.match(label)) or "date" in label
            if clock := NumericTimes(source, numbers).restating(position, timeline.wall, named=named):
                yield clock


def _restates(other: Timeline, timeline: Timeline) -> bool:
    difference = (other.wall - timeline.wall)[~np.isnat(timeline.wall)]
    if np.isnat(difference).any():
        return False
    is_date = (other.wall == timeline.wall.astype("datetime64[D]"))[~np.isnat(timeline.wall)].all()
    keeps_pace = np.ptp(difference) <= min(np.timedelta64(1, "h"), np.ptp(timeline.wall[~np.isnat(timeline.wall)]) / 2)
    return bool(keeps_pace or is_date)


def grid_notices(source: Source, order: RowOrder, variables: VariableColumn | None) -> list[str]:
    grid, notices = order.grid, []
    places = pd.DataFrame({"slot": grid.slot, "variable": variables.of_row if variables else 0})[order.timed]
    if len(repeated := places.index[places.duplicated()]):
        notices.append(
            f"{len(repeated):,} rows repeat an earlier time (the first is {source.place(repeated[0])}). "
            "All are kept, and learned from as one."
        )
    if variables:
        counts = np.bincount(variables.of_row + 1, minlength=len(variables.names) + 1)[1:]
        single = [name for name, count in zip(variables.names, counts, strict=True) if count == 1]
        if single and counts.max() > 2:
            notices.append(f"{listed(single)}: a variable with a single row. Is its name mistyped?")
    if len(lone := grid.origin[np.cumsum(grid.lengths)[grid.lengths == 1] - 1]) and grid.lengths.max() > 1:
        notices.append(f"{len(lone):,} series have a single row, such as {source.place(lone[0])}. Is an id mistyped?")
    return notices
