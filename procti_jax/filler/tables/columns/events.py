"""Columns of occasional events, such as doses, gusts or sales, in which an empty cell means none.

Samples of a quantity, such as blood tests, are also few and scattered. But each is like the one before, or like another
column of its row, and the amounts of events are not.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from procti_jax.data.gaps import runs
from procti_jax.filler.core.matrix import Column
from procti_jax.filler.core.panel import Cells

_FEWEST_EVENTS, _FEWEST_COUNTS = 3, 20
# Events fill at most this share of the rows, and most come in runs no longer than this.
_MOST_SHARE, _LONGEST_RUN = 0.35, 3
# A column is compared with at most this many others, which have readings in this share of the rows.
_MOST_COMPARED, _DENSE = 30, 0.7
# Of ranks. A correlation counts if it is above the first figure, and this many standard errors above zero.
_RELATED, _STANDARD_ERRORS = 0.4, 2
# A gust is written only while the wind is strong: at this mean rank of it, or more.
_TRIGGERING_RANK, _TRIGGERING_STANDARD_ERRORS = 0.75, 5
# Amounts reach down towards zero: the largest is this many times the smallest, or this many if they seldom repeat.
_RANGE_IF_REPEATING, _RANGE = 2, 10
_READINGS_PER_REPEATING_VALUE = 3
# Counts would often have been zero if this share of them are 1.
_SHARE_OF_ONES = 0.15


def find(readings: Cells, absent: Bool[np.ndarray, "row feature"], lengths: Int[np.ndarray, " series"]) -> list[int]:
    """The places of the columns of events. `absent` is true where the table has no row."""
    seen, series = ~np.isnan(readings), np.repeat(np.arange(len(lengths)), lengths)
    positive = np.flatnonzero(~(readings <= 0).any(axis=0) & (seen.sum(axis=0) >= _FEWEST_EVENTS) & ~seen.all(axis=0))
    scattered = [int(place) for place in positive if _in_short_runs(seen[:, place]) or absent[:, place].any()]
    erratic = [place for place in scattered if not _follows_itself(readings[:, place], series)]
    if any(_are_counts_without_zero(readings[:, place], absent[:, place]) for place in erratic):
        # The table has a row only when something happened, so its other amounts are events too.
        return [place for place in erratic if (seen | absent)[:, place].all()]
    sparse = [p for p in scattered if seen[:, p].mean() <= _MOST_SHARE and _in_short_runs(seen[:, p])]
    dense = np.flatnonzero(seen.mean(axis=0) >= _DENSE)[:_MOST_COMPARED]
    ranks = pd.DataFrame(readings[:, dense]).rank(pct=True) if sparse else pd.DataFrame()
    return [
        place
        for place in sparse
        if _is_triggered(ranks[seen[:, place]])
        or (place in erratic and _are_amounts(readings[:, place], ranks, is_alone=seen.shape[1] == 1))
    ]


def _in_short_runs(mask: Bool[np.ndarray, " row"]) -> bool:
    starts, lengths = runs(mask)
    return bool(mask.any() and np.median(lengths[mask[starts]]) <= _LONGEST_RUN)


def _are_related(one: np.ndarray, other: np.ndarray) -> bool:
    pairs = pd.DataFrame({"one": one, "other": other}).dropna()
    return bool(abs(pairs.corr("spearman").iloc[0, 1]) > max(_RELATED, _STANDARD_ERRORS / np.sqrt(len(pairs) + 1)))


def _follows_itself(values: Column, series: Int[np.ndarray, " row"]) -> bool:
    known, same = values[~np.isnan(values)], np.diff(series[~np.isnan(values)]) == 0
    return _are_related(known[:-1][same], known[1:][same])


def _are_counts_without_zero(values: Column, absent: Bool[np.ndarray, " row"]) -> bool:
    known = values[~np.isnan(values)]
    ones = (known == 1).sum()
    if len(known) < _FEWEST_COUNTS or (known % 1).any() or not _SHARE_OF_ONES * len(known) <= ones < len(known):
        return False
    thins_out = (known == known.max()).sum() < ones / 2
    return bool(thins_out and len(known) + absent.sum() == len(values) and _in_short_runs(absent))


def _is_triggered(ranks: pd.DataFrame) -> bool:
    """`ranks` are those of the other columns, in the rows that have a reading. An even rank has a variance of 1/12."""
    excess = ranks.mean() - 1 / 2
    is_certain = excess * np.sqrt(12 * ranks.count()) > _TRIGGERING_STANDARD_ERRORS
    return bool((is_certain & (excess > _TRIGGERING_RANK - 1 / 2)).any())


def _are_amounts(values: Column, ranks: pd.DataFrame, *, is_alone: bool) -> bool:
    """Where every column is sparse, that is how the table was sampled."""
    known = values[~np.isnan(values)]
    spread, has_others = known.max() / known.min(), len(ranks.columns) > 0
    repeats = len(np.unique(known)) * _READINGS_PER_REPEATING_VALUE <= len(known) and spread >= _RANGE_IF_REPEATING
    is_amount = (repeats and (has_others or is_alone)) or (has_others and (spread == 1 or spread >= _RANGE))
    return bool(is_amount) and not any(_are_related(values, other.to_numpy()) for _, other in ranks.items())
