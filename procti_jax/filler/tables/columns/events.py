"""Columns in which an empty cell may mean none, such as doses, gusts or sales. The data cannot settle that.

So nothing is assumed of such cells: the command leaves them, and they keep a period from having a sum.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from procti_jax.data.gaps import runs
from procti_jax.filler.core.panel import Cells

_FEWEST_EVENTS, _FEWEST_COUNTS = 3, 20
# Events fill at most this share of the rows, and most come in runs no longer than this.
_MOST_SHARE, _LONGEST_RUN = 0.35, 3
# A column is compared with at most this many others, which have readings in this share of the rows.
_MOST_COMPARED, _DENSE = 30, 0.7
# The correlation of ranks above which something tells of a hidden reading.
_TELLING = 0.4


def find(readings: Cells, absent: Bool[np.ndarray, "row feature"], lengths: Int[np.ndarray, " series"]) -> list[int]:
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
