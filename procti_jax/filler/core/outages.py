"""Gaps to cut into a whole table. These masks are [column, row], and true where a cell is hidden."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int

Hidden = Bool[np.ndarray, "column row"]
KINDS = ("short", "outage", "long", "blackout")
SHORT, OUTAGE, LONG, BLACKOUT = range(len(KINDS))
# In rows.
LONGEST_SHORT_GAP = 16
LONGEST_OUTAGE = 100
KIND_LABELS = {
    "short": "gaps of up to 16 rows",
    "outage": "gaps of 17 to 100 rows",
    "long": "longer gaps",
    "blackout": "every column out at once",
}
# Of the cells of a badly gappy table, for each kind.
SHARES = (0.1, 0.04, 0.06, 0.03)


def stretches(
    generator: np.random.Generator, shape: tuple[int, int], share: float, length: float, *, exact: bool = False
) -> Hidden:
    """About `share` of each column, in gaps of mean `length` that may reach over either end."""
    columns, rows = shape
    expected = -np.log1p(-share) * (rows + length - 1) / length
    counts = (expected + generator.random(columns)).astype(int)
    column = np.repeat(np.arange(columns), counts)
    starts = generator.integers(1 - int(length), rows, len(column))
    stops = starts + (int(length) if exact else generator.geometric(1 / length, len(column)))
    edges = np.zeros((columns, rows + 1), np.int16)
    np.add.at(edges, (column, starts.clip(0, rows)), 1)
    np.add.at(edges, (column, stops.clip(0, rows)), -1)
    return edges.cumsum(axis=1, dtype=np.int16)[:, :-1] > 0


def longest_typical(rows: int) -> int:
    """The length of the long gaps that `typical` cuts into so many rows."""
    return min(336, rows // 16)


def typical(
    generator: np.random.Generator,
    stations: Int[np.ndarray, " column"],
    rows: int,
    shares: Sequence[float],
    longest: int = 336,
) -> Int[np.ndarray, "column row"]:
    """For each cell, the place in KINDS of the gap that hides it, or -1. `shares` has one entry for each kind.

    Short gaps have a mean length of 6, outages last 48 rows, long gaps 336 and blackouts 24; all less in a small
    table. A long gap takes out a whole station, and a blackout one of several stations or else every column.
    """
    singles = np.arange(len(stations))
    several = 0 < stations.max() < len(stations) - 1
    owners = (singles, singles, stations if several else singles, stations if several else 0 * stations)
    lengths = (min(6, 1 + rows / 20), min(48, rows // 40), longest_typical(rows), min(24, rows // 80))
    kinds = np.full((len(stations), rows), -1, np.int8)
    for kind, (owner, share, length) in enumerate(zip(owners, shares, lengths, strict=True)):
        hidden = stretches(generator, (owner.max() + 1, rows), share, max(min(length, longest), 1), exact=kind > 0)
        kinds[hidden[owner]] = kind
    return kinds
