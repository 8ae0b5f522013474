"""Matching a later table's series to those that a model was fitted on."""

import logging
from dataclasses import replace

import numpy as np

from procti_jax.filler.tables.source import as_text, is_text
from procti_jax.filler.tables.table import Table
from procti_jax.runtime.notices import listed

_log = logging.getLogger(__name__)


def _loosely(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def renamed(table: Table, fitted: tuple[str, ...]) -> Table:
    """A series that differs from an absent one only in case, blanks or punctuation takes that one's name."""
    names = table.series_names()
    absent = {_loosely(name): name for name in sorted(set(fitted) - set(names))}
    strangers = {name for name in set(names) - set(fitted) if any(map(str.isalpha, name))}
    matches = {name: absent.pop(_loosely(name)) for name in names if name in strangers and _loosely(name) in absent}
    for name, match in matches.items():
        _log.warning("The series %r is taken for %r, which the model was fitted on.", name, match)
    return replace(table, series_labels=tuple(matches.get(name, name) for name in names)) if matches else table


def completed(table: Table, fitted: tuple[str, ...], *, adds_rows: bool) -> Table:
    """For stations that ran together: name those that are new, silent or cut off. `adds_rows` gives each all times."""
    names, grid = table.series_names(), table.grid
    if grid.times is None or grid.wall is None or not grid.step:
        return table
    times, of_time = np.unique(grid.times, return_index=True)
    before = np.searchsorted(times, grid.times[grid.first_slots])
    after = np.searchsorted(times, grid.times[np.cumsum(grid.lengths) - 1], side="right")
    is_short = np.isin(names, fitted) & (before + len(times) - after > 1)
    silent, cut = [name for name in fitted if name not in names], np.array(names)[is_short].tolist()
    if strangers := [name for name in names if name not in fitted]:
        _log.warning("The model does not know %s, so the other series do not inform those fills.", listed(strangers))
    can_grow = table.source.grows and not table.variables
    if not (adds_rows and can_grow):
        remedy = " To add the missing rows, use --fill all." * (can_grow and table.follows_schedule)
        for absent, what in ((silent, "no rows"), (cut, "rows for only part of the time")):
            if absent:
                _log.warning("The table has %s of %s.%s", what, listed(absent), remedy)
        return table
    if silent and not _can_name_a_series(table):
        _log.warning("The table has no rows of %s. To have them filled, add one row with the id.", listed(silent))
        silent = []
    if not silent + cut:
        return table
    _log.warning("Adding the rows that %s lack, up to the table's first and last time.", listed(silent + cut))

    # For each new slot: the old one that has its time, and the old one that it is, or else is modelled on.
    pieces = []
    for slots, first, last, grows in zip(grid.series_slots, before, after, is_short, strict=True):
        own, (lead, trail) = np.r_[slots], (of_time[:first], of_time[last:]) if grows else (of_time[:0],) * 2
        pieces.append([np.concatenate([lead, own, trail]), np.pad(own, (len(lead), len(trail)), "edge")])
    pieces += [[of_time, np.full(len(times), grid.slot[-1])]] * len(silent)
    timing, like = np.concatenate(pieces, axis=1)
    lengths = np.array([len(piece[0]) for piece in pieces])
    is_old = (timing == like) & (np.arange(len(like)) < lengths[: len(names)].sum())
    slot, origin = np.flatnonzero(is_old)[grid.slot], grid.origin[like]
    wider = replace(grid, slot=slot, lengths=lengths, origin=origin, times=grid.times[timing], wall=grid.wall[timing])
    helpers, past = (
        {name: np.where(is_old, values[like], np.nan) for name, values in own.items()}
        for own in (table.helpers, table.past_helpers)
    )
    table = replace(table, grid=wider, helpers=helpers, past_helpers=past)
    return replace(table, series_labels=(*names, *silent), added_series=len(silent))


def _can_name_a_series(table: Table) -> bool:
    """Its rows are modelled on another series' row, so nothing but one id may tell series apart."""
    labels = [p for p, name in enumerate(table.source.names) if table.untouched.get(name, "time") != "time"]
    varying = [position for position in labels if as_text(table.source.columns[position]).nunique() > 1]
    return len(table.ids) == 1 and set(varying) <= set(table.ids) and is_text(table.source.columns[table.ids[0]])
