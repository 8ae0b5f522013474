"""Columns that inform a fill and are not filled: from the table itself, or from another with its own time step."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from procti_jax.data import limits
from procti_jax.errors import ProctiError
from procti_jax.filler.core.matrix import Column
from procti_jax.filler.tables.columns.kinds import domain_of
from procti_jax.filler.tables.names import chosen_from
from procti_jax.filler.tables.table import Table

# A coarser helper is interpolated between readings that are at most this many of its usual steps apart.
_LONGEST_BRIDGE = 1.5
_DAY_SECONDS = 86_400


def set_aside(table: Table, names: Sequence[str]) -> Table:
    """The table with these of its columns as helpers."""
    chosen = [chosen_from(table.columns, name, "--helpers") for name in names]
    columns = {name: column for name, column in table.columns.items() if name not in chosen}
    if not columns:
        raise ProctiError("Every column is a helper, so none is left to fill. Leave one out of --helpers.")
    helpers = {name: table.values[:, table.places[name]] for name in chosen}
    untouched, schema = table.untouched | dict.fromkeys(chosen, "helper"), table.schema._replace(helpers=(*chosen,))
    return replace(table, columns=columns, helpers=helpers, untouched=untouched, schema=schema)


def with_other(table: Table, other: Table, name: str) -> Table:
    """The table with the columns of `other`, called `name`, as helpers.

    A station of the other table helps the station of the same name. If none has the same name, each helps them all.
    """
    if table.grid.times is None or other.grid.times is None or table.has_calendar != other.has_calendar:
        raise ProctiError(f"{name} and the table are matched by time, so both need one. See `procti inspect`.")
    own_series, other_series = (
        dict(zip(one.series_names(), one.grid.series_slots, strict=True)) for one in (table, other)
    )
    by_name = len(other_series) > 1 and bool(own_series.keys() & other_series.keys())
    limits.check_cells(len(table.grid.origin), len(other.columns) * (1 if by_name else len(other_series)))
    zoned = all(one.grid.ahead_of_utc is not None for one in (table, other))
    own_times, other_times = (_seconds(one, zoned) for one in (table, other))
    helpers, past = {}, {}
    for place, column in enumerate(other.columns):
        is_continuous = domain_of(other.values[:, place], other.grid.lengths).kind in ("continuous", "counter")
        for station in [""] if by_name else other_series:
            values, so_far = np.full((2, len(own_times)), np.nan)
            for own_name, slots in own_series.items():
                if source := other_series.get(own_name if by_name else station):
                    known = (
                        pd.Series(other.values[source, place], other_times[source]).groupby(level=0).first().dropna()
                    )
                    values[slots] = _resampled(known, own_times[slots], is_continuous)
                    so_far[slots] = _latest(known, own_times[slots])
            label = column if by_name or len(other_series) == 1 else f"{column} at {station}"
            label += " (other)" * (label in {*table.columns, *table.helpers})
            helpers[label], past[label] = values, so_far
    if all(np.isnan(values).all() for values in helpers.values()):
        raise ProctiError(f"{name} has no reading at any of the table's times. Give a file for the same period.")
    return replace(table, helpers=table.helpers | helpers, past_helpers=table.past_helpers | past)


def _seconds(table: Table, zoned: bool) -> Column:
    """By the clock, unless both tables' zones are known."""
    times = np.asarray(table.grid.times) - np.asarray(table.grid.ahead_of_utc) if zoned else np.asarray(table.grid.wall)
    return times.astype(np.int64) / 1e6


def _latest(known: pd.Series, wanted: Column) -> Column:
    """The last reading at each wanted time, unless the next one is overdue."""
    readings = pd.DataFrame({"value": known, "time": known.index, "step": known.index.diff()})
    value, time, step = readings.reindex(wanted, method="ffill").to_numpy(float).T
    return np.where(wanted - time <= _LONGEST_BRIDGE * np.nan_to_num(step), value, np.nan)


def _resampled(known: pd.Series, wanted: Column, is_continuous: bool) -> Column:
    """Finer readings are averaged around each wanted time, and coarser ones are interpolated; a day's hold all day."""
    if len(known) < 2 or len(wanted) < 2:
        return known.reindex(wanted).to_numpy()
    times, values = known.index.to_numpy(), known.to_numpy()
    step, wanted_step = np.median(np.diff(times)), np.median(np.diff(wanted))
    if step < wanted_step and is_continuous:
        is_daily = wanted_step >= _DAY_SECONDS
        starts = wanted - (0 if is_daily else wanted_step / 2)
        first, end = np.searchsorted(times, starts), np.searchsorted(times, starts + wanted_step)
        sums = np.append(0, np.cumsum(values))
        return np.where(end > first, (sums[end] - sums[first]) / np.maximum(end - first, 1), np.nan)
    before = np.searchsorted(times, wanted, side="right") - 1
    held = np.where((before >= 0) & (wanted - times[before] < step), values[before], np.nan)
    if not is_continuous or step >= _DAY_SECONDS > wanted_step:
        return held
    bridged = (before >= 0) & (np.append(np.diff(times), np.inf)[before] <= _LONGEST_BRIDGE * step)
    return np.where(bridged, np.interp(wanted, times, values), held)
