"""Tables whose time runs across: a row for each series, and a column for each year or day."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from procti_jax.filler.tables.source import Change, Edits, Source, as_text, is_text
from procti_jax.filler.tables.time.stamps import TIME, Stamps, Times

_FEWEST_PERIODS = 5
_YEAR = re.compile(r"(?:[A-Za-z]{1,4}[ _]?)?((?:1[89]|2[01])\d\d)(?:\.0| \[.*\])?\s*")
# With one dot it must end in a year, since trying every decimal number as a date would be slow.
_DATE = re.compile(r"\d{1,4}[-/]\d|\d{1,4}\.\d\d?\.|\d\d?\.(?:19|20)\d\d$|\d{4}[- ]?[QM]\d|[A-Za-z]{3,9}[- ]\d\d")


def periods(labels: Sequence[str]) -> tuple[list[int], Times] | None:
    """The labels that are times, if most are and they stand in order."""
    years = {place: match[1] for place, label in enumerate(labels) if (match := _YEAR.fullmatch(label.strip()))}
    dates = {place: label for place, label in enumerate(labels) if _DATE.match(label.strip())}
    found = max(years, dates, key=len)
    if len(found) < max(_FEWEST_PERIODS, len(labels) / 2):
        return None
    if found is years:
        readings = [np.array(list(years.values()), "datetime64[Y]").astype(TIME)]
    else:
        readings = [reading.wall for reading in Stamps(pd.Series(list(dates.values()))).readings()]
    for times in sorted(readings, key=lambda times: np.ptp(times.astype(np.int64).astype(float))):
        if not np.isnat(times).any() and any((sign * np.diff(times).astype(np.int64) > 0).all() for sign in (1, -1)):
            return list(found), times
    return None


@dataclass
class TurnedSource(Source):
    """The same cells, one row for each series and time."""

    file: Source | None = None
    positions: list[int] = field(default_factory=list)
    grows: bool = field(default=False, kw_only=True)

    @property
    def original(self) -> Source:
        return self.file or self

    def unfolded(self, edits: Edits) -> tuple[Source, Edits]:
        assert self.file is not None
        changes, rows = {}, np.arange(len(self.file.lines))
        for change in edits.changes.values():
            row, period = np.divmod(change.rows, len(self.positions))
            for place in np.unique(period):
                own = np.flatnonzero(period == place)
                changes[self.positions[place]] = Change(row[own], change.values[own], [change.texts[at] for at in own])
        return self.file, Edits(
            rows, np.zeros(len(rows), bool), frozenset(), changes, tuple(self.positions) * bool(edits.marked)
        )


def turned(source: Source, positions: list[int], times: Times) -> TurnedSource:
    """The table with one row for each of the `times`, which its columns at `positions` stand for."""
    rows, cells = len(source.lines), [source.columns[position] for position in positions]
    labels = [as_text(column) for p, column in enumerate(source.columns) if p not in positions and is_text(column)]
    names = next(
        (label for label in labels if label.str.casefold().is_unique), pd.Series(source.lines).map("row {}".format)
    )
    cells = list(map(as_text, cells)) if any(map(is_text, cells)) else [column.astype(float) for column in cells]
    values = pd.concat(cells, ignore_index=True).iloc[np.arange(rows * len(cells)).reshape(-1, rows).T.ravel()]
    columns = [names.repeat(len(times)), pd.Series(np.tile(times, rows)), values]
    first, last = source.names[positions[0]], source.names[positions[-1]]
    notice = f"Time runs across, from {first} to {last}, so each row is a series; --columns overrules this."
    return TurnedSource(
        ["series", "time", "value"],
        [column.reset_index(drop=True) for column in columns],
        np.repeat(source.lines, len(times)),
        source.description,
        [*source.notices, notice],
        source.separator,
        source,
        positions,
    )
