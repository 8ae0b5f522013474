"""Recognising daylight-saving changes in local times that state no offset."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from procti_jax.filler.tables.time.stamps import TIME, Times

# One zone for each rule and hour of change in wide use.
_ZONES = ("Europe/Berlin", "America/New_York", "Europe/London", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland")
_HOUR = np.timedelta64(1, "h")


def _again(wall: Times, series: np.ndarray) -> np.ndarray:
    return pd.DataFrame({"series": series, "wall": wall}).duplicated().to_numpy()


def _to_utc(wall: Times, again: np.ndarray, zone: str) -> tuple[Times, np.ndarray, np.ndarray]:
    """Also which times the zone's clock shows twice, and which it skips."""
    index, newest_first = pd.DatetimeIndex(wall), 2 * (np.diff(wall) < np.timedelta64(0)).sum() > len(wall) - 1
    summer, winter = (index.tz_localize(zone, np.full(len(wall), is_summer), "NaT") for is_summer in (True, False))
    utc = np.where(again ^ newest_first, winter.tz_convert(None), summer.tz_convert(None)).astype(TIME)
    return utc, np.asarray(summer != winter), np.asarray(summer.isna())


def in_zone(wall: Times, series: np.ndarray, zone: str) -> Times:
    """Standard times. A stamp in the skipped hour is taken to be in standard time already."""
    utc, _, skipped = _to_utc(wall, _again(wall, series), zone)
    return np.where(skipped, wall, utc + standard_offset(zone))


def to_standard(wall: Times, series: np.ndarray) -> tuple[Times, str] | None:
    """The times without their summer hour, and a zone with that rule; None if the clock never changes.

    The evidence is that no stamp falls in a skipped hour, and that an hour repeats or is skipped on the day.
    """
    again = _again(wall, series)
    for zone in _ZONES:
        utc, twice, skipped = _to_utc(wall, again, zone)
        if skipped.any():
            continue
        offset = wall - utc
        if offset.min() == offset.max() or (twice.any() and not again[twice].any()):
            continue
        if twice.any() or _spring_closes(np.unique(wall), np.unique(utc)):
            return utc + standard_offset(zone), zone
    return None


def of_local_days(utc: Times, zone: str | None) -> tuple[Times, Callable[[Times], Times]] | None:
    """The midnights that daily or monthly stamps stand for, if they move with daylight saving; and the way back."""
    for rules in [zone] if zone else _ZONES:
        wall = to_wall(utc + standard_offset(rules), rules)
        if not np.ptp(early := (wall + 12 * _HOUR).astype("datetime64[D]") - wall):
            break
    else:
        return None
    return wall + early, lambda days: _to_utc(days - early[0], np.zeros(len(days), bool), rules)[0]


def to_wall(standard: Times, zone: str) -> Times:
    """From a zone's standard time to what its clocks show."""
    utc = pd.DatetimeIndex(standard - standard_offset(zone), tz="UTC")
    return utc.tz_convert(zone).tz_localize(None).to_numpy(TIME)


def standard_offset(zone: str) -> np.timedelta64:
    """How far a zone is ahead of UTC, without daylight saving."""
    return np.timedelta64(min(pd.Timestamp(2021, month, 1, tz=zone).utcoffset() for month in (1, 7)), "us")  # type: ignore[type-var]


def _spring_closes(wall: Times, utc: Times) -> bool:
    """Whether each jump of the clock is exactly the gap in the stamps."""
    steps = np.diff(utc)
    jumps = np.diff(wall) - steps == _HOUR
    return bool(jumps.any() and (steps[jumps] == np.median(steps)).all())
