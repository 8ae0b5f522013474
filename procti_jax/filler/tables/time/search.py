"""Proposing readings of a table's time: in one column, in several, as a bare count, or not at all."""

from collections.abc import Iterator

import numpy as np

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.columns.numbers import Numbers
from procti_jax.filler.tables.names import COUNT_NAME, ID_NAME, RECORD_TIME_NAME, ROW_NAME
from procti_jax.filler.tables.options import ReadOptions
from procti_jax.filler.tables.source import Source
from procti_jax.filler.tables.time import numeric, ranges, stamps
from procti_jax.filler.tables.time.candidates import TimeCandidates
from procti_jax.filler.tables.time.evenness import Evenness
from procti_jax.filler.tables.time.month_names import month_columns
from procti_jax.filler.tables.time.stamps import EPOCH, Stamps
from procti_jax.filler.tables.time.time_of_day import with_time_of_day
from procti_jax.filler.tables.time.timelines import Timeline, from_columns, from_elapsed, from_text, from_typed

# Competing readings of the same columns, such as day first and month first.
Interpretations = list[Timeline]
YEARLESS = "no year"
_DATE_ORDERS = [
    ("year", "day_of_year", "month", "day"),
    *(("year", "month", "day"), ("day", "month", "year"), ("month", "day", "year"), ("year", "day_of_year")),
    *(("day_of_year", "year"), ("year", "month"), ("month", "year"), ("year",)),
]
_FEWEST_COUNTED, _EVEN_SHARE = 20, 0.8
_RANGES = {"year": (0, 2200), "month": (1, 12), "day": (1, 31), "day_of_year": (1, 367)}


class _Finder(TimeCandidates):
    def single(self, position: int) -> Interpretations:
        column, named = self.source.columns[position], self.is_named(position)
        if column.dtype.kind == "M" or (column.dtype == object and hasattr(next(iter(column.dropna()), 0), "year")):
            return [from_typed(position, column)]
        layout = self.format if self.format and "%" in self.format else None
        if position in self.empty or (position in self.values and not (layout and named)):
            return self._numeric(position, named) if self.is_complete(position) else []
        if not (layout and named) and not self.looks_like(position, r"\d\d"):
            return []
        column, whole = ranges.split(column)
        readings = stamps.read_with_format(column, layout) if layout else Stamps(column).readings()
        return [from_text(position, whole(reading)) for reading in readings if not np.isnat(reading.wall).all()]

    def _numeric(self, position: int, named: bool) -> Interpretations:
        known, first = self.values[position][~np.isnan(self.values[position])], position == 0
        if not (named or first or known[0] >= 180_001):
            return []
        if self.format is None and (compact := self.compact(position)):
            return [compact._replace(guessed=not (named or first))]
        typical, steps = np.median(known), np.diff(np.unique(known))
        regular = len(steps) > 3 and (np.abs(steps / np.median(steps) - 1) < 0.01).mean() > 0.7
        # A "response time" may have the size of a date, but it is neither evenly spaced nor in order.
        rising = (np.diff(known) >= 0).mean() if len(steps) else 0.5
        if not (regular or abs(rising - 0.5) > 0.45 or position in self.chosen):
            return []
        for per_second in (1, 1e3, 1e6, 1e9):
            seconds = typical / per_second
            is_evident = regular and (first or 9e8 < seconds < 2.2e9 and np.median(steps) % (60 * per_second) == 0)
            if self.format != "count" and 1e8 < seconds < 5e9 and (named or is_evident):
                return [self.linear(position, EPOCH, numeric.SECOND / per_second)]
        if self.format == "excel" or (self.format is None and named and known.min() > 15_000 and known.max() < 80_000):
            return [self.linear(position, numeric.EXCEL_EPOCH, numeric.DAY, resolution=numeric.SECOND)]
        return []

    def _could_be(self, part: str, position: int) -> bool:
        values, (low, high) = self.values[position], _RANGES[part]
        whole = part == "day_of_year" or not np.nansum(values % 1)
        is_year = np.nanmin(values) >= 1700 or np.nanmax(values) <= 99
        return bool(low <= np.nanmin(values) and np.nanmax(values) <= high and whole and (part != "year" or is_year))

    def dates_in_parts(self, among: list[int]) -> Iterator[Timeline]:
        """By their names, and then any neighbouring columns whose values allow it."""
        named: dict[str, int] = {}
        for part in _RANGES:
            position = self.named_part(part, [p for p in among if p not in named.values()])
            if position is not None and (part != "day" or "month" in named):
                named[part] = position
        if "day" in named:
            named.pop("day_of_year", None)
        if "year" in named and np.nanmax(self.values[named["year"]]) < 3000:
            yield self.date(named)
        elif "year" not in named and ("day" in named or "day_of_year" in named):
            yearless = self.date(named)
            # With no year, only a table that never comes round again can be placed in one.
            if Evenness.of(with_time_of_day(self, yearless, among).wall).distinct == len(yearless.wall):
                yield yearless._replace(guessed=not self.chosen, format=YEARLESS)
        complete = [p for p in among if self.is_complete(p) and not ID_NAME.search(self.source.names[p])][:12]
        for order in _DATE_ORDERS:
            for first in range(len(complete) - len(order) + 1):
                parts = dict(zip(order, complete[first:], strict=False))
                years = self.values[parts["year"]]
                steady = (np.diff(years) != 0).mean() < 0.3 if len(order) > 1 and len(years) > 1 else first == 0
                telling = self.chosen or (steady and (np.nanmin(years) > 99 or len(order) >= 3))
                if parts != named and telling and all(self._could_be(*pair) for pair in parts.items()):
                    yield self.date(parts)._replace(guessed=not self.chosen)

    def from_parts(self, among: list[int], *, alone: bool) -> Interpretations:
        """`alone` says that no other time was found, so that even a bare year will do."""
        judged = []
        for date in self.dates_in_parts(among):
            timed = with_time_of_day(self, date, among) if len(date.positions) > 1 or date.format else date
            fit, complete = Evenness.of(timed.wall), np.isnat(timed.wall).mean() <= 0.1
            proven = complete and alone and fit.convincing and (fit.dense > 0.3 or fit.even > 0.95)
            usable = not np.isnat(timed.wall).all() and (alone or len(date.positions) > 1)
            if usable and (proven or not date.guessed):
                as_asked = set(self.chosen) <= set(timed.positions)
                merit = as_asked, complete, fit.distinct, round(fit.dense, 1), not date.guessed, len(timed.positions)
                judged.append((merit, timed))
        return [max(judged, key=lambda pair: pair[0])[1]] if judged else []

    def counted(self, position: int) -> Timeline | None:
        """A time with no calendar."""
        column, chosen = self.source.columns[position], position in self.chosen
        named = self.is_named(position) or bool(COUNT_NAME.match(self.labels[position]))
        if position in self.values:
            steps = np.diff(self.values[position])
            steps = steps[steps != 0] if self.is_named(position) else steps
            ordered = len(steps) and not np.isnan(steps).any() and max((steps > 0).mean(), (steps < 0).mean()) > 0.9
            # An index of fractions is no mere label.
            is_index = self.source.levels == 1 and column.dtype.kind == "f" and ordered
            counts = position == 0 and (is_index if self.source.levels else _counts_time(self.source.names[0], steps))
            return self.count(position) if chosen or (named and ordered) or counts else None
        if (timeline := from_elapsed(position, column)) is not None:
            rising = np.diff(timeline.wall[~np.isnat(timeline.wall)]) >= np.timedelta64(0)
            is_hinted = chosen or position < self.source.levels or (named and rising.sum() >= 0.9 * len(rising))
            return timeline if is_hinted or Evenness.of(timeline.wall).convincing else None
        if named and self.looks_like(position, r"\d{4}|\d[-/.]\d+[-/.]\d"):
            raise _unreadable(self.source, [position])
        return None


