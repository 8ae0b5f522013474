"""From cells to a table: settling its time, its series and the columns to fill."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from procti_jax.data import limits
from procti_jax.errors import ProctiError
from procti_jax.filler.tables import across, helpers
from procti_jax.filler.tables.columns import kinds, states
from procti_jax.filler.tables.columns.kinds import HELD_KINDS
from procti_jax.filler.tables.columns.measurements import Measurement, VariableColumn, measurements
from procti_jax.filler.tables.columns.numbers import Numbers
from procti_jax.filler.tables.columns.roles import passes_through, read_numbers
from procti_jax.filler.tables.continuity import in_blocks, ordering_index, visits
from procti_jax.filler.tables.ids import IdSearch, series_of
from procti_jax.filler.tables.names import COUNT_NAME, ID_NAME, MONTH_NAME, label_of, names_a_time
from procti_jax.filler.tables.options import FittedSchema, ReadOptions
from procti_jax.filler.tables.source import Source
from procti_jax.filler.tables.table import Table
from procti_jax.filler.tables.time import choice, zones
from procti_jax.filler.tables.time.grid import TimeGrid, in_order
from procti_jax.filler.tables.time.numeric import NumericTimes
from procti_jax.filler.tables.time.search import YEARLESS, Interpretations, find_timelines
from procti_jax.filler.tables.time.timelines import Timeline
from procti_jax.runtime.notices import counted, listed

# Columns that restate the time stand near the start; looking at all would slow a wide table.
_SEARCHED_FOR_CLOCKS = 40
_MONTHS = 12
_IN_BLOCKS = "The rows come in blocks"
_MEANINGS = (
    "written only when it changes, so the last value holds; --kind COL=continuous overrules this.",
    "scattered amounts that are never 0. If an empty cell or an absent row means none, add --kind COL=events",
)


class _Order(NamedTuple):
    """How the rows hang together."""

    ids: list[int]
    variable: int | None
    timelines: list[Timeline]
    grid: TimeGrid
    timed: Bool[np.ndarray, " row"]
    notices: list[str]


def _following(options: ReadOptions, schema: FittedSchema, source: Source) -> ReadOptions:
    def present(names: tuple[str, ...]) -> tuple[str, ...]:
        return names if set(names) <= set(source.names) - set(options.columns) else ()

    variable = options.variable or (schema.variable if schema.variable in source.names else None)
    codes = [code for code in schema.codes if code.rpartition("=")[0] in {*source.names, *schema.measured}]
    return replace(
        options,
        id=options.id or source.id_names or present(schema.id),
        variable=variable,
        time=options.time or present(source.time_names) or present(schema.time),
        # A count may since have grown to the size of a date.
        time_format=options.time_format or ("count" if schema.time_format == "count" else None),
        na_values=(*options.na_values, *codes * (not options.keep_codes)),
        helpers=options.helpers or tuple(name for name in schema.helpers if source.has(name) or variable),
    )


def understand(source: Source, options: ReadOptions, schema: FittedSchema = FittedSchema()) -> Table:  # noqa: B008
    """Find a source's time, its series and the columns to fill."""
    if not len(source.lines):
        raise ProctiError("The table has no rows. Give one with a row for each time step.")
    if options.fill not in ("expected", "recorded", "all"):
        raise ProctiError(f"fill is {options.fill!r}; it must be 'expected', 'recorded' or 'all'.")
    if options.tz:
        zones.check_name(options.tz)
    options = _following(options, schema, source)
    if options.columns and options.helpers:
        options = replace(options, columns=(*options.columns, *options.helpers))
    limits.check_columns(len(options.columns) or len(source.names) - len(options.exclude) - _SEARCHED_FOR_CLOCKS)
    numbers = read_numbers(source, options)
    # Other names in these two lists may be variables of a long table.
    wanted, excluded = (
        [source.position(name, "") for name in names if source.has(name)]
        for names in (options.columns, options.exclude)
    )
    helping = [source.position(name, "") for name in options.helpers if source.has(name)]
    ids = [source.position(name, "--id") for name in options.id]
    variable = source.position(options.variable, "--variable") if options.variable else None
    spare = [
        position
        for position in range(len(source.names))
        if position not in {*ids, *wanted, *excluded, *helping, variable}
    ]
    counted_times = across.numbered(source.names, spare)[0] if options.time_across not in (None, "none") else {}
    found = find_timelines(source, numbers, options, [position for position in spare if position not in counted_times])
    if not found and not options.columns and (periods := across.periods(source.names)):
        turned = replace(options, time=("time",), id=("series",), exclude=(), variable=None, time_across="none")
        return understand(across.turned(source, *periods), turned, FittedSchema(measured=("value",)))

    unit = options.time_across
    if not options.columns and not unit and sum(bool(MONTH_NAME.match(name)) for name in source.names) >= _MONTHS:
        unit = "month"
    loose = [p for p in spare if not any(p in readings[0].positions for readings in found)]
    if unit not in (None, "none"):
        return _across(source, found, loose, numbers, replace(options, time_across=unit), schema)
    if found and found[0][0].calendar and not unit and not options.columns and not schema.measured:
        across.refuse_if_across(source, loose, found[0][0].wall)
    if not found and not options.time and (keys := visits(source, numbers, spare, ids)):
        table = understand(source, replace(options, id=keys[:-1], time=keys[-1:], time_format="count"), schema)
        notice = f"Each {keys[0]!r} is a series of its own, in the order of {keys[-1]!r}; --id and --time set this."
        return replace(table, notices=(notice, *table.notices))
    if found:
        order = _order_in_time(source, found, numbers, spare, ids, variable, options, schema)
    elif variable is not None:
        raise ProctiError("--variable needs a time, by which the variables are matched. Name its column with --time.")
    else:
        order = _order_without_time(source, numbers, spare, ids, schema)
    clocks = {position for readings in found for position in readings[0].positions}
    kept = tuple(source.names) if schema.numeric else schema.measured
    kept += tuple(source.names[source.position(name, "--kind")] for name, _ in options.kind if source.has(name))
    kept += tuple(source.names[position] for position in helping)
    untouched, notices = _roles(source, numbers, order, clocks, wanted, excluded, kept)
    dropped = [
        name
        for p, name in enumerate(source.names)
        if untouched.get(name) == "excluded" and p not in excluded and p >= source.levels
    ]
    if dropped and not options.helpers and not schema.measured:
        notices.append(
            f"--columns leaves out {listed(dropped)}. To let them inform the fill, name them with --helpers."
        )

    variables = None
    if order.variable is not None:
        known = schema.measured if schema.variable and len(source.names) - len(untouched) == 1 else ()
        variables = VariableColumn.of(source, order.variable, order.timed, order.grid.slot, known)
    measured = {position: numbers[position] for position, name in enumerate(source.names) if name not in untouched}
    rows = np.argsort(order.grid.slot, kind="stable")
    in_time = np.array([rows, order.grid.series[order.grid.slot[rows]]]) if options.past_only else None
    columns, remarks, accepted = measurements(source, measured, order.timed, variables, options, in_time)
    columns = _asked_for(columns, source, options)
    limits.check_cells(len(order.grid.origin), len(columns))

    notices = [*source.notices, *order.notices, *_grid_notices(source, order, variables), *notices, *remarks]
    own = _schema(source, order, tuple(columns), accepted)
    table = Table(
        source=source,
        columns=columns,
        ids=tuple(order.ids),
        timelines=tuple(order.timelines),
        grid=order.grid,
        untouched=untouched,
        notices=tuple(notices),
        variables=variables,
        schema=own,
        kinds=kinds.resolve(options.kind, list(columns)),
        follows_schedule=options.fill != "all",
        leaves_unrecorded=options.fill == "recorded",
    )
    table = _with_guesses(table, schema, options)
    return helpers.set_aside(table, options.helpers) if options.helpers else table


