"""Running totals, filled as increments that add up to the known rise across each gap."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from procti_jax.filler.core.fitted_state import LAST_READINGS, Arrays, FittedState
from procti_jax.filler.core.matrix import Column
from procti_jax.filler.core.panel import Panel
from procti_jax.filler.prepare.kinds.interface import Band, ColumnEncoder

PerStretch = Float[np.ndarray, " stretch"]
# Where dials and registers roll over.
_CAPACITIES = np.sort([*10.0 ** np.arange(2, 16), *2.0 ** np.array([8, 15, 16, 24, 31, 32]), np.inf])
# With fewer of its readings next to another, a series also shows the method its mean rate between readings.
_SPARSE = 0.25
_BALANCING_ROUNDS = 4
# A reset is daily if it explains this share of the falls, and is seen on this share of the days.
_REGULAR = 0.7
_DAY_SECONDS = 86_400
_AVERAGED_READINGS = 12
# The spread of a rise that is estimated from the usual rate, as a share of it.
_DOUBT_OF_A_RISE = 1.2
_FEWEST_RATES, _TIMES_LARGEST_RATE = 10, 20
# An increment's mean lies above its median by about this share of the difference between its two spreads.
_SKEW = 0.2
# Errors partly cancel, so their sum is smaller than the sum of their sizes by their number to this power.
_CANCELLING = 0.2


def _daily_resets(panel: Panel, values: Column, state: FittedState) -> Bool[np.ndarray, " row"]:
    """The rows before which a counter that starts afresh once in every cycle does so, seen or not."""
    phase = (panel.ticks % max(panel.cycles.short, 1)).astype(int)

    def fit() -> Arrays:
        rows, cycle = np.flatnonzero(~np.isnan(values)), int(np.ceil(panel.cycles.short))
        earlier, later = rows[:-1], rows[1:]
        usable = (np.diff(panel.series_of_row[rows]) == 0) & (values[earlier] > 0) & (later - earlier < cycle)
        if not (fell := usable & (values[later] < values[earlier])).any():
            return (np.array(-1),)

        def crossing(pairs: np.ndarray) -> np.ndarray:
            """How many of these pairs of readings have each phase between them."""
            first = phase[earlier[pairs]] + 1
            edges = np.bincount(first, minlength=2 * cycle + 1)
            edges -= np.bincount(first + (later - earlier)[pairs], minlength=2 * cycle + 1)
            return np.cumsum(edges)[:-1].reshape(2, cycle).sum(axis=0)

        # Where every reset lies in a night with no rows, midnight is taken.
        seconds = np.zeros(1) if panel.local_seconds is None else panel.local_seconds[:cycle] % _DAY_SECONDS
        falls = crossing(fell)
        usual = int((falls + (np.arange(cycle) == phase[seconds.argmin()]) / 2).argmax())
        regular = falls[usual] >= max(2, _REGULAR * fell.sum(), _REGULAR * crossing(usable)[usual])
        return (np.array(usual if regular else -1),)

    return phase == state.get_or_fit("reset", fit)[0]


def _carried_in(
    panel: Panel, values: Column, stations: tuple[str, ...], state: FittedState
) -> Float[np.ndarray, "2 series"]:
    """For a series that follows the fitted table: its last reading there, and the likely rise since. Else NaN.

    A model that keeps no readings has the mean of the last few in the place of the last one.
    """
    place = panel.places_among(stations) * (len(stations) > 1)

    def fit(last: int) -> Arrays:
        readings = pd.DataFrame({"tick": panel.ticks, "value": values}, place[panel.series_of_row]).dropna()
        steps = readings.groupby(level=0).diff().query("value >= 0").groupby(level=0).sum()
        ends = readings.groupby(level=0).tail(last).groupby(level=0).mean().assign(rate=steps["value"] / steps["tick"])
        return (ends.reindex(range(len(stations))).to_numpy(float).T,)

    if not state.has("rate"):
        state.get_or_fit(LAST_READINGS, partial(fit, 1))
        state.get_or_fit("trend", partial(fit, _AVERAGED_READINGS))
    tick, value, rate = state.get(LAST_READINGS if state.has(LAST_READINGS) else "trend")[0][:, place]
    follows = (place >= 0) & (panel.starts > tick)
    return np.where(follows, [value, np.nan_to_num(rate) * (panel.starts - tick - 1)], np.nan)


class _Stretches(NamedTuple):
    """A stretch is the rows after one reading, up to and with the next. A series' ends and resets also bound one."""

    of_row: Int[np.ndarray, " row"]
    starts: Int[np.ndarray, " stretch"]
    sizes: Int[np.ndarray, " stretch"]
    # The readings just before it and at its end; NaN where there is none.
    before: PerStretch
    after: PerStretch
    # Whether the meter was swapped within it. Its last reading then says nothing of the rise, and `after` is NaN.
    is_swap: Bool[np.ndarray, " stretch"]

    @classmethod
    def of(cls, values: Column, before: Column, afresh: Bool[np.ndarray, " row"]) -> "_Stretches":
        starts = np.flatnonzero(begins := afresh | np.roll(~np.isnan(values), 1))
        sizes, is_swap = np.diff(starts, append=len(values)), np.zeros(len(starts), bool)
        return cls(np.cumsum(begins) - 1, starts, sizes, before[starts], values[starts + sizes - 1], is_swap)

    def with_swaps(self) -> "_Stretches":
        """A lone leap is a swap if it is far beyond any use, and is neither a reset, a roll-over nor a catching up."""
        rises = self.after - self.before
        if len(rates := (rises / self.sizes)[rises > 0]) < _FEWEST_RATES:
            return self
        usual, largest = np.quantile(rates, (0.5, 0.99), method="lower")
        flat = pd.Series(self.sizes * (rises == 0)).groupby(np.cumsum(rises != 0)).cumsum().shift(fill_value=0)
        most = _TIMES_LARGEST_RATE * largest * self.sizes + 2 * usual * flat.to_numpy()
        capacity = _CAPACITIES[np.searchsorted(_CAPACITIES, np.nan_to_num(self.before), side="right")]
        is_no_restart = np.minimum(self.after, capacity + rises) > 2 * largest * (self.sizes + 4)
        falls, leaps = (-rises > 2 * usual * (self.sizes + 1)) & is_no_restart, rises > most
        is_lone = ~(np.roll(leaps, 1) | np.roll(leaps, -1))
        is_swap = (falls | leaps) & (is_lone | (rises < 0) | np.roll(falls, 1) | np.roll(falls, -1))
        return self._replace(after=np.where(is_swap, np.nan, self.after), is_swap=is_swap)

    def rates(self) -> Column:
        """The mean increment in each row's stretch; NaN where an end is open, or the counter fell."""
        return np.where(self.after >= self.before, (self.after - self.before) / self.sizes, np.nan)[self.of_row]


