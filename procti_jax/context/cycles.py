"""The same hour of other days, weeks and years."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft, linalg

from procti_jax.context.memory import Memory
from procti_jax.context.sheet import Grid, Sheet

_DAY = 86_400.0
_YEAR = 365.2425 * _DAY
_LONGEST_SOUGHT = 400
_MOST_PHASES = 2016
# The weight of the fitted table's mean cycle, which so counts only where no nearby cycle has a value.
_LAST_RESORT = 1e-4


class Cycles(NamedTuple):
    """Lengths in rows; 0 where there is no such cycle."""

    short: float = 0
    long: float = 0
    year: float = 0

    @classmethod
    def of_calendar(cls, step_seconds: float, *, business_days: bool = False) -> "Cycles":
        if business_days:
            return cls(5, 0, 261)
        if 30 <= step_seconds <= _DAY / 2:
            return cls(_DAY / step_seconds, 7 * _DAY / step_seconds, _YEAR / step_seconds)
        if step_seconds == _DAY:
            return cls(7, 364, _YEAR / _DAY)
        return cls(_YEAR / step_seconds, 0, _YEAR / step_seconds) if _DAY < step_seconds <= _YEAR / 2 else cls()

    def covered_by(self, sheet: Sheet, fill: Grid) -> "Cycles":
        """Those that the sheet repeats, and failing any, the lag at which its changes repeat best."""
        span = min(np.ptp(sheet.ticks) + 1, len(sheet.ticks))
        short, long, year = (
            length * (span >= times * length) for length, times in zip(self, (2.5, 2.5, 1.5), strict=True)
        )
        return Cycles(short or _strongest_period(fill, sheet.lengths.max() // 4), long, year)

    def waves(self, ticks: np.ndarray) -> Float[np.ndarray, "wave row"]:
        periods = [length / harmonic for length in self for harmonic in (1, 2) if length > 2 * harmonic]
        angles = 2 * np.pi * (ticks / np.array(list(dict.fromkeys(periods))).reshape(-1, 1) % 1).astype(np.float32)
        return np.concatenate([np.sin(angles), np.cos(angles)])


def _strongest_period(fill: Grid, longest: int) -> int:
    longest = min(longest, _LONGEST_SOUGHT)
    if longest < 6:
        return 0
    changes = fill[:, 2:] - fill[:, :-2]
    changes = np.tanh(changes / (2 * changes.std(axis=1, keepdims=True) + 1e-6))
    power = (np.abs(fft.rfft(changes, fft.next_fast_len(changes.shape[1] + longest, True))) ** 2).sum(axis=0)
    correlation = fft.irfft(power)[:longest]
    # Smooth signals correlate at the shortest lags, which is no cycle.
    start = max(4, int(np.argmax(correlation < 0)))
    best = start + int(correlation[start:].argmax())
    return best if correlation[best] > 0.05 * correlation[0] else 0


def from_neighbours(signal: Float[np.ndarray, "place *width"], reach: float) -> Float[np.ndarray, "place *width"]:
    """The sum over all other places, each weighted by exp(-distance / reach)."""
    if len(signal) < 2:
        return np.zeros(signal.shape)
    # That kernel, with the place itself, is the inverse of a tridiagonal matrix.
    decay, bands = np.exp(-1 / reach), np.empty((2, len(signal)))
    bands[0], bands[1], bands[1, [0, -1]] = -decay, 1 + decay**2, 1
    summed = linalg.solveh_banded(bands / (1 - decay**2), signal.reshape(len(signal), -1), check_finite=False)
    return summed.reshape(signal.shape) - signal


class Profile(NamedTuple):
    values: Grid
    # The weight of the visible cells behind each value.
    support: Grid


def _mean_cycle(sheet: Sheet, signal: Grid, phase: np.ndarray, phases: int) -> tuple[np.ndarray]:
    means = np.zeros((len(signal), phases), np.float32)
    for mean, line, visible in zip(means, signal, sheet.visible, strict=True):
        counts = np.bincount(phase[visible], minlength=phases)
        # With fewer, a cell would be guessed from little but itself.
        if len(known := np.flatnonzero(counts >= 3)):
            sums = np.bincount(phase[visible], line[visible], phases)
            mean[:] = np.interp(np.arange(phases), known, sums[known] / counts[known], period=phases)
    return (means,)


def profile(sheet: Sheet, fill: Grid, length: float, reach: float, memory: Memory) -> Profile:
    """Each cell from the same phase of nearby cycles, its own cycle left out."""
    period, (columns, rows) = round(length), fill.shape
    phases = min(period, _MOST_PHASES)
    phase = (sheet.ticks / length % 1 * phases + 0.5).astype(int) % phases
    usual = memory.recall("mean cycle", lambda: _mean_cycle(sheet, fill, phase, phases))[0].take(phase, axis=1)
    # Each series starts a new cycle, at its own phase.
    leads = sheet.ticks[np.cumsum(sheet.lengths) - sheet.lengths] % period
    counts = -(-(leads + sheet.lengths) // period)
    if sheet.lengths.max() <= period or counts.sum() * period > 4 * rows:
        return Profile(usual, np.zeros_like(usual))
    places = np.repeat((np.cumsum(counts) - counts) * period + leads, sheet.lengths) + np.arange(rows) - sheet.first

    def pooled(signal: np.ndarray) -> Grid:
        laid = np.zeros((columns, counts.sum() * period))
        laid[:, places] = signal
        summed = from_neighbours(laid.reshape(columns, -1, period).swapaxes(0, 1), reach)
        return summed.swapaxes(0, 1).reshape(columns, -1).take(places, axis=1).astype(np.float32)

    # Level and shape are pooled apart, or every gap in a cycle of another level would show as a step.
    half = (period // 2, (period - 1) // 2)
    level, usual_level, seen = (sheet.mean_over(part, *half) for part in (fill, usual, sheet.visible))
    support = pooled(sheet.visible).clip(min=0)
    shape = (pooled((fill - level) * sheet.visible) + _LAST_RESORT * (usual - usual_level)) / (support + _LAST_RESORT)
    level = (pooled(level * seen) + _LAST_RESORT * usual_level) / (pooled(seen) + _LAST_RESORT)
    return Profile(shape + level, support)


class Seasons(NamedTuple):
    near: Profile
    far: Profile
    long: Profile
    year: Profile

    @classmethod
    def of(cls, sheet: Sheet, fill: Grid, cycles: Cycles, memory: Memory) -> "Seasons":
        near = far = year = Profile(np.zeros_like(fill), np.zeros_like(fill))
        if cycles.short:
            near, far = (profile(sheet, fill, cycles.short, reach, memory.within("short")) for reach in (2, 12))
        long = profile(sheet, fill, cycles.long, 3, memory.within("long")) if cycles.long else far
        if cycles.year:
            # Fifty-two weeks keep the weekday, and the few years there are need smoothing.
            length = 52 * cycles.long if 0 < 2 * cycles.long < cycles.year else cycles.year
            year, days = profile(sheet, fill, length, 8, memory.within("year")), round(cycles.year / 365)
            reach = days // 8 if days > 1 else 5 * days
            year = year._replace(values=sheet.mean_over(year.values, reach, reach))
        return cls(near, far, long, year)
