"""What is known of each column at each row from that row and earlier ones: running means, profiles and volatility."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from procti_jax.data.gaps import gap_ends
from procti_jax.filler.core.cycles import Cycles
from procti_jax.filler.core.fitted_state import Arrays, FittedState
from procti_jax.filler.core.matrix import Matrix, Rows
from procti_jax.filler.core.power_scaling import Grid
from procti_jax.filler.methods.mixer.estimators import seasonal

# Departures from the level, and then their weights.
Anomalies = Float[np.ndarray, "2 column row"]
# Half-lives, in rows. The two longer ones grow with the shortest cycle.
_FAST, _BRISK, _MIDDLE, _SLOW = 0.7, 3, 16, 200
_CYCLES_IN_SLOW = 4
# In cycles: the half-life of a profile, and how much the fitted one counts.
_PROFILE_HALF_LIFE, _PROFILE_PRIOR = 8, 2
# A profile is smoothed over about this share of the shortest cycle, to either side.
_SMOOTHING = 1 / 48
# The fitted mean counts for at most this many readings, and for none in a series that is this many deviations from it.
_LEVEL_PRIOR, _NEW_LEVEL = 10, 3
_NEGLIGIBLE = 1e-3
_TINY = np.float32(1e-20)


def decayed_sums(signal: np.ndarray, position: Int[np.ndarray, " row"], half_life: float, lag: int = 1) -> np.ndarray:
    """Each row plus the decayed ones 1, 2, ... times `lag` before it. `position` counts rows from a series' start."""
    sums, decay = signal.astype(np.float32), 0.5 ** (1 / half_life)
    while decay > _NEGLIGIBLE and lag < len(position):
        sums[..., lag:] += np.float32(decay) * (position[lag:] >= lag).astype(np.float32) * sums[..., :-lag]
        lag, decay = 2 * lag, decay**2
    return sums


