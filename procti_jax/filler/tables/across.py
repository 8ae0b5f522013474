"""Tables whose time runs across: a column for each year or date, or for each hour, day or month of its row's time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.names import MONTH_NAME
from procti_jax.filler.tables.source import Change, Edits, Source, as_text, is_text, unique_names
from procti_jax.filler.tables.time.stamps import TIME, Stamps, Times
from procti_jax.filler.tables.time.steps import DAY, given_step
from procti_jax.runtime.notices import listed

_FEWEST_PERIODS, _MONTH_NAMES = 5, "janfebmaraprmayjunjulaugsepoctnovdec"
_YEAR = re.compile(r"(?:[A-Za-z]{1,4}[ _]?)?((?:1[89]|2[01])\d\d)(?:\.0| \[.*\])?\s*")
# With one dot it must end in a year, since trying every decimal number as a date would be slow.
_DATE = re.compile(r"\d{1,4}[-/]\d|\d{1,4}\.\d\d?\.|\d\d?\.(?:19|20)\d\d$|\d{4}[- ]?[QM]\d|[A-Za-z]{3,9}[- ]\d\d")
_NUMBERED = re.compile(r"(?P<prefix>\D{0,8}?)(?P<number>\d{1,3})(?:\.0|:(?P<minutes>\d\d)(?::00)?)?\s?(?:h|Uhr)?")
_TIME_PREFIX = re.compile(r"(?i)(?:h|he|hr|hour|d|day|m|month|v|value)?[ _]?")
# For each unit: the fewest and the most days from one row to the next, and the fewest and the most columns.
_UNITS = {
    "hour": (1, 1, 10, 25),
    "30min": (1, 1, 46, 50),
    "15min": (1, 1, 92, 100),
    "day": (28, 31, 28, 31),
    "month": (365, 366, 12, 12),
}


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
        marked = tuple(self.positions) if edits.marked else ()
        return self.file, Edits(rows, np.zeros(len(rows), bool), frozenset(), changes, marked)


def numbered(labels: Sequence[str], spare: Sequence[int]) -> tuple[dict[int, float], str]:
    """The most columns whose names differ only in a number or a month: those numbers, and what stands before them.

    A time of day gives its hours, and has ":" before it.
    """
    groups: dict[str, dict[int, float]] = {}
    for position in spare:
        if match := _NUMBERED.fullmatch(label := labels[position].strip()):
            hours = int(match["number"]) + int(match["minutes"] or 0) / 60
            groups.setdefault(":" if match["minutes"] else match["prefix"], {})[position] = hours
        elif (match := MONTH_NAME.match(label)) and len(label) < 10:
            groups.setdefault("month", {})[position] = _MONTH_NAMES.index(match[0][:3].lower()) // 3 + 1
    prefix = max(groups, key=lambda prefix: len(groups[prefix]), default="")
    return groups.get(prefix, {}), prefix


def refuse_if_across(source: Source, spare: Sequence[int], times: Times) -> None:
    """Numbered columns may be sensors, unless they are just the hours or days between the rows' `times`."""
    (numbers, prefix), distinct = numbered(source.names, spare), np.unique(times[~np.isnat(times)])
    steps, days = np.diff(list(numbers.values())), np.diff(distinct).astype(np.int64) / DAY
    if len(numbers) <= len(source.names) / 2 or len(steps) < 2 or np.ptp(steps) > 1e-9 or not len(days):
        return
    for unit, (fewest, most, few, many) in _UNITS.items():
        is_counted = steps[0] == 1 and max(numbers.values()) <= many and _TIME_PREFIX.fullmatch(prefix)
        if fewest <= days.min() <= most and few <= len(numbers) <= many and (is_counted or prefix == ":"):
            first, *_, last = (source.names[position] for position in numbers)
            raise ProctiError(
                f"The columns {first!r} to {last!r} seem to be times within each row. If they are separate variables, "
                f"add --time-across none. To read them as times, add --time-across {unit}"
            )


def _with_values(
    source: Source, positions: list[int], keys: dict[str, pd.Series], times: Times, told: str
) -> TurnedSource:
    """One row for each cell of the columns at `positions`. `times` are [row, position]."""
    rows, cells = len(source.lines), [source.columns[position] for position in positions]
    cells = list(map(as_text, cells)) if any(map(is_text, cells)) else [column.astype(float) for column in cells]
    values = pd.concat(cells, ignore_index=True).iloc[np.arange(rows * len(cells)).reshape(-1, rows).T.ravel()]
    columns = [*(key.repeat(len(cells)) for key in keys.values()), pd.Series(times.ravel()), values]
    notice = f"Time runs across, from {source.names[positions[0]]} to {source.names[positions[-1]]}{told}."
    names, lines = unique_names([*keys, "time", "value"]), np.repeat(source.lines, len(cells))
    columns, notices = [column.reset_index(drop=True) for column in columns], [*source.notices, notice]
    return TurnedSource(names, columns, lines, source.description, notices, source.separator, source, positions)


def turned(source: Source, positions: list[int], times: Times) -> TurnedSource:
    """The table with one row for each of the `times`, which its columns at `positions` stand for."""
    labels = [as_text(column) for p, column in enumerate(source.columns) if p not in positions and is_text(column)]
    by_row = pd.Series(source.lines).map("row {}".format)
    names = next((label for label in labels if label.str.casefold().is_unique), by_row)
    told = ", so each row is a series; --columns overrules this"
    return _with_values(source, positions, {"series": names}, np.tile(times, (len(source.lines), 1)), told)


def unrolled(source: Source, spare: list[int], keys: list[int], starts: Times, unit: str) -> TurnedSource:
    """The same for numbered columns, which count `unit`s from each row's start. `keys` may tell series apart."""
    (numbers, prefix), unit = numbered(source.names, spare), unit.lower().removesuffix("s")
    if len(numbers) < 2:
        raise ProctiError(f"--time-across finds no columns that are named by numbers, in: {listed(source.names, 40)}.")
    counts = np.array(list(numbers.values()))
    refusal = f"--time-across {unit!r} is no unit. Write hour, day, month, or one like 30min."
    step = given_step({"hour": "1h", "day": "1D", "month": "MS"}.get(unit, unit), refusal)
    # Hours are counted from 0 or from 1, and days and months from 1.
    counts = counts - (counts.min() > 0 and (step.seconds >= DAY / 1e6 or counts.min() == 1 and prefix != ":"))
    if step.unit == "month":
        times = (starts.astype("datetime64[M]")[:, None] + counts.astype(int)).astype(TIME)
    else:
        times = starts[:, None] + np.round(counts * (DAY / 24 if prefix == ":" else step.size)).astype("m8[us]")
    if unit == "day" and (starts == starts.astype("datetime64[M]"))[~np.isnat(starts)].all():
        # February has no 30th.
        times[times.astype("datetime64[M]") != starts.astype("datetime64[M]")[:, None]] = np.datetime64("NaT")
    labels = {source.names[key]: source.columns[key] for key in keys if key not in numbers}
    return _with_values(source, list(numbers), labels, times, "")