def _never_read(panel: Panel, values: Column) -> Bool[np.ndarray, " row"]:
    return (np.bincount(panel.series_of_row, ~np.isnan(values)) == 0)[panel.series_of_row]


class _RunningTotal(ColumnEncoder):
    """What both counters share: the daily reset, last readings and usual rate, fitted if `state` lacks them."""

    def __init__(self, panel: Panel, values: Column, stations: tuple[str, ...], state: FittedState) -> None:
        self._values, self._is_first = values, panel.ticks == panel.starts[panel.series_of_row]
        self.resets = _daily_resets(panel, values, state)
        last, rise = _carried_in(panel, values, stations, state)[:, panel.series_of_row]
        # Each row's series' likely reading just before the panel, or NaN; and the spread of that.
        self._start, self._doubt = last + rise, np.nan_to_num(_DOUBT_OF_A_RISE * rise)
        self._unread = _never_read(panel, values)
        before_series = np.where((rise == 0) | self._unread, self._start, np.nan)
        before = np.where(self.resets, 0, np.where(self._is_first, before_series, np.roll(values, 1)))
        self._stretches = _Stretches.of(values, before, self._is_first | self.resets)

    def _usual_rate(self, state: FittedState) -> float:
        rates = self._stretches.rates()
        return state.get_or_fit("rate", lambda: (np.nansum(rates) / max((~np.isnan(rates)).sum(), 1),))[0]

    def _running(self, line: Column) -> Column:
        """Within each stretch, so that no rounding error is carried from one to the next."""
        return pd.Series(line).groupby(self._stretches.of_row).cumsum().to_numpy()