def _across(
    source: Source,
    found: list[Interpretations],
    spare: list[int],
    numbers: dict[int, Numbers],
    options: ReadOptions,
    schema: FittedSchema,
) -> Table:
    """The table whose numbered columns are times within each row's own."""
    if not found or not found[0][0].calendar:
        raise ProctiError("Columns of hours, days or months need each row's date or year. Name it with --time.")
    one = np.zeros(len(source.lines), int)
    timeline = choice.likeliest(source, found[0], one, one, replace(options, freq=None), FittedSchema())[0]
    choice.require_times(source, timeline)
    keys = [p for p in spare if p not in numbers or ID_NAME.search(source.names[p])]
    keys += [source.position(name, "--id") for name in filter(None, (*options.id, options.variable))]
    turned = across.unrolled(source, spare, keys, timeline.wall, options.time_across or "")
    time = (turned.names[-2],)
    return understand(turned, replace(options, time=time, time_format=None, exclude=(), time_across="none"), schema)


def _with_guesses(table: Table, fitted: FittedSchema, options: ReadOptions) -> Table:
    """A fitted model keeps its states and its occasional columns. In a new table they are looked for."""
    held, occasional, notices = list(fitted.states), list(fitted.occasional), []
    if not fitted.measured and not table.grid.upsampled and not options.past_only:
        occasional = table.occasional_among(np.ones(len(table.grid.origin), bool))
        readings = table.readings[~table.grid.inserted] if table.grid.fine_step else table.readings
        held = [
            name
            for name, own in zip(table.columns, readings.T, strict=True)
            if states.writes_only_changes(own, len(table.columns))
        ]
        occasional = [name for name in occasional if name not in held]
        for found, meaning in zip((held, occasional), _MEANINGS, strict=True):
            if own := [name for name in found if name not in table.kinds]:
                notices.append(f"{listed(own)}: {meaning}")
    kinds = dict.fromkeys(held, "state") | dict.fromkeys(fitted.events or (), "events") | table.kinds
    named = {name.strip().casefold() for name in options.columns}
    table = replace(
        table,
        kinds={name: kind for name, kind in kinds.items() if name in table.columns},
        notices=(*table.notices, *notices),
        occasional=tuple(name for name in occasional if name not in kinds and name.casefold() not in named),
        guessed_states=tuple(name for name in held if name not in table.kinds),
        unnamed_events=tuple(name for name in fitted.events or () if name not in table.kinds),
    )
    held, events = ([name for name in table.kinds if kinds[name] == kind] for kind in HELD_KINDS)
    return replace(table, schema=table.schema._replace(states=(*held,), events=(*events,), occasional=table.occasional))


