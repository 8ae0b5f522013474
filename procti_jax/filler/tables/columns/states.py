"""Columns whose value holds until the next row changes it."""

import re

import numpy as np
from jaxtyping import Bool, Int

from procti_jax.data.gaps import gap_ends
from procti_jax.filler.data.matrix import Column

_CHANGE_NAME = re.compile(r"chang|^state$|last.?updated", re.IGNORECASE)
# A log that writes only changes repeats hardly any value, and has hardly any empty cell.
_MOST_REPEATS = 0.01
_MOST_EMPTY = 0.05
_FEWEST_READINGS = 20
# Without a hint from the names, a log that wrote every step would have had to repeat this many values by chance.
_CHANCE_REPEATS = 15


def writes_only_changes(values: Column, absent: Bool[np.ndarray, " slot"], empty_cells: int, names: list[str]) -> bool:
    """`absent` is true where the table has no row. `names` are those of the column and of the time."""
    known = values[~np.isnan(values)]
    if len(known) < _FEWEST_READINGS or not absent.any() or empty_cells > _MOST_EMPTY * len(known):
        return False
    changes = np.diff(known)
    if (changes == 0).mean() > _MOST_REPEATS:
        return False
    if any(map(_CHANGE_NAME.search, names)):
        return True
    # The smallest step up and the smallest step down are both common, so no step at all should be commoner.
    smallest = np.abs(changes[changes != 0]).min()
    least_steps = min(np.isclose(changes, smallest).sum(), np.isclose(changes, -smallest).sum())
    return bool(least_steps >= _CHANCE_REPEATS and (changes == 0).sum() <= least_steps / _CHANCE_REPEATS)


def held(values: Column, lengths: Int[np.ndarray, " series"]) -> Column:
    """Each gap takes the last value of its series, if there is one."""
    previous = gap_ends(~np.isnan(values)[:, None])[0][:, 0]
    return np.where(previous >= np.repeat(np.cumsum(lengths) - lengths, lengths), values[previous], np.nan)
