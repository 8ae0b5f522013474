"""Finding rows that stand in two places, as those of sliding windows do.

Rows are compared in runs. A run tells only if its changes are too unusual to recur by chance, so flat stretches and
series with few levels raise no alarm.
"""

import math
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

from procti_jax.data.series import Records, Series

_SHORTEST_RUN, _LONGEST_RUN = 4, 32
# A telling run is rarer than one in this power of the number of rows. There are only as many pairs as its square.
_RARITY = 4
_MOST_KEPT = 2**19
# From SplitMix64.
_GOLDEN, _SCRAMBLER = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)

Hashes = UInt64[np.ndarray, " row"]


def _folded(hashes: Hashes, more: np.ndarray) -> Hashes:
    mixed = (hashes * _GOLDEN + more.astype(np.uint64) + _GOLDEN) * _SCRAMBLER
    return mixed ^ (mixed >> np.uint64(31))


def _row_hashes(series: Series) -> Hashes:
    hashes = np.zeros(len(series.values), np.uint64)
    for column in series.values.T:
        # Single precision, so that a copy which was saved in it still counts. Adding 0 makes -0 and 0 alike.
        hashes = _folded(hashes, np.nan_to_num(column.astype(np.float32) + 0, nan=np.inf).view(np.uint32))
    return hashes


def _run_hashes(series: Series, length: int) -> tuple[Hashes, Bool[np.ndarray, " row"]]:
    """Of the run that starts at each row, and whether that lies within its series."""
    rows, hashes = _row_hashes(series), np.zeros(len(series.values), np.uint64)
    for lag in range(length):
        hashes = _folded(hashes, np.roll(rows, -lag))
    return hashes, np.arange(len(rows)) + length <= np.repeat(np.cumsum(series.lengths), series.lengths)


def _surprise(series: Series) -> Float[np.ndarray, " row"]:
    """How rare the change from each row to the next is, in nats. Changes are in ranks, which have no rounding."""
    changes = np.zeros(len(series.values), np.uint64)
    for column in series.values.T:
        change = np.diff(np.unique(column, return_inverse=True)[1], append=0)
        changes = _folded(changes, np.where(np.isnan(np.diff(column, append=np.nan)), 0, change))
    _, kind, counts = np.unique(changes, return_inverse=True, return_counts=True)
    is_still = changes == _row_hashes(Series(np.zeros((1, series.values.shape[1])), np.ones(1, int)))
    return np.where(is_still, 0, np.log(len(changes) / counts[kind]))


def _telling_runs(series: Series) -> tuple[int, Int[np.ndarray, " run"], UInt64[np.ndarray, " run"]]:
    """The length at which most runs tell, the rows at which those start, and their hashes."""
    surprise, needed = _surprise(series), _RARITY * math.log(len(series.values) + 1)
    length = 2 + math.ceil(needed / (surprise.mean() + 1e-9))
    length = max(_SHORTEST_RUN, min(length, _LONGEST_RUN, int(np.median(series.lengths))))
    hashes, is_whole = _run_hashes(series, length)
    starts, total = np.flatnonzero(is_whole), np.append(0, np.cumsum(surprise))
    starts = starts[total[starts + length - 1] - total[starts] >= needed]
    return length, starts, hashes[starts]


class Imprint(NamedTuple):
    """Enough to know some rows again, without the rows."""

    length: int
    hashes: UInt64[np.ndarray, " run"]

    @classmethod
    def of(cls, series: Series) -> "Imprint":
        """Of very many runs, the lowest hashes are a random sample."""
        length, _, hashes = _telling_runs(series)
        return cls(length, np.unique(hashes)[:_MOST_KEPT])

    def rows_in(self, series: Series) -> int:
        """How many rows of `series` are among them."""
        hashes, is_whole = _run_hashes(series, self.length)
        starts = np.flatnonzero(is_whole & np.isin(hashes, self.hashes))
        return len(np.unique(starts[:, None] + np.arange(self.length)))


def _placement(series: Series) -> tuple[Int[np.ndarray, " series"], Int[np.ndarray, " series"]]:
    """For each series, the first that it is linked to by shared runs, and how many rows after that one it starts."""
    _, starts, hashes = _telling_runs(series)
    order = np.argsort(hashes, kind="stable")
    pairs = np.stack([starts[order[:-1]], starts[order[1:]]])[:, np.diff(hashes[order]) == 0]
    owners = np.searchsorted(series.starts, pairs, "right") - 1
    within = pairs - series.starts[owners]
    links = np.stack([*owners, within[0] - within[1]], axis=1)[owners[0] != owners[1]]
    neighbours = defaultdict(list)
    for one, other, lag in links[np.unique(links[:, 0] * len(series.lengths) + links[:, 1], True)[1]].tolist():
        neighbours[one].append((other, lag))
        neighbours[other].append((one, -lag))
    first, offset = np.arange(len(series.lengths)), np.zeros(len(series.lengths), int)
    for root in sorted(neighbours):
        reached = [root]
        for one in reached:
            for other, lag in neighbours.pop(one, ()):
                if other != root and first[other] == other:
                    first[other], offset[other] = root, offset[one] + lag
                    reached.append(other)
    return first, offset


def rejoined(records: Records) -> Records:
    """With windows that overlap joined into the series that they were cut from.

    Series that share a stretch but differ beside it stay apart. They get one owner, and so one side of a split.
    """
    series = records.series
    first, offset = _placement(series)
    if len(np.unique(first)) == len(first):
        return records
    owners, hashes = np.array(records.owners)[first], _row_hashes(series)
    member = np.repeat(np.arange(len(first)), series.lengths)
    within = np.arange(len(member)) - series.starts[member]

    def places(group: np.ndarray) -> Int[np.ndarray, " row"]:
        return (2 * group[member] + 1) * len(member) + offset[member] + within

    _, kept, copy_of = np.unique(places(first), return_index=True, return_inverse=True)
    disagreeing = first[member[hashes != hashes[kept][copy_of]]]
    group = np.where(np.isin(first, disagreeing), np.arange(len(first)), first)
    kept = np.unique(places(group), return_index=True)[1]
    groups, lengths = np.unique(group[member[kept]], return_counts=True)
    joined = replace(series.pieces(kept, np.ones_like(kept)), lengths=lengths)
    return replace(records, series=joined, owners=tuple(owners[groups].tolist()))