def _schema(source: Source, order: _Order, measured: tuple[str, ...], codes: tuple[str, ...]) -> FittedSchema:
    def names(positions: tuple[int, ...] | list[int]) -> tuple[str, ...]:
        return tuple(source.names[position] for position in positions)

    time, layout = (names(order.timelines[0].positions), order.timelines[0].format) if order.timelines else ((), "")
    variable = None if order.variable is None else source.names[order.variable]
    fine_step = order.grid.fine_step.size if order.grid.fine_step else 0
    return FittedSchema(
        measured, False, time, layout, names(order.ids), variable, codes, fine_step=fine_step, step=order.grid.step
    )


def _order_without_time(
    source: Source, numbers: dict[int, Numbers], spare: list[int], ids: list[int], schema: FittedSchema
) -> _Order:
    rows, notices = np.arange(len(source.lines)), []
    if (index := ordering_index(source, numbers, spare)) is not None:
        rows = np.argsort(numbers[index].values, kind="stable")
        notices.append(f"The rows are filled in the order of {source.names[index]!r}, and come back in their own.")
    if not ids and not schema.measured and (ids := in_blocks(source, numbers, spare, rows)):
        notices.append(f"{_IN_BLOCKS}, so each {source.names[ids[0]]!r} is a series of its own; --id sets this.")
    return _Order(ids, None, [], in_order(series_of(source, ids), rows), np.ones(len(rows), bool), notices)


