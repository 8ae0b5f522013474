"""Times held in numbers: compact dates, epochs, and years, days and hours in columns of their own."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from procti_jax.filler.tables.columns.domains import decimals_of
from procti_jax.filler.tables.columns.numbers import Numbers
from procti_jax.filler.tables.source import Source, as_text
from procti_jax.filler.tables.time import stamps
from procti_jax.filler.tables.time.stamps import EPOCH, TIME, Times
from procti_jax.filler.tables.time.timelines import Timeline, WrittenTimes

EXCEL_EPOCH = np.datetime64("1899-12-30", "us")
SECOND, MINUTE, HOUR, DAY = 1e6, 60e6, 3600e6, 86_400e6
_COMPACT = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Of the day: half hours, quarters, ten and five minutes.
_PERIODS = (48, 96, 144, 288)
# About a thousand years, in microseconds.
_FURTHEST = 3e16

# From a column's numbers to microseconds after midnight, and back.
Unit = tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], np.ndarray]]


def _duration(micros: np.ndarray) -> np.ndarray:
    return np.where(np.abs(micros) < _FURTHEST, np.round(micros), np.nan).astype("timedelta64[us]")


def _part_of(part: str, times: Times) -> np.ndarray:
    return getattr(pd.DatetimeIndex(times), part).to_numpy(float)


def counted(size: float, first: int = 0) -> Unit:
    """A unit of `size` microseconds, whose count begins at `first`."""
    return lambda number: np.round((number - first) * size / SECOND, 3) * SECOND, lambda micros: micros / size + first


def _packed(scale: float) -> Unit:
    """Hours, minutes and seconds as pairs of digits: `scale` times the number is HHMMSS."""

    def read(number: np.ndarray) -> np.ndarray:
        digits = np.round(number * scale)
        hour, minute, second = digits // 10_000, digits // 100 % 100, digits % 100
        return np.where((minute < 60) & (second < 60), hour * HOUR + minute * MINUTE + second * SECOND, np.nan)

    return read, lambda time: (time // HOUR * 10_000 + time % HOUR // MINUTE * 100 + time % MINUTE // SECOND) / scale


def units_of_day(values: np.ndarray) -> Iterator[Unit]:
    """Every way in which these numbers could be times of day."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    low, high, whole = distinct[0], distinct[-1], not (distinct % 1).any()
    # Decimal hours are rounded, as 0.17 is for ten minutes.
    hours: Unit = (lambda number: np.round(number * 60) * MINUTE, lambda micros: micros / HOUR)
    units = [hours if decimals_of(distinct) <= 3 else counted(HOUR), *[_packed(10_000)] * (not whole)]
    if whole:
        # On the two days that the clock changes, an hour's periods are added or dropped.
        units += [counted(DAY / count, int(low)) for count in _PERIODS if low <= 1 and -1 <= high - count <= count / 24]
        units += [_packed(100), _packed(1), counted(MINUTE), counted(SECOND)]
    for unit in units:
        micros = unit[0](distinct)
        if low >= 0 and (micros <= 25 * HOUR).all() and np.average(micros <= DAY, weights=counts) > 0.98:
            yield unit


