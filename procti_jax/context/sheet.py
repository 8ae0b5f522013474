"""Columns that run side by side, in standard units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from procti_jax.context.units import Units
from procti_jax.data.gaps import gap_ends

Grid = Float[np.ndarray, "column row"]
Line = Float[np.ndarray, " row"]
Rows = Int[np.ndarray, " cell"]
# The distance to a visible cell that does not exist.
FAR = 1e6


@dataclass(frozen=True)
class Sheet:
    """Its rows may hold several series, end to end. No gap is bridged from one to the next."""

    # NaN in the gaps.
    values: Grid
    # Each row's time, in steps from the fitted table's origin.
    ticks: Int[np.ndarray, " row"]
    lengths: Int[np.ndarray, " series"]
    units: Units

    @cached_property
    def visible(self) -> Bool[np.ndarray, "column row"]:
        return ~np.isnan(self.values)

    @cached_property
    def first(self) -> Int[np.ndarray, " row"]:
        """The first row of each row's series."""
        return np.repeat(np.cumsum(self.lengths) - self.lengths, self.lengths)

    @cached_property
    def last(self) -> Int[np.ndarray, " row"]:
        return np.repeat(np.cumsum(self.lengths) - 1, self.lengths)

    @cached_property
    def distances(self) -> tuple[Grid, Grid]:
        """Rows back and ahead to a visible cell of the same series; 0 at a visible cell."""
        previous, following = (ends.T for ends in gap_ends(self.visible.T))
        rows = np.arange(len(self.ticks))
        back = np.where(previous >= self.first, rows - previous, FAR)
        ahead = np.where(following <= self.last, following - rows, FAR)
        return np.ascontiguousarray(back, np.float32), np.ascontiguousarray(ahead, np.float32)

    def part(self, columns: Int[np.ndarray, " column"], rows: Rows) -> "Sheet":
        """A series is cut in two wherever rows are skipped."""
        starts = np.flatnonzero((np.diff(rows, prepend=-2) > 1) | (self.first[rows] == rows))
        lengths = np.diff(starts, append=len(rows))
        return Sheet(self.values[np.ix_(columns, rows)], self.ticks[rows], lengths, self.units.take(columns))

    def earlier(self, signal: Grid, steps: int) -> Grid:
        """The signal `steps` rows before (after, if negative), held level beyond a series' ends."""
        return signal.take(np.clip(np.arange(len(self.ticks)) - steps, self.first, self.last), axis=-1)

    def mean_over(self, signal: Grid, back: int, ahead: int) -> Grid:
        """A moving mean that stays within each series."""
        rows = np.arange(len(self.ticks))
        starts, stops = np.maximum(rows - back, self.first), np.minimum(rows + ahead, self.last) + 1
        sums = np.zeros((*signal.shape[:-1], len(rows) + 1))
        np.cumsum(signal, axis=-1, out=sums[..., 1:])
        return ((sums.take(stops, axis=-1) - sums.take(starts, axis=-1)) / (stops - starts)).astype(np.float32)

    def bridge(self, signal: Grid) -> Grid:
        """Straight across the gaps, level beyond the ends, and 0 in a series with nothing visible."""
        (back, ahead), rows = self.distances, np.arange(len(self.ticks), dtype=np.float32)
        known = np.where(self.visible, signal, np.float32(0))
        before, after = (
            np.take_along_axis(known, np.where(distance < FAR, rows + sign * distance, rows).astype(np.int32), axis=1)
            for sign, distance in ((-1, back), (1, ahead))
        )
        share = share_ahead(back, ahead)
        return (1 - share) * before + share * after


def share_ahead(back: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """Linear interpolation's weight on a gap's later end."""
    share = back / np.maximum(back + ahead, 1)
    return np.where(back >= FAR, 1, np.where(ahead >= FAR, 0, share)).astype(np.float32)
