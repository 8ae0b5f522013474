"""A fine grid for rows at uneven times, on which a row's distance from the next is about its distance in time."""

import numpy as np
from jaxtyping import Bool, Int

from procti_jax.filler.tables.time.steps import DAY, ROUND_STEPS, Step

# The step is about this quantile of the distances, so that few rows have to be moved to find a place.
_QUANTILE = 0.2
_MOST_SLOTS_A_ROW = 8
# A large table gets fewer, so that its grid has about this many cells at most.
_MOST_CELLS = 5_000_000
_FEWEST_DISTANCES = 8
# In slots, where later rows must not decide it.
_LONGEST_PAUSE = 200


def fine_step(distances: Int[np.ndarray, " distance"]) -> Step | None:
    """A round step, so that days and weeks are whole numbers of steps. `distances` are in microseconds."""
    if len(distances) < _FEWEST_DISTANCES:
        return None
    wanted = max(np.quantile(distances, _QUANTILE), np.median(distances) / _MOST_SLOTS_A_ROW * 2)
    if not ROUND_STEPS[0] <= wanted <= DAY:
        return Step(int(wanted // DAY * DAY or max(wanted, 1)))
    return Step(int(ROUND_STEPS[np.abs(np.log(ROUND_STEPS / wanted)).argmin()]))


def advances(
    micros: Int[np.ndarray, " row"], same_series: Bool[np.ndarray, " next"], step: Step, columns: int, past_only: bool
) -> np.ndarray:
    """The number of slots from each row to the next. Rows that would share a slot move on, and later ones catch up."""
    phase = np.angle(np.exp(2j * np.pi * (micros % step.size) / step.size).sum()) / (2 * np.pi)
    ticks = np.round(micros / step.size - phase * (not past_only)).astype(np.int64)
    least = np.where(same_series, np.diff(micros) > 0, 1)
    # A new series starts afresh, however far the last one had been moved on.
    wanted = np.append(0, np.cumsum(np.where(same_series, np.diff(ticks), len(micros))))
    tightest = np.append(0, np.cumsum(least))
    steps = np.where(same_series, np.diff(np.maximum.accumulate(wanted - tightest) + tightest), 1)
    # The longest pauses are shortened, if the grid would otherwise be mostly empty.
    longest = int(steps.max(initial=1))
    most_slots = np.clip(_MOST_CELLS // columns, len(micros), _MOST_SLOTS_A_ROW * len(micros))
    if past_only:
        return np.minimum(steps, _LONGEST_PAUSE)
    while np.minimum(steps, longest).sum() > most_slots:
        longest //= 2
    return np.minimum(steps, longest)
