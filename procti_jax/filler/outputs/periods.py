"""The days, months or other periods of a table, and how much of each the table lacks."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from procti_jax.filler.core.panel import CellMask, Cells
from procti_jax.filler.tables.table import Table
from procti_jax.filler.tables.time.steps import DAY, period_bounds

Figures = Float[np.ndarray, "period column"]
# With uneven times, a period is covered if its ends are no further from a row than this share of the rows are.
_USUAL_PAUSE = 0.95
_DAYS_IN_A_WEEK = 7


class Periods(NamedTuple):
    # Each grid row's period, numbered through all series; and each period's first row, start and end.
    of_row: Int[np.ndarray, " row"]
    firsts: Int[np.ndarray, " period"]
    starts: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, table: Table, per: str | int) -> "Periods":
        lengths = table.grid.lengths
        return cls.numbered(*period_bounds(table.dates, lengths, str(per)), lengths)

    @classmethod
    def numbered(cls, starts: np.ndarray, ends: np.ndarray, lengths: Int[np.ndarray, " series"]) -> "Periods":
        """The periods, given the start and the end of the one that each row lies in."""
        order = np.unique(starts, return_inverse=True)[1]
        keys = np.repeat(np.arange(len(lengths)), lengths) * len(order) + order
        _, firsts, of_row = np.unique(keys, return_index=True, return_inverse=True)
        return cls(of_row, firsts, starts[firsts], ends[firsts])

    def sums(self, cells: Cells) -> Figures:
        """Each column's sum in each period. Gaps count as 0."""
        return np.stack([np.bincount(self.of_row, np.nan_to_num(line)) for line in cells.T], axis=1)

    def outside(self, table: Table, expected: CellMask) -> Figures:
        """How many cells each period should have before its series' first row, and after its last."""
        lacking = np.zeros((len(self.firsts), expected.shape[1]))
        for slots in table.grid.series_slots:
            own, (opening, closing) = expected[slots], self.of_row[[slots.start, slots.stop - 1]]
            before, after, cycle = self._steps_outside(table, slots, opening, closing)
            for period, count, inward in ((opening, before, own), (closing, after, own[::-1])):
                # The schedule repeats, so a solar plant's file that begins at dawn lacks no night.
                cycles, rest = divmod(count, cycle or 1)
                pattern = inward[:cycle][::-1] if cycle else np.ones((1, own.shape[1]))
                lacking[period] += cycles * pattern.sum(axis=0) + pattern[:rest].sum(axis=0)
        return lacking

    def _steps_outside(self, table: Table, rows: slice, opening: int, closing: int) -> tuple[int, int, int]:
        """The steps before a series and after it; and the longest cycle that it covers, in steps, or 0."""
        length, step = rows.stop - rows.start, table.grid.step
        if self.starts.dtype.kind != "M" or table.grid.wall is None:
            return 0, int(self.ends[closing]) - length, 0
        wall = table.grid.wall[rows]
        if step is None:
            pauses = np.diff(wall[~table.grid.inserted[rows]]).astype(np.int64)
            pause = max(np.quantile(pauses, _USUAL_PAUSE), 1) if len(pauses) else 1
            lead, trail = (wall[0] - self.starts[opening]).astype(int), (self.ends[closing] - wall[-1]).astype(int) - 1
            return int(lead // pause), int(trail // pause), 0
        start, first, last, end = step.ticks(np.array([self.starts[opening], wall[0], wall[-1], self.ends[closing]]))
        day = DAY // step.size if step.unit == "us" and DAY % step.size == 0 else 0
        cycle = next((days * day for days in (_DAYS_IN_A_WEEK, 1) if days * day <= length), 0)
        # A stamp that comes a moment early is not one step short of the end.
        return int((first - start) // step.size), max(int((end - last - 1 - step.size // 20) // step.size), 0), cycle
