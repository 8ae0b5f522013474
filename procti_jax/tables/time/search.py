"""Proposing readings of a table's time: in one column, in several, as a bare count, or not at all."""

from collections.abc import Iterator

import numpy as np

from procti_jax.errors import ProctiError
from procti_jax.tables.columns.numbers import Numbers
from procti_jax.tables.names import COUNT_NAME, ID_NAME, PART_NAMES, TIME_NAME, label_of
from procti_jax.tables.options import ReadOptions
from procti_jax.tables.source import Source, as_text, is_text
from procti_jax.tables.time import elapsed, numeric, stamps
from procti_jax.tables.time.evenness import Evenness
from procti_jax.tables.time.numeric import NumericTimes
from procti_jax.tables.time.ranges import Ranges
from procti_jax.tables.time.stamps import EPOCH, Stamps
from procti_jax.tables.time.timelines import Timeline, from_text, from_typed, with_clock

# Rival readings of the same columns, such as day first and month first.
Readings = list[Timeline]
YEARLESS = "no year"
_DATE_ORDERS = [
    ("year", "day_of_year", "month", "day"),
    *(("year", "month", "day"), ("day", "month", "year"), ("month", "day", "year"), ("year", "day_of_year")),
    *(("day_of_year", "year"), ("year", "month"), ("month", "year"), ("year",)),
]
_RANGES = {"year": (0, 2200), "month": (1, 12), "day": (1, 31), "day_of_year": (1, 367)}
_CLOCK_TEXT = r"\d\d?\s?[:.hH-]\s?\d\d|\d\d?\s?[AaPp]\.?[Mm]|\d\d?\s?[hH]$"


