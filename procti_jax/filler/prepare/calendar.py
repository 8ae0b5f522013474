"""The ways in which a date recurs each year: as a holiday, as a day of a month, or as a month's n-th weekday."""

import warnings
import zlib
from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from procti_jax.errors import ProctiError

# Counted from 1970.
Days = Int[np.ndarray, " day"]
NO_HOLIDAY = -1
# The rows of what `recurrences` gives.
HOLIDAY, BESIDE_HOLIDAY = range(2)
FIRST_WITHOUT_CALENDAR = 2
# The days before and after a holiday are unlike others too. These are their distances, in the order of precedence.
_BESIDE = (1, -1)


@cache
def _holidays(code: str, first_year: int, last_year: int) -> dict[int, int]:
    # The library is slow to load.
    import holidays

    country, _, region = code.replace("_", "-").partition("-")
    regions = {name.upper(): name for name in holidays.list_supported_countries().get(country.upper(), ())}
    try:
        with warnings.catch_warnings(action="ignore"):
            subdivision = regions.get(region.upper(), region or None)
            named = holidays.country_holidays(country.upper(), subdivision, range(first_year, last_year + 1))
    except NotImplementedError as error:
        raise ProctiError(
            f"--holidays {code!r} is no calendar of the holidays library ({error}). "
            "Give a country's code such as US, or one with a region such as DE-BY."
        ) from error
    # A holiday that is moved to a Monday is named as "Christmas Day (observed)".
    return {
        int(np.datetime64(date).astype(int)): zlib.crc32(name.partition(" (")[0].encode())
        for date, name in named.items()
    }


def check_code(code: str, years: Sequence[int] = ()) -> None:
    """Refuse a code that names no calendar, or one that has no holiday in any of these years."""
    if not _holidays(code, min(years, default=2000), max(years, default=2000)) and years:
        raise ProctiError(
            f"The calendar {code} has no holiday from {min(years)} to {max(years)}. Leave out --holidays."
        )


def recurrences(days: Days, code: str) -> Int[np.ndarray, "way day"]:
    """For each way to recur, a number that the same occasion has in every year. `code` may be empty."""
    dates = pd.DatetimeIndex(days.astype("datetime64[D]"))
    known = _holidays(code, int(dates.year.min()), int(dates.year.max()) + 1) if code else {}
    month, day, weekday = (part.to_numpy(np.int64) for part in (dates.month, dates.day, dates.day_of_week))
    weeks_left = (dates.days_in_month.to_numpy() - day) // 7
    in_month = (month * 7 + weekday) * 6
    named = pd.Series(known, dtype=np.int64)
    holiday = named.reindex(days, fill_value=NO_HOLIDAY).to_numpy()
    beside = np.full(len(days), NO_HOLIDAY)
    for place, distance in enumerate(_BESIDE):
        near = named.reindex(days - distance, fill_value=NO_HOLIDAY).to_numpy()
        is_free = (beside == NO_HOLIDAY) & (holiday == NO_HOLIDAY) & (near != NO_HOLIDAY)
        beside[is_free] = near[is_free] * len(_BESIDE) + place
    return np.array([holiday, beside, month * 32 + day, in_month + (day - 1) // 7, in_month + weeks_left])


def is_holiday(days: Days, code: str) -> Bool[np.ndarray, " day"]:
    return recurrences(days, code)[HOLIDAY] != NO_HOLIDAY
