"""From cells to a table: settling its time, its series and the columns to fill."""

from dataclasses import replace

import numpy as np
import pandas as pd

from procti_jax.data import limits
from procti_jax.errors import ProctiError
from procti_jax.filler.tables import across, helpers
from procti_jax.filler.tables.columns import kinds
from procti_jax.filler.tables.columns.held import writes_only_changes
from procti_jax.filler.tables.columns.kinds import HELD_KINDS
from procti_jax.filler.tables.columns.measurements import Measurement, VariableColumn, measurements
from procti_jax.filler.tables.columns.roles import passes_through
from procti_jax.filler.tables.names import ID_NAME, MONTH_NAME, loosely
from procti_jax.filler.tables.options import FittedSchema, ReadOptions, check_choice
from procti_jax.filler.tables.series.continuity import visits
from procti_jax.filler.tables.series.order import (
    SEARCHED_FOR_CLOCKS,
    Parts,
    RowOrder,
    grid_notices,
    order_in_time,
    order_without_time,
)
from procti_jax.filler.tables.source import Source
from procti_jax.filler.tables.table import Table
from procti_jax.filler.tables.time import choice, zones
from procti_jax.filler.tables.time.search import Interpretations, find_timelines
from procti_jax.runtime.notices import counted, listed

_MONTHS = 12
_MEANINGS = (
    "written only when it changes, so the last value holds; --kind COL=continuous overrules this.",
    "scattered amounts that are never 0. If an empty cell or an absent row means none, add --kind COL=events",
)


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
    if not len(source.lines):
        raise ProctiError("The table has no rows. Give one with a row for each time step.")
    check_choice("fill", options.fill, ("expected", "recorded", "all"))
    if options.tz:
        zones.check_name(options.tz)
    options = _following(options, schema, source)
    if options.columns and options.helpers:
        options = replace(options, columns=(*options.columns, *options.helpers))
    limits.check_columns(len(options.columns) or len(source.names) - len(options.exclude) - SEARCHED_FOR_CLOCKS)
    parts = Parts.of(source, options)
    counted_times = across.numbered(source.names, parts.spare)[0] if options.time_across not in (None, "none") else {}
    found = find_timelines(source, parts.numbers, options, [p for p in parts.spare if p not in counted_times])
    clocks = {position for readings in found for position in readings[0].positions}
    if turned := _turned(parts, found, [p for p in parts.spare if p not in clocks], options, schema):
        return turned
    if not found and not options.time and (keys := visits(source, parts.numbers, parts.spare, parts.ids)):
        table = understand(source, replace(options, id=keys[:-1], time=keys[-1:], time_format="count"), schema)
        notice = f"Each {keys[0]!r} is a series of its own, in the order of {keys[-1]!r}; --id and --time set this."
        return replace(table, notices=(notice, *table.notices))
    order = order_in_time(parts, found, options, schema) if found else order_without_time(parts, schema)
    table = _with_guesses(_table(parts, order, clocks, options, schema), schema, options)
    return helpers.set_aside(table, options.helpers) if options.helpers else table


def _turned(
    parts: Parts, found: list[Interpretations], loose: list[int], options: ReadOptions, schema: FittedSchema
) -> Table | None:
    """The table, if its time runs across: by the columns' own dates, or by numbers within each row's time."""
    source, unit, dated = parts.source, options.time_across, found and found[0][0].calendar
    if not found and not options.columns and (periods := across.periods(source.names)):
        options = replace(options, time=("time",), id=("series",), exclude=(), variable=None, time_across="none")
        return understand(across.turned(source, *periods), options, FittedSchema(measured=("value",)))
    if not options.columns and not unit and sum(bool(MONTH_NAME.match(name)) for name in source.names) >= _MONTHS:
        unit = "month"
    if dated and not unit and not options.columns and not schema.measured:
        across.refuse_if_across(source, loose, found[0][0].wall)
    if not unit or unit == "none":
        return None
    if not dated:
        raise ProctiError("Columns of hours, days or months need each row's date or year. Name it with --time.")
    one = np.zeros(len(source.lines), int)
    timeline = choice.likeliest(source, found[0], one, one, replace(options, freq=None), FittedSchema())[0]
    choice.require_times(source, timeline)
    keys = [p for p in loose if p not in parts.numbers or ID_NAME.search(source.names[p])]
    keys += [position for position in (*parts.ids, parts.variable) if position is not None]
    turned = across.unrolled(source, loose, keys, timeline.wall, unit)
    options = replace(options, time=(turned.names[-2],), time_format=None, exclude=(), time_across="none")
    return understand(turned, options, schema)


def _table(parts: Parts, order: RowOrder, clocks: set[int], options: ReadOptions, fitted: FittedSchema) -> Table:
    source, grid, variables = parts.source, order.grid, None
    untouched, notices = _roles(parts, order, clocks, options, fitted)
    if order.variable is not None:
        known = fitted.measured if fitted.variable and len(source.names) - len(untouched) == 1 else ()
        variables = VariableColumn.of(source, order.variable, order.timed, grid.slot, known)
    measured = {p: parts.numbers[p] for p, name in enumerate(source.names) if name not in untouched}
    rows = np.argsort(grid.slot, kind="stable")
    in_time = np.array([rows, grid.series[grid.slot[rows]]]) if options.past_only else None
    columns, remarks, accepted = measurements(source, measured, order.timed, variables, options, in_time)
    columns = _asked_for(columns, source, options)
    limits.check_cells(len(grid.origin), len(columns))
    notices = [*source.notices, *order.notices, *grid_notices(source, order, variables), *notices, *remarks]
    schema, given_kinds = _schema(source, order, tuple(columns), accepted), kinds.resolve(options.kind, columns)
    timing = tuple(order.ids), tuple(order.timelines), grid
    return Table(source, columns, *timing, untouched, tuple(notices), variables, schema, given_kinds, options.fill)


