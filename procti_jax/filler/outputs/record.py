"""The record of cells: a line for each that is not a plain reading. The intervals and the suspects are parts of it."""

import numpy as np
import pandas as pd

from procti_jax.filler.pipeline.limits import GapPlaces
from procti_jax.filler.pipeline.result import EMPTY, FILLED, REPLACED, STATUSES, SUSPECT, Filling
from procti_jax.filler.prepare.screening.rules import REASONS
from procti_jax.filler.tables.across import TurnedSource
from procti_jax.filler.tables.formats.frames import edited_columns
from procti_jax.filler.tables.source import as_text, is_text

_FIELDS = ("status", "reason", "method", "gap", "original", "value", "lower", "upper")
_OWN_NAMES = ("row", "column", "expected", *_FIELDS)
_FLAG = r"[<>≤≥~*#†!?A-Za-z]"
_HELD = {"state": "last value", "events": "no event"}


def cells(filling: Filling, level: float) -> pd.DataFrame:
    """Every cell that was filled, replaced, found suspect or left empty, with intervals of this `level`."""
    rows, columns = np.nonzero(filling.status)
    table, status, slots = filling.table, filling.status[rows, columns], filling.rows.slot[rows]
    feature = pd.Index(filling.places).get_indexer(columns)
    is_learned, at, is_written = feature >= 0, (slots, feature), np.isin(status, (FILLED, REPLACED))
    suspect = filling.suspects[at] * is_learned
    reasons = {
        "the model has not learned this column": ~is_learned & (status == EMPTY),
        "it is a word, or a likely code for no reading": (status == SUSPECT) & (suspect == 0),
        "the file skips this time": filling.rows.inserted[rows] & is_written,
        "the cell has no reading": status == FILLED,
    }
    left = np.array(["no estimate could be made", *filling.left.reasons], object)[filling.left.reason_of_cell[at]]
    reason = np.where(suspect > 0, np.take(REASONS, suspect), left)
    for text, applies in reversed(reasons.items()):
        reason[applies] = text
    chosen = filling.fitted.accuracy.columns["method"].replace("procti", filling.fitted.model.method.name)
    is_past_only = np.broadcast_to(filling.hindsight.is_past_only, len(filling.suspects))[slots]
    methods = np.array([_HELD.get(table.kinds.get(name, ""), chosen.get(name, "")) for name in table.columns], object)
    methods = np.where(is_past_only & ~np.isin(methods, [*_HELD.values()])[columns], "past only", methods[columns])
    readings = table.series(tuple(table.columns))
    lengths = GapPlaces.of(readings, ~table.grid.between_rows[:, None]).length
    figures = [values[rows, columns] for values in (filling.values, *filling.interval(level))]
    found = np.take(STATUSES, status), reason, methods * is_written, lengths[slots, columns]
    lines = dict(zip(_FIELDS, (*found, _originals(filling, rows, columns), *figures), strict=True))
    return pd.DataFrame(_labels(filling, rows, columns) | lines)


def intervals(filling: Filling, level: float, *, dates_as_dates: bool = False) -> pd.DataFrame:
    """The cells that were written. With `dates_as_dates`, a column of times holds dates and not the table's text."""
    rows, columns = np.nonzero(np.isin(filling.status, (FILLED, REPLACED)))
    table, lines = filling.table, _labels(filling, rows, columns)
    if dates_as_dates and table.dates is not None and len(table.timelines[0].positions) == 1:
        own, added = table.timelines[0].wall[filling.rows.origin], table.dates[filling.rows.slot]
        lines[list(lines)[-2]] = np.where(filling.rows.inserted, added, own)[rows]
    figures = zip(("value", "lower", "upper"), (filling.values, *filling.interval(level)), strict=True)
    return pd.DataFrame(lines | {name: values[rows, columns] for name, values in figures})


def suspects(filling: Filling) -> pd.DataFrame:
    """The readings that look like faults, with what was expected in the place of each."""
    is_screened = np.isin(filling.status[:, filling.places], (SUSPECT, REPLACED))
    rows, features = np.nonzero(is_screened & (filling.suspects[filling.rows.slot] > 0))
    at, names = (filling.rows.slot[rows], features), filling.fitted.features
    values, expected = np.zeros(len(rows)), filling.distribution.unbounded.centre[at]
    for feature in np.unique(features):
        own = features == feature
        values[own] = filling.as_read.columns[names[feature]].values[filling.rows.origin[rows[own]]]
        expected[own] = filling.domains[names[feature]].nearest(expected[own])
    found = {"value": values, "expected": expected, "reason": np.take(REASONS, filling.suspects[at])}
    return pd.DataFrame(_labels(filling, rows, np.take(filling.places, features)) | found)


def _originals(filling: Filling, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """What the input held: a number, or a word as it was spelled, or nothing."""
    originals, table = np.full(len(rows), np.nan, object), filling.as_read
    for place, column in enumerate(table.columns.values()):
        own = np.flatnonzero((columns == place) & ~filling.rows.inserted[rows])
        held = table.source.columns[column.position].iloc[origin := filling.rows.origin[rows[own]]]
        spelled = as_text(held).replace("", np.nan) if is_text(held) else held
        is_flagged = is_text(held) and column.readable is None and as_text(held).str.contains(_FLAG).to_numpy(bool)
        numbers = column.values[origin]
        originals[own] = np.where(np.isnan(numbers) | is_flagged, spelled.astype(object), numbers)
    return pd.Series(originals).where(pd.notna(originals), np.nan).infer_objects().to_numpy()


def _labels(filling: Filling, rows: np.ndarray, columns: np.ndarray) -> dict[str, object]:
    """The row, the ids, the time and the column of some cells. Ids and times keep the table's names and spelling."""
    table, names = filling.table, np.array(list(filling.table.columns), object)[columns]
    positions = [*table.ids, *(table.timelines[0].positions if table.timelines else ())]
    unfilled = filling.edits(np.full(filling.gaps.shape, np.nan))
    labels = edited_columns({position: table.source.columns[position] for position in positions}, unfilled)
    lines: dict[str, object] = {"row": rows}
    if isinstance(turned := table.source, TurnedSource):
        lines["row"], period = np.divmod(rows, len(turned.positions))
        names = np.array(turned.original.names, object)[turned.positions][period]
    for position, label in zip(positions, labels, strict=True):
        name = table.source.names[position]
        lines[f"{name}_" if name in _OWN_NAMES else name] = label.iloc[rows].array
    return lines | {"column": names}
