"""Dates and times written as text: reading a column of them, and writing more in the same way."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from procti_jax.tables.source import as_text

Times = np.ndarray  # of datetime64[us]
TIME = "datetime64[us]"

_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?P<fraction>[.,]\d+)?)?(?P<half> ?[AaPp]\.?[Mm]\.?)?"
_ZONE = r"(?P<zone> ?(?:[Zz]|(?:UTC|GMT|utc)? ?[-+]\d\d(?::?\d\d)?|[A-Z]{3,4}|utc))?"
_STAMP = rf"^(?P<date>.*?)(?:(?P<joint>^|[Tt_]|,? +){_CLOCK}{_ZONE})?$"
_ZONE_HOURS = {"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "BST": 1, "EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11} | {
    f"{zone}{kind}T": -hours + (kind == "D") for zone, hours in zip("ECMP", (5, 6, 7, 8), strict=True) for kind in "SD"
}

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
]


class Reading(NamedTuple):
    """One way to read a column. Rows that it cannot read are NaT."""

    wall: Times
    # Seconds ahead of UTC, where the stamps say.
    offset: np.ndarray | None
    # From new wall times, and the rows that they are modelled on, to text.
    write: Callable[[Times, np.ndarray], list[str]]
    # What --time-format would say to get this reading.
    format: str


def parse(texts: pd.Series, layout: str) -> Times:
    times = pd.to_datetime(texts.astype(object), format=layout, errors="coerce")
    return times.where((times.dt.year >= 1000) & (times.dt.year < 3000)).to_numpy(TIME)


def writer(layout: str, texts: pd.Series, times: Times) -> Callable[[Times], list[str]]:
    """Writes `layout`, with leading zeros where the examples have them."""
    examples = np.flatnonzero(~np.isnat(times))[:: max(1, len(times) // 300)]

    def write(moments: Times, bare: str) -> list[str]:
        marked = re.sub(f"%([{bare or '~'}])", r"~%\1", layout)
        return [re.sub("~0?", "", text) for text in pd.DatetimeIndex(moments).strftime(marked)]

    known = texts.iloc[examples].str.lower().tolist()
    agreement = {
        bare: sum(a.lower() == b for a, b in zip(write(times[examples], bare), known, strict=True))
        for bare in ("", "d", "dm", "HI", "dmHI")
    }
    bare = max(agreement, key=agreement.__getitem__)
    return lambda moments: write(moments, bare)


def _offset(zone: str) -> int:
    if numeric := re.search(r"([-+])(\d\d):?(\d\d)?", zone):
        return int(f"{numeric[1]}1") * (3600 * int(numeric[2]) + 60 * int(numeric[3] or 0))
    return 3600 * _ZONE_HOURS.get(zone.strip(), 0)


class Stamps:
    """A text column, split into dates and times of day. Only the dates can be ambiguous."""

    def __init__(self, column: pd.Series) -> None:
        self._parts = parts = as_text(column).str.extract(_STAMP).fillna("")
        hour, minute, second = (
            parts[name].replace("", "0").astype(int).to_numpy() for name in ("hour", "minute", "second")
        )
        half = parts["half"].str.lower()
        hour = np.where(half.ne("").to_numpy(bool), hour % 12 + 12 * half.str.contains("p").to_numpy(bool), hour)
        micros = (parts["fraction"].str[1:7] + "000000").str[:6].astype(int).to_numpy()
        self.time_of_day = (((hour * 60 + minute) * 60 + second) * 10**6 + micros).astype("timedelta64[us]")
        self.time_of_day[(hour > 24) | (minute > 59) | (second > 60)] = np.timedelta64("NaT")
        self.has_clock = parts["hour"].ne("").to_numpy(bool)
        codes, zones = pd.factorize(parts["zone"])
        self.offset = np.array([_offset(zone) for zone in zones])[codes] if any(zones) else None

    def write_clock(self, times: Times, like: np.ndarray) -> list[str]:
        if not self.has_clock.any():
            return [""] * len(times)
        timed = self._parts[self.has_clock]
        _, joint, _, _, second, fraction, half, _ = timed.iloc[int(timed["fraction"].str.len().argmax())]
        hour_width = int(timed["hour"].str.len().min())
        texts = []
        for time, zone in zip(pd.DatetimeIndex(times), self._parts["zone"].iloc[like], strict=True):
            text = f"{joint}{(time.hour - 1) % 12 + 1 if half else time.hour:0{hour_width}}:{time.minute:02}"
            text += f":{time.second:02}" if second or time.second else ""
            text += fraction[:1] + f"{time.microsecond:06}000"[: len(fraction[1:])]
            letter = "P" if time.hour >= 12 else "A"
            texts.append(text + re.sub("[AP]", letter, re.sub("[ap]", letter.lower(), half)) + zone)
        return texts

    def readings(self, layouts: list[str] | None = None) -> list[Reading]:
        """The readings that fit the most rows: several if day and month could be swapped."""
        codes, distinct = pd.factorize(self._parts["date"])
        dates = pd.Series(distinct)
        sample = dates.iloc[:: max(1, len(dates) // 20)]
        plausible = [layout for layout in layouts or _DATE_FORMATS if (~np.isnat(parse(sample, layout))).mean() >= 0.4]
        parsed = {layout: parse(dates, layout) for layout in plausible}
        unread = {layout: int(np.isnat(days)[codes].sum()) for layout, days in parsed.items()}
        best = [layout for layout in parsed if unread[layout] == min(unread.values()) <= len(codes) / 2]
        # Nobody writes the month first with dots, and a two-digit year comes first only if nothing else fits.
        best = [layout for layout in best if not layout.startswith(("%m.", "%y"))] or best

        def reading(layout: str) -> Reading:
            def write(times: Times, like: np.ndarray) -> list[str]:
                days = writer(layout, dates, parsed[layout])(times)
                return [day + clock for day, clock in zip(days, self.write_clock(times, like), strict=True)]

            return Reading(parsed[layout][codes] + self.time_of_day, self.offset, write, layout)

        different = {parsed[layout].tobytes(): layout for layout in reversed(best)}
        return [reading(layout) for layout in reversed(different.values())]


def read_with_format(column: pd.Series, layout: str) -> list[Reading]:
    """The user's format may describe the date alone, or the whole stamp."""
    if readings := Stamps(column).readings([re.sub(r"[T, ]*%[HI]:.*", "", layout)]):
        return readings
    texts = as_text(column)
    times = parse(texts, layout)
    return [Reading(times, None, lambda new, _: writer(layout, texts, times)(new), layout)]
