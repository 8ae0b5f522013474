"""How much a reading of the time explains."""

from typing import NamedTuple

import numpy as np

from procti_jax.filler.tables.time.stamps import Times

# Months differ in length by this much, and loggers' clocks jitter by less.
_TOLERANCE = 0.12


class Evenness(NamedTuple):
    distinct: int
    # The share of the steps between a series' distinct times that have the usual size.
    even: float
    # The share of rows that follow the row before them by that step or by none, in the file's own direction.
    ordered: float
    # The share of the span, at that step, that has rows.
    dense: float
    # The usual one, in microseconds.
    step: int = 0

    @classmethod
    def of(cls, wall: Times, series: np.ndarray | None = None) -> "Evenness":
        """Measure the times. Steps are taken within each of the `series`, if those are given."""
        known = ~np.isnat(wall)
        times = wall[known].astype(np.int64)
        if series is None:
            count, steps, taken = int(known.any()), np.diff(np.sort(times)), np.diff(times)
        else:
            series = series[known]
            count, steps = len(np.unique(series)), _within(times, series, np.lexsort((times, series)))
            taken = _within(times, series, np.argsort(series, kind="stable"))
        if not len(steps := steps[steps > 0]):
            return cls(count, 0, 0, 0)
        usual = np.sort(steps)[(len(steps) - 1) // 2]
        ordered = max(((np.abs(taken / usual - sign) < _TOLERANCE) | (taken == 0)).mean() for sign in (1, -1))
        even = (np.abs(steps / usual - 1) < _TOLERANCE).mean()
        dense = len(steps) * float(usual) / steps.sum(dtype=float)
        return cls(len(steps) + count, float(even), float(ordered), min(dense, 1), int(usual))

    @property
    def convincing(self) -> bool:
        """Enough to call columns a time whatever their names are."""
        return self.distinct >= 5 and self.even >= 0.7 and self.ordered >= 0.7


def _within(times: np.ndarray, series: np.ndarray, order: np.ndarray) -> np.ndarray:
    return np.diff(times[order])[np.diff(series[order]) == 0]
