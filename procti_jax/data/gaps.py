"""Where each gap begins and ends."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Visible = Bool[np.ndarray, "*window step feature"]
Steps = Int[np.ndarray, "*window step feature"]


def runs(values: np.ndarray) -> tuple[Int[np.ndarray, " run"], Int[np.ndarray, " run"]]:
    """Where each run of equal values starts, and how long it is."""
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    return starts, np.diff(starts, append=len(values))


def gap_ends(visible: Visible) -> tuple[Steps, Steps]:
    """The step of the previous and of the next visible cell; -1 and the number of steps where there is none."""
    steps = visible.shape[-2]
    position = np.arange(steps, dtype=np.int32)[:, None]
    previous = np.maximum.accumulate(np.where(visible, position, -1), axis=-2)
    backwards = np.flip(np.where(visible, position, steps), -2)
    return previous, np.flip(np.minimum.accumulate(backwards, axis=-2), -2)


def gap_lengths(visible: Visible) -> Steps:
    """The length of the gap that each cell lies in; 0 where it is visible."""
    previous, following = gap_ends(visible)
    return (following - previous - 1).clip(min=0)


class Bridges(NamedTuple):
    """For each gap cell of an array of [column, row]: its flat place, and those of the readings on either side.

    Beyond a series' last reading that one stands for both, and in a series with none the cell itself does.
    """

    cells: Int[np.ndarray, " cell"]
    before: Int[np.ndarray, " cell"]
    after: Int[np.ndarray, " cell"]

    @classmethod
    def of(cls, visible: Bool[np.ndarray, "column row"], lengths: Int[np.ndarray, " series"]) -> "Bridges":
        """The rows hold series of these `lengths`, one after another."""
        cells, ends = np.flatnonzero(~visible), np.cumsum(np.tile(lengths, len(visible)))
        readings, series = np.flatnonzero(np.append(visible, True)), np.searchsorted(ends, cells, "right")
        following = cells - np.arange(len(cells))
        before, after = readings[following - 1], readings[following]
        has_before = (before < cells) & (before >= (ends - np.tile(lengths, len(visible)))[series])
        before = np.where(has_before, before, np.where(after < ends[series], after, cells))
        return cls(cells, before, np.where(after < ends[series], after, before))

    def share(self, times: Float[np.ndarray, " row"] | None = None) -> Float[np.ndarray, " cell"]:
        """Linear interpolation's weight on the later reading. Without `times`, the rows are evenly spaced."""
        now, start, end = self if times is None else (times[places % len(times)] for places in self)
        return np.nan_to_num((now - start) / np.where(end > start, end - start, np.inf)).clip(0, 1)


def last_and_linear(
    values: Float[np.ndarray, "row feature"],
    lengths: Int[np.ndarray, " series"],
    times: Float[np.ndarray, " row"] | None = None,
) -> tuple[Float[np.ndarray, "row feature"], Float[np.ndarray, "row feature"]]:
    """The last value and the linear fill over whole series, in any units; NaN where a series has no value."""
    carried, bridged = values.copy(), values.copy()
    for column, held, line in zip(values.T, carried.T, bridged.T, strict=True):
        cells, before, after = bridges = Bridges.of(~np.isnan(column)[None], lengths)
        held[cells] = column[before]
        line[cells] = column[before] + bridges.share(times) * (column[after] - column[before])
    return carried, bridged
