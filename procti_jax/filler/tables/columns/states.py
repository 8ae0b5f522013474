"""Columns whose value holds until the next reading changes it."""

import re

import numpy as np
from jaxtyping import Int

from procti_jax.data.gaps import gap_ends
from procti_jax.filler.core.matrix import Column

_CHANGE_NAME = re.compile(r"chang|^state$|last.?updated", re.IGNORECASE)
# A log that writes only changes repeats hardly any value, and pauses after at least this share of its readings.
_MOST_REPEATS = 0.01
_LEAST_PAUSES = 0.1
_FEWEST_READINGS, _FEWEST_IF_NAMED = 8, 20
# A log that wrote every step would have had to repeat this many values by chance.
_CHANCE_REPEATS = 15
# In a column that is mostly empty, samples would be this unlikely never to repeat.
_CHANCE_IF_SPARSE = 0.01


def writes_only_changes(values: Column, names: list[str]) -> bool:
    """Whether no value repeats the one before, although it should have. `names` are the column's and the time's."""
    rows = np.flatnonzero(~np.isnan(values))
    changes, distances = np.diff(values[rows]), np.diff(rows)
    if len(rows) < _FEWEST_READINGS or (changes == 0).mean() > _MOST_REPEATS or (distances > 1).mean() < _LEAST_PAUSES:
        return False
    # A meter's readings never repeat either.
    if (changes < 0).mean() < _LEAST_PAUSES:
        return False
    if len(rows) >= _FEWEST_IF_NAMED and any(map(_CHANGE_NAME.search, names)):
        return True
    # The smallest step up and the smallest step down are both common, so no step at all should be commoner.
    smallest = np.abs(changes[changes != 0]).min()
    least_steps = min(np.isclose(changes, smallest).sum(), np.isclose(changes, -smallest).sum())
    counts, share = np.unique(values[rows], return_counts=True)[1], len(rows) / len(values)
    chance = (1 - (counts @ (counts - 1)) / (len(rows) * len(changes))) ** len(changes) * (1 if rows[0] else share)
    if share < 1 / 2 and np.bincount(distances).max() < len(distances) / 2 and not (changes == 0).any():
        return bool(chance < _CHANCE_IF_SPARSE or least_steps >= _CHANCE_REPEATS)
    return bool(least_steps >= _CHANCE_REPEATS and (changes == 0).sum() <= least_steps / _CHANCE_REPEATS)


def held(values: Column, lengths: Int[np.ndarray, " series"]) -> Column:
    """Each gap takes the last value of its series, if there is one."""
    previous = gap_ends(~np.isnan(values)[:, None])[0][:, 0]
    return np.where(previous >= np.repeat(np.cumsum(lengths) - lengths, lengths), values[previous], np.nan)
