"""Seasonal profiles: each cell estimated from the same hour of other days, weeks and years."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, linalg

from procti_jax.data.cycles import Cycles
from procti_jax.data.fitted_state import FittedState
from procti_jax.data.matrix import Grid, Matrix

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


def _mean_cycle(matrix: Matrix, fill: Grid, phase: Int[np.ndarray, " row"], phases: int) -> np.ndarray:
    means = np.zeros((len(fill), phases), np.float32)
    for mean, values, visible in zip(means, fill, matrix.visible, strict=True):
        counts = np.bincount(phase[visible], minlength=phases)
        known = np.flatnonzero(counts >= _FEWEST_VALUES_AT_A_PHASE)
        if len(known):
            sums = np.bincount(phase[visible], values[visible], phases)
            mean[:] = np.interp(np.arange(phases), known, sums[known] / counts[known], period=phases)
    return means


def profile(matrix: Matrix, fill: Grid, length: float, bandwidth: float, state: FittedState) -> Profile:
    """Estimate each cell from the same phase of nearby cycles of `length` rows, leaving its own cycle out."""
    columns, rows = fill.shape
    period = round(length)
    phases = min(period, _MOST_PHASES)
    phase = (matrix.ticks / length % 1 * phases + 1 / 2).astype(int) % phases
    (mean_cycle,) = state.get_or_fit("mean cycle", lambda: (_mean_cycle(matrix, fill, phase, phases),))
    usual = mean_cycle.take(phase, axis=1)

    # Each series starts a new cycle, at its own phase.
    first_phases = matrix.ticks[np.cumsum(matrix.lengths) - matrix.lengths] % period
    cycle_counts = -(-(first_phases + matrix.lengths) // period)
    padded_rows = cycle_counts.sum() * period
    if matrix.lengths.max() <= period or padded_rows > _MOST_PADDING * rows:
        return Profile(usual, np.zeros_like(usual))
    first_places = (np.cumsum(cycle_counts) - cycle_counts) * period + first_phases
    places = np.repeat(first_places, matrix.lengths) + np.arange(rows) - matrix.first

    def over_other_cycles(signal: np.ndarray) -> Grid:
        padded = np.zeros((columns, padded_rows))
        padded[:, places] = signal
        summed = sum_of_neighbours(padded.reshape(columns, -1, period).swapaxes(0, 1), bandwidth)
        return summed.swapaxes(0, 1).reshape(columns, -1).take(places, axis=1).astype(np.float32)

    def over_one_cycle(signal: np.ndarray) -> Grid:
        return matrix.moving_mean(signal, period // 2, (period - 1) // 2)

    # Level and shape are pooled apart, or every gap in a cycle of another level would show as a step.
    level = over_one_cycle(fill)
    usual_level = over_one_cycle(usual)
    visible_share = over_one_cycle(matrix.visible)
    support = over_other_cycles(matrix.visible).clip(min=0)
    shapes = over_other_cycles((fill - level) * matrix.visible) + _MEAN_CYCLE_WEIGHT * (usual - usual_level)
    levels = over_other_cycles(level * visible_share) + _MEAN_CYCLE_WEIGHT * usual_level
    level_support = over_other_cycles(visible_share)
    return Profile(shapes / (support + _MEAN_CYCLE_WEIGHT) + levels / (level_support + _MEAN_CYCLE_WEIGHT), support)


class Profiles(NamedTuple):
    """For hourly data: from the nearest days, from many days, from nearby weeks and from other years."""

    near: Profile
    far: Profile
    long: Profile
    year: Profile

    @classmethod
    def fit(cls, matrix: Matrix, fill: Grid, cycles: Cycles, state: FittedState) -> "Profiles":
        """The profiles of `fill`, which are zero where there is no such cycle. Whatever `state` lacks is fitted."""
        near = far = year = Profile(np.zeros_like(fill), np.zeros_like(fill))
        if cycles.short:
            near = profile(matrix, fill, cycles.short, _NEAR_BANDWIDTH, state.scoped("short"))
            far = profile(matrix, fill, cycles.short, _FAR_BANDWIDTH, state.scoped("short"))
        long = profile(matrix, fill, cycles.long, _LONG_BANDWIDTH, state.scoped("long")) if cycles.long else far
        if cycles.year:
            # Fifty-two weeks keep the weekday.
            length = 52 * cycles.long if 0 < 2 * cycles.long < cycles.year else cycles.year
            year = profile(matrix, fill, length, _YEAR_BANDWIDTH, state.scoped("year"))
            rows_a_day = round(cycles.year / 365)
            reach = rows_a_day // _SMOOTHING_PARTS_OF_A_DAY if rows_a_day > 1 else _SMOOTHING_DAYS * rows_a_day
            year = year._replace(values=matrix.moving_mean(year.values, reach, reach))
        return cls(near, far, long, year)