class NumericTimes:
    def __init__(self, source: Source, numbers: dict[int, Numbers]) -> None:
        self.source, self._numbers = source, numbers

    def _cells(self, position: int, values: np.ndarray) -> WrittenTimes:
        numbers, texts = self._numbers[position], as_text(self.source.columns[position])
        decimals = decimals_of(numbers.values)
        values, widths = np.round(values, decimals), texts[~np.isnan(numbers.values)].str.len()
        width = int(widths.min()) if texts.str.match(r"0\d").any() else min(int(widths.min()), 2) * (values >= 0).all()
        spelled = [text.zfill(width) for text in numbers.spelling.spell(values, decimals)]
        if numbers.spelling.words:
            return {position: (np.array(spelled), spelled)}
        return {position: (values if decimals else values.astype(np.int64), spelled)}

    def _timeline(self, position: int, wall: Times, number_of: Callable[[Times], np.ndarray]) -> Timeline:
        return Timeline((position,), wall, lambda times, _: self._cells(position, number_of(times)))

    def linear(self, position: int, origin: np.datetime64, unit: float, resolution: float = 1) -> Timeline:
        """From a number of units since `origin`. `unit` and `resolution` are in microseconds."""
        wall = origin + _duration(np.round(self._numbers[position].values * unit / resolution) * resolution)
        return self._timeline(position, wall, lambda new: (new - origin).astype(float) / unit)

    def count(self, position: int) -> Timeline:
        """From a bare count, which has no calendar."""
        return self.linear(position, EPOCH, SECOND)._replace(calendar=False, format="count")

    def compact(self, position: int) -> Timeline | None:
        """From digits run together, as in 20240131; None if they are no dates."""
        values = self._numbers[position].values
        typical = np.nanmedian(values)
        digits = len(f"{typical:.0f}")
        if digits not in _COMPACT or np.nansum(values % 1) or not 1800 <= typical // 10 ** (digits - 4) < 2200:
            return None
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        layout, texts = _COMPACT[digits], pd.Series([f"{value:.0f}" for value in distinct])
        # Hour 24 is the next day's first.
        late = (texts.str[8:10] == "24").to_numpy() & (digits >= 10)
        lag = np.timedelta64(int(late.any()), "s")
        texts = texts.where(~late, texts.str[:8] + "00" + texts.str[10:])
        times = stamps.parse(texts, layout) + late * np.timedelta64(1, "D")
        if np.isnat(times[codes][~np.isnan(values)]).mean() >= 0.05:
            return None

        def number_of(new: Times) -> np.ndarray:
            day = new.astype("datetime64[D]")
            shifted = (new - lag).astype("datetime64[D]") != day
            stated = pd.DatetimeIndex(np.where(shifted, day - 1, new)).strftime(layout).to_numpy(float)
            return stated + shifted * 24 * 10.0 ** (digits - 10)

        return self._timeline(position, times[codes], number_of)

    def date(self, parts: dict[str, int]) -> Timeline:
        """From a year, and a month and a day or a day of the year."""
        values = {part: self._numbers[position].values.clip(-1, 9999) for part, position in parts.items()}
        if "year" not in values:
            leap = ((values.get("month") == 2) & (values.get("day") == 29)) | (values.get("day_of_year", 0) >= 366)
            values["year"] = np.full(len(self.source.lines), 2000.0 if np.any(leap) else 2001.0)
        short = np.nanmax(values["year"]) <= 99
        years = stamps.full_years(values["year"]) if short else values["year"]
        calendar = pd.DataFrame({"year": years, "month": values.get("month", 1), "day": values.get("day", 1)})
        valid = calendar["year"].between(1000, 2999) & calendar["month"].between(1, 12) & calendar["day"].between(1, 31)
        wall = pd.to_datetime(calendar.where(valid), errors="coerce").to_numpy(TIME)
        if "day_of_year" in values and "day" in values:
            agrees = pd.DatetimeIndex(wall).day_of_year == np.floor(values["day_of_year"])
            wall = np.where(agrees, wall, np.datetime64("NaT"))
        elif "day_of_year" in values:
            days = values["day_of_year"]
            # A decimal day is rounded, as 1.0417 is for one o'clock.
            minutes = np.round((np.where((days >= 1) & (days <= 367), days, np.nan) - 1) * 1440)
            wall = wall.astype("datetime64[Y]") + _duration(minutes * MINUTE)

        def write(times: Times, like: np.ndarray) -> WrittenTimes:
            cells: WrittenTimes = {}
            for part, position in parts.items():
                number = _part_of(part, times)
                if part == "day_of_year" and np.nansum(values[part] % 1):
                    number = number + times.astype(np.int64) % DAY / DAY
                cells |= self._cells(position, number % 100 if part == "year" and short else number)
            return cells

        return Timeline(tuple(parts.values()), wall, write)

    def with_time_of_day(self, date: Timeline, position: int, unit: Unit, finer: dict[int, float]) -> Timeline:
        """`finer` has the columns of minutes and seconds, with their size."""
        micros = unit[0](self._numbers[position].values)
        # Hours from 1 to 24 call midnight the end of the day before.
        ends_days = np.nanmax(micros) >= DAY
        micros = micros + sum(self._numbers[column].values * size for column, size in finer.items())
        lag = np.timedelta64(1 if not finer else int(HOUR), "us") * int(ends_days)

        def write(times: Times, like: np.ndarray) -> WrittenTimes:
            days = (times - lag).astype("datetime64[D]").astype(TIME)
            since = (times - days).astype(float)
            cells = date.write(days, like) | self._cells(position, unit[1](since // HOUR * HOUR if finer else since))
            for column, size in finer.items():
                cells |= self._cells(column, since // size % 60 if size > SECOND else since % MINUTE / SECOND)
            return cells

        positions = (*date.positions, position, *finer)
        return date._replace(positions=positions, wall=date.wall + _duration(micros), write=write)

    def restating(self, position: int, wall: Times, *, named: bool) -> Timeline | None:
        """A column that only says the time again: one of its parts, or (if `named`) a count that keeps step with it."""
        values, known = self._numbers[position].values, ~np.isnat(wall)
        distinct = len(np.unique(values[known][:: 1 + known.sum() // 2000]))
        if np.isnan(values[known]).any() or distinct < (3 if named else 6):
            return None
        sample = np.flatnonzero(known)[:: 1 + known.sum() // 50]
        if values[sample].min() >= 0 and not (values[sample] % 1).any():
            for part in ("year", "month", "day", "day_of_year", "day_of_week", "hour", "minute"):
                if all((_part_of(part, wall[rows]) == values[rows]).all() for rows in (sample, known)):
                    return self._timeline(position, wall, partial(_part_of, part))
        if not named or not np.ptp(elapsed := (wall[known] - wall[known].min()).astype(float)):
            return None
        line = np.polynomial.Polynomial.fit(elapsed, values[known], 1)
        if np.abs(line(elapsed) - values[known]).max() > 1e-3 * np.ptp(values[known]):
            return None
        return self._timeline(position, wall, lambda new: line((new - wall[known].min()).astype(float)))