def _with_guesses(table: Table, fitted: FittedSchema, options: ReadOptions) -> Table:
    """A fitted model keeps its states and its occasional columns. In a new table they are looked for."""
    held, occasional, notices = list(fitted.states), list(fitted.occasional), []
    if not fitted.measured and not table.grid.upsampled and not options.past_only:
        occasional = table.occasional_among(np.ones(len(table.grid.origin), bool))
        readings = table.readings[~table.grid.between_rows] if table.grid.fine_step else table.readings
        held = [name for name, n in table.places.items() if writes_only_changes(readings[:, n], len(table.places))]
        occasional = [name for name in occasional if name not in held]
        for found, meaning in zip((held, occasional), _MEANINGS, strict=True):
            if own := [name for name in found if name not in table.kinds]:
                notices.append(f"{listed(own)}: {meaning}")
    kinds = dict.fromkeys(held, "state") | dict.fromkeys(fitted.events or (), "events") | table.kinds
    named = {loosely(name) for name in options.columns}
    table = replace(
        table,
        kinds={name: kind for name, kind in kinds.items() if name in table.columns},
        notices=(*table.notices, *notices),
        occasional=tuple(name for name in occasional if name not in kinds and loosely(name) not in named),
        guessed_states=tuple(name for name in held if name not in table.kinds),
        unnamed_events=tuple(name for name in fitted.events or () if name not in table.kinds),
    )
    held, events = ([name for name in table.kinds if kinds[name] == kind] for kind in HELD_KINDS)
    return replace(table, schema=table.schema._replace(states=(*held,), events=(*events,), occasional=table.occasional))


def _schema(source: Source, order: RowOrder, measured: tuple[str, ...], codes: tuple[str, ...]) -> FittedSchema:
    positions, layout = (order.timelines[0].positions, order.timelines[0].format) if order.timelines else ((), "")
    time, ids = (tuple(source.names[position] for position in own) for own in (positions, order.ids))
    variable = None if order.variable is None else source.names[order.variable]
    fine_step = order.grid.fine_step.size if order.grid.fine_step else 0
    return FittedSchema(measured, False, time, layout, ids, variable, codes, fine_step=fine_step, step=order.grid.step)


def _roles(
    parts: Parts, order: RowOrder, clocks: set[int], options: ReadOptions, fitted: FittedSchema
) -> tuple[dict[str, str], list[str]]:
    """What each column is that is not filled, and the notices."""
    source, numbers, _, _, wanted, excluded, _ = parts
    named = [name for name in (*dict(options.kind), *options.helpers) if source.has(name)]
    keep = {
        *(source.names if fitted.numeric else fitted.measured),
        *(source.names[source.position(n, "")] for n in named),
    }
    restating = {position for timeline in order.timelines for position in timeline.positions} - clocks
    rows, untouched, with_gaps = np.argsort(order.grid.slot, kind="stable"), {}, []
    series, dropped, labels = order.grid.series[order.grid.slot], [], dict[str, int]()
    for position, name in enumerate(source.names):
        role = "id" if position in order.ids else "variable" if position == order.variable else None
        role = role or ("time" if position in clocks else "text" if position not in numbers else None)
        if role and position in wanted:
            raise ProctiError(
                f"{name!r} holds text, the time or an id, so it cannot be filled. Leave it out of --columns."
            )
        if role == "text" and str((column := source.columns[position]).dtype).startswith(("bool", "category")):
            labels |= {name: int(column.isna().sum())} if column.hasnans else {}
        if not role and (position in excluded or position < source.levels or (wanted and position not in wanted)):
            role = "excluded"
            dropped += [name] * (position not in excluded and position >= source.levels)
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
    notices = []
    if with_gaps:
        notices += [f"{listed(with_gaps)}: taken for flags or ids, so the gaps there stay; --columns can ask for them."]
    if empty := sum(labels.values()):
        notices += [f"{counted(empty, 'cell')} of {listed([*labels])} left empty, since only numbers are filled."]
    if dropped and not options.helpers and not fitted.measured:
        notices += [f"--columns leaves out {listed(dropped)}. To let them inform the fill, name them with --helpers."]
    return untouched, notices


def _asked_for(columns: dict[str, Measurement], source: Source, options: ReadOptions) -> dict[str, Measurement]:
    wanted, excluded = (
        {name for name in names if not source.has(name)} for names in (options.columns, options.exclude)
    )
    for name in sorted((wanted | excluded) - columns.keys()):
        source.position(name, "--columns" if name in wanted else "--exclude")
    columns = {name: column for name, column in columns.items() if name in (wanted or {name}) - excluded}
    if not columns:
        raise ProctiError("The table has no column of measurements to fill. Name some with --columns.")
    return columns