def _counts_time(name: str, steps: np.ndarray) -> bool:
    """A first column that goes up by one step, and now and then by several, is a time in any language."""
    if len(steps) < _FEWEST_COUNTED or not (steps > 0).all() or ID_NAME.search(name) or ROW_NAME.match(name):
        return False
    multiples = steps / steps.min()
    is_even = np.isclose(multiples, 1).mean()
    return bool(np.allclose(multiples, multiples.round()) and _EVEN_SHARE <= is_even < 1)


def find_timelines(
    source: Source, numbers: dict[int, Numbers], options: ReadOptions, spare: list[int]
) -> list[Interpretations]:
    """Every way that the table states its time, the one to go by first."""
    finder = _Finder(source, numbers | month_columns(source, [p for p in spare if p not in numbers]), options)
    found, spare = [_chosen(finder)] if finder.chosen else [], [p for p in spare if p not in finder.chosen]
    finder.chosen, settled = [], len(found)
    for position in sorted(spare, key=lambda position: position in numbers):
        is_id = ID_NAME.search(source.names[position]) and not finder.is_named(position)
        if position in spare and not is_id and (readings := finder.single(position)):
            readings = [with_time_of_day(finder, reading, spare) for reading in readings]
            if not readings[0].guessed or Evenness.of(readings[0].wall).convincing:
                found.append(readings)
                spare = [other for other in spare if other not in readings[0].positions]
    if readings := finder.from_parts(spare, alone=not found):
        found.append(readings)
    # Of a birth date and a time of measurement, the second has more distinct values; of two such, one is more even.
    fits = {id(readings): Evenness.of(readings[0].wall) for readings in found[settled:]}

    def merit(readings: Interpretations) -> tuple[bool, float]:
        fit, name = fits[id(readings)], source.names[readings[0].positions[0]]
        return not RECORD_TIME_NAME.search(name), fit.distinct * (1 + 0.05 * (fit.even > 0.7) + 0.1 * (fit.even > 0.98))

    found[settled:] = sorted(found[settled:], key=merit, reverse=True)
    return found or next(([[timeline]] for position in spare if (timeline := finder.counted(position))), [])


def _chosen(finder: _Finder) -> Interpretations:
    chosen = finder.chosen

    def proposals() -> Iterator[Interpretations]:
        if len(chosen) > 1 and "%" in (finder.format or ""):
            yield from_columns(chosen, [finder.source.columns[position] for position in chosen], finder.format or "")
        if len(chosen) > 1 or finder.named_part("year", chosen) is not None:
            yield finder.from_parts(chosen, alone=True)
        for position in chosen:
            yield [with_time_of_day(finder, reading, chosen) for reading in finder.single(position)]
        if len(chosen) == 1 and (count := finder.counted(chosen[0])):
            yield [count]

    for readings in proposals():
        if readings and set(readings[0].positions) == set(chosen):
            return readings
    raise _unreadable(finder.source, chosen)


def _unreadable(source: Source, positions: list[int]) -> ProctiError:
    names = ", ".join(repr(source.names[position]) for position in positions)
    example = " ".join(str(source.columns[position].iloc[0]) for position in positions)
    return ProctiError(
        f"Cannot read {names} as a time ({example[:80]!r} in {source.place(0)}). Describe it with --time-format, "
        "such as --time-format '%d/%m/%Y %H:%M', or leave it out with --exclude."
    )
