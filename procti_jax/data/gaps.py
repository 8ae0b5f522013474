"""Where each gap begins and ends."""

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


def last_and_linear(
    values: Float[np.ndarray, "row feature"],
    lengths: Int[np.ndarray, " series"],
    times: Float[np.ndarray, " row"] | None = None,
) -> tuple[Float[np.ndarray, "row feature"], Float[np.ndarray, "row feature"]]:
    """The last value and the linear fill over whole series, in any units; NaN where a series has no value.

    Without `times`, the rows are evenly spaced.
    """
    times = np.arange(len(values)) if times is None else times
    carried, bridged = values.copy(), values.copy()
    for column, held, line in zip(values.T, carried.T, bridged.T, strict=True):
        rows = np.flatnonzero(np.isnan(column))
        series, (previous, following) = (
            np.searchsorted(np.cumsum(lengths), rows, "right"),
            gap_ends(~np.isnan(column)[:, None]),
        )
        end, before, after = np.cumsum(lengths)[series], previous[rows, 0], following[rows, 0]
        before = np.where(before >= end - lengths[series], before, np.where(after < end, after, rows))
        after = np.where(after < end, after, before)
        held[rows] = column[before]
        share = (times[rows] - times[before]) / np.where(times[after] > times[before], times[after] - times[before], 1)
        line[rows] = column[before] + np.nan_to_num(share).clip(0, 1) * (column[after] - column[before])
    return carried, bridged
