"""The lengths of a table's daily, weekly and yearly cycles."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_DAY = 86_400.0
_YEAR = 365.2425 * _DAY
_BUSINESS_DAYS_A_WEEK = 5
_BUSINESS_DAYS_A_YEAR = 261
# With shorter steps a day has too many rows to average over.
_SHORTEST_STEP_SECONDS = 30
_ROUNDING = 1e-9


class Cycles(NamedTuple):
    """Lengths in rows; 0 where there is no such cycle. For hourly data, `short` is a day and `long` a week."""

    short: float = 0
    long: float = 0
    year: float = 0

    @classmethod
    def of_calendar(cls, step_seconds: float, *, business_days: bool = False) -> "Cycles":
        """The cycles that the calendar gives to rows which lie `step_seconds` apart."""
        if business_days:
            return cls(short=_BUSINESS_DAYS_A_WEEK, year=_BUSINESS_DAYS_A_YEAR)
        year = _YEAR / step_seconds
        if _SHORTEST_STEP_SECONDS <= step_seconds <= _DAY / 2:
            return cls(short=_DAY / step_seconds, long=7 * _DAY / step_seconds, year=year)
        if step_seconds == _DAY:
            return cls(short=7, long=52 * 7, year=year)
        return cls(short=year, year=year) if _DAY < step_seconds <= _YEAR / 2 else cls()

    @property
    def times_a_day(self) -> int:
        """The number of rows in a day; 0 unless that is a whole number and every day has rows."""
        rows = self.year * _DAY / _YEAR
        return round(rows) if abs(rows - round(rows)) < _ROUNDING * rows else 0

    def harmonics(self, ticks: Int[np.ndarray, " row"]) -> Float[np.ndarray, "harmonic row"]:
        """The sines, and then the cosines, of the first two harmonics of each cycle."""
        periods = [length / harmonic for length in self for harmonic in (1, 2) if length > 2 * harmonic]
        distinct = np.array(list(dict.fromkeys(periods))).reshape(-1, 1)
        angles = 2 * np.pi * (ticks / distinct % 1).astype(np.float32)
        return np.concatenate([np.sin(angles), np.cos(angles)])
