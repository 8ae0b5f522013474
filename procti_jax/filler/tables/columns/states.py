"""Columns whose value holds until the next reading changes it."""

import numpy as np
from jaxtyping import Int

from procti_jax.data.gaps import gap_ends
from procti_jax.filler.core.matrix import Column

_FEWEST_PAUSES = 8
# Samples would have to be this unlikely never to repeat a value, in any of the table's columns.
_CHANCE = 0.003
# A leap is this many times a column's large steps.
_LEAP = 10


def writes_only_changes(values: Column, columns: int) -> bool:
    """Whether no value repeats the one before, although samples would have; or each pause follows a leap."""
    rows = np.flatnonzero(~np.isnan(values))
    changes, pauses = np.diff(values[rows]), np.diff(rows) > 1
    # A meter's readings never repeat either.
    if pauses.sum() < _FEWEST_PAUSES or (changes == 0).mean() > 0.01 or (changes < 0).mean() < 0.1:
        return False
    # The smallest step up and the smallest step down are both common, so no step at all should be commoner.
    least_steps = min(np.isclose(changes, sign * np.abs(changes[changes != 0]).min()).sum() for sign in (1, -1))
    counts = np.unique(values[rows], return_counts=True)[1]
    # A log begins with a reading, which samples seldom do.
    by_chance = counts @ (counts - 1) / len(rows) + np.log(len(values) / len(rows)) * (rows[0] == 0)
    is_scattered = np.bincount(np.diff(rows)).max() < len(pauses) / 2 < pauses.sum() and changes.all()
    expected_repeats = max(least_steps / (2 + 4 * (changes == 0).sum()), by_chance * is_scattered)
    if expected_repeats > -np.log(_CHANCE / columns) and pauses.mean() > 0.1:
        return True
    # A sensor that fails does so at any value, or writes one code. A log rests wherever a leap has taken it.
    into, steps, resting = changes[:-1][pauses[1:]], changes[:-1][~pauses[1:] & ~pauses[:-1]], values[rows[:-1][pauses]]
    leaps = np.abs(into) > _LEAP * np.quantile(np.abs(steps), 0.9) if len(steps) >= _FEWEST_PAUSES else np.zeros(1)
    return bool(leaps.mean() > 0.9 and 2 * len(np.unique(resting)) > len(resting))


def held(values: Column, lengths: Int[np.ndarray, " series"]) -> Column:
    """Each gap takes the last value of its series, if there is one."""
    previous = gap_ends(~np.isnan(values)[:, None])[0][:, 0]
    return np.where(previous >= np.repeat(np.cumsum(lengths) - lengths, lengths), values[previous], np.nan)
