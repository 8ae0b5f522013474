"""Seasonal profiles: each cell estimated from the same hour of other days, weeks and years."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, linalg

from procti_jax.filler.core.cycles import Cycles
from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.matrix import Matrix
from procti_jax.filler.core.power_scaling import Grid

# A matrix must span each cycle this many times for it to be used.
_REPEATS_NEEDED = Cycles(short=2.5, long=2.5, year=1.5)
# Without a calendar, a period is sought within these lengths, and must repeat this often in the longest series.
_SHORTEST_PERIOD = 4
_LONGEST_PERIOD = 400
_FEWEST_LAGS_SEARCHED = 6
_REPEATS_OF_A_FOUND_PERIOD = 4
_LEAST_AUTOCORRELATION = 0.05
_MOST_PHASES = 2016
# With fewer values at a phase, a cell would be estimated from little but itself.
_FEWEST_VALUES_AT_A_PHASE = 3
# The weight of the fitted table's mean cycle, which so counts only where no nearby cycle has a value.
_MEAN_CYCLE_WEIGHT = 1e-4
# Series that are much shorter than a cycle would be mostly padding. Past this many times the rows, none are pooled.
_MOST_PADDING = 4
# For each profile, the number of cycles over which a neighbour's weight falls to 1/e.
_NEAR_BANDWIDTH = 2
_FAR_BANDWIDTH = 12
_LONG_BANDWIDTH = 3
_YEAR_BANDWIDTH = 8
# The few years there are need smoothing: over an eighth of a day on either side, or over five days for daily data.
_SMOOTHING_PARTS_OF_A_DAY = 8
_SMOOTHING_DAYS = 5
_WEEKS_A_YEAR = 52
_TINY = 1e-6


def usable_cycles(calendar: Cycles, matrix: Matrix, fill: Grid) -> Cycles:
    """The calendar's cycles that the matrix repeats. With no short one, the lag at which its changes repeat best."""
    span = min(np.ptp(matrix.ticks) + 1, len(matrix.ticks))
    repeated = [length * (span >= times * length) for length, times in zip(calendar, _REPEATS_NEEDED, strict=True)]
    cycles = Cycles(*repeated)
    longest = matrix.lengths.max() // _REPEATS_OF_A_FOUND_PERIOD
    return cycles if cycles.short else cycles._replace(short=_strongest_period(fill, longest))


def _strongest_period(fill: Grid, longest: int) -> int:
    longest = min(longest, _LONGEST_PERIOD)
    if longest < _FEWEST_LAGS_SEARCHED:
        return 0
    changes = fill[:, 2:] - fill[:, :-2]
    changes = np.tanh(changes / (2 * changes.std(axis=1, keepdims=True) + _TINY))
    power = (np.abs(fft.rfft(changes, fft.next_fast_len(changes.shape[1] + longest, True))) ** 2).sum(axis=0)
    correlation = fft.irfft(power)[:longest]
    # Smooth signals correlate at the shortest lags, which is no cycle.
    start = max(_SHORTEST_PERIOD, int(np.argmax(correlation < 0)))
    best = start + int(correlation[start:].argmax())
    return best if correlation[best] > _LEAST_AUTOCORRELATION * correlation[0] else 0


def sum_of_neighbours(signal: Float[np.ndarray, "place *width"], bandwidth: float) -> Float[np.ndarray, "place *width"]:
    """At each place, the sum over all other places, each weighted by exp(-distance / bandwidth)."""
    if len(signal) < 2:
        return np.zeros(signal.shape)
    # That kernel, with the place itself, is the inverse of a tridiagonal matrix.
    decay = np.exp(-1 / bandwidth)
    off_diagonal = np.full(len(signal), -decay)
    diagonal = np.full(len(signal), 1 + decay**2)
    diagonal[[0, -1]] = 1
    bands = np.array([off_diagonal, diagonal]) / (1 - decay**2)
    summed = linalg.solveh_banded(bands, signal.reshape(len(signal), -1), check_finite=False)
    return summed.reshape(signal.shape) - signal


class Profile(NamedTuple):
    """A seasonal estimate of every cell."""

    values: Grid
    # The total weight of the visible cells behind each value.
    support: Grid


def _mean_cycle(matrix: Matrix, phase: Int[np.ndarray, " row"], phases: int) -> np.ndarray:
    means = np.zeros((len(matrix.values), phases), np.float32)
    for mean, values, visible in zip(means, matrix.values, matrix.visible, strict=True):
        counts = np.bincount(phase[visible], minlength=phases)
        known = np.flatnonzero(counts >= _FEWEST_VALUES_AT_A_PHASE)
        if len(known):
            sums = np.bincount(phase[visible], values[visible], phases)
            mean[:] = np.interp(np.arange(phases), known, sums[known] / counts[known], period=phases)
    return means


