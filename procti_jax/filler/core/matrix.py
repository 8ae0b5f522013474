"""A panel laid out as one matrix in standard units.

Its arrays are [column, row], so that one column's cells lie next to each other in memory.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from procti_jax.data.gaps import Bridges, gap_ends
from procti_jax.filler.core.outages import BLACKOUT, LONGEST_OUTAGE, LONGEST_SHORT_GAP
from procti_jax.filler.core.power_scaling import Grid, PowerScaler

Column = Float[np.ndarray, " row"]
Rows = Int[np.ndarray, " cell"]
# The distance to a visible cell that does not exist.
NO_NEIGHBOUR = 1e6


class GapShapes(NamedTuple):
    """For each cell, the gap that it lies in."""

    # Its place in `outages.KINDS`.
    kind: Int[np.ndarray, "*cells"]
    # In rows.
    length: Int[np.ndarray, "*cells"]
    # The matrix's row at which it begins.
    start: Int[np.ndarray, "*cells"]


@dataclass(frozen=True)
class Matrix:
    """Its rows may hold several series, one after another. No operation reaches from one series into the next."""

    # NaN in the gaps.
    values: Grid
    # Each row's time, in steps from the fitted table's origin.
    ticks: Int[np.ndarray, " row"]
    lengths: Int[np.ndarray, " series"]
    scaler: PowerScaler
    # The columns of states and events, which have a value even in a blackout.
    is_held: Bool[np.ndarray, " column"] | bool = False

    @cached_property
    def visible(self) -> Bool[np.ndarray, "column row"]:
        return ~np.isnan(self.values)

    @cached_property
    def first(self) -> Int[np.ndarray, " row"]:
        """The first row of each row's series."""
        return np.repeat(np.cumsum(self.lengths) - self.lengths, self.lengths)

    @cached_property
    def last(self) -> Int[np.ndarray, " row"]:
        """The last row of each row's series."""
        return np.repeat(np.cumsum(self.lengths) - 1, self.lengths)

    @cached_property
    def distances(self) -> tuple[Grid, Grid]:
        """The number of rows back, and ahead, to a visible cell of the same series; 0 at a visible cell."""
        previous, following = gap_ends(self.visible.T)
        rows = np.arange(len(self.ticks))
        back = np.where(self.first <= previous.T, rows - previous.T, NO_NEIGHBOUR)
        ahead = np.where(self.last >= following.T, following.T - rows, NO_NEIGHBOUR)
        return np.ascontiguousarray(back, np.float32), np.ascontiguousarray(ahead, np.float32)

    def unmeasured(self) -> Bool[np.ndarray, "column row"]:
        """True throughout a series that has no value in the column."""
        return np.minimum(*self.distances) >= NO_NEIGHBOUR

    def gap_shapes(self) -> GapShapes:
        """The kind, length and first row of each cell's gap. In a blackout, none of several columns has a value."""
        back, ahead = self.distances
        rows = np.arange(len(self.ticks), dtype=np.float32)
        reach = np.minimum(back, rows - self.first + 1) + np.minimum(ahead, self.last - rows + 1)
        length = (reach - 1).astype(np.int32)
        by_length = (length > LONGEST_SHORT_GAP).astype(np.int8) + (length > LONGEST_OUTAGE)
        sensors = self.visible[~np.broadcast_to(self.is_held, len(self.values))]
        blackout = ~sensors.any(axis=0) & (len(sensors) > 1)
        after_previous = np.arange(1, len(rows) + 1, dtype=np.int32) - back.astype(np.int32)
        start = np.where(back < NO_NEIGHBOUR, after_previous, self.first.astype(np.int32))
        return GapShapes(np.where(blackout, np.int8(BLACKOUT), by_length), length, start)

    def take(self, columns: Int[np.ndarray, " column"], rows: Rows) -> "Matrix":
        """Some of the columns and rows. A series is cut in two wherever rows are skipped."""
        starts = np.flatnonzero((np.diff(rows, prepend=-2) > 1) | (self.first[rows] == rows))
        lengths = np.diff(starts, append=len(rows))
        return Matrix(self.values[np.ix_(columns, rows)], self.ticks[rows], lengths, self.scaler.take(columns))

    def lagged(self, signal: Grid, steps: int) -> Grid:
        """The signal `steps` rows before (after, if negative), held level beyond a series' ends."""
        return signal.take(np.clip(np.arange(len(self.ticks)) - steps, self.first, self.last), axis=-1)

    def moving_mean(self, signal: Grid, back: int, ahead: int) -> Grid:
        """The mean from `back` rows before each row to `ahead` rows after it."""
        rows = np.arange(len(self.ticks))
        starts = np.maximum(rows - back, self.first)
        stops = np.minimum(rows + ahead, self.last) + 1
        sums = np.zeros((*signal.shape[:-1], len(rows) + 1))
        np.cumsum(signal, axis=-1, out=sums[..., 1:])
        return ((sums.take(stops, axis=-1) - sums.take(starts, axis=-1)) / (stops - starts)).astype(np.float32)

    def interpolate(self, signal: Grid) -> Grid:
        """The signal, straight across this matrix's gaps, level beyond the ends, and 0 in a series with no value."""
        (cells, before, after), weight = self._bridges
        line = np.where(self.visible, signal, np.float32(0))
        # The network's inputs round as they did when a saved model was fitted.
        np.put(line, cells, (1 - weight) * line.take(before) + weight * line.take(after))
        return line

    @cached_property
    def _bridges(self) -> tuple[Bridges, Float[np.ndarray, " cell"]]:
        return (bridges := Bridges.of(self.visible, self.lengths)), bridges.share().astype(np.float32)


def weight_of_later_end(back: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """Linear interpolation's weight on a gap's later end, given the distances to both ends."""
    weight = back / np.maximum(back + ahead, 1)
    return np.where(back >= NO_NEIGHBOUR, 1, np.where(ahead >= NO_NEIGHBOUR, 0, weight)).astype(np.float32)