def _order_in_time(
    source: Source,
    found: list[Interpretations],
    numbers: dict[int, Numbers],
    spare: list[int],
    ids: list[int],
    variable: int | None,
    options: ReadOptions,
    schema: FittedSchema,
) -> _Order:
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
    timelines = [
        timeline,
        *_restatements(source, timeline, found[1:], numbers, [p for p in spare if p not in {*ids, variable}]),
    ]
    if timeline.format == YEARLESS:
        notices.append("The times have no year, so they are shown in an arbitrary one.")
    grid = spacing.grid(source.place, len(source.names), schema.fine_step, past_only=options.past_only)
    return _Order(ids, variable, timelines, grid, ~np.isnat(timeline.wall), [*notices, *remarks, *grid.notices])


def _restatements(
    source: Source, timeline: Timeline, others: list[Interpretations], numbers: dict[int, Numbers], spare: list[int]
) -> Iterator[Timeline]:
    """The other columns that say the same time, and so can be written into inserted rows."""
    for readings in others:
        yield from [reading for reading in readings if _restates(reading, timeline)][:1]
    for position in spare[:_SEARCHED_FOR_CLOCKS]:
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


def _roles(
    source: Source,
    numbers: dict[int, Numbers],
    order: _Order,
    clocks: set[int],
    wanted: list[int],
    excluded: list[int],
    measured: tuple[str, ...],
) -> tuple[dict[str, str], list[str]]:
    """What each column is that is not filled, and the notices."""
    restating = {position for timeline in order.timelines for position in timeline.positions} - clocks
    rows, untouched, with_gaps = np.argsort(order.grid.slot, kind="stable"), {}, []
    series, keep = order.grid.series[order.grid.slot], set(measured)
    for position, name in enumerate(source.names):
        role = "id" if position in order.ids else "variable" if position == order.variable else None
        role = role or ("time" if position in clocks else "text" if position not in numbers else None)
        if role and position in wanted:
            raise ProctiError(
                f"The column {name!r} holds text, the time or an id, so it cannot be filled. Leave it out of --columns."
            )
        if not role and (position in excluded or position < source.levels or (wanted and position not in wanted)):
            role = "excluded"
        if not role and order.variable is not None and not wanted and not numbers[position].missing.any():
            constant = pd.Series(numbers[position].values).groupby(series).nunique().max() <= 1
            role = "id" if constant and len(rows) > 2 * len(order.grid.lengths) and len(numbers) > 1 else None
        if not role and not wanted and name not in keep:
            role = "time" if position in restating else passes_through(name, numbers[position], rows)
            if role in ("id", "flag") and (numbers[position].missing & order.timed).any():
                with_gaps.append(name)
        if role:
            untouched[name] = role
    order.timelines[1:] = [one for one in order.timelines[1:] if source.names[one.positions[0]] in untouched]
    notice = f"{listed(with_gaps)}: taken for flags or ids, so the gaps there stay; --columns can ask for them."
    labels = [
        name
        for name, column in zip(source.names, source.columns, strict=True)
        if untouched.get(name) == "text" and str(column.dtype).startswith(("bool", "category")) and column.isna().any()
    ]
    empty = sum(int(source.columns[source.names.index(name)].isna().sum()) for name in labels)
    unfilled = f"{counted(empty, 'cell')} of {listed(labels)} left empty, since only numbers are filled."
    return untouched, [notice] * bool(with_gaps) + [unfilled] * bool(labels)


def _asked_for(columns: dict[str, Measurement], source: Source, options: ReadOptions) -> dict[str, Measurement]:
    chosen = {}
    for flag, names in (("--columns", options.columns), ("--exclude", options.exclude)):
        chosen[flag] = {name for name in names if not source.has(name)}
        for name in chosen[flag] - columns.keys():
            source.position(name, flag)
    columns = {
        name: column
        for name, column in columns.items()
        if name in (chosen["--columns"] or {name}) - chosen["--exclude"]
    }
    if not columns:
        raise ProctiError("The table has no column of measurements to fill. Name some with --columns.")
    return columns


def _grid_notices(source: Source, order: _Order, variables: VariableColumn | None) -> list[str]:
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
