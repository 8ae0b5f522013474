"""Finding a table's time: in one column, in several, as a bare count, or not at all."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from procti_jax.errors import ProctiError
from procti_jax.tables.columns.domains import decimals_of
from procti_jax.tables.columns.numbers import Numbers
from procti_jax.tables.names import COUNT_NAME, PART_NAMES, TIME_NAME, label_of
from procti_jax.tables.options import ReadOptions
from procti_jax.tables.source import Source, as_text, is_text
from procti_jax.tables.time import stamps
from procti_jax.tables.time.stamps import TIME, Stamps, Times
from procti_jax.tables.time.timelines import Cells, Timeline, from_text, from_typed, with_clock

_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_EPOCH, _EXCEL_EPOCH = np.datetime64("1970-01-01", "us"), np.datetime64("1899-12-30", "us")
_MICROS = {"day": 86_400e6, "day_of_year": 86_400e6, "hour": 3600e6, "minute": 60e6, "second": 1e6}


class _Finder:
    def __init__(self, source: Source, numbers: dict[int, Numbers], options: ReadOptions) -> None:
        self.source, self.numbers, self.format = source, numbers, options.time_format
        self.chosen = [source.position(name, "--time") for name in options.time]
        self.labels = list(map(label_of, source.names))

    def single(self, position: int, *, named: bool) -> list[Timeline]:
        """The readings of one column. `named` says that the user, or its name, calls it a time."""
        column = self.source.columns[position]
        if column.dtype.kind == "M" or (column.dtype == object and hasattr(next(iter(column.dropna()), 0), "year")):
            return [from_typed(position, pd.to_datetime(column))]
        if self.format and "%" in self.format and (named or position not in self.numbers):
            readings = stamps.read_with_format(column, self.format)
        elif position in self.numbers:
            return self._numeric(position, named)
        elif is_text(column) and as_text(column.iloc[:: max(1, len(column) // 50)]).str.contains(r"\d\d").mean() > 0.5:
            readings = Stamps(column).readings()
        else:
            return []
        return [from_text(position, reading) for reading in readings if not np.isnat(reading.wall).all()]

    def _numeric(self, position: int, named: bool) -> list[Timeline]:
        values = self.numbers[position].values
        known = values[~np.isnan(values)]
        if len(known) < max(1, 0.9 * len(values)) or not (named or position == 0):
            return []
        typical, digits = np.median(known), len(str(int(np.median(known))))
        if digits in _COMPACT and self.format is None and (known % 1 == 0).all():
            times = stamps.parse(pd.Series([f"{value:.0f}" for value in values]), _COMPACT[digits])
            if (~np.isnat(times)).mean() > 0.95 and 1800 <= typical // 10 ** (digits - 4) < 2200:
                layout = _COMPACT[digits]
                return [
                    self._of_numbers(
                        position, times, lambda new: pd.DatetimeIndex(new).strftime(layout).to_numpy(float)
                    )
                ]
        steps = np.diff(np.unique(known))
        regular = len(steps) > 3 and (np.abs(steps / np.median(steps) - 1) < 0.01).mean() > 0.7
        # A "response time" may have the size of a date, but it is neither evenly spaced nor in order.
        rising = (np.diff(known) >= 0).mean() if len(steps) else 0.5
        if not (regular or abs(rising - 0.5) > 0.45 or position in self.chosen):
            return []
        for per_second in (1, 1e3, 1e6, 1e9):
            if self.format != "count" and 1e8 < typical / per_second < 5e9 and (named or regular):
                return [self._linear(position, _EPOCH, 1e6 / per_second)]
        if self.format == "excel" or (self.format is None and named and known.min() > 15_000 and known.max() < 80_000):
            return [self._linear(position, _EXCEL_EPOCH, _MICROS["day"], resolution=1e6)]
        return []

    def _of_numbers(self, position: int, wall: Times, number_of: Callable[[Times], np.ndarray]) -> Timeline:
        numbers = self.numbers[position]

        def write(times: Times, like: np.ndarray) -> Cells:
            decimals = decimals_of(numbers.values)
            values = np.round(number_of(times), decimals)
            width = int(as_text(self.source.columns[position]).str.len().min()) if (values >= 0).all() else 0
            texts = [text.zfill(min(width, 2)) for text in numbers.spelling.spell(values, decimals)]
            return {position: (values if decimals else values.astype(np.int64), texts)}

        return Timeline((position,), wall, write)

    def _linear(self, position: int, origin: np.datetime64, unit: float, resolution: float = 1) -> Timeline:
        micros = np.round(self.numbers[position].values * unit / resolution) * resolution
        wall = origin + micros.astype("timedelta64[us]")
        return self._of_numbers(position, wall, lambda new: (new - origin).astype(float) / unit)

    def count(self, position: int) -> Timeline:
        return self._linear(position, _EPOCH, 1e6)._replace(calendar=False)

    def parts(self, among: list[int]) -> dict[str, int]:
        found: dict[str, int] = {}
        for part, names in PART_NAMES.items():
            spare = (p for p in among if p in self.numbers and p not in found.values() and self.labels[p] in names)
            # "min" and "mm" are as likely a minimum or millimetres, unless an hour comes before them.
            needs = {"minute": "hour", "second": "minute", "month": "year", "day": "month"}.get(part)
            if (position := next(spare, None)) is not None and (needs is None or needs in found):
                found[part] = position
        return found

    def assemble(self, parts: dict[str, int], date: Timeline | None = None) -> Timeline:
        values = {part: self.numbers[position].values for part, position in parts.items()}
        century = 0 if date or np.nanmax(values["year"]) > 99 else np.where(values["year"] < 70, 2000, 1900)
        if date is None:
            calendar = {"year": values["year"] + century, "month": values.get("month", 1), "day": values.get("day", 1)}
            wall = pd.to_datetime(pd.DataFrame(calendar), errors="coerce").to_numpy(TIME)
        else:
            wall = date.wall
        for part in values.keys() & {"hour", "minute", "second"} | (
            {"day_of_year"} & values.keys() if "day" not in values else set()
        ):
            wall = wall + ((values[part] - (part == "day_of_year")) * _MICROS[part]).astype("timedelta64[us]")
        # Hours from 1 to 24 call midnight the last hour of the day before.
        lag = int("hour" in values and np.nanmax(values["hour"]) == 24)

        def write(times: Times, like: np.ndarray) -> Cells:
            times = times - np.timedelta64(lag, "h")
            cells = date.write(times, like) if date else {}
            for part, position in parts.items():
                number = getattr(pd.DatetimeIndex(times), part).to_numpy(float) + lag * (part == "hour")
                number = number % 100 if part == "year" and np.any(century) else number
                cells |= self._of_numbers(position, wall, lambda _, number=number: number).write(times, like)  # type: ignore[misc]
            return cells

        return Timeline(
            (*(date.positions if date else ()), *parts.values()), wall, write, format=date.format if date else ""
        )

    def with_time_of_day(self, date: Timeline, among: list[int]) -> Timeline:
        known = date.wall[~np.isnat(date.wall)]
        if (known != known.astype("datetime64[D]")).any():
            return date
        for position in among:
            column = self.source.columns[position]
            if (
                position not in self.numbers
                and is_text(column)
                and as_text(column.iloc[:50]).str.match(r"\d\d?:\d\d").mean() > 0.5
            ):
                return with_clock(date, position, Stamps(column))
        parts = {part: p for part, p in self.parts(among).items() if part in ("hour", "minute", "second")}
        return self.assemble(parts, date) if parts else date


def find_timelines(
    source: Source, numbers: dict[int, Numbers], options: ReadOptions, spare: list[int]
) -> list[list[Timeline]]:
    """Every way that the table states its time, the one to go by first; each with its possible readings."""
    finder = _Finder(source, numbers, options)
    chosen = finder.chosen
    found = [_chosen(finder, chosen)] if chosen else []
    spare = [position for position in spare if position not in chosen]
    for position in sorted(spare, key=lambda position: position in numbers):
        if position in spare and (
            readings := finder.single(position, named=bool(TIME_NAME.search(finder.labels[position])))
        ):
            found.append([finder.with_time_of_day(reading, spare) for reading in readings])
            spare = [other for other in spare if other not in found[-1][0].positions]
    parts = finder.parts(spare)
    if "year" in parts and (len(parts) > 1 or not found):
        found.append([finder.assemble(parts)])
    if not chosen:
        # Of a birth date and a time of measurement, the second has more distinct values.
        found.sort(key=lambda readings: -len(np.unique(readings[0].wall)))
    return found or _count(finder, spare)


def _chosen(finder: _Finder, chosen: list[int]) -> list[Timeline]:
    parts = finder.parts(chosen)
    if len(chosen) > 1 and "year" not in parts and all(position in finder.numbers for position in chosen):
        parts = dict(zip(("year", "month", "day", "hour", "minute", "second"), chosen, strict=False))
    if "year" in parts and np.nanmax(finder.numbers[parts["year"]].values) < 3000:
        return [finder.assemble(parts)]
    readings = [finder.with_time_of_day(reading, chosen[1:]) for reading in finder.single(chosen[0], named=True)]
    if not readings and len(chosen) == 1 and chosen[0] in finder.numbers:
        return [finder.count(chosen[0])]
    if not readings or set(readings[0].positions) != set(chosen):
        raise _unreadable(finder.source, chosen)
    return readings


def _count(finder: _Finder, spare: list[int]) -> list[list[Timeline]]:
    for position in spare:
        label, column = finder.labels[position], finder.source.columns[position]
        if not (TIME_NAME.search(label) or COUNT_NAME.match(label)):
            continue
        if position in finder.numbers:
            steps = np.diff(finder.numbers[position].values)
            if not np.isnan(steps).any() and len(steps) and max((steps > 0).mean(), (steps < 0).mean()) > 0.9:
                return [[finder.count(position)]]
        elif as_text(column).str.contains(r"\d{4}|\d[-/.]\d+[-/.]\d").mean() > 0.5:
            raise _unreadable(finder.source, [position])
    return []


def _unreadable(source: Source, positions: list[int]) -> ProctiError:
    names = ", ".join(repr(source.names[position]) for position in positions)
    example = " ".join(str(source.columns[position].iloc[0]) for position in positions)
    return ProctiError(
        f"Cannot read {names} as a time ({example!r} in {source.place(0)}). Describe it with --time-format, "
        "such as --time-format '%d/%m/%Y %H:%M', or leave it out with --exclude."
    )
