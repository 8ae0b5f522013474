"""Columns in which an empty cell may be no gap: states, which hold until they change, and events such as doses.

The data cannot settle that an empty cell means none. So the command leaves it, and it keeps a period from having a sum.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from procti_jax.data.gaps import gap_ends, runs
from procti_jax.filler.core.matrix import Column
from procti_jax.filler.core.panel import Cells

_FEWEST_PAUSES = 8
# Samples would have to be this unlikely never to repeat a value, in any of the table's columns.
_CHANCE = 0.003
# A leap is this many times a column's large steps.
_LEAP = 10
_FEWEST_EVENTS, _FEWEST_COUNTS = 3, 20
# Events fill at most this share of the rows, and most come in runs no longer than this.
_MOST_SHARE, _LONGEST_RUN = 0.35, 3
# A column is compared with at most this many others, which have readings in this share of the rows.
_MOST_COMPARED, _DENSE = 30, 0.7
# The correlation of ranks above which something tells of a hidden reading.
_TELLING = 0.4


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


def carried(values: Column, lengths: Int[np.ndarray, " series"]) -> Column:
    """Each gap takes the last value of its series, if there is one."""
    previous = gap_ends(~np.isnan(values)[:, None])[0][:, 0]
    return np.where(previous >= np.repeat(np.cumsum(lengths) - lengths, lengths), values[previous], np.nan)


def occasional(
    readings: Cells, absent: Bool[np.ndarray, "row feature"], lengths: Int[np.ndarray, " series"]
) -> list[int]:
    """Scattered amounts above zero that nothing helps to fill. `absent` is true where the table has no row."""
    seen, series, found = ~np.isnan(readings), np.repeat(np.arange(len(lengths)), lengths), []
    positive = np.flatnonzero(~(readings <= 0).any(axis=0) & (seen.sum(axis=0) >= _FEWEST_EVENTS) & ~seen.all(axis=0))
    dense = pd.DataFrame(readings[:, np.flatnonzero(seen.mean(axis=0) >= _DENSE)[:_MOST_COMPARED]])
    ranked = cache(partial(dense.rank, pct=True))
    for place in positive.tolist():
        rows = seen[:, place]
        known, ones = pd.Series(readings[rows, place]), (readings[:, place] == 1).sum()
        # Counts that are often 1 would often have been 0, had those rows been written.
        is_count = len(known) >= _FEWEST_COUNTS and not (known % 1).any() and known.mode()[0] <= 2 < ones / 2
        lacks_zeros = is_count and (rows | absent[:, place]).all() and (known == known.max()).sum() < ones / 2
        if not lacks_zeros and not (rows.mean() <= _MOST_SHARE and _in_short_runs(rows)):
            continue
        ranks = ranked()[rows].reset_index(drop=True).iloc[:, : _MOST_COMPARED * (not lacks_zeros)]
        # A gust is written only while the wind is strong. An even rank has a variance of 1/12.
        is_triggered = ranks.mean() - 1 / 2 > np.maximum(1 / 4, 5 / np.sqrt(12 * ranks.count()))
        hints = ranks.assign(before=known.groupby(series[rows]).shift().rank())
        told = hints.assign(own=known.rank()).corr()["own"].iloc[:-1].abs() > max(_TELLING, 2 / np.sqrt(len(known)))
        # Where every column is sparse, that is how the table was sampled. A blood test never comes near zero.
        is_amount = known.nunique() == 1 or known.max() >= 2 * known.min()
        if is_triggered.any() or (not told.any() and is_amount and (lacks_zeros or dense.size or seen.shape[1] == 1)):
            found.append(place)
    return found


def _in_short_runs(mask: Bool[np.ndarray, " row"]) -> bool:
    starts, lengths = runs(mask)
    return bool(np.median(lengths[mask[starts]]) <= _LONGEST_RUN)
