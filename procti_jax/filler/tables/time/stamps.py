"""Dates and times written as text: reading a column of them, and writing more in the same way."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.source import as_text
from procti_jax.filler.tables.time import zones
from procti_jax.filler.tables.time.zones import Offsets

Times = np.ndarray  # of datetime64[us]
TIME = "datetime64[us]"

EPOCH = np.datetime64("1970-01-01", "us")
_LONGEST = 64
# The latest year that two digits are taken for.
_LAST_SHORT_YEAR = 2050

# After a colon, one digit will do.
_DIGITS = r"\d\d|(?<=:)\d"
_SECONDS = rf"(?P<second_mark>[:.m-])(?P<second>{_DIGITS})(?P<fraction>[.,]\d+)?"
_MINUTES = rf"(?P<mark>[:.hH-])(?P<minute>{_DIGITS})(?:{_SECONDS})?"
_HALF = r"(?P<half> ?[AaPp]\.?[Mm]\.?|[ap]\b)?"
_ZONE = r"(?P<zone> ?(?:[Zz]|(?:UTC|GMT|utc)? ?[-+]\d\d(?::?\d\d)?|[A-Z]{3,5}|utc|Uhr))?"
# Alone, 13.05 is more likely a date than a time of day.
_JOINT = r"(?P<joint>^(?=\d\d?:)|(?<=\d)[Tt_:]|,? +(?:- |at )?|(?<=-\d\d)-(?=\d\d[.:]))"
_STAMP = rf"^(?P<date>.*?)(?:{_JOINT}(?P<hour>\d\d?){_MINUTES}{_HALF}{_ZONE})?$"
_CLOCK = rf"^(?P<date>)(?P<joint>)(?P<hour>\d\d?)(?:{_MINUTES}|(?P<unit> ?[hH]))?{_HALF}{_ZONE}$"

_DATE_FORMATS = [
    *(mark.join(order) for mark in "-/." for order in (("%Y", "%m", "%d"), ("%d", "%m", "%Y"), ("%m", "%d", "%Y"))),
    *(mark.join(order) for mark in "-/." for order in (("%d", "%m", "%y"), ("%m", "%d", "%y"), ("%y", "%m", "%d"))),
    *(
        layout.replace("%b", month)
        for layout in ("%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%d %b %y", "%d/%b/%Y", "%d%b%Y", "%d. %b %Y", "%Y-%b-%d")
        + ("%b %d, %Y", "%b %d %Y", "%a, %d %b %Y", "%a %b %d %Y", "%A, %b %d, %Y", "%A, %d %b %Y")
        + ("%b %Y", "%b-%Y", "%b-%y")
        for month in ("%b", "%B")
    ),
    *("%Y-%m", "%Y/%m", "%m/%Y", "%YM%m", "%Y年%m月%d日", "%d. %m. %Y", "%Y%m%d"),
    *("%Y%m%dT%H%M%S", "%Y%m%dT%H%M%SZ", "%Y%m%dT%H%M", "%Y%m%d %H%M", "%Y%m%d_%H%M%S", "%Y-%m-%dT%H", "%Y-%m-%d %H"),
    *("%Y%m%d:%H%M", "%Y%m%d%H:%M", "%Y-%m-%d %H%M", "%Y-%j", "%Y %m %d", "%Y_%m_%d", "%m.%Y", "%m-%Y", "%Y %b"),
    *("%Y-%b", "%YQ%q", "%Y-Q%q", "%Y Q%q", "Q%q %Y", "%G-W%V", "%GW%V"),
]


class Reading(NamedTuple):
    """One way to read a column. Rows that it cannot read are NaT."""

    wall: Times
    offsets: Offsets
    # From new wall times, and the rows that they are modelled on, to text.
    write: Callable[[Times, np.ndarray], list[str]]
    # What --time-format would say to get this reading.
    format: str
    # How much earlier than a time its date is taken.
    lag: np.timedelta64 = np.timedelta64(0, "us")


def full_years(short: np.ndarray) -> np.ndarray:
    """Two-digit years as one run: the century turns where no year is in use."""
    used = np.unique(short[~np.isnan(short)])
    last = used[np.diff(used, append=used[0] + 100).argmax()]
    end = last + (2000 if 2000 + last <= _LAST_SHORT_YEAR else 1900)
    return end - (last - short) % 100


def parse(texts: pd.Series, layout: str) -> Times:
    """As `strptime`, with %q for a quarter, and a week read as its Monday."""
    if "%q" in layout:
        texts = texts.str.replace(r"Q([1-4])", lambda quarter: f"Q{3 * int(quarter[1]) - 2}", regex=True)
    if "%V" in layout and "%u" not in layout:
        texts, layout = texts + " 1", layout + " %u"
    try:
        times = pd.to_datetime(texts.astype(object), format=layout.replace("%q", "%m"), errors="coerce", utc=True)
    except (ValueError, re.error, OverflowError) as error:
        remedy = "Write one like '%d/%m/%Y %H:%M'."
        raise ProctiError(f"--time-format {layout!r} cannot be used ({error}). {remedy}") from error
    times = times.dt.tz_localize(None)
    wall = times.where((times.dt.year >= 1000) & (times.dt.year < 3000)).to_numpy(TIME)
    if "%y" in layout and not np.isnat(wall).all():
        years, months = times.dt.year.to_numpy(float), wall.astype("datetime64[M]")
        wall = months + np.nan_to_num(12 * (full_years(years % 100) - years)).astype(int) + (wall - months)
    return wall


def writer(layout: str, texts: pd.Series, times: Times) -> Callable[[Times], list[str]]:
    """Writes `layout`, with leading zeros where the examples have them."""
    examples = np.flatnonzero(~np.isnat(times))[:: max(1, len(times) // 300)]

    def write(moments: Times, bare: str) -> list[str]:
        marked = re.sub(f"%([{bare or '~'}])", r"~%\1", layout)
        index = pd.DatetimeIndex(moments)
        stated = zip(index.strftime(marked.replace("%q", "~q")), index.quarter, strict=True)
        return [re.sub("~0?", "", text.replace("~q", str(quarter))) for text, quarter in stated]

    known = texts.iloc[examples].str.lower().tolist()
    agreement = {
        bare: sum(a.lower() == b for a, b in zip(write(times[examples], bare), known, strict=True))
        for bare in ("", "d", "dm", "HI", "dmHI")
    }
    bare = max(agreement, key=agreement.__getitem__)
    return lambda moments: write(moments, bare)


def _with_one_mark(dates: pd.Series) -> pd.Series:
    """A spreadsheet respells only the dates that it understands, so one column may have both - and /."""
    marks = dates.str.extract(r"^\d+([-/.])\d+[-/.]\d+$")[0]
    if marks.nunique() < 2:
        return dates
    return dates.where(marks.isna(), dates.str.replace(r"[-/.]", marks.mode()[0], regex=True))


class Stamps:
    """A text column, split into dates and times of day. Only the dates can be ambiguous."""

    def __init__(self, column: pd.Series, *, clock_only: bool = False) -> None:
        # A panel repeats each stamp for every station, so only the distinct ones are taken apart.
        self._codes, distinct = pd.factorize(as_text(column).str[:_LONGEST])
        self._parts = parts = pd.Series(distinct).str.extract(_CLOCK if clock_only else _STAMP).fillna("")
        hour, minute, second = (
            parts[name].replace("", "0").astype(object).astype(int).to_numpy() for name in ("hour", "minute", "second")
        )
        half = parts["half"].str.lower()
        hour = np.where(half.ne("").to_numpy(bool), hour % 12 + 12 * half.str.contains("p").to_numpy(bool), hour)
        micros = (parts["fraction"].str[1:7] + "000000").str[:6].astype(object).astype(int).to_numpy()
        time_of_day = (((hour * 60 + minute) * 60 + second) * 10**6 + micros).astype("timedelta64[us]")
        time_of_day[(hour > 24) | (minute > 59) | (second > 60)] = np.timedelta64("NaT")
        self.time_of_day, self._timed = time_of_day[self._codes], parts["hour"].ne("").to_numpy(bool)
        self._zones = parts["zone"].iloc[self._codes].reset_index(drop=True)
        # Midnight as 24:00 ends the day before.
        self.lag = np.timedelta64(int((hour == 24).any()), "us")

    def write_clock(self, times: Times, like: np.ndarray) -> list[str]:
        """The times of day, spelled as the rows `like` spell theirs."""
        if not self._timed.any():
            return [""] * len(times)
        timed = self._parts[self._timed]
        model, hour_width = timed.iloc[int(timed["fraction"].str.len().argmax())], int(timed["hour"].str.len().min())
        texts, half, fraction = [], model["half"], model["fraction"]
        late = (times - self.lag).astype("datetime64[D]") != times.astype("datetime64[D]")
        for time, zone, ends_day in zip(pd.DatetimeIndex(times), self._zones.iloc[like], late, strict=True):
            text = f"{model['joint']}{(time.hour - 1) % 12 + 1 if half else time.hour + 24 * ends_day:0{hour_width}}"
            text += f"{model['mark']}{time.minute:02}" if model["mark"] else model.get("unit", "")
            text += f"{model['second_mark'] or model['mark']}{time.second:02}" if model["second"] or time.second else ""
            text += fraction[:1] + f"{time.microsecond:06}000"[: len(fraction[1:])]
            letter = "P" if time.hour >= 12 else "A"
            texts.append(text + re.sub("[AP]", letter, re.sub("[ap]", letter.lower(), half)) + zone)
        return texts

    def on_days(self, days: Times) -> Reading:
        """A column of clock times alone, on the days that another column gives."""
        wall = np.where(self._timed[self._codes], days + self.time_of_day, np.datetime64("NaT"))
        return Reading(wall, zones.of_letters(self._zones, wall), self.write_clock, "", self.lag)

    def readings(self, layouts: list[str] | None = None) -> list[Reading]:
        """The readings that fit the most rows: several if day and month could be swapped."""
        codes, distinct = pd.factorize(self._parts["date"])
        codes, dates = codes[self._codes], _with_one_mark(pd.Series(distinct))
        sample = dates.iloc[codes[:: 1 + len(codes) // 20]]
        # Trying a layout takes a while, so it must at least have the marks that the dates have.
        marks = {frozenset(re.findall(r"[-/.:,_]", date)) for date in sample}
        layouts = layouts or [one for one in _DATE_FORMATS if frozenset(re.findall(r"[-/.:,_]", one)) in marks]
        plausible = [layout for layout in layouts if (~np.isnat(parse(sample, layout))).mean() >= 0.25]
        parsed = {layout: parse(dates, layout) for layout in plausible}
        unread = {layout: int(np.isnat(days)[codes].sum()) for layout, days in parsed.items()}
        best = [layout for layout in parsed if unread[layout] == min(unread.values()) < 0.75 * len(codes)]
        # Nobody writes the month first with dots, or a day of the year with two digits.
        best = [layout for layout in best if not layout.startswith(("%m.%d", "%Y-%j"))] or best

        def reading(layout: str) -> Reading:
            def write(times: Times, like: np.ndarray) -> list[str]:
                days = writer(layout, dates, parsed[layout])(times - self.lag)
                return [day + clock for day, clock in zip(days, self.write_clock(times, like), strict=True)]

            wall = parsed[layout][codes] + self.time_of_day
            return Reading(wall, zones.of_letters(self._zones, wall), write, layout)

        different = {parsed[layout].tobytes(): layout for layout in reversed(best)}
        return [reading(layout) for layout in best if layout in different.values()]


def read_with_format(column: pd.Series, layout: str) -> list[Reading]:
    """The user's format may describe the date alone, or the whole stamp."""
    in_parts = Stamps(column).readings([re.sub(r"[T,_: ]*%[HI][:.h-].*", "", layout) or layout])
    times = parse(texts := as_text(column), layout)
    # Taken apart, a stamp keeps its zone and its way of writing the clock. But it must mean what the format says.
    agrees = in_parts and (~np.isnat(in_parts[0].wall) if "%z" in layout.lower() else in_parts[0].wall == times)
    if in_parts and np.all(np.isnat(times) | agrees):
        return in_parts
    return [Reading(times, Offsets(), lambda new, _: writer(layout, texts, times)(new), layout)]
