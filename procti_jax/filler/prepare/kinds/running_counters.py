"""Running totals from the past only: the last reading, and the likely increments since."""

import numpy as np
import pandas as pd

from procti_jax.filler.core.panel import Panel
from procti_jax.filler.prepare.kinds.counters import CounterHistory
from procti_jax.filler.prepare.kinds.interface import Band, Column

# An increment's mean lies above its median by about this share of the difference between its two spreads.
_SKEW = 0.2
# Errors partly cancel, so their sum is smaller than the sum of their sizes by their number to this power.
_CANCELLING = 0.2


class RunningCounter:
    """An `Encoder`, whose input at a reading is the mean increment since the one before."""

    def __init__(self, panel: Panel, values: Column, history: CounterHistory) -> None:
        self._values, self._stretch = values, history.stretches.of_row
        first = history.stretches.starts[self._stretch]
        opens_series = (panel.ticks == panel.starts[panel.series_of_row])[first] & ~history.resets[first]
        self._before = np.where(opens_series, history.start[0], history.stretches.before[self._stretch])
        self._doubt, self._age = np.nan_to_num(history.start[1]) * opens_series, np.arange(len(values)) - first + 1
        self.inputs = [np.where(np.isnan(values) | opens_series, np.nan, history.stretches.rates())]

    def _running(self, line: Column) -> Column:
        return pd.Series(line).groupby(self._stretch).cumsum().to_numpy()

    def _levels(self, increments: Column) -> Column:
        return np.where(np.isnan(self._values), self._before + self._running(increments.clip(min=0)), self._values)

    def decode(self, bands: list[Band]) -> Band:
        (fill,) = bands
        below, above = (self._running(side) / self._age**_CANCELLING + self._doubt for side in fill[1:])
        return Band(self._levels(fill.centre + _SKEW * (fill.above - fill.below) * (self._age > 1)), below, above)

    def linear(self) -> Column:
        return self._levels(np.zeros(len(self._values)))

    def clip(self, ends: Column, centre: Column) -> Column:
        return np.maximum(ends, self._before - self._doubt)

    def draw(self, centre: Column, by_quantile: Column, fill: Band, drawn: Column) -> Column:
        return self._levels(drawn)