class CycleProfile(NamedTuple):
    """A column's usual departure from its level, at each place in a cycle."""

    # From the cycles up to each row, and from the fitted table alone.
    running: Grid
    fitted: Grid
    length: int
    # Smoothing lets `running` see this many rows ahead.
    reach: int

    def at(self, columns: Rows, rows: Rows, age: Rows | int, first: Rows) -> Float[np.ndarray, "column cell"]:
        """The profile at `rows`, as it was known `age` rows before them."""
        earlier = rows + (-(age + self.reach) // self.length) * self.length
        running = self.running[columns].take(earlier, axis=1, mode="clip")
        return np.where(earlier >= first[rows], running, self.fitted[columns].take(rows, axis=1))


class Signals:
    """Arrays are [column, row], in the matrix's units. Whatever `state` lacks is fitted on the matrix."""

    def __init__(self, matrix: Matrix, calendar: Cycles, state: FittedState, *, fitting: bool) -> None:
        self.matrix, visible, values = matrix, matrix.visible, np.nan_to_num(matrix.values)
        position = np.arange(len(matrix.ticks)) - matrix.first
        (periods,) = state.get_or_fit("periods", lambda: (_periods(matrix, calendar),))
        shortest = periods[0] if len(periods) else 0
        middle, slow = max(_MIDDLE, shortest / 2), max(_SLOW, _CYCLES_IN_SLOW * shortest)
        sums = (decayed_sums(np.array([values, visible]), position, life) for life in (_FAST, _BRISK, middle))
        # Running means of the readings, from the fastest to the slowest.
        self.means: list[Grid] = [total / (count + _TINY) for total, count in sums]

        # The last row with a reading, which lies before `matrix.first` if the series has had none.
        self.previous: Int[np.ndarray, "column row"] = np.ascontiguousarray(gap_ends(visible.T)[0].T)
        before = np.roll(self.previous, 1, axis=1)
        has_step = visible & (before >= matrix.first) & (position > 0)
        steps = np.abs(values - np.take_along_axis(values, before, axis=1)) * has_step
        (usual,) = state.get_or_fit("step", lambda: (_mean(steps, has_step),))
        # Running means of the size of a step between readings: a fast and a slow one.
        sums = (decayed_sums(np.array([steps, has_step]), position, life) for life in (_BRISK, slow / _CYCLES_IN_SLOW))
        self.volatility: list[Grid] = [(total + usual / 4) / (count + np.float32(1 / 4)) for total, count in sums]

        (prior,) = state.get_or_fit("prior", lambda: (_level_prior(matrix),))
        reach = int(_SMOOTHING * shortest)

        def level_beneath(season: Grid | float) -> tuple[Grid, Anomalies]:
            total, count = decayed_sums(np.array([(values - season) * visible, visible]), position, slow)
            level = total / (count + prior * (np.abs(total) < _NEW_LEVEL * count) + _TINY)
            return level, _smoothed(np.array([(values - level) * visible, visible], np.float32), position, reach)

        self.level, anomalies = level_beneath(0)
        fitted = [_fitted_profile(matrix, anomalies, n, state.scoped(n), fitting=fitting) for n in periods.tolist()]
        if fitted:
            # The first few readings of a series lie at some place in the cycle, and not at its level.
            self.level, anomalies = level_beneath(fitted[-1])
        self.profiles = []
        for length, usual in zip(np.round(periods).astype(int).tolist(), fitted, strict=True):
            total, count = decayed_sums(anomalies, position, _PROFILE_HALF_LIFE, length)
            running = (total + _PROFILE_PRIOR * usual) / (count + _PROFILE_PRIOR)
            self.profiles.append(CycleProfile(running, usual, length, reach))


def _mean(values: Grid, counted: np.ndarray) -> Float[np.ndarray, "column 1"]:
    return (values.sum(axis=1, keepdims=True) / np.maximum(counted.sum(axis=1, keepdims=True), 1)).astype(np.float32)


def _periods(matrix: Matrix, calendar: Cycles) -> Float[np.ndarray, " cycle"]:
    short, long, _ = seasonal.usable_cycles(calendar, matrix, matrix.interpolate(matrix.values))
    return np.array([period for period in dict.fromkeys((short, long)) if period >= 2], float)


def _level_prior(matrix: Matrix) -> Float[np.ndarray, "column 1"]:
    """Where series lie far apart, the mean of all says little about one."""
    values, firsts = np.nan_to_num(matrix.values), np.unique(matrix.first)
    totals, counts = (np.add.reduceat(part, firsts, axis=1, dtype=float) for part in (values, matrix.visible))
    between = _mean(totals**2 / np.maximum(counts, 1), counts)
    within = _mean(values**2, matrix.visible) - between
    return np.clip(within / (between + _TINY), 0, _LEVEL_PRIOR).astype(np.float32)


def _smoothed(anomalies: Anomalies, position: Int[np.ndarray, " row"], reach: int) -> Anomalies:
    smoothed = anomalies.copy()
    for shift in range(1, min(reach + 1, len(position))):
        weight = np.float32(1 - shift / (reach + 1)) * (position[shift:] >= shift)
        smoothed[..., shift:] += weight * anomalies[..., :-shift]
        smoothed[..., :-shift] += weight * anomalies[..., shift:]
    return smoothed / (reach + 1)


def _fitted_profile(matrix: Matrix, anomalies: Anomalies, period: float, state: FittedState, *, fitting: bool) -> Grid:
    length = round(period)
    phase = (matrix.ticks % period * length / period).astype(int) % length

    def add_up() -> Arrays:
        return (np.array([[np.bincount(phase, line, length) for line in part] for part in anomalies], np.float32),)

    sums = state.get_or_fit("phases", add_up)[0][..., phase]
    # A row that is learned from must not see itself there.
    total, count = sums - anomalies if fitting else sums
    return total / (count + 1)