class Season:
    """Estimates each cell from the same phase of nearby cycles of `length` rows, leaving its own cycle out.

    What depends on the visible cells alone is computed once, for every fill that is given to `profiles`.
    """

    def __init__(self, matrix: Matrix, length: float, bandwidths: Sequence[float], state: FittedState) -> None:
        self._matrix = matrix
        self._bandwidths = bandwidths
        self._period = period = round(length)
        phases = min(period, _MOST_PHASES)
        phase = (matrix.ticks / length % 1 * phases + 1 / 2).astype(int) % phases
        (mean_cycle,) = state.get_or_fit("mean cycle", lambda: (_mean_cycle(matrix, phase, phases),))
        self._usual = mean_cycle.take(phase, axis=1)

        # Each series starts a new cycle, at its own phase.
        rows = len(matrix.ticks)
        first_phases = matrix.ticks[np.cumsum(matrix.lengths) - matrix.lengths] % period
        cycle_counts = -(-(first_phases + matrix.lengths) // period)
        self._cycles = cycle_counts.sum()
        self._has_other_cycles = matrix.lengths.max() > period and self._cycles * period <= _MOST_PADDING * rows
        if not self._has_other_cycles:
            return
        first_places = (np.cumsum(cycle_counts) - cycle_counts) * period + first_phases
        cycle, phase = np.divmod(np.repeat(first_places, matrix.lengths) + np.arange(rows) - matrix.first, period)
        # The cycles of one phase lie side by side, which is the order that LAPACK reads.
        self._places = phase * self._cycles + cycle

        self._usual_level = self._over_one_cycle(self._usual)
        self._visible_share = self._over_one_cycle(matrix.visible)
        self._supports = [support.clip(min=0) for support in self._over_other_cycles(matrix.visible)]
        self._level_supports = self._over_other_cycles(self._visible_share)

    def profiles(self, fill: Grid) -> list[Profile]:
        """One for each bandwidth."""
        if not self._has_other_cycles:
            return [Profile(self._usual, np.zeros_like(self._usual))] * len(self._bandwidths)
        # Level and shape are pooled apart, or every gap in a cycle of another level would show as a step.
        level = self._over_one_cycle(fill)
        shapes = self._over_other_cycles((fill - level) * self._matrix.visible)
        levels = self._over_other_cycles(level * self._visible_share)
        usual_shape = self._usual - self._usual_level
        return [
            Profile(_pooled(shape, support, usual_shape) + _pooled(level, level_support, self._usual_level), support)
            for shape, support, level, level_support in zip(
                shapes, self._supports, levels, self._level_supports, strict=True
            )
        ]

    def _over_one_cycle(self, signal: np.ndarray) -> Grid:
        return self._matrix.moving_mean(signal, self._period // 2, (self._period - 1) // 2)

    def _over_other_cycles(self, signal: np.ndarray) -> list[Grid]:
        padded = np.zeros((len(signal), self._period * self._cycles))
        padded[:, self._places] = signal
        by_cycle = padded.reshape(-1, self._cycles).T
        sums = (sum_of_neighbours(by_cycle, bandwidth).T.reshape(padded.shape) for bandwidth in self._bandwidths)
        return [total.astype(np.float32).take(self._places, axis=1) for total in sums]


def _pooled(total: Grid, support: Grid, usual: Grid) -> Grid:
    return (total + _MEAN_CYCLE_WEIGHT * usual) / (support + _MEAN_CYCLE_WEIGHT)


class Profiles(NamedTuple):
    """For hourly data: from the nearest days, from many days, from nearby weeks and from other years."""

    near: Profile
    far: Profile
    long: Profile
    year: Profile


class Seasons:
    """A matrix's cycles, ready to give the profiles of any fill of it. Whatever `state` lacks is fitted."""

    def __init__(self, matrix: Matrix, cycles: Cycles, state: FittedState) -> None:
        def season(name: str, length: float, *bandwidths: float) -> Season | None:
            return Season(matrix, length, bandwidths, state.scoped(name)) if length else None

        self._matrix = matrix
        # Fifty-two weeks keep the weekday.
        year = _WEEKS_A_YEAR * cycles.long if 0 < 2 * cycles.long < cycles.year else cycles.year
        self._short = season("short", cycles.short, _NEAR_BANDWIDTH, _FAR_BANDWIDTH)
        self._long = season("long", cycles.long, _LONG_BANDWIDTH)
        self._year = season("year", year, _YEAR_BANDWIDTH)
        rows_a_day = round(cycles.year / 365)
        self._smoothing = rows_a_day // _SMOOTHING_PARTS_OF_A_DAY if rows_a_day > 1 else _SMOOTHING_DAYS * rows_a_day

    def profiles(self, fill: Grid) -> Profiles:
        """The profiles of `fill`, which are zero where there is no such cycle."""
        near = far = year = Profile(np.zeros_like(fill), np.zeros_like(fill))
        if self._short:
            near, far = self._short.profiles(fill)
        long = self._long.profiles(fill)[0] if self._long else far
        if self._year:
            (year,) = self._year.profiles(fill)
            year = year._replace(values=self._matrix.moving_mean(year.values, self._smoothing, self._smoothing))
        return Profiles(near, far, long, year)