class Counter(_RunningTotal):
    """Its input is the increment from each row to the next."""

    def __init__(self, panel: Panel, values: Column, stations: tuple[str, ...], state: FittedState) -> None:
        series, known, is_fitted_panel = panel.series_of_row, ~np.isnan(values), not state.has("rate")
        super().__init__(panel, values, stations, state)
        self._stretches = self._stretches.with_swaps()
        self._stretch, self._starts, self._sizes, self._before, self._after, is_swap = self._stretches
        # The readings that a new meter begins with.
        self.swaps, self.usual = is_swap[self._stretch] & known, self._usual_rate(state)
        self._capacity, rates = self._roll_overs(), self._stretches.rates()
        adjacent = (self._sizes == 1)[self._stretch] & ~np.isnan(rates)
        sparse = np.bincount(series, adjacent) < _SPARSE * np.bincount(series, known)
        increments = np.where(adjacent | (known & sparse[series]), rates, np.nan)
        # A lone reading has no increment, and a method needs some value to be fitted on.
        self.inputs = [np.where(_never_read(panel, increments) & known & is_fitted_panel, 0, increments)]

    def _sums(self, line: Column) -> PerStretch:
        return np.add.reduceat(line, self._starts)

    def _roll_overs(self) -> PerStretch:
        """The dial's capacity where the way round it is a likely rise, and elsewhere infinity."""
        capacity = _CAPACITIES[np.searchsorted(_CAPACITIES, np.nan_to_num(self._before), side="right")]
        around = capacity - self._before + self._after
        likely = around <= self.usual * (2 * self._sizes + 8)
        return np.where((self._after < self._before / 2) & (self._before > capacity / 2) & likely, capacity, np.inf)

    @property
    def _rise(self) -> PerStretch:
        """NaN where an end is open, or the counter fell."""
        rise = self._after - self._before + np.where(np.isfinite(self._capacity), self._capacity, 0)
        return np.where(rise >= 0, rise, np.nan)

    def _balanced(self, increments: Column, uncertainty: Column) -> Column:
        """What the sum misses is shared out by each increment's uncertainty, and none goes below zero."""
        rise, increments = self._rise, np.maximum(increments, 0)
        for _ in range(_BALANCING_ROUNDS):
            missed = np.nan_to_num(rise - self._sums(increments))[self._stretch]
            weight = np.where((missed > 0) | (increments > 0), uncertainty, 0)
            increments = np.maximum(increments + missed * weight / (self._sums(weight)[self._stretch] + 1e-300), 0)
        increments = np.where((self._sums(increments) == 0) & (rise > 0), 1, 0)[self._stretch] + increments
        return increments * np.where(rise >= 0, rise / (self._sums(increments) + 1e-300), 1)[self._stretch]

    def _levels(self, increments: Column) -> Column:
        """Without the roll-overs."""
        so_far, before, after = self._running(increments), self._before[self._stretch], self._after[self._stretch]
        forward, backward = np.nan_to_num(before) + so_far, after - (self._sums(increments)[self._stretch] - so_far)
        # Counted back from the next reading, a counter that was reset reaches zero where that happened.
        reset = (after < before / 2) & np.isnan(self._rise)[self._stretch]
        slipped = (after < before) & np.isnan(self._rise)[self._stretch] & ~reset
        levels = np.where((np.isnan(before) & ~np.isnan(after)) | (reset & (backward >= 0)), backward, forward)
        return np.where(slipped, before, levels)

    def _shown(self, levels: Column) -> Column:
        capacity = self._capacity[self._stretch]
        return np.where(np.isnan(self._values), np.where(levels >= capacity, levels - capacity, levels), self._values)

    def _increments(self, levels: Column) -> Column:
        """NaN at an open start and at a reset."""
        previous = np.roll(levels, 1)
        previous[self._starts] = self._before
        steps, capacity = levels - previous, self._capacity[self._stretch]
        steps = np.where(steps < -capacity / 2, steps + capacity, steps)
        return np.where((steps >= 0) & ~self.swaps, steps, np.nan)

    def rises(self, levels: Column) -> Column:
        """What each row of a filled course adds. After a reset that is its reading, and at a swap the usual rise."""
        steps, previous = np.where(self.swaps, self.usual, self._increments(levels)), np.roll(levels, 1)
        return np.where(np.isnan(steps) & ~self._is_first, np.where(levels < previous / 2, levels, 0 * previous), steps)

    def _uncertainty(self, fill: Band) -> Column:
        return fill.spread + 1e-3 * self.usual * (fill.centre > 0) + 1e-12 * self.usual

    def decode(self, bands: list[Band]) -> Band:
        (fill,), size = bands, self._sizes[self._stretch]
        increments = self._balanced(fill.centre, self._uncertainty(fill))
        # A Brownian bridge where both ends are known. Errors last for some rows, so they add up faster than that.
        variance = (fill.spread + 0.5 * np.abs(increments - fill.centre)) ** 2
        behind, whole = self._running(variance), self._sums(variance)[self._stretch]
        ahead, closed = np.maximum(whole - behind, 0), ~np.isnan(self._rise)[self._stretch]
        open_ended = np.where(np.isnan(self._before) & ~np.isnan(self._after), 1, 0)[self._stretch]
        variance = np.where(closed, behind * ahead / (whole + 1e-300), np.where(open_ended, ahead, behind))
        spread = np.sqrt(variance) * np.where(closed, 0.7 * size**0.25, size**0.3) + self._doubt * self._unread
        return Band(self._shown(self._levels(increments)), spread, spread)

    def linear(self) -> Column:
        even = np.full(len(self._values), float(self.usual))
        return np.where(self._unread, np.nan, self._shown(self._levels(self._balanced(even, even))))

    def clip(self, ends: Column, centre: Column) -> Column:
        before, after = self._before[self._stretch], self._after[self._stretch]
        # Across a fall, each cell keeps to the side of it that its centre is on.
        fell, later = after < before, (after < before) & (centre <= after)
        low, high = np.where(later, np.nan, before), np.where(fell & ~later, self._capacity[self._stretch], after)
        possible, side = pd.Series(np.fmin(np.fmax(ends, low), high)), 2 * self._stretch + later
        lower = possible.where(possible <= centre).groupby(side).cummax()
        upper = possible.where(possible > centre)[::-1].groupby(side[::-1]).cummin()
        return lower.fillna(upper).to_numpy()

    def draw(self, centre: Column, by_quantile: Column, fill: Band, drawn: Column) -> Column:
        likeliest = self._increments(centre)
        increments = np.where(np.isnan(likeliest), drawn, likeliest + drawn - fill.centre)
        return self._shown(self._levels(self._balanced(increments, self._uncertainty(fill))))


class RunningCounter(_RunningTotal):
    """From the past only: the last reading, and the likely increments since. The input is the mean increment."""

    def __init__(self, panel: Panel, values: Column, stations: tuple[str, ...], state: FittedState) -> None:
        super().__init__(panel, values, stations, state)
        # Called only to keep the rate in `state`, as `Counter` does.
        self._usual_rate(state)
        first = self._stretches.starts[self._stretches.of_row]
        opens_series = (self._is_first & ~self.resets)[first]
        self._before = np.where(opens_series, self._start, self._stretches.before[self._stretches.of_row])
        self._doubt, self._age = self._doubt * opens_series, np.arange(len(values)) - first + 1
        self.inputs = [np.where(np.isnan(values) | opens_series, np.nan, self._stretches.rates())]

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