class _Finder:
    def __init__(self, source: Source, numbers: dict[int, Numbers], options: ReadOptions) -> None:
        self.source, self.format, self.times = source, options.time_format, NumericTimes(source, numbers)
        self.values = {p: n.values for p, n in numbers.items() if not np.isnan(n.values).all()}
        self.empty = numbers.keys() - self.values.keys()
        self.chosen = [source.position(name, "--time") for name in options.time]
        self.labels = list(map(label_of, source.names))

    def is_named(self, position: int) -> bool:
        return position in self.chosen or bool(TIME_NAME.search(self.labels[position]))

    def _is_complete(self, position: int) -> bool:
        return position in self.values and np.isnan(self.values[position]).mean() <= 0.1

    def _looks_like(self, position: int, pattern: str) -> bool:
        column = self.source.columns[position]
        if not is_text(column):
            return False
        sample = as_text(column.iloc[:: 1 + len(column) // 100])
        return sample.ne("").mean() > 0.3 and sample[sample.ne("")].str.contains(pattern).mean() > 0.5

    def single(self, position: int) -> Readings:
        column, named = self.source.columns[position], self.is_named(position)
        if column.dtype.kind == "M" or (column.dtype == object and hasattr(next(iter(column.dropna()), 0), "year")):
            return [from_typed(position, column)]
        layout = self.format if self.format and "%" in self.format else None
        if position in self.empty or (position in self.values and not (layout and named)):
            return self._numeric(position, named) if self._is_complete(position) else []
        if not (layout and named) and not self._looks_like(position, r"\d\d"):
            return []
        ranges = Ranges.of(column)
        column = column if ranges is None else ranges.starts
        readings = stamps.read_with_format(column, layout) if layout else Stamps(column).readings()
        readings = [reading for reading in readings if not np.isnat(reading.wall).all()]
        return [from_text(position, reading if ranges is None else ranges.whole(reading)) for reading in readings]

    def _numeric(self, position: int, named: bool) -> Readings:
        known, first = self.values[position][~np.isnan(self.values[position])], position == 0
        if not (named or first or known[0] >= 180_001):
            return []
        if self.format is None and (compact := self.times.compact(position)):
            return [compact._replace(guessed=not (named or first))]
        typical, steps = np.median(known), np.diff(np.unique(known))
        regular = len(steps) > 3 and (np.abs(steps / np.median(steps) - 1) < 0.01).mean() > 0.7
        # A "response time" may have the size of a date, but it is neither evenly spaced nor in order.
        rising = (np.diff(known) >= 0).mean() if len(steps) else 0.5
        if not (regular or abs(rising - 0.5) > 0.45 or position in self.chosen):
            return []
        for per_second in (1, 1e3, 1e6, 1e9):
            recent = (
                first or 9e8 < typical / per_second < 2.2e9 and regular and np.median(steps) % (60 * per_second) == 0
            )
            if self.format != "count" and 1e8 < typical / per_second < 5e9 and (named or (regular and recent)):
                return [self.times.linear(position, EPOCH, numeric.SECOND / per_second)]
        if self.format == "excel" or (self.format is None and named and known.min() > 15_000 and known.max() < 80_000):
            return [self.times.linear(position, numeric.EXCEL_EPOCH, numeric.DAY, resolution=numeric.SECOND)]
        return []

    def named_part(self, part: str, among: list[int]) -> int | None:
        return next((p for p in among if p in self.values and self.labels[p] in PART_NAMES[part]), None)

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
            yield self.times.date(named)
        elif "year" not in named and ("day" in named or "day_of_year" in named):
            yearless = self.times.date(named)
            # With no year, only a table that never comes round again can be placed in one.
            if Evenness.of(self.with_time_of_day(yearless, among).wall).distinct == len(yearless.wall):
                yield yearless._replace(guessed=not self.chosen, format=YEARLESS)
        complete = [p for p in among if self._is_complete(p) and not ID_NAME.search(self.source.names[p])][:12]
        for order in _DATE_ORDERS:
            for first in range(len(complete) - len(order) + 1):
                parts = dict(zip(order, complete[first:], strict=False))
                years = self.values[parts["year"]]
                steady = (np.diff(years) != 0).mean() < 0.3 if len(order) > 1 and len(years) > 1 else first == 0
                telling = self.chosen or (steady and (np.nanmin(years) > 99 or len(order) >= 3))
                if parts != named and telling and all(self._could_be(*pair) for pair in parts.items()):
                    yield self.times.date(parts)._replace(guessed=not self.chosen)

    def _by_clock_text(self, date: Timeline, position: int) -> Iterator[Timeline]:
        if position not in self.values and self._looks_like(position, f"^(?:{_CLOCK_TEXT})"):
            ranges = Ranges.of(column := self.source.columns[position])
            clock = Stamps(column if ranges is None else ranges.starts, clock_only=True).on_days(date.wall)
            if np.isnat(clock.wall).mean() < 0.5:
                yield with_clock(date, position, clock if ranges is None else ranges.whole(clock))

    def _by_numbers(self, date: Timeline, position: int, among: list[int]) -> Iterator[Timeline]:
        if not self._is_complete(position) or ID_NAME.search(self.source.names[position]):
            return
        later = [p for p in among if p != position]
        for index, unit in enumerate(numeric.units_of_day(self.values[position])):
            finer: dict[int, float] = {}
            if index == 0 and np.nanmax(self.values[position]) <= 24:
                for part, size in (("minute", numeric.MINUTE), ("second", numeric.SECOND)):
                    beside = max([position, *finer]) + 1
                    named = self.named_part(part, [p for p in later if p not in finer])
                    column = (
                        named
                        if named is not None
                        else beside
                        if beside in later and self._is_complete(beside)
                        else None
                    )
                    if column is None or not 0 <= np.nanmin(self.values[column]) <= np.nanmax(self.values[column]) < 60:
                        break
                    if named is None and column not in self.chosen:
                        yield self.times.with_time_of_day(date, position, unit, dict(finer))
                        if not Evenness.of(
                            self.times.with_time_of_day(date, position, unit, finer | {column: size}).wall
                        ).convincing:
                            break
                    finer[column] = size
            yield self.times.with_time_of_day(date, position, unit, finer)

    def with_time_of_day(self, date: Timeline, among: list[int]) -> Timeline:
        """The date with whichever column best explains its repeats."""
        known, among = date.wall[~np.isnat(date.wall)], [p for p in among if p not in date.positions]
        if (known != known.astype("datetime64[D]")).any() or not len(known):
            return date
        days, best, best_worth = len(np.unique(known)), date, (0.0,)
        for position in among:
            named = self.is_named(position) or self.labels[position] in PART_NAMES["hour"]
            beside = min(abs(position - own) for own in date.positions) <= 1
            if not named and (days == len(known) or (position in self.values and not beside and position > 12)):
                continue
            for timed in (*self._by_clock_text(date, position), *self._by_numbers(date, position, among)):
                fit, is_number = Evenness.of(timed.wall), position in self.values
                trusted = position in self.chosen or self.labels[position] in (*PART_NAMES["hour"], "time")
                hinted = fit.distinct > days and (named or beside) and (not is_number or (named and fit.even > 0.5))
                # Stations numbered 1 to 12 look like hours too, but leave half of each day empty.
                fills_days = fit.dense > 0.7 or fit.distinct * fit.step > 0.7 * days * numeric.DAY
                proven = fit.distinct > days and fit.convincing and (fills_days or not is_number)
                worth = (1.0, fit.distinct * (0.2 + fit.even) * (1 + 0.1 * fit.dense) * (1 + 0.01 * named))
                if (trusted or hinted or proven) and worth > best_worth:
                    best, best_worth = timed, worth  # type: ignore[assignment]
        return best

    def from_parts(self, among: list[int], *, alone: bool) -> Readings:
        """`alone` says that no other time was found, so that even a bare year will do."""
        judged = []
        for date in self.dates_in_parts(among):
            timed = self.with_time_of_day(date, among) if len(date.positions) > 1 or date.format else date
            fit, complete = Evenness.of(timed.wall), np.isnat(timed.wall).mean() <= 0.1
            believed = not date.guessed or (
                complete and alone and fit.convincing and (fit.dense > 0.3 or fit.even > 0.95)
            )
            if believed and not np.isnat(timed.wall).all() and (alone or len(date.positions) > 1):
                used = set(self.chosen) <= set(timed.positions)
                judged.append(
                    ((used, complete, fit.distinct, round(fit.dense, 1), not date.guessed, len(timed.positions)), timed)
                )
        return [max(judged, key=lambda pair: pair[0])[1]] if judged else []

    def counted(self, position: int) -> Timeline | None:
        """A time with no calendar."""
        column, chosen = self.source.columns[position], position in self.chosen
        named = self.is_named(position) or bool(COUNT_NAME.match(self.labels[position]))
        if position in self.values:
            steps = np.diff(self.values[position])
            steps = steps[steps != 0] if self.is_named(position) else steps
            ordered = len(steps) and not np.isnan(steps).any() and max((steps > 0).mean(), (steps < 0).mean()) > 0.9
            return self.times.count(position) if chosen or (named and ordered) else None
        if (timeline := elapsed.read(position, column)) is not None:
            rising = np.diff(timeline.wall[~np.isnat(timeline.wall)]) >= np.timedelta64(0)
            believed = chosen or (named and rising.sum() >= 0.9 * len(rising)) or Evenness.of(timeline.wall).convincing
            return timeline if believed else None
        if named and self._looks_like(position, r"\d{4}|\d[-/.]\d+[-/.]\d"):
            raise _unreadable(self.source, [position])
        return None


def find_timelines(
    source: Source, numbers: dict[int, Numbers], options: ReadOptions, spare: list[int]
) -> list[Readings]:
    """Every way that the table states its time, the one to go by first."""
    finder = _Finder(source, numbers, options)
    found, spare = [_chosen(finder)] if finder.chosen else [], [p for p in spare if p not in finder.chosen]
    finder.chosen, settled = [], len(found)
    for position in sorted(spare, key=lambda position: position in numbers):
        if position in spare and (readings := finder.single(position)):
            readings = [finder.with_time_of_day(reading, spare) for reading in readings]
            if not readings[0].guessed or Evenness.of(readings[0].wall).convincing:
                found.append(readings)
                spare = [other for other in spare if other not in readings[0].positions]
    if readings := finder.from_parts(spare, alone=not found):
        found.append(readings)
    # Of a birth date and a time of measurement, the second has more distinct values; of two such, one is more even.
    fits = {id(readings): Evenness.of(readings[0].wall) for readings in found[settled:]}
    found[settled:] = sorted(
        found[settled:], key=lambda one: -fits[id(one)].distinct * (1 + 0.05 * (fits[id(one)].even > 0.7))
    )
    return found or next(([[timeline]] for position in spare if (timeline := finder.counted(position))), [])


def _chosen(finder: _Finder) -> Readings:
    chosen = finder.chosen

    def proposals() -> Iterator[Readings]:
        if len(chosen) > 1 or finder.named_part("year", chosen) is not None:
            yield finder.from_parts(chosen, alone=True)
        for position in chosen:
            yield [finder.with_time_of_day(reading, chosen) for reading in finder.single(position)]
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
